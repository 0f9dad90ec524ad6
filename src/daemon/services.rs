//! The coordinator's side of load balancing: it starts the checkers and the writer, and passes on
//! what they report.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use log::{error, warn};

use super::coordinator::{Input, Outlets};
use super::ledger::{Entries, Ledger, Undo};
use super::network::Picture;
use super::state::ServiceMemory;
use crate::check::thread::{self, Assignment, Change, Command, Links};
use crate::check::tls;
use crate::lvs::writer::{self, Leftover, Plan, Synchronisation, Write};
use crate::lvs::{self, Backend, Chosen};
use crate::model::config::{Config, Dataplane, Method, VirtualServer};
use crate::model::pool::Admin;
use crate::model::vrrp::State;
use crate::runtime::mailbox::{Mailbox, Receipt};
use crate::sys::ip::{Family, Protocol};
use crate::sys::ipvs::{Forwarding, ServiceKey, SyncRole};
use crate::sys::link::read_sysctl;
use crate::sys::{describe, order};

/// Stepping by the golden ratio spreads any number of services evenly over the period.
const GOLDEN: f64 = 0.618_033_988_749_895;

struct Entry {
    job: Assignment,
    mailbox: Mailbox<Command>,
    memory: ServiceMemory,
    suspended: bool,
}

/// What a new configuration needs that can fail, got before anything is touched.
pub struct Prepared {
    tls: Arc<tls::Context>,
    backend: Option<(Chosen, Box<dyn Backend>)>,
}

#[derive(Default)]
pub struct Services {
    entries: HashMap<String, Entry>,
    writer: Option<Mailbox<Write>>,
    chosen: Option<(Dataplane, Chosen)>,
    tls: Arc<tls::Context>,
    started: u32,
    synchronisation: Synchronisation,
    /// The ledger entries that the present configuration needs.
    wanted: HashSet<String>,
    /// A checker thread could not be started.
    pub incomplete: bool,
}

fn runnable(config: &Config) -> impl Iterator<Item = &Arc<VirtualServer>> {
    config.servers.iter().filter(|spec| !spec.keys.is_empty())
}

fn uses(spec: &VirtualServer, what: fn(&Method) -> bool) -> bool {
    spec.servers.iter().flat_map(|server| &server.checks).any(|check| what(&check.method))
}

/// Whether `ha_suspend` holds the service's checks back, given the addresses on this host.
fn is_suspended(spec: &VirtualServer, local: &HashSet<IpAddr>) -> bool {
    spec.ha_suspend
        && spec.keys.iter().all(|key| matches!(key, ServiceKey::Address(_, address) if !local.contains(&address.ip())))
}

fn local_addresses(picture: &Picture) -> HashSet<IpAddr> {
    picture.addresses().map(|entry| entry.0.prefix.ip).collect()
}

impl Services {
    pub fn prepare(&self, config: &Config) -> Result<Prepared, String> {
        let tls = if runnable(config).any(|spec| uses(spec, |method| method.uses_tls())) {
            tls::Context::load(&config.tls).map_err(|error| error.to_string())?
        } else {
            tls::Context::default()
        };
        let tls = if tls.fingerprint == self.tls.fingerprint { self.tls.clone() } else { Arc::new(tls) };
        let (dataplane, table) = (config.global.balancer.dataplane, format!("{}_lvs", config.global.nftables));
        let fits = |(was, chosen): &(Dataplane, Chosen)| {
            *was == dataplane && !matches!(chosen, Chosen::Nftables { table: old } if *old != table)
        };
        let needed = runnable(config).next().is_some() && !self.chosen.as_ref().is_some_and(fits);
        if !needed && config.global.sync_daemon.is_some() && self.synchronisation.is_none() {
            _ = lvs::open_ipvs();
        }
        Ok(Prepared { tls, backend: needed.then(|| lvs::open(dataplane, table)).transpose()? })
    }

