//! `SMTP_CHECK`: the server greets, accepts HELO and says goodbye (RFC 5321).

use std::io::{Read, Write};
use std::net::TcpStream;

use mio::Interest;

use super::options::Configured;
use super::outcome::{Failure, Pass, unless_blocked};
use super::{Attempt, Method, Probe, Started};
use crate::config::args::{Args, Parsed};
use crate::config::table::Table;
use crate::sys::socket::Transport;

/// The most that the whole dialogue may hold.
const MOST_BYTES: usize = 16 * 1024;

#[derive(Debug, Default, PartialEq)]
pub struct Smtp {
    helo: Option<String>,
}

impl Configured for Smtp {
    const KEYWORDS: &'static Table<Smtp> =
        &Table { unsupported: "host", ..Table::of(&[("helo_name", |s, a| a.text().map(|v| s.helo = Some(v)))]) };

    fn complete(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        self.helo.get_or_insert_with(|| args.context.config.global.mail.helo.clone());
        Ok(())
    }
}

impl Method for Smtp {
    fn start(&self, attempt: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        let stream = attempt.connect(Transport::Tcp, Interest::READABLE)?.into();
        let commands = vec!["QUIT\r\n".into(), format!("HELO {}\r\n", self.helo.as_deref().unwrap_or_default())];
        Ok(Started::Probe(Box::new(Dialogue { stream, commands, received: Vec::new(), judged: 0 })))
    }

    fn expects(&self) -> String {
        "a 2xx greeting, and a 2xx reply to HELO".into()
    }
}

struct Dialogue {
    stream: TcpStream,
    /// Those still to send, last first.
    commands: Vec<String>,
    received: Vec<u8>,
    judged: usize,
}

impl Probe for Dialogue {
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
                    ([_, _, _, b'-', ..], _) => {}
                    (_, None) => return passed,
                    ([b'2', b'0'..=b'9', b'0'..=b'9', ..], Some(command)) => {
                        self.stream.write_all(command.as_bytes())?;
                        self.commands.pop();
                    }
                    _ => return Err(Failure::Reply(line[..line.len().min(80)].escape_ascii().to_string())),
                }
            }
        }
    }
}
