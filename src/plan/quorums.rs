//! What follows from the pools' quorums, outside the pools.

use std::net::SocketAddr;

use super::World;
use super::services::HeldAddress;
use super::turn::Turn;
use crate::model::config::{Config, Kept, TrackKind, Vip};
use crate::model::job::Job;
use crate::model::{Map, Set};
use crate::sys::ip::Prefix;
use crate::sys::link::Address;

/// The addresses that `track_virtual_server` names.
pub fn tracked_services(config: &Config) -> Set<SocketAddr> {
    let tracks = config.instances.iter().flat_map(|spec| &spec.tracks);
    tracks.filter(|track| track.kind == TrackKind::VirtualServer).filter_map(|track| track.name.parse().ok()).collect()
}

impl World {
    pub(super) fn follow_quorums(&mut self, turn: &mut Turn) {
        if !std::mem::take(&mut self.services.quorums_changed) {
            return;
        }
        self.trackers.take_quorums(self.tracked_quorums(&self.accepted.config));
        if self.services.choose_held(turn) {
            let entry = |HeldAddress { device, ip }: &HeldAddress| {
                Kept::new(Vip { address: Address::new(Prefix::host(*ip)), dev: device.to_string(), wants_vmac: false })
            };
            self.host.set_service_addresses(self.services.held.iter().map(entry).collect());
            turn.progressed = true;
        }
    }

    /// By the names that the instances of `config` track. A service whose quorum is about to be known is left out.
    pub(super) fn tracked_quorums(&self, config: &Config) -> Map<String, bool> {
        let tracked = tracked_services(config);
        let mut quorums = Map::default();
        if tracked.is_empty() {
            return quorums;
        }
        if self.loading.balancer_error.is_some() || self.stalls.has(&Job::Balancer) {
            quorums.extend(tracked.iter().map(|address| (address.to_string(), false)));
        }
        let mut known: Map<String, bool> = Map::default();
        for entry in self.services.entries() {
            let Some(quorum) = entry.memory.quorum else { continue };
            for address in entry.spec.addresses().filter(|address| tracked.contains(address)) {
                // An address may have a service for each protocol.
                *known.entry(address.to_string()).or_insert(true) &=
                    quorum && !self.services.unserved.contains_key(&address.ip());
            }
        }
        quorums.extend(known);
        quorums
    }
}
