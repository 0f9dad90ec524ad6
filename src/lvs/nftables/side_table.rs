//! The tables that work beside either back end. They follow the configuration, and not the servers' health.

use std::io;
use std::sync::Arc;

use super::{marks, snat};
use crate::model::config::VirtualServer;
use crate::sys::describe;
use crate::sys::nft::Table;

#[derive(Clone, Copy)]
pub enum Purpose {
    Marks { priority: i32 },
    Snat,
}

pub struct SideTable {
    pub name: String,
    purpose: Purpose,
    /// Open once it has been written.
    table: Option<Table>,
}

impl SideTable {
    pub fn new(name: String, purpose: Purpose) -> SideTable {
        SideTable { name, purpose, table: None }
    }

    pub fn translates(&self) -> bool {
        matches!(self.purpose, Purpose::Snat)
    }

    /// With `is_audit`, the services are those of the last call. Returns whether the kernel had to be changed.
    pub fn keep(&mut self, services: &[Arc<VirtualServer>], is_audit: bool) -> io::Result<bool> {
        let is_current = is_audit && self.table.is_some();
        let mut table = self.table.take().map_or_else(|| Table::open(&self.name), Ok)?;
        let section = || match self.purpose {
            Purpose::Marks { priority } => marks::section(services, priority),
            Purpose::Snat => snat::section(services),
        };
        let changed = (table.refresh()? || !is_current) && table.replace(section())?;
        self.table = Some(table);
        Ok(changed)
    }

    /// What it means for a service that this table cannot be written. `None` if it does not need it.
    pub fn consequence(&self, spec: &VirtualServer, error: &io::Error) -> Option<String> {
        let (is_needed, what, remedy) = match self.purpose {
            Purpose::Marks { .. } => (spec.group_mark.is_some(), "mark its packets", "remove nftables_ipvs"),
            Purpose::Snat => (spec.snat, "do its snat", "it needs Linux 5.10 with nft_masq, nft_chain_nat and nft_ct"),
        };
        is_needed.then(|| format!("nftables cannot {what}: {}; {remedy}", describe(error)))
    }
}
