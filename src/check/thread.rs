//! The checker thread of one virtual server: it runs all the probes and says what the pool should be.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use log::{debug, warn};
use mio::{Events, Token};

use super::outcome::{Failure, Outcome};
use super::pool;
use super::verdict::{Next, Verdict};
use super::{Attempt, Probe, Ready, Started, judge_exit, judge_file, tls};
use crate::control::survey::{CheckResult, Part, ServerStatus};
use crate::daemon::coordinator::Input;
use crate::daemon::state::ServiceMemory;
use crate::lvs::writer::Write;
use crate::model::config::{Check, VirtualServer};
use crate::model::pool::{Admin, Health, Member, Pool};
use crate::model::script::Exit;
use crate::notify::scripts::Job;
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{Mailbox, RETRY, Reactor, Receipt};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::process::Scheduling;

/// Probes that start together share their wake-ups.
const GROUP: usize = 32;
/// Handshakes cost far more than wake-ups, and run best with few enough to stay in the cache.
const TLS_GROUP: usize = 5;
/// Without `warmup`, every check has run once within this time, however long its period.
const FIRST_WITHIN: Duration = Duration::from_secs(5);

/// The least wait after a local failure. With no port free, each connect searches all of them.
const REST: Duration = Duration::from_secs(2);

/// What a checker works from. A reload replaces it.
#[derive(Clone)]
pub struct Assignment {
    pub spec: Arc<VirtualServer>,
    pub tls: Arc<tls::Context>,
    pub scripts: Option<Mailbox<Job>>,
    pub scheduling: Scheduling,
    /// From 0 to 1: where in the period this service's probes fall.
    pub phase: f64,
}

pub enum Command {
    Assign(Assignment, Receipt),
    Order(SocketAddr, Admin, Receipt),
    Suspend(bool),
    ProbeNow(SocketAddr, Receipt),
    Survey(Receipt),
    ScriptEnded(usize, u64, Exit),
    Stop,
}

/// A change that the coordinator logs, passes on and remembers.
pub enum Change {
    Server { index: usize, standing: Health, flipped: bool, reason: String },
    Quorum { reached: bool, first: bool },
}

/// One check of one server. Its place in `Checker::slots` is its token, and survives a reload.
struct Slot {
    server: usize,
    check: usize,
    verdict: Verdict,
    /// The next start, or the deadline of the probe under way.
    due: Moment,
    /// Regular attempts start a whole number of periods from here.
    origin: Moment,
    started: Option<Moment>,
    probe: Option<Box<dyn Probe>>,
    /// Names the attempt, so that a script's late answer is not taken for a newer one's.
    serial: u64,
    waiting: Vec<Receipt>,
}

struct Server {
    slots: Vec<usize>,
    order: Admin,
    /// What the coordinator last heard, and whether a check had really run by then.
    told: (Health, bool),
    attempts: [u64; 2],
}

struct Checker {
    reactor: Reactor<Command>,
    own: Mailbox<Command>,
    coordinator: Mailbox<Input>,
    writer: Mailbox<Write>,
    job: Assignment,
    scheduling: Scheduling,
    slots: Vec<Option<Slot>>,
    servers: Vec<Server>,
    timers: BTreeSet<(Moment, usize)>,
    serial: u64,
    suspended: bool,
    quorum: bool,
    told_quorum: Option<bool>,
    /// Set while the writer or the coordinator has not heard the latest; holds who waits for it.
    unsent: Option<Vec<Receipt>>,
    /// What the writer last got.
    sent: Option<Vec<Member>>,
    local_failures: Throttle,
}

pub struct Links {
    pub coordinator: Mailbox<Input>,
    pub writer: Mailbox<Write>,
}

pub fn spawn(
    watchdog: &mut Watchdog,
    job: Assignment,
    memory: ServiceMemory,
    suspended: bool,
    links: Links,
    receipt: Receipt,
) -> io::Result<Mailbox<Command>> {
    watchdog.spawn(&format!("check {}", job.spec.name), |own, reactor| {
        let mut checker = Checker {
            reactor,
            own: own.clone(),
            coordinator: links.coordinator,
            writer: links.writer,
            job: job.clone(),
            scheduling: Scheduling::default(),
            slots: Vec::new(),
            servers: Vec::new(),
            timers: BTreeSet::new(),
            serial: 0,
            suspended,
            quorum: memory.quorum.unwrap_or(false),
            told_quorum: memory.quorum,
            unsent: Some(vec![receipt]),
            sent: None,
            local_failures: Throttle::default(),
        };
        Ok(move || {
            checker.assign(job, Moment::now());
            checker.recall(memory);
            checker.run();
        })
    })
}

