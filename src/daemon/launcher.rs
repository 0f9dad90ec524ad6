//! From the command line to the supervisor: the checks, the pid file, and going into the background.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::ExitCode;

use super::binary::{self, Handover};
use super::options::Options;
use super::supervisor::Supervisor;
use super::{core_dump, identity, pidfile};
use crate::plan::Start;
use crate::runtime::logger::Sinks;
use crate::runtime::program::EXIT_FAILURE;
use crate::sys::{describe, process, shelf, signals};

/// Each with its bit, from capabilities(7).
const CAPABILITIES: [(&str, u8); 2] = [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13)];

#[derive(Debug, thiserror::Error)]
enum LaunchError {
    #[error("it lacks {}; run it as root, or grant CAP_NET_ADMIN and CAP_NET_RAW (-t needs neither)", .0.join(" and "))]
    Unprivileged(Vec<&'static str>),
    #[error("cannot open the log file {}: {}", path.display(), describe(cause))]
    LogFile { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    PidFile(#[from] pidfile::LockError),
    #[error("cannot start: {}", describe(.0))]
    Io(#[from] io::Error),
    #[error("the daemon ended before it was running")]
    NoVerdict,
}

pub fn launch(options: &mut Options, handover: Option<Handover>) -> ExitCode {
    match try_launch(options, handover) {
        Ok(status) => status.into(),
        Err(cause) => {
            eprintln!("keepalived: {cause}");
            EXIT_FAILURE.into()
        }
    }
}

fn try_launch(options: &mut Options, handover: Option<Handover>) -> Result<u8, LaunchError> {
    let [inherited_lock, shelved] =
        process::close_inherited(handover.map_or([None, None], |handover| [Some(handover.lock), handover.shelved]));
    shelf::open()?;
    if let Some(file) = shelved {
        _ = shelf::put(file.as_raw_fd());
    }
    signals::ignore_strays();
    let program = binary::locate(&options.directory);
    if inherited_lock.is_some() {
        identity::inherit(options);
    } else {
        check_privileges()?;
        identity::establish(options)?;
        identity::make_pid_folders(options);
    }
    if let Some(name) = &options.process.process_name {
        process::set_name(name);
    }
    if let Some(mask) = options.umask.or(options.process.umask) {
        process::set_umask(mask);
    }
    if let Some(lock) = inherited_lock {
        return Ok(Supervisor::new(options, program, lock, None)?.run(Start::Restart));
    }
    if let Some(path) = &options.log.file {
        Sinks::open_file(path).map_err(|cause| LaunchError::LogFile { path: path.clone(), cause })?;
    }

    let lock = pidfile::lock(&options.pid_file)?;
    if let Err(error) = set_up_core_dumps(options) {
        eprintln!("keepalived: cannot set up core dumps: {}", describe(&error));
    }
    if options.foreground {
        return Ok(Supervisor::new(options, program, lock, None)?.run(Start::First));
    }
    let (verdict, launcher) = io::pipe()?;
    if process::fork()?.is_some() {
        drop((launcher, lock));
        return await_verdict(verdict);
    }
    drop(verdict);
    nix::unistd::setsid().map_err(io::Error::from)?;
    std::env::set_current_dir("/")?;
    Ok(Supervisor::new(options, program, lock, Some(launcher))?.run(Start::First))
}

/// Runs `work` in a child, and returns its status without waiting long for its end. A thread that it has left
/// on a dead file system can keep a process from ever ending.
pub fn in_child(work: impl Fn() -> u8) -> u8 {
    let Ok((verdict, mut writer)) = io::pipe() else { return work() };
    match process::fork() {
        Err(_) => work(),
        Ok(None) => {
            _ = nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL);
            let status = work();
            _ = process::detach_stdio(false);
            _ = writer.write(&[status]);
            process::exit_at_once()
        }
        Ok(Some(child)) => {
            drop(writer);
            let status = await_verdict(verdict).unwrap_or(EXIT_FAILURE);
            process::wait_briefly_for(child);
            status
        }
    }
}

fn set_up_core_dumps(options: &Options) -> io::Result<()> {
    if options.core_dump {
        core_dump::allow()?;
    }
    options.core_pattern.as_ref().map_or(Ok(()), |pattern| core_dump::set_pattern(pattern, options))
}

fn check_privileges() -> Result<(), LaunchError> {
    let held = process::capabilities().unwrap_or(u64::MAX);
    let missing: Vec<&str> =
        CAPABILITIES.iter().filter(|(_, bit)| held & (1 << bit) == 0).map(|(name, _)| *name).collect();
    if missing.is_empty() { Ok(()) } else { Err(LaunchError::Unprivileged(missing)) }
}

/// The worker prints its own reason for not starting, since it still has the launcher's standard error.
fn await_verdict(mut verdict: PipeReader) -> Result<u8, LaunchError> {
    let mut status = [0];
    verdict.read_exact(&mut status).map_err(|_| LaunchError::NoVerdict)?;
    Ok(status[0])
}
