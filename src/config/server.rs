//! The keywords of `virtual_server` and `real_server`, and how options pass down to checks.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use super::args::{Args, Parsed, look_up, parse_ip};
use super::checks::{CHECKS, CheckDraft, Inherited, TIMING};
use super::command;
use super::diagnostic::{Problem, error, note, warning};
use super::limits;
use super::source::Position;
use super::table::Table;
use super::virtual_group::{FAMILIES, Selector, optional_port, read_mark};
use crate::model::config::{Dataplane, Method, RealServer, VirtualServer};
use crate::model::nftables::{self, Limitation};
use crate::sys::ip::{Family, Protocol, number};
use crate::sys::ipvs::{Destination, FLAG_1, FLAG_2, FLAG_3, Forwarding, ONE_PACKET, ServiceKey};

const SCHEDULERS: [&str; 14] =
    ["rr", "wrr", "lc", "wlc", "lblc", "lblcr", "sh", "mh", "dh", "fo", "ovf", "sed", "nq", "twos"];
const DEFAULT_PERSISTENCE: u32 = 360;

/// Everything about load balancing that has been read.
#[derive(Default)]
pub struct Services {
    pub groups: HashMap<String, Vec<Selector>>,
    taken: HashSet<ServiceKey>,
    entries: usize,
}

#[derive(Default)]
pub struct ServiceDraft {
    server: VirtualServer,
    protocol: Option<Protocol>,
    family: Option<Family>,
    sorry: Option<SocketAddr>,
    sorry_forwarding: Option<Forwarding>,
    reals: Vec<RealDraft>,
}

/// What a service and a real server can both set.
#[derive(Default)]
pub struct Shared {
    forwarding: Option<Forwarding>,
    inhibit: Option<bool>,
    mail: Option<bool>,
}

pub struct RealDraft {
    at: Position,
    server: RealServer,
    shared: Shared,
    inherited: Inherited,
    checks: Vec<CheckDraft>,
}

pub static SHARED: Table<Shared> = Table {
    unsupported: "snmp_name",
    ..Table::of(&[
        ("lb_kind", |s, a| forwarding(a).map(|v| s.forwarding = Some(v))),
        ("lvs_method", |s, a| forwarding(a).map(|v| s.forwarding = Some(v))),
        ("inhibit_on_failure", |s, a| a.flag().map(|v| s.inhibit = Some(v))),
        ("smtp_alert", |s, a| a.flag().map(|v| s.mail = Some(v))),
    ])
};

pub static SERVICE: Table<ServiceDraft> = Table {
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
            a.optional(|a| a.number(0..=2_000_000))
                .map(|v| d.server.policy.persistence = v.unwrap_or(DEFAULT_PERSISTENCE))
        }),
        ("persistence_granularity", |d, a| {
            a.value("a netmask or a prefix length", granularity).map(|v| d.server.policy.granularity = Some(v))
        }),
        ("persistence_engine", |d, a| a.new_interface().map(|v| d.server.policy.engine = Some(v))),
        ("protocol", |d, a| a.choice(Protocol::NAMES).map(|v| d.protocol = Some(v))),
        ("ip_family", |d, a| a.choice(FAMILIES).map(|v| d.family = Some(v))),
        ("ha_suspend", |d, a| a.flag().map(|v| d.server.ha_suspend = v)),
        ("omega", |d, a| a.flag().map(|v| d.server.omega = v)),
        ("quorum", |d, a| a.number(1..=u32::MAX).map(|v| d.server.quorum = v)),
        ("hysteresis", |d, a| a.number(0..=u32::MAX).map(|v| d.server.hysteresis = v)),
        ("quorum_up", |d, a| command::with_user(a).map(|v| d.server.quorum_up = Some(v))),
        ("quorum_down", |d, a| command::with_user(a).map(|v| d.server.quorum_down = Some(v))),
        ("sorry_server", |d, a| endpoint(a).map(|v| d.sorry = Some(v))),
        ("sorry_server_inhibit", |d, a| a.flag().map(|v| d.server.sorry_inhibit = v)),
        ("sorry_server_lvs_method", |d, a| forwarding(a).map(|v| d.sorry_forwarding = Some(v))),
        ("real_server", |d, a| real_server(a).map(|v| d.reals.push(v))),
    ])
};