impl Checker {
    fn run(mut self) {
        let (mut events, mut full_rounds) = (Events::with_capacity(GROUP * 2), 0);
        loop {
            let retry = if self.publish() { Moment::NEVER } else { Moment::now() + RETRY };
            let now =
                self.reactor.wait(&mut events, self.timers.first().map_or(Moment::NEVER, |timer| timer.0).min(retry));
            events.iter().for_each(|event| self.advance(event.token().0, event.into(), now));
            while let Some(command) = self.reactor.take() {
                if !self.obey(command, now) {
                    return;
                }
            }
            // After a stall, answers that are already queued count before any deadline does.
            full_rounds = if events.iter().count() == events.capacity() { full_rounds + 1 } else { 0 };
            if full_rounds == 0 || full_rounds > self.slots.len() / events.capacity() {
                self.fire_timers(now);
            }
        }
    }

    fn obey(&mut self, command: Command, now: Moment) -> bool {
        match command {
            Command::Assign(job, receipt) => {
                self.assign(job, now);
                self.unsent.get_or_insert_default().push(receipt);
            }
            Command::Order(address, order, receipt) => {
                self.index_of(address).into_iter().for_each(|index| self.servers[index].order = order);
                self.unsent.get_or_insert_default().push(receipt);
            }
            Command::Suspend(suspended) => {
                self.suspended = suspended;
                // Traffic is arriving now, and the verdicts are old.
                let idle: Vec<usize> = (0..self.slots.len())
                    .filter(|&id| !suspended && self.slot(id).is_some_and(|slot| slot.started.is_none()))
                    .collect();
                idle.into_iter().for_each(|id| self.reschedule(id, now));
            }
            Command::ProbeNow(address, receipt) => self.probe_now(address, &receipt, now),
            Command::Survey(receipt) => receipt.add(self.survey()),
            Command::ScriptEnded(id, serial, exit) => {
                if let Some(slot) = self.slot(id).filter(|slot| slot.serial == serial) {
                    self.finish(id, judge_exit(self.check_of(slot), exit), now);
                }
            }
            Command::Stop => return false,
        }
        true
    }

    fn slot(&self, id: usize) -> Option<&Slot> {
        self.slots.get(id)?.as_ref()
    }

    fn check_of(&self, slot: &Slot) -> &Check {
        &self.job.spec.servers[slot.server].checks[slot.check]
    }

    fn index_of(&self, address: SocketAddr) -> Option<usize> {
        self.job.spec.servers.iter().position(|server| server.destination.address == address)
    }

    fn verdicts(&self, server: usize) -> impl Iterator<Item = &Verdict> + Clone {
        self.servers[server].slots.iter().filter_map(|&id| self.slot(id)).map(|slot| &slot.verdict)
    }

    fn standing(&self, server: usize) -> Health {
        let (up, adjustment) = self
            .verdicts(server)
            .fold((true, 0i64), |(up, sum), verdict| (up && verdict.up, sum.saturating_add(verdict.adjustment)));
        Health { up, adjustment, order: self.servers[server].order }
    }

