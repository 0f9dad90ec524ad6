//! Which old instance each instance of a new configuration carries on.

use crate::model::config::Config;
use crate::model::memory::Identity;
use crate::model::{Map, Set};

/// For each instance of `config`, a place in `old`: that of its namesake, or else that of one with its
/// identity whose name has gone.
pub fn predecessors<'a>(config: &Config, old: impl Iterator<Item = (&'a str, &'a Identity)>) -> Vec<Option<usize>> {
    let names: Set<&str> = config.instances.iter().map(|spec| &*spec.name).collect();
    let mut by_name: Map<&str, usize> = Map::default();
    let mut by_identity: Map<&Identity, usize> = Map::default();
    for (place, (name, identity)) in old.enumerate() {
        if names.contains(name) {
            by_name.insert(name, place);
        } else {
            by_identity.insert(identity, place);
        }
    }
    let mut found = Vec::with_capacity(config.instances.len());
    for spec in &config.instances {
        let identity = Identity::of(spec);
        let renamed = by_identity.get(&identity).copied();
        found.push(by_name.get(&*spec.name).copied().or(renamed));
    }
    found
}
