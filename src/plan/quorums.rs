//! What follows from the pools' quorums, outside the pools.

use std::net::SocketAddr;

use super::World;
use super::services::HeldAddress;
use super::turn::Turn;
use crate::model::config::{Kept, TrackKind, Vip};
use crate::model::job::Job;
use crate::model::{Map, Set};
use crate::sys::ip::Prefix;
use crate::sys::link::Address;

impl World {
    pub(super) fn follow_quorums(&mut self, turn: &mut Turn) {
        if !std::mem::take(&mut self.services.quorums_changed) {
            return;
        }
        self.trackers.take_quorums(self.tracked_quorums());
        if self.services.choose_held(turn) {
            let entry = |HeldAddress { device, ip }: &HeldAddress| {
                Kept::new(Vip { address: Address::new(Prefix::host(*ip)), dev: device.to_string(), wants_vmac: false })
            };
            self.host.set_service_addresses(self.services.held.iter().map(entry).collect());
            turn.progressed = true;
        }
    }

    /// The addresses that `track_virtual_server` names.
    pub(super) fn tracked_services(&self) -> Set<SocketAddr> {
        let tracks = self.accepted.config.instances.iter().flat_map(|spec| &spec.tracks);
        tracks
            .filter(|track| track.kind == TrackKind::VirtualServer)
            .filter_map(|track| track.name.parse().ok())
            .collect()
    }

    /// By the names that instances track. A service whose quorum is about to be known is left out.
    fn tracked_quorums(&self) -> Map<String, bool> {
        let tracked = self.tracked_services();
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
