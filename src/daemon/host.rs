//! What the host needs whoever is master: VMACs, sysctl settings, static entries and the
//! `no_accept` filter. It also sweeps what is no longer wanted.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use log::{debug, error};

use super::ledger::{Entries, Ledger, Undo};
use super::network::{Changes, Network};
use super::placement::{Placement, Planner, entry_name, ledger_entries};
use super::supervisor::Word;
use crate::model::config::{Config, Instance, Priority, Vmac};
use crate::sys::ip::{Family, Prefix};
use crate::sys::link::{self, ABSENT, LinkIndex, read_sysctl, write_sysctl};
use crate::sys::netlink::EXCLUSIVE;
use crate::sys::nft::{Chain, Hook, Rule, Section, Table};
use crate::sys::{describe, is_errno, unless};
use crate::vrrp::holdings::Holding;

const NEIGHBOUR_DISCOVERY: [u8; 2] = [135, 136];

#[derive(Default)]
pub struct Host {
    /// See `Planner::floating`.
    pub floating: HashMap<(LinkIndex, Prefix), bool>,
    /// Further settings that load balancing needs.
    pub extra_sysctls: Vec<String>,
    /// Addresses that an owner found here. They stay the host's if its priority is lowered.
    own: HashSet<(LinkIndex, IpAddr)>,
    statics: Vec<Holding>,
    /// Static entries that have been added once, so that `no_track` ones are not added again.
    added: HashSet<Holding>,
    tuned_vmacs: HashSet<(LinkIndex, bool)>,
    guard: Option<Table>,
    guarded: Vec<IpAddr>,
    /// What is wrong now, by subject, so that each problem is logged once.
    problems: HashMap<String, String>,
}

impl Host {
    /// Returns a placement for each of `config.instances`.
    pub fn reconcile(&mut self, config: &Config, network: &mut Network, ledger: &mut Ledger) -> Vec<Placement> {
        let vmacs = || config.instances.iter().filter_map(|spec| Some((spec, spec.vmac.as_ref()?)));
        // Something else's interface with a VMAC's name must never be deleted. One on the right base
        // is taken for a leftover of keepalived's.
        let available = |(spec, vmac): &(&Arc<Instance>, &Vmac)| {
            let base = spec.interface.as_ref().and_then(|name| network.picture.link(name)).map(|link| link.index);
            let ours = |below| Some(below) == base || ledger.contains(&vmac_entry(vmac));
            network.picture.link(&vmac.name).is_none_or(|link| link.macvlan_of.is_some_and(ours))
        };
        let mut wanted: Entries = vmacs()
            .filter(available)
            .map(|(_, vmac)| (vmac_entry(vmac), Undo::Request(link::delete_link(&vmac.name))))
            .collect();
        // A renamed VMAC's predecessor has the same MAC, so it goes first.
        sweep(ledger.stale(false, |name| !name.starts_with("VMAC ") || wanted.contains_key(name)), network, ledger);
        ledger.record(&wanted);
        let mut provide = |spec, vmac: &Vmac| match wanted.contains_key(&vmac_entry(vmac)) {
            true => self.provide_vmac(spec, vmac, network),
            false => Err(format!("another interface has the VMAC's name, {}", vmac.name)),
        };
        let faults: HashMap<&String, String> =
            vmacs().filter_map(|(spec, vmac)| Some((&spec.name, provide(spec, vmac).err()?))).collect();

        let recorded = |name: &str| ledger.contains(name);
        let planner = Planner::new(config, &network.picture, &recorded, &self.own);
        let placements: Vec<Placement> =
            config.instances.iter().map(|spec| planner.place(spec, faults.get(&spec.name))).collect();
        self.statics = planner.statics(&config.statics);
        self.floating = planner.floating;
        let own = placements.iter().flat_map(|placement| placement.holdings.iter()).filter(|holding| holding.own);
        self.own = own.filter_map(Holding::address).collect();
        let all_holdings = || placements.iter().map(|placement| &placement.holdings[..]).chain([&self.statics[..]]);
        all_holdings().for_each(|holdings| ledger_entries(holdings, &mut wanted));
        ledger
            .forget(&all_holdings().flatten().filter(|holding| holding.own).filter_map(entry_name).collect::<Vec<_>>());

        let settings = self.settings(config, &mut wanted);
        let guarded = config.instances.iter().filter(|spec| !spec.accept).flat_map(|spec| &spec.resources.addresses);
        self.guarded = guarded.map(|vip| vip.item.address.prefix.ip).collect();
        if !self.guarded.is_empty() {
            wanted.insert(
                format!("nftables table {}", config.global.nftables),
                Undo::Guard(config.global.nftables.clone()),
            );
        }
        ledger.record(&wanted);
        self.apply_settings(settings);
        sweep(ledger.stale(false, |name| wanted.contains_key(name)), network, ledger);
        self.keep_statics(network);
        self.keep_guard(config, true);
        placements
    }

