//! Gratuitous ARP (RFC 5227) and unsolicited neighbour advertisements (RFC 4861, section 7.2.6).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use super::ip_header::{ON_LINK_TTL, ip_packet};
use super::wire::Outgoing;
use crate::sys::ip::{Mac, transport_checksum};
use crate::sys::link::LinkIndex;

const BROADCAST: Mac = [0xff; 6];
const ALL_NODES: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1));

const ICMPV6: u8 = libc::IPPROTO_ICMPV6 as u8;
const ICMPV6_CHECKSUM: Range<usize> = 2..4;
const NEIGHBOUR_ADVERT: u8 = 136;
const ROUTER_FLAG: u8 = 0x80;
const OVERRIDE_FLAG: u8 = 0x20;
/// The start of the option that gives the target's MAC: its type, and its length in units of 8 bytes.
const TARGET_MAC_OPTION: [u8; 2] = [2, 1];

/// The frame that tells the neighbours on `link` that `address` is at `mac`.
pub fn announcement(address: IpAddr, link: LinkIndex, mac: Mac) -> Outgoing {
    match address {
        IpAddr::V4(address) => Outgoing::frame(link, mac, BROADCAST, libc::ETH_P_ARP, &gratuitous_arp(address, mac)),
        IpAddr::V6(address) => Outgoing::multicast_frame(link, mac, ALL_NODES, &neighbour_advert(address, mac)),
    }
}

fn gratuitous_arp(address: Ipv4Addr, mac: Mac) -> Vec<u8> {
    let ip = address.octets();
    let hardware_type = libc::ARPHRD_ETHER.to_be_bytes();
    let protocol_type = (libc::ETH_P_IP as u16).to_be_bytes();
    let lengths = [mac.len() as u8, ip.len() as u8];
    let operation = libc::ARPOP_REQUEST.to_be_bytes();
    [&hardware_type[..], &protocol_type, &lengths, &operation, &mac, &ip, &BROADCAST, &ip].concat()
}

/// A whole IP packet.
fn neighbour_advert(address: Ipv6Addr, mac: Mac) -> Vec<u8> {
    let header = [[NEIGHBOUR_ADVERT, 0, 0, 0], [ROUTER_FLAG | OVERRIDE_FLAG, 0, 0, 0]];
    let mut advert = [header.as_flattened(), &address.octets(), &TARGET_MAC_OPTION, &mac].concat();
    let sum = transport_checksum(address.into(), ALL_NODES, ICMPV6, &advert);
    advert[ICMPV6_CHECKSUM].copy_from_slice(&sum.to_be_bytes());
    ip_packet(address.into(), ALL_NODES, ICMPV6, ON_LINK_TTL, &advert)
}
