//! The single writer of the kernel's load-balancing table.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use log::{debug, error, warn};
use mio::{Events, Token};

use super::inspector::{self, Occasion, Task, View};
use super::nftables::flows::may_carry_udp;
use super::nftables::side_table::SideTable;
use super::{Backend, Chosen, Command, Event, OpenError, Outcome, Pass, Plan, Synchronisation, sync_daemon};
use crate::model::config::{Timeouts, VirtualServer};
use crate::model::job::Job;
use crate::model::pool::Pool;
use crate::model::record::Balancing;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::ipvs::Ipvs;
use crate::sys::nft::{Table, anchor};
use crate::sys::{describe, is_errno, unless};

/// How often the kernel's table is compared with what it should be.
const AUDIT: Duration = Duration::from_secs(5);
/// On a slow host with a large table, audits get at most one part in this many of the time.
const AUDIT_SHARE: u32 = 20;
const LONGEST_AUDIT_GAP: Duration = Duration::from_secs(60);
/// Something that keeps changing the table gets an answer no more often than this.
const REPAIR_GAP: Duration = Duration::from_millis(200);
const TABLE: Token = Token(0);
/// How many commands are taken before their changes are written.
const MOST_PER_TURN: usize = 10_000;

struct Writer {
    reactor: Reactor<Command>,
    events: Sender<Event>,
    inspector: Sender<Task>,
    tcp_seconds: u32,
    chosen: Option<Chosen>,
    /// `chosen`, once it has been opened.
    backend: Option<Box<dyn Backend>>,
    /// In the order of the configuration.
    services: Vec<Arc<VirtualServer>>,
    planned: HashMap<String, Arc<VirtualServer>>,
    pools: HashMap<String, Arc<Pool>>,
    changed: HashSet<String>,
    /// The plan is new. Nothing is written until every checker has answered it, so that a restart
    /// or reload never shows the kernel a partial table.
    replanned: bool,
    flushes: u32,
    errors: HashMap<String, String>,
    synchronisation: Option<Synchronisation>,
    sync_error: Option<String>,
    side_tables: Vec<SideTable>,
    /// The anchor could not be made yet, and each audit tries again.
    owes_anchor: bool,
}

pub fn spawn(watchdog: &Watchdog<Job>, events: Sender<Event>) -> io::Result<Sender<Command>> {
    watchdog.spawn(Job::Writer, |own, reactor| {
        let writer = Writer {
            inspector: inspector::spawn(watchdog, events.clone(), own.clone())?,
            tcp_seconds: 0,
            reactor,
            events,
            chosen: None,
            backend: None,
            services: Vec::new(),
            planned: HashMap::new(),
            pools: HashMap::new(),
            changed: HashSet::new(),
            replanned: false,
            flushes: 0,
            errors: HashMap::new(),
            synchronisation: None,
            sync_error: None,
            side_tables: Vec::new(),
            owes_anchor: false,
        };
        Ok(move || writer.run())
    })
}

