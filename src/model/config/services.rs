//! Virtual servers and their real servers.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stored::{self, is_default};
use super::{Check, Command};
use crate::sys::ipvs::{Destination, Forwarding, Policy, ServiceKey};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VirtualServer {
    /// Unique among those that have keys.
    pub name: String,
    /// How FIFO lines name it.
    pub label: String,
    /// Empty if the block cannot be used.
    pub keys: Vec<ServiceKey>,
    pub policy: Policy,
    pub quorum: u32,
    pub hysteresis: u32,
    pub omega: bool,
    pub ha_suspend: bool,
    pub quorum_up: Option<Command>,
    pub quorum_down: Option<Command>,
    pub mail: bool,
    pub sorry: Option<Destination>,
    pub sorry_inhibit: bool,
    #[serde(rename = "real_servers")]
    pub servers: Vec<RealServer>,
    /// Set for a group under `nftables_ipvs`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group_mark: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snmp_name: Option<Box<str>>,
    /// Its NAT servers see this host as the client.
    #[serde(default, skip_serializing_if = "is_default")]
    pub snat: bool,
    /// The device that has its addresses while it can serve.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold_address: Option<Box<str>>,
}

impl VirtualServer {
    /// Its services in IPVS.
    pub fn ipvs_keys(&self) -> Cow<'_, [ServiceKey]> {
        let Some(mark) = self.group_mark else { return Cow::Borrowed(&self.keys) };
        let mut keys = Vec::new();
        for &key in &self.keys {
            let key = if let ServiceKey::Mark(..) = key { key } else { ServiceKey::Mark(key.family(), mark) };
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        Cow::Owned(keys)
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.keys.iter().filter_map(|key| match key {
            ServiceKey::Address(_, address) => Some(*address),
            ServiceKey::Mark(..) => None,
        })
    }

    /// The sorry server too.
    pub fn nat_servers(&self) -> impl Iterator<Item = Destination> {
        let all = self.servers.iter().map(|server| server.destination).chain(self.sorry);
        all.filter(|server| server.forwarding == Forwarding::Nat)
    }

    pub fn group(&self) -> Option<&str> {
        Some(self.name.strip_prefix("group:")?.rsplit_once('/')?.0)
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct RealServer {
    pub destination: Destination,
    /// A failure sets the weight to 0 instead of removing the server.
    #[serde(default, skip_serializing_if = "is_default")]
    pub inhibit: bool,
    #[serde(default = "stored::yes", skip_serializing_if = "stored::is_yes")]
    pub mail: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notify_up: Option<Box<Command>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notify_down: Option<Box<Command>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub checks: Vec<Check>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snmp_name: Option<Box<str>>,
    /// It serves only while the others lack their quorum.
    #[serde(default, skip_serializing_if = "is_default")]
    pub backup: bool,
    /// How long its share takes to grow when it returns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slow_start: Option<Duration>,
}

impl RealServer {
    pub fn at(destination: Destination) -> RealServer {
        RealServer {
            destination,
            inhibit: false,
            mail: true,
            notify_up: None,
            notify_down: None,
            checks: Vec::new(),
            snmp_name: None,
            backup: false,
            slow_start: None,
        }
    }

    /// Whether it counts as healthy before any of its checks has run.
    pub fn is_presumed_up(&self) -> bool {
        self.checks.iter().all(|check| !check.alpha)
    }
}
