//! The results of scripts.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

/// How a script ended. The text follows the script's name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Exit {
    #[error("exited with status {0}")]
    Status(i32),
    #[error("was killed by signal {0}")]
    Signal(i32),
    #[error("hit its timeout, and was killed")]
    TimedOut,
    #[error("cannot run: {0}")]
    Unstartable(String),
    /// This machine is out of something, which says nothing about what the script checks.
    #[error("cannot start now: {0}")]
    Starved(String),
}

impl From<ExitStatus> for Exit {
    fn from(status: ExitStatus) -> Exit {
        status.code().map_or(Exit::Signal(status.signal().unwrap_or(0)), Exit::Status)
    }
}
