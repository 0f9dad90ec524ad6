//! How an attempt ends. Every failure has a name.

use std::borrow::Cow;
use std::io;

use crate::model::config::RegexError;
use crate::sys::{EXHAUSTED, describe, is_errno};

pub type Outcome = Result<Pass, Failure>;

#[derive(Clone, Debug, PartialEq)]
pub struct Pass {
    /// What came, for people to read.
    pub seen: Cow<'static, str>,
    pub weight: WeightChange,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WeightChange {
    By(i64),
    To(u32),
}

impl Pass {
    pub fn new(seen: impl Into<Cow<'static, str>>) -> Pass {
        Pass { seen: seen.into(), weight: WeightChange::By(0) }
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("connection refused")]
    Refused,
    #[error("connection reset")]
    Reset,
    #[error("network error: {0}")]
    Network(String),
    #[error("timeout while waiting {0}")]
    Timeout(&'static str),
    #[error("connection closed {0}")]
    Closed(&'static str),
    #[cfg(feature = "tls")]
    #[error("TLS error: {0}")]
    Tls(String),
    #[error("malformed reply: {0}")]
    Malformed(&'static str),
    #[error("wrong status {got} for {path}, expected {expected}")]
    Status { path: String, got: u16, expected: String },
    #[error("wrong digest {got} for {path}, expected {expected}")]
    Digest { path: String, got: String, expected: String },
    #[error("regex {} the body of {path}", if *matched { "matches" } else { "does not match" })]
    Regex { path: String, matched: bool },
    #[error("the regex is too costly on the body of {path}: {cause}")]
    RegexGivenUp { path: String, cause: RegexError },
    #[error("unexpected reply: {0}")]
    Reply(String),
    #[error("{cause} with no {expected} in the reply \"{got}\"")]
    Unmet { cause: String, expected: String, got: String },
    #[error("script {0}")]
    Script(String),
    #[error("the file holds {0}")]
    File(i64),
    #[error("the session is down")]
    Session,
    /// The trouble is on this machine, so it says nothing about the server.
    #[error("cannot check from here: {0}")]
    Local(String),
}

impl Failure {
    pub fn local(error: io::Error) -> Failure {
        Failure::Local(describe(&error))
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        match error.raw_os_error() {
            Some(libc::ECONNREFUSED) => Failure::Refused,
            Some(libc::ECONNRESET | libc::EPIPE) => Failure::Reset,
            Some(libc::EADDRNOTAVAIL | libc::EADDRINUSE) => Failure::Local(format!(
                "no local address or port is free, or bindto is not on this host ({})",
                describe(&error)
            )),
            _ if is_errno(&error, EXHAUSTED) => Failure::local(error),
            _ => Failure::Network(describe(&error)),
        }
    }
}

/// `None` where the call would have had to wait.
pub fn unless_blocked<T>(result: io::Result<T>) -> Result<Option<T>, Failure> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        Err(error) => Err(error.into()),
    }
}
