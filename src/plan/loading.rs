//! The one path from a configuration to a running world. A start, a recovery, a reload, a dry run and the
//! check before a restart all take it, as far as each needs.
//!
//! Reading -> (StartupScript) -> Preparing -> Placing -> the switch.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use log::Level;

use super::changes::Detail;
use super::host::Goal;
use super::launch::Start;
use super::notices::News;
use super::placement::Placement;
use super::refusal::{Refusal, SetUpError, Unfit};
use super::requests::Wait;
use super::services::{Prepared, unrunnable};
use super::storage::{Accepted, ConfigChange};
use super::trackers::{self, Occasion};
use super::turn::Turn;
use super::{Departure, Effect, Reload, World, changes};
use crate::config::Loaded;
use crate::config::diagnostic::{self, Diagnostic};
use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::protocol::{Answer, RequestId};
use crate::notify;
use crate::sys::clock::Moment;

/// After this, VRRP goes ahead without load balancing, which follows when it has been set up.
const SET_UP_WAIT: Duration = Duration::from_secs(3);
/// A read that has taken this long gives way to the next, which may be of a corrected file.
const READ_PATIENCE: Duration = Duration::from_secs(10);
/// How many reads, and how many set-ups, may be blocked at once.
const MOST_BLOCKED: u32 = 4;
const MOST_CHANGES_LOGGED: usize = 50;

/// Tells the answer to one read or set-up from that to an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Attempt(u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Nothing is running yet.
    Start,
    /// The stored configuration runs again.
    Recovery,
    /// The file on disk follows a recovery, for `keepalivedctl restart`. It does not count as a reload.
    AfterRestart,
    Reload,
    DryRun,
    BeforeRestart,
}

struct Queued {
    purpose: Purpose,
    askers: Vec<RequestId>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Reading,
    StartupScript,
    Preparing,
    /// The host is making what the instances need.
    Placing,
    /// These three are the steps of `super::restart`.
    Vetting,
    FinishingScripts,
    Storing,
}

pub struct Candidate {
    pub purpose: Purpose,
    pub askers: Vec<RequestId>,
    pub stage: Stage,
    pub deadline: Moment,
    pub accepted: Accepted,
    attempt: Attempt,
    /// What the askers are told.
    pub lines: Vec<String>,
    /// `None` while the set-up is under way.
    set_up: Option<Result<Prepared, SetUpError>>,
}

#[derive(Default)]
pub struct Loading {
    queue: VecDeque<Queued>,
    pub candidate: Option<Candidate>,
    last_attempt: Attempt,
    blocked_reads: u32,
    blocked_set_ups: u32,
    /// The set-up that the running configuration still waits for.
    pub late_set_up: Option<Attempt>,
    /// What a start runs if the file has errors.
    pub fallback: Option<Accepted>,
    pub accepted_reloads: u64,
    pub refused_reloads: u64,
    /// Why load balancing does not follow the running configuration.
    pub balancer_error: Option<String>,
    /// Why the file was refused when it was last to be applied.
    pub reload_error: Option<String>,
    /// Why a restart has not had its whole effect.
    pub restart_error: Option<String>,
}

impl Loading {
    /// However many ask for one thing meanwhile, it is done once more.
    pub fn enqueue(&mut self, purpose: Purpose, askers: &[RequestId]) {
        match self.queue.iter_mut().find(|queued| queued.purpose == purpose) {
            Some(queued) => queued.askers.extend(askers),
            None => self.queue.push_back(Queued { purpose, askers: askers.to_vec() }),
        }
    }

    pub fn has(&self, purpose: Purpose) -> bool {
        self.candidate.as_ref().is_some_and(|candidate| candidate.purpose == purpose)
            || self.queue.iter().any(|queued| queued.purpose == purpose)
    }

    pub fn is_at(&self, stage: Stage) -> bool {
        self.candidate.as_ref().is_some_and(|candidate| candidate.stage == stage)
    }

    pub fn abandon(&mut self) {
        self.queue.clear();
        self.candidate = None;
        self.late_set_up = None;
    }

    pub fn deadline(&self) -> Moment {
        match &self.candidate {
            Some(candidate) if candidate.stage == Stage::Reading && !self.may_read_another() => Moment::NEVER,
            Some(candidate) => candidate.deadline,
            None => Moment::NEVER,
        }
    }

