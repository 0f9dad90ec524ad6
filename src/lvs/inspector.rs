//! The thread that reads the pools' traffic from the kernel, so that the writer never waits for a large
//! table. It answers surveys, looks for problems, and tends the nftables back end's flows.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use log::warn;
use mio::Events;

use super::diagnosis::{Blockage, Diagnosis, Finding};
use super::nftables::flows::{self, PoolIndex, Stranded};
use super::{Chosen, Command, Event, Survey, Usages, host, ipvs};
use crate::model::job::Job;
use crate::model::pool::Pool;
use crate::model::problem::{Kind, Problem};
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::describe;
use crate::sys::ip::Family;
use crate::sys::ipvs::{ServiceKey, handshakes};
use crate::sys::nft::firewall::{self, BaseChain};

const LOOK: Duration = Duration::from_secs(5);
/// Flows are scanned this many times within the shortest time that depends on them.
const SCANS_PER_TIMEOUT: u32 = 3;

/// What the writer has put in the kernel.
#[derive(Default)]
pub struct View {
    pub backend: Option<Chosen>,
    pub pools: Vec<Arc<Pool>>,
    /// From `lvs_timeouts`, or 0.
    pub tcp_seconds: u32,
}

/// What has led to a view.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// A configuration, or a repair.
    Whole,
    UdpPools,
    OtherPools,
}

pub enum Task {
    View(View, Occasion),
    Gained(Vec<IpAddr>),
    /// With the writer's errors, by service name.
    Survey(HashMap<String, String>),
}

struct Inspector {
    reactor: Reactor<Task>,
    events: Sender<Event>,
    writer: Sender<Command>,
    view: View,
    udp_services: HashSet<SocketAddr>,
    /// Set while flows may be stranded.
    stranded: Option<Stranded>,
    diagnosis: Diagnosis,
    problems: Vec<Problem>,
    /// The closed forward chain that has been logged.
    warned_of: Option<String>,
    failures: Throttle,
    next_look: Moment,
    next_scan: Moment,
}

pub fn spawn(watchdog: &Watchdog<Job>, events: Sender<Event>, writer: Sender<Command>) -> io::Result<Sender<Task>> {
    watchdog.spawn(Job::Traffic, |_, reactor| {
        let inspector = Inspector {
            reactor,
            events,
            writer,
            view: View::default(),
            udp_services: HashSet::new(),
            stranded: None,
            diagnosis: Diagnosis::default(),
            problems: Vec::new(),
            warned_of: None,
            failures: Throttle::default(),
            next_look: Moment::NEVER,
            next_scan: Moment::NEVER,
        };
        Ok(move || inspector.run())
    })
}

impl Inspector {
    fn run(mut self) {
        let mut events = Events::with_capacity(1);
        loop {
            let now = self.reactor.wait(&mut events, self.next_look.min(self.next_scan));
            let mut survey = None;
            while let Some(task) = self.reactor.take() {
                match task {
                    Task::View(view, occasion) => self.adopt(view, occasion, now),
                    Task::Gained(addresses) => self.take_gained(addresses),
                    Task::Survey(errors) => survey = Some(errors),
                }
            }
            let shared = self.view.pools.clone();
            let pools: Vec<&Pool> = shared.iter().map(Arc::as_ref).collect();
            if let Err(error) = self.tend_flows(&pools, now)
                && let Some(more) = self.failures.admit(now)
            {
                warn!("cannot read or delete tracked connections: {}{more}", describe(&error));
            }
            if now >= self.next_look {
                self.next_look = if pools.is_empty() { Moment::NEVER } else { now + LOOK };
                self.look(&pools, now);
            }
            if let Some(errors) = survey {
                self.events.send(Event::Surveyed(Survey { usages: self.survey(&pools).ok(), errors }));
            }
        }
    }

    fn table(&self) -> Option<&str> {
        match &self.view.backend {
            Some(Chosen::Nftables { table }) => Some(table),
            Some(Chosen::Ipvs) | None => None,
        }
    }

    fn adopt(&mut self, view: View, occasion: Occasion, now: Moment) {
        self.view = view;
        if occasion != Occasion::OtherPools {
            self.stranded.get_or_insert_default();
        }
        if occasion == Occasion::Whole {
            let current = flows::udp_services(&self.view.pools.iter().map(Arc::as_ref).collect::<Vec<_>>());
            let former = std::mem::replace(&mut self.udp_services, current);
            self.stranded.get_or_insert_default().former_services.extend(former);
            if self.next_look == Moment::NEVER {
                self.next_look = now;
            }
            self.next_scan = now;
        }
    }

    fn take_gained(&mut self, addresses: Vec<IpAddr>) {
        let gained: HashSet<IpAddr> = addresses.into_iter().collect();
        let is_concerned = |key: &ServiceKey| match key {
            ServiceKey::Address(_, address) => gained.contains(&address.ip()),
            ServiceKey::Mark(..) => true,
        };
        if self.view.pools.iter().flat_map(|pool| &pool.spec.keys).any(is_concerned) {
            self.stranded.get_or_insert_default().gained.extend(gained);
        }
    }

