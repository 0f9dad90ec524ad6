//! Virtual servers and their real servers.

use super::{Check, Command};
use crate::sys::ipvs::{Destination, Policy, ServiceKey};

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
