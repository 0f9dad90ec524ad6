//! Keeps a client with its server. Each persistent service has a map from clients to servers, which a
//! connection's first packet adds to once it has been translated.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};

use super::rules::{family, protocol_matches, service_chain};
use crate::model::config::VirtualServer;
use crate::model::pool::Pool;
use crate::sys::ip::Prefix;
use crate::sys::nft::{Chain, Content, Part, Rule, Section, Set, Table, Value};

/// A server with no port keeps the one that the client chose, so it needs a map of its own kind.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    WithPort,
    NoPort,
}

impl Kind {
    fn of(server: SocketAddr) -> Kind {
        if server.port() == 0 { Kind::NoPort } else { Kind::WithPort }
    }

    fn map(self, spec: &VirtualServer) -> String {
        let name = match self {
            Kind::WithPort => "servers",
            Kind::NoPort => "hosts",
        };
        format!("{}/{name}{}", service_chain(spec), family(spec).pick(4, 6))
    }

    fn parts(self, spec: &VirtualServer) -> Vec<Part> {
        match self {
            Kind::WithPort => vec![Part::Destination(family(spec)), Part::DestinationPort],
            Kind::NoPort => vec![Part::Destination(family(spec))],
        }
    }
}

fn servers(spec: &VirtualServer) -> impl Iterator<Item = SocketAddr> {
    spec.servers.iter().map(|server| server.destination).chain(spec.sorry).map(|destination| destination.address)
}

fn kinds(spec: &VirtualServer) -> Vec<Kind> {
    let is_used = |kind: &Kind| servers(spec).any(|server| Kind::of(server) == *kind);
    [Kind::WithPort, Kind::NoPort].into_iter().filter(is_used).collect()
}

fn granularity(spec: &VirtualServer) -> u8 {
    spec.policy.granularity.unwrap_or(family(spec).bits())
}

fn value_of(server: SocketAddr) -> Value {
    let address = Value::default().ip(server.ip());
    if server.port() == 0 { address } else { address.port(server.port()) }
}

pub fn learning_chain(spec: &VirtualServer) -> String {
    format!("{}/learn", service_chain(spec))
}

/// Adds the maps and the chain that fills them. Returns the rules that send a known client back.
pub fn add_to(section: &mut Section, spec: &VirtualServer) -> Vec<Rule> {
    let (family, kinds) = (family(spec), kinds(spec));
    let client = Part::Client(family, granularity(spec));
    let learn =
        |start: Rule, kind: Kind| start.remember(client, &kind.parts(spec), &kind.map(spec), spec.policy.persistence);
    let mut learning = Vec::new();
    for server in servers(spec).filter(|server| Kind::of(*server) != kinds[0]) {
        learning.push(learn(Rule::default().destination(server.ip()), Kind::of(server)).accept());
    }
    learning.push(learn(Rule::default().family(family), kinds[0]));
    section.chains.push(Chain { name: learning_chain(spec), hook: None, rules: learning });
    let mut rules = Vec::new();
    for kind in kinds {
        let (map, parts) = (kind.map(spec), kind.parts(spec));
        for start in protocol_matches(spec) {
            rules.push(start.family(family).dnat_as_remembered(family, client, &parts, &map));
        }
        section.sets.push(Set { name: map, key: vec![client], content: Content::Learnt(parts) });
    }
    rules
}

pub fn living(pool: &Pool) -> HashSet<SocketAddr> {
    pool.members.iter().filter(|member| member.alive).map(|member| member.destination.address).collect()
}

/// Forgets the clients of servers that have failed or left.
pub fn release_clients(table: &mut Table, pool: &Pool) -> io::Result<()> {
    let kept: HashSet<Value> = living(pool).into_iter().map(value_of).collect();
    for map in kinds(&pool.spec).into_iter().map(|kind| kind.map(&pool.spec)) {
        let stale = table.elements(&map)?.into_iter().filter(|element| !kept.contains(&element.value));
        table.retime(&map, &stale.map(|element| (element.key, element.value)).collect::<Vec<_>>(), 0)?;
    }
    Ok(())
}

/// Starts the time again for clients that have a connection open to their server.
pub fn renew_clients(table: &mut Table, pool: &Pool, open: &HashMap<IpAddr, SocketAddr>) -> io::Result<()> {
    let (spec, living) = (&pool.spec, living(pool));
    for kind in kinds(spec) {
        let map = kind.map(spec);
        let mut wanted: HashMap<Value, Value> = HashMap::new();
        for (&ip, &server) in open.iter().filter(|(_, server)| Kind::of(**server) == kind && living.contains(server)) {
            let network = Prefix { ip, length: granularity(spec) }.network();
            wanted.insert(Value::default().ip(network.ip), value_of(server));
        }
        for element in table.elements(&map)? {
            // The client's newer connections count, where an older one goes to another server.
            if let Some(value) = wanted.get_mut(&element.key) {
                *value = element.value;
            }
        }
        table.retime(&map, &Vec::from_iter(wanted), spec.policy.persistence)?;
    }
    Ok(())
}
