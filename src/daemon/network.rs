//! The coordinator's picture of the kernel's links and addresses, kept current by netlink events.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::IpAddr;
use std::os::fd::RawFd;

use log::warn;

use crate::sys::describe;
use crate::sys::ip::{Family, Prefix};
use crate::sys::link::{self, Assigned, Link, LinkIndex};
use crate::sys::netlink::{Netlink, REPLACE, replies};

/// How many datagrams are read before the coordinator's other work gets its turn.
const MOST_PER_TURN: usize = 4096;

#[derive(Default)]
pub struct Picture {
    /// Each with a number that is new whenever the link is, or has come up again.
    links: HashMap<LinkIndex, (Link, u64)>,
    by_name: HashMap<String, LinkIndex>,
    /// Each with its place in the order of arrival.
    addresses: BTreeMap<(LinkIndex, Prefix), (Assigned, u64)>,
    serial: u64,
}

/// What a turn of reading has brought.
#[derive(Default)]
pub struct Changes {
    /// The names that changed links have, or had.
    pub links: Vec<String>,
    /// Addresses that came, went or changed, and whether each is there now.
    pub addresses: Vec<(Assigned, bool)>,
    pub routing_removed: bool,
    /// Events were lost, so anything may have changed.
    pub reread: bool,
}

impl Picture {
    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.get(self.by_name.get(name)?).map(|entry| &entry.0)
    }

    pub fn incarnation(&self, index: LinkIndex) -> u64 {
        self.links.get(&index).map_or(0, |entry| entry.1)
    }

    pub fn addresses(&self) -> impl Iterator<Item = &(Assigned, u64)> {
        self.addresses.values()
    }

    /// Every entry for one address on one link, whatever its prefix length.
    pub fn entries_for(&self, link: LinkIndex, ip: IpAddr) -> impl Iterator<Item = &Assigned> {
        self.addresses
            .range((link, Prefix { ip, length: 0 })..=(link, Prefix { ip, length: 255 }))
            .map(|entry| &entry.1.0)
    }

    pub fn put_link(&mut self, link: Link, changes: &mut Changes) {
        let old = self.links.get(&link.index).cloned();
        if old.as_ref().is_some_and(|old| old.0 == link) {
            return;
        }
        self.serial += 1;
        let lives_on = old.as_ref().filter(|old| old.0.enabled || !link.enabled).map(|old| old.1);
        old.into_iter().for_each(|old| self.forget_name(&old.0, changes));
        changes.links.push(link.name.clone());
        self.by_name.insert(link.name.clone(), link.index);
        self.links.insert(link.index, (link, lives_on.unwrap_or(self.serial)));
    }

    fn forget_name(&mut self, link: &Link, changes: &mut Changes) {
        if self.by_name.get(&link.name) == Some(&link.index) {
            self.by_name.remove(&link.name);
        }
        changes.links.push(link.name.clone());
    }

    pub fn remove_link(&mut self, index: LinkIndex, changes: &mut Changes) {
        if let Some((link, _)) = self.links.remove(&index) {
            self.forget_name(&link, changes);
            self.addresses.retain(|key, _| key.0 != index);
        }
    }

    pub fn put_address(&mut self, address: Assigned, changes: &mut Changes) {
        self.serial += 1;
        let entry = self.addresses.entry((address.link, address.prefix)).or_insert((address, self.serial));
        if entry.1 == self.serial || entry.0 != address {
            entry.0 = address;
            changes.addresses.push((address, true));
        }
    }

    pub fn take_event(&mut self, kind: u16, flags: u16, body: &[u8], changes: &mut Changes) -> Option<()> {
        match kind {
            libc::RTM_NEWLINK => self.put_link(Link::parse(body)?, changes),
            libc::RTM_DELLINK => self.remove_link(Link::parse(body)?.index, changes),
            libc::RTM_NEWADDR => self.put_address(Assigned::parse(body)?, changes),
            libc::RTM_DELADDR => {
                let address = Assigned::parse(body)?;
                self.addresses.remove(&(address.link, address.prefix));
                changes.addresses.push((address, false));
            }
            // The sixth byte is the route's protocol. A routing daemon's routes come and go all day.
            libc::RTM_NEWROUTE if flags & REPLACE == 0 => {}
            libc::RTM_DELROUTE | libc::RTM_NEWROUTE => {
                changes.routing_removed |= !crate::sys::route::is_from_routing_daemon(*body.get(5)?)
            }
            libc::RTM_DELRULE => changes.routing_removed = true,
            _ => {}
        }
        Some(())
    }
}

pub struct Network {
    pub picture: Picture,
    monitor: Netlink,
    /// For the coordinator's own requests.
    pub requests: Netlink,
    /// The monitor has more, or the picture must be read afresh.
    pub unread: bool,
    stale: bool,
}

impl Network {
    pub fn open() -> io::Result<Network> {
        let monitor = Netlink::route()?;
        for group in [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR] {
            monitor.subscribe(group, true)?;
        }
        let mut network =
            Network { picture: Picture::default(), monitor, requests: Netlink::route()?, unread: false, stale: false };
        network.reread()?;
        Ok(network)
    }

    pub fn fd(&self) -> RawFd {
        self.monitor.fd()
    }

    /// Route events are heard only when needed, because a router may have very many.
    pub fn watch_routing(&self, watch: bool) {
        for family in [Family::V4, Family::V6] {
            let groups = family.pick(
                [libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV4_RULE],
                [libc::RTNLGRP_IPV6_ROUTE, libc::RTNLGRP_IPV6_RULE],
            );
            groups.into_iter().for_each(|group| _ = self.monitor.subscribe(group, watch));
        }
    }

    fn reread(&mut self) -> io::Result<()> {
        let (links, addresses) = (link::links(&mut self.requests)?, link::addresses(&mut self.requests)?);
        let (picture, mut ignored) = (&mut self.picture, Changes::default());
        let present: std::collections::HashSet<LinkIndex> = links.iter().map(|link| link.index).collect();
        let gone: Vec<LinkIndex> = picture.links.keys().copied().filter(|index| !present.contains(index)).collect();
        gone.into_iter().for_each(|index| picture.remove_link(index, &mut ignored));
        links.into_iter().for_each(|link| picture.put_link(link, &mut ignored));
        picture.addresses.clear();
        addresses.into_iter().for_each(|address| picture.put_address(address, &mut ignored));
        Ok(())
    }

    pub fn read(&mut self) -> Changes {
        let mut changes = Changes::default();
        self.unread = true;
        for _ in 0..MOST_PER_TURN {
            match self.monitor.receive() {
                // What is queued behind an overrun is older than the fresh reading will be.
                Ok(Some(_)) if self.stale => {}
                Ok(Some(datagram)) => replies(datagram)
                    .for_each(|reply| _ = self.picture.take_event(reply.kind, reply.flags, reply.body, &mut changes)),
                Ok(None) => {
                    self.unread = false;
                    break;
                }
                Err(_) => self.stale = true,
            }
        }
        if self.stale && !self.unread {
            warn!("link and address events were lost, so the state is being read afresh");
            self.stale = self
                .reread()
                .inspect_err(|error| warn!("cannot read links and addresses: {}", describe(error)))
                .is_err();
            changes.reread = true;
        }
        changes
    }
}
