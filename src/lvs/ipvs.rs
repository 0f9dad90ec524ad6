//! The IPVS back end.

use std::collections::{HashMap, HashSet};
use std::io;

use super::{Backend, Connections, Outcome, Pass};
use crate::model::pool::Pool;
use crate::sys::ip::Protocol;
use crate::sys::ipvs::{Destination, Ipvs, ServiceKey, WriteMode};
use crate::sys::{describe, is_errno, order};

pub struct IpvsBackend(pub Ipvs);

#[derive(Debug, PartialEq)]
enum Step {
    Add(Destination),
    Change(Destination),
    Remove(Destination),
}

/// Servers that take traffic come first, so that the pool is never empty between two steps.
fn steps(wanted: impl Iterator<Item = Destination>, present: Vec<Destination>) -> Vec<Step> {
    let mut present: HashMap<_, _> =
        present.into_iter().map(|destination| (destination.address, destination)).collect();
    let heaviest_first = order::by_rank(wanted.collect(), |destination| (u32::MAX - destination.weight).into());
    let (mut steps, mut seen) = (Vec::new(), HashSet::new());
    // With DR, two servers that differ only by port are one; the heavier counts.
    for destination in heaviest_first.into_iter().filter(|destination| seen.insert(destination.address)) {
        match present.remove(&destination.address) {
            None => steps.push(Step::Add(destination)),
            Some(found) if found != destination => steps.push(Step::Change(destination)),
            Some(_) => {}
        }
    }
    steps.extend(present.into_values().map(Step::Remove));
    steps
}

impl IpvsBackend {
    fn reconcile_key(&mut self, key: ServiceKey, pool: &Pool, changed: &mut bool) -> Result<(), String> {
        let policy = &pool.spec.policy;
        let found = self.0.service(key).map_err(|error| describe(&error))?;
        if found.as_ref() != Some(policy) {
            let mode = if found.is_none() { WriteMode::Add } else { WriteMode::Change };
            self.0.write_service(key, policy, mode).map_err(|error| match is_errno(&error, &[libc::ENOENT]) {
                true => format!(
                    "the kernel lacks its scheduler or persistence engine; load ip_vs_{}, or choose another",
                    policy.scheduler
                ),
                false => describe(&error),
            })?;
            *changed = true;
        }
        let present = self
            .0
            .destinations(key)
            .map_err(|error| describe(&error))?
            .into_iter()
            .map(|entry| entry.destination)
            .collect();
        let mut outcome = Ok(());
        for step in steps(pool.members.iter().map(|member| member.towards(key)), present) {
            let (result, destination) = match &step {
                Step::Add(destination) => (self.0.write_destination(key, destination, WriteMode::Add), destination),
                Step::Change(destination) => {
                    (self.0.write_destination(key, destination, WriteMode::Change), destination)
                }
                Step::Remove(destination) => (self.0.delete_destination(key, destination), destination),
            };
            *changed |= result.is_ok();
            outcome =
                outcome.and(result.map_err(|error| format!("server {}: {}", destination.address, describe(&error))));
        }
        outcome
    }
}

impl Backend for IpvsBackend {
    fn reconcile(&mut self, pools: &[&Pool], _: Pass, beat: &dyn Fn()) -> Outcome {
        let mut outcome = Outcome::default();
        for pool in pools {
            for &key in &pool.spec.keys {
                beat();
                if let Err(cause) = self.reconcile_key(key, pool, &mut outcome.changed) {
                    outcome.errors.insert(pool.spec.name.clone(), format!("IPVS refused {key}: {cause}"));
                }
            }
        }
        outcome
    }

    fn connections(&mut self, pools: &[&Pool]) -> io::Result<Connections> {
        let mut connections = Connections::new();
        for pool in pools {
            let counts = connections.entry(pool.spec.name.clone()).or_default();
            for &key in &pool.spec.keys {
                let active: HashMap<_, _> = self
                    .0
                    .destinations(key)?
                    .into_iter()
                    .map(|entry| match key {
                        ServiceKey::Address(Protocol::Udp, _) => {
                            (entry.destination.address, entry.connections.inactive)
                        }
                        _ => (entry.destination.address, entry.connections.active),
                    })
                    .collect();
                for member in &pool.members {
                    *counts.entry(member.destination.address).or_default() +=
                        active.get(&member.towards(key).address).unwrap_or(&0);
                }
            }
        }
        Ok(connections)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sorry_server_is_added_before_the_last_server_leaves_or_is_silenced() {
        let server = |host: u8, weight| Destination {
            address: ([192, 0, 2, host], 80).into(),
            forwarding: Default::default(),
            weight,
            upper_threshold: 0,
            lower_threshold: 0,
        };
        let steps = steps([server(1, 0), server(99, 1)].into_iter(), vec![server(1, 5), server(2, 5)]);
        assert_eq!(steps, [Step::Add(server(99, 1)), Step::Change(server(1, 0)), Step::Remove(server(2, 5))]);
    }
}
