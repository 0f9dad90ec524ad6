//! One instance as its thread runs it: the state machine, joined to packets and holdings.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use log::{error, warn};

use super::announce::Schedule;
use super::holdings::{Failure, Operation, Task};
use super::machine::{Actions, Heard, Machine, RESIGNATION, Rules};
use super::packet::{self, Envelope};
use super::screen::Reject;
use super::shared::Shared;
use super::signing::Signing;
use super::symptoms::{Symptom, Symptoms};
use super::wire::Outgoing;
use super::{Assignment, Ending, Mismatch, Report, Traffic, overlap};
use crate::model::Set;
use crate::model::holding::{Holding, Item, LinkAddress};
use crate::model::vrrp::State;
use crate::runtime::logger::Throttle;
use crate::sys::clock::Moment;

/// Removals come in bursts, and a burst counts as one.
const REPAIR_DELAY: Duration = Duration::from_millis(50);
/// More repairs than this within `FIGHT_WINDOW` are a fight, which the peer may not have.
const MOST_REPAIRS: usize = 5;
const FIGHT_WINDOW: Duration = Duration::from_secs(10);
const FIGHT_PAUSE: Duration = Duration::from_secs(30);
/// How soon the kernel is asked again for something that it refused.
const REFUSAL_PAUSE: Duration = Duration::from_secs(2);
/// Each refusal in a row makes that pause four times as long, this many times: up to half an hour.
const MOST_REFUSALS: u32 = 5;

/// Two masters may take turns at any rate. Only a yield needs to hear of each change at once.
const MASTER_NEWS_GAP: Duration = Duration::from_secs(1);

/// A fault that the thread itself has found.
struct Trouble {
    cause: String,
    retry_at: Moment,
}

/// Which of a master's holdings are put in the kernel.
#[derive(Clone, Copy, PartialEq)]
enum Acquire {
    All,
    OnlyNew,
}

pub struct Router {
    pub job: Assignment,
    machine: Machine,
    signing: Signing,
    /// The packets last built, and their priority.
    packets: Vec<Outgoing>,
    built_for: Option<u8>,
    advert_waiting: bool,
    pub report_waiting: bool,
    rival: bool,
    /// What this instance has made `Holdings` want.
    held: Option<Arc<[Holding]>>,
    /// It has resigned by plan, and keeps its holdings until then.
    serving_until: Option<Moment>,
    /// It is master, but sends no advert until it has its holdings, or until then.
    silent_until: Option<Moment>,
    /// `no_track` addresses that someone has removed. They stay away until the next takeover.
    abandoned: HashSet<Item>,
    /// Acquisitions and releases under way.
    unsettled: u32,
    announce_when_settled: bool,
    renewing: bool,
    renewed_at: Moment,
    /// Leases may have run out around this time, so removals then are nobody's doing.
    lapsed_at: Option<Moment>,
    renew_at: Moment,
    repair_at: Moment,
    repairs: Vec<Moment>,
    schedule: Schedule,
    trouble: Option<Trouble>,
    /// How many takeovers in a row the kernel has refused.
    refusals: u32,
    complaints: Throttle,
    traffic: Traffic,
    symptoms: Symptoms,
    /// The master in the last report, and when another may be reported.
    told_master: Option<Heard>,
    master_news_at: Moment,
}

impl Router {
    pub fn new(job: Assignment, deaf: Option<String>, shared: &mut Shared, now: Moment) -> Router {
        let mut router = Router {
            machine: Machine::new(Rules::from(&*job.spec), job.condition.clone()),
            signing: Signing::new(&job),
            packets: Vec::new(),
            built_for: None,
            advert_waiting: false,
            report_waiting: true,
            rival: false,
            held: None,
            serving_until: None,
            silent_until: None,
            abandoned: HashSet::new(),
            unsettled: 0,
            announce_when_settled: false,
            renewing: false,
            renewed_at: now,
            lapsed_at: None,
            renew_at: Moment::NEVER,
            repair_at: Moment::NEVER,
            repairs: Vec::new(),
            schedule: Schedule::default(),
            trouble: None,
            refusals: 0,
            complaints: Throttle::default(),
            traffic: Traffic::default(),
            symptoms: Symptoms::default(),
            told_master: None,
            master_news_at: now,
            job: Assignment { epoch: 0, ..job.clone() },
        };
        router.assign(job, deaf, shared, now);
        router
    }

