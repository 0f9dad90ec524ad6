//! An nftables table that this program owns, kept equal to what its caller wants.
//!
//! Every rule carries a hash of itself as its comment. Reading the comments back shows which chains
//! differ, with no need to decode expressions. Those chains are rewritten in one transaction. An edit
//! that keeps the comment shows because the chain no longer reads back as it did after it was written.

mod rule;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;

pub use rule::Rule;

use super::ip::Family;
use super::is_errno;
use super::netlink::{APPEND, Attributes, CREATE, Message, Netlink};

const NEW_TABLE: u16 = 0;
const GET_TABLE: u16 = 1;
const DEL_TABLE: u16 = 2;
const NEW_CHAIN: u16 = 3;
const GET_CHAIN: u16 = 4;
const DEL_CHAIN: u16 = 5;
const NEW_RULE: u16 = 6;
const GET_RULE: u16 = 7;
const DEL_RULE: u16 = 8;
const NEW_SET: u16 = 9;
const GET_SET: u16 = 10;
const DEL_SET: u16 = 11;
const GET_GENERATION: u16 = 16;
const SUBSYSTEM: u16 = 10;
const INET: u8 = 1;
const TIMEOUT_AND_DYNAMIC: u32 = 0x10 | 0x20;
/// The most clients that one set remembers.
const SET_SIZE: u32 = 1 << 18;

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

/// All the chains and address sets whose names start with `prefix`.
#[derive(Default)]
pub struct Section {
    pub prefix: String,
    pub chains: Vec<Chain>,
    pub sets: Vec<(String, Family)>,
}

/// What the kernel holds: each chain's rule tags, and the sets.
#[derive(Default)]
struct Contents {
    chains: BTreeMap<String, Vec<u32>>,
    /// With no tags.
    sets: BTreeMap<String, Vec<u32>>,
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
    name: String,
    contents: Contents,
    /// The ruleset's generation when `contents` was last known to be right.
    generation: Option<u32>,
    /// A hash of each chain as the kernel showed it after it was written.
    readings: HashMap<String, u64>,
}

fn hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Removes and returns the names that start with `prefix` and are not wanted.
fn take_stale(present: &mut BTreeMap<String, Vec<u32>>, prefix: &str, wanted: HashSet<&String>) -> Vec<String> {
    let within = present.range(prefix.to_owned()..).map(|entry| entry.0).take_while(|name| name.starts_with(prefix));
    let stale: Vec<String> = within.filter(|name| !wanted.contains(name)).cloned().collect();
    stale.iter().for_each(|name| _ = present.remove(name));
    stale
}

/// The chain of a dumped rule, the tag in its comment (0 for a stranger's), and a hash of the rest.
pub fn parse_rule(body: &[u8]) -> Option<(String, u32, u64)> {
    let attributes = Attributes::after(body, 4);
    let comment = attributes.get(7).and_then(|data| str::from_utf8(data.get(2..10)?).ok());
    Some((
        attributes.text(2)?,
        comment.and_then(|hex| u32::from_str_radix(hex, 16).ok()).unwrap_or(0),
        hash(&attributes.get(4)),
    ))
}

