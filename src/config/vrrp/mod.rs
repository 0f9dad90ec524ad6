//! VRRP: instances and groups, and what they mean together.

pub mod delays;
mod group;
mod hmac;
mod instance;
mod ipvlan;
mod lease;
pub mod options;
mod resolve;
mod track_group;
mod tracks;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::args::{Args, Context, Parsed};
use super::diagnostic::{Problem, error, warning};
use super::source::Position;
use super::table::{Keywords, Table};
use super::tracking::block_name;
use crate::model::config::*;
use group::GroupDraft;

/// Rules with no priority count down from here. The kernel's choice would depend on the order of events.
const FIRST_RULE_PRIORITY: u32 = 16384;

/// The tables of VRRP, for the spelling hints and the man-page check.
pub fn tables() -> [&'static dyn Keywords; 10] {
    [
        &instance::INSTANCE,
        &instance::AUTHENTICATION,
        &hmac::HMAC,
        &options::OWN_OPTIONS,
        &options::OWN_GARP,
        &options::GLOBAL_OPTIONS,
        &options::GLOBAL_GARP,
        &options::HOOKS,
        &group::GROUP,
        &GARP_GROUP,
    ]
}

/// An instance as written. [`Routers::finish`] completes it once all blocks are known.
struct Declared {
    instance: Instance,
    at: Position,
    /// The older way to make a group.
    synced_with: Option<String>,
    /// Its own setting, which outranks its group's.
    priority_changes: Option<bool>,
    ipvlan: Option<ipvlan::IpvlanDraft>,
}

#[derive(Default)]
struct GarpGroup {
    gaps: GarpGaps,
    interfaces: Vec<String>,
}

static GARP_GROUP: Table<GarpGroup> = Table::of(&[
    ("garp_interval", |g, a| a.seconds().map(|v| g.gaps.arp = v)),
    ("gna_interval", |g, a| a.seconds().map(|v| g.gaps.neighbour_advert = v)),
    ("interface", |g, a| a.interface().map(|v| g.interfaces.push(v))),
    ("interfaces", |g, a| a.words(|entry| entry.interface(), &mut g.interfaces)),
]);

/// Everything about VRRP that has been read.
#[derive(Default)]
pub struct Routers {
    instances: Vec<Declared>,
    /// Indices into `instances`.
    by_name: HashMap<String, usize>,
    groups: Vec<GroupDraft>,
    garp_groups: Vec<GarpGroup>,
    track_groups: Vec<track_group::TrackGroup>,
}

impl Routers {
    pub fn read_instance(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        let name = block_name(args).map_err(Problem::fatal)?;
        if self.by_name.contains_key(&name) {
            return Err(warning(
                format!("instance {name} is already defined, so this block is skipped"),
                "rename or remove it",
            ));
        }
        if let Some(declared) = resolve::read(name.clone(), args)? {
            self.by_name.insert(name, self.instances.len());
            self.instances.push(declared);
        }
        Ok(())
    }

    pub fn read_sync_group(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        self.groups.push(group::read(args)?);
        Ok(())
    }

    pub fn read_garp_group(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        let mut group = GarpGroup::default();
        args.block(&mut [&mut GARP_GROUP.on(&mut group)]);
        self.garp_groups.push(group);
        Ok(())
    }

    /// Settles what depends on several blocks, and puts the instances and groups in the configuration.
    pub fn finish(mut self, context: &mut Context<'_>) {
        self.form_groups(context);
        self.find_clashes(context);
        self.name_vmacs(context);
        self.link_sync_daemon(context);
        let default_interface = context.config.global.default_interface.clone();
        let mut rule_priority = RulePriorities { v4: FIRST_RULE_PRIORITY, v6: FIRST_RULE_PRIORITY };
        complete(&mut context.config.statics, &default_interface, &mut rule_priority);
        self.link_statics(context);
        let shortest_lease = lease::shortest(self.instances.iter().map(|declared| &declared.instance));
        for Declared { mut instance, at, .. } in self.instances {
            if let Err(problem) = lease::check(&instance, shortest_lease) {
                context.findings.add(at, problem);
            }
            move_to_vmac(&mut instance);
            let home = instance.interface.as_ref().unwrap_or(&default_interface);
            complete(&mut instance.resources, home, &mut rule_priority);
            if let Some(interface) = &instance.interface
                && let Some(group) = self.garp_groups.iter().find(|group| group.interfaces.contains(interface))
            {
                instance.options.garp.gaps = group.gaps_for_each_interface();
            }
            if let Some(problem) = tracks::settle(&mut instance) {
                context.findings.add(at, problem);
            }
            context.config.instances.push(Arc::new(instance));
        }
        delays::fit(context);
    }

