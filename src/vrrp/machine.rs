//! One virtual router's state machine (RFC 9568, section 6.4). It touches no socket and no clock.

use std::net::IpAddr;
use std::time::Duration;

use super::group::{Directive, Readiness};
use crate::model::config::{Instance, Priority, Version};
use crate::model::vrrp::State;
use crate::sys::clock::Moment;

/// The priority of the advert with which a master gives up its role.
pub const RESIGNATION: u8 = 0;

/// For a backup that is busy, or whose group must agree before it takes an offer.
const OFFER_MARGIN: Duration = Duration::from_millis(300);

/// Why the state last changed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error("starting")]
    Start,
    #[error("the fault has cleared")]
    Recovered,
    #[error("{0}")]
    Fault(String),
    #[error("no master was heard")]
    Silence,
    #[error("master {0} resigned")]
    Resigned(IpAddr),
    #[error("preempted {} at priority {}", .0.source, .0.priority)]
    Preempted(Heard),
    #[error("outranked by {} at priority {}", .0.source, .0.priority)]
    Outranked(Heard),
    #[error("it is the address owner")]
    Owner,
    #[error("it carries on a role already held")]
    Assumed,
    #[error("another member of its group is not master")]
    Group,
    #[error("yielded by the operator")]
    Yielded,
    #[error("it offered its role, because a tracker failed")]
    Offered,
    #[error("its adverts were late, so another router may be master")]
    Late,
    #[error("stopping")]
    Stopped,
}

/// A valid advert. Priority 0 is a resignation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Heard {
    pub source: IpAddr,
    pub priority: u8,
    pub interval: Duration,
}

impl Heard {
    fn is_resignation(self) -> bool {
        self.priority == RESIGNATION
    }
}

/// The part of an instance's configuration that the election needs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules {
    pub version: Version,
    pub interval: Duration,
    /// How many adverts a master may miss before it counts as down.
    pub down_adverts: u8,
    pub preempt: bool,
    pub preempt_delay: Duration,
    /// A master answers a rival of lower priority with an advert at once.
    pub answer_lower: bool,
    /// A master that is outranked sends one more advert.
    pub last_advert: bool,
    pub owner_ignores_adverts: bool,
    /// A master that has been silent for long enough for a backup of this priority to take over steps down.
    pub late_master_yields_to: Option<Priority>,
}

impl From<&Instance> for Rules {
    fn from(spec: &Instance) -> Rules {
        Rules {
            version: spec.options.version,
            interval: spec.interval,
            down_adverts: spec.options.down_adverts,
            preempt: spec.preempt,
            preempt_delay: spec.preempt_delay,
            answer_lower: !spec.options.lower_prio_no_advert,
            last_advert: spec.options.higher_prio_send_advert,
            owner_ignores_adverts: spec.options.owner_ignore_adverts,
            late_master_yields_to: spec.timer_expired_backup,
        }
    }
}

/// Everything that is decided outside the machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    /// With tracking applied.
    pub priority: Priority,
    pub source: IpAddr,
    pub fault: Option<String>,
    /// It is too early to take part: a first script result, or the start-up delay, is awaited.
    pub waiting: bool,
    pub yielded: bool,
    /// How many times the operator has asked the router to yield. Each time, a master resigns.
    pub yields: u32,
    /// The same for `yield_on_failure`, after which it takes the role back if nobody else has.
    pub offers: u32,
    pub directive: Directive,
}

/// What the caller must do, besides following any change of state.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct Actions {
    /// Send an advert with this priority.
    pub advert: Option<u8>,
    /// A second master was heard and outranked, so neighbours may have learnt its MAC.
    pub rival: bool,
}

#[derive(Debug)]
pub struct Machine {
    rules: Rules,
    condition: Condition,
    state: State,
    cause: Cause,
    /// A master's next advert, or a backup's master-down time.
    deadline: Moment,
    /// Why a backup would be master by now, if its group allowed.
    claim: Option<Cause>,
    /// When a lesser router was first heard to dispute the claim.
    disputed_since: Option<Moment>,
    master: Option<Heard>,
    master_interval: Duration,
    /// When `preempt_delay` ends. It starts with the first advert of a lesser master.
    preempt_at: Option<Moment>,
    /// No unscheduled advert goes out before this.
    quiet_until: Moment,
    /// The master-down time has already been put off once for a pause.
    deadline_extended: bool,
    advertised_at: Moment,
}

