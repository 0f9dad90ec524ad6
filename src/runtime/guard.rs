//! The guard: a process that has the daemon's addresses swept if the daemon dies or freezes.
//!
//! Its standard output is the worker's dead man's timer. Its standard input is a pipe, to which the supervisor writes the
//! worker's pid whenever it wakes, which is every few seconds once that timer has run out.
//!
//! `killall` and `pidof` must not take it for the daemon, and BusyBox's compare even the name of the executed file.
//! So `keepalivedctl` runs this code, and the guard has the daemon's binary open for the sweep.

use std::convert::Infallible;
use std::env;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::unistd::fexecve;

use super::program::EXIT_INVALID;
use crate::sys::dead_man;
use crate::sys::process::{self, Pid};
use crate::sys::spawn::environment_without;
use crate::sys::{shelf, signals};

pub const NAME: &CStr = c"vrrp-guard";
/// The only argument. Everything else is in the environment, where `pkill -f` does not look.
pub const FLAG: &str = "--guard";
/// The descriptor of the daemon's binary. With `_0`, `_1` and so on, the daemon's arguments.
pub const VARIABLE: &str = "KEEPALIVED_RS_GUARD";
/// The descriptor of the shelf, whose content a frozen supervisor would keep open.
pub const SHELF_VARIABLE: &str = "KEEPALIVED_RS_GUARD_SHELF";

const LOOK_MILLISECONDS: u16 = 3000;
/// How many looks in a row may find nothing. Counting looks lets the whole machine pause.
const PATIENCE: u32 = 3;

pub fn main() -> ExitCode {
    _ = prctl::set_name(NAME);
    let descriptors = [VARIABLE, SHELF_VARIABLE].map(|name| env::var(name).ok().and_then(|text| text.parse().ok()));
    let [Some(binary), shelf_end] = process::close_inherited(descriptors) else {
        eprintln!("{FLAG} is for the daemon's own use");
        return EXIT_INVALID.into();
    };
    let mut worker = 0;
    let mut silences = 0;
    loop {
        let is_looking = dead_man::has_run_out(io::stdout());
        if !is_looking {
            await_news();
        }
        if has_closed(if is_looking { LOOK_MILLISECONDS } else { 0 }) {
            break;
        }
        match last_heard() {
            Some(pid) => {
                worker = pid;
                silences = 0;
            }
            None if is_looking && dead_man::has_run_out(io::stdout()) => silences += 1,
            None => silences = 0,
        }
        if silences == PATIENCE {
            // It must not wake in the middle of the sweep. The next worker starts with an election.
            if worker > 0 {
                signals::send(worker, libc::SIGKILL);
            }
            sweep(&binary, shelf_end.as_ref(), c"--sweep=frozen");
        }
    }
    sweep(&binary, shelf_end.as_ref(), c"--sweep=died");
    ExitCode::SUCCESS
}

fn await_news() {
    let (lifeline, timer) = (io::stdin(), io::stdout());
    _ = poll(&mut [lifeline.as_fd(), timer.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN)), PollTimeout::NONE);
}

/// What is written during the wait does not end it.
fn has_closed(milliseconds: u16) -> bool {
    poll(&mut [PollFd::new(io::stdin().as_fd(), PollFlags::empty())], milliseconds) == Ok(1)
}

fn last_heard() -> Option<Pid> {
    let mut bytes = Vec::new();
    // While the other end is open, this ends in an error that says that there is no more.
    _ = io::stdin().read_to_end(&mut bytes);
    bytes.last_chunk().copied().map(Pid::from_ne_bytes)
}

fn sweep(binary: &File, shelf_end: Option<&File>, flag: &CStr) {
    if let Some(end) = shelf_end {
        shelf::clear(end.as_fd());
    }
    match process::fork() {
        Ok(Some(child)) => process::wait_for(child),
        Ok(None) => {
            _ = become_sweep(binary, flag);
            process::exit_at_once()
        }
        // With no process to be had, the sweep matters more than the guard.
        Err(_) => _ = become_sweep(binary, flag),
    }
}

fn become_sweep(binary: &File, flag: &CStr) -> io::Result<Infallible> {
    let mut arguments = vec![NAME.to_owned()];
    for word in (0..).map_while(|place| env::var_os(format!("{VARIABLE}_{place}"))) {
        arguments.push(CString::new(word.into_vec())?);
    }
    arguments.push(flag.to_owned());
    Ok(fexecve(binary, &arguments, &environment_without(VARIABLE))?)
}
