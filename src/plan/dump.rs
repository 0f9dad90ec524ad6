//! Makes the facts for keepalived's dump files from the world and a survey of the VRRP threads.

use std::time::Duration;

use super::survey::Findings;
use super::{World, routers, status};
use crate::model::dump::{Counters, Facts, RouterFacts};
use crate::vrrp::Traffic;
use crate::vrrp::screen::Reject;

impl World {
    pub(super) fn dump_facts(&self, findings: &Findings) -> Facts {
        let traffic = findings.traffic();
        let facts = |entry: &routers::Entry| router(entry, traffic.get(&entry.id).unwrap_or(&&Traffic::default()));
        Facts {
            config: self.accepted.config.clone(),
            routers: self.routers.entries().iter().map(facts).collect(),
            readings: self.trackers.memory(),
            running: self.trackers.running(),
            processes: self.trackers.process_counts(),
            daemon: self.launch.identity.label(),
        }
    }
}

fn router(entry: &routers::Entry, traffic: &Traffic) -> RouterFacts {
    RouterFacts {
        spec: entry.spec.clone(),
        state: entry.memory.state,
        since: entry.memory.since,
        priority: entry.priority().get(),
        source: entry.placement.source,
        master: status::master(entry, traffic).filter(|master| !master.local),
        counters: counters(traffic),
    }
}

fn counters(traffic: &Traffic) -> Counters {
    let dropped = |reason: Reject| traffic.rejected[reason.index()];
    Counters {
        advert_rcvd: traffic.received,
        advert_sent: traffic.sent,
        become_master: traffic.takeovers,
        release_master: traffic.releases,
        packet_len_err: dropped(Reject::Length),
        advert_interval_err: dropped(Reject::Interval(Duration::ZERO)),
        ip_ttl_err: dropped(Reject::Ttl(0)),
        invalid_type_rcvd: dropped(Reject::Type),
        addr_list_err: dropped(Reject::Addresses(0)),
        invalid_authtype: traffic.unknown_auth_types,
        authtype_mismatch: dropped(Reject::AuthType(0)) - traffic.unknown_auth_types,
        auth_failure: dropped(Reject::Password)
            + dropped(Reject::Replay)
            + dropped(Reject::WrongKey(0))
            + dropped(Reject::Clock(0)),
        pri_zero_rcvd: traffic.resignations_received,
        pri_zero_sent: traffic.resignations_sent,
    }
}
