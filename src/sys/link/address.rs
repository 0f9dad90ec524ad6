//! A link's addresses.

use std::io;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::LinkIndex;
use crate::sys::ip::{Family, Prefix};
use crate::sys::netlink::{Attributes, CREATE, Message, Netlink, u32_at};

const IFA_FLAGS: u16 = 8;
const IFA_RT_PRIORITY: u16 = 9;

// `struct ifaddrmsg`, which starts with the family, the prefix length, flags and the scope.
const HEADER: usize = 8;
const INDEX_AT: usize = 4;

/// The lifetime of an address that does not expire.
pub const FOREVER: u32 = u32::MAX;

/// An address that the kernel reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assigned {
    pub link: LinkIndex,
    pub prefix: Prefix,
    /// Not waiting for, or failed in, duplicate address detection.
    pub usable: bool,
    pub secondary: bool,
    /// The address does not expire.
    pub permanent: bool,
}

impl Assigned {
    pub fn parse(body: &[u8]) -> Option<Assigned> {
        let &[family, length, flags, _scope] = body.first_chunk()?;
        let family = Family::from_code(family.into())?;
        let attributes = Attributes::after(body, HEADER);
        let ip = family.read(attributes.get(libc::IFA_LOCAL).or(attributes.get(libc::IFA_ADDRESS))?)?;
        let flags = u32::from(flags);
        Some(Assigned {
            link: u32_at(body, INDEX_AT)?,
            prefix: Prefix { ip, length: length.min(family.bits()) },
            usable: flags & (libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED) == 0,
            secondary: flags & libc::IFA_F_SECONDARY != 0,
            permanent: flags & libc::IFA_F_PERMANENT != 0,
        })
    }
}

pub fn addresses(netlink: &mut Netlink) -> io::Result<Vec<Assigned>> {
    let request = Message::new(libc::RTM_GETADDR, 0, &[0; HEADER]);
    netlink.dump_merged(&request, Assigned::parse, |address| (address.link, address.prefix))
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
        // A `struct ifa_cacheinfo`: the preferred and valid lifetimes, and two timestamps that the kernel keeps.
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
