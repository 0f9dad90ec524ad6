//! When the daemon counts as running, and the steps of a stop and of a restart's hand-over.
//!
//! Each step has a deadline, so no side job can keep the daemon from ending.

use std::time::Duration;

use log::Level;

use super::host::Goal;
use super::loading::{Purpose, Stage};
use super::notices::News;
use super::refusal::Refusal;
use super::storage::{ConfigChange, Revision};
use super::turn::Turn;
use super::{Departure, Effect, World};
use crate::control;
use crate::model::bfd;
use crate::model::job::Job;
use crate::model::protocol::{Answer, RequestId};
use crate::model::record::Owned;
use crate::notify::{self, Closing, Queue};
use crate::sys::clock::Moment;
use crate::vrrp::Ending;

/// After this the daemon says that it is running even if a job is not, before an init system gives up on it.
const READY_WAIT: Duration = Duration::from_secs(30);
/// The longest that a stop waits for the kernel to be cleaned, while that is making progress.
const CLEANING_WAIT: Duration = Duration::from_secs(30);
const SHORT_WAIT: Duration = Duration::from_secs(2);
/// No adverts go out meanwhile.
const HAND_OVER_WAIT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// The addresses go first, so that the peer has them before any script stops a service.
    Resign,
    Clean,
    FinishScripts,
    FinishMail,
    FinishTraps,
    ShutdownScript,
    CloseNotifier,
    RemoveFifos,
    CloseControl,
    /// Adverts go on until this step.
    HandOver,
    Store,
}

const STOP: &[Step] = &[
    Step::Resign,
    Step::Clean,
    Step::FinishScripts,
    Step::FinishMail,
    Step::FinishTraps,
    Step::ShutdownScript,
    Step::CloseNotifier,
    Step::RemoveFifos,
    Step::Store,
    Step::CloseControl,
];
const RESTART: &[Step] = &[Step::FinishMail, Step::CloseNotifier, Step::CloseControl, Step::HandOver, Step::Store];

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Stop,
    Restart,
}

/// An answer that a step waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Flushed(Queue),
    NotifierClosed,
    ControlClosed,
}

struct Leaving {
    way: Way,
    /// The first is under way.
    steps: &'static [Step],
    deadline: Moment,
    awaited: Option<Signal>,
    /// Those who have asked for the restart, and what they are told.
    askers: Vec<RequestId>,
    lines: Vec<String>,
}

#[derive(Default)]
pub struct Life {
    began: Moment,
    /// A configuration has been taken up.
    running: bool,
    ready: bool,
    pub control_is_open: bool,
    leaving: Option<Leaving>,
    pub stop_is_put_off: bool,
    pub gone: bool,
    pub awaited_revision: Revision,
}

impl Life {
    pub fn new(began: Moment) -> Life {
        Life { began, ..Life::default() }
    }

    pub fn begin_running(&mut self) {
        self.running = true;
    }

    pub fn is_ready(&self) -> bool {
        self.ready
    }

    pub fn leaving(&self) -> Option<Way> {
        self.leaving.as_ref().map(|leaving| leaving.way)
    }

    fn has_reached(&self, step: Step) -> bool {
        self.leaving.as_ref().is_some_and(|leaving| !leaving.steps[1..].contains(&step))
    }

    /// Whether threads are still told what to run.
    pub fn is_steering(&self) -> bool {
        self.running && !self.has_reached(Step::HandOver)
    }

    /// Whether scripts can still be started. What cannot be told any more is stored for the next worker.
    pub fn is_notifying(&self) -> bool {
        self.running && !self.has_reached(Step::CloseNotifier)
    }

    pub fn signal(&mut self, signal: Signal) {
        if let Some(leaving) = &mut self.leaving {
            leaving.awaited.take_if(|awaited| *awaited == signal);
        }
    }

    pub fn deadline(&self) -> Moment {
        match &self.leaving {
            Some(leaving) => leaving.deadline,
            None if self.running && !self.ready => self.began + READY_WAIT,
            None => Moment::NEVER,
        }
    }
}

impl World {
    pub(super) fn is_running(&self) -> bool {
        self.life.running
    }