    fn may_read_another(&self) -> bool {
        !self.queue.is_empty() && self.blocked_reads < MOST_BLOCKED
    }

    fn begin(&mut self, purpose: Purpose, askers: Vec<RequestId>, now: Moment) -> Candidate {
        self.last_attempt.0 += 1;
        Candidate {
            purpose,
            askers,
            stage: Stage::Reading,
            deadline: now + READ_PATIENCE,
            accepted: Accepted::default(),
            attempt: self.last_attempt,
            lines: Vec::new(),
            set_up: None,
        }
    }
}

impl World {
    /// Runs the stored configuration. Load balancing is not waited for, since adverts are overdue.
    pub(super) fn recover(&mut self, stored: Accepted, turn: &mut Turn) {
        turn.log(Level::Info, "carrying on with the configuration that was running".into());
        let mut candidate = self.loading.begin(Purpose::Recovery, Vec::new(), turn.now);
        candidate.accepted = stored;
        self.start_set_up(&mut candidate, turn);
        self.stage(candidate, turn);
    }

    pub(super) fn advance_loading(&mut self, turn: &mut Turn) {
        let Some(candidate) = self.loading.candidate.take_if(|candidate| candidate.deadline <= turn.now) else {
            return self.read_next(turn);
        };
        match candidate.stage {
            Stage::Reading if self.loading.may_read_another() => {
                self.loading.enqueue(candidate.purpose, &candidate.askers);
                self.read_next(turn);
            }
            Stage::Reading | Stage::Placing => self.loading.candidate = Some(candidate),
            Stage::StartupScript => self.prepare(candidate, turn),
            Stage::Preparing => self.proceed(candidate, turn),
            Stage::Vetting | Stage::FinishingScripts | Stage::Storing => self.restart_step_timed_out(candidate, turn),
        }
    }

    fn read_next(&mut self, turn: &mut Turn) {
        if self.loading.candidate.is_some() || !self.loading.may_read_another() {
            return;
        }
        let Some(Queued { purpose, askers }) = self.loading.queue.pop_front() else { return };
        let candidate = self.loading.begin(purpose, askers, turn.now);
        self.loading.blocked_reads += 1;
        let reload = Reload { running: self.accepted.config.clone(), is_signalled: self.reload_signalled };
        turn.push(Effect::Load(candidate.attempt, (purpose == Purpose::Reload).then_some(reload)));
        self.loading.candidate = Some(candidate);
    }

    pub(super) fn take_loaded(&mut self, attempt: Attempt, loaded: Result<Box<Loaded>, Unfit>, turn: &mut Turn) {
        self.loading.blocked_reads -= 1;
        let Some(mut candidate) = self.loading.candidate.take_if(|candidate| candidate.attempt == attempt) else {
            return;
        };
        // A reload that has overtaken a blocked start is the start, and the start is then a reload.
        candidate.purpose = match candidate.purpose {
            Purpose::Reload if !self.is_running() => Purpose::Start,
            Purpose::Start if self.is_running() => Purpose::AfterRestart,
            purpose => purpose,
        };
        let loaded = match loaded {
            Ok(loaded) => *loaded,
            Err(unfit) => return self.refuse(candidate, unfit, turn),
        };
        candidate.lines = loaded.diagnostics.iter().map(Diagnostic::to_string).collect();
        if !matches!(candidate.purpose, Purpose::DryRun | Purpose::BeforeRestart) {
            log_diagnostics(&loaded.diagnostics, turn);
        }
        if let Err(unfit) = self.judge(&loaded, candidate.purpose) {
            return self.refuse(candidate, unfit, turn);
        }
        let Loaded { mut config, sources, .. } = loaded;
        changes::keep_vmac_names(&mut config, &self.accepted.config);
        changes::keep_group_marks(&mut config, &self.accepted.config);
        changes::share_unchanged(&mut config, &self.accepted.config);
        candidate.accepted = Accepted { config: Arc::new(config), sources };
        if candidate.purpose == Purpose::Start && self.launch.start == Start::First {
            self.run_startup_script(candidate, turn);
        } else {
            self.prepare(candidate, turn);
        }
    }

