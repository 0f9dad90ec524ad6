//! Runs the trackers, and turns their readings into faults and changes of priority.

mod checkers;
mod watch;
mod weights;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use log::Level;

use super::links::LinkCache;
use super::turn::Turn;
use super::{Caller, Effect};
use crate::check;
use crate::host::Task;
use crate::model::config::{Config, Subject, Track, TrackKind, Tracker};
use crate::model::job::Job;
use crate::model::script::{Ended, Exit, Lifetime, Run, RunId, User};
use crate::model::status::TrackStatus;
use crate::model::{Map, Set};
use crate::runtime::logger::Throttle;
use crate::sys::clock::Moment;
use crate::sys::files::NumberError;
use crate::track::{Command, Event};
use watch::{BAD, GOOD, Running, Silence, Watch};
use weights::{Consequence, consequence};

/// Takes any priority but an owner's down to 1.
const TO_THE_BOTTOM: i64 = -254;

/// A tracker that changes the priority or withholds a gain.
#[derive(Clone)]
pub struct Influence {
    pub cause: String,
    pub by: i64,
}

/// What all of an instance's trackers come to.
#[derive(Default)]
pub struct Assessment {
    pub fault: Option<String>,
    pub influences: Vec<Influence>,
    /// A first result is awaited.
    pub waiting: bool,
}

/// When a tracker that is not running yet is configured.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    FirstStart,
    /// A worker takes over from another.
    Recovery,
    Reload,
}

#[derive(Default)]
pub struct Trackers {
    watches: Map<(TrackKind, String), Watch>,
    /// The last worker's readings, until the first configuration takes them up.
    recalled: Map<String, i64>,
    /// Whether each tracked virtual server has its quorum, if that is known.
    quorums: Map<String, bool>,
    /// The jobs that read files and count processes.
    readers: Set<Job>,
    /// One of them could not be started.
    incomplete: bool,
    last_run: RunId,
    last_checker: u32,
    complaints: Throttle,
    /// A reading has changed since this was last cleared.
    pub changed: bool,
}

fn label(kind: TrackKind, name: &str) -> String {
    format!("{} {name}", kind.name())
}

fn folder_of(path: &Path) -> PathBuf {
    path.parent().unwrap_or(path).to_owned()
}

/// The job that gives a tracker its results. Scripts and checks have one each, and BFD has its own plan.
fn reader_of(tracker: &Tracker) -> Option<Job> {
    match &tracker.subject {
        Subject::Script(_) | Subject::Check(_) | Subject::Bfd(_) => None,
        Subject::File(file) => Some(Job::Files(folder_of(&file.path))),
        Subject::Process(_) => Some(Job::Processes),
    }
}

/// The `init_file`s of the file trackers that `old` does not have.
pub fn initial_files(old: &Config, new: &Config) -> Vec<Task> {
    let known: Set<&str> =
        old.trackers.iter().filter(|old| old.kind() == TrackKind::File).map(|old| &*old.name).collect();
    let mut tasks = Vec::new();
    for tracker in new.trackers.iter().filter(|tracker| !known.contains(&*tracker.name)) {
        if let Subject::File(file) = &tracker.subject
            && let Some(value) = file.initial
        {
            tasks.push(Task::WriteFile { path: file.path.clone(), value, overwrite: file.overwrite });
        }
    }
    tasks
}

impl Trackers {
    pub fn recall(recalled: Map<String, i64>) -> Trackers {
        Trackers { recalled, ..Trackers::default() }
    }

    pub fn configure(&mut self, config: &Config, occasion: Occasion, turn: &mut Turn) {
        let tracks = config.instances.iter().flat_map(|spec| &spec.tracks);
        let used: Set<(TrackKind, &str)> = tracks.map(|track| (track.kind, &*track.name)).collect();
        let mut old = std::mem::take(&mut self.watches);
        let recalled = std::mem::take(&mut self.recalled);
        // A BFD session runs for the neighbour's sake too.
        let is_run = |spec: &&Arc<Tracker>| spec.kind() == TrackKind::Bfd || used.contains(&(spec.kind(), &*spec.name));
        for spec in config.trackers.iter().filter(is_run) {
            let key = (spec.kind(), spec.name.clone());
            let watch = match old.remove(&key) {
                Some(watch) => revise(watch, spec, turn),
                None => begin(spec, recalled.get(&label(spec.kind(), &spec.name)).copied(), occasion, turn.now),
            };
            self.watches.insert(key, watch);
        }
        for mut watch in old.into_values() {
            cancel(&mut watch, turn);
        }
        self.changed = true;
        self.instruct_readers(turn);
    }

