//! The checks on a received advert (RFC 3768 and 9568, section 7.1).

use std::net::IpAddr;
use std::time::Duration;

use super::auth::Sequences;
use super::ip_header::ON_LINK_TTL;
use super::machine::Heard;
use super::packet::{AUTH_AH, AUTH_NONE, AUTH_PASS, Advert, Envelope, auth_type};
use crate::model::config::{Auth, Instance, OldChecksum, Priority, Secret, TtlRange, Version};
use crate::sys::ip::octets;

/// Why an advert was dropped. The text completes "it has ...".
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Reject {
    #[error("a truncated packet")]
    Length,
    #[error("a bad checksum")]
    Checksum,
    #[error("an unknown packet type")]
    Type,
    #[error("another VRRP version ({0})")]
    Version(u8),
    #[error("a TTL of {0}")]
    Ttl(u8),
    #[error("another destination ({0}); compare unicast_peer and the multicast group")]
    Destination(IpAddr),
    #[error("a source that is not a unicast_peer, or is this router's own address")]
    Source,
    #[error("another authentication type ({})", auth_type_name(*.0))]
    AuthType(u8),
    #[error("another password")]
    Password,
    #[error("an old AH sequence number, as a replay or a router that has just restarted does")]
    Replay,
    #[error("another advert interval ({} s)", .0.as_secs_f64())]
    Interval(Duration),
    #[error("another address list ({0} addresses)")]
    Addresses(usize),
    #[error("no signature, which auth_hmac here demands")]
    Unsigned,
    #[error("a signature, though this instance has no auth_hmac")]
    Signed,
    #[error("a signature of an unknown kind")]
    Scheme,
    #[error("a signature by key {0}, which is not defined here")]
    UnknownKey(u8),
    #[error("a wrong signature, so its key {0} is not the one here")]
    WrongKey(u8),
    #[error("a clock that is {} s {} this host's, or it is a replay", .0.unsigned_abs(), if *.0 < 0 { "behind" } else { "ahead of" })]
    Clock(i32),
    #[error("a signature that is older than the last, as a replay does, or a router whose clock has gone back")]
    OldSignature,
}

fn auth_type_name(number: u8) -> &'static str {
    match number {
        AUTH_NONE => "none",
        AUTH_PASS => "PASS",
        AUTH_AH => "AH",
        _ => "unknown",
    }
}

impl Reject {
    /// The labels of the counters.
    pub const NAMES: [&str; 14] = [
        "length",
        "checksum",
        "type",
        "version",
        "ttl",
        "destination",
        "source",
        "auth_type",
        "password",
        "replay",
        "interval",
        "addresses",
        "key",
        "clock",
    ];

    /// The place of this reason in `NAMES`.
    pub fn index(self) -> usize {
        match self {
            Reject::Length => 0,
            Reject::Checksum => 1,
            Reject::Type => 2,
            Reject::Version(_) => 3,
            Reject::Ttl(_) => 4,
            Reject::Destination(_) => 5,
            Reject::Source => 6,
            Reject::AuthType(_) | Reject::Unsigned | Reject::Signed | Reject::Scheme => 7,
            Reject::Password => 8,
            Reject::Replay | Reject::OldSignature => 9,
            Reject::Interval(_) => 10,
            Reject::Addresses(_) => 11,
            Reject::UnknownKey(_) | Reject::WrongKey(_) => 12,
            Reject::Clock(_) => 13,
        }
    }
}

/// Whether, of several instances with one VRID, the packet is for this one.
pub fn is_meant_for(spec: &Instance, envelope: &Envelope<'_>) -> bool {
    if spec.peers.is_empty() {
        envelope.destination == spec.multicast
    } else {
        spec.peers.iter().any(|peer| peer.address == envelope.source)
    }
}

