//! The AgentX protocol's packets (RFC 2741, sections 5 and 6).

use std::net::Ipv4Addr;

pub type Oid = Vec<u32>;

const VERSION: u8 = 1;
const HEADER: usize = 20;
/// Far more than any SNMP message can ask for.
const LONGEST_PAYLOAD: usize = 256 * 1024;
const NON_DEFAULT_CONTEXT: u8 = 0x08;
const NETWORK_BYTE_ORDER: u8 = 0x10;
const INTERNET: [u32; 4] = [1, 3, 6, 1];

pub const OPEN: u8 = 1;
pub const CLOSE: u8 = 2;
pub const REGISTER: u8 = 3;
const GET: u8 = 5;
const GET_NEXT: u8 = 6;
const GET_BULK: u8 = 7;
const TEST_SET: u8 = 8;
const CLEANUP_SET: u8 = 11;
pub const NOTIFY: u8 = 12;
pub const PING: u8 = 13;
pub const RESPONSE: u8 = 18;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Integer(i32),
    Octets(Vec<u8>),
    Oid(Oid),
    Ip(Ipv4Addr),
    Counter32(u32),
    Gauge(u32),
    Ticks(u32),
    Counter64(u64),
    NoSuchObject,
    NoSuchInstance,
    EndOfMibView,
}

pub type Binding = (Oid, Value);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ids {
    pub session: u32,
    pub transaction: u32,
    pub packet: u32,
}

#[derive(Debug, PartialEq)]
pub struct Range {
    pub start: Oid,
    pub includes_start: bool,
    /// Empty for no end.
    pub end: Oid,
}

#[derive(Debug, PartialEq)]
pub enum Query {
    Get(Vec<Range>),
    /// The first `single` ranges get one successor each, and the others `repetitions`.
    Next {
        single: usize,
        repetitions: u16,
        ranges: Vec<Range>,
    },
}

/// What a master agent may send.
#[derive(Debug, PartialEq)]
pub enum Body {
    Query(Query),
    Set,
    Response {
        uptime: u32,
        error: u16,
    },
    Close,
    /// It gets no response.
    Cleanup,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("it does not speak AgentX version 1")]
    Version,
    #[error("it sent a packet of an impossible length")]
    Length,
}

pub struct Packet {
    pub ids: Ids,
    /// `None` if the payload cannot be read. The next packet still can.
    pub body: Option<Body>,
    pub length: usize,
}

struct Reader<'a> {
    bytes: &'a [u8],
    is_big_endian: bool,
}

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes.split_off(..N)?.try_into().ok()
    }

    fn u16(&mut self) -> Option<u16> {
        self.take().map(if self.is_big_endian { u16::from_be_bytes } else { u16::from_le_bytes })
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(if self.is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes })
    }

    /// With its `include` field.
    fn oid(&mut self) -> Option<(Oid, bool)> {
        let [count, prefix, include, _reserved] = self.take()?;
        let mut oid = if prefix == 0 { Oid::new() } else { [&INTERNET[..], &[prefix.into()]].concat() };
        for _ in 0..count {
            oid.push(self.u32()?);
        }
        // It may be sent back, with a count of one byte and no prefix.
        (oid.len() <= u8::MAX.into()).then_some((oid, include != 0))
    }

    fn ranges(&mut self) -> Option<Vec<Range>> {
        let mut ranges = Vec::new();
        while !self.bytes.is_empty() {
            let (start, includes_start) = self.oid()?;
            ranges.push(Range { start, includes_start, end: self.oid()?.0 });
        }
        Some(ranges)
    }

    fn body(&mut self, kind: u8, flags: u8) -> Option<Body> {
        // Nothing is registered in any other context.
        if flags & NON_DEFAULT_CONTEXT != 0 && kind != RESPONSE {
            return Some(Body::Other);
        }
        Some(match kind {
            GET => Body::Query(Query::Get(self.ranges()?)),
            GET_NEXT => Body::Query(Query::Next { single: usize::MAX, repetitions: 0, ranges: self.ranges()? }),
            GET_BULK => Body::Query(Query::Next {
                single: self.u16()?.into(),
                repetitions: self.u16()?,
                ranges: self.ranges()?,
            }),
            TEST_SET => Body::Set,
            CLEANUP_SET => Body::Cleanup,
            RESPONSE => Body::Response { uptime: self.u32()?, error: self.u16()? },
            CLOSE => Body::Close,
            _ => Body::Other,
        })
    }
}

