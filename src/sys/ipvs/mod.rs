//! The kernel's IP Virtual Server table.

mod connections;
mod socket;

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::{fmt, fs};

use serde::{Deserialize, Serialize};

use super::ip::{Family, Protocol};

pub use connections::handshakes;
pub use socket::Ipvs;
#[cfg(any(test, fuzzing))]
pub use socket::{parse_destination, parse_service};

// A service's flags, from linux/ip_vs.h. What the numbered ones mean depends on the scheduler.
pub const ONE_PACKET: u32 = 0x04;
pub const FLAG_1: u32 = 0x08;
pub const FLAG_2: u32 = 0x10;
pub const FLAG_3: u32 = 0x20;

/// What selects the traffic of one virtual service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ServiceKey {
    Address(Protocol, SocketAddr),
    Mark(Family, u32),
}

impl ServiceKey {
    pub fn family(self) -> Family {
        match self {
            ServiceKey::Address(_, address) => Family::of(address.ip()),
            ServiceKey::Mark(family, _) => family,
        }
    }

    /// 0 for a mark.
    pub fn port(self) -> u16 {
        match self {
            ServiceKey::Address(_, address) => address.port(),
            ServiceKey::Mark(..) => 0,
        }
    }

    /// The inverse of `to_string`.
    pub fn parse(text: &str) -> Option<ServiceKey> {
        let (subject, kind) = text.rsplit_once('/')?;
        if let Some(mark) = subject.strip_prefix("fwmark:") {
            let family = [Family::V4, Family::V6].into_iter().find(|family| family.to_string() == kind)?;
            return Some(ServiceKey::Mark(family, mark.parse().ok()?));
        }
        let protocol = Protocol::ALL.into_iter().find(|protocol| protocol.name() == kind)?;
        Some(ServiceKey::Address(protocol, subject.parse().ok()?))
    }
}

impl fmt::Display for ServiceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ServiceKey::Address(protocol, address) => write!(f, "{address}/{protocol}"),
            ServiceKey::Mark(family, mark) => write!(f, "fwmark:{mark}/{family}"),
        }
    }
}

/// How a service chooses among its servers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub scheduler: String,
    /// [`ONE_PACKET`] and the scheduler's flags.
    pub flags: u32,
    /// Seconds for which a client stays with its server; 0 for not at all.
    pub persistence: u32,
    /// The prefix length of the clients that stay together; `None` for single addresses.
    pub granularity: Option<u8>,
    pub engine: Option<String>,
}

impl Policy {
    /// Its scheduler, or the one that is like it and heeds weights.
    pub fn weighted_scheduler(&self) -> &str {
        match &*self.scheduler {
            "rr" => "wrr",
            "lc" => "wlc",
            other => other,
        }
    }

    /// Whether its scheduler chooses by a hash of addresses.
    pub fn hashes(&self) -> bool {
        matches!(&*self.scheduler, "sh" | "mh" | "dh")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Forwarding {
    #[default]
    Nat,
    Direct,
    /// `kind` is 0 for IPIP, 1 for GUE and 2 for GRE; `checksum` is 1, or 2 for remote offload.
    Tunnel {
        kind: u8,
        port: u16,
        checksum: u16,
    },
}

impl Forwarding {
    pub fn name(self) -> &'static str {
        match self {
            Forwarding::Nat => "NAT",
            Forwarding::Direct => "DR",
            Forwarding::Tunnel { .. } => "TUN",
        }
    }
}

/// A real server, as the kernel holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Destination {
    pub address: SocketAddr,
    pub forwarding: Forwarding,
    pub weight: u32,
    pub upper_threshold: u32,
    pub lower_threshold: u32,
}

impl Destination {
    pub fn at(address: SocketAddr) -> Destination {
        Destination { address, forwarding: Forwarding::Nat, weight: 1, upper_threshold: 0, lower_threshold: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRole {
    Master = 1,
    Backup = 2,
}

/// The settings of the kernel's connection synchronisation. Zero means the kernel's default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SyncSettings {
    pub interface: String,
    pub id: u8,
    pub max_length: u16,
    pub port: u16,
    pub ttl: u8,
    pub group: Option<IpAddr>,
}

/// A synchronisation daemon that is running in the kernel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyncDaemon {
    pub role: SyncRole,
    pub interface: String,
    pub id: u32,
}

/// A destination in the kernel's table, with its connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DestinationEntry {
    pub destination: Destination,
    pub connections: ConnectionCounts,
    pub totals: Totals,
}

/// What has passed through a service or a server. "In" is towards the servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub connections: u64,
    pub packets_in: u64,
    pub packets_out: u64,
}

impl Totals {
    pub fn add(&mut self, more: Totals) {
        self.bytes_in = self.bytes_in.wrapping_add(more.bytes_in);
        self.bytes_out = self.bytes_out.wrapping_add(more.bytes_out);
        self.connections = self.connections.wrapping_add(more.connections);
        self.packets_in = self.packets_in.wrapping_add(more.packets_in);
        self.packets_out = self.packets_out.wrapping_add(more.packets_out);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionCounts {
    /// Established connections. UDP flows are never active.
    pub active: u32,
    pub inactive: u32,
}

/// Whether a write makes a new entry in the table, or changes one that is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    Add,
    Change,
}

/// Whether IPVS is in the kernel, or among its modules. This needs no privilege, and loads nothing.
pub fn may_be_available() -> bool {
    let has_module = || {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").ok()?;
        let folder = Path::new("/lib/modules").join(release.trim());
        let is_listed = fs::read_to_string(folder.join("modules.dep")).is_ok_and(|list| list.contains("/ip_vs.ko"));
        // OpenWrt keeps its modules in one folder, with no list.
        Some(is_listed || folder.join("ip_vs.ko").exists())
    };
    Path::new("/proc/net/ip_vs").exists() || has_module() == Some(true)
}
