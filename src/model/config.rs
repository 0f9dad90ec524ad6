//! The configuration, resolved: defaults are filled in, and references are known to be good.

use std::collections::HashSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU8;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::check::Check;
pub use crate::config::command::{Command, RunAs};
use crate::sys::ip::{Family, Mac};
use crate::sys::ipvs::{Destination, Policy, ServiceKey, SyncSettings};
use crate::sys::link::Address;
use crate::sys::process::Scheduling;
use crate::sys::route::{Route, Rule};

#[derive(Debug, Default, PartialEq)]
pub struct Config {
    pub global: Global,
    pub tls: TlsFiles,
    pub trackers: Vec<Arc<Tracker>>,
    pub instances: Vec<Arc<Instance>>,
    pub groups: Vec<Group>,
    pub statics: Resources,
    pub servers: Vec<Arc<VirtualServer>>,
    /// Every interface that is named anywhere.
    pub interfaces: HashSet<String>,
}

impl Config {
    pub fn is_empty(&self) -> bool {
        self.instances.is_empty() && self.servers.is_empty() && self.statics == Resources::default()
    }
}

/// Bytes that no formatting can show.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Global {
    pub router_id: String,
    pub mail: Mail,
    pub mail_vrrp: Option<bool>,
    pub mail_checks: Option<bool>,
    pub no_fault_mail: bool,
    pub script_user: Option<RunAs>,
    pub script_security: bool,
    pub notify_timeout: Duration,
    pub startup: Hook,
    pub shutdown: Hook,
    /// For all events, for VRRP and for load balancing.
    pub fifos: [Fifo; 3],
    pub fifo_states_on_reload: bool,
    pub default_interface: String,
    pub startup_delay: Duration,
    pub vmac_prefix: String,
    pub vrrp_scheduling: Scheduling,
    pub checker_scheduling: Scheduling,
    pub no_swap: bool,
    pub nftables: String,
    pub nftables_priority: i32,
    pub metrics: Option<SocketAddr>,
    pub balancer: Balancer,
    pub sync_daemon: Option<SyncDaemon>,
    pub log_all_failures: bool,
    pub notify_initial_up: bool,
    /// What each instance starts from.
    pub defaults: InstanceOptions,
    pub multicast: Multicast,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Multicast(pub IpAddr, pub IpAddr);

impl Default for Multicast {
    fn default() -> Multicast {
        Multicast(Ipv4Addr::new(224, 0, 0, 18).into(), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x12).into())
    }
}

