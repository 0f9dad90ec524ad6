//! Every decision of the coordinator. [`step`] takes an event and the time, and returns effects; nothing
//! here touches a socket, a file or a clock.
//!
//! Events only change what the world knows. Each [`Event::Tick`] then compares that with what is wanted,
//! so the order in which events arrive matters little.

mod bfd;
mod changes;
mod debounce;
mod dump;
mod hooks;
mod host;
mod kernel;
mod launch;
mod life;
mod links;
mod loading;
mod messages;
mod notices;
mod outbox;
mod ownership;
mod placement;
mod problems;
mod quorums;
mod refusal;
mod requests;
mod restart;
mod routers;
mod services;
#[cfg(test)]
mod simulation;
mod snmp;
mod stalls;
mod status;
mod storage;
mod survey;
mod trackers;
mod turn;

use std::time::Duration;

pub use launch::{Inheritance, Launch, Start, StoredConfig};
#[cfg(any(test, fuzzing))]
pub use links::LinkCache;
pub use loading::Attempt;
use log::Level;
pub use messages::{Caller, Departure, Effect, Event, Reload};
pub use refusal::{SetUpError, Unfit};
pub use services::Prepared;
pub use storage::{Accepted, ConfigChange, Snapshot, StoreError, Stored};
pub use survey::Asker;
pub use turn::Time;

use self::life::{Life, Signal, Way};
use self::links::Differences;
use self::loading::{Loading, Purpose, Stage};
use self::placement::Placement;
use self::turn::Turn;
use crate::model::job::Job;
use crate::model::memory::Memory;
use crate::model::record::Owned;
use crate::model::script::KnownUser;
use crate::model::vrrp::State;
use crate::notify::Queue;
use crate::sys::clock::Moment;
use crate::{check, control, lvs, notify, vrrp};

/// The longest that new placements wait for the host's tasks. Without the wait, a master whose VMAC has
/// been deleted would be at fault for the moment that it takes to make another.
const PLACEMENT_WAIT: Duration = Duration::from_secs(1);

/// Placements that have not been handed out yet.
struct Undelivered {
    placements: Vec<Placement>,
    deadline: Moment,
}

pub struct World {
    launch: Launch,
    /// In Unix time.
    started: u64,
    /// The running configuration.
    accepted: Accepted,
    life: Life,
    loading: Loading,
    links: links::LinkCache,
    debouncer: debounce::Debouncer,
    /// What the instances have not been told of yet.
    differences: Differences,
    ownership: ownership::Ownership,
    host: host::Host,
    placements: Option<Undelivered>,
    routers: routers::Routers,
    trackers: trackers::Trackers,
    bfd: bfd::Sessions,
    snmp: snmp::Agent,
    services: services::Services,
    hooks: hooks::Hooks,
    /// Kept for the next worker, which may find the name service silent.
    users: Vec<KnownUser>,
    outbox: outbox::Outbox,
    storage: storage::Storage,
    requests: requests::Requests,
    surveys: survey::Surveys,
    stalls: stalls::Stalls,
    mail_problems: problems::Reported,
    balancer_problems: problems::Reported,
    /// A signal has asked for a reload that is not over yet.
    reload_signalled: bool,
}

pub fn step(world: &mut World, event: Event, time: Time) -> Vec<Effect> {
    let mut turn = Turn::new(time);
    if !world.life.gone {
        world.take(event, &mut turn);
        world.remember(&mut turn);
    }
    turn.effects
}

impl World {
    /// Makes the old world again, with no thread running, and sets out for the wanted one.
    pub fn new(launch: Launch, inheritance: Inheritance, time: Time) -> (World, Vec<Effect>) {
        let Inheritance { config, memory, record, kernel } = inheritance;
        let Memory { mut instances, services, mut trackers, mut untold, mut users, mut bfd } = memory;
        let start = launch.start;
        if !start.keeps_roles() {
            for instance in instances.values_mut() {
                instance.state = State::Init;
            }
        }
        let services = if start == Start::First {
            trackers.clear();
            untold.clear();
            users.clear();
            bfd.clear();
            services::Services::recall_for_first_start(services)
        } else {
            services::Services::recall(services)
        };
        let mut world = World {
            launch,
            started: time.unix,
            accepted: Accepted::default(),
            life: Life::new(time.now),
            loading: Loading::default(),
            links: links::LinkCache::new(kernel),
            debouncer: debounce::Debouncer::default(),
            differences: Differences::default(),
            ownership: ownership::Ownership::inherit(record),
            host: host::Host::default(),
            placements: None,
            routers: routers::Routers::recall(instances),
            trackers: trackers::Trackers::recall(trackers),
            bfd: bfd::Sessions::recall(bfd),
            snmp: snmp::Agent::default(),
            services,
            hooks: hooks::Hooks::default(),
            users,
            outbox: outbox::Outbox::default(),
            storage: storage::Storage::default(),
            requests: requests::Requests::new(time.now),
            surveys: survey::Surveys::default(),
            stalls: stalls::Stalls::default(),
            mail_problems: problems::Reported::default(),
            balancer_problems: problems::Reported::default(),
            reload_signalled: false,
        };
        let mut turn = Turn::new(time);
        world.outbox.add(untold, world.storage.attempted(), time.now);
        world.set_out(config.filter(|_| start != Start::First), &mut turn);
        world.remember(&mut turn);
        (world, turn.effects)
    }

