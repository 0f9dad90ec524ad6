//! The keywords of `vrrp_instance`.

use std::net::IpAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use super::hmac::HmacDraft;
use super::ipvlan::{self, IpvlanDraft};
use super::options::lease;
use crate::config::args::{Args, Parsed};
use crate::config::diagnostic::{Problem, error, note, warning};
use crate::config::resources;
use crate::config::resources::link_group;
use crate::config::table::Table;
use crate::model::config::*;
use crate::sys::ip::Family;

/// The size of an advert's authentication data.
const PASSWORD_BYTES: usize = 8;
/// The bit of a MAC address's first octet that makes it multicast.
const MULTICAST_BIT: u8 = 1;

/// What the table reads, where "not given" matters.
#[derive(Default)]
pub struct Draft {
    pub starts_master: bool,
    pub interface: Option<String>,
    pub vrid: WrittenVrid,
    pub priority: Option<u8>,
    pub interval: Option<Duration>,
    pub no_preempt: bool,
    pub preempt_delay: Duration,
    pub yield_on_failure: bool,
    pub auth: AuthDraft,
    pub hmac: Option<HmacDraft>,
    pub source: Option<IpAddr>,
    pub track_source: bool,
    pub multicast: Option<IpAddr>,
    pub peers: Vec<Peer>,
    pub unicast: bool,
    pub unicast_ttl: Option<u8>,
    pub fault_without_peer: bool,
    pub vmac: Option<VmacDraft>,
    pub transmit_on_base: bool,
    pub accept: Option<bool>,
    pub ignore_link: bool,
    pub promote_secondaries: bool,
    /// That of the first address in the block.
    pub family: Option<Family>,
    pub resources: Resources,
    pub excluded: Vec<Kept<Vip>>,
    pub needs_no_address: bool,
    pub strict: Option<bool>,
    pub priority_changes: Option<bool>,
    pub lease: Option<Lease>,
    pub plain_checksum: Option<bool>,
    pub sync_interface: Option<String>,
    pub synced_with: Option<String>,
    pub owner_ignore_adverts: Option<bool>,
    pub timer_expired_backup: Option<Priority>,
    pub old_checksum: OldChecksum,
    pub vrf: Option<String>,
    pub vmac_for_addresses: bool,
    pub ipvlan: Option<IpvlanDraft>,
}

#[derive(Clone, Copy, Default)]
pub enum WrittenVrid {
    #[default]
    Missing,
    /// It has been reported, so it is not also reported as missing.
    Invalid,
    Valid(Vrid),
}

#[derive(Default)]
pub struct VmacDraft {
    pub name: Option<String>,
    /// What replaces the start of the standard MAC: nothing, or 5 or 6 octets.
    pub octets: Vec<u8>,
    pub group: Option<u32>,
    pub notify_base: bool,
}

#[derive(Clone, Copy)]
pub enum AuthScheme {
    Pass,
    Ah,
}

#[derive(Default)]
pub struct AuthDraft {
    pub scheme: Option<AuthScheme>,
    pub password: Option<Secret>,
}

