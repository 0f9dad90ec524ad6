//! The coordinator's side of VRRP: it tells each interface's thread what to run, keeps groups
//! together, and passes on what the threads report.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use log::error;

use super::coordinator::Outlets;
use super::network::Picture;
use super::placement::Placement;
use super::state::InstanceMemory;
use super::trackers::Trackers;
use crate::control::survey::InstanceView;
use crate::model::config::{Config, Group, Instance, Priority};
use crate::model::vrrp::State;
use crate::notify::{News, Subject};
use crate::runtime::mailbox::{Mailbox, Receipt};
use crate::sys::clock::{Moment, unix_time};
use crate::sys::describe;
use crate::sys::link::LinkIndex;
use crate::sys::process::Scheduling;
use crate::vrrp::group::{self, Directive, Readiness};
use crate::vrrp::holdings::Holding;
use crate::vrrp::machine::Condition;
use crate::vrrp::router::{Assignment, Report, RouterId};
use crate::vrrp::thread::{self, Attachment, Command, Ending, Update};

struct Entry {
    id: RouterId,
    spec: Arc<Instance>,
    placement: Placement,
    memory: InstanceMemory,
    readiness: Readiness,
    epoch: u32,
    yields: u32,
    influences: Vec<(String, i64)>,
    /// What its thread last got.
    sent: Option<Assignment>,
}

struct Team {
    spec: Group,
    /// Places in `Routers::entries`.
    members: Vec<usize>,
    notified: State,
}

struct Thread {
    mailbox: Mailbox<Command>,
    sent: (Option<Attachment>, Scheduling),
}

#[derive(Default)]
pub struct Routers {
    /// In the order of the configuration.
    entries: Vec<Entry>,
    places: HashMap<RouterId, usize>,
    teams: Vec<Team>,
    /// By interface.
    threads: HashMap<Option<String>, Thread>,
    removed: Vec<(Option<String>, RouterId)>,
    last_id: u64,
    scheduling: Scheduling,
    /// The end of `vrrp_startup_delay`, while it lasts.
    pub delayed_until: Option<Moment>,
}

fn identity(spec: &Instance) -> String {
    format!("{} {} {}", spec.interface.as_deref().unwrap_or("-"), spec.vrid.get(), spec.family)
}

impl Entry {
    fn priority(&self) -> Priority {
        if self.memory.yielded {
            Priority::LOWEST
        } else {
            self.sent.as_ref().map_or(self.spec.priority, |sent| sent.condition.priority)
        }
    }

    fn tell(&self, news: News, cause: &str, outlets: &mut Outlets) {
        let subject =
            Subject { group: false, name: &self.spec.name, hooks: &self.spec.hooks, priority: self.priority().get() };
        outlets.notifier.vrrp(&subject, news, cause, &mut outlets.watchdog);
    }

    /// Makes it master with no election.
    fn assume(&mut self) {
        (self.epoch, self.readiness) = (self.epoch + 1, Readiness::Willing);
    }
}

impl Team {
    fn tell(&self, news: News, cause: &str, outlets: &mut Outlets) {
        let subject = Subject { group: true, name: &self.spec.name, hooks: &self.spec.hooks, priority: 0 };
        outlets.notifier.vrrp(&subject, news, cause, &mut outlets.watchdog);
    }

    /// The state that all the members' scripts have been told of.
    fn common_state(&self, entries: &[Entry]) -> Option<State> {
        let mut states = self.members.iter().map(|&member| entries[member].memory.notified);
        states.next().filter(|&first| states.all(|state| state == first))
    }
}