    fn judge(&self, loaded: &Loaded, purpose: Purpose) -> Result<(), Unfit> {
        let path = self.launch.config_file.clone();
        if loaded.has_errors() {
            return Err(Unfit::Errors(path));
        }
        let identity = &loaded.config.global.process.identity;
        if self.is_running() && *identity != self.accepted.config.global.process.identity {
            return Err(Unfit::OtherIdentity);
        }
        if !self.is_running() && self.launch.start == Start::First && *identity != self.launch.identity_in_file {
            return Err(Unfit::LateIdentity);
        }
        if purpose == Purpose::Start {
            return Ok(());
        }
        if let Some(flaw) = loaded.sources.flaw(&self.accepted.sources) {
            return Err(Unfit::HalfWritten { path, flaw });
        }
        Ok(())
    }

    fn run_startup_script(&mut self, mut candidate: Candidate, turn: &mut Turn) {
        let config = &candidate.accepted.config;
        turn.push(Effect::Notify(notify::Command::Scripts(config.clone(), self.users.clone())));
        match self.hooks.run_startup(&config.global, turn) {
            Some(deadline) => {
                candidate.stage = Stage::StartupScript;
                candidate.deadline = deadline;
                self.loading.candidate = Some(candidate);
            }
            None => self.prepare(candidate, turn),
        }
    }

    pub(super) fn startup_script_ended(&mut self, turn: &mut Turn) {
        if let Some(candidate) = self.loading.candidate.take_if(|candidate| candidate.stage == Stage::StartupScript) {
            self.prepare(candidate, turn);
        }
    }

    fn prepare(&mut self, mut candidate: Candidate, turn: &mut Turn) {
        self.start_set_up(&mut candidate, turn);
        if candidate.set_up.is_some() || (self.launch.start != Start::First && !self.is_running()) {
            return self.proceed(candidate, turn);
        }
        candidate.stage = Stage::Preparing;
        candidate.deadline = turn.now + SET_UP_WAIT;
        self.loading.candidate = Some(candidate);
    }

    fn start_set_up(&mut self, candidate: &mut Candidate, turn: &mut Turn) {
        let config = candidate.accepted.config.clone();
        if config.usable_servers().next().is_none() && config.global.sync_daemon.is_none() {
            candidate.set_up = Some(Ok(Prepared::default()));
        } else if self.loading.blocked_set_ups == MOST_BLOCKED {
            candidate.set_up = Some(Err(SetUpError::Stalled));
        } else {
            self.loading.blocked_set_ups += 1;
            let running = self.services.prepared().cloned().unwrap_or_default();
            turn.push(Effect::SetUp { attempt: candidate.attempt, config, running });
        }
    }

    pub(super) fn take_set_up(&mut self, attempt: Attempt, set_up: Result<Prepared, SetUpError>, turn: &mut Turn) {
        self.loading.blocked_set_ups -= 1;
        if self.loading.late_set_up.take_if(|late| *late == attempt).is_some() {
            return self.start_balancing(set_up, turn);
        }
        let Some(mut candidate) = self.loading.candidate.take_if(|candidate| candidate.attempt == attempt) else {
            return;
        };
        match (candidate.stage, set_up) {
            (Stage::Preparing, Err(error)) => self.refuse(candidate, error.into(), turn),
            (Stage::Preparing, set_up) => self.proceed(Candidate { set_up: Some(set_up), ..candidate }, turn),
            (_, set_up) => {
                candidate.set_up = Some(set_up);
                self.loading.candidate = Some(candidate);
            }
        }
    }

    pub(super) fn refuse(&mut self, candidate: Candidate, unfit: Unfit, turn: &mut Turn) {
        turn.progressed = true;
        let refusal = match candidate.purpose {
            Purpose::Start | Purpose::Recovery => return self.refuse_to_start(candidate, unfit, turn),
            Purpose::BeforeRestart => {
                // Whoever has asked may have stopped waiting.
                let refusal = Refusal::NotRestarted(unfit);
                turn.event("daemon", &refusal.to_string());
                refusal
            }
            Purpose::DryRun => Refusal::NotReloaded(unfit),
            Purpose::Reload => {
                self.loading.refused_reloads += 1;
                self.loading.reload_error = Some(unfit.to_string());
                turn.log(Level::Error, format!("the reload failed: {unfit}"));
                turn.event("daemon", "reload refused; the running configuration stays");
                Refusal::NotReloaded(unfit)
            }
            Purpose::AfterRestart => {
                self.loading.reload_error = Some(unfit.to_string());
                let refusal = Refusal::NotReloaded(unfit);
                turn.log(Level::Error, refusal.to_string());
                self.loading.restart_error = Some(refusal.to_string());
                refusal
            }
        };
        let answer = Answer { lines: candidate.lines, error: Some(refusal.to_string()), ..Answer::default() };
        self.requests.answer_all(&candidate.askers, answer, turn);
    }

