//! Scripts whose result is wanted, and how they end.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::config::{Command, RunAs};
use crate::sys::account::Account;

/// Names one run among those of one caller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RunId(pub u64);

#[derive(Clone, Debug)]
pub enum Run {
    Start {
        id: RunId,
        command: Command,
        user: User,
        lifetime: Lifetime,
        timeout: Duration,
    },
    /// Ends the script. No result follows, unless one is already on its way.
    Cancel(RunId),
}

/// What becomes of a script if the worker crashes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    /// It is killed, since only its result matters.
    Worker,
    /// It runs on, since it may be half-way through a change.
    Own,
}

/// Who runs a command that names no user.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum User {
    ScriptUser,
    Daemon,
}

/// What the name service last said of a user.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KnownUser {
    pub who: RunAs,
    /// `None` if there is no such user.
    pub account: Option<Account>,
}

#[derive(Clone, Debug)]
pub struct Ended {
    pub id: RunId,
    pub exit: Exit,
    /// The last that it printed, bounded and printable. Only a script of `Lifetime::Worker` has one.
    pub last_line: String,
}

impl Ended {
    /// It follows the script's name.
    pub fn reason(&self) -> String {
        if self.last_line.is_empty() { self.exit.to_string() } else { format!("{}: {}", self.exit, self.last_line) }
    }
}

/// How a script ended. The text follows the script's name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Exit {
    #[error("exited with status {0}")]
    Status(i32),
    #[error("was killed by signal {0}")]
    Signal(i32),
    #[error("hit its timeout, and was killed")]
    TimedOut,
    #[error("hit its timeout before it had started, because its file system does not answer")]
    Blocked,
    #[error("cannot run: {0}")]
    Unstartable(String),
    /// This machine is out of something, or its name service is silent. That says nothing about what
    /// the script checks.
    #[error("cannot start now: {0}")]
    Starved(String),
}

impl From<ExitStatus> for Exit {
    fn from(status: ExitStatus) -> Exit {
        match status.code() {
            Some(code) => Exit::Status(code),
            None => Exit::Signal(status.signal().unwrap_or(0)),
        }
    }
}
