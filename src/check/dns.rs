//! `DNS_CHECK`: a query over UDP is answered with no error (RFC 1035, section 4.1).

use std::time::Duration;

use super::options::Configured;
use super::outcome::{Failure, Outcome, Pass};
use super::udp::Query;
use super::{Attempt, Defaults, Method, Started, random};
use crate::config::table::Table;
use crate::sys::socket::Transport;

const TYPES: &[(&str, u16)] =
    &[("A", 1), ("NS", 2), ("CNAME", 5), ("SOA", 6), ("PTR", 12), ("MX", 15), ("TXT", 16), ("AAAA", 28), ("SRV", 33)];
const ERRORS: [&str; 6] = ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED"];

#[derive(Debug, PartialEq)]
pub struct Dns {
    kind: u16,
    /// With no final dot; empty for the root.
    name: String,
}

impl Default for Dns {
    fn default() -> Dns {
        Dns { kind: 6, name: String::new() }
    }
}

impl Configured for Dns {
    const KEYWORDS: &'static Table<Dns> = &Table::of(&[
        ("type", |d, a| a.choice(TYPES).map(|v| d.kind = v)),
        ("name", |d, a| a.value("a domain name", domain).map(|v| d.name = v)),
    ]);
}

fn domain(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    (name.is_empty() || (name.len() < 254 && name.split('.').all(|label| (1..64).contains(&label.len()))))
        .then(|| name.to_owned())
}

impl Method for Dns {
    fn start(&self, attempt: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        let id = random() as u16;
        // Recursion is asked for, and there is one question.
        let mut query = [id, 0x0100, 1, 0, 0, 0].map(u16::to_be_bytes).concat();
        for label in self.name.split_terminator('.').chain([""]) {
            query.push(label.len() as u8);
            query.extend(label.bytes());
        }
        query.extend([self.kind, 1].map(u16::to_be_bytes).concat());
        Query::send(attempt, Transport::Udp, &query, false, Box::new(move |reply| judge_reply(id, reply)))
    }

    fn expects(&self) -> String {
        format!("NOERROR for {}. {}", self.name, TYPES.iter().find(|row| row.1 == self.kind).map_or("", |row| row.0))
    }

    fn defaults(&self, _: Duration) -> Defaults {
        Defaults { retry: 3, retry_delay: None, ..Defaults::USUAL }
    }
}

/// `None` if `reply` is not a response to the query `id`.
pub fn judge_reply(id: u16, reply: &[u8]) -> Option<Outcome> {
    let header: &[u8; 12] = reply.first_chunk()?;
    (header[..2] == id.to_be_bytes() && header[2] & 0x80 != 0).then(|| match usize::from(header[3] & 0xf) {
        0 => Ok(Pass::new("NOERROR")),
        code => Err(Failure::Reply(format!("DNS error {code} {}", ERRORS.get(code).unwrap_or(&"")))),
    })
}
