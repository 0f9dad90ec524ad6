//! What the load-balancing writer has been told, and whether it has caught up.

use std::sync::Arc;

use crate::lvs::{Chosen, Command, Plan, Purpose, SideTable, Synchronisation};
use crate::model::Set;
use crate::model::config::{Config, Marking, VirtualServer};
use crate::model::record::{Balancing, Owned};
use crate::plan::Effect;
use crate::plan::ownership::Ownership;
use crate::plan::turn::Turn;

#[derive(Default)]
pub struct Writer {
    /// The thread starts with its first command.
    pub is_running: bool,
    /// The record's entries that the last plan needs.
    wanted: Set<Balancing>,
    synchronisation: Option<Synchronisation>,
    /// Something has been sent to it or to a checker since the last flush.
    pub needs_flush: bool,
    unanswered_flushes: u32,
}

/// The record's entries that `services` need.
pub fn entries(config: &Config, services: &[Arc<VirtualServer>], backend: Option<&Chosen>) -> Set<Balancing> {
    let mut entries = Set::default();
    match backend {
        Some(Chosen::Ipvs) => {
            for spec in services {
                entries.extend(spec.ipvs_keys().iter().copied().map(Balancing::Service));
            }
        }
        Some(Chosen::Nftables { table }) => _ = entries.insert(Balancing::Table(table.clone())),
        None => {}
    }
    for table in side_tables(config, services, backend) {
        entries.insert(Balancing::Table(table.name));
    }
    if let Some(daemon) = &config.global.sync_daemon {
        entries.insert(Balancing::SyncDaemon(daemon.settings.clone()));
    }
    entries
}

pub fn side_tables(config: &Config, services: &[Arc<VirtualServer>], backend: Option<&Chosen>) -> Vec<SideTable> {
    let mut tables = Vec::new();
    let Marking { table, priority, .. } = &config.global.balancer.marking;
    if let Some(name) = table
        && backend == Some(&Chosen::Ipvs)
        && services.iter().any(|spec| spec.group_mark.is_some())
    {
        tables.push(SideTable::new(name.clone(), Purpose::Marks { priority: *priority }));
    }
    if services.iter().any(|spec| spec.snat) {
        tables.push(SideTable::new(format!("{}_snat", config.global.nftables), Purpose::Snat));
    }
    tables
}

impl Writer {
    /// Claims `wanted`, and sends `plan` with the rest of the record's entries to sweep.
    pub fn plan(&mut self, mut plan: Plan, wanted: Set<Balancing>, ownership: &mut Ownership, turn: &mut Turn) {
        for entry in ownership.entries() {
            if let Owned::Balancer(entry) = entry
                && !wanted.contains(entry)
            {
                plan.leftovers.push(entry.clone());
            }
        }
        for entry in &wanted {
            ownership.claim(Owned::Balancer(entry.clone()));
        }
        self.wanted = wanted;
        if plan.leftovers.iter().any(|entry| matches!(entry, Balancing::SyncDaemon(_))) {
            self.synchronisation = None;
        }
        let has_work = !self.wanted.is_empty() || !plan.leftovers.is_empty() || plan.flush || plan.timeouts.is_some();
        if self.is_running || has_work {
            self.is_running = true;
            self.needs_flush = true;
            turn.push(Effect::Writer(Command::Plan(plan)));
        }
    }

    /// The writer has removed these. One may have been wanted again since.
    pub fn swept(&self, entries: Vec<Balancing>, ownership: &mut Ownership) {
        for entry in entries.into_iter().filter(|entry| !self.wanted.contains(entry)) {
            ownership.forget(&Owned::Balancer(entry));
        }
    }

    pub fn synchronise(&mut self, wanted: Option<Synchronisation>, turn: &mut Turn) {
        if self.is_running && wanted != self.synchronisation {
            self.synchronisation = wanted.clone();
            self.needs_flush = true;
            turn.push(Effect::Writer(Command::Synchronise(wanted)));
        }
    }

    /// Call it once the checkers have sent their pools.
    pub fn flush(&mut self, turn: &mut Turn) {
        if std::mem::take(&mut self.needs_flush) && self.is_running {
            self.unanswered_flushes += 1;
            turn.push(Effect::Writer(Command::Flush));
        }
    }

    pub fn flushed(&mut self, count: u32) {
        self.unanswered_flushes = self.unanswered_flushes.saturating_sub(count);
    }

    pub fn is_settled(&self) -> bool {
        !self.needs_flush && self.unanswered_flushes == 0
    }
}
