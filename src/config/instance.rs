//! The keywords of `vrrp_instance`, and what they mean together.

use std::collections::HashSet;
use std::net::IpAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use super::args::{Args, Parsed, parse_ip};
use super::command;
use super::diagnostic::{Problem, error, note, warning};
use super::resources;
use super::source::Position;
use super::table::{Row, Table};
use super::tracking::TRACKS;
use crate::model::config::*;
use crate::sys::ip::Family;

/// An instance as written. `relations` finishes it once all groups are known.
pub struct Declared {
    pub instance: Instance,
    pub at: Position,
    /// The older way to make a group.
    pub synced_with: Option<String>,
}

/// What the table reads, where "not given" matters.
#[derive(Default)]
pub struct Draft {
    starts_master: bool,
    interface: Option<String>,
    vrid: Option<u8>,
    priority: Option<u8>,
    interval: Option<Duration>,
    no_preempt: bool,
    preempt_delay: Duration,
    auth: AuthDraft,
    source: Option<IpAddr>,
    track_source: bool,
    multicast: Option<IpAddr>,
    peers: Vec<Peer>,
    unicast: bool,
    unicast_ttl: Option<u8>,
    fault_without_peer: bool,
    vmac: Option<(Option<String>, Vec<u8>)>,
    transmit_on_base: bool,
    accept: Option<bool>,
    ignore_link: bool,
    promote_secondaries: bool,
    /// That of the first address in the block.
    family: Option<Family>,
    resources: Resources,
    excluded: Vec<Kept<Vip>>,
    strict: Option<bool>,
    lease: Option<Lease>,
    plain_checksum: Option<bool>,
    sync_interface: Option<String>,
    synced_with: Option<String>,
}

#[derive(Clone, Copy)]
enum AuthScheme {
    Pass,
    Ah,
}

#[derive(Default)]
pub struct AuthDraft {
    scheme: Option<AuthScheme>,
    password: Option<Secret>,
}

pub static INSTANCE: Table<Draft> = Table {
    unsupported: "vrf use_ipvlan use_vmac_addr track_bfd old_unicast_checksum thread_timer_expired owner_ignore_adverts",
    needless: &[
        ("debug", "keepalived does nothing with it either"),
        ("linkbeat_use_polling", "the kernel reports link changes"),
        ("kernel_rx_buf_size", "buffers are sized automatically"),
    ],
    ..Table::of(&[
        ("state", |d, a| a.choice(&[("MASTER", true), ("BACKUP", false)]).map(|v| d.starts_master = v)),
        ("interface", |d, a| a.interface().map(|v| d.interface = Some(v))),
        ("virtual_router_id", |d, a| {
            // A bad value is one error, not also a missing one.
            d.vrid = Some(0);
            a.number(1..=255).map(|v| d.vrid = Some(v)).map_err(Problem::fatal)
        }),
        ("priority", |d, a| {
            // A bad value gives the usual default, never the 255 that a MASTER with none gets.
            d.priority = Some(Priority::DEFAULT.get());
            a.number(1..=255).map(|v| d.priority = Some(v))
        }),
        ("advert_int", |d, a| a.period().map(|v| d.interval = Some(v))),
        ("nopreempt", |d, a| a.flag().map(|v| d.no_preempt = v)),
        ("preempt", |d, a| a.flag().map(|v| d.no_preempt = !v)),
        ("preempt_delay", |d, a| a.seconds().map(|v| d.preempt_delay = v)),
        ("authentication", |d, a| {
            a.secret_block(&mut AUTHENTICATION.on(&mut d.auth));
            Ok(())
        }),
        ("auth_hmac", no_hmac),
        ("mcast_src_ip", |d, a| a.ip().and_then(|v| d.of_family(v)).map(|v| d.source = Some(v))),
        ("unicast_src_ip", |d, a| a.ip().and_then(|v| d.of_family(v)).map(|v| (d.source, d.unicast) = (Some(v), true))),
        ("track_src_ip", |d, a| a.flag().map(|v| d.track_source = v)),
        ("mcast_dst_ip", |d, a| {
            a.value("a multicast address", |text| parse_ip(text).filter(IpAddr::is_multicast))
                .and_then(|v| d.of_family(v))
                .map(|v| d.multicast = Some(v))
        }),
        ("unicast_peer", |d, a| {
            d.unicast = true;
            a.list(&mut |entry| peer(entry).and_then(|v| d.of_family(v.address).map(|_| d.peers.push(v))))
        }),
        ("unicast_ttl", |d, a| a.number(1..=255).map(|v| d.unicast_ttl = Some(v))),
        ("unicast_fault_no_peer", |d, a| a.flag().map(|v| d.fault_without_peer = v)),
        ("use_vmac", |d, a| vmac(a).map(|v| d.vmac = Some(v))),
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
        ("virtual_routes", |d, a| resources::routes(&mut d.resources, a)),
        ("virtual_rules", |d, a| resources::rules(&mut d.resources, a)),
        ("strict_mode", |d, a| a.flag().map(|v| d.strict = Some(v))),
        ("vip_lease", |d, a| lease(a).map(|v| d.lease = Some(v))),
        ("v3_checksum_as_v2", |d, a| a.flag().map(|v| d.plain_checksum = Some(v))),
        ("lvs_sync_daemon_interface", |d, a| a.interface().map(|v| d.sync_interface = Some(v))),
        ("sync_instance", |d, a| a.text().map(|v| d.synced_with = Some(v))),
    ])
};

