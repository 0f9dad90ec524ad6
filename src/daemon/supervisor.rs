//! The small, single-threaded process whose pid users know.
//!
//! It passes signals on, starts the worker again after a crash or a hang, and executes a new binary for
//! `keepalivedctl restart`. It waits for nothing but its poll, so even its log lines are written by others.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use log::Level;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::Signal;

use super::guard::Guard;
use super::heartbeat::{self, Heartbeat, HeartbeatReader, HeartbeatWriter};
use super::options::Options;
use super::sweep::{self, Occasion};
use super::systemd::{self, NotifyState};
use super::worker::{self, EXIT_HUNG, EXIT_RESTART, Parameters};
use super::{binary, core_dump, pidfile, worker_pids};
use crate::model::script::Exit;
use crate::plan::Start;
use crate::runtime::logger::Sinks;
use crate::runtime::program::EXIT_FAILURE;
use crate::runtime::watchdog::BEAT;
use crate::sys::clock::Moment;
use crate::sys::dead_man::{self, DeadMan};
use crate::sys::process::{self, Pid};
use crate::sys::signals::{self, Signals};
use crate::sys::{describe, folder_watch, procfs};

/// How often a worker is looked at once its timer has run out.
const LOOK: Duration = Duration::from_secs(3);
/// How often a worker is looked for in /proc when it has asked for that.
const CLOSE_LOOK: Duration = Duration::from_millis(100);
/// How many looks in a row may find none. Counting looks lets the whole machine pause.
const PATIENCE: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// The longest pause, and how long a worker must last for the pauses to start again from none.
const STABLE: Duration = Duration::from_secs(30);
/// How long the child of `delegate` may take.
const ERRAND_SECONDS: u32 = 2;

/// A SIGHUP that no worker has acted on yet.
#[derive(Clone, Copy, PartialEq)]
enum Reload {
    None,
    Owed,
    /// It has been sent to a second worker. It is not sent to a third, in case it is what ends them.
    Repeated,
}

pub struct Supervisor<'a> {
    options: &'a Options,
    program: PathBuf,
    lock: File,
    signals: Signals,
    guard: Guard,
    launcher: Option<PipeWriter>,
    /// Until then, a worker that ends is a start that has failed.
    has_run: bool,
    /// A worker has been ready since this program was executed.
    is_ready: bool,
    stopping: bool,
    reload: Reload,
    /// The pause before the next worker.
    pause: Duration,
    /// When the last worker ended.
    worker_ended_at: Option<Moment>,
    /// An error for the next worker to log.
    unlogged: Option<String>,
    /// The children of `delegate` that are running.
    errands: Vec<Pid>,
}

enum Forked {
    Supervisor(Pid, HeartbeatReader),
    Worker(HeartbeatWriter),
}

struct Ending {
    exit: Exit,
    /// It was heard from until the end.
    was_prompt: bool,
    lasted: Duration,
    /// It was started only to clean up.
    was_last: bool,
}

enum Next {
    Worker(Start),
    Exit(u8),
}

impl<'a> Supervisor<'a> {
    pub fn new(options: &'a Options, program: PathBuf, lock: File, launcher: Option<PipeWriter>) -> io::Result<Self> {
        let watched = [&signals::COMMANDS[..], &[libc::SIGCHLD]].concat();
        signals::block(&watched)?;
        signals::block(&[folder_watch::SIGNAL])?;
        prctl::set_child_subreaper(true)?;
        pidfile::record(&lock)?;
        Ok(Supervisor {
            options,
            guard: Guard::new(&program)?,
            program,
            lock,
            signals: Signals::new(&watched)?,
            launcher,
            has_run: false,
            is_ready: false,
            stopping: false,
            reload: Reload::None,
            pause: Duration::ZERO,
            worker_ended_at: None,
            unlogged: None,
            errands: Vec::new(),
        })
    }

    /// Returns the exit status, in the worker as well as in the supervisor.
    pub fn run(mut self, mut start: Start) -> u8 {
        self.has_run = start != Start::First;
        loop {
            self.guard.tend(self.options);
            let ending = match fork_worker(&self.guard.timer) {
                Ok(Forked::Worker(heartbeats)) => return self.become_worker(start, heartbeats),
                Ok(Forked::Supervisor(pid, heartbeats)) => self.watch(pid, heartbeats),
                Err(error) => {
                    let exit = Exit::Starved(describe(&error));
                    Ending { exit, was_prompt: false, lasted: Duration::ZERO, was_last: self.stopping }
                }
            };
            // The file that a restart was to load is still owed if its worker did not get that far.
            if start == Start::Restart && !self.is_ready && self.reload == Reload::None {
                self.reload = Reload::Owed;
            }
            match self.decide(&ending) {
                Next::Worker(next) => start = next,
                Next::Exit(status) => return self.finish(status),
            }
        }
    }

