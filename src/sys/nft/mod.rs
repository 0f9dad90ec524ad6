//! An nftables table that this program owns, kept equal to what its caller wants.
//!
//! Every rule carries a hash of itself as its comment. Reading the comments back shows which chains
//! differ, with no need to decode expressions. Those chains are rewritten, each in one transaction. An edit
//! that keeps the comment shows because the chain no longer reads back as it did after it was written.

pub mod anchor;
pub mod firewall;
mod message;
mod numbers;
mod rule;
mod set;
mod watch;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::os::fd::RawFd;

#[cfg(any(test, fuzzing))]
pub use message::parse_rule;
use message::{Requests, Tag};
pub use rule::{HashKey, Pick, Port, Rule};
pub use set::{Content, Element, Entry, Jumps, Part, Set, Value, parse_elements};
use watch::{Heard, Watch};

use super::netlink::{Message, Netlink};
use super::{is_errno, unless};

/// After writing more chains than this, one dump of the table is quicker than a dump of each.
const MOST_CHAINS_READ_SINGLY: usize = 16;
/// A kernel without preemption runs nothing else on the processor during a transaction, not even a
/// real-time thread with adverts to send. One of this size takes about 25 ms.
const MOST_BYTES_AT_ONCE: usize = 512 << 10;

/// Where the kernel enters a base chain.
#[derive(Clone, Copy)]
pub struct Hook {
    pub kind: &'static str,
    pub number: i32,
    pub priority: i32,
}

pub struct Chain {
    pub name: String,
    pub hook: Option<Hook>,
    pub rules: Vec<Rule>,
}

/// All the chains and sets whose names start with `prefix`.
#[derive(Default)]
pub struct Section {
    pub prefix: String,
    pub chains: Vec<Chain>,
    pub sets: Vec<Set>,
}

/// What the kernel holds.
#[derive(Default)]
struct Contents {
    /// The tags of each chain's rules.
    chains: BTreeMap<String, Vec<Tag>>,
    /// A set that rules fill has no jumps.
    sets: BTreeMap<String, Jumps>,
}

/// A chain's rules, as the kernel shows them.
#[derive(Default)]
struct ReadBack {
    tags: Vec<Tag>,
    /// A hash of all the rules' expressions.
    fingerprint: u64,
}

/// Messages that must be in one transaction.
type Step = Vec<Message>;

/// In the order in which references allow them to run. The table works between any two steps.
#[derive(Default)]
struct Changes {
    create: Vec<Step>,
    fill: Vec<Step>,
    point: Vec<Step>,
    empty: Vec<Step>,
    delete: Vec<Step>,
    /// The chains that are filled.
    written: HashSet<String>,
}

pub struct Table {
    netlink: Netlink,
    requests: Requests,
    contents: Contents,
    /// The ruleset's generation when `contents` was last known to be right.
    generation: Option<u32>,
    /// Each chain's fingerprint just after the chain was written.
    fingerprints: HashMap<String, u64>,
    /// With it, changes to other tables do not make this one be read again.
    watch: Option<Watch>,
}

/// The names that start with `prefix` and are not wanted. `present` is sorted, and starts at `prefix`.
fn stale<'a>(present: impl Iterator<Item = &'a String>, prefix: &str, wanted: &HashSet<&String>) -> Vec<String> {
    present.take_while(|name| name.starts_with(prefix)).filter(|name| !wanted.contains(name)).cloned().collect()
}

/// Runs of whole steps, each within `most_bytes` unless it is a single step.
fn slices(steps: &[Step], most_bytes: usize) -> Vec<&[Step]> {
    let mut slices = Vec::new();
    let mut first = 0;
    let mut bytes = 0;
    for (place, step) in steps.iter().enumerate() {
        let size: usize = step.iter().map(|message| message.body.len()).sum();
        if place > first && bytes + size > most_bytes {
            slices.push(&steps[first..place]);
            first = place;
            bytes = 0;
        }
        bytes += size;
    }
    slices.push(&steps[first..]);
    slices
}

impl Table {
    /// Fails if the kernel has no nftables, or this process may not use them.
    pub fn open(name: &str) -> io::Result<Table> {
        let mut table = Table {
            netlink: Netlink::netfilter()?,
            requests: Requests { table: name.to_owned() },
            contents: Contents::default(),
            generation: None,
            fingerprints: HashMap::new(),
            watch: None,
        };
        table.refresh()?;
        Ok(table)
    }

