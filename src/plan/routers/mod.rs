//! The coordinator's side of VRRP: what each interface's thread should run, and what its reports mean.

mod entry;
mod groups;
mod handover;
mod succession;

use std::net::IpAddr;
use std::sync::Arc;

pub use entry::Entry;
use groups::SyncGroup;
pub use handover::Trial;

use super::Effect;
use super::links::{Differences, LinkCache};
use super::notices::{News, NoticeWriter};
use super::ownership::{Ownership, Tenure};
use super::placement::Placement;
use super::refusal::Refusal;
use super::snmp;
use super::trackers::Trackers;
use super::turn::Turn;
use crate::model::config::Config;
use crate::model::holding::Holding;
use crate::model::job::Job;
use crate::model::memory::{Identity, InstanceMemory};
use crate::model::vrrp::State;
use crate::model::{Map, Set};
use crate::sys::clock::Moment;
use crate::sys::scheduling::Scheduling;
use crate::vrrp::machine::Condition;
use crate::vrrp::screen::Reject;
use crate::vrrp::{Attachment, Command, Ending, Report, RouterId, Update};

/// Names a thread: its interface or VRF, or `None` for the unicast instances that have none.
type Interface = Option<String>;

/// What a thread last got, besides its instances.
#[derive(PartialEq)]
struct Thread {
    attachment: Option<Attachment>,
    scheduling: Scheduling,
}

#[derive(Default)]
pub struct Routers {
    config: Arc<Config>,
    /// What the last worker knew, until the first configuration takes it up.
    recalled: Map<String, InstanceMemory>,
    /// In the order of the configuration.
    entries: Vec<Entry>,
    places: Map<RouterId, usize>,
    groups: Vec<SyncGroup>,
    threads: Map<Interface, Thread>,
    /// How many commands each thread has yet to finish.
    unanswered: Map<Interface, u32>,
    removed: Vec<(Interface, RouterId)>,
    last_id: u64,
    /// Addresses that no instance may hold, and why.
    barred: Map<IpAddr, String>,
    /// The end of `vrrp_startup_delay`, while it lasts.
    pub delayed_until: Option<Moment>,
    /// Something has changed that `refresh` should look at.
    pub outdated: bool,
    /// A thread could not be started.
    incomplete: bool,
}

