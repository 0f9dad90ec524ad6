//! `vrrp_check`: a tracker that is a check.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::{CHECKS, CheckDraft, Inherited};
use crate::config::args::{Args, Parsed};
use crate::config::diagnostic::{error, warning};
use crate::config::table::{Scope, Table};
use crate::model::config::{Method, TrackedCheck};

pub struct Draft {
    interval: Duration,
    timeout: Option<Duration>,
    rise: u32,
    fall: u32,
    starts_failed: bool,
}

pub static TRACKER: Table<Draft> = Table::of(&[
    ("interval", |d, a| a.period().map(|v| d.interval = v)),
    ("timeout", |d, a| a.period().map(|v| d.timeout = Some(v))),
    ("rise", |d, a| a.number(1..=u32::MAX).map(|v| d.rise = v)),
    ("fall", |d, a| a.number(1..=u32::MAX).map(|v| d.fall = v)),
    ("init_fail", |d, a| a.flag().map(|v| d.starts_failed = v)),
]);

pub fn read(weight: &mut dyn Scope, args: &mut Args<'_, '_>) -> Parsed<TrackedCheck> {
    let mut draft = Draft { interval: Duration::from_secs(1), timeout: None, rise: 1, fall: 1, starts_failed: false };
    let mut written: Vec<CheckDraft> = Vec::new();
    args.block(&mut [&mut TRACKER.on(&mut draft), weight, &mut CHECKS.on(&mut written)]);
    if written.is_empty() {
        return Err(error("this vrrp_check has no usable check", "add one, such as 'TCP_CHECK { connect_port 80 }'"));
    }
    let interval = Some(draft.interval);
    let defaults = Inherited {
        period: interval,
        timeout: draft.timeout.or(interval),
        retry_delay: interval,
        retry: Some(draft.fall - 1),
        rise: Some(draft.rise),
        ..Inherited::default()
    };
    let mut checks = Vec::new();
    for mut check in written {
        let Inherited { alpha, timeout, retry, rise, retry_delay, warmup, period, log_all, virtualhost } =
            check.common.options;
        if alpha.is_some() || retry.or(rise).is_some() || retry_delay.or(warmup).or(period).is_some() {
            let cause = "a real server's delay_loop, retries, rise, alpha and warmup are ignored here";
            args.context
                .findings
                .add(check.at, warning(cause, "set the vrrp_check's interval, fall, rise and init_fail"));
        }
        check.common.options = Inherited { timeout, log_all, virtualhost, ..Inherited::default() };
        let connection = &check.common.connection;
        match &mut check.method {
            Method::Ping if connection.ip.is_none() => {
                return Err(error("this PING_CHECK has nothing to ping", "add connect_ip"));
            }
            Method::Misc(misc) if misc.dynamic => {
                return Err(error("a vrrp_check has no weight for misc_dynamic to set", "remove it"));
            }
            Method::File(file) => file.weight.value = 0,
            method if method.needs_port() && connection.port.is_none() => {
                return Err(error(format!("this {} has no port", method.keyword()), "add connect_port"));
            }
            _ => {}
        }
        let (this_host, log_all) =
            (SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), args.context.config.global.log_all_failures);
        checks.push(check.finish(this_host, &defaults, log_all, &mut args.context.findings));
    }
    Ok(TrackedCheck { checks, starts_failed: draft.starts_failed })
}
