//! One virtual server's checks and their verdicts, and the pool and the news that follow from them.
//! It touches no socket and no clock.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::outcome::Outcome;
use super::pool::Quorum;
use super::slow_start::{self, Ramp};
use super::verdict::{Next, Patience, Verdict};
use super::{Attempts, News, QuorumChange, ServerChange, ServerSurvey, Survey, pool};
use crate::model::config::{Check, RealServer, VirtualServer};
use crate::model::memory::ServiceMemory;
use crate::model::pool::{Admin, Health, Member, Order};
use crate::model::{Map, Set};
use crate::sys::clock::Moment;

/// Names one check of one server. It survives a reload that leaves the check as it is.
pub type SlotId = usize;

struct Slot {
    /// Places in the spec's servers, and in that server's checks.
    server: usize,
    check: usize,
    verdict: Verdict,
}

/// What the coordinator last heard of a server.
#[derive(Clone, Copy, PartialEq)]
struct Told {
    up: bool,
    adjustment: i64,
    /// A check had really run by then.
    known: bool,
}

struct Server {
    slots: Vec<SlotId>,
    admin: Admin,
    weight: Option<u32>,
    told: Told,
    attempts: Attempts,
    /// See `Start::in_table`.
    in_table: bool,
    ramp: Ramp,
}

/// The slots that a new spec has ended and begun. An id may be in both.
#[derive(Default)]
pub struct Turnover {
    pub ended: Vec<SlotId>,
    pub begun: Vec<SlotId>,
}

pub struct Recorded {
    pub next: Next,
    /// The pool or the news may have changed.
    pub matters: bool,
}

pub struct Roster {
    pub spec: Arc<VirtualServer>,
    slots: Vec<Option<Slot>>,
    servers: Vec<Server>,
    /// By the verdicts alone, and as the pool has it. They differ only while a kept table is being checked.
    quorum: Quorum,
    pool_quorum: Quorum,
    told_quorum: Option<Quorum>,
}

impl Roster {
    /// Takes up where the last worker left off.
    pub fn new(spec: Arc<VirtualServer>, memory: &ServiceMemory, in_table: &Set<SocketAddr>) -> (Roster, Turnover) {
        let told_quorum = memory.quorum.map(|reached| match reached {
            true if memory.by_backups => Quorum::ByBackups,
            true => Quorum::Reached,
            false => Quorum::Lacking,
        });
        let quorum = told_quorum.unwrap_or(Quorum::Lacking);
        let mut roster = Roster {
            spec: spec.clone(),
            slots: Vec::new(),
            servers: Vec::new(),
            quorum,
            pool_quorum: if in_table.is_empty() { quorum } else { Quorum::Reached },
            told_quorum,
        };
        let turnover = roster.assign(spec.clone());
        // A server that an earlier worker had in the pool keeps its retries.
        for slot in roster.slots.iter_mut().flatten() {
            slot.verdict.has_passed = memory.quorum.is_some();
        }
        for (server, real) in roster.servers.iter_mut().zip(&spec.servers) {
            let address = real.destination.address;
            server.admin = memory.orders.get(&address).copied().unwrap_or_default();
            server.weight = memory.weights.get(&address).copied();
            server.in_table = in_table.contains(&address);
            let Some(known) = memory.servers.get(&address) else { continue };
            server.told = Told { up: known.up, adjustment: known.adjustment, known: true };
            let mut adjustment = known.adjustment;
            for (&id, check) in server.slots.iter().zip(&real.checks) {
                let Some(Slot { verdict, .. }) = &mut roster.slots[id] else { continue };
                verdict.up = known.up;
                verdict.known = true;
                verdict.last_failure = (!known.up).then(|| known.reason.clone());
                if check.method.adjusts_weight() {
                    verdict.adjustment = std::mem::take(&mut adjustment);
                }
            }
        }
        (roster, turnover)
    }

