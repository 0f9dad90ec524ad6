//! Decides, from the configuration and a picture of the kernel, what each instance would hold,
//! which address it sends from, and whether it can run at all.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use super::ledger::{Entries, Undo};
use super::network::Picture;
use crate::model::config::{Config, Instance, Kept, Priority, Resources, Vip};
use crate::sys::ip::{Family, Prefix, is_link_local_v6};
use crate::sys::link::{Assigned, Link, LinkIndex};
use crate::sys::netlink::Message;
use crate::sys::order;
use crate::vrrp::holdings::{Holding, Item};

#[derive(Clone, Default)]
pub struct Placement {
    pub holdings: Arc<[Holding]>,
    pub source: Option<IpAddr>,
    pub fault: Option<String>,
}

fn address_entry(link: LinkIndex, prefix: Prefix) -> String {
    format!("address {prefix} on link {link}")
}

/// A holding's name in the ledger. A VMAC has an entry of its own, which deletes it.
pub fn entry_name(holding: &Holding) -> Option<String> {
    match &holding.item {
        Item::Vmac(_) => None,
        Item::Address(link, address) => Some(address_entry(*link, address.prefix)),
        Item::Routing(description, Message { body, .. }) => {
            Some(format!("{description} ({})", &format!("{:x}", md5::compute(body))[..8]))
        }
    }
}

pub fn ledger_entries(holdings: &[Holding], into: &mut Entries) {
    into.extend(
        holdings
            .iter()
            .filter(|holding| !holding.own)
            .filter_map(|holding| Some((entry_name(holding)?, Undo::Request(holding.removal())))),
    );
}

pub struct Planner<'a> {
    picture: &'a Picture,
    /// Whether the ledger has an entry.
    recorded: &'a dyn Fn(&str) -> bool,
    /// Addresses that were the host's own at the last look.
    own: &'a HashSet<(LinkIndex, IpAddr)>,
    vmacs: HashSet<&'a str>,
    /// The addresses that do not move, by link, best source first.
    fixed: HashMap<LinkIndex, Vec<Assigned>>,
    /// The addresses that do, and whether each is an address owner's.
    pub floating: HashMap<(LinkIndex, Prefix), bool>,
}

