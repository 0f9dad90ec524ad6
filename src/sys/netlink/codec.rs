//! Netlink messages and their attributes, as bytes.

use std::io;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::sys::ip::octets;

pub const REPLACE: u16 = 0x100;
pub const EXCLUSIVE: u16 = 0x200;
pub const CREATE: u16 = 0x400;
pub const APPEND: u16 = 0x800;
const NLM_F_REQUEST: u16 = 0x01;
const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
const NLA_F_NESTED: u16 = 0x8000;
const NLA_TYPE_MASK: u16 = 0x3fff;

/// Messages and attributes start at multiples of this.
const ALIGNMENT: usize = 4;

// `struct nlmsghdr`, which starts with its length.
const HEADER: usize = 16;
const KIND_AT: usize = 4;
const FLAGS_AT: usize = 6;
const SEQUENCE_AT: usize = 8;
const PORT_AT: usize = 12;

// `struct nlattr`, which starts with its length too.
const ATTRIBUTE_HEADER: usize = 4;
const ATTRIBUTE_KIND_AT: usize = 2;

/// A request, less its netlink header.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Message {
    pub kind: u16,
    pub flags: u16,
    pub body: Vec<u8>,
}

impl Message {
    /// `header` is the family's fixed header, which comes before the attributes.
    pub fn new(kind: u16, flags: u16, header: &[u8]) -> Message {
        let mut body = Vec::with_capacity(96);
        body.extend_from_slice(header);
        Message { kind, flags, body }
    }

    pub fn put(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.attribute(kind, &mut |message| message.body.extend_from_slice(value))
    }

    pub fn u8(&mut self, kind: u16, value: u8) -> &mut Self {
        self.put(kind, &[value])
    }

    pub fn u16(&mut self, kind: u16, value: u16) -> &mut Self {
        self.put(kind, &value.to_ne_bytes())
    }

    pub fn be16(&mut self, kind: u16, value: u16) -> &mut Self {
        self.put(kind, &value.to_be_bytes())
    }

    pub fn u32(&mut self, kind: u16, value: u32) -> &mut Self {
        self.put(kind, &value.to_ne_bytes())
    }

    pub fn be32(&mut self, kind: u16, value: u32) -> &mut Self {
        self.put(kind, &value.to_be_bytes())
    }

    pub fn ip(&mut self, kind: u16, value: IpAddr) -> &mut Self {
        self.put(kind, &octets(value))
    }

    pub fn text(&mut self, kind: u16, value: &str) -> &mut Self {
        self.attribute(kind, &mut |message| message.body.extend(value.bytes().chain([0])))
    }

    pub fn nest(&mut self, kind: u16, mut fill: impl FnMut(&mut Message)) -> &mut Self {
        self.attribute(kind | NLA_F_NESTED, &mut fill)
    }

    /// Appends an attribute whose value `fill` writes. The length is known only afterwards.
    fn attribute(&mut self, kind: u16, fill: &mut dyn FnMut(&mut Message)) -> &mut Self {
        let start = self.body.len();
        self.body.extend_from_slice(&[0, 0]);
        self.body.extend_from_slice(&kind.to_ne_bytes());
        fill(self);
        let length = (self.body.len() - start) as u16;
        self.body[start..start + ATTRIBUTE_KIND_AT].copy_from_slice(&length.to_ne_bytes());
        self.body.resize(self.body.len().next_multiple_of(ALIGNMENT), 0);
        self
    }

    pub(super) fn wire_length(&self) -> usize {
        HEADER + self.body.len()
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, flags: u16, sequence: u32) {
        out.extend_from_slice(&(self.wire_length() as u32).to_ne_bytes());
        out.extend_from_slice(&self.kind.to_ne_bytes());
        out.extend_from_slice(&(self.flags | flags | NLM_F_REQUEST).to_ne_bytes());
        out.extend_from_slice(&sequence.to_ne_bytes());
        // The sender's port, which the kernel knows.
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&self.body);
    }
}

fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().map(|&chunk| u16::from_ne_bytes(chunk))
}

pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().map(|&chunk| u32::from_ne_bytes(chunk))
}

/// A run of attributes. Malformed data ends it.
#[derive(Clone, Copy)]
pub struct Attributes<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Attributes<'a> {
    type Item = (u16, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let length = usize::from(u16_at(self.rest, 0)?);
        let kind = u16_at(self.rest, ATTRIBUTE_KIND_AT)? & NLA_TYPE_MASK;
        let value = self.rest.get(ATTRIBUTE_HEADER..length)?;
        self.rest = self.rest.get(length.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
        Some((kind, value))
    }
}

