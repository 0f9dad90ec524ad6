//! The threads that read tracked files and count tracked processes. Each reports only what has changed.

pub mod files;
pub mod processes;
pub mod reload_timer;

use std::path::PathBuf;
use std::sync::Arc;

use crate::model::config::Tracker;
use crate::sys::files::NumberError;

/// A thread reports on everything that it is given, and ends when it is given nothing.
#[derive(Debug)]
pub enum Command {
    /// The files to read in one folder.
    Files {
        folder: PathBuf,
        paths: Vec<PathBuf>,
    },
    Processes(Vec<Arc<Tracker>>),
}

#[derive(Debug)]
pub enum Event {
    File {
        path: PathBuf,
        number: Result<i64, NumberError>,
    },
    Processes {
        tracker: Arc<Tracker>,
        count: u32,
    },
    /// Counting failed, for this cause.
    Uncounted(String),
}
