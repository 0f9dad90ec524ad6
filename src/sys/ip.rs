//! Address families, prefixes and transport protocols, in the kernel's terms.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Deref;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Family {
    #[default]
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Family {
        if address.is_ipv4() { Family::V4 } else { Family::V6 }
    }

    /// The `AF_*` value, which for these two is also the `NFPROTO_*` value.
    pub fn code(self) -> u8 {
        self.pick(libc::AF_INET, libc::AF_INET6) as u8
    }

    pub fn from_code(code: u16) -> Option<Family> {
        [Family::V4, Family::V6].into_iter().find(|family| u16::from(family.code()) == code)
    }

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Family::V4 { v4 } else { v6 }
    }

    pub fn bits(self) -> u8 {
        self.pick(32, 128)
    }

    pub fn bytes(self) -> usize {
        self.pick(4, 16)
    }

    pub fn unspecified(self) -> IpAddr {
        self.address(0)
    }

    /// The address with this numeric value; the inverse of [`number`].
    pub fn address(self, value: u128) -> IpAddr {
        self.pick(Ipv4Addr::from(value as u32).into(), Ipv6Addr::from(value).into())
    }

    /// Reads an address from the start of `bytes`.
    pub fn read(self, bytes: &[u8]) -> Option<IpAddr> {
        match self {
            Family::V4 => bytes.first_chunk::<4>().map(|&octets| octets.into()),
            Family::V6 => bytes.first_chunk::<16>().map(|&octets| octets.into()),
        }
    }

    pub fn netmask(self, length: u8) -> IpAddr {
        self.address(u128::MAX.checked_shl(self.bits().saturating_sub(length).into()).unwrap_or(0))
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.pick("IPv4", "IPv6"))
    }
}

pub fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => v4.to_bits().into(),
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

pub fn is_link_local_v6(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local())
}

/// The link-local address that a MAC gives (RFC 4291, appendix A).
pub fn link_local_of([a, b, c, d, e, f]: Mac) -> IpAddr {
    const UNIVERSAL: u8 = 0x02;
    IpAddr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ UNIVERSAL, b, c, 0xff, 0xfe, d, e, f])
}

/// An address in network byte order.
pub struct Octets {
    /// The address is at the end.
    bytes: [u8; 16],
    start: usize,
}

pub fn octets(address: IpAddr) -> Octets {
    Octets { bytes: number(address).to_be_bytes(), start: Family::V6.bytes() - Family::of(address).bytes() }
}

impl Deref for Octets {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

/// An address with a prefix length. The host bits are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Prefix {
    pub ip: IpAddr,
    pub length: u8,
}

impl Prefix {
    pub fn host(ip: IpAddr) -> Prefix {
        Prefix { ip, length: Family::of(ip).bits() }
    }

    /// Parses `address` or `address/length`.
    pub fn parse(text: &str) -> Option<Prefix> {
        let Some((address, length)) = text.split_once('/') else { return text.parse().ok().map(Prefix::host) };
        let prefix = Prefix { ip: address.parse().ok()?, length: length.parse().ok()? };
        (prefix.length <= prefix.family().bits()).then_some(prefix)
    }

    pub fn family(self) -> Family {
        Family::of(self.ip)
    }

    pub fn is_host(self) -> bool {
        self.length == self.family().bits()
    }

    pub fn network(self) -> Prefix {
        let family = self.family();
        Prefix { ip: family.address(number(self.ip) & number(family.netmask(self.length))), ..self }
    }

    pub fn last(self) -> IpAddr {
        let family = self.family();
        family.address(number(self.ip) | !number(family.netmask(self.length)))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.ip, self.length)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(u8)]
pub enum Protocol {
    #[default]
    Tcp = 6,
    Udp = 17,
    Sctp = 132,
}

impl Protocol {
    pub const ALL: [Protocol; 3] = [Protocol::Tcp, Protocol::Udp, Protocol::Sctp];
    pub const NAMES: &[(&str, Protocol)] = &[
        (Protocol::Tcp.name(), Protocol::Tcp),
        (Protocol::Udp.name(), Protocol::Udp),
        (Protocol::Sctp.name(), Protocol::Sctp),
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Protocol::Tcp => "tcp",
            Protocol::Udp => "udp",
            Protocol::Sctp => "sctp",
        }
    }

    pub fn from_code(code: u16) -> Option<Protocol> {
        Protocol::ALL.into_iter().find(|&protocol| protocol as u16 == code)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

pub type Mac = [u8; 6];

/// The Internet checksum (RFC 1071) of the parts in turn. Only the last may have an odd length.
pub fn checksum(parts: &[&[u8]]) -> u16 {
    let mut sum: u64 = 0;
    for part in parts {
        for pair in part.chunks(2) {
            let low = pair.get(1).copied().unwrap_or(0);
            sum += u64::from(u16::from_be_bytes([pair[0], low]));
        }
    }
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

/// The checksum of `payload` behind a pseudo-header. Both families' pseudo-headers sum alike.
pub fn transport_checksum(source: IpAddr, destination: IpAddr, protocol: u8, payload: &[u8]) -> u16 {
    let length = (payload.len() as u16).to_be_bytes();
    checksum(&[&octets(source), &octets(destination), &[0, protocol], &length, payload])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksum_matches_the_example_of_rfc_1071() {
        assert_eq!(checksum(&[&[0x00, 0x01, 0xf2, 0x03], &[0xf4, 0xf5, 0xf6, 0xf7]]), !0xddf2);
    }

    #[test]
    fn prefixes_know_their_bounds() {
        let prefix = Prefix::parse("192.0.2.77/26").unwrap();
        assert_eq!(prefix.network().to_string(), "192.0.2.64/26");
        assert_eq!(prefix.last().to_string(), "192.0.2.127");
        assert_eq!(Prefix::parse("2001:db8::1/0").unwrap().network().to_string(), "::/0");
        assert_eq!(Prefix::parse("192.0.2.1/33"), None);
    }
}