impl Routers {
    /// `memory` is what the last worker knew. Nothing reaches the threads before `refresh`.
    pub fn configure(&mut self, config: &Config, memory: HashMap<String, InstanceMemory>, outlets: &mut Outlets) {
        self.scheduling = config.global.vrrp_scheduling;
        let newcomers = self.carry_over(config, memory, outlets);
        self.places = self.entries.iter().map(|entry| entry.id).zip(0..).collect();
        let places: HashMap<&String, usize> = config.instances.iter().map(|spec| &spec.name).zip(0..).collect();
        let notified: HashMap<String, State> =
            self.teams.drain(..).map(|team| (team.spec.name, team.notified)).collect();
        for spec in &config.groups {
            let members: Vec<usize> = spec.members.iter().filter_map(|name| places.get(name).copied()).collect();
            // If all its other members are master, a newcomer joins them without an election.
            let others: Vec<usize> =
                members.iter().copied().filter(|&member| self.entries[member].memory.state != State::Master).collect();
            if others.len() < members.len() && others.iter().all(|&member| newcomers[member]) {
                others.into_iter().for_each(|member| self.entries[member].assume());
            }
            let veterans = members
                .iter()
                .map(|&member| self.entries[member].memory.notified)
                .filter(|state| *state != State::Init);
            let common = veterans.clone().next().filter(|&first| veterans.clone().all(|state| state == first));
            let notified =
                notified.get(&spec.name).copied().or(common.filter(|_| notified.is_empty())).unwrap_or_default();
            self.teams.push(Team { spec: spec.clone(), members, notified });
        }
    }

    /// Makes the entries for `config`. One that has only been renamed lives on. Returns, for each,
    /// whether it is new, or new to its group.
    fn carry_over(
        &mut self,
        config: &Config,
        mut memory: HashMap<String, InstanceMemory>,
        outlets: &mut Outlets,
    ) -> Vec<bool> {
        let mut old: Vec<Option<Entry>> = self.entries.drain(..).map(Some).collect();
        let names: HashSet<&String> = config.instances.iter().map(|spec| &spec.name).collect();
        let key = |entry: &Entry| {
            if names.contains(&entry.spec.name) {
                entry.spec.name.clone()
            } else {
                format!("\n{}", entry.memory.identity)
            }
        };
        let places: HashMap<String, usize> = old.iter().flatten().map(key).zip(0..).collect();
        let mut newcomers = Vec::new();
        self.entries.reserve_exact(config.instances.len());
        for spec in &config.instances {
            let place = places.get(&spec.name).or(places.get(&format!("\n{}", identity(spec)))).copied();
            let yielded = place.and_then(|place| old[place].as_ref()).is_some_and(|entry| entry.memory.yielded);
            let kept = place.and_then(|place| old[place].take_if(|entry| entry.memory.identity == identity(spec)));
            let mut entry = kept.unwrap_or_else(|| {
                self.new_entry(
                    spec,
                    memory.remove(&spec.name).unwrap_or(InstanceMemory { yielded, ..Default::default() }),
                )
            });
            newcomers.push(entry.memory.state == State::Init || entry.spec.group != spec.group);
            entry.spec = spec.clone();
            self.entries.push(entry);
        }
        for entry in old.into_iter().flatten() {
            outlets.event(&entry.spec.name, &format!("{} -> removed by a reload", entry.memory.state.name()));
            entry.tell(News::Deleted, "removed by a reload", outlets);
            self.removed.push((entry.spec.interface.clone(), entry.id));
        }
        newcomers
    }

    fn new_entry(&mut self, spec: &Arc<Instance>, mut memory: InstanceMemory) -> Entry {
        self.last_id += 1;
        if memory.identity != identity(spec) || memory.state == State::Init {
            memory = InstanceMemory {
                identity: identity(spec),
                since: unix_time(),
                cause: "starting".into(),
                state: State::Init,
                notified: State::Init,
                ..memory
            };
        }
        let (id, placement) = (RouterId(self.last_id), Placement::default());
        let mut entry = Entry {
            id,
            spec: spec.clone(),
            placement,
            memory,
            readiness: Readiness::Following,
            epoch: 0,
            yields: 0,
            influences: Vec::new(),
            sent: None,
        };
        if entry.memory.state == State::Master {
            entry.assume();
        }
        entry
    }

