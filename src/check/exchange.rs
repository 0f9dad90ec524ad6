//! One HTTP request and its response, in the clear or over TLS. Checks and `genhash` share it.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use mio::Interest;

use super::outcome::{Failure, unless_blocked};
use super::response::Response;
use super::{Attempt, tls};
use crate::model::config::HttpVersion;
use crate::sys::socket::Transport;

/// How many reads one turn may make.
const READS_PER_TURN: usize = 16;

/// `extra` holds whole header lines, which replace the default ones of the same name.
pub fn request(version: HttpVersion, path: &str, host: &str, extra: &[u8]) -> Vec<u8> {
    let mut request = Vec::with_capacity(128);
    let mut add = |parts: &[&str]| parts.iter().for_each(|part| request.extend_from_slice(part.as_bytes()));
    add(&["GET ", path, if version == HttpVersion::V11 { " HTTP/1.1\r\n" } else { " HTTP/1.0\r\n" }]);
    // Servers' log filters know keepalived's checks by this name.
    let defaults = [("User-Agent:", "KeepAliveClient"), ("Host:", host), ("Connection:", "close")];
    for (name, value) in defaults.into_iter().take(if version == HttpVersion::V10 { 2 } else { 3 }) {
        if !extra
            .split(|&byte| byte == b'\n')
            .any(|line| line.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes())))
        {
            add(&[name, " ", value, "\r\n"]);
        }
    }
    request.extend_from_slice(extra);
    request.extend_from_slice(b"\r\n");
    request
}

enum Stream {
    Plain(TcpStream),
    Tls(tls::Session),
}

pub struct Exchange {
    stream: Stream,
    request: Vec<u8>,
    sent: usize,
    connected: bool,
    pub response: Response,
}

impl Exchange {
    pub fn start(attempt: &Attempt<'_>, request: Vec<u8>, tls: Option<tls::Peer>) -> Result<Exchange, Failure> {
        let socket = attempt.connect(Transport::Tcp, Interest::READABLE | Interest::WRITABLE)?.into();
        let stream = match tls {
            Some(peer) => Stream::Tls(tls::Session::new(socket, peer)),
            None => Stream::Plain(socket),
        };
        Ok(Exchange { stream, request, sent: 0, connected: false, response: Response::default() })
    }

    /// Completes "timeout while waiting ...".
    pub fn waiting(&self) -> &'static str {
        match (self.connected, self.sent, self.response.status) {
            (false, ..) => "to connect",
            (_, 0, _) => "for the TLS handshake",
            (.., None) => "for the reply header",
            _ => "for the end of the body",
        }
    }

    /// Returns true once the whole response is in.
    pub fn advance(&mut self, attempt: &Attempt<'_>, body: &mut dyn FnMut(&[u8])) -> Result<bool, Failure> {
        self.connected = true;
        if let Stream::Tls(session) = &mut self.stream
            && !session.handshake(attempt.tls)?
        {
            return Ok(false);
        }
        if self.sent < self.request.len() {
            while self.sent < self.request.len() {
                let Some(count) = self.stream.write(&self.request[self.sent..])? else { return Ok(false) };
                self.sent += count;
            }
            // A server may have answered unasked; only then is there no further event to wait for.
            if matches!(self.stream, Stream::Plain(_)) && !attempt.ready.readable {
                return Ok(false);
            }
        }
        let mut buffer = [0; 4096];
        for _ in 0..READS_PER_TURN {
            match self.stream.read(&mut buffer)? {
                None => return Ok(false),
                Some(0) => self.response.end()?,
                Some(count) => self.response.feed(&buffer[..count], body)?,
            }
            if self.response.is_complete() {
                return Ok(true);
            }
        }
        match &self.stream {
            Stream::Plain(socket) => attempt.yield_turn(socket),
            Stream::Tls(session) => attempt.yield_turn(&session.fd()),
        }
        .map(|()| false)
    }

    /// Returns true once closing will not send the server a reset. A TLS server still has its
    /// closing alert to send after the response.
    pub fn may_close(&mut self) -> bool {
        match &mut self.stream {
            Stream::Plain(_) => true,
            Stream::Tls(session) => session.close(),
        }
    }
}

impl Stream {
    fn write(&mut self, bytes: &[u8]) -> Result<Option<usize>, Failure> {
        self.outcome(&mut |stream| stream.write(bytes))
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<Option<usize>, Failure> {
        self.outcome(&mut |stream| stream.read(buffer))
    }

    fn outcome(
        &mut self,
        call: &mut dyn FnMut(&mut dyn Duplex) -> io::Result<usize>,
    ) -> Result<Option<usize>, Failure> {
        match self {
            Stream::Plain(socket) => unless_blocked(call(socket)),
            Stream::Tls(session) => session.transfer(call),
        }
    }
}

pub trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}
