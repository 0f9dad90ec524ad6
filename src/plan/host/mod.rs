//! What the host needs whoever is master: VMACs, sysctl settings, static entries and the `no_accept`
//! filter. One pass compares the goal with the link cache and the ownership record, and asks for the
//! difference, so a start, a reload, a repair and a stop are all the same thing.

mod ipvlans;
mod settings;
mod tasks;
mod vmacs;

use std::sync::Arc;

use log::Level;

use super::links::{Differences, LinkCache};
use super::ownership::Ownership;
use super::placement::{Groundwork, Obstacle, Placement, Planner};
use super::turn::Turn;
use crate::host::{Failure, Filter, Outcome, Task};
use crate::model::Set;
use crate::model::config::{Config, Instance, Kept, Resources, Vip};
use crate::model::holding::{Holding, Item};
use crate::model::job::Job;
use crate::model::record::{Owned, Setting};
use crate::sys::ip::Prefix;
use crate::sys::link::LinkIndex;
use tasks::Tasks;

#[derive(Default)]
pub enum Goal {
    /// Touch nothing.
    #[default]
    Rest,
    Provide(Arc<Config>),
    /// Remove the record's entries that this chooses.
    Release(fn(&Owned) -> bool),
}

/// What a pass works with.
pub struct Site<'a> {
    pub links: &'a LinkCache,
    pub ownership: &'a mut Ownership,
    /// The instances have let go of whatever the goal no longer has.
    pub vacated: bool,
    /// At a first start, a VIP that is found is taken for a leftover, as keepalived takes it.
    pub adopting: bool,
}

#[derive(Default)]
pub struct Host {
    goal: Goal,
    tasks: Tasks,
    /// Something has changed since the last pass.
    outdated: bool,
    /// The last pass left something that instances may still use.
    sweep_put_off: bool,
    /// Unwanted entries that the instances are known to have let go of.
    vacated: Set<Owned>,
    /// What load balancing needs.
    balancer_settings: Vec<Setting>,
    /// Those of `hold_address`, which are static for as long as they are wanted.
    service_addresses: Resources,
    /// `init_file`s that have not been written yet.
    initial_files: Vec<Task>,
    /// Static entries that were not in the record, and that no task is known to have added.
    unproven: Set<Owned>,
    /// See `Planner::floating`.
    floating: Set<(LinkIndex, Prefix)>,
}

impl Host {
    pub fn aim_at(&mut self, goal: Goal) {
        self.goal = goal;
        self.outdated = true;
        self.tasks.repeat(&|task, outcome| match task {
            Task::ReadSetting { .. } | Task::SwapSetting { .. } => true,
            _ => matches!(outcome, Some(Outcome::Failed(_))),
        });
    }

    pub fn initialise_files(&mut self, tasks: Vec<Task>) {
        self.initial_files.extend(tasks);
    }

    pub fn set_balancer_settings(&mut self, settings: Vec<Setting>) {
        self.outdated |= settings != self.balancer_settings;
        self.balancer_settings = settings;
    }

    pub fn set_service_addresses(&mut self, addresses: Vec<Kept<Vip>>) {
        self.outdated = true;
        self.service_addresses.addresses = addresses;
    }

    pub fn follow(&mut self, differences: &Differences, links: &LinkCache) {
        let Goal::Provide(config) = &self.goal else { return };
        let is_named = |name: &String| {
            config.interfaces.contains(name)
                || *name == config.global.default_interface
                || config.instances.iter().any(|spec| spec.vmacs().any(|(vmac, ..)| vmac.name == *name))
        };
        let matters = differences.everything
            || differences.links.iter().any(is_named)
            || differences.addresses.iter().any(|address| !self.floating.contains(&(address.link, address.prefix)));
        self.outdated |= matters;
        // The kernel drops routes without a word when their link or source address goes.
        self.tasks.repeat(&|task, outcome| match task {
            Task::Add(holding) if !holding.tracked => matches!(outcome, Some(Outcome::Failed(_))),
            Task::Add(Holding { item: Item::Address(link, address), .. }) => !links.has(*link, address.prefix),
            Task::Add(_) => true,
            Task::FindSource { .. } => matters,
            _ => false,
        });
    }