    fn refuse_to_start(&mut self, candidate: Candidate, unfit: Unfit, turn: &mut Turn) {
        if let Some(stored) = self.loading.fallback.take() {
            self.loading.restart_error = Some(Refusal::NotReloaded(unfit).to_string());
            return self.recover(stored, turn);
        }
        let departure = match unfit {
            Unfit::Errors(_) => Departure::InvalidConfig { diagnostics: candidate.lines },
            other => Departure::CannotStart { cause: other.to_string() },
        };
        self.depart(departure, turn);
    }

    /// A service that has been refused since the start does not keep other changes out.
    fn newly_unrunnable(&self, candidate: &Candidate) -> Option<Unfit> {
        let (Purpose::Reload | Purpose::DryRun | Purpose::BeforeRestart, Some(Ok(prepared))) =
            (candidate.purpose, &candidate.set_up)
        else {
            return None;
        };
        let known =
            self.services.prepared().map(|running| unrunnable(&self.accepted.config, running)).unwrap_or_default();
        let mut found = unrunnable(&candidate.accepted.config, prepared).into_iter();
        let (_, limitation) = found.find(|(spec, _)| known.iter().all(|(old, _)| old.name != spec.name))?;
        Some(Unfit::Unrunnable(limitation))
    }

    /// The configuration is fit, as far as can be told without waiting any longer.
    fn proceed(&mut self, mut candidate: Candidate, turn: &mut Turn) {
        turn.progressed = true;
        if let Some(unfit) = self.newly_unrunnable(&candidate) {
            return self.refuse(candidate, unfit, turn);
        }
        if candidate.set_up.is_none() && !candidate.askers.is_empty() {
            let job = Job::Balancer;
            candidate.lines.push(format!("WARNING: the job '{job}' is stalled: {}", job.stall_cause()));
        }
        match candidate.purpose {
            Purpose::Start | Purpose::Recovery | Purpose::AfterRestart => self.stage(candidate, turn),
            Purpose::BeforeRestart => self.vet_binary(candidate, turn),
            Purpose::DryRun => {
                let changes = changes::describe(&self.accepted.config, &candidate.accepted.config, Detail::Values);
                let effects = self.effects_of(&candidate.accepted.config);
                let summary = format!("dry run: {}", count(&changes));
                let lines = [candidate.lines, changes, effects, vec![summary]].concat();
                self.requests.answer_all(&candidate.askers, Answer { lines, ..Answer::default() }, turn);
            }
            Purpose::Reload => {
                let changes = changes::describe(&self.accepted.config, &candidate.accepted.config, Detail::Blocks);
                let summary = format!("reloaded: {}", count(&changes));
                self.loading.accepted_reloads += 1;
                self.loading.reload_error = None;
                turn.event("daemon", &summary);
                for line in changes.iter().take(MOST_CHANGES_LOGGED) {
                    turn.event("daemon", line);
                }
                candidate.lines.extend(changes);
                candidate.lines.push(summary);
                self.stage(candidate, turn);
            }
        }
    }

    /// The instances run on as they are while the host makes what the new ones need.
    fn stage(&mut self, mut candidate: Candidate, turn: &mut Turn) {
        let config = &candidate.accepted.config;
        let old_is_known = self.is_running() || self.launch.start == Start::First || self.loading.fallback.is_some();
        if old_is_known && candidate.purpose != Purpose::Recovery {
            self.host.initialise_files(trackers::initial_files(&self.accepted.config, config));
        }
        turn.push(Effect::WatchRouting(has_routing(config) || has_routing(&self.accepted.config)));
        if self.launch.start == Start::First && !self.is_running() {
            // After a crash from here on, the roles that an earlier daemon stored must not pass for this one's.
            self.storage.hurry();
        }
        self.host.aim_at(Goal::Provide(config.clone()));
        candidate.stage = Stage::Placing;
        candidate.deadline = Moment::NEVER;
        self.loading.candidate = Some(candidate);
        turn.progressed = true;
    }

