//! Adverts on the wire (RFC 3768 and 9568, section 5).

use std::net::IpAddr;
use std::time::Duration;

use super::auth;
use super::screen::Reject;
use crate::model::config::{Auth, Instance, Version};
use crate::sys::ip::{Family, checksum, octets, transport_checksum};
use crate::sys::raw::Datagram;

pub const PROTOCOL: u8 = 112;
const ADVERTISEMENT: u8 = 1;
/// Class selector 6, for network control.
const TRAFFIC_CLASS: u8 = 0xc0;

/// An IP packet, opened as far as the VRRP message.
pub struct Envelope<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    /// The whole packet, and where its AH starts.
    pub signed: Option<(&'a [u8], usize)>,
    pub message: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// `None` if it does not carry VRRP.
    pub fn open(datagram: &Datagram<'a>) -> Option<Envelope<'a>> {
        let packet = match *datagram {
            Datagram::V4(packet) => packet,
            Datagram::V6 { source, destination, hop_limit, payload } => {
                return Some(Envelope {
                    source: source.into(),
                    destination: destination.into(),
                    ttl: hop_limit,
                    signed: None,
                    message: payload,
                });
            }
        };
        let header: &[u8; 20] = packet.first_chunk()?;
        let start = (usize::from(header[0] & 0xf) * 4).max(20);
        let (signed, message) = match header[9] {
            auth::PROTOCOL if packet.get(start) == Some(&PROTOCOL) => {
                (Some((packet, start)), packet.get(start + auth::LENGTH..)?)
            }
            PROTOCOL => (None, packet.get(start..)?),
            _ => return None,
        };
        Some(Envelope {
            source: Family::V4.read(&header[12..])?,
            destination: Family::V4.read(&header[16..])?,
            ttl: header[8],
            signed,
            message,
        })
    }

    pub fn vrid(&self) -> Option<u8> {
        self.message.get(1).copied()
    }

    /// Makes the checks that need no configuration.
    pub fn advert(&self) -> Result<Advert<'a>, Reject> {
        let (&[kind, _, priority, count, high, low, _, _], rest) =
            self.message.split_first_chunk().ok_or(Reject::Length)?;
        let family = Family::of(self.source);
        let version = match kind >> 4 {
            2 if family == Family::V4 => Version::V2,
            3 => Version::V3,
            other => return Err(Reject::Version(other)),
        };
        if kind & 0xf != ADVERTISEMENT {
            return Err(Reject::Type);
        }
        let (addresses, rest) = rest.split_at_checked(usize::from(count) * family.bytes()).ok_or(Reject::Length)?;
        // Version 3 over IPv4 is in use both with and without a pseudo-header.
        let with_header =
            version == Version::V3 && transport_checksum(self.source, self.destination, PROTOCOL, self.message) == 0;
        if !with_header && (family == Family::V6 || checksum(&[self.message]) != 0) {
            return Err(Reject::Checksum);
        }
        let (interval, auth_type, password) = match version {
            Version::V2 => (Duration::from_secs(low.into()), high, rest.get(..8).ok_or(Reject::Length)?),
            Version::V3 => (Duration::from_millis(u64::from(u16::from_be_bytes([high & 0xf, low])) * 10), 0, &[][..]),
        };
        Ok(Advert { version, priority, interval, auth_type, password, addresses })
    }
}

pub struct Advert<'a> {
    pub version: Version,
    pub priority: u8,
    pub interval: Duration,
    pub auth_type: u8,
    pub password: &'a [u8],
    pub addresses: &'a [u8],
}

pub fn auth_type(auth: &Auth) -> u8 {
    match auth {
        Auth::None => 0,
        Auth::Pass(_) => 1,
        Auth::Ah(_) => 2,
    }
}

fn message(spec: &Instance, priority: u8, source: IpAddr, destination: IpAddr) -> Vec<u8> {
    let version = spec.options.version;
    let mut message =
        vec![(version as u8) << 4 | ADVERTISEMENT, spec.vrid.get(), priority, spec.advertised.len() as u8];
    message.extend(match version {
        Version::V2 => [auth_type(&spec.auth), spec.interval.as_secs() as u8],
        Version::V3 => ((spec.interval.as_millis() / 10) as u16).to_be_bytes(),
    });
    message.extend([0, 0]);
    spec.advertised.iter().for_each(|address| message.extend_from_slice(&octets(*address)));
    match (&spec.auth, version) {
        (Auth::Pass(password), Version::V2) => message.extend(&password.0),
        (_, Version::V2) => message.extend([0; 8]),
        (_, Version::V3) => {}
    }
    let plain = version == Version::V2 || (spec.options.plain_checksum && spec.family == Family::V4);
    let sum = if plain { checksum(&[&message]) } else { transport_checksum(source, destination, PROTOCOL, &message) };
    message[6..8].copy_from_slice(&sum.to_be_bytes());
    message
}

/// A whole IP packet. `sequence` is used only by AH.
pub fn build(spec: &Instance, priority: u8, source: IpAddr, destination: IpAddr, sequence: u32) -> Vec<u8> {
    let message = message(spec, priority, source, destination);
    let ttl = if destination.is_multicast() { 255 } else { spec.unicast_ttl };
    let Auth::Ah(key) = &spec.auth else { return ip_packet(source, destination, PROTOCOL, ttl, &message) };
    let mut packet = ip_packet(source, destination, auth::PROTOCOL, ttl, &[&[0; auth::LENGTH], &message[..]].concat());
    auth::sign(&key.0, &mut packet, sequence);
    packet
}

pub fn ip_packet(source: IpAddr, destination: IpAddr, protocol: u8, ttl: u8, payload: &[u8]) -> Vec<u8> {
    let family = Family::of(source);
    let [high, low] = (payload.len() as u16 + family.pick(20, 0)).to_be_bytes();
    // The kernel would replace an id of 0, and AH covers the id.
    let v4 = [0x45, TRAFFIC_CLASS, high, low, 0, 1, 0, 0, ttl, protocol, 0, 0];
    let v6 = [0x60 | TRAFFIC_CLASS >> 4, 0, 0, 0, high, low, protocol, ttl];
    let mut packet = [family.pick(&v4[..], &v6[..]), &octets(source), &octets(destination), payload].concat();
    if family == Family::V4 {
        let sum = checksum(&[&packet[..20]]);
        packet[10..12].copy_from_slice(&sum.to_be_bytes());
    }
    packet
}
