//! KEEPALIVED-MIB::check.

use std::collections::HashSet;

use super::{address, address_type, counter32, gauge, integer, numbered, program, scalars, text, truth};
use crate::model::config::{RealServer, VirtualServer};
use crate::model::snmp::Facts;
use crate::model::status::{ServerHealth, ServerStatus, ServiceStatus};
use crate::snmp::pdu::Value;
use crate::snmp::view::{Row, Table};
use crate::sys::ip::{Family, Protocol};
use crate::sys::ipvs::{Destination, FLAG_1, FLAG_2, FLAG_3, Forwarding, ONE_PACKET, ServiceKey, Totals};

pub const TABLES: &[Table] = &[
    Table { entry: &[1, 1], last_column: 2, rows: group_rows, cell: group },
    Table { entry: &[3, 1], last_column: 71, rows: service_rows, cell: service },
    Table { entry: &[4, 1], last_column: 55, rows: server_rows, cell: server },
    Table { entry: &[6], last_column: 9, rows: scalars, cell: sync_daemon },
    Table { entry: &[7], last_column: 3, rows: scalars, cell: timeout },
];

/// In the MIB's order.
const SCHEDULERS: [&str; 14] =
    ["rr", "wrr", "lc", "wlc", "lblc", "lblcr", "dh", "sh", "sed", "nq", "fo", "ovf", "mh", "twos"];

/// `outer` is a place in the status, and `inner` one in the configuration.
fn service_rows(facts: &Facts) -> Vec<Row> {
    let specs = facts.dump.config.servers.iter().enumerate().filter(|(_, spec)| !spec.keys.is_empty());
    let places = specs.zip(&facts.status.services).map(|((place, _), _)| place);
    places.enumerate().map(|(outer, inner)| Row { index: vec![outer as u32 + 1], outer, inner }).collect()
}

fn group_rows(facts: &Facts) -> Vec<Row> {
    let specs = &facts.dump.config.servers;
    let mut seen = HashSet::new();
    numbered((0..specs.len()).filter(|&place| specs[place].group().is_some_and(|name| seen.insert(name))))
}

fn group(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    facts.dump.config.servers[row.outer].group().filter(|_| column == 2).map(text)
}

/// The columns that need only the configuration. Traps use them too.
pub fn configured(spec: &VirtualServer, column: u32) -> Option<Value> {
    let (key, policy) = (*spec.keys.first()?, &spec.policy);
    let flag = |scheduler: &str, bit: u32| truth(policy.scheduler == scheduler && policy.flags & bit != 0);
    let forwarding = spec.servers.first().map(|server| server.destination).or(spec.sorry)?.forwarding;
    let lone_key = Some(key).filter(|_| spec.group().is_none());
    Some(match (column, lone_key) {
        (2, Some(ServiceKey::Mark(..))) => integer(1),
        (2, Some(ServiceKey::Address(..))) => integer(2),
        (2, None) => integer(3),
        (3, _) => text(spec.group()?),
        (4, Some(ServiceKey::Mark(_, mark))) => gauge(mark),
        (5, _) => address_type(key.family()),
        (6, Some(ServiceKey::Address(_, service))) => address(service.ip()),
        (7, Some(ServiceKey::Address(_, service))) => gauge(service.port()),
        (8, _) => protocol(spec),
        (9, _) => integer(SCHEDULERS.iter().position(|name| *name == policy.scheduler)? + 1),
        (10, _) => method(forwarding),
        (13, _) => truth(policy.persistence > 0),
        (14, _) if policy.persistence > 0 => gauge(policy.persistence),
        (15, _) if key.family() == Family::V4 => address(Family::V4.netmask(policy.granularity.unwrap_or(32))),
        (17, _) => truth(spec.ha_suspend),
        (19, _) => truth(spec.omega),
        (20, _) => gauge(spec.servers.len()),
        (22, _) => gauge(spec.quorum),
        (24, _) => program(spec.quorum_up.as_ref())?,
        (25, _) => program(spec.quorum_down.as_ref())?,
        (26, _) => gauge(spec.hysteresis),
        (37, _) => truth(policy.flags & ONE_PACKET != 0),
        (51, _) if key.family() == Family::V6 => gauge(policy.granularity.unwrap_or(128)),
        (53, _) => flag("sh", FLAG_1),
        (54, _) => flag("sh", FLAG_2),
        (55, _) => truth(policy.flags & FLAG_3 != 0),
        (61, _) => truth(spec.mail),
        (62, _) => flag("mh", FLAG_1),
        (63, _) => flag("mh", FLAG_2),
        (68..=70, _) => tunnel(forwarding, column - 68)?,
        (71, _) => text(spec.snmp_name.as_ref()?),
        _ => return None,
    })
}

fn protocol(spec: &VirtualServer) -> Value {
    const NONE: i32 = 4;
    let number = |key: &ServiceKey| match key {
        ServiceKey::Address(Protocol::Tcp, _) => Some(1),
        ServiceKey::Address(Protocol::Udp, _) => Some(2),
        ServiceKey::Address(Protocol::Sctp, _) => Some(3),
        ServiceKey::Mark(..) => None,
    };
    Value::Integer(spec.keys.iter().find_map(number).unwrap_or(NONE))
}

fn method(forwarding: Forwarding) -> Value {
    Value::Integer(match forwarding {
        Forwarding::Nat => 1,
        Forwarding::Direct => 2,
        Forwarding::Tunnel { .. } => 3,
    })
}

/// Three columns in a row: the type, the port and the checksum.
fn tunnel(forwarding: Forwarding, place: u32) -> Option<Value> {
    let Forwarding::Tunnel { kind, port, checksum } = forwarding else { return None };
    match place {
        0 => Some(integer(kind + 1)),
        1 => (port != 0).then(|| gauge(port)),
        _ => Some(integer(checksum + 1)),
    }
}

