//! What the nftables back end lacks. `keepalived -t` and the back end itself both say so.

use super::config::VirtualServer;
use crate::sys::ipvs::{Forwarding, ONE_PACKET};

/// Why this back end cannot run the service at all.
pub fn refusal(spec: &VirtualServer) -> Option<String> {
    let mut methods =
        spec.servers.iter().map(|server| server.destination).chain(spec.sorry).map(|server| server.forwarding);
    let method = methods.find(|method| *method != Forwarding::Nat)?.name();
    Some(format!(
        "virtual server {} does not run, because {method} needs IPVS and nftables can only do NAT; use a kernel with ip_vs, or 'lb_kind NAT'",
        spec.name
    ))
}

/// What this back end does differently for the service.
pub fn shortfalls(spec: &VirtualServer) -> Vec<String> {
    let (name, policy) = (&spec.name, &spec.policy);
    let mut found = Vec::new();
    if !["rr", "wrr", "sh"].contains(&&*policy.scheduler) {
        found.push(format!(
            "virtual server {name} uses wrr, because nftables has no scheduler '{}'; choose rr, wrr or sh",
            policy.scheduler
        ));
    }
    if policy.flags & ONE_PACKET != 0
        || policy.engine.is_some()
        || spec.servers.iter().any(|server| server.destination.upper_threshold > 0)
    {
        found.push(format!("virtual server {name}: nftables ignores ops, persistence_engine and thresholds; remove them, or use a kernel with ip_vs"));
    }
    found
}
