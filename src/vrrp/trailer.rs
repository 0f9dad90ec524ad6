//! The trailer of `auth_hmac` (draft-cassen-vrrp-auth-hmac), as keepalived 2.4.3 writes it. It touches no clock.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use hmac::{KeyInit, Mac};
use sha2::Sha256;

use super::packet::CHECKSUM;
use super::screen::Reject;
use crate::model::config::{Hmac, HmacKey, HmacMode};
use crate::sys::ip::{Family, octets};

pub const LENGTH: usize = 28;
pub type Trailer = [u8; LENGTH];

const SCHEME: usize = 0;
const KEY_ID: usize = 1;
const RESERVED: Range<usize> = 2..4;
const SEQUENCE: Range<usize> = 4..12;
const TAG: Range<usize> = 12..LENGTH;
const HMAC_SHA256: u8 = 1;

/// How many senders' sequences one instance remembers.
const MOST_SENDERS: usize = 32;
/// A sequence has 32 bits of seconds, 16 of a fraction, and 16 of a counter.
const SECOND: i64 = 1 << 32;
const COUNTER_BITS: u32 = 16;

fn as_sequence(time: Duration) -> u64 {
    let fraction = (u64::from(time.subsec_nanos()) << 16) / 1_000_000_000;
    time.as_secs() << 32 | fraction << COUNTER_BITS
}

/// How far `one` is ahead of `other` (RFC 1982).
fn lead(one: u64, other: u64) -> i64 {
    one.wrapping_sub(other).cast_signed()
}

fn digest(key: &HmacKey, source: IpAddr, message: &[u8], trailer: &Trailer) -> hmac::Hmac<Sha256> {
    let mut mac = hmac::Hmac::<Sha256>::new_from_slice(&key.secret.0).expect("HMAC takes a key of any length");
    let family = Family::of(source);
    let padding = &[0; 16][family.bytes()..];
    let (version, vrid) = (message[0] >> 4, message[1]);
    for part in [
        &[family.pick(4, 6), version, vrid, 0],
        &*octets(source),
        padding,
        &message[..CHECKSUM.start],
        &[0, 0],
        &message[CHECKSUM.end..],
        &trailer[..TAG.start],
        &[0; TAG.end - TAG.start],
    ] {
        mac.update(part);
    }
    mac
}

/// `message` is a whole VRRP message.
pub fn sign(key: &HmacKey, source: IpAddr, message: &[u8], sequence: u64) -> Trailer {
    let mut trailer = [0; LENGTH];
    trailer[SCHEME] = HMAC_SHA256;
    trailer[KEY_ID] = key.id;
    trailer[SEQUENCE].copy_from_slice(&sequence.to_be_bytes());
    let tag = digest(key, source, message, &trailer).finalize().into_bytes();
    trailer[TAG].copy_from_slice(&tag[..TAG.len()]);
    trailer
}

#[derive(Debug)]
struct Sender {
    address: IpAddr,
    sequence: u64,
}

/// One instance's sequences. Times are since the Unix epoch.
#[derive(Debug, Default)]
pub struct Signatures {
    /// 0 if none has been sent.
    pub last_sent: u64,
    /// The one heard last comes first.
    senders: Vec<Sender>,
}

impl Signatures {
    /// It leaves room for the adverts that another worker has sent since it stored `last_sent`.
    pub fn after(last_sent: u64) -> Signatures {
        let last_sent = if last_sent == 0 { 0 } else { last_sent.wrapping_add(1 << COUNTER_BITS) };
        Signatures { last_sent, senders: Vec::new() }
    }

    pub fn next(&mut self, hmac: &Hmac, time: Duration) -> u64 {
        let (clock, following) = (as_sequence(time), self.last_sent.wrapping_add(1));
        let ahead = if self.last_sent == 0 { 0 } else { lead(following, clock) };
        let is_too_far = hmac.time_window.is_some_and(|window| ahead.unsigned_abs() > as_sequence(window));
        self.last_sent = if ahead > 0 && !is_too_far { following } else { clock };
        self.last_sent
    }

