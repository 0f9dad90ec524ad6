//! What the worker tells the supervisor, a byte at a time, over a pipe.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nix::fcntl::OFlag;

use super::guard::Lifeline;
use crate::sys::dead_man::DeadMan;

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Heartbeat {
    /// Ends `WatchClosely`. That the worker is alive shows in the timer, which wakes nobody.
    Alive,
    /// A job is overdue, or the worker is about to exit. If it ends, there may be no SIGCHLD.
    WatchClosely,
    /// A configuration has been taken up, so there may be addresses to keep.
    Running,
    Ready,
    /// Every SIGHUP so far has been acted on.
    Reloaded,
}

pub struct HeartbeatWriter {
    supervisor: PipeWriter,
    pub timer: Arc<DeadMan>,
    /// While this is open, the guard does not take the daemon for dead.
    pub guard: Option<Lifeline>,
}

/// It is closed once the worker's end is.
pub struct HeartbeatReader(Option<PipeReader>);

pub fn pipe(timer: Arc<DeadMan>) -> io::Result<(HeartbeatWriter, HeartbeatReader)> {
    let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
    Ok((HeartbeatWriter { supervisor: writer.into(), timer, guard: None }, HeartbeatReader(Some(reader.into()))))
}

impl HeartbeatWriter {
    /// It never waits. A full pipe has enough in it already.
    pub fn send(&self, heartbeat: Heartbeat) {
        self.timer.put_off();
        _ = (&self.supervisor).write(&[heartbeat as u8]);
    }
}

impl HeartbeatReader {
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_ref().map(AsFd::as_fd)
    }

    pub fn read(&mut self) -> Vec<Heartbeat> {
        let mut bytes = Vec::new();
        // While the other end is open, this ends in an error that says that there is no more.
        self.0.take_if(|reader| reader.read_to_end(&mut bytes).is_ok());
        let known = |byte: u8| {
            [Heartbeat::WatchClosely, Heartbeat::Running, Heartbeat::Ready, Heartbeat::Reloaded]
                .into_iter()
                .find(|heartbeat| *heartbeat as u8 == byte)
        };
        bytes.into_iter().map(|byte| known(byte).unwrap_or(Heartbeat::Alive)).collect()
    }
}
