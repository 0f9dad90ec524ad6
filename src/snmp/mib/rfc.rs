//! VRRP-MIB (RFC 2787) and VRRPV3-MIB (RFC 6527). As under keepalived, the second has version 2's instances too.

use std::net::{IpAddr, Ipv4Addr};

use super::vrrp::auth_type;
use super::{address, counter32, gauge, integer, scalars, truth};
use crate::model::config::{Instance, Version};
use crate::model::dump::RouterFacts;
use crate::model::snmp::Facts;
use crate::model::vrrp::State;
use crate::snmp::pdu::{Oid, Value};
use crate::snmp::view::{Row, Table};
use crate::sys::ip::octets;

/// A RowStatus, an administrative state that is up, and the protocol IP.
const ACTIVE: Value = Value::Integer(1);
const HUNDREDTHS: u64 = 100;

pub const VERSION_2: &[Table] = &[
    Table {
        entry: &[1],
        last_column: 2,
        rows: scalars,
        cell: |facts, _, column| {
            Some(if column == 1 { integer(2) } else { truth(facts.dump.config.global.snmp.traps) })
        },
    },
    Table { entry: &[1, 3, 1], last_column: 15, rows: |facts| routers(facts, Version::V2), cell: operation_2 },
    Table { entry: &[1, 4, 1], last_column: 2, rows: |facts| addresses(facts, Version::V2), cell: row_status },
    Table {
        entry: &[2],
        last_column: 3,
        rows: scalars,
        cell: |facts, _, column| Some(counter32(errors(facts, column))),
    },
    Table { entry: &[2, 4, 1], last_column: 12, rows: |facts| routers(facts, Version::V2), cell: statistic_2 },
];

pub const VERSION_3: &[Table] = &[
    Table { entry: &[1, 1, 1, 1], last_column: 13, rows: |facts| routers(facts, Version::V3), cell: operation_3 },
    Table { entry: &[1, 1, 2, 1], last_column: 2, rows: |facts| addresses(facts, Version::V3), cell: row_status },
    Table {
        entry: &[1, 2],
        last_column: 4,
        rows: scalars,
        cell: |facts, _, column| {
            Some(if column == 4 { start_stamp(facts) } else { Value::Counter64(errors(facts, column)) })
        },
    },
    Table { entry: &[1, 2, 5, 1], last_column: 13, rows: |facts| routers(facts, Version::V3), cell: statistic_3 },
];

/// The instance's row in the MIB of this version, if it has one.
pub fn index(spec: &Instance, mib: Version, link_index: &dyn Fn(&str) -> Option<u32>) -> Option<Oid> {
    let (link, vrid) = (link_index(spec.interface.as_ref()?)?, spec.vrid.get().into());
    match mib {
        Version::V2 => (spec.options.version == Version::V2).then(|| vec![link, vrid]),
        Version::V3 => Some(vec![link, vrid, spec.family.pick(1, 2)]),
    }
}

pub fn ipv4(ip: Option<IpAddr>) -> Value {
    Value::Ip(if let Some(IpAddr::V4(ip)) = ip { ip } else { Ipv4Addr::UNSPECIFIED })
}

fn routers(facts: &Facts, mib: Version) -> Vec<Row> {
    let link_index = |name: &str| Some(facts.links.get(name)?.index);
    let row = |(outer, router): (usize, &RouterFacts)| {
        Some(Row { index: index(&router.spec, mib, &link_index)?, outer, inner: 0 })
    };
    facts.dump.routers.iter().enumerate().filter_map(row).collect()
}

fn addresses(facts: &Facts, mib: Version) -> Vec<Row> {
    let mut rows = Vec::new();
    for Row { index, outer, .. } in routers(facts, mib) {
        for (inner, &ip) in facts.dump.routers[outer].spec.advertised.iter().enumerate() {
            let index = index.iter().copied().chain(octets(ip).iter().map(|&octet| octet.into())).collect();
            rows.push(Row { index, outer, inner });
        }
    }
    rows
}

fn row_status(_: &Facts, _: &Row, column: u32) -> Option<Value> {
    (column == 2).then_some(ACTIVE)
}

