//! The table of check kinds, and the options that all of them share.

mod http;
mod local;
mod network;
pub mod tracker;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::args::{Args, Parsed};
use super::diagnostic::{Findings, note, warning};
use super::source::Position;
use super::table::{Keywords, Scope, Table};
use crate::model::config::{Check, Method};
use crate::sys::socket::Origin;

const DEFAULT_PERIOD: Duration = Duration::from_secs(60);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const FILE_PERIOD: Duration = Duration::from_millis(500);

pub static CHECKS: Table<Vec<CheckDraft>> = Table {
    ..Table::of(&[
        ("TCP_CHECK", |c, a| add(c, a, network::tcp)),
        ("HTTP_GET", |c, a| add(c, a, http::plain)),
        ("SSL_GET", |c, a| add(c, a, http::over_tls)),
        ("SMTP_CHECK", |c, a| add(c, a, network::smtp)),
        ("DNS_CHECK", |c, a| add(c, a, network::dns)),
        ("UDP_CHECK", |c, a| add(c, a, network::udp)),
        ("PING_CHECK", |c, a| add(c, a, network::ping)),
        ("MISC_CHECK", |c, a| add(c, a, local::misc)),
        ("FILE_CHECK", |c, a| add(c, a, local::file)),
        ("BFD_CHECK", |c, a| add(c, a, local::bfd)),
    ])
};

/// The tables of checks, for the spelling hints and the man-page check.
pub fn tables() -> [&'static dyn Keywords; 13] {
    [
        &CHECKS,
        &TIMING,
        &CONNECTION,
        &http::HTTP,
        &http::URL,
        &network::TCP,
        &network::SMTP,
        &network::DNS,
        &network::UDP,
        &local::MISC,
        &local::FILE,
        &local::BFD,
        &tracker::TRACKER,
    ]
}

/// Options that pass from service to server to check.
#[derive(Clone, Default)]
pub struct Inherited {
    alpha: Option<bool>,
    timeout: Option<Duration>,
    retry: Option<u32>,
    rise: Option<u32>,
    retry_delay: Option<Duration>,
    warmup: Option<Duration>,
    period: Option<Duration>,
    log_all: Option<bool>,
    virtualhost: Option<Arc<str>>,
}

impl Inherited {
    pub fn or(self, outer: &Inherited) -> Inherited {
        Inherited {
            alpha: self.alpha.or(outer.alpha),
            timeout: self.timeout.or(outer.timeout),
            retry: self.retry.or(outer.retry),
            rise: self.rise.or(outer.rise),
            retry_delay: self.retry_delay.or(outer.retry_delay),
            warmup: self.warmup.or(outer.warmup),
            period: self.period.or(outer.period),
            log_all: self.log_all.or(outer.log_all),
            virtualhost: self.virtualhost.or_else(|| outer.virtualhost.clone()),
        }
    }
}

pub static TIMING: Table<Inherited> = Table::of(&[
    ("delay_loop", |o, a| a.period().map(|v| o.period = Some(v))),
    ("connect_timeout", |o, a| a.period().map(|v| o.timeout = Some(v))),
    ("retry", |o, a| a.number(0..=u32::MAX).map(|v| o.retry = Some(v))),
    ("nb_get_retry", |o, a| a.number(0..=u32::MAX).map(|v| o.retry = Some(v))),
    ("rise", |o, a| a.number(1..=u32::MAX).map(|v| o.rise = Some(v))),
    ("delay_before_retry", |o, a| a.seconds().map(|v| o.retry_delay = Some(v))),
    ("warmup", |o, a| a.seconds().map(|v| o.warmup = Some(v))),
    ("alpha", |o, a| a.flag().map(|v| o.alpha = Some(v))),
    ("log_all_failures", |o, a| a.flag().map(|v| o.log_all = Some(v))),
    ("virtualhost", |o, a| a.token().map(|v| o.virtualhost = Some(v.into()))),
]);

#[derive(Default)]
struct Connection {
    ip: Option<IpAddr>,
    port: Option<u16>,
    origin: Origin,
}

static CONNECTION: Table<Connection> = Table::of(&[
    ("connect_ip", |c, a| a.ip().map(|v| c.ip = Some(v))),
    ("connect_port", |c, a| a.number(1..=u16::MAX).map(|v| c.port = Some(v))),
    ("bindto", |c, a| a.ip().map(|v| c.origin.address = Some(v))),
    ("bind_port", |c, a| a.port().map(|v| c.origin.port = v)),
    ("bind_if", |c, a| a.interface().map(|v| c.origin.interface = Some(v))),
    ("fwmark", |c, a| a.number(0..=u32::MAX).map(|v| c.origin.mark = Some(v))),
]);

