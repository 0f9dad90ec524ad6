//! The MIBs' tables. Each arm of a `cell` is a column, in the MIB's numbering.

pub mod checker;
mod global;
pub mod rfc;
mod trackers;
pub mod vrrp;

use std::net::IpAddr;

use super::pdu::Value;
use super::view::{Row, Table};
use crate::model::config::{Command, Snmp};
use crate::model::snmp::Facts;
use crate::sys::ip::{self, Family};

pub const GLOBAL: &[u32] = &[1, 3, 6, 1, 4, 1, 9586, 100, 5, 1];
pub const VRRP: &[u32] = &[1, 3, 6, 1, 4, 1, 9586, 100, 5, 2];
pub const CHECK: &[u32] = &[1, 3, 6, 1, 4, 1, 9586, 100, 5, 3];
pub const RFC2787: &[u32] = &[1, 3, 6, 1, 2, 1, 68];
pub const RFC6527: &[u32] = &[1, 3, 6, 1, 2, 1, 207];

pub struct Subtree {
    pub root: &'static [u32],
    pub tables: &'static [Table],
}

/// Those that are switched on.
pub fn subtrees(snmp: &Snmp) -> Vec<Subtree> {
    let all = [
        (snmp.rfcv2, RFC2787, rfc::VERSION_2),
        (snmp.rfcv3, RFC6527, rfc::VERSION_3),
        (snmp.vrrp || snmp.checker, GLOBAL, global::TABLES),
        (snmp.vrrp, VRRP, vrrp::TABLES),
        (snmp.vrrp, VRRP, trackers::TABLES),
        (snmp.checker, CHECK, checker::TABLES),
    ];
    all.into_iter().filter(|(is_on, ..)| *is_on).map(|(_, root, tables)| Subtree { root, tables }).collect()
}

fn scalars(_: &Facts) -> Vec<Row> {
    vec![Row { index: vec![0], outer: 0, inner: 0 }]
}

/// Rows that are numbered from 1, for these places.
fn numbered(places: impl Iterator<Item = usize>) -> Vec<Row> {
    places.zip(1..).map(|(outer, number)| Row { index: vec![number], outer, inner: 0 }).collect()
}

/// The same with two numbers, for lists of these lengths.
fn nested(lengths: impl Iterator<Item = usize>) -> Vec<Row> {
    let row = |outer: usize, inner: usize| Row { index: vec![outer as u32 + 1, inner as u32 + 1], outer, inner };
    lengths.enumerate().flat_map(|(outer, length)| (0..length).map(move |inner| row(outer, inner))).collect()
}

/// A DisplayString holds no more than 255 bytes.
pub fn text(text: &str) -> Value {
    Value::Octets(text.bytes().take(255).collect())
}

/// A TruthValue, and every other pair that has 1 for yes and 2 for no.
pub fn truth(holds: bool) -> Value {
    Value::Integer(if holds { 1 } else { 2 })
}

pub fn integer(number: impl TryInto<i32>) -> Value {
    Value::Integer(number.try_into().unwrap_or(i32::MAX))
}

pub fn gauge(number: impl TryInto<u32>) -> Value {
    Value::Gauge(number.try_into().unwrap_or(u32::MAX))
}

/// It wraps.
fn counter32(count: u64) -> Value {
    Value::Counter32(count as u32)
}

/// An InetAddressType.
pub fn address_type(family: Family) -> Value {
    Value::Integer(family.pick(1, 2))
}

pub fn address(ip: IpAddr) -> Value {
    Value::Octets(ip::octets(ip).to_vec())
}

/// Its arguments are left out, since they may be secrets.
fn program(command: Option<&Command>) -> Option<Value> {
    Some(text(&format!("'{}'", command?.program())))
}
