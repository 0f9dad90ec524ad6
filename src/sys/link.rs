//! Links and addresses over rtnetlink(7), and their sysctl settings.

use std::net::IpAddr;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::ip::{Family, Mac, Prefix};
use super::netlink::{Attributes, CREATE, EXCLUSIVE, Message, Netlink, u32_at};

const IFLA_ADDRESS: u16 = 1;
const IFLA_IFNAME: u16 = 3;
const IFLA_LINK: u16 = 5;
const IFLA_LINKINFO: u16 = 18;
const IFA_FLAGS: u16 = 8;
const IFA_RT_PRIORITY: u16 = 9;
/// Unlike private mode, this leaves the base link a copy of adverts from a peer with the same MAC.
const MACVLAN_MODE_BRIDGE: u32 = 4;
pub const FOREVER: u32 = u32::MAX;

/// The kernel's number for an interface.
pub type LinkIndex = u32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub index: LinkIndex,
    pub name: String,
    /// Switched on by the administrator.
    pub enabled: bool,
    /// Enabled, and with a carrier.
    pub up: bool,
    /// `None` where the link is not Ethernet.
    pub mac: Option<Mac>,
    /// The link below, if this is a macvlan.
    pub macvlan_of: Option<LinkIndex>,
    /// A macvlan as keepalived makes them, which hides a peer's adverts from the link below.
    pub macvlan_private: bool,
}

impl Link {
    pub fn parse(body: &[u8]) -> Option<Link> {
        // Bridges report on their ports with the same message types and the family AF_BRIDGE.
        if *body.first()? != libc::AF_UNSPEC as u8 {
            return None;
        }
        let flags = u32_at(body, 8)? as i32;
        let attributes = Attributes::after(body, 16);
        let kind = attributes.nested(IFLA_LINKINFO).and_then(|info| info.text(1));
        let working = libc::IFF_UP | libc::IFF_RUNNING;
        Some(Link {
            index: u32_at(body, 4)?,
            name: attributes.text(IFLA_IFNAME)?,
            enabled: flags & libc::IFF_UP != 0,
            up: flags & working == working,
            mac: attributes.get(IFLA_ADDRESS).and_then(|bytes| bytes.try_into().ok()),
            macvlan_of: attributes.u32(IFLA_LINK).filter(|_| kind.as_deref() == Some("macvlan")),
            macvlan_private: attributes.nested(IFLA_LINKINFO).and_then(|info| info.nested(2)?.u32(1))
                != Some(MACVLAN_MODE_BRIDGE),
        })
    }
}

/// An address that the kernel reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assigned {
    pub link: LinkIndex,
    pub prefix: Prefix,
    /// Not waiting for, or failed in, duplicate address detection.
    pub usable: bool,
    pub secondary: bool,
    /// It has no lifetime.
    pub permanent: bool,
}

impl Assigned {
    pub fn parse(body: &[u8]) -> Option<Assigned> {
        let &[family, length, flags, _scope] = body.first_chunk()?;
        let family = Family::from_code(family.into())?;
        let attributes = Attributes::after(body, 8);
        let ip = family.read(attributes.get(libc::IFA_LOCAL).or(attributes.get(libc::IFA_ADDRESS))?)?;
        let flags = u32::from(flags);
        Some(Assigned {
            link: u32_at(body, 4)?,
            prefix: Prefix { ip, length: length.min(family.bits()) },
            usable: flags & (libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED) == 0,
            secondary: flags & libc::IFA_F_SECONDARY != 0,
            permanent: flags & libc::IFA_F_PERMANENT != 0,
        })
    }
}

pub fn links(netlink: &mut Netlink) -> io::Result<Vec<Link>> {
    netlink.dump(&link_message(libc::RTM_GETLINK, 0, 0, None), Link::parse)
}

pub fn link_named(netlink: &mut Netlink, name: &str) -> io::Result<Link> {
    let body = netlink.get(link_message(libc::RTM_GETLINK, 0, 0, None).text(IFLA_IFNAME, name))?;
    Link::parse(&body).ok_or_else(|| io::Error::other("the kernel's reply is malformed"))
}

pub fn addresses(netlink: &mut Netlink) -> io::Result<Vec<Assigned>> {
    netlink.dump(&Message::new(libc::RTM_GETADDR, 0, &[0; 8]), Assigned::parse)
}