    /// Tries again what no event will announce the cure of.
    pub fn beat(&mut self) {
        self.tasks.repeat(&|task, outcome| match task {
            Task::Filter(_) | Task::MakeVmac { .. } | Task::MakeIpvlan(_) | Task::Enable(_) => outcome.is_some(),
            Task::ReadSetting { .. } | Task::SwapSetting { .. } | Task::TuneVmac { .. } => false,
            _ => matches!(outcome, Some(Outcome::Failed(_))),
        });
    }

    /// Returns whether a task has added something that is no longer static. An instance may have it now.
    pub fn take_outcomes(
        &mut self,
        job: &Job,
        outcomes: Vec<(Task, Outcome)>,
        ownership: &mut Ownership,
        turn: &mut Turn,
    ) -> bool {
        let mut was_late = false;
        for (task, outcome) in &outcomes {
            if let (Task::Add(holding), Outcome::Done) = (task, outcome)
                && let Some(entry) = holding.entry()
            {
                ownership.claim_loose(entry);
                was_late |= !self.tasks.is_wanted(task);
            }
        }
        self.outdated |= was_late;
        for (task, outcome) in self.tasks.finish(job, outcomes) {
            self.outdated = true;
            log_outcome(&task, &outcome, turn);
        }
        was_late
    }

    pub fn dispatch(&mut self, turn: &mut Turn) {
        self.tasks.dispatch(turn);
    }

    pub fn busy_jobs(&self) -> impl Iterator<Item = &Job> {
        self.tasks.busy_jobs()
    }

    pub fn is_settled(&self) -> bool {
        !self.outdated && !self.sweep_put_off && self.busy_jobs().next().is_none()
    }

    /// Makes a pass if one is due. Returns a placement for each instance, if the goal has instances.
    pub fn reconcile(&mut self, mut site: Site<'_>) -> Option<Vec<Placement>> {
        let may_sweep = site.vacated && self.sweep_put_off && !self.is_busy_with_vmacs();
        if !self.outdated && !may_sweep {
            return None;
        }
        self.outdated = false;
        self.sweep_put_off = false;
        self.tasks.begin_pass();
        let placements = match &self.goal {
            Goal::Rest => None,
            Goal::Provide(config) => Some(self.provide(&config.clone(), &mut site)),
            &Goal::Release(chosen) => {
                self.sweep(&chosen, &vmacs::Taken::default(), &mut site);
                None
            }
        };
        self.tasks.end_pass();
        placements
    }

    fn provide(&mut self, config: &Config, site: &mut Site<'_>) -> Vec<Placement> {
        let links = site.links;
        // An old VMAC that is in a new one's way goes first.
        let mut wanted: Set<Owned> = vmacs::entries(config, links).collect();
        wanted.extend(config.instances.iter().filter_map(|spec| ipvlans::entry(spec, links)));
        let is_old_vmac = |entry: &Owned| matches!(entry, Owned::Vmac { .. }) && !wanted.contains(entry);
        self.sweep(&is_old_vmac, &vmacs::Taken::by(config, links), site);
        let groundwork: Vec<Groundwork> = config.instances.iter().map(|spec| self.lay_groundwork(spec, site)).collect();

        let planner = Planner::new(config, links, site.ownership);
        let mut placements: Vec<Placement> = config
            .instances
            .iter()
            .zip(&groundwork)
            .map(|(spec, groundwork)| planner.place(spec, groundwork))
            .collect();
        let mut statics = planner.statics(&config.statics);
        statics.append(&mut planner.statics(&self.service_addresses));
        for (spec, placement) in config.instances.iter().zip(&mut placements) {
            let mut needed = planner.statics(&spec.tracked_statics).into_iter();
            let missing = needed.find(|holding| self.tasks.has_failed(&Task::Add(holding.clone())));
            placement.obstacle =
                placement.obstacle.take().or(missing.map(|holding| Obstacle::NoStatic(holding.to_string())));
        }
        self.floating = planner.floating;
        claim_holdings(&placements, &mut wanted, site);
        wanted.extend(statics.iter().filter_map(Holding::entry));

        for setting in settings::needed(config, links).iter().chain(&self.balancer_settings) {
            settings::provide(setting, links, site.ownership, &mut self.tasks);
            wanted.insert(Owned::Setting(setting.clone()));
        }
        if let Some(filter) = filter(config) {
            site.ownership.claim(Owned::Filter(filter.table.clone()));
            wanted.insert(Owned::Filter(filter.table.clone()));
            self.tasks.want(Task::Filter(filter));
        }
        wanted.extend(config.global.fifos.iter().filter_map(|fifo| fifo.path.clone()).map(Owned::Fifo));
        self.initial_files.retain(|task| self.tasks.want(task.clone()).is_none());

        // An old static entry may be in a new one's way too.
        let is_old = |entry: &Owned| !matches!(entry, Owned::Vmac { .. }) && !wanted.contains(entry);
        self.sweep(&is_old, &vmacs::Taken::default(), site);
        self.vacated.retain(|entry| !wanted.contains(entry) && site.ownership.owns(entry));
        self.unproven.retain(|entry| wanted.contains(entry));
        for holding in statics {
            self.provide_static(holding, site.ownership);
        }
        placements
    }

