//! Decides, from the configuration and the link cache, what each instance would hold, which address it
//! sends from, and whether it can run at all.

use std::net::IpAddr;
use std::sync::Arc;

use super::links::{CachedAddress, LinkCache};
use super::ownership::Ownership;
use crate::model::config::{Config, Instance, Kept, Priority, Resources, Vip};
use crate::model::holding::{Announcement, Holding, Item, LinkAddress};
use crate::model::record::Owned;
use crate::model::{Map, Set};
use crate::sys::ip::{Family, Prefix, is_link_local_v6, link_local_of, number};
use crate::sys::link::{Address, Assigned, ETHERNET_MTU, Link, LinkIndex};
use crate::vrrp::room_for_addresses;

const LINK_LOCAL_LENGTH: u8 = 64;

/// Why an instance cannot run.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Obstacle {
    #[error("interface {0} does not exist")]
    NoLink(String),
    #[error("interface {0} is down")]
    LinkDown(String),
    #[error("interface {0} has no {1} address of its own")]
    NoAddress(String, Family),
    #[error("interface {0} has no IPv6 link-local address of its own")]
    NoLinkLocal(String),
    #[error("its source address {0} is not on this host")]
    NoSource(IpAddr),
    #[error("there is no route to its unicast peer")]
    NoRoute,
    #[error("it has no unicast peer")]
    NoPeer,
    #[error("another interface has the VMAC's name, {0}")]
    VmacNameTaken(String),
    #[error("this kernel has no macvlan; load that module, or remove use_vmac")]
    NoMacvlan,
    #[error(
        "the macvlan {0} would not hear the peer's VMAC; put it in bridge or vepa mode, or set vmac_xmit_base on every router"
    )]
    PrivateBase(String),
    #[error("cannot create the VMAC {name}: {cause}")]
    VmacRefused { name: String, cause: String },
    #[error("the static {0} of its track_group cannot be added")]
    NoStatic(String),
    #[error("cannot create its ipvlan: {0}; it needs the ipvlan module, and a base with no macvlan")]
    IpvlanRefused(String),
}

/// What the host has done for one instance so far.
#[derive(Default)]
pub struct Groundwork {
    /// Those of its VMACs that are as they should be.
    pub vmacs: Vec<LinkIndex>,
    /// The kernel's choice of source, for an instance with no interface.
    pub source: Option<IpAddr>,
    pub obstacle: Option<Obstacle>,
    pub unfinished: bool,
}

#[derive(Clone, Default)]
pub struct Placement {
    pub holdings: Arc<[Holding]>,
    pub source: Option<IpAddr>,
    /// Set for unicast: the link that has the source address.
    pub source_outlet: Option<Announcement>,
    /// How many addresses its adverts have room for.
    pub listed: usize,
    pub obstacle: Option<Obstacle>,
    /// The host is still at work, so the obstacle may be about to go.
    pub provisional: bool,
}

pub struct Planner<'a> {
    links: &'a LinkCache,
    ownership: &'a Ownership,
    vmacs: Set<&'a str>,
    /// The addresses that do not move, by link, best source first.
    fixed: Map<LinkIndex, Vec<Assigned>>,
    /// The link of each of those.
    homes: Map<IpAddr, LinkIndex>,
    /// The addresses that come and go with a master, and whose presence decides nothing.
    pub floating: Set<(LinkIndex, Prefix)>,
}

fn outlet_on(link: &Link) -> Option<Announcement> {
    link.hardware().map(|hardware| Announcement { link: link.index, hardware })
}

