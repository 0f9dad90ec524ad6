//! A named pipe of event lines, with its own thread. It works with no reader, and with one that comes
//! and goes.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::{error, warn};
use mio::unix::SourceFd;
use mio::{Events, Interest, Token};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::Mode;

use super::Event;
use super::scripts::{ReaderSlot, Scripts};
use crate::model::config;
use crate::model::job::Job;
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::receipt::Receipt;
use crate::runtime::watchdog::Watchdog;
use crate::sys::account::{Account, Unknown};
use crate::sys::clock::Moment;
use crate::sys::describe;

/// Past this many bytes waiting behind a full pipe, the oldest lines are dropped.
const MOST_WAITING: usize = 256 * 1024;

/// How long an old reader has to go, before the lines are for the new one.
const READER_CHANGE: Duration = Duration::from_millis(250);
/// How long a stop waits for a reader to take the last lines, and how often it looks.
const LAST_LINES_WAIT: Duration = Duration::from_secs(1);
const LAST_LINES_POLL: Duration = Duration::from_millis(10);

enum Input {
    Line(String),
    ReopenIfGone,
    RestartReader,
    Flush(Receipt),
    Retire,
    Close(Receipt),
}

#[derive(Debug, thiserror::Error)]
enum OpenError {
    #[error("{}", describe(.0))]
    Io(#[from] io::Error),
    #[error("it exists and is not a FIFO")]
    NotAFifo,
    #[error(transparent)]
    Owner(#[from] Unknown),
}

pub struct Fifo {
    pub settings: config::Fifo,
    path: PathBuf,
    mailbox: Sender<Input>,
    overflows: Throttle,
}

impl Fifo {
    pub fn spawn(
        watchdog: &Watchdog<Job>,
        path: &Path,
        settings: &config::Fifo,
        scripts: &Scripts,
        events: &Sender<Event>,
    ) -> io::Result<Fifo> {
        let mailbox = watchdog.spawn(Job::Fifo(path.to_owned()), |_, reactor| {
            let writer = Writer {
                reactor,
                events: events.clone(),
                reader: scripts.reader_slot(),
                path: path.to_owned(),
                settings: settings.clone(),
                pipe: None,
                reopen_at: Moment::NEVER,
                flushing: None,
                waiting: VecDeque::new(),
                waiting_bytes: 0,
                overflows: Throttle::default(),
            };
            Ok(move || writer.run())
        })?;
        Ok(Fifo { settings: settings.clone(), path: path.to_owned(), mailbox, overflows: Throttle::default() })
    }

    pub fn write(&mut self, text: &str) {
        if !self.mailbox.offer(|| Input::Line(format!("{text}\n")))
            && let Some(more) = self.overflows.admit(Moment::now())
        {
            warn!("{} takes nothing, so a line was dropped{more}", self.path.display());
        }
    }

    pub fn reopen_if_gone(&self) {
        self.mailbox.send(Input::ReopenIfGone);
    }

    pub fn restart_reader(&self) {
        self.mailbox.send(Input::RestartReader);
    }

    /// The receipt is dropped once the FIFO's script has taken every line, or has had its time.
    pub fn flush(&self, receipt: Receipt) {
        self.mailbox.send(Input::Flush(receipt));
    }

    /// Ends the thread and the reader.
    pub fn retire(self) {
        self.mailbox.send(Input::Retire);
    }

    /// Ends the thread. The reader is left to read the last lines.
    pub fn close(self, receipt: Receipt) {
        self.mailbox.send(Input::Close(receipt));
    }
}

struct Writer {
    reactor: Reactor<Input>,
    events: Sender<Event>,
    reader: ReaderSlot,
    path: PathBuf,
    settings: config::Fifo,
    pipe: Option<File>,
    /// While a reader is being replaced, the pipe is closed and lines wait.
    reopen_at: Moment,
    /// Who waits for the reader to take the lines, and until when.
    flushing: Option<(Receipt, Moment)>,
    waiting: VecDeque<String>,
    waiting_bytes: usize,
    overflows: Throttle,
}

impl Writer {
    fn run(mut self) {
        self.reopen();
        let mut events = Events::with_capacity(2);
        loop {
            let next_look = if self.flushing.is_some() { Moment::now() + LAST_LINES_POLL } else { Moment::NEVER };
            let now = self.reactor.wait(&mut events, self.reopen_at.min(next_look));
            if now >= self.reopen_at {
                self.reopen();
            }
            self.flush();
            while let Some(input) = self.reactor.take() {
                match input {
                    Input::Line(line) => self.write(line),
                    Input::ReopenIfGone | Input::RestartReader if self.reopen_at != Moment::NEVER => {}
                    Input::RestartReader => self.restart_reader(now),
                    Input::Flush(receipt) => self.flushing = Some((receipt, now + LAST_LINES_WAIT)),
                    Input::ReopenIfGone if self.is_intact() => {}
                    Input::ReopenIfGone => self.reopen(),
                    Input::Retire => return self.reader.stop(),
                    Input::Close(_receipt) => return drop(self.pipe.take()),
                }
            }
            let is_awaited = self.flushing.is_some() && self.settings.script.is_some() && self.has_unread_lines();
            self.flushing.take_if(|(_, until)| !is_awaited || now >= *until);
        }
    }

    fn has_unread_lines(&self) -> bool {
        let is_readable =
            |pipe: &File| poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1);
        !self.waiting.is_empty() || self.pipe.as_ref().is_some_and(is_readable)
    }

    /// The old reader sees the FIFO end. What it has not read is kept for the new one.
    fn restart_reader(&mut self, now: Moment) {
        let Some(mut pipe) = self.pipe.take_if(|_| self.settings.script.is_some()) else { return };
        self.reader.stop();
        let mut unread = Vec::new();
        // This ends in an error that says that there is no more.
        _ = pipe.read_to_end(&mut unread);
        for line in String::from_utf8_lossy(&unread).split_inclusive('\n').rev() {
            self.waiting_bytes += line.len();
            self.waiting.push_front(line.to_owned());
        }
        _ = self.reactor.registry().deregister(&mut SourceFd(&pipe.as_raw_fd()));
        self.reopen_at = now + READER_CHANGE;
    }

    /// Whether its path still leads to it.
    fn is_intact(&self) -> bool {
        self.pipe.as_ref().is_some_and(|pipe| pipe.metadata().is_ok_and(|about| about.nlink() > 0))
    }

    fn reopen(&mut self) {
        self.reopen_at = Moment::NEVER;
        self.reader.stop();
        self.pipe =
            self.open().inspect_err(|cause| error!("cannot use the FIFO {}: {cause}", self.path.display())).ok();
        if let (Some(_), Some(command)) = (&self.pipe, &self.settings.script) {
            self.reader.start(command.clone(), &self.path);
        }
    }

    fn open(&self) -> Result<File, OpenError> {
        let is_new = nix::unistd::mkfifo(&self.path, Mode::from_bits_truncate(0o644)).is_ok();
        if is_new {
            self.events.send(Event::FifoMade(self.path.clone()));
        }
        // On Linux, opening for reading too means that no reader is needed.
        let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW | libc::O_NOCTTY;
        let pipe = File::options().read(true).write(true).custom_flags(flags).open(&self.path)?;
        if !pipe.metadata()?.file_type().is_fifo() {
            return Err(OpenError::NotAFifo);
        }
        if let Some(owner) = self.settings.owner.as_ref().filter(|_| is_new) {
            let account = Account::look_up(&owner.user, owner.group.as_deref())?;
            fchown(&pipe, Some(account.uid), Some(account.gid))?;
        }
        self.reactor.registry().register(&mut SourceFd(&pipe.as_raw_fd()), Token(0), Interest::WRITABLE)?;
        Ok(pipe)
    }

    fn write(&mut self, line: String) {
        if self.pipe.is_some() || self.reopen_at != Moment::NEVER {
            self.waiting_bytes += line.len();
            self.waiting.push_back(line);
            self.flush();
        }
    }

    /// A write of up to 4 kB is all or nothing, so a reader never sees half a line.
    fn flush(&mut self) {
        while let (Some(pipe), Some(line)) = (&mut self.pipe, self.waiting.front()) {
            if pipe.write(line.as_bytes()).is_err() {
                if self.waiting_bytes <= MOST_WAITING {
                    return;
                }
                if let Some(more) = self.overflows.admit(Moment::now()) {
                    warn!("nothing is reading {}, so a line was dropped{more}", self.path.display());
                }
            }
            self.waiting_bytes -= line.len();
            self.waiting.pop_front();
        }
    }
}