pub static AUTHENTICATION: Table<AuthDraft> = Table::of(&[
    ("auth_type", |d, a| a.choice(&[("PASS", AuthScheme::Pass), ("AH", AuthScheme::Ah)]).map(|v| d.scheme = Some(v))),
    ("auth_pass", |d, a| {
        let mut password = a.secret()?;
        if password.0.len() > 8 {
            a.report(note(
                "only the first 8 bytes of the password are used, as in keepalived",
                "shorten it on every router",
            ));
        }
        password.0.resize(8, 0);
        d.password = Some(password);
        Ok(())
    }),
    ("auth_hmac", no_hmac),
]);

fn no_hmac<T>(_: &mut T, _: &mut Args<'_, '_>) -> Parsed {
    Err(error(
        "'auth_hmac' is not supported, and adverts would go unauthenticated",
        "use 'auth_type AH' on every router",
    ))
}

/// `global_defs` takes these two sets with `vrrp_` in front.
pub const OPTIONS: &[Row<InstanceOptions>] = &[
    ("version", |o, a| a.choice(&[("2", Version::V2), ("3", Version::V3)]).map(|v| o.version = v)),
    ("down_timer_adverts", |o, a| a.number(1..=100).map(|v| o.down_adverts = v)),
    ("lower_prio_no_advert", |o, a| a.flag().map(|v| o.lower_prio_no_advert = v)),
    ("higher_prio_send_advert", |o, a| a.flag().map(|v| o.higher_prio_send_advert = v)),
    ("skip_check_adv_addr", |o, a| a.flag().map(|v| o.skip_address_check = v)),
    ("check_unicast_src", |o, a| a.flag().map(|v| o.check_source = v)),
    ("notify_priority_changes", |o, a| a.flag().map(|v| o.priority_changes = v)),
];

pub const GARP: &[Row<Garp>] = &[
    ("garp_master_delay", |g, a| a.seconds().map(|v| g.delay = v)),
    ("garp_master_repeat", |g, a| a.number(0..=1000).map(|v| g.repeat = v.max(1))),
    ("garp_lower_prio_delay", |g, a| a.seconds().map(|v| g.lower_delay = Some(v))),
    ("garp_lower_prio_repeat", |g, a| a.number(0..=1000).map(|v| g.lower_repeat = Some(v))),
    ("garp_master_refresh", |g, a| a.seconds().map(|v| g.refresh = v)),
    ("garp_master_refresh_repeat", |g, a| a.number(0..=1000).map(|v| g.refresh_repeat = v.max(1))),
    ("garp_extra_if", |g, a| {
        a.has("all");
        a.seconds().map(|v| g.extra_refresh = v)
    }),
    ("min_garp", |g, a| {
        a.flag().map(|on| {
            if on {
                (g.repeat, g.delay) = (1, Duration::ZERO)
            }
        })
    }),
];

