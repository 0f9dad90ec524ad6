//! What differs between two configurations.

use std::collections::HashMap;
use std::sync::Arc;

use crate::model::config::{Config, VirtualServer};

/// Makes `new` share whatever it has in common with `old`, so that "unchanged" is a pointer test.
pub fn share_unchanged(new: &mut Config, old: &Config) {
    fn share<T: PartialEq>(new: &mut [Arc<T>], old: &[Arc<T>], name: fn(&T) -> &str) {
        let old: HashMap<&str, &Arc<T>> = old.iter().rev().map(|item| (name(item), item)).collect();
        for item in new {
            if let Some(&same) = old.get(name(item)).filter(|old| ***old == *item) {
                *item = same.clone();
            }
        }
    }
    share(&mut new.instances, &old.instances, |spec| &spec.name);
    share(&mut new.servers, &old.servers, |spec| &spec.name);
}

/// One line for each thing added, changed or removed.
pub fn describe(old: &Config, new: &Config) -> Vec<String> {
    let mut lines = Vec::new();
    let sections = [
        ("global_defs", old.global != new.global),
        ("SSL", old.tls != new.tls),
        ("static addresses, routes or rules", old.statics != new.statics),
    ];
    lines.extend(sections.iter().filter(|section| section.1).map(|section| format!("changed: {}", section.0)));
    compare(&old.trackers, &new.trackers, |spec| format!("{} {}", spec.kind().name(), spec.name), &mut lines);
    compare(&old.instances, &new.instances, |spec| format!("instance {}", spec.name), &mut lines);
    compare(&old.groups, &new.groups, |spec| format!("group {}", spec.name), &mut lines);
    let usable = |config: &Config| {
        config.servers.iter().filter(|spec| !spec.keys.is_empty()).cloned().collect::<Vec<Arc<VirtualServer>>>()
    };
    for (old, new) in compare(&usable(old), &usable(new), |spec| format!("service {}", spec.name), &mut lines) {
        compare(
            &old.servers,
            &new.servers,
            |server| format!("server {} of {}", server.destination.address, new.name),
            &mut lines,
        );
    }
    lines
}

/// Returns the pairs that have changed.
fn compare<'a, T: PartialEq>(
    old: &'a [T],
    new: &'a [T],
    name: impl Fn(&T) -> String,
    lines: &mut Vec<String>,
) -> Vec<(&'a T, &'a T)> {
    let mut before: HashMap<String, &T> = old.iter().map(|item| (name(item), item)).collect();
    let mut changed = Vec::new();
    for item in new {
        match before.remove(&name(item)) {
            None => lines.push(format!("added: {}", name(item))),
            Some(was) if was != item => {
                lines.push(format!("changed: {}", name(item)));
                changed.push((was, item));
            }
            Some(_) => {}
        }
    }
    lines.extend(old.iter().map(name).filter(|name| before.contains_key(name)).map(|name| format!("removed: {name}")));
    changed
}
