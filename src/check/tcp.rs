//! `TCP_CHECK`: the server accepts a connection.

use std::net::TcpStream;

use mio::Interest;

use super::options::Configured;
use super::outcome::{Failure, Outcome, Pass};
use super::{Attempt, Method, Probe, Started};
use crate::sys::socket::Transport;

#[derive(Debug, PartialEq)]
pub struct Tcp;

impl Configured for Tcp {}

impl Method for Tcp {
    fn start(&self, attempt: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        Ok(Started::Probe(Box::new(Connecting(attempt.connect(Transport::Tcp, Interest::WRITABLE)?.into()))))
    }

    fn expects(&self) -> String {
        "a connection".into()
    }
}

struct Connecting(TcpStream);

impl Probe for Connecting {
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        let error = if attempt.ready.troubled { self.0.take_error()? } else { None };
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