    fn instruct_readers(&mut self, turn: &mut Turn) {
        let mut wanted: Map<Job, Vec<&Arc<Tracker>>> = self.readers.drain().map(|job| (job, Vec::new())).collect();
        for watch in self.watches.values() {
            if let Some(job) = reader_of(&watch.spec) {
                self.readers.insert(job.clone());
                wanted.entry(job).or_default().push(&watch.spec);
            }
        }
        for (job, trackers) in wanted {
            let command = match job {
                Job::Files(folder) => {
                    Command::Files { folder, paths: trackers.into_iter().filter_map(path_of).collect() }
                }
                _ => Command::Processes(trackers.into_iter().cloned().collect()),
            };
            turn.push(Effect::Track(command));
        }
    }

    /// Runs no more scripts or checks.
    pub fn end(&mut self, turn: &mut Turn) {
        for watch in self.watches.values_mut() {
            cancel(watch, turn);
        }
    }

    pub fn deadline(&self) -> Moment {
        self.watches.values().map(|watch| watch.due).min().unwrap_or(Moment::NEVER)
    }

    pub fn on_timer(&mut self, turn: &mut Turn) {
        let now = turn.now;
        for watch in self.watches.values_mut().filter(|watch| watch.due <= now) {
            if watch.spec.kind() == TrackKind::Check {
                self.changed |= checkers::miss_first_result(watch, turn);
                continue;
            }
            let Subject::Script(script) = &watch.spec.subject else {
                self.changed |= watch.judge_count(turn);
                continue;
            };
            self.last_run.0 += 1;
            let (id, command) = (self.last_run, script.command.clone());
            turn.push(Effect::Run(
                Caller::Tracker,
                Run::Start { id, command, user: User::ScriptUser, lifetime: Lifetime::Worker, timeout: script.timeout },
            ));
            watch.running = Some(Running { id, started: now });
            watch.due = Moment::NEVER;
        }
    }

    pub fn script_ended(&mut self, ended: Ended, turn: &mut Turn) {
        let (id, exit) = (ended.id, &ended.exit);
        for watch in self.watches.values_mut() {
            let (Some(run), Subject::Script(script)) = (watch.running.take_if(|run| run.id == id), &watch.spec.subject)
            else {
                continue;
            };
            watch.due = run.started + script.interval;
            if !matches!(exit, Exit::Starved(_)) {
                self.changed |= watch.take_exit(&ended, turn);
                return;
            }
            self.changed |= give_up_waiting(watch, Silence::Stalled);
            if let Some(more) = self.complaints.admit(turn.now) {
                turn.log(Level::Warn, format!("{} {exit}; its last result stays{more}", watch.label()));
            }
        }
    }

    pub fn take_event(&mut self, event: Event, turn: &mut Turn) {
        match event {
            Event::File { path, number } => {
                for watch in self.watches.values_mut().filter(|watch| path_of(&watch.spec).as_ref() == Some(&path)) {
                    match &number {
                        Ok(number) => self.changed |= watch.set(*number, format!("holds {number}"), turn),
                        Err(NumberError::Unfinished { .. }) => self.changed |= give_up_waiting(watch, Silence::Ignored),
                        Err(cause) => {
                            self.changed |= give_up_waiting(watch, Silence::Ignored);
                            if let Some(more) = self.complaints.admit(turn.now) {
                                turn.log(
                                    Level::Warn,
                                    format!("{}: {cause}; its last value stays{more}", watch.label()),
                                );
                            }
                        }
                    }
                }
            }
            Event::Processes { tracker, count } => {
                let watch = self.watches.get_mut(&(TrackKind::Process, tracker.name.clone()));
                if let Some(watch) = watch.filter(|watch| watch.spec == tracker) {
                    self.changed |= watch.take_count(count, turn);
                }
            }
            Event::Uncounted(cause) => {
                self.reader_stalled(&Job::Processes);
                if let Some(more) = self.complaints.admit(turn.now) {
                    turn.log(Level::Warn, format!("cannot count processes: {cause}{more}"));
                }
            }
        }
    }

