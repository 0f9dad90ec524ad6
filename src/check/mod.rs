//! Health checks. Each kind is one file that implements [`Method`], and one row in
//! [`options::CHECKS`].

pub mod dns;
pub mod exchange;
mod file;
pub mod http;
mod misc;
pub mod options;
pub mod outcome;
mod pattern;
mod ping;
mod pool;
pub mod response;
mod smtp;
mod tcp;
#[cfg(test)]
mod tests;
pub mod thread;
#[cfg_attr(not(feature = "tls"), path = "no_tls.rs")]
pub mod tls;
mod udp;
pub mod verdict;

use std::any::Any;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

pub use file::read_number;
use outcome::{Failure, Outcome};

use crate::model::config::Command;
use crate::model::script::Exit;
use crate::sys::socket::{self, Origin, Transport};

/// One check of one server, with every option resolved.
#[derive(Debug, PartialEq)]
pub struct Check {
    pub kind: &'static str,
    pub method: Box<dyn Method>,
    pub target: SocketAddr,
    pub origin: Origin,
    pub virtualhost: Option<Arc<str>>,
    /// The server is out until this check first passes.
    pub alpha: bool,
    pub timeout: Duration,
    pub retry: u32,
    pub retry_delay: Duration,
    pub warmup: Option<Duration>,
    pub period: Duration,
    pub log_all: bool,
}

/// What differs between kinds when the configuration is silent.
pub struct Defaults {
    pub retry: u32,
    /// `None` means `delay_loop`.
    pub retry_delay: Option<Duration>,
    pub needs_port: bool,
    /// These two replace `connect_timeout` and `delay_loop`.
    pub timeout: Option<Duration>,
    pub period: Option<Duration>,
}

impl Defaults {
    pub const USUAL: Defaults =
        Defaults { retry: 1, retry_delay: Some(Duration::from_secs(1)), needs_port: true, timeout: None, period: None };
}

/// A kind of check, with its own options.
pub trait Method: SameAs + Debug + Send + Sync {
    fn start(&self, attempt: &Attempt<'_>) -> Result<Started<'_>, Failure>;

    /// What a healthy server does, for people to read.
    fn expects(&self) -> String;

    fn defaults(&self, _period: Duration) -> Defaults {
        Defaults::USUAL
    }

    /// The outcome of a [`Started::Script`].
    fn judge(&self, exit: Exit) -> Outcome {
        Err(Failure::Script(exit))
    }

    fn adjusts_weight(&self) -> bool {
        false
    }

    fn uses_tls(&self) -> bool {
        false
    }

    fn runs_script(&self) -> bool {
        false
    }
}

/// Equality across kinds, by which a reload knows that a check is unchanged.
pub trait SameAs: Any {
    fn same_as(&self, other: &dyn Any) -> bool;
}

impl<T: Any + PartialEq> SameAs for T {
    fn same_as(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

/// `derive(PartialEq)` on a boxed trait object needs this too.
impl PartialEq<&Self> for Box<dyn Method> {
    fn eq(&self, other: &&Self) -> bool {
        **self == ***other
    }
}

impl PartialEq for dyn Method {
    fn eq(&self, other: &dyn Method) -> bool {
        self.same_as(other as &dyn Any)
    }
}

pub enum Started<'a> {
    Probe(Box<dyn Probe>),
    /// The scripts thread runs it, and enforces the timeout.
    Script(&'a Command),
    Passed(outcome::Pass),
}

/// An attempt under way. It never blocks, and does a bounded amount of work in one call.
pub trait Probe: Send {
    /// Called when its socket is ready. `Ok(None)` means "not yet".
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<outcome::Pass>, Failure>;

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

/// A number that an off-path sender cannot guess.
fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0u8)
}