/// A command with a time limit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hook {
    pub command: Option<Command>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fifo {
    pub path: Option<PathBuf>,
    pub owner: Option<RunAs>,
    pub script: Option<Command>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum MailTls {
    #[default]
    None,
    StartTls,
    Implicit,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Mail {
    pub to: Vec<String>,
    pub from: String,
    pub server: Option<String>,
    pub port: Option<u16>,
    pub helo: String,
    pub timeout: Duration,
    pub tls: MailTls,
    pub ca: Option<PathBuf>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsFiles {
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub password: Option<Secret>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Dataplane {
    #[default]
    Auto,
    Ipvs,
    Nftables,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Balancer {
    pub dataplane: Dataplane,
    /// TCP, TCP after FIN, and UDP; 0 leaves one as it is.
    pub timeouts: [u32; 3],
    pub flush_at_start: bool,
    pub flush_at_stop: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SyncDaemon {
    pub settings: SyncSettings,
    /// Whose state picks the role. With none, both roles run.
    pub instance: Option<String>,
    pub id_given: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vrid(pub NonZeroU8);

impl Vrid {
    pub fn get(self) -> u8 {
        self.0.get()
    }
}

/// From 1 to 255. The 0 of a resigning master exists only on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority(u8);

impl Priority {
    pub const LOWEST: Priority = Priority(1);
    pub const DEFAULT: Priority = Priority(100);
    pub const OWNER: Priority = Priority(255);

    pub fn new(value: u8) -> Option<Priority> {
        (value > 0).then_some(Priority(value))
    }

    pub fn get(self) -> u8 {
        self.0
    }

    /// Tracking neither moves an owner nor makes one.
    pub fn adjusted(self, by: i64) -> Priority {
        if self == Priority::OWNER { self } else { Priority((i64::from(self.0) + by).clamp(1, 254) as u8) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    #[default]
    V2 = 2,
    V3 = 3,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Auth {
    #[default]
    None,
    /// Each holds exactly 8 bytes.
    Pass(Secret),
    Ah(Secret),
}

impl Auth {
    pub fn name(&self) -> &'static str {
        match self {
            Auth::None => "none",
            Auth::Pass(_) => "PASS",
            Auth::Ah(_) => "AH",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Lease {
    /// Replaced by a number once all instances are known.
    #[default]
    Automatic,
    Seconds(u32),
    Off,
}

/// Gratuitous ARP, and its IPv6 counterpart. A zero delay or refresh means never.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Garp {
    pub repeat: u32,
    pub delay: Duration,
    pub lower_repeat: Option<u32>,
    pub lower_delay: Option<Duration>,
    pub refresh: Duration,
    pub refresh_repeat: u32,
    pub extra_refresh: Duration,
    /// The least time between two ARP packets, and between two neighbour advertisements.
    pub gaps: [Duration; 2],
}

/// The options of an instance whose defaults `global_defs` can set.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct InstanceOptions {
    pub version: Version,
    pub strict: bool,
    pub down_adverts: u8,
    pub lower_prio_no_advert: bool,
    pub higher_prio_send_advert: bool,
    pub skip_address_check: bool,
    pub check_source: bool,
    pub plain_checksum: bool,
    pub priority_changes: bool,
    pub lease: Lease,
    pub garp: Garp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peer {
    pub address: IpAddr,
    /// The least and greatest TTL accepted from it.
    pub ttl: (u8, u8),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Vmac {
    pub name: String,
    pub mac: Mac,
    /// Adverts leave with the base interface's MAC.
    pub transmit_on_base: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Instance {
    pub name: String,
    /// Only a unicast instance may lack one.
    pub interface: Option<String>,
    pub vrid: Vrid,
    pub priority: Priority,
    pub family: Family,
    pub interval: Duration,
    pub preempt: bool,
    pub preempt_delay: Duration,
    pub auth: Auth,
    pub source: Option<IpAddr>,
    pub track_source: bool,
    pub multicast: IpAddr,
    /// Empty for multicast.
    pub peers: Vec<Peer>,
    pub unicast_ttl: u8,
    pub fault_without_peer: bool,
    pub vmac: Option<Vmac>,
    pub accept: bool,
    pub ignore_link: bool,
    pub promote_secondaries: bool,
    /// The addresses listed in adverts.
    pub advertised: Vec<IpAddr>,
    pub resources: Resources,
    /// Its own, and those of its group.
    pub tracks: Vec<Track>,
    pub hooks: Hooks,
    pub group: Option<String>,
    pub options: InstanceOptions,
}

impl Instance {
    /// The lifetime of its addresses, in seconds.
    pub fn lease(&self) -> Option<u32> {
        if let Lease::Seconds(seconds) = self.options.lease { Some(seconds) } else { None }
    }
}

/// Something to keep in the kernel.
#[derive(Clone, Debug, PartialEq)]
pub struct Kept<T> {
    pub item: T,
    /// Put back if someone removes it.
    pub tracked: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Vip {
    pub address: Address,
    pub dev: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resources {
    pub addresses: Vec<Kept<Vip>>,
    pub routes: Vec<Kept<Route>>,
    pub rules: Vec<Kept<Rule>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hooks {
    pub master: Option<Command>,
    pub backup: Option<Command>,
    pub fault: Option<Command>,
    pub stop: Option<Command>,
    pub deleted: Option<Command>,
    /// Removal by a reload is reported as DELETED instead of FAULT.
    pub reports_deletion: bool,
    pub lower_priority: Option<Command>,
    pub any: Option<Command>,
    pub mail: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Group {
    pub name: String,
    pub members: Vec<String>,
    pub hooks: Hooks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum TrackKind {
    Interface,
    Script,
    File,
    Process,
}

impl TrackKind {
    pub fn name(self) -> &'static str {
        ["interface", "script", "file", "process"][self as usize]
    }
}

/// A weight of 0 makes a failure a fault.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Weight {
    pub value: i32,
    pub reverse: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Track {
    pub kind: TrackKind,
    pub name: String,
    pub weight: Weight,
}

#[derive(Debug, PartialEq)]
pub struct Tracker {
    pub name: String,
    pub weight: Weight,
    pub subject: Subject,
}

#[derive(Debug, PartialEq)]
pub enum Subject {
    Script(TrackedScript),
    File(TrackedFile),
    Process(TrackedProcess),
}

impl Tracker {
    pub fn kind(&self) -> TrackKind {
        match self.subject {
            Subject::Script(_) => TrackKind::Script,
            Subject::File(_) => TrackKind::File,
            Subject::Process(_) => TrackKind::Process,
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct TrackedScript {
    pub command: Command,
    pub interval: Duration,
    pub timeout: Duration,
    pub rise: u32,
    pub fall: u32,
    pub starts_failed: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TrackedFile {
    pub path: PathBuf,
    /// What is written at start, if the file is missing or `overwrite` is set.
    pub initial: Option<i32>,
    pub overwrite: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ParameterMatch {
    #[default]
    Unset,
    Exact,
    Partial,
    Initial,
}

#[derive(Debug, Default, PartialEq)]
pub struct TrackedProcess {
    pub words: Vec<String>,
    pub parameters: ParameterMatch,
    pub full_command: bool,
    pub least: Option<u32>,
    pub most: Option<u32>,
    pub up_delay: Duration,
    pub down_delay: Duration,
}

#[derive(Debug, Default, PartialEq)]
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
    pub servers: Vec<RealServer>,
}

#[derive(Debug, PartialEq)]
pub struct RealServer {
    pub destination: Destination,
    /// A failure sets the weight to 0 instead of removing the server.
    pub inhibit: bool,
    pub mail: bool,
    pub notify_up: Option<Box<Command>>,
    pub notify_down: Option<Box<Command>>,
    pub checks: Vec<Check>,
}