    fn name_vmacs(&mut self, context: &mut Context<'_>) {
        let mut taken = HashSet::new();
        for Declared { instance, at, .. } in &self.instances {
            let Some(Vmac { name, automatic: false, .. }) = &instance.vmac else { continue };
            if !taken.insert(name.clone()) || Some(name) == instance.interface.as_ref() {
                context.findings.add(*at, error(format!("the VMAC name '{name}' is already in use"), "choose another"));
            }
        }
        let global = &context.config.global;
        for Declared { instance, .. } in &mut self.instances {
            let Some(Vmac { name, automatic: true, .. }) = &mut instance.vmac else { continue };
            let mut names = vmac_names(&global.vmac_prefix, instance.vrid, instance.family);
            *name = names.find(|name| taken.insert(name.clone())).unwrap_or_default();
        }
        for Declared { instance, .. } in &mut self.instances {
            add_address_vmacs(instance, global, &mut taken);
        }
        for Declared { instance, at, ipvlan, .. } in &mut self.instances {
            if let Some(Err(problem)) =
                ipvlan.take().map(|draft| draft.apply(instance, &mut context.config, &mut taken))
            {
                context.findings.add(*at, problem);
            }
        }
    }

    /// Two instances clash if an advert could be meant for either.
    fn find_clashes(&self, context: &mut Context<'_>) {
        let mut listeners = HashMap::new();
        for Declared { instance, at, .. } in &self.instances {
            let Instance { name, peers, .. } = instance;
            let vrid = instance.vrid.get();
            let multicast = peers.is_empty().then_some(instance.multicast);
            for address in peers.iter().map(|peer| peer.address).chain(multicast) {
                if let Some(other) = listeners.insert((instance.device(), vrid, address), name) {
                    let cause = format!("instances {other} and {name} both use VRID {vrid} on one interface");
                    context.findings.add(*at, error(cause, "change one"));
                    break;
                }
            }
        }
    }

    fn link_sync_daemon(&self, context: &mut Context<'_>) {
        let Some(daemon) = &mut context.config.global.sync_daemon else { return };
        let Some(name) = &daemon.instance else { return };
        match self.by_name.get(name) {
            Some(_) if daemon.id_given => {}
            Some(&index) => daemon.settings.id = self.instances[index].instance.vrid.get(),
            None => {
                let cause = format!("lvs_sync_daemon is ignored, because '{name}' is not an instance");
                context.findings.add(Position::WHOLE_FILE, warning(cause, "correct the name"));
                context.config.global.sync_daemon = None;
            }
        }
    }
}

impl GarpGroup {
    /// Each interface has its own thread, so each gets an equal share of the group's rate.
    fn gaps_for_each_interface(&self) -> GarpGaps {
        let sharers = self.interfaces.len() as u32;
        GarpGaps {
            arp: self.gaps.arp.saturating_mul(sharers),
            neighbour_advert: self.gaps.neighbour_advert.saturating_mul(sharers),
        }
    }
}

/// Moves the addresses that ask for a VMAC, and that the instance's own would not suit, to others.
fn add_address_vmacs(instance: &mut Instance, global: &Global, taken: &mut HashSet<String>) {
    let home = instance.interface.as_ref().unwrap_or(&global.default_interface);
    let prefix = global.vmac_addr_prefix.as_ref().unwrap_or(&global.vmac_prefix);
    for vip in instance.resources.addresses.iter_mut().map(|kept| &mut kept.item) {
        let (base, family) = (if vip.dev.is_empty() { home } else { &vip.dev }, vip.address.prefix.family());
        if !std::mem::take(&mut vip.wants_vmac) || (base == home && family == instance.family) {
            continue;
        }
        let others = &mut instance.address_vmacs;
        let place =
            others.iter().position(|other| other.base == *base && other.family == family).unwrap_or(others.len());
        if place == others.len() {
            let name =
                vmac_names(prefix, instance.vrid, family).find(|name| taken.insert(name.clone())).unwrap_or_default();
            let vmac = Vmac {
                name,
                automatic: true,
                mac: instance.vrid.mac(family),
                transmit_on_base: true,
                group: None,
                notify_base: false,
            };
            others.push(AddressVmac { base: base.clone(), family, vmac });
        }
        vip.dev = others[place].vmac.name.clone();
    }
}

/// A VMAC takes the addresses of its own family that would be on its base.
fn move_to_vmac(instance: &mut Instance) {
    let (Some(vmac), Some(base)) = (&instance.vmac, &instance.interface) else { return };
    for vip in instance.resources.addresses.iter_mut().map(|kept| &mut kept.item) {
        if vip.address.prefix.family() == instance.family && (vip.dev.is_empty() || vip.dev == *base) {
            vip.dev = vmac.name.clone();
        }
    }
}

/// What the next rule of each family gets.
struct RulePriorities {
    v4: u32,
    v6: u32,
}

/// Gives addresses their default interface and rules their default priority, and drops repeated addresses.
fn complete(resources: &mut Resources, interface: &str, priorities: &mut RulePriorities) {
    for vip in resources.addresses.iter_mut().filter(|vip| vip.item.dev.is_empty()) {
        vip.item.dev = interface.to_owned();
    }
    let mut seen = HashSet::new();
    resources.addresses.retain(|vip| seen.insert((vip.item.address.prefix, vip.item.dev.clone())));
    for rule in resources.rules.iter_mut().filter(|rule| rule.item.priority.is_none()) {
        let next_priority = rule.item.family.pick(&mut priorities.v4, &mut priorities.v6);
        rule.item.priority = Some(*next_priority);
        // Priority 0 belongs to the kernel's rule for the local table.
        *next_priority = (*next_priority - 1).max(1);
    }
}
