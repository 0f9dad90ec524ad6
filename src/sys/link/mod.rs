//! Links over rtnetlink(7), with their addresses and sysctl settings.

mod address;
mod settings;
mod sysctl;

use std::io;

use super::ip::Mac;
use super::netlink::{Attributes, CREATE, EXCLUSIVE, Message, Netlink, u32_at};

pub use address::{Address, Assigned, FOREVER, addresses};
pub use settings::{generate_no_address, set_ipv4};
pub use sysctl::{read_sysctl, write_sysctl};

const IFLA_ADDRESS: u16 = 1;
const IFLA_BROADCAST: u16 = 2;
const IFLA_IFNAME: u16 = 3;
const IFLA_MTU: u16 = 4;
const IFLA_LINK: u16 = 5;
const IFLA_MASTER: u16 = 10;
const IFLA_LINKINFO: u16 = 18;
const IFLA_GROUP: u16 = 27;
const IFLA_EXT_MASK: u16 = 29;
const RTEXT_FILTER_SKIP_STATS: u32 = 8;
const IFLA_INFO_KIND: u16 = 1;
const IFLA_INFO_DATA: u16 = 2;
const IFLA_MACVLAN_MODE: u16 = 1;
const IFLA_INFO_SLAVE_KIND: u16 = 4;
const IFLA_VRF_TABLE: u16 = 1;
const IFLA_IPVLAN_MODE: u16 = 1;
const IFLA_IPVLAN_FLAGS: u16 = 2;
const IPVLAN_MODE_L2: u16 = 0;

// `struct ifinfomsg`, which starts with the family.
const HEADER: usize = 16;
const INDEX_AT: usize = 4;
const FLAGS_AT: usize = 8;

/// The errors with which the kernel refuses to delete what is not there.
pub const ABSENT: &[i32] = &[libc::EADDRNOTAVAIL, libc::ENODEV, libc::ENXIO, libc::ESRCH, libc::ENOENT];

pub const ETHERNET_MTU: u32 = 1500;

/// The kernel's number for an interface.
pub type LinkIndex = u32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: LinkIndex,
    pub name: String,
    /// Switched on by the administrator.
    pub enabled: bool,
    /// Enabled, and with a carrier.
    pub up: bool,
    /// `None` where the link is not Ethernet.
    pub mac: Option<Mac>,
    pub mtu: u32,
    pub group: u32,
    /// The link below, if this is a macvlan.
    pub macvlan_of: Option<LinkIndex>,
    /// `None` for other links, and for the other modes.
    pub macvlan_mode: Option<MacvlanMode>,
    /// The VRF that this link belongs to.
    pub vrf: Option<LinkIndex>,
    /// Set if this link is a VRF.
    pub vrf_table: Option<u32>,
    /// The link below, and the flags, if this is an ipvlan.
    pub ipvlan_of: Option<LinkIndex>,
    pub ipvlan_flags: Option<u16>,
    pub infiniband: Option<Infiniband>,
}

/// The addresses of an IP-over-InfiniBand link (RFC 4391, section 9.1.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Infiniband {
    pub address: [u8; 20],
    pub broadcast: [u8; 20],
}

/// What neighbours know a link by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Hardware {
    Ethernet(Mac),
    Infiniband(Infiniband),
}

/// The modes of a VMAC that let its base hear a peer that sends from the same MAC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MacvlanMode {
    /// For a base that is a macvlan itself.
    Vepa = 2,
    Bridge = 4,
}

/// A macvlan to be made.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Macvlan {
    pub name: String,
    pub base: LinkIndex,
    pub mac: Mac,
    pub mode: MacvlanMode,
    pub group: u32,
    pub vrf: Option<LinkIndex>,
}

/// An ipvlan to be made.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NewIpvlan {
    pub name: String,
    pub base: LinkIndex,
    pub flags: u16,
    pub group: u32,
    pub vrf: Option<LinkIndex>,
}

