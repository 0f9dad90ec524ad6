//! What instances mean together: sync groups, clashes, VMAC names and default interfaces.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::args::{Args, Context, Parsed};
use super::diagnostic::{error, warning};
use super::instance::{Declared, HOOKS};
use super::source::Position;
use super::table::Table;
use super::tracking::{TRACKS, block_name};
use crate::model::config::*;

#[derive(Default)]
pub struct GroupDraft {
    group: Group,
    at: Position,
    tracks: Vec<Track>,
    member_weights: bool,
    priority_changes: bool,
}

pub static GROUP: Table<GroupDraft> = Table {
    unsupported: "track_bfd",
    ..Table::of(&[
        ("group", |g, a| a.words(|entry| entry.text(), &mut g.group.members)),
        ("sync_group_tracking_weight", |g, a| a.flag().map(|v| g.member_weights = v)),
        ("global_tracking", |g, a| a.flag().map(|v| g.member_weights = v)),
        ("notify_priority_changes", |g, a| a.flag().map(|v| g.priority_changes = v)),
    ])
};

pub fn read_group(args: &mut Args<'_, '_>) -> Parsed<GroupDraft> {
    let mut draft = GroupDraft { at: args.at(), ..GroupDraft::default() };
    let (mut hooks, mut tracks) = (Hooks::default(), Vec::new());
    draft.group.name = block_name(args)?;
    args.block(&mut [&mut GROUP.on(&mut draft), &mut HOOKS.on(&mut hooks), &mut TRACKS.on(&mut tracks)]);
    (draft.group.hooks, draft.tracks) = (hooks, tracks);
    Ok(draft)
}

#[derive(Default)]
pub struct GarpGroup {
    gaps: GarpGaps,
    interfaces: Vec<String>,
}

pub static GARP_GROUP: Table<GarpGroup> = Table::of(&[
    ("garp_interval", |g, a| a.seconds().map(|v| g.gaps.arp = v)),
    ("gna_interval", |g, a| a.seconds().map(|v| g.gaps.neighbour_advert = v)),
    ("interface", |g, a| a.interface().map(|v| g.interfaces.push(v))),
    ("interfaces", |g, a| a.words(|entry| entry.interface(), &mut g.interfaces)),
]);

/// Everything about VRRP that has been read.
#[derive(Default)]
pub struct Routers {
    pub instances: Vec<Declared>,
    pub by_name: HashMap<String, usize>,
    pub groups: Vec<GroupDraft>,
    group_names: HashSet<String>,
    pub garp_groups: Vec<GarpGroup>,
}

impl Routers {
    pub fn finish(mut self, context: &mut Context<'_>) {
        self.pair_synced(context);
        for draft in std::mem::take(&mut self.groups) {
            self.form_group(draft, context);
        }
        self.name_vmacs(context);
        self.find_clashes(context);
        self.link_sync_daemon(context);
        let default_interface = context.config.global.default_interface.clone();
        // A rule with no priority would get one from the kernel that depends on the order of events.
        let mut priorities = (1..=16384).rev();
        complete(&mut context.config.statics, &default_interface, &mut priorities);
        let shortest_lease = self.shortest_lease();
        for Declared { mut instance, at, .. } in self.instances {
            settle_lease(&mut instance, shortest_lease, at, context);
            let home = instance
                .vmac
                .as_ref()
                .map(|vmac| &vmac.name)
                .or(instance.interface.as_ref())
                .unwrap_or(&default_interface);
            complete(&mut instance.resources, home, &mut priorities);
            // Each interface has its own thread, so each gets an equal share of a group's rate.
            if let Some(group) = self
                .garp_groups
                .iter()
                .find(|group| group.interfaces.iter().any(|name| Some(name) == instance.interface.as_ref()))
            {
                let sharers = group.interfaces.len() as u32;
                instance.options.garp.gaps = GarpGaps {
                    arp: group.gaps.arp.saturating_mul(sharers),
                    neighbour_advert: group.gaps.neighbour_advert.saturating_mul(sharers),
                };
            }
            point_out_weights(&instance, at, context);
            context.config.instances.push(Arc::new(instance));
        }
    }

