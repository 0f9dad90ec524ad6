//! The servers of a pool: how each is, and what the kernel should hold for it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::config::VirtualServer;
use crate::sys::ipvs::{Destination, Forwarding, ServiceKey};

/// What an operator has asked for a server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Admin {
    #[default]
    Enabled,
    Drained,
    Disabled,
}

impl Admin {
    pub const NAMES: &[(&str, Admin)] =
        &[("enabled", Admin::Enabled), ("drained", Admin::Drained), ("disabled", Admin::Disabled)];

    pub fn name(self) -> &'static str {
        Admin::NAMES[self as usize].0
    }
}

/// An operator's order for a server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Admin(Admin),
    /// `None` for the weight that the configuration and the checks give.
    Weight(Option<u32>),
}

impl Order {
    /// It completes "the server is ...".
    pub fn describe(self) -> String {
        match self {
            Order::Admin(admin) => admin.name().into(),
            Order::Weight(Some(weight)) => format!("set to weight {weight}"),
            Order::Weight(None) => "set to its configured weight".into(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Health {
    pub up: bool,
    /// Added to the configured weight by dynamic checks.
    pub adjustment: i64,
    pub admin: Admin,
    /// The operator's, which replaces any other.
    pub weight: Option<u32>,
}

impl Health {
    pub fn after(self, order: Order) -> Health {
        match order {
            Order::Admin(admin) => Health { admin, ..self },
            Order::Weight(weight) => Health { weight, ..self },
        }
    }

    /// Whether an operator keeps new connections away from the server.
    pub fn is_draining(self) -> bool {
        self.admin == Admin::Drained || self.weight == Some(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Member {
    pub destination: Destination,
    /// False for a failed server that is kept at weight 0: its clients should move.
    pub alive: bool,
    /// Its weight is 0 by an order, so its clients must be served by the others.
    pub draining: bool,
    /// It is in its slow start, so weights must count whatever the scheduler.
    pub growing: bool,
}

pub struct Pool {
    pub spec: Arc<VirtualServer>,
    pub members: Vec<Member>,
}

impl Member {
    /// Only NAT can change the port. A server with none gets the service's.
    pub fn towards(&self, key: ServiceKey) -> Destination {
        let mut destination = self.destination;
        if destination.forwarding != Forwarding::Nat || destination.address.port() == 0 {
            destination.address.set_port(key.port());
        }
        destination
    }
}
