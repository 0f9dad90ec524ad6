//! Reads format 1 of `ledger` and `config`.

use std::sync::Arc;

use serde::Deserialize;

use super::file::Unusable;
use crate::config;
use crate::daemon::options::Options;
use crate::model::Map;
use crate::model::config::Config;
use crate::model::holding::LinkAddress;
use crate::model::record::{Balancing, Owned, OwnedAddress, Record, Setting};
use crate::model::tree::from_json;
use crate::plan::Accepted;
use crate::sys::ipvs::ServiceKey;
use crate::sys::link::{Assigned, Link};
use crate::sys::monitor::Snapshot;
use crate::sys::netlink::{Attributes, Message};

/// The size of `struct ifaddrmsg`.
const ADDRESS_HEADER: usize = 8;

#[derive(Deserialize)]
struct Ledger {
    /// By description.
    entries: Map<String, Undo>,
}

/// How to undo one change. The members that it has show its kind.
#[derive(Deserialize)]
struct Undo {
    /// An rtnetlink request, and its body in hexadecimal.
    request: Option<u16>,
    body: Option<String>,
    /// A setting, and the value that it had.
    sysctl: Option<String>,
    value: Option<String>,
    guard: Option<String>,
    service: Option<String>,
    table: Option<String>,
    sync_daemon: Option<bool>,
}

/// The text is the configuration after its includes and its preprocessor. Errors in it do not matter, since
/// they come from files that it can no longer find.
pub fn config(bytes: &[u8], options: &Options) -> Result<Accepted, Unusable> {
    let text = str::from_utf8(bytes).map_err(|_| Unusable::Damaged)?;
    let loaded = options.halves.select(config::load_expanded(&options.config, text));
    Ok(Accepted { config: Arc::new(loaded.config), sources: loaded.sources })
}

/// `old` is the configuration that the ledger was written for.
pub fn record(bytes: &[u8], old: Option<&Config>, kernel: &Snapshot) -> Result<Record, Unusable> {
    let mut record = Record::default();
    for (description, undo) in from_json::<Ledger>(bytes)?.entries {
        record.owned.extend(entry(&description, undo, old, kernel)?);
    }
    // An owner's VIP was left out of the ledger if it was the host's own.
    for vip in old.iter().flat_map(|old| &old.instances).flat_map(|spec| &spec.resources.addresses) {
        let Some(&Link { index: link, .. }) = link_named(&vip.item.dev, kernel) else { continue };
        let ip = vip.item.address.prefix.ip;
        let is_there = kernel.addresses.iter().any(|found| found.link == link && found.prefix.ip == ip);
        if is_there && !record.owned.contains(&Owned::address(link, &vip.item.address)) {
            record.host_addresses.insert(LinkAddress { link, ip });
        }
    }
    Ok(record)
}

/// `None` where there is nothing to undo.
fn entry(description: &str, undo: Undo, old: Option<&Config>, kernel: &Snapshot) -> Result<Option<Owned>, Unusable> {
    let balancing = match undo {
        Undo { request: Some(libc::RTM_DELLINK), .. } => return Ok(vmac(description, kernel)),
        Undo { request: Some(kind), body: Some(body), .. } => {
            return request(description, kind, &body).map(Some).ok_or(Unusable::Damaged);
        }
        // Every setting that an instance needed was listed, but only one that was 0 was changed.
        Undo { sysctl: Some(path), value: Some(value), .. } => {
            return Ok(setting(&path, kernel).filter(|_| value == "0"));
        }
        Undo { guard: Some(table), .. } => return Ok(Some(Owned::Filter(table))),
        Undo { service: Some(key), .. } => Balancing::Service(ServiceKey::parse(&key).ok_or(Unusable::Damaged)?),
        Undo { table: Some(table), .. } => Balancing::Table(table),
        Undo { sync_daemon: Some(true), .. } => {
            let daemon = old.and_then(|old| old.global.sync_daemon.as_ref());
            Balancing::SyncDaemon(daemon.map(|daemon| daemon.settings.clone()).unwrap_or_default())
        }
        _ => return Err(Unusable::Damaged),
    };
    Ok(Some(Owned::Balancer(balancing)))
}

fn link_named<'a>(name: &str, kernel: &'a Snapshot) -> Option<&'a Link> {
    kernel.links.iter().find(|link| link.name == name)
}

fn vmac(description: &str, kernel: &Snapshot) -> Option<Owned> {
    let name = description.strip_prefix("VMAC ")?;
    Some(Owned::Vmac { name: name.to_owned(), base: link_named(name, kernel)?.macvlan_of? })
}

fn request(description: &str, kind: u16, hexadecimal: &str) -> Option<Owned> {
    let byte = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let body: Vec<u8> = hexadecimal.as_bytes().chunks(2).map(byte).collect::<Option<_>>()?;
    if kind != libc::RTM_DELADDR {
        let (description, _digest) = description.rsplit_once(" (")?;
        return Some(Owned::Routing { description: description.to_owned(), removal: Message { kind, flags: 0, body } });
    }
    let Assigned { link, prefix, .. } = Assigned::parse(&body)?;
    let other_end = prefix.family().read(Attributes::after(&body, ADDRESS_HEADER).get(libc::IFA_ADDRESS)?)?;
    Some(Owned::Address(OwnedAddress { link, prefix, peer: Some(other_end).filter(|peer| *peer != prefix.ip) }))
}

fn setting(path: &str, kernel: &Snapshot) -> Option<Owned> {
    let Some((interface, name)) = path.strip_prefix("ipv4/conf/").and_then(|rest| rest.split_once('/')) else {
        return Some(Owned::Setting(Setting { link: None, name: path.to_owned(), value: 1, was: 0 }));
    };
    let value = if name == "arp_announce" { 2 } else { 1 };
    Some(Owned::Setting(Setting {
        link: Some(link_named(interface, kernel)?.index),
        name: name.to_owned(),
        value,
        was: 0,
    }))
}