    fn lay_groundwork(&mut self, spec: &Instance, site: &mut Site<'_>) -> Groundwork {
        let mut groundwork = vmacs::provide(spec, site.links, site.ownership, &mut self.tasks);
        if let Some(Groundwork { obstacle, unfinished, .. }) =
            ipvlans::provide(spec, site.links, site.ownership, &mut self.tasks)
        {
            groundwork.obstacle = obstacle.or(groundwork.obstacle);
            groundwork.unfinished |= unfinished;
        }
        let (None, None, Some(peer)) = (&spec.interface, spec.source, spec.peers.first()) else { return groundwork };
        match self.tasks.want(Task::FindSource { peer: peer.address, vrf: spec.vrf.clone() }) {
            Some(Outcome::Source(source)) => Groundwork { source: Some(source), ..groundwork },
            outcome => Groundwork { unfinished: groundwork.unfinished || outcome.is_none(), ..groundwork },
        }
    }

    /// Routes and rules are not in the link cache, so only adding one shows whether it was there before.
    fn provide_static(&mut self, holding: Holding, ownership: &mut Ownership) {
        let Some(entry) = holding.entry() else { return };
        if !ownership.owns(&entry) {
            self.unproven.insert(entry.clone());
        }
        match self.tasks.want(Task::Add(holding)) {
            Some(Outcome::Needless) if self.unproven.contains(&entry) => ownership.forget(&entry),
            Some(Outcome::Done) => {
                self.unproven.remove(&entry);
                ownership.claim_loose(entry);
            }
            _ => ownership.claim_loose(entry),
        }
    }

    /// Undoes the chosen entries, and forgets each once that is done.
    fn sweep(&mut self, chosen: &dyn Fn(&Owned) -> bool, taken: &vmacs::Taken<'_>, site: &mut Site<'_>) {
        let mut stale: Vec<Owned> = site.ownership.entries().filter(|entry| chosen(entry)).cloned().collect();
        // Removing an address safely depends on a setting, so settings go last.
        let settings: Vec<Owned> = stale.extract_if(.., |entry| matches!(entry, Owned::Setting(_))).collect();
        for entry in stale.into_iter().chain(settings) {
            let is_loose = site.ownership.is_loose(&entry);
            if site.vacated {
                self.vacated.insert(entry.clone());
            }
            let is_vacated = self.vacated.contains(&entry);
            let is_gone = match &entry {
                // The writer and the scripts thread see to these.
                Owned::Balancer(_) => continue,
                Owned::Reader(_) if !is_loose => continue,
                Owned::Address(_) | Owned::Routing { .. } | Owned::Reader(_) if is_loose => {
                    self.tasks.complete(Task::Remove(entry.clone()))
                }
                Owned::Vmac { name, base } if is_vacated || taken.is_blocked_by(name, *base, site.links) => {
                    self.delete_vmac(name, *base, site.links)
                }
                _ if !is_vacated => {
                    self.sweep_put_off = true;
                    false
                }
                Owned::Setting(setting) => settings::restore(setting, site.links, &mut self.tasks),
                Owned::Filter(_) | Owned::Fifo(_) => self.tasks.complete(Task::Remove(entry.clone())),
                // Its instance has released it, if it ever held it.
                _ => true,
            };
            if is_gone {
                self.vacated.remove(&entry);
                site.ownership.forget(&entry);
            }
        }
    }