impl Writer {
    fn run(mut self) {
        let mut events = Events::with_capacity(2);
        let mut next_audit = Moment::now() + AUDIT;
        let mut next_repair = Moment::default();
        loop {
            let now = self.reactor.wait(&mut events, next_audit);
            for _ in 0..MOST_PER_TURN {
                let Some(command) = self.reactor.take() else { break };
                self.obey(command);
            }
            let is_complete = self.pools.len() == self.planned.len();
            if is_complete {
                self.write_changes();
            }
            if self.backend.as_mut().is_some_and(|backend| backend.is_disturbed()) {
                next_audit = next_audit.min(next_repair.max(now));
            }
            if now >= next_audit {
                next_repair = now + REPAIR_GAP;
                let began = Moment::now();
                if is_complete && self.pass(Pass::Audit) {
                    warn!("the kernel's load-balancing table differed from the pools, and was repaired");
                    self.show_inspector(Occasion::Whole);
                    next_audit = Moment::now() + AUDIT;
                } else {
                    next_audit =
                        Moment::now() + ((Moment::now() - began) * AUDIT_SHARE).clamp(AUDIT, LONGEST_AUDIT_GAP);
                }
                self.synchronise();
                if self.owes_anchor {
                    self.keep_anchor();
                }
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Plan(plan) => self.adopt(plan),
            Command::Pool(pool) => {
                // A pool computed from an older configuration is about to be superseded.
                if self.planned.get(&pool.spec.name).is_some_and(|spec| Arc::ptr_eq(spec, &pool.spec)) {
                    self.changed.insert(pool.spec.name.clone());
                    self.pools.insert(pool.spec.name.clone(), Arc::new(pool));
                }
            }
            Command::Synchronise(wanted) => {
                self.synchronisation = wanted;
                self.synchronise();
            }
            Command::Flush => self.flushes += 1,
            Command::Survey => self.inspector.send(Task::Survey(self.errors.clone())),
            Command::Gained(addresses) => _ = self.inspector.offer(|| Task::Gained(addresses)),
            Command::Renew(clients) => {
                for (name, open) in &clients {
                    if let (Some(backend), Some(pool)) = (&mut self.backend, self.pools.get(name)) {
                        self.reactor.pulse.beat();
                        backend.renew_clients(pool, open);
                    }
                }
            }
        }
    }

    fn adopt(&mut self, Plan { backend, services, leftovers, flush, timeouts, side_tables }: Plan) {
        self.replanned |= !side_tables.is_empty();
        self.side_tables = side_tables;
        if backend != self.chosen {
            self.chosen = backend;
            self.backend = None;
            self.replanned = true;
        }
        let tcp_seconds = timeouts.map_or(0, |timeouts| timeouts.tcp);
        self.replanned |= services.len() != self.services.len() || tcp_seconds != self.tcp_seconds;
        self.tcp_seconds = tcp_seconds;
        self.planned = services.iter().map(|spec| (spec.name.clone(), spec.clone())).collect();
        self.services = services;
        self.pools.retain(|name, pool| self.planned.get(name).is_some_and(|spec| Arc::ptr_eq(spec, &pool.spec)));
        self.errors.retain(|name, _| self.planned.contains_key(name));
        self.replanned |= self.pools.len() != self.planned.len();
        if flush && let Ok(mut ipvs) = Ipvs::open() {
            ipvs.flush().unwrap_or_else(|error| warn!("cannot flush IPVS: {}", describe(&error)));
        }
        self.keep_anchor();
        if !leftovers.is_empty() {
            self.sweep(leftovers);
        }
        if let Some(Timeouts { tcp, tcp_fin, udp }) = timeouts
            && !matches!(self.chosen, Some(Chosen::Nftables { .. }))
            && let Err(error) = Ipvs::open().and_then(|mut ipvs| ipvs.set_timeouts([tcp, tcp_fin, udp]))
        {
            warn!("lvs_timeouts has no effect: {}", ipvs_error(&error));
        }
    }

    /// There is an anchor for as long as any table translates connections.
    fn keep_anchor(&mut self) {
        let translating = match &self.chosen {
            _ if self.services.is_empty() => None,
            Some(Chosen::Nftables { table }) => Some(table),
            _ => self.side_tables.iter().find(|table| table.translates()).map(|table| &table.name),
        };
        self.owes_anchor = false;
        let Some(table) = translating else { return anchor::remove() };
        if let Err(error) = anchor::keep(table) {
            debug!("a flush of the ruleset may reset busy connections: {}", describe(&error));
            self.owes_anchor = is_errno(&error, &[libc::EPERM]);
        }
    }

    /// What cannot be removed stays in the record, and the next plan has it tried again.
    fn sweep(&mut self, leftovers: Vec<Balancing>) {
        let mut ipvs = None;
        let mut swept = Vec::new();
        for leftover in leftovers {
            self.reactor.pulse.beat();
            if matches!(leftover, Balancing::SyncDaemon(_)) {
                self.synchronisation = None;
            }
            match remove(&leftover, &mut ipvs) {
                Err(error) if !is_errno(&error, &[libc::ENOENT]) => {
                    warn!("cannot remove an old load-balancing entry: {}", describe(&error));
                }
                _ => swept.push(leftover),
            }
        }
        self.events.send(Event::Swept(swept));
    }

    fn write_changes(&mut self) {
        if self.replanned {
            // In IPVS each service stands alone, and every new one is among the changed.
            let is_piecemeal = self.chosen == Some(Chosen::Ipvs) && self.side_tables.is_empty();
            self.pass(if is_piecemeal { Pass::Changed } else { Pass::Whole });
            self.show_inspector(Occasion::Whole);
        } else if !self.changed.is_empty() {
            self.pass(Pass::Changed);
            let has_udp = self.changed.iter().filter_map(|name| self.pools.get(name)).any(|pool| may_carry_udp(pool));
            self.show_inspector(if has_udp { Occasion::UdpPools } else { Occasion::OtherPools });
        }
        self.replanned = false;
        self.changed.clear();
        if self.flushes > 0 {
            self.events.send(Event::Flushed { flushes: std::mem::take(&mut self.flushes) });
        }
    }

    fn show_inspector(&self, occasion: Occasion) {
        let pools = self.services.iter().filter_map(|spec| self.pools.get(&spec.name)).cloned().collect();
        let view = View { backend: self.chosen.clone(), pools, tcp_seconds: self.tcp_seconds };
        self.inspector.send(Task::View(view, occasion));
    }

    fn open(&self, chosen: &Chosen) -> Result<Box<dyn Backend>, OpenError> {
        let mut backend = chosen.open()?;
        // The audits still find what goes unheard.
        if let Some(fd) = backend.watch() {
            _ = self.reactor.watch(fd, TABLE);
        }
        Ok(backend)
    }

    /// Returns whether the kernel had to be changed.
    fn pass(&mut self, pass: Pass) -> bool {
        let Some(chosen) = self.chosen.as_ref().filter(|_| !self.pools.is_empty()) else { return false };
        let pass = if self.backend.is_none() { Pass::Whole } else { pass };
        let pools: Vec<&Pool> = match pass {
            Pass::Changed => self.changed.iter().filter_map(|name| self.pools.get(name)).map(Arc::as_ref).collect(),
            Pass::Whole | Pass::Audit => {
                self.services.iter().filter_map(|spec| self.pools.get(&spec.name)).map(Arc::as_ref).collect()
            }
        };
        // These come first, because a flow that is balanced without its snat stays so.
        let mut beside = Outcome::default();
        for table in &mut self.side_tables {
            match table.keep(&self.services, pass != Pass::Whole) {
                Ok(changed) => beside.changed |= changed,
                Err(error) => {
                    for Pool { spec, .. } in &pools {
                        beside.errors.extend(table.consequence(spec, &error).map(|cause| (spec.name.clone(), cause)));
                    }
                }
            }
        }
        let mut outcome = match self.backend.take().map_or_else(|| self.open(chosen), Ok) {
            Ok(backend) => self.backend.insert(backend).reconcile(&pools, pass, &|| self.reactor.pulse.beat()),
            Err(error) => {
                let errors = pools.iter().map(|pool| (pool.spec.name.clone(), error.to_string())).collect();
                Outcome { errors, ..Outcome::default() }
            }
        };
        if outcome.needs_whole_pass {
            return self.pass(Pass::Whole);
        }
        outcome.changed |= beside.changed;
        outcome.errors.extend(beside.errors);
        for name in pools.iter().map(|pool| &pool.spec.name) {
            let old = self.errors.remove(name);
            let Some(cause) = outcome.errors.remove(name) else { continue };
            if old.as_ref() != Some(&cause) {
                error!("{name}: {cause}");
            }
            self.errors.insert(name.clone(), cause);
        }
        outcome.changed
    }

    fn synchronise(&mut self) {
        let Some(wanted) = &self.synchronisation else { return };
        let error = sync_daemon::run(wanted).err().map(|error| ipvs_error(&error));
        if let Some(cause) = error.as_ref().filter(|_| error != self.sync_error) {
            error!("cannot synchronise connections on {}: {cause}", wanted.settings.interface);
        }
        self.sync_error = error;
    }
}

fn ipvs_error(error: &io::Error) -> String {
    if is_errno(error, &[libc::ENOENT]) { "it needs IPVS; load the ip_vs module".into() } else { describe(error) }
}

/// For a sweep, when there is no writer.
pub fn remove_leftover(leftover: &Balancing) -> io::Result<()> {
    unless(&[libc::ENOENT], remove(leftover, &mut None)).map(drop)
}

/// `ipvs` is opened when it is first needed. `ENOENT` means that there is nothing to remove.
fn remove(leftover: &Balancing, ipvs: &mut Option<Ipvs>) -> io::Result<()> {
    let key = match leftover {
        Balancing::Table(name) => return Table::open(name)?.delete(),
        Balancing::SyncDaemon(_) => return sync_daemon::stop(&mut Ipvs::open()?),
        Balancing::Service(key) => *key,
    };
    let opened = ipvs.take().map_or_else(Ipvs::open, Ok)?;
    ipvs.insert(opened).delete_service(key)
}
