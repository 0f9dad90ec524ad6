//! `DNS_CHECK`: a query over UDP is answered with no error (RFC 1035, section 4.1).

use super::outcome::{Failure, Outcome, Pass};
use super::udp::{Query, Silence};
use super::{Attempt, Probe, random};
use crate::model::config::DnsCheck;
use crate::sys::socket::Transport;

const HEADER_BYTES: usize = 12;
/// Parts of the header's second word.
const IS_RESPONSE: u16 = 0x8000;
const RECURSION_DESIRED: u16 = 0x0100;
const RESPONSE_CODE: u16 = 0x000f;
const CLASS_INTERNET: u16 = 1;
const RESPONSE_CODES: [&str; 6] = ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED"];

pub fn start(options: &DnsCheck, attempt: &Attempt<'_>) -> Result<Box<dyn Probe>, Failure> {
    let id = random() as u16;
    // One question, and no records of the three other kinds.
    let mut query = [id, RECURSION_DESIRED, 1, 0, 0, 0].map(u16::to_be_bytes).concat();
    for label in options.name.split_terminator('.').chain([""]) {
        query.push(label.len() as u8);
        query.extend(label.bytes());
    }
    query.extend(options.record_type.to_be_bytes());
    query.extend(CLASS_INTERNET.to_be_bytes());
    Query::send(attempt, Transport::Udp, &query, Silence::Fails, Box::new(move |reply| judge_reply(id, reply)))
}

/// `None` if `reply` is not a response to the query `id`.
pub fn judge_reply(id: u16, reply: &[u8]) -> Option<Outcome> {
    let header: &[u8; HEADER_BYTES] = reply.first_chunk()?;
    let flags = u16::from_be_bytes([header[2], header[3]]);
    if header[..2] != id.to_be_bytes() || flags & IS_RESPONSE == 0 {
        return None;
    }
    Some(match usize::from(flags & RESPONSE_CODE) {
        0 => Ok(Pass::new("NOERROR")),
        code => Err(Failure::Reply(format!("DNS error {code} {}", RESPONSE_CODES.get(code).unwrap_or(&"")))),
    })
}