    /// Removes everything, for a stop.
    pub fn release(&mut self, network: &mut Network, ledger: &mut Ledger) {
        sweep(ledger.stale(false, |_| false), network, ledger);
    }

    fn note(&mut self, subject: &str, outcome: io::Result<()>, remedy: &str) {
        match outcome.map_err(|error| describe(&error)) {
            Ok(()) => _ = self.problems.remove(subject),
            Err(cause) if self.problems.get(subject) == Some(&cause) => {}
            Err(cause) => {
                error!("cannot {subject}: {cause}{remedy}");
                self.problems.insert(subject.to_owned(), cause);
            }
        }
    }

    fn provide_vmac(&mut self, spec: &Instance, vmac: &Vmac, network: &mut Network) -> Result<(), String> {
        let Some(base) = spec.interface.as_ref().and_then(|name| network.picture.link(name)).map(|link| link.index)
        else {
            return Ok(());
        };
        let index = match network.picture.link(&vmac.name) {
            Some(link) if (link.macvlan_of, link.mac) == (Some(base), Some(vmac.mac)) && !link.macvlan_private => {
                link.index
            }
            _ => make_vmac(vmac, base, network).map_err(|error| match is_errno(&error, &[libc::EOPNOTSUPP]) {
                true => "this kernel has no macvlan; load that module, or remove use_vmac".to_owned(),
                false => format!("cannot create the VMAC {}: {}", vmac.name, describe(&error)),
            })?,
        };
        let ipv6 = spec
            .resources
            .addresses
            .iter()
            .any(|vip| vip.item.dev == vmac.name && vip.item.address.prefix.family() == Family::V6);
        if self.tuned_vmacs.insert((index, ipv6)) {
            self.tuned_vmacs.remove(&(index, !ipv6));
            // The stricter of the two rp_filter values does not apply; the greater does, and 2 is loose.
            let rp_filter =
                if read_sysctl("ipv4/conf/all/rp_filter").is_ok_and(|value| value == "1") { "2" } else { "0" };
            let v4 =
                [("arp_ignore", "1"), ("accept_local", "1"), ("promote_secondaries", "1"), ("rp_filter", rp_filter)]
                    .map(|setting| ("ipv4", setting));
            let v6 = [("accept_ra", "0"), ("accept_dad", "0"), ("disable_ipv6", if ipv6 { "0" } else { "1" })]
                .map(|setting| ("ipv6", setting));
            let write = |(family, (name, value))| {
                unless(&[libc::ENOENT], write_sysctl(&format!("{family}/conf/{}/{name}", vmac.name), value)).map(drop)
            };
            let outcome = v4.into_iter().chain(v6).try_for_each(write);
            self.note("set the sysctls of a VMAC", outcome, "; make /proc/sys/net writable");
        }
        Ok(())
    }

    /// The settings that must change, and their new values.
    fn settings(&self, config: &Config, wanted: &mut Entries) -> Vec<(String, &'static str)> {
        let mut needs: HashMap<String, &'static str> =
            self.extra_sysctls.iter().map(|setting| (setting.clone(), "1")).collect();
        for spec in &config.instances {
            let vmac = spec.vmac.as_ref().map(|vmac| &vmac.name);
            // Otherwise, when a subnet's first address goes, the kernel removes the others too.
            let shared = spec
                .resources
                .addresses
                .iter()
                .map(|vip| &vip.item)
                .filter(|vip| vip.address.prefix.family() == Family::V4 && !vip.address.prefix.is_host());
            let devices: HashSet<&String> =
                shared.map(|vip| &vip.dev).chain(spec.interface.iter().filter(|_| spec.promote_secondaries)).collect();
            needs.extend(
                devices
                    .into_iter()
                    .filter(|name| Some(*name) != vmac)
                    .map(|name| (format!("ipv4/conf/{name}/promote_secondaries"), "1")),
            );
            // An address owner sends from the VIP. While this host stands in for it, that is a local
            // source, and the kernel would drop the adverts that announce the owner's return.
            let stands_in = spec.family == Family::V4 && spec.priority != Priority::OWNER;
            needs.extend(
                spec.interface.iter().filter(|_| stands_in).map(|base| (format!("ipv4/conf/{base}/accept_local"), "1")),
            );
            // The base must neither answer ARP for a VMAC's addresses nor ask in their name.
            for base in spec.interface.iter().filter(|_| vmac.is_some() && spec.family == Family::V4) {
                needs.extend(
                    [("arp_ignore", "1"), ("arp_announce", "2")]
                        .map(|(name, value)| (format!("ipv4/conf/{base}/{name}"), value)),
                );
            }
        }
        let mut changes = Vec::new();
        for (setting, value) in needs {
            let Ok(present) = read_sysctl(&setting) else { continue };
            // Any value but 0 is the administrator's choice, and is at least as strict.
            changes.extend((present == "0").then(|| (setting.clone(), value)));
            wanted.insert(format!("sysctl {setting}"), Undo::Sysctl(setting, present));
        }
        changes
    }

