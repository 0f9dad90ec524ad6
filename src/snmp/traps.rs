//! The variables of each trap. KEEPALIVED-MIB's name their columns with no index, as keepalived's do.

use super::mib::{self, CHECK, GLOBAL, RFC2787, RFC6527, VRRP, checker, rfc, vrrp};
use super::pdu::{Binding, Value};
use crate::model::config::{Global, Version};
use crate::model::snmp::{Flaw, PoolState, Trap};
use crate::sys::ip::Family;

/// snmpTrapOID.0
const TRAP_NAME: &[u32] = &[1, 3, 6, 1, 6, 3, 1, 1, 4, 1, 0];
const QUORUM_AT_STOP: Value = Value::Integer(3);

/// A trap whose name and variables are all below one root.
struct Message {
    root: &'static [u32],
    bindings: Vec<Binding>,
}

impl Message {
    fn new(root: &'static [u32], name: &[u32]) -> Message {
        Message { root, bindings: vec![(TRAP_NAME.to_vec(), Value::Oid([root, name].concat()))] }
    }

    fn with(mut self, name: &[u32], value: Value) -> Message {
        self.bindings.push(([self.root, name].concat(), value));
        self
    }

    fn with_service(mut self, PoolState { spec, .. }: &PoolState) -> Message {
        let columns: &[u32] = if spec.group().is_some() { &[2, 3, 8] } else { &[2, 4, 5, 6, 7, 8] };
        for &column in columns {
            if let Some(value) = checker::configured(spec, column) {
                self = self.with(&[3, 1, column], value);
            }
        }
        self
    }

    fn with_counts(self, pool: &PoolState) -> Message {
        self.with(&[3, 1, 21], mib::gauge(pool.servers_up)).with(&[3, 1, 20], mib::gauge(pool.spec.servers.len()))
    }
}

/// One list of variables for each MIB that is switched on and has such a trap.
pub fn messages(trap: &Trap, global: &Global, link_index: &dyn Fn(&str) -> Option<u32>) -> Vec<Vec<Binding>> {
    let enabled = mib::subtrees(&global.snmp);
    let candidates = [of_keepalived(trap, global), of_version_2(trap, link_index), of_version_3(trap, link_index)];
    let wanted =
        candidates.into_iter().flatten().filter(|message| enabled.iter().any(|subtree| subtree.root == message.root));
    wanted.map(|message| message.bindings).collect()
}

fn of_keepalived(trap: &Trap, global: &Global) -> Option<Message> {
    let mut message = match trap {
        Trap::Group(name, state) => {
            Message::new(VRRP, &[10, 0, 1]).with(&[1, 1, 2], mib::text(name)).with(&[1, 1, 3], vrrp::state(*state))
        }
        Trap::Instance(spec, state) => Message::new(VRRP, &[10, 0, 2])
            .with(&[3, 1, 2], mib::text(&spec.name))
            .with(&[3, 1, 4], vrrp::state(*state))
            .with(&[3, 1, 5], vrrp::initial_state(spec)),
        Trap::Server { pool, address, is_up } => Message::new(CHECK, &[5, 0, 1])
            .with(&[4, 1, 3], mib::address_type(Family::of(address.ip())))
            .with(&[4, 1, 4], mib::address(address.ip()))
            .with(&[4, 1, 5], mib::gauge(address.port()))
            .with(&[4, 1, 6], mib::truth(*is_up))
            .with_service(pool)
            .with_counts(pool),
        Trap::Quorum(pool, is_met) => Message::new(CHECK, &[5, 0, 2])
            .with_service(pool)
            .with(&[3, 1, 23], is_met.map_or(QUORUM_AT_STOP, mib::truth))
            .with(&[3, 1, 22], mib::gauge(pool.spec.quorum))
            .with_counts(pool),
        Trap::NewMaster { .. } | Trap::BadAdvert { .. } => return None,
    };
    message.bindings.push(([GLOBAL, &[2, 0]].concat(), mib::text(&global.router_id)));
    Some(message)
}

fn of_version_2(trap: &Trap, link_index: &dyn Fn(&str) -> Option<u32>) -> Option<Message> {
    match trap {
        Trap::NewMaster { spec, source, .. } => {
            let index = rfc::index(spec, Version::V2, link_index)?;
            Some(Message::new(RFC2787, &[0, 1]).with(&[&[1, 3, 1, 7], &index[..]].concat(), rfc::ipv4(Some(*source))))
        }
        Trap::BadAdvert { spec, source, flaw } if spec.options.version == Version::V2 => {
            let kind = match flaw {
                Flaw::UnknownAuthType => 1,
                Flaw::OtherAuthType => 2,
                Flaw::WrongSecret => 3,
                Flaw::Ttl | Flaw::Version | Flaw::Checksum => return None,
            };
            Some(
                Message::new(RFC2787, &[0, 2])
                    .with(&[1, 5, 0], rfc::ipv4(Some(*source)))
                    .with(&[1, 6, 0], Value::Integer(kind)),
            )
        }
        _ => None,
    }
}

fn of_version_3(trap: &Trap, link_index: &dyn Fn(&str) -> Option<u32>) -> Option<Message> {
    let (Trap::NewMaster { spec, source, .. } | Trap::BadAdvert { spec, source, .. }) = trap else { return None };
    let index = rfc::index(spec, Version::V3, link_index)?;
    let cell = |column: &[u32]| [column, &index].concat();
    let error = match trap {
        Trap::NewMaster { reason, .. } => {
            let message = Message::new(RFC6527, &[0, 1]).with(&cell(&[1, 1, 1, 1, 3]), mib::address(*source));
            return Some(message.with(&cell(&[1, 2, 5, 1, 2]), Value::Integer(*reason as i32)));
        }
        Trap::BadAdvert { flaw: Flaw::Ttl, .. } => 1,
        Trap::BadAdvert { flaw: Flaw::Version, .. } => 2,
        Trap::BadAdvert { flaw: Flaw::Checksum, .. } => 3,
        _ => return None,
    };
    Some(Message::new(RFC6527, &[0, 2]).with(&cell(&[1, 2, 5, 1, 6]), Value::Integer(error)))
}
