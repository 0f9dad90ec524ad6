//! Finds, from the kernel's counters, servers whose clients get nowhere. It touches no socket and no clock.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::Usages;
use crate::model::config::{Method, VirtualServer};
use crate::model::pool::Pool;
use crate::sys::clock::Moment;
use crate::sys::ip::Protocol;
use crate::sys::ipvs::{Forwarding, ServiceKey, Totals};

/// A finding is dropped after this long with no new attempt.
const MEMORY: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blockage {
    /// Clients' packets do not leave this host.
    NotForwarded,
    /// A NAT server's replies do not come through this host.
    NoReplies,
    /// With DR or a tunnel, no handshake is completed.
    NoHandshake,
}

pub struct Finding {
    pub service: String,
    pub blockage: Blockage,
    pub servers: Vec<SocketAddr>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// When the server was last seen to work.
    working: Totals,
    /// The connections at the last look, and when that number last rose.
    attempts: u64,
    attempted_at: Moment,
    blockage: Option<Blockage>,
}

#[derive(Default)]
pub struct Diagnosis {
    progress: HashMap<String, HashMap<SocketAddr, Progress>>,
}

/// A UDP service may rightly never answer. A mark may carry either kind, so its checks must tell.
fn expects_replies(spec: &VirtualServer) -> bool {
    let is_over_tcp =
        |method: &Method| matches!(method, Method::Tcp | Method::Dialogue(_) | Method::Http(_) | Method::Smtp(_));
    spec.keys.iter().all(|key| match key {
        ServiceKey::Address(protocol, _) => *protocol == Protocol::Tcp,
        ServiceKey::Mark(..) => {
            spec.servers.iter().flat_map(|server| &server.checks).any(|check| is_over_tcp(&check.method))
        }
    })
}

impl Progress {
    fn afresh(totals: Totals) -> Progress {
        Progress { working: totals, attempts: totals.connections, ..Progress::default() }
    }

    /// An attempt counts from the look after the one that found it, so that it has had time for an answer.
    /// `has_handshaken` is `None` if the server has no connection now.
    fn advance(
        &mut self,
        totals: Totals,
        forwarding: Forwarding,
        has_handshaken: impl FnOnce() -> Option<bool>,
        now: Moment,
    ) {
        let has_waited = self.attempts > self.working.connections;
        if totals.connections != self.attempts {
            self.attempted_at = now;
        }
        let was_reset = totals.connections < self.attempts;
        self.attempts = totals.connections;
        // IPVS counts a connection as active from its SYN on, so that count shows nothing.
        let works = forwarding == Forwarding::Nat && totals.packets_out != self.working.packets_out;
        let is_cleared = works || was_reset || now - self.attempted_at > MEMORY;
        self.blockage = match forwarding {
            _ if is_cleared || !has_waited => None,
            Forwarding::Nat if totals.packets_in == self.working.packets_in => Some(Blockage::NotForwarded),
            Forwarding::Nat => Some(Blockage::NoReplies),
            Forwarding::Direct | Forwarding::Tunnel { .. } => match has_handshaken() {
                Some(true) => None,
                Some(false) => Some(Blockage::NoHandshake),
                None => self.blockage,
            },
        };
        if is_cleared || (has_waited && self.blockage.is_none()) {
            self.working = totals;
        }
    }
}

impl Diagnosis {
    /// Something else explains all that has gone wrong until now.
    pub fn begin_afresh(&mut self, usages: &Usages) {
        for (service, usage) in usages {
            let servers = usage.servers.iter().map(|(&server, used)| (server, Progress::afresh(used.totals)));
            self.progress.insert(service.clone(), servers.collect());
        }
    }

    /// Call it every few seconds. Each service has at most one finding.
    pub fn look(
        &mut self,
        pools: &[&Pool],
        usages: &Usages,
        has_handshaken: &dyn Fn(IpAddr) -> Option<bool>,
        now: Moment,
    ) -> Vec<Finding> {
        let mut earlier = std::mem::take(&mut self.progress);
        let mut findings = Vec::new();
        for pool in pools.iter().filter(|pool| expects_replies(&pool.spec)) {
            let service = &pool.spec.name;
            let Some(usage) = usages.get(service).filter(|usage| usage.totals.connections > 0) else { continue };
            let known = earlier.remove(service).unwrap_or_default();
            let kept = self.progress.entry(service.clone()).or_default();
            let mut finding: Option<Finding> = None;
            let living: HashMap<SocketAddr, Forwarding> = pool
                .members
                .iter()
                .filter(|member| member.alive && !member.draining)
                .map(|member| (member.destination.address, member.destination.forwarding))
                .collect();
            for (&server, &usage) in &usage.servers {
                let mut progress = known.get(&server).copied().unwrap_or_default();
                match living.get(&server) {
                    Some(&forwarding) => {
                        progress.advance(usage.totals, forwarding, || has_handshaken(server.ip()), now)
                    }
                    // Its failure explains whatever has happened so far, and a drained server gets no clients.
                    None => progress = Progress::afresh(usage.totals),
                }
                kept.insert(server, progress);
                if let Some(blockage) = progress.blockage {
                    finding
                        .get_or_insert(Finding { service: service.clone(), blockage, servers: Vec::new() })
                        .servers
                        .push(server);
                }
            }
            findings.extend(finding);
        }
        findings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each sample has the connections, and the packets in and out. They are 100 s apart.
    fn last_blockage(samples: &[[u64; 3]]) -> Option<Blockage> {
        let (mut progress, mut now) = (Progress::default(), Moment(0));
        for &[connections, packets_in, packets_out] in samples {
            now = now + Duration::from_secs(100);
            let totals = Totals { connections, packets_in, packets_out, ..Totals::default() };
            progress.advance(totals, Forwarding::Nat, || None, now);
        }
        progress.blockage
    }

    #[test]
    fn an_attempt_must_go_unanswered_for_a_whole_look() {
        assert_eq!(last_blockage(&[[1, 1, 0]]), None);
        assert_eq!(last_blockage(&[[1, 1, 0], [1, 4, 3], [1, 4, 3], [1, 4, 3]]), None);
        assert_eq!(last_blockage(&[[1, 4, 3], [2, 5, 3], [2, 6, 3]]), Some(Blockage::NoReplies));
        assert_eq!(last_blockage(&[[1, 4, 3], [2, 4, 3], [3, 4, 3]]), Some(Blockage::NotForwarded));
        assert_eq!(last_blockage(&[[5, 5, 0], [5, 5, 0], [0, 0, 0]]), None);
        assert_eq!(last_blockage(&[[1, 1, 0]; 5]), None);
    }
}