    /// An unchanged check keeps its verdict, its timer and any probe under way. A new check of a
    /// known server starts from what was believed about that server.
    fn assign(&mut self, job: Assignment, now: Moment) {
        let old = std::mem::replace(&mut self.job, job).spec;
        let spec = self.job.spec.clone();
        self.scheduling
            .change_to(self.job.scheduling)
            .unwrap_or_else(|error| warn!("{}: cannot set the checker's priority: {error}", spec.name));
        let beliefs: Vec<Verdict> = (0..self.servers.len()).map(|index| self.belief(index)).collect();
        let previous = old.servers.iter().zip(std::mem::take(&mut self.servers).into_iter().zip(beliefs));
        let mut previous: HashMap<_, _> =
            previous.map(|(real, (server, belief))| (real.destination.address, (real, server, belief))).collect();
        let mut leftover = std::mem::take(&mut self.slots);
        self.slots.resize_with(leftover.len(), || None);
        let mut fresh = Vec::new();
        for (index, real) in spec.servers.iter().enumerate() {
            let before = previous.remove(&real.destination.address);
            let standing = Health { up: real.checks.iter().all(|check| !check.alpha), ..Health::default() };
            let mut server =
                Server { slots: Vec::new(), order: Admin::Enabled, told: (standing, false), attempts: [0; 2] };
            if let Some((_, known, _)) = &before {
                (server.order, server.told, server.attempts) = (known.order, known.told, known.attempts);
            }
            for (position, check) in real.checks.iter().enumerate() {
                let same = |(was, known, _): &(&crate::model::config::RealServer, Server, Verdict)| {
                    known
                        .slots
                        .iter()
                        .copied()
                        .find(|&id| leftover[id].as_ref().is_some_and(|slot| was.checks[slot.check] == *check))
                };
                match before.as_ref().and_then(same) {
                    Some(id) => {
                        let lighter = before.as_ref().map_or(0, |before| {
                            i64::from(before.0.destination.weight) - i64::from(real.destination.weight)
                        });
                        self.slots[id] = leftover[id].take().map(|mut slot| {
                            slot.verdict.adjustment += lighter * i64::from(slot.verdict.absolute);
                            Slot { server: index, check: position, ..slot }
                        });
                        server.slots.push(id);
                    }
                    None => fresh.push((
                        index,
                        position,
                        before.as_ref().map_or(Verdict::presumed(!check.alpha), |before| before.2.clone()),
                    )),
                }
            }
            self.servers.push(server);
        }
        self.timers.retain(|timer| leftover[timer.1].is_none());
        self.add_slots(fresh, now);
    }

    /// The verdict that a new check of this server starts with.
    fn belief(&self, server: usize) -> Verdict {
        let mut belief =
            self.verdicts(server).min_by_key(|verdict| verdict.up).cloned().unwrap_or(Verdict::presumed(true));
        (belief.adjustment, belief.absolute) = (0, false);
        belief
    }

    fn add_slots(&mut self, fresh: Vec<(usize, usize, Verdict)>, now: Moment) {
        let tls =
            fresh.iter().any(|(server, check, _)| self.job.spec.servers[*server].checks[*check].method.uses_tls());
        let size = if tls { TLS_GROUP } else { GROUP };
        let groups = fresh.len().div_ceil(size) as f64;
        let mut id = 0;
        for (rank, (server, position, verdict)) in fresh.into_iter().enumerate() {
            let check = &self.job.spec.servers[server].checks[position];
            let share = (self.job.phase + (rank / size) as f64 / groups).fract();
            let due = now + check.warmup.unwrap_or(check.period.min(FIRST_WITHIN)).mul_f64(share);
            let origin = now + check.warmup.unwrap_or(check.period).mul_f64(share);
            id += self.slots[id..].iter().take_while(|slot| slot.is_some()).count();
            self.slots.resize_with(self.slots.len().max(id + 1), || None);
            self.slots[id] = Some(Slot {
                server,
                check: position,
                verdict,
                due,
                origin,
                started: None,
                probe: None,
                serial: 0,
                waiting: Vec::new(),
            });
            self.servers[server].slots.push(id);
            self.timers.insert((due, id));
        }
    }

    /// Takes up where the last process left off.
    fn recall(&mut self, memory: ServiceMemory) {
        for (server, real) in self.servers.iter_mut().zip(&self.job.spec.servers) {
            server.order = memory.orders.get(&real.destination.address).copied().unwrap_or_default();
            let Some((standing, reason)) = memory.servers.get(&real.destination.address) else { continue };
            server.told = (*standing, true);
            let mut adjustment = standing.adjustment;
            for (&id, check) in server.slots.iter().zip(&real.checks) {
                let Some(Slot { verdict, .. }) = &mut self.slots[id] else { continue };
                (verdict.up, verdict.known, verdict.last_failure) =
                    (standing.up, true, (!standing.up).then(|| reason.clone()));
                verdict.adjustment = if check.method.adjusts_weight() { std::mem::take(&mut adjustment) } else { 0 };
            }
        }
    }

    fn reschedule(&mut self, id: usize, due: Moment) {
        let Some(slot) = &mut self.slots[id] else { return };
        self.timers.remove(&(std::mem::replace(&mut slot.due, due), id));
        self.timers.insert((due, id));
    }

