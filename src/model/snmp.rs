//! What the SNMP thread is told, and what it reports. A build without the feature `snmp` has no such thread.
#![cfg_attr(not(feature = "snmp"), expect(dead_code))]

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::config::{Config, Instance, VirtualServer};
use super::status::Status;
use super::vrrp::State;
use super::{Map, dump};
use crate::sys::ip::Mac;

pub enum Command {
    Configure(Arc<Config>),
    Facts(Box<Facts>),
    /// The last facts no longer hold.
    Outdated,
    Trap(Trap),
    /// Is answered with `Closed`, once the traps have gone.
    Close,
}

pub enum Event {
    NeedsFacts,
    Changed(AgentStatus),
    Closed,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentStatus {
    pub connected: bool,
    /// Why something is not served.
    pub error: Option<String>,
    /// How many packets from the master agent could not be read.
    pub malformed: u64,
}

/// All that the MIBs are made from. `dump.routers`, `status.instances` and `takeovers` are in one order.
pub struct Facts {
    pub dump: dump::Facts,
    pub status: Arc<Status>,
    pub takeovers: Vec<Takeover>,
    pub links: Map<String, LinkFacts>,
    /// When the master agent started, in Unix time. The thread fills this in.
    pub master_started: u64,
}

#[derive(Clone, Copy, Default)]
pub struct LinkFacts {
    pub index: u32,
    pub mac: Mac,
}

/// Why an instance last became master, with the numbers of RFC 6527.
#[derive(Clone, Copy, Default)]
pub enum Takeover {
    #[default]
    Never = 0,
    Priority = 1,
    Preempted = 2,
    MasterSilent = 3,
}

pub enum Trap {
    /// In both, the state is `None` at a stop.
    Instance(Arc<Instance>, Option<State>),
    Group(String, Option<State>),
    NewMaster {
        spec: Arc<Instance>,
        source: IpAddr,
        reason: Takeover,
    },
    BadAdvert {
        spec: Arc<Instance>,
        source: IpAddr,
        flaw: Flaw,
    },
    Server {
        pool: PoolState,
        address: SocketAddr,
        is_up: bool,
    },
    /// `None` at a stop.
    Quorum(PoolState, Option<bool>),
}

pub struct PoolState {
    pub spec: Arc<VirtualServer>,
    pub servers_up: usize,
}

/// The flaws of an advert that have traps.
#[derive(Clone, Copy)]
pub enum Flaw {
    UnknownAuthType,
    OtherAuthType,
    WrongSecret,
    Ttl,
    Version,
    Checksum,
}
