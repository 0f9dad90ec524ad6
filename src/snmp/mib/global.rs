//! KEEPALIVED-MIB::global.

use std::net::IpAddr;

use super::{address, address_type, gauge, numbered, scalars, text, truth};
use crate::model::snmp::Facts;
use crate::runtime::program::VERSION;
use crate::snmp::pdu::Value;
use crate::snmp::view::{Row, Table};
use crate::sys::ip::Family;

pub const TABLES: &[Table] = &[
    Table { entry: &[], last_column: 11, rows: scalars, cell: global },
    Table { entry: &[3], last_column: 10, rows: scalars, cell: mail },
    Table {
        entry: &[3, 5, 1],
        last_column: 2,
        rows: |facts| numbered(0..facts.dump.config.global.mail.to.len()),
        cell: |facts, row, column| (column == 2).then(|| text(&facts.dump.config.global.mail.to[row.outer])),
    },
];

fn global(facts: &Facts, _: &Row, column: u32) -> Option<Value> {
    const BY_NETLINK: Value = Value::Integer(1);
    let global = &facts.dump.config.global;
    Some(match column {
        1 => text(&format!("Keepalived v2.2.7 (compatible implementation: {VERSION})")),
        2 => text(&global.router_id),
        4 => truth(global.snmp.traps),
        5 => BY_NETLINK,
        6 => truth(global.balancer.flush_at_start),
        // ipvs64BitStats, and dynamicInterfaces.
        7 | 10 => truth(true),
        8 => text(facts.status.net_namespace.as_deref().unwrap_or_default()),
        // dbus
        9 => truth(false),
        11 => truth(global.balancer.flush_at_stop),
        _ => return None,
    })
}

fn mail(facts: &Facts, _: &Row, column: u32) -> Option<Value> {
    const UNSET: Value = Value::Integer(3);
    let global = &facts.dump.config.global;
    let relay = || global.mail.server.as_ref()?.parse::<IpAddr>().ok();
    Some(match column {
        1 => address_type(Family::of(relay()?)),
        2 => address(relay()?),
        3 => gauge(global.mail.timeout.as_secs()),
        4 => text(&global.mail.from),
        6 => gauge(global.mail.port()),
        7 => truth(!global.no_fault_mail),
        9 => global.mail_vrrp.map_or(UNSET, truth),
        10 => global.mail_checks.map_or(UNSET, truth),
        _ => return None,
    })
}