    pub(super) fn announce_readiness(&mut self, turn: &mut Turn) {
        if self.life.ready || !self.life.running || self.life.leaving.is_some() {
            return;
        }
        let is_stored = !self.storage.config_is_awaited() || self.stalls.has(&Job::Store);
        let is_done =
            self.is_settled() && self.life.control_is_open && !self.loading.has(Purpose::AfterRestart) && is_stored;
        if is_done || turn.now >= self.life.began + READY_WAIT {
            self.life.ready = true;
            turn.push(Effect::Ready);
            turn.event("daemon", "running");
            turn.progressed = true;
        }
    }

    pub(super) fn depart(&mut self, departure: Departure, turn: &mut Turn) {
        self.life.gone = true;
        turn.push(Effect::Depart(departure));
    }

    /// A restart that has closed the notifier goes on. The supervisor then has the next worker stop.
    pub(super) fn begin_stop(&mut self, turn: &mut Turn) {
        if self.life.leaving() == Some(Way::Stop) || self.life.has_reached(Step::CloseNotifier) {
            return;
        }
        // Only a worker that has taken up its roles can resign them and run their scripts. And a start-up
        // script that is cut short may leave what its shutdown script cannot undo.
        self.life.stop_is_put_off = self.loading.has(Purpose::Recovery) || self.loading.is_at(Stage::StartupScript);
        if self.life.stop_is_put_off {
            return;
        }
        turn.event("daemon", "stopping");
        self.requests.refuse_all(&Refusal::Stopping, turn);
        self.begin_leaving(Way::Stop, Vec::new(), Vec::new(), turn);
    }

    pub(super) fn begin_restart(&mut self, askers: Vec<RequestId>, lines: Vec<String>, turn: &mut Turn) {
        turn.event("daemon", "restarting");
        self.begin_leaving(Way::Restart, askers, lines, turn);
    }

    fn begin_leaving(&mut self, way: Way, askers: Vec<RequestId>, lines: Vec<String>, turn: &mut Turn) {
        // A start-up script that has run is paired with its shutdown script.
        if let Some(candidate) = self.loading.candidate.as_ref().filter(|_| !self.life.running) {
            self.accepted = candidate.accepted.clone();
        }
        self.loading.abandon();
        let steps = if way == Way::Stop { STOP } else { RESTART };
        self.life.leaving = Some(Leaving { way, steps, deadline: turn.now, awaited: None, askers, lines });
        self.enter(steps[0], way, turn);
    }

    pub(super) fn advance_leaving(&mut self, turn: &mut Turn) {
        let Some(Leaving { way, steps: &[step, ..], deadline, awaited, .. }) = self.life.leaving else { return };
        let is_done = awaited.is_none() && self.is_done(step);
        if !is_done && turn.now < deadline {
            return;
        }
        if !is_done && matches!(step, Step::Resign | Step::Clean) {
            turn.log(Level::Warn, "the kernel has not been cleaned in time; the next start does the rest".into());
        }
        self.conclude(step, turn);
        let Some(leaving) = &mut self.life.leaving else { return };
        match leaving.steps {
            [_, next, ..] => {
                leaving.steps = &leaving.steps[1..];
                self.enter(*next, way, turn);
            }
            _ if way == Way::Stop => self.depart(Departure::Stopped, turn),
            _ => self.depart(Departure::Restart, turn),
        }
    }

