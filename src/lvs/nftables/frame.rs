//! What all services share: the hooks, the maps that select a service, and the counters of traffic.
//!
//! A connection's first packet meets `services`, and then `opened`. Every packet meets `traffic` as it leaves
//! for the server or the client, which is after the firewall has had its say.

use std::net::SocketAddr;

use super::{persistence, rules};
use crate::model::pool::Pool;
use crate::sys::ip::{Family, Protocol};
use crate::sys::ipvs::ServiceKey;
use crate::sys::nft::{Chain, Content, Hook, Jumps, Part, Rule, Section, Set, Value};

const SERVICES: &str = "services";
const OPENED: &str = "opened";
const TRAFFIC: &str = "traffic";
/// A counter goes after a month with no packet, so that those of old servers do not pile up.
const COUNTER_SECONDS: u32 = 30 * 86_400;

/// In the order in which IPVS tries them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Selector {
    Mark,
    Port(Protocol),
    AnyPort(Protocol),
}

/// Services of one shape share their maps and counters.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shape {
    pub selector: Selector,
    pub family: Family,
}

impl Shape {
    pub fn of(key: ServiceKey) -> Shape {
        let selector = match key {
            ServiceKey::Mark(..) => Selector::Mark,
            ServiceKey::Address(protocol, address) if address.port() != 0 => Selector::Port(protocol),
            ServiceKey::Address(protocol, _) => Selector::AnyPort(protocol),
        };
        Shape { selector, family: key.family() }
    }

    pub fn all_of(pools: &[&Pool]) -> impl Iterator<Item = Shape> {
        let mut shapes: ByShape<()> = ByShape::default();
        for &key in pools.iter().flat_map(|pool| &pool.spec.keys) {
            shapes.of(key);
        }
        shapes.sorted.into_iter().map(|(shape, ())| shape)
    }

    pub fn name(self, purpose: &str) -> String {
        let version = self.family.pick(4, 6);
        match self.selector {
            Selector::Mark => format!("{purpose}_mark{version}"),
            Selector::Port(protocol) => format!("{purpose}_{protocol}{version}"),
            Selector::AnyPort(protocol) => format!("{purpose}_{protocol}{version}_any_port"),
        }
    }

    pub fn connection_counters(self) -> String {
        self.name("connections")
    }

    pub fn packet_counters(self) -> String {
        self.name("packets")
    }

    pub fn start(self) -> Rule {
        let rule = Rule::default().family(self.family);
        match self.selector {
            Selector::Mark => rule,
            Selector::Port(protocol) | Selector::AnyPort(protocol) => rule.protocol(protocol as u8),
        }
    }

    /// What names a service in a first packet, before it is translated.
    pub fn service_parts(self) -> Vec<Part> {
        match self.selector {
            // nft(8) would show a lone mark with its bytes swapped.
            Selector::Mark => vec![Part::Family, Part::Mark],
            Selector::Port(_) => vec![Part::Destination(self.family), Part::DestinationPort],
            Selector::AnyPort(_) => vec![Part::Destination(self.family)],
        }
    }

    /// The same, afterwards.
    pub fn translated_parts(self) -> Vec<Part> {
        match self.selector {
            Selector::Mark => self.service_parts(),
            Selector::Port(_) => vec![Part::Service(self.family), Part::ServicePort],
            Selector::AnyPort(_) => vec![Part::Service(self.family)],
        }
    }

    /// What shows that any packet is of this shape. Replies have no mark, so the server stands for it.
    fn flow_parts(self) -> Vec<Part> {
        if self.selector == Selector::Mark { vec![Part::Server(self.family)] } else { self.translated_parts() }
    }

    /// Ports that a client may choose are left out, so that it cannot fill the set.
    fn counter_parts(self) -> Vec<Part> {
        let (service, server) = (Part::Service(self.family), Part::Server(self.family));
        match self.selector {
            Selector::Mark => vec![server],
            Selector::Port(_) => vec![service, Part::ServicePort, server, Part::ServerPort],
            Selector::AnyPort(_) => vec![service, server],
        }
    }

    /// The inverse of `counter_parts`, with the direction that may follow them.
    pub fn read_counter(self, key: &Value) -> Option<CounterKey> {
        let mut reader = key.reader();
        let mut endpoint = || {
            let ip = reader.ip(self.family)?;
            Some(SocketAddr::new(ip, if matches!(self.selector, Selector::Port(_)) { reader.port()? } else { 0 }))
        };
        let service = match self.selector {
            Selector::Mark => None,
            Selector::Port(protocol) | Selector::AnyPort(protocol) => Some(ServiceKey::Address(protocol, endpoint()?)),
        };
        Some(CounterKey { service, server: endpoint()?, is_reply: reader.byte() == Some(1) })
    }
}

#[derive(Default)]
pub struct ByShape<T> {
    pub sorted: Vec<(Shape, T)>,
}

