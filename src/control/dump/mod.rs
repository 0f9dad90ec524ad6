//! The files that SIGUSR1, SIGUSR2 and the JSON signal ask for, in keepalived's layouts. They hold no
//! passwords and no scripts' arguments.

mod data;
mod json;
mod stats;
mod words;

use std::env;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use log::{error, info, warn};

use crate::model::dump::Facts;
use crate::model::job::Job;
use crate::model::protocol::SHARED_DIRECTORY;
use crate::runtime::mailbox::Sender;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::{describe, files, spawn};

/// Each holds the facts of every instance, so few may wait for a file system that does not answer.
const MOST_WAITING: usize = 8;
const READ_AND_WRITE: u32 = 0o666;

#[derive(Clone, Copy, PartialEq)]
pub enum Dump {
    Data,
    Stats,
    Json,
}

impl Dump {
    fn file_name(self) -> &'static str {
        match self {
            Dump::Data => "keepalived.data",
            Dump::Stats => "keepalived.stats",
            Dump::Json => "keepalived.json",
        }
    }

    fn path(self, facts: &Facts) -> PathBuf {
        let files = &facts.config.global.files;
        let location = match self {
            Dump::Data => &files.state_file_location,
            Dump::Stats => &files.stats_file_location,
            Dump::Json => &files.json_file_location,
        };
        let mut path = match location {
            Some(folder) if folder.as_os_str().as_bytes().ends_with(b"/") => folder.join(self.file_name()),
            Some(file) => file.clone(),
            None => env::temp_dir().join(self.file_name()),
        };
        if let Some(daemon) = facts.daemon.as_ref().filter(|_| files.data_use_instance) {
            let ending = path.extension().map_or(String::new(), |ending| format!(".{}", ending.display()));
            path.set_extension(format!("{daemon}{ending}"));
        }
        path
    }

    fn render(self, facts: &Facts) -> String {
        match self {
            Dump::Data => data::render(facts),
            Dump::Stats => stats::render(facts),
            Dump::Json => json::render(facts),
        }
    }
}

/// Writes dumps in order, on a thread that starts with the first.
pub struct Dumper {
    watchdog: Watchdog<Job>,
    thread: Option<Sender<(Dump, Box<Facts>)>>,
    waiting: Arc<AtomicUsize>,
}

impl Dumper {
    pub fn new(watchdog: Watchdog<Job>) -> Dumper {
        Dumper { watchdog, thread: None, waiting: Arc::default() }
    }

    pub fn write(&mut self, dump: Dump, facts: Box<Facts>) {
        if self.waiting.load(Ordering::Relaxed) >= MOST_WAITING {
            return error!("cannot write {}: earlier dumps are still being written", dump.file_name());
        }
        match self.thread.take().map_or_else(|| self.spawn(), Ok) {
            Ok(thread) => {
                self.waiting.fetch_add(1, Ordering::Relaxed);
                self.thread.insert(thread).send((dump, facts));
            }
            Err(cause) => error!("cannot write {}: {}", dump.file_name(), describe(&cause)),
        }
    }

    fn spawn(&self) -> io::Result<Sender<(Dump, Box<Facts>)>> {
        let waiting = self.waiting.clone();
        self.watchdog.spawn::<(Dump, Box<Facts>), _>(Job::Dump, |_, mut reactor| {
            Ok(move || {
                while let Some((dump, facts)) = reactor.take_by(Moment::NEVER) {
                    write(dump, &facts);
                    waiting.fetch_sub(1, Ordering::Relaxed);
                }
            })
        })
    }
}

fn write(dump: Dump, facts: &Facts) {
    let wanted = dump.path(facts);
    let content = dump.render(facts);
    let mode = READ_AND_WRITE & !spawn::umask_of_children();
    let write_to = |path: &Path| files::replace(path, content.as_bytes(), mode);
    let Err(cause) = write_to(&wanted) else { return info!("wrote {}", wanted.display()) };
    // On a read-only root, only /run may be writable.
    let fallback = Path::new(SHARED_DIRECTORY).join(wanted.file_name().unwrap_or_default());
    match write_to(&fallback) {
        Ok(()) => {
            warn!("wrote {}, because {} cannot be written: {}", fallback.display(), wanted.display(), describe(&cause))
        }
        Err(_) => error!("cannot write {}: {}", wanted.display(), describe(&cause)),
    }
}