pub static INSTANCE: Table<Draft> = Table {
    needless: &[
        ("debug", "keepalived does nothing with it either"),
        ("linkbeat_use_polling", "the kernel reports link changes"),
        ("kernel_rx_buf_size", "buffers are sized automatically"),
    ],
    ..Table::of(&[
        ("state", |d, a| a.choice(&[("MASTER", true), ("BACKUP", false)]).map(|v| d.starts_master |= v)),
        ("interface", |d, a| a.interface().map(|v| d.interface = Some(v))),
        ("vrf", |d, a| a.interface().map(|v| d.vrf = Some(v))),
        ("virtual_router_id", vrid),
        ("priority", |d, a| {
            // A bad value gives the usual default, never the 255 that a MASTER with none gets.
            d.priority = Some(Priority::DEFAULT.get());
            a.number(1..=255).map(|v| d.priority = Some(v))
        }),
        ("advert_int", |d, a| a.period().map(|v| d.interval = Some(v))),
        ("nopreempt", |d, a| a.flag().map(|v| d.no_preempt = v)),
        ("preempt", |d, a| a.flag().map(|v| d.no_preempt = !v)),
        ("preempt_delay", |d, a| a.seconds().map(|v| d.preempt_delay = v)),
        ("yield_on_failure", |d, a| a.flag().map(|v| d.yield_on_failure = v)),
        ("authentication", |d, a| {
            a.secret_block(&mut AUTHENTICATION.on(&mut d.auth));
            Ok(())
        }),
        ("auth_hmac", |d, a| d.hmac.get_or_insert_default().read(a)),
        ("mcast_src_ip", source),
        ("unicast_src_ip", |d, a| source(d, a).map(|()| d.unicast = true)),
        ("track_src_ip", |d, a| a.flag().map(|v| d.track_source = v)),
        ("mcast_dst_ip", multicast_group),
        ("unicast_peer", peers),
        ("unicast_ttl", |d, a| a.number(1..=255).map(|v| d.unicast_ttl = Some(v))),
        ("unicast_fault_no_peer", |d, a| a.flag().map(|v| d.fault_without_peer = v)),
        ("use_vmac", |d, a| vmac(a).map(|v| d.vmac = Some(v))),
        ("use_vmac_addr", |d, a| a.flag().map(|v| d.vmac_for_addresses = v)),
        ("use_ipvlan", |d, a| ipvlan::read(a).map(|v| d.ipvlan = Some(v))),
        ("vmac_xmit_base", |d, a| a.flag().map(|v| d.transmit_on_base = v)),
        ("accept", |d, a| a.flag().map(|v| d.accept = Some(v))),
        ("no_accept", |d, a| a.flag().map(|v| d.accept = Some(!v))),
        ("dont_track_primary", |d, a| a.flag().map(|v| d.ignore_link = v)),
        ("promote_secondaries", |d, a| a.flag().map(|v| d.promote_secondaries = v)),
        ("native_ipv6", |d, a| a.flag().map(|v| d.family = d.family.or(v.then_some(Family::V6)))),
        ("virtual_ipaddress", |d, a| {
            resources::addresses(&mut d.resources.addresses, a)?;
            d.family = d.family.or(d.resources.addresses.first().map(|vip| vip.item.address.prefix.family()));
            Ok(())
        }),
        ("virtual_ipaddress_excluded", |d, a| resources::addresses(&mut d.excluded, a)),
        ("no_virtual_ipaddress", |d, a| a.flag().map(|v| d.needs_no_address = v)),
        ("virtual_routes", |d, a| resources::routes(&mut d.resources, a)),
        ("virtual_rules", |d, a| resources::rules(&mut d.resources, a)),
        ("notify_priority_changes", |d, a| a.flag().map(|v| d.priority_changes = Some(v))),
        ("owner_ignore_adverts", |d, a| a.flag().map(|v| d.owner_ignore_adverts = Some(v))),
        ("timer_expired_backup", timer_expired_backup),
        ("thread_timer_expired", timer_expired_backup),
        ("old_unicast_checksum", |d, a| {
            d.old_checksum = if a.has("never") { OldChecksum::Never } else { OldChecksum::Always };
            Ok(())
        }),
        ("strict_mode", |d, a| a.flag().map(|v| d.strict = Some(v))),
        ("vip_lease", |d, a| lease(a).map(|v| d.lease = Some(v))),
        ("v3_checksum_as_v2", |d, a| a.flag().map(|v| d.plain_checksum = Some(v))),
        ("lvs_sync_daemon_interface", |d, a| a.interface().map(|v| d.sync_interface = Some(v))),
        ("sync_instance", |d, a| a.text().map(|v| d.synced_with = Some(v))),
    ])
};

pub static AUTHENTICATION: Table<AuthDraft> = Table::of(&[
    ("auth_type", |d, a| a.choice(&[("PASS", AuthScheme::Pass), ("AH", AuthScheme::Ah)]).map(|v| d.scheme = Some(v))),
    ("auth_pass", |d, a| password(a).map(|v| d.password = v)),
    ("auth_hmac", |_, _| Err(error("auth_hmac does not belong in 'authentication'", "put it in that block's place"))),
]);

