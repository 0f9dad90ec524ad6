//! What the three programs have in common on the command line.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

pub const VERSION: &str = concat!("keepalived-rs ", env!("CARGO_PKG_VERSION"));

pub const EXIT_FAILURE: u8 = 1;
/// Bad arguments, or a configuration with an error.
pub const EXIT_INVALID: u8 = 2;
/// `keepalived -t` found warnings.
pub const EXIT_WARNINGS: u8 = 5;

/// Prints a line. Unlike `println!`, it does not panic if the reader has gone.
pub fn say(text: &str) -> ExitCode {
    match writeln!(io::stdout(), "{text}") {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) => ExitCode::FAILURE,
    }
}

pub fn usage_error(program: &str, error: &dyn Display) -> ExitCode {
    eprintln!("{program}: {error}\nTry '{program} --help'.");
    EXIT_INVALID.into()
}
