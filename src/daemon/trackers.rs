//! Runs the trackers, and turns their readings into faults and changes of priority.

use std::collections::{HashMap, HashSet};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use log::warn;
use mio::Token;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};

use super::coordinator::{Input, Outlets};
use super::network::Picture;
use super::processes;
use crate::model::config::{Config, Subject, Track, TrackKind, TrackedFile, Tracker, Weight};
use crate::model::script::Exit;
use crate::notify::scripts::Job;
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::Reactor;
use crate::sys::clock::Moment;
use crate::sys::describe;
use crate::sys::files::read_number;

const PROCESS_SCAN: Duration = Duration::from_secs(1);

/// What one tracker does to an instance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Fault,
    Adjust(i64),
}

/// A file's reading is its number. Any other is 1 for good and 0 for bad.
fn effect(kind: TrackKind, Weight { value, reverse }: Weight, reading: i64) -> Effect {
    let signed = i64::from(value) * if reverse { -1 } else { 1 };
    let good = (reading == 0) == (kind == TrackKind::File);
    match kind {
        _ if value == 0 && good == reverse => Effect::Fault,
        TrackKind::File if reading * signed < -253 => Effect::Fault,
        TrackKind::File => Effect::Adjust(reading * signed),
        _ => Effect::Adjust(if good == (value > 0) { signed } else { 0 }),
    }
}

/// What all of an instance's trackers come to.
#[derive(Default)]
pub struct Assessment {
    pub fault: Option<String>,
    /// Each tracker that changes the priority or withholds a gain, and by how much.
    pub influences: Vec<(String, i64)>,
    /// A script that could be a fault has not answered since the start.
    pub waiting: bool,
}

pub type Key = (TrackKind, String);

struct Watch {
    spec: Arc<Tracker>,
    /// `None` until the first result, and of no effect until then.
    reading: Option<i64>,
    /// Completes "script NAME ...".
    detail: String,
    /// It has been here since a start with no memory.
    original: bool,
    /// How many results in a row have disagreed with `reading`, and since when.
    dissent: (u32, Moment),
    /// When a script next runs; never while it is running.
    due: Moment,
    started: Moment,
}

#[derive(Default)]
pub struct Trackers {
    watches: HashMap<Key, Watch>,
    /// Files that `init_file` has been applied to.
    initialised: HashSet<Key>,
    inotify: Option<(Inotify, Vec<WatchDescriptor>)>,
    next_scan: Option<Moment>,
    complaints: Throttle,
    /// A reading has changed since this was last cleared.
    pub changed: bool,
}

fn label((kind, name): &Key) -> String {
    format!("{} {name}", kind.name())
}

impl Trackers {
    /// `memory` is `Some` at a start, with whatever the last worker knew.
    pub fn configure(&mut self, config: &Config, memory: Option<&HashMap<String, i64>>, first: bool, now: Moment) {
        let used: HashSet<(TrackKind, &String)> =
            config.instances.iter().flat_map(|spec| &spec.tracks).map(|track| (track.kind, &track.name)).collect();
        let (mut old, initialised) = (std::mem::take(&mut self.watches), std::mem::take(&mut self.initialised));
        for spec in &config.trackers {
            let key = (spec.kind(), spec.name.clone());
            if let Subject::File(file) = &spec.subject {
                initialise(file, first || (memory.is_none() && !initialised.contains(&key)));
                self.initialised.insert(key.clone());
            }
            if !used.contains(&(key.0, &key.1)) {
                continue;
            }
            let starts_failed = first && matches!(&spec.subject, Subject::Script(script) if script.starts_failed);
            let reading = memory.and_then(|memory| memory.get(&label(&key)).copied()).or(starts_failed.then_some(0));
            let fresh = Watch {
                spec: spec.clone(),
                reading,
                detail: "has not succeeded yet".into(),
                original: memory.is_some(),
                dissent: (0, now),
                due: now,
                started: now,
            };
            let mut watch = old.remove(&key).unwrap_or(fresh);
            if std::mem::replace(&mut watch.spec, spec.clone()) != *spec && watch.due != Moment::NEVER {
                watch.due = now;
            }
            self.watches.insert(key, watch);
        }
        self.next_scan = self
            .watches
            .keys()
            .any(|key| key.0 == TrackKind::Process)
            .then(|| self.next_scan.filter(|_| old.is_empty()).unwrap_or(now));
    }

