//! KEEPALIVED-MIB::vrrp: groups, instances and addresses.

use std::net::Ipv4Addr;

use super::{address, address_type, gauge, integer, nested, numbered, program, text, truth};
use crate::model::config::{Auth, Hooks, Instance, Version};
use crate::model::dump::RouterFacts;
use crate::model::snmp::Facts;
use crate::model::vrrp::State;
use crate::snmp::pdu::Value;
use crate::snmp::view::{Row, Table};
use crate::sys::ip::Family;

pub const TABLES: &[Table] = &[
    Table { entry: &[1, 1], last_column: 11, rows: |facts| numbered(0..facts.dump.config.groups.len()), cell: group },
    Table {
        entry: &[2, 1],
        last_column: 2,
        rows: |facts| nested(facts.dump.config.groups.iter().map(|group| group.members.len())),
        cell: |facts, row, column| (column == 2).then(|| text(&facts.dump.config.groups[row.outer].members[row.inner])),
    },
    Table { entry: &[3, 1], last_column: 35, rows: |facts| numbered(0..facts.dump.routers.len()), cell: instance },
    Table { entry: &[6, 1], last_column: 12, rows: address_rows, cell: held_address },
];

/// A VrrpState. `None` is a stop.
pub fn state(state: Option<State>) -> Value {
    Value::Integer(match state {
        Some(State::Init) => 0,
        Some(State::Backup) => 1,
        Some(State::Master) => 2,
        Some(State::Fault) => 3,
        None => 5,
    })
}

pub fn initial_state(spec: &Instance) -> Value {
    state(Some(if spec.starts_master { State::Master } else { State::Backup }))
}

fn has_scripts(hooks: &Hooks) -> bool {
    [&hooks.master, &hooks.backup, &hooks.fault, &hooks.stop, &hooks.any].iter().any(|script| script.is_some())
}

fn mails(hooks: &Hooks, facts: &Facts) -> Value {
    truth(hooks.mail.or(facts.dump.config.global.mail_vrrp).unwrap_or(false))
}

fn group(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let group = &facts.dump.config.groups[row.outer];
    Some(match column {
        2 => text(&group.name),
        3 => state(Some(facts.dump.routers.iter().find(|router| group.members.contains(&router.spec.name))?.state)),
        4 => mails(&group.hooks, facts),
        5 => truth(has_scripts(&group.hooks)),
        6 => program(group.hooks.master.as_ref())?,
        7 => program(group.hooks.backup.as_ref())?,
        8 => program(group.hooks.fault.as_ref())?,
        9 => program(group.hooks.any.as_ref())?,
        10 => truth(group.member_weights),
        11 => program(group.hooks.stop.as_ref())?,
        _ => return None,
    })
}

fn instance(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let RouterFacts { spec, state: now, priority, .. } = &facts.dump.routers[row.outer];
    let (hooks, is_version_2) = (&spec.hooks, spec.options.version == Version::V2);
    let sync = facts.dump.config.global.sync_daemon.as_ref().filter(|sync| sync.instance.as_ref() == Some(&spec.name));
    Some(match column {
        2 => text(&spec.name),
        3 => gauge(spec.vrid.get()),
        4 => state(Some(*now)),
        5 => initial_state(spec),
        // The wanted state.
        6 => state(Some(if *now == State::Master { State::Master } else { State::Backup })),
        7 => integer(spec.priority.get()),
        8 => integer(*priority),
        9 => truth(*now == State::Master),
        10 => text(spec.vmac.as_ref().map(|vmac| &vmac.name).or(spec.interface.as_ref())?),
        11 => truth(!spec.ignore_link),
        12 if is_version_2 => gauge(spec.interval.as_secs()),
        12 => gauge(spec.interval.as_millis() / 10),
        13 => truth(spec.preempt),
        14 => gauge(spec.preempt_delay.as_secs()),
        15 => integer(auth_type(&spec.auth)),
        16 => truth(sync.is_some()),
        17 => text(&sync?.settings.interface),
        18 => text(spec.group.as_ref()?),
        19 => gauge(spec.options.garp.delay.as_secs()),
        20 => mails(hooks, facts),
        21 => truth(has_scripts(hooks)),
        22 => program(hooks.master.as_ref())?,
        23 => program(hooks.backup.as_ref())?,
        24 => program(hooks.fault.as_ref())?,
        25 => program(hooks.stop.as_ref())?,
        26 => program(hooks.any.as_ref())?,
        27 if is_version_2 => integer(0),
        27 => truth(spec.accept),
        28 => truth(spec.promote_secondaries),
        // It does not poll its link.
        29 => truth(false),
        30 => integer(spec.options.version as u8),
        31 => program(hooks.lower_priority.as_ref())?,
        32 => program(hooks.deleted.as_ref())?,
        33 => truth(hooks.reports_deletion),
        34 if spec.peers.is_empty() => address_type(spec.family),
        35 if spec.peers.is_empty() => address(spec.multicast),
        _ => return None,
    })
}

/// As on the wire.
pub fn auth_type(auth: &Auth) -> u8 {
    match auth {
        Auth::None => 0,
        Auth::Pass(_) => 1,
        Auth::Ah(_) => 2,
    }
}

/// The static addresses are those of instance 0.
fn address_rows(facts: &Facts) -> Vec<Row> {
    let held = facts.dump.routers.iter().map(|router| &router.spec.resources);
    let mut rows =
        nested([&facts.dump.config.statics].into_iter().chain(held).map(|resources| resources.addresses.len()));
    for row in &mut rows {
        row.index[0] -= 1;
    }
    rows
}

fn held_address(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let router = row.outer.checked_sub(1).map(|place| &facts.dump.routers[place]);
    let vip = &router.map_or(&facts.dump.config.statics, |router| &router.spec.resources).addresses[row.inner].item;
    let prefix = vip.address.prefix;
    Some(match column {
        2 => address_type(prefix.family()),
        3 => address(prefix.ip),
        4 if prefix.family() == Family::V4 => address(vip.address.broadcast.unwrap_or(Ipv4Addr::UNSPECIFIED.into())),
        5 => gauge(prefix.length),
        // An InetScopeType.
        6 => Value::Integer(match vip.address.scope {
            libc::RT_SCOPE_HOST => 1,
            libc::RT_SCOPE_LINK => 2,
            libc::RT_SCOPE_SITE => 5,
            _ => 14,
        }),
        7 => integer(facts.links.get(&vip.dev)?.index),
        8 => text(&vip.dev),
        9 => text(vip.address.label.as_ref()?),
        10 => truth(router.is_none_or(|router| router.state == State::Master)),
        11 => truth(router.is_some_and(|router| router.spec.advertised.contains(&prefix.ip))),
        12 => address(vip.address.peer?.ip),
        _ => return None,
    })
}
