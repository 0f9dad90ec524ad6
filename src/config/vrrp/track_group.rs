//! `track_group`: instances that depend on static entries.

use super::Routers;
use crate::config::args::{Args, Context, Parsed};
use crate::config::diagnostic::warning;
use crate::config::source::Position;
use crate::config::table::Table;
use crate::config::tracking::block_name;
use crate::model::config::{Kept, Resources};

pub struct TrackGroup {
    name: String,
    members: Vec<String>,
    at: Position,
}

static MEMBERS: Table<Vec<String>> = Table::of(&[("group", |members, a| a.words(|entry| entry.text(), members))]);

fn of_group<T: Clone>(entries: &[Kept<T>], name: &str) -> impl Iterator<Item = Kept<T>> {
    entries.iter().filter(move |entry| entry.track_group.as_deref() == Some(name)).cloned()
}

impl Routers {
    pub fn read_track_group(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        let mut group = TrackGroup { name: block_name(args)?, members: Vec::new(), at: args.at() };
        args.block(&mut [&mut MEMBERS.on(&mut group.members)]);
        self.track_groups.push(group);
        Ok(())
    }

    pub(super) fn link_statics(&mut self, Context { config, findings, .. }: &mut Context<'_>) {
        let Resources { addresses, routes, rules } = &config.statics;
        for TrackGroup { name, members, at } in &self.track_groups {
            for member in members {
                let Some(&index) = self.by_name.get(member) else {
                    let cause = format!("track_group {name} lists '{member}', which is not an instance");
                    findings.add(*at, warning(cause, "correct or remove the name"));
                    continue;
                };
                let tracked = &mut self.instances[index].instance.tracked_statics;
                tracked.addresses.extend(of_group(addresses, name));
                tracked.routes.extend(of_group(routes, name));
                tracked.rules.extend(of_group(rules, name));
            }
        }
        let named =
            addresses.iter().map(|entry| &entry.track_group).chain(routes.iter().map(|entry| &entry.track_group));
        for name in named.chain(rules.iter().map(|entry| &entry.track_group)).flatten() {
            if self.track_groups.iter().all(|group| group.name != *name) {
                findings.add(
                    Position::WHOLE_FILE,
                    warning(format!("no track_group named '{name}' is defined"), "define it"),
                );
            }
        }
    }
}