/// `None` for an empty one.
fn password(args: &mut Args<'_, '_>) -> Parsed<Option<Secret>> {
    let Secret(mut bytes) = args.secret()?;
    if bytes.is_empty() {
        return Ok(None);
    }
    if bytes.len() > PASSWORD_BYTES {
        args.report(note(
            "only the first 8 bytes of the password are used, as in keepalived",
            "shorten it on every router",
        ));
    }
    bytes.resize(PASSWORD_BYTES, 0);
    Ok(Some(Secret(bytes)))
}

fn timer_expired_backup(draft: &mut Draft, args: &mut Args<'_, '_>) -> Parsed {
    let highest = args.optional(|args| args.number(1..=255))?;
    draft.timer_expired_backup = Priority::new(highest.unwrap_or(Priority::OWNER.get() - 1));
    Ok(())
}

fn vrid(draft: &mut Draft, args: &mut Args<'_, '_>) -> Parsed {
    draft.vrid = WrittenVrid::Invalid;
    let number = args.number(1..=255).map_err(Problem::fatal)?;
    if let Some(number) = NonZeroU8::new(number) {
        draft.vrid = WrittenVrid::Valid(Vrid(number));
    }
    Ok(())
}

impl Draft {
    /// The first address in the block sets the family, and any later one must be of it.
    fn require_family(&mut self, address: IpAddr) -> Parsed {
        let family = *self.family.get_or_insert(Family::of(address));
        if family != Family::of(address) {
            return Err(warning(
                format!("{address} is ignored, because the instance's first address is {family}"),
                "use one family",
            ));
        }
        Ok(())
    }
}

fn source(draft: &mut Draft, args: &mut Args<'_, '_>) -> Parsed {
    let address = args.ip()?;
    draft.require_family(address)?;
    draft.source = Some(address);
    Ok(())
}

fn multicast_group(draft: &mut Draft, args: &mut Args<'_, '_>) -> Parsed {
    let group = args.advert_group()?;
    draft.require_family(group)?;
    draft.multicast = Some(group);
    Ok(())
}

fn peers(draft: &mut Draft, args: &mut Args<'_, '_>) -> Parsed {
    draft.unicast = true;
    args.list(&mut |entry| {
        let peer = peer(entry)?;
        draft.require_family(peer.address)?;
        draft.peers.push(peer);
        Ok(())
    })
}

fn peer(args: &mut Args<'_, '_>) -> Parsed<Peer> {
    let mut peer = Peer { address: args.ip()?, ttl: TtlRange::ANY };
    loop {
        if args.has("min_ttl") {
            peer.ttl.min = args.number(0..=255)?;
        } else if args.has("max_ttl") {
            peer.ttl.max = args.number(0..=255)?;
        } else {
            return Ok(peer);
        }
    }
}

fn vmac(args: &mut Args<'_, '_>) -> Parsed<VmacDraft> {
    let mut vmac = VmacDraft::default();
    while let Some(word) = args.peek() {
        if word.contains(':') {
            vmac.octets = args.value("a unicast MAC address of 5 or 6 octets", mac_octets)?;
        } else if args.has("netlink_notify_msg") {
            vmac.notify_base = true;
        } else if args.has("group") {
            vmac.group = Some(link_group(args)?);
        } else if args.has("name") || vmac.name.is_none() {
            // keepalived still makes the VMAC, under its default name.
            match args.new_interface() {
                Ok(name) => vmac.name = Some(name),
                Err(problem) => args.report(problem),
            }
        } else {
            break;
        }
    }
    Ok(vmac)
}

fn mac_octets(text: &str) -> Option<Vec<u8>> {
    let octets: Vec<u8> =
        text.split_terminator(':').map(|part| u8::from_str_radix(part, 16).ok()).collect::<Option<_>>()?;
    (matches!(octets.len(), 5 | 6) && octets[0] & MULTICAST_BIT == 0).then_some(octets)
}