    pub fn take_session(&mut self, name: &str, is_up: bool, cause: &str, turn: &mut Turn) {
        if let Some(watch) = self.watches.get_mut(&(TrackKind::Bfd, name.to_owned())) {
            let (reading, detail) = if is_up { (GOOD, "is UP".into()) } else { (BAD, format!("is DOWN: {cause}")) };
            self.changed |= watch.set(reading, detail, turn);
            self.tell_sessions(turn);
        }
    }

    pub fn take_quorums(&mut self, quorums: Map<String, bool>) {
        self.changed |= quorums != self.quorums;
        self.quorums = quorums;
    }

    /// No instance waits any longer for a tracker of this job.
    pub fn reader_stalled(&mut self, job: &Job) {
        for watch in self.watches.values_mut().filter(|watch| reader_of(&watch.spec).as_ref() == Some(job)) {
            self.changed |= give_up_waiting(watch, Silence::Stalled);
        }
    }

    /// `beat` has it tried again.
    pub fn reader_failed(&mut self, job: &Job) {
        self.incomplete = true;
        self.reader_stalled(job);
    }

    pub fn beat(&mut self, turn: &mut Turn) {
        if std::mem::take(&mut self.incomplete) {
            self.instruct_readers(turn);
        }
    }

    /// Whether every file and process has been looked at. Scripts and checks take as long as they take.
    pub fn is_settled(&self) -> bool {
        let is_awaited = |watch: &Watch| watch.reading.is_none() && watch.silence == Silence::Awaited;
        !self.changed && !self.watches.values().any(|watch| !watch.spec.kind().probes() && is_awaited(watch))
    }

    /// With the words that complete "KIND NAME ...".
    fn reading(&self, track: &Track, links: &LinkCache, quorums: &Map<String, bool>) -> Result<(i64, &str), Silence> {
        if track.kind == TrackKind::Interface {
            return Ok(match links.link(&track.name) {
                Some(link) if link.up => (GOOD, "is up"),
                Some(_) => (BAD, "is down"),
                None => (BAD, "does not exist"),
            });
        }
        if track.kind == TrackKind::VirtualServer {
            let has_quorum = *quorums.get(&track.name).ok_or(Silence::Awaited)?;
            return Ok(if has_quorum { (GOOD, "has its quorum") } else { (BAD, "lacks its quorum") });
        }
        let watch = self.watches.get(&(track.kind, track.name.clone())).ok_or(Silence::Ignored)?;
        Ok((watch.reading.ok_or(watch.silence)?, &watch.detail))
    }

    pub fn status(&self, track: &Track, links: &LinkCache) -> TrackStatus {
        let result =
            self.reading(track, links, &self.quorums).map_or("has not answered yet", |(_, detail)| detail).to_owned();
        TrackStatus { kind: track.kind.name().into(), name: track.name.clone(), result }
    }

    pub fn assess(&self, tracks: &[Track], links: &LinkCache) -> Assessment {
        self.assess_with(tracks, links, &self.quorums)
    }

    /// Whether there is a result for a tracker with this very definition.
    pub fn has_tried(&self, spec: &Tracker) -> bool {
        let watch = self.watches.get(&(spec.kind(), spec.name.clone()));
        watch.is_some_and(|watch| watch.reading.is_some() && watch.spec.subject == spec.subject)
    }

    /// Like `assess`, for tracks that may name other services than are tracked now.
    pub fn assess_with(&self, tracks: &[Track], links: &LinkCache, quorums: &Map<String, bool>) -> Assessment {
        let mut assessment = Assessment::default();
        for track in tracks {
            let watch = self.watches.get(&(track.kind, track.name.clone()));
            let (reading, detail) = match self.reading(track, links, quorums) {
                Ok(known) => known,
                Err(silence) => {
                    assessment.add_silence(track, silence);
                    continue;
                }
            };
            let describe = || format!("{} {detail}", label(track.kind, &track.name));
            let has_failed = reading == BAD && track.kind != TrackKind::File;
            match consequence(track.kind, track.weight, reading) {
                Consequence::Fault if watch.is_some_and(|watch| watch.is_presumed) => assessment.waiting = true,
                Consequence::Fault => _ = assessment.fault.get_or_insert_with(|| format!("tracked {}", describe())),
                Consequence::Adjust(0) if !has_failed => {}
                Consequence::Adjust(by) => assessment.influences.push(Influence { cause: describe(), by }),
            }
        }
        assessment
    }