impl<'a> Planner<'a> {
    pub fn new(
        config: &'a Config,
        picture: &'a Picture,
        recorded: &'a dyn Fn(&str) -> bool,
        own: &'a HashSet<(LinkIndex, IpAddr)>,
    ) -> Planner<'a> {
        let vmacs = config.instances.iter().filter_map(|spec| Some(&*spec.vmac.as_ref()?.name)).collect();
        let mut planner = Planner { picture, recorded, own, vmacs, fixed: HashMap::new(), floating: HashMap::new() };
        let mut own = HashSet::new();
        for (spec, vip) in
            config.instances.iter().flat_map(|spec| spec.resources.addresses.iter().map(move |vip| (spec, &vip.item)))
        {
            let Some(link) = picture.link(&vip.dev) else { continue };
            *planner.floating.entry((link.index, vip.address.prefix)).or_default() |= spec.priority == Priority::OWNER;
            if planner.owns(spec, vip, link) {
                own.insert((link.index, vip.address.prefix));
            }
        }
        let stays = |address: &Assigned| {
            !planner.floating.contains_key(&(address.link, address.prefix))
                || own.contains(&(address.link, address.prefix))
        };
        let fixed = picture.addresses().filter(|entry| stays(&entry.0)).collect();
        let fixed = order::by_rank(fixed, |(address, arrival)| u64::from(address.secondary) << 63 | arrival);
        fixed.into_iter().for_each(|(address, _)| planner.fixed.entry(address.link).or_default().push(*address));
        planner
    }

    /// Whether someone else put this address on the link. A permanent one cannot be a lease of ours.
    fn is_foreign(&self, link: LinkIndex, ip: IpAddr, leased: bool) -> bool {
        self.picture
            .entries_for(link, ip)
            .any(|found| (leased && found.permanent) || !(self.recorded)(&address_entry(link, found.prefix)))
    }

    fn owns(&self, spec: &Instance, vip: &Vip, link: &Link) -> bool {
        let ip = vip.address.prefix.ip;
        (spec.priority == Priority::OWNER || self.own.contains(&(link.index, ip)))
            && self.is_foreign(link.index, ip, spec.lease().is_some())
    }

    fn fixed_on(&self, link: LinkIndex) -> impl Iterator<Item = &Assigned> {
        self.fixed.get(&link).into_iter().flatten()
    }

    /// `vmac_fault` says why its VMAC could not be made.
    pub fn place(&self, spec: &Instance, vmac_fault: Option<&String>) -> Placement {
        let mut placement = Placement::default();
        let base = spec
            .interface
            .as_ref()
            .map(|name| self.picture.link(name).ok_or_else(|| format!("interface {name} does not exist")))
            .transpose();
        let outcome = base.and_then(|base| {
            let down = base
                .filter(|link| !link.up && !spec.ignore_link)
                .map(|link| format!("interface {} is down", link.name));
            placement.source = Some(self.source(spec, base).map_err(|cause| down.clone().unwrap_or(cause))?);
            let mut fault = down.or(vmac_fault.cloned());
            placement.holdings = self.holdings(spec, base, &mut fault).into();
            fault.map_or(Ok(()), Err)
        });
        let lonely = (spec.fault_without_peer && spec.peers.is_empty()).then(|| "it has no unicast peer".to_owned());
        Placement { fault: outcome.err().or(lonely), ..placement }
    }

    fn source(&self, spec: &Instance, base: Option<&Link>) -> Result<IpAddr, String> {
        if let Some(source) = spec.source {
            let present = || self.picture.addresses().any(|entry| entry.0.prefix.ip == source);
            // Unicast peers send to it, so without it this router is deaf.
            return if (!spec.track_source && spec.peers.is_empty()) || present() {
                Ok(source)
            } else {
                Err(format!("its source address {source} is not on this host"))
            };
        }
        let peer = spec.peers.first().map(|peer| peer.address);
        let Some(base) = base else {
            return peer.and_then(source_towards).ok_or_else(|| "there is no route to its unicast peer".into());
        };
        let link_local = spec.family == Family::V6 && peer.is_none_or(is_link_local_v6);
        let fits = |address: &&Assigned| {
            address.usable
                && address.prefix.family() == spec.family
                && is_link_local_v6(address.prefix.ip) == link_local
        };
        let missing = || {
            format!(
                "interface {} has no {}{} address of its own",
                base.name,
                spec.family,
                if link_local { " link-local" } else { "" }
            )
        };
        self.fixed_on(base.index).find(fits).map(|address| address.prefix.ip).ok_or_else(missing)
    }

    fn holdings(&self, spec: &Instance, base: Option<&Link>, fault: &mut Option<String>) -> Vec<Holding> {
        let vmac = spec
            .vmac
            .as_ref()
            .and_then(|vmac| self.picture.link(&vmac.name))
            .filter(|link| link.macvlan_of.is_some() && link.macvlan_of == base.map(|base| base.index));
        let mut holdings: Vec<Holding> =
            vmac.map(|link| Holding::new(Item::Vmac(link.index), true)).into_iter().collect();
        let mut complain = |name: &str, tracked: bool| {
            let state = match self.picture.link(name) {
                None => "does not exist",
                Some(link) if link.up || self.vmacs.contains(name) || spec.ignore_link => return,
                Some(_) => "is down",
            };
            *fault = fault.take().or_else(|| tracked.then(|| format!("interface {name} {state}")));
        };
        for Kept { item: vip, tracked } in &spec.resources.addresses {
            complain(&vip.dev, *tracked);
            let usable = |_: &&Link| vmac.is_some() || spec.vmac.as_ref().is_none_or(|own| own.name != vip.dev);
            let Some(link) = self.picture.link(&vip.dev).filter(usable) else { continue };
            // A VMAC's frames go out through its base, where they need not wait for it to come up.
            let outlet = base.filter(|_| Some(link) == vmac).unwrap_or(link);
            let prefix = vip.address.prefix;
            let covered = |index| self.fixed_on(index).any(|other| other.prefix.network() == prefix.network());
            holdings.push(Holding {
                own: self.owns(spec, vip, link),
                shares_prefix: prefix.family() == Family::V6
                    && (prefix.is_host() || covered(link.index) || covered(outlet.index)),
                announce: link.mac.filter(|mac| *mac != [0; 6]).map(|mac| (outlet.index, mac)),
                ..Holding::new(Item::Address(link.index, vip.address.clone()), *tracked)
            });
        }
        for route in &spec.resources.routes {
            route.item.hops.iter().filter_map(|hop| hop.dev.as_ref()).for_each(|name| complain(name, route.tracked));
        }
        holdings.extend(self.routing(&spec.resources));
        holdings
    }

    /// Routes on an interface that is missing are left out.
    fn routing<'r>(&'r self, resources: &'r Resources) -> impl Iterator<Item = Holding> + 'r {
        let routes = resources.routes.iter().filter_map(|route| {
            let addition = route.item.add(&|name| self.picture.link(name).map(|link| link.index)).ok()?;
            Some(Holding::new(Item::Routing(format!("route {}", route.item.to), addition), route.tracked))
        });
        let describe = |priority: Option<u32>| format!("rule {}", priority.unwrap_or(0));
        routes.chain(
            resources.rules.iter().map(move |rule| {
                Holding::new(Item::Routing(describe(rule.item.priority), rule.item.add()), rule.tracked)
            }),
        )
    }

    /// A static address that the host already has is the host's, and stays at a stop.
    pub fn statics(&self, resources: &Resources) -> Vec<Holding> {
        let addresses = resources.addresses.iter().filter_map(|vip| {
            let link = self.picture.link(&vip.item.dev)?.index;
            let own = self.is_foreign(link, vip.item.address.prefix.ip, false);
            Some(Holding { own, ..Holding::new(Item::Address(link, vip.item.address.clone()), vip.tracked) })
        });
        addresses.chain(self.routing(resources)).collect()
    }
}

/// Connecting a UDP socket sends nothing; it only makes the kernel choose a source.
fn source_towards(peer: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((Family::of(peer).unspecified(), 0)).ok()?;
    socket.connect((peer, 9)).and_then(|()| socket.local_addr()).ok().map(|local| local.ip())
}
