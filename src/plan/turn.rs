//! One call of [`super::step`]: its time, and what has been decided so far.

use log::Level;

use super::Effect;
use crate::model::notice::Notice;
use crate::model::snmp::Trap;
use crate::sys::clock::Moment;

/// The monotonic clock decides; the wall clock is for people to read.
#[derive(Clone, Copy)]
pub struct Time {
    pub now: Moment,
    pub unix: u64,
}

pub struct Turn {
    pub now: Moment,
    pub unix: u64,
    pub effects: Vec<Effect>,
    /// These go to the outbox, which holds them until the state that they tell of is stored.
    pub notices: Vec<Notice>,
    /// Something has changed that the next worker should know.
    pub memory_changed: bool,
    /// One part has moved on, which may let another move on.
    pub progressed: bool,
    pub traps: Vec<Trap>,
}

impl Turn {
    pub fn new(Time { now, unix }: Time) -> Turn {
        Turn {
            now,
            unix,
            effects: Vec::new(),
            notices: Vec::new(),
            memory_changed: false,
            progressed: false,
            traps: Vec::new(),
        }
    }

    pub fn push(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn log(&mut self, level: Level, line: String) {
        self.push(Effect::Log(level, line));
    }

    /// Logs a change, and keeps it for `keepalivedctl events`.
    pub fn event(&mut self, subject: &str, text: &str) {
        self.event_at(Level::Info, subject, text);
    }

    pub fn event_at(&mut self, level: Level, subject: &str, text: &str) {
        self.push(Effect::Event { level, subject: subject.to_owned(), text: text.to_owned() });
    }
}