/// Of the checksum, the version and the VRID, over all instances.
fn errors(facts: &Facts, column: u32) -> u64 {
    let dropped =
        |reason: &str| facts.status.instances.iter().filter_map(|status| status.adverts_dropped.get(reason)).sum();
    match column {
        1 => dropped("checksum"),
        2 => dropped("version"),
        _ => facts.status.stray_adverts.values().sum(),
    }
}

/// The master agent's uptime when the counters began.
fn start_stamp(facts: &Facts) -> Value {
    Value::Ticks((facts.status.started.saturating_sub(facts.master_started) * HUNDREDTHS) as u32)
}

fn state(state: State) -> Value {
    Value::Integer(match state {
        State::Init | State::Fault => 1,
        State::Backup => 2,
        State::Master => 3,
    })
}

fn master(router: &RouterFacts) -> Option<IpAddr> {
    if router.state == State::Master { router.source } else { router.master.as_ref()?.address }
}

fn mac(spec: &Instance, facts: &Facts) -> Option<Value> {
    let of_link = || Some(facts.links.get(spec.interface.as_ref()?)?.mac);
    Some(Value::Octets(spec.vmac.as_ref().map(|vmac| vmac.mac).or_else(of_link)?.to_vec()))
}

fn operation_2(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let router @ RouterFacts { spec, .. } = &facts.dump.routers[row.outer];
    Some(match column {
        2 => mac(spec, facts)?,
        3 => state(router.state),
        4 | 14 | 15 => ACTIVE,
        5 => integer(spec.priority.get()),
        6 => integer(spec.advertised.len()),
        7 => ipv4(master(router)),
        8 => ipv4(router.source),
        9 => integer(auth_type(&spec.auth) + 1),
        11 => integer(spec.interval.as_secs()),
        12 => truth(spec.preempt),
        13 => start_stamp(facts),
        _ => return None,
    })
}

fn statistic_2(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let counters = &facts.dump.routers[row.outer].counters;
    let columns = [
        counters.become_master,
        counters.advert_rcvd,
        counters.advert_interval_err,
        counters.auth_failure,
        counters.ip_ttl_err,
        counters.pri_zero_rcvd,
        counters.pri_zero_sent,
        counters.invalid_type_rcvd,
        counters.addr_list_err,
        counters.invalid_authtype,
        counters.authtype_mismatch,
        counters.packet_len_err,
    ];
    columns.get(column as usize - 1).copied().map(counter32)
}

fn operation_3(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let router @ RouterFacts { spec, .. } = &facts.dump.routers[row.outer];
    Some(match column {
        3 => address(master(router).unwrap_or(spec.family.unspecified())),
        4 => address(router.source.unwrap_or(spec.family.unspecified())),
        5 => mac(spec, facts)?,
        6 => state(router.state),
        7 => gauge(spec.priority.get()),
        8 => integer(spec.advertised.len()),
        9 => integer(spec.interval.as_millis() / 10),
        10 => truth(spec.preempt),
        11 => truth(spec.accept),
        12 if matches!(router.state, State::Init | State::Fault) => Value::Ticks(0),
        12 => Value::Ticks((facts.status.time.saturating_sub(facts.status.started) * HUNDREDTHS) as u32),
        13 => ACTIVE,
        _ => return None,
    })
}

fn statistic_3(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let RouterFacts { spec, counters, .. } = &facts.dump.routers[row.outer];
    Some(match column {
        1 => counter32(counters.become_master),
        2 => Value::Integer(facts.takeovers[row.outer] as i32),
        3 => Value::Counter64(counters.advert_rcvd),
        4 => Value::Counter64(counters.advert_interval_err),
        5 => Value::Counter64(counters.ip_ttl_err),
        6 => Value::Integer(
            match facts.status.instances[row.outer].mismatch.as_ref().map(|mismatch| &*mismatch.reason) {
                Some("ttl") => 1,
                Some("version") => 2,
                Some("checksum") => 3,
                _ => 0,
            },
        ),
        7 => Value::Counter64(counters.pri_zero_rcvd),
        8 => Value::Counter64(counters.pri_zero_sent),
        9 => Value::Counter64(counters.invalid_type_rcvd),
        10 => Value::Counter64(counters.addr_list_err),
        11 => Value::Counter64(counters.packet_len_err),
        12 => start_stamp(facts),
        _ => gauge(spec.interval.as_millis()),
    })
}