/// Whether the current network namespace has this interface.
pub fn exists(name: &str) -> bool {
    nix::net::if_::if_nametoindex(name).is_ok()
}

fn link_message(kind: u16, flags: u16, index: LinkIndex, enable: Option<bool>) -> Message {
    let words = [0, index, u32::from(enable == Some(true)), u32::from(enable.is_some())];
    Message::new(kind, flags, words.map(u32::to_ne_bytes).as_flattened())
}

pub fn set_enabled(index: LinkIndex, enable: bool) -> Message {
    link_message(libc::RTM_SETLINK, 0, index, Some(enable))
}

pub fn delete_link(name: &str) -> Message {
    let mut message = link_message(libc::RTM_DELLINK, 0, 0, None);
    message.text(IFLA_IFNAME, name);
    message
}

pub fn create_macvlan(name: &str, base: LinkIndex, mac: Mac) -> Message {
    let mut message = link_message(libc::RTM_NEWLINK, CREATE | EXCLUSIVE, 0, None);
    message.text(IFLA_IFNAME, name).u32(IFLA_LINK, base).put(IFLA_ADDRESS, &mac).nest(IFLA_LINKINFO, |info| {
        info.text(1, "macvlan").nest(2, |data| _ = data.u32(1, MACVLAN_MODE_BRIDGE));
    });
    message
}

/// An address to be added, with the options of ip-address(8).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Address {
    pub prefix: Prefix,
    pub peer: Option<Prefix>,
    pub broadcast: Option<IpAddr>,
    pub label: Option<String>,
    pub scope: u8,
    /// `IFA_F_*` bits.
    pub flags: u32,
    /// Seconds for which an IPv6 address may be chosen as a source.
    pub preferred: u32,
    /// The metric of the route to the prefix; 0 for the kernel's default.
    pub metric: u32,
}

impl Address {
    /// An IPv6 address skips duplicate detection, since it has just been another router's. A /128
    /// is deprecated, so that this host's own connections do not start from an address that moves.
    pub fn new(prefix: Prefix) -> Address {
        let v6 = prefix.family() == Family::V6;
        let flags = if v6 { libc::IFA_F_NODAD } else { 0 };
        let preferred = if v6 && prefix.is_host() { 0 } else { FOREVER };
        Address { prefix, peer: None, broadcast: None, label: None, scope: 0, flags, preferred, metric: 0 }
    }

    fn message(&self, kind: u16, flags: u16, link: LinkIndex) -> Message {
        let far_end = self.peer.unwrap_or(self.prefix);
        let header = [[self.prefix.family().code(), far_end.length, 0, self.scope], link.to_ne_bytes()];
        let mut message = Message::new(kind, flags, header.as_flattened());
        message.ip(libc::IFA_LOCAL, self.prefix.ip).ip(libc::IFA_ADDRESS, far_end.ip);
        message
    }

    /// `mode` is `REPLACE` or `EXCLUSIVE`. The kernel removes the address after `lifetime` seconds.
    pub fn add(&self, link: LinkIndex, mode: u16, lifetime: u32, extra_flags: u32) -> Message {
        let mut message = self.message(libc::RTM_NEWADDR, CREATE | mode, link);
        let lifetimes = [self.preferred.min(lifetime), lifetime, 0, 0].map(u32::to_ne_bytes);
        message.u32(IFA_FLAGS, self.flags | extra_flags).put(libc::IFA_CACHEINFO, lifetimes.as_flattened());
        if let Some(broadcast) = self.broadcast {
            message.ip(libc::IFA_BROADCAST, broadcast);
        }
        if let Some(label) = &self.label {
            message.text(libc::IFA_LABEL, label);
        }
        if self.metric != 0 {
            message.u32(IFA_RT_PRIORITY, self.metric);
        }
        message
    }

    pub fn delete(&self, link: LinkIndex) -> Message {
        self.message(libc::RTM_DELADDR, 0, link)
    }
}

/// The errors with which the kernel refuses to delete what is not there.
pub const ABSENT: &[i32] = &[libc::EADDRNOTAVAIL, libc::ENODEV, libc::ENXIO, libc::ESRCH, libc::ENOENT];

/// `setting` is a path below `/proc/sys/net`.
pub fn read_sysctl(setting: &str) -> io::Result<String> {
    Ok(fs::read_to_string(format!("/proc/sys/net/{setting}"))?.trim().to_owned())
}

pub fn write_sysctl(setting: &str, value: &str) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{setting}"), value)
}
