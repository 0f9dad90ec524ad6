//! `PING_CHECK`: the server answers an ICMP echo request (RFC 792 and 4443).

use super::outcome::{Failure, Pass};
use super::udp::{Query, Silence};
use super::{Attempt, Probe, random};
use crate::sys::ip::{Family, checksum};
use crate::sys::socket::Transport;

const ECHO_REQUEST_V4: u8 = 8;
const ECHO_REPLY_V4: u8 = 0;
const ECHO_REQUEST_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;

/// What follows the type, code and checksum: the identifier, the sequence number and four bytes of data.
type Token = [u8; 8];

pub fn start(attempt: &Attempt<'_>) -> Result<Box<dyn Probe>, Failure> {
    let family = Family::of(attempt.check.target.ip());
    let token: Token = random().to_ne_bytes();
    let mut request = vec![family.pick(ECHO_REQUEST_V4, ECHO_REQUEST_V6), 0, 0, 0];
    request.extend(token);
    // For IPv6 the kernel replaces the sum.
    let sum = checksum(&[&request]);
    request[2..4].copy_from_slice(&sum.to_be_bytes());
    let judge = move |packet: &[u8]| is_reply(family, token, packet).then(|| Ok(Pass::new("an echo reply")));
    Query::send(attempt, Transport::Icmp, &request, Silence::Fails, Box::new(judge))
}

fn is_reply(family: Family, token: Token, packet: &[u8]) -> bool {
    // Only a raw IPv4 socket delivers the IP header, whose first byte gives its length in words.
    let header_length = match (family, packet.first()) {
        (Family::V4, Some(first)) => usize::from(first & 0xf) * 4,
        _ => 0,
    };
    let Some([kind, _code, _, _, echoed @ ..]) = packet.get(header_length..) else { return false };
    *kind == family.pick(ECHO_REPLY_V4, ECHO_REPLY_V6) && echoed.starts_with(&token)
}