    pub fn unchanged(&self) -> Prepared {
        Prepared { tls: self.tls.clone(), backend: None }
    }

    /// Records the back end, before `configure` uses it. Returns the sysctls that it needs set.
    pub fn choose(&mut self, config: &Config, prepared: &Prepared) -> Vec<String> {
        let new = prepared.backend.as_ref().map(|backend| (config.global.balancer.dataplane, backend.0.clone()));
        self.chosen = new.or(self.chosen.take()).filter(|_| runnable(config).next().is_some());
        let udp = runnable(config)
            .flat_map(|spec| &spec.keys)
            .any(|key| matches!(key, ServiceKey::Address(Protocol::Udp, _)));
        // Otherwise IPVS drops a UDP client's packets for as long as it keeps sending to a dead server.
        (udp && self.dataplane() == Some("ipvs")).then(|| "ipv4/vs/expire_nodest_conn".to_owned()).into_iter().collect()
    }

    pub fn dataplane(&self) -> Option<&'static str> {
        self.chosen.as_ref().map(|chosen| chosen.1.name())
    }

    fn ledger_entries(&self, config: &Config) -> Entries {
        let mut leftovers: Vec<(String, Leftover)> = match self.chosen.as_ref().map(|chosen| &chosen.1) {
            Some(Chosen::Ipvs) => runnable(config)
                .flat_map(|spec| &spec.keys)
                .map(|key| (format!("IPVS service {key}"), Leftover::Service(*key)))
                .collect(),
            Some(Chosen::Nftables { table }) => {
                vec![(format!("nftables table {table}"), Leftover::Table(table.clone()))]
            }
            None => Vec::new(),
        };
        leftovers
            .extend(config.global.sync_daemon.is_some().then(|| ("IPVS sync daemon".to_owned(), Leftover::SyncDaemon)));
        leftovers.into_iter().map(|(name, leftover)| (name, Undo::Balancer(leftover))).collect()
    }

    /// Tells the writer what to run, and has it sweep the rest.
    fn plan(&mut self, mut plan: Plan, ledger: &Ledger, outlets: &mut Outlets, receipt: &Receipt) {
        let stale = ledger.stale(true, |name| self.wanted.contains(name));
        plan.leftovers.extend(
            stale
                .values()
                .filter_map(|undo| if let Undo::Balancer(leftover) = undo { Some(leftover.clone()) } else { None }),
        );
        if self.writer.is_none() && !(self.wanted.is_empty() && plan.leftovers.is_empty() && plan.timeouts == [0; 3]) {
            self.writer = writer::spawn(&mut outlets.watchdog)
                .inspect_err(|cause| error!("cannot start the load-balancing writer: {}", describe(cause)))
                .ok();
        }
        let (own, outer, names) = (outlets.own.clone(), receipt.clone(), stale.into_keys().collect());
        let swept = Receipt::new(move |_| (own.send(Input::Swept(names)), drop(outer)).0);
        self.writer.iter().zip([plan]).for_each(|(writer, plan)| writer.send(Write::Plan(plan, swept.clone())));
    }

    /// The writer has removed these. One may have been wanted again since.
    pub fn swept(&self, names: &[String], ledger: &mut Ledger) {
        ledger.forget(names.iter().filter(|name| !self.wanted.contains(*name)));
    }

    /// `memory` is what the last worker knew; with `flush`, all of IPVS is emptied first.
    pub fn configure(
        &mut self,
        config: &Config,
        prepared: Prepared,
        setting: Setting<'_>,
        outlets: &mut Outlets,
        receipt: &Receipt,
    ) {
        let Setting { mut memory, flush, picture, ledger } = setting;
        let wanted = self.ledger_entries(config);
        ledger.record(&wanted);
        (self.wanted, self.tls, self.incomplete) = (wanted.into_keys().collect(), prepared.tls, false);
        let plan = Plan {
            backend: prepared.backend.map(|backend| backend.1),
            services: runnable(config).cloned().collect(),
            leftovers: flush.then_some(Leftover::Everything).into_iter().collect(),
            timeouts: [
                config.global.balancer.timeouts.tcp,
                config.global.balancer.timeouts.tcp_fin,
                config.global.balancer.timeouts.udp,
            ],
        };
        if plan.backend.is_some() {
            warn_of_forwarding(config);
        }
        self.plan(plan, ledger, outlets, receipt);
        let (mut old, local) = (std::mem::take(&mut self.entries), local_addresses(picture));
        for spec in runnable(config) {
            let scripts = uses(spec, |method| method.runs_script()).then(|| outlets.scripts().cloned()).flatten();
            let phase = (f64::from(self.started) * GOLDEN).fract();
            let job = Assignment {
                spec: spec.clone(),
                tls: self.tls.clone(),
                scripts,
                scheduling: config.global.checker_scheduling,
                phase,
            };
            let entry = match old.remove(&spec.name) {
                Some(entry) => Some(entry.reassigned(job, receipt)),
                None => self.start(
                    job,
                    memory.remove(&spec.name).unwrap_or_default(),
                    is_suspended(spec, &local),
                    outlets,
                    receipt,
                ),
            };
            self.entries.extend(entry.map(|entry| (spec.name.clone(), entry)));
        }
        for entry in old.into_values() {
            entry.mailbox.send(Command::Stop);
            entry.bid_farewell(outlets);
        }
        if self.incomplete {
            let services = self.entries.values().map(|entry| entry.job.spec.clone()).collect();
            self.plan(Plan { services, ..Plan::default() }, ledger, outlets, receipt);
        }
        self.follow_addresses(picture, outlets);
    }

    fn start(
        &mut self,
        job: Assignment,
        memory: ServiceMemory,
        suspended: bool,
        outlets: &mut Outlets,
        receipt: &Receipt,
    ) -> Option<Entry> {
        self.started = self.started.wrapping_add(1);
        let was_incomplete = std::mem::replace(&mut self.incomplete, true);
        let links = Links { coordinator: outlets.own.clone(), writer: self.writer.clone()? };
        let spawned =
            thread::spawn(&mut outlets.watchdog, job.clone(), memory.clone(), suspended, links, receipt.clone());
        let mailbox = spawned
            .inspect_err(|cause| {
                error!("{}: cannot start its checker, and will try again: {}", job.spec.name, describe(cause))
            })
            .ok()?;
        self.incomplete = was_incomplete;
        memory.orders.iter().for_each(|(address, order)| {
            warn!("{}: server {address} is still {} by the operator", job.spec.name, order.name())
        });
        Some(Entry { job, mailbox, memory, suspended })
    }

    pub fn follow_addresses(&mut self, picture: &Picture, outlets: &mut Outlets) {
        let mut affected =
            self.entries.values_mut().filter(|entry| entry.job.spec.ha_suspend || entry.suspended).peekable();
        let local = if affected.peek().is_some() { local_addresses(picture) } else { return };
        for entry in affected.filter(|entry| entry.suspended != is_suspended(&entry.job.spec, &local)) {
            entry.suspended = !entry.suspended;
            outlets.event(
                &entry.job.spec.name,
                if entry.suspended { "checks are suspended, because its address has left" } else { "checks resume" },
            );
            entry.mailbox.send(Command::Suspend(entry.suspended));
        }
    }

    pub fn follow_states(&mut self, config: &Config, state_of: impl Fn(&str) -> Option<State>) {
        let wanted = config.global.sync_daemon.as_ref().map(|daemon| {
            let roles: &[SyncRole] = match daemon.instance.as_deref().map(&state_of) {
                None => &[SyncRole::Master, SyncRole::Backup],
                Some(Some(State::Master)) => &[SyncRole::Master],
                Some(_) => &[SyncRole::Backup],
            };
            (daemon.settings.clone(), roles)
        });
        if let Some(writer) = self.writer.as_ref().filter(|_| wanted != self.synchronisation) {
            self.synchronisation = wanted;
            writer.send(Write::Synchronise(self.synchronisation.clone()));
        }
    }

    /// Returns whether there is something new to store.
    pub fn take_change(
        &mut self,
        spec: &VirtualServer,
        change: Change,
        notify_initial_up: bool,
        outlets: &mut Outlets,
    ) -> bool {
        let Some(Entry { memory, .. }) = self.entries.get_mut(&spec.name) else { return false };
        match change {
            Change::Server { index, standing, flipped, reason } => {
                let server = &spec.servers[index];
                let address = server.destination.address;
                let adjusted =
                    memory.servers.get(&address).map_or(0, |known| known.0.adjustment) != standing.adjustment;
                if flipped || !standing.up {
                    outlets.event(
                        &spec.name,
                        &format!("server {address} is {}: {reason}", if standing.up { "UP" } else { "DOWN" }),
                    );
                } else if adjusted {
                    outlets.event(
                        &spec.name,
                        &format!("server {address}: its checks change its weight by {}", standing.adjustment),
                    );
                }
                if flipped || (notify_initial_up && standing.up && !adjusted) {
                    outlets.notifier.server(
                        spec,
                        server,
                        standing.up,
                        flipped.then_some(&reason),
                        &mut outlets.watchdog,
                    );
                }
                let presumed =
                    standing.up && standing.adjustment == 0 && server.checks.iter().all(|check| !check.alpha);
                let old = if presumed {
                    memory.servers.remove(&address)
                } else {
                    memory.servers.insert(address, (standing, reason))
                };
                old.is_some() || !presumed
            }
            Change::Quorum { reached, first } => {
                memory.quorum = Some(reached);
                let news = match (reached, spec.sorry.is_some()) {
                    (true, _) => "it has its quorum of servers",
                    (false, true) => "it lacks its quorum of servers, so the sorry server is in",
                    (false, false) => "it lacks its quorum of servers",
                };
                if !(first && reached) {
                    outlets.event(&spec.name, news);
                }
                if reached || !first {
                    outlets.notifier.quorum(spec, reached, (!first).then_some(news), &mut outlets.watchdog);
                }
                true
            }
        }
    }

    /// The servers that an operator's words stand for, as service names and addresses.
    pub fn select(&self, server: &str, service: Option<&str>) -> Result<Vec<(String, SocketAddr)>, String> {
        let named = |name: &&String| {
            service
                .is_none_or(|wanted| *name == wanted || name.rsplit_once('/').is_some_and(|(stem, _)| stem == wanted))
        };
        let names = order::names(self.entries.keys().filter(named).cloned().collect());
        if let Some(service) = service.filter(|_| names.is_empty()) {
            return Err(super::requests::no_such("service", service, self.entries.keys().cloned()));
        }
        let all = || {
            names.iter().flat_map(|name| {
                self.entries[name].job.spec.servers.iter().map(move |real| (name, real.destination.address))
            })
        };
        let (exact, host) = (server.parse::<SocketAddr>().ok(), crate::config::args::parse_ip(server));
        let found: Vec<_> = all()
            .filter(|(_, address)| Some(*address) == exact || Some(address.ip()) == host)
            .map(|(name, address)| (name.clone(), address))
            .collect();
        if found.is_empty() {
            Err(super::requests::no_such("server", server, all().map(|found| found.1.to_string())))
        } else {
            Ok(found)
        }
    }

    pub fn order(
        &mut self,
        (service, address): &(String, SocketAddr),
        order: Admin,
        outlets: &mut Outlets,
        receipt: &Receipt,
    ) {
        let Some(entry) = self.entries.get_mut(service) else { return };
        let old = if order == Admin::Enabled {
            entry.memory.orders.remove(address)
        } else {
            entry.memory.orders.insert(*address, order)
        };
        if old.unwrap_or_default() != order {
            outlets.event(service, &format!("server {address} is {} by the operator", order.name()));
        }
        entry.mailbox.send(Command::Order(*address, order, receipt.clone()));
    }

    pub fn probe(&self, (service, address): &(String, SocketAddr), receipt: &Receipt) {
        self.entries
            .get(service)
            .into_iter()
            .for_each(|entry| entry.mailbox.send(Command::ProbeNow(*address, receipt.clone())));
    }

    pub fn survey(&self, receipt: &Receipt) {
        self.entries.values().for_each(|entry| entry.mailbox.send(Command::Survey(receipt.clone())));
        self.writer.iter().for_each(|writer| writer.send(Write::Survey(receipt.clone())));
    }

    pub fn memory(&self) -> HashMap<String, ServiceMemory> {
        self.entries.iter().map(|(name, entry)| (name.clone(), entry.memory.clone())).collect()
    }

    /// Stops the checkers. Unless the table is to be kept, the writer removes what this daemon made.
    pub fn end(&mut self, keep: bool, flush: bool, ledger: &Ledger, outlets: &mut Outlets, receipt: &Receipt) {
        for entry in self.entries.values() {
            entry.mailbox.send(Command::Stop);
            entry.bid_farewell(outlets);
        }
        if !keep {
            self.wanted.clear();
            self.plan(
                Plan { leftovers: flush.then_some(Leftover::Everything).into_iter().collect(), ..Plan::default() },
                ledger,
                outlets,
                receipt,
            );
        }
    }
}

