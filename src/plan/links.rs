//! The link cache: the kernel's links and addresses, as its events have shown them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::model::holding::LinkAddress;
use crate::model::{Map, Set};
use crate::sys::ip::Prefix;
use crate::sys::link::{Assigned, Link, LinkIndex};
use crate::sys::monitor::{Change, Snapshot};

struct CachedLink {
    link: Link,
    /// New whenever the link is, or has been enabled again.
    incarnation: u64,
}

#[derive(Clone, Copy)]
pub struct CachedAddress {
    pub address: Assigned,
    /// Its place in the order of arrival.
    pub arrival: u64,
}

#[derive(Default)]
pub struct LinkCache {
    links: Map<LinkIndex, CachedLink>,
    by_name: Map<String, LinkIndex>,
    addresses: BTreeMap<(LinkIndex, Prefix), CachedAddress>,
    serial: u64,
}

/// What some changes come to. A renewed lease, or a link's new statistics, come to nothing.
#[derive(Default)]
pub struct Differences {
    /// The names that changed links have, or had.
    pub links: Vec<String>,
    /// Addresses that came, went or changed.
    pub addresses: Vec<Assigned>,
    pub lost: Set<LinkAddress>,
    pub routing: bool,
    /// Changes were lost, so anything may differ.
    pub everything: bool,
}

impl Differences {
    pub fn is_empty(&self) -> bool {
        self.links.is_empty() && self.addresses.is_empty() && !self.routing && !self.everything
    }

    pub fn absorb(&mut self, mut later: Differences) {
        self.links.append(&mut later.links);
        self.addresses.append(&mut later.addresses);
        self.lost.extend(later.lost);
        self.routing |= later.routing;
        self.everything |= later.everything;
    }
}

impl LinkCache {
    pub fn new(snapshot: Snapshot) -> LinkCache {
        let mut cache = LinkCache::default();
        cache.apply(Change::Snapshot(snapshot), &mut Differences::default());
        cache
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.link_at(*self.by_name.get(name)?)
    }

    pub fn link_at(&self, index: LinkIndex) -> Option<&Link> {
        self.links.get(&index).map(|cached| &cached.link)
    }

    pub fn incarnation(&self, index: LinkIndex) -> u64 {
        self.links.get(&index).map_or(0, |cached| cached.incarnation)
    }

    pub fn addresses(&self) -> impl Iterator<Item = &CachedAddress> {
        self.addresses.values()
    }

    pub fn has_ip(&self, ip: IpAddr) -> bool {
        self.addresses().any(|cached| cached.address.prefix.ip == ip)
    }

    pub fn has(&self, link: LinkIndex, prefix: Prefix) -> bool {
        self.addresses.contains_key(&(link, prefix))
    }

    /// Every entry for one address on one link, whatever its prefix length.
    pub fn entries_for(&self, LinkAddress { link, ip }: LinkAddress) -> impl Iterator<Item = &Assigned> {
        let lengths = (link, Prefix { ip, length: 0 })..=(link, Prefix { ip, length: u8::MAX });
        self.addresses.range(lengths).map(|(_, cached)| &cached.address)
    }

    pub fn apply(&mut self, change: Change, differences: &mut Differences) {
        match change {
            Change::Link(link) => self.put_link(link, differences),
            Change::LinkGone(index) => self.remove_link(index, differences),
            Change::Address(address) => self.put_address(address, differences),
            Change::AddressGone(address) => {
                self.addresses.remove(&(address.link, address.prefix));
                differences.addresses.push(address);
                differences.lost.insert(LinkAddress { link: address.link, ip: address.prefix.ip });
            }
            Change::Routing => differences.routing = true,
            Change::Snapshot(snapshot) => {
                self.replace(snapshot);
                differences.everything = true;
            }
        }
    }

    fn replace(&mut self, snapshot: Snapshot) {
        let ignored = &mut Differences::default();
        let present: Set<LinkIndex> = snapshot.links.iter().map(|link| link.index).collect();
        let gone: Vec<LinkIndex> = self.links.keys().copied().filter(|index| !present.contains(index)).collect();
        for index in gone {
            self.remove_link(index, ignored);
        }
        for link in snapshot.links {
            self.put_link(link, ignored);
        }
        self.addresses.clear();
        for address in snapshot.addresses {
            self.put_address(address, ignored);
        }
    }

    fn put_link(&mut self, link: Link, differences: &mut Differences) {
        if self.link_at(link.index) == Some(&link) {
            return;
        }
        self.serial += 1;
        let mut incarnation = self.serial;
        if let Some(old) = self.links.remove(&link.index) {
            let was_just_enabled = link.enabled && !old.link.enabled;
            if !was_just_enabled {
                incarnation = old.incarnation;
            }
            self.forget_name(old.link, differences);
        }
        differences.links.push(link.name.clone());
        self.by_name.insert(link.name.clone(), link.index);
        self.links.insert(link.index, CachedLink { link, incarnation });
    }

    fn remove_link(&mut self, index: LinkIndex, differences: &mut Differences) {
        if let Some(old) = self.links.remove(&index) {
            self.forget_name(old.link, differences);
            self.addresses.retain(|(link, _), _| *link != index);
        }
    }

    fn forget_name(&mut self, link: Link, differences: &mut Differences) {
        if self.by_name.get(&link.name) == Some(&link.index) {
            self.by_name.remove(&link.name);
        }
        differences.links.push(link.name);
    }

    fn put_address(&mut self, address: Assigned, differences: &mut Differences) {
        let key = (address.link, address.prefix);
        match self.addresses.get_mut(&key) {
            Some(cached) if cached.address == address => return,
            Some(cached) => cached.address = address,
            None => {
                self.serial += 1;
                self.addresses.insert(key, CachedAddress { address, arrival: self.serial });
            }
        }
        differences.addresses.push(address);
    }
}