    /// `deaf` says why its sockets could not be opened.
    pub fn assign(&mut self, job: Assignment, deaf: Option<String>, shared: &mut Shared, now: Moment) {
        let old = std::mem::replace(&mut self.job, job);
        self.built_for = None;
        if self.held.is_some() && (old.holdings != self.job.holdings || old.spec.lease() != self.job.spec.lease()) {
            let acquire = if old.spec.lease() == self.job.spec.lease() { Acquire::OnlyNew } else { Acquire::All };
            self.hold(acquire, shared, now);
        }
        if self.held.is_some() && old.spec.options.garp != self.job.spec.options.garp {
            self.schedule.plan_refresh(&self.job.spec.options.garp, now);
        }
        if self.held.is_some() && old.group_rivals != self.job.group_rivals {
            self.schedule.after_rival(&self.job.spec.options.garp, now);
        }
        // Whatever has changed may be the cure.
        if old.holdings != self.job.holdings {
            self.trouble = None;
        }
        if let Some(cause) = deaf {
            self.trouble = Some(Trouble { cause, retry_at: now + REFUSAL_PAUSE });
        }
        let assume = old.epoch != self.job.epoch;
        self.reconsider(assume, shared, now);
        let leftovers = std::mem::take(&mut self.job.leftovers);
        if self.held.is_none() && !leftovers.is_empty() {
            self.start(Operation::Release, leftovers.into(), shared);
        }
        if assume || self.report_waiting {
            self.ask_to_report(shared);
        }
    }

    fn ask_to_report(&mut self, shared: &mut Shared) {
        self.report_waiting = true;
        shared.reports_waiting = true;
    }

    fn reconsider(&mut self, assume: bool, shared: &mut Shared, now: Moment) {
        let mut condition = self.job.condition.clone();
        if let (None, Some(trouble)) = (&condition.fault, &self.trouble) {
            condition.fault = Some(trouble.cause.clone());
        }
        let rules = Rules::from(&*self.job.spec);
        let old_cause = self.machine.cause().clone();
        self.drive(shared, now, |machine| machine.update(rules, condition, assume, now));
        if old_cause != *self.machine.cause() {
            self.ask_to_report(shared);
        }
    }

    /// Gives the machine an event, and follows whatever it decides.
    fn drive(&mut self, shared: &mut Shared, now: Moment, event: impl FnOnce(&mut Machine) -> Actions) {
        let before = (self.machine.state(), self.machine.readiness());
        let actions = event(&mut self.machine);
        if !self.is_master() {
            self.silent_until = None;
        } else if self.held.is_none() {
            self.silent_until = overlap::to_prepare(&self.machine, &self.job).map(|span| now + span);
        }
        if let Some(priority) = actions.advert.filter(|_| self.silent_until.is_none()) {
            self.build(priority, shared);
        }
        match (self.machine.state() == State::Master, self.held.is_some()) {
            (true, false) => {
                self.traffic.takeovers += 1;
                if overlap::preempts_vmac(&self.machine, &self.job) {
                    self.schedule.ask_for_echoes();
                }
                self.hold(Acquire::All, shared, now);
            }
            (true, true) => {
                if self.serving_until.take().is_some() {
                    self.schedule.after_takeover(&self.job.spec.options.garp, now);
                }
            }
            (false, true) if before.0 == State::Master => match overlap::without_successor(&self.machine, &self.job) {
                Some(span) => {
                    self.serving_until = Some(now + span);
                    shared.announcer.cancel(self.job.id);
                }
                None => self.let_go(shared),
            },
            (false, true) if self.machine.state() == State::Fault => self.let_go(shared),
            (false, _) => {}
        }
        // The master may have given up asking for this host's MAC, and its adverts would then come too late.
        if matches!(before.0, State::Init | State::Fault)
            && self.machine.state() == State::Backup
            && let Some(outlet) = self.job.source_outlet
        {
            shared.announcer.introduce(self.job.condition.source, outlet);
        }
        if actions.rival {
            self.schedule.after_rival(&self.job.spec.options.garp, now);
        }
        if before != (self.machine.state(), self.machine.readiness()) {
            self.ask_to_report(shared);
        }
        self.rival |= actions.rival;
        shared.next_timer = shared.next_timer.min(self.deadline());
    }