impl Routers {
    pub fn recall(recalled: Map<String, InstanceMemory>) -> Routers {
        Routers { recalled, ..Routers::default() }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Nothing reaches the threads before `refresh`.
    pub fn configure(&mut self, config: &Arc<Config>, turn: &mut Turn) {
        self.config = config.clone();
        self.outdated = true;
        turn.memory_changed = true;
        let is_newcomer = self.carry_over(config, turn);
        self.places = self.entries.iter().map(|entry| entry.id).zip(0..).collect();
        let places: Map<&String, usize> = config.instances.iter().map(|spec| &spec.name).zip(0..).collect();
        let known: Map<String, State> = self.groups.drain(..).map(|group| (group.spec.name, group.notified)).collect();
        for spec in &config.groups {
            let members: Vec<usize> = spec.members.iter().filter_map(|name| places.get(name).copied()).collect();
            // What a group's scripts were told is not stored, since it follows from its members'.
            let told = members.iter().map(|&member| self.entries[member].memory.notified);
            let derived = groups::common(told.filter(|state| *state != State::Init)).filter(|_| known.is_empty());
            let notified = known.get(&spec.name).copied().or(derived).unwrap_or_default();
            let group = SyncGroup { spec: spec.clone(), members, notified };
            group.admit(&mut self.entries, &is_newcomer);
            self.groups.push(group);
        }
    }

    /// Makes the entries for `config`. One that has only been renamed lives on. Returns, for each,
    /// whether it is new, or new to its group.
    fn carry_over(&mut self, config: &Config, turn: &mut Turn) -> Vec<bool> {
        let recalled: Vec<(String, InstanceMemory)> = self.recalled.drain().collect();
        let memories = succession::predecessors(config, recalled.iter().map(|(name, old)| (&**name, &old.identity)));
        let running =
            succession::predecessors(config, self.entries.iter().map(|old| (&*old.spec.name, &old.memory.identity)));
        let mut old: Vec<Option<Entry>> = self.entries.drain(..).map(Some).collect();
        let mut is_newcomer = Vec::new();
        self.entries.reserve_exact(config.instances.len());
        for ((spec, place), memory) in config.instances.iter().zip(running).zip(memories) {
            let mut memory = memory.map(|place| recalled[place].1.clone()).unwrap_or_default();
            let mut kept = None;
            if let Some(predecessor) = place.map(|place| &mut old[place]) {
                // A yield outlasts a change of interface or VRID, though the instance does not.
                memory.yielded = predecessor.as_ref().is_some_and(|entry| entry.memory.yielded && !entry.is_on_trial);
                kept = predecessor.take_if(|entry| entry.memory.identity == Identity::of(spec));
            }
            let mut entry = kept.unwrap_or_else(|| {
                self.last_id += 1;
                Entry::new(RouterId(self.last_id), spec, memory, turn.unix)
            });
            is_newcomer.push(entry.memory.state == State::Init || entry.spec.group != spec.group);
            entry.spec = spec.clone();
            self.entries.push(entry);
        }
        for entry in old.into_iter().flatten() {
            turn.event(&entry.spec.name, &format!("{} -> removed by a reload", entry.memory.state.name()));
            entry.tell(News::Deleted, "removed by a reload", &mut NoticeWriter { global: &config.global, turn });
            if entry.sent.is_some() {
                self.removed.push((entry.spec.device().clone(), entry.id));
            }
        }
        is_newcomer
    }

    /// One for each instance, in order.
    pub fn place(&mut self, placements: Vec<Placement>, ownership: &mut Ownership) {
        self.outdated = true;
        for ((entry, spec), mut placement) in self.entries.iter_mut().zip(&self.config.instances).zip(placements) {
            entry.fit_adverts(spec, placement.listed);
            if placement.holdings == entry.placement.holdings {
                placement.holdings = entry.placement.holdings.clone();
            } else {
                entry.leftovers.append(&mut ownership.entrust(&placement.holdings));
                // A VMAC that was there already may be up.
                let is_new_vmac = |holding: &&Holding| holding.is_vmac() && !entry.placement.holdings.contains(holding);
                entry.leftovers.extend(placement.holdings.iter().filter(is_new_vmac).cloned());
            }
            entry.placement = placement;
        }
    }

    /// Has each instance look after those of its holdings that something else has put in the kernel for us.
    pub fn take_leftovers(&mut self, ownership: &mut Ownership) {
        self.outdated = true;
        for entry in &mut self.entries {
            entry.leftovers.append(&mut ownership.entrust(&entry.placement.holdings));
        }
    }

    pub fn bar_addresses(&mut self, barred: Map<IpAddr, String>) {
        self.barred = barred;
        self.outdated = true;
    }

    /// Works out what every instance should be told, and sends what has changed.
    pub fn refresh(&mut self, trackers: &Trackers, links: &LinkCache, turn: &mut Turn) {
        self.outdated = false;
        let delayed = self.delayed_until.is_some();
        let mut conditions: Vec<Condition> =
            self.entries.iter_mut().map(|entry| entry.condition(trackers, links, delayed)).collect();
        for (entry, condition) in self.entries.iter().zip(&mut conditions).filter(|_| !self.barred.is_empty()) {
            let mut addresses = entry.spec.resources.addresses.iter().map(|vip| vip.item.address.prefix.ip);
            condition.fault = condition.fault.take().or_else(|| addresses.find_map(|ip| self.barred.get(&ip)).cloned());
        }
        for group in &self.groups {
            group.direct(&mut self.entries, &mut conditions);
        }
        let mut updates: Map<Interface, Update> =
            self.threads.keys().map(|name| (name.clone(), Update::default())).collect();
        for (interface, id) in self.removed.drain(..) {
            updates.entry(interface).or_default().removed.insert(id);
        }
        for (entry, condition) in self.entries.iter_mut().zip(conditions) {
            if self.incomplete && !self.threads.contains_key(entry.spec.device()) {
                continue;
            }
            if let Some(assignment) = entry.assign(condition, &mut NoticeWriter { global: &self.config.global, turn }) {
                updates.entry(entry.spec.device().clone()).or_default().assignments.push(assignment);
            }
        }
        for (interface, update) in updates {
            self.update_thread(interface, update, links, turn);
        }
    }

    fn update_thread(&mut self, interface: Interface, mut update: Update, links: &LinkCache, turn: &mut Turn) {
        let index = match &interface {
            Some(name) => links.link(name).map(|link| link.index),
            None => Some(0),
        };
        update.attachment =
            index.map(|index| Attachment { name: interface.clone(), index, incarnation: links.incarnation(index) });
        update.scheduling = self.config.global.vrrp_scheduling.clone();
        let thread = Thread { attachment: update.attachment.clone(), scheduling: update.scheduling.clone() };
        let is_emptied =
            !update.removed.is_empty() && self.entries.iter().all(|entry| *entry.spec.device() != interface);
        if is_emptied {
            if self.threads.remove(&interface).is_some() {
                self.command(interface, Command::End(Ending::Release), turn);
            }
        } else if self.threads.get(&interface) != Some(&thread)
            || !update.assignments.is_empty()
            || !update.removed.is_empty()
        {
            self.threads.insert(interface.clone(), thread);
            self.command(interface, Command::Update(update), turn);
        }
    }

    fn command(&mut self, interface: Interface, command: Command, turn: &mut Turn) {
        *self.unanswered.entry(interface.clone()).or_default() += 1;
        turn.push(Effect::Vrrp(interface, command));
    }

    /// The thread has finished this many commands, and the kernel has caught up with them.
    pub fn take_answers(&mut self, interface: &Interface, commands: u32) {
        let Some(unanswered) = self.unanswered.get_mut(interface) else { return };
        *unanswered = unanswered.saturating_sub(commands);
        if *unanswered > 0 {
            return;
        }
        self.unanswered.remove(interface);
        for entry in self.entries.iter_mut().filter(|entry| entry.spec.device() == interface) {
            if let Some(sent) = entry.sent.as_mut().filter(|sent| sent.leftovers.len() == entry.leftovers.len()) {
                sent.leftovers = Vec::new();
                entry.leftovers = Vec::new();
            }
        }
    }

    /// `beat` has it tried again.
    pub fn thread_failed(&mut self, interface: &Interface) {
        self.incomplete = true;
        self.threads.remove(interface);
        self.unanswered.remove(interface);
        for entry in self.entries.iter_mut().filter(|entry| entry.spec.device() == interface) {
            entry.sent = None;
        }
    }

    pub fn beat(&mut self) {
        self.outdated |= std::mem::take(&mut self.incomplete);
    }

    pub fn is_settled(&self) -> bool {
        !self.outdated && !self.incomplete && self.unanswered.is_empty()
    }

    pub fn take_reports(&mut self, reports: Vec<Report>, turn: &mut Turn) {
        self.outdated = true;
        let notices = &mut NoticeWriter { global: &self.config.global, turn };
        let mut group_causes: Map<String, String> = Map::default();
        for report in reports {
            let Some(&place) = self.places.get(&report.id) else { continue };
            if report.rival
                && let Some(group) = self.groups.iter().find(|group| group.members.contains(&place))
            {
                group.share_rival(place, &mut self.entries);
            }
            let entry = &mut self.entries[place];
            if entry.take_report(report, notices)
                && let Some(group) = &entry.spec.group
            {
                group_causes.insert(group.clone(), format!("{}: {}", entry.spec.name, entry.memory.cause));
            }
        }
        for group in &mut self.groups {
            if let Some(cause) = group_causes.get(&group.spec.name) {
                group.follow_members(&self.entries, cause, notices);
            }
        }
    }

    pub fn take_rejection(&self, id: RouterId, source: IpAddr, reject: Reject, turn: &mut Turn) {
        if let Some(trap) =
            self.places.get(&id).and_then(|&place| snmp::trap_of(&self.entries[place].spec, source, reject))
        {
            NoticeWriter { global: &self.config.global, turn }.trap(|| trap);
        }
    }

    /// Has each master that holds a lost address put it back. The kernel drops routes without a word,
    /// so masters that hold more than addresses check theirs after any change.
    pub fn disturb(&self, differences: Differences, turn: &mut Turn) {
        let lost = Arc::new(differences.lost);
        let is_at_risk = |holding: &Holding| holding.address().is_none_or(|address| lost.contains(&address));
        let mut affected: Map<&Interface, Vec<RouterId>> = Map::default();
        for entry in self.entries.iter().filter(|entry| self.threads.contains_key(entry.spec.device())) {
            if differences.everything || entry.placement.holdings.iter().any(is_at_risk) {
                affected.entry(entry.spec.device()).or_default().push(entry.id);
            }
        }
        for (interface, routers) in affected {
            turn.push(Effect::Vrrp(interface.clone(), Command::Disturbed { routers, lost: lost.clone() }));
        }
    }

    pub fn tenures(&self) -> Vec<Tenure<'_>> {
        let mut tenures = Vec::with_capacity(self.entries.len());
        for entry in &self.entries {
            let held = entry.holding || entry.leftovers.iter().any(|holding| !holding.is_vmac());
            tenures.push(Tenure { holdings: &entry.placement.holdings, held });
        }
        tenures
    }

