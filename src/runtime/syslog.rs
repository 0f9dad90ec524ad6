//! Lines on their way to syslog. Nothing here waits, and a syslog that stalls or restarts gets them late.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use log::Level;
use mio::net::{UnixDatagram, UnixStream};
use syslog::{Facility, LogFormat, Severity};

use crate::sys::clock::{LocalTime, Moment, unix_time};

const SOCKET: &str = "/dev/log";
/// Past this many waiting lines, new ones are counted as missed.
const MOST_WAITING: usize = 10_000;
/// Lines wait this long for a syslog that has gone. For one that has never been there, they do not wait.
const RESTART_TIME: Duration = Duration::from_secs(30);
/// The socket takes only a few lines at a time, so the first retry is soon.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// The syslog crate's own RFC 3164 format stamps UTC where readers expect local time.
struct LocalFormat {
    facility: Facility,
    tag: String,
}

impl LogFormat<(u64, &str)> for LocalFormat {
    fn format<W: Write>(&self, out: &mut W, severity: Severity, (time, line): (u64, &str)) -> syslog::Result<()> {
        let (priority, time) = (self.facility as u8 | severity as u8, LocalTime::at(time).for_syslog());
        write!(out, "<{priority}>{time} {}[{}]: {line}", self.tag, std::process::id()).map_err(syslog::Error::Write)
    }
}

enum Connection {
    Datagrams(UnixDatagram),
    /// `sent` is how much of the oldest line has gone.
    Stream {
        socket: UnixStream,
        sent: usize,
    },
}

impl Connection {
    fn open() -> io::Result<Connection> {
        let socket = UnixDatagram::unbound()?;
        match socket.connect(SOCKET) {
            Ok(()) => Ok(Connection::Datagrams(socket)),
            Err(error) if error.raw_os_error() == Some(libc::EPROTOTYPE) => {
                Ok(Connection::Stream { socket: UnixStream::connect(SOCKET)?, sent: 0 })
            }
            Err(error) => Err(error),
        }
    }

    fn send(&mut self, message: &[u8]) -> io::Result<()> {
        match self {
            Connection::Datagrams(socket) => socket.send(message).map(drop),
            Connection::Stream { socket, sent } => {
                let framed = [message, b"\0"].concat();
                while *sent < framed.len() {
                    *sent += socket.write(&framed[*sent..])?;
                }
                *sent = 0;
                Ok(())
            }
        }
    }
}

pub struct Syslog {
    format: LocalFormat,
    connection: Option<Connection>,
    waiting: VecDeque<Vec<u8>>,
    /// Lines that were given up since the last notice of that.
    missed: usize,
    /// Until then, a missing syslog is taken to be restarting.
    expected_until: Moment,
    pause: Duration,
}

impl Syslog {
    pub fn new(facility: Facility, daemon: Option<&str>) -> Syslog {
        let tag = daemon.map_or("Keepalived".into(), |name| format!("Keepalived_{name}"));
        Syslog {
            format: LocalFormat { facility, tag },
            connection: None,
            waiting: VecDeque::new(),
            missed: 0,
            expected_until: Moment::default(),
            pause: SHORTEST_PAUSE,
        }
    }

    pub fn add(&mut self, level: Level, time: u64, line: &str) {
        if self.waiting.len() >= MOST_WAITING {
            self.missed += 1;
            return;
        }
        let severity = match level {
            Level::Error => Severity::LOG_ERR,
            Level::Warn => Severity::LOG_WARNING,
            Level::Info => Severity::LOG_INFO,
            Level::Debug | Level::Trace => Severity::LOG_DEBUG,
        };
        let mut message = Vec::new();
        if self.format.format(&mut message, severity, (time, line)).is_ok() {
            self.waiting.push_back(message);
        }
    }

    /// Sends what syslog will take. If lines are left, returns how soon to call this again.
    pub fn send_waiting(&mut self) -> Option<Duration> {
        while !self.waiting.is_empty() {
            let Err(error) = self.send_oldest() else { continue };
            if error.kind() != io::ErrorKind::WouldBlock {
                if self.connection.take().is_some() {
                    self.expected_until = Moment::now() + RESTART_TIME;
                } else if Moment::now() >= self.expected_until {
                    self.missed += std::mem::take(&mut self.waiting).len();
                    return None;
                }
            }
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
            return Some(self.pause / 2);
        }
        None
    }

    fn send_oldest(&mut self) -> io::Result<()> {
        let connection = self.connection.take().map_or_else(Connection::open, Ok)?;
        self.connection.insert(connection).send(&self.waiting[0])?;
        self.waiting.pop_front();
        self.pause = SHORTEST_PAUSE;
        if self.waiting.is_empty() && self.missed > 0 {
            let notice = format!("{} earlier lines did not reach syslog", std::mem::take(&mut self.missed));
            self.add(Level::Warn, unix_time(), &notice);
        }
        Ok(())
    }
}