    /// Returns whether nothing is left to do.
    fn delete_vmac(&mut self, name: &str, base: LinkIndex, links: &LinkCache) -> bool {
        if let Some(link) = vmacs::link_of(name, base, links) {
            return self.tasks.complete(Task::DeleteVmac { name: name.to_owned(), link: link.index });
        }
        let may_be_in_the_making = self.is_busy_with_vmacs();
        self.sweep_put_off |= may_be_in_the_making;
        !may_be_in_the_making
    }

    fn is_busy_with_vmacs(&self) -> bool {
        self.busy_jobs().any(|job| *job == Job::Vmacs)
    }
}

fn claim_holdings(placements: &[Placement], wanted: &mut Set<Owned>, site: &mut Site<'_>) {
    let holdings = || placements.iter().flat_map(|placement| placement.holdings.iter());
    site.ownership.set_host_addresses(holdings().filter(|holding| holding.own).filter_map(Holding::address).collect());
    for entry in holdings().filter_map(Holding::entry) {
        wanted.insert(entry.clone());
        if site.adopting {
            site.ownership.claim_loose(entry);
        } else {
            site.ownership.reserve(entry, site.links);
        }
    }
}

fn filter(config: &Config) -> Option<Filter> {
    let guarded = config.instances.iter().filter(|spec| !spec.accept).flat_map(|spec| &spec.resources.addresses);
    let addresses: Vec<_> = guarded.map(|vip| vip.item.address.prefix.ip).collect();
    let (table, priority) = (config.global.nftables.clone(), config.global.nftables_priority);
    (!addresses.is_empty()).then_some(Filter { table, priority, counts: config.global.nftables_counters, addresses })
}

/// An outcome is logged only when it changes, so each problem is logged once.
fn log_outcome(task: &Task, outcome: &Outcome, turn: &mut Turn) {
    let cause = match (task, outcome) {
        (_, Outcome::Failed(failure)) => &failure.cause,
        (Task::Remove(entry), Outcome::Done) => return turn.log(Level::Debug, format!("removed: {entry}")),
        (Task::DeleteVmac { name, .. }, Outcome::Done) => {
            return turn.log(Level::Debug, format!("removed: VMAC {name}"));
        }
        (Task::SwapSetting { path, from, to, .. }, Outcome::Done) if to < from => {
            return turn.log(Level::Debug, format!("restored: sysctl {path}"));
        }
        _ => return,
    };
    let line = match task {
        Task::SwapSetting { path, to, .. } => {
            format!("cannot set net/{path} to {to}: {cause}; set it yourself, or make /proc/sys/net writable")
        }
        Task::Add(holding) => format!("cannot add the static {holding}: {cause}"),
        Task::TuneVmac { name, .. } => format!("cannot set up the VMAC {name}: {cause}"),
        Task::SetGroup { link, .. } => format!("cannot set the group of link {link}: {cause}"),
        Task::DeleteVmac { name, .. } => format!("cannot remove the VMAC {name}: {cause}"),
        Task::Filter(_) if matches!(outcome, Outcome::Failed(Failure { errno: None, .. })) => {
            format!("cannot enforce no_accept, so the VIPs accept packets meanwhile: {cause}")
        }
        Task::Filter(_) => format!(
            "cannot enforce no_accept: {cause}; it needs a kernel with nftables, and the VIPs accept packets meanwhile"
        ),
        Task::WriteFile { path, .. } => {
            return turn.log(Level::Warn, format!("cannot initialise {}: {cause}", path.display()));
        }
        Task::Remove(entry) => format!("cannot remove {entry}: {cause}"),
        // These show as an instance's fault, or mean that there is no such setting.
        Task::MakeVmac { .. }
        | Task::MakeIpvlan(_)
        | Task::Enable(_)
        | Task::FindSource { .. }
        | Task::ReadSetting { .. } => return,
    };
    turn.log(Level::Error, line);
}
