//! `PING_CHECK`: the server answers an ICMP echo request (RFC 792 and 4443).

use std::time::Duration;

use super::options::Configured;
use super::outcome::{Failure, Pass};
use super::udp::Query;
use super::{Attempt, Defaults, Method, Started, random};
use crate::sys::ip::{Family, checksum};
use crate::sys::socket::Transport;

#[derive(Debug, PartialEq)]
pub struct Ping;

impl Configured for Ping {}

impl Method for Ping {
    fn start(&self, attempt: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        let family = Family::of(attempt.check.target.ip());
        // The identifier, the sequence number and four bytes of data.
        let token = random().to_ne_bytes();
        let mut request = [&[family.pick(8, 128), 0, 0, 0], &token[..]].concat();
        // For IPv6 the kernel replaces the sum.
        let sum = checksum(&[&request]);
        request[2..4].copy_from_slice(&sum.to_be_bytes());
        let judge = move |packet: &[u8]| {
            let reply = packet.get(family.pick(usize::from(packet.first()? & 0xf) * 4, 0)..)?;
            (reply.first() == Some(&family.pick(0, 129)) && reply.get(4..12) == Some(&token))
                .then(|| Ok(Pass::new("an echo reply")))
        };
        Query::send(attempt, Transport::Icmp, &request, false, Box::new(judge))
    }

    fn expects(&self) -> String {
        "an echo reply".into()
    }

    fn defaults(&self, _: Duration) -> Defaults {
        Defaults { needs_port: false, ..Defaults::USUAL }
    }
}
