//! Trackers, and the references that instances make to them.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stored;
use super::{Check, Command};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrackKind {
    Interface,
    Script,
    File,
    Process,
    Bfd,
    Check,
    /// Its name is the address and port.
    VirtualServer,
}

impl TrackKind {
    pub fn name(self) -> &'static str {
        match self {
            TrackKind::Interface => "interface",
            TrackKind::Script => "script",
            TrackKind::File => "file",
            TrackKind::Process => "process",
            TrackKind::Bfd => "bfd",
            TrackKind::Check => "check",
            TrackKind::VirtualServer => "virtual_server",
        }
    }

    /// Whether it tries something from time to time, and has a `rise` and a `fall`.
    pub fn probes(self) -> bool {
        matches!(self, TrackKind::Script | TrackKind::Check)
    }
}

/// A weight of 0 makes a failure a fault.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Weight {
    pub value: i32,
    pub reverse: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Track {
    pub kind: TrackKind,
    pub name: String,
    pub weight: Weight,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Tracker {
    pub name: String,
    pub weight: Weight,
    pub subject: Subject,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    Script(TrackedScript),
    File(TrackedFile),
    Process(TrackedProcess),
    Bfd(Bfd),
    Check(TrackedCheck),
}

impl Tracker {
    pub fn kind(&self) -> TrackKind {
        match self.subject {
            Subject::Script(_) => TrackKind::Script,
            Subject::File(_) => TrackKind::File,
            Subject::Process(_) => TrackKind::Process,
            Subject::Bfd(_) => TrackKind::Bfd,
            Subject::Check(_) => TrackKind::Check,
        }
    }

    pub fn checks(&self) -> &[Check] {
        if let Subject::Check(tracked) = &self.subject { &tracked.checks } else { &[] }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct TrackedScript {
    pub command: Command,
    pub interval: Duration,
    pub timeout: Duration,
    pub rise: u32,
    pub fall: u32,
    pub starts_failed: bool,
}

/// A `vrrp_check`. Its interval, rise and fall are in its checks.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct TrackedCheck {
    /// Never empty. All must pass.
    pub checks: Vec<Check>,
    pub starts_failed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TrackedFile {
    #[serde(with = "stored::path")]
    pub path: PathBuf,
    /// What is written at start, if the file is missing or `overwrite` is set.
    pub initial: Option<i32>,
    pub overwrite: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ParameterMatch {
    #[default]
    Unset,
    Exact,
    Partial,
    Initial,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TrackedProcess {
    pub words: Vec<String>,
    pub parameters: ParameterMatch,
    pub full_command: bool,
    #[serde(rename = "quorum")]
    pub least: Option<u32>,
    #[serde(rename = "quorum_max")]
    pub most: Option<u32>,
    pub up_delay: Duration,
    pub down_delay: Duration,
}

/// A `bfd_instance`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bfd {
    pub path: BfdPath,
    pub min_rx: Duration,
    pub min_tx: Duration,
    pub idle_tx: Duration,
    pub multiplier: u8,
    pub passive: bool,
    pub ttl: u8,
    /// How far below `ttl` that of a received packet may be.
    pub max_hops: u8,
    pub for_vrrp: bool,
    pub for_checks: bool,
}

/// If any of this changes, it is another session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BfdPath {
    pub neighbor_ip: IpAddr,
    /// The zone of a link-local neighbour.
    pub interface: Option<String>,
    pub source_ip: Option<IpAddr>,
    pub multihop: bool,
}