/// `own` is this router's source address, and `master` the router that it now follows. An advert
/// may be accepted in spite of a flaw, which is returned with it.
pub fn screen(
    spec: &Instance,
    envelope: &Envelope<'_>,
    own: IpAddr,
    master: Option<IpAddr>,
    sequences: &mut Sequences,
) -> Result<(Heard, Option<Reject>), Reject> {
    let advert = envelope.advert()?;
    check_path(spec, envelope, own)?;
    if advert.has_old_checksum && (spec.peers.is_empty() || spec.old_unicast_checksum == OldChecksum::Never) {
        return Err(Reject::Checksum);
    }
    if advert.version != spec.options.version {
        return Err(Reject::Version(advert.version as u8));
    }
    authenticate(spec, envelope, &advert, sequences)?;
    if advert.interval.is_zero() || (advert.version == Version::V2 && advert.interval != spec.interval) {
        return Err(Reject::Interval(advert.interval));
    }
    let heard = Heard { source: envelope.source, priority: advert.priority, interval: advert.interval };
    let unchecked = spec.options.skip_address_check && master == Some(envelope.source);
    if unchecked || same_addresses(spec, advert.addresses) {
        return Ok((heard, (advert.trailer.is_some() && spec.hmac.is_none()).then_some(Reject::Signed)));
    }
    let mut listed = advert.addresses.chunks_exact(spec.family.bytes());
    let flaw = Reject::Addresses(listed.len());
    // RFC 3768 has only the address owner believed, and version 3 leaves the choice. A list that is being
    // changed must not make two masters, and a stranger with the same VRID must not leave none.
    let related = advert.addresses.is_empty()
        || spec.advertised.is_empty()
        || listed.any(|theirs| spec.advertised.iter().any(|own| *octets(*own) == *theirs));
    if related || advert.priority == Priority::OWNER.get() { Ok((heard, Some(flaw))) } else { Err(flaw) }
}

fn check_path(spec: &Instance, envelope: &Envelope<'_>, own: IpAddr) -> Result<(), Reject> {
    let multicast = spec.peers.is_empty();
    let right_destination =
        if multicast { envelope.destination == spec.multicast } else { !envelope.destination.is_multicast() };
    if !right_destination {
        return Err(Reject::Destination(envelope.destination));
    }
    if envelope.source == own {
        return Err(Reject::Source);
    }
    let allowed = match spec.peers.iter().find(|peer| peer.address == envelope.source) {
        Some(peer) => peer.ttl,
        None if multicast => TtlRange { min: ON_LINK_TTL, max: ON_LINK_TTL },
        None if spec.options.check_source => return Err(Reject::Source),
        None => TtlRange::ANY,
    };
    if (allowed.min..=allowed.max).contains(&envelope.ttl) { Ok(()) } else { Err(Reject::Ttl(envelope.ttl)) }
}

fn authenticate(
    spec: &Instance,
    envelope: &Envelope<'_>,
    advert: &Advert<'_>,
    sequences: &mut Sequences,
) -> Result<(), Reject> {
    if advert.auth_type != auth_type(&spec.auth) {
        return Err(Reject::AuthType(advert.auth_type));
    }
    match (&spec.auth, envelope.signed) {
        (Auth::None, None) => Ok(()),
        (Auth::Pass(Secret(password)), None) if password == advert.password => Ok(()),
        (Auth::Ah(Secret(key)), Some(signed)) => {
            let number = signed.verify(key).ok_or(Reject::Password)?;
            if sequences.accept(envelope.source, number) { Ok(()) } else { Err(Reject::Replay) }
        }
        _ => Err(Reject::Password),
    }
}

/// The order does not matter, but is nearly always the same.
fn same_addresses(spec: &Instance, listed: &[u8]) -> bool {
    let listed = listed.chunks_exact(spec.family.bytes());
    let in_order = || spec.advertised.iter().zip(listed.clone()).all(|(own, theirs)| *octets(*own) == *theirs);
    let in_any_order =
        || spec.advertised.iter().map(|own| octets(*own)).all(|own| listed.clone().any(|theirs| *own == *theirs));
    listed.len() == spec.advertised.len() && (in_order() || in_any_order())
}