    /// Watches the folders of tracked files, since files are often replaced rather than rewritten.
    pub fn watch_files(&mut self, reactor: &Reactor<Input>, token: Token) {
        let folders: Vec<_> = self
            .watches
            .values()
            .filter_map(|watch| if let Subject::File(file) = &watch.spec.subject { file.path.parent() } else { None })
            .collect();
        if self.inotify.is_none() && !folders.is_empty() {
            let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
            self.inotify = inotify
                .filter(|inotify| reactor.watch(inotify.as_fd().as_raw_fd(), token).is_ok())
                .map(|inotify| (inotify, Vec::new()));
        }
        // Where this fails, the files are still read at every beat.
        let Some((inotify, watched)) = &mut self.inotify else { return };
        let flags = AddWatchFlags::IN_CLOSE_WRITE
            | AddWatchFlags::IN_MOVED_TO
            | AddWatchFlags::IN_MOVED_FROM
            | AddWatchFlags::IN_DELETE;
        let wanted: Vec<_> = folders.into_iter().filter_map(|folder| inotify.add_watch(folder, flags).ok()).collect();
        watched.iter().filter(|old| !wanted.contains(old)).for_each(|old| _ = inotify.rm_watch(*old));
        *watched = wanted;
    }

    pub fn read_files(&mut self, outlets: &mut Outlets, now: Moment) {
        self.inotify.iter().for_each(|(inotify, _)| _ = (0..256).take_while(|_| inotify.read_events().is_ok()).count());
        for (key, watch) in &mut self.watches {
            let Subject::File(file) = &watch.spec.subject else { continue };
            match read_number(&file.path) {
                Ok(number) => self.changed |= watch.set(key, number, format!("holds {number}"), outlets),
                Err(cause) => self
                    .complaints
                    .admit(now)
                    .into_iter()
                    .for_each(|more| warn!("{}: {cause}; its last value stays{more}", label(key))),
            }
        }
    }

    pub fn deadline(&self) -> Moment {
        let scripts = self.watches.iter().filter(|(key, _)| key.0 == TrackKind::Script).map(|(_, watch)| watch.due);
        scripts.chain(self.next_scan).min().unwrap_or(Moment::NEVER)
    }

    pub fn on_timer(&mut self, outlets: &mut Outlets, now: Moment) {
        for (key, watch) in self.watches.iter_mut().filter(|(_, watch)| watch.due <= now) {
            let Subject::Script(script) = &watch.spec.subject else { continue };
            let (own, name) = (outlets.own.clone(), key.1.clone());
            let done = Box::new(move |exit| own.send(Input::Tracked(name, exit)));
            (watch.started, watch.due) = (now, now + script.interval);
            if let Some(scripts) = outlets.scripts() {
                scripts.send(Job::Run { command: script.command.clone(), timeout: script.timeout, done });
                watch.due = Moment::NEVER;
            }
        }
        if self.next_scan.is_some_and(|due| due <= now) {
            self.next_scan = Some(now + PROCESS_SCAN);
            self.scan_processes(outlets, now);
        }
    }

    fn scan_processes(&mut self, outlets: &mut Outlets, now: Moment) {
        let trackers: Vec<Arc<Tracker>> = self
            .watches
            .values()
            .map(|watch| watch.spec.clone())
            .filter(|spec| spec.kind() == TrackKind::Process)
            .collect();
        let specs: Vec<_> = trackers
            .iter()
            .filter_map(|spec| if let Subject::Process(process) = &spec.subject { Some(process) } else { None })
            .collect();
        let counts = match processes::count(&specs) {
            Ok(counts) => counts,
            Err(error) => {
                return self
                    .complaints
                    .admit(now)
                    .into_iter()
                    .for_each(|more| warn!("cannot count processes: {}{more}", describe(&error)));
            }
        };
        for (((key, watch), spec), count) in
            self.watches.iter_mut().filter(|(key, _)| key.0 == TrackKind::Process).zip(specs).zip(counts)
        {
            let good =
                (spec.least.unwrap_or((spec.most != Some(0)).into())..=spec.most.unwrap_or(u32::MAX)).contains(&count);
            let delay = if good { spec.up_delay } else { spec.down_delay };
            if watch.persuaded(good, now, |_, since| now - since >= delay) {
                self.changed |= watch.set(key, good.into(), format!("has {count} running"), outlets);
            }
        }
    }

    pub fn script_ended(&mut self, name: String, exit: Exit, outlets: &mut Outlets, now: Moment) {
        let key = (TrackKind::Script, name);
        let Some(watch) = self.watches.get_mut(&key) else { return };
        let spec = watch.spec.clone();
        let Subject::Script(script) = &spec.subject else { return };
        watch.due = watch.started + script.interval;
        if matches!(exit, Exit::Starved(_)) {
            return self
                .complaints
                .admit(now)
                .into_iter()
                .for_each(|more| warn!("{} {exit}; its last result stays{more}", label(&key)));
        }
        let good = exit == Exit::Status(0);
        if watch.persuaded(good, now, |count, _| count >= if good { script.rise } else { script.fall }) {
            self.changed |=
                watch.set(&key, good.into(), if good { "succeeded".into() } else { exit.to_string() }, outlets);
        }
    }

