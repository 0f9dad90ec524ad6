//! Trackers (`vrrp_script`, `vrrp_check`, `track_file`, `vrrp_track_process`, `bfd_instance`) and the lists that use them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::args::{Args, Parsed};
use super::command;
use super::diagnostic::{Problem, error, warning};
use super::spelling::nearest;
use super::table::{Keywords, Table};
use crate::model::config::*;

/// The most that can be added to or taken from a priority.
const MOST_WEIGHT: i32 = 254;

/// The tables of trackers, for the spelling hints and the man-page check.
pub fn tables() -> [&'static dyn Keywords; 7] {
    [&TRACKS, &WEIGHT, &FILE_WEIGHT, &SCRIPT, &FILE, &PROCESS, &super::bfd::BFD]
}

pub static TRACKS: Table<Vec<Track>> = Table::of(&[
    ("track_interface", |t, a| tracks(t, TrackKind::Interface, a)),
    ("track_script", |t, a| tracks(t, TrackKind::Script, a)),
    ("track_check", |t, a| tracks(t, TrackKind::Check, a)),
    ("track_file", |t, a| tracks(t, TrackKind::File, a)),
    ("track_process", |t, a| tracks(t, TrackKind::Process, a)),
    ("track_virtual_server", |t, a| tracks(t, TrackKind::VirtualServer, a)),
    ("track_bfd", |t, a| tracks(t, TrackKind::Bfd, a)),
]);

/// How many trackers a misspelt name is compared with.
const MOST_CANDIDATES: usize = 100;

/// Reads the name of a tracker that has been defined.
pub fn reference(kind: TrackKind, args: &mut Args<'_, '_>) -> Parsed<Arc<Tracker>> {
    let name = args.text()?;
    args.context.trackers.get(&(kind, name.clone())).cloned().ok_or_else(|| {
        let known = args.context.config.trackers.iter().take(MOST_CANDIDATES).filter(|tracker| tracker.kind() == kind);
        let suggestion = nearest(&name, known.map(|tracker| tracker.name.as_str()));
        let namesake = args.context.config.trackers.iter().take(MOST_CANDIDATES).find(|tracker| tracker.name == name);
        let remedy = match (namesake, suggestion) {
            (Some(other), _) => format!("list it under track_{}", other.kind().name()),
            (None, Some(name)) => format!("did you mean '{name}'?"),
            (None, None) => "define it, or remove this line".into(),
        };
        warning(format!("no {} named '{name}' is defined, so it is not tracked", kind.name()), remedy)
    })
}

fn tracks(into: &mut Vec<Track>, kind: TrackKind, args: &mut Args<'_, '_>) -> Parsed {
    let mut seen: HashSet<String> =
        into.iter().filter(|track| track.kind == kind).map(|track| track.name.clone()).collect();
    args.list(&mut |entry| {
        let (name, mut weight) = match kind {
            TrackKind::Interface => (entry.interface()?, Weight { value: default_weight(kind), reverse: false }),
            TrackKind::VirtualServer => (super::services::reference(entry)?.to_string(), Weight::default()),
            _ => {
                let tracker = reference(kind, entry)?;
                if matches!(&tracker.subject, Subject::Bfd(bfd) if !bfd.for_vrrp) {
                    return Err(warning(
                        format!("'{}' is for checkers only, so it is not tracked", tracker.name),
                        "add 'vrrp' to it",
                    ));
                }
                (tracker.name.clone(), tracker.weight)
            }
        };
        if entry.has("weight")
            && let Err(problem) = read_weight(&mut weight, MOST_WEIGHT, entry)
        {
            entry.report(problem);
        }
        if !seen.insert(name.clone()) {
            return Err(warning(format!("'{name}' is already tracked here"), "remove one of the two lines"));
        }
        into.push(Track { kind, name, weight });
        Ok(())
    })
}

pub fn read_weight(weight: &mut Weight, most: i32, args: &mut Args<'_, '_>) -> Parsed {
    weight.value = args.number(-most..=most)?;
    if args.has("reverse") {
        weight.reverse = true;
    } else if weight.reverse && (args.has("noreverse") || args.has("no_reverse")) {
        weight.reverse = false;
    }
    // Where there is nothing to undo, the word is allowed and means nothing.
    args.has("noreverse");
    Ok(())
}

#[derive(Default)]
struct ScriptDraft {
    command: Option<Command>,
    user: Option<RunAs>,
    interval: Option<Duration>,
    timeout: Duration,
    rise: u32,
    fall: u32,
    starts_failed: bool,
}

static WEIGHT: Table<Weight> = Table::of(&[("weight", |w, a| read_weight(w, MOST_WEIGHT, a))]);
static PROCESS_WEIGHT: Table<Weight> = Table { once: "weight", ..Table::of(WEIGHT.rows) };
static FILE_WEIGHT: Table<Weight> =
    Table { once: "weight", ..Table::of(&[("weight", |w, a| read_weight(w, i32::MAX, a))]) };

