//! The daemon's processes. A launcher starts the supervisor, which starts a worker, whose main thread
//! carries out what `plan` decides.

mod binary;
mod coordinator;
mod core_dump;
mod effects;
mod errands;
mod guard;
mod heartbeat;
mod identity;
mod launcher;
mod options;
mod pidfile;
mod reading;
mod reload_files;
mod run_files;
mod store;
mod supervisor;
mod sweep;
mod systemd;
mod threads;
mod worker;
mod worker_pids;

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use crate::config::diagnostic::Level;
use crate::runtime::program::{EXIT_FAILURE, EXIT_INVALID, EXIT_WARNINGS, VERSION, say, usage_error};
use crate::sys::describe;
use options::{Mode, Options, USAGE};
use sweep::Occasion;

pub fn main(arguments: Vec<OsString>) -> ExitCode {
    let handover = binary::Handover::from_environment();
    let directory = match &handover {
        Some(handover) => handover.directory.clone(),
        None => std::env::current_dir().unwrap_or("/".into()),
    };
    let mut options = match Options::parse(arguments, directory) {
        Ok(options) => options,
        Err(error) => return usage_error("keepalived", &error),
    };
    match &options.mode {
        Mode::Help => say(USAGE),
        Mode::Version => version(),
        Mode::Signal(number) => say(&number.to_string()),
        Mode::Test(report) => launcher::in_child(|| test(&options, report.as_deref())).into(),
        Mode::Sweep(Occasion::Asked) => match identity::establish(&mut options) {
            Ok(()) => {
                if options.config != Path::new(options::USUAL_CONFIG) && !options.config.exists() {
                    eprintln!(
                        "keepalived: {} is missing, so if it named a daemon, add -p with that one's pid file",
                        options.config.display()
                    );
                }
                sweep::run(&options, Occasion::Asked).into()
            }
            Err(error) => {
                eprintln!("keepalived: {error}");
                EXIT_FAILURE.into()
            }
        },
        &Mode::Sweep(occasion) => {
            identity::inherit(&mut options);
            sweep::run(&options, occasion).into()
        }
        Mode::Run => launcher::launch(&mut options, handover),
    }
}

/// Other programs read keepalived's form from standard error: the second word, and whether there is JSON.
fn version() -> ExitCode {
    let options = "configure options: --enable-json --enable-regex\n\nConfig options:  NFTABLES LVS REGEX VRRP VRRP_AUTH VRRP_VMAC JSON";
    _ = writeln!(io::stderr(), "Keepalived v2.2.7 (compatible implementation: {VERSION})\n\n{options}\n");
    let tls = if cfg!(feature = "tls") { " +tls" } else { "" };
    let smtp = if cfg!(feature = "smtp") { " +smtp" } else { "" };
    say(&format!("{VERSION}{tls}{smtp}"))
}

/// `keepalived -t`.
fn test(options: &Options, report: Option<&Path>) -> u8 {
    let mut reader = reading::Reader::of(options);
    reader.path = options.config_as_given.clone();
    reader.looks_for_ipvs = true;
    let loaded = reader.read();
    let text: String = loaded.diagnostics.iter().map(|diagnostic| format!("{diagnostic}\n")).collect();
    let written = match report {
        Some(path) => fs::write(path, text),
        None if options.json => writeln!(io::stdout(), "{:#}", crate::config::json::loaded(&loaded)),
        None => io::stderr().write_all(text.as_bytes()),
    };
    if let Some(error) = written.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        eprintln!("keepalived: cannot write the report: {}", describe(&error));
        return EXIT_FAILURE;
    }
    match loaded.worst() {
        Some(Level::Error) => EXIT_INVALID,
        Some(Level::Warning) => EXIT_WARNINGS,
        Some(Level::Note) | None => 0,
    }
}
