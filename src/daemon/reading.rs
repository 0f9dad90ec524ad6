//! Reads the configuration as the command line asks, and waits for files that are being written.

use std::fs::{self, Metadata};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, SystemTime};

use super::options::{Halves, Options};
use crate::config::{self, Loaded, System};
use crate::model::config::{Config, Snmp};
use crate::plan::Reload;
use crate::runtime::watchdog::Pulse;
use crate::sys::clock::Moment;
use crate::sys::files;

/// How long the files must have been left alone: usually, and if they look half written.
const QUIET: Duration = Duration::from_millis(100);
const DOUBTFUL_QUIET: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct Reader {
    pub path: PathBuf,
    id: String,
    halves: Halves,
    all_config: bool,
    pub looks_for_ipvs: bool,
    snmp: bool,
    snmp_socket: Option<String>,
}

impl Reader {
    pub fn of(options: &Options) -> Reader {
        Reader {
            path: options.config.clone(),
            id: options.id.clone(),
            halves: options.halves,
            all_config: options.all_config,
            looks_for_ipvs: false,
            snmp: options.snmp,
            snmp_socket: options.snmp_socket.clone(),
        }
    }

    pub fn read(&self) -> Loaded {
        let mut system = System::default();
        system.needs_every_include = self.all_config;
        system.looks_for_ipvs = self.looks_for_ipvs;
        let mut loaded = config::load_on(&system, &self.path, &self.id);
        let snmp = &mut loaded.config.global.snmp;
        snmp.socket = self.snmp_socket.clone().or(snmp.socket.take());
        if self.snmp {
            *snmp = Snmp { vrrp: true, checker: true, rfcv2: true, rfcv3: true, ..snmp.clone() };
        }
        self.halves.select(loaded)
    }

    /// Reads until the files have stopped changing, or for `LONGEST_WAIT`.
    pub fn read_settled(&self, reload: &Reload, pulse: &Pulse) -> Loaded {
        let give_up = Moment::now() + LONGEST_WAIT;
        loop {
            let began = Moment::now();
            let loaded = self.read();
            let found = Writes::to(&loaded);
            // A write that came during the read may have been missed in part.
            let wait = quiet_needed(&loaded, reload).max(Moment::now() - began).saturating_sub(found.age());
            if (wait.is_zero() && !found.is_open) || Moment::now() >= give_up {
                return loaded;
            }
            pulse.beat();
            thread::sleep(wait.clamp(Duration::from_millis(if found.is_open { 50 } else { 1 }), DOUBTFUL_QUIET));
            if !found.is_open && Writes::to(&loaded) == found {
                return loaded;
            }
        }
    }
}

/// A signal may come from a program that is still writing. An operator's command is taken at its word,
/// unless it would be refused.
fn quiet_needed(loaded: &Loaded, reload: &Reload) -> Duration {
    let size = |config: &Config| {
        let servers: usize = config.servers.iter().map(|service| service.servers.len()).sum();
        [config.instances.len(), config.groups.len(), config.servers.len(), servers]
    };
    let has_shrunk = size(&loaded.config).iter().zip(size(&reload.running)).any(|(new, old)| *new < old);
    let is_broken = loaded.has_errors() || loaded.sources.flaw(&Default::default()).is_some();
    match reload.is_signalled {
        _ if is_broken => DOUBTFUL_QUIET,
        true if has_shrunk => DOUBTFUL_QUIET,
        true => QUIET,
        false => Duration::ZERO,
    }
}

/// What the file system says of the writing of a configuration's files.
#[derive(Default, PartialEq)]
struct Writes {
    last: Option<SystemTime>,
    /// One of them is open for writing.
    is_open: bool,
}

impl Writes {
    fn to(loaded: &Loaded) -> Writes {
        let mut writes = Writes::default();
        for path in &loaded.sources.read {
            let Some(about) = fs::metadata(path).ok().filter(Metadata::is_file) else { continue };
            let modified = about.modified().ok();
            writes.last = writes.last.max(modified);
            let is_recent = modified.is_some_and(|time| time.elapsed().unwrap_or_default() < LONGEST_WAIT);
            writes.is_open |= is_recent && files::has_writer(path);
        }
        writes
    }

    fn age(&self) -> Duration {
        self.last.map_or(Duration::MAX, |time| time.elapsed().unwrap_or_default())
    }
}