static SCRIPT: Table<ScriptDraft> = Table::of(&[
    ("script", |s, a| command::line(a).map(|v| s.command = Some(v))),
    ("interval", |s, a| a.period().map(|v| s.interval = Some(v))),
    ("timeout", |s, a| a.seconds().map(|v| s.timeout = v)),
    ("rise", |s, a| a.number(1..=u32::MAX).map(|v| s.rise = v)),
    ("fall", |s, a| a.number(1..=u32::MAX).map(|v| s.fall = v)),
    ("user", |s, a| command::run_as(a).map(|v| s.user = Some(v)).map_err(Problem::fatal)),
    ("init_fail", |s, a| a.flag().map(|v| s.starts_failed = v)),
]);

static FILE: Table<TrackedFile> = Table {
    once: "file",
    ..Table::of(&[
        ("file", |f, a| a.path().map(|v| f.path = v)),
        ("init_file", |f, a| {
            f.initial = Some(a.take_if(|word| word.parse().ok()).unwrap_or(0));
            f.overwrite = a.has("overwrite");
            Ok(())
        }),
    ])
};

static PROCESS: Table<TrackedProcess> = Table {
    once: "process",
    ..Table::of(&[
        ("process", |p, a| {
            p.words = vec![a.text()?];
            while let Some(parameter) = a.optional(Args::text)? {
                p.words.push(parameter);
            }
            Ok(())
        }),
        ("param_match", |p, a| {
            let modes = [("initial", ParameterMatch::Initial), ("partial", ParameterMatch::Partial)];
            a.optional(|a| a.choice(&modes)).map(|v| p.parameters = v.unwrap_or(ParameterMatch::Exact))
        }),
        ("full_command", |p, a| a.flag().map(|v| p.full_command = v)),
        ("quorum", |p, a| a.number(1..=p.most.unwrap_or(u32::MAX)).map(|v| p.least = Some(v))),
        ("quorum_max", |p, a| a.number(p.least.unwrap_or(0)..=u32::MAX).map(|v| p.most = Some(v))),
        ("fork_delay", |p, a| a.seconds().map(|v| p.up_delay = v)),
        ("terminate_delay", |p, a| a.seconds().map(|v| p.down_delay = v)),
        ("delay", |p, a| {
            p.up_delay = a.seconds()?;
            p.down_delay = p.up_delay;
            Ok(())
        }),
    ])
};

/// The name that heads a block. A name with no block is how a half-written file ends.
pub fn block_name(args: &mut Args<'_, '_>) -> Parsed<String> {
    if !args.has_block() {
        return Err(error(format!("'{}' needs a name and a block", args.keyword()), "add '{ ... }'"));
    }
    args.text()
}

/// The weight of a tracker that gives none. 0 makes a failure a fault.
fn default_weight(kind: TrackKind) -> i32 {
    match kind {
        TrackKind::Interface | TrackKind::Script | TrackKind::Process | TrackKind::Bfd => 0,
        TrackKind::Check | TrackKind::VirtualServer => 0,
        TrackKind::File => 1,
    }
}

pub fn define(kind: TrackKind, args: &mut Args<'_, '_>) -> Parsed {
    let name = block_name(args)?;
    if args.context.trackers.contains_key(&(kind, name.clone())) {
        return Err(warning(format!("'{name}' is already defined, so this block is skipped"), "rename or remove it"));
    }
    let mut weight = Weight { value: default_weight(kind), reverse: false };
    let subject = match kind {
        TrackKind::File => {
            let mut file = TrackedFile::default();
            args.block(&mut [&mut FILE.on(&mut file), &mut FILE_WEIGHT.on(&mut weight)]);
            file.path.has_root().then_some(Subject::File(file))
        }
        TrackKind::Process => {
            let mut process = TrackedProcess::default();
            args.block(&mut [&mut PROCESS.on(&mut process), &mut PROCESS_WEIGHT.on(&mut weight)]);
            (!process.words.is_empty()).then_some(Subject::Process(process))
        }
        TrackKind::Bfd => Some(Subject::Bfd(super::bfd::read(&mut WEIGHT.on(&mut weight), args)?)),
        TrackKind::Check => Some(Subject::Check(super::checks::tracker::read(&mut WEIGHT.on(&mut weight), args)?)),
        _ => script(&mut weight, args).map(Subject::Script),
    };
    let subject = subject
        .ok_or_else(|| warning(format!("'{name}' is ignored, because it has no '{}' line", kind.name()), "add one"))?;
    let tracker = Arc::new(Tracker { name: name.clone(), weight, subject });
    args.context.config.trackers.push(tracker.clone());
    args.context.trackers.insert((kind, name), tracker);
    Ok(())
}

fn script(weight: &mut Weight, args: &mut Args<'_, '_>) -> Option<TrackedScript> {
    let mut draft = ScriptDraft { rise: 1, fall: 1, ..ScriptDraft::default() };
    args.block(&mut [&mut SCRIPT.on(&mut draft), &mut WEIGHT.on(weight)]);
    let ScriptDraft { command, user, interval, timeout, rise, fall, starts_failed } = draft;
    let interval = interval.unwrap_or(Duration::from_secs(1));
    let timeout = if timeout.is_zero() { interval } else { timeout };
    Some(TrackedScript { command: Command { run_as: user, ..command? }, interval, timeout, rise, fall, starts_failed })
}
