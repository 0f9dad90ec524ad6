//! Trackers (`vrrp_script`, `track_file`, `vrrp_track_process`) and the lists that use them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::args::{Args, Parsed};
use super::command;
use super::diagnostic::{error, warning};
use super::spelling::nearest;
use super::table::{Keywords, Table};
use crate::model::config::*;

/// The tables of trackers, for the spelling hints and the man-page check.
pub fn tables() -> [&'static dyn Keywords; 6] {
    [&TRACKS, &WEIGHT, &FILE_WEIGHT, &SCRIPT, &FILE, &PROCESS]
}

pub static TRACKS: Table<Vec<Track>> = Table::of(&[
    ("track_interface", |t, a| tracks(t, TrackKind::Interface, a)),
    ("track_script", |t, a| tracks(t, TrackKind::Script, a)),
    ("track_file", |t, a| tracks(t, TrackKind::File, a)),
    ("track_process", |t, a| tracks(t, TrackKind::Process, a)),
]);

/// Reads the name of a tracker that has been defined.
pub fn reference(kind: TrackKind, args: &mut Args<'_, '_>) -> Parsed<Arc<Tracker>> {
    let name = args.text()?;
    args.context.trackers.get(&(kind, name.clone())).cloned().ok_or_else(|| {
        let known = args.context.config.trackers.iter().take(100).filter(|tracker| tracker.kind() == kind);
        let suggestion = nearest(&name, known.map(|tracker| tracker.name.as_str()));
        let remedy =
            suggestion.map_or("define it, or remove this line".into(), |name| format!("did you mean '{name}'?"));
        warning(format!("no {} named '{name}' is defined, so it is not tracked", kind.name()), remedy)
    })
}

fn tracks(into: &mut Vec<Track>, kind: TrackKind, args: &mut Args<'_, '_>) -> Parsed {
    let mut seen: HashSet<String> =
        into.iter().filter(|track| track.kind == kind).map(|track| track.name.clone()).collect();
    args.list(&mut |entry| {
        let (name, mut weight) = match kind {
            TrackKind::Interface => (entry.interface()?, Weight::default()),
            _ => reference(kind, entry).map(|tracker| (tracker.name.clone(), tracker.weight))?,
        };
        if entry.has("weight") {
            read_weight(&mut weight, 254, entry).unwrap_or_else(|problem| entry.report(problem));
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
    weight.reverse = args.has("reverse") || (weight.reverse && !args.has("noreverse") && !args.has("no_reverse"));
    args.has("noreverse");
    Ok(())
}

#[derive(Default)]
pub struct ScriptDraft {
    command: Option<Command>,
    user: Option<RunAs>,
    interval: Option<Duration>,
    timeout: Duration,
    rise: u32,
    fall: u32,
    starts_failed: bool,
}

pub static WEIGHT: Table<Weight> = Table::of(&[("weight", |w, a| read_weight(w, 254, a))]);
pub static FILE_WEIGHT: Table<Weight> = Table::of(&[("weight", |w, a| read_weight(w, i32::MAX, a))]);

pub static SCRIPT: Table<ScriptDraft> = Table::of(&[
    ("script", |s, a| command::line(a).map(|v| s.command = Some(v))),
    ("interval", |s, a| a.period().map(|v| s.interval = Some(v))),
    ("timeout", |s, a| a.seconds().map(|v| s.timeout = v)),
    ("rise", |s, a| a.number(1..=u32::MAX).map(|v| s.rise = v)),
    ("fall", |s, a| a.number(1..=u32::MAX).map(|v| s.fall = v)),
    ("user", |s, a| command::run_as(a).map(|v| s.user = Some(v)).map_err(|problem| problem.fatal())),
    ("init_fail", |s, a| a.flag().map(|v| s.starts_failed = v)),
]);

pub static FILE: Table<TrackedFile> = Table::of(&[
    ("file", |f, a| a.path().map(|v| f.path = v)),
    ("init_file", |f, a| {
        f.initial = Some(a.take_if(|word| word.parse().ok()).unwrap_or(0));
        f.overwrite = a.has("overwrite");
        Ok(())
    }),
]);

pub static PROCESS: Table<TrackedProcess> = Table::of(&[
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
    ("quorum", |p, a| a.number(1..=u32::MAX).map(|v| p.least = Some(v))),
    ("quorum_max", |p, a| a.number(0..=u32::MAX).map(|v| p.most = Some(v))),
    ("fork_delay", |p, a| a.seconds().map(|v| p.up_delay = v)),
    ("terminate_delay", |p, a| a.seconds().map(|v| p.down_delay = v)),
    ("delay", |p, a| a.seconds().map(|v| (p.up_delay, p.down_delay) = (v, v))),
]);

/// The name that heads a block. A name with no block is how a half-written file ends.
pub fn block_name(args: &mut Args<'_, '_>) -> Parsed<String> {
    if !args.has_block() {
        return Err(error(format!("'{}' needs a name and a block", args.keyword()), "add '{ ... }'"));
    }
    args.text()
}

pub fn define(kind: TrackKind, args: &mut Args<'_, '_>) -> Parsed {
    let name = block_name(args)?;
    if args.context.trackers.contains_key(&(kind, name.clone())) {
        return Err(warning(format!("'{name}' is already defined, so this block is skipped"), "rename or remove it"));
    }
    let mut weight = Weight { value: (kind != TrackKind::Script).into(), reverse: false };
    let subject = match kind {
        TrackKind::File => {
            let mut file = TrackedFile::default();
            args.block(&mut [&mut FILE.on(&mut file), &mut FILE_WEIGHT.on(&mut weight)]);
            file.path.has_root().then_some(Subject::File(file))
        }
        TrackKind::Process => {
            let mut process = TrackedProcess::default();
            args.block(&mut [&mut PROCESS.on(&mut process), &mut WEIGHT.on(&mut weight)]);
            (!process.words.is_empty()).then_some(Subject::Process(process))
        }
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
