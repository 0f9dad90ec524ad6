//! What differs between two configurations, and what a new one takes over from the old.

mod effects;
mod values;

use std::sync::Arc;

use serde::Serialize;

use crate::model::config::{Config, Instance, VirtualServer, vmac_names};
use crate::model::{Map, Set};
use crate::runtime::logger::printable;
use crate::sys::ipvs::ServiceKey;

/// Makes `new` share whatever it has in common with `old`, so that "unchanged" is a pointer test.
pub fn share_unchanged(new: &mut Config, old: &Config) {
    fn share<T: PartialEq>(new: &mut [Arc<T>], old: &[Arc<T>], name: fn(&T) -> &str) {
        let old: Map<&str, &Arc<T>> = old.iter().rev().map(|item| (name(item), item)).collect();
        for item in new {
            if let Some(&same) = old.get(name(item)).filter(|old| ***old == *item) {
                *item = same.clone();
            }
        }
    }
    share(&mut new.instances, &old.instances, |spec| &spec.name);
    share(&mut new.servers, &old.servers, |spec| &spec.name);
}

/// Automatic VMAC names depend on the order of the instances. A VMAC that is running keeps its name all
/// the same, since a new name would be a new link.
pub fn keep_vmac_names(new: &mut Config, old: &Config) {
    if new.global.vmac_prefix != old.global.vmac_prefix {
        return;
    }
    let place =
        |spec: &Instance| Some((spec.interface.clone()?, spec.vmac.as_ref().filter(|vmac| vmac.automatic)?.mac));
    let mut running: Map<_, &String> =
        old.instances.iter().filter_map(|spec| Some((place(spec)?, &spec.vmac.as_ref()?.name))).collect();
    let vmacs = new.instances.iter().filter_map(|spec| spec.vmac.as_ref());
    let mut taken: Set<String> = vmacs.filter(|vmac| !vmac.automatic).map(|vmac| vmac.name.clone()).collect();
    taken.extend(new.instances.iter().flat_map(|spec| &spec.address_vmacs).map(|other| other.vmac.name.clone()));
    let mut newcomers = Vec::new();
    for spec in &mut new.instances {
        let Some(place) = place(spec) else { continue };
        match running.remove(&place) {
            Some(name) if taken.insert(name.clone()) => rename_vmac(spec, name),
            _ => newcomers.push(spec),
        }
    }
    for spec in newcomers {
        let mut names = vmac_names(&new.global.vmac_prefix, spec.vrid, spec.family);
        if let Some(name) = names.find(|name| taken.insert(name.clone())) {
            rename_vmac(spec, &name);
        }
    }
}

/// The marks of `nftables_ipvs` depend on the order of the services too. If one passed to another service,
/// that would get the first one's clients for a moment.
pub fn keep_group_marks(new: &mut Config, old: &Config) {
    let first = new.global.balancer.marking.first_mark;
    let running: Map<&String, u32> =
        old.servers.iter().filter_map(|spec| Some((&spec.name, spec.group_mark?))).collect();
    if running.is_empty() || first != old.global.balancer.marking.first_mark {
        return;
    }
    let mark_of = |key: &ServiceKey| if let ServiceKey::Mark(_, mark) = key { Some(*mark) } else { None };
    let explicit: Set<u32> = new.servers.iter().flat_map(|spec| &spec.keys).filter_map(mark_of).collect();
    let mut free = (first..).filter(|mark| !explicit.contains(mark) && running.values().all(|used| used != mark));
    for spec in new.servers.iter_mut().filter_map(Arc::get_mut).filter(|spec| spec.group_mark.is_some()) {
        spec.group_mark =
            running.get(&spec.name).copied().filter(|mark| !explicit.contains(mark)).or_else(|| free.next());
    }
}

fn rename_vmac(spec: &mut Arc<Instance>, name: &str) {
    if spec.vmac.as_ref().is_some_and(|vmac| vmac.name == name) {
        return;
    }
    let Instance { vmac: Some(vmac), resources, .. } = Arc::make_mut(spec) else { return };
    let of_addresses = resources.addresses.iter_mut().map(|vip| &mut vip.item.dev);
    let hops = resources.routes.iter_mut().flat_map(|route| &mut route.item.hops);
    for dev in of_addresses.chain(hops.filter_map(|hop| hop.dev.as_mut())).filter(|dev| **dev == vmac.name) {
        name.clone_into(dev);
    }
    name.clone_into(&mut vmac.name);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Blocks,
    /// Each changed block is followed by its changed values, indented.
    Values,
}

struct Description {
    detail: Detail,
    lines: Vec<String>,
}

/// One line for each thing added, changed or removed.
pub fn describe(old: &Config, new: &Config, detail: Detail) -> Vec<String> {
    let mut description = Description { detail, lines: Vec::new() };
    description.compare_one("global_defs", &old.global, &new.global);
    description.compare_one("SSL", &old.tls, &new.tls);
    description.compare_one("interface_up_down_delays", &old.link_delays, &new.link_delays);
    description.compare_one("static addresses, routes or rules", &old.statics, &new.statics);
    description.compare(&old.trackers, &new.trackers, |spec| format!("{} {}", spec.kind().name(), spec.name));
    description.compare(&old.instances, &new.instances, |spec| format!("instance {}", spec.name));
    description.compare(&old.groups, &new.groups, |spec| format!("group {}", spec.name));
    let usable = |config: &Config| config.usable_servers().cloned().collect::<Vec<Arc<VirtualServer>>>();
    for (old, new) in description.compare(&usable(old), &usable(new), |spec| format!("service {}", spec.name)) {
        description.compare(&old.servers, &new.servers, |server| {
            format!("server {} of {}", server.destination.address, new.name)
        });
    }
    description.lines
}

impl Description {
    /// Returns whether they differ.
    fn compare_one<T: PartialEq + Serialize>(&mut self, name: &str, old: &T, new: &T) -> bool {
        if old == new {
            return false;
        }
        self.lines.push(format!("changed: {name}"));
        if self.detail == Detail::Values {
            self.lines.extend(values::differences(old, new).iter().map(|line| format!("  {}", printable(line))));
        }
        true
    }

    /// Returns the pairs that have changed.
    fn compare<'a, T: PartialEq + Serialize>(
        &mut self,
        old: &'a [T],
        new: &'a [T],
        name: impl Fn(&T) -> String,
    ) -> Vec<(&'a T, &'a T)> {
        let mut before: Map<String, &T> = old.iter().map(|item| (name(item), item)).collect();
        let mut changed = Vec::new();
        for item in new {
            let name = name(item);
            match before.remove(&name) {
                None => self.lines.push(format!("added: {name}")),
                Some(was) if self.compare_one(&name, was, item) => changed.push((was, item)),
                Some(_) => {}
            }
        }
        let removed = old.iter().map(name).filter(|name| before.contains_key(name));
        self.lines.extend(removed.map(|name| format!("removed: {name}")));
        changed
    }
}
