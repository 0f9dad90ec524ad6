//! Why a command failed.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use crate::model::protocol::{Refusal, SOCKET};
use crate::sys::describe;
use crate::sys::process::Pid;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach the daemon at {}: {}; {}", socket.display(), describe(cause), remedy(cause))]
    Unreachable { socket: PathBuf, cause: io::Error },
    #[error("no daemon answers as process {0}; is keepalived running?")]
    NoSuchDaemon(Pid),
    #[error("no daemon answers as '{0}'; is keepalived running?")]
    NoSuchName(String),
    #[error("several daemons run here; name one with {}", .0.join(" or "))]
    Several(Vec<String>),
    #[error("the daemon runs in another network namespace; run this there, or add --socket {SOCKET}")]
    OtherNamespace,
    #[error("the daemon has not answered in {} s", .0.as_secs())]
    TimedOut(Duration),
    #[error("lost the daemon: {}", describe(.0))]
    Lost(io::Error),
    #[error("the daemon closed the connection without an answer")]
    NoAnswer,
    #[error("the daemon's answer was cut short")]
    CutShort,
    #[error("the daemon's answer is not understood")]
    NotUnderstood,
    #[error("the daemon has not confirmed the command; it may be stopping")]
    Unconfirmed,
    #[error("{}", .0.error)]
    Refused(Refusal),
    #[error("the daemon has stopped or restarted")]
    Stopped,
    #[error("the daemon has not come back; see its log")]
    NotRestarted,
    #[error("the daemon has come back, but {0}")]
    RestartFailed(String),
    #[error("the server has been enabled again")]
    EnabledAgain,
    #[error("the time is up with connections still open, or persistent clients still due; the server stays drained")]
    DrainTimedOut,
    #[error("the kernel does not report its connections")]
    NoConnectionCount,
    #[error("a check failed")]
    CheckFailed,
    #[error("the standard output is closed")]
    OutputClosed,
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "run this as the daemon's user",
        _ => "is keepalived running?",
    }
}
