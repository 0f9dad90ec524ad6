//! The links of `use_ipvlan`. The record lists them as VMACs.

use super::tasks::Tasks;
use crate::host::{Outcome, Task};
use crate::model::config::{Instance, Ipvlan};
use crate::model::record::Owned;
use crate::plan::links::LinkCache;
use crate::plan::ownership::Ownership;
use crate::plan::placement::{Groundwork, Obstacle};
use crate::sys::link::{Link, NewIpvlan};

/// The instance's ipvlan, with its name and its base, if that exists.
fn placed<'a>(spec: &'a Instance, links: &'a LinkCache) -> Option<(&'a Ipvlan, &'a String, &'a Link)> {
    let ipvlan = spec.ipvlan.as_ref()?;
    Some((ipvlan, spec.interface.as_ref()?, links.link(&ipvlan.base)?))
}

/// The kernel never stacks ipvlans.
pub fn entry(spec: &Instance, links: &LinkCache) -> Option<Owned> {
    let (_, name, base) = placed(spec, links)?;
    Some(Owned::Vmac { name: name.clone(), base: base.ipvlan_of.unwrap_or(base.index) })
}

/// `None` if there is nothing to do.
pub fn provide(spec: &Instance, links: &LinkCache, ownership: &mut Ownership, tasks: &mut Tasks) -> Option<Groundwork> {
    let ((ipvlan, name, base), entry) = (placed(spec, links)?, entry(spec, links)?);
    let group = ipvlan.group.unwrap_or(base.group);
    if let Some(link) = links.link(name) {
        // One with this very name and base is keepalived's leftover, and is adopted.
        let is_on_base = link.ipvlan_of == Some(base.ipvlan_of.unwrap_or(base.index));
        if !is_on_base && !link.base().is_some_and(|base| ownership.owns(&Owned::Vmac { name: name.clone(), base })) {
            ownership.forget(&entry);
            return Some(Groundwork { obstacle: Some(Obstacle::VmacNameTaken(name.clone())), ..Groundwork::default() });
        }
        if is_on_base && (link.group, link.vrf) == (group, base.vrf) && link.ipvlan_flags == Some(ipvlan.flags) {
            ownership.claim(entry);
            let unfinished = !link.enabled && tasks.want(Task::Enable(link.index)).is_none();
            return Some(Groundwork { unfinished, ..Groundwork::default() });
        }
        tasks.want(Task::DeleteVmac { name: name.clone(), link: link.index });
    }
    ownership.claim(entry);
    let new = NewIpvlan { name: name.clone(), base: base.index, flags: ipvlan.flags, group, vrf: base.vrf };
    Some(match tasks.want(Task::MakeIpvlan(new)) {
        Some(Outcome::Failed(failure)) => {
            Groundwork { obstacle: Some(Obstacle::IpvlanRefused(failure.cause)), ..Groundwork::default() }
        }
        outcome => Groundwork { unfinished: outcome.is_none(), ..Groundwork::default() },
    })
}
