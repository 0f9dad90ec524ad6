//! What one worker leaves for the next: roles, verdicts, operators' orders, and news not yet told.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Map;
use super::bfd::SessionMemory;
use super::config::Instance;
use super::config::stored::is_default;
use super::notice::Notice;
use super::pool::Admin;
use super::script::KnownUser;
use super::vrrp::State;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    pub instances: Map<String, InstanceMemory>,
    pub services: Map<String, ServiceMemory>,
    /// Readings, by kind and name.
    pub trackers: Map<String, i64>,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub untold: Vec<Notice>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub users: Vec<KnownUser>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub bfd: Map<String, SessionMemory>,
}

impl Memory {
    /// Whether it has orders or AH sequence numbers, which a first start takes up.
    pub fn outlasts_a_stop(&self) -> bool {
        self.instances.values().any(|instance| instance.yielded || instance.sequence > 0)
            || self
                .services
                .values()
                .any(|service| service.yielded || !service.orders.is_empty() || !service.weights.is_empty())
    }
}

/// An instance's interface, VRID and family. If one of them changes, it is another router.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Identity(String);

impl Identity {
    pub fn of(spec: &Instance) -> Identity {
        Identity(format!("{} {} {}", spec.device().as_deref().unwrap_or("-"), spec.vrid.get(), spec.family))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct InstanceMemory {
    pub identity: Identity,
    pub state: State,
    /// The state in the last notice.
    pub notified: State,
    /// In Unix time.
    pub since: u64,
    pub cause: String,
    pub yielded: bool,
    /// An AH sequence number, and the monotonic second at which it was current.
    pub sequence: u32,
    pub sequence_at: u64,
    /// The last sequence of `auth_hmac` that is known to have been sent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub signature: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ServiceMemory {
    pub quorum: Option<bool>,
    /// It has that only because backup servers stand in.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by_backups: bool,
    /// Servers that are not simply as the configuration presumes.
    pub servers: Map<SocketAddr, ServerMemory>,
    pub orders: Map<SocketAddr, Admin>,
    /// Those that an operator has set.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub weights: Map<SocketAddr, u32>,
    /// An operator keeps its `hold_address` away.
    #[serde(default, skip_serializing_if = "is_default")]
    pub yielded: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerMemory {
    pub up: bool,
    pub adjustment: i64,
    pub reason: String,
}
