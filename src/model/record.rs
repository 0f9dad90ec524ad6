//! The ownership record. The daemon removes or restores what this lists, and nothing else.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Set;
use super::holding::LinkAddress;
use crate::sys::ip::Prefix;
use crate::sys::ipvs::{ServiceKey, SyncSettings};
use crate::sys::link::{Address, Link, LinkIndex};
use crate::sys::netlink::Message;
use crate::sys::procfs::ProcessId;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// What the daemon has made, or may make at any moment.
    pub owned: Set<Owned>,
    /// Addresses that an address owner found here. They stay the host's if its priority is lowered.
    pub host_addresses: Set<LinkAddress>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owned {
    Address(OwnedAddress),
    /// A route or a rule.
    Routing {
        description: String,
        removal: Message,
    },
    Vmac {
        name: String,
        base: LinkIndex,
    },
    /// A setting that the daemon has changed.
    Setting(Setting),
    /// The nftables table of `no_accept`.
    Filter(String),
    Balancer(Balancing),
    Fifo(#[serde(with = "super::config::stored::path")] PathBuf),
    /// The process group of a FIFO's script.
    Reader(ProcessId),
}

/// An address as the kernel tells it from others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct OwnedAddress {
    pub link: LinkIndex,
    /// With a peer, the length is the peer's.
    pub prefix: Prefix,
    pub peer: Option<IpAddr>,
}

impl OwnedAddress {
    pub fn removal(&self) -> Message {
        let peer = self.peer.map(|ip| Prefix { ip, length: self.prefix.length });
        Address { peer, ..Address::new(self.prefix) }.delete(self.link)
    }
}

/// A sysctl setting, and the value that the daemon gives it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Setting {
    /// The link whose IPv4 setting this is. Its index outlasts a rename, and ends with the link.
    pub link: Option<LinkIndex>,
    /// With no link, the whole path below /proc/sys/net.
    pub name: String,
    pub value: u8,
    /// What it must be for the daemon to change it, and what it is given back.
    #[serde(default)]
    pub was: u8,
}

impl Setting {
    /// Below /proc/sys/net. `None` if its link has gone.
    pub fn path<'a>(&self, link_at: impl FnOnce(LinkIndex) -> Option<&'a Link>) -> Option<String> {
        match self.link {
            Some(index) => Some(format!("ipv4/conf/{}/{}", link_at(index)?.name, self.name)),
            None => Some(self.name.clone()),
        }
    }
}

/// What only the load-balancing writer may remove, while there is one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Balancing {
    Service(ServiceKey),
    Table(String),
    /// The kernel reports only some of the settings, so the record is what shows that they have changed.
    SyncDaemon(SyncSettings),
}

impl Owned {
    pub fn address(link: LinkIndex, address: &Address) -> Owned {
        let length = address.peer.unwrap_or(address.prefix).length;
        let peer = address.peer.map(|peer| peer.ip).filter(|peer| *peer != address.prefix.ip);
        Owned::Address(OwnedAddress { link, prefix: Prefix { ip: address.prefix.ip, length }, peer })
    }
}

impl fmt::Display for Owned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Owned::Address(address) => write!(f, "address {} on link {}", address.prefix, address.link),
            Owned::Routing { description, .. } => f.write_str(description),
            Owned::Vmac { name, .. } => write!(f, "VMAC {name}"),
            Owned::Setting(setting) => write!(f, "sysctl {}", setting.name),
            Owned::Filter(table) | Owned::Balancer(Balancing::Table(table)) => write!(f, "nftables table {table}"),
            Owned::Balancer(Balancing::Service(key)) => write!(f, "IPVS service {key}"),
            Owned::Balancer(Balancing::SyncDaemon(_)) => f.write_str("IPVS sync daemon"),
            Owned::Fifo(path) => write!(f, "FIFO {}", path.display()),
            Owned::Reader(process) => write!(f, "FIFO reader {}", process.pid),
        }
    }
}
