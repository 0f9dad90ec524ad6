//! `UDP_CHECK`: a datagram draws no ICMP error, or draws the expected reply.

use std::net::UdpSocket;

use mio::Interest;

use super::options::Configured;
use super::outcome::{Failure, Outcome, Pass, unless_blocked};
use super::{Attempt, Method, Probe, Started, random};
use crate::config::args::{Args, Parsed};
use crate::config::table::Table;
use crate::sys::socket::Transport;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Udp {
    payload: Option<Vec<u8>>,
    /// Each byte that must come back, and the mask of its bits that matter.
    reply: Option<Vec<(u8, u8)>>,
    shortest: u16,
    longest: Option<u16>,
}

impl Configured for Udp {
    const KEYWORDS: &'static Table<Udp> = &Table::of(&[
        ("payload", |u, a| hex(a).map(|bytes| u.payload = Some(bytes.into_iter().map(|byte| byte.0).collect()))),
        ("require_reply", |u, a| hex(a).map(|v| u.reply = Some(v))),
        ("min_reply_length", |u, a| a.port().map(|v| u.shortest = v)),
        ("max_reply_length", |u, a| a.port().map(|v| u.longest = Some(v))),
    ]);
}

/// Pairs of hex digits, where a digit left over at the end of a word is a byte, and `x` is any digit.
fn hex(args: &mut Args<'_, '_>) -> Parsed<Vec<(u8, u8)>> {
    let byte = |digits: &[u8]| {
        digits.iter().try_fold((0u8, 0xffu8), |(value, mask), digit| match digit {
            b'x' | b'X' => Some((value << 4, mask << 4)),
            _ => Some((value << 4 | char::from(*digit).to_digit(16)? as u8, mask << 4 | 0xf)),
        })
    };
    let mut bytes = Vec::new();
    while args.peek().is_some() {
        bytes.extend(args.value("hex digits", |text| {
            text.split(' ').flat_map(|word| word.as_bytes().chunks(2)).map(byte).collect::<Option<Vec<_>>>()
        })?);
    }
    Ok(bytes)
}

impl Method for Udp {
    fn start(&self, attempt: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        let options = self.clone();
        let judge = move |reply: &[u8]| Some(options.judge_reply(reply));
        let filler = random().to_ne_bytes();
        Query::send(
            attempt,
            Transport::Udp,
            self.payload.as_deref().unwrap_or(&filler),
            self.reply.is_none(),
            Box::new(judge),
        )
    }

    fn expects(&self) -> String {
        if self.reply.is_some() { "the configured reply" } else { "no ICMP error" }.into()
    }
}

impl Udp {
    fn judge_reply(&self, reply: &[u8]) -> Outcome {
        if let Some(expected) = &self.reply {
            let lengths = usize::from(self.shortest)..=self.longest.unwrap_or(255).into();
            if !lengths.contains(&reply.len()) {
                return Err(Failure::Reply(format!(
                    "{} bytes, expected {} to {}",
                    reply.len(),
                    lengths.start(),
                    lengths.end()
                )));
            }
            if let Some(offset) = reply.iter().zip(expected).position(|(got, (value, mask))| got & mask != *value) {
                return Err(Failure::Reply(format!(
                    "byte {offset} is {:02x}, expected {:02x}",
                    reply[offset], expected[offset].0
                )));
            }
        }
        Ok(Pass::new(format!("a reply of {} bytes", reply.len())))
    }
}

/// Returns `None` for a datagram that is not the answer.
type Judge = Box<dyn Fn(&[u8]) -> Option<Outcome> + Send>;

/// One datagram out, and one back. DNS and ping checks use it too.
pub struct Query {
    socket: UdpSocket,
    silence_passes: bool,
    judge: Judge,
}

impl Query {
    pub fn send(
        attempt: &Attempt<'_>,
        transport: Transport,
        payload: &[u8],
        silence_passes: bool,
        judge: Judge,
    ) -> Result<Started<'static>, Failure> {
        let socket = UdpSocket::from(attempt.connect(transport, Interest::READABLE)?);
        socket.send(payload)?;
        Ok(Started::Probe(Box::new(Query { socket, silence_passes, judge })))
    }
}

impl Probe for Query {
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        let mut buffer = [0; 8192];
        for _ in 0..64 {
            let Some(count) = unless_blocked(self.socket.recv(&mut buffer))? else { return Ok(None) };
            if let Some(outcome) = (self.judge)(&buffer[..count]) {
                return outcome.map(Some);
            }
        }
        attempt.yield_turn(&self.socket).map(|()| None)
    }

    fn at_deadline(&mut self) -> Outcome {
        if self.silence_passes { Ok(Pass::new("no ICMP error")) } else { Err(Failure::Timeout("for a reply")) }
    }
}