    /// The worker keeps the lock, so that no second daemon starts while it cleans up.
    fn become_worker(self, start: Start, mut heartbeats: HeartbeatWriter) -> u8 {
        let Supervisor { options, program, lock: _lock, signals, launcher, guard, unlogged, .. } = self;
        drop((signals, launcher));
        heartbeats.guard = Some(guard.lifeline);
        worker::run(options, Parameters { program, start, heartbeats, unlogged })
    }

    fn watch(&mut self, pid: Pid, mut heartbeats: HeartbeatReader) -> Ending {
        let (began, was_last) = (Moment::now(), self.stopping);
        self.unlogged = None;
        self.repeat_signals(pid);
        let mut next_look = Moment::NEVER;
        let mut silences = 0;
        let mut closely = false;
        loop {
            let deadline = if closely { next_look.min(Moment::now() + CLOSE_LOOK) } else { next_look };
            let timer = self.guard.timer.clone();
            let watched = heartbeats.fd().into_iter().chain((silences == 0).then(|| timer.as_fd()));
            self.wait(watched.collect(), deadline, pid);
            let now = Moment::now();
            for heartbeat in heartbeats.read() {
                closely = heartbeat == Heartbeat::WatchClosely || (closely && heartbeat != Heartbeat::Alive);
                self.hear(heartbeat);
            }
            if !dead_man::has_run_out(&*timer) {
                next_look = Moment::NEVER;
                silences = 0;
            } else if silences == 0 || now >= next_look {
                next_look = now + LOOK;
                silences += 1;
                if silences == PATIENCE {
                    self.log("the worker has stopped answering, and is being killed");
                    signals::send(pid, libc::SIGKILL);
                }
            }
            self.take_signals(Some(pid));
            let stuck_exit = || {
                (now >= deadline || silences > 0).then(|| procfs::exit_of_zombie_child(pid)).flatten().map(Exit::from)
            };
            if let Some(exit) = self.reap(Some(pid)).or_else(stuck_exit) {
                self.worker_ended_at = Some(now);
                return Ending { exit, was_prompt: silences == 0, lasted: now - began, was_last };
            }
        }
    }

    fn repeat_signals(&mut self, worker: Pid) {
        if self.stopping {
            signals::send(worker, libc::SIGTERM);
        } else if self.reload == Reload::Owed {
            signals::send(worker, libc::SIGHUP);
            self.reload = Reload::Repeated;
        }
    }

    fn hear(&mut self, heartbeat: Heartbeat) {
        match heartbeat {
            Heartbeat::Alive | Heartbeat::WatchClosely => {}
            Heartbeat::Reloaded => self.reload = Reload::None,
            Heartbeat::Running => self.has_run = true,
            Heartbeat::Ready => {
                self.is_ready = true;
                if !self.options.foreground {
                    _ = process::detach_stdio(self.options.log.console);
                }
                self.answer_launcher(0);
                systemd::tell(NotifyState::Ready);
            }
        }
    }

    /// `worker` is 0 while there is none.
    fn wait(&mut self, watched: Vec<BorrowedFd<'_>>, deadline: Moment, worker: Pid) {
        self.guard.lifeline.tug(worker);
        self.guard.tend(self.options);
        let mut fds: Vec<PollFd<'_>> =
            watched.into_iter().chain([self.signals.as_fd()]).map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let until_due = deadline.min(self.guard.deadline()) - Moment::now() + Duration::from_millis(1);
        let span = systemd::watchdog_period().map_or(until_due, |period| period.min(until_due));
        _ = poll(&mut fds, PollTimeout::try_from(span).unwrap_or(PollTimeout::MAX));
        systemd::tell(NotifyState::Watchdog);
    }

    fn take_signals(&mut self, worker: Option<Pid>) {
        while let Some(signal) = self.signals.take() {
            match signal {
                libc::SIGCHLD => continue,
                libc::SIGHUP => self.reload = Reload::Owed,
                libc::SIGTERM | libc::SIGINT => {
                    self.stopping = true;
                    systemd::tell(NotifyState::Stopping);
                }
                _ => {}
            }
            if let Some(pid) = worker {
                signals::send(pid, signal);
            }
        }
    }

    /// Collects every child that has ended, orphans too. Returns the worker's end, if it is among them.
    fn reap(&mut self, worker: Option<Pid>) -> Option<Exit> {
        let mut exit = None;
        let mut killed = Vec::new();
        while let Some((pid, status)) = process::reap() {
            self.errands.retain(|errand| *errand != pid);
            self.guard.take_end(pid, status);
            if Some(pid) == worker {
                self.worker_ended_at = Some(Moment::now());
                exit = Some(status.into());
            } else if status.signal() == Some(libc::SIGKILL) {
                killed.push(pid);
            }
        }
        // The kernel kills a check script when its worker ends, but not what the script has started.
        if self.worker_ended_at.is_some_and(|end| Moment::now() - end < BEAT) {
            for script in killed {
                signals::send(-script, libc::SIGKILL);
            }
        }
        exit
    }

