//! What keepalived's three dump files are made from.

use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;

use super::Map;
use super::config::{Config, Instance};
use super::status::MasterStatus;
use super::vrrp::State;

#[derive(Default)]
pub struct Facts {
    pub config: Arc<Config>,
    pub routers: Vec<RouterFacts>,
    /// The trackers', by kind and name.
    pub readings: Map<String, i64>,
    /// The names of the tracked scripts that are running.
    pub running: Vec<String>,
    /// How many of each tracked process are running, by tracker.
    pub processes: Map<String, u32>,
    /// The name that tells this daemon from others.
    pub daemon: Option<String>,
}

pub struct RouterFacts {
    pub spec: Arc<Instance>,
    pub state: State,
    /// In Unix time.
    pub since: u64,
    /// With tracking applied.
    pub priority: u8,
    pub source: Option<IpAddr>,
    /// The other router that a backup follows.
    pub master: Option<MasterStatus>,
    pub counters: Counters,
}

/// With keepalived's names.
#[derive(Default, Serialize)]
pub struct Counters {
    pub advert_rcvd: u64,
    pub advert_sent: u64,
    pub become_master: u64,
    pub release_master: u64,
    pub packet_len_err: u64,
    pub advert_interval_err: u64,
    pub ip_ttl_err: u64,
    pub invalid_type_rcvd: u64,
    pub addr_list_err: u64,
    pub invalid_authtype: u64,
    pub authtype_mismatch: u64,
    pub auth_failure: u64,
    pub pri_zero_rcvd: u64,
    pub pri_zero_sent: u64,
}
