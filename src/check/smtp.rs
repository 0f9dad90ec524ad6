//! `SMTP_CHECK`: the server greets, accepts HELO and says goodbye (RFC 5321).

use std::io::{Read, Write};
use std::net::TcpStream;

use mio::Interest;

use super::outcome::{Failure, Pass, unless_blocked};
use super::{Attempt, Probe};
use crate::model::config::SmtpCheck;
use crate::sys::socket::Transport;

/// The most that the whole dialogue may hold.
const MOST_BYTES: usize = 16 * 1024;
/// How much of an unexpected reply is shown.
const MOST_SHOWN_BYTES: usize = 80;

pub fn start(options: &SmtpCheck, attempt: &Attempt<'_>) -> Result<Box<dyn Probe>, Failure> {
    let stream = attempt.connect(Transport::Tcp, Interest::READABLE)?.into();
    let commands = vec!["QUIT\r\n".into(), format!("HELO {}\r\n", options.helo)];
    Ok(Box::new(Dialogue { stream, commands, received: Vec::new(), judged: 0, has_sent: false }))
}

struct Dialogue {
    stream: TcpStream,
    /// Those still to send, last first.
    commands: Vec<String>,
    received: Vec<u8>,
    /// How much of `received` has been judged.
    judged: usize,
    has_sent: bool,
}

impl Probe for Dialogue {
    fn has_begun_a_step(&mut self) -> bool {
        std::mem::take(&mut self.has_sent)
    }

    fn advance(&mut self, _: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        let passed = Ok(Some(Pass::new("a greeting, and a reply to HELO")));
        let mut buffer = [0; 1024];
        loop {
            match unless_blocked(self.stream.read(&mut buffer)) {
                Ok(None) => return Ok(None),
                Ok(Some(0)) | Err(_) if self.commands.is_empty() => return passed,
                Ok(Some(0)) => return Err(Failure::Closed("during the SMTP dialogue")),
                Ok(Some(_)) if self.received.len() > MOST_BYTES => {
                    return Err(Failure::Malformed("the SMTP replies are over 16 kB"));
                }
                Ok(Some(count)) => self.received.extend(&buffer[..count]),
                Err(failure) => return Err(failure),
            }
            while let Some(length) = self.received[self.judged..].iter().position(|&byte| byte == b'\n') {
                let line = self.received[self.judged..][..length].trim_ascii_end();
                self.judged += length + 1;
                match (line, self.commands.last()) {
                    // A reply of several lines is judged by its last.
                    ([_, _, _, b'-', ..], _) => {}
                    (_, None) => return passed,
                    ([b'2', b'0'..=b'9', b'0'..=b'9', ..], Some(command)) => {
                        self.stream.write_all(command.as_bytes())?;
                        self.commands.pop();
                        self.has_sent = true;
                    }
                    _ => {
                        return Err(Failure::Reply(
                            line[..line.len().min(MOST_SHOWN_BYTES)].escape_ascii().to_string(),
                        ));
                    }
                }
            }
        }
    }
}
