//! Adverts on the wire (RFC 3768 and 9568, section 5).

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::auth::{self, Signed};
use super::ip_header::{ON_LINK_TTL, ip_packet, v4};
use super::screen::Reject;
use super::trailer::{self, Trailer};
use crate::model::config::{Auth, Instance, Multicast, Secret, Version};
use crate::sys::ip::{Family, checksum, octets, transport_checksum};
use crate::sys::raw::Datagram;

pub const PROTOCOL: u8 = 112;
/// The only type of message.
const ADVERTISEMENT: u8 = 1;

const ETHERNET_HEADER: usize = 14;
const IPV6_HEADER: usize = 40;

// The part of a message that comes before the addresses.
const HEADER: usize = 8;
const VRID: usize = 1;
pub const CHECKSUM: Range<usize> = 6..8;

/// Version 2 ends with a password, or with as many zeroes.
const PASSWORD_LENGTH: usize = 8;
/// Version 3 has 12 bits for the interval, and counts in centiseconds.
const V3_INTERVAL_MASK: u16 = 0x0fff;
const V3_INTERVAL_UNIT_MS: u64 = 10;

pub const AUTH_NONE: u8 = 0;
pub const AUTH_PASS: u8 = 1;
pub const AUTH_AH: u8 = 2;

/// An IP packet, opened as far as the VRRP message.
pub struct Envelope<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub signed: Option<Signed<'a>>,
    pub message: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// `None` if the datagram does not carry VRRP.
    pub fn open(datagram: &Datagram<'a>) -> Option<Envelope<'a>> {
        match *datagram {
            Datagram::V4(packet) => Envelope::open_v4(packet),
            Datagram::V6 { source, destination, hop_limit, payload } => Some(Envelope {
                source: source.into(),
                destination: destination.into(),
                ttl: hop_limit,
                signed: None,
                message: payload,
            }),
        }
    }

    fn open_v4(packet: &'a [u8]) -> Option<Envelope<'a>> {
        let header: &[u8; v4::LENGTH] = packet.first_chunk()?;
        let (signed, message) = match header[v4::PROTOCOL] {
            PROTOCOL => (None, packet.get(v4::length_of(header)..)?),
            auth::PROTOCOL => {
                let signed = Signed::split(packet).filter(|signed| signed.next_protocol() == PROTOCOL)?;
                (Some(signed), signed.payload)
            }
            _ => return None,
        };
        Some(Envelope {
            source: Family::V4.read(&header[v4::SOURCE])?,
            destination: Family::V4.read(&header[v4::DESTINATION])?,
            ttl: header[v4::TTL],
            signed,
            message,
        })
    }

    pub fn vrid(&self) -> Option<u8> {
        self.message.get(VRID).copied()
    }

    /// Makes the checks that need no configuration.
    pub fn advert(&self) -> Result<Advert<'a>, Reject> {
        let (header, rest) = self.message.split_first_chunk::<HEADER>().ok_or(Reject::Length)?;
        let [version_and_type, _vrid, priority, count, interval_high, interval_low, ..] = *header;
        let family = Family::of(self.source);
        let version = match version_and_type >> 4 {
            2 if family == Family::V4 => Version::V2,
            3 => Version::V3,
            other => return Err(Reject::Version(other)),
        };
        if version_and_type & 0xf != ADVERTISEMENT {
            return Err(Reject::Type);
        }
        let (addresses, rest) = rest.split_at_checked(usize::from(count) * family.bytes()).ok_or(Reject::Length)?;
        let ending = if version == Version::V2 { PASSWORD_LENGTH } else { 0 };
        let trailer: Option<&Trailer> = rest.get(ending..).and_then(|more| more.try_into().ok());
        let message = &self.message[..self.message.len() - trailer.map_or(0, |trailer| trailer.len())];
        // Only over IPv6 does the checksum cover the trailer.
        let is_sound = self.has_good_checksum(family.pick(message, self.message), version, family);
        let has_old_checksum = !is_sound
            && (version, family) == (Version::V3, Family::V4)
            && transport_checksum(self.source, Multicast::default().v4, PROTOCOL, message) == 0;
        if !is_sound && !has_old_checksum {
            return Err(Reject::Checksum);
        }
        match version {
            // Version 2 has one byte for the interval, and the authentication type in the other.
            Version::V2 => {
                let interval = Duration::from_secs(interval_low.into());
                let password = rest.get(..PASSWORD_LENGTH).ok_or(Reject::Length)?;
                Ok(Advert {
                    version,
                    priority,
                    interval,
                    auth_type: interval_high,
                    password,
                    addresses,
                    message,
                    trailer,
                    has_old_checksum,
                })
            }
            Version::V3 => {
                let units = u16::from_be_bytes([interval_high, interval_low]) & V3_INTERVAL_MASK;
                let interval = Duration::from_millis(u64::from(units) * V3_INTERVAL_UNIT_MS);
                Ok(Advert {
                    version,
                    priority,
                    interval,
                    auth_type: AUTH_NONE,
                    password: &[],
                    addresses,
                    message,
                    trailer,
                    has_old_checksum,
                })
            }
        }
    }

    fn has_good_checksum(&self, summed: &[u8], version: Version, family: Family) -> bool {
        let plain = || checksum(&[summed]) == 0;
        let with_pseudo_header = || transport_checksum(self.source, self.destination, PROTOCOL, summed) == 0;
        match (version, family) {
            (Version::V2, _) => plain(),
            // Both forms are in use.
            (Version::V3, Family::V4) => with_pseudo_header() || plain(),
            (Version::V3, Family::V6) => with_pseudo_header(),
        }
    }
}

