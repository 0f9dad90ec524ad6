//! The sysctl settings that instances and static addresses need.

use super::tasks::Tasks;
use crate::host::{Outcome, Task};
use crate::model::Set;
use crate::model::config::{Config, Instance, Priority, Vip};
use crate::model::record::{Owned, Setting};
use crate::plan::links::LinkCache;
use crate::plan::ownership::Ownership;
use crate::sys::ip::Family;

const STRICT: u8 = 1;
const LOOSE: u8 = 2;

/// A change to one of an interface's settings.
#[derive(PartialEq, Eq, Hash)]
struct Need<'a> {
    interface: &'a str,
    name: &'static str,
    was: u8,
    value: u8,
}

impl<'a> Need<'a> {
    fn raise(interface: &'a str, name: &'static str, value: u8) -> Need<'a> {
        Need { interface, name, was: 0, value }
    }
}

pub fn needed(config: &Config, links: &LinkCache) -> Set<Setting> {
    let mut settings = Set::default();
    if config.global.disable_local_igmp {
        settings.insert(Setting { link: None, name: "ipv4/igmp_link_local_mcast_reports".into(), value: 0, was: 1 });
    }
    let statics = config.statics.addresses.iter().filter_map(|address| promotion(&address.item));
    for Need { interface, name, was, value } in config.instances.iter().flat_map(|spec| needed_by(spec)).chain(statics)
    {
        if let Some(link) = links.link(interface) {
            settings.insert(Setting { link: Some(link.index), name: name.to_owned(), value, was });
        }
    }
    settings
}

/// Otherwise, when a subnet's first address goes, the kernel removes the others too.
fn promotion(vip: &Vip) -> Option<Need<'_>> {
    let prefix = vip.address.prefix;
    (prefix.family() == Family::V4 && !prefix.is_host()).then_some(Need::raise(&vip.dev, "promote_secondaries", 1))
}

fn needed_by(spec: &Instance) -> Set<Need<'_>> {
    let mut needs = Set::default();
    let mut vmac_has_routes = !spec.resources.routes.is_empty();
    for vip in &spec.resources.addresses {
        if spec.vmacs().any(|(vmac, ..)| vmac.name == vip.item.dev) {
            vmac_has_routes |= !vip.item.address.prefix.is_host();
        } else {
            needs.extend(promotion(&vip.item));
        }
    }
    for (_, base, _) in spec.vmacs().filter(|(.., family)| *family == Family::V4) {
        // The base must neither answer ARP for a VMAC's addresses nor ask in their name.
        needs.extend([Need::raise(base, "arp_ignore", 1), Need::raise(base, "arp_announce", 2)]);
        // The way back to the peer may lead through the VMAC, and a strict base would drop its adverts.
        if vmac_has_routes {
            needs.extend([0, STRICT].map(|was| Need { interface: base, name: "rp_filter", was, value: LOOSE }));
        }
    }
    let Some(base) = spec.interface.as_deref() else { return needs };
    if spec.promote_secondaries {
        needs.insert(Need::raise(base, "promote_secondaries", 1));
    }
    // An address owner sends from the VIP. While this host stands in for it, that is a local source,
    // and the kernel would drop the adverts that announce the owner's return.
    if spec.family == Family::V4 && spec.priority != Priority::OWNER {
        needs.insert(Need::raise(base, "accept_local", 1));
    }
    needs
}

/// Any value but `was` is the administrator's choice, and serves as well. So the setting is read first,
/// and claimed only if it will be changed.
pub fn provide(setting: &Setting, links: &LinkCache, ownership: &mut Ownership, tasks: &mut Tasks) {
    let Some(path) = setting.path(|index| links.link_at(index)) else { return };
    let entry = Owned::Setting(setting.clone());
    let reading = tasks.want(Task::ReadSetting { path: path.clone(), link: setting.link });
    let is = |reading: Option<Outcome>, value: u8| reading == Some(Outcome::Setting(value.to_string()));
    let mut is_needed = is(reading, setting.was);
    // A link with no filter of its own has the host's.
    if setting.name == "rp_filter" && setting.was == 0 {
        is_needed &= is(tasks.want(Task::ReadSetting { path: "ipv4/conf/all/rp_filter".into(), link: None }), STRICT);
    }
    if !ownership.owns(&entry) && !is_needed {
        return;
    }
    match tasks.want(Task::SwapSetting { path, link: setting.link, from: setting.was, to: setting.value }) {
        Some(Outcome::Failed(_)) => ownership.forget(&entry),
        _ => ownership.claim(entry),
    }
}

/// A setting that someone has changed since stays as it is. Returns whether nothing is left to do.
pub fn restore(setting: &Setting, links: &LinkCache, tasks: &mut Tasks) -> bool {
    let Some(path) = setting.path(|index| links.link_at(index)) else { return true };
    tasks.complete(Task::SwapSetting { path, link: setting.link, from: setting.value, to: setting.was })
}
