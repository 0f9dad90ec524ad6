//! The keywords of `virtual_server` and `real_server`.

use std::net::SocketAddr;
use std::time::Duration;

use super::group::{FAMILIES, optional_port};
use crate::config::args::{Args, Parsed, look_up};
use crate::config::checks::{CHECKS, CheckDraft, Inherited, TIMING};
use crate::config::command;
use crate::config::diagnostic::{Problem, error, warning};
use crate::config::source::Position;
use crate::config::table::Table;
use crate::model::config::{RealServer, VirtualServer};
use crate::sys::ip::{Family, Protocol, number};
use crate::sys::ipvs::{Destination, FLAG_1, FLAG_2, FLAG_3, Forwarding, ONE_PACKET};

const SCHEDULERS: [&str; 14] =
    ["rr", "wrr", "lc", "wlc", "lblc", "lblcr", "sh", "mh", "dh", "fo", "ovf", "sed", "nq", "twos"];
/// In seconds.
pub const DEFAULT_PERSISTENCE: u32 = 360;
const LONGEST_PERSISTENCE: u32 = 31 * 24 * 3600;

/// The kernel's numbers for a tunnel's type and for its checksum.
const IPIP: u8 = 0;
const GUE: u8 = 1;
const GRE: u8 = 2;
const NO_CHECKSUM: u16 = 0;
const CHECKSUM: u16 = 1;
const REMOTE_CHECKSUM: u16 = 2;

#[derive(Default)]
pub struct ServiceDraft {
    pub server: VirtualServer,
    pub protocol: Option<Protocol>,
    pub family: Option<Family>,
    pub sorry: Option<SocketAddr>,
    pub sorry_forwarding: Option<Forwarding>,
    pub reals: Vec<RealDraft>,
}

/// What a service and a real server can both set.
#[derive(Default)]
pub struct Shared {
    pub forwarding: Option<Forwarding>,
    pub weight: Option<u32>,
    pub inhibit: Option<bool>,
    pub mail: Option<bool>,
    pub slow_start: Option<Duration>,
}

pub struct RealDraft {
    pub at: Position,
    pub server: RealServer,
    pub shared: Shared,
    pub inherited: Inherited,
    pub checks: Vec<CheckDraft>,
}

pub static SHARED: Table<Shared> = Table {
    ..Table::of(&[
        ("lb_kind", |s, a| forwarding(a).map(|v| s.forwarding = Some(v))),
        ("lvs_method", |s, a| forwarding(a).map(|v| s.forwarding = Some(v))),
        ("weight", |s, a| a.number(0..=i32::MAX as u32).map(|v| s.weight = Some(v))),
        ("inhibit_on_failure", |s, a| a.flag().map(|v| s.inhibit = Some(v))),
        ("slow_start", |s, a| a.seconds().map(|v| s.slow_start = Some(v))),
        ("smtp_alert", |s, a| a.flag().map(|v| s.mail = Some(v))),
    ])
};

pub static SERVICE: Table<ServiceDraft> = Table {
    once: "quorum_up quorum_down",
    needless: &[("nat_mask", "it has been obsolete since Linux 2.4")],
    ..Table::of(&[
        ("lb_algo", scheduler),
        ("lvs_sched", scheduler),
        ("flag-1", |d, a| flag(d, a, FLAG_1)),
        ("flag-2", |d, a| flag(d, a, FLAG_2)),
        ("flag-3", |d, a| flag(d, a, FLAG_3)),
        ("sh-fallback", |d, a| flag(d, a, FLAG_1)),
        ("sh-port", |d, a| flag(d, a, FLAG_2)),
        ("mh-fallback", |d, a| flag(d, a, FLAG_1)),
        ("mh-port", |d, a| flag(d, a, FLAG_2)),
        ("ops", |d, a| flag(d, a, ONE_PACKET)),
        ("persistence_timeout", |d, a| {
            a.optional(|a| a.number(0..=LONGEST_PERSISTENCE))
                .map(|v| d.server.policy.persistence = v.unwrap_or(DEFAULT_PERSISTENCE))
        }),
        ("persistence_granularity", |d, a| {
            a.value("a netmask or a prefix length", granularity).map(|v| d.server.policy.granularity = Some(v))
        }),
        ("persistence_engine", |d, a| a.new_interface().map(|v| d.server.policy.engine = Some(v))),
        ("protocol", |d, a| a.choice(Protocol::NAMES).map(|v| d.protocol = Some(v))),
        ("ip_family", |d, a| a.choice(FAMILIES).map(|v| d.family = Some(v))),
        ("ha_suspend", |d, a| a.flag().map(|v| d.server.ha_suspend = v)),
        ("snat", |d, a| a.flag().map(|v| d.server.snat = v)),
        ("hold_address", |d, a| a.interface().map(|v| d.server.hold_address = Some(v.into()))),
        ("omega", |d, a| a.flag().map(|v| d.server.omega = v)),
        ("quorum", |d, a| a.number(1..=u32::MAX).map(|v| d.server.quorum = v)),
        ("hysteresis", |d, a| a.number(0..=u32::MAX).map(|v| d.server.hysteresis = v)),
        ("quorum_up", |d, a| command::with_user(a).map(|v| d.server.quorum_up = Some(v))),
        ("quorum_down", |d, a| command::with_user(a).map(|v| d.server.quorum_down = Some(v))),
        ("sorry_server", |d, a| endpoint(a).map(|v| d.sorry = Some(v))),
        ("sorry_server_inhibit", |d, a| a.flag().map(|v| d.server.sorry_inhibit = v)),
        ("sorry_server_lvs_method", |d, a| forwarding(a).map(|v| d.sorry_forwarding = Some(v))),
        ("snmp_name", |d, a| a.text().map(|v| d.server.snmp_name = Some(v.into()))),
        ("real_server", |d, a| real_server(a).map(|v| d.reals.push(v))),
    ])
};

