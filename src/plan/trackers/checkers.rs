//! Runs each `vrrp_check` on a checker thread, as a pool of one server that no writer hears of. The thread counts
//! the rise and the fall, so the coordinator wakes only for a change.

use std::sync::Arc;
use std::time::Duration;

use super::watch::{BAD, GOOD, Silence, Watch};
use super::{Trackers, cancel, give_up_waiting};
use crate::check::{CheckerId, Command, ServerChange, Settings, Start, tls};
use crate::model::Set;
use crate::model::config::{Check, Method, RealServer, TrackKind, VirtualServer};
use crate::model::memory::ServiceMemory;
use crate::plan::Effect;
use crate::plan::turn::Turn;
use crate::sys::clock::Moment;
use crate::sys::ipvs::Destination;
use crate::sys::scheduling::Scheduling;

/// On top of the time that a first result can take.
const MARGIN: Duration = Duration::from_secs(2);

pub struct Checker {
    pub id: CheckerId,
    settings: Settings,
}

fn pool_of(watch: &Watch) -> VirtualServer {
    let alpha = watch.reading == Some(BAD);
    let checks: Vec<Check> = watch.spec.checks().iter().map(|check| Check { alpha, ..check.clone() }).collect();
    let server = RealServer::at(Destination::at(checks[0].target));
    VirtualServer {
        name: format!("tracker {}", watch.spec.name),
        servers: vec![RealServer { checks, ..server }],
        ..VirtualServer::default()
    }
}

/// No instance waits for longer than this for a first result, as when the check cannot be made from this host.
pub fn first_result_due(checks: &[Check], now: Moment) -> Moment {
    let longest =
        |check: &Check| check.timeout + check.period.max(check.timeout) * (check.rise.unwrap_or(1).min(1000) - 1);
    now + checks.iter().map(longest).max().unwrap_or_default() + MARGIN
}

/// Returns whether anything has changed.
pub fn miss_first_result(watch: &mut Watch, turn: &mut Turn) -> bool {
    watch.due = Moment::NEVER;
    if watch.is_presumed {
        return watch.set(BAD, "has not been able to answer".into(), turn);
    }
    give_up_waiting(watch, Silence::Stalled)
}

impl Trackers {
    /// `tls` is `None` until the TLS files have been read.
    pub fn start_checkers(&mut self, tls: Option<&Arc<tls::Context>>, scheduling: &Scheduling, turn: &mut Turn) {
        let mut started = false;
        for watch in self.watches.values_mut().filter(|watch| watch.spec.kind() == TrackKind::Check && !self.incomplete)
        {
            let uses_tls = watch.spec.checks().iter().any(|check| check.method.uses_tls());
            let tls = tls.filter(|_| uses_tls);
            let is_current = |checker: &Checker| {
                tls.is_none_or(|tls| Arc::ptr_eq(tls, &checker.settings.tls))
                    && checker.settings.scheduling == *scheduling
            };
            if (uses_tls && tls.is_none()) || watch.checker.as_ref().is_some_and(is_current) {
                continue;
            }
            cancel(watch, turn);
            self.last_checker = self.last_checker.wrapping_add(1);
            let id = CheckerId::Tracker(self.last_checker);
            let settings = Settings {
                spec: Arc::new(pool_of(watch)),
                tls: tls.cloned().unwrap_or_default(),
                scheduling: scheduling.clone(),
            };
            watch.checker = Some(Checker { id, settings: settings.clone() });
            // A pool that has run before keeps its retries, which are the tracker's fall.
            let memory = ServiceMemory { quorum: watch.reading.map(|_| true), ..ServiceMemory::default() };
            turn.push(Effect::StartChecker(Box::new(Start {
                id,
                settings,
                phase: 0.0,
                memory,
                in_table: Set::default(),
                suspended: false,
            })));
            started = true;
        }
        if started {
            self.tell_sessions(turn);
        }
    }

    /// Gives each `BFD_CHECK` the state of its session.
    pub(super) fn tell_sessions(&self, turn: &mut Turn) {
        for watch in self.watches.values() {
            let Some(checker) = &watch.checker else { continue };
            for check in watch.spec.checks() {
                if let Method::Bfd(name) = &check.method
                    && let Some(Watch { reading: Some(reading), .. }) =
                        self.watches.get(&(TrackKind::Bfd, name.clone()))
                {
                    turn.push(Effect::Checker(
                        checker.id,
                        Command::Session { name: name.clone(), is_up: *reading == GOOD },
                    ));
                }
            }
        }
    }

    pub fn take_verdict(&mut self, id: CheckerId, change: ServerChange, turn: &mut Turn) {
        let mut watches = self.watches.values_mut();
        let Some(watch) = watches.find(|watch| watch.checker.as_ref().is_some_and(|checker| checker.id == id)) else {
            return;
        };
        let (reading, detail) =
            if change.health.up { (GOOD, "succeeded".into()) } else { (BAD, format!("failed: {}", change.reason)) };
        watch.due = Moment::NEVER;
        self.changed |= watch.set(reading, detail, turn);
    }

    /// `name` may be a service's. `beat` has it tried again.
    pub fn checker_failed(&mut self, name: &str) {
        for watch in self.watches.values_mut() {
            self.incomplete |= watch.checker.take_if(|checker| checker.settings.spec.name == name).is_some();
        }
    }
}