    fn break_silence(&mut self, shared: &mut Shared) {
        if self.silent_until.take().is_some() {
            self.build(self.machine.priority().get(), shared);
        }
    }

    /// A packet is built once for each priority, unless each is signed afresh.
    fn build(&mut self, priority: u8, shared: &mut Shared) {
        self.advert_waiting = true;
        shared.adverts_waiting = true;

        let (spec, source) = (&*self.job.spec, self.job.condition.source);
        if self.built_for.replace(priority) == Some(priority) && !self.signing.stamps_each(spec) {
            return;
        }
        let stamp = self.signing.next_stamp(spec);
        let destinations =
            spec.peers.iter().map(|peer| peer.address).chain(spec.peers.is_empty().then_some(spec.multicast));
        let outgoing = |destination: IpAddr| {
            let packet = packet::build(spec, priority, source, destination, stamp);
            // A frame on the base link works whether or not the VMAC is up yet.
            match spec.vmac.as_ref().filter(|vmac| !vmac.transmit_on_base) {
                Some(vmac) => Outgoing::multicast_frame(shared.link, vmac.mac, destination, &packet),
                None => Outgoing::packet(destination, shared.link, packet),
            }
        };
        self.packets = destinations
            .filter(|destination| *destination != source && !source.is_unspecified())
            .map(outgoing)
            .collect();
    }

    pub fn waiting_packets(&self) -> &[Outgoing] {
        if self.advert_waiting { &self.packets } else { &[] }
    }

    /// Counts the waiting advert, if any packet of it has left.
    pub fn note_sending(&mut self, shared: &mut Shared) {
        if !std::mem::take(&mut self.advert_waiting) {
            return;
        }
        let refusals: Vec<i32> = self.packets.iter().filter_map(|packet| packet.refusal.take()).collect();
        if refusals.len() < self.packets.len() {
            self.traffic.sent += 1;
            if self.built_for == Some(RESIGNATION) {
                self.traffic.resignations_sent += 1;
            }
        }
        if self.symptoms.note_sending(refusals.first().copied().filter(|_| self.held.is_some())) {
            self.ask_to_report(shared);
        }
    }

    pub fn see(&mut self, symptom: Symptom, heard: Heard, shared: &mut Shared, now: Moment) {
        if self.symptoms.see(symptom, heard, now) {
            self.ask_to_report(shared);
        }
        shared.next_timer = shared.next_timer.min(self.symptoms.deadline());
    }

    fn start(&mut self, operation: Operation, holdings: Arc<[Holding]>, shared: &mut Shared) {
        if matches!(operation, Operation::Acquire | Operation::Release) {
            self.unsettled += 1;
        }
        shared.holdings.push(Task::new(self.job.id, operation, holdings, self.job.spec.lease()));
    }