    /// Only a group's worth, so that answers are read between groups.
    fn fire_timers(&mut self, now: Moment) {
        for _ in 0..GROUP {
            let Some(&(_, id)) = self.timers.first().filter(|timer| timer.0 <= now) else { return };
            let Some(slot) = &mut self.slots[id] else { return };
            match slot.probe.as_mut().map(|probe| probe.at_deadline()) {
                Some(outcome) => self.finish(id, outcome, now),
                None if self.suspended => {
                    let period = self.job.spec.servers[slot.server].checks[slot.check].period;
                    let due = now.next_on_grid(slot.origin, period);
                    self.reschedule(id, due);
                }
                None => self.start(id, now),
            }
        }
    }

    fn probe_now(&mut self, address: SocketAddr, receipt: &Receipt, now: Moment) {
        for id in self.index_of(address).map(|index| self.servers[index].slots.clone()).unwrap_or_default() {
            let Some(slot) = &mut self.slots[id] else { continue };
            slot.waiting.push(receipt.clone());
            if slot.started.is_none() {
                self.start(id, now);
            }
        }
    }

    fn start(&mut self, id: usize, now: Moment) {
        let Some(slot) = &mut self.slots[id] else { return };
        self.serial += 1;
        (slot.started, slot.serial) = (Some(now), self.serial);
        let check = &self.job.spec.servers[slot.server].checks[slot.check];
        let attempt = Attempt {
            check,
            tls: &self.job.tls,
            registry: self.reactor.registry(),
            token: Token(id),
            ready: Ready::default(),
        };
        match (super::start(&attempt), &self.job.scripts) {
            (Ok(Started::Probe(probe)), _) => {
                slot.probe = Some(probe);
                self.reschedule(id, now + check.timeout);
            }
            (Ok(Started::Script(command)), Some(scripts)) => {
                let (own, serial) = (self.own.clone(), self.serial);
                let done = Box::new(move |exit| own.send(Command::ScriptEnded(id, serial, exit)));
                scripts.send(Job::Run { command: command.clone(), timeout: check.timeout, done });
                self.reschedule(id, Moment::NEVER);
            }
            (Ok(Started::Script(_)), None) => {
                self.finish(id, Err(Failure::Local("scripts cannot be started".into())), now)
            }
            (Ok(Started::File(path)), _) => {
                let outcome = judge_file(check, crate::sys::files::read_number(path));
                self.finish(id, outcome, now)
            }
            (Err(failure), _) => self.finish(id, Err(failure), now),
        }
    }

    fn advance(&mut self, id: usize, ready: Ready, now: Moment) {
        let Some(Some(Slot { probe: Some(probe), server, check, .. })) = self.slots.get_mut(id) else { return };
        let check = &self.job.spec.servers[*server].checks[*check];
        let attempt = Attempt { check, tls: &self.job.tls, registry: self.reactor.registry(), token: Token(id), ready };
        if let Some(outcome) = probe.advance(&attempt).transpose() {
            self.finish(id, outcome, now);
        }
    }

    fn finish(&mut self, id: usize, outcome: Outcome, now: Moment) {
        let Some(slot) = &mut self.slots[id] else { return };
        let (service, real) = (&self.job.spec.name, &self.job.spec.servers[slot.server]);
        let (check, address) = (&real.checks[slot.check], real.destination.address);
        let started = slot.started.take().unwrap_or(now);
        slot.probe = None;
        let before = (slot.verdict.up, slot.verdict.adjustment, slot.verdict.known);
        let next = slot.verdict.record(&outcome, now - started, check.retry, real.destination.weight);
        self.servers[slot.server].attempts[usize::from(outcome.is_err())] += 1;
        match &outcome {
            Err(failure @ Failure::Local(_)) => {
                if let Some(more) = self.local_failures.admit(now) {
                    warn!("{service}: server {address}: verdict unknown, so it stays as it is: {failure}{more}");
                }
            }
            Err(failure) if check.log_all => warn!("{service}: server {address}: {} failed: {failure}", check.kind()),
            Err(failure) if next == Next::Retry => {
                debug!("{service}: server {address}: {} failed, will retry: {failure}", check.kind())
            }
            _ => {}
        }
        for receipt in &slot.waiting {
            let (kind, expected) = (check.kind(), check.method.expects());
            receipt.add(Part::Checked(CheckResult {
                service: service.clone(),
                address,
                kind,
                expected,
                outcome: outcome.clone(),
                latency: now - started,
            }));
        }
        let flipped = (before.0, before.1) != (slot.verdict.up, slot.verdict.adjustment);
        if flipped || (slot.verdict.known && !before.2) || !slot.waiting.is_empty() {
            self.unsent.get_or_insert_default().append(&mut slot.waiting);
        }
        // Counting from the start keeps the rate; a slow attempt is followed at once by the next.
        let due = match next {
            Next::Retry => now + check.retry_delay,
            Next::Rest => (now + REST).next_on_grid(slot.origin, check.period),
            Next::Period => started.next_on_grid(slot.origin, check.period),
        };
        self.reschedule(id, due);
    }

