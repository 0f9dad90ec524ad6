//! Log lines go through a bounded queue to one thread, so that a stuck reader delays nobody.

use std::borrow::Cow;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use log::{Level, LevelFilter};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use syslog::Facility;

use super::mailbox::{Reactor, Sender, channel};
use super::syslog::Syslog;
use super::watchdog::{Pulse, Watchdog};
use crate::sys::clock::{LocalTime, Moment, unix_time};

/// Past this many waiting lines, new ones are dropped and counted.
const CAPACITY: usize = 10_000;
const LONGEST_LINE: usize = 1000;
const FLUSH_WAIT: Duration = Duration::from_millis(500);
const LAST_WORDS_WAIT: Duration = Duration::from_millis(50);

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
    /// The name that tells this daemon from others.
    pub daemon: Option<String>,
}

/// `text` with control characters escaped, so that it cannot forge a line or steer a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

pub struct Sinks {
    to: Destinations,
    syslog: Syslog,
}

impl Sinks {
    pub fn new(to: &Destinations) -> Sinks {
        Sinks { to: to.clone(), syslog: Syslog::new(to.facility.unwrap_or(Facility::LOG_DAEMON), to.daemon.as_deref()) }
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
            self.syslog.add(level, time, line);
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
        let give_up = Moment::now() + LAST_WORDS_WAIT;
        while let Some(pause) = self.syslog.send_waiting().filter(|_| Moment::now() < give_up) {
            std::thread::sleep(pause);
        }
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
    let mut flushes: Vec<Sender<()>> = Vec::new();
    loop {
        let pause = sinks.syslog.send_waiting();
        if pause.is_none() {
            for done in flushes.drain(..) {
                done.send(());
            }
        }
        match reactor.take_by(pause.map_or(Moment::NEVER, |pause| Moment::now() + pause)) {
            Some(Entry::Line { level, time, text }) => {
                sinks.write(level, time, &text);
                WAITING.fetch_sub(1, Ordering::Relaxed);
            }
            Some(Entry::Flush(done)) => flushes.push(done),
            None => {}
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