    /// One for each instance, in order.
    pub fn place(&mut self, placements: Vec<Placement>) {
        for (entry, mut placement) in self.entries.iter_mut().zip(placements) {
            if placement.holdings == entry.placement.holdings {
                placement.holdings = entry.placement.holdings.clone();
            }
            entry.placement = placement;
        }
    }

    fn conditions(&mut self, trackers: &Trackers, picture: &Picture) -> Vec<Condition> {
        let condition = |entry: &mut Entry| {
            let assessment = trackers.assess(&entry.spec.tracks, picture);
            entry.influences = assessment.influences;
            Condition {
                priority: entry.spec.priority.adjusted(
                    entry
                        .influences
                        .iter()
                        .fold(0, |sum: i64, influence| sum.saturating_add(influence.1))
                        .clamp(-255, 255),
                ),
                source: entry.placement.source.unwrap_or(entry.spec.family.unspecified()),
                fault: entry.placement.fault.clone().or(assessment.fault),
                waiting: assessment.waiting || self.delayed_until.is_some(),
                yielded: entry.memory.yielded,
                yields: entry.yields,
                directive: Directive::Lead,
            }
        };
        let mut conditions: Vec<Condition> = self.entries.iter_mut().map(condition).collect();
        for team in &self.teams {
            // A fault that is known here need not go to its thread and back.
            let readiness = |&member: &usize| {
                conditions[member]
                    .fault
                    .clone()
                    .map_or_else(|| self.entries[member].readiness.clone(), Readiness::Fault)
            };
            let readinesses: Vec<Readiness> = team.members.iter().map(readiness).collect();
            let directive =
                group::directive(team.members.iter().map(|&member| &*self.entries[member].spec.name).zip(&readinesses));
            let yielded = team.members.iter().any(|&member| conditions[member].yielded);
            for &member in &team.members {
                (conditions[member].directive, conditions[member].yielded, self.entries[member].memory.yielded) =
                    (directive.clone(), yielded, yielded);
            }
        }
        conditions
    }

    /// Works out what every instance should be told, and sends what has changed.
    pub fn refresh(&mut self, trackers: &Trackers, picture: &Picture, outlets: &mut Outlets, receipt: &Receipt) {
        let mut updates: HashMap<Option<String>, Update> =
            self.threads.keys().map(|name| (name.clone(), Update::default())).collect();
        self.removed.drain(..).for_each(|(name, id)| _ = updates.entry(name).or_default().removed.insert(id));
        let second = Moment::now().0 / 1_000_000_000;
        for (condition, entry) in self.conditions(trackers, picture).into_iter().zip(&mut self.entries) {
            let same = |sent: &Assignment| {
                Arc::ptr_eq(&sent.spec, &entry.spec)
                    && Arc::ptr_eq(&sent.holdings, &entry.placement.holdings)
                    && sent.epoch == entry.epoch
            };
            if entry.sent.as_ref().is_some_and(|sent| same(sent) && sent.condition == condition) {
                continue;
            }
            // The last worker may have sent ten AH packets a second since it stored the number.
            let (number, stored_at) = entry.memory.sequence;
            let sequence = if number == 0 {
                0
            } else {
                number.saturating_add((second.saturating_sub(stored_at).saturating_add(10) as u32).saturating_mul(10))
            };
            let job = Assignment {
                id: entry.id,
                spec: entry.spec.clone(),
                holdings: entry.placement.holdings.clone(),
                condition,
                epoch: entry.epoch,
                sequence,
            };
            let old = entry.sent.replace(job.clone()).map_or(entry.spec.priority, |old| old.condition.priority);
            if old != job.condition.priority {
                outlets.event(&entry.spec.name, &format!("priority {} -> {}", old.get(), job.condition.priority.get()));
                if entry.spec.options.priority_changes && matches!(entry.memory.state, State::Master | State::Backup) {
                    entry.tell(News::Priority(entry.memory.state), "", outlets);
                }
            }
            updates.entry(entry.spec.interface.clone()).or_default().assignments.push(job);
        }
        updates.into_iter().for_each(|(name, update)| self.send(name, update, picture, outlets, receipt));
    }

