//! One instance, as the coordinator knows it.

use std::sync::Arc;

use log::Level;

use crate::model::config::{Instance, Priority};
use crate::model::holding::Holding;
use crate::model::memory::{Identity, InstanceMemory};
use crate::model::snmp::{Takeover, Trap};
use crate::model::vrrp::State;
use crate::plan::links::LinkCache;
use crate::plan::notices::{Kind, News, NoticeWriter};
use crate::plan::placement::Placement;
use crate::plan::problems::{self, Reported};
use crate::plan::snmp;
use crate::plan::trackers::{Influence, Trackers};
use crate::plan::turn::Turn;
use crate::vrrp::group::{Directive, Readiness};
use crate::vrrp::machine::{Condition, Heard};
use crate::vrrp::{Assignment, Report, RouterId};

/// The most AH packets that an instance sends in a second.
const AH_RATE: u64 = 10;
/// How much older than its time a stored AH sequence number may be, in seconds.
const AH_SLACK: u64 = 10;
/// No sum of weights can move a priority further.
const WIDEST_ADJUSTMENT: i64 = 255;

pub struct Entry {
    pub id: RouterId,
    pub spec: Arc<Instance>,
    pub memory: InstanceMemory,
    pub placement: Placement,
    /// What the kernel may have of its holdings from before, for its thread to sweep.
    pub leftovers: Vec<Holding>,
    pub readiness: Readiness,
    pub influences: Vec<Influence>,
    /// Its thread may have its holdings in the kernel.
    pub holding: bool,
    /// What its thread last got.
    pub sent: Option<Assignment>,
    pub yields: u32,
    /// A tracker has just failed, under `yield_on_failure`.
    pub should_offer: bool,
    offers: u32,
    /// Its yield is not stored until a peer has taken over.
    pub is_on_trial: bool,
    /// The other router that it follows.
    pub master: Option<Heard>,
    /// See `Assignment::group_rivals`.
    pub group_rivals: u32,
    pub problems: Reported,
    pub takeover: Takeover,
    epoch: u32,
}

impl Entry {
    /// One that `memory` knows as master carries on as master.
    pub fn new(id: RouterId, spec: &Arc<Instance>, mut memory: InstanceMemory, unix: u64) -> Entry {
        let identity = Identity::of(spec);
        if memory.identity != identity || memory.state == State::Init {
            memory.identity = identity;
            memory.state = State::Init;
            memory.notified = State::Init;
            memory.since = unix;
            memory.cause = "starting".into();
        }
        let mut entry = Entry {
            id,
            spec: spec.clone(),
            memory,
            placement: Placement::default(),
            leftovers: Vec::new(),
            readiness: Readiness::Following,
            influences: Vec::new(),
            holding: true,
            sent: None,
            yields: 0,
            should_offer: false,
            offers: 0,
            is_on_trial: false,
            master: None,
            group_rivals: 0,
            problems: Reported::default(),
            takeover: Takeover::Never,
            epoch: 0,
        };
        if entry.memory.state == State::Master {
            entry.assume_role();
        }
        entry
    }

    /// Has it advertise only the first `listed` addresses of `configured`.
    pub fn fit_adverts(&mut self, configured: &Arc<Instance>, listed: usize) {
        if self.spec.advertised.len() != listed {
            let advertised = configured.advertised[..listed].to_vec();
            self.spec = Arc::new(Instance { advertised, ..Instance::clone(configured) });
        }
    }

    /// Makes it master with no election.
    pub fn assume_role(&mut self) {
        self.epoch += 1;
        self.readiness = Readiness::Willing;
    }

    pub fn priority(&self) -> Priority {
        match &self.sent {
            _ if self.memory.yielded => Priority::LOWEST,
            Some(sent) => sent.condition.priority,
            None => self.spec.priority,
        }
    }

    pub fn tell(&self, news: News, cause: &str, notices: &mut NoticeWriter<'_>) {
        match news {
            News::Entered(state) => notices.trap(|| Trap::Instance(self.spec.clone(), Some(state))),
            News::Stopped | News::Deleted => notices.trap(|| Trap::Instance(self.spec.clone(), None)),
            News::Rival | News::Priority(_) | News::Unchanged(_) => {}
        }
        if let (News::Entered(State::Master), Some(source)) = (news, self.placement.source) {
            notices.trap(|| Trap::NewMaster { spec: self.spec.clone(), source, reason: self.takeover });
        }
        notices.vrrp(
            Kind::Instance { priority: self.priority().get() },
            &self.spec.name,
            &self.spec.hooks,
            news,
            cause,
        );
    }

    fn adjustment(&self) -> i64 {
        self.influences.iter().map(|influence| influence.by).fold(0, i64::saturating_add)
    }

