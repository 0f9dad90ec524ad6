//! A model of the kernel that knows who made each thing.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use super::site::{INTERFACE, host};
use crate::model::Map;
use crate::model::pool::Member;
use crate::sys::clock::Moment;
use crate::sys::ip::{Mac, Prefix};
use crate::sys::ipvs::ServiceKey;
use crate::sys::link::{Assigned, FOREVER, Link, LinkIndex, MacvlanMode};
use crate::sys::monitor::{Change, Snapshot};
use crate::sys::netlink::{Attributes, EXCLUSIVE, Message, u32_at};

pub const BASE: LinkIndex = 2;
const ADDRESS_HEADER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Maker {
    Daemon,
    /// A master takes such an address over if its configuration names it.
    Administrator,
    /// The administrator's, but a first start has found it among the VIPs, and so may sweep it.
    Disputed,
    /// The host's own, whatever the configuration says.
    Host,
}

pub struct AddressEntry {
    pub maker: Maker,
    expires: Moment,
}

/// A setting of the base link.
#[derive(Clone, Copy, Default)]
pub struct Sysctl {
    pub value: u8,
    /// What the administrator last wrote.
    pub chosen: u8,
}

#[derive(Default)]
pub struct Kernel {
    pub links: BTreeMap<LinkIndex, (Link, Maker)>,
    pub addresses: BTreeMap<(LinkIndex, Prefix), AddressEntry>,
    /// The bodies of the requests that made them. Only the daemon makes these.
    pub routes: BTreeSet<Vec<u8>>,
    pub rules: BTreeSet<Vec<u8>>,
    pub sysctls: BTreeMap<String, Sysctl>,
    pub filter: Option<Vec<IpAddr>>,
    pub services: Map<ServiceKey, Vec<Member>>,
    /// What the daemon has not heard yet.
    pub changes: Vec<Change>,
    /// IP packets on their way to the peer.
    pub sent: Vec<Vec<u8>>,
    /// The first thing that the daemon has removed or spoilt, and had not made.
    pub trespass: Option<String>,
    last_index: LinkIndex,
}

fn refusal<T>(errno: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(errno))
}

fn assigned(link: LinkIndex, prefix: Prefix, expires: Moment) -> Assigned {
    Assigned { link, prefix, usable: true, secondary: false, permanent: expires == Moment::NEVER }
}

impl Kernel {
    pub fn new(number: usize) -> Kernel {
        let mut kernel = Kernel { last_index: BASE - 1, ..Kernel::default() };
        kernel.add_link(INTERFACE, [2, 0, 0, 0, 0, number as u8], None, Maker::Host);
        kernel.set_enabled(BASE, true);
        kernel.add_link("guest0", [2, 0, 0, 0, 1, number as u8], Some(BASE), Maker::Host);
        kernel.put_address(BASE, Prefix { ip: host(1 + number as u8), length: 24 }, Maker::Host, Moment::NEVER);
        kernel
    }

    pub fn snapshot(&self) -> Snapshot {
        let addresses = self.addresses.iter().map(|(&(link, prefix), entry)| assigned(link, prefix, entry.expires));
        Snapshot { links: self.links.values().map(|(link, _)| link.clone()).collect(), addresses: addresses.collect() }
    }

    pub fn is_up(&self) -> bool {
        self.links[&BASE].0.up
    }

    pub fn has_ip(&self, ip: IpAddr) -> bool {
        self.addresses.keys().any(|(_, prefix)| prefix.ip == ip)
    }

    pub fn add_link(&mut self, name: &str, mac: Mac, base: Option<LinkIndex>, maker: Maker) {
        self.last_index += 1;
        let (index, name) = (self.last_index, name.to_owned());
        let link = Link {
            index,
            name,
            enabled: false,
            up: false,
            mac: Some(mac),
            mtu: 1500,
            group: 0,
            macvlan_of: base,
            macvlan_mode: base.map(|_| MacvlanMode::Bridge),
            ..Link::default()
        };
        self.changes.push(Change::Link(link.clone()));
        self.links.insert(index, (link, maker));
    }

    pub fn make_vmac(&mut self, name: &str, base: LinkIndex, mac: Mac) -> io::Result<bool> {
        if self.links.values().any(|(link, _)| link.name == name) {
            return refusal(libc::EEXIST);
        }
        self.add_link(name, mac, Some(base), Maker::Daemon);
        Ok(true)
    }

    /// Returns who had made it.
    pub fn remove_link(&mut self, index: LinkIndex) -> Option<Maker> {
        let (_, maker) = self.links.remove(&index)?;
        let held: Vec<Prefix> = self.addresses.keys().filter(|key| key.0 == index).map(|key| key.1).collect();
        for prefix in held {
            self.remove_address(index, prefix);
        }
        self.changes.push(Change::LinkGone(index));
        Some(maker)
    }

    /// Like the real kernel, it drops routes without a word.
    pub fn set_enabled(&mut self, index: LinkIndex, enabled: bool) {
        let base_is_up = if index == BASE { enabled } else { self.is_up() };
        for (link, _) in self.links.values_mut() {
            let before = link.clone();
            link.enabled = if link.index == index { enabled } else { link.enabled };
            link.up = link.enabled && base_is_up;
            if *link != before {
                self.changes.push(Change::Link(link.clone()));
            }
        }
        if !base_is_up {
            self.routes.clear();
        }
    }

