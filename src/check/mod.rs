//! Health checks: the probing. Each kind is one file, reached from [`start`].

mod dialogue;
pub mod dns;
pub mod exchange;
mod file;
mod file_reader;
pub mod http;
mod messages;
mod misc;
pub mod outcome;
mod pattern;
mod ping;
pub mod pool;
pub mod response;
pub mod roster;
mod slow_start;
mod smtp;
mod tcp;
#[cfg(test)]
mod tests;
mod thread;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
pub mod tls;
mod udp;
pub mod verdict;

use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

pub use file::judge_file;
pub use messages::*;
pub use misc::judge_exit;
use outcome::{Failure, Outcome};
pub use thread::{Senders, spawn};

use crate::model::config::{self, Check, Method};
use crate::sys::random;
use crate::sys::socket::{self, Transport};

/// Begins an attempt of `attempt.check`. It never blocks.
pub fn start<'a>(attempt: &Attempt<'a>) -> Result<Started<'a>, Failure> {
    let probe = match &attempt.check.method {
        Method::Tcp => tcp::start(attempt),
        Method::Dialogue(steps) => dialogue::start(steps, attempt),
        Method::Http(options) => http::start(options, attempt),
        Method::Smtp(options) => smtp::start(options, attempt),
        Method::Dns(options) => dns::start(options, attempt),
        Method::Udp(options) => udp::start(options, attempt),
        Method::Ping => ping::start(attempt),
        Method::Misc(options) => return Ok(Started::Script(&options.command)),
        Method::Bfd(name) => return Ok(Started::Session(name)),
        Method::File(options) => return Ok(Started::File(&options.path)),
    };
    probe.map(Started::Probe)
}

pub enum Started<'a> {
    Probe(Box<dyn Probe>),
    /// The caller has it run within the check's timeout, and gives the result to [`judge_exit`].
    Script(&'a config::Command),
    /// The caller has it read, which may block, and gives the result to [`judge_file`].
    File(&'a Path),
    /// The caller has been told whether this BFD session is up.
    Session(&'a str),
}

/// An attempt under way. It never blocks, and does a bounded amount of work in one call.
pub trait Probe: Send {
    /// Called when its socket is ready. `Ok(None)` means "not yet".
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<outcome::Pass>, Failure>;

    /// Whether it has begun a step that gets the whole timeout afresh, since this was last asked.
    fn has_begun_a_step(&mut self) -> bool {
        false
    }

    fn at_deadline(&mut self) -> Outcome {
        Err(Failure::Timeout("for a reply"))
    }
}

/// What a probe may use.
pub struct Attempt<'a> {
    pub check: &'a Check,
    pub tls: &'a tls::Context,
    pub registry: &'a Registry,
    pub token: Token,
    pub ready: Ready,
}

/// What the poll said about the probe's socket.
#[derive(Clone, Copy, Default)]
pub struct Ready {
    readable: bool,
    /// It has an error, or has hung up.
    troubled: bool,
}

impl From<&mio::event::Event> for Ready {
    fn from(event: &mio::event::Event) -> Ready {
        Ready { readable: event.is_readable(), troubled: event.is_error() || event.is_write_closed() }
    }
}

impl Attempt<'_> {
    /// Opens a socket to the target, whose events will come to this probe.
    fn connect(&self, transport: Transport, interest: Interest) -> Result<OwnedFd, Failure> {
        let port = if transport == Transport::Icmp { 0 } else { self.check.target.port() };
        let fd = socket::connect(transport, SocketAddr::new(self.check.target.ip(), port), &self.check.origin)?;
        self.registry.register(&mut SourceFd(&fd.as_raw_fd()), self.token, interest).map_err(Failure::local)?;
        Ok(fd)
    }

    /// Asks for another turn soon, after the thread's other probes have had theirs.
    fn yield_turn(&self, socket: &impl AsRawFd) -> Result<(), Failure> {
        self.registry
            .reregister(&mut SourceFd(&socket.as_raw_fd()), self.token, Interest::READABLE | Interest::WRITABLE)
            .map_err(Failure::local)
    }
}