    fn send(
        &mut self,
        name: Option<String>,
        mut update: Update,
        picture: &Picture,
        outlets: &mut Outlets,
        receipt: &Receipt,
    ) {
        let index = name.as_ref().map_or(Some(0), |name| picture.link(name).map(|link| link.index));
        update.attachment =
            index.map(|index| Attachment { name: name.clone(), index, incarnation: picture.incarnation(index) });
        update.scheduling = self.scheduling;
        let now = (update.attachment.clone(), update.scheduling);
        let emptied = !update.removed.is_empty() && self.entries.iter().all(|entry| entry.spec.interface != name);
        let mailbox = match self.threads.remove(&name) {
            Some(thread) if thread.sent == now && update.assignments.is_empty() && update.removed.is_empty() => {
                self.threads.insert(name, thread);
                return;
            }
            Some(thread) => Ok(thread.mailbox),
            None => thread::spawn(&mut outlets.watchdog, name.as_deref().unwrap_or("any"), outlets.own.clone()),
        };
        match mailbox {
            Ok(mailbox) if emptied => mailbox.send(Command::End(Ending::Release, receipt.clone())),
            Ok(mailbox) => {
                mailbox.send(Command::Update(update, receipt.clone()));
                self.threads.insert(name, Thread { mailbox, sent: now });
            }
            Err(cause) => {
                error!(
                    "cannot start VRRP on {}, and will try again: {}",
                    name.as_deref().unwrap_or("any interface"),
                    describe(&cause)
                );
                self.entries
                    .iter_mut()
                    .filter(|entry| entry.spec.interface == name)
                    .for_each(|entry| entry.sent = None);
            }
        }
    }

    /// Whether something failed that no event will announce the end of: a thread, a VMAC or a route.
    pub fn needs_another_try(&self) -> bool {
        let unannounced = |entry: &Entry| {
            entry.placement.fault.is_some() && (entry.spec.vmac.is_some() || entry.spec.interface.is_none())
        };
        self.entries.iter().any(|entry| entry.sent.is_none() || unannounced(entry))
    }

    pub fn take_reports(&mut self, reports: Vec<Report>, outlets: &mut Outlets) {
        let mut last_cause = HashMap::new();
        for report in reports {
            let Some(entry) = self.places.get(&report.id).map(|&place| &mut self.entries[place]) else { continue };
            if report.epoch == entry.epoch {
                entry.readiness = report.readiness;
            }
            let memory = &mut entry.memory;
            memory.sequence = (report.sequence, Moment::now().0 / 1_000_000_000);
            if report.state != memory.state {
                outlets.event(
                    &entry.spec.name,
                    &format!("{} -> {}: {}", memory.state.name(), report.state.name(), report.cause),
                );
                (memory.state, memory.since, memory.cause) = (report.state, unix_time(), report.cause.to_string());
            } else if report.state == State::Fault {
                memory.cause = report.cause.to_string();
            }
            if report.settled
                && report.state != State::Init
                && std::mem::replace(&mut memory.notified, report.state) != report.state
            {
                entry.tell(News::Entered(report.state), &entry.memory.cause, outlets);
                last_cause.extend(
                    entry
                        .spec
                        .group
                        .clone()
                        .map(|group| (group, format!("{}: {}", entry.spec.name, entry.memory.cause))),
                );
            }
            if report.rival && report.state == State::Master {
                entry.tell(News::Rival, "", outlets);
            }
        }
        for team in &mut self.teams {
            let Some((state, cause)) =
                last_cause.get(&team.spec.name).and_then(|cause| Some((team.common_state(&self.entries)?, cause)))
            else {
                continue;
            };
            if std::mem::replace(&mut team.notified, state) != state {
                outlets.event(&format!("group {}", team.spec.name), &format!("all members are {}", state.name()));
                team.tell(News::Entered(state), cause, outlets);
            }
        }
    }