    /// The instances that `name` stands for: all for `None`, and a whole group for any of its members.
    fn select(&self, name: Option<&str>) -> Result<Vec<usize>, Refusal> {
        let Some(name) = name else { return Ok((0..self.entries.len()).collect()) };
        let instance = self.entries.iter().position(|entry| entry.spec.name == name);
        let group = self.groups.iter().find(|group| match instance {
            Some(place) => group.members.contains(&place),
            None => group.spec.name == name,
        });
        match (group, instance) {
            (Some(group), _) => Ok(group.members.clone()),
            (None, Some(place)) => Ok(vec![place]),
            (None, None) => Err(Refusal::no_such("instance or group", name, self.names())),
        }
    }

    /// Of the instances and the groups.
    pub fn names(&self) -> Vec<String> {
        let groups = self.groups.iter().map(|group| group.spec.name.clone());
        self.entries.iter().map(|entry| entry.spec.name.clone()).chain(groups).collect()
    }

    fn select_to_yield(&self, name: Option<&str>) -> Result<Vec<usize>, Refusal> {
        let places = self.select(name)?;
        let mut chosen = places.iter().map(|&place| &self.entries[place]);
        match chosen.find(|entry| entry.placement.holdings.iter().any(|holding| holding.own)) {
            Some(owner) => Err(Refusal::OwnerCannotYield(owner.spec.name.clone())),
            None => Ok(places),
        }
    }

