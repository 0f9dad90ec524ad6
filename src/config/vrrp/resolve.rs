//! Reads a `vrrp_instance` block, and works out what its keywords mean together.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::Duration;

use super::Declared;
use super::instance::{AuthDraft, AuthScheme, Draft, INSTANCE, VmacDraft, WrittenVrid};
use super::options::{DEFAULT_DOWN_ADVERTS, HOOKS, OWN_GARP, OWN_OPTIONS};
use crate::config::args::{Args, Parsed};
use crate::config::diagnostic::{error, note, warning};
use crate::config::tracking::TRACKS;
use crate::model::config::*;
use crate::sys::ip::Family;
use crate::sys::ipvs::SyncSettings;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
/// An advert counts its addresses in one byte.
const MOST_ADVERTISED: usize = 255;

/// `None` if the block cannot be used, for a reason that has been reported.
pub(super) fn read(name: String, args: &mut Args<'_, '_>) -> Parsed<Option<Declared>> {
    let mut options = args.context.config.global.defaults.clone();
    let mut garp = options.garp.clone();
    // These two follow the global pair, and not the instance's own.
    garp.lower_repeat.get_or_insert(garp.repeat);
    garp.lower_delay.get_or_insert(garp.delay);
    let mut draft = Draft::default();
    let mut hooks = Hooks::default();
    let mut tracks = Vec::new();
    args.block(&mut [
        &mut INSTANCE.on(&mut draft),
        &mut OWN_OPTIONS.on(&mut options),
        &mut OWN_GARP.on(&mut garp),
        &mut HOOKS.on(&mut hooks),
        &mut TRACKS.on(&mut tracks),
    ]);
    let vrid = match draft.vrid {
        WrittenVrid::Valid(vrid) => vrid,
        WrittenVrid::Invalid => return Ok(None),
        WrittenVrid::Missing => {
            return Err(error(format!("instance {name} has no virtual_router_id"), "give it one from 1 to 255"));
        }
    };
    options.garp = garp;
    options.strict = draft.strict.unwrap_or(options.strict);
    options.priority_changes = draft.priority_changes.unwrap_or(options.priority_changes);
    options.lease = draft.lease.unwrap_or(options.lease);
    options.owner_ignore_adverts = draft.owner_ignore_adverts.unwrap_or(options.owner_ignore_adverts || options.strict);
    options.plain_checksum = draft.plain_checksum.unwrap_or(options.plain_checksum);
    draft.claim_sync_daemon(&name, args);
    let synced_with = draft.synced_with.take();
    let mut instance = Instance { hooks, tracks, ..draft.assemble(name, vrid, options, args) };
    choose_transport(&mut instance, &draft, args)?;
    choose_timing(&mut instance, &draft, args);
    if let Some(hmac) = draft.hmac.take() {
        if draft.auth.scheme.is_some() || draft.auth.password.is_some() {
            return Err(error("auth_hmac cannot be combined with an authentication block", "remove one of the two"));
        }
        instance.hmac = Some(hmac.finish(instance.interval)?);
    }
    choose_authentication(&mut instance, &draft.auth, args);
    apply_strictness(&mut instance, &draft, args);
    Ok(Some(Declared {
        instance,
        at: args.at(),
        synced_with,
        priority_changes: draft.priority_changes,
        ipvlan: draft.ipvlan,
    }))
}