    pub fn put_address(&mut self, link: LinkIndex, prefix: Prefix, maker: Maker, expires: Moment) {
        self.addresses.insert((link, prefix), AddressEntry { maker, expires });
        self.changes.push(Change::Address(assigned(link, prefix, expires)));
    }

    /// Returns who had made it.
    pub fn remove_address(&mut self, link: LinkIndex, prefix: Prefix) -> Option<Maker> {
        let entry = self.addresses.remove(&(link, prefix))?;
        self.changes.push(Change::AddressGone(assigned(link, prefix, entry.expires)));
        Some(entry.maker)
    }

    pub fn next_expiry(&self) -> Moment {
        self.addresses.values().map(|entry| entry.expires).min().unwrap_or(Moment::NEVER)
    }

    pub fn expire(&mut self, now: Moment) {
        let lapsed: Vec<_> =
            self.addresses.iter().filter(|(_, entry)| entry.expires <= now).map(|(key, _)| *key).collect();
        for (link, prefix) in lapsed {
            self.remove_address(link, prefix);
        }
    }

    pub fn blame(&mut self, maker: Maker, what: String) {
        if matches!(maker, Maker::Administrator | Maker::Host) {
            self.trespass.get_or_insert(what);
        }
    }

    /// One of the daemon's rtnetlink requests.
    pub fn execute(&mut self, request: &Message, now: Moment) -> io::Result<()> {
        let body = &request.body;
        let (is_changed, errno) = match request.kind {
            libc::RTM_NEWADDR => return self.add_address(request, now),
            libc::RTM_DELADDR => {
                let Assigned { link, prefix, .. } = Assigned::parse(body).unwrap();
                let Some(maker) = self.remove_address(link, prefix) else { return refusal(libc::EADDRNOTAVAIL) };
                self.blame(maker, format!("address {prefix}"));
                return Ok(());
            }
            libc::RTM_SETLINK => {
                let (index, flags) = (u32_at(body, 4).unwrap(), u32_at(body, 8).unwrap());
                let Some(&(_, maker)) = self.links.get(&index) else { return refusal(libc::ENODEV) };
                self.blame(maker, format!("the state of link {index}"));
                self.set_enabled(index, flags != 0);
                return Ok(());
            }
            libc::RTM_NEWROUTE if !self.is_up() => return refusal(libc::ENETUNREACH),
            libc::RTM_NEWROUTE => (self.routes.insert(body.clone()), libc::EEXIST),
            libc::RTM_NEWRULE => (self.rules.insert(body.clone()), libc::EEXIST),
            libc::RTM_DELROUTE => (self.routes.remove(body), libc::ESRCH),
            libc::RTM_DELRULE => (self.rules.remove(body), libc::ENOENT),
            kind => panic!("the model has no request {kind}"),
        };
        if is_changed && matches!(request.kind, libc::RTM_DELROUTE | libc::RTM_DELRULE) {
            self.changes.push(Change::Routing);
        }
        if is_changed { Ok(()) } else { refusal(errno) }
    }

    fn add_address(&mut self, request: &Message, now: Moment) -> io::Result<()> {
        let Assigned { link, prefix, .. } = Assigned::parse(&request.body).unwrap();
        let lifetimes = Attributes::after(&request.body, ADDRESS_HEADER).get(libc::IFA_CACHEINFO).unwrap();
        let expires = match u32_at(lifetimes, 4).unwrap() {
            FOREVER => Moment::NEVER,
            seconds => now + Duration::from_secs(seconds.into()),
        };
        match self.addresses.get(&(link, prefix)).map(|entry| entry.maker) {
            _ if !self.links.contains_key(&link) => return refusal(libc::ENODEV),
            Some(_) if request.flags & EXCLUSIVE != 0 => return refusal(libc::EEXIST),
            Some(Maker::Host) => self.blame(Maker::Host, format!("the lifetime of address {prefix}")),
            _ => {}
        }
        self.put_address(link, prefix, Maker::Daemon, expires);
        Ok(())
    }

    pub fn made_by_daemon(&self) -> Holdings {
        let addresses = self.addresses.iter().filter(|(_, entry)| entry.maker == Maker::Daemon);
        let vmacs = self.links.values().filter(|(_, maker)| *maker == Maker::Daemon).map(|(link, _)| link);
        let mut holdings = Holdings {
            addresses: addresses.map(|((_, prefix), _)| prefix.ip).collect(),
            vmacs: vmacs.clone().count(),
            vmacs_up: vmacs.filter(|link| link.up).count(),
            routes: self.routes.len(),
            rules: self.rules.len(),
            filter: self.filter.is_some(),
            services: self.services.len(),
        };
        holdings.addresses.sort_unstable();
        holdings
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Holdings {
    pub addresses: Vec<IpAddr>,
    pub vmacs: usize,
    pub vmacs_up: usize,
    pub routes: usize,
    pub rules: usize,
    pub filter: bool,
    pub services: usize,
}