    /// Takes up the assigned holdings in place of any others.
    fn hold(&mut self, acquire: Acquire, shared: &mut Shared, now: Moment) {
        let mut wanted = self.job.holdings.clone();
        if !self.abandoned.is_empty() {
            wanted = wanted.iter().filter(|holding| !self.abandoned.contains(&holding.item)).cloned().collect();
        }
        shared.holdings.want(&wanted);
        let old = self.held.replace(wanted.clone());
        let had: HashSet<&Holding> = match &old {
            Some(old) if acquire == Acquire::OnlyNew => old.iter().collect(),
            _ => HashSet::new(),
        };
        let new: Arc<[Holding]> = wanted.iter().filter(|holding| !had.contains(holding)).cloned().collect();
        if let Some(old) = &old {
            shared.holdings.unwant(old);
            shared.announcer.cancel(self.job.id);
            self.start(Operation::Release, old.clone(), shared);
        }
        self.announce_when_settled |= new.iter().any(|holding| holding.announce.is_some() && !holding.is_vmac());
        self.start(Operation::Acquire, if had.is_empty() { wanted } else { new }, shared);
        if acquire == Acquire::All {
            self.plan_renewal(now);
        }
    }

    fn let_go(&mut self, shared: &mut Shared) {
        let held = self.held.take().unwrap_or_default();
        let has_successor = self.serving_until.take().is_some() || self.machine.master().is_some();
        self.traffic.releases += 1;
        shared.holdings.unwant(&held);
        self.abandoned.clear();
        self.symptoms.note_sending(None);
        shared.announcer.cancel(self.job.id);
        self.schedule = Schedule::default();
        self.announce_when_settled = false;
        self.renew_at = Moment::NEVER;
        self.repair_at = Moment::NEVER;
        let mut release = Task::new(self.job.id, Operation::Release, held, None);
        release.has_successor = has_successor;
        self.unsettled += 1;
        shared.holdings.push(release);
    }

    /// Renewals share the adverts' grid where they can, and so their wake-ups.
    fn plan_renewal(&mut self, now: Moment) {
        let interval = self.job.spec.interval;
        let period = |lease: u32| {
            let third = Duration::from_secs(lease.into()) / 3;
            if third < interval { third } else { interval * (third.as_micros() / interval.as_micros()) as u32 }
        };
        self.renewed_at = now;
        self.renew_at = self.job.spec.lease().map_or(Moment::NEVER, |lease| now.next_on_grid(Moment(0), period(lease)));
    }

    fn has_lapsed(&self, now: Moment) -> bool {
        self.job.spec.lease().is_some_and(|lease| now - self.renewed_at > Duration::from_millis(u64::from(lease) * 900))
    }

    pub fn deadline(&self) -> Moment {
        let retry = self.trouble.as_ref().map_or(Moment::NEVER, |trouble| trouble.retry_at);
        let chores = self.renew_at.min(self.repair_at).min(self.schedule.deadline()).min(self.symptoms.deadline());
        let hand_over = self.serving_until.or(self.silent_until).unwrap_or(Moment::NEVER);
        self.machine.deadline().min(chores).min(retry).min(hand_over)
    }

    pub fn awaits_successor(&self) -> bool {
        self.serving_until.is_some()
    }

    fn is_master(&self) -> bool {
        self.machine.state() == State::Master
    }

    /// Whether its trouble has had its time, so that it should be assigned again.
    pub fn take_retry(&mut self, now: Moment) -> bool {
        self.trouble.take_if(|trouble| trouble.retry_at <= now).is_some()
    }

