//! What `global_defs` and the `SSL` block set.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stored;
use super::vrrp::Vrid;
use super::{Command, Files, InstanceOptions, Process, RunAs, Secret, Snmp};
use crate::sys::ip::Family;
use crate::sys::ipvs::SyncSettings;
use crate::sys::scheduling::Scheduling;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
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
    #[serde(rename = "nftables_table")]
    pub nftables: String,
    pub nftables_priority: i32,
    pub metrics: Option<SocketAddr>,
    pub balancer: Balancer,
    pub sync_daemon: Option<SyncDaemon>,
    pub log_all_failures: bool,
    pub notify_initial_up: bool,
    /// What each instance starts from.
    #[serde(rename = "instance_defaults")]
    pub defaults: InstanceOptions,
    pub multicast: Multicast,
    #[serde(default)]
    pub delay_after_boot: Duration,
    #[serde(default)]
    pub bfd_scheduling: Scheduling,
    /// These two serve only while the file is read.
    #[serde(default)]
    pub iproute_etc_dir: Option<String>,
    #[serde(default)]
    pub iproute_usr_dir: Option<String>,
    #[serde(default)]
    pub vmac_addr_prefix: Option<String>,
    #[serde(default)]
    pub process: Process,
    #[serde(default)]
    pub files: Files,
    #[serde(default)]
    pub nftables_counters: bool,
    #[serde(default)]
    pub disable_local_igmp: bool,
    #[serde(default)]
    pub snmp: Snmp,
}

/// The groups that adverts go to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Multicast {
    pub v4: IpAddr,
    pub v6: IpAddr,
}

/// RFC 5798, sections 5.1.1.2 and 5.1.2.2.
impl Default for Multicast {
    fn default() -> Multicast {
        Multicast { v4: Ipv4Addr::new(224, 0, 0, 18).into(), v6: Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x12).into() }
    }
}

/// A command with a time limit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hook {
    pub command: Option<Command>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fifo {
    #[serde(default, with = "stored::optional_path")]
    pub path: Option<PathBuf>,
    pub owner: Option<RunAs>,
    pub script: Option<Command>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MailTls {
    #[default]
    None,
    StartTls,
    Implicit,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mail {
    pub to: Vec<String>,
    pub from: String,
    pub server: Option<String>,
    pub port: Option<u16>,
    pub helo: String,
    pub timeout: Duration,
    pub tls: MailTls,
    #[serde(default, with = "stored::optional_path")]
    pub ca: Option<PathBuf>,
    pub user: Option<String>,
    #[serde(default, with = "stored::optional_path")]
    pub password_file: Option<PathBuf>,
}

#[cfg(any(feature = "smtp", feature = "snmp"))]
impl Mail {
    pub fn port(&self) -> u16 {
        self.port.unwrap_or(if self.tls == MailTls::Implicit { 465 } else { 25 })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TlsFiles {
    #[serde(default, with = "stored::optional_path")]
    pub ca: Option<PathBuf>,
    #[serde(default, with = "stored::optional_path")]
    pub certificate: Option<PathBuf>,
    #[serde(default, with = "stored::optional_path")]
    pub key: Option<PathBuf>,
    pub password: Option<Secret>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Dataplane {
    #[default]
    Auto,
    Ipvs,
    Nftables,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Balancer {
    pub dataplane: Dataplane,
    pub timeouts: Timeouts,
    pub flush_at_start: bool,
    pub flush_at_stop: bool,
    #[serde(default)]
    pub marking: Marking,
}

/// `nftables_ipvs`: IPVS gets one fwmark service for each group, and this table marks the group's packets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Marking {
    pub table: Option<String>,
    pub priority: i32,
    pub first_mark: u32,
}

impl Default for Marking {
    fn default() -> Marking {
        Marking { table: None, priority: -1, first_mark: 1000 }
    }
}

/// `lvs_timeouts`, in seconds. 0 leaves one as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeouts {
    pub tcp: u32,
    pub tcp_fin: u32,
    pub udp: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SyncDaemon {
    pub settings: SyncSettings,
    /// Whose state picks the role. With none, both roles run.
    pub instance: Option<String>,
    pub id_given: bool,
}

/// The automatic names of a VMAC, of which it takes the first that is free.
pub fn vmac_names(prefix: &str, vrid: Vrid, family: Family) -> impl Iterator<Item = String> {
    let of_family = (family == Family::V6).then(|| "6".to_owned());
    let infixes = [String::new()].into_iter().chain(of_family).chain((1u32..).map(|rank| rank.to_string()));
    infixes.map(move |infix| format!("{prefix}{infix}.{}", vrid.get()))
}
