//! The table of `nftables_ipvs`, which marks each group's packets for its one service in IPVS.

use std::sync::Arc;

use super::frame::{ByShape, value_of};
use crate::model::config::VirtualServer;
use crate::sys::ipvs::ServiceKey;
use crate::sys::nft::{Chain, Content, Hook, Jumps, Rule, Section, Set};

const PREFIX: &str = "groups_";

pub fn section(services: &[Arc<VirtualServer>], priority: i32) -> Section {
    let mut section = Section::default();
    let mut maps: ByShape<Jumps> = ByShape::default();
    for spec in services {
        let Some(mark) = spec.group_mark else { continue };
        let name = format!("{PREFIX}mark_{mark}");
        for &key in spec.keys.iter().filter(|key| matches!(key, ServiceKey::Address(..))) {
            maps.of(key).insert(value_of(key), name.clone());
        }
        section.chains.push(Chain { name, hook: None, rules: vec![Rule::default().set_mark(mark)] });
    }
    let mut rules = Vec::new();
    for (shape, jumps) in maps.sorted {
        let (name, key) = (shape.name("groups"), shape.service_parts());
        rules.push(shape.start().dispatch(&key, &name));
        section.sets.push(Set { name, key, content: Content::Jumps(jumps) });
    }
    for (name, number) in [("prerouting", libc::NF_INET_PRE_ROUTING), ("output", libc::NF_INET_LOCAL_OUT)] {
        // IPVS takes this host's own packets at the priority of NAT. A chain's priority cannot change.
        let priority = if number == libc::NF_INET_LOCAL_OUT { priority.min(libc::NF_IP_PRI_MANGLE) } else { priority };
        let hook = Some(Hook { kind: "filter", number, priority });
        section.chains.push(Chain { name: format!("{PREFIX}{name}_{priority}"), hook, rules: rules.clone() });
    }
    section
}
