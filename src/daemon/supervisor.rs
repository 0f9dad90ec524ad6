//! The launcher and the supervisor: two small, single-threaded processes in front of the worker.
//!
//! The supervisor's pid is the one that users know. It passes signals on, starts the worker again
//! after a crash or a hang, and executes a new binary for `keepalivedctl restart`.

use std::env;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::OnceLock;
use std::time::Duration;

use log::Level;
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::options::Options;
use super::{pidfile, worker};
use crate::model::script::Exit;
use crate::runtime::logger::Sinks;
use crate::runtime::program::EXIT_FAILURE;
use crate::runtime::watchdog::BEAT;
use crate::sys::clock::{Moment, unix_time};
use crate::sys::describe;
use crate::sys::process::{self, Pid};
use crate::sys::signals::{self, Signals};

/// The worker's exit status when it has handed over to a new binary.
pub const EXIT_RESTART: u8 = 75;
/// Its exit status when one of its threads has hung.
pub const EXIT_HUNG: u8 = 70;
/// Passes the pid file's descriptor and the starting directory to the new binary. Every later
/// release must read what this one writes.
const INHERITANCE: &str = "KEEPALIVED_RS_RESTART";
/// How many waits in a row may pass without a word from the worker.
const PATIENCE: u32 = 5;
/// A worker that lasts this long resets the back-off.
const STABLE: Duration = Duration::from_secs(30);
const CAPABILITIES: [(u8, &str); 2] = [(12, "CAP_NET_ADMIN"), (13, "CAP_NET_RAW")];

/// How a worker begins.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    First,
    /// For `keepalivedctl restart`: as `Warm`, and with the configuration that is on disk.
    Upgrade,
    /// Straight after a crash, so that no peer can have taken over: masters stay masters.
    Warm,
    /// After a gap: there is a new election.
    Cold,
}

/// What the worker tells the supervisor, a byte at a time.
#[derive(Clone, Copy)]
pub enum Word {
    Alive = b'.' as isize,
    Ready = b'R' as isize,
    Stopping = b'S' as isize,
}

/// The worker's end of the pipe.
static LINE: OnceLock<PipeWriter> = OnceLock::new();

impl Word {
    /// It never waits. A full pipe has enough in it already.
    pub fn tell(self) {
        LINE.get().into_iter().for_each(|mut line| _ = line.write(&[self as u8]));
    }
}

pub struct Inheritance {
    lock: RawFd,
    pub directory: PathBuf,
}

impl Inheritance {
    /// The value starts with the pid that it is meant for, because children inherit it too.
    pub fn from_environment() -> Option<Inheritance> {
        let value = env::var(INHERITANCE).ok()?;
        let (lock, directory) = value.strip_prefix(&format!("{}:", std::process::id()))?.split_once(':')?;
        Some(Inheritance { lock: lock.parse().ok()?, directory: directory.into() })
    }
}

pub fn launch(options: &Options, inheritance: Option<Inheritance>) -> ExitCode {
    try_launch(options, inheritance).unwrap_or_else(|cause| {
        eprintln!("keepalived: {cause}");
        EXIT_FAILURE.into()
    })
}

fn try_launch(options: &Options, inheritance: Option<Inheritance>) -> Result<ExitCode, String> {
    let failed = |error: io::Error| format!("cannot start: {}", describe(&error));
    let inherited = process::close_inherited(inheritance.map(|inheritance| inheritance.lock));
    let restarted = inherited.is_some();
    check_privileges()?;
    if let Some((path, Err(error))) = options.log.file.as_ref().map(|path| (path, Sinks::open_file(path))) {
        return Err(format!("cannot open the log file {}: {}", path.display(), describe(&error)));
    }
    options
        .umask
        .into_iter()
        .for_each(|mask| _ = nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(mask)));
    let lock = inherited.map_or_else(|| pidfile::lock(&options.pid_file), Ok)?;
    let mut launcher = None;
    if !options.foreground && !restarted {
        let (reader, writer) = io::pipe().map_err(failed)?;
        if process::fork().map_err(failed)?.is_some() {
            drop((writer, lock));
            return await_verdict(reader);
        }
        nix::unistd::setsid().map_err(|errno| failed(errno.into()))?;
        env::set_current_dir("/").map_err(failed)?;
        launcher = Some(writer);
    }
    let watched = [&signals::COMMANDS[..], &[libc::SIGCHLD]].concat();
    let signals = signals::block(&watched).and_then(|()| Signals::new(&watched)).map_err(failed)?;
    pidfile::record(&lock).map_err(failed)?;
    let program = env::current_exe().unwrap_or_else(|_| "keepalived".into());
    let supervisor = Supervisor {
        options,
        program,
        lock,
        signals,
        launcher,
        ever_ready: restarted,
        stopping: false,
        sinks: Sinks::new(&options.log),
    };
    Ok(supervisor.run(if restarted { Start::Upgrade } else { Start::First }).into())
}

