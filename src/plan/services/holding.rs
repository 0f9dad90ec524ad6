//! `hold_address`: which services' addresses this director holds, for a routing daemon to announce.

use std::net::IpAddr;

use super::orders::is_named;
use super::{Entry, Services};
use crate::model::Set;
use crate::model::status::HoldStatus;
use crate::plan::links::LinkCache;
use crate::plan::turn::Turn;
use crate::sys::ip::Prefix;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct HeldAddress {
    pub device: Box<str>,
    pub ip: IpAddr,
}

impl HeldAddress {
    fn is_present(&self, links: &LinkCache) -> bool {
        links.link(&self.device).is_some_and(|link| links.has(link.index, Prefix::host(self.ip)))
    }
}

fn addresses(entry: &Entry) -> Vec<HeldAddress> {
    let Some(device) = &entry.spec.hold_address else { return Vec::new() };
    entry.spec.addresses().map(|address| HeldAddress { device: device.clone(), ip: address.ip() }).collect()
}

impl Services {
    /// An address of several services is held while any can serve, and none has yielded. Returns whether `held`
    /// has changed.
    pub fn choose_held(&mut self, turn: &mut Turn) -> bool {
        let is_settled = self.is_settled();
        let (mut held, mut yielded) = (Set::default(), Set::default());
        for entry in self.entries.values_mut().filter(|entry| entry.spec.hold_address.is_some()) {
            entry.was_written |= is_settled && entry.checker.is_some();
            self.quorums_changed |= !entry.was_written;
            if entry.memory.yielded {
                yielded.extend(addresses(entry));
            } else if entry.was_written && entry.memory.quorum == Some(true) {
                held.extend(addresses(entry));
            }
        }
        held.retain(|address| !yielded.contains(address) && !self.unserved.contains_key(&address.ip));
        for (these, others, verb) in [(&held, &self.held, "held on"), (&self.held, &held, "withdrawn from")] {
            for HeldAddress { device, ip } in these.iter().filter(|address| !others.contains(*address)) {
                turn.event(&ip.to_string(), &format!("{verb} {device}"));
            }
        }
        std::mem::replace(&mut self.held, held) != self.held
    }

    /// The services with `hold_address` that an operator's word stands for; all for `None`.
    pub fn holders(&self, name: Option<&str>) -> Vec<String> {
        let holders = self.entries().filter(|entry| entry.spec.hold_address.is_some());
        holders.map(|entry| entry.spec.name.clone()).filter(|own| name.is_none_or(|name| is_named(own, name))).collect()
    }

    pub fn set_yielded(&mut self, names: &[String], yielded: bool, turn: &mut Turn) {
        self.quorums_changed = true;
        turn.memory_changed = true;
        for name in names {
            if let Some(entry) = self.entries.get_mut(name).filter(|entry| entry.memory.yielded != yielded) {
                entry.memory.yielded = yielded;
                turn.event(name, if yielded { "the operator asks it to yield" } else { "the operator lets it resume" });
            }
        }
    }

    /// With `is_final`, the host has done all that it can.
    pub fn hold_status(&self, name: &str, links: &LinkCache, is_final: bool) -> Option<HoldStatus> {
        let entry = self.entries.get(name)?;
        let (device, addresses) = (entry.spec.hold_address.as_deref()?, addresses(entry));
        let error = addresses.iter().filter(|_| is_final).find_map(|address| {
            let ip = address.ip;
            match (self.held.contains(address), links.has_ip(ip)) {
                (true, false) => Some(format!("{ip} cannot be put on {device}; make that device, or see the log")),
                (false, true) => Some(format!(
                    "{ip} cannot be withdrawn, because something else has put it on this host; remove it there"
                )),
                _ => None,
            }
        });
        let held = addresses.iter().all(|address| address.is_present(links));
        Some(HoldStatus { device: device.into(), error, held, yielded: entry.memory.yielded })
    }
}