pub static OWN_OPTIONS: Table<InstanceOptions> = Table::of(OPTIONS);
pub static OWN_GARP: Table<Garp> = Table::of(GARP);

pub static HOOKS: Table<Hooks> = Table::of(&[
    ("notify_master", |h, a| command::with_user(a).map(|v| h.master = Some(v))),
    ("notify_backup", |h, a| command::with_user(a).map(|v| h.backup = Some(v))),
    ("notify_fault", |h, a| command::with_user(a).map(|v| h.fault = Some(v))),
    ("notify_stop", |h, a| command::with_user(a).map(|v| h.stop = Some(v))),
    ("notify_deleted", |h, a| a.optional(command::with_user).map(|v| (h.deleted, h.reports_deletion) = (v, true))),
    ("notify_master_rx_lower_pri", |h, a| command::with_user(a).map(|v| h.lower_priority = Some(v))),
    ("notify", |h, a| command::with_user(a).map(|v| h.any = Some(v))),
    ("smtp_alert", |h, a| a.flag().map(|v| h.mail = Some(v))),
]);

pub fn lease(args: &mut Args<'_, '_>) -> Parsed<Lease> {
    args.value("'off' or a number of seconds from 2 to 86400", |text| match text.parse() {
        Ok(seconds @ 2..=86400) => Some(Lease::Seconds(seconds)),
        _ => text.eq_ignore_ascii_case("off").then_some(Lease::Off),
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

fn vmac(args: &mut Args<'_, '_>) -> Parsed<(Option<String>, Vec<u8>)> {
    let octets = |text: &str| {
        let octets: Vec<u8> =
            text.split_terminator(':').map(|part| u8::from_str_radix(part, 16).ok()).collect::<Option<_>>()?;
        (matches!(octets.len(), 5 | 6) && octets[0] & 1 == 0).then_some(octets)
    };
    let name = if args.peek().is_some_and(|word| !word.contains(':')) { Some(args.new_interface()?) } else { None };
    Ok((name, args.optional(|args| args.value("a unicast MAC address of 5 or 6 octets", octets))?.unwrap_or_default()))
}

pub fn read(name: String, args: &mut Args<'_, '_>) -> Parsed<Option<Declared>> {
    let mut options = args.context.config.global.defaults.clone();
    let (mut draft, mut garp, mut hooks, mut tracks) =
        (Draft::default(), options.garp.clone(), Hooks::default(), Vec::new());
    args.block(&mut [
        &mut INSTANCE.on(&mut draft),
        &mut OWN_OPTIONS.on(&mut options),
        &mut OWN_GARP.on(&mut garp),
        &mut HOOKS.on(&mut hooks),
        &mut TRACKS.on(&mut tracks),
    ]);
    let vrid = draft
        .vrid
        .ok_or_else(|| error(format!("instance {name} has no virtual_router_id"), "give it one from 1 to 255"))?;
    let Some(vrid) = NonZeroU8::new(vrid).map(Vrid) else { return Ok(None) };
    options.garp = garp;
    options.strict = draft.strict.unwrap_or(options.strict);
    options.lease = draft.lease.unwrap_or(options.lease);
    options.plain_checksum = draft.plain_checksum.unwrap_or(options.plain_checksum);
    draft.claim_sync_daemon(&name, args);
    let synced_with = draft.synced_with.take();
    let mut instance = Instance { hooks, tracks, ..draft.assemble(name, vrid, options, args) };
    choose_transport(&mut instance, &draft, args)?;
    choose_timing(&mut instance, &draft, args);
    choose_authentication(&mut instance, &draft.auth, args);
    apply_strictness(&mut instance, &draft, args);
    Ok(Some(Declared { instance, at: args.at(), synced_with }))
}

impl Draft {
    fn of_family(&mut self, address: IpAddr) -> Parsed<IpAddr> {
        match *self.family.get_or_insert(Family::of(address)) {
            family if family == Family::of(address) => Ok(address),
            family => Err(warning(
                format!("{address} is ignored, because the instance's first address is {family}"),
                "use one family",
            )),
        }
    }

    fn claim_sync_daemon(&mut self, name: &str, args: &mut Args<'_, '_>) {
        let Some(interface) = self.sync_interface.take() else { return };
        if args.context.config.global.sync_daemon.is_some() {
            return args.report(warning(
                "the kernel has one connection synchronisation daemon, and it is already set",
                "remove this lvs_sync_daemon_interface",
            ));
        }
        let settings = crate::sys::ipvs::SyncSettings { interface, ..Default::default() };
        args.context.config.global.sync_daemon =
            Some(SyncDaemon { settings, instance: Some(name.to_owned()), id_given: false });
    }

    fn assemble(
        &mut self,
        name: String,
        vrid: Vrid,
        mut options: InstanceOptions,
        args: &mut Args<'_, '_>,
    ) -> Instance {
        let mut resources = std::mem::take(&mut self.resources);
        let family = self.family.unwrap_or_default();
        if family == Family::V6 {
            options.version = Version::V3;
        }
        let advertised = advertised(&mut resources.addresses, family, args);
        resources.addresses.append(&mut self.excluded);
        let multicast = args.context.config.global.multicast;
        // keepalived makes a MASTER with no priority the address owner.
        let priority = self.priority.and_then(Priority::new).unwrap_or(if self.starts_master {
            Priority::OWNER
        } else {
            Priority::DEFAULT
        });
        let vmac = self.vmac.take().map(|(name, octets)| {
            let mut mac = [0, 0, 0x5e, 0, family.pick(1, 2), vrid.get()];
            mac[..octets.len()].copy_from_slice(&octets);
            Vmac {
                automatic: name.is_none(),
                name: name.unwrap_or_default(),
                mac,
                transmit_on_base: self.transmit_on_base,
            }
        });
        Instance {
            name,
            interface: self.interface.take(),
            vrid,
            priority,
            family,
            interval: self.interval.unwrap_or(Duration::from_secs(1)),
            preempt: !self.no_preempt,
            preempt_delay: self.preempt_delay,
            auth: Auth::None,
            source: self.source,
            track_source: self.track_source,
            multicast: self.multicast.unwrap_or(family.pick(multicast.v4, multicast.v6)),
            peers: std::mem::take(&mut self.peers),
            unicast_ttl: self.unicast_ttl.unwrap_or(255),
            fault_without_peer: self.fault_without_peer,
            vmac,
            accept: self.accept.unwrap_or(!options.strict) || priority == Priority::OWNER,
            ignore_link: self.ignore_link,
            promote_secondaries: self.promote_secondaries,
            advertised,
            resources,
            tracks: Vec::new(),
            hooks: Hooks::default(),
            group: None,
            options,
        }
    }
}

/// Repeated addresses stay in the list, because keepalived counts them in its adverts.
fn advertised(addresses: &mut Vec<Kept<Vip>>, family: Family, args: &mut Args<'_, '_>) -> Vec<IpAddr> {
    addresses.retain(|vip| {
        let prefix = vip.item.address.prefix;
        if prefix.family() != family {
            args.report(warning(
                format!("{} is ignored, because the first address is {family}", prefix.ip),
                "move it to virtual_ipaddress_excluded",
            ));
        }
        prefix.family() == family
    });
    let most = family.pick(255, 90);
    if addresses.is_empty() {
        args.report(note(
            "this instance has no virtual_ipaddress, so it only elects a master",
            "add one if that is not meant",
        ));
    } else if addresses.len() > most {
        args.report(note(
            format!("an advert lists only the first {most} addresses"),
            "move the others to virtual_ipaddress_excluded",
        ));
    }
    addresses.iter().take(most).map(|vip| vip.item.address.prefix.ip).collect()
}

fn choose_transport(instance: &mut Instance, draft: &Draft, args: &mut Args<'_, '_>) -> Parsed {
    let name = &instance.name;
    let mut seen = HashSet::new();
    instance.peers.retain(|peer| seen.insert(peer.address));
    instance.options.check_source |= instance.peers.iter().any(|peer| peer.ttl != TtlRange::ANY);
    if draft.unicast && instance.peers.is_empty() && !instance.fault_without_peer {
        args.report(warning(
            format!("instance {name} has an empty unicast_peer list, so it uses multicast"),
            "list the other routers there",
        ));
    }
    if instance.interface.is_none() {
        if instance.peers.is_empty() && !instance.fault_without_peer {
            return Err(error(format!("instance {name} has no interface"), "add an 'interface' line"));
        }
        if instance.vmac.take().is_some() {
            args.report(warning(
                "use_vmac is ignored, because the instance has no interface",
                "add an 'interface' line",
            ));
        }
    }
    match &mut instance.vmac {
        Some(vmac) => vmac.transmit_on_base |= !instance.peers.is_empty(),
        None if draft.transmit_on_base => {
            args.report(warning("vmac_xmit_base is ignored without use_vmac", "add that, or remove this"))
        }
        None => {}
    }
    Ok(())
}

fn choose_timing(instance: &mut Instance, draft: &Draft, args: &mut Args<'_, '_>) {
    // The advert's field holds whole seconds in version 2, and centiseconds in version 3.
    let (unit, most) = if instance.options.version == Version::V2 { (1_000_000, 255) } else { (10_000, 4095) };
    let fitted =
        Duration::from_micros(((instance.interval.as_micros() as u64 + unit / 2) / unit).clamp(1, most) * unit);
    if fitted != instance.interval {
        args.report(warning(
            format!("advert_int becomes {} s", fitted.as_secs_f64()),
            "version 2 takes 1 to 255 whole seconds, and version 3 takes 0.01 to 40.95",
        ));
        instance.interval = fitted;
    }
    let reluctant = !instance.preempt || !instance.preempt_delay.is_zero();
    // Under vrrp_strict it is the state that gives way.
    if reluctant && ((draft.starts_master && !instance.options.strict) || instance.priority == Priority::OWNER) {
        let keyword = if instance.preempt { "preempt_delay" } else { "nopreempt" };
        args.report(warning(
            format!("{keyword} is ignored with 'state MASTER' or priority 255"),
            "set 'state BACKUP' and a lower priority",
        ));
        (instance.preempt, instance.preempt_delay) = (true, Duration::ZERO);
    }
}

fn choose_authentication(instance: &mut Instance, draft: &AuthDraft, args: &mut Args<'_, '_>) {
    let (reason, remedy) = match (draft.scheme, draft.password.clone()) {
        (None, None) => return,
        _ if instance.options.version == Version::V3 => ("version 3 has none", "remove the block"),
        _ if instance.options.strict => ("vrrp_strict forbids it", "remove one of the two"),
        (Some(scheme), Some(password)) => {
            instance.auth = match scheme {
                AuthScheme::Pass => Auth::Pass(password),
                AuthScheme::Ah => Auth::Ah(password),
            };
            return;
        }
        _ => ("it needs both auth_type and auth_pass", "add the other"),
    };
    args.report(warning(format!("instance {} runs without authentication, because {reason}", instance.name), remedy));
}

fn apply_strictness(instance: &mut Instance, draft: &Draft, args: &mut Args<'_, '_>) {
    if !instance.options.strict {
        return;
    }
    if !instance.preempt_delay.is_zero() {
        args.report(warning("preempt_delay is ignored, because vrrp_strict forbids it", "remove one of the two"));
    }
    if draft.accept.is_none() && !instance.accept {
        args.report(note(
            "under vrrp_strict the master drops packets addressed to the VIPs",
            "add 'accept' if it should serve them",
        ));
    }
    instance.preempt_delay = Duration::ZERO;
    let options = &mut instance.options;
    (options.lower_prio_no_advert, options.higher_prio_send_advert, options.garp.lower_repeat) = (true, false, Some(0));
}
