//! Gratuitous ARP (RFC 5227) and unsolicited neighbour advertisements (RFC 4861, section 7.2.6), and the
//! questions that have an address's holder answer.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use super::ip_header::{ON_LINK_TTL, ip_packet};
use super::wire::Outgoing;
use crate::model::holding::Announcement;
use crate::sys::ip::{Mac, link_local_of, transport_checksum};
use crate::sys::link::{Hardware, LinkIndex};

const BROADCAST: Mac = [0xff; 6];
const ALL_NODES: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1));

const ICMPV6: u8 = libc::IPPROTO_ICMPV6 as u8;
const ICMPV6_CHECKSUM: Range<usize> = 2..4;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERT: u8 = 136;
const ROUTER_FLAG: u8 = 0x80;
const OVERRIDE_FLAG: u8 = 0x20;
const SOURCE_ADDRESS_OPTION: u8 = 1;
const TARGET_ADDRESS_OPTION: u8 = 2;

/// The frame that tells the neighbours where `address` is.
pub fn announcement(address: IpAddr, Announcement { link, hardware }: Announcement) -> Outgoing {
    match (address, hardware) {
        (IpAddr::V4(address), Hardware::Ethernet(mac)) => {
            let arp = arp_request(libc::ARPHRD_ETHER, &mac, address, &BROADCAST, address);
            Outgoing::frame(link, mac, BROADCAST, libc::ETH_P_ARP, &arp)
        }
        (IpAddr::V6(address), Hardware::Ethernet(mac)) => {
            Outgoing::multicast_frame(link, mac, ALL_NODES, &neighbour_advert(address, &mac))
        }
        (IpAddr::V4(address), Hardware::Infiniband(own)) => {
            let arp = arp_request(libc::ARPHRD_INFINIBAND, &own.address, address, &own.broadcast, address);
            Outgoing::infiniband_frame(link, own.broadcast, libc::ETH_P_ARP, &arp)
        }
        (IpAddr::V6(address), Hardware::Infiniband(own)) => {
            // RFC 4391, section 9.3, pads the address.
            let advert = neighbour_advert(address, &[&[0, 0], &own.address[..]].concat());
            Outgoing::infiniband_frame(link, all_nodes_of(own.broadcast), libc::ETH_P_IPV6, &advert)
        }
    }
}

/// The frame that asks who has `address`. It makes no claim to that address.
pub fn question(address: IpAddr, link: LinkIndex, mac: Mac) -> Outgoing {
    match address {
        IpAddr::V4(address) => {
            let probe = arp_request(libc::ARPHRD_ETHER, &mac, Ipv4Addr::UNSPECIFIED, &[0; 6], address);
            Outgoing::frame(link, mac, BROADCAST, libc::ETH_P_ARP, &probe)
        }
        IpAddr::V6(address) => {
            // With no source it would be a duplicate detection, which can cost the holder its address.
            let (source, group) = (link_local_of(mac), solicited_nodes_of(address));
            let header = [[NEIGHBOUR_SOLICITATION, 0, 0, 0], [0; 4]];
            let message = [header.as_flattened(), &address.octets(), &[SOURCE_ADDRESS_OPTION, 1], &mac].concat();
            Outgoing::multicast_frame(link, mac, group, &icmpv6_packet(source, group, message))
        }
    }
}

/// RFC 4291, section 2.7.1.
fn solicited_nodes_of(address: Ipv6Addr) -> IpAddr {
    let [.., a, b, c] = address.octets();
    IpAddr::from([0xff, 0x02, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c])
}

/// RFC 4391, section 4. The group has the scope and the partition of the link's broadcast group.
fn all_nodes_of(broadcast: [u8; 20]) -> [u8; 20] {
    const SIGNATURE: Range<usize> = 6..8;
    const IPV6: [u8; 2] = [0x60, 0x1b];
    const GROUP_ID: Range<usize> = 10..20;
    let mut group = broadcast;
    group[SIGNATURE].copy_from_slice(&IPV6);
    group[GROUP_ID].copy_from_slice(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
    group
}

fn arp_request(hardware_type: u16, own: &[u8], own_ip: Ipv4Addr, other: &[u8], other_ip: Ipv4Addr) -> Vec<u8> {
    let (own_ip, other_ip) = (own_ip.octets(), other_ip.octets());
    let protocol_type = (libc::ETH_P_IP as u16).to_be_bytes();
    let lengths = [own.len() as u8, own_ip.len() as u8];
    let operation = libc::ARPOP_REQUEST.to_be_bytes();
    [&hardware_type.to_be_bytes()[..], &protocol_type, &lengths, &operation, own, &own_ip, other, &other_ip].concat()
}

/// A whole IP packet.
fn neighbour_advert(address: Ipv6Addr, own: &[u8]) -> Vec<u8> {
    let header = [[NEIGHBOUR_ADVERT, 0, 0, 0], [ROUTER_FLAG | OVERRIDE_FLAG, 0, 0, 0]];
    // An option counts its length in units of 8 bytes.
    let option = [TARGET_ADDRESS_OPTION, own.len().div_ceil(8) as u8];
    icmpv6_packet(address.into(), ALL_NODES, [header.as_flattened(), &address.octets(), &option, own].concat())
}

/// Fills in the message's checksum.
fn icmpv6_packet(source: IpAddr, destination: IpAddr, mut message: Vec<u8>) -> Vec<u8> {
    let sum = transport_checksum(source, destination, ICMPV6, &message);
    message[ICMPV6_CHECKSUM].copy_from_slice(&sum.to_be_bytes());
    ip_packet(source, destination, ICMPV6, ON_LINK_TTL, &message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::link::Infiniband;

    #[test]
    fn infiniband_frames_are_as_rfc_4391_has_them() {
        let broadcast =
            [0, 0xff, 0xff, 0xff, 0xff, 0x12, 0x40, 0x1b, 0x80, 1, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff];
        let outlet =
            Announcement { link: 2, hardware: Hardware::Infiniband(Infiniband { address: [7; 20], broadcast }) };
        let ip = [192, 0, 2, 100];
        let arp = [&broadcast[..], &[8, 6, 0, 0], &[0, 32, 8, 0, 20, 4, 0, 1], &[7; 20], &ip, &broadcast, &ip].concat();
        assert_eq!(announcement(ip.into(), outlet).bytes, arp);
        let advert = announcement("2001:db8::100".parse().unwrap(), outlet).bytes;
        assert_eq!(advert[4..24], [0xff, 0x12, 0x60, 0x1b, 0x80, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0x86, 0xdd, 0, 0]);
        assert_eq!(advert[24 + 40 + 24..], [&[2, 3, 0, 0], &[7; 20][..]].concat());
    }
}
