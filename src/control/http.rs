//! The listener for `metrics_listen`, and as much HTTP as a scrape needs.

use std::io;
use std::net::SocketAddr;

use log::error;
use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};

use crate::sys::describe;

pub struct MetricsListener {
    address: SocketAddr,
    /// `None` until the address has been bound. It may be a virtual address that has yet to arrive.
    listener: Option<TcpListener>,
    failure_logged: bool,
}

impl MetricsListener {
    pub fn new(address: SocketAddr) -> MetricsListener {
        MetricsListener { address, listener: None, failure_logged: false }
    }

    /// Binds the address, unless that has been done. Returns whether the listener is open.
    pub fn ensure_open(&mut self, registry: &Registry, token: Token) -> bool {
        if self.listener.is_some() {
            return true;
        }
        match bind(self.address, registry, token) {
            Ok(listener) => self.listener = Some(listener),
            Err(_) if self.failure_logged => {}
            Err(cause) => {
                error!("cannot serve metrics on {}, and will keep trying: {}", self.address, describe(&cause));
                self.failure_logged = true;
            }
        }
        self.listener.is_some()
    }

    pub fn accept(&self) -> io::Result<TcpStream> {
        let listener = self.listener.as_ref().ok_or(io::ErrorKind::WouldBlock)?;
        let (stream, _) = listener.accept()?;
        Ok(stream)
    }
}

fn bind(address: SocketAddr, registry: &Registry, token: Token) -> io::Result<TcpListener> {
    let mut listener = TcpListener::bind(address)?;
    registry.register(&mut listener, token, Interest::READABLE)?;
    Ok(listener)
}

pub fn is_whole_head(received: &[u8]) -> bool {
    received.ends_with(b"\r\n\r\n") || received.ends_with(b"\n\n")
}

/// The response to a request that is not for the metrics, or `None` if it is for them.
pub fn refusal(head: &[u8]) -> Option<String> {
    let mut words = head.split(|byte| b" ?".contains(byte));
    let status = match (words.next(), words.next()) {
        (Some(b"GET"), Some(b"/metrics")) => return None,
        (Some(b"GET"), _) => "404 Not Found",
        _ => "405 Method Not Allowed",
    };
    Some(response(status, "Only GET /metrics is served here.\n"))
}

pub fn response(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\n\
         Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\n\
         Connection: close\r\n\
         \r\n\
         {body}",
        body.len()
    )
}
