//! One tracker, and how its results become its reading.

use std::sync::Arc;

use log::Level;

use super::checkers::Checker;
use crate::model::config::{Subject, TrackKind, TrackedProcess, Tracker};
use crate::model::script::{Ended, Exit, RunId};
use crate::plan::turn::Turn;
use crate::sys::clock::Moment;

pub const GOOD: i64 = 1;
pub const BAD: i64 = 0;

/// Why a tracker has no reading.
#[derive(Clone, Copy, PartialEq)]
pub enum Silence {
    /// Instances that have not begun wait for its first result.
    Awaited,
    /// It cannot be read at all for now, so instances go on at the lowest priority if it could be a fault.
    Stalled,
    /// It has no effect until it answers.
    Ignored,
}

/// Results in a row that disagree with the reading.
#[derive(Clone, Copy)]
struct Dissent {
    count: u32,
    since: Moment,
}

pub struct Running {
    pub id: RunId,
    pub started: Moment,
}

pub struct Watch {
    pub spec: Arc<Tracker>,
    pub reading: Option<i64>,
    /// Applies while there is no reading.
    pub silence: Silence,
    /// The reading is only `init_fail`'s. Instances wait for a real one instead of reporting a fault.
    pub is_presumed: bool,
    /// A reload has added it.
    pub is_late_addition: bool,
    /// Completes "script NAME ...".
    pub detail: String,
    dissent: Option<Dissent>,
    pub running: Option<Running>,
    pub checker: Option<Checker>,
    /// When a script next runs, when a check's first result is overdue, or when a count of processes has dissented for long enough.
    pub due: Moment,
    /// The last count of processes.
    pub count: u32,
}

impl Watch {
    pub fn new(spec: Arc<Tracker>, reading: Option<i64>, silence: Silence) -> Watch {
        let detail = "has not succeeded yet".into();
        Watch {
            spec,
            reading,
            silence,
            is_presumed: false,
            is_late_addition: false,
            detail,
            dissent: None,
            running: None,
            checker: None,
            due: Moment::NEVER,
            count: 0,
        }
    }

    pub fn label(&self) -> String {
        super::label(self.spec.kind(), &self.spec.name)
    }

    /// Returns whether anything has changed, as the other methods do.
    pub fn set(&mut self, reading: i64, detail: String, turn: &mut Turn) -> bool {
        self.dissent = None;
        let is_news = std::mem::take(&mut self.is_presumed) || self.reading != Some(reading);
        if is_news {
            let is_loss = self.spec.kind() == TrackKind::Bfd && reading == BAD;
            turn.event_at(if is_loss { Level::Warn } else { Level::Info }, &self.label(), &detail);
            turn.memory_changed = true;
        }
        let changed = is_news || detail != self.detail;
        self.reading = Some(reading);
        self.detail = detail;
        changed
    }

    /// Counts a result that disagrees with the reading. `None` if it does not.
    fn dissent(&mut self, result: i64, now: Moment) -> Option<Dissent> {
        if self.reading.is_none_or(|reading| reading == result) {
            return None;
        }
        let dissent = self.dissent.get_or_insert(Dissent { count: 0, since: now });
        dissent.count = dissent.count.saturating_add(1);
        Some(*dissent)
    }

    pub fn take_exit(&mut self, ended: &Ended, turn: &mut Turn) -> bool {
        let Subject::Script(script) = &self.spec.subject else { return false };
        let (result, needed, detail) = match ended.exit {
            Exit::Status(0) => (GOOD, script.rise, "succeeded".into()),
            _ => (BAD, script.fall, ended.reason()),
        };
        match self.dissent(result, turn.now) {
            Some(dissent) if dissent.count < needed => false,
            _ => self.set(result, detail, turn),
        }
    }

    pub fn take_count(&mut self, count: u32, turn: &mut Turn) -> bool {
        self.count = count;
        self.judge_count(turn)
    }

    pub fn judge_count(&mut self, turn: &mut Turn) -> bool {
        let Subject::Process(process) = &self.spec.subject else { return false };
        let (result, delay) =
            if has_quorum(process, self.count) { (GOOD, process.up_delay) } else { (BAD, process.down_delay) };
        match self.dissent(result, turn.now) {
            Some(dissent) if turn.now < dissent.since + delay => {
                self.due = dissent.since + delay;
                false
            }
            _ => {
                self.due = Moment::NEVER;
                self.set(result, format!("has {} running", self.count), turn)
            }
        }
    }
}

fn has_quorum(process: &TrackedProcess, count: u32) -> bool {
    let least = match (process.least, process.most) {
        (Some(least), _) => least,
        // `quorum_max 0` asks that none runs.
        (None, Some(0)) => 0,
        (None, _) => 1,
    };
    (least..=process.most.unwrap_or(u32::MAX)).contains(&count)
}
