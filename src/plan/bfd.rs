//! The coordinator's side of BFD. What a session's state means is left to the trackers and the checkers.

use std::sync::Arc;

use super::trackers::Occasion;
use super::turn::Turn;
use super::{Effect, World};
use crate::model::Map;
use crate::model::bfd::{Command, Event, Report, SessionMemory, Setup};
use crate::model::config::{TrackKind, Tracker};
use crate::model::job::Job;

#[derive(Default)]
pub struct Sessions {
    pub memory: Map<String, SessionMemory>,
    pub has_thread: bool,
    /// Threads that have been told to end, and have not yet said that they have.
    ending: u32,
    /// The thread could not be started.
    pub is_incomplete: bool,
}

impl Sessions {
    pub fn recall(memory: Map<String, SessionMemory>) -> Sessions {
        Sessions { memory, ..Sessions::default() }
    }

    /// `last` is a command that ends the thread.
    pub fn end(&mut self, last: Command, turn: &mut Turn) {
        self.is_incomplete = false;
        if !matches!(last, Command::HandOver) {
            self.memory.clear();
        }
        if std::mem::take(&mut self.has_thread) {
            self.ending += 1;
            turn.push(Effect::Bfd(last));
        }
    }

    pub fn have_ended(&self) -> bool {
        self.ending == 0
    }
}

impl World {
    fn bfd_sessions(&self) -> Vec<Arc<Tracker>> {
        self.accepted.config.trackers.iter().filter(|spec| spec.kind() == TrackKind::Bfd).cloned().collect()
    }

    pub(super) fn configure_bfd(&mut self, occasion: Occasion, turn: &mut Turn) {
        let sessions = self.bfd_sessions();
        self.bfd.memory.retain(|name, _| sessions.iter().any(|spec| spec.name == *name));
        if sessions.is_empty() {
            return self.bfd.end(Command::ShutDown, turn);
        }
        if self.launch.no_bfd {
            return self.fail_bfd("the daemon was started with --no_bfd", turn);
        }
        // A session whose addresses a reload has changed is not the one that is remembered.
        let recalled = if occasion == Occasion::Recovery { self.bfd.memory.clone() } else { Map::default() };
        let scheduling = self.accepted.config.global.bfd_scheduling.clone();
        let is_first_start = occasion == Occasion::FirstStart;
        self.bfd.has_thread = true;
        turn.push(Effect::Bfd(Command::Configure(Setup { sessions, recalled, is_first_start, scheduling })));
    }

    /// `beat` has it tried again.
    pub(super) fn bfd_thread_failed(&mut self, turn: &mut Turn) {
        self.bfd = Sessions { is_incomplete: true, ..Sessions::default() };
        self.fail_bfd("its thread cannot be started", turn);
    }

    fn fail_bfd(&mut self, cause: &str, turn: &mut Turn) {
        for spec in self.bfd_sessions() {
            self.take_session(
                Report { name: spec.name.clone(), is_up: Some(false), cause: cause.into(), memory: None },
                turn,
            );
        }
    }

    pub(super) fn take_from_bfd(&mut self, event: Event, turn: &mut Turn) {
        match event {
            Event::Changed(report) => self.take_session(report, turn),
            Event::Surveyed(sessions) => {
                if let Some(findings) = self.surveys.findings_of(&Job::Bfd) {
                    findings.bfd = sessions;
                }
            }
            Event::Ended => self.bfd.ending = self.bfd.ending.saturating_sub(1),
        }
    }

    fn take_session(&mut self, Report { name, is_up, cause, memory }: Report, turn: &mut Turn) {
        if let Some(is_up) = is_up {
            self.trackers.take_session(&name, is_up, &cause, turn);
            self.services.take_session(&name, is_up, turn);
        }
        turn.memory_changed = true;
        match memory {
            Some(memory) => self.bfd.memory.insert(name, memory),
            None => self.bfd.memory.remove(&name),
        };
    }
}
