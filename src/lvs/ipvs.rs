//! The IPVS back end.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use super::backend::load_module;
use super::tunnels::{Servers, Service, Tunnels};
use super::{Backend, Outcome, Pass, Usages};
use crate::model::pool::{Member, Pool};
use crate::sys::ip::Protocol;
use crate::sys::ipvs::{Destination, DestinationEntry, FLAG_1, Ipvs, Policy, ServiceKey, Totals, WriteMode};
use crate::sys::{describe, is_errno};

/// The flag that `sh-fallback` and `mh-fallback` set.
const FALLBACK: u32 = FLAG_1;

pub struct IpvsBackend {
    ipvs: Ipvs,
    tunnels: Tunnels,
    /// The schedulers whose modules have been loaded in this pass. An unused one may be gone by the next.
    loaded: Vec<String>,
}

/// Why the kernel does not hold a service as it should.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("{}", describe(.0))]
    Service(#[from] io::Error),
    #[error("the kernel lacks its scheduler or persistence engine; load ip_vs_{scheduler}, or choose another")]
    NoModule { scheduler: String },
    #[error("the kernel lacks the tunnel type of server {0}; use ipip, or Linux 5.3 or later")]
    NoTunnel(SocketAddr),
    #[error("server {address}: {}", describe(cause))]
    Server { address: SocketAddr, cause: io::Error },
}

#[derive(Debug, PartialEq)]
enum Step {
    Add(Destination),
    Change(Destination),
    Remove(Destination),
}

/// Under a mark, a port means nothing without NAT. An entry that has one keeps it, and so its connections.
fn entry_for(member: &Member, key: ServiceKey, present: &[Destination]) -> Destination {
    let entry = member.towards(key);
    let as_written = Destination { address: member.destination.address, ..entry };
    let is_there = || present.iter().any(|found| found.address == as_written.address);
    if matches!(key, ServiceKey::Mark(..)) && entry != as_written && is_there() { as_written } else { entry }
}

/// With DR, two servers that differ only by port are one. The heavier counts.
fn without_repeats(destinations: Vec<Destination>) -> Vec<Destination> {
    let mut places: HashMap<SocketAddr, usize> = HashMap::new();
    let mut unique: Vec<Destination> = Vec::with_capacity(destinations.len());
    for destination in destinations {
        let place = *places.entry(destination.address).or_insert(unique.len());
        match unique.get_mut(place) {
            Some(earlier) if earlier.weight < destination.weight => *earlier = destination,
            Some(_) => {}
            None => unique.push(destination),
        }
    }
    unique
}

/// Servers are added in the order of the file, as keepalived adds them: `sh` gives clients to servers by
/// that order. Whatever takes traffic away comes last, so that the pool is never empty between two steps.
fn steps(wanted: Vec<Destination>, present: Vec<Destination>) -> Vec<Step> {
    let mut present: HashMap<_, _> =
        present.into_iter().map(|destination| (destination.address, destination)).collect();
    let mut steps = Vec::new();
    let mut lowered = Vec::new();
    for destination in without_repeats(wanted) {
        match present.remove(&destination.address) {
            None => steps.push(Step::Add(destination)),
            Some(found) if found.weight > destination.weight => lowered.push(Step::Change(destination)),
            Some(found) if found != destination => steps.push(Step::Change(destination)),
            Some(_) => {}
        }
    }
    steps.append(&mut lowered);
    steps.extend(present.into_values().map(Step::Remove));
    steps
}

/// Without their fallback, `sh` and `mh` refuse the clients of a server that has weight 0.
fn policy_for(pool: &Pool) -> Policy {
    let mut policy = pool.spec.policy.clone();
    if matches!(&*policy.scheduler, "sh" | "mh") && pool.members.iter().any(|member| member.draining) {
        policy.flags |= FALLBACK;
    }
    if pool.members.iter().any(|member| member.growing) {
        policy.scheduler = policy.weighted_scheduler().to_owned();
    }
    policy
}

impl IpvsBackend {
    pub fn new(ipvs: Ipvs) -> IpvsBackend {
        IpvsBackend { ipvs, tunnels: Tunnels::default(), loaded: Vec::new() }
    }

