//! The Authentication Header as keepalived uses it (RFC 2338, section 5.3.6.3, and RFC 2402).

use std::net::IpAddr;
use std::ops::Range;

use super::ip_header::v4;
use crate::sys::ip::Family;

pub const PROTOCOL: u8 = 51;
pub const LENGTH: usize = 24;

// Where the fields of an AH are.
const NEXT_HEADER: usize = 0;
const PAYLOAD_LENGTH: usize = 1;
const SPI: Range<usize> = 4..8;
const SEQUENCE: Range<usize> = 8..12;
/// The integrity check value: the first 96 bits of the HMAC.
const ICV: Range<usize> = 12..LENGTH;
const ICV_LENGTH: usize = ICV.end - ICV.start;

/// An AH states its length in words, less two.
const STATED_LENGTH: u8 = (LENGTH / 4 - 2) as u8;
/// How many senders' sequence numbers one instance remembers.
const MOST_SENDERS: usize = 32;
/// A counter has wrapped if it goes from this near its top to this near zero.
const WRAP_WINDOW: u32 = 1000;

/// RFC 2104, for a key of at most one block.
pub fn hmac_md5(key: &[u8], parts: &[&[u8]]) -> [u8; 16] {
    const BLOCK: usize = 64;
    const INNER_PAD: u8 = 0x36;
    const OUTER_PAD: u8 = 0x5c;
    let keyed = |pad: u8| {
        let mut block = [pad; BLOCK];
        for (byte, key_byte) in block.iter_mut().zip(key) {
            *byte ^= key_byte;
        }
        let mut hash = md5::Context::new();
        hash.consume(&block[..]);
        hash
    };
    let mut inner = keyed(INNER_PAD);
    for part in parts {
        inner.consume(*part);
    }
    let mut outer = keyed(OUTER_PAD);
    outer.consume(&inner.finalize()[..]);
    outer.finalize().into()
}

/// An IPv4 packet that has an AH.
#[derive(Clone, Copy)]
pub struct Signed<'a> {
    ip_header: &'a [u8; v4::LENGTH],
    ip_options: &'a [u8],
    ah: &'a [u8; LENGTH],
    pub payload: &'a [u8],
}

impl<'a> Signed<'a> {
    /// `None` if the packet is too short.
    pub fn split(packet: &'a [u8]) -> Option<Signed<'a>> {
        let (ip_header, rest) = packet.split_first_chunk()?;
        let (ip_options, rest) = rest.split_at_checked(v4::length_of(ip_header) - v4::LENGTH)?;
        let (ah, payload) = rest.split_first_chunk()?;
        Some(Signed { ip_header, ip_options, ah, payload })
    }

    pub fn next_protocol(&self) -> u8 {
        self.ah[NEXT_HEADER]
    }

    /// Fields that change on the way count as zero, and for unicast the TTL is one of them.
    fn hmac(&self, key: &[u8]) -> [u8; 16] {
        let mut header = *self.ip_header;
        header[v4::TOS] = 0;
        header[v4::FRAGMENT].fill(0);
        header[v4::CHECKSUM].fill(0);
        let multicast = Family::V4.read(&header[v4::DESTINATION]).is_some_and(|address| address.is_multicast());
        if !multicast {
            header[v4::TTL] = 0;
        }
        hmac_md5(key, &[&header, self.ip_options, &self.ah[..ICV.start], &[0; ICV_LENGTH], self.payload])
    }

    /// The sequence number, if the packet is authentic.
    pub fn verify(&self, key: &[u8]) -> Option<u32> {
        // No early exit, so that timing tells a forger nothing.
        let mut difference = 0;
        for (received, expected) in self.ah[ICV].iter().zip(self.hmac(key)) {
            difference |= received ^ expected;
        }
        if difference != 0 || self.ah[SPI] != self.ip_header[v4::SOURCE] {
            return None;
        }
        self.ah[SEQUENCE].try_into().ok().map(u32::from_be_bytes)
    }
}

/// Fills in the zeroed AH that follows an IPv4 header with no options. The SPI is the source address.
pub fn sign(key: &[u8], packet: &mut [u8], next_protocol: u8, sequence: u32) {
    let (ip_header, ah) = packet.split_at_mut(v4::LENGTH);
    ah[NEXT_HEADER] = next_protocol;
    ah[PAYLOAD_LENGTH] = STATED_LENGTH;
    ah[SPI].copy_from_slice(&ip_header[v4::SOURCE]);
    ah[SEQUENCE].copy_from_slice(&sequence.to_be_bytes());
    let hmac = Signed::split(packet).expect("the caller has left room for an AH").hmac(key);
    let ah = &mut packet[v4::LENGTH..];
    ah[ICV].copy_from_slice(&hmac[..ICV_LENGTH]);
}

#[derive(Debug)]
struct Sender {
    address: IpAddr,
    last_number: u32,
}

#[derive(Debug, Default)]
pub struct Sequences {
    /// The highest number sent or seen. keepalived has one counter for all senders and drops what is
    /// not above it. This is also how a restarted router catches up.
    pub highest: u32,
    /// Each sender is judged by its own numbers, so two masters that count in step still hear each other.
    /// The one heard last comes first.
    senders: Vec<Sender>,
}

impl Sequences {
    pub fn next(&mut self) -> u32 {
        self.highest = self.highest.checked_add(1).unwrap_or(1);
        self.highest
    }

    /// Returns false for a replay.
    pub fn accept(&mut self, source: IpAddr, number: u32) -> bool {
        match self.senders.iter().find(|sender| sender.address == source).map(|sender| sender.last_number) {
            Some(last) if last > u32::MAX - WRAP_WINDOW && number < WRAP_WINDOW => self.highest = number,
            Some(last) if number <= last => return false,
            _ => self.highest = self.highest.max(number),
        }
        self.senders.retain(|sender| sender.address != source);
        self.senders.insert(0, Sender { address: source, last_number: number });
        self.senders.truncate(MOST_SENDERS);
        true
    }
}
