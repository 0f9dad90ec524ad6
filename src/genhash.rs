//! `genhash`: prints the digest of a page, as `HTTP_GET` and `SSL_GET` will compute it.

use std::ffi::OsString;
use std::io;
use std::net::ToSocketAddrs;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;
use std::time::Duration;

use lexopt::prelude::*;
use mio::{Events, Poll, Token};

use crate::check::outcome::Failure;
use crate::check::{Attempt, http, tls};
use crate::config::args::{look_up, parse_seconds};
use crate::model::config::{Check, HttpCheck, HttpVersion, Method, Secret, TlsFiles, Url};
use crate::runtime::program::{VERSION, say, usage_error};
use crate::sys::clock::Moment;
use crate::sys::describe;
use crate::sys::socket::Origin;

const USAGE: &str = "\
usage: genhash [-SI] [-V host] [-K key [-P password] [-C certificate]] -s server [-p port] [-u url]
  -s, --server HOST           the server's address or name
  -p, --port PORT             its port (80, or 443 with -S)
  -u, --url PATH              the page (/)
  -V, --use-virtualhost HOST  the Host header
  -S, --use-ssl               use TLS
  -I, --use-sni               send the -V name in the TLS handshake
  -K, --use-private-key FILE  a client key, in PEM
  -P, --use-password TEXT     its password; without -K, the same as --protocol
  -C, --use-certificate FILE  a client certificate, in PEM
      --protocol VERSION      1.0, 1.0C or 1.1 (1.0)
  -m, --fwmark MARK           mark the packets
  -t, --timeout SECONDS       the time allowed for everything (5)
  -v, --version               print the version; with -s, be verbose
  -h, --help                  print this text";

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_ERROR_STATUS: u16 = 400;

#[derive(Default)]
struct Options {
    server: Option<String>,
    port: Option<u16>,
    path: Option<String>,
    virtualhost: Option<String>,
    http: HttpCheck,
    files: TlsFiles,
    mark: Option<u32>,
    timeout: Option<Duration>,
    verbose: bool,
    help: bool,
}

fn parse(arguments: Vec<OsString>) -> Result<Options, lexopt::Error> {
    let mut parser = lexopt::Parser::from_args(arguments);
    let mut options = Options::default();
    let protocol =
        |text: &str| look_up(HttpVersion::NAMES, text).ok_or("the protocol is 1.0, 1.0C or 1.1; a password needs -K");
    let word = |text: &str| {
        if text.contains(|c: char| c.is_control() || c == ' ') {
            Err("it holds a space or a control character")
        } else {
            Ok(text.to_owned())
        }
    };
    while let Some(argument) = parser.next()? {
        match argument {
            Short('s') | Long("server") => options.server = Some(parser.value()?.string()?),
            Short('p') | Long("port") => options.port = Some(parser.value()?.parse()?),
            Short('u') | Long("url") => options.path = Some(parser.value()?.parse_with(word)?),
            Short('V') | Long("use-virtualhost") => options.virtualhost = Some(parser.value()?.parse_with(word)?),
            Short('S') | Long("use-ssl") => options.http.tls = true,
            Short('I') | Long("use-sni") => options.http.sni = true,
            Short('K') | Long("use-private-key") => options.files.key = Some(parser.value()?.into()),
            Short('P') | Long("use-password") => options.files.password = Some(Secret(parser.value()?.into_vec())),
            Short('C') | Long("use-certificate") => options.files.certificate = Some(parser.value()?.into()),
            Long("protocol") => options.http.version = parser.value()?.parse_with(protocol)?,
            Short('m') | Long("fwmark") => options.mark = Some(parser.value()?.parse()?),
            Short('t') | Long("timeout") => {
                options.timeout = Some(
                    parser.value()?.parse_with(|text| parse_seconds(text).ok_or("it is not a number of seconds"))?,
                )
            }
            Short('v') | Long("version" | "verbose") => options.verbose = true,
            Short('h') | Long("help") => options.help = true,
            _ => return Err(argument.unexpected()),
        }
    }
    // The user guide's -P is a password, and today's keepalived's is the protocol.
    let keyless = options.files.key.is_none() && options.files.certificate.is_none();
    if let Some(Secret(text)) = options.files.password.take_if(|_| keyless) {
        options.http.version = protocol(&String::from_utf8_lossy(&text))?;
    }
    Ok(options)
}

