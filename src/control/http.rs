//! The listener for `metrics_listen`, and as much HTTP as a scrape needs.

use std::io;
use std::net::SocketAddr;
use std::time::SystemTime;

use httparse::Status;
use log::error;
use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};

use crate::sys::describe;

const LONGEST_HEAD: usize = 8192;
const MOST_HEADERS: usize = 100;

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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Method {
    #[default]
    Get,
    Head,
}

/// Why a request gets no metrics.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Malformed,
    OtherPath,
    OtherMethod,
    TooLong,
    Unavailable,
    OtherVersion,
}

/// Whether there is enough of a request to answer it.
pub fn can_be_answered(received: &[u8]) -> bool {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    received.len() >= LONGEST_HEAD || httparse::Request::new(&mut headers).parse(received) != Ok(Status::Partial)
}

/// RFC 9112, section 3.
pub fn judge(received: &[u8]) -> (Method, Option<Failure>) {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let parsed = request.parse(received);
    let hosts = request.headers.iter().filter(|header| header.name.eq_ignore_ascii_case("host")).count();
    let failure = match parsed {
        Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => Some(Failure::TooLong),
        Err(httparse::Error::Version) if received.windows(6).any(|word| word == b" HTTP/") => {
            Some(Failure::OtherVersion)
        }
        Err(_) => Some(Failure::Malformed),
        Ok(_) if hosts > 1 || (hosts == 0 && request.version == Some(1)) => Some(Failure::Malformed),
        Ok(_) if request.path.map(path_of) != Some("/metrics") => Some(Failure::OtherPath),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => Some(Failure::OtherMethod),
        Ok(_) => None,
    };
    (if request.method == Some("HEAD") { Method::Head } else { Method::Get }, failure)
}

/// A target may be a whole URL.
fn path_of(target: &str) -> &str {
    let target = target.split('?').next().unwrap_or_default();
    match target.split_once("://") {
        Some((_scheme, rest)) if !target.starts_with('/') => rest.find('/').map_or("/", |at| &rest[at..]),
        _ => target,
    }
}

pub fn refusal(method: Method, failure: Failure) -> String {
    const WRONG_REQUEST: &str = "Only GET /metrics is served here.\n";
    let (status, body) = match failure {
        Failure::Malformed => ("400 Bad Request", WRONG_REQUEST),
        Failure::OtherPath => ("404 Not Found", WRONG_REQUEST),
        Failure::OtherMethod => ("405 Method Not Allowed", WRONG_REQUEST),
        Failure::TooLong => ("431 Request Header Fields Too Large", WRONG_REQUEST),
        Failure::Unavailable => ("503 Service Unavailable", "The daemon is busy or stopping.\n"),
        Failure::OtherVersion => ("505 HTTP Version Not Supported", WRONG_REQUEST),
    };
    response(method, status, body)
}

pub fn response(method: Method, status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\n\
         Date: {}\r\n\
         Allow: GET, HEAD\r\n\
         Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\n\
         Connection: close\r\n\
         \r\n\
         {}",
        httpdate::fmt_http_date(SystemTime::now().max(SystemTime::UNIX_EPOCH)),
        body.len(),
        if method == Method::Head { "" } else { body }
    )
}
