//! Operators' orders and checks: which servers they are for, and whether an order would cost clients.

use std::net::SocketAddr;

use super::{Entry, Services};
use crate::check::pool::Quorum;
use crate::check::{self, CheckerId, pool};
use crate::config::parse_ip;
use crate::lvs::Chosen;
use crate::model::Set;
use crate::model::config::VirtualServer;
use crate::model::pool::{Admin, Health, Order};
use crate::model::protocol::{RequestId, Target};
use crate::plan::Effect;
use crate::plan::refusal::{Harm, Refusal};
use crate::plan::turn::Turn;

/// A real server in one service.
pub struct Selected {
    pub service: String,
    pub address: SocketAddr,
}

/// The protocol may be left out.
pub fn is_named(service: &str, wanted: &str) -> bool {
    service == wanted || service.rsplit_once('/').is_some_and(|(stem, _)| stem == wanted)
}

impl Services {
    /// The servers that an operator's words stand for. Each has a checker.
    pub fn select(&self, target: &Target) -> Result<Vec<Selected>, Refusal> {
        let is_meant = |name: &&String| target.service.as_ref().is_none_or(|wanted| is_named(name, wanted));
        let mut names: Vec<String> = self.entries.keys().filter(is_meant).cloned().collect();
        names.sort_unstable();
        if let Some(service) = target.service.as_ref().filter(|_| names.is_empty()) {
            return Err(Refusal::no_such("service", service, self.entries.keys().cloned().collect()));
        }
        let (exact, host) = (target.server.parse::<SocketAddr>().ok(), parse_ip(&target.server));
        let (mut found, mut others) = (Vec::new(), Vec::new());
        for entry in names.iter().map(|name| &self.entries[name]) {
            for address in entry.spec.servers.iter().map(|server| server.destination.address) {
                if Some(address) != exact && Some(address.ip()) != host {
                    others.push(address);
                } else if entry.checker.is_none() {
                    return Err(Refusal::NotBalancing(entry.spec.name.clone()));
                } else {
                    found.push(Selected { service: entry.spec.name.clone(), address });
                }
            }
        }
        if found.is_empty() {
            return Err(Refusal::no_such("server", &target.server, others.iter().map(ToString::to_string).collect()));
        }
        Ok(found)
    }

    /// Fails if the order would have any service refuse clients, or lose its quorum. `disable` says what it means.
    /// `tracked` has the addresses of the services whose quorum an instance follows.
    pub fn vet(&self, servers: &[Selected], order: Order, tracked: &Set<SocketAddr>) -> Result<(), Refusal> {
        if !matches!(order, Order::Admin(Admin::Drained) | Order::Weight(_)) {
            return Ok(());
        }
        let uses_ipvs = self.prepared.as_ref().is_some_and(|prepared| prepared.backend == Some(Chosen::Ipvs));
        for chosen in servers.chunk_by(|one, other| one.service == other.service) {
            let entry = &self.entries[&chosen[0].service];
            let before = entry.healths();
            let mut after = before.clone();
            for (health, real) in after.iter_mut().zip(&entry.spec.servers) {
                if chosen.iter().any(|server| server.address == real.destination.address) {
                    *health = health.after(order);
                }
            }
            if let Some(harm) = harm(entry, &before, &after, uses_ipvs, tracked) {
                return Err(Refusal::Harmful { service: entry.spec.name.clone(), harm });
            }
        }
        Ok(())
    }

    /// What an order that has been given does not achieve, or costs.
    pub fn cautions(&self, servers: &[Selected], order: Order, tracked: &Set<SocketAddr>) -> Vec<String> {
        let mut lines = Vec::new();
        for Selected { service, address } in servers {
            let entry = &self.entries[service];
            if matches!(order, Order::Admin(Admin::Drained | Admin::Disabled) | Order::Weight(Some(0))) {
                lines.extend(shortage(entry, tracked).map(|text| format!("WARNING: {service} {text}")));
            }
            match order {
                Order::Admin(Admin::Drained) | Order::Weight(Some(0)) if entry.spec.policy.persistence > 0 => {
                    lines.push(format!("WARNING: {service} is persistent, so the server's clients keep coming to it"));
                }
                Order::Admin(Admin::Enabled) if entry.memory.weights.get(address) == Some(&0) => {
                    lines.push(format!(
                        "WARNING: {address} still has weight 0; 'keepalivedctl weight {address} default' undoes that"
                    ));
                }
                _ => {}
            }
        }
        let mut said = Set::default();
        lines.retain(|line| said.insert(line.clone()));
        lines
    }

