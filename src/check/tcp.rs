//! `TCP_CHECK`: the server accepts a connection.

use std::net::TcpStream;

use mio::Interest;

use super::outcome::{Failure, Outcome, Pass};
use super::{Attempt, Probe};
use crate::sys::socket::Transport;

pub fn start(attempt: &Attempt<'_>) -> Result<Box<dyn Probe>, Failure> {
    let stream = attempt.connect(Transport::Tcp, Interest::WRITABLE)?.into();
    Ok(Box::new(Connecting { stream }))
}

struct Connecting {
    stream: TcpStream,
}

impl Probe for Connecting {
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        let error = if attempt.ready.troubled { self.stream.take_error()? } else { None };
        match error.map(Failure::from) {
            // Only a connection that was accepted can be reset.
            None | Some(Failure::Reset) => Ok(Some(Pass::new("a connection"))),
            Some(failure) => Err(failure),
        }
    }

    fn at_deadline(&mut self) -> Outcome {
        Err(Failure::Timeout("to connect"))
    }
}