    /// Fails as `open` would, without reading any table.
    pub fn probe() -> io::Result<()> {
        Netlink::netfilter()?.get(&message::get_generation()).map(drop)
    }

    /// The names of the chains and sets in a table that may be someone else's. Unlike `open`, it changes nothing.
    pub fn list(name: &str) -> io::Result<Vec<String>> {
        let (mut netlink, requests) = (Netlink::netfilter()?, Requests { table: name.to_owned() });
        if !unless(&[libc::ENOENT], netlink.get(&requests.get_table()).map(drop))? {
            return Ok(Vec::new());
        }
        let mut names = netlink.dump(&requests.get_chains(), |body| Some(message::parse_chain(body, name)?.name))?;
        names.extend(netlink.dump(&requests.get_sets(), |body| Some(message::parse_set(body, name)?.name))?);
        Ok(names)
    }

    pub fn name(&self) -> &str {
        &self.requests.table
    }

    pub fn is_empty(&self) -> bool {
        self.contents.chains.is_empty()
    }

    /// The descriptor becomes readable when `is_disturbed` should be asked.
    pub fn watch(&mut self) -> io::Result<RawFd> {
        self.generation = None;
        Ok(self.watch.insert(Watch::open(self.netlink.port()?)?).fd())
    }

    /// Whether someone else may have changed the table since the last `refresh`.
    pub fn is_disturbed(&mut self) -> bool {
        self.watch.is_some() && self.heard() != Heard::Nothing
    }

    fn heard(&mut self) -> Heard {
        let Some(watch) = &mut self.watch else { return Heard::Overrun };
        watch.listen(&self.requests.table);
        watch.heard
    }

    /// Reads the table again if anyone else may have changed it. Returns whether it did.
    pub fn refresh(&mut self) -> io::Result<bool> {
        let generation = message::parse_generation(&self.netlink.get(&message::get_generation())?);
        let is_known = match self.heard() {
            Heard::Nothing => self.generation.is_some(),
            Heard::Overrun => generation == self.generation,
            Heard::Change => false,
        };
        if let Some(watch) = &mut self.watch {
            watch.heard = Heard::Nothing;
        }
        if is_known {
            self.generation = generation;
            return Ok(false);
        }
        self.generation = None;
        self.contents = Contents::default();
        match self.netlink.get(&self.requests.get_table()) {
            // Rewriting rules would not wake a dormant table.
            Ok(body) if message::table_has_flags(&body) => self.delete()?,
            Ok(_) => self.read_contents()?,
            Err(error) if is_errno(&error, &[libc::ENOENT]) => {}
            Err(error) => return Err(error),
        }
        self.generation = generation;
        Ok(true)
    }

    fn read_contents(&mut self) -> io::Result<()> {
        let table = &self.requests.table;
        let chains = self.netlink.dump(&self.requests.get_chains(), |body| message::parse_chain(body, table))?;
        // Someone else has set this policy, and rewriting rules would leave it in place.
        if chains.iter().any(|chain| chain.drops) {
            return self.delete();
        }
        for chain in chains {
            self.contents.chains.insert(chain.name, Vec::new());
        }
        for set in self.netlink.dump(&self.requests.get_sets(), |body| message::parse_set(body, table))? {
            let elements = if set.has_jumps { self.elements(&set.name)? } else { Vec::new() };
            self.contents
                .sets
                .entry(set.name)
                .or_default()
                .extend(elements.into_iter().map(|element| (element.key, element.chain)));
        }
        for (chain, found) in self.read_rules(&self.requests.get_all_rules())? {
            let expected = *self.fingerprints.entry(chain.clone()).or_insert(found.fingerprint);
            let tags = if found.fingerprint == expected { found.tags } else { vec![Tag::FOREIGN] };
            self.contents.chains.insert(chain, tags);
        }
        Ok(())
    }

    pub fn elements(&mut self, set: &str) -> io::Result<Vec<Element>> {
        elements(&mut self.netlink, &self.requests.table, set)
    }

