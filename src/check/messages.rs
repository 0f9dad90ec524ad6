//! What a checker is told, and what it reports.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::pool::Quorum;
use super::tls;
use crate::model::Set;
use crate::model::config::VirtualServer;
use crate::model::memory::ServiceMemory;
use crate::model::pool::{Health, Order};
use crate::model::protocol::{CheckReport, RequestId};
use crate::sys::scheduling::Scheduling;

/// Tells a checker from an earlier one of the same service or `vrrp_check`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CheckerId {
    Service(u32),
    Tracker(u32),
}

/// What a checker works from. A reload replaces it.
#[derive(Clone)]
pub struct Settings {
    pub spec: Arc<VirtualServer>,
    pub tls: Arc<tls::Context>,
    pub scheduling: Scheduling,
}

impl Settings {
    pub fn is_same_as(&self, other: &Settings) -> bool {
        Arc::ptr_eq(&self.spec, &other.spec)
            && Arc::ptr_eq(&self.tls, &other.tls)
            && self.scheduling == other.scheduling
    }
}

/// A checker's first command. It is answered with `Done`.
pub struct Start {
    pub id: CheckerId,
    pub settings: Settings,
    /// From 0 to 1: where in the period this service's probes fall.
    pub phase: f64,
    pub memory: ServiceMemory,
    /// Servers that are serving in a table that was kept. Even with `alpha`, they stay until a check fails.
    pub in_table: Set<SocketAddr>,
    pub suspended: bool,
}

pub enum Command {
    /// These two are answered with `Done`.
    Assign(Settings),
    Order(SocketAddr, Order),
    Suspend(bool),
    /// Run the server's checks now.
    Probe {
        request: RequestId,
        address: SocketAddr,
    },
    /// The state of a BFD session.
    Session {
        name: String,
        is_up: bool,
    },
    Survey,
    Stop,
}

pub struct Event {
    pub checker: CheckerId,
    pub news: News,
}

pub enum News {
    Server(ServerChange),
    Quorum(QuorumChange),
    /// The writer has been sent the pool that follows from this many more commands.
    Done {
        commands: u32,
    },
    /// `None` if a reload replaced one of the checks before it had finished.
    Probed {
        request: RequestId,
        results: Option<Vec<CheckReport>>,
    },
    Surveyed(Survey),
}

pub struct ServerChange {
    pub spec: Arc<VirtualServer>,
    /// In `spec.servers`.
    pub index: usize,
    pub health: Health,
    /// It has gone up or down, as against having its first result or a new weight.
    pub flipped: bool,
    /// Its health was only presumed until now.
    pub first: bool,
    pub reason: String,
}

pub struct QuorumChange {
    pub quorum: Quorum,
    /// `None` for the first.
    pub before: Option<Quorum>,
}

pub struct Survey {
    pub spec: Arc<VirtualServer>,
    pub quorum: Quorum,
    /// One for each of `spec.servers`.
    pub servers: Vec<ServerSurvey>,
}

pub struct ServerSurvey {
    pub health: Health,
    pub known: bool,
    /// `None` while it is out of the pool.
    pub weight: Option<u32>,
    pub last_failure: Option<String>,
    pub latency: Option<Duration>,
    pub attempts: Attempts,
    pub passes_needed: Option<u32>,
    pub slow_start_percent: Option<u32>,
}

#[derive(Clone, Copy, Default)]
pub struct Attempts {
    pub passed: u64,
    pub failed: u64,
}
