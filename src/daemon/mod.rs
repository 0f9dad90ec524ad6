//! The daemon: a supervisor process, and a worker process whose main thread coordinates the rest.

mod changes;
pub mod coordinator;
mod host;
mod ledger;
pub mod network;
pub mod options;
mod pidfile;
mod placement;
mod processes;
mod requests;
mod routers;
mod services;
pub mod state;
mod supervisor;
mod trackers;
mod worker;

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use crate::config::diagnostic::Level;
use crate::runtime::program::{EXIT_FAILURE, EXIT_INVALID, EXIT_WARNINGS, VERSION, say, usage_error};
use crate::sys::describe;
use options::{Mode, Options, USAGE};

pub fn main(arguments: Vec<OsString>) -> ExitCode {
    let inheritance = supervisor::Inheritance::from_environment();
    let directory = inheritance
        .as_ref()
        .map_or_else(|| std::env::current_dir().unwrap_or("/".into()), |inherited| inherited.directory.clone());
    let options = match Options::parse(arguments, directory) {
        Ok(options) => options,
        Err(error) => return usage_error("keepalived", &error),
    };
    match &options.mode {
        Mode::Help => say(USAGE),
        Mode::Version => say(&format!(
            "{VERSION}{}{}",
            if cfg!(feature = "tls") { " +tls" } else { "" },
            if cfg!(feature = "smtp") { " +smtp" } else { "" }
        )),
        Mode::Signal(number) => say(&number.to_string()),
        Mode::Test(report) => test(&options, report.as_deref()),
        Mode::Run => supervisor::launch(&options, inheritance),
    }
}

/// `keepalived -t`.
fn test(options: &Options, report: Option<&Path>) -> ExitCode {
    let loaded = options.select(crate::config::load(&options.config_as_given, &options.id));
    let text: String = loaded.diagnostics.iter().map(|diagnostic| format!("{diagnostic}\n")).collect();
    let written = match report {
        Some(path) => fs::write(path, text),
        None if options.json => writeln!(io::stdout(), "{:#}", crate::config::json::loaded(&loaded)),
        None => io::stderr().write_all(text.as_bytes()),
    };
    if let Some(error) = written.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        eprintln!("keepalived: cannot write the report: {}", describe(&error));
        return EXIT_FAILURE.into();
    }
    let status = match loaded.worst() {
        Some(Level::Error) => EXIT_INVALID,
        Some(Level::Warning) => EXIT_WARNINGS,
        Some(Level::Note) | None => 0,
    };
    status.into()
}
