//! Log lines go through a bounded queue to one thread, so that a stuck reader delays nobody.

use std::borrow::Cow;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use log::{Level, LevelFilter};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use syslog::{Facility, LogFormat, LoggerBackend, Severity};

use super::mailbox::{Reactor, Sender, channel};
use super::watchdog::{Pulse, Watchdog};
use crate::sys::clock::{LocalTime, Moment, unix_time};

/// Past this many waiting lines, new ones are dropped and counted.
const CAPACITY: usize = 10_000;
const LONGEST_LINE: usize = 1000;
const FLUSH_WAIT: Duration = Duration::from_millis(500);
/// How long a healthy syslog gets to take a line of a burst.
const SYSLOG_PATIENCE: Duration = Duration::from_millis(50);

static QUEUE: OnceLock<Sender<Entry>> = OnceLock::new();
static WAITING: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicUsize = AtomicUsize::new(0);

enum Entry {
    Line {
        level: Level,
        time: u64,
        text: String,
    },
    /// Is answered once the lines before it have been written.
    Flush(Sender<()>),
}

/// Where lines go.
#[derive(Clone, Default)]
pub struct Destinations {
    pub no_syslog: bool,
    pub facility: Option<Facility>,
    pub console: bool,
    pub file: Option<PathBuf>,
    pub detail: bool,
}

/// `text` with control characters escaped, so that it cannot forge a line or steer a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// The syslog crate's own RFC 3164 format stamps UTC where readers expect local time.
struct LocalFormat(Facility);

impl LogFormat<(u64, &str)> for LocalFormat {
    fn format<W: Write>(&self, out: &mut W, severity: Severity, (time, line): (u64, &str)) -> syslog::Result<()> {
        let (priority, time) = (self.0 as u8 | severity as u8, LocalTime::at(time).for_syslog());
        write!(out, "<{priority}>{time} Keepalived[{}]: {line}", std::process::id()).map_err(syslog::Error::Write)
    }
}

pub struct Sinks {
    to: Destinations,
    syslog: Option<LoggerBackend>,
    /// Lines that syslog has not taken since it last took one.
    missed: usize,
}

impl Sinks {
    pub fn new(to: &Destinations) -> Sinks {
        Sinks { to: to.clone(), syslog: None, missed: 0 }
    }

    /// The file is opened each time, so that rotation needs no signal.
    pub fn open_file(path: &std::path::Path) -> io::Result<File> {
        File::options()
            .append(true)
            .create(true)
            .mode(0o640)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(path)
    }

    pub fn write(&mut self, level: Level, time: u64, line: &str) {
        let label = match level {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            Level::Info | Level::Debug | Level::Trace => "",
        };
        let stamped = || format!("{} {label}{line}\n", LocalTime::at(time));
        if !self.to.no_syslog {
            self.tell_syslog(level, time, line);
        }
        if self.to.console {
            _ = io::stderr().write_all(stamped().as_bytes());
        }
        if let Some(Ok(mut file)) = self.to.file.as_deref().map(Sinks::open_file) {
            _ = file.write_all(stamped().as_bytes());
        }
    }

    /// For last words, which must not wait for a reader of standard error.
    pub fn write_once(mut self, level: Level, line: &str) {
        let stderr = io::stderr();
        self.to.console &= poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) == Ok(1);
        self.write(level, unix_time(), line);
    }

    fn tell_syslog(&mut self, level: Level, time: u64, line: &str) {
        // The second try is on a new connection, in case syslog has restarted.
        let connected = self.syslog.is_some();
        if !(self.send(level, time, line) || (connected && self.send(level, time, line))) {
            self.missed += 1;
        } else if self.missed > 0 {
            let notice = format!("{} earlier lines did not reach syslog", std::mem::take(&mut self.missed));
            self.syslog = None;
            self.send(Level::Warn, time, &notice);
        }
    }

    fn send(&mut self, level: Level, time: u64, line: &str) -> bool {
        // A syslog that has just failed is not waited for.
        let patience = if self.missed == 0 { SYSLOG_PATIENCE } else { Duration::ZERO };
        let Some(mut backend) = self.syslog.take().or_else(|| connect(patience).ok()) else { return false };
        let severity = match level {
            Level::Error => Severity::LOG_ERR,
            Level::Warn => Severity::LOG_WARNING,
            Level::Info => Severity::LOG_INFO,
            Level::Debug | Level::Trace => Severity::LOG_DEBUG,
        };
        let sent = LocalFormat(self.to.facility.unwrap_or(Facility::LOG_DAEMON))
            .format(&mut backend, severity, (time, line))
            .is_ok();
        self.syslog = sent.then_some(backend);
        sent
    }
}