    fn set_out(&mut self, stored: Option<StoredConfig>, turn: &mut Turn) {
        if self.launch.start == Start::FailedRestart {
            let program = self.launch.program.display();
            self.loading.restart_error =
                Some(format!("{program} could not be executed, so the old program carries on"));
        }
        let Some(StoredConfig::Resolved(old) | StoredConfig::Reparsed(old)) = &stored else {
            return self.loading.enqueue(Purpose::Start, &[]);
        };
        self.accepted = old.clone();
        self.routers.configure(&old.config, turn);
        self.services.configure(&old.config, turn);
        if matches!(stored, Some(StoredConfig::Reparsed(_))) {
            self.loading.fallback = Some(old.clone());
            return self.loading.enqueue(Purpose::Start, &[]);
        }
        self.recover(old.clone(), turn);
        if self.launch.start == Start::Restart {
            self.loading.enqueue(Purpose::AfterRestart, &[]);
        }
    }

    /// When the next [`Event::Tick`] is due, if no other event comes first.
    pub fn deadline(&self) -> Moment {
        let mut deadlines = vec![
            self.life.deadline(),
            self.loading.deadline(),
            self.placements.as_ref().map_or(Moment::NEVER, |undelivered| undelivered.deadline),
            self.storage.deadline(),
            self.requests.deadline(),
            self.surveys.deadline(),
            self.debouncer.deadline(),
        ];
        if self.life.is_steering() {
            deadlines.push(self.ownership.deadline());
            deadlines.extend(self.routers.delayed_until);
        }
        if self.life.is_steering() && self.life.is_notifying() {
            deadlines.push(self.trackers.deadline());
        }
        if self.life.is_notifying() {
            deadlines.push(self.outbox.deadline());
        }
        deadlines.into_iter().min().unwrap_or(Moment::NEVER)
    }

    fn take(&mut self, event: Event, turn: &mut Turn) {
        match event {
            Event::Tick => {
                self.take_lasting_changes(turn);
                self.settle(turn);
            }
            Event::Beat(overdue) => match self.stalls.update(overdue, turn) {
                Some(hung) => self.depart(Departure::Hung(hung), turn),
                None => self.beat(turn),
            },
            Event::Kernel(changes) => self.take_changes(changes, turn),
            Event::Stop => self.begin_stop(turn),
            Event::Reload if self.life.leaving().is_some() => {}
            Event::Reload => {
                self.reload_signalled = true;
                self.loading.enqueue(Purpose::Reload, &[]);
            }
            Event::Dump(asker) => self.surveys.ask(asker),
            Event::Vrrp(event) => self.take_from_vrrp(event, turn),
            Event::Bfd(event) => self.take_from_bfd(event, turn),
            Event::Snmp(event) => self.take_from_snmp(event, turn),
            Event::Checker(event) => self.take_from_checker(event, turn),
            Event::Writer(event) => self.take_from_writer(event, turn),
            Event::Notify(event) => self.take_from_notifier(event, turn),
            Event::Control(control::Event::Request(id, request)) => self.take_request(id, request, turn),
            Event::Control(control::Event::Opened) => self.life.control_is_open = true,
            Event::Control(control::Event::Closed) => self.life.signal(Signal::ControlClosed),
            Event::Track(event) => self.trackers.take_event(event, turn),
            Event::ScriptEnded(Caller::Tracker, ended) => self.trackers.script_ended(ended, turn),
            Event::ScriptEnded(Caller::Hook, ended) => match self.hooks.ended(&ended, turn) {
                Some(hooks::Kind::Startup) => self.startup_script_ended(turn),
                Some(hooks::Kind::Vetting) => self.binary_vetted(ended.exit, turn),
                Some(hooks::Kind::Shutdown) | None => {}
            },
            Event::Worked(job, outcomes) => {
                let was_late = self.host.take_outcomes(&job, outcomes, &mut self.ownership, turn);
                // At a stop the instances' threads have ended, so the sweep must remove it.
                if was_late && self.life.leaving() != Some(Way::Stop) {
                    self.routers.take_leftovers(&mut self.ownership);
                }
            }
            Event::Loaded(attempt, loaded) => self.take_loaded(attempt, loaded, turn),
            Event::SetUp(attempt, set_up) => self.take_set_up(attempt, set_up, turn),
            Event::Recorded(outcome) => self.storage.record_written(outcome, turn),
            Event::Stored(stored) => self.storage.written(stored, turn),
            Event::NoThread(job, cause) => self.take_failed_thread(job, &cause, turn),
        }
    }