    /// The rules that `request` asks for, by chain.
    fn read_rules(&mut self, request: &Message) -> io::Result<HashMap<String, ReadBack>> {
        let mut chains: HashMap<String, ReadBack> = HashMap::new();
        for rule in self.netlink.dump(request, message::parse_rule)? {
            let chain = chains.entry(rule.chain).or_default();
            chain.tags.push(rule.tag);
            chain.fingerprint = message::hash(&(chain.fingerprint, rule.expressions_hash));
        }
        Ok(chains)
    }

    /// Makes the kernel match `sections`, atomically unless the change is large. Returns whether anything had to change.
    pub fn apply(&mut self, sections: &[Section]) -> io::Result<bool> {
        self.apply_after(Changes::default(), sections, MOST_BYTES_AT_ONCE)
    }

    /// Like `apply` for the whole table. If a stranger's objects are in the way, it starts afresh
    /// in the same transaction, so that a failure leaves what was there.
    pub fn replace(&mut self, whole: Section) -> io::Result<bool> {
        let sections = [whole];
        if let Ok(changed) = self.apply(&sections) {
            return Ok(changed);
        }
        self.contents = Contents::default();
        let create = vec![vec![self.requests.delete_table(), self.requests.new_table()]];
        self.apply_after(Changes { create, ..Changes::default() }, &sections, usize::MAX)
    }

    fn apply_after(&mut self, mut changes: Changes, sections: &[Section], most_bytes: usize) -> io::Result<bool> {
        for section in sections {
            self.plan_sets(section, &mut changes);
            self.plan_chains(section, &mut changes);
        }
        let Changes { create, fill, point, empty, delete, written } = changes;
        let steps: Vec<Step> = [create, fill, point, empty, delete].into_iter().flatten().collect();
        if steps.is_empty() {
            return Ok(false);
        }
        for slice in slices(&steps, most_bytes) {
            self.commit_steps(slice)?;
        }
        // A chain with no fingerprint gets one when the table is next read.
        self.fingerprints.retain(|chain, _| !written.contains(chain));
        _ = self.take_fingerprints(&written);
        Ok(true)
    }

    /// In one transaction, unless that is more than the socket's buffer may hold, as in a user namespace.
    fn commit_steps(&mut self, steps: &[Step]) -> io::Result<()> {
        let generation = self.generation;
        match self.commit(steps.concat()) {
            Err(error) if is_errno(&error, &[libc::EMSGSIZE]) && steps.len() > 1 => {
                self.generation = generation;
                let (first, second) = steps.split_at(steps.len() / 2);
                self.commit_steps(first)?;
                self.commit_steps(second)
            }
            outcome => outcome,
        }
    }

