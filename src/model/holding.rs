//! What a master holds in the kernel, or the host holds whoever is master.

use std::fmt;
use std::net::IpAddr;

use super::record::Owned;
use crate::sys::link::{self, Address, FOREVER, Hardware, LinkIndex};
use crate::sys::netlink::Message;
use crate::sys::route;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Item {
    /// A VMAC is up only on the master, so that a backup never sends from its MAC.
    Vmac(LinkIndex),
    Address(LinkIndex, Address),
    /// A route or a rule.
    Routing {
        description: String,
        addition: Message,
    },
}

/// An address on one link, whatever its prefix length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct LinkAddress {
    pub link: LinkIndex,
    pub ip: IpAddr,
}

/// Where an address is announced, and with which hardware address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Announcement {
    pub link: LinkIndex,
    pub hardware: Hardware,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Holding {
    pub item: Item,
    /// Put back if someone removes it.
    pub tracked: bool,
    /// A master that cannot have it is at fault.
    pub essential: bool,
    /// The host's own address, which an address owner announces and never touches.
    pub own: bool,
    /// Another IPv6 address provides the route to this prefix. The kernel would give that route this
    /// address's lifetime, so this one leaves it alone.
    pub shares_prefix: bool,
    /// For a VMAC, which is not announced, this is its base.
    pub announce: Option<Announcement>,
}

impl Holding {
    pub fn new(item: Item, tracked: bool) -> Holding {
        let essential = matches!(item, Item::Vmac(_));
        Holding { item, tracked, essential, own: false, shares_prefix: false, announce: None }
    }

    pub fn is_vmac(&self) -> bool {
        matches!(self.item, Item::Vmac(_))
    }

    pub fn address(&self) -> Option<LinkAddress> {
        match &self.item {
            Item::Address(link, address) => Some(LinkAddress { link: *link, ip: address.prefix.ip }),
            Item::Vmac(_) | Item::Routing { .. } => None,
        }
    }

    /// Its entry in the ownership record. A VMAC has an entry of its own, which stands for the whole link.
    pub fn entry(&self) -> Option<Owned> {
        match &self.item {
            _ if self.own => None,
            Item::Vmac(_) => None,
            Item::Address(link, address) => Some(Owned::address(*link, address)),
            Item::Routing { description, .. } => {
                Some(Owned::Routing { description: description.clone(), removal: self.removal() })
            }
        }
    }

    /// `mode` is `REPLACE` or `EXCLUSIVE`, and applies to an address.
    pub fn addition(&self, mode: u16, lease: Option<u32>) -> Message {
        match &self.item {
            Item::Vmac(index) => link::set_enabled(*index, true),
            Item::Address(index, address) => {
                let flags = if self.shares_prefix { libc::IFA_F_NOPREFIXROUTE } else { 0 };
                address.add(*index, mode, lease.unwrap_or(FOREVER), flags)
            }
            Item::Routing { addition, .. } => addition.clone(),
        }
    }

    pub fn removal(&self) -> Message {
        match &self.item {
            Item::Vmac(index) => link::set_enabled(*index, false),
            Item::Address(index, address) => address.delete(*index),
            Item::Routing { addition, .. } => route::deletion(addition),
        }
    }
}

impl fmt::Display for Holding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.item {
            Item::Vmac(_) => f.write_str("its VMAC"),
            Item::Address(_, address) => write!(f, "address {}", address.prefix),
            Item::Routing { description, .. } => f.write_str(description),
        }
    }
}
