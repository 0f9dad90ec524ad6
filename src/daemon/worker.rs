//! The worker process, before and after the coordinator's loop.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use log::{Level, error, info, warn};

use super::coordinator::Coordinator;
use super::heartbeat::HeartbeatWriter;
use super::options::Options;
use super::store::Store;
use crate::model::job::Job;
use crate::plan::{Departure, Launch, Start};
use crate::runtime::logger::{self, Sinks};
use crate::runtime::program::{EXIT_FAILURE, EXIT_INVALID, VERSION};
use crate::runtime::watchdog::Watchdog;
use crate::sys::{describe, process};

/// The worker's exit status when it has handed over to a new binary.
pub const EXIT_RESTART: u8 = 75;
/// Its exit status when a VRRP thread has hung.
pub const EXIT_HUNG: u8 = 70;
const TIDY_WAIT: Duration = Duration::from_secs(1);
/// How long the message of a panic may take to be logged.
const LAST_WORD_SECONDS: u32 = 1;

/// What the supervisor gives a worker.
pub struct Parameters {
    pub program: PathBuf,
    pub start: Start,
    pub heartbeats: HeartbeatWriter,
    /// An error that the supervisor has left for the worker to log.
    pub unlogged: Option<String>,
}

/// Returns the exit status.
pub fn run(options: &Options, Parameters { program, start, heartbeats, unlogged }: Parameters) -> u8 {
    process::tune_allocator();
    process::raise_file_limit();
    abort_on_panic(options);
    let watchdog = Watchdog::default();
    if let Err(error) = logger::start(&options.log, &watchdog, Job::Log) {
        _ = writeln!(io::stderr(), "keepalived: cannot start the log thread: {}", describe(&error));
        return EXIT_FAILURE;
    }
    if let Some(line) = unlogged {
        error!("{line}");
    }
    info!("starting {VERSION} with {}", options.config.display());
    if options.snmp && !cfg!(feature = "snmp") {
        warn!("--snmp is ignored, because this build has no SNMP");
    }
    if options.vrrp_pid.is_some() || options.checkers_pid.is_some() || options.bfd_pid.is_some() {
        super::worker_pids::write(options, None, &watchdog);
    }
    let launch = Launch {
        start,
        pid: std::process::id(),
        program,
        config_file: options.config.clone(),
        config_id: options.id.clone(),
        keep_vrrp: options.keep_vrrp,
        keep_lvs: options.keep_lvs,
        log_addresses: options.log_addresses,
        no_bfd: options.no_bfd,
        identity: options.identity.clone(),
        identity_in_file: options.process.identity.clone(),
    };
    let status = match Coordinator::start(options, launch, watchdog.clone(), heartbeats) {
        Ok(coordinator) => leave(options, Box::leak(coordinator).run(), &watchdog),
        Err(error) => fail(options, &format!("cannot start: {}", describe(&error))),
    };
    // In a restart, each millisecond here is one without adverts, so the log has been flushed before.
    if status != EXIT_RESTART {
        log::logger().flush();
    }
    status
}

fn leave(options: &Options, departure: Departure, watchdog: &Watchdog<Job>) -> u8 {
    if !matches!(departure, Departure::Restart | Departure::Hung(_)) {
        let store = Store::of(options);
        _ = watchdog.within(TIDY_WAIT, Job::Store, move || store.tidy());
    }
    match departure {
        Departure::Stopped => {
            info!("stopped");
            0
        }
        Departure::Restart => EXIT_RESTART,
        Departure::Hung(job) => {
            error!("the thread '{job}' has hung, so the worker is ending");
            EXIT_HUNG
        }
        Departure::InvalidConfig { diagnostics } => {
            for line in diagnostics {
                tell_starter(options, &line);
            }
            fail(options, "not starting, because the configuration has errors");
            EXIT_INVALID
        }
        Departure::CannotStart { cause } => fail(options, &cause),
    }
}

fn fail(options: &Options, cause: &str) -> u8 {
    error!("{cause}");
    tell_starter(options, &format!("keepalived: {cause}"));
    EXIT_FAILURE
}

/// Whoever has started the daemon sees why it does not run, once.
fn tell_starter(options: &Options, line: &str) {
    if !options.log.console {
        _ = writeln!(io::stderr(), "{line}");
    }
}

/// A bug in any thread ends the whole worker, and the supervisor starts a sound one.
fn abort_on_panic(options: &Options) {
    let destinations = options.log.clone();
    std::panic::set_hook(Box::new(move |panic| {
        process::die_after(LAST_WORD_SECONDS);
        let line = format!("internal error: {}", logger::printable(&panic.to_string()));
        Sinks::new(&destinations).write_once(Level::Error, &line);
        std::process::abort();
    }));
}