pub struct Advert<'a> {
    pub version: Version,
    pub priority: u8,
    pub interval: Duration,
    pub auth_type: u8,
    pub password: &'a [u8],
    pub addresses: &'a [u8],
    /// All but the trailer.
    pub message: &'a [u8],
    pub trailer: Option<&'a Trailer>,
    pub has_old_checksum: bool,
}

pub fn auth_type(auth: &Auth) -> u8 {
    match auth {
        Auth::None => AUTH_NONE,
        Auth::Pass(_) => AUTH_PASS,
        Auth::Ah(_) => AUTH_AH,
    }
}

/// How many of the instance's addresses an advert lists on a link with this MTU. Like keepalived, it counts
/// the Ethernet header against the MTU, so that both list the same number.
pub fn room_for_addresses(spec: &Instance, mtu: u32) -> usize {
    let headers = match (spec.family, spec.options.version, &spec.auth) {
        (Family::V6, ..) => IPV6_HEADER + HEADER,
        (Family::V4, Version::V3, _) => v4::LENGTH + HEADER,
        (Family::V4, Version::V2, Auth::Ah(_)) => v4::LENGTH + auth::LENGTH + HEADER + PASSWORD_LENGTH,
        (Family::V4, Version::V2, _) => v4::LENGTH + HEADER + PASSWORD_LENGTH,
    };
    let signature = if spec.hmac.is_some() { trailer::LENGTH } else { 0 };
    let room = (mtu as usize).saturating_sub(ETHERNET_HEADER + headers + signature) / spec.family.bytes();
    room.min(spec.advertised.len())
}

/// What may differ between two adverts of one priority.
#[derive(Clone, Copy, Default)]
pub struct Stamp {
    /// For AH.
    pub sequence: u32,
    /// The sequence of `auth_hmac`.
    pub signature: u64,
    pub old_checksum: bool,
}

fn message(spec: &Instance, priority: u8, source: IpAddr, destination: IpAddr, stamp: Stamp) -> Vec<u8> {
    let version = spec.options.version;
    let version_and_type = (version as u8) << 4 | ADVERTISEMENT;
    let mut message = vec![version_and_type, spec.vrid.get(), priority, spec.advertised.len() as u8];
    message.extend(match version {
        Version::V2 => [auth_type(&spec.auth), spec.interval.as_secs() as u8],
        Version::V3 => ((spec.interval.as_millis() as u64 / V3_INTERVAL_UNIT_MS) as u16).to_be_bytes(),
    });
    message.resize(HEADER, 0);
    for address in &spec.advertised {
        message.extend_from_slice(&octets(*address));
    }
    match (&spec.auth, version) {
        (Auth::Pass(Secret(password)), Version::V2) => message.extend(password),
        (_, Version::V2) => message.extend([0; PASSWORD_LENGTH]),
        (_, Version::V3) => {}
    }
    let length = message.len();
    if let Some(key) = spec.hmac.as_ref().and_then(|hmac| hmac.signing_key()) {
        message.extend(trailer::sign(key, source, &message, stamp.signature));
    }
    let summed = spec.family.pick(&message[..length], &message[..]);
    let destination = if stamp.old_checksum { spec.multicast } else { destination };
    let plain = version == Version::V2 || (spec.options.plain_checksum && spec.family == Family::V4);
    let sum = if plain { checksum(&[summed]) } else { transport_checksum(source, destination, PROTOCOL, summed) };
    message[CHECKSUM].copy_from_slice(&sum.to_be_bytes());
    message
}

/// A whole IP packet.
pub fn build(spec: &Instance, priority: u8, source: IpAddr, destination: IpAddr, stamp: Stamp) -> Vec<u8> {
    let message = message(spec, priority, source, destination, stamp);
    let ttl = if destination.is_multicast() { ON_LINK_TTL } else { spec.unicast_ttl };
    let Auth::Ah(Secret(key)) = &spec.auth else { return ip_packet(source, destination, PROTOCOL, ttl, &message) };
    let payload = [&[0; auth::LENGTH], &message[..]].concat();
    let mut packet = ip_packet(source, destination, auth::PROTOCOL, ttl, &payload);
    auth::sign(key, &mut packet, PROTOCOL, stamp.sequence);
    packet
}
