//! What the nftables back end lacks. `keepalived -t` and the back end itself both say so.

use std::fmt;

use super::config::VirtualServer;
use crate::sys::ipvs::{Forwarding, ONE_PACKET};

const SCHEDULERS: [&str; 3] = ["rr", "wrr", "sh"];

/// Something that a service asks for, and this back end cannot do.
#[derive(Debug)]
pub struct Limitation {
    pub cause: String,
    pub remedy: &'static str,
}

impl fmt::Display for Limitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.remedy)
    }
}

/// Why this back end cannot run the service at all, or else what it does differently.
pub fn limitations(spec: &VirtualServer) -> Vec<Limitation> {
    match unusable_forwarding(spec) {
        Some(limitation) => vec![limitation],
        None => differences(spec),
    }
}

/// The text of why this back end cannot run the service at all.
pub fn refusal(spec: &VirtualServer) -> Option<String> {
    unusable_forwarding(spec).as_ref().map(Limitation::to_string)
}

/// The texts of what this back end does differently for the service.
pub fn shortfalls(spec: &VirtualServer) -> Vec<String> {
    differences(spec).iter().map(Limitation::to_string).collect()
}

pub fn unusable_forwarding(spec: &VirtualServer) -> Option<Limitation> {
    let mut destinations = spec.servers.iter().map(|server| server.destination).chain(spec.sorry);
    let method = destinations.find(|server| server.forwarding != Forwarding::Nat)?.forwarding.name();
    let name = &spec.name;
    Some(Limitation {
        cause: format!("virtual server {name} does not run, because {method} needs IPVS and nftables can only do NAT"),
        remedy: "use a kernel with ip_vs, or 'lb_kind NAT'",
    })
}

fn differences(spec: &VirtualServer) -> Vec<Limitation> {
    let VirtualServer { name, policy, servers, .. } = spec;
    let scheduler = policy.scheduler.as_str();
    let mut found = Vec::new();
    if !SCHEDULERS.contains(&scheduler) {
        found.push(Limitation {
            cause: format!("virtual server {name} uses wrr, because nftables has no scheduler '{scheduler}'"),
            remedy: "choose rr, wrr or sh",
        });
    }
    let has_thresholds = servers.iter().any(|server| server.destination.upper_threshold > 0);
    if policy.flags & ONE_PACKET != 0 || policy.engine.is_some() || has_thresholds {
        found.push(Limitation {
            cause: format!("virtual server {name}: nftables ignores ops, persistence_engine and thresholds"),
            remedy: "remove them, or use a kernel with ip_vs",
        });
    }
    found
}