    /// While `backlog` is set, adverts are still queued, so silence cannot be believed yet.
    pub fn on_timer(&mut self, backlog: bool, shared: &mut Shared, now: Moment) {
        if now >= self.machine.deadline() && (!backlog || self.is_master()) {
            self.drive(shared, now, |machine| machine.on_timer(now));
        }
        if self.serving_until.is_some_and(|end| now >= end) {
            self.let_go(shared);
        }
        if self.silent_until.is_some_and(|end| now >= end) {
            self.break_silence(shared);
        }
        if self.symptoms.lapse(now) {
            self.ask_to_report(shared);
        }
        let Some(held) = self.held.clone() else { return };
        if now >= self.renew_at && self.has_lapsed(now) {
            self.lapsed_at = Some(now);
            self.hold(Acquire::All, shared, now);
        } else if now >= self.renew_at {
            self.plan_renewal(now);
            if !self.renewing {
                self.renewing = true;
                self.start(Operation::Renew, held.clone(), shared);
            }
        }
        if now >= self.repair_at {
            self.repair_at = Moment::NEVER;
            self.start(Operation::Repair, held.clone(), shared);
        }
        let garp = &self.job.spec.options.garp;
        if let Some(repeats) = self.schedule.take_due(garp, now).filter(|_| self.is_master()) {
            shared.announcer.start(self.job.id, &held, repeats, garp.gaps);
            // Reporting rivals at the pace of announcements bounds how often their script runs.
            if self.rival {
                self.ask_to_report(shared);
            }
        }
    }

    pub fn receive(&mut self, envelope: &Envelope<'_>, shared: &mut Shared, now: Moment) -> Result<(), Reject> {
        let master = self.machine.master().map(|heard| heard.source);
        let (heard, flaw) = self.signing.admit(&self.job, envelope, master).inspect_err(|&reject| {
            self.traffic.rejected[reject.index()] += 1;
            if matches!(reject, Reject::AuthType(number) if number > packet::AUTH_AH) {
                self.traffic.unknown_auth_types += 1;
            }
            self.traffic.mismatch = Some(Mismatch { at: now, source: envelope.source, flaw: reject });
        })?;
        self.traffic.received += 1;
        if heard.priority == RESIGNATION {
            self.traffic.resignations_received += 1;
        }
        match flaw {
            Some(flaw) => self.traffic.mismatch = Some(Mismatch { at: now, source: heard.source, flaw }),
            None => _ = self.traffic.mismatch.take_if(|mismatch| mismatch.source == heard.source),
        }
        self.drive(shared, now, |machine| machine.on_advert(heard, now));
        if self.machine.master() != self.told_master && (self.job.condition.yielded || now >= self.master_news_at) {
            self.master_news_at = now + MASTER_NEWS_GAP;
            self.ask_to_report(shared);
        }
        if let Some(end) = self.serving_until.as_mut().filter(|_| heard.priority != RESIGNATION) {
            *end = (*end).min(now + overlap::TO_ANNOUNCE);
            shared.next_timer = shared.next_timer.min(*end);
        }
        if self.is_master() && heard.priority != RESIGNATION {
            self.see(Symptom::Rival { source: heard.source }, heard, shared, now);
        }
        Ok(())
    }

    /// The kernel has changed in a way that may have cost this instance something, such as `lost`.
    pub fn disturbed(&mut self, lost: &Set<LinkAddress>, shared: &mut Shared, now: Moment) {
        let Some(held) = self.held.clone() else { return };
        let is_lost = |holding: &&Holding| holding.address().is_some_and(|address| lost.contains(&address));
        let own_doing = self.unsettled > 0
            || self.has_lapsed(now)
            || self.lapsed_at.is_some_and(|at| now - at < Duration::from_secs(1));
        let (restored, abandoned): (Vec<_>, Vec<_>) =
            held.iter().filter(is_lost).partition(|holding| holding.tracked || own_doing);
        self.announce_when_settled |= !restored.is_empty();
        if !abandoned.is_empty() {
            self.abandoned.extend(abandoned.into_iter().map(|holding| holding.item.clone()));
            self.hold(Acquire::OnlyNew, shared, now);
        }
        self.repair_at = self.repair_at.min(now + REPAIR_DELAY);
        shared.next_timer = shared.next_timer.min(self.repair_at);
    }