/// What every kind of check takes, as written in its block.
#[derive(Default)]
struct Common {
    connection: Connection,
    options: Inherited,
    /// `misc_timeout`, where 0 means `delay_loop`.
    script_timeout: Duration,
    /// The `host` blocks of an `SMTP_CHECK`. Each is a check of its own.
    hosts: Vec<Common>,
}

impl Common {
    /// Reads a check's block, with `own` for the keywords of its kind.
    fn read_block(&mut self, args: &mut Args<'_, '_>, own: &mut dyn Scope) {
        args.block(&mut [own, &mut CONNECTION.on(&mut self.connection), &mut TIMING.on(&mut self.options)]);
    }
}

/// A check as written. It is finished once its server's and its service's options are known.
pub struct CheckDraft {
    pub method: Method,
    at: Position,
    common: Common,
}

/// Reads one kind of check. A failure drops the check.
type Reader = fn(&mut Common, &mut Args<'_, '_>) -> Parsed<Method>;

fn add(checks: &mut Vec<CheckDraft>, args: &mut Args<'_, '_>, read: Reader) -> Parsed {
    let mut common = Common::default();
    let method = read(&mut common, args)?;
    // Most servers have one check, and a `Vec` would make room for four.
    checks.reserve_exact(1);
    let hosts = std::mem::take(&mut common.hosts);
    if hosts.is_empty() {
        checks.push(CheckDraft { method, at: args.at(), common });
        return Ok(());
    }
    for host in hosts {
        let common = Common { options: host.options.or(&common.options), ..host };
        checks.push(CheckDraft { method: method.clone(), at: args.at(), common });
    }
    Ok(())
}

impl CheckDraft {
    pub fn finish(self, server: SocketAddr, outer: &Inherited, log_all: bool, findings: &mut Findings) -> Check {
        let CheckDraft { method, at, common: Common { connection, options, script_timeout, .. } } = self;
        let Connection { ip, port, mut origin } = connection;
        let target = SocketAddr::new(ip.unwrap_or(server.ip()), port.unwrap_or(server.port()));
        if method.needs_port() && target.port() == 0 {
            let kind = method.keyword();
            findings.add(at, note(format!("this {kind} will fail, because it has no port"), "add connect_port"));
        }
        if origin.address.is_some_and(|local| local.is_ipv4() != target.is_ipv4()) {
            origin.address = None;
            findings
                .add(at, warning("bindto is ignored, because its address family is not the server's", "correct it"));
        }
        let options = options.or(outer);
        let delay_loop = options.period.unwrap_or(DEFAULT_PERIOD);
        let timeout = match method {
            Method::Misc(_) if script_timeout.is_zero() => delay_loop,
            Method::Misc(_) => script_timeout,
            _ => options.timeout.unwrap_or(DEFAULT_TIMEOUT),
        };
        Check {
            target,
            origin,
            virtualhost: options.virtualhost,
            alpha: options.alpha.unwrap_or(false),
            timeout,
            // The session has had its own tries.
            retry: options.retry.filter(|_| !matches!(method, Method::Bfd(_))).unwrap_or(default_retry(&method)),
            rise: options.rise.filter(|passes| *passes > 1 && !matches!(method, Method::Bfd(_))),
            retry_delay: options.retry_delay.unwrap_or(default_retry_delay(&method, delay_loop)),
            warmup: options.warmup,
            period: if matches!(method, Method::File(_)) { FILE_PERIOD } else { delay_loop },
            log_all: options.log_all.unwrap_or(log_all),
            method,
        }
    }
}

fn default_retry(method: &Method) -> u32 {
    match method {
        Method::Misc(_) | Method::File(_) | Method::Bfd(_) => 0,
        Method::Dns(_) => 3,
        Method::Tcp | Method::Dialogue(_) | Method::Http(_) | Method::Smtp(_) | Method::Udp(_) | Method::Ping => 1,
    }
}

fn default_retry_delay(method: &Method, delay_loop: Duration) -> Duration {
    match method {
        Method::Dns(_) => delay_loop,
        Method::Http(_) => Duration::from_secs(3),
        _ => Duration::from_secs(1),
    }
}
