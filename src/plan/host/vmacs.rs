//! Which links are the daemon's VMACs, and which must be made or deleted.

use super::tasks::Tasks;
use crate::host::{Outcome, Task};
use crate::model::Set;
use crate::model::config::{Config, Instance, Vmac};
use crate::model::record::Owned;
use crate::plan::links::LinkCache;
use crate::plan::ownership::Ownership;
use crate::plan::placement::{Groundwork, Obstacle};
use crate::sys::ip::{Family, Mac};
use crate::sys::link::{Link, LinkIndex, Macvlan, MacvlanMode};

/// Each VMAC whose base exists, with the link that it sits on.
fn placed<'a>(config: &'a Config, links: &'a LinkCache) -> impl Iterator<Item = (&'a Vmac, LinkIndex)> {
    let all = config.instances.iter().flat_map(|spec| spec.vmacs());
    all.filter_map(|(vmac, base, _)| Some((vmac, links.link(base)?.macvlan_base())))
}

pub fn entries<'a>(config: &'a Config, links: &'a LinkCache) -> impl Iterator<Item = Owned> {
    placed(config, links).map(|(vmac, base)| Owned::Vmac { name: vmac.name.clone(), base })
}

/// The link that a record's entry stands for, unless another has taken its name.
pub fn link_of<'a>(name: &str, base: LinkIndex, links: &'a LinkCache) -> Option<&'a Link> {
    links.link(name).filter(|link| link.base() == Some(base))
}

/// The names and MACs that the wanted VMACs take.
#[derive(Default)]
pub struct Taken<'a> {
    names: Set<&'a str>,
    macs: Set<(LinkIndex, Mac)>,
}

impl<'a> Taken<'a> {
    pub fn by(config: &'a Config, links: &'a LinkCache) -> Taken<'a> {
        let mut taken = Taken::default();
        for (vmac, base) in placed(config, links) {
            taken.names.insert(&vmac.name);
            taken.macs.insert((base, vmac.mac));
        }
        taken
    }

    /// Whether an old VMAC must go before a wanted one can be made or brought up.
    pub fn is_blocked_by(&self, name: &str, base: LinkIndex, links: &LinkCache) -> bool {
        let mac = link_of(name, base, links).and_then(|link| link.mac);
        self.names.contains(name) || mac.is_some_and(|mac| self.macs.contains(&(base, mac)))
    }
}

pub fn provide(spec: &Instance, links: &LinkCache, ownership: &mut Ownership, tasks: &mut Tasks) -> Groundwork {
    let mut groundwork = Groundwork::default();
    for (vmac, base, _) in spec.vmacs() {
        let Some(interface) = links.link(base) else { continue };
        let done = provide_one(vmac, interface, carries_ipv6(spec, vmac), links, ownership, tasks);
        groundwork.vmacs.extend(done.vmacs);
        groundwork.obstacle = groundwork.obstacle.or(done.obstacle);
        groundwork.unfinished |= done.unfinished;
    }
    groundwork
}

fn provide_one(
    vmac: &Vmac,
    interface: &Link,
    ipv6: bool,
    links: &LinkCache,
    ownership: &mut Ownership,
    tasks: &mut Tasks,
) -> Groundwork {
    let base = interface.macvlan_base();
    let mode = match (interface.macvlan_of, interface.macvlan_mode) {
        (None, _) => MacvlanMode::Bridge,
        (Some(_), None) if !vmac.transmit_on_base => {
            return Groundwork {
                obstacle: Some(Obstacle::PrivateBase(interface.name.clone())),
                ..Groundwork::default()
            };
        }
        (Some(_), _) => MacvlanMode::Vepa,
    };
    let name = vmac.name.clone();
    let group = vmac.group.unwrap_or(interface.group);
    let entry = Owned::Vmac { name: name.clone(), base };
    if let Some(link) = links.link(&name) {
        // One with this very name, base and MAC is keepalived's leftover, and is adopted.
        let is_as_wanted = link.macvlan_of == Some(base) && link.mac == Some(vmac.mac);
        let is_ours = link.base().is_some_and(|base| ownership.owns(&Owned::Vmac { name: name.clone(), base }));
        if !is_as_wanted && !is_ours {
            ownership.forget(&entry);
            return Groundwork { obstacle: Some(Obstacle::VmacNameTaken(name)), ..Groundwork::default() };
        }
        if is_as_wanted && link.macvlan_mode == Some(mode) && link.vrf == interface.vrf {
            ownership.claim(entry);
            let tuning = tasks.want(Task::TuneVmac { name, link: link.index, ipv6 });
            if link.group != group {
                tasks.want(Task::SetGroup { link: link.index, group, vmac: link.index });
            }
            if vmac.notify_base {
                tasks.want(Task::SetGroup { link: interface.index, group: interface.group, vmac: link.index });
            }
            return Groundwork { vmacs: vec![link.index], unfinished: tuning.is_none(), ..Groundwork::default() };
        }
        tasks.want(Task::DeleteVmac { name: name.clone(), link: link.index });
    }
    ownership.claim(entry);
    let macvlan = Macvlan { name: name.clone(), base: interface.index, mac: vmac.mac, mode, group, vrf: interface.vrf };
    let (obstacle, unfinished) = match tasks.want(Task::MakeVmac(macvlan)) {
        Some(Outcome::Failed(failure)) if failure.errno == Some(libc::EOPNOTSUPP) => (Obstacle::NoMacvlan, false),
        Some(Outcome::Failed(failure)) => (Obstacle::VmacRefused { name, cause: failure.cause }, false),
        Some(_) => (Obstacle::NoLink(name), false),
        None => (Obstacle::NoLink(name), true),
    };
    Groundwork { obstacle: Some(obstacle), unfinished, ..Groundwork::default() }
}

fn carries_ipv6(spec: &Instance, vmac: &Vmac) -> bool {
    let mut on_vmac = spec.resources.addresses.iter().filter(|vip| vip.item.dev == vmac.name);
    on_vmac.any(|vip| vip.item.address.prefix.family() == Family::V6)
}
