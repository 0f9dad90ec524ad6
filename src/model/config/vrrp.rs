//! Instances, sync groups, and what a master holds.

use std::net::IpAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Command, Hmac, Secret, Track};
use crate::sys::ip::{Family, Mac};
use crate::sys::link::Address;
use crate::sys::route::{Route, Rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vrid(pub NonZeroU8);

impl Vrid {
    /// RFC 5798, section 7.3.
    pub fn mac(self, family: Family) -> Mac {
        [0x00, 0x00, 0x5e, 0x00, family.pick(0x01, 0x02), self.get()]
    }

    pub fn get(self) -> u8 {
        self.0.get()
    }
}

/// From 1 to 255. The 0 of a resigning master exists only on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "NonZeroU8")]
pub struct Priority(u8);

impl From<NonZeroU8> for Priority {
    fn from(value: NonZeroU8) -> Priority {
        Priority(value.get())
    }
}

impl Priority {
    pub const LOWEST: Priority = Priority(1);
    pub const DEFAULT: Priority = Priority(100);
    pub const OWNER: Priority = Priority(255);

    pub fn new(value: u8) -> Option<Priority> {
        (value > 0).then_some(Priority(value))
    }

    pub fn get(self) -> u8 {
        self.0
    }

    /// Tracking neither moves an owner nor makes one.
    pub fn adjusted(self, by: i64) -> Priority {
        if self == Priority::OWNER {
            return self;
        }
        let lowest = i64::from(Priority::LOWEST.get());
        let highest = i64::from(Priority::OWNER.get()) - 1;
        Priority((i64::from(self.get()) + by).clamp(lowest, highest) as u8)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Version {
    #[default]
    V2 = 2,
    V3 = 3,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Auth {
    #[default]
    None,
    /// Each holds exactly 8 bytes.
    Pass(Secret),
    Ah(Secret),
}

impl Auth {
    pub fn name(&self) -> &'static str {
        match self {
            Auth::None => "none",
            Auth::Pass(_) => "PASS",
            Auth::Ah(_) => "AH",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Lease {
    Seconds(u32),
    #[default]
    Off,
}

/// Whether a unicast advert's checksum is that of a multicast one, as before keepalived 1.3.6.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OldChecksum {
    #[default]
    OnceHeard,
    Always,
    Never,
}

/// Gratuitous ARP, and its IPv6 counterpart. A zero delay or refresh means never.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Garp {
    pub repeat: u32,
    pub delay: Duration,
    pub lower_repeat: Option<u32>,
    pub lower_delay: Option<Duration>,
    pub refresh: Duration,
    pub refresh_repeat: u32,
    pub extra_refresh: Duration,
    pub gaps: GarpGaps,
}

/// The least time between two announcements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct GarpGaps {
    pub arp: Duration,
    pub neighbour_advert: Duration,
}

/// The options of an instance whose defaults `global_defs` can set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct InstanceOptions {
    pub version: Version,
    pub strict: bool,
    pub down_adverts: u8,
    pub lower_prio_no_advert: bool,
    pub higher_prio_send_advert: bool,
    pub skip_address_check: bool,
    pub check_source: bool,
    #[serde(rename = "v3_checksum_as_v2")]
    pub plain_checksum: bool,
    pub priority_changes: bool,
    pub lease: Lease,
    pub garp: Garp,
    #[serde(default)]
    pub log_unknown_vrids: bool,
    #[serde(default)]
    pub owner_ignore_adverts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    pub address: IpAddr,
    pub ttl: TtlRange,
}

/// The TTLs that are accepted from a peer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TtlRange {
    pub min: u8,
    pub max: u8,
}

impl TtlRange {
    pub const ANY: TtlRange = TtlRange { min: 0, max: u8::MAX };
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vmac {
    pub name: String,
    /// The daemon chose the name, because `use_vmac` gives none.
    pub automatic: bool,
    pub mac: Mac,
    /// Adverts leave with the base interface's MAC.
    pub transmit_on_base: bool,
    /// Its link group. `None` for the base's.
    #[serde(default)]
    pub group: Option<u32>,
    /// `netlink_notify_msg`
    #[serde(default)]
    pub notify_base: bool,
}

/// It shares its base's MAC, so it is up on a backup too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ipvlan {
    pub base: String,
    /// `IPVLAN_F_*`
    pub flags: u16,
    pub group: Option<u32>,
}

/// A VMAC for addresses on another interface than the instance's, or of the other family.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AddressVmac {
    pub base: String,
    pub family: Family,
    pub vmac: Vmac,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Instance {
    pub name: String,
    /// Only a unicast instance may lack one.
    pub interface: Option<String>,
    pub vrid: Vrid,
    pub priority: Priority,
    pub family: Family,
    pub interval: Duration,
    pub preempt: bool,
    pub preempt_delay: Duration,
    pub auth: Auth,
    #[serde(default, rename = "auth_hmac")]
    pub hmac: Option<Hmac>,
    pub source: Option<IpAddr>,
    pub track_source: bool,
    pub multicast: IpAddr,
    /// Empty for multicast.
    pub peers: Vec<Peer>,
    pub unicast_ttl: u8,
    pub fault_without_peer: bool,
    pub vmac: Option<Vmac>,
    pub accept: bool,
    pub ignore_link: bool,
    pub promote_secondaries: bool,
    /// The addresses listed in adverts.
    pub advertised: Vec<IpAddr>,
    pub resources: Resources,
    /// Its own, and those of its group.
    pub tracks: Vec<Track>,
    pub hooks: Hooks,
    pub group: Option<String>,
    pub options: InstanceOptions,
    #[serde(default)]
    pub starts_master: bool,
    /// The highest priority among the other routers.
    #[serde(default)]
    pub timer_expired_backup: Option<Priority>,
    #[serde(default)]
    pub old_unicast_checksum: OldChecksum,
    /// Only for an instance with no interface.
    #[serde(default)]
    pub vrf: Option<String>,
    /// The static entries of its `track_group`s. It is at fault without them.
    #[serde(default)]
    pub tracked_statics: Resources,
    /// Those of `use_vmac_addr`.
    #[serde(default)]
    pub address_vmacs: Vec<AddressVmac>,
    /// Set if `interface` is an ipvlan that the daemon makes.
    #[serde(default)]
    pub ipvlan: Option<Ipvlan>,
    /// A master offers its role when a weighted tracker fails.
    #[serde(default, skip_serializing_if = "super::stored::is_default")]
    pub yield_on_failure: bool,
}

impl Instance {
    /// All its VMACs, each with its base and its family.
    pub fn vmacs(&self) -> impl Iterator<Item = (&Vmac, &String, Family)> {
        let own = self.vmac.as_ref().zip(self.interface.as_ref()).map(|(vmac, base)| (vmac, base, self.family));
        own.into_iter().chain(self.address_vmacs.iter().map(|other| (&other.vmac, &other.base, other.family)))
    }

    /// What its sockets are bound to.
    pub fn device(&self) -> &Option<String> {
        if self.vrf.is_some() { &self.vrf } else { &self.interface }
    }

    /// The lifetime of its addresses, in seconds.
    pub fn lease(&self) -> Option<u32> {
        if let Lease::Seconds(seconds) = self.options.lease { Some(seconds) } else { None }
    }
}

/// Something to keep in the kernel.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Kept<T> {
    pub item: T,
    /// Put back if someone removes it.
    pub tracked: bool,
    /// Only for a static entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub track_group: Option<String>,
}

impl<T> Kept<T> {
    pub fn new(item: T) -> Kept<T> {
        Kept { item, tracked: true, track_group: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vip {
    pub address: Address,
    pub dev: String,
    /// It asks for a VMAC, as `use_vmac_addr` does for all.
    #[serde(skip)]
    pub wants_vmac: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Resources {
    pub addresses: Vec<Kept<Vip>>,
    pub routes: Vec<Kept<Route>>,
    pub rules: Vec<Kept<Rule>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hooks {
    pub master: Option<Command>,
    pub backup: Option<Command>,
    pub fault: Option<Command>,
    pub stop: Option<Command>,
    pub deleted: Option<Command>,
    /// Removal by a reload is reported as DELETED instead of FAULT.
    pub reports_deletion: bool,
    pub lower_priority: Option<Command>,
    pub any: Option<Command>,
    pub mail: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    pub members: Vec<String>,
    pub hooks: Hooks,
    /// Each member has these among its own.
    #[serde(default)]
    pub tracks: Vec<Track>,
    #[serde(default)]
    pub member_weights: bool,
}

/// A line of `interface_up_down_delays`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkDelay {
    pub interface: String,
    pub down: Duration,
    pub up: Duration,
}
