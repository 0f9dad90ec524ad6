//! One virtual server, as the coordinator knows it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use log::Level;

use crate::check::pool::Quorum;
use crate::check::{CheckerId, Command, QuorumChange, ServerChange, Settings};
use crate::model::Set;
use crate::model::config::{Method, RealServer, VirtualServer};
use crate::model::memory::{ServerMemory, ServiceMemory};
use crate::model::pool::Health;
use crate::model::snmp::{PoolState, Trap};
use crate::plan::Effect;
use crate::plan::notices::{Direction, NoticeWriter};
use crate::plan::turn::Turn;
use crate::sys::ipvs::ServiceKey;

/// A checker thread that is running.
pub struct Checker {
    pub id: CheckerId,
    /// What it last got.
    pub settings: Settings,
    pub suspended: bool,
}

pub struct Entry {
    pub spec: Arc<VirtualServer>,
    pub memory: ServiceMemory,
    pub checker: Option<Checker>,
    /// The kernel has had the service, so its address may attract clients.
    pub was_written: bool,
}

/// The servers of `spec` that `other` does not have.
fn only_in<'a>(spec: &'a Arc<VirtualServer>, other: &Arc<VirtualServer>) -> Vec<&'a RealServer> {
    if Arc::ptr_eq(spec, other) {
        return Vec::new();
    }
    let shared: Set<SocketAddr> = other.servers.iter().map(|server| server.destination.address).collect();
    spec.servers.iter().filter(|server| !shared.contains(&server.destination.address)).collect()
}

/// With `rs_init_notifies`, reports the new servers that start in the pool.
fn tell_presumptions<'a>(
    spec: &VirtualServer,
    servers: impl IntoIterator<Item = &'a RealServer>,
    notices: &mut NoticeWriter<'_>,
) {
    if notices.global.notify_initial_up {
        for server in servers.into_iter().filter(|server| server.is_presumed_up()) {
            notices.server(spec, server, Direction::Up, None);
        }
    }
}

impl Entry {
    pub fn new(spec: &Arc<VirtualServer>, memory: ServiceMemory, notices: &mut NoticeWriter<'_>) -> Entry {
        let has_run_before = memory.quorum.is_some();
        if !has_run_before {
            tell_presumptions(spec, &spec.servers, notices);
        }
        Entry { spec: spec.clone(), memory, checker: None, was_written: has_run_before }
    }

    /// A server that `spec` no longer has is reported as down.
    pub fn revise(&mut self, spec: &Arc<VirtualServer>, notices: &mut NoticeWriter<'_>) {
        for server in only_in(&self.spec, spec).into_iter().filter(|server| self.is_up(server)) {
            notices.server(&self.spec, server, Direction::Down, None);
        }
        tell_presumptions(spec, only_in(spec, &self.spec), notices);
        self.spec = spec.clone();
        self.memory.yielded &= spec.hold_address.is_some();
        if !self.memory.orders.is_empty() || !self.memory.weights.is_empty() || !self.memory.servers.is_empty() {
            let present: Set<SocketAddr> = spec.servers.iter().map(|server| server.destination.address).collect();
            self.memory.orders.retain(|address, _| present.contains(address));
            self.memory.weights.retain(|address, _| present.contains(address));
            self.memory.servers.retain(|address, _| present.contains(address));
        }
    }

    /// Whether `ha_suspend` holds the checks back, given the addresses on this host.
    pub fn should_be_suspended(&self, local: &Set<IpAddr>) -> bool {
        let is_away =
            |key: &ServiceKey| matches!(key, ServiceKey::Address(_, address) if !local.contains(&address.ip()));
        self.spec.ha_suspend && self.spec.keys.iter().all(is_away)
    }

    pub fn is_up(&self, server: &RealServer) -> bool {
        self.memory.servers.get(&server.destination.address).map_or(server.is_presumed_up(), |known| known.up)
    }

    /// One for each server, as the checker has last reported them.
    pub fn healths(&self) -> Vec<Health> {
        let health = |server: &RealServer| {
            let address = &server.destination.address;
            Health {
                up: self.is_up(server),
                adjustment: self.memory.servers.get(address).map_or(0, |known| known.adjustment),
                admin: self.memory.orders.get(address).copied().unwrap_or_default(),
                weight: self.memory.weights.get(address).copied(),
            }
        };
        self.spec.servers.iter().map(health).collect()
    }