impl Link {
    pub fn parse(body: &[u8]) -> Option<Link> {
        // Bridges report on their ports with the same message types and the family AF_BRIDGE.
        if *body.first()? != libc::AF_UNSPEC as u8 {
            return None;
        }
        let flags = u32_at(body, FLAGS_AT)? as i32;
        let attributes = Attributes::after(body, HEADER);
        let info = attributes.nested(IFLA_LINKINFO);
        let is_of =
            |attribute, kind: &str| info.and_then(|info| info.text(attribute)).is_some_and(|found| found == kind);
        let data_of = |kind| info.filter(|_| is_of(IFLA_INFO_KIND, kind)).and_then(|info| info.nested(IFLA_INFO_DATA));
        let is_macvlan = is_of(IFLA_INFO_KIND, "macvlan");
        let macvlan_mode = data_of("macvlan").and_then(|data| data.u32(IFLA_MACVLAN_MODE));
        let long_address = |kind| attributes.get(kind)?.try_into().ok();
        let working = libc::IFF_UP | libc::IFF_RUNNING;
        Some(Link {
            index: u32_at(body, INDEX_AT)?,
            name: attributes.text(IFLA_IFNAME)?,
            enabled: flags & libc::IFF_UP != 0,
            up: flags & working == working,
            mac: attributes.get(IFLA_ADDRESS).and_then(|bytes| bytes.try_into().ok()),
            mtu: attributes.u32(IFLA_MTU).unwrap_or(ETHERNET_MTU),
            group: attributes.u32(IFLA_GROUP).unwrap_or(0),
            vrf: attributes.u32(IFLA_MASTER).filter(|_| is_of(IFLA_INFO_SLAVE_KIND, "vrf")),
            vrf_table: data_of("vrf").and_then(|data| data.u32(IFLA_VRF_TABLE)),
            ipvlan_of: attributes.u32(IFLA_LINK).filter(|_| is_of(IFLA_INFO_KIND, "ipvlan")),
            ipvlan_flags: data_of("ipvlan").and_then(|data| data.u16(IFLA_IPVLAN_FLAGS)),
            infiniband: long_address(IFLA_ADDRESS)
                .zip(long_address(IFLA_BROADCAST))
                .map(|(address, broadcast)| Infiniband { address, broadcast }),
            macvlan_of: if is_macvlan { attributes.u32(IFLA_LINK) } else { None },
            macvlan_mode: [MacvlanMode::Vepa, MacvlanMode::Bridge]
                .into_iter()
                .find(|mode| macvlan_mode == Some(*mode as u32)),
        })
    }

    /// `None` for a link that has no neighbours to tell.
    pub fn hardware(&self) -> Option<Hardware> {
        self.mac.filter(|mac| *mac != [0; 6]).map(Hardware::Ethernet).or(self.infiniband.map(Hardware::Infiniband))
    }

    /// The link below a macvlan or an ipvlan.
    pub fn base(&self) -> Option<LinkIndex> {
        self.macvlan_of.or(self.ipvlan_of)
    }

    /// Where the kernel puts a macvlan that is made on this link. It never stacks them.
    pub fn macvlan_base(&self) -> LinkIndex {
        self.macvlan_of.unwrap_or(self.index)
    }
}

pub fn links(netlink: &mut Netlink) -> io::Result<Vec<Link>> {
    let mut request = Message::new(libc::RTM_GETLINK, 0, &[0; HEADER]);
    // Only with some filter does the kernel make room for its longest link.
    request.u32(IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
    netlink.dump_merged(&request, Link::parse, |link| link.index)
}

/// Whether the current network namespace has this interface.
pub fn exists(name: &str) -> bool {
    nix::net::if_::if_nametoindex(name).is_ok()
}

fn request_by_name(kind: u16, flags: u16, name: &str) -> Message {
    let mut message = Message::new(kind, flags, &[0; HEADER]);
    message.text(IFLA_IFNAME, name);
    message
}

pub fn set_enabled(index: LinkIndex, enable: bool) -> Message {
    let any_family_and_type = 0;
    let flags_to_change = libc::IFF_UP as u32;
    let flags = if enable { flags_to_change } else { 0 };
    let header = [any_family_and_type, index, flags, flags_to_change].map(u32::to_ne_bytes);
    Message::new(libc::RTM_SETLINK, 0, header.as_flattened())
}

fn request(kind: u16, index: LinkIndex) -> Message {
    let mut header = [0; HEADER];
    header[INDEX_AT..FLAGS_AT].copy_from_slice(&index.to_ne_bytes());
    Message::new(kind, 0, &header)
}

/// The kernel tells its listeners of the link, even if the group is the same.
pub fn set_group(index: LinkIndex, group: u32) -> Message {
    let mut message = request(libc::RTM_SETLINK, index);
    message.u32(IFLA_GROUP, group);
    message
}

pub fn delete_link(index: LinkIndex) -> Message {
    request(libc::RTM_DELLINK, index)
}

fn creation(name: &str, base: LinkIndex, group: u32, vrf: Option<LinkIndex>) -> Message {
    let mut message = request_by_name(libc::RTM_NEWLINK, CREATE | EXCLUSIVE, name);
    message.u32(IFLA_LINK, base).u32(IFLA_GROUP, group);
    if let Some(vrf) = vrf {
        message.u32(IFLA_MASTER, vrf);
    }
    message
}

pub fn create_macvlan(Macvlan { name, base, mac, mode, group, vrf }: &Macvlan) -> Message {
    let mut message = creation(name, *base, *group, *vrf);
    message.put(IFLA_ADDRESS, mac).nest(IFLA_LINKINFO, |info| {
        info.text(IFLA_INFO_KIND, "macvlan").nest(IFLA_INFO_DATA, |data| _ = data.u32(IFLA_MACVLAN_MODE, *mode as u32));
    });
    message
}

pub fn create_ipvlan(NewIpvlan { name, base, flags, group, vrf }: &NewIpvlan) -> Message {
    let mut message = creation(name, *base, *group, *vrf);
    message.nest(IFLA_LINKINFO, |info| {
        info.text(IFLA_INFO_KIND, "ipvlan")
            .nest(IFLA_INFO_DATA, |data| _ = data.u16(IFLA_IPVLAN_MODE, IPVLAN_MODE_L2).u16(IFLA_IPVLAN_FLAGS, *flags));
    });
    message
}
