//! The worker process from its first step to the coordinator's loop.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use log::{error, info, warn};

use super::coordinator::Coordinator;
use super::options::{Options, RUN_DIRECTORY};
use super::supervisor::Start;
use crate::config::diagnostic::Level;
use crate::config::{self, Loaded};
use crate::runtime::logger;
use crate::runtime::logger::Sinks;
use crate::runtime::program::{EXIT_FAILURE, EXIT_INVALID, VERSION};
use crate::sys::{describe, files, process};

/// Returns the exit status.
pub fn run(options: &Options, program: PathBuf, start: Start) -> u8 {
    process::tune_allocator();
    process::raise_file_limit();
    abort_on_panic(options);
    let status = match logger::start(&options.log) {
        Ok(()) => work(options, program, start),
        Err(error) => fail(options, &format!("cannot start the log thread: {}", describe(&error))),
    };
    log::logger().flush();
    status
}

fn work(options: &Options, program: PathBuf, start: Start) -> u8 {
    info!("starting {VERSION} with {}", options.config.display());
    options.ignored.iter().for_each(|flag| warn!("{flag} is not supported, and is ignored"));
    prepare_run_directory().unwrap_or_else(|cause| {
        error!("cannot use {RUN_DIRECTORY}: {cause}; keepalivedctl and recovery from a crash need it")
    });
    let loaded = load(options, start);
    if loaded.has_errors() {
        if !options.log.console {
            loaded.diagnostics.iter().for_each(|diagnostic| _ = writeln!(std::io::stderr(), "{diagnostic}"));
        }
        fail(options, "not starting, because the configuration has errors");
        return EXIT_INVALID;
    }
    for path in &options.worker_pid_files {
        let written = files::replace(path, format!("{}\n", std::process::id()).as_bytes());
        written.unwrap_or_else(|error| warn!("cannot write {}: {}", path.display(), describe(&error)));
    }
    match Coordinator::start(options, program, start, loaded) {
        Ok(coordinator) => coordinator.run(),
        Err(cause) => fail(options, &cause),
    }
}

/// After a crash, the file may hold edits that nobody has asked to load, or that were refused.
fn load(options: &Options, start: Start) -> Loaded {
    let stored = || Some(config::load_expanded(&options.config, &fs::read_to_string(options.run_file("config")).ok()?));
    let carried = matches!(start, Start::Warm | Start::Cold).then(stored).flatten();
    let loaded =
        carried.inspect(|_| info!("carrying on with the configuration that was running")).unwrap_or_else(|| {
            let loaded = config::load(&options.config, &options.id);
            log_diagnostics(&loaded);
            (loaded.has_errors() && start == Start::Upgrade).then(stored).flatten().unwrap_or(loaded)
        });
    options.select(loaded)
}

pub fn log_diagnostics(loaded: &Loaded) {
    for diagnostic in &loaded.diagnostics {
        let level = match diagnostic.level {
            Level::Note => log::Level::Info,
            Level::Warning => log::Level::Warn,
            Level::Error => log::Level::Error,
        };
        log::log!(level, "{}: {}", diagnostic.place(), diagnostic.message);
    }
}

/// What is stored there is acted on, so nobody else may be able to write to it.
fn prepare_run_directory() -> Result<(), String> {
    DirBuilder::new().mode(0o700).recursive(true).create(RUN_DIRECTORY).map_err(|error| describe(&error))?;
    let about = fs::metadata(RUN_DIRECTORY).map_err(|error| describe(&error))?;
    if about.mode() & 0o022 == 0 { Ok(()) } else { Err("others can write to it".into()) }
}

fn fail(options: &Options, cause: &str) -> u8 {
    error!("{cause}");
    if !options.log.console {
        _ = writeln!(std::io::stderr(), "keepalived: {cause}");
    }
    EXIT_FAILURE
}

/// A bug in any thread ends the whole worker, and the supervisor starts a sound one.
fn abort_on_panic(options: &Options) {
    let destinations = options.log.clone();
    std::panic::set_hook(Box::new(move |panic| {
        let line = format!("internal error: {}", logger::printable(&panic.to_string()));
        Sinks::new(&destinations).write_unless_stuck(log::Level::Error, crate::sys::clock::unix_time(), &line);
        std::process::abort();
    }));
}
