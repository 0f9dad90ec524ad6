//! `keepalivedctl`.

mod arguments;
mod commands;
mod connection;
mod error;
mod locate;

use std::ffi::OsString;
use std::process::ExitCode;

use arguments::Action;

use arguments::USAGE;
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
