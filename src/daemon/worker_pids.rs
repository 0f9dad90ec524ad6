//! The pid files of keepalived's VRRP, checker and BFD processes. The one worker stands for all.

use std::fs;
use std::path::Path;
use std::time::Duration;

use log::warn;

use super::options::Options;
use crate::model::config::{Config, TrackKind};
use crate::model::job::Job;
use crate::runtime::watchdog::Watchdog;
use crate::sys::{describe, files, procfs};

const READABLE_BY_ALL: u32 = 0o644;
const WAIT: Duration = Duration::from_millis(250);

/// A file that `-r` or `-c` names is always written, and a default one while its half has work. Each
/// configuration renews them, since Octavia takes an older file to mean that a reload is still to come.
pub fn write(options: &Options, config: Option<&Config>, watchdog: &Watchdog<Job>) {
    let has_vrrp = config.is_some_and(|config| !config.instances.is_empty());
    let has_checks = config.is_some_and(|config| !config.servers.is_empty());
    let has_bfd = config.is_some_and(|config| config.trackers.iter().any(|spec| spec.kind() == TrackKind::Bfd));
    let halves = [
        (options.vrrp_pid.clone(), options.identity.pid_file("vrrp"), has_vrrp),
        (options.checkers_pid.clone(), options.identity.pid_file("checkers"), has_checks),
        (options.bfd_pid.clone(), options.identity.pid_file("bfd"), has_bfd),
    ];
    let written = watchdog.within(WAIT, Job::PidFiles, move || {
        for (named, default, has_work) in halves {
            match named {
                Some(path) => record(&path),
                None if is_another_daemon_s(&default) => {}
                None if has_work => record(&default),
                None => _ = fs::remove_file(default),
            }
        }
    });
    if let Err(error) = written {
        warn!("cannot write the worker's pid: {}", describe(&error));
    }
}

/// Call it once the worker has ended.
pub fn remove(options: &Options) {
    for (named, name) in [(&options.vrrp_pid, "vrrp"), (&options.checkers_pid, "checkers"), (&options.bfd_pid, "bfd")] {
        let unused = || Some(options.identity.pid_file(name)).filter(|path| !is_another_daemon_s(path));
        if let Some(path) = named.clone().or_else(unused) {
            _ = fs::remove_file(path);
        }
    }
}

fn record(path: &Path) {
    if let Err(error) = files::replace(path, format!("{}\n", std::process::id()).as_bytes(), READABLE_BY_ALL) {
        warn!("cannot write {}: {}", path.display(), describe(&error));
    }
}

fn is_another_daemon_s(path: &Path) -> bool {
    let pid = fs::read_to_string(path).ok().and_then(|text| text.trim().parse::<u32>().ok());
    pid.is_some_and(|pid| pid != std::process::id() && procfs::name_of(pid.cast_signed()).is_some())
}
