//! Load balancing: the one thread that writes the pools to the kernel, and one that reads their traffic.

mod backend;
mod diagnosis;
mod host;
mod inspector;
mod ipvs;
mod nftables;
mod sync_daemon;
mod tunnels;
mod writer;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use backend::{Backend, Outcome, Pass};

pub use backend::{Chosen, OpenError, choose, load_ipvs};
pub use nftables::side_table::{Purpose, SideTable};
pub use sync_daemon::Synchronisation;
pub use writer::{remove_leftover, spawn};

use crate::model::Map;
use crate::model::config::{Timeouts, VirtualServer};
use crate::model::pool::Pool;
use crate::model::problem::Problem;
use crate::model::record::Balancing;
use crate::sys::ipvs::Totals;

pub enum Command {
    Plan(Plan),
    Pool(Pool),
    Synchronise(Option<Synchronisation>),
    /// Is answered once everything before it is in the kernel.
    Flush,
    Survey,
    /// These addresses have come to this host.
    Gained(Vec<IpAddr>),
    /// From the inspector.
    Renew(OpenClients),
}

pub enum Event {
    /// These leftovers of a plan have gone.
    Swept(Vec<Balancing>),
    Flushed {
        flushes: u32,
    },
    Surveyed(Survey),
    /// All that there are now.
    Problems(Vec<Problem>),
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
    pub side_tables: Vec<SideTable>,
}

pub struct Survey {
    /// `None` if the kernel does not tell.
    pub usages: Option<Usages>,
    /// By service name.
    pub errors: HashMap<String, String>,
}

/// By service name. A service or server that has had no traffic may be missing.
pub type Usages = HashMap<String, Usage>;

#[derive(Default)]
pub struct Usage {
    pub totals: Totals,
    pub servers: Map<SocketAddr, ServerUsage>,
}

#[derive(Clone, Copy, Default)]
pub struct ServerUsage {
    /// Connections that are open now.
    pub open: u32,
    pub totals: Totals,
}

/// The server of each client that has a connection open, by service name.
pub type OpenClients = HashMap<String, HashMap<IpAddr, SocketAddr>>;