impl Table {
    /// Fails if the kernel has no nftables, or this process may not use them.
    pub fn open(name: &str) -> io::Result<Table> {
        let mut table = Table {
            netlink: Netlink::netfilter()?,
            name: name.to_owned(),
            contents: Contents::default(),
            generation: None,
            readings: HashMap::new(),
        };
        table.refresh()?;
        Ok(table)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// A message about this table. Every kind of object names its table in attribute 1.
    fn message(&self, command: u16, flags: u16) -> Message {
        let mut message = Message::new(SUBSYSTEM << 8 | command, flags, &[INET, 0, 0, 0]);
        message.text(1, &self.name);
        message
    }

    fn about(&self, command: u16, flags: u16, attribute: u16, name: &str) -> Message {
        let mut message = self.message(command, flags);
        message.text(attribute, name);
        message
    }

    fn current_generation(&mut self) -> io::Result<Option<u32>> {
        let answer = self.netlink.get(&Message::new(SUBSYSTEM << 8 | GET_GENERATION, 0, &[0; 4]))?;
        Ok(Attributes::after(&answer, 4).be32(1))
    }

    fn names(&mut self, command: u16, attribute: u16) -> io::Result<Vec<String>> {
        self.netlink.dump(&self.message(command, 0), |body| {
            let attributes = Attributes::after(body, 4);
            attributes.text(attribute).filter(|_| attributes.text(1).as_ref() == Some(&self.name))
        })
    }

    /// Reads the table again if anyone else has changed any table. Returns whether it did.
    pub fn refresh(&mut self) -> io::Result<bool> {
        let generation = self.current_generation()?;
        if generation == self.generation {
            return Ok(false);
        }
        self.contents = Contents::default();
        match self.netlink.get(&self.message(GET_TABLE, 0)) {
            Ok(body) => self.read(Attributes::after(&body, 4).be32(2) != Some(0))?,
            Err(error) if is_errno(&error, &[libc::ENOENT]) => {}
            Err(error) => return Err(error),
        }
        self.generation = generation;
        Ok(true)
    }

    fn read(&mut self, dormant: bool) -> io::Result<()> {
        let drops = |body: &[u8]| {
            let chain = Attributes::after(body, 4);
            (chain.text(1).as_ref() == Some(&self.name) && chain.be32(5) == Some(libc::NF_DROP as u32)).then_some(())
        };
        if dormant || !self.netlink.dump(&self.message(GET_CHAIN, 0), drops)?.is_empty() {
            return self.delete();
        }
        for name in self.names(GET_CHAIN, 3)? {
            self.contents.chains.insert(name, Vec::new());
        }
        for name in self.names(GET_SET, 2)? {
            self.contents.sets.insert(name, Vec::new());
        }
        for (chain, (tags, reading)) in self.read_rules(None)? {
            let intact = *self.readings.entry(chain.clone()).or_insert(reading) == reading;
            self.contents.chains.insert(chain, if intact { tags } else { vec![0] });
        }
        Ok(())
    }

    /// The tags and the hash of one chain, or of all.
    fn read_rules(&mut self, chain: Option<&str>) -> io::Result<HashMap<String, (Vec<u32>, u64)>> {
        let request = chain.map_or_else(|| self.message(GET_RULE, 0), |name| self.about(GET_RULE, 0, 2, name));
        let mut chains: HashMap<String, (Vec<u32>, u64)> = HashMap::new();
        for (chain, tag, expressions) in self.netlink.dump(&request, parse_rule)? {
            let (tags, reading) = chains.entry(chain).or_default();
            tags.push(tag);
            *reading = hash(&(*reading, expressions));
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
        self.apply(&sections).or_else(|_| {
            self.contents = Contents::default();
            let flush = vec![self.message(DEL_TABLE, 0), self.message(NEW_TABLE, CREATE)];
            self.apply_after(Changes { flush, ..Changes::default() }, &sections)
        })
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
        let requests: Vec<Option<&str>> =
            if written.len() > 16 { vec![None] } else { written.iter().map(|name| Some(&**name)).collect() };
        for chain in requests {
            let found = self.read_rules(chain)?.into_iter().filter(|(name, _)| written.contains(name));
            self.readings.extend(found.map(|(name, (_, reading))| (name, reading)));
        }
        Ok(true)
    }

    fn plan_chains(&mut self, section: &Section, changes: &mut Changes) {
        for name in take_stale(
            &mut self.contents.chains,
            &section.prefix,
            section.chains.iter().map(|chain| &chain.name).collect(),
        ) {
            changes.flush.push(self.about(DEL_RULE, 0, 2, &name));
            changes.delete.push(self.about(DEL_CHAIN, 0, 3, &name));
            self.readings.remove(&name);
        }
        for chain in &section.chains {
            let tags: Vec<u32> = chain.rules.iter().map(|rule| hash(rule) as u32).collect();
            match self.contents.chains.get(&chain.name) {
                Some(present) if *present == tags => continue,
                Some(_) => changes.flush.push(self.about(DEL_RULE, 0, 2, &chain.name)),
                None => changes.create.push(self.new_chain(chain)),
            }
            for (rule, tag) in chain.rules.iter().zip(&tags) {
                let mut message = self.about(NEW_RULE, CREATE | APPEND, 2, &chain.name);
                // User data is a list of type, length and value; type 0 is the comment.
                message.nest(4, |list| list.body.extend(&rule.0.body)).put(7, format!("\0\x09{tag:08x}\0").as_bytes());
                changes.fill.push(message);
            }
            self.contents.chains.insert(chain.name.clone(), tags);
            changes.written.insert(chain.name.clone());
        }
    }

    fn new_chain(&self, chain: &Chain) -> Message {
        let mut message = self.about(NEW_CHAIN, CREATE, 3, &chain.name);
        if let Some(hook) = chain.hook {
            message
                .nest(4, |nest| _ = nest.be32(1, hook.number as u32).be32(2, hook.priority as u32))
                .text(7, hook.kind);
        }
        message
    }

    fn plan_sets(&mut self, section: &Section, changes: &mut Changes) {
        for name in
            take_stale(&mut self.contents.sets, &section.prefix, section.sets.iter().map(|set| &set.0).collect())
        {
            changes.delete.push(self.about(DEL_SET, 0, 2, &name));
        }
        for (name, family) in &section.sets {
            if self.contents.sets.insert(name.clone(), Vec::new()).is_none() {
                let mut message = self.about(NEW_SET, CREATE, 2, name);
                // The key types 7 and 8 mean nothing to the kernel; they let nft(8) print addresses.
                message.be32(3, TIMEOUT_AND_DYNAMIC).be32(4, family.pick(7, 8)).be32(5, family.bytes() as u32);
                message.be32(10, changes.create.len() as u32 + 1).nest(9, |limits| _ = limits.be32(1, SET_SIZE));
                changes.create.push(message);
            }
        }
    }

    /// Removes the table, if it exists.
    pub fn delete(&mut self) -> io::Result<()> {
        self.contents = Contents::default();
        self.commit(vec![self.message(DEL_TABLE, 0)])
    }

    fn commit(&mut self, mut messages: Vec<Message>) -> io::Result<()> {
        let [high, low] = SUBSYSTEM.to_be_bytes();
        let frame = |kind: i32| Message::new(kind as u16, 0, &[0, 0, high, low]);
        messages.splice(0..0, [frame(libc::NFNL_MSG_BATCH_BEGIN), self.message(NEW_TABLE, CREATE)]);
        messages.push(frame(libc::NFNL_MSG_BATCH_END));
        let before = self.generation.take();
        if let Some((_, error)) = self.netlink.execute_all(&messages)?.into_iter().next() {
            return Err(error);
        }
        self.generation = before.map(|generation| generation.wrapping_add(1));
        Ok(())
    }
}