    pub fn take_server_change(&mut self, change: ServerChange, notices: &mut NoticeWriter<'_>) {
        let ServerChange { spec, index, health, flipped, first, reason } = change;
        let server = &spec.servers[index];
        let address = server.destination.address;
        // A reload may have removed the server since.
        if !Arc::ptr_eq(&spec, &self.spec) && self.spec.servers.iter().all(|now| now.destination.address != address) {
            return;
        }
        let direction = Direction::of(health.up);
        let adjusted = self.memory.servers.get(&address).map_or(0, |known| known.adjustment) != health.adjustment;
        if flipped || !health.up {
            notices.turn.event_at(
                direction.level(),
                &spec.name,
                &format!("server {address} is {}: {reason}", direction.word()),
            );
        } else if adjusted {
            let text = format!("server {address}: its checks change its weight by {}", health.adjustment);
            notices.turn.event(&spec.name, &text);
        }
        if flipped || (first && !health.up) {
            notices.server(&spec, server, direction, flipped.then_some(&reason));
        }
        if health.up && health.adjustment == 0 && server.is_presumed_up() {
            notices.turn.memory_changed |= self.memory.servers.remove(&address).is_some();
        } else {
            self.memory.servers.insert(address, ServerMemory { up: health.up, adjustment: health.adjustment, reason });
            notices.turn.memory_changed = true;
        }
        if flipped || (first && !health.up) {
            notices.trap(|| Trap::Server { pool: self.pool_state(), address, is_up: health.up });
        }
    }

    fn pool_state(&self) -> PoolState {
        PoolState {
            spec: self.spec.clone(),
            servers_up: self.spec.servers.iter().filter(|server| self.is_up(server)).count(),
        }
    }

    /// Whatever `omega` says.
    pub fn trap_stop(&self, notices: &mut NoticeWriter<'_>) {
        notices.trap(|| Trap::Quorum(PoolState { spec: self.spec.clone(), servers_up: 0 }, None));
    }

    pub fn take_quorum_change(
        &mut self,
        QuorumChange { quorum, before }: QuorumChange,
        notices: &mut NoticeWriter<'_>,
    ) {
        let (reached, first) = (quorum.is_enough(), before.is_none());
        self.memory.quorum = Some(reached);
        self.memory.by_backups = quorum == Quorum::ByBackups;
        notices.turn.memory_changed = true;
        if self.memory.by_backups {
            notices.turn.event_at(
                Level::Warn,
                &self.spec.name,
                "too few servers are serving, so the backup servers are in",
            );
        } else if before == Some(Quorum::ByBackups) {
            notices.turn.event(&self.spec.name, "the backup servers are out");
        }
        if before.map(Quorum::is_enough) == Some(reached) {
            return;
        }
        let news = match (reached, self.spec.sorry.is_some()) {
            (true, _) => "it has its quorum of servers",
            (false, true) => "it lacks its quorum of servers, so the sorry server is in",
            (false, false) => "it lacks its quorum of servers",
        };
        let is_worth_a_line = quorum == Quorum::Lacking || (quorum == Quorum::Reached && !first);
        if is_worth_a_line {
            notices.turn.event_at(Direction::of(reached).level(), &self.spec.name, news);
        }
        if reached || !first || self.spec.sorry.is_some() {
            notices.quorum(&self.spec, Direction::of(reached), (!first).then_some(news));
            notices.trap(|| Trap::Quorum(self.pool_state(), Some(reached)));
        }
    }

    /// Tells the checker, if it has a `BFD_CHECK` of that session.
    pub fn tell_session(&self, name: &str, is_up: bool, turn: &mut Turn) {
        let Some(checker) = &self.checker else { return };
        let mut checks = checker.settings.spec.servers.iter().flat_map(|server| &server.checks);
        if checks.any(|check| matches!(&check.method, Method::Bfd(own) if own == name)) {
            turn.push(Effect::Checker(checker.id, Command::Session { name: name.to_owned(), is_up }));
        }
    }

    /// Returns the id of the checker, if one was running.
    pub fn stop_checker(&mut self, turn: &mut Turn) -> Option<CheckerId> {
        let checker = self.checker.take()?;
        turn.push(Effect::Checker(checker.id, Command::Stop));
        Some(checker.id)
    }

    /// At a stop, a service that its sorry server has been serving goes down too.
    pub fn tell_omega(&self, notices: &mut NoticeWriter<'_>) {
        self.tell_end(notices);
        if self.memory.quorum == Some(false) && self.spec.sorry.is_some() {
            notices.quorum(&self.spec, Direction::Down, None);
        }
    }

    /// Reports whatever is up as down.
    pub fn tell_end(&self, notices: &mut NoticeWriter<'_>) {
        for server in self.spec.servers.iter().filter(|server| self.is_up(server)) {
            notices.server(&self.spec, server, Direction::Down, None);
        }
        if self.memory.quorum == Some(true) {
            notices.quorum(&self.spec, Direction::Down, None);
        }
    }
}