pub static REAL: Table<RealServer> = Table::of(&[
    ("weight", |r, a| a.number(0..=i32::MAX as u32).map(|v| r.destination.weight = v)),
    ("uthreshold", |r, a| a.number(0..=u32::MAX).map(|v| r.destination.upper_threshold = v)),
    ("lthreshold", |r, a| a.number(0..=u32::MAX).map(|v| r.destination.lower_threshold = v)),
    ("notify_up", |r, a| command::with_user(a).map(|v| r.notify_up = Some(Box::new(v)))),
    ("notify_down", |r, a| command::with_user(a).map(|v| r.notify_down = Some(Box::new(v)))),
]);

fn scheduler(draft: &mut ServiceDraft, args: &mut Args<'_, '_>) -> Parsed {
    args.choice(&SCHEDULERS.map(|name| (name, name))).map(|name| name.clone_into(&mut draft.server.policy.scheduler))
}

fn flag(draft: &mut ServiceDraft, args: &mut Args<'_, '_>, bit: u32) -> Parsed {
    args.flag().map(|on| draft.server.policy.flags |= if on { bit } else { 0 })
}

fn granularity(text: &str) -> Option<u8> {
    let from_mask = || {
        let mask = text.parse().ok()?;
        let length = number(mask).count_ones() as u8;
        (Family::of(mask).netmask(length) == mask).then_some(length)
    };
    text.parse().ok().or_else(from_mask).filter(|length| *length <= 128)
}

fn forwarding(args: &mut Args<'_, '_>) -> Parsed<Forwarding> {
    let (mut kind, mut port, mut checksum) = (0, 0, 0);
    if let Some(plain) =
        args.choice(&[("NAT", Some(Forwarding::Nat)), ("DR", Some(Forwarding::Direct)), ("TUN", None)])?
    {
        return Ok(plain);
    }
    loop {
        if args.has("type") {
            kind = args.choice(&[("ipip", 0), ("gue", 1), ("gre", 2)]).map_err(Problem::fatal)?;
        } else if args.has("port") {
            port = args.port().map_err(Problem::fatal)?;
        } else if let Some(mode) = args.take_if(|word| look_up(&[("nocsum", 0), ("csum", 1), ("remcsum", 2)], word)) {
            checksum = mode;
        } else {
            break;
        }
    }
    if (kind == 1) != (port != 0) {
        return Err(error("a gue tunnel needs a port, and no other type takes one", "write 'type gue port NUMBER'"));
    }
    Ok(Forwarding::Tunnel { kind, port, checksum })
}

fn endpoint(args: &mut Args<'_, '_>) -> Parsed<SocketAddr> {
    args.take_if(|word| word.parse().ok())
        .map_or_else(|| Ok(SocketAddr::new(args.value("an IP address", parse_ip)?, optional_port(args)?)), Ok)
}

fn destination(address: SocketAddr) -> Destination {
    Destination { address, forwarding: Forwarding::Nat, weight: 1, upper_threshold: 0, lower_threshold: 0 }
}