    fn beat(&mut self, turn: &mut Turn) {
        self.storage.retry(&mut self.ownership);
        if !self.life.is_steering() {
            return;
        }
        for stall in self.stalls.list() {
            self.trackers.reader_stalled(&stall.job);
        }
        self.trackers.beat(turn);
        if std::mem::take(&mut self.bfd.is_incomplete) {
            self.configure_bfd(trackers::Occasion::Reload, turn);
        }
        if self.snmp.status.is_none() && self.life.leaving().is_none() {
            self.snmp.configure(&self.accepted.config, turn);
        }
        self.routers.beat();
        self.services.beat();
        self.host.beat();
    }

    fn take_from_vrrp(&mut self, event: vrrp::Event, turn: &mut Turn) {
        match event {
            vrrp::Event::Reports(reports) => {
                self.routers.take_reports(reports, turn);
                self.ownership.ask_for_review(turn.now);
            }
            vrrp::Event::Rejected { id, source, reject } => self.routers.take_rejection(id, source, reject, turn),
            vrrp::Event::Done { interface, commands } => self.routers.take_answers(&interface, commands),
            vrrp::Event::Surveyed(survey) => {
                if let Some(findings) = self.surveys.findings_of(&Job::Vrrp(survey.interface.clone())) {
                    findings.interfaces.push(survey);
                }
            }
        }
    }

    fn take_from_checker(&mut self, check::Event { checker, news }: check::Event, turn: &mut Turn) {
        match news {
            check::News::Server(change) if matches!(checker, check::CheckerId::Tracker(_)) => {
                self.trackers.take_verdict(checker, change, turn);
            }
            check::News::Server(change) => self.services.take_server_change(checker, change, turn),
            check::News::Quorum(change) => self.services.take_quorum_change(checker, change, turn),
            check::News::Done { commands } => self.services.take_answers(checker, commands),
            check::News::Probed { request, results } => self.requests.take_probe(request, checker, results, turn),
            check::News::Surveyed(survey) => {
                if let Some(name) = self.services.name_of(checker)
                    && let Some(findings) = self.surveys.findings_of(&Job::Checker(name.clone()))
                {
                    findings.services.insert(name.clone(), survey);
                }
            }
        }
    }

    fn take_from_writer(&mut self, event: lvs::Event, turn: &mut Turn) {
        match event {
            lvs::Event::Problems(problems) => self.balancer_problems.replace(problems, turn),
            lvs::Event::Swept(entries) => self.services.writer_swept(entries, &mut self.ownership),
            lvs::Event::Flushed { flushes } => self.services.writer_flushed(flushes),
            lvs::Event::Surveyed(survey) => {
                if let Some(findings) = self.surveys.findings_of(&Job::Writer) {
                    findings.kernel = Some(survey);
                }
            }
        }
    }

    fn take_from_notifier(&mut self, event: notify::Event, turn: &mut Turn) {
        match event {
            notify::Event::Started { id, process, until } => self.outbox.take_start(id, process, until, turn),
            notify::Event::Delivered(id) => self.outbox.confirm(id, turn),
            notify::Event::Users(users) => {
                self.users = users;
                turn.memory_changed = true;
            }
            notify::Event::FifoMade(path) => self.ownership.claim(Owned::Fifo(path)),
            notify::Event::ReaderStarted(process) => self.ownership.claim(Owned::Reader(process)),
            notify::Event::ReaderEnded(process) => self.ownership.forget(&Owned::Reader(process)),
            #[cfg(feature = "smtp")]
            notify::Event::MailProblem(problem) => self.mail_problems.replace(problem.into_iter().collect(), turn),
            notify::Event::Closed => self.life.signal(Signal::NotifierClosed),
            notify::Event::Flushed(queue) => {
                self.life.signal(Signal::Flushed(queue));
                if queue == Queue::Scripts {
                    self.scripts_finished(turn);
                }
            }
        }
    }

    fn take_failed_thread(&mut self, job: Job, cause: &str, turn: &mut Turn) {
        turn.log(Level::Error, format!("cannot start the thread '{job}', and will try again: {cause}"));
        match &job {
            Job::Vrrp(interface) => self.routers.thread_failed(interface),
            Job::Checker(name) => {
                self.trackers.checker_failed(name);
                self.services.checker_failed(name, &mut self.ownership, turn);
            }
            Job::Bfd => self.bfd_thread_failed(turn),
            Job::Snmp => self.snmp.status = None,
            Job::Writer => self.services.writer_failed(),
            _ => self.trackers.reader_failed(&job),
        }
    }

