//! Puts masters' holdings in the kernel and takes them out, in slices between adverts.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::RouterId;
use super::interface::{Kernel, Transmitter};
use super::neighbour::question;
use super::wire::Outgoing;
use crate::model::holding::{Announcement, Holding, Item};
use crate::model::{Map, Set};
use crate::sys::link::{ABSENT, Hardware};
use crate::sys::netlink::{EXCLUSIVE, REPLACE};
use crate::sys::{describe, is_errno, unless};

const SLICE: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Acquire,
    /// Extends the addresses' leases.
    Renew,
    /// Puts back what is missing.
    Repair,
    Release,
}

pub struct Failure {
    pub text: String,
    /// See `Holding::essential`.
    pub is_fault: bool,
}

pub struct Task {
    pub router: RouterId,
    pub operation: Operation,
    holdings: Arc<[Holding]>,
    lease: Option<u32>,
    done: usize,
    /// A release leaves the holdings to a router that has taken over.
    pub has_successor: bool,
    /// The first thing that a repair found missing.
    pub restored: Option<String>,
    /// A failure that is a fault, or else the first.
    pub failure: Option<Failure>,
}

impl Task {
    pub fn new(router: RouterId, operation: Operation, holdings: Arc<[Holding]>, lease: Option<u32>) -> Task {
        Task { router, operation, holdings, lease, done: 0, has_successor: false, restored: None, failure: None }
    }

    /// Whatever this host has sent from a VMAC since its successor last did has turned the switches back
    /// here. The successor's answer to this question turns them again.
    fn question_for_successor(&self, holding: &Holding) -> Option<Outgoing> {
        let Item::Vmac(vmac) = holding.item else { return None };
        let Announcement { link, hardware: Hardware::Ethernet(mac) } = holding.announce? else { return None };
        let announced = self.holdings.iter().filter(|other| self.has_successor && other.announce.is_some());
        let address = announced.filter_map(Holding::address).find(|address| address.link == vmac)?;
        Some(question(address.ip, link, mac))
    }

    fn has_other_address_than(&self, holding: &Holding) -> bool {
        self.holdings.iter().any(|other| other.essential && other.address().is_some() && other != holding)
    }
}

#[derive(Default)]
pub struct Holdings {
    tasks: VecDeque<Task>,
    /// How many masters want each item. Nothing wanted is released, and nothing else is added, so
    /// a stale task is harmless and an address can move between instances.
    wanted: Map<Item, u32>,
    /// The wanted items that the kernel has refused. A repair tries them again, even with `no_track`.
    refused: Set<Item>,
}

impl Holdings {
    pub fn want(&mut self, holdings: &[Holding]) {
        for holding in holdings.iter().filter(|holding| !holding.own) {
            *self.wanted.entry(holding.item.clone()).or_default() += 1;
        }
    }

    pub fn unwant(&mut self, holdings: &[Holding]) {
        for holding in holdings.iter().filter(|holding| !holding.own) {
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
    pub fn work(&mut self, kernel: &mut impl Transmitter) -> Vec<Task> {
        let mut finished = Vec::new();
        if !self.is_busy() {
            return finished;
        }
        let end = kernel.now() + SLICE;
        while let Some(mut task) = self.tasks.pop_front() {
            while task.done < task.holdings.len() {
                if kernel.now() > end {
                    self.tasks.push_front(task);
                    return finished;
                }
                self.step(&mut task, kernel);
            }
            finished.push(task);
        }
        finished
    }

    fn step(&mut self, task: &mut Task, kernel: &mut impl Transmitter) {
        let is_release = task.operation == Operation::Release;
        // Routes depend on addresses, and addresses on the VMAC, so a release goes backwards.
        let place = if is_release { task.holdings.len() - 1 - task.done } else { task.done };
        let holding = &task.holdings[place];
        task.done += 1;
        let is_wanted = self.wanted.contains_key(&holding.item);
        let is_stale = if is_release { is_wanted } else { !is_wanted };
        if holding.own || is_stale {
            return;
        }
        let is_retry = task.operation == Operation::Repair && self.refused.contains(&holding.item);
        let operation = if is_retry { Operation::Acquire } else { task.operation };
        // A VMAC takes about 10 ms to go down, which is too long to wait, and may still send meanwhile.
        let question = task.question_for_successor(holding);
        _ = kernel.send(question.as_slice().iter());
        let outcome = carry_out(operation, holding, task.lease, kernel);
        _ = kernel.send(question.as_slice().iter());
        match operation {
            Operation::Acquire | Operation::Repair if outcome.is_err() => _ = self.refused.insert(holding.item.clone()),
            Operation::Acquire | Operation::Release => _ = self.refused.remove(&holding.item),
            Operation::Renew | Operation::Repair => {}
        }
        match outcome {
            Ok(true) if operation == Operation::Repair && !holding.is_vmac() => {
                task.restored.get_or_insert_with(|| holding.to_string());
            }
            Ok(_) => {}
            Err(error) => {
                let verb = if is_release { "remove" } else { "add" };
                // The peer's kernel would find the same line invalid, and nobody would hold the other addresses.
                let is_futile = is_errno(&error, &[libc::EINVAL]) && task.has_other_address_than(holding);
                let failure = Failure {
                    text: format!("cannot {verb} {holding}: {}", describe(&error)),
                    is_fault: holding.essential && !is_release && !is_futile,
                };
                if task.failure.is_none() || failure.is_fault {
                    task.failure = Some(failure);
                }
            }
        }
    }
}

/// Returns whether the kernel was changed.
fn carry_out(operation: Operation, holding: &Holding, lease: Option<u32>, kernel: &mut dyn Kernel) -> io::Result<bool> {
    let mode = match operation {
        Operation::Release => return unless(ABSENT, kernel.execute(&holding.removal())),
        Operation::Acquire => REPLACE,
        Operation::Renew if holding.address().is_some() => REPLACE,
        Operation::Repair if holding.tracked => EXCLUSIVE,
        Operation::Renew | Operation::Repair => return Ok(false),
    };
    unless(&[libc::EEXIST], kernel.execute(&holding.addition(mode, lease)))
}