fn check_privileges() -> Result<(), String> {
    let held = process::capabilities().unwrap_or(u64::MAX);
    let missing: Vec<&str> =
        CAPABILITIES.iter().filter(|(bit, _)| held >> bit & 1 == 0).map(|capability| capability.1).collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(format!(
        "it lacks {}; run it as root, or grant CAP_NET_ADMIN and CAP_NET_RAW (-t needs neither)",
        missing.join(" and ")
    ))
}

/// The worker prints its own reason for not starting, since it still has the launcher's stderr.
fn await_verdict(mut verdict: PipeReader) -> Result<ExitCode, String> {
    let mut status = [0];
    verdict.read_exact(&mut status).map_err(|_| "the daemon ended before it was running")?;
    Ok(status[0].into())
}

struct Supervisor<'a> {
    options: &'a Options,
    /// Where the binary was at start, which is where an upgrade puts the new one.
    program: PathBuf,
    lock: File,
    signals: Signals,
    launcher: Option<PipeWriter>,
    ever_ready: bool,
    stopping: bool,
    sinks: Sinks,
}

/// How a worker ended.
struct Ending {
    status: ExitStatus,
    /// It was heard from until the end.
    prompt: bool,
}

impl Supervisor<'_> {
    /// Returns the exit status, in the worker as well as in the supervisor.
    fn run(mut self, mut start: Start) -> u8 {
        let mut pause = Duration::ZERO;
        let status = loop {
            let (began, was_stopping) = (Moment::now(), self.stopping);
            let ending = match self.fork_worker() {
                Ok(Some((pid, reader))) => self.watch(pid, reader),
                Ok(None) => return self.become_worker(start),
                Err(error) => {
                    self.log(Level::Error, &format!("cannot start the worker: {}", describe(&error)));
                    Ending {
                        status: std::os::unix::process::ExitStatusExt::from_raw(i32::from(EXIT_FAILURE) << 8),
                        prompt: false,
                    }
                }
            };
            let code = ending.status.code().map(|code| code as u8);
            if code == Some(EXIT_RESTART) {
                self.execute_new_binary();
                start = Start::Warm;
                continue;
            }
            if code == Some(0) || (!self.ever_ready && code.is_some()) {
                break code.unwrap_or(EXIT_FAILURE);
            }
            pause = if Moment::now() - began > STABLE { Duration::ZERO } else { pause };
            let gives_up = self.options.no_respawn || !self.ever_ready || was_stopping;
            let next =
                if gives_up { "exiting".into() } else { format!("starting it again in {} s", pause.as_secs_f64()) };
            self.log(Level::Error, &format!("the worker {}; {next}", Exit::from(ending.status)));
            if gives_up {
                break EXIT_FAILURE;
            }
            start = if pause.is_zero() && ending.prompt && code != Some(EXIT_HUNG) { Start::Warm } else { Start::Cold };
            self.rest(pause);
            pause = (pause * 2).clamp(Duration::from_millis(500), STABLE);
        };
        self.options.worker_pid_files.iter().chain([&self.options.pid_file]).for_each(|path| _ = fs::remove_file(path));
        self.answer_launcher(status.max(EXIT_FAILURE));
        status
    }

    /// In the parent, the worker's pid and words; in the worker, `None`.
    fn fork_worker(&mut self) -> io::Result<Option<(Pid, PipeReader)>> {
        let (reader, writer) = io::pipe()?;
        fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let parent = nix::unistd::getpid();
        let Some(pid) = process::fork()? else {
            nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGTERM)?;
            if nix::unistd::getppid() != parent {
                std::process::exit(EXIT_FAILURE.into());
            }
            LINE.get_or_init(|| writer);
            return Ok(None);
        };
        Ok(Some((pid, reader)))
    }

    /// The worker keeps the lock, so that no second daemon starts while it cleans up.
    fn become_worker(self, start: Start) -> u8 {
        let Supervisor { options, program, lock: _lock, signals, launcher, sinks, .. } = self;
        drop((signals, launcher, sinks));
        worker::run(options, program, start)
    }

    fn watch(&mut self, pid: Pid, words: PipeReader) -> Ending {
        let (mut words, mut heard, mut silences) = (Some(words), Moment::now(), 0);
        // Starting and stopping have waits of their own, so only the time between them is watched.
        let (mut watching, mut next_look) = (false, heard);
        if self.stopping {
            signals::send(pid, libc::SIGTERM);
        }
        loop {
            let mut fds: Vec<PollFd<'_>> = words
                .iter()
                .map(AsFd::as_fd)
                .chain([self.signals.as_fd()])
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
                .collect();
            _ = poll(&mut fds, timeout(next_look - Moment::now()));
            let look = Moment::now() >= next_look;
            next_look = if look { Moment::now() + BEAT * 3 / 2 } else { next_look };
            let spoke = fds.len() == 2 && fds[0].any() == Some(true);
            let mut buffer = [0; 64];
            let count = words.as_mut().filter(|_| spoke).map_or(0, |words| words.read(&mut buffer).unwrap_or(0));
            words.take_if(|_| spoke && count == 0);
            for &word in &buffer[..count] {
                (heard, silences) = (Moment::now(), 0);
                watching = word == Word::Ready as u8 || (watching && word != Word::Stopping as u8);
                if word == Word::Ready as u8 {
                    self.ready();
                }
            }
            silences += u32::from(look && watching);
            if look && silences == PATIENCE {
                self.log(Level::Error, "the worker has stopped answering, and is being killed");
                signals::send(pid, libc::SIGKILL);
            }
            tell_systemd("WATCHDOG=1");
            self.take_signals(Some(pid));
            // As process 1 of a container, it reaps orphans here too.
            if let Some((_, status)) = std::iter::from_fn(process::reap).filter(|child| child.0 == pid).last() {
                return Ending { status, prompt: Moment::now() - heard < BEAT * 3 / 2 };
            }
        }
    }

    fn take_signals(&mut self, worker: Option<Pid>) {
        while let Some(signal) = self.signals.take() {
            if [libc::SIGTERM, libc::SIGINT].contains(&signal) {
                self.stopping = true;
                tell_systemd("STOPPING=1");
            }
            worker.into_iter().filter(|_| signal != libc::SIGCHLD).for_each(|pid| signals::send(pid, signal));
        }
    }

    /// A stop cuts the wait short, so that one more worker can clean up.
    fn rest(&mut self, pause: Duration) {
        let end = Moment::now() + pause;
        while !self.stopping && Moment::now() < end {
            _ = poll(
                &mut [PollFd::new(self.signals.as_fd(), PollFlags::POLLIN)],
                timeout((end - Moment::now()).min(BEAT)),
            );
            tell_systemd("WATCHDOG=1");
            self.take_signals(None);
        }
    }

    fn ready(&mut self) {
        self.ever_ready = true;
        if !self.options.foreground {
            _ = process::detach_stdio(self.options.log.console);
        }
        self.answer_launcher(0);
        tell_systemd("READY=1");
    }

    fn answer_launcher(&mut self, status: u8) {
        self.launcher.take().into_iter().for_each(|mut launcher| _ = launcher.write(&[status]));
    }

    /// Returns only if that fails or a stop has come, and the old code then carries on.
    fn execute_new_binary(&mut self) {
        if self.stopping {
            return;
        }
        let inheritance = OsString::from(format!(
            "{}:{}:{}",
            std::process::id(),
            self.lock.as_raw_fd(),
            self.options.directory.display()
        ));
        _ = fcntl(&self.lock, FcntlArg::F_SETFD(FdFlag::empty()));
        let name = env::args_os().next().unwrap_or_default();
        let error =
            Command::new(&self.program).arg0(name).args(&self.options.arguments).env(INHERITANCE, inheritance).exec();
        _ = fcntl(&self.lock, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC));
        self.log(
            Level::Error,
            &format!("cannot execute {}: {}; the old program carries on", self.program.display(), describe(&error)),
        );
    }

    fn log(&mut self, level: Level, line: &str) {
        if !self.ever_ready && !self.options.log.console {
            eprintln!("keepalived: {line}");
        }
        self.sinks.write_unless_stuck(level, unix_time(), line);
    }
}

fn timeout(span: Duration) -> PollTimeout {
    PollTimeout::from(span.as_millis() as u16 + 1)
}

/// See sd_notify(3).
fn tell_systemd(state: &str) {
    let Ok(name) = env::var("NOTIFY_SOCKET") else { return };
    let address =
        name.strip_prefix('@').map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    _ = UnixDatagram::unbound().and_then(|socket| {
        socket.set_nonblocking(true).and_then(|()| socket.send_to_addr(state.as_bytes(), &address?))
    });
}
