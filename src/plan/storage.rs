//! When the stored files are written, and what is known to be in them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use log::Level;
use serde::{Deserialize, Serialize};

use super::Effect;
use super::ownership::Ownership;
use super::turn::Turn;
use crate::model::config::{Config, Sources};
use crate::model::memory::Memory;
use crate::sys::clock::Moment;

/// The pause after a write, in multiples of the time that it took. So writing takes at most a twentieth
/// of the time, however much is changing.
const PAUSE_FACTOR: u32 = 19;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Rises with every change that the next worker should know of.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Revision(u64);

/// A configuration that has been accepted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Accepted {
    pub config: Arc<Config>,
    pub sources: Sources,
}

#[derive(Clone, Debug)]
pub enum ConfigChange {
    Replace(Accepted),
    Remove,
}

#[derive(Debug)]
pub struct Snapshot {
    pub memory: Memory,
    pub config: Option<ConfigChange>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("cannot write {}: {cause}", path.display())]
pub struct StoreError {
    pub path: PathBuf,
    pub cause: String,
}

/// How the writing of a snapshot went.
#[derive(Debug, Default)]
pub struct Stored {
    pub memory_error: Option<StoreError>,
    pub config_error: Option<StoreError>,
    /// How long the memory took.
    pub took: Duration,
}

struct Writing {
    revision: Revision,
    config: Option<ConfigChange>,
}

#[derive(Default)]
pub struct Storage {
    latest: Revision,
    /// The last that has been written, or has failed to be.
    attempted: Revision,
    writing: Option<Writing>,
    not_before: Moment,
    /// A change that the stored configuration still lacks.
    config: Option<ConfigChange>,
    config_revision: Revision,
    writing_record: bool,
    memory_error: Option<StoreError>,
    config_error: Option<StoreError>,
    record_error: Option<StoreError>,
    /// Since when one of these has been set.
    failing_since: Option<Moment>,
}

impl Storage {
    pub fn touch(&mut self) -> Revision {
        self.latest.0 += 1;
        self.latest
    }

    /// For a change that someone waits to see stored.
    pub fn hurry(&mut self) -> Revision {
        self.not_before = Moment(0);
        self.touch()
    }

    pub fn change_config(&mut self, change: ConfigChange) {
        self.config = Some(change);
        self.config_revision = self.hurry();
    }

    pub fn attempted(&self) -> Revision {
        self.attempted
    }

    pub fn memory_error(&self) -> Option<&StoreError> {
        self.memory_error.as_ref()
    }

    /// Why a file is out of date.
    pub fn errors(&self) -> impl Iterator<Item = &StoreError> {
        [&self.record_error, &self.memory_error, &self.config_error].into_iter().flatten()
    }

    /// The first of the errors, and since when there has been one.
    pub fn failure(&self) -> Option<(&StoreError, Moment)> {
        self.errors().next().zip(self.failing_since)
    }

    fn time_failure(&mut self, now: Moment) {
        self.failing_since = (self.errors().count() > 0).then_some(self.failing_since.unwrap_or(now));
    }

    /// Whether the last change of the configuration has yet to be tried.
    pub fn config_is_awaited(&self) -> bool {
        self.attempted < self.config_revision
    }

    pub fn is_writing_record(&self) -> bool {
        self.writing_record
    }

    pub fn deadline(&self) -> Moment {
        if self.writing.is_none() && self.latest > self.attempted { self.not_before } else { Moment::NEVER }
    }

    pub fn write(&mut self, memory: Memory, turn: &mut Turn) {
        let config = self.config.take();
        self.writing = Some(Writing { revision: self.latest, config: config.clone() });
        self.not_before = Moment::NEVER;
        // It goes first, so that a large configuration is written while its threads are being started.
        turn.effects.insert(0, Effect::Store(Box::new(Snapshot { memory, config })));
    }

    pub fn written(&mut self, stored: Stored, turn: &mut Turn) {
        let Some(Writing { revision, config }) = self.writing.take() else { return };
        self.attempted = revision;
        self.not_before = self.not_before.min(turn.now + (stored.took * PAUSE_FACTOR).min(LONGEST_PAUSE));
        note(&mut self.memory_error, stored.memory_error, turn);
        if config.is_some() {
            note(&mut self.config_error, stored.config_error, turn);
        }
        if self.config_error.is_some() && self.config.is_none() {
            self.config = config;
        }
        self.time_failure(turn.now);
    }

    /// The record goes before every other effect of the turn, since those may make what it lists.
    pub fn write_record(&mut self, ownership: &mut Ownership, turn: &mut Turn) {
        if ownership.changed && !self.writing_record {
            ownership.changed = false;
            self.writing_record = true;
            turn.effects.insert(0, Effect::Record(ownership.record().clone()));
        }
    }

    pub fn record_written(&mut self, outcome: Result<(), StoreError>, turn: &mut Turn) {
        self.writing_record = false;
        note(&mut self.record_error, outcome.err(), turn);
        self.time_failure(turn.now);
    }

    /// Tries again whatever has failed.
    pub fn retry(&mut self, ownership: &mut Ownership) {
        ownership.changed |= self.record_error.is_some();
        if self.memory_error.is_some() || self.config_error.is_some() {
            self.touch();
        }
    }
}

/// Each problem is logged once.
fn note(slot: &mut Option<StoreError>, error: Option<StoreError>, turn: &mut Turn) {
    if let Some(new) = error.as_ref().filter(|_| error != *slot) {
        turn.log(Level::Warn, format!("{new}; a crash would forget recent changes"));
    }
    *slot = error;
}
