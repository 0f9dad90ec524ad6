//! `UDP_CHECK`: a datagram draws no ICMP error, or draws the expected reply.

use std::net::UdpSocket;

use mio::Interest;

use super::outcome::{Failure, Outcome, Pass, unless_blocked};
use super::{Attempt, Probe, random};
use crate::model::config::UdpCheck;
use crate::sys::socket::Transport;

const DEFAULT_MAX_REPLY_LENGTH: u16 = 255;
const LONGEST_DATAGRAM: usize = 8192;
/// How many datagrams one turn may read.
const READS_PER_TURN: usize = 64;

pub fn start(options: &UdpCheck, attempt: &Attempt<'_>) -> Result<Box<dyn Probe>, Failure> {
    let filler = random().to_ne_bytes();
    let payload = options.payload.as_deref().unwrap_or(&filler);
    let silence = if options.reply.is_some() { Silence::Fails } else { Silence::Passes };
    let options = options.clone();
    Query::send(attempt, Transport::Udp, payload, silence, Box::new(move |reply| Some(judge_reply(&options, reply))))
}

fn judge_reply(options: &UdpCheck, reply: &[u8]) -> Outcome {
    let length = reply.len();
    if let Some(expected) = &options.reply {
        let least = usize::from(options.min_reply_length);
        let most = usize::from(options.max_reply_length.unwrap_or(DEFAULT_MAX_REPLY_LENGTH));
        if !(least..=most).contains(&length) {
            return Err(Failure::Reply(format!("{length} bytes, expected {least} to {most}")));
        }
        for (offset, (got, wanted)) in reply.iter().zip(expected).enumerate() {
            if got & wanted.mask != wanted.value {
                return Err(Failure::Reply(format!("byte {offset} is {got:02x}, expected {:02x}", wanted.value)));
            }
        }
    }
    Ok(Pass::new(format!("a reply of {length} bytes")))
}

/// What it means if nothing has come by the deadline.
#[derive(Clone, Copy)]
pub enum Silence {
    Passes,
    Fails,
}

/// Returns `None` for a datagram that is not the answer.
type Judge = Box<dyn Fn(&[u8]) -> Option<Outcome> + Send>;

/// One datagram out, and one back. DNS and ping checks use it too.
pub struct Query {
    socket: UdpSocket,
    silence: Silence,
    judge: Judge,
}

impl Query {
    pub fn send(
        attempt: &Attempt<'_>,
        transport: Transport,
        payload: &[u8],
        silence: Silence,
        judge: Judge,
    ) -> Result<Box<dyn Probe>, Failure> {
        let socket = UdpSocket::from(attempt.connect(transport, Interest::READABLE)?);
        socket.send(payload)?;
        Ok(Box::new(Query { socket, silence, judge }))
    }
}

impl Probe for Query {
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        let mut buffer = [0; LONGEST_DATAGRAM];
        for _ in 0..READS_PER_TURN {
            let Some(count) = unless_blocked(self.socket.recv(&mut buffer))? else { return Ok(None) };
            if let Some(outcome) = (self.judge)(&buffer[..count]) {
                return outcome.map(Some);
            }
        }
        attempt.yield_turn(&self.socket)?;
        Ok(None)
    }

    fn at_deadline(&mut self) -> Outcome {
        match self.silence {
            Silence::Passes => Ok(Pass::new("no ICMP error")),
            Silence::Fails => Err(Failure::Timeout("for a reply")),
        }
    }
}