    /// Tells the writer and the coordinator what has changed. Returns false if one had no room.
    fn publish(&mut self) -> bool {
        let Some(receipts) = &mut self.unsent else { return true };
        let receipts = if self.writer.has_room() { std::mem::take(receipts) } else { return false };
        let standings: Vec<Health> = (0..self.servers.len()).map(|index| self.standing(index)).collect();
        let spec = self.job.spec.clone();
        self.quorum = pool::has_quorum(&spec, &standings, self.quorum);
        let members = pool::members(&spec, &standings, self.quorum);
        if !receipts.is_empty() || self.sent.as_ref() != Some(&members) {
            self.sent = Some(members.clone());
            self.writer.send(Write::Pool(Pool { spec: spec.clone(), members }, receipts));
        }
        for (index, standing) in standings.into_iter().enumerate() {
            if !self.tell_server(index, standing) {
                return false;
            }
        }
        let change = Change::Quorum { reached: self.quorum, first: self.told_quorum.is_none() };
        if self.told_quorum != Some(self.quorum) && !self.coordinator.offer(|| Input::Pool(spec, change)) {
            return false;
        }
        (self.told_quorum, self.unsent) = (Some(self.quorum), None);
        true
    }

    /// One failed check settles a server's health; otherwise every check must have answered.
    fn is_known(&self, server: usize) -> bool {
        self.verdicts(server).any(|verdict| verdict.known && !verdict.up)
            || self.verdicts(server).all(|verdict| verdict.known)
    }

    fn tell_server(&mut self, index: usize, standing: Health) -> bool {
        let (told, was_known) = self.servers[index].told;
        let known = was_known || self.is_known(index);
        if (told.up, told.adjustment, was_known) == (standing.up, standing.adjustment, known) {
            return true;
        }
        let failed = self.servers[index].slots.iter().filter_map(|&id| self.slot(id)).find(|slot| !slot.verdict.up);
        let describe = |slot: &Slot| {
            format!(
                "{}: {}",
                self.check_of(slot).kind(),
                slot.verdict.last_failure.as_deref().unwrap_or("not checked yet")
            )
        };
        let reason = failed.map_or("its checks pass".into(), describe);
        let change = Change::Server { index, standing, flipped: told.up != standing.up, reason };
        let sent = self.coordinator.offer(|| Input::Pool(self.job.spec.clone(), change));
        if sent {
            self.servers[index].told = (standing, known);
        }
        sent
    }

    fn survey(&self) -> Part {
        let status = |(index, server): (usize, &Server)| {
            let (standing, verdicts) = (self.standing(index), self.verdicts(index));
            let real = &self.job.spec.servers[index];
            let culprit = verdicts
                .clone()
                .filter(|verdict| verdict.last_failure.is_some())
                .min_by_key(|verdict| (verdict.up, verdict.known));
            ServerStatus {
                standing,
                known: self.is_known(index),
                weight: pool::member(real, standing, self.quorum || self.job.spec.sorry.is_none())
                    .map(|member| member.destination.weight),
                last_failure: culprit.and_then(|verdict| verdict.last_failure.clone()),
                latency: verdicts.filter_map(|verdict| verdict.latency).max(),
                attempts: server.attempts,
            }
        };
        Part::Service {
            spec: self.job.spec.clone(),
            quorum: self.quorum,
            suspended: self.suspended,
            servers: self.servers.iter().enumerate().map(status).collect(),
        }
    }
}