    /// Returns the names of the instances.
    pub fn set_yielded(&mut self, name: Option<&str>, yielded: bool, turn: &mut Turn) -> Result<Vec<String>, Refusal> {
        let places = if yielded { self.select_to_yield(name)? } else { self.select(name)? };
        self.outdated = true;
        turn.memory_changed = true;
        let mut names = Vec::new();
        for place in places {
            let entry = &mut self.entries[place];
            entry.yields = entry.yields.wrapping_add(1);
            if entry.memory.yielded != yielded {
                entry.memory.yielded = yielded;
                let text = if yielded { "the operator asks it to yield" } else { "the operator lets it resume" };
                turn.event(&entry.spec.name, text);
            }
            names.push(entry.spec.name.clone());
        }
        Ok(names)
    }

    /// A forced yield stands, whatever becomes of an earlier one.
    pub fn confirm_yields(&mut self, name: Option<&str>) {
        for place in self.select(name).unwrap_or_default() {
            self.entries[place].is_on_trial = false;
        }
    }

    pub fn state_of(&self, name: &str) -> Option<State> {
        self.entries.iter().find(|entry| entry.spec.name == name).map(|entry| entry.memory.state)
    }

    pub fn has_thread(&self, interface: &Interface) -> bool {
        self.threads.contains_key(interface)
    }

    /// Returns the jobs that have been asked. `stalled` ones are not.
    pub fn survey(&self, clear: bool, stalled: &Set<Job>, turn: &mut Turn) -> Vec<Job> {
        let mut asked = Vec::new();
        for interface in self.threads.keys() {
            let job = Job::Vrrp(interface.clone());
            if !stalled.contains(&job) {
                turn.push(Effect::Vrrp(interface.clone(), Command::Survey { clear }));
                asked.push(job);
            }
        }
        asked
    }

    pub fn memory(&self) -> Map<String, InstanceMemory> {
        let mut memory = self.recalled.clone();
        for entry in &self.entries {
            let yielded = entry.memory.yielded && !entry.is_on_trial;
            memory.insert(entry.spec.name.clone(), InstanceMemory { yielded, ..entry.memory.clone() });
        }
        memory
    }

    pub fn end(&mut self, ending: Ending, turn: &mut Turn) {
        self.incomplete = false;
        for interface in std::mem::take(&mut self.threads).into_keys() {
            self.command(interface, Command::End(ending), turn);
        }
    }

    pub fn have_ended(&self) -> bool {
        self.unanswered.is_empty()
    }

    /// Gives every instance and then every group the news that `news` makes of its state.
    pub fn tell_all(&self, news: fn(State) -> News, cause: &str, turn: &mut Turn) {
        let notices = &mut NoticeWriter { global: &self.config.global, turn };
        for entry in &self.entries {
            entry.tell(news(entry.memory.notified), cause, notices);
        }
        for group in &self.groups {
            group.tell(news(group.notified), cause, notices);
        }
    }
}