    fn tend_flows(&mut self, pools: &[&Pool], now: Moment) -> io::Result<()> {
        let (stranded, is_due) = (self.stranded.take(), now >= self.next_scan);
        if self.table().is_none() {
            self.next_scan = Moment::NEVER;
            return Ok(());
        }
        let index = LazyCell::new(|| PoolIndex::new(pools, &self.reactor.pulse));
        let tcp_seconds = self.view.tcp_seconds;
        let persistence = pools.iter().map(|pool| pool.spec.policy.persistence).filter(|seconds| *seconds > 0).min();
        if is_due {
            let shortest = persistence.into_iter().chain((tcp_seconds > 0).then_some(tcp_seconds)).min();
            self.next_scan =
                shortest.map_or(Moment::NEVER, |seconds| now + Duration::from_secs(seconds.into()) / SCANS_PER_TIMEOUT);
        }
        if let Some(stranded) = stranded {
            index.delete_stranded(&stranded)?;
        }
        if is_due && tcp_seconds > 0 {
            index.delete_silent(tcp_seconds)?;
        }
        if is_due && persistence.is_some() {
            let clients = index.open_clients(tcp_seconds)?;
            self.writer.offer(|| Command::Renew(clients));
        }
        Ok(())
    }

    /// With nftables, it leaves out the open connections.
    fn usages(&self, pools: &[&Pool], scope: ipvs::Scope) -> io::Result<Usages> {
        match self.table() {
            _ if pools.is_empty() => Ok(Usages::new()),
            Some(table) => PoolIndex::new(pools, &self.reactor.pulse).totals(table),
            None => ipvs::usages(pools, scope, &|| self.reactor.pulse.beat()),
        }
    }

    fn survey(&self, pools: &[&Pool]) -> io::Result<Usages> {
        let mut usages = self.usages(pools, ipvs::Scope::All)?;
        if self.table().is_some() {
            let index = PoolIndex::new(pools, &self.reactor.pulse);
            index.count_open(self.view.tcp_seconds, &mut usages)?;
            // What no longer counts must be gone, or a drain could end while a connection can still go on.
            if self.view.tcp_seconds > 0 {
                index.delete_silent(self.view.tcp_seconds)?;
            }
        }
        Ok(usages)
    }

    fn look(&mut self, pools: &[&Pool], now: Moment) {
        let Ok(usages) = self.usages(pools, ipvs::Scope::Used) else { return };
        if self.problems.iter().any(|problem| problem.kind == Kind::FORWARDING_OFF.name) {
            self.diagnosis.begin_afresh(&usages);
        }
        let handshakes = LazyCell::new(handshakes);
        let findings = self.diagnosis.look(pools, &usages, &|server| handshakes.get(&server).copied(), now);
        let mut problems: Vec<Problem> =
            [Family::V4, Family::V6].into_iter().filter_map(|family| host::forwarding_problem(pools, family)).collect();
        let is_forwarding = problems.is_empty();
        // Beside IPVS, asking could load nftables for nothing.
        let needs_chains = self.table().is_some() || !findings.is_empty();
        let chains = if needs_chains { firewall::base_chains().unwrap_or_default() } else { Vec::new() };
        let closed = host::closed_forward_chain(&chains);
        if self.table().is_some() {
            problems.extend(host::bypass_problem(&chains));
            self.warn_of(closed);
        }
        for finding in findings.iter().filter(|finding| is_forwarding || finding.blockage == Blockage::NoHandshake) {
            problems.push(self.explain(finding, closed));
        }
        if problems != self.problems {
            self.problems.clone_from(&problems);
            self.events.send(Event::Problems(problems));
        }
    }

    /// Its rules may accept the traffic by address, so this is no problem until packets are seen to be lost.
    fn warn_of(&mut self, closed: Option<&BaseChain>) {
        let name = closed.map(host::name_of);
        if let Some(name) = name.as_ref().filter(|_| name != self.warned_of) {
            let remedy = host::opening(closed);
            warn!("the firewall's chain '{name}' drops what nftables forwards, unless its rules accept that; {remedy}");
        }
        self.warned_of = name;
    }

    fn explain(&self, Finding { service, blockage, servers }: &Finding, closed: Option<&BaseChain>) -> Problem {
        let first = servers.iter().min().unwrap_or(&servers[0]);
        let server = match servers.len() - 1 {
            0 => format!("server {first}"),
            others => format!("server {first} (and {others} more)"),
        };
        let stuck = format!("{server} counts as up, but its clients' connections never complete");
        match blockage {
            Blockage::NotForwarded if self.table().is_some() => {
                let text =
                    format!("clients' packets for {server} are dropped on this host, most likely by the firewall");
                Kind::FIREWALL_DROP.of(service, text, &host::opening(closed))
            }
            Blockage::NotForwarded | Blockage::NoReplies => {
                let mut remedy =
                    "on the server, route the clients' addresses through this host (its default gateway), or add 'snat' to the service".to_owned();
                if let Some(chain) = closed {
                    remedy +=
                        &format!(", and accept its replies in the firewall's chain '{}' here", host::name_of(chain));
                }
                Kind::NO_REPLIES.of(service, stuck, &remedy)
            }
            Blockage::NoHandshake => {
                let remedy = "on the server, add the service's address to lo (for a tunnel, to that device, with rp_filter \
                              off), listen on it, and give it a route to the clients";
                Kind::NO_REPLIES.of(service, stuck, remedy)
            }
        }
    }
}
