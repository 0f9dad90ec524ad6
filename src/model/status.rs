//! What `keepalivedctl status --json` prints. keepalivedctl(8) describes the fields.
//!
//! Fields are declared in alphabetical order, which is their order in the JSON. `keepalivedctl` meets an
//! older daemon during every upgrade, so a field that is missing takes its default. Times are Unix seconds.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::bfd::SessionStatus;
use super::config::stored::is_default;
use super::pool::Admin;
use super::problem::Problem;
use super::snmp::AgentStatus;
use super::vrrp::State;
use crate::sys::ipvs::Totals;

/// The fields without a default tell a status from any other JSON object.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bfd: Vec<SessionStatus>,
    pub dataplane: Option<String>,
    /// The daemon's name, from the keyword `instance`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub instance: Option<String>,
    pub instances: Vec<InstanceStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub net_namespace: Option<String>,
    /// The worker's.
    pub pid: u32,
    /// The worst first. `None` from a daemon that is too old to look for any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problems: Option<Vec<Problem>>,
    #[serde(default)]
    pub reloads: u64,
    #[serde(default)]
    pub reloads_refused: u64,
    /// Why the restart that began this worker has not had its whole effect.
    #[serde(default)]
    pub restart_error: Option<String>,
    #[serde(default)]
    pub router_id: String,
    pub services: Vec<ServiceStatus>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snmp: Option<AgentStatus>,
    #[serde(default)]
    pub stalled: Vec<StalledJob>,
    #[serde(default)]
    pub started: u64,
    /// The worker has not taken up its whole configuration yet.
    #[serde(default)]
    pub starting: bool,
    /// By interface.
    #[serde(default)]
    pub stray_adverts: BTreeMap<String, u64>,
    #[serde(default)]
    pub time: u64,
    pub version: String,
}