    /// Its condition if it were in no group. `delayed` is set during `vrrp_startup_delay`.
    pub fn condition(&mut self, trackers: &Trackers, links: &LinkCache, delayed: bool) -> Condition {
        let assessment = trackers.assess(&self.spec.tracks, links);
        let before = self.adjustment();
        self.influences = assessment.influences;
        let adjustment = self.adjustment();
        let is_same_spec = self.sent.as_ref().is_some_and(|sent| sent.spec.tracks == self.spec.tracks);
        self.should_offer =
            self.spec.yield_on_failure && self.memory.state == State::Master && is_same_spec && adjustment < before;
        // An instance that has not begun loses nothing by waiting to see whether the obstacle is real.
        let may_wait = self.placement.provisional && self.memory.state == State::Init && self.epoch == 0;
        let obstacle = self.placement.obstacle.as_ref().filter(|_| !may_wait);
        Condition {
            priority: self.spec.priority.adjusted(adjustment.clamp(-WIDEST_ADJUSTMENT, WIDEST_ADJUSTMENT)),
            source: self.placement.source.unwrap_or(self.spec.family.unspecified()),
            fault: obstacle.map(ToString::to_string).or(assessment.fault),
            waiting: assessment.waiting || delayed || self.placement.provisional,
            yielded: self.memory.yielded,
            yields: self.yields,
            offers: self.offers,
            directive: Directive::Lead,
        }
    }

    /// `None` if its thread has this already.
    pub fn assign(&mut self, mut condition: Condition, notices: &mut NoticeWriter<'_>) -> Option<Assignment> {
        if std::mem::take(&mut self.should_offer) {
            self.offers = self.offers.wrapping_add(1);
            condition.offers = self.offers;
        }
        if let Some(sent) = &self.sent
            && Arc::ptr_eq(&sent.spec, &self.spec)
            && Arc::ptr_eq(&sent.holdings, &self.placement.holdings)
            && (sent.epoch, &sent.condition) == (self.epoch, &condition)
            && sent.group_rivals == self.group_rivals
            && sent.source_outlet == self.placement.source_outlet
            && sent.leftovers.len() >= self.leftovers.len()
        {
            return None;
        }
        let old_priority = self.sent.as_ref().map_or(self.spec.priority, |sent| sent.condition.priority);
        let new_priority = condition.priority;
        let assignment = Assignment {
            id: self.id,
            spec: self.spec.clone(),
            holdings: self.placement.holdings.clone(),
            leftovers: self.leftovers.clone(),
            condition,
            is_on_trial: self.is_on_trial,
            source_outlet: self.placement.source_outlet,
            epoch: self.epoch,
            group_rivals: self.group_rivals,
            sequence: self.unused_sequence(notices.turn.now.seconds()),
            signature: self.memory.signature,
        };
        self.sent = Some(assignment.clone());
        if old_priority != new_priority {
            notices.turn.event(&self.spec.name, &format!("priority {} -> {}", old_priority.get(), new_priority.get()));
            if self.spec.options.priority_changes && matches!(self.memory.state, State::Master | State::Backup) {
                self.tell(News::Priority(self.memory.state), "", notices);
            }
        }
        Some(assignment)
    }

    /// An AH sequence number above any that the last worker can have sent since it stored one.
    fn unused_sequence(&self, second: u64) -> u32 {
        if self.memory.sequence == 0 {
            return 0;
        }
        let sent_since = (second.saturating_sub(self.memory.sequence_at) + AH_SLACK) * AH_RATE;
        self.memory.sequence.saturating_add(u32::try_from(sent_since).unwrap_or(u32::MAX))
    }

    /// Returns whether scripts have been told of a new state.
    pub fn take_report(&mut self, report: Report, notices: &mut NoticeWriter<'_>) -> bool {
        if report.epoch == self.epoch {
            self.readiness = report.readiness;
        }
        self.master = report.master;
        self.takeover = snmp::takeover_of(&report.cause).unwrap_or(self.takeover);
        self.holding = report.state == State::Master || !report.settled;
        self.memory.sequence = report.sequence;
        self.memory.signature = report.signature;
        self.memory.sequence_at = notices.turn.now.seconds();
        self.enter(report.state, report.cause.to_string(), notices.turn);
        self.problems.replace(problems::of_symptoms(&self.spec, &report.symptoms), notices.turn);
        let is_news = report.settled && report.state != State::Init && report.state != self.memory.notified;
        if is_news {
            self.memory.notified = report.state;
            self.tell(News::Entered(report.state), &self.memory.cause, notices);
        }
        if report.rival && report.state == State::Master {
            self.tell(News::Rival, "", notices);
        }
        is_news
    }

    fn enter(&mut self, state: State, cause: String, turn: &mut Turn) {
        turn.memory_changed = true;
        if state != self.memory.state {
            let level = if state == State::Fault { Level::Warn } else { Level::Info };
            turn.event_at(
                level,
                &self.spec.name,
                &format!("{} -> {}: {cause}", self.memory.state.name(), state.name()),
            );
            self.memory.state = state;
            self.memory.since = turn.unix;
            self.memory.cause = cause;
        } else if state == State::Fault {
            self.memory.cause = cause;
        }
    }
}