/// The packet that `bytes` start with, or `None` until all of it has come.
pub fn parse(bytes: &[u8]) -> Result<Option<Packet>, Malformed> {
    let Some((&[version, kind, flags, _reserved], rest)) = bytes.split_first_chunk() else { return Ok(None) };
    if version != VERSION {
        return Err(Malformed::Version);
    }
    let mut reader = Reader { bytes: rest, is_big_endian: flags & NETWORK_BYTE_ORDER != 0 };
    let [Some(session), Some(transaction), Some(packet), Some(length)] = [(); 4].map(|()| reader.u32()) else {
        return Ok(None);
    };
    let length = length as usize;
    if length > LONGEST_PAYLOAD || !length.is_multiple_of(4) {
        return Err(Malformed::Length);
    }
    let Some(payload) = reader.bytes.get(..length) else { return Ok(None) };
    reader.bytes = payload;
    Ok(Some(Packet {
        ids: Ids { session, transaction, packet },
        body: reader.body(kind, flags),
        length: HEADER + length,
    }))
}

/// A payload, in network byte order.
#[derive(Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Writer {
        self.0.extend(bytes);
        self
    }

    pub fn u32(&mut self, number: u32) -> &mut Writer {
        self.bytes(&number.to_be_bytes())
    }

    pub fn oid(&mut self, oid: &[u32]) -> &mut Writer {
        self.bytes(&[oid.len() as u8, 0, 0, 0]);
        for &part in oid {
            self.u32(part);
        }
        self
    }

    pub fn octets(&mut self, octets: &[u8]) -> &mut Writer {
        self.u32(octets.len() as u32).bytes(octets);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn bindings(&mut self, bindings: &[Binding]) -> &mut Writer {
        for (name, value) in bindings {
            self.bytes(&[0, value.type_number(), 0, 0]).oid(name);
            match value {
                Value::Integer(number) => self.u32(number.cast_unsigned()),
                Value::Octets(octets) => self.octets(octets),
                Value::Oid(oid) => self.oid(oid),
                Value::Ip(ip) => self.octets(&ip.octets()),
                Value::Counter32(number) | Value::Gauge(number) | Value::Ticks(number) => self.u32(*number),
                Value::Counter64(number) => self.bytes(&number.to_be_bytes()),
                Value::NoSuchObject | Value::NoSuchInstance | Value::EndOfMibView => self,
            };
        }
        self
    }

    pub fn packet(&self, kind: u8, ids: Ids) -> Vec<u8> {
        let mut packet = Writer(vec![VERSION, kind, NETWORK_BYTE_ORDER, 0]);
        packet.u32(ids.session).u32(ids.transaction).u32(ids.packet).u32(self.0.len() as u32).bytes(&self.0);
        packet.0
    }
}

impl Value {
    /// Section 5.4.
    fn type_number(&self) -> u8 {
        match self {
            Value::Integer(_) => 2,
            Value::Octets(_) => 4,
            Value::Oid(_) => 6,
            Value::Ip(_) => 64,
            Value::Counter32(_) => 65,
            Value::Gauge(_) => 66,
            Value::Ticks(_) => 67,
            Value::Counter64(_) => 70,
            Value::NoSuchObject => 128,
            Value::NoSuchInstance => 129,
            Value::EndOfMibView => 130,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_read_in_either_byte_order_and_only_once_it_is_whole() {
        let ids = Ids { session: 1, transaction: 2, packet: 3 };
        let big = Writer::default().bytes(&[1, 2, 1, 0]).u32(68).oid(&[]).packet(GET, ids);
        let words = [
            [1, GET, 0, 0],
            [1, 0, 0, 0],
            [2, 0, 0, 0],
            [3, 0, 0, 0],
            [12, 0, 0, 0],
            [1, 2, 1, 0],
            [68, 0, 0, 0],
            [0; 4],
        ];
        for bytes in [big, words.concat()] {
            assert!((0..bytes.len()).all(|end| matches!(parse(&bytes[..end]), Ok(None))));
            let packet = parse(&bytes).unwrap().unwrap();
            let range = Range { start: vec![1, 3, 6, 1, 2, 68], includes_start: true, end: Oid::new() };
            assert_eq!((packet.ids, packet.body), (ids, Some(Body::Query(Query::Get(vec![range])))));
        }
    }
}
