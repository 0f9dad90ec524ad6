//! The table of check kinds, and the options that all of them share.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::{Check, Method, dns, file, http, misc, ping, smtp, tcp, udp};
use crate::config::args::{Args, Parsed};
use crate::config::diagnostic::{Findings, Position, warning};
use crate::config::table::{Keywords, Table};
use crate::sys::socket::Origin;

pub static CHECKS: Table<Vec<CheckDraft>> = Table {
    unsupported: "BFD_CHECK",
    ..Table::of(&[
        ("TCP_CHECK", |c, a| read(c, a, tcp::Tcp)),
        ("HTTP_GET", |c, a| read(c, a, http::Http::plain())),
        ("SSL_GET", |c, a| read(c, a, http::Http::over_tls()?)),
        ("SMTP_CHECK", |c, a| read(c, a, smtp::Smtp::default())),
        ("DNS_CHECK", |c, a| read(c, a, dns::Dns::default())),
        ("UDP_CHECK", |c, a| read(c, a, udp::Udp::default())),
        ("PING_CHECK", |c, a| read(c, a, ping::Ping)),
        ("MISC_CHECK", |c, a| read(c, a, misc::Misc::default())),
        ("FILE_CHECK", |c, a| read(c, a, file::File::default())),
    ])
};

/// The tables below `CHECKS`, for the spelling hints and the man-page check.
pub fn tables() -> [&'static dyn Keywords; 9] {
    [
        &TIMING,
        &CONNECTION,
        http::Http::KEYWORDS,
        &http::URL,
        smtp::Smtp::KEYWORDS,
        dns::Dns::KEYWORDS,
        udp::Udp::KEYWORDS,
        misc::Misc::KEYWORDS,
        file::File::KEYWORDS,
    ]
}

/// The configuration side of a [`Method`].
pub trait Configured: Method + Sized {
    const KEYWORDS: &'static Table<Self> = &Table::of(&[]);

    /// Called after the block has been read. A failure drops the check.
    fn complete(&mut self, _args: &mut Args<'_, '_>) -> Parsed {
        Ok(())
    }
}

/// Options that pass from service to server to check.
#[derive(Clone, Default)]
pub struct Inherited {
    alpha: Option<bool>,
    timeout: Option<Duration>,
    retry: Option<u32>,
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
    ("delay_before_retry", |o, a| a.seconds().map(|v| o.retry_delay = Some(v))),
    ("warmup", |o, a| a.seconds().map(|v| o.warmup = Some(v))),
    ("alpha", |o, a| a.flag().map(|v| o.alpha = Some(v))),
    ("log_all_failures", |o, a| a.flag().map(|v| o.log_all = Some(v))),
    ("virtualhost", |o, a| a.token().map(|v| o.virtualhost = Some(v.into()))),
]);

#[derive(Default)]
pub struct Connection {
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

pub struct CheckDraft {
    pub kind: &'static str,
    at: Position,
    method: Box<dyn Method>,
    connection: Connection,
    options: Inherited,
}

fn read<M: Configured>(checks: &mut Vec<CheckDraft>, args: &mut Args<'_, '_>, mut method: M) -> Parsed {
    let (mut connection, mut options) = (Connection::default(), Inherited::default());
    let kind = CHECKS.rows.iter().find(|row| row.0 == args.keyword()).map_or("", |row| row.0);
    args.block(&mut [
        &mut M::KEYWORDS.on(&mut method),
        &mut CONNECTION.on(&mut connection),
        &mut TIMING.on(&mut options),
    ]);
    method.complete(args)?;
    checks.reserve_exact(1);
    checks.push(CheckDraft { kind, at: args.at(), method: Box::new(method), connection, options });
    Ok(())
}

impl CheckDraft {
    pub fn finish(
        self,
        server: SocketAddr,
        outer: &Inherited,
        log_all: bool,
        findings: &mut Findings,
    ) -> Option<Check> {
        let CheckDraft { kind, at, method, connection: Connection { ip, port, mut origin }, options } = self;
        let options = options.or(outer);
        let period = options.period.unwrap_or(Duration::from_secs(60));
        let defaults = method.defaults(period);
        let target = SocketAddr::new(ip.unwrap_or(server.ip()), port.unwrap_or(server.port()));
        if defaults.needs_port && target.port() == 0 {
            findings.add(at, warning(format!("this {kind} is ignored, because it has no port; add connect_port")));
            return None;
        }
        if origin.address.take_if(|local| local.is_ipv4() != target.is_ipv4()).is_some() {
            findings.add(at, warning("bindto is ignored, because its address family is not the server's; correct it"));
        }
        Some(Check {
            kind,
            method,
            target,
            origin,
            virtualhost: options.virtualhost,
            alpha: options.alpha.unwrap_or(false),
            timeout: defaults.timeout.or(options.timeout).unwrap_or(Duration::from_secs(5)),
            retry: options.retry.unwrap_or(defaults.retry),
            retry_delay: options.retry_delay.or(defaults.retry_delay).unwrap_or(period),
            warmup: options.warmup,
            period: defaults.period.unwrap_or(period),
            log_all: options.log_all.unwrap_or(log_all),
        })
    }
}
