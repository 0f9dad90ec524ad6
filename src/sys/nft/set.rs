//! Sets and maps: what their keys are made of, and their elements.

use std::collections::HashMap;
use std::net::IpAddr;

use super::numbers::*;
use crate::sys::ip::{Family, octets};
use crate::sys::netlink::{Attributes, NETFILTER_HEADER};

/// Each part of a key that has several takes a whole number of registers.
const REGISTER: usize = 4;

/// Something about a packet or its connection that can be part of a key.
#[derive(Clone, Copy)]
pub enum Part {
    Family,
    Mark,
    /// The network of this length that the source address is in.
    Client(Family, u8),
    Destination(Family),
    DestinationPort,
    /// These four are the connection's: where the client sent it, and who answers.
    Service(Family),
    ServicePort,
    Server(Family),
    ServerPort,
    /// 0 towards the server, and 1 back.
    Direction,
}

impl Part {
    /// Its number among nft(8)'s types, which the kernel only stores.
    fn type_number(self) -> u32 {
        const NFPROTO: u32 = 2;
        const IPV4_ADDR: u32 = 7;
        const IPV6_ADDR: u32 = 8;
        const INET_SERVICE: u32 = 13;
        const MARK: u32 = 19;
        const CT_DIR: u32 = 27;
        match self {
            Part::Family => NFPROTO,
            Part::Mark => MARK,
            Part::Client(family, _) | Part::Destination(family) | Part::Service(family) | Part::Server(family) => {
                family.pick(IPV4_ADDR, IPV6_ADDR)
            }
            Part::DestinationPort | Part::ServicePort | Part::ServerPort => INET_SERVICE,
            Part::Direction => CT_DIR,
        }
    }

    pub(super) fn registers(self) -> u32 {
        match self {
            Part::Client(family, _) | Part::Destination(family) | Part::Service(family) | Part::Server(family) => {
                (family.bytes() / REGISTER) as u32
            }
            _ => 1,
        }
    }
}

/// The type and the length of a key or a value. One of a single part must be an address or a port.
pub(super) fn type_and_length(parts: &[Part]) -> (u32, u32) {
    const TYPE_BITS: u32 = 6;
    let number = parts.iter().fold(0, |number, part| number << TYPE_BITS | part.type_number());
    if let [Part::DestinationPort] = parts {
        return (number, size_of::<u16>() as u32);
    }
    (number, parts.iter().map(|part| part.registers() * REGISTER as u32).sum())
}

/// A key or a value, as the kernel holds it.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(pub(super) Vec<u8>);

impl Value {
    pub fn bytes(mut self, bytes: &[u8]) -> Value {
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(REGISTER), 0);
        self
    }

    pub fn ip(self, ip: IpAddr) -> Value {
        self.bytes(&octets(ip))
    }

    pub fn port(self, port: u16) -> Value {
        self.bytes(&port.to_be_bytes())
    }

    pub fn lone_port(port: u16) -> Value {
        Value(port.to_be_bytes().into())
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader(&self.0)
    }
}

/// Takes a value's parts in order.
pub struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    pub fn ip(&mut self, family: Family) -> Option<IpAddr> {
        family.read(self.0.split_off(..family.bytes())?)
    }

    pub fn port(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(*self.0.split_off(..REGISTER.min(self.0.len()))?.first_chunk()?))
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off(..REGISTER)?.first().copied()
    }
}

/// The chain that each key leads to.
pub type Jumps = HashMap<Value, String>;

pub struct Set {
    pub name: String,
    pub key: Vec<Part>,
    pub content: Content,
}

pub enum Content {
    Jumps(Jumps),
    /// Rules add the elements, which expire. With a part, it is a map to values of that kind.
    Learnt(Option<Part>),
}

/// An element of a map that rules fill.
pub struct Entry<'a> {
    pub map: &'a str,
    pub key: Value,
    pub value: Value,
}

/// An element that the kernel shows. Whatever it does not have is empty or 0.
#[derive(Default)]
pub struct Element {
    pub key: Value,
    pub value: Value,
    pub chain: String,
    pub packets: u64,
    pub bytes: u64,
}

pub fn parse_elements(body: &[u8]) -> Vec<Element> {
    let list = Attributes::after(body, NETFILTER_HEADER).nested(NFTA_SET_ELEM_LIST_ELEMENTS);
    list.into_iter().flat_map(Attributes::items).map(parse_element).collect()
}

fn parse_element(element: Attributes<'_>) -> Element {
    let value =
        |kind| Value(element.nested(kind).and_then(|data| data.get(NFTA_DATA_VALUE)).unwrap_or_default().into());
    let verdict = element.nested(NFTA_SET_ELEM_DATA).and_then(|data| data.nested(NFTA_DATA_VERDICT));
    let counter = element.nested(NFTA_SET_ELEM_EXPR).and_then(|expression| expression.nested(NFTA_EXPR_DATA));
    let count = |kind| counter.and_then(|counter| counter.be64(kind)).unwrap_or(0);
    Element {
        key: value(NFTA_SET_ELEM_KEY),
        value: value(NFTA_SET_ELEM_DATA),
        chain: verdict.and_then(|verdict| verdict.text(NFTA_VERDICT_CHAIN)).unwrap_or_default(),
        packets: count(NFTA_COUNTER_PACKETS),
        bytes: count(NFTA_COUNTER_BYTES),
    }
}
