//! A `TCP_CHECK` with `send` and `expect` steps, taken in their order.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use mio::Interest;

use super::outcome::{Failure, Outcome, Pass, unless_blocked};
use super::{Attempt, Probe};
use crate::model::config::{Secret, Step};
use crate::sys::socket::Transport;

/// How much is searched for one expected text.
const MOST_BYTES: usize = 64 * 1024;
const MOST_SHOWN_BYTES: usize = 80;

pub fn start(steps: &Arc<[Step]>, attempt: &Attempt<'_>) -> Result<Box<dyn Probe>, Failure> {
    let stream = attempt.connect(Transport::Tcp, Interest::READABLE | Interest::WRITABLE)?.into();
    Ok(Box::new(Dialogue {
        stream,
        steps: steps.clone(),
        next: 0,
        sent: 0,
        unmatched: Vec::new(),
        is_connected: false,
    }))
}

struct Dialogue {
    stream: TcpStream,
    steps: Arc<[Step]>,
    next: usize,
    /// How much of the next step's text has gone.
    sent: usize,
    /// What has come since the end of the last match.
    unmatched: Vec<u8>,
    is_connected: bool,
}

impl Dialogue {
    /// This and `receive` return whether the step is over.
    fn send(&mut self, text: &[u8]) -> Result<bool, Failure> {
        while self.sent < text.len() {
            let Some(count) = unless_blocked(self.stream.write(&text[self.sent..]))? else { return Ok(false) };
            self.sent += count;
        }
        self.sent = 0;
        Ok(true)
    }

    fn receive(&mut self, step: &Step) -> Result<bool, Failure> {
        let mut buffer = [0; 4096];
        // A reset after the expected text does not matter.
        let ending = loop {
            if self.unmatched.len() >= MOST_BYTES {
                break Some(self.unmet("64 kB came"));
            }
            match unless_blocked(self.stream.read(&mut buffer)) {
                Ok(None) => break None,
                Ok(Some(0)) | Err(Failure::Reset) => break Some(self.unmet("the connection closed")),
                Ok(Some(count)) => self.unmatched.extend_from_slice(&buffer[..count]),
                Err(failure) => break Some(failure),
            }
        };
        let Some(end) = end_of_match(step, &self.unmatched)? else { return ending.map_or(Ok(false), Err) };
        self.unmatched.drain(..end);
        Ok(true)
    }

    fn unmet(&self, cause: &str) -> Failure {
        let mut got = self.unmatched.clone();
        // A server may quote what it was sent, in which every word of a line but the first may be a password.
        for step in self.steps.iter() {
            let Step::Send(Secret(text)) = step else { continue };
            for line in text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii) {
                let arguments = line.splitn(2, u8::is_ascii_whitespace).last().unwrap_or_default();
                for word in arguments.split(u8::is_ascii_whitespace) {
                    hide(&mut got, word);
                }
            }
        }
        let more = if got.len() > MOST_SHOWN_BYTES { "..." } else { "" };
        got.truncate(MOST_SHOWN_BYTES);
        let expected = self.steps[self.next].to_string();
        Failure::Unmet { cause: cause.into(), expected, got: format!("{}{more}", got.escape_ascii()) }
    }
}

/// Only in the part that is shown. A short word, such as a length, would hide much and protect nothing.
fn hide(reply: &mut [u8], word: &[u8]) {
    const SHORTEST_SECRET: usize = 4;
    for start in 0..reply.len().min(MOST_SHOWN_BYTES) {
        if word.len() >= SHORTEST_SECRET && reply[start..].starts_with(word) {
            reply[start..][..word.len()].fill(b'*');
        }
    }
}

fn end_of_match(step: &Step, reply: &[u8]) -> Result<Option<usize>, Failure> {
    match step {
        Step::Send(_) => Ok(None),
        Step::Expect(text) => Ok((text.len()..=reply.len()).find(|&end| reply[..end].ends_with(text))),
        Step::ExpectRegex(regex) => match regex.find_at(reply, 0) {
            Ok(found) => Ok(found.map(|found| found.end)),
            Err(cause) => Err(Failure::Reply(format!("the regex is too costly on it: {cause}"))),
        },
    }
}

impl Probe for Dialogue {
    fn advance(&mut self, _: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        self.is_connected = true;
        let steps = self.steps.clone();
        while let Some(step) = steps.get(self.next) {
            let is_over = match step {
                Step::Send(Secret(text)) => self.send(text)?,
                Step::Expect(_) | Step::ExpectRegex(_) => self.receive(step)?,
            };
            if !is_over {
                return Ok(None);
            }
            self.next += 1;
        }
        Ok(Some(Pass::new("all of that")))
    }

    fn at_deadline(&mut self) -> Outcome {
        Err(match self.steps.get(self.next) {
            _ if !self.is_connected => Failure::Timeout("to connect"),
            Some(Step::Expect(_) | Step::ExpectRegex(_)) => self.unmet("timeout"),
            _ => Failure::Timeout("to send"),
        })
    }
}
