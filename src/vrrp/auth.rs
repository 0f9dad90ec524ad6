//! The Authentication Header as keepalived uses it (RFC 2338, section 5.3.6.3, and RFC 2402).

use std::net::IpAddr;

pub const PROTOCOL: u8 = 51;
pub const LENGTH: usize = 24;
const ICV: usize = 12;
/// How many senders' sequence numbers one instance remembers.
const MOST_SENDERS: usize = 32;

/// RFC 2104, for a key of at most 64 bytes.
pub fn hmac_md5(key: &[u8], parts: &[&[u8]]) -> [u8; 16] {
    let keyed = |pad: u8| {
        let mut block = [pad; 64];
        block.iter_mut().zip(key).for_each(|(byte, key)| *byte ^= key);
        let mut hash = md5::Context::new();
        hash.consume(block);
        hash
    };
    let (mut inner, mut outer) = (keyed(0x36), keyed(0x5c));
    parts.iter().for_each(|part| inner.consume(part));
    outer.consume(inner.finalize().0);
    outer.finalize().0
}

/// The check value of a whole IPv4 packet whose AH starts at `start`. Fields that change on the way
/// count as zero, and for unicast the TTL is one of them.
fn check_value(key: &[u8], packet: &[u8], start: usize) -> [u8; 16] {
    let mut header = [0; 20];
    header.copy_from_slice(&packet[..20]);
    let multicast = header[16] >> 4 == 0xe;
    [1, 6, 7, 10, 11].into_iter().chain((!multicast).then_some(8)).for_each(|mutable| header[mutable] = 0);
    hmac_md5(key, &[&header, &packet[20..start + LENGTH - ICV], &[0; ICV], &packet[start + LENGTH..]])
}

/// Fills in the AH of a packet with a 20-byte IP header. The SPI is the source address.
pub fn sign(key: &[u8], packet: &mut [u8], sequence: u32) {
    packet[20..24].copy_from_slice(&[super::packet::PROTOCOL, 4, 0, 0]);
    packet.copy_within(12..16, 24);
    packet[28..32].copy_from_slice(&sequence.to_be_bytes());
    let value = check_value(key, packet, 20);
    packet[32..32 + ICV].copy_from_slice(&value[..ICV]);
}

/// The sequence number, if the packet is authentic. It must hold a whole AH at `start`.
pub fn verify(key: &[u8], packet: &[u8], start: usize) -> Option<u32> {
    let header = &packet[start..start + LENGTH];
    // No early exit, so that timing tells a forger nothing.
    let difference =
        header[LENGTH - ICV..].iter().zip(check_value(key, packet, start)).fold(0, |all, (got, due)| all | (got ^ due));
    (difference == 0 && header[4..8] == packet[12..16])
        .then(|| u32::from_be_bytes([header[8], header[9], header[10], header[11]]))
}

#[derive(Debug, Default)]
pub struct Sequences {
    /// The highest number sent or seen. keepalived has one counter for all senders and drops what is
    /// not above it. This is also how a restarted router catches up.
    pub highest: u32,
    /// Each sender is judged by its own numbers, so two masters that count in step still hear each other.
    senders: Vec<(IpAddr, u32)>,
}

impl Sequences {
    pub fn next(&mut self) -> u32 {
        self.highest = self.highest.checked_add(1).unwrap_or(1);
        self.highest
    }

    /// Returns false for a replay.
    pub fn accept(&mut self, source: IpAddr, number: u32) -> bool {
        let last = self.senders.iter().find(|sender| sender.0 == source).map(|sender| sender.1);
        let wrapped = |last: u32| last > u32::MAX - 1000 && number < 1000;
        if last.is_some_and(|last| number <= last && !wrapped(last)) {
            return false;
        }
        self.senders.retain(|sender| sender.0 != source);
        self.senders.insert(0, (source, number));
        self.senders.truncate(MOST_SENDERS);
        self.highest = if last.is_some_and(wrapped) { number } else { self.highest.max(number) };
        true
    }
}
