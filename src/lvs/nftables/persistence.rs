//! Keeps a client with its server. Each persistent service has a map from clients to servers' addresses,
//! which a connection's first packet adds to once it has been translated.
//!
//! Ports that differ get a second map, because nft(8) cannot load a saved map to an IPv6 address and a port.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};

use super::rules::{family, protocol_matches, service_chain};
use crate::model::config::VirtualServer;
use crate::model::pool::Pool;
use crate::sys::ip::Prefix;
use crate::sys::nft::{Chain, Content, Entry, Part, Port, Rule, Section, Set, Table, Value};

fn servers(spec: &VirtualServer) -> impl Iterator<Item = SocketAddr> {
    spec.servers.iter().map(|server| server.destination).chain(spec.sorry).map(|destination| destination.address)
}

fn granularity(spec: &VirtualServer) -> u8 {
    spec.policy.granularity.unwrap_or(family(spec).bits())
}

/// The names of a service's maps.
struct Maps {
    addresses: String,
    ports: String,
    /// The port that all servers have. There is then no map of ports.
    common_port: Option<u16>,
}

impl Maps {
    fn of(spec: &VirtualServer) -> Maps {
        let common_port = servers(spec)
            .next()
            .map(|first| first.port())
            .filter(|port| servers(spec).all(|server| server.port() == *port));
        let name = |word: &str| format!("{}/{word}{}", service_chain(spec), family(spec).pick(4, 6));
        // An address that was learnt with no port must not be paired with one later.
        Maps {
            addresses: name(if common_port.is_some() { "servers" } else { "hosts" }),
            ports: name("ports"),
            common_port,
        }
    }

    /// The server of each client.
    fn read(&self, table: &mut Table, spec: &VirtualServer) -> io::Result<HashMap<Value, SocketAddr>> {
        let mut ports = HashMap::new();
        if self.common_port.is_none() {
            ports.extend(table.elements(&self.ports)?.into_iter().map(|element| (element.key, element.value)));
        }
        let mut clients = HashMap::new();
        for element in table.elements(&self.addresses)? {
            let port = self.common_port.or_else(|| ports.get(&element.key)?.reader().port()).unwrap_or(0);
            clients.extend(element.value.reader().ip(family(spec)).map(|ip| (element.key, SocketAddr::new(ip, port))));
        }
        Ok(clients)
    }

    /// With 0 seconds, the clients are forgotten.
    fn retime(&self, table: &mut Table, clients: HashMap<Value, SocketAddr>, seconds: u32) -> io::Result<()> {
        let entries_of = |(key, server): (Value, SocketAddr)| {
            let mut entries = Vec::new();
            if self.common_port.is_none() && server.port() != 0 {
                entries.push(Entry { map: &self.ports, key: key.clone(), value: Value::lone_port(server.port()) });
            }
            entries.push(Entry { map: &self.addresses, key, value: Value::default().ip(server.ip()) });
            entries
        };
        table.retime(clients.into_iter().map(entries_of), seconds)
    }
}

pub fn learning_chain(spec: &VirtualServer) -> String {
    format!("{}/learn", service_chain(spec))
}

/// Adds the maps and the chain that fills them. Returns the rules that send a known client back.
pub fn add_to(section: &mut Section, spec: &VirtualServer) -> Vec<Rule> {
    let (family, maps, seconds) = (family(spec), Maps::of(spec), spec.policy.persistence);
    let (client, address) = (Part::Client(family, granularity(spec)), Part::Destination(family));
    let mut add_map = |name: &str, value| {
        section.sets.push(Set { name: name.into(), key: vec![client], content: Content::Learnt(Some(value)) })
    };
    let learn_address = |start: Rule| start.remember(client, address, &maps.addresses, seconds);
    add_map(&maps.addresses, address);
    let mut learning = Vec::new();
    let mut ports = vec![maps.common_port.map_or(Port::Remembered(&maps.ports), Port::Fixed)];
    let mut start = Rule::default().family(family);
    if maps.common_port.is_none() {
        add_map(&maps.ports, Part::DestinationPort);
        for portless in servers(spec).filter(|server| server.port() == 0) {
            learning.push(learn_address(Rule::default().destination(portless.ip())).accept());
        }
        ports.extend((!learning.is_empty()).then_some(Port::Fixed(0)));
        // The port comes first, so that it never outlasts its address.
        start = start.remember(client, Part::DestinationPort, &maps.ports, seconds);
    }
    learning.push(learn_address(start));
    section.chains.push(Chain { name: learning_chain(spec), hook: None, rules: learning });
    let mut rules = Vec::new();
    for start in protocol_matches(spec) {
        for &port in &ports {
            rules.push(start.clone().family(family).dnat_as_remembered(family, client, &maps.addresses, port));
        }
    }
    rules
}

pub fn living(pool: &Pool) -> HashSet<SocketAddr> {
    pool.members.iter().filter(|member| member.alive).map(|member| member.destination.address).collect()
}

/// Forgets the clients of servers that have failed or left.
pub fn release_clients(table: &mut Table, pool: &Pool) -> io::Result<()> {
    let (maps, living) = (Maps::of(&pool.spec), living(pool));
    let mut clients = maps.read(table, &pool.spec)?;
    clients.retain(|_, server| !living.contains(server));
    maps.retime(table, clients, 0)
}

/// Starts the time again for clients that have a connection open to their server.
pub fn renew_clients(table: &mut Table, pool: &Pool, open: &HashMap<IpAddr, SocketAddr>) -> io::Result<()> {
    let (spec, living, maps) = (&pool.spec, living(pool), Maps::of(&pool.spec));
    let known = maps.read(table, spec)?;
    let mut clients = HashMap::new();
    for (&ip, server) in open.iter().filter(|(_, server)| living.contains(server)) {
        let key = Value::default().ip(Prefix { ip, length: granularity(spec) }.network().ip);
        // The client's newer connections count, where an older one goes to another server.
        let server = *known.get(&key).unwrap_or(server);
        clients.insert(key, server);
    }
    maps.retime(table, clients, spec.policy.persistence)
}
