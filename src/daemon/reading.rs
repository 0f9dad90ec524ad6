//! Reads the configuration as the command line asks, and waits for files that are being written.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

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
const RETRY: Duration = Duration::from_millis(50);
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
        self.read_on(&mut System::default())
    }

    pub fn read_settled(&self, reload: &Reload, pulse: &Pulse) -> Loaded {
        settle(reload, pulse, &|system| self.read_on(system))
    }

    fn read_on(&self, system: &mut System) -> Loaded {
        system.needs_every_include = self.all_config;
        system.looks_for_ipvs = self.looks_for_ipvs;
        let mut loaded = config::load_on(system, &self.path, &self.id);
        let snmp = &mut loaded.config.global.snmp;
        snmp.socket = self.snmp_socket.clone().or(snmp.socket.take());
        if self.snmp {
            *snmp = Snmp { vrrp: true, checker: true, rfcv2: true, rfcv3: true, ..snmp.clone() };
        }
        self.halves.select(loaded)
    }
}

/// Reads until the files have stopped changing, or for `LONGEST_WAIT`.
fn settle(reload: &Reload, pulse: &Pulse, read: &dyn Fn(&mut System) -> Loaded) -> Loaded {
    let give_up = Moment::now() + LONGEST_WAIT;
    loop {
        let mut system = System::default();
        let loaded = read(&mut system);
        if Moment::now() >= give_up {
            return loaded;
        }
        let youngest = loaded.sources.read.iter().map(|path| age_of(path)).min().unwrap_or(Duration::MAX);
        pulse.beat();
        thread::sleep(quiet_needed(&loaded, reload).saturating_sub(youngest));
        // In this order: what a writer adds just before it closes must still be seen.
        let is_open = loaded.sources.read.iter().any(|path| age_of(path) < LONGEST_WAIT && files::has_writer(path));
        if !is_open && !system.has_a_file_changed() {
            return loaded;
        }
        thread::sleep(RETRY);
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

/// The time since a regular file was last written.
fn age_of(path: &Path) -> Duration {
    let modified = fs::metadata(path).ok().filter(Metadata::is_file).and_then(|about| about.modified().ok());
    modified.map_or(Duration::MAX, |time| time.elapsed().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_ends_just_after_the_read_is_not_missed() {
        let path = std::env::temp_dir().join(format!("keepalived-reading-{}", std::process::id()));
        let service = |port| format!("virtual_server 192.0.2.100 {port} {{\nreal_server 192.0.2.2 80\n}}\n");
        for is_signalled in [true, false] {
            fs::write(&path, service(80)).unwrap();
            let reload = Reload { running: Default::default(), is_signalled };
            let loaded = settle(&reload, &Pulse::new(), &|system| {
                let loaded = config::load_on(system, &path, "a");
                if loaded.config.servers.len() == 1 {
                    fs::write(&path, service(80) + &service(81)).unwrap();
                }
                loaded
            });
            assert_eq!(loaded.config.servers.len(), 2);
        }
        fs::remove_file(path).unwrap();
    }
}