    /// The kernel takes time in proportion to the number of addresses to renew each one: those of
    /// the interface for IPv4, and all of them, 25 times slower, for IPv6. This lease keeps renewal
    /// near a twentieth of the time. It is a power of two so that few reloads change it.
    fn shortest_lease(&self) -> u32 {
        let (mut v4, mut v6) = (HashMap::new(), 0u64);
        for Declared { instance, .. } in &self.instances {
            for vip in instance.resources.addresses.iter().map(|vip| &vip.item) {
                let device = (&instance.interface, instance.vmac.as_ref().map(|vmac| &vmac.name), &vip.dev);
                *vip.address.prefix.family().pick(v4.entry(device).or_default(), &mut v6) += 1;
            }
        }
        let seconds = (v4.values().map(|count| count * count).sum::<u64>() + 25 * v6 * v6) / 1_100_000;
        if seconds <= 5 { 0 } else { seconds.next_power_of_two().min(1 << 16) as u32 }
    }

    /// Turns `sync_instance` lines into groups, named after their first two members.
    fn pair_synced(&mut self, context: &mut Context<'_>) {
        let mut links = vec![Vec::new(); self.instances.len()];
        for (index, declared) in self.instances.iter().enumerate() {
            let Some(name) = &declared.synced_with else { continue };
            match self.by_name.get(name) {
                Some(&other) => {
                    [(index, other), (other, index)].into_iter().for_each(|(from, to)| links[from].push(to))
                }
                None => context.findings.add(
                    declared.at,
                    warning(format!("sync_instance names '{name}', which is not an instance"), "correct the name"),
                ),
            }
        }
        for first in 0..links.len() {
            let (mut pending, mut names) = (vec![first], Vec::new());
            while let Some(index) = pending.pop() {
                names.extend((!links[index].is_empty()).then_some(&self.instances[index].instance.name));
                pending.append(&mut links[index]);
            }
            let mut members: Vec<String> = names.into_iter().cloned().collect();
            members.sort_unstable();
            members.dedup();
            if !members.is_empty() {
                let group = Group { name: members[..members.len().min(2)].join("+"), members, ..Group::default() };
                self.groups.push(GroupDraft { group, at: self.instances[first].at, ..GroupDraft::default() });
            }
        }
    }

    fn form_group(&mut self, draft: GroupDraft, context: &mut Context<'_>) {
        let GroupDraft { mut group, at, tracks, member_weights, priority_changes } = draft;
        let mut warn = |cause: String, remedy: &str| context.findings.add(at, warning(cause, remedy));
        if !self.group_names.insert(group.name.clone()) {
            return warn(
                format!("group {} is already defined, so this block is skipped", group.name),
                "rename or remove it",
            );
        }
        for name in std::mem::take(&mut group.members) {
            let Some(instance) = self.by_name.get(&name).map(|&index| &mut self.instances[index].instance) else {
                warn(
                    format!("group {} lists '{name}', which is not an instance", group.name),
                    "correct or remove the name",
                );
                continue;
            };
            if let Some(other) = &instance.group {
                warn(format!("instance {name} is already in group {other}"), "list it once");
                continue;
            }
            for track in instance.tracks.extract_if(.., |track| track.weight.value != 0 && !member_weights) {
                warn(
                    format!(
                        "the weighted {} '{}' of member {name} is ignored, as in keepalived",
                        track.kind.name(),
                        track.name
                    ),
                    "track it in the group, or set sync_group_tracking_weight",
                );
            }
            instance
                .tracks
                .retain(|own| !tracks.iter().any(|shared| (shared.kind, &shared.name) == (own.kind, &own.name)));
            instance.tracks.extend(tracks.iter().cloned());
            instance.options.priority_changes |= priority_changes;
            instance.group = Some(group.name.clone());
            group.members.push(name);
        }
        if group.members.is_empty() {
            return warn(
                format!("group {} has no members, so it is ignored", group.name),
                "list them in a 'group' block",
            );
        }
        context.config.groups.push(group);
    }

