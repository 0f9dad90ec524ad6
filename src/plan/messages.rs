//! What the coordinator hears, and what it has done.

use std::sync::Arc;

use log::Level;

use super::loading::Attempt;
use super::refusal::{SetUpError, Unfit};
use super::services::Prepared;
use super::storage::{Snapshot, StoreError, Stored};
use super::survey::Asker;
use crate::config::Loaded;
use crate::host::{Outcome, Task};
use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::record::Record;
use crate::model::script::{Ended, Run};
use crate::model::{bfd, snmp};
use crate::runtime::watchdog::Overdue;
use crate::sys::monitor::Change;
use crate::{check, control, lvs, notify, track, vrrp};

pub enum Event {
    /// Ends each batch of events, and comes at [`super::World::deadline`]. Most effects follow from this.
    Tick,
    /// Comes every two seconds, with what the watchdog has seen.
    Beat(Vec<Overdue<Job>>),
    /// It must come before any event that was caused later, such as the outcome of the task that made a link.
    Kernel(Vec<Change>),
    Stop,
    Reload,
    Dump(Asker),
    Vrrp(vrrp::Event),
    #[cfg_attr(not(feature = "bfd"), expect(dead_code))]
    Bfd(bfd::Event),
    #[cfg_attr(not(feature = "snmp"), expect(dead_code))]
    Snmp(snmp::Event),
    Checker(check::Event),
    Writer(lvs::Event),
    Notify(notify::Event),
    Control(control::Event),
    Track(track::Event),
    ScriptEnded(Caller, Ended),
    Worked(Job, Vec<(Task, Outcome)>),
    Loaded(Attempt, Result<Box<Loaded>, Unfit>),
    SetUp(Attempt, Result<Prepared, SetUpError>),
    Recorded(Result<(), StoreError>),
    Stored(Stored),
    /// The thread that an effect needed could not be started, for this cause.
    NoThread(Job, String),
}

/// Whose script it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caller {
    Tracker,
    Hook,
}

/// What a read needs in order to tell whether the files are whole yet.
pub struct Reload {
    pub running: Arc<Config>,
    pub is_signalled: bool,
}

/// Effects are carried out in order. One for a thread that is not running starts it.
pub enum Effect {
    Log(Level, String),
    /// Is logged, and kept for `keepalivedctl events`.
    Event {
        level: Level,
        subject: String,
        text: String,
    },
    Vrrp(Option<String>, vrrp::Command),
    Bfd(bfd::Command),
    Snmp(snmp::Command),
    StartChecker(Box<check::Start>),
    Checker(check::CheckerId, check::Command),
    Writer(lvs::Command),
    Notify(notify::Command),
    Control(control::Command),
    Track(track::Command),
    Run(Caller, Run),
    Work(Job, Vec<Task>),
    /// Read the configuration file.
    Load(Attempt, Option<Reload>),
    SetUp {
        attempt: Attempt,
        config: Arc<Config>,
        running: Prepared,
    },
    /// Later effects wait a moment for this one, so that what they make is on record first.
    Record(Record),
    Store(Box<Snapshot>),
    /// This has become the running configuration.
    Configure(Arc<Config>),
    /// Whether changes of routes and rules should be heard of.
    WatchRouting(bool),
    Ready,
    /// Every reload that a signal has asked for is over.
    Reloaded,
    FlushLog,
    /// The worker ends. No effect follows.
    Depart(Departure),
}

#[derive(Debug, PartialEq)]
pub enum Departure {
    Stopped,
    Restart,
    Hung(Job),
    InvalidConfig { diagnostics: Vec<String> },
    CannotStart { cause: String },
}
