//! The IP header of the packets that a router builds (RFC 791 and 8200).

use std::net::IpAddr;

use crate::sys::ip::{Family, checksum, octets};

/// Where the fields of an IPv4 header are.
pub mod v4 {
    use std::ops::Range;

    /// Without options.
    pub const LENGTH: usize = 20;
    pub const TOS: usize = 1;
    pub const FRAGMENT: Range<usize> = 6..8;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: Range<usize> = 10..12;
    pub const SOURCE: Range<usize> = 12..16;
    pub const DESTINATION: Range<usize> = 16..20;

    /// With options.
    pub fn length_of(header: &[u8; LENGTH]) -> usize {
        let words = usize::from(header[0] & 0xf);
        (words * 4).max(LENGTH)
    }
}

/// A packet that arrives with this TTL has passed no router.
pub const ON_LINK_TTL: u8 = 255;
/// Class selector 6, for network control.
const TRAFFIC_CLASS: u8 = 0xc0;
/// Version 4, and a header of five words.
const V4_START: u8 = 0x45;
/// Version 6, and the half of the traffic class that is not zero.
const V6_START: u8 = 0x60 | TRAFFIC_CLASS >> 4;
/// The kernel would replace an id of 0, and AH covers the id.
const V4_ID: u16 = 1;

pub fn ip_packet(source: IpAddr, destination: IpAddr, protocol: u8, ttl: u8, payload: &[u8]) -> Vec<u8> {
    let behind = |fields: &[u8]| [fields, &octets(source), &octets(destination), payload].concat();
    match Family::of(source) {
        Family::V4 => {
            let [length_high, length_low] = ((v4::LENGTH + payload.len()) as u16).to_be_bytes();
            let [id_high, id_low] = V4_ID.to_be_bytes();
            let words =
                [[V4_START, TRAFFIC_CLASS, length_high, length_low], [id_high, id_low, 0, 0], [ttl, protocol, 0, 0]];
            let mut packet = behind(words.as_flattened());
            let sum = checksum(&[&packet[..v4::LENGTH]]);
            packet[v4::CHECKSUM].copy_from_slice(&sum.to_be_bytes());
            packet
        }
        Family::V6 => {
            let [length_high, length_low] = (payload.len() as u16).to_be_bytes();
            behind(&[V6_START, 0, 0, 0, length_high, length_low, protocol, ttl])
        }
    }
}
