//! What the BFD thread is told, and what it reports. A build without the feature `bfd` has no such thread.
#![cfg_attr(not(feature = "bfd"), expect(dead_code))]

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Map;
use super::config::Tracker;
use crate::sys::scheduling::Scheduling;

pub enum Command {
    Configure(Setup),
    Survey,
    /// These three are answered with `Ended`. This tells each neighbour that its session is shut down.
    ShutDown,
    /// This falls silent, which the neighbours take for a failure: the host may be about to go.
    Stop,
    /// This asks each neighbour to wait for the next worker.
    HandOver,
}

pub struct Setup {
    pub sessions: Vec<Arc<Tracker>>,
    pub recalled: Map<String, SessionMemory>,
    /// New sessions count as down at once. At any other time they get a moment to come up.
    pub is_first_start: bool,
    pub scheduling: Scheduling,
}

pub enum Event {
    Changed(Report),
    Surveyed(Vec<SessionStatus>),
    Ended,
}

#[derive(Clone, PartialEq)]
pub struct Report {
    pub name: String,
    /// `None` while it is too early to tell.
    pub is_up: Option<bool>,
    pub cause: String,
    /// Set while the session counts as up.
    pub memory: Option<SessionMemory>,
}

/// What the next worker needs to carry a session on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionMemory {
    pub local_discriminator: u32,
    /// 0 if the neighbour has shut the session down.
    pub remote_discriminator: u32,
    pub source_port: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionStatus {
    pub cause: String,
    pub detection_ms: f64,
    /// How many times it has gone down.
    pub downs: u64,
    pub interval_ms: f64,
    pub name: String,
    pub neighbor: String,
    /// By reason.
    pub packets_dropped: BTreeMap<String, u64>,
    pub packets_received: u64,
    pub packets_sent: u64,
    pub since: u64,
    /// UP, INIT or DOWN.
    pub state: String,
}

impl SessionStatus {
    pub fn is_up(&self) -> bool {
        self.state == "UP"
    }
}