    pub fn running(&self) -> Vec<String> {
        self.watches.values().filter(|watch| watch.running.is_some()).map(|watch| watch.spec.name.clone()).collect()
    }

    pub fn process_counts(&self) -> Map<String, u32> {
        let counted = self.watches.values().filter(|watch| watch.spec.kind() == TrackKind::Process);
        counted.map(|watch| (watch.spec.name.clone(), watch.count)).collect()
    }

    pub fn memory(&self) -> Map<String, i64> {
        let mut memory = self.recalled.clone();
        memory.extend(
            self.watches
                .values()
                .filter(|watch| !watch.is_presumed)
                .filter_map(|watch| Some((watch.label(), watch.reading?))),
        );
        memory
    }
}

impl Assessment {
    fn add_silence(&mut self, track: &Track, silence: Silence) {
        let could_be_fault = track.weight.value == 0;
        match silence {
            Silence::Awaited => self.waiting |= could_be_fault || !track.kind.probes(),
            // The tracker has not passed, so any peer should win. But someone must hold the address.
            Silence::Stalled if could_be_fault => {
                let cause = format!("{} has not been able to answer yet", label(track.kind, &track.name));
                self.influences.push(Influence { cause, by: TO_THE_BOTTOM });
            }
            Silence::Stalled | Silence::Ignored => {}
        }
    }
}

fn path_of(tracker: &Arc<Tracker>) -> Option<PathBuf> {
    match &tracker.subject {
        Subject::File(file) => Some(file.path.clone()),
        Subject::Script(_) | Subject::Check(_) | Subject::Process(_) | Subject::Bfd(_) => None,
    }
}

fn begin(spec: &Arc<Tracker>, recalled: Option<i64>, occasion: Occasion, now: Moment) -> Watch {
    let (init_fail, due) = match &spec.subject {
        Subject::Script(script) => (script.starts_failed, now),
        Subject::Check(tracked) => (tracked.starts_failed, checkers::first_result_due(&tracked.checks, now)),
        Subject::File(_) | Subject::Process(_) | Subject::Bfd(_) => {
            let is_settling = spec.kind() == TrackKind::Bfd && occasion != Occasion::FirstStart;
            let mut watch =
                Watch::new(spec.clone(), recalled, if is_settling { Silence::Ignored } else { Silence::Awaited });
            watch.is_late_addition = occasion == Occasion::Reload;
            return watch;
        }
    };
    let starts_failed = init_fail && occasion == Occasion::FirstStart;
    let silence = if occasion == Occasion::Reload { Silence::Ignored } else { Silence::Awaited };
    let mut watch = Watch::new(spec.clone(), recalled.or(starts_failed.then_some(BAD)), silence);
    watch.is_presumed = starts_failed && recalled.is_none();
    watch.due = due;
    watch
}

/// A changed script runs at once. A run of its old form says nothing about the new one.
fn revise(mut watch: Watch, spec: &Arc<Tracker>, turn: &mut Turn) -> Watch {
    if let (Subject::Script(old), Subject::Script(new)) = (&watch.spec.subject, &spec.subject) {
        if old.command != new.command || old.timeout != new.timeout {
            cancel(&mut watch, turn);
        }
        if watch.spec != *spec && watch.running.is_none() {
            watch.due = turn.now;
        }
    }
    if watch.spec.checks() != spec.checks() {
        cancel(&mut watch, turn);
    }
    watch.spec = spec.clone();
    watch
}

fn cancel(watch: &mut Watch, turn: &mut Turn) {
    if let Some(run) = watch.running.take() {
        turn.push(Effect::Run(Caller::Tracker, Run::Cancel(run.id)));
    }
    if let Some(checker) = watch.checker.take() {
        turn.push(Effect::Checker(checker.id, check::Command::Stop));
    }
}

/// Returns whether anything has changed.
fn give_up_waiting(watch: &mut Watch, instead: Silence) -> bool {
    let was_waiting = watch.reading.is_none() && watch.silence != Silence::Ignored;
    if was_waiting {
        // A tracker that a reload adds has no effect until it answers.
        watch.silence = if watch.is_late_addition { Silence::Ignored } else { instead };
    }
    was_waiting
}