/// A job that has stood still for seconds, or that cannot write what it should.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StalledJob {
    pub cause: String,
    pub job: String,
    pub seconds: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct InstanceStatus {
    pub addresses: Vec<String>,
    pub adjustments: Vec<Adjustment>,
    /// In seconds.
    pub advert_int: f64,
    /// By reason.
    pub adverts_dropped: BTreeMap<String, u64>,
    pub adverts_received: u64,
    pub adverts_sent: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth_hmac: Option<HmacStatus>,
    pub cause: String,
    pub effective_priority: u8,
    pub group: Option<String>,
    pub interface: Option<String>,
    pub master: Option<MasterStatus>,
    pub mismatch: Option<MismatchStatus>,
    pub name: String,
    pub preempt: bool,
    /// In seconds.
    pub preempt_delay: f64,
    pub priority: u8,
    pub repairs: u64,
    pub since: u64,
    pub state: State,
    pub takeovers: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tracks: Vec<TrackStatus>,
    pub version: u8,
    pub vrid: u8,
    pub yielded: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HmacStatus {
    pub active_key: u8,
    pub mode: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TrackStatus {
    pub kind: String,
    pub name: String,
    /// It completes "KIND NAME ...".
    pub result: String,
}

/// A tracker's effect on the priority.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Adjustment {
    pub by: i64,
    pub cause: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MasterStatus {
    pub address: Option<IpAddr>,
    /// In seconds.
    pub advert_int: f64,
    /// Whether the master is this host.
    pub local: bool,
    pub priority: u8,
}

/// A recent advert that disagreed with the configuration.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MismatchStatus {
    pub message: String,
    /// A key of `adverts_dropped`.
    pub reason: String,
    pub seconds_ago: u64,
    pub source: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ServiceStatus {
    /// It has its quorum only because backup servers stand in.
    #[serde(skip_serializing_if = "is_default")]
    pub by_backups: bool,
    /// Why the kernel does not hold the service as it should.
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold_address: Option<HoldStatus>,
    pub name: String,
    /// In seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistence_timeout: Option<u32>,
    pub quorum: bool,
    pub real_servers: Vec<ServerStatus>,
    pub scheduler: String,
    #[serde(skip_serializing_if = "is_default")]
    pub snat: bool,
    pub sorry_server: Option<SorryStatus>,
    pub suspended: bool,
    /// `None` if the kernel does not report them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub totals: Option<Totals>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HoldStatus {
    pub device: String,
    /// Why the address is not where it should be.
    pub error: Option<String>,
    pub held: bool,
    pub yielded: bool,
}

impl HoldStatus {
    pub fn describe(&self) -> String {
        let place = if self.held { "held on" } else { "withdrawn from" };
        format!("its address is {place} {}", self.device)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SorryStatus {
    pub active: bool,
    pub connections: Option<u32>,
    pub name: String,
    /// `None` if the kernel does not report them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub totals: Option<Totals>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ServerStatus {
    pub address: String,
    pub admin: Admin,
    #[serde(skip_serializing_if = "is_default")]
    pub backup: bool,
    pub checks_failed: u64,
    pub checks_passed: u64,
    pub configured_weight: u32,
    /// `None` if the kernel does not report them.
    pub connections: Option<u32>,
    pub health: ServerHealth,
    pub in_pool: bool,
    pub last_failure: Option<String>,
    pub latency_ms: Option<f64>,
    /// `ADDRESS:PORT`.
    pub name: String,
    /// From `keepalivedctl weight`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator_weight: Option<u32>,
    /// While it is down and passes, until its `rise`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passes_needed: Option<u32>,
    pub port: u16,
    /// How much of its share it has, during its slow start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slow_start_percent: Option<u32>,
    /// `None` if the kernel does not report them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub totals: Option<Totals>,
    /// 0 while the server is out of the pool.
    pub weight: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum ServerHealth {
    Up,
    Down,
    /// The checks have not given a verdict yet.
    #[default]
    Unknown,
}

impl ServerHealth {
    pub const ALL: [ServerHealth; 3] = [ServerHealth::Up, ServerHealth::Down, ServerHealth::Unknown];

    pub fn name(self) -> &'static str {
        match self {
            ServerHealth::Up => "UP",
            ServerHealth::Down => "DOWN",
            ServerHealth::Unknown => "UNKNOWN",
        }
    }
}

/// A status in the form of release 0.1.0, with every optional part both present and absent.
#[cfg(test)]
pub const RELEASED: &str = concat!(
    r#"{"dataplane":"nftables","instances":[{"addresses":["192.0.2.100/32","192.0.2.101/32","192.0.2.102/32","#,
    r#""192.0.2.103/32"],"adjustments":[{"by":-20,"cause":"script s failed"}],"advert_int":1.0,"#,
    r#""adverts_dropped":{"password":4,"ttl":0},"adverts_received":7,"adverts_sent":3,"cause":"outranked","#,
    r#""effective_priority":80,"group":"G","interface":"eth0","master":{"address":"192.0.2.2","advert_int":2.0,"#,
    r#""local":false,"priority":150},"mismatch":{"message":"192.0.2.3 sends VRID 51 with another password","#,
    r#""reason":"password","seconds_ago":2,"source":"192.0.2.3"},"name":"A","preempt":true,"preempt_delay":0.0,"#,
    r#""priority":100,"repairs":5,"since":1700000100,"state":"BACKUP","takeovers":1,"version":3,"vrid":51,"#,
    r#""yielded":true}],"pid":42,"reloads":2,"reloads_refused":1,"router_id":"lb1","services":[{"error":null,"#,
    r#""name":"192.0.2.100:80/tcp","quorum":false,"real_servers":[{"address":"198.51.100.1","admin":"drained","#,
    r#""checks_failed":6,"checks_passed":9,"configured_weight":3,"connections":8,"health":"DOWN","in_pool":false,"#,
    r#""last_failure":"connection refused","latency_ms":0.251,"name":"198.51.100.1:80","port":80,"weight":0},"#,
    r#"{"address":"198.51.100.2","admin":"enabled","checks_failed":0,"checks_passed":0,"configured_weight":1,"#,
    r#""connections":null,"health":"UNKNOWN","in_pool":true,"last_failure":null,"latency_ms":null,"#,
    r#""name":"198.51.100.2:80","port":80,"weight":1}],"scheduler":"wrr","sorry_server":{"active":true,"#,
    r#""connections":0,"name":"198.51.100.9:80"},"suspended":false}],"started":1700000000,"#,
    r#""stray_adverts":{"eth0":11},"time":1700000130,"version":"0.1.0"}"#,
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_status_is_written_back_with_only_fields_added() {
        let status: Status = serde_json::from_str(RELEASED).unwrap();
        let mut written = serde_json::to_string(&status).unwrap();
        for added in [r#""restart_error":null,"#, r#""stalled":[],"#, r#""starting":false,"#] {
            written = written.replace(added, "");
        }
        assert_eq!(written, RELEASED);
    }

    #[test]
    fn fields_may_be_missing_or_unknown_but_not_all_of_them() {
        let other = r#"{"newer":[],"instances":[{"name":"A","new":1}],"pid":1,"services":[],"version":"9"}"#;
        assert_eq!(serde_json::from_str::<Status>(other).unwrap().instances[0].name, "A");
        assert!(serde_json::from_str::<Status>("{}").is_err());
    }
}