impl<'a> Planner<'a> {
    pub fn new(config: &'a Config, links: &'a LinkCache, ownership: &'a Ownership) -> Planner<'a> {
        let vmacs = config.instances.iter().flat_map(|spec| spec.vmacs()).map(|(vmac, ..)| &*vmac.name).collect();
        let mut planner =
            Planner { links, ownership, vmacs, fixed: Map::default(), homes: Map::default(), floating: Set::default() };
        let mut owners_vips = Vec::new();
        for spec in &config.instances {
            for Kept { item: vip, .. } in &spec.resources.addresses {
                let Some(link) = links.link(&vip.dev) else { continue };
                if planner.is_hosts_own(spec, vip, link) {
                    continue;
                }
                planner.floating.insert((link.index, vip.address.prefix));
                if spec.priority == Priority::OWNER {
                    owners_vips.push((link.index, vip.address.prefix));
                }
            }
        }
        let stays = |cached: &&CachedAddress| !planner.floating.contains(&(cached.address.link, cached.address.prefix));
        let mut fixed: Vec<&CachedAddress> = links.addresses().filter(stays).collect();
        fixed.sort_by_cached_key(|cached| cached.arrival as usize);
        fixed.sort_by_cached_key(|cached| usize::from(cached.address.secondary));
        for CachedAddress { address, .. } in fixed {
            planner.fixed.entry(address.link).or_default().push(*address);
            planner.homes.entry(address.prefix.ip).or_insert(address.link);
        }
        // An owner's VIP that appears may be the host's own.
        for vip in &owners_vips {
            planner.floating.remove(vip);
        }
        planner
    }

    fn is_hosts_own(&self, spec: &Instance, vip: &Vip, link: &Link) -> bool {
        let address = LinkAddress { link: link.index, ip: vip.address.prefix.ip };
        (spec.priority == Priority::OWNER || self.ownership.is_host_address(address))
            && self.ownership.is_foreign(address, &Owned::address(link.index, &vip.address), self.links)
    }

    fn fixed_on(&self, link: LinkIndex) -> impl Iterator<Item = &Assigned> {
        self.fixed.get(&link).into_iter().flatten()
    }

    pub fn place(&self, spec: &Instance, groundwork: &Groundwork) -> Placement {
        let base = spec.interface.as_ref().and_then(|name| self.links.link(name));
        let source = self.source(spec, base, groundwork);
        let lonely = spec.fault_without_peer && spec.peers.is_empty();
        // Without its ipvlan an instance has no interface, and this says why.
        let obstacle = (groundwork.obstacle.clone().filter(|_| spec.ipvlan.is_some()))
            .or_else(|| self.obstacle_of_base(spec))
            .or_else(|| {
                spec.address_vmacs.iter().find_map(|other| {
                    self.obstacle_of_link(&other.base).filter(|_| Some(&other.base) != spec.interface.as_ref())
                })
            })
            .or_else(|| source.clone().err())
            .or_else(|| groundwork.obstacle.clone())
            .or_else(|| self.obstacle_of_holdings(&spec.resources, spec.interface.as_ref()))
            .or_else(|| self.obstacle_of_holdings(&spec.tracked_statics, None))
            .or(lonely.then_some(Obstacle::NoPeer));
        let holdings = self.holdings(spec, &groundwork.vmacs, source.as_ref().ok()).into();
        let listed = room_for_addresses(spec, base.map_or(ETHERNET_MTU, |base| base.mtu));
        let source = source.ok();
        let source_outlet = source.filter(|_| !spec.peers.is_empty()).and_then(|source| self.outlet_of(source));
        Placement { holdings, source, source_outlet, listed, obstacle, provisional: groundwork.unfinished }
    }

    fn outlet_of(&self, ip: IpAddr) -> Option<Announcement> {
        outlet_on(self.links.link_at(*self.homes.get(&ip)?)?)
    }

    fn obstacle_of_base(&self, spec: &Instance) -> Option<Obstacle> {
        let below = spec.ipvlan.as_ref().and_then(|ipvlan| self.obstacle_of_link(&ipvlan.base));
        let obstacle = below.or_else(|| self.obstacle_of_link(spec.device().as_ref()?));
        obstacle.filter(|obstacle| !(spec.ignore_link && matches!(obstacle, Obstacle::LinkDown(_))))
    }

    fn obstacle_of_holdings(
        &self,
        Resources { addresses, routes, .. }: &Resources,
        base: Option<&String>,
    ) -> Option<Obstacle> {
        let of_addresses = addresses.iter().filter(|vip| vip.tracked).map(|vip| &vip.item.dev);
        // The base is judged by itself, unless a route needs it.
        let of_addresses = of_addresses.filter(|&name| Some(name) != base);
        let hops = routes.iter().filter(|route| route.tracked).flat_map(|route| &route.item.hops);
        let vrfs = routes.iter().filter(|route| route.tracked).filter_map(|route| route.item.vrf.as_ref());
        of_addresses.chain(hops.filter_map(|hop| hop.dev.as_ref())).chain(vrfs).find_map(|name| {
            // A VMAC is down until its instance is master.
            let is_vmac = self.vmacs.contains(&**name) && self.links.link(name).is_some();
            if is_vmac { None } else { self.obstacle_of_link(name) }
        })
    }

    fn obstacle_of_link(&self, name: &str) -> Option<Obstacle> {
        match self.links.link(name) {
            None => Some(Obstacle::NoLink(name.to_owned())),
            Some(link) if link.up => None,

            Some(_) => Some(Obstacle::LinkDown(name.to_owned())),
        }
    }

    fn source(&self, spec: &Instance, base: Option<&Link>, groundwork: &Groundwork) -> Result<IpAddr, Obstacle> {
        if let Some(source) = spec.source {
            // Unicast peers send to the source address, so without it this router is deaf.
            let must_be_here = spec.track_source || !spec.peers.is_empty();
            return if must_be_here && !self.links.has_ip(source) {
                Err(Obstacle::NoSource(source))
            } else {
                Ok(source)
            };
        }
        let Some(base) = base else {
            return groundwork.source.and_then(|chosen| self.fixed_source(spec, chosen)).ok_or(Obstacle::NoRoute);
        };
        let link_local =
            spec.family == Family::V6 && spec.peers.first().is_none_or(|peer| is_link_local_v6(peer.address));
        // A frame can leave from an address that is still in duplicate detection.
        let fits = |address: &&Assigned| {
            (address.usable || sends_from_vmac(spec))
                && address.prefix.family() == spec.family
                && is_link_local_v6(address.prefix.ip) == link_local
        };
        match self.fixed_on(base.index).find(fits) {
            Some(address) => Ok(address.prefix.ip),
            None if link_local => {
                // A VMAC needs no address on its base.
                let invented = base.mac.filter(|_| sends_from_vmac(spec)).map(link_local_of);
                invented.ok_or_else(|| Obstacle::NoLinkLocal(base.name.clone()))
            }
            None => Err(Obstacle::NoAddress(base.name.clone(), spec.family)),
        }
    }

    /// The kernel may choose a VIP as the source towards a peer. The peer would not know it, and may hold it
    /// too. So the address that is nearest to the peer's stands in, from the same link if there is one.
    fn fixed_source(&self, spec: &Instance, chosen: IpAddr) -> Option<IpAddr> {
        let Some(&(link, _)) = self.floating.iter().find(|(_, prefix)| prefix.ip == chosen) else {
            return Some(chosen);
        };
        let peer = spec.peers.first()?.address;
        let fits = |address: &&Assigned| {
            let ip = address.prefix.ip;
            address.usable && Family::of(ip) == spec.family && !ip.is_loopback() && !is_link_local_v6(ip)
        };
        let distance = |address: &&Assigned| (address.link != link, number(address.prefix.ip) ^ number(peer));
        self.fixed.values().flatten().filter(fits).min_by_key(distance).map(|address| address.prefix.ip)
    }

    fn vmac_holding(&self, spec: &Instance, index: LinkIndex) -> Holding {
        let name = self.links.link_at(index).map(|link| &link.name);
        let base =
            spec.vmacs().find(|(vmac, ..)| Some(&vmac.name) == name).and_then(|(_, base, _)| self.links.link(base));
        Holding { announce: base.and_then(outlet_on), ..Holding::new(Item::Vmac(index), true) }
    }

    fn holdings(&self, spec: &Instance, vmacs: &[LinkIndex], source: Option<&IpAddr>) -> Vec<Holding> {
        let mut holdings: Vec<Holding> = vmacs.iter().map(|&index| self.vmac_holding(spec, index)).collect();
        let ready = |name: &str| self.links.link(name).filter(|link| vmacs.contains(&link.index));
        if let Some(link) = spec.vmac.as_ref().and_then(|vmac| ready(&vmac.name))
            && let Some(&ip) = source.filter(|ip| sends_from_vmac(spec) && is_link_local_v6(**ip))
        {
            // It is deprecated, so that a link-local VIP is the source of router advertisements.
            let address = Address { preferred: 0, ..Address::new(Prefix { ip, length: LINK_LOCAL_LENGTH }) };
            if spec.resources.addresses.iter().all(|vip| vip.item.address.prefix.ip != ip) {
                holdings.push(Holding::new(Item::Address(link.index, address), true));
            }
        }
        for Kept { item: vip, tracked, .. } in &spec.resources.addresses {
            let base = spec.vmacs().find(|(vmac, ..)| vmac.name == vip.dev).map(|(_, base, _)| base);
            let Some(link) = (if base.is_some() { ready(&vip.dev) } else { self.links.link(&vip.dev) }) else {
                continue;
            };
            // A VMAC's frames go out through its base, where they need not wait for it to come up.
            let outlet = base.and_then(|name| self.links.link(name)).unwrap_or(link);
            let prefix = vip.address.prefix;
            let covered = self.fixed_on(link.index).any(|other| other.prefix.network() == prefix.network());
            holdings.push(Holding {
                essential: *tracked && spec.advertised.contains(&prefix.ip),
                own: self.is_hosts_own(spec, vip, link),
                shares_prefix: prefix.family() == Family::V6 && spec.lease().is_some() && (prefix.is_host() || covered),
                announce: link.hardware().map(|hardware| Announcement { link: outlet.index, hardware }),
                ..Holding::new(Item::Address(link.index, vip.address.clone()), *tracked)
            });
        }
        self.add_routing(&spec.resources, &mut holdings);
        holdings
    }

    /// Routes on an interface that is missing are left out.
    fn add_routing(&self, resources: &Resources, holdings: &mut Vec<Holding>) {
        for Kept { item: route, tracked, .. } in &resources.routes {
            if let Ok(addition) = route.add(&|name| self.links.link(name)) {
                let description = route.description();
                holdings.push(Holding::new(Item::Routing { description, addition }, *tracked));
            }
        }
        for Kept { item: rule, tracked, .. } in &resources.rules {
            let description = rule.description();
            holdings.push(Holding::new(Item::Routing { description, addition: rule.add() }, *tracked));
        }
    }

    /// A static address that the host already has is the host's, and is left out.
    pub fn statics(&self, resources: &Resources) -> Vec<Holding> {
        let mut holdings = Vec::new();
        for Kept { item: vip, tracked, .. } in &resources.addresses {
            let Some(link) = self.links.link(&vip.dev) else { continue };
            let address = LinkAddress { link: link.index, ip: vip.address.prefix.ip };
            if !self.ownership.is_foreign(address, &Owned::address(link.index, &vip.address), self.links) {
                holdings.push(Holding::new(Item::Address(link.index, vip.address.clone()), *tracked));
            }
        }
        self.add_routing(resources, &mut holdings);
        holdings
    }
}

fn sends_from_vmac(spec: &Instance) -> bool {
    spec.vmac.as_ref().is_some_and(|vmac| !vmac.transmit_on_base)
}
