//! A named pipe of event lines, with its own thread. It works with no reader, and with one that comes
//! and goes.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use log::{error, warn};
use mio::unix::SourceFd;
use mio::{Events, Interest, Token};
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

enum Input {
    Line(String),
    ReopenIfGone,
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
    waiting: VecDeque<String>,
    waiting_bytes: usize,
    overflows: Throttle,
}

impl Writer {
    fn run(mut self) {
        self.reopen();
        let mut events = Events::with_capacity(2);
        loop {
            self.reactor.wait(&mut events, Moment::NEVER);
            self.flush();
            while let Some(input) = self.reactor.take() {
                match input {
                    Input::Line(line) => self.write(line),
                    Input::ReopenIfGone if self.is_intact() => {}
                    Input::ReopenIfGone => self.reopen(),
                    Input::Retire => return self.reader.stop(),
                    Input::Close(_receipt) => return drop(self.pipe.take()),
                }
            }
        }
    }

    /// Whether its path still leads to it.
    fn is_intact(&self) -> bool {
        self.pipe.as_ref().is_some_and(|pipe| pipe.metadata().is_ok_and(|about| about.nlink() > 0))
    }

    fn reopen(&mut self) {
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
        if self.pipe.is_some() {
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