pub fn main(arguments: Vec<OsString>) -> ExitCode {
    let options = match parse(arguments) {
        Ok(options) => options,
        Err(error) => return usage_error("genhash", &error),
    };
    match &options.server {
        _ if options.help => say(USAGE),
        None if options.verbose => say(&format!("genhash ({VERSION})")),
        None => usage_error("genhash", &"name the server with -s"),
        Some(server) => match digest(server, &options) {
            Ok(digest) => say(&digest),
            Err(cause) => {
                eprintln!("genhash: {server}: {cause}");
                ExitCode::FAILURE
            }
        },
    }
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{}", describe(.0))]
    LookUp(io::Error),
    #[error("the name has no address")]
    NoAddress,
    #[error(transparent)]
    Tls(#[from] tls::LoadError),
    #[error(transparent)]
    Fetch(#[from] Failure),
    #[error("the page is an error (status {}); its digest is {}", .0.status, .0.digest)]
    BadStatus(Page),
}

#[derive(Debug)]
struct Page {
    status: u16,
    length: usize,
    digest: String,
}

fn digest(server: &str, options: &Options) -> Result<String, Error> {
    let port = options.port.unwrap_or(if options.http.tls { HTTPS_PORT } else { HTTP_PORT });
    let mut targets = (server.trim_matches(['[', ']']), port).to_socket_addrs().map_err(Error::LookUp)?;
    let target = targets.next().ok_or(Error::NoAddress)?;
    let tls = tls::Context::load(&options.files)?;
    let timeout = options.timeout.unwrap_or(DEFAULT_TIMEOUT);
    let check = Check {
        method: Method::Http(options.http.clone()),
        target,
        origin: Origin { mark: options.mark, ..Origin::default() },
        virtualhost: options.virtualhost.as_deref().map(Into::into),
        alpha: false,
        timeout,
        retry: 0,
        retry_delay: timeout,
        warmup: None,
        period: timeout,
        log_all: false,
        rise: None,
    };
    let url = Url { path: options.path.clone().unwrap_or("/".into()), ..Url::default() };
    let page = fetch(&options.http, &url, &check, &tls)?;
    if options.verbose || !url.accepts_status(page.status) {
        eprintln!("genhash: {target} answered with status {} and {} bytes", page.status, page.length);
    }
    if page.status >= FIRST_ERROR_STATUS { Err(Error::BadStatus(page)) } else { Ok(page.digest) }
}

fn fetch(options: &HttpCheck, url: &Url, check: &Check, tls: &tls::Context) -> Result<Page, Failure> {
    let mut poll = Poll::new()?;
    let mut events = Events::with_capacity(1);
    let registry = poll.registry().try_clone()?;
    let mut attempt = Attempt { check, tls, registry: &registry, token: Token(0), ready: Default::default() };
    let mut exchange = http::open(options, url, &attempt)?;
    let deadline = Moment::now() + check.timeout;
    let mut hash = md5::Context::new();
    let mut length = 0;
    while Moment::now() < deadline {
        // After a signal there is no event, and the loop waits again.
        _ = poll.poll(&mut events, Some(deadline - Moment::now()));
        let Some(event) = events.iter().next() else { continue };
        attempt.ready = event.into();
        let mut take = |bytes: &[u8]| {
            hash.consume(bytes);
            length += bytes.len();
        };
        if exchange.advance(&attempt, &mut take)? {
            exchange.may_close();
            let status = exchange.response.status.unwrap_or(0);
            return Ok(Page { status, length, digest: format!("{:x}", hash.finalize()) });
        }
    }
    Err(Failure::Timeout(exchange.waiting()))
}
