//! Load balancing: the one thread that writes the pools to the kernel.

mod backend;
mod ipvs;
mod nftables;
mod sync_daemon;
mod tunnels;
mod writer;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use backend::{Backend, Outcome, Pass};

pub use backend::{Chosen, OpenError, choose, load_ipvs};
pub use sync_daemon::Synchronisation;
pub use writer::{remove_leftover, spawn};

use crate::model::config::{Timeouts, VirtualServer};
use crate::model::pool::Pool;
use crate::model::record::Balancing;

pub enum Command {
    Plan(Plan),
    Pool(Pool),
    Synchronise(Option<Synchronisation>),
    /// Is answered once everything before it is in the kernel.
    Flush,
    Survey,
}

pub enum Event {
    /// These leftovers of a plan have gone.
    Swept(Vec<Balancing>),
    Flushed {
        flushes: u32,
    },
    Surveyed(Survey),
}

#[derive(Default)]
pub struct Plan {
    pub backend: Option<Chosen>,
    pub services: Vec<Arc<VirtualServer>>,
    /// What the daemon has made, and no longer wants.
    pub leftovers: Vec<Balancing>,
    /// Empty all of IPVS, which only `lvs_flush` and `lvs_flush_on_stop` ask for.
    pub flush: bool,
    pub timeouts: Option<Timeouts>,
}

pub struct Survey {
    /// `None` if the kernel does not tell.
    pub connections: Option<Connections>,
    /// By service name.
    pub errors: HashMap<String, String>,
}

/// Active connections, by service name and server.
pub type Connections = HashMap<String, HashMap<SocketAddr, u32>>;
