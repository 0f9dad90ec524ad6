//! The coordinator's side of load balancing: what the checkers and the writer should run, and what their
//! reports mean.

mod entry;
mod holding;
mod orders;
mod settings;
mod writer;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use entry::Checker;

pub use entry::Entry;
pub use holding::HeldAddress;
use log::Level;
pub use orders::Selected;
use writer::Writer;

use super::Effect;
use super::links::LinkCache;
use super::notices::NoticeWriter;
use super::ownership::Ownership;
use super::routers::Routers;
use super::turn::Turn;
use crate::check::{self, CheckerId, QuorumChange, ServerChange, Settings, tls};
use crate::lvs::{self, Chosen, Plan, Synchronisation};
use crate::model::config::{Config, Dataplane, VirtualServer};
use crate::model::job::Job;
use crate::model::memory::ServiceMemory;
use crate::model::nftables::{Limitation, unusable_forwarding};
use crate::model::record::{Balancing, Owned, Setting};
use crate::model::vrrp::State;
use crate::model::{Map, Set};
use crate::sys::ipvs::{ServiceKey, SyncRole};

/// Stepping by the golden ratio spreads any number of services evenly over the period.
const GOLDEN: f64 = 0.618_033_988_749_895;

/// What a configuration's services need that can block or fail, got before anything is touched.
#[derive(Clone, Default)]
pub struct Prepared {
    pub tls: Arc<tls::Context>,
    pub backend: Option<Chosen>,
    /// What the configuration asked for when `backend` was chosen.
    pub dataplane: Dataplane,
}

#[derive(Default)]
pub struct Services {
    config: Arc<Config>,
    /// What the last worker knew, until the first configuration takes it up.
    recalled: Map<String, ServiceMemory>,
    /// At a first start, the servers that were up when the daemon last ended, by service.
    last_up: Map<String, Set<SocketAddr>>,
    entries: Map<String, Entry>,
    /// The service of each running checker.
    names: Map<CheckerId, String>,
    /// How many commands each checker has yet to finish.
    unanswered: Map<CheckerId, u32>,
    last_id: u32,
    /// `None` until load balancing has been set up.
    prepared: Option<Prepared>,
    writer: Writer,
    /// Checkers or the plan may differ from the configuration.
    outdated: bool,
    /// A thread could not be started.
    incomplete: bool,
    /// The addresses of services that the back end cannot run, with the fault that each is for its router.
    pub unserved: Map<IpAddr, String>,
    /// Whatever depends on the quorums should be worked out again.
    pub quorums_changed: bool,
    /// What `hold_address` asks of the host now.
    pub held: Set<HeldAddress>,
    /// `lvs_flush` has yet to be obeyed.
    flush_first: bool,
    /// Whether each BFD session is up.
    sessions: Map<String, bool>,
}

impl Services {
    pub fn recall(recalled: Map<String, ServiceMemory>) -> Services {
        Services { recalled, ..Services::default() }
    }

    /// Operators' orders outlast a stop. Verdicts serve only to keep a table that was left in use.
    pub fn recall_for_first_start(mut recalled: Map<String, ServiceMemory>) -> Services {
        let mut last_up = Map::default();
        for (name, memory) in &mut recalled {
            memory.quorum = None;
            let up = memory.servers.drain().filter(|(_, server)| server.up).map(|(address, _)| address);
            last_up.insert(name.clone(), up.collect());
        }
        Services { recalled, last_up, flush_first: true, ..Services::default() }
    }

    pub fn prepared(&self) -> Option<&Prepared> {
        self.prepared.as_ref()
    }

