//! The supervisor's side of [`crate::runtime::guard`]: starting it, keeping it running and ending it.

use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd;

use super::options::Options;
use crate::runtime::guard::{FLAG, NAME, SHELF_VARIABLE, VARIABLE};
use crate::runtime::watchdog::BEAT;
use crate::sys::clock::Moment;
use crate::sys::dead_man::DeadMan;
use crate::sys::process::{self, Pid};
use crate::sys::spawn::environment_without;
use crate::sys::{shelf, signals};

/// The pipe's writing end. The guard acts once every copy has closed, or has fallen silent after the timer has run out.
pub struct Lifeline(File);

impl Lifeline {
    /// `worker` is 0 while there is none. A full pipe has enough in it already.
    pub fn tug(&self, worker: Pid) {
        _ = (&self.0).write(&worker.to_ne_bytes());
    }
}

pub struct Guard {
    pub lifeline: Lifeline,
    pub timer: Arc<DeadMan>,
    /// It is kept for the next guard, if this one is killed.
    far_end: OwnedFd,
    /// The daemon's binary on disk.
    program: PathBuf,
    pid: Option<Pid>,
    not_before: Moment,
    /// The `keepalivedctl` beside the daemon is too old to be a guard.
    needs_copy: bool,
}

impl Guard {
    pub fn new(program: &Path) -> io::Result<Guard> {
        let (far_end, near_end) = unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
        Ok(Guard {
            lifeline: Lifeline(near_end.into()),
            timer: Arc::new(DeadMan::new()?),
            far_end,
            program: program.into(),
            pid: None,
            not_before: Moment(0),
            needs_copy: false,
        })
    }

    /// Starts the guard if it is not running.
    pub fn tend(&mut self, options: &Options) {
        if self.pid.is_some() || Moment::now() < self.not_before {
            return;
        }
        self.not_before = Moment::now() + BEAT;
        match process::fork() {
            Ok(None) => {
                let Err(error) = self.become_guard(options);
                eprintln!("keepalived: cannot start the guard: {error}");
                process::exit_at_once()
            }
            forked => self.pid = forked.ok().flatten(),
        }
    }

    /// When `tend` has work.
    pub fn deadline(&self) -> Moment {
        if self.pid.is_some() { Moment::NEVER } else { self.not_before }
    }

    /// Call it for every child that has ended.
    pub fn take_end(&mut self, child: Pid, status: ExitStatus) {
        if self.pid.take_if(|pid| *pid == child).is_some() && status.code().is_some() && !self.needs_copy {
            self.needs_copy = true;
            self.not_before = Moment(0);
        }
    }

    /// Ends the guard with no sweep.
    pub fn dismiss(&mut self) {
        if let Some(pid) = self.pid.take() {
            signals::send(pid, libc::SIGKILL);
            process::wait_briefly_for(pid);
        }
        self.not_before = Moment(0);
    }

    fn become_guard(&self, options: &Options) -> io::Result<Infallible> {
        _ = nix::sys::prctl::set_name(NAME);
        // A signal to the daemon's process group must not reach it.
        unistd::setsid()?;
        _ = process::detach_stdio(options.log.console);
        unistd::dup2_stdin(&self.far_end)?;
        unistd::dup2_stdout(&*self.timer)?;
        let binary = File::open("/proc/self/exe").or_else(|_| File::open(&self.program))?;
        fcntl(&binary, FcntlArg::F_SETFD(FdFlag::empty()))?;
        let mut environment = environment_without(VARIABLE);
        environment.retain(|variable| !variable.as_bytes().starts_with(VARIABLE.as_bytes()));
        environment.push(CString::new(format!("{VARIABLE}={}", binary.as_raw_fd()))?);
        if let Some(end) = shelf::receiving_end() {
            fcntl(end, FcntlArg::F_SETFD(FdFlag::empty()))?;
            environment.push(CString::new(format!("{SHELF_VARIABLE}={}", end.as_raw_fd()))?);
        }
        super::identity::bequeath(options, &mut environment)?;
        for (place, word) in sweep_arguments(options).iter().enumerate() {
            environment.push(CString::new([format!("{VARIABLE}_{place}=").as_bytes(), word.as_bytes()].concat())?);
        }
        let arguments = [NAME.to_owned(), CString::new(FLAG)?];
        let execute = |file: &File| unistd::fexecve(file, &arguments, &environment);
        if !self.needs_copy
            && let Some(ctl) = trusted(&self.program.with_file_name("keepalivedctl"), &binary)
        {
            _ = execute(&ctl);
        }
        // A copy in memory has another name, too.
        if let Ok(copy) = copy_of(&binary) {
            _ = execute(&copy);
        }
        Ok(execute(&binary)?)
    }
}

/// The daemon's own arguments, with the paths made absolute.
fn sweep_arguments(options: &Options) -> Vec<OsString> {
    let mut arguments = options.arguments.clone();
    arguments.extend(["-p".into(), options.pid_file.clone().into()]);
    arguments.extend(options.log.file.iter().flat_map(|path| ["-g".into(), path.into()]));
    arguments
}

/// The program at `path`, if only the owner of the daemon's binary can have put it there.
fn trusted(path: &Path, binary: &File) -> Option<File> {
    let file = File::open(path).ok()?;
    let about = file.metadata().ok()?;
    (about.uid() == binary.metadata().ok()?.uid() && about.mode() & libc::S_IWOTH == 0).then_some(file)
}

fn copy_of(mut binary: &File) -> io::Result<File> {
    let mut copy = File::from(memfd_create(NAME, MFdFlags::MFD_CLOEXEC)?);
    io::copy(&mut binary, &mut copy)?;
    Ok(copy)
}