    /// Hands out placements. Those of a staged configuration make it the running one.
    pub(super) fn switch(&mut self, placements: Vec<Placement>, turn: &mut Turn) {
        let Some(candidate) = self.loading.candidate.take_if(|candidate| candidate.stage == Stage::Placing) else {
            return self.routers.place(placements, &mut self.ownership);
        };
        let Candidate { purpose, askers, accepted, attempt, lines, set_up, .. } = candidate;
        let occasion = match self.launch.start {
            _ if self.is_running() => Occasion::Reload,
            Start::First => Occasion::FirstStart,
            _ => Occasion::Recovery,
        };
        let is_stored = self.loading.fallback.take().is_none() && purpose == Purpose::Recovery;
        if !is_stored && (!self.is_running() || accepted != self.accepted) {
            self.storage.change_config(ConfigChange::Replace(accepted.clone()));
        }
        self.accepted = accepted;
        let config = self.accepted.config.clone();
        self.life.begin_running();
        // The monotonic clock starts at the boot.
        let delay_end = (turn.now + config.global.startup_delay).max(Moment(0) + config.global.delay_after_boot);
        if occasion == Occasion::FirstStart && delay_end > turn.now {
            self.routers.delayed_until = Some(delay_end);
        }
        turn.push(Effect::Configure(config.clone()));
        turn.push(Effect::WatchRouting(has_routing(&config)));
        turn.push(Effect::Notify(notify::Command::Scripts(config.clone(), self.users.clone())));
        if purpose == Purpose::Reload {
            turn.push(Effect::Notify(notify::Command::RestartReaders));
        }
        turn.push(Effect::Notify(notify::Command::FifosAndMail(config.clone())));
        self.trackers.configure(&config, occasion, turn);
        self.services.quorums_changed = true;
        self.configure_bfd(occasion, turn);
        self.snmp.configure(&config, turn);
        self.routers.configure(&config, turn);
        self.routers.place(placements, &mut self.ownership);
        if occasion != Occasion::Reload {
            self.warn_of_yields(turn);
        }
        if purpose == Purpose::Reload && config.global.fifo_states_on_reload {
            self.routers.tell_all(News::Unchanged, "", turn);
        }
        // Services that are not running take up the configuration at once, to keep their orders.
        if self.services.prepared().is_none() {
            self.services.configure(&config, turn);
        }
        self.loading.late_set_up = None;
        match set_up {
            Some(set_up) => self.start_balancing(set_up, turn),
            None => self.loading.late_set_up = Some(attempt),
        }
        self.requests.wait(&askers, Answer { lines, ..Answer::default() }, Wait::Everything);
        turn.progressed = true;
    }

    fn warn_of_yields(&self, turn: &mut Turn) {
        for entry in self.routers.entries().iter().filter(|entry| entry.memory.yielded) {
            let name = &entry.spec.name;
            turn.log(Level::Warn, format!("{name}: still yielded by the operator; see 'keepalivedctl resume'"));
        }
    }

    fn start_balancing(&mut self, set_up: Result<Prepared, SetUpError>, turn: &mut Turn) {
        match set_up {
            Ok(prepared) => {
                self.loading.balancer_error = None;
                self.services.configure(&self.accepted.config, turn);
                let settings = self.services.run(prepared);
                self.host.set_balancer_settings(settings);
                self.routers.bar_addresses(self.services.unserved.clone());
            }
            // The addresses matter more than a file or module that has gone since the first start.
            Err(error) => {
                turn.log(Level::Error, format!("{error}; load balancing stays as it is until a reload succeeds"));
                self.loading.balancer_error = Some(error.to_string());
            }
        }
    }
}

fn has_routing(config: &Config) -> bool {
    let mut all = config.instances.iter().map(|spec| &spec.resources).chain([&config.statics]);
    all.any(|resources| !resources.routes.is_empty() || !resources.rules.is_empty())
}

fn count(changes: &[String]) -> String {
    match changes.iter().filter(|line| !line.starts_with(' ')).count() {
        0 => "no changes".to_owned(),
        1 => "1 change".to_owned(),
        count => format!("{count} changes"),
    }
}

fn log_diagnostics(diagnostics: &[Diagnostic], turn: &mut Turn) {
    for diagnostic in diagnostics {
        let level = match diagnostic.level {
            diagnostic::Level::Note => Level::Info,
            diagnostic::Level::Warning => Level::Warn,
            diagnostic::Level::Error => Level::Error,
        };
        turn.log(level, format!("{}: {}", diagnostic.place(), diagnostic.message));
    }
}