fn connect(patience: Duration) -> io::Result<LoggerBackend> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(patience.is_zero())?;
    socket.set_write_timeout(Some(patience).filter(|patience| !patience.is_zero()))?;
    match socket.connect("/dev/log") {
        Ok(()) => Ok(LoggerBackend::Unix(socket)),
        // Some syslog daemons listen on a stream socket. mio connects without blocking.
        Err(error) if error.raw_os_error() == Some(libc::EPROTOTYPE) => {
            Ok(LoggerBackend::UnixStream(io::BufWriter::new(mio::net::UnixStream::connect("/dev/log")?.into())))
        }
        Err(error) => Err(error),
    }
}

struct Enqueue;

impl log::Log for Enqueue {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &log::Record<'_>) {
        let Some(queue) = QUEUE.get().filter(|_| self.enabled(record.metadata())) else { return };
        if WAITING.load(Ordering::Relaxed) >= CAPACITY {
            DROPPED.fetch_add(1, Ordering::Relaxed);
            return;
        }
        WAITING.fetch_add(1, Ordering::Relaxed);
        let text = printable(&record.args().to_string()).chars().take(LONGEST_LINE).collect();
        queue.send(Entry::Line { level: record.level(), time: unix_time(), text });
    }

    fn flush(&self) {
        if let (Some(queue), Ok((done, mut answer))) = (QUEUE.get(), channel(Pulse::new())) {
            queue.send(Entry::Flush(done));
            answer.take_by(Moment::now() + FLUSH_WAIT);
        }
    }
}

/// Starts the log thread as `job`, and points the `log` macros at it.
pub fn start<J: Clone + Display>(to: &Destinations, watchdog: &Watchdog<J>, job: J) -> io::Result<()> {
    let sinks = Sinks::new(to);
    let queue = watchdog.spawn(job, |_, reactor| Ok(move || run(reactor, sinks)))?;
    QUEUE.get_or_init(|| queue);
    log::set_logger(&Enqueue).map_err(|_| io::Error::other("a logger is already set"))?;
    log::set_max_level(if to.detail { LevelFilter::Debug } else { LevelFilter::Info });
    Ok(())
}

fn run(mut reactor: Reactor<Entry>, mut sinks: Sinks) {
    while let Some(entry) = reactor.take_by(Moment::NEVER) {
        match entry {
            Entry::Line { level, time, text } => {
                sinks.write(level, time, &text);
                WAITING.fetch_sub(1, Ordering::Relaxed);
            }
            Entry::Flush(done) => done.send(()),
        }
        if let count @ 1.. = DROPPED.swap(0, Ordering::Relaxed) {
            let line = format!("{count} log lines were dropped, because the log was not being read");
            sinks.write(Level::Warn, unix_time(), &line);
        }
    }
}

/// Bounds how often one kind of line is logged.
#[derive(Clone, Copy, Default)]
pub struct Throttle {
    quiet_until: Moment,
    held_back: u64,
}

impl Throttle {
    /// If a line may be logged now, returns the words to end it with.
    pub fn admit(&mut self, now: Moment) -> Option<String> {
        if now < self.quiet_until {
            self.held_back += 1;
            return None;
        }
        self.quiet_until = now + Duration::from_secs(30);
        Some(match std::mem::take(&mut self.held_back) {
            0 => String::new(),
            count => format!(" (and {count} more since the last such line)"),
        })
    }
}