    /// Has each master that holds one of `lost` put it back. Those that hold more than addresses
    /// check theirs too, and with `everything` all do.
    pub fn disturb(&self, lost: HashSet<(LinkIndex, IpAddr)>, everything: bool) {
        let lost = Arc::new(lost);
        let at_risk = |holding: &Holding| holding.address().is_none_or(|address| lost.contains(&address));
        let affected: Vec<&Entry> =
            self.entries.iter().filter(|entry| everything || entry.placement.holdings.iter().any(at_risk)).collect();
        for (name, thread) in &self.threads {
            let ids: Vec<RouterId> =
                affected.iter().filter(|entry| entry.spec.interface == *name).map(|entry| entry.id).collect();
            if !ids.is_empty() {
                thread.mailbox.send(Command::Disturbed(ids, lost.clone()));
            }
        }
    }

    /// The instances that `name` stands for: all for `None`, and a whole group for any of its members.
    pub fn select(&self, name: Option<&str>) -> Result<Vec<usize>, String> {
        let Some(name) = name else { return Ok((0..self.entries.len()).collect()) };
        let own = self.entries.iter().position(|entry| entry.spec.name == name);
        let team =
            self.teams.iter().find(|team| own.map_or(team.spec.name == name, |place| team.members.contains(&place)));
        team.map(|team| team.members.clone()).or(own.map(|place| vec![place])).ok_or_else(|| {
            let names = self
                .entries
                .iter()
                .map(|entry| entry.spec.name.clone())
                .chain(self.teams.iter().map(|team| team.spec.name.clone()));
            super::requests::no_such("instance or group", name, names)
        })
    }

    /// Returns the names of the instances.
    pub fn set_yielded(
        &mut self,
        places: &[usize],
        yielded: bool,
        outlets: &mut Outlets,
    ) -> Result<Vec<String>, String> {
        let owner = places
            .iter()
            .map(|&place| &self.entries[place])
            .find(|entry| yielded && entry.placement.holdings.iter().any(|holding| holding.own));
        if let Some(owner) = owner {
            return Err(format!(
                "{} cannot yield, because its address is this host's own; take the interface down instead",
                owner.spec.name
            ));
        }
        let mut set = |place: &usize| {
            let entry = &mut self.entries[*place];
            entry.yields = entry.yields.wrapping_add(1);
            if std::mem::replace(&mut entry.memory.yielded, yielded) != yielded {
                outlets.event(
                    &entry.spec.name,
                    if yielded { "the operator asks it to yield" } else { "the operator lets it resume" },
                );
            }
            entry.spec.name.clone()
        };
        Ok(places.iter().map(&mut set).collect())
    }

    pub fn state_of(&self, name: &str) -> Option<State> {
        self.entries.iter().find(|entry| entry.spec.name == name).map(|entry| entry.memory.state)
    }

    pub fn survey(&self, clear: bool, receipt: &Receipt) -> Vec<InstanceView> {
        self.threads
            .values()
            .for_each(|thread| thread.mailbox.send(Command::Survey { clear, receipt: receipt.clone() }));
        let view = |entry: &Entry| InstanceView {
            id: entry.id,
            spec: entry.spec.clone(),
            memory: entry.memory.clone(),
            priority: entry.priority(),
            influences: entry.influences.clone(),
            source: entry.placement.source,
        };
        self.entries.iter().map(view).collect()
    }

    pub fn memory(&self) -> HashMap<String, InstanceMemory> {
        self.entries.iter().map(|entry| (entry.spec.name.clone(), entry.memory.clone())).collect()
    }

    pub fn end(&mut self, ending: Ending, receipt: &Receipt) {
        std::mem::take(&mut self.threads)
            .into_values()
            .for_each(|thread| thread.mailbox.send(Command::End(ending, receipt.clone())));
    }

    /// Gives every instance and then every group the news that `news` makes of its state.
    pub fn tell_all(&self, news: fn(State) -> News, cause: &str, outlets: &mut Outlets) {
        self.entries.iter().for_each(|entry| entry.tell(news(entry.memory.notified), cause, outlets));
        self.teams.iter().for_each(|team| team.tell(news(team.notified), cause, outlets));
    }
}