impl Machine {
    /// The machine stays in `Init` until the first `update`.
    pub fn new(rules: Rules, condition: Condition) -> Machine {
        Machine {
            rules,
            condition,
            state: State::Init,
            cause: Cause::Start,
            deadline: Moment::NEVER,
            claim: None,
            disputed_since: None,
            master: None,
            master_interval: rules.interval,
            preempt_at: None,
            quiet_until: Moment::default(),
            deadline_extended: false,
            advertised_at: Moment::default(),
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn cause(&self) -> &Cause {
        &self.cause
    }

    pub fn deadline(&self) -> Moment {
        self.deadline
    }

    /// The other router that this backup last heard.
    pub fn master(&self) -> Option<Heard> {
        self.master.filter(|heard| !heard.is_resignation() && self.state == State::Backup)
    }

    /// A yielded router that had to take over stays at the bottom, so that any peer wins it back.
    pub fn priority(&self) -> Priority {
        if self.condition.yielded { Priority::LOWEST } else { self.condition.priority }
    }

    pub fn readiness(&self) -> Readiness {
        match &self.condition.fault {
            Some(cause) => Readiness::Fault(cause.clone()),
            None if self.state == State::Master || self.claim.is_some() => Readiness::Willing,
            None => Readiness::Following,
        }
    }

    /// With `assume`, the router takes the master's role with no election: it held the role before a
    /// restart, or joins a group that holds it.
    pub fn update(&mut self, rules: Rules, condition: Condition, assume: bool, now: Moment) -> Actions {
        let asked_to_yield = condition.yielded && condition.yields != self.condition.yields;
        let asked_to_offer = condition.offers != self.condition.offers;
        if rules.interval != self.rules.interval {
            self.master_interval = rules.interval;
            if self.state == State::Master {
                self.deadline = now;
            }
        }
        self.rules = rules;
        self.condition = condition;
        if let Some(cause) = self.fault() {
            let mut actions = self.resign(State::Fault, Cause::Fault(cause.clone()), now);
            if assume {
                // Backups may be waiting for this router to carry on, which it cannot after all.
                actions.advert = Some(RESIGNATION);
            }
            return actions;
        }
        if matches!(self.state, State::Init | State::Fault) {
            if self.condition.waiting && !assume {
                return Actions::default();
            }
            let cause = if self.state == State::Init { Cause::Start } else { Cause::Recovered };
            self.enter(State::Backup, cause, now);
            if self.priority() == Priority::OWNER {
                self.claim = Some(Cause::Owner);
            }
        }
        match self.state {
            State::Master if asked_to_yield => return self.resign(State::Backup, Cause::Yielded, now),
            State::Master if asked_to_offer => {
                let actions = self.resign(State::Backup, Cause::Offered, now);
                self.deadline = now + self.longest_skew() + OFFER_MARGIN;
                return actions;
            }
            State::Master if self.condition.directive == Directive::Hold => {
                return self.resign(State::Backup, Cause::Group, now);
            }
            State::Backup if assume => self.claim = Some(Cause::Assumed),
            State::Backup if asked_to_yield => {
                self.claim = None;
                self.deadline = now + self.master_down();
            }
            _ => {}
        }
        self.promote(now)
    }

    /// The router's own fault, or else its group's.
    fn fault(&self) -> Option<&String> {
        match (&self.condition.fault, &self.condition.directive) {
            (Some(cause), _) | (None, Directive::Fault(cause)) => Some(cause),
            (None, _) => None,
        }
    }

    pub fn stop(&mut self, now: Moment) -> Actions {
        self.resign(State::Init, Cause::Stopped, now)
    }

    pub fn on_timer(&mut self, now: Moment) -> Actions {
        if now < self.deadline {
            return Actions::default();
        }
        if self.state == State::Master {
            if self.steps_down_if_late(now) {
                return Actions::default();
            }
            return self.advertise(now);
        }
        // A timer this late means that the host has paused, and it may have been deaf too. The master
        // is given time for one more advert.
        let was_paused = now - self.deadline > self.master_interval / 2;
        if self.state == State::Backup && was_paused && !self.deadline_extended {
            self.deadline = now + self.master_interval * 5 / 4;
            self.deadline_extended = true;
            return Actions::default();
        }
        self.deadline = Moment::NEVER;
        self.claim = Some(match self.master.take() {
            Some(heard) if heard.is_resignation() => Cause::Resigned(heard.source),
            Some(heard) if self.would_preempt(heard) => Cause::Preempted(heard),
            _ => Cause::Silence,
        });
        self.promote(now)
    }

    pub fn on_advert(&mut self, heard: Heard, now: Moment) -> Actions {
        self.steps_down_if_late(now);
        match self.state {
            State::Master if self.rules.owner_ignores_adverts && self.priority() == Priority::OWNER => {
                Actions::default()
            }
            State::Master => self.contest(heard, now),
            State::Backup => {
                self.listen(heard, now);
                Actions::default()
            }
            State::Init | State::Fault => Actions::default(),
        }
    }

    fn steps_down_if_late(&mut self, now: Moment) -> bool {
        let silence_allowed = |rival| self.rules.interval * self.rules.down_adverts.into() + self.skew_of(rival);
        let is_late = self.state == State::Master
            && self.rules.late_master_yields_to.is_some_and(|rival| now - self.advertised_at > silence_allowed(rival));
        if is_late {
            self.enter(State::Backup, Cause::Late, now);
        }
        is_late
    }

    fn would_preempt(&self, heard: Heard) -> bool {
        self.rules.preempt && heard.priority < self.priority().get()
    }

    /// A backup hears an advert. It preempts by not following, so that the master-down time runs out.
    fn listen(&mut self, heard: Heard, now: Moment) {
        self.master = Some(heard);
        if heard.is_resignation() {
            self.deadline = self.deadline.min(now + self.skew());
            return;
        }
        if self.keeps_claim(heard, now) {
            // The next advert settles the dispute.
            return;
        }
        if self.would_preempt(heard) {
            let preempt_at = *self.preempt_at.get_or_insert(now + self.rules.preempt_delay);
            if now >= preempt_at {
                return;
            }
        } else {
            self.preempt_at = None;
        }
        self.follow(heard, now);
    }

    fn is_outranked(&self, heard: Heard) -> bool {
        (heard.priority, heard.source) > (self.priority().get(), self.condition.source)
    }

    /// The group's directive to lead may be on its way. If one member gave way to a lesser rival just then,
    /// while another unseated that rival, both groups would fall, and could do so again at each try.
    fn keeps_claim(&mut self, heard: Heard, now: Moment) -> bool {
        if self.claim.is_none() || self.is_outranked(heard) {
            return false;
        }
        // A dispute lapses after two intervals, and the claim is kept for the first half of one.
        let since = self.disputed_since.filter(|&since| now < since + heard.interval * 2).unwrap_or(now);
        self.disputed_since = Some(since);
        now < since + heard.interval / 2
    }

    fn follow(&mut self, heard: Heard, now: Moment) {
        self.master = Some(heard);
        self.master_interval = heard.interval;
        self.claim = None;
        self.deadline_extended = false;
        self.deadline = now + self.master_down();
    }

    /// A master hears an advert.
    fn contest(&mut self, heard: Heard, now: Moment) -> Actions {
        let own = self.priority().get();
        if self.is_outranked(heard) {
            self.enter(State::Backup, Cause::Outranked(heard), now);
            self.follow(heard, now);
            // This tells the winner that there were two masters, so that it announces itself again.
            return Actions { advert: self.rules.last_advert.then_some(own), rival: false };
        }
        let rival = !heard.is_resignation();
        if rival && !self.rules.answer_lower {
            return Actions { advert: None, rival };
        }
        // Two routers that each think the other lower must not answer each other at wire speed.
        if now < self.quiet_until {
            self.deadline = self.deadline.min(self.quiet_until);
            return Actions { advert: None, rival };
        }
        self.quiet_until = now + self.rules.interval / 8;
        Actions { rival, ..self.advertise(now) }
    }

    /// Makes a backup with a claim master, if its group allows.
    fn promote(&mut self, now: Moment) -> Actions {
        let Some(cause) = self.claim.take_if(|_| self.condition.directive == Directive::Lead) else {
            return Actions::default();
        };
        self.state = State::Master;
        self.cause = cause;
        self.advertise(now)
    }

    /// Adverts fall on a grid, so that instances with one interval send together and never drift.
    fn advertise(&mut self, now: Moment) -> Actions {
        self.advertised_at = now;
        self.deadline = now.next_on_grid(Moment(0), self.rules.interval);
        Actions { advert: Some(self.priority().get()), rival: false }
    }

    /// Enters any state but `Master`, and forgets the election so far.
    fn enter(&mut self, state: State, cause: Cause, now: Moment) {
        self.state = state;
        self.cause = cause;
        self.claim = None;
        self.master = None;
        self.preempt_at = None;
        self.deadline_extended = false;
        self.master_interval = self.rules.interval;
        self.deadline = if state == State::Backup { now + self.master_down() } else { Moment::NEVER };
    }

    /// Like `enter`, but a master tells the backups that it has gone.
    fn resign(&mut self, state: State, cause: Cause, now: Moment) -> Actions {
        let advert = if self.state == State::Master { Some(RESIGNATION) } else { None };
        self.enter(state, cause, now);
        Actions { advert, rival: false }
    }

    /// The longest that a backup waits after this master's resignation.
    pub fn longest_skew(&self) -> Duration {
        if self.rules.version == Version::V2 { Duration::from_secs(1) } else { self.rules.interval }
    }

    fn skew(&self) -> Duration {
        self.skew_of(self.priority())
    }

    /// RFC 3768 and 9568, section 6.1.
    fn skew_of(&self, priority: Priority) -> Duration {
        let unit = if self.rules.version == Version::V2 { Duration::from_secs(1) } else { self.master_interval };
        unit * (256 - u32::from(priority.get())) / 256
    }

    fn master_down(&self) -> Duration {
        self.master_interval * self.rules.down_adverts.into() + self.skew()
    }
}