impl Draft {
    fn claim_sync_daemon(&mut self, name: &str, args: &mut Args<'_, '_>) {
        let Some(interface) = self.sync_interface.take() else { return };
        if args.context.config.global.sync_daemon.is_some() {
            return args.report(warning(
                "the kernel has one connection synchronisation daemon, and it is already set",
                "remove this lvs_sync_daemon_interface",
            ));
        }
        let settings = SyncSettings { interface, ..Default::default() };
        args.context.config.global.sync_daemon =
            Some(SyncDaemon { settings, instance: Some(name.to_owned()), id_given: true });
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
        for stray in resources.addresses.extract_if(.., |vip| vip.item.address.prefix.family() != family) {
            args.report(note(
                format!(
                    "{} is held but not advertised, because the first address is {family}",
                    stray.item.address.prefix.ip
                ),
                "keepalived would ignore it, so move it to virtual_ipaddress_excluded",
            ));
            self.excluded.push(stray);
        }
        let advertised = advertised(&resources.addresses, args);
        if advertised.is_empty() && !self.needs_no_address {
            args.report(note(
                "this instance has no virtual_ipaddress, so it only elects a master",
                "add one, or no_virtual_ipaddress",
            ));
        }
        resources.addresses.append(&mut self.excluded);
        for vip in &mut resources.addresses {
            vip.item.wants_vmac |= self.vmac_for_addresses;
        }
        let multicast = args.context.config.global.multicast;
        let priority = match self.priority.and_then(Priority::new) {
            Some(priority) => priority,
            // keepalived makes a MASTER with no priority the address owner.
            None if self.starts_master => Priority::OWNER,
            None => Priority::DEFAULT,
        };
        let vmac = self.vmac.take().map(|VmacDraft { name, octets, group, notify_base }| {
            let mut mac = vrid.mac(family);
            mac[..octets.len()].copy_from_slice(&octets);
            // An automatic name is chosen once all the written ones are known.
            Vmac {
                automatic: name.is_none(),
                name: name.unwrap_or_default(),
                mac,
                transmit_on_base: self.transmit_on_base,
                group,
                notify_base,
            }
        });
        Instance {
            name,
            interface: self.interface.take(),
            vrf: self.vrf.take(),
            vrid,
            priority,
            family,
            interval: self.interval.unwrap_or(DEFAULT_INTERVAL),
            preempt: !self.no_preempt,
            preempt_delay: if self.no_preempt { Duration::ZERO } else { self.preempt_delay },
            auth: Auth::None,
            hmac: None,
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
            tracked_statics: Resources::default(),
            address_vmacs: Vec::new(),
            ipvlan: None,
            starts_master: self.starts_master,
            yield_on_failure: self.yield_on_failure,
            timer_expired_backup: self.timer_expired_backup,
            old_unicast_checksum: self.old_checksum,
            options,
        }
    }
}

/// Repeated addresses stay in the list, because keepalived counts them in its adverts.
fn advertised(addresses: &[Kept<Vip>], args: &mut Args<'_, '_>) -> Vec<IpAddr> {
    if addresses.len() > MOST_ADVERTISED {
        args.report(note(
            format!("an advert lists only the first {MOST_ADVERTISED} addresses"),
            "move the others to virtual_ipaddress_excluded",
        ));
    }
    addresses.iter().take(MOST_ADVERTISED).map(|vip| vip.item.address.prefix.ip).collect()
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
    if instance.interface.is_some() && instance.vrf.take().is_some() {
        args.report(warning("vrf is ignored, because the interface decides that", "remove one of the two"));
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

/// The advert's field holds whole seconds in 8 bits in version 2, and centiseconds in 12 in version 3.
/// A value that neither could hold gives the default, as it does on a keepalived peer.
fn nearest_interval(wanted: Duration, version: Version) -> Duration {
    if !(Duration::from_millis(10)..=Duration::from_secs(255)).contains(&wanted) {
        return DEFAULT_INTERVAL;
    }
    let (unit, most_units) = match version {
        Version::V2 => (Duration::from_secs(1), 0xff),
        Version::V3 => (Duration::from_millis(10), 0xfff),
    };
    let units = (wanted + unit / 2).as_micros() / unit.as_micros();
    unit * units.clamp(1, most_units) as u32
}

fn choose_timing(instance: &mut Instance, draft: &Draft, args: &mut Args<'_, '_>) {
    let fitted = nearest_interval(instance.interval, instance.options.version);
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
        instance.preempt = true;
        instance.preempt_delay = Duration::ZERO;
    }
    if instance.yield_on_failure && instance.preempt {
        instance.yield_on_failure = false;
        args.report(warning("yield_on_failure is ignored without nopreempt", "add that, or remove this"));
    }
    if instance.timer_expired_backup.take_if(|_| instance.preempt).is_some() {
        args.report(warning("timer_expired_backup is ignored without nopreempt", "add that, or remove this"));
    }
}

fn choose_authentication(instance: &mut Instance, draft: &AuthDraft, args: &mut Args<'_, '_>) {
    let (reason, remedy) = match (draft.scheme, draft.password.clone()) {
        (None, None) => return,
        _ if instance.options.version == Version::V3 => ("version 3 has none", "remove the block, or use auth_hmac"),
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
    if instance.options.down_adverts != DEFAULT_DOWN_ADVERTS {
        args.report(warning("down_timer_adverts is ignored, because vrrp_strict forbids it", "remove one of the two"));
    }
    instance.options.down_adverts = DEFAULT_DOWN_ADVERTS;
    instance.preempt_delay = Duration::ZERO;
    instance.options.lower_prio_no_advert = true;
    instance.options.higher_prio_send_advert = false;
    instance.options.garp.lower_repeat = Some(0);
    instance.options.garp.lower_delay = Some(Duration::ZERO);
}
