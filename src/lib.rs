//! VRRP failover and health-checked load balancing for Linux, configured by `keepalived.conf`.
//!
//! The interface is the three programs and their manual pages. This library offers only their entry
//! points; each takes the arguments that follow the program's name.

#[cfg(feature = "bfd")]
mod bfd;
mod check;
mod config;
mod control;
mod ctl;
mod daemon;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod genhash;
mod host;
mod lvs;
mod model;
mod notify;
mod plan;
mod runtime;
#[cfg(feature = "snmp")]
mod snmp;
mod sys;
mod track;
mod vrrp;

use std::ffi::OsString;
use std::process::ExitCode;

/// Runs keepalived(8). It forks, so call it before starting any thread or opening any file.
pub fn keepalived(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let mut arguments: Vec<OsString> = arguments.into_iter().collect();
    if arguments == [runtime::guard::FLAG] {
        return runtime::guard::main();
    }
    match arguments.iter().position(|argument| argument == "--genhash" || argument == "-T") {
        Some(position) => {
            arguments.remove(position);
            genhash::main(arguments)
        }
        None => daemon::main(arguments),
    }
}

/// Runs genhash(1).
pub fn genhash(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    genhash::main(arguments.into_iter().collect())
}

/// Runs keepalivedctl(8).
pub fn keepalivedctl(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let arguments: Vec<OsString> = arguments.into_iter().collect();
    if arguments == [runtime::guard::FLAG] { runtime::guard::main() } else { ctl::main(arguments) }
}