fn is_up(spec: &RealServer, status: &ServerStatus) -> bool {
    match status.health {
        ServerHealth::Up => true,
        ServerHealth::Down => false,
        ServerHealth::Unknown => spec.is_presumed_up(),
    }
}

fn service(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let (spec, status) = (&facts.dump.config.servers[row.inner], &facts.status.services[row.outer]);
    Some(match (column, status.totals) {
        (11, _) => truth(status.error.is_none()),
        (21, _) => {
            gauge(spec.servers.iter().zip(&status.real_servers).filter(|(spec, status)| is_up(spec, status)).count())
        }
        (23, _) => truth(status.quorum),
        (27, Some(totals)) => Value::Gauge(totals.connections as u32),
        (28, Some(totals)) => counter32(totals.packets_in),
        (29, Some(totals)) => counter32(totals.packets_out),
        (30, Some(totals)) => Value::Counter64(totals.bytes_in),
        (31, Some(totals)) => Value::Counter64(totals.bytes_out),
        (38, Some(totals)) => Value::Counter64(totals.connections),
        (39, Some(totals)) => Value::Counter64(totals.packets_in),
        (40, Some(totals)) => Value::Counter64(totals.packets_out),
        _ => configured(spec, column)?,
    })
}

/// A sorry server comes first. `outer` is a place in the configuration, and the index has that in the status.
fn server_rows(facts: &Facts) -> Vec<Row> {
    let mut rows = Vec::new();
    for Row { index, inner: outer, .. } in service_rows(facts) {
        let spec = &facts.dump.config.servers[outer];
        let count = spec.sorry.iter().count() + spec.servers.len();
        rows.extend((0..count).map(|inner| Row { index: vec![index[0], inner as u32 + 1], outer, inner }));
    }
    rows
}

/// What real and sorry servers both have.
struct Common {
    destination: Destination,
    connections: Option<u32>,
    totals: Option<Totals>,
}

fn server(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let service = &facts.dump.config.servers[row.outer];
    let ServiceStatus { real_servers, sorry_server, .. } = &facts.status.services[row.index[0] as usize - 1];
    let Some(place) = row.inner.checked_sub(service.sorry.iter().count()) else {
        let (destination, status) = (service.sorry?, sorry_server.as_ref()?);
        let sorry = Common { destination, connections: status.connections, totals: status.totals };
        return if column == 2 { Some(integer(2)) } else { common(&sorry, column) };
    };
    let (spec, status) = (&service.servers[place], real_servers.get(place)?);
    let check = spec.checks.first();
    let limit = |count: u32| (count > 0).then(|| gauge(count));
    Some(match column {
        2 => integer(1),
        6 => truth(is_up(spec, status)),
        7 => integer(if status.in_pool && is_up(spec, status) { status.weight } else { spec.destination.weight }),
        8 => limit(spec.destination.upper_threshold)?,
        9 => limit(spec.destination.lower_threshold)?,
        10 => truth(!spec.inhibit),
        11 => program(spec.notify_up.as_deref())?,
        12 => program(spec.notify_down.as_deref())?,
        13 => gauge(if is_up(spec, status) { 0 } else { 1 }),
        41 => text(check?.virtualhost.as_ref()?),
        42 => truth(!spec.is_presumed_up()),
        43 => gauge(check?.retry),
        46 => gauge(check?.period.as_secs()),
        50 => gauge(check?.period.as_micros()),
        51 => gauge(check?.timeout.as_micros()),
        55 => text(spec.snmp_name.as_ref()?),
        _ => common(
            &Common { destination: spec.destination, connections: status.connections, totals: status.totals },
            column,
        )?,
    })
}

fn common(Common { destination, connections, totals }: &Common, column: u32) -> Option<Value> {
    Some(match (column, totals) {
        (3, _) => address_type(Family::of(destination.address.ip())),
        (4, _) => address(destination.address.ip()),
        (5, _) => gauge(destination.address.port()),
        (14, Some(totals)) => Value::Gauge(totals.connections as u32),
        (15, _) => gauge((*connections)?),
        (18, Some(totals)) => counter32(totals.packets_in),
        (19, Some(totals)) => counter32(totals.packets_out),
        (20, Some(totals)) => Value::Counter64(totals.bytes_in),
        (21, Some(totals)) => Value::Counter64(totals.bytes_out),
        (27, Some(totals)) => Value::Counter64(totals.connections),
        (28, Some(totals)) => Value::Counter64(totals.packets_in),
        (29, Some(totals)) => Value::Counter64(totals.packets_out),
        (40, _) => method(destination.forwarding),
        (52..=54, _) => tunnel(destination.forwarding, column - 52)?,
        _ => return None,
    })
}

fn sync_daemon(facts: &Facts, _: &Row, column: u32) -> Option<Value> {
    let daemon = facts.dump.config.global.sync_daemon.as_ref();
    if column == 1 {
        return Some(truth(daemon.is_some()));
    }
    let settings = &daemon?.settings;
    Some(match column {
        2 => text(&settings.interface),
        3 => text(daemon?.instance.as_ref()?),
        4 => integer(settings.id),
        5 => integer(settings.max_length),
        6 => integer(settings.port),
        7 => integer(settings.ttl),
        8 => address_type(Family::of(settings.group?)),
        _ => address(settings.group?),
    })
}

fn timeout(facts: &Facts, _: &Row, column: u32) -> Option<Value> {
    let timeouts = facts.dump.config.global.balancer.timeouts;
    let seconds = [timeouts.tcp, timeouts.tcp_fin, timeouts.udp][column as usize - 1];
    (seconds > 0).then(|| integer(seconds))
}
