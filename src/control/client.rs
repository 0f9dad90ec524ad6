//! One client's connection: it sends a request and is sent the reply, and neither ever blocks.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};

use super::http;
use crate::model::protocol::Request;
use crate::sys::clock::Moment;

const LONGEST_REQUEST: usize = 8192;
/// To send a request, and again to read the answer.
const CLIENT_TIME: Duration = Duration::from_secs(10);
/// A follower that falls this far behind is dropped.
const MOST_UNREAD: usize = 1 << 20;

pub trait Stream: Read + Write + AsRawFd + mio::event::Source + Send {}

impl<T: Read + Write + AsRawFd + mio::event::Source + Send> Stream for T {}

#[derive(Clone, Copy, PartialEq)]
pub enum ClientKind {
    /// On the Unix socket.
    Control,
    /// On the metrics listener.
    Http,
}

impl ClientKind {
    fn is_whole_request(self, received: &[u8]) -> bool {
        match self {
            ClientKind::Control => received.contains(&b'\n'),
            ClientKind::Http => http::can_be_answered(received),
        }
    }
}

enum Stage {
    Reading,
    /// The coordinator has the request.
    Waiting(Request),
    /// The connection is closed once all has been written.
    Replying,
    /// Closing with input unread would reset the connection, and the client could lose the reply.
    Lingering,
    /// The client is sent each event as it comes.
    Following,
}

/// What came of a transfer.
pub enum Progress {
    /// Nothing more can be done for now.
    Pending,
    Request(Vec<u8>),
    /// The client has been served, has gone, or has sent too much.
    Finished,
}

pub struct Client {
    pub kind: ClientKind,
    /// When the connection is closed, whatever its stage.
    pub deadline: Moment,
    pub method: http::Method,
    stream: Box<dyn Stream>,
    stage: Stage,
    received: Vec<u8>,
    unsent: VecDeque<u8>,
}

impl Client {
    pub fn new(stream: Box<dyn Stream>, kind: ClientKind, now: Moment) -> Client {
        Client {
            kind,
            deadline: now + CLIENT_TIME,
            method: http::Method::default(),
            stream,
            stage: Stage::Reading,
            received: Vec::new(),
            unsent: VecDeque::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Reading | Stage::Lingering)
    }

    pub fn is_following(&self) -> bool {
        matches!(self.stage, Stage::Following)
    }

    pub fn pending_request(&self) -> Option<&Request> {
        match &self.stage {
            Stage::Waiting(request) => Some(request),
            _ => None,
        }
    }

    pub fn await_answer(&mut self, request: Request, now: Moment) {
        self.stage = Stage::Waiting(request);
        self.deadline = match self.kind {
            // A check takes as long as its own timeout allows.
            ClientKind::Control => Moment::NEVER,
            ClientKind::Http => now + CLIENT_TIME,
        };
    }

    /// Queues the last thing that the client is sent.
    pub fn queue_reply(&mut self, text: &str, now: Moment) {
        self.stage = Stage::Replying;
        self.deadline = now + CLIENT_TIME;
        self.unsent.extend(text.as_bytes());
    }

    /// Queues events, and keeps the connection open for more.
    pub fn queue_events(&mut self, lines: &str, now: Moment) {
        self.stage = Stage::Following;
        self.deadline = if self.unsent.len() > MOST_UNREAD { now } else { Moment::NEVER };
        self.unsent.extend(lines.as_bytes());
    }

    /// Writes and reads as much as can be done without waiting.
    pub fn transfer(&mut self) -> Progress {
        match self.write().and_then(|()| self.read()) {
            Ok(progress) => progress,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Progress::Pending,
            Err(_) => Progress::Finished,
        }
    }

    fn write(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            let (front, _) = self.unsent.as_slices();
            let count = self.stream.write(front)?;
            self.unsent.drain(..count);
        }
        Ok(())
    }

    fn read(&mut self) -> io::Result<Progress> {
        let mut buffer = [0; 1024];
        match self.stage {
            Stage::Reading => self.read_request(&mut buffer),
            Stage::Waiting(_) => Ok(Progress::Pending),
            Stage::Replying if self.kind == ClientKind::Control => Ok(Progress::Finished),
            Stage::Replying | Stage::Lingering => self.linger(&mut buffer),
            // A follower has nothing more to say, so a read that returns means that it has gone.
            Stage::Following => self.stream.read(&mut buffer).map(|_| Progress::Finished),
        }
    }

    fn linger(&mut self, buffer: &mut [u8]) -> io::Result<Progress> {
        if matches!(self.stage, Stage::Replying) {
            self.stage = Stage::Lingering;
            shutdown(self.stream.as_raw_fd(), Shutdown::Write)?;
        }
        for _ in 0..MOST_UNREAD / buffer.len() {
            if self.stream.read(buffer)? == 0 {
                break;
            }
        }
        Ok(Progress::Finished)
    }

    fn read_request(&mut self, buffer: &mut [u8]) -> io::Result<Progress> {
        while !self.kind.is_whole_request(&self.received) {
            let count = self.stream.read(buffer)?;
            if count == 0 || self.received.len() >= LONGEST_REQUEST {
                return Ok(Progress::Finished);
            }
            self.received.extend(&buffer[..count]);
        }
        Ok(Progress::Request(std::mem::take(&mut self.received)))
    }
}