    /// Gives entries a new lifetime, or removes them if `seconds` is 0. Those of one group change together. It
    /// fails if one has another value by now.
    pub fn retime<'a>(&mut self, groups: impl Iterator<Item = Vec<Entry<'a>>>, seconds: u32) -> io::Result<()> {
        let messages = |Entry { map, key, value }: &Entry<'_>| {
            // Adding it first means that the deletion cannot fail for one that has just expired.
            let removal = [self.requests.new_element(map, key, value, 1), self.requests.delete_element(map, key)];
            removal.into_iter().chain((seconds > 0).then(|| self.requests.new_element(map, key, value, seconds)))
        };
        let steps: Vec<Step> = groups.map(|group| group.iter().flat_map(messages).collect()).collect();
        if steps.is_empty() {
            return Ok(());
        }
        for slice in slices(&steps, MOST_BYTES_AT_ONCE) {
            let generation = self.generation;
            self.commit_steps(slice).inspect_err(|_| self.generation = generation)?;
        }
        Ok(())
    }

    fn take_fingerprints(&mut self, chains: &HashSet<String>) -> io::Result<()> {
        let requests = if chains.len() > MOST_CHAINS_READ_SINGLY {
            vec![self.requests.get_all_rules()]
        } else {
            chains.iter().map(|chain| self.requests.get_rules(chain)).collect()
        };
        for request in &requests {
            for (chain, found) in self.read_rules(request)? {
                if chains.contains(&chain) {
                    self.fingerprints.insert(chain, found.fingerprint);
                }
            }
        }
        Ok(())
    }

    fn plan_chains(&mut self, section: &Section, changes: &mut Changes) {
        let wanted = section.chains.iter().map(|chain| &chain.name).collect();
        let present = self.contents.chains.range(section.prefix.clone()..).map(|(name, _)| name);
        for name in stale(present, &section.prefix, &wanted) {
            changes.empty.push(vec![self.requests.flush_chain(&name)]);
            changes.delete.push(vec![self.requests.delete_chain(&name)]);
            self.contents.chains.remove(&name);
            self.fingerprints.remove(&name);
        }
        for chain in &section.chains {
            let tags: Vec<Tag> = chain.rules.iter().map(Tag::of).collect();
            let mut step = Vec::new();
            match self.contents.chains.get(&chain.name) {
                Some(present) if *present == tags => continue,
                Some(_) => step.push(self.requests.flush_chain(&chain.name)),
                None => changes.create.push(vec![self.requests.new_chain(chain)]),
            }
            step.extend(
                chain.rules.iter().zip(&tags).map(|(rule, tag)| self.requests.append_rule(&chain.name, rule, *tag)),
            );
            changes.fill.push(step);
            self.contents.chains.insert(chain.name.clone(), tags);
            changes.written.insert(chain.name.clone());
        }
    }

    fn plan_sets(&mut self, section: &Section, changes: &mut Changes) {
        let wanted = section.sets.iter().map(|set| &set.name).collect();
        let present = self.contents.sets.range(section.prefix.clone()..).map(|(name, _)| name);
        for name in stale(present, &section.prefix, &wanted) {
            if self.contents.sets.remove(&name).is_some_and(|jumps| !jumps.is_empty()) {
                changes.empty.push(vec![self.requests.flush_set(&name)]);
            }
            changes.delete.push(vec![self.requests.delete_set(&name)]);
        }
        for set in &section.sets {
            let present = self.contents.sets.entry(set.name.clone()).or_insert_with(|| {
                let id = changes.create.len() as u32 + 1;
                changes.create.push(vec![self.requests.new_set(set, id)]);
                Jumps::new()
            });
            let Content::Jumps(jumps) = &set.content else { continue };
            for (key, chain) in jumps {
                let add = || self.requests.new_jump(&set.name, key, chain);
                match present.remove(key) {
                    Some(old) if old == *chain => {}
                    Some(_) => changes.point.push(vec![self.requests.delete_element(&set.name, key), add()]),
                    None => changes.point.push(vec![add()]),
                }
            }
            changes.point.extend(present.keys().map(|key| vec![self.requests.delete_element(&set.name, key)]));
            present.clone_from(jumps);
        }
    }

    /// Removes the table, if it exists.
    pub fn delete(&mut self) -> io::Result<()> {
        self.contents = Contents::default();
        self.commit(vec![self.requests.delete_table()])
    }

    /// Every transaction starts by making the table, so that none fails for lack of it.
    fn commit(&mut self, mut messages: Vec<Message>) -> io::Result<()> {
        messages.insert(0, self.requests.new_table());
        let batch = message::transaction(messages);
        // After a failure `contents` is wrong, and the missing generation makes `refresh` read it again.
        let before = self.generation.take();
        if let Some((_, error)) = self.netlink.execute_all(&batch)?.into_iter().next() {
            return Err(error);
        }
        self.generation = before.map(|generation| generation.wrapping_add(1));
        Ok(())
    }
}

/// Empty if the set is missing. A set that rules are changing may be shown an element short.
pub fn elements(netlink: &mut Netlink, table: &str, set: &str) -> io::Result<Vec<Element>> {
    let mut found = Vec::new();
    let request = Requests { table: table.to_owned() }.get_elements(set);
    unless(&[libc::ENOENT], netlink.scan(&request, &mut |body| found.extend(parse_elements(body))))?;
    let mut seen = HashSet::new();
    found.retain(|element: &Element| seen.insert(element.key.0.clone()));
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_change_is_cut_only_between_steps() {
        let step = |bytes: usize| vec![Message { kind: 0, flags: 0, body: vec![0; bytes / 2] }; 2];
        let steps = [30, 4, 6, 2, 30, 8].map(step);
        let lengths = |most_bytes| slices(&steps, most_bytes).iter().map(|slice| slice.len()).collect::<Vec<_>>();
        assert_eq!(lengths(10), [1, 2, 1, 1, 1]);
        assert_eq!(lengths(usize::MAX), [6]);
    }
}