    pub fn order(&mut self, Selected { service, address }: &Selected, order: Order, turn: &mut Turn) {
        let Some(Entry { memory, checker: Some(checker), .. }) = self.entries.get_mut(service) else { return };
        let old = match order {
            Order::Admin(Admin::Enabled) => Order::Admin(memory.orders.remove(address).unwrap_or_default()),
            Order::Admin(admin) => Order::Admin(memory.orders.insert(*address, admin).unwrap_or_default()),
            Order::Weight(None) => Order::Weight(memory.weights.remove(address)),
            Order::Weight(Some(weight)) => Order::Weight(memory.weights.insert(*address, weight)),
        };
        if old != order {
            turn.event(service, &format!("server {address} is {} by the operator", order.describe()));
        }
        turn.memory_changed = true;
        turn.push(Effect::Checker(checker.id, check::Command::Order(*address, order)));
        *self.unanswered.entry(checker.id).or_default() += 1;
        self.writer.needs_flush = true;
    }

    /// Returns the checker that will answer.
    pub fn probe(&self, selected: &Selected, request: RequestId, turn: &mut Turn) -> Option<CheckerId> {
        let id = self.entries.get(&selected.service)?.checker.as_ref()?.id;
        turn.push(Effect::Checker(id, check::Command::Probe { request, address: selected.address }));
        Some(id)
    }

    /// A probe's result may have changed a pool.
    pub fn probed(&mut self) {
        self.writer.needs_flush = true;
    }
}

/// Open connections end with the address. A `quorum_down` script is the usual way to withdraw one.
fn address_follows_quorum(spec: &VirtualServer, tracked: &Set<SocketAddr>) -> bool {
    spec.hold_address.is_some() || spec.quorum_down.is_some() || spec.addresses().any(|one| tracked.contains(&one))
}

/// What a service's clients meet, if too few servers are left for them.
fn shortage(entry: &Entry, tracked: &Set<SocketAddr>) -> Option<&'static str> {
    let (spec, healths) = (&entry.spec, entry.healths());
    if address_follows_quorum(spec, tracked) && !Quorum::of(spec, &healths, Quorum::Reached).is_enough() {
        Some("has lost its quorum, and its address may go with that and cut its connections")
    } else if spec.servers.iter().zip(healths).any(|(real, health)| pool::weight(real, health) > 0) {
        None
    } else if spec.sorry.is_some() {
        Some("has only its sorry server left")
    } else {
        Some("has no server left, so its new clients are refused")
    }
}

fn harm(
    entry: &Entry,
    before: &[Health],
    after: &[Health],
    uses_ipvs: bool,
    tracked: &Set<SocketAddr>,
) -> Option<Harm> {
    let spec = &entry.spec;
    let serving = |healths: &[Health]| {
        spec.servers.iter().zip(healths).filter(|(real, health)| pool::weight(real, **health) > 0).count()
    };
    let (was, left) = (serving(before), serving(after));
    let loses_quorum = entry.memory.quorum == Some(true) && !Quorum::of(spec, after, Quorum::Reached).is_enough();
    if was > 0 && left == 0 {
        // Whoever drains a service's only server cannot be counting on another.
        if spec.sorry.is_none() && spec.servers.len() > 1 {
            return Some(Harm::LastServer);
        }
        return (loses_quorum && address_follows_quorum(spec, tracked)).then_some(Harm::Address);
    }
    if loses_quorum {
        return Some(Harm::Quorum);
    }
    (left < was && uses_ipvs && spec.policy.scheduler == "dh").then_some(Harm::NoFallback)
}