    /// Lets each part move on, until none can.
    fn settle(&mut self, turn: &mut Turn) {
        turn.progressed = true;
        while std::mem::take(&mut turn.progressed) {
            self.advance_loading(turn);
            self.follow_quorums(turn);
            self.reconcile_host(turn);
            // That may have switched to another configuration.
            self.follow_quorums(turn);
            if self.life.is_steering() {
                self.steer(turn);
            }
            if self.life.stop_is_put_off {
                self.begin_stop(turn);
            }
            self.remember(turn);
            if self.life.is_notifying() {
                self.outbox.release(self.storage.attempted(), turn);
            }
            self.restart_if_stored(turn);
            self.announce_readiness(turn);
            self.advance_requests(turn);
            self.advance_surveys(turn);
            self.advance_leaving(turn);
            self.remember(turn);
            if self.life.gone {
                return;
            }
        }
        if self.reload_signalled && !self.loading.has(Purpose::Reload) && !self.storage.config_is_awaited() {
            self.reload_signalled = false;
            turn.push(Effect::Reloaded);
        }
        self.host.dispatch(turn);
        if self.storage.deadline() <= turn.now {
            self.storage.write(self.memory(), turn);
        }
        self.storage.write_record(&mut self.ownership, turn);
    }

    fn reconcile_host(&mut self, turn: &mut Turn) {
        let is_switching = self.loading.is_at(Stage::Placing) || self.placements.is_some();
        let vacated = match self.life.leaving() {
            Some(Way::Stop) => true,
            _ => !is_switching && self.routers.is_settled(),
        };
        let adopting = self.launch.start == Start::First && !self.is_running();
        let site = host::Site { links: &self.links, ownership: &mut self.ownership, vacated, adopting };
        if let Some(placements) = self.host.reconcile(site) {
            let deadline = self.placements.take().map_or(turn.now + PLACEMENT_WAIT, |earlier| earlier.deadline);
            self.placements = Some(Undelivered { placements, deadline });
        }
        // A master that is carried on has all that it needs but a source address, and its adverts are overdue.
        let is_urgent = self.launch.start.keeps_roles() && !self.is_running();
        let is_awaited = |job: &Job| !self.stalls.has(job) && (!is_urgent || *job == Job::Host);
        let host_is_busy = self.host.busy_jobs().any(is_awaited);
        if let Some(Undelivered { placements, .. }) =
            self.placements.take_if(|due| !host_is_busy || due.deadline <= turn.now)
        {
            self.switch(placements, turn);
        }
    }

    /// Tells the trackers, the instances and the services what has changed.
    fn steer(&mut self, turn: &mut Turn) {
        if self.life.is_notifying() {
            let tls = self.services.prepared().map(|prepared| &prepared.tls);
            self.trackers.start_checkers(tls, &self.accepted.config.global.checker_scheduling, turn);
            self.trackers.on_timer(turn);
        }
        let delay_is_over = self.routers.delayed_until.take_if(|end| *end <= turn.now).is_some();
        if std::mem::take(&mut self.trackers.changed) || delay_is_over || self.routers.outdated {
            self.routers.refresh(&self.trackers, &self.links, turn);
            turn.progressed = true;
        }
        if self.placements.is_none() && !self.differences.is_empty() {
            self.routers.disturb(std::mem::take(&mut self.differences), turn);
        }
        self.services.refresh(&self.routers, &self.links, &mut self.ownership, turn);
        if self.ownership.deadline() <= turn.now {
            self.ownership.review(&self.routers.tenures(), &self.links, turn.now);
        }
    }

    /// Whether the kernel and every thread have caught up with the running configuration.
    fn is_settled(&self) -> bool {
        self.host.is_settled()
            && self.placements.is_none()
            && self.trackers.is_settled()
            && self.routers.is_settled()
            && self.loading.late_set_up.is_none()
            && self.services.is_settled()
    }

    fn record_is_written(&self) -> bool {
        !self.ownership.changed && !self.storage.is_writing_record()
    }

    fn remember(&mut self, turn: &mut Turn) {
        self.snmp.tell(turn);
        if std::mem::take(&mut turn.memory_changed) || !turn.notices.is_empty() {
            self.outbox.add(std::mem::take(&mut turn.notices), self.storage.touch(), turn.now);
        }
    }

    fn memory(&self) -> Memory {
        Memory {
            instances: self.routers.memory(),
            services: self.services.memory(),
            trackers: self.trackers.memory(),
            untold: self.outbox.untold(),
            users: self.users.clone(),
            bfd: self.bfd.memory.clone(),
        }
    }
}