    fn name_vmacs(&mut self, context: &mut Context<'_>) {
        let mut taken = HashSet::new();
        for Declared { instance, at, .. } in &self.instances {
            let named = instance.vmac.as_ref().filter(|vmac| !vmac.automatic);
            if let Some(vmac) =
                named.filter(|vmac| !taken.insert(vmac.name.clone()) || Some(&vmac.name) == instance.interface.as_ref())
            {
                context
                    .findings
                    .add(*at, error(format!("the VMAC name '{}' is already in use", vmac.name), "choose another"));
            }
        }
        let prefix = &context.config.global.vmac_prefix;
        for Declared { instance, .. } in &mut self.instances {
            let Some(vmac) = instance.vmac.as_mut().filter(|vmac| vmac.automatic) else { continue };
            let numbers = [String::new()].into_iter().chain((1..).map(|number: u32| number.to_string()));
            let mut names = numbers.map(|number| format!("{prefix}{number}.{}", instance.vrid.get()));
            vmac.name = names.find(|name| taken.insert(name.clone())).unwrap_or_default();
        }
    }

    /// Two instances clash if an advert could be meant for either.
    fn find_clashes(&self, context: &mut Context<'_>) {
        let mut seen = HashMap::new();
        for Declared { instance, at, .. } in &self.instances {
            let unicast = instance.peers.iter().map(|peer| peer.address);
            let mut channels = unicast.chain(instance.peers.is_empty().then_some(instance.multicast));
            if let Some(other) = channels
                .find_map(|channel| seen.insert((&instance.interface, instance.vrid.get(), channel), &instance.name))
            {
                let problem = error(
                    format!(
                        "instances {other} and {} both use VRID {} on one interface",
                        instance.name,
                        instance.vrid.get()
                    ),
                    "change one",
                );
                context.findings.add(*at, problem);
            }
        }
    }

    fn link_sync_daemon(&self, context: &mut Context<'_>) {
        let Some(daemon) = &mut context.config.global.sync_daemon else { return };
        let Some(name) = &daemon.instance else { return };
        match self.by_name.get(name) {
            Some(&index) if !daemon.id_given => daemon.settings.id = self.instances[index].instance.vrid.get(),
            Some(_) => {}
            None => {
                context.findings.add(
                    Position::WHOLE_FILE,
                    warning(
                        format!("lvs_sync_daemon is ignored, because '{name}' is not an instance"),
                        "correct the name",
                    ),
                );
                context.config.global.sync_daemon = None;
            }
        }
    }
}

fn complete(resources: &mut Resources, interface: &str, priorities: &mut dyn Iterator<Item = u32>) {
    for vip in resources.addresses.iter_mut().filter(|vip| vip.item.dev.is_empty()) {
        interface.clone_into(&mut vip.item.dev);
    }
    let mut seen = HashSet::new();
    resources.addresses.retain(|vip| seen.insert((vip.item.address.prefix, vip.item.dev.clone())));
    for rule in resources.rules.iter_mut().filter(|rule| rule.item.priority.is_none()) {
        rule.item.priority = priorities.next().or(Some(1));
    }
}

/// A lease is renewed after a third of it, so the automatic one outlasts any stall that a backup
/// would not notice, and little more.
fn settle_lease(instance: &mut Instance, shortest: u32, at: Position, context: &mut Context<'_>) {
    let silence = instance.interval * instance.options.down_adverts.into();
    match instance.options.lease {
        Lease::Automatic => {
            instance.options.lease = Lease::Seconds(((silence.as_secs_f64() * 1.6).ceil() as u32).max(5).max(shortest))
        }
        Lease::Seconds(seconds) if seconds < shortest => {
            context.findings.add(
                at,
                warning(
                    format!("so many addresses may not be renewed within vip_lease {seconds}"),
                    format!("raise it to {shortest}, or set it off"),
                ),
            );
        }
        _ => {}
    }
}

fn point_out_weights(instance: &Instance, at: Position, context: &mut Context<'_>) {
    let weighted = instance.tracks.iter().filter(|track| track.weight.value != 0).count();
    let (trap, remedy) = if weighted > 0 && instance.priority == Priority::OWNER {
        ("weights cannot change priority 255", "lower the priority, or use 'weight 0' so that a failure is a fault")
    } else if weighted > 0 && weighted == instance.tracks.len() && !instance.preempt {
        (
            "with nopreempt on both routers, a weighted tracker never causes a failover",
            "use 'weight 0' so that a failure is a fault",
        )
    } else {
        return;
    };
    context.findings.add(at, warning(format!("instance {}: {trap}", instance.name), remedy));
}