    /// An unchanged check keeps its slot and its verdict. A new check of a known server starts from what
    /// was believed about that server.
    pub fn assign(&mut self, spec: Arc<VirtualServer>) -> Turnover {
        let beliefs: Vec<Verdict> = (0..self.servers.len()).map(|index| self.belief(index)).collect();
        let old_spec = std::mem::replace(&mut self.spec, spec.clone());
        let old_servers = std::mem::take(&mut self.servers);
        let places: Map<SocketAddr, usize> =
            (0..old_servers.len()).map(|index| (old_spec.servers[index].destination.address, index)).collect();
        let mut leftover = std::mem::take(&mut self.slots);
        self.slots.resize_with(leftover.len(), || None);
        let mut fresh = Vec::new();
        for (index, real) in spec.servers.iter().enumerate() {
            let before = places.get(&real.destination.address).copied();
            let mut server = match before {
                Some(place) => Server { slots: Vec::new(), ..old_servers[place] },
                None if old_servers.is_empty() => Server::new(real),
                None => Server { ramp: Ramp::Out, ..Server::new(real) },
            };
            for (position, check) in real.checks.iter().enumerate() {
                let Some(place) = before else {
                    fresh.push(Slot { server: index, check: position, verdict: Verdict::presumed(!check.alpha) });
                    continue;
                };
                let was = &old_spec.servers[place];
                let is_same = |id: &SlotId| leftover[*id].as_ref().is_some_and(|slot| was.checks[slot.check] == *check);
                let same = old_servers[place].slots.iter().copied().find(is_same);
                let Some((id, Slot { mut verdict, .. })) = same.and_then(|id| Some((id, leftover[id].take()?))) else {
                    fresh.push(Slot { server: index, check: position, verdict: beliefs[place].clone() });
                    continue;
                };
                // A weight that a script has set outright stays what it is.
                if verdict.absolute {
                    verdict.adjustment += i64::from(was.destination.weight) - i64::from(real.destination.weight);
                }
                self.slots[id] = Some(Slot { server: index, check: position, verdict });
                server.slots.push(id);
            }
            self.servers.push(server);
        }
        let ended = (0..leftover.len()).filter(|&id| leftover[id].is_some()).collect();
        Turnover { ended, begun: self.add_slots(fresh) }
    }

    /// The verdict that a new check of this server starts with.
    fn belief(&self, server: usize) -> Verdict {
        let worst = self.verdicts(server).min_by_key(|verdict| verdict.up);
        let mut belief = worst.cloned().unwrap_or(Verdict::presumed(true));
        belief.adjustment = 0;
        belief.absolute = false;
        belief
    }

    fn add_slots(&mut self, fresh: Vec<Slot>) -> Vec<SlotId> {
        let mut ids = Vec::with_capacity(fresh.len());
        let mut id = 0;
        for slot in fresh {
            while self.slot(id).is_some() {
                id += 1;
            }
            if id == self.slots.len() {
                self.slots.push(None);
            }
            self.servers[slot.server].slots.push(id);
            self.slots[id] = Some(slot);
            ids.push(id);
        }
        ids
    }

    fn slot(&self, id: SlotId) -> Option<&Slot> {
        self.slots.get(id)?.as_ref()
    }

    /// A slot's server and check.
    pub fn subject(&self, id: SlotId) -> Option<(&RealServer, &Check)> {
        let slot = self.slot(id)?;
        let server = &self.spec.servers[slot.server];
        Some((server, &server.checks[slot.check]))
    }

    fn index_of(&self, address: SocketAddr) -> Option<usize> {
        self.spec.servers.iter().position(|server| server.destination.address == address)
    }

    pub fn slots_of(&self, address: SocketAddr) -> Option<&[SlotId]> {
        Some(&self.servers[self.index_of(address)?].slots)
    }

    pub fn order(&mut self, address: SocketAddr, order: Order) {
        let Some(index) = self.index_of(address) else { return };
        match order {
            Order::Admin(admin) => self.servers[index].admin = admin,
            Order::Weight(weight) => self.servers[index].weight = weight,
        }
    }

    pub fn record(&mut self, id: SlotId, outcome: &Outcome, latency: Duration) -> Option<Recorded> {
        let slot = self.slots.get_mut(id)?.as_mut()?;
        let real = &self.spec.servers[slot.server];
        let Verdict { up, adjustment, known, .. } = slot.verdict;
        let next =
            slot.verdict.record(outcome, latency, Patience::from(&real.checks[slot.check]), real.destination.weight);
        let attempts = &mut self.servers[slot.server].attempts;
        match outcome {
            Ok(_) => attempts.passed += 1,
            Err(_) => attempts.failed += 1,
        }
        let has_changed = up != slot.verdict.up || adjustment != slot.verdict.adjustment;
        Some(Recorded { next, matters: has_changed || (slot.verdict.known && !known) })
    }

    fn verdicts(&self, server: usize) -> impl Iterator<Item = &Verdict> + Clone {
        self.servers[server].slots.iter().filter_map(|&id| self.slot(id)).map(|slot| &slot.verdict)
    }

    fn health(&self, server: usize) -> Health {
        Health {
            up: self.verdicts(server).all(|verdict| verdict.up),
            adjustment: self.verdicts(server).map(|verdict| verdict.adjustment).fold(0, i64::saturating_add),
            admin: self.servers[server].admin,
            weight: self.servers[server].weight,
        }
    }

    fn health_in_pool(&self, server: usize) -> Health {
        let health = self.health(server);
        Health { up: health.up || self.servers[server].in_table, ..health }
    }

    /// One failed check settles a server's health; otherwise every check must have answered.
    fn is_known(&self, server: usize) -> bool {
        self.verdicts(server).any(|verdict| verdict.known && !verdict.up)
            || self.verdicts(server).all(|verdict| verdict.known)
    }