    pub fn assess(&self, tracks: &[Track], picture: &Picture) -> Assessment {
        let mut assessment = Assessment::default();
        for track in tracks {
            let key = (track.kind, track.name.clone());
            let (reading, detail) = match (self.watches.get(&key), picture.link(&track.name)) {
                (Some(watch), _) => {
                    assessment.waiting |= watch.original
                        && watch.reading.is_none()
                        && track.kind == TrackKind::Script
                        && track.weight.value == 0;
                    (watch.reading, &*watch.detail)
                }
                (None, Some(link)) => (Some(link.up.into()), if link.up { "is up" } else { "is down" }),
                (None, None) => (Some(0), "does not exist"),
            };
            let describe = || format!("{} {detail}", label(&key));
            match reading.map(|reading| effect(track.kind, track.weight, reading)) {
                Some(Effect::Fault) => _ = assessment.fault.get_or_insert_with(|| format!("tracked {}", describe())),
                Some(Effect::Adjust(by)) if by != 0 || (reading == Some(0) && track.kind != TrackKind::File) => {
                    assessment.influences.push((describe(), by))
                }
                _ => {}
            }
        }
        assessment
    }

    pub fn memory(&self) -> HashMap<String, i64> {
        self.watches.iter().filter_map(|(key, watch)| Some((label(key), watch.reading?))).collect()
    }
}

impl Watch {
    /// Whether a result should become the reading. The first always does; a contrary one only when
    /// `enough` says so, given how many there have been in a row and since when.
    fn persuaded(&mut self, good: bool, now: Moment, enough: impl Fn(u32, Moment) -> bool) -> bool {
        let contrary = self.reading.is_some_and(|reading| reading != i64::from(good));
        self.dissent = if self.dissent.0 == 0 { (1, now) } else { (self.dissent.0.saturating_add(1), self.dissent.1) };
        let persuaded = !contrary || enough(self.dissent.0, self.dissent.1);
        self.dissent.0 *= u32::from(!persuaded);
        persuaded
    }

    /// Returns whether anything has changed.
    fn set(&mut self, key: &Key, reading: i64, detail: String, outlets: &mut Outlets) -> bool {
        let news = self.reading.replace(reading) != Some(reading);
        if news {
            outlets.event(&label(key), &detail);
        }
        std::mem::replace(&mut self.detail, detail) != self.detail || news
    }
}

/// `overwrite` applies only to a tracker that is new.
fn initialise(file: &TrackedFile, new: bool) {
    let Some(value) = file.initial.filter(|_| new && (file.overwrite || !file.path.exists())) else { return };
    let opened = std::os::unix::fs::OpenOptionsExt::custom_flags(
        std::fs::File::options().write(true).create(true).truncate(true),
        libc::O_NOFOLLOW | libc::O_NONBLOCK,
    )
    .open(&file.path);
    let written = opened.and_then(|mut opened| std::io::Write::write_all(&mut opened, format!("{value}\n").as_bytes()));
    written.unwrap_or_else(|error| warn!("cannot initialise {}: {}", file.path.display(), describe(&error)));
}

#[cfg(test)]
mod tests {
    use super::Effect::{Adjust, Fault};
    use super::*;

    #[test]
    fn weights_act_as_the_manual_says() {
        let both = |value, reverse| [1, 0].map(|reading| effect(TrackKind::Script, Weight { value, reverse }, reading));
        assert_eq!(both(0, false), [Adjust(0), Fault]);
        assert_eq!(both(0, true), [Fault, Adjust(0)]);
        assert_eq!(both(7, false), [Adjust(7), Adjust(0)]);
        assert_eq!(both(-7, false), [Adjust(0), Adjust(-7)]);
        assert_eq!(both(7, true), [Adjust(-7), Adjust(0)]);
        assert_eq!(both(-7, true), [Adjust(0), Adjust(7)]);
        let file = |value, reading| effect(TrackKind::File, Weight { value, reverse: false }, reading);
        assert_eq!(
            [file(0, 0), file(0, 3), file(-10, 3), file(1, -253), file(254, -1)],
            [Adjust(0), Fault, Adjust(-30), Adjust(-253), Fault]
        );
    }
}