fn real_server(args: &mut Args<'_, '_>) -> Parsed<RealDraft> {
    let destination = destination(endpoint(args)?);
    let mut server =
        RealServer { destination, inhibit: false, mail: true, notify_up: None, notify_down: None, checks: Vec::new() };
    let (mut shared, mut inherited, mut checks) = (Shared::default(), Inherited::default(), Vec::new());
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

impl Services {
    pub fn read(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        if !args.has_block() {
            return Err(error("'virtual_server' needs a block", "add '{ ... }'"));
        }
        let group = if args.has("group") { Some(args.text()?) } else { None };
        let selectors = match &group {
            Some(name) => self.groups.get(name).cloned().unwrap_or_default(),
            None if args.has("fwmark") => vec![read_mark(args)?],
            None => vec![Selector::Address(endpoint(args)?)],
        };
        let (mut draft, mut shared, mut inherited) = (ServiceDraft::default(), Shared::default(), Inherited::default());
        (draft.server.quorum, draft.server.policy.scheduler) = (1, "wlc".into());
        args.block(&mut [&mut SERVICE.on(&mut draft), &mut SHARED.on(&mut shared), &mut TIMING.on(&mut inherited)]);
        self.entries += selectors.len() * (draft.reals.len() + 1);
        if self.entries > limits::POOL_ENTRIES {
            return Err(error(
                "the pools pass the limit of 4 million entries",
                "use a fwmark instead of a large group",
            ));
        }
        draft.guess_protocol(&selectors, args);
        draft.identify(&selectors, group.as_deref(), &shared);
        draft.settle_policy(args);
        draft.settle_servers(&shared, &inherited, args);
        let mut server = draft.server;
        self.claim_keys(&mut server, args);
        if args.context.config.global.balancer.dataplane == Dataplane::Nftables {
            for Limitation { cause, remedy } in nftables::limitations(&server) {
                args.report(warning(cause, remedy));
            }
        }
        args.context.config.servers.push(Arc::new(server));
        Ok(())
    }

    fn claim_keys(&mut self, server: &mut VirtualServer, args: &mut Args<'_, '_>) {
        let count = server.keys.len();
        let usable = !server.servers.is_empty() || server.sorry.is_some();
        server.keys.retain(|key| usable && self.taken.insert(*key));
        let (fault, remedy) = if count == 0 {
            ("is ignored, because its group is missing or empty", "define the virtual_server_group")
        } else if !usable {
            ("is ignored, because it has no real servers", "add one")
        } else if server.keys.len() < count {
            ("repeats an earlier service, which is the one used", "merge the two")
        } else {
            return;
        };
        args.report(warning(format!("virtual server {} {fault}", server.name), remedy));
    }
}

impl ServiceDraft {
    /// keepalived takes UDP, which can only have worked for a UDP service.
    fn guess_protocol(&mut self, selectors: &[Selector], args: &mut Args<'_, '_>) {
        if self.protocol.is_none() && selectors.iter().any(|selector| matches!(selector, Selector::Address(_))) {
            let mut checks = self.reals.iter().flat_map(|real| &real.checks);
            let udp = self.server.policy.flags & ONE_PACKET != 0
                || checks.any(|check| matches!(check.method, Method::Udp(_) | Method::Dns(_)));
            let protocol = self.protocol.insert(if udp { Protocol::Udp } else { Protocol::Tcp });
            args.report(note(
                format!("there is no protocol, so it is {protocol}"),
                "keepalived would take udp, so add a 'protocol' line",
            ));
        }
    }

    /// Sets the keys and both names.
    fn identify(&mut self, selectors: &[Selector], group: Option<&str>, shared: &Shared) {
        let protocol = self.protocol.unwrap_or_default();
        let of_servers = self.reals.first().map(|real| Family::of(real.server.destination.address.ip()));
        let family = self.family.or(of_servers).unwrap_or_default();
        let key = |selector: &Selector| match *selector {
            Selector::Address(address) => ServiceKey::Address(protocol, address),
            Selector::Mark(mark, stated) => ServiceKey::Mark(stated.unwrap_or(family), mark),
        };
        let server = &mut self.server;
        server.keys = selectors.iter().map(key).collect();
        // A group may list both families, for one virtual server of each. Only tunnels serve both.
        let tunnelled = self
            .reals
            .iter()
            .all(|real| matches!(real.shared.forwarding.or(shared.forwarding), Some(Forwarding::Tunnel { .. })));
        if !tunnelled && server.keys.iter().any(|key| key.family() == family) {
            server.keys.retain(|key| key.family() == family);
        }
        (server.name, server.label) = match (group, server.keys.first()) {
            (None, Some(key @ ServiceKey::Address(_, address))) => {
                (key.to_string(), format!("[{}]:{protocol}:{}", address.ip(), address.port()))
            }
            (None, Some(key @ ServiceKey::Mark(_, mark))) => (key.to_string(), format!("FWM {mark}")),
            (name, _) => (
                format!("group:{}/{protocol}{}", name.unwrap_or_default(), family.pick("", "6")),
                format!("[{}]:0", name.unwrap_or_default()),
            ),
        };
    }

    fn settle_policy(&mut self, args: &mut Args<'_, '_>) {
        let server = &mut self.server;
        let policy = &mut server.policy;
        let any_port =
            server.keys.iter().any(|key| matches!(key, ServiceKey::Address(_, address) if address.port() == 0));
        if policy.persistence == 0 && (any_port || policy.granularity.is_some()) {
            args.report(note(
                "a service with no port or with persistence_granularity is persistent, for 360 s",
                "set persistence_timeout to change that",
            ));
            policy.persistence = DEFAULT_PERSISTENCE;
        }
        let bits = server.keys.iter().map(|key| key.family().bits()).min().unwrap_or(32);
        policy.granularity =
            policy.granularity.filter(|length| *length < bits).map(|length| length.max(u8::from(bits == 128)));
        if policy.flags & ONE_PACKET != 0
            && server
                .keys
                .iter()
                .any(|key| matches!(key, ServiceKey::Address(protocol, _) if *protocol != Protocol::Udp))
        {
            args.report(warning("'ops' is ignored, because it works only for UDP", "remove it, or set 'protocol UDP'"));
            policy.flags &= !ONE_PACKET;
        }
        if server.hysteresis >= server.quorum {
            args.report(warning(
                format!("hysteresis must be below the quorum, and becomes {}", server.quorum - 1),
                "lower it",
            ));
            server.hysteresis = server.quorum - 1;
        }
    }

    fn settle_servers(&mut self, shared: &Shared, inherited: &Inherited, args: &mut Args<'_, '_>) {
        let global = &args.context.config.global;
        let (mail, log_all) = (global.mail_checks, global.log_all_failures);
        self.server.mail = shared.mail.or(mail).unwrap_or(false);
        let forwarding = shared.forwarding.unwrap_or_default();
        let sorry = self.sorry.map(|address| Destination {
            forwarding: self.sorry_forwarding.unwrap_or(forwarding),
            ..destination(address)
        });
        self.server.sorry = sorry.and_then(|sorry| self.fit(sorry).map_err(|problem| args.report(problem)).ok());
        let mut seen = HashSet::new();
        self.server.servers.reserve_exact(self.reals.len());
        for RealDraft { at, mut server, shared: own, inherited: options, checks } in std::mem::take(&mut self.reals) {
            let written = Destination { forwarding: own.forwarding.unwrap_or(forwarding), ..server.destination };
            let findings = &mut args.context.findings;
            match self.fit(written) {
                Ok(fitted) if seen.insert(fitted.address) => server.destination = fitted,
                Ok(fitted) => {
                    findings.add(
                        at,
                        warning(
                            format!("real server {} is already in this pool, so this block is skipped", fitted.address),
                            "remove it",
                        ),
                    );
                    continue;
                }
                Err(problem) => {
                    findings.add(at, problem);
                    continue;
                }
            }
            (server.inhibit, server.mail) =
                (own.inhibit.or(shared.inhibit).unwrap_or(false), own.mail.or(mail).unwrap_or(true));
            let (address, options) = (server.destination.address, options.or(inherited));
            server.checks =
                checks.into_iter().filter_map(|check| check.finish(address, &options, log_all, findings)).collect();
            server.checks.shrink_to_fit();
            self.server.servers.push(server);
        }
    }

    /// Checks the family, and fills in a missing port from the service's.
    fn fit(&self, mut server: Destination) -> Parsed<Destination> {
        let tunnelled = matches!(server.forwarding, Forwarding::Tunnel { .. });
        if !tunnelled && self.server.keys.iter().any(|key| key.family() != Family::of(server.address.ip())) {
            return Err(warning(
                format!("server {} is ignored, because its address family is not the service's", server.address),
                "use one family, or TUN",
            ));
        }
        if let ([ServiceKey::Address(_, service)], 0) = (&self.server.keys[..], server.address.port()) {
            server.address.set_port(service.port());
        }
        Ok(server)
    }
}
