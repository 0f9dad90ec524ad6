//! Reads one checker's `FILE_CHECK` files on another thread, so that its network checks go on if a file
//! system does not answer.

use std::io;
use std::path::PathBuf;

use crate::model::job::Job;
use crate::model::script::RunId;
use crate::runtime::mailbox::Sender;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::files::{NumberError, read_number};

pub enum Request {
    Read(RunId, PathBuf),
    Stop,
}

pub struct Reading {
    pub id: RunId,
    pub number: Result<i64, NumberError>,
}

pub fn spawn(watchdog: &Watchdog<Job>, service: &str, readings: Sender<Reading>) -> io::Result<Sender<Request>> {
    watchdog.spawn(Job::CheckedFile(service.to_owned()), |_, mut reactor| {
        Ok(move || {
            while let Some(Request::Read(id, path)) = reactor.take_by(Moment::NEVER) {
                readings.send(Reading { id, number: read_number(&path) });
            }
        })
    })
}
