//! One request to the daemon, and its replies.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::Error;
use crate::model::protocol::{Refusal, Request};

pub const ANSWER_TIME: Duration = Duration::from_secs(30);

pub struct Reply<T> {
    pub content: T,
    /// For `--json`, which also shows the fields of a newer daemon.
    pub json: Value,
}

pub struct Connection {
    reader: BufReader<UnixStream>,
}

impl Connection {
    pub fn open(socket: &Path, request: &Request) -> Result<Connection, Error> {
        let mut stream =
            UnixStream::connect(socket).map_err(|cause| Error::Unreachable { socket: socket.into(), cause })?;
        let timeout = match request {
            // A check takes as long as its own timeout allows.
            Request::Events { follow: true } | Request::Check(_) => None,
            _ => Some(ANSWER_TIME),
        };
        stream.set_read_timeout(timeout).map_err(transport_error)?;
        stream.write_all(request.to_line().as_bytes()).map_err(transport_error)?;
        Ok(Connection { reader: BufReader::new(stream) })
    }

    /// The next reply, or `None` once the daemon has closed the connection.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<Reply<T>>, Error> {
        let mut line = String::new();
        self.reader.read_line(&mut line).map_err(transport_error)?;
        if line.is_empty() {
            return Ok(None);
        }
        if !line.ends_with('\n') {
            return Err(Error::CutShort);
        }
        let json: Value = serde_json::from_str(&line).map_err(|_| Error::CutShort)?;
        if !json.is_object() {
            return Err(Error::NotUnderstood);
        }
        if let Ok(refusal) = Refusal::deserialize(&json) {
            return Err(Error::Refused(refusal));
        }
        let content = T::deserialize(&json).map_err(|_| Error::NotUnderstood)?;
        Ok(Some(Reply { content, json }))
    }
}

/// For a request that has one reply.
pub fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<Reply<T>, Error> {
    Connection::open(socket, request)?.receive()?.ok_or(Error::NoAnswer)
}

fn transport_error(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::WouldBlock => Error::TimedOut(ANSWER_TIME),
        _ => Error::Lost(cause),
    }
}
