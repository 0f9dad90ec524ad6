//! What a master holds in the kernel, put in and taken out in slices between adverts.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::router::RouterId;
use crate::sys::clock::Moment;
use crate::sys::ip::Mac;
use crate::sys::link::{self, ABSENT, Address, FOREVER, LinkIndex};
use crate::sys::netlink::{EXCLUSIVE, Message, Netlink, REPLACE};
use crate::sys::{describe, route, unless};

const SLICE: Duration = Duration::from_micros(500);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Item {
    /// A VMAC is up only on the master, so that a backup never sends from its MAC.
    Vmac(LinkIndex),
    Address(LinkIndex, Address),
    /// A route or rule: its description, and the request that adds it.
    Routing(String, Message),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Holding {
    pub item: Item,
    /// Put back if someone removes it.
    pub tracked: bool,
    /// The host's own address, which an address owner announces and never touches.
    pub own: bool,
    /// Another IPv6 address provides the route to this prefix. The kernel would give that route this
    /// address's lifetime, so this one leaves it alone.
    pub shares_prefix: bool,
    /// Where to announce it, and with which MAC.
    pub announce: Option<(LinkIndex, Mac)>,
}

impl Holding {
    /// Where it is and which it is, if it is an address.
    pub fn address(&self) -> Option<(LinkIndex, IpAddr)> {
        if let Item::Address(link, address) = &self.item { Some((*link, address.prefix.ip)) } else { None }
    }

    pub fn new(item: Item, tracked: bool) -> Holding {
        Holding { item, tracked, own: false, shares_prefix: false, announce: None }
    }

    pub fn describe(&self) -> String {
        match &self.item {
            Item::Vmac(_) => "its VMAC".into(),
            Item::Address(_, address) => format!("address {}", address.prefix),
            Item::Routing(description, _) => description.clone(),
        }
    }

    fn addition(&self, mode: u16, lease: Option<u32>) -> Message {
        match &self.item {
            Item::Vmac(index) => link::set_enabled(*index, true),
            Item::Address(index, address) => address.add(
                *index,
                mode,
                lease.unwrap_or(FOREVER),
                if self.shares_prefix { libc::IFA_F_NOPREFIXROUTE } else { 0 },
            ),
            Item::Routing(_, addition) => addition.clone(),
        }
    }

    /// Returns whether it was missing.
    pub fn ensure(&self, netlink: &mut Netlink, mode: u16, lease: Option<u32>) -> io::Result<bool> {
        unless(&[libc::EEXIST], netlink.execute(&self.addition(mode, lease)))
    }

    pub fn removal(&self) -> Message {
        match &self.item {
            Item::Vmac(index) => link::set_enabled(*index, false),
            Item::Address(index, address) => address.delete(*index),
            Item::Routing(_, addition) => route::deletion(addition),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Acquire,
    /// Extends the addresses' leases.
    Renew,
    /// Puts back what is missing.
    Repair,
    Release,
}

pub struct Task {
    pub router: RouterId,
    pub operation: Operation,
    holdings: Arc<[Holding]>,
    lease: Option<u32>,
    done: usize,
    /// The first thing that a repair found missing.
    pub restored: Option<String>,
    /// The first failure, and whether it was an address's.
    pub failure: Option<(String, bool)>,
}

impl Task {
    pub fn new(router: RouterId, operation: Operation, holdings: Arc<[Holding]>, lease: Option<u32>) -> Task {
        Task { router, operation, holdings, lease, done: 0, restored: None, failure: None }
    }
}

pub struct Holdings {
    netlink: Netlink,
    tasks: VecDeque<Task>,
    /// How many masters want each item. Nothing wanted is released, and nothing else is added, so
    /// a stale task is harmless and an address can move between instances.
    wanted: HashMap<Item, u32>,
}

impl Holdings {
    pub fn new() -> io::Result<Holdings> {
        Ok(Holdings { netlink: Netlink::route()?, tasks: VecDeque::new(), wanted: HashMap::new() })
    }

    pub fn want(&mut self, holdings: &[Holding]) {
        holdings.iter().for_each(|holding| *self.wanted.entry(holding.item.clone()).or_default() += 1);
    }

    pub fn unwant(&mut self, holdings: &[Holding]) {
        for holding in holdings {
            match self.wanted.get_mut(&holding.item) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = self.wanted.remove(&holding.item),
            }
        }
    }

    /// Renewals go first, because leases run out while other work waits.
    pub fn push(&mut self, task: Task) {
        if task.operation == Operation::Renew { self.tasks.push_front(task) } else { self.tasks.push_back(task) }
    }

    pub fn is_busy(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Works for one slice, and returns the tasks that are finished.
    pub fn work(&mut self) -> Vec<Task> {
        let mut finished = Vec::new();
        let end = if self.is_busy() { Moment::now() + SLICE } else { return finished };
        while let Some(mut task) = self.tasks.pop_front() {
            while task.done < task.holdings.len() {
                if Moment::now() > end {
                    self.tasks.push_front(task);
                    return finished;
                }
                self.step(&mut task);
            }
            finished.push(task);
        }
        finished
    }

    fn step(&mut self, task: &mut Task) {
        let release = task.operation == Operation::Release;
        let holding = &task.holdings[if release { task.holdings.len() - 1 - task.done } else { task.done }];
        task.done += 1;
        if holding.own || self.wanted.contains_key(&holding.item) == release {
            return;
        }
        let (address, vmac) = (matches!(holding.item, Item::Address(..)), matches!(holding.item, Item::Vmac(_)));
        let outcome = match task.operation {
            Operation::Release => unless(ABSENT, self.netlink.execute(&holding.removal())),
            Operation::Repair if holding.tracked => holding.ensure(&mut self.netlink, EXCLUSIVE, task.lease),
            Operation::Renew if address => holding.ensure(&mut self.netlink, REPLACE, task.lease),
            Operation::Acquire => holding.ensure(&mut self.netlink, REPLACE, task.lease),
            Operation::Repair | Operation::Renew => Ok(false),
        };
        match outcome {
            Ok(true) if task.operation == Operation::Repair && !vmac => {
                _ = task.restored.get_or_insert_with(|| holding.describe())
            }
            Ok(_) => {}
            Err(error) => {
                let text = format!(
                    "cannot {} {}: {}",
                    if release { "remove" } else { "add" },
                    holding.describe(),
                    describe(&error)
                );
                task.failure.get_or_insert((text, (address || vmac) && holding.tracked && !release));
            }
        }
    }
}