impl<'a> Attributes<'a> {
    /// The attributes that follow a fixed header of `header` bytes.
    pub fn after(body: &'a [u8], header: usize) -> Attributes<'a> {
        Attributes { rest: body.get(header..).unwrap_or_default() }
    }

    pub fn get(mut self, kind: u16) -> Option<&'a [u8]> {
        self.find_map(|(found, value)| (found == kind).then_some(value))
    }

    pub fn nested(self, kind: u16) -> Option<Attributes<'a>> {
        self.get(kind).map(|rest| Attributes { rest })
    }

    pub fn u8(self, kind: u16) -> Option<u8> {
        self.get(kind)?.first().copied()
    }

    pub fn u16(self, kind: u16) -> Option<u16> {
        u16_at(self.get(kind)?, 0)
    }

    pub fn u32(self, kind: u16) -> Option<u32> {
        u32_at(self.get(kind)?, 0)
    }

    pub fn be16(self, kind: u16) -> Option<u16> {
        self.u16(kind).map(u16::from_be)
    }

    pub fn be32(self, kind: u16) -> Option<u32> {
        self.u32(kind).map(u32::from_be)
    }

    pub fn u64(self, kind: u16) -> Option<u64> {
        self.get(kind)?.first_chunk().map(|&chunk| u64::from_ne_bytes(chunk))
    }

    pub fn be64(self, kind: u16) -> Option<u64> {
        self.u64(kind).map(u64::from_be)
    }

    /// The values, each as a run of attributes of its own.
    pub fn items(self) -> impl Iterator<Item = Attributes<'a>> {
        self.map(|(_, rest)| Attributes { rest })
    }

    pub fn text(self, kind: u16) -> Option<String> {
        let bytes = self.get(kind)?.split(|&byte| byte == 0).next()?;
        Some(String::from_utf8_lossy(bytes).into_owned())
    }
}

/// One message from the kernel.
pub struct Reply<'a> {
    pub kind: u16,
    pub flags: u16,
    pub(super) sequence: u32,
    /// For an event, the port of the socket that caused it.
    pub port: u32,
    pub body: &'a [u8],
}

impl Reply<'_> {
    /// The result carried by an acknowledgement or by the end of a dump.
    pub(super) fn verdict(&self) -> Option<io::Result<()>> {
        if !matches!(self.kind, NLMSG_ERROR | NLMSG_DONE) {
            return None;
        }
        let code = u32_at(self.body, 0).unwrap_or(0) as i32;
        Some(if code < 0 { Err(io::Error::from_raw_os_error(code.saturating_neg())) } else { Ok(()) })
    }
}

/// The messages in one datagram.
pub fn replies(mut datagram: &[u8]) -> impl Iterator<Item = Reply<'_>> {
    std::iter::from_fn(move || {
        let length = u32_at(datagram, 0)? as usize;
        let body = datagram.get(HEADER..length)?;
        let reply = Reply {
            kind: u16_at(datagram, KIND_AT)?,
            flags: u16_at(datagram, FLAGS_AT)?,
            sequence: u32_at(datagram, SEQUENCE_AT)?,
            port: u32_at(datagram, PORT_AT)?,
            body,
        };
        datagram = datagram.get(length.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
        Some(reply)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_survive_a_round_trip_with_padding_and_nesting() {
        let mut message = Message::new(16, 0, &[9; 4]);
        message
            .text(1, "eth0")
            .nest(2, |inner| {
                inner.put(5, &[7]).be32(6, 258);
            })
            .u32(3, 42);
        let mut wire = Vec::new();
        message.write(&mut wire, 0, 1);
        let reply = replies(&wire).next().unwrap();
        let attributes = Attributes::after(reply.body, 4);
        assert_eq!(attributes.text(1).as_deref(), Some("eth0"));
        assert_eq!(attributes.nested(2).unwrap().be32(6), Some(258));
        assert_eq!(attributes.u32(3), Some(42));
    }

    #[test]
    fn a_zero_length_ends_parsing_instead_of_looping() {
        assert_eq!(Attributes::after(&[0; 8], 0).count(), 0);
        assert_eq!(replies(&[0; 32]).count(), 0);
    }
}
