//! The single writer of the kernel's load-balancing table.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use log::{error, warn};
use mio::Events;

use super::{Backend, Chosen, Command, Event, Outcome, Pass, Plan, Survey, Synchronisation, sync_daemon};
use crate::model::config::{Timeouts, VirtualServer};
use crate::model::job::Job;
use crate::model::pool::Pool;
use crate::model::record::Balancing;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::ip::Family;
use crate::sys::ipvs::{Forwarding, Ipvs};
use crate::sys::link::read_sysctl;
use crate::sys::nft::Table;
use crate::sys::{describe, is_errno, unless};

/// How often the kernel's table is compared with what it should be.
const AUDIT: Duration = Duration::from_secs(5);
/// How many commands are taken before their changes are written.
const MOST_PER_TURN: usize = 10_000;

struct Writer {
    reactor: Reactor<Command>,
    events: Sender<Event>,
    chosen: Option<Chosen>,
    /// `chosen`, once it has been opened.
    backend: Option<Box<dyn Backend>>,
    /// In the order of the configuration.
    services: Vec<Arc<VirtualServer>>,
    planned: HashMap<String, Arc<VirtualServer>>,
    pools: HashMap<String, Pool>,
    changed: HashSet<String>,
    /// The plan is new. Nothing is written until every checker has answered it, so that a restart
    /// or reload never shows the kernel a partial table.
    replanned: bool,
    flushes: u32,
    errors: HashMap<String, String>,
    synchronisation: Option<Synchronisation>,
    sync_error: Option<String>,
}

pub fn spawn(watchdog: &Watchdog<Job>, events: Sender<Event>) -> io::Result<Sender<Command>> {
    watchdog.spawn(Job::Writer, |_, reactor| {
        let writer = Writer {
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
        };
        Ok(move || writer.run())
    })
}

impl Writer {
    fn run(mut self) {
        let mut events = Events::with_capacity(1);
        let mut next_audit = Moment::now() + AUDIT;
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
            if now >= next_audit {
                if is_complete && self.pass(Pass::Audit) {
                    warn!("the kernel's load-balancing table differed from the pools, and was repaired");
                }
                self.synchronise();
                next_audit = Moment::now() + AUDIT;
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
                    self.pools.insert(pool.spec.name.clone(), pool);
                }
            }
            Command::Synchronise(wanted) => {
                self.synchronisation = wanted;
                self.synchronise();
            }
            Command::Flush => self.flushes += 1,
            Command::Survey => {
                let pools: Vec<&Pool> = self.pools.values().collect();
                let connections = self.backend.as_mut().and_then(|backend| backend.connections(&pools).ok());
                self.events.send(Event::Surveyed(Survey { connections, errors: self.errors.clone() }));
            }
        }
    }

    fn adopt(&mut self, Plan { backend, services, leftovers, flush, timeouts }: Plan) {
        if backend != self.chosen {
            self.chosen = backend;
            self.backend = None;
            self.replanned = true;
            warn_of_forwarding(&services);
        }
        self.replanned |= services.len() != self.services.len();
        self.planned = services.iter().map(|spec| (spec.name.clone(), spec.clone())).collect();
        self.services = services;
        self.pools.retain(|name, pool| self.planned.get(name).is_some_and(|spec| Arc::ptr_eq(spec, &pool.spec)));
        self.errors.retain(|name, _| self.planned.contains_key(name));
        self.replanned |= self.pools.len() != self.planned.len();
        if flush && let Ok(mut ipvs) = Ipvs::open() {
            ipvs.flush().unwrap_or_else(|error| warn!("cannot flush IPVS: {}", describe(&error)));
        }
        if !leftovers.is_empty() {
            self.sweep(leftovers);
        }
        if let Some(Timeouts { tcp, tcp_fin, udp }) = timeouts
            && let Err(error) = Ipvs::open().and_then(|mut ipvs| ipvs.set_timeouts([tcp, tcp_fin, udp]))
        {
            warn!("lvs_timeouts has no effect: {}", ipvs_error(&error));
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
            self.pass(Pass::Whole);
        } else if !self.changed.is_empty() {
            self.pass(Pass::Changed);
        }
        self.replanned = false;
        self.changed.clear();
        if self.flushes > 0 {
            self.events.send(Event::Flushed { flushes: std::mem::take(&mut self.flushes) });
        }
    }

    /// Returns whether the kernel had to be changed.
    fn pass(&mut self, pass: Pass) -> bool {
        let Some(chosen) = self.chosen.as_ref().filter(|_| !self.pools.is_empty()) else { return false };
        let pass = if self.backend.is_none() { Pass::Whole } else { pass };
        let pools: Vec<&Pool> = match pass {
            Pass::Changed => self.changed.iter().filter_map(|name| self.pools.get(name)).collect(),
            Pass::Whole | Pass::Audit => self.services.iter().filter_map(|spec| self.pools.get(&spec.name)).collect(),
        };
        let mut outcome = match self.backend.take().map_or_else(|| chosen.open(), Ok) {
            Ok(backend) => self.backend.insert(backend).reconcile(&pools, pass, &|| self.reactor.pulse.beat()),
            Err(error) => {
                let errors = pools.iter().map(|pool| (pool.spec.name.clone(), error.to_string())).collect();
                Outcome { changed: false, errors }
            }
        };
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

fn warn_of_forwarding(services: &[Arc<VirtualServer>]) {
    for (family, setting) in [(Family::V4, "ipv4/ip_forward"), (Family::V6, "ipv6/conf/all/forwarding")] {
        let mut servers = services.iter().flat_map(|spec| &spec.servers).map(|server| server.destination);
        let uses_nat =
            servers.any(|server| server.forwarding == Forwarding::Nat && Family::of(server.address.ip()) == family);
        if uses_nat && read_sysctl(setting).is_ok_and(|value| value == "0") {
            warn!("NAT needs forwarding, which is off; run 'sysctl -w net.{}=1'", setting.replace('/', "."));
        }
    }
}
