//! The daemon's processes. A launcher starts the supervisor, which starts a worker, whose main thread
//! carries out what `plan` decides.

mod binary;
mod coordinator;
mod effects;
mod errands;
mod heartbeat;
mod launcher;
mod options;
mod pidfile;
mod store;
mod supervisor;
mod systemd;
mod threads;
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
    let handover = binary::Handover::from_environment();
    let directory = match &handover {
        Some(handover) => handover.directory.clone(),
        None => std::env::current_dir().unwrap_or("/".into()),
    };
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
        Mode::Test(report) => launcher::in_child(|| test(&options, report.as_deref())).into(),
        Mode::Run => launcher::launch(&options, handover),
    }
}

/// `keepalived -t`.
fn test(options: &Options, report: Option<&Path>) -> u8 {
    let loaded = options.halves.select(crate::config::load(&options.config_as_given, &options.id));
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
