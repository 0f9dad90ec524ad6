//! Hears of changes to links, addresses, routes and rules.

use std::io;
use std::os::fd::RawFd;

use super::link::{self, Assigned, Link, LinkIndex};
use super::netlink::{Netlink, REPLACE, replies};
use super::route::is_from_routing_daemon;

/// How many datagrams are read before the caller's other work gets its turn.
const MOST_PER_TURN: usize = 4096;
/// Of `rtm_protocol` in `struct rtmsg`.
const PROTOCOL_OFFSET: usize = 5;
const ROUTING_GROUPS: [u32; 4] =
    [libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_ROUTE, libc::RTNLGRP_IPV6_RULE];

#[derive(Clone, Debug)]
pub enum Change {
    Link(Link),
    LinkGone(LinkIndex),
    Address(Assigned),
    AddressGone(Assigned),
    /// A route or rule has been removed or replaced.
    Routing,
    /// Changes were lost, so here is everything.
    Snapshot(Snapshot),
}

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub links: Vec<Link>,
    pub addresses: Vec<Assigned>,
}

impl Change {
    pub fn parse(kind: u16, flags: u16, body: &[u8]) -> Option<Change> {
        match kind {
            libc::RTM_NEWLINK => Link::parse(body).map(Change::Link),
            libc::RTM_DELLINK => Link::parse(body).map(|link| Change::LinkGone(link.index)),
            libc::RTM_NEWADDR => Assigned::parse(body).map(Change::Address),
            libc::RTM_DELADDR => Assigned::parse(body).map(Change::AddressGone),
            libc::RTM_NEWROUTE if flags & REPLACE == 0 => None,
            // A routing daemon's routes come and go all day.
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE if is_from_routing_daemon(*body.get(PROTOCOL_OFFSET)?) => None,
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE | libc::RTM_DELRULE => Some(Change::Routing),
            _ => None,
        }
    }
}

pub struct Monitor {
    netlink: Netlink,
    /// The last `read` stopped before the end.
    unread: bool,
    /// Changes have been lost, and no snapshot has been taken since.
    overrun: bool,
}

impl Monitor {
    /// Every change after the snapshot will be heard.
    pub fn open() -> io::Result<(Monitor, Snapshot)> {
        let netlink = Netlink::route()?;
        for group in [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR] {
            netlink.subscribe(group, true)?;
        }
        Ok((Monitor { netlink, unread: false, overrun: false }, snapshot()?))
    }

    pub fn fd(&self) -> RawFd {
        self.netlink.fd()
    }

    pub fn has_unread(&self) -> bool {
        self.unread
    }

    /// Routes and rules are heard of only when needed, because a router may have very many.
    pub fn watch_routing(&self, watch: bool) {
        for group in ROUTING_GROUPS {
            _ = self.netlink.subscribe(group, watch);
        }
    }

    /// Fails if changes were lost and no snapshot can be taken. The next call tries again.
    pub fn read(&mut self) -> io::Result<Vec<Change>> {
        let mut changes = Vec::new();
        self.unread = true;
        for _ in 0..MOST_PER_TURN {
            match self.netlink.receive() {
                // What is queued behind an overrun is older than the snapshot will be.
                Ok(Some(_)) if self.overrun => {}
                Ok(Some(datagram)) => {
                    changes.extend(
                        replies(datagram).filter_map(|reply| Change::parse(reply.kind, reply.flags, reply.body)),
                    );
                }
                Ok(None) => {
                    self.unread = false;
                    break;
                }
                Err(_) => self.overrun = true,
            }
        }
        if self.overrun && !self.unread {
            changes.push(Change::Snapshot(snapshot()?));
            self.overrun = false;
        }
        Ok(changes)
    }
}

fn snapshot() -> io::Result<Snapshot> {
    let mut netlink = Netlink::route()?;
    Ok(Snapshot { links: link::links(&mut netlink)?, addresses: link::addresses(&mut netlink)? })
}
