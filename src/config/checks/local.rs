//! The keywords of the checks that ask this machine: `MISC_CHECK`, `FILE_CHECK` and `BFD_CHECK`.

use std::path::PathBuf;
use std::time::Duration;

use super::Common;
use crate::config::args::{Args, Parsed};
use crate::config::command;
use crate::config::diagnostic::{Problem, warning};
use crate::config::table::Table;
use crate::config::tracking::{read_weight, reference};
use crate::model::config::{Command, FileCheck, Method, MiscCheck, RunAs, Subject, TrackKind, Weight};

#[derive(Default)]
pub struct MiscDraft {
    command: Option<Command>,
    user: Option<RunAs>,
    timeout: Duration,
    dynamic: bool,
}

pub static MISC: Table<MiscDraft> = Table::of(&[
    ("misc_path", |m, a| command::line(a).map(|v| m.command = Some(v))),
    ("misc_timeout", |m, a| a.seconds().map(|v| m.timeout = v)),
    ("misc_dynamic", |m, a| a.flag().map(|v| m.dynamic = v)),
    ("user", |m, a| command::run_as(a).map(|v| m.user = Some(v)).map_err(Problem::fatal)),
]);

pub(super) fn misc(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut draft = MiscDraft::default();
    common.read_block(args, &mut MISC.on(&mut draft));
    common.script_timeout = draft.timeout;
    let Some(mut command) = draft.command else {
        return Err(warning("this MISC_CHECK is ignored, because it has no misc_path", "add one"));
    };
    command.run_as = draft.user;
    Ok(Method::Misc(Box::new(MiscCheck { command, dynamic: draft.dynamic })))
}

#[derive(Default)]
pub struct FileDraft {
    path: Option<PathBuf>,
    weight: Option<Weight>,
}

pub static FILE: Table<FileDraft> = Table::of(&[
    ("track_file", track_file),
    // keepalived changes the weight with or without this.
    ("dynamic", |_, a| a.flag().map(drop)),
    ("weight", |f, a| read_weight(f.weight.insert(Weight::default()), i32::MAX, a)),
]);

fn track_file(draft: &mut FileDraft, args: &mut Args<'_, '_>) -> Parsed {
    let tracker = reference(TrackKind::File, args)?;
    if let Subject::File(file) = &tracker.subject {
        draft.path = Some(file.path.clone());
        draft.weight = draft.weight.or(Some(tracker.weight));
    }
    Ok(())
}

pub(super) fn file(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut draft = FileDraft::default();
    common.read_block(args, &mut FILE.on(&mut draft));
    let Some(path) = draft.path else {
        return Err(warning("this FILE_CHECK is ignored, because it has no track_file", "add one"));
    };
    Ok(Method::File(FileCheck { path, weight: draft.weight.unwrap_or_default() }))
}

pub static BFD: Table<Option<String>> = Table::of(&[("name", |name, a| {
    let tracker = reference(TrackKind::Bfd, a)?;
    if matches!(&tracker.subject, Subject::Bfd(bfd) if !bfd.for_checks) {
        return Err(warning(format!("'{}' is for VRRP only", tracker.name), "add 'checker' to it"));
    }
    *name = Some(tracker.name.clone());
    Ok(())
})]);

pub(super) fn bfd(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut name = None;
    common.read_block(args, &mut BFD.on(&mut name));
    name.map(Method::Bfd).ok_or_else(|| warning("this BFD_CHECK is ignored, because it has no usable name", "add one"))
}
