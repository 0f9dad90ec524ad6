//! The table of `snat`. Either back end leaves the service's address in the connection tracker, and a server's in
//! the packet, so the same rules serve both.

use std::sync::Arc;

use super::frame::{ByShape, value_of};
use crate::model::config::VirtualServer;
use crate::sys::ip::Family;
use crate::sys::nft::{Chain, Content, Hook, Jumps, Part, Rule, Section, Set, Value};

const SERVERS: &str = "servers";
const TRANSLATE: &str = "translate";

pub fn section(services: &[Arc<VirtualServer>]) -> Section {
    let mut by_service: ByShape<Jumps> = ByShape::default();
    let (mut v4, mut v6) = (Jumps::new(), Jumps::new());
    for spec in services.iter().filter(|spec| spec.snat) {
        for &key in &spec.keys {
            by_service.of(key).insert(value_of(key), SERVERS.into());
        }
        for ip in spec.nat_servers().map(|server| server.address.ip()) {
            Family::of(ip).pick(&mut v4, &mut v6).insert(Value::default().ip(ip), TRANSLATE.into());
        }
    }
    let mut section = Section::default();
    let mut dispatch = |start: Rule, name: String, key: Vec<Part>, jumps: Jumps| {
        let rule = start.dispatch(&key, &name);
        section.sets.push(Set { name, key, content: Content::Jumps(jumps) });
        rule
    };
    let (mut to_services, mut to_servers) = (Vec::new(), Vec::new());
    for (shape, jumps) in by_service.sorted {
        to_services.push(dispatch(shape.start(), shape.name("services"), shape.translated_parts(), jumps));
    }
    for (family, name, jumps) in [(Family::V4, "servers4", v4), (Family::V6, "servers6", v6)] {
        to_servers.push(dispatch(Rule::default().family(family), name.into(), vec![Part::Destination(family)], jumps));
    }
    let hook = Hook { kind: "nat", number: libc::NF_INET_POST_ROUTING, priority: libc::NF_IP_PRI_NAT_SRC };
    section.chains = vec![
        Chain { name: "postrouting".into(), hook: Some(hook), rules: to_services },
        Chain { name: SERVERS.into(), hook: None, rules: to_servers },
        Chain { name: TRANSLATE.into(), hook: None, rules: vec![Rule::default().masquerade()] },
    ];
    section
}