    /// Returns whether the service had to be written.
    fn reconcile_policy(&mut self, key: ServiceKey, found: Option<Policy>, policy: &Policy) -> Result<bool, Refusal> {
        let mode = match found {
            Some(found) if found == *policy => return Ok(false),
            Some(_) => WriteMode::Change,
            None => WriteMode::Add,
        };
        // The kernel loads a scheduler while it holds IPVS's lock. These two then wait for any network
        // namespace that is ending, which needs that lock, and IPVS is dead until a reboot.
        if matches!(&*policy.scheduler, "lblc" | "lblcr") && !self.loaded.contains(&policy.scheduler) {
            load_module(&format!("ip_vs_{}", policy.scheduler));
            self.loaded.push(policy.scheduler.clone());
        }
        match self.ipvs.write_service(key, policy, mode) {
            Ok(()) => Ok(true),
            Err(error) if is_errno(&error, &[libc::ENOENT]) => {
                Err(Refusal::NoModule { scheduler: policy.scheduler.clone() })
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Nothing that is refused holds up the rest, so `changed` may be set in spite of an error. A service whose
    /// new scheduler is refused keeps its old one, and its servers still follow their checks.
    fn reconcile_service(&mut self, key: ServiceKey, pool: &Pool, changed: &mut bool) -> Result<(), Refusal> {
        let wanted = policy_for(pool);
        // At the end of a drain, the fallback stays until the weight is back.
        let found = self.ipvs.service(key)?;
        if found.as_ref().is_some_and(|found| found.flags & !wanted.flags & FALLBACK != 0) {
            _ = self.reconcile_servers(key, pool, changed);
        }
        let policy = self.reconcile_policy(key, found, &wanted).map(|written| *changed |= written);
        let servers = self.reconcile_servers(key, pool, changed);
        let mut destinations = pool.members.iter().map(|member| member.destination);
        let unreachable = destinations.find(|server| self.tunnels.lacks(server.forwarding));
        policy.and(servers).and(unreachable.map_or(Ok(()), |server| Err(Refusal::NoTunnel(server.address))))
    }

    fn reconcile_servers(&mut self, key: ServiceKey, pool: &Pool, changed: &mut bool) -> Result<(), Refusal> {
        let mut service = Service { ipvs: &mut self.ipvs, key };
        let present = service.read()?;
        let reachable = pool.members.iter().filter(|member| !self.tunnels.lacks(member.destination.forwarding));
        let wanted = reachable.map(|member| entry_for(member, key, &present)).collect();
        let mut first_refusal = None;
        for step in steps(wanted, present) {
            let (Step::Add(server) | Step::Change(server) | Step::Remove(server)) = &step;
            let result = match step {
                Step::Add(_) => self.tunnels.write(&mut service, server, WriteMode::Add),
                Step::Change(_) => self.tunnels.write(&mut service, server, WriteMode::Change),
                Step::Remove(_) => service.ipvs.delete_destination(key, server),
            };
            match result {
                Ok(()) => *changed = true,
                Err(cause) => _ = first_refusal.get_or_insert(Refusal::Server { address: server.address, cause }),
            }
        }
        first_refusal.map_or(Ok(()), Err)
    }
}

/// Which services' servers are read.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    All,
    /// Those that have scheduled a connection. Another may still have those of a peer.
    Used,
}

pub fn usages(pools: &[&Pool], scope: Scope, beat: &dyn Fn()) -> io::Result<Usages> {
    let (mut ipvs, mut usages) = (Ipvs::open()?, Usages::new());
    let services: HashMap<ServiceKey, Totals> = ipvs.service_totals()?.into_iter().collect();
    for pool in pools {
        let usage = usages.entry(pool.spec.name.clone()).or_default();
        for &key in pool.spec.ipvs_keys().iter() {
            beat();
            usage.totals.add(services.get(&key).copied().unwrap_or_default());
            if scope == Scope::Used && usage.totals.connections == 0 {
                continue;
            }
            let entries: HashMap<SocketAddr, DestinationEntry> =
                ipvs.destinations(key)?.into_iter().map(|entry| (entry.destination.address, entry)).collect();
            for member in &pool.members {
                let address = member.destination.address;
                let Some(entry) = entries.get(&member.towards(key).address).or(entries.get(&address)) else { continue };
                let server = usage.servers.entry(address).or_default();
                server.totals.add(entry.totals);
                server.open += match key {
                    ServiceKey::Address(Protocol::Udp, _) => entry.connections.inactive,
                    _ => entry.connections.active,
                };
            }
        }
    }
    Ok(usages)
}

impl Backend for IpvsBackend {
    fn reconcile(&mut self, pools: &[&Pool], _: Pass, beat: &dyn Fn()) -> Outcome {
        let mut outcome = Outcome::default();
        self.loaded.clear();
        for pool in pools {
            for &key in pool.spec.ipvs_keys().iter() {
                beat();
                if let Err(cause) = self.reconcile_service(key, pool, &mut outcome.changed) {
                    outcome.errors.insert(pool.spec.name.clone(), format!("IPVS refused {key}: {cause}"));
                }
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(host: u8, weight: u32) -> Destination {
        let address = ([192, 0, 2, host], 80).into();
        Destination { address, forwarding: Default::default(), weight, upper_threshold: 0, lower_threshold: 0 }
    }

    #[test]
    fn the_sorry_server_is_added_before_the_last_server_leaves_or_is_silenced() {
        let steps = steps(vec![server(1, 0), server(99, 1)], vec![server(1, 5), server(2, 5)]);
        assert_eq!(steps, [Step::Add(server(99, 1)), Step::Change(server(1, 0)), Step::Remove(server(2, 5))]);
    }

    #[test]
    fn a_direct_server_under_a_mark_has_no_port_unless_its_entry_has_one_already() {
        let destination = Destination { forwarding: crate::sys::ipvs::Forwarding::Direct, ..server(1, 1) };
        let key = ServiceKey::Mark(crate::sys::ip::Family::V4, 7);
        let port = |present: &[Destination]| {
            entry_for(&Member { destination, alive: true, draining: false, growing: false }, key, present)
                .address
                .port()
        };
        assert_eq!([port(&[]), port(&[destination])], [0, 80]);
    }

    #[test]
    fn servers_are_added_in_the_order_of_the_file_whatever_their_weights() {
        let steps = steps(vec![server(3, 1), server(1, 0), server(2, 9), server(1, 4)], Vec::new());
        assert_eq!(steps, [server(3, 1), server(1, 4), server(2, 9)].map(Step::Add));
    }
}
