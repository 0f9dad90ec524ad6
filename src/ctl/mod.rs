//! `keepalivedctl`.

mod arguments;
mod commands;
mod connection;
mod drain;
mod error;
mod locate;
mod summary;

use std::ffi::OsString;
use std::process::ExitCode;

use arguments::{Action, Format, USAGE};
use error::Error;

use crate::runtime::logger::printable;
use crate::runtime::program::{VERSION, say, usage_error};

pub fn main(arguments: Vec<OsString>) -> ExitCode {
    let invocation = match arguments::parse(arguments) {
        Ok(Action::Run(invocation)) => invocation,
        Ok(Action::Help) => return say(USAGE),
        Ok(Action::Version) => return say(&format!("keepalivedctl ({VERSION})")),
        Err(error) => return usage_error("keepalivedctl", &error),
    };
    if matches!(invocation.format, Format::Summary) {
        let (verdict, line) = summary::summarise(commands::fetch_status(&invocation));
        say(&printable(&line));
        return ExitCode::from(verdict as u8);
    }
    match commands::run(&invocation) {
        Ok(()) => ExitCode::SUCCESS,
        // A reader that has gone, such as head(1), ends the program quietly.
        Err(Error::OutputClosed) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("keepalivedctl: {}", printable(&error.to_string()));
            ExitCode::FAILURE
        }
    }
}
