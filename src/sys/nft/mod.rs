//! An nftables table that this program owns, kept equal to what its caller wants.
//!
//! Every rule carries a hash of itself as its comment. Reading the comments back shows which chains
//! differ, with no need to decode expressions. Those chains are rewritten in one transaction. An edit
//! that keeps the comment shows because the chain no longer reads back as it did after it was written.

mod message;
mod numbers;
mod rule;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;

#[cfg(any(test, fuzzing))]
pub use message::parse_rule;
use message::{Requests, Tag};
pub use rule::{HashKey, Pick, Rule};

use super::ip::Family;
use super::netlink::{Message, Netlink};
use super::{is_errno, unless};

/// After writing more chains than this, one dump of the table is quicker than a dump of each.
const MOST_CHAINS_READ_SINGLY: usize = 16;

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

/// A set of addresses that rules add to, and that expire.
pub struct Set {
    pub name: String,
    pub family: Family,
}

/// All the chains and address sets whose names start with `prefix`.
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
    sets: BTreeSet<String>,
}

/// A chain's rules, as the kernel shows them.
#[derive(Default)]
struct ReadBack {
    tags: Vec<Tag>,
    /// A hash of all the rules' expressions.
    fingerprint: u64,
}

/// One transaction, in the order in which references allow it to run.
#[derive(Default)]
struct Changes {
    flush: Vec<Message>,
    create: Vec<Message>,
    fill: Vec<Message>,
    delete: Vec<Message>,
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
}

/// The names that start with `prefix` and are not wanted. `present` is sorted, and starts at `prefix`.
fn stale<'a>(present: impl Iterator<Item = &'a String>, prefix: &str, wanted: &HashSet<&String>) -> Vec<String> {
    present.take_while(|name| name.starts_with(prefix)).filter(|name| !wanted.contains(name)).cloned().collect()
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
        names.extend(netlink.dump(&requests.get_sets(), |body| message::parse_set_name(body, name))?);
        Ok(names)
    }

    pub fn name(&self) -> &str {
        &self.requests.table
    }

    /// Reads the table again if anyone else has changed any table. Returns whether it did.
    pub fn refresh(&mut self) -> io::Result<bool> {
        let generation = message::parse_generation(&self.netlink.get(&message::get_generation())?);
        if generation == self.generation {
            return Ok(false);
        }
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
        let sets = self.netlink.dump(&self.requests.get_sets(), |body| message::parse_set_name(body, table))?;
        self.contents.sets.extend(sets);
        for (chain, found) in self.read_rules(&self.requests.get_all_rules())? {
            let expected = *self.fingerprints.entry(chain.clone()).or_insert(found.fingerprint);
            let tags = if found.fingerprint == expected { found.tags } else { vec![Tag::FOREIGN] };
            self.contents.chains.insert(chain, tags);
        }
        Ok(())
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

    /// Makes the kernel match `sections`, atomically. Returns whether anything had to change.
    pub fn apply(&mut self, sections: &[Section]) -> io::Result<bool> {
        self.apply_after(Changes::default(), sections)
    }

    /// Like `apply` for the whole table. If a stranger's objects are in the way, it starts afresh
    /// in the same transaction, so that a failure leaves what was there.
    pub fn replace(&mut self, whole: Section) -> io::Result<bool> {
        let sections = [whole];
        if let Ok(changed) = self.apply(&sections) {
            return Ok(changed);
        }
        self.contents = Contents::default();
        let flush = vec![self.requests.delete_table(), self.requests.new_table()];
        self.apply_after(Changes { flush, ..Changes::default() }, &sections)
    }

    fn apply_after(&mut self, mut changes: Changes, sections: &[Section]) -> io::Result<bool> {
        for section in sections {
            self.plan_chains(section, &mut changes);
            self.plan_sets(section, &mut changes);
        }
        let Changes { flush, create, fill, delete, written } = changes;
        let messages: Vec<Message> = [flush, create, fill, delete].into_iter().flatten().collect();
        if messages.is_empty() {
            return Ok(false);
        }
        self.commit(messages)?;
        self.take_fingerprints(&written)?;
        Ok(true)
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
            changes.flush.push(self.requests.flush_chain(&name));
            changes.delete.push(self.requests.delete_chain(&name));
            self.contents.chains.remove(&name);
            self.fingerprints.remove(&name);
        }
        for chain in &section.chains {
            let tags: Vec<Tag> = chain.rules.iter().map(Tag::of).collect();
            match self.contents.chains.get(&chain.name) {
                Some(present) if *present == tags => continue,
                Some(_) => changes.flush.push(self.requests.flush_chain(&chain.name)),
                None => changes.create.push(self.requests.new_chain(chain)),
            }
            for (rule, tag) in chain.rules.iter().zip(&tags) {
                changes.fill.push(self.requests.append_rule(&chain.name, rule, *tag));
            }
            self.contents.chains.insert(chain.name.clone(), tags);
            changes.written.insert(chain.name.clone());
        }
    }

    fn plan_sets(&mut self, section: &Section, changes: &mut Changes) {
        let wanted = section.sets.iter().map(|set| &set.name).collect();
        for name in stale(self.contents.sets.range(section.prefix.clone()..), &section.prefix, &wanted) {
            changes.delete.push(self.requests.delete_set(&name));
            self.contents.sets.remove(&name);
        }
        for set in &section.sets {
            if self.contents.sets.insert(set.name.clone()) {
                let id = changes.create.len() as u32 + 1;
                changes.create.push(self.requests.new_set(set, id));
            }
        }
    }

    /// Removes the table, if it exists.
    pub fn delete(&mut self) -> io::Result<()> {
        self.contents = Contents::default();
        self.commit(vec![self.requests.delete_table()])
    }

    /// Every transaction starts by making the table, so that none fails for lack of it.
    fn commit(&mut self, messages: Vec<Message>) -> io::Result<()> {
        let batch = message::transaction([self.requests.new_table()].into_iter().chain(messages));
        // After a failure `contents` is wrong, and the missing generation makes `refresh` read it again.
        let before = self.generation.take();
        if let Some((_, error)) = self.netlink.execute_all(&batch)?.into_iter().next() {
            return Err(error);
        }
        self.generation = before.map(|generation| generation.wrapping_add(1));
        Ok(())
    }
}