    fn decide(&mut self, ending: &Ending) -> Next {
        match ending.exit {
            Exit::Status(0) => Next::Exit(0),
            Exit::Status(status) if status == i32::from(EXIT_RESTART) => Next::Worker(self.restart()),
            Exit::Status(status) if !self.has_run => Next::Exit(u8::try_from(status).unwrap_or(EXIT_FAILURE)),
            _ if self.options.no_respawn || !self.has_run || ending.was_last => {
                self.log(&format!("the worker {}; exiting", ending.exit));
                Next::Exit(EXIT_FAILURE)
            }
            _ => Next::Worker(self.back_off(ending)),
        }
    }

    /// Returns only if the exec fails or a stop has come, and the old code then carries on.
    fn restart(&mut self) -> Start {
        if self.stopping {
            return Start::Warm;
        }
        self.guard.dismiss();
        let Err(error) = binary::execute(&self.program, self.options, &self.lock);
        let cause = describe(&error);
        self.unlogged = Some(format!("cannot execute {}: {cause}; the old program carries on", self.program.display()));
        Start::FailedRestart
    }

    /// A stop cuts the pause short, so that one more worker can clean up.
    fn back_off(&mut self, ending: &Ending) -> Start {
        let pause = if ending.lasted > STABLE { Duration::ZERO } else { self.pause };
        self.pause = (pause * 2).clamp(FIRST_PAUSE, STABLE);
        let line = format!("the worker {}; starting it again in {} s", ending.exit, pause.as_secs_f64());
        if pause.is_zero() {
            self.unlogged = Some(line);
            let was_sound = ending.was_prompt && ending.exit != Exit::Status(EXIT_HUNG.into());
            return if was_sound { Start::Warm } else { Start::Cold };
        }
        self.log(&line);
        let options = self.options;
        self.delegate(&|| _ = sweep::run(options, Occasion::BackOff));
        let end = Moment::now() + pause;
        while !self.stopping && Moment::now() < end {
            self.idle(end);
        }
        Start::Cold
    }

    fn idle(&mut self, deadline: Moment) {
        self.wait(Vec::new(), deadline.min(Moment::now() + BEAT), 0);
        self.take_signals(None);
        self.reap(None);
    }

    fn finish(mut self, status: u8) -> u8 {
        let options = self.options;
        self.delegate(&|| {
            core_dump::restore_pattern(options);
            worker_pids::remove(options);
        });
        let deadline = Moment::now() + Duration::from_secs(ERRAND_SECONDS.into());
        while !self.errands.is_empty() && Moment::now() < deadline {
            self.idle(deadline);
        }
        // After a crash the guard stays, and sweeps once this process has gone.
        if status == 0 || !self.has_run {
            self.guard.dismiss();
        }
        _ = fs::remove_file(&options.pid_file);
        self.answer_launcher(status.max(EXIT_FAILURE));
        status
    }

    fn answer_launcher(&mut self, status: u8) {
        if let Some(mut launcher) = self.launcher.take() {
            _ = launcher.write(&[status]);
        }
    }

    fn log(&mut self, line: &str) {
        let (to, is_start) = (&self.options.log, !self.has_run);
        self.delegate(&|| {
            if is_start && !to.console {
                _ = writeln!(io::stderr(), "keepalived: {line}");
            }
            Sinks::new(to).write_once(Level::Error, line);
        });
    }

    /// Has a child do something that may block. With no child to be had, it takes the risk.
    fn delegate(&mut self, errand: &dyn Fn()) {
        match process::fork() {
            Ok(Some(child)) => self.errands.push(child),
            Ok(None) => {
                process::die_after(ERRAND_SECONDS);
                errand();
                process::exit_at_once();
            }
            Err(_) => errand(),
        }
    }
}

fn fork_worker(timer: &Arc<DeadMan>) -> io::Result<Forked> {
    timer.put_off();
    let (writer, reader) = heartbeat::pipe(timer.clone())?;
    let supervisor = nix::unistd::getpid();
    if let Some(pid) = process::fork()? {
        return Ok(Forked::Supervisor(pid, reader));
    }
    if prctl::set_pdeathsig(Signal::SIGTERM).is_err() || nix::unistd::getppid() != supervisor {
        std::process::exit(EXIT_FAILURE.into());
    }
    Ok(Forked::Worker(writer))
}