    pub fn finished(&mut self, task: Task, shared: &mut Shared, now: Moment) {
        match task.operation {
            Operation::Renew => self.renewing = false,
            Operation::Repair => {}
            Operation::Acquire | Operation::Release => {
                self.unsettled -= 1;
                self.ask_to_report(shared);
            }
        }
        if let Some(what) = task.restored {
            self.count_repair(&what, now);
        }
        match task.failure {
            Some(failure) => self.take_failure(failure, now),
            None if task.operation == Operation::Acquire => self.refusals = 0,
            None => {}
        }
        if self.trouble.is_some() {
            self.reconsider(false, shared, now);
        }
        if self.unsettled == 0 {
            self.break_silence(shared);
        }
        if self.unsettled == 0 && task.operation != Operation::Renew && self.announce_when_settled {
            self.announce_when_settled = false;
            self.schedule.after_takeover(&self.job.spec.options.garp, now);
            self.on_timer(true, shared, now);
        }
        shared.next_timer = shared.next_timer.min(self.deadline());
    }

    fn count_repair(&mut self, what: &str, now: Moment) {
        warn!("{}: {what} was removed by something else, and has been restored", self.job.spec.name);
        self.traffic.repairs += 1;
        self.repairs.retain(|at| now - *at < FIGHT_WINDOW);
        self.repairs.push(now);
        if self.repairs.len() > MOST_REPAIRS {
            self.trouble =
                Some(Trouble { cause: format!("something keeps removing {what}"), retry_at: now + FIGHT_PAUSE });
        }
    }

    fn take_failure(&mut self, failure: Failure, now: Moment) {
        if failure.is_fault {
            // Each new try takes the addresses from a working peer for a moment, so they grow rare.
            self.trouble =
                Some(Trouble { cause: failure.text, retry_at: now + REFUSAL_PAUSE * 4u32.pow(self.refusals) });
            self.refusals = (self.refusals + 1).min(MOST_REFUSALS);
            return;
        }
        if let Some(more) = self.complaints.admit(now) {
            error!("{}: {}{more}", self.job.spec.name, failure.text);
        }
        // A route's gateway may become reachable with no event that the daemon hears of.
        if self.held.is_some() {
            self.repair_at = self.repair_at.min(now + REFUSAL_PAUSE);
        }
    }

    pub fn end(&mut self, ending: Ending, shared: &mut Shared, now: Moment) {
        if ending != Ending::Resign && self.awaits_successor() {
            self.let_go(shared);
        }
        match (ending, self.held.clone()) {
            // This buys a master as much time as it can have, for the next process to start in.
            (Ending::HandOver, Some(held)) => {
                self.build(self.machine.priority().get(), shared);
                self.start(Operation::Renew, held, shared);
                return;
            }
            (Ending::HandOver, None) => return,
            // The holdings stay, and the addresses become permanent.
            (Ending::Keep, Some(held)) => {
                self.held = None;
                shared.holdings.push(Task::new(self.job.id, Operation::Acquire, held, None));
            }
            (Ending::Keep | Ending::Release | Ending::Resign, _) => {}
        }
        self.drive(shared, now, |machine| machine.stop(now));
        if ending == Ending::Release && self.awaits_successor() {
            self.let_go(shared);
        }
    }

    pub fn take_report(&mut self) -> Report {
        self.report_waiting = false;
        self.told_master = self.machine.master();
        Report {
            master: self.told_master,
            id: self.job.id,
            epoch: self.job.epoch,
            state: self.machine.state(),
            cause: self.machine.cause().clone(),
            readiness: self.machine.readiness(),
            settled: self.unsettled == 0 && !self.awaits_successor(),
            rival: std::mem::take(&mut self.rival),
            sequence: self.signing.sequences.highest,
            signature: self.signing.signatures.last_sent,
            symptoms: self.symptoms.list(),
        }
    }

    pub fn traffic(&mut self, clear: bool) -> Traffic {
        let traffic = Traffic { master: self.machine.master(), ..self.traffic };
        if clear {
            self.traffic = Traffic::default();
        }
        traffic
    }
}