    fn apply_settings(&mut self, settings: Vec<(String, &str)>) {
        for (setting, value) in settings {
            self.note(
                &format!("set net/{setting} to {value}"),
                write_sysctl(&setting, value),
                "; set it yourself, or make /proc/sys/net writable",
            );
        }
    }

    pub fn keep_statics(&mut self, network: &mut Network) {
        let mut added = HashSet::new();
        for holding in self.statics.clone().into_iter().filter(|holding| !holding.own) {
            let skip = !holding.tracked && self.added.contains(&holding);
            let outcome = if skip { Ok(()) } else { holding.ensure(&mut network.requests, EXCLUSIVE, None).map(drop) };
            let subject = format!("add the static {}", holding.describe());
            added.extend((outcome.is_ok() && !holding.tracked).then_some(holding));
            self.note(&subject, outcome, "");
        }
        self.added = added;
    }

    /// A packet reaches the input hook only while its address is local, so the rules can stay put.
    pub fn keep_guard(&mut self, config: &Config, changed: bool) {
        let name = &config.global.nftables;
        let open = self.guard.take().filter(|table| table.name() == name);
        if self.guarded.is_empty() {
            return;
        }
        let changed = changed || open.is_none();
        let outcome = open.map_or_else(|| Table::open(name), Ok).and_then(|mut table| {
            if table.refresh()? || changed {
                let discovery =
                    NEIGHBOUR_DISCOVERY.map(|kind| Rule::default().family(Family::V6).icmpv6_type(kind).accept());
                let rules = discovery
                    .into_iter()
                    .chain(self.guarded.iter().map(|ip| Rule::default().destination(*ip).discard()))
                    .collect();
                let priority = config.global.nftables_priority;
                let hook = Some(Hook { kind: "filter", number: libc::NF_INET_LOCAL_IN, priority });
                // A chain's priority cannot change, so it is part of the name.
                table.replace(Section {
                    chains: vec![Chain { name: format!("no_accept_{priority}"), hook, rules }],
                    ..Section::default()
                })?;
            }
            self.guard = Some(table);
            Ok(())
        });
        self.note(
            "enforce no_accept",
            outcome,
            "; it needs a kernel with nftables, and the VIPs accept packets meanwhile",
        );
    }
}

fn vmac_entry(vmac: &Vmac) -> String {
    format!("VMAC {}", vmac.name)
}

fn make_vmac(vmac: &Vmac, base: LinkIndex, network: &mut Network) -> io::Result<LinkIndex> {
    Word::Alive.tell();
    unless(ABSENT, network.requests.execute(&link::delete_link(&vmac.name)))?;
    network.requests.execute(&link::create_macvlan(&vmac.name, base, vmac.mac))?;
    let link = link::link_named(&mut network.requests, &vmac.name)?;
    let index = link.index;
    network.picture.put_link(link, &mut Changes::default());
    Ok(index)
}

/// Settings go last, because removing an address safely depends on one.
fn sweep(stale: Entries, network: &mut Network, ledger: &mut Ledger) {
    let (settings, others): (Vec<_>, Vec<_>) = stale.iter().partition(|entry| matches!(entry.1, Undo::Sysctl(..)));
    for (name, undo) in others.into_iter().rev().chain(settings) {
        // Deleting a link takes tens of milliseconds, and there may be thousands.
        Word::Alive.tell();
        let taken = name
            .strip_prefix("VMAC ")
            .and_then(|name| network.picture.link(name))
            .is_some_and(|link| link.macvlan_of.is_none());
        let outcome = match undo {
            _ if taken => Ok(()),
            Undo::Request(message) => network.requests.execute(message),
            Undo::Sysctl(setting, value) if read_sysctl(setting).is_ok_and(|present| present != *value) => {
                write_sysctl(setting, value)
            }
            Undo::Guard(table) => Table::open(table).and_then(|mut table| table.delete()),
            Undo::Sysctl(..) | Undo::Balancer(_) => Ok(()),
        };
        match unless(ABSENT, outcome) {
            Ok(true) => debug!("removed or restored: {name}"),
            Ok(false) => {}
            Err(error) => error!("cannot remove or restore {name}: {}", describe(&error)),
        }
    }
    ledger.forget(stale.keys());
}