pub static REAL: Table<RealServer> = Table {
    once: "notify_up notify_down",
    ..Table::of(&[
        ("snmp_name", |r, a| a.text().map(|v| r.snmp_name = Some(v.into()))),
        ("backup", |r, a| a.flag().map(|v| r.backup = v)),
        ("uthreshold", |r, a| a.number(0..=u32::MAX).map(|v| r.destination.upper_threshold = v)),
        ("lthreshold", |r, a| a.number(0..=u32::MAX).map(|v| r.destination.lower_threshold = v)),
        ("notify_up", |r, a| command::with_user(a).map(|v| r.notify_up = Some(Box::new(v)))),
        ("notify_down", |r, a| command::with_user(a).map(|v| r.notify_down = Some(Box::new(v)))),
    ])
};

fn scheduler(draft: &mut ServiceDraft, args: &mut Args<'_, '_>) -> Parsed {
    draft.server.policy.scheduler = args.one_of(&SCHEDULERS)?.to_owned();
    Ok(())
}

fn flag(draft: &mut ServiceDraft, args: &mut Args<'_, '_>, bit: u32) -> Parsed {
    if args.flag()? {
        draft.server.policy.flags |= bit;
    }
    Ok(())
}

/// A prefix length, or a netmask as one.
fn granularity(text: &str) -> Option<u8> {
    if let Ok(length) = text.parse() {
        return (length <= Family::V6.bits()).then_some(length);
    }
    let mask = text.parse().ok()?;
    let length = number(mask).count_ones() as u8;
    (Family::of(mask).netmask(length) == mask).then_some(length)
}

fn forwarding(args: &mut Args<'_, '_>) -> Parsed<Forwarding> {
    match args.one_of(&["NAT", "DR", "TUN"])? {
        "NAT" => Ok(Forwarding::Nat),
        "DR" => Ok(Forwarding::Direct),
        _ => tunnel(args),
    }
}

fn tunnel(args: &mut Args<'_, '_>) -> Parsed<Forwarding> {
    const CHECKSUMS: &[(&str, u16)] = &[("nocsum", NO_CHECKSUM), ("csum", CHECKSUM), ("remcsum", REMOTE_CHECKSUM)];
    let mut kind = IPIP;
    let mut port = 0;
    let mut checksum = NO_CHECKSUM;
    loop {
        if args.has("type") {
            kind = args.choice(&[("ipip", IPIP), ("gue", GUE), ("gre", GRE)]).map_err(Problem::fatal)?;
        } else if args.has("port") {
            port = args.port().map_err(Problem::fatal)?;
        } else if let Some(mode) = args.take_if(|word| look_up(CHECKSUMS, word)) {
            checksum = mode;
        } else {
            break;
        }
    }
    let needs_port = kind == GUE;
    let has_port = port != 0;
    if needs_port != has_port {
        return Err(error("a gue tunnel needs a port, and no other type takes one", "write 'type gue port NUMBER'"));
    }
    Ok(Forwarding::Tunnel { kind, port, checksum })
}

/// `ADDRESS:PORT`, or `ADDRESS [PORT]`.
pub fn endpoint(args: &mut Args<'_, '_>) -> Parsed<SocketAddr> {
    match args.take_if(|word| word.parse().ok()) {
        Some(address) => Ok(address),
        None => Ok(SocketAddr::new(args.ip()?, optional_port(args)?)),
    }
}

fn real_server(args: &mut Args<'_, '_>) -> Parsed<RealDraft> {
    let mut server = RealServer::at(Destination::at(endpoint(args)?));
    let mut shared = Shared::default();
    let mut inherited = Inherited::default();
    let mut checks = Vec::new();
    args.block(&mut [
        &mut REAL.on(&mut server),
        &mut CHECKS.on(&mut checks),
        &mut SHARED.on(&mut shared),
        &mut TIMING.on(&mut inherited),
    ]);
    if server.destination.lower_threshold > server.destination.upper_threshold {
        args.report(warning("lthreshold is ignored, because it is above uthreshold", "lower it"));
        server.destination.lower_threshold = 0;
    }
    Ok(RealDraft { at: args.at(), server, shared, inherited, checks })
}
