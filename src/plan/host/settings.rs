//! The sysctl settings that instances and static addresses need.

use super::tasks::Tasks;
use crate::host::{Outcome, Task};
use crate::model::Set;
use crate::model::config::{Config, Instance, Priority, Vip};
use crate::model::record::{Owned, Setting};
use crate::plan::links::LinkCache;
use crate::plan::ownership::Ownership;
use crate::sys::ip::Family;

/// An interface, a setting of it and its value.
type Need<'a> = (&'a str, &'static str, u8);

pub fn needed(config: &Config, links: &LinkCache) -> Set<Setting> {
    let mut settings = Set::default();
    let statics = config.statics.addresses.iter().filter_map(|address| promotion(&address.item));
    for (interface, name, value) in config.instances.iter().flat_map(|spec| needed_by(spec)).chain(statics) {
        if let Some(link) = links.link(interface) {
            settings.insert(Setting { link: Some(link.index), name: name.to_owned(), value });
        }
    }
    settings
}

/// Otherwise, when a subnet's first address goes, the kernel removes the others too.
fn promotion(vip: &Vip) -> Option<Need<'_>> {
    let prefix = vip.address.prefix;
    (prefix.family() == Family::V4 && !prefix.is_host()).then_some((&vip.dev, "promote_secondaries", 1))
}

fn needed_by(spec: &Instance) -> Set<Need<'_>> {
    let mut needs = Set::default();
    for vip in &spec.resources.addresses {
        if spec.vmac.as_ref().is_none_or(|vmac| vmac.name != vip.item.dev) {
            needs.extend(promotion(&vip.item));
        }
    }
    let Some(base) = spec.interface.as_deref() else { return needs };
    if spec.promote_secondaries {
        needs.insert((base, "promote_secondaries", 1));
    }
    // An address owner sends from the VIP. While this host stands in for it, that is a local source,
    // and the kernel would drop the adverts that announce the owner's return.
    if spec.family == Family::V4 && spec.priority != Priority::OWNER {
        needs.insert((base, "accept_local", 1));
    }
    // The base must neither answer ARP for a VMAC's addresses nor ask in their name.
    if spec.family == Family::V4 && spec.vmac.is_some() {
        needs.extend([(base, "arp_ignore", 1), (base, "arp_announce", 2)]);
    }
    needs
}

/// `None` if its link has gone.
fn path(setting: &Setting, links: &LinkCache) -> Option<String> {
    match setting.link {
        Some(index) => Some(format!("ipv4/conf/{}/{}", links.link_at(index)?.name, setting.name)),
        None => Some(setting.name.clone()),
    }
}

/// Any value but 0 is the administrator's choice, and is at least as strict. So the setting is read
/// first, and claimed only if it will be changed.
pub fn provide(setting: &Setting, links: &LinkCache, ownership: &mut Ownership, tasks: &mut Tasks) {
    let Some(path) = path(setting, links) else { return };
    let entry = Owned::Setting(setting.clone());
    let reading = tasks.want(Task::ReadSetting { path: path.clone(), link: setting.link });
    if !ownership.owns(&entry) && reading != Some(Outcome::Setting("0".into())) {
        return;
    }
    match tasks.want(Task::SwapSetting { path, link: setting.link, from: 0, to: setting.value }) {
        Some(Outcome::Failed(_)) => ownership.forget(&entry),
        _ => ownership.claim(entry),
    }
}

/// A setting that someone has changed since stays as it is. Returns whether nothing is left to do.
pub fn restore(setting: &Setting, links: &LinkCache, tasks: &mut Tasks) -> bool {
    let Some(path) = path(setting, links) else { return true };
    tasks.complete(Task::SwapSetting { path, link: setting.link, from: setting.value, to: 0 })
}
