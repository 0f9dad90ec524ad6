//! Stands in for the checker threads, around the real [`Roster`], and for the writer.

use std::sync::Arc;
use std::time::Duration;

use super::kernel::Kernel;
use super::site::{SERVERS, server};
use crate::check::outcome::{Failure, Pass};
use crate::check::roster::Roster;
use crate::check::{self, CheckerId, News};
use crate::lvs::{self, Survey};
use crate::model::Map;
use crate::model::config::VirtualServer;
use crate::model::pool::Pool;
use crate::model::record::Balancing;
use crate::plan::Event;
use crate::sys::clock::Moment;

#[derive(Default)]
pub struct Checkers(Map<CheckerId, Roster>);

/// What a checker has sent, to the writer and to the coordinator.
#[derive(Default)]
pub struct Sent {
    pub pools: Vec<Pool>,
    pub events: Vec<Event>,
}

impl Sent {
    fn tell(&mut self, checker: CheckerId, news: News) {
        self.events.push(Event::Checker(check::Event { checker, news }));
    }

    fn publish(&mut self, checker: CheckerId, roster: &mut Roster) {
        self.pools.push(Pool { spec: roster.spec.clone(), members: roster.members(Moment(0)) });
        roster.tell(&mut |news| {
            self.tell(checker, news);
            true
        });
    }
}

impl Checkers {
    pub fn start(&mut self, start: check::Start) -> Sent {
        self.0.insert(start.id, Roster::new(start.settings.spec, &start.memory, &start.in_table).0);
        self.answer(start.id)
    }

    pub fn obey(&mut self, id: CheckerId, command: check::Command) -> Sent {
        let mut sent = Sent::default();
        let roster = self.0.get_mut(&id).expect("a command for a checker that has stopped");
        match command {
            check::Command::Assign(settings) => {
                roster.assign(settings.spec);
                return self.answer(id);
            }
            check::Command::Order(address, order) => {
                roster.order(address, order);
                return self.answer(id);
            }
            check::Command::Survey => sent.tell(id, News::Surveyed(roster.survey())),
            check::Command::Stop => _ = self.0.remove(&id),
            check::Command::Suspend(_) | check::Command::Session { .. } | check::Command::Probe { .. } => {
                panic!("no site asks for this")
            }
        }
        sent
    }

    fn answer(&mut self, id: CheckerId) -> Sent {
        let mut sent = Sent::default();
        sent.publish(id, self.0.get_mut(&id).unwrap());
        sent.tell(id, News::Done { commands: 1 });
        sent
    }

    /// Runs every check.
    pub fn probe(&mut self, healthy: [bool; SERVERS]) -> Sent {
        let mut sent = Sent::default();
        for (&id, roster) in &mut self.0 {
            let mut matters = false;
            for (number, is_healthy) in healthy.into_iter().enumerate() {
                let outcome = if is_healthy { Ok(Pass::new("connected")) } else { Err(Failure::Refused) };
                for slot in roster.slots_of(server(number)).unwrap_or_default().to_vec() {
                    matters |= roster.record(slot, &outcome, Duration::ZERO).is_some_and(|recorded| recorded.matters);
                }
            }
            if matters {
                sent.publish(id, roster);
            }
        }
        sent
    }
}

/// Like the real one, it writes nothing until it has a pool for every service in its plan.
#[derive(Default)]
pub struct Writer {
    planned: Vec<Arc<VirtualServer>>,
    pools: Map<String, Pool>,
    flushes: u32,
}

impl Writer {
    pub fn obey(&mut self, command: lvs::Command, kernel: &mut Kernel) -> Vec<lvs::Event> {
        let mut events = Vec::new();
        match command {
            lvs::Command::Plan(plan) => {
                self.planned = plan.services;
                for leftover in &plan.leftovers {
                    let Balancing::Service(key) = leftover else { panic!("no site has {leftover:?}") };
                    kernel.services.remove(key);
                }
                events.push(lvs::Event::Swept(plan.leftovers));
            }
            lvs::Command::Pool(pool) if self.planned.iter().any(|spec| Arc::ptr_eq(spec, &pool.spec)) => {
                self.pools.insert(pool.spec.name.clone(), pool);
            }
            lvs::Command::Pool(_) | lvs::Command::Synchronise(_) | lvs::Command::Gained(_) | lvs::Command::Renew(_) => {
            }
            lvs::Command::Flush => self.flushes += 1,
            lvs::Command::Survey => {
                events.push(lvs::Event::Surveyed(Survey { usages: None, errors: Default::default() }))
            }
        }
        self.pools.retain(|_, pool| self.planned.iter().any(|spec| Arc::ptr_eq(spec, &pool.spec)));
        if self.pools.len() == self.planned.len() {
            kernel.services.extend(self.pools.values().map(|pool| (pool.spec.keys[0], pool.members.clone())));
            if self.flushes > 0 {
                events.push(lvs::Event::Flushed { flushes: std::mem::take(&mut self.flushes) });
            }
        }
        events
    }
}