    pub fn verify(
        &mut self,
        hmac: &Hmac,
        source: IpAddr,
        message: &[u8],
        trailer: Option<&Trailer>,
        time: Duration,
    ) -> Result<(), Reject> {
        let Some(trailer) = trailer else {
            return if hmac.mode == HmacMode::Enforce { Err(Reject::Unsigned) } else { Ok(()) };
        };
        if trailer[SCHEME] != HMAC_SHA256 || trailer[RESERVED] != [0, 0] {
            return Err(Reject::Scheme);
        }
        let sequence = trailer[SEQUENCE].iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let clock = as_sequence(time);
        let is_fresh = |sequence| {
            hmac.time_window.is_none_or(|window| lead(sequence, clock).unsigned_abs() <= as_sequence(window))
        };
        if !is_fresh(sequence) {
            return Err(Reject::Clock((lead(sequence, clock).saturating_add(SECOND / 2).div_euclid(SECOND)) as i32));
        }
        let id = trailer[KEY_ID];
        let key = hmac.key(id).ok_or(Reject::UnknownKey(id))?;
        digest(key, source, message, trailer).verify_truncated_left(&trailer[TAG]).map_err(|_| Reject::WrongKey(id))?;
        self.senders.retain(|sender| is_fresh(sender.sequence));
        if self.senders.iter().any(|sender| sender.address == source && lead(sequence, sender.sequence) <= 0) {
            return Err(Reject::OldSignature);
        }
        self.senders.retain(|sender| sender.address != source);
        self.senders.insert(0, Sender { address: source, sequence });
        self.senders.truncate(MOST_SENDERS);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::packet::{Envelope, Stamp, build};
    use super::*;
    use crate::model::config::Instance;
    use crate::sys::raw::Datagram;

    /// Captured from keepalived 2.4.3, each with the keywords that give it.
    const CAPTURED: [(&str, &str); 4] = [
        (
            "virtual_ipaddress { 192.0.2.100 }",
            "45c0004400010000ff701875c0000201e00000122133960100018665c00002640000000000000000010700006b26d130\
             865f0000dbe5cc89a35288aafa6fa228429a88e5",
        ),
        (
            "version 3\nvirtual_ipaddress { 192.0.2.100 }",
            "45c0003c00010000ff70187dc0000201e0000012313396010064d371c0000264010700006b26d13088f800003e78343f\
             f5daf7e125972c40928b7aba",
        ),
        (
            "version 3\nunicast_peer { 192.0.2.2 }\nvirtual_ipaddress { 192.0.2.100 }",
            "45c0003c00010000ff70368dc0000201c0000202313396010064f181c0000264010700006b26d130867a0000218661d7\
             e29b4121df9209a984a2e22c",
        ),
        (
            "virtual_ipaddress { fe80::100 2001:db8::100 }",
            "6c06d3df004470fffe800000000000007c2450fffe063f30ff020000000000000000000000000012313396020064b96d\
             fe80000000000000000000000000010020010db8000000000000000000000100010700006b26d1307d350000351b6323\
             76863b5c0e7d3d9670a686aa",
        ),
    ];
    const THEN: Duration = Duration::from_secs(0x6b26_d130);

    fn instance(keywords: &str, options: &str) -> Instance {
        let key: String = (0x40..0x60).map(|byte| format!("{byte:x}")).collect();
        let text = format!(
            "vrrp_instance A {{\ninterface lo\nvirtual_router_id 51\n{keywords}\nauth_hmac {{\nkey 7 hex:{key}\n{options}\n}}\n}}"
        );
        Instance::clone(&crate::config::load_bytes("test.conf".as_ref(), text.as_bytes(), "").config.instances[0])
    }

    fn bytes(hex: &str) -> Vec<u8> {
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
    }

    fn open(packet: &[u8]) -> Envelope<'_> {
        let address = |at: usize| <[u8; 16]>::try_from(&packet[at..at + 16]).unwrap().into();
        let datagram = match packet[0] >> 4 {
            4 => Datagram::V4(packet),
            _ => Datagram::V6 { source: address(8), destination: address(24), hop_limit: 255, payload: &packet[40..] },
        };
        Envelope::open(&datagram).unwrap()
    }

    fn verify(signatures: &mut Signatures, spec: &Instance, packet: &[u8], time: Duration) -> Result<(), Reject> {
        let envelope = open(packet);
        let advert = envelope.advert()?;
        signatures.verify(spec.hmac.as_ref().unwrap(), envelope.source, advert.message, advert.trailer, time)
    }

    #[test]
    fn keepalived_s_packets_are_accepted_once_and_written_alike() {
        for (keywords, hex) in CAPTURED {
            let (spec, packet, signatures) = (instance(keywords, ""), bytes(hex), &mut Signatures::default());
            assert_eq!(verify(signatures, &spec, &packet, THEN), Ok(()));
            assert_eq!(verify(signatures, &spec, &packet, THEN), Err(Reject::OldSignature));
            let theirs = open(&packet);
            let stamp = Stamp { signature: signatures.senders[0].sequence, ..Stamp::default() };
            assert_eq!(open(&build(&spec, 150, theirs.source, theirs.destination, stamp)).message, theirs.message);
        }
    }

    #[test]
    fn no_bit_of_a_message_or_its_trailer_can_be_changed() {
        let (spec, packet) = (instance(CAPTURED[1].0, "anti_replay monotonic"), bytes(CAPTURED[1].1));
        for bit in 20 * 8..packet.len() * 8 {
            let mut changed = packet.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(verify(&mut Signatures::default(), &spec, &changed, THEN).is_err(), "{bit}");
        }
    }

    #[test]
    fn a_skewed_clock_matters_only_in_time_mode() {
        let (keywords, packet, later) = (CAPTURED[0].0, bytes(CAPTURED[0].1), THEN + Duration::from_millis(60_500));
        let outcome = |options| verify(&mut Signatures::default(), &instance(keywords, options), &packet, later);
        assert_eq!(
            ["", "time_window 61", "anti_replay monotonic"].map(outcome),
            [Err(Reject::Clock(-60)), Ok(()), Ok(())]
        );
    }

    #[test]
    fn the_sequence_grows_while_the_clock_stands_or_steps_back() {
        let earlier = THEN - Duration::from_secs(100);
        for (options, after_step) in [("", as_sequence(earlier)), ("anti_replay monotonic", as_sequence(THEN) + 2)] {
            let (hmac, mut signatures) = (instance("", options).hmac.unwrap(), Signatures::default());
            let sent = [THEN, THEN, earlier].map(|time| signatures.next(&hmac, time));
            assert_eq!(sent, [as_sequence(THEN), as_sequence(THEN) + 1, after_step]);
        }
    }
}
