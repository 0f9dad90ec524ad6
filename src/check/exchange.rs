//! One HTTP request and its response, in the clear or over TLS. Checks and `genhash` share it.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use mio::Interest;

use super::outcome::{Failure, unless_blocked};
use super::response::Response;
use super::{Attempt, tls};
use crate::model::config::{HttpVersion, Url};
use crate::sys::socket::Transport;

/// How many reads one turn may make.
const READS_PER_TURN: usize = 16;
const READ_BYTES: usize = 4096;

/// `extra` holds whole header lines, which replace the default ones of the same name.
pub fn request(version: HttpVersion, url: &Url, host: &str, extra: &[u8]) -> Vec<u8> {
    let protocol = if version == HttpVersion::V11 { "HTTP/1.1" } else { "HTTP/1.0" };
    let mut request = [url.method(), " ", &url.path, " ", protocol, "\r\n"].concat().into_bytes();
    let mut add_default = |name: &str, value: &str| {
        if !has_header(extra, name) {
            for part in [name, ": ", value, "\r\n"] {
                request.extend_from_slice(part.as_bytes());
            }
        }
    };
    // Servers' log filters know keepalived's checks by this name.
    add_default("User-Agent", "KeepAliveClient");
    add_default("Host", host);
    if version != HttpVersion::V10 {
        add_default("Connection", "close");
    }
    if matches!(url.method(), "POST" | "PUT" | "PATCH") {
        add_default("Content-Length", "0");
    }
    request.extend_from_slice(extra);
    request.extend_from_slice(b"\r\n");
    request
}

fn has_header(lines: &[u8], name: &str) -> bool {
    let mut names = lines.split(|&byte| byte == b'\n').filter_map(|line| line.split(|&byte| byte == b':').next());
    names.any(|found| found.eq_ignore_ascii_case(name.as_bytes()))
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
        if !self.connected {
            "to connect"
        } else if self.sent == 0 {
            "for the TLS handshake"
        } else if self.response.status.is_none() {
            "for the reply header"
        } else {
            "for the end of the body"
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
        let mut buffer = [0; READ_BYTES];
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
            Stream::Plain(socket) => attempt.yield_turn(socket)?,
            Stream::Tls(session) => attempt.yield_turn(&session.fd())?,
        }
        Ok(false)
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
        self.transfer(&mut |stream| stream.write(bytes))
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<Option<usize>, Failure> {
        self.transfer(&mut |stream| stream.read(buffer))
    }

    /// `None` where the call would have had to wait.
    fn transfer(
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