    /// In the order of the configuration.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.config.usable_servers().filter_map(|spec| self.entries.get(&spec.name))
    }

    /// Takes up a configuration. Nothing is started or changed before `run`.
    pub fn configure(&mut self, config: &Arc<Config>, turn: &mut Turn) {
        self.config = config.clone();
        self.quorums_changed = true;
        turn.memory_changed = true;
        let mut old = std::mem::take(&mut self.entries);
        let mut recalled = std::mem::take(&mut self.recalled);
        for spec in config.usable_servers() {
            let notices = &mut NoticeWriter { global: &config.global, turn };
            let mut entry = old
                .remove(&spec.name)
                .unwrap_or_else(|| Entry::new(spec, recalled.remove(&spec.name).unwrap_or_default(), notices));
            entry.revise(spec, notices);
            self.entries.insert(spec.name.clone(), entry);
        }
        for mut entry in old.into_values() {
            self.stop_checker(&mut entry, turn);
            entry.tell_end(&mut NoticeWriter { global: &config.global, turn });
        }
    }

    fn stop_checker(&mut self, entry: &mut Entry, turn: &mut Turn) {
        if let Some(id) = entry.stop_checker(turn) {
            self.names.remove(&id);
            self.unanswered.remove(&id);
        }
    }

    /// Returns the sysctl settings that the services need.
    pub fn run(&mut self, prepared: Prepared) -> Vec<Setting> {
        let settings =
            if prepared.backend == Some(Chosen::Ipvs) { settings::of_ipvs(&self.config) } else { Vec::new() };
        self.unserved.clear();
        for (spec, limitation) in unrunnable(&self.config, &prepared) {
            for key in &spec.keys {
                if let ServiceKey::Address(_, address) = key {
                    self.unserved.insert(address.ip(), limitation.cause.clone());
                }
            }
        }
        self.prepared = Some(prepared);
        self.outdated = true;
        settings
    }

    /// Sends the threads what has changed.
    pub fn refresh(&mut self, routers: &Routers, links: &LinkCache, ownership: &mut Ownership, turn: &mut Turn) {
        if std::mem::take(&mut self.outdated) {
            self.forget_unkept_tables(ownership);
            self.plan(self.config.usable_servers().cloned().collect(), ownership, turn);
            self.assign_checkers(links, turn);
            self.follow_addresses(links, turn);
        }
        if self.prepared.is_some() {
            self.writer.synchronise(synchronisation(&self.config, routers), turn);
        }
        if self.unanswered.is_empty() {
            self.writer.flush(turn);
        }
    }

    /// Old verdicts count only for a service that an earlier daemon has left in the kernel.
    fn forget_unkept_tables(&mut self, ownership: &Ownership) {
        let is_flushed = self.flush_first && self.config.global.balancer.flush_at_start;
        let has_table = ownership.entries().any(|entry| matches!(entry, Owned::Balancer(Balancing::Table(_))));
        self.last_up.retain(|name, _| {
            let mut keys = self.entries.get(name).into_iter().flat_map(|entry| &entry.spec.keys);
            has_table || (!is_flushed && keys.any(|key| ownership.owns(&Owned::Balancer(Balancing::Service(*key)))))
        });
    }

    fn plan(&mut self, services: Vec<Arc<VirtualServer>>, ownership: &mut Ownership, turn: &mut Turn) {
        let balancer = &self.config.global.balancer;
        let backend = self.prepared.as_ref().and_then(|prepared| prepared.backend.clone());
        let wanted = writer::entries(&self.config, &services, backend.as_ref());
        let side_tables = writer::side_tables(&self.config, &services, backend.as_ref());
        let flush = std::mem::take(&mut self.flush_first) && balancer.flush_at_start;
        let timeouts = Some(balancer.timeouts).filter(|timeouts| *timeouts != Default::default());
        self.writer.plan(
            Plan { backend, services, leftovers: Vec::new(), flush, timeouts, side_tables },
            wanted,
            ownership,
            turn,
        );
    }

    fn assign_checkers(&mut self, links: &LinkCache, turn: &mut Turn) {
        let Some(prepared) = &self.prepared else { return };
        let local = local_addresses(links);
        let mut last_up = std::mem::take(&mut self.last_up);
        for spec in self.config.usable_servers() {
            let Some(entry) = self.entries.get_mut(&spec.name) else { continue };
            let (tls, scheduling) = (prepared.tls.clone(), self.config.global.checker_scheduling.clone());
            let settings = Settings { spec: spec.clone(), tls, scheduling };
            let id = match &mut entry.checker {
                Some(checker) if checker.settings.is_same_as(&settings) => continue,
                Some(checker) => {
                    checker.settings = settings.clone();
                    turn.push(Effect::Checker(checker.id, check::Command::Assign(settings)));
                    checker.id
                }
                None => {
                    let phase = (f64::from(self.last_id) * GOLDEN).fract();
                    self.last_id = self.last_id.wrapping_add(1);
                    let (id, suspended) = (CheckerId::Service(self.last_id), entry.should_be_suspended(&local));
                    for (address, admin) in &entry.memory.orders {
                        let line = format!("{}: server {address} is still {} by the operator", spec.name, admin.name());
                        turn.log(Level::Warn, line);
                    }
                    if entry.memory.yielded {
                        turn.log(
                            Level::Warn,
                            format!("{}: still yielded by the operator; see 'keepalivedctl resume'", spec.name),
                        );
                    }
                    entry.checker = Some(Checker { id, settings: settings.clone(), suspended });
                    self.names.insert(id, spec.name.clone());
                    let (memory, in_table) = (entry.memory.clone(), last_up.remove(&spec.name).unwrap_or_default());
                    let start = check::Start { id, settings, phase, memory, in_table, suspended };
                    turn.push(Effect::StartChecker(Box::new(start)));
                    id
                }
            };
            *self.unanswered.entry(id).or_default() += 1;
            for (name, &is_up) in &self.sessions {
                entry.tell_session(name, is_up, turn);
            }
        }
    }

    pub fn take_session(&mut self, name: &str, is_up: bool, turn: &mut Turn) {
        if self.sessions.insert(name.to_owned(), is_up) != Some(is_up) {
            for entry in self.entries.values() {
                entry.tell_session(name, is_up, turn);
            }
        }
    }

    pub fn follow_addresses(&mut self, links: &LinkCache, turn: &mut Turn) {
        let mut local = None;
        for entry in self.entries.values_mut() {
            let was_suspended = entry.checker.as_ref().is_some_and(|checker| checker.suspended);
            let suspended =
                entry.spec.ha_suspend && entry.should_be_suspended(local.get_or_insert_with(|| local_addresses(links)));
            let Some(checker) = entry.checker.as_mut().filter(|_| suspended != was_suspended) else { continue };
            checker.suspended = suspended;
            let text = if suspended { "checks are suspended, because its address has left" } else { "checks resume" };
            turn.event(&entry.spec.name, text);
            turn.push(Effect::Checker(checker.id, check::Command::Suspend(suspended)));
        }
    }

    /// With nftables, flows that began before an address came must start again.
    pub fn tell_gained(&self, addresses: Vec<IpAddr>, turn: &mut Turn) {
        if self.uses_nftables() && self.writer.is_running && !addresses.is_empty() {
            turn.push(Effect::Writer(lvs::Command::Gained(addresses)));
        }
    }

    fn uses_nftables(&self) -> bool {
        self.prepared.as_ref().is_some_and(|prepared| matches!(prepared.backend, Some(Chosen::Nftables { .. })))
    }

    pub fn has_checker(&self, name: &str) -> bool {
        self.entries.get(name).is_some_and(|entry| entry.checker.is_some())
    }

    /// `None` for a checker that has been stopped.
    pub fn name_of(&self, id: CheckerId) -> Option<&String> {
        self.names.get(&id)
    }

    pub fn take_server_change(&mut self, id: CheckerId, change: ServerChange, turn: &mut Turn) {
        if let Some(entry) = self.names.get(&id).and_then(|name| self.entries.get_mut(name)) {
            entry.take_server_change(change, &mut NoticeWriter { global: &self.config.global, turn });
        }
    }

    pub fn take_quorum_change(&mut self, id: CheckerId, change: QuorumChange, turn: &mut Turn) {
        if let Some(entry) = self.names.get(&id).and_then(|name| self.entries.get_mut(name)) {
            self.quorums_changed = true;
            entry.take_quorum_change(change, &mut NoticeWriter { global: &self.config.global, turn });
        }
    }

    /// The checker has finished this many commands, and has sent the writer its pool.
    pub fn take_answers(&mut self, id: CheckerId, commands: u32) {
        match self.unanswered.get_mut(&id) {
            Some(unanswered) if *unanswered > commands => *unanswered -= commands,
            _ => _ = self.unanswered.remove(&id),
        }
    }

    pub fn writer_swept(&self, entries: Vec<Balancing>, ownership: &mut Ownership) {
        self.writer.swept(entries, ownership);
    }

    pub fn writer_flushed(&mut self, count: u32) {
        self.writer.flushed(count);
    }

    /// The writer waits for a pool from every service in its plan, so this one is left out until `beat`.
    pub fn checker_failed(&mut self, name: &str, ownership: &mut Ownership, turn: &mut Turn) {
        let Some(checker) = self.entries.get_mut(name).and_then(|entry| entry.checker.take()) else { return };
        self.incomplete = true;
        self.names.remove(&checker.id);
        self.unanswered.remove(&checker.id);
        let running = self.entries().filter(|entry| entry.checker.is_some()).map(|entry| entry.spec.clone()).collect();
        self.plan(running, ownership, turn);
    }

    pub fn writer_failed(&mut self) {
        self.incomplete = true;
        self.writer = Writer::default();
    }

    pub fn beat(&mut self) {
        self.quorums_changed = true;
        self.outdated |= std::mem::take(&mut self.incomplete) && self.prepared.is_some();
    }

    pub fn is_settled(&self) -> bool {
        !self.outdated && !self.incomplete && self.unanswered.is_empty() && self.writer.is_settled()
    }

    /// Returns the jobs that have been asked. `stalled` ones are not.
    pub fn survey(&self, stalled: &Set<Job>, turn: &mut Turn) -> Vec<Job> {
        let mut asked = Vec::new();
        for (id, name) in &self.names {
            let job = Job::Checker(name.clone());
            if !stalled.contains(&job) {
                turn.push(Effect::Checker(*id, check::Command::Survey));
                asked.push(job);
            }
        }
        if self.writer.is_running && !stalled.contains(&Job::Writer) && !stalled.contains(&Job::Traffic) {
            turn.push(Effect::Writer(lvs::Command::Survey));
            asked.push(Job::Writer);
        }
        asked
    }

    pub fn memory(&self) -> Map<String, ServiceMemory> {
        let mut memory = self.recalled.clone();
        memory.extend(self.entries.iter().map(|(name, entry)| (name.clone(), entry.memory.clone())));
        memory
    }

    /// Stops the checkers.
    pub fn end(&mut self, turn: &mut Turn) {
        let mut entries = std::mem::take(&mut self.entries);
        for entry in entries.values_mut() {
            self.stop_checker(entry, turn);
            entry.trap_stop(&mut NoticeWriter { global: &self.config.global, turn });
            if entry.spec.omega {
                entry.tell_omega(&mut NoticeWriter { global: &self.config.global, turn });
            }
        }
        self.entries = entries;
        self.prepared = None;
        self.outdated = false;
        self.incomplete = false;
    }

    /// Has the writer remove what this daemon made.
    pub fn release(&mut self, ownership: &mut Ownership, turn: &mut Turn) {
        let plan = Plan { flush: self.config.global.balancer.flush_at_stop, ..Plan::default() };
        self.writer.plan(plan, Set::default(), ownership, turn);
        self.writer.flush(turn);
    }

    pub fn has_released(&self) -> bool {
        self.incomplete || self.writer.is_settled()
    }
}

/// The services that the chosen back end cannot run at all.
pub fn unrunnable<'a>(config: &'a Config, prepared: &Prepared) -> Vec<(&'a VirtualServer, Limitation)> {
    if !matches!(prepared.backend, Some(Chosen::Nftables { .. })) {
        return Vec::new();
    }
    config.usable_servers().filter_map(|spec| Some((&**spec, unusable_forwarding(spec)?))).collect()
}

fn local_addresses(links: &LinkCache) -> Set<IpAddr> {
    links.addresses().map(|cached| cached.address.prefix.ip).collect()
}

fn synchronisation(config: &Config, routers: &Routers) -> Option<Synchronisation> {
    let daemon = config.global.sync_daemon.as_ref()?;
    let roles: &[SyncRole] = match &daemon.instance {
        None => &[SyncRole::Master, SyncRole::Backup],
        Some(name) if routers.state_of(name) == Some(State::Master) => &[SyncRole::Master],
        Some(_) => &[SyncRole::Backup],
    };
    Some(Synchronisation { settings: daemon.settings.clone(), roles })
}
