//! Sync groups, from `vrrp_sync_group` blocks and from `sync_instance` lines.

use std::collections::HashSet;

use super::options::HOOKS;
use super::{Declared, Routers, tracks};
use crate::config::args::{Args, Context, Parsed};
use crate::config::diagnostic::{Findings, warning};
use crate::config::source::Position;
use crate::config::table::Table;
use crate::config::tracking::{TRACKS, block_name};
use crate::model::config::{Group, Hooks, Instance, Priority, Track};

#[derive(Default)]
pub struct GroupDraft {
    name: String,
    members: Vec<String>,
    hooks: Hooks,
    at: Position,
    tracks: Vec<Track>,
    member_weights: bool,
    priority_changes: Option<bool>,
}

pub static GROUP: Table<GroupDraft> = Table {
    ..Table::of(&[
        ("group", |g, a| a.words(|entry| entry.text(), &mut g.members)),
        ("sync_group_tracking_weight", |g, a| a.flag().map(|v| g.member_weights = v)),
        ("global_tracking", |g, a| a.flag().map(|v| g.member_weights = v)),
        ("notify_priority_changes", |g, a| a.flag().map(|v| g.priority_changes = Some(v))),
    ])
};

pub fn read(args: &mut Args<'_, '_>) -> Parsed<GroupDraft> {
    let mut draft = GroupDraft { name: block_name(args)?, at: args.at(), ..GroupDraft::default() };
    let mut hooks = Hooks::default();
    let mut tracks = Vec::new();
    args.block(&mut [&mut GROUP.on(&mut draft), &mut HOOKS.on(&mut hooks), &mut TRACKS.on(&mut tracks)]);
    Ok(GroupDraft { hooks, tracks, ..draft })
}

impl Routers {
    pub(super) fn form_groups(&mut self, context: &mut Context<'_>) {
        let Context { findings, config, .. } = context;
        let mut drafts = std::mem::take(&mut self.groups);
        drafts.extend(self.groups_of_synced(findings));
        let mut names = HashSet::new();
        for mut draft in drafts {
            self.clear_weights_for_owner(&mut draft, findings);
            let GroupDraft { name, at, .. } = &draft;
            if !names.insert(name.clone()) {
                let cause = format!("group {name} is already defined, so this block is skipped");
                findings.add(*at, warning(cause, "rename or remove it"));
                continue;
            }
            let members = self.enrol_members(&draft, findings);
            if members.is_empty() {
                let cause = format!("group {name} has no members, so it is ignored");
                findings.add(*at, warning(cause, "list them in a 'group' block"));
                continue;
            }
            config.groups.push(Group {
                name: draft.name,
                members,
                hooks: draft.hooks,
                tracks: draft.tracks,
                member_weights: draft.member_weights,
            });
        }
    }

    /// An owner's priority cannot move, so the group's trackers can only be faults.
    fn clear_weights_for_owner(&self, draft: &mut GroupDraft, findings: &mut Findings) {
        let mut members = draft.members.iter().filter_map(|name| self.by_name.get(name));
        if members.all(|&index| self.instances[index].instance.priority != Priority::OWNER) {
            return;
        }
        for track in draft.tracks.iter_mut().filter(|track| track.weight.value != 0) {
            track.weight.value = 0;
            let cause =
                format!("a member of {} has priority 255, so a failure of '{}' is a fault", draft.name, track.name);
            findings.add(draft.at, warning(cause, "give it 'weight 0', or lower that priority"));
        }
    }

    /// Turns `sync_instance` lines into groups, named after their first two members.
    fn groups_of_synced(&self, findings: &mut Findings) -> Vec<GroupDraft> {
        let mut partners = vec![Vec::new(); self.instances.len()];
        for (index, declared) in self.instances.iter().enumerate() {
            let Some(name) = &declared.synced_with else { continue };
            if let Some(&other) = self.by_name.get(name) {
                partners[index].push(other);
                partners[other].push(index);
            } else {
                let cause = format!("sync_instance names '{name}', which is not an instance");
                findings.add(declared.at, warning(cause, "correct the name"));
            }
        }
        let mut groups = Vec::new();
        for (first, declared) in self.instances.iter().enumerate() {
            let mut members = Vec::new();
            let mut pending = vec![first];
            while let Some(index) = pending.pop() {
                // A visit takes the instance's partners away, so each instance is listed once.
                if !partners[index].is_empty() {
                    members.push(self.instances[index].instance.name.clone());
                    pending.append(&mut partners[index]);
                }
            }
            if !members.is_empty() {
                members.sort_unstable();
                let name = members[..members.len().min(2)].join("+");
                groups.push(GroupDraft { name, members, at: declared.at, ..GroupDraft::default() });
            }
        }
        groups
    }

    /// Returns the names of the instances that could join.
    fn enrol_members(&mut self, draft: &GroupDraft, findings: &mut Findings) -> Vec<String> {
        let mut members = Vec::new();
        for name in &draft.members {
            let Some(&index) = self.by_name.get(name) else {
                let cause = format!("group {} lists '{name}', which is not an instance", draft.name);
                findings.add(draft.at, warning(cause, "correct or remove the name"));
                continue;
            };
            let Declared { instance, priority_changes, .. } = &mut self.instances[index];
            if let Some(other) = &instance.group {
                findings.add(draft.at, warning(format!("instance {name} is already in group {other}"), "list it once"));
                continue;
            }
            if let Some(is_on) = priority_changes.or(draft.priority_changes) {
                instance.options.priority_changes = is_on;
            }
            draft.enrol(instance, findings);
            members.push(name.clone());
        }
        members
    }
}

impl GroupDraft {
    fn enrol(&self, instance: &mut Instance, findings: &mut Findings) {
        if !self.member_weights {
            for track in tracks::forbid_weights(instance) {
                let kind = track.kind.name();
                let cause = format!(
                    "the weighted {kind} '{}' of member {} is ignored, as in keepalived",
                    track.name, instance.name
                );
                findings.add(self.at, warning(cause, "track it in the group, or set sync_group_tracking_weight"));
            }
        }
        tracks::add_from_group(instance, &self.tracks);

        instance.group = Some(self.name.clone());
    }
}