/// What `Services::configure` works in.
pub struct Setting<'a> {
    pub memory: HashMap<String, ServiceMemory>,
    pub flush: bool,
    pub picture: &'a Picture,
    pub ledger: &'a mut Ledger,
}

impl Entry {
    fn reassigned(mut self, job: Assignment, receipt: &Receipt) -> Entry {
        if !(Arc::ptr_eq(&job.spec, &self.job.spec)
            && Arc::ptr_eq(&job.tls, &self.job.tls)
            && job.scheduling == self.job.scheduling)
        {
            let present: HashSet<SocketAddr> =
                job.spec.servers.iter().map(|server| server.destination.address).collect();
            self.memory.orders.retain(|address, _| present.contains(address));
            self.memory.servers.retain(|address, _| present.contains(address));
            self.job = Assignment { phase: self.job.phase, ..job };
            self.mailbox.send(Command::Assign(self.job.clone(), receipt.clone()));
        }
        self
    }

    /// With `omega`, whatever is up is reported as down.
    fn bid_farewell(&self, outlets: &mut Outlets) {
        let spec = &self.job.spec;
        for server in spec.servers.iter().filter(|_| spec.omega) {
            let known = self.memory.servers.get(&server.destination.address);
            if known.map_or(server.checks.iter().all(|check| !check.alpha), |known| known.0.up) {
                outlets.notifier.server(spec, server, false, None, &mut outlets.watchdog);
            }
        }
        if spec.omega && self.memory.quorum == Some(true) {
            outlets.notifier.quorum(spec, false, None, &mut outlets.watchdog);
        }
    }
}

fn warn_of_forwarding(config: &Config) {
    for (family, setting) in [(Family::V4, "ipv4/ip_forward"), (Family::V6, "ipv6/conf/all/forwarding")] {
        let mut servers = runnable(config).flat_map(|spec| &spec.servers).map(|server| server.destination);
        if servers.any(|server| server.forwarding == Forwarding::Nat && Family::of(server.address.ip()) == family)
            && read_sysctl(setting).is_ok_and(|value| value == "0")
        {
            warn!("NAT needs forwarding, which is off; run 'sysctl -w net.{}=1'", setting.replace('/', "."));
        }
    }
}