    fn enter(&mut self, step: Step, way: Way, turn: &mut Turn) {
        turn.progressed = true;
        let mut awaited = None;
        let mut deadline = turn.now + SHORT_WAIT;
        match step {
            Step::Resign => {
                self.resign(turn);
                deadline = turn.now + CLEANING_WAIT;
            }
            Step::Clean => {
                self.clean(turn);
                deadline = turn.now + CLEANING_WAIT;
            }
            Step::FinishScripts => {
                turn.push(Effect::Notify(notify::Command::Flush(Queue::Scripts)));
                awaited = Some(Signal::Flushed(Queue::Scripts));
                // One slow script may use up a whole timeout, and the one behind it must still start.
                deadline = deadline + self.accepted.config.global.notify_timeout;
            }
            Step::FinishMail => {
                turn.push(Effect::Notify(notify::Command::Flush(Queue::Mail)));
                awaited = Some(Signal::Flushed(Queue::Mail));
            }
            Step::FinishTraps => self.snmp.close(turn),
            Step::ShutdownScript => {
                deadline = self.hooks.run_shutdown(&self.accepted.config.global, turn).unwrap_or(turn.now);
            }
            Step::CloseNotifier => {
                let closing = if way == Way::Stop { Closing::Gently } else { Closing::AtOnce };
                turn.push(Effect::Notify(notify::Command::Close(closing)));
                awaited = Some(Signal::NotifierClosed);
                if way == Way::Stop {
                    deadline = deadline + notify::READER_WAIT;
                }
            }
            Step::RemoveFifos if self.launch.keep_vrrp => {
                self.host.aim_at(Goal::Release(|entry| matches!(entry, Owned::Fifo(_))));
            }
            // A job that was stalled during `Clean` may be able to do its part by now.
            Step::RemoveFifos => self.host.aim_at(Goal::Release(|_| true)),
            Step::CloseControl => {
                self.close_control(turn);
                awaited = Some(Signal::ControlClosed);
            }
            Step::HandOver => {
                turn.push(Effect::FlushLog);
                self.host.aim_at(Goal::Rest);
                self.routers.end(Ending::HandOver, turn);
                self.bfd.end(bfd::Command::HandOver, turn);
            }
            Step::Store if way == Way::Stop => {
                self.outbox.log_unsent_mail(turn);
                self.storage.change_config(ConfigChange::Remove);
                self.life.awaited_revision = self.storage.hurry();
            }
            Step::Store => {
                self.life.awaited_revision = self.storage.hurry();
                deadline = turn.now + HAND_OVER_WAIT;
            }
        }
        if let Some(leaving) = &mut self.life.leaving {
            leaving.awaited = awaited;
            leaving.deadline = deadline;
        }
    }

    fn is_done(&self, step: Step) -> bool {
        let host_is_done = || self.host.is_settled() || self.host_is_stalled();
        match step {
            Step::Resign | Step::HandOver => self.routers.have_ended() && self.bfd.have_ended(),
            Step::Clean => {
                let services_are_done =
                    self.launch.keep_lvs || self.services.has_released() || self.stalls.has(&Job::Writer);
                host_is_done() && services_are_done && (self.outbox.holds_nothing() || !self.life.running)
            }
            Step::FinishTraps => !self.snmp.is_closing,
            Step::ShutdownScript => !self.hooks.is_running(),
            Step::RemoveFifos => host_is_done(),
            Step::Store => self.storage.attempted() >= self.life.awaited_revision && self.record_is_written(),
            Step::FinishScripts | Step::FinishMail | Step::CloseNotifier | Step::CloseControl => true,
        }
    }

    /// Whether all that the host has left to do is stalled.
    fn host_is_stalled(&self) -> bool {
        let mut busy = self.host.busy_jobs().peekable();
        busy.peek().is_some() && busy.all(|job| self.stalls.has(job))
    }

    fn conclude(&mut self, step: Step, turn: &mut Turn) {
        turn.progressed = true;
        let holdings_stay = step == Step::HandOver || (step == Step::Resign && self.launch.keep_vrrp);
        if holdings_stay && self.routers.have_ended() {
            self.ownership.conclude(&self.routers.tenures());
        }
    }

    fn resign(&mut self, turn: &mut Turn) {
        self.placements = None;
        self.host.aim_at(Goal::Rest);
        self.trackers.end(turn);
        self.bfd.end(bfd::Command::Stop, turn);
        self.routers.end(if self.launch.keep_vrrp { Ending::Keep } else { Ending::Resign }, turn);
    }

    fn clean(&mut self, turn: &mut Turn) {
        self.routers.tell_all(|_| News::Stopped, "the daemon is stopping", turn);
        self.services.end(turn);
        if !self.launch.keep_lvs {
            self.services.release(&mut self.ownership, turn);
        }
        if !self.launch.keep_vrrp {
            self.host.aim_at(Goal::Release(|entry| !matches!(entry, Owned::Fifo(_))));
        }
    }

    fn close_control(&mut self, turn: &mut Turn) {
        let Some(leaving) = &mut self.life.leaving else { return };
        let answer = Answer { lines: std::mem::take(&mut leaving.lines), ..Answer::default() };
        self.requests.answer_all(&leaving.askers, answer, turn);
        let refusal = if leaving.way == Way::Stop { Refusal::Stopping } else { Refusal::Restarting };
        self.requests.refuse_all(&refusal, turn);
        turn.push(Effect::Control(control::Command::Close));
    }
}