    /// Works out the quorum, and returns what the pool should be.
    pub fn members(&mut self, now: Moment) -> Vec<Member> {
        for index in 0..self.servers.len() {
            if self.servers[index].in_table && self.is_known(index) {
                self.servers[index].in_table = false;
            }
        }
        let mut healths: Vec<Health> = (0..self.servers.len()).map(|index| self.health(index)).collect();
        self.quorum = Quorum::of(&self.spec, &healths, self.quorum);
        if self.servers.iter().any(|server| server.in_table) {
            healths = (0..self.servers.len()).map(|index| self.health_in_pool(index)).collect();
            self.pool_quorum = Quorum::of(&self.spec, &healths, self.pool_quorum);
        } else {
            self.pool_quorum = self.quorum;
        }
        let mut members = pool::members(&self.spec, &healths, self.pool_quorum);
        let steps = self.follow_ramps(&healths, now);
        if !steps.is_empty() && self.pool_quorum.is_enough() {
            let step_of = |member: &Member| steps.get(&member.destination.address).copied();
            slow_start::scale(&mut members, &self.spec.policy, &step_of);
        }
        members
    }

    /// Returns the step of each server that is in its slow start.
    fn follow_ramps(&mut self, healths: &[Health], now: Moment) -> Map<SocketAddr, u32> {
        let mut steps = Map::default();
        for (index, real) in self.spec.servers.iter().enumerate() {
            if healths[index].up || self.is_known(index) {
                let ramp = &mut self.servers[index].ramp;
                ramp.follow(pool::weight(real, healths[index]) > 0, real.slow_start, now);
                steps.extend(ramp.step().map(|step| (real.destination.address, step)));
            }
        }
        steps
    }

    /// When `members` gives another answer with no further result.
    pub fn next_step(&self) -> Moment {
        let deadlines =
            self.servers.iter().zip(&self.spec.servers).map(|(server, real)| server.ramp.deadline(real.slow_start));
        deadlines.min().unwrap_or(Moment::NEVER)
    }

    /// Gives `tell` what the coordinator has not heard since `members`. Returns false as soon as it does.
    pub fn tell(&mut self, tell: &mut dyn FnMut(News) -> bool) -> bool {
        for index in 0..self.servers.len() {
            let (health, told) = (self.health(index), self.servers[index].told);
            let now = Told { up: health.up, adjustment: health.adjustment, known: told.known || self.is_known(index) };
            if now == told {
                continue;
            }
            let (spec, flipped, reason) = (self.spec.clone(), told.up != health.up, self.reason(index));
            let first = now.known && !told.known;
            if !tell(News::Server(ServerChange { spec, index, health, flipped, first, reason })) {
                return false;
            }
            self.servers[index].told = now;
        }
        let change = QuorumChange { quorum: self.quorum, before: self.told_quorum };
        if self.told_quorum != Some(self.quorum) && !tell(News::Quorum(change)) {
            return false;
        }
        self.told_quorum = Some(self.quorum);
        true
    }

    fn reason(&self, server: usize) -> String {
        let mut slots = self.servers[server].slots.iter().filter_map(|&id| self.slot(id));
        let Some(failed) = slots.find(|slot| !slot.verdict.up) else { return "its checks pass".into() };
        let kind = self.spec.servers[server].checks[failed.check].kind();
        format!("{kind}: {}", failed.verdict.last_failure.as_deref().unwrap_or("not checked yet"))
    }

    pub fn survey(&self) -> Survey {
        let healths: Vec<Health> = (0..self.servers.len()).map(|index| self.health_in_pool(index)).collect();
        let serving = pool::serving(&self.spec, &healths, self.pool_quorum);
        let mut servers = Vec::with_capacity(self.servers.len());
        for (index, real) in self.spec.servers.iter().enumerate() {
            let failures = self.verdicts(index).filter(|verdict| verdict.last_failure.is_some());
            let culprit = failures.min_by_key(|verdict| (verdict.up, verdict.known));
            servers.push(ServerSurvey {
                health: self.health(index),
                known: self.is_known(index),
                weight: pool::member(&self.spec, real, healths[index], serving).map(|member| member.destination.weight),
                last_failure: culprit.and_then(|verdict| verdict.last_failure.clone()),
                latency: self.verdicts(index).filter_map(|verdict| verdict.latency).max(),
                attempts: self.servers[index].attempts,
                slow_start_percent: self.servers[index].ramp.step().map(|step| step * 100 / slow_start::STEPS),
                passes_needed: self.verdicts(index).filter_map(|verdict| verdict.passes_needed).max(),
            });
        }
        Survey { spec: self.spec.clone(), quorum: self.pool_quorum, servers }
    }
}

impl Server {
    fn new(real: &RealServer) -> Server {
        let told = Told { up: real.is_presumed_up(), adjustment: 0, known: false };
        Server {
            slots: Vec::new(),
            admin: Admin::Enabled,
            weight: None,
            told,
            attempts: Attempts::default(),
            in_table: false,
            ramp: Ramp::Unknown,
        }
    }
}