impl<T: Default> ByShape<T> {
    pub fn of(&mut self, key: ServiceKey) -> &mut T {
        let shape = Shape::of(key);
        let place = self.sorted.partition_point(|(other, _)| *other < shape);
        if self.sorted.get(place).is_none_or(|(found, _)| *found != shape) {
            self.sorted.insert(place, (shape, T::default()));
        }
        &mut self.sorted[place].1
    }
}

pub struct CounterKey {
    /// `None` under a mark.
    pub service: Option<ServiceKey>,
    /// Port 0 stands for any.
    pub server: SocketAddr,
    pub is_reply: bool,
}

pub fn value_of(key: ServiceKey) -> Value {
    match key {
        ServiceKey::Mark(family, mark) => Value::default().bytes(&[family.code()]).bytes(&mark.to_ne_bytes()),
        ServiceKey::Address(_, address) if address.port() == 0 => Value::default().ip(address.ip()),
        ServiceKey::Address(_, address) => Value::default().ip(address.ip()).port(address.port()),
    }
}

/// The maps of one shape.
#[derive(Default)]
struct Maps {
    services: Jumps,
    opened: Jumps,
    learners: Jumps,
    traffic: Jumps,
}

fn maps_of(pools: &[&Pool]) -> ByShape<Maps> {
    let mut all: ByShape<Maps> = ByShape::default();
    for Pool { spec, .. } in pools {
        let (chain, learning_chain) = (rules::service_chain(spec), persistence::learning_chain(spec));
        for &key in &spec.keys {
            let shape = Shape::of(key);
            let maps = all.of(key);
            maps.services.insert(value_of(key), chain.clone());
            maps.opened.insert(value_of(key), shape.name(OPENED));
            if spec.policy.persistence > 0 {
                maps.learners.insert(value_of(key), learning_chain.clone());
            }
            if shape.selector != Selector::Mark {
                maps.traffic.insert(value_of(key), shape.name(TRAFFIC));
                continue;
            }
            for server in spec.servers.iter().map(|server| server.destination).chain(spec.sorry) {
                maps.traffic.insert(Value::default().ip(server.address.ip()), shape.name(TRAFFIC));
            }
        }
    }
    all
}

/// With no pools, this is the least that keeps the kernel translating the connections that it has.
pub fn section(pools: &[&Pool]) -> Section {
    let mut section = Section::default();
    let (mut services, mut opened, mut traffic) = (Vec::new(), Vec::new(), Vec::new());
    for (shape, maps) in maps_of(pools).sorted {
        let mut dispatch = |purpose: &str, key: Vec<Part>, jumps: Jumps| {
            let rule = shape.start().dispatch(&key, &shape.name(purpose));
            section.sets.push(Set { name: shape.name(purpose), key, content: Content::Jumps(jumps) });
            rule
        };
        services.push(dispatch(SERVICES, shape.service_parts(), maps.services));
        opened.push(dispatch(OPENED, shape.translated_parts(), maps.opened));
        traffic.push(dispatch(TRAFFIC, shape.flow_parts(), maps.traffic));
        let learn = dispatch("learners", shape.translated_parts(), maps.learners);
        let by_direction = [shape.counter_parts(), vec![Part::Direction]].concat();
        for (purpose, name, key, next) in [
            (OPENED, shape.connection_counters(), shape.counter_parts(), Some(learn)),
            (TRAFFIC, shape.packet_counters(), by_direction, None),
        ] {
            let rules = [shape.start().count(&key, &name, COUNTER_SECONDS)].into_iter().chain(next).collect();
            section.chains.push(Chain { name: shape.name(purpose), hook: None, rules });
            section.sets.push(Set { name, key, content: Content::Learnt(None) });
        }
    }
    for (name, rules) in [(SERVICES, services), (OPENED, opened), (TRAFFIC, traffic)] {
        section.chains.push(Chain { name: name.into(), hook: None, rules });
    }
    section.chains.extend(hooks());
    section
}

fn hooks() -> Vec<Chain> {
    let chain = |name: &str, kind, number, priority, rule| Chain {
        name: name.into(),
        hook: Some(Hook { kind, number, priority }),
        rules: vec![rule],
    };
    let mut chains = Vec::new();
    for (name, number) in [("prerouting", libc::NF_INET_PRE_ROUTING), ("output", libc::NF_INET_LOCAL_OUT)] {
        chains.push(chain(name, "nat", number, libc::NF_IP_PRI_NAT_DST, Rule::default().goto(SERVICES)));
        let is_new = Rule::default().translated().unconfirmed();
        chains.push(chain(
            &format!("after_{name}"),
            "filter",
            number,
            libc::NF_IP_PRI_NAT_DST + 1,
            is_new.goto(OPENED),
        ));
    }
    for (name, number) in [("postrouting", libc::NF_INET_POST_ROUTING), ("input", libc::NF_INET_LOCAL_IN)] {
        let rule = Rule::default().translated().goto(TRAFFIC);
        chains.push(chain(name, "filter", number, libc::NF_IP_PRI_NAT_SRC + 1, rule));
    }
    chains
}
