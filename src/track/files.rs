//! Reads the tracked files of one folder. Another folder may be on a file system that does not answer.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::time::Duration;

use mio::{Events, Token};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

use super::Event;
use crate::model::job::Job;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::files::{NumberError, read_number};

/// The files are also read this often, for the changes that inotify does not report.
const POLL: Duration = Duration::from_secs(2);
/// A busy folder must not keep the thread from reading.
const MOST_BATCHES: usize = 256;

struct File {
    path: PathBuf,
    reported: Option<Result<i64, NumberError>>,
}

pub fn spawn(watchdog: &Watchdog<Job>, folder: PathBuf, events: Sender<Event>) -> io::Result<Sender<Vec<PathBuf>>> {
    watchdog.spawn(Job::Files(folder.clone()), |_, reactor| Ok(move || run(reactor, folder, events)))
}

fn run(mut reactor: Reactor<Vec<PathBuf>>, folder: PathBuf, events: Sender<Event>) {
    let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
    let inotify = inotify.filter(|inotify| reactor.watch(inotify.as_fd().as_raw_fd(), Token(0)).is_ok());
    let mut ready = Events::with_capacity(2);
    let mut files = Vec::new();
    loop {
        reactor.wait(&mut ready, Moment::now().next_on_grid(Moment(0), POLL));
        while let Some(paths) = reactor.take() {
            if paths.is_empty() {
                return;
            }
            files = paths.into_iter().map(|path| File { path, reported: None }).collect();
        }
        if let Some(inotify) = &inotify {
            // The folder is watched, since files are often replaced rather than rewritten. It may be new.
            let changes = AddWatchFlags::IN_CLOSE_WRITE | AddWatchFlags::IN_MOVE | AddWatchFlags::IN_DELETE;
            _ = inotify.add_watch(&folder, changes);
            for _ in 0..MOST_BATCHES {
                if inotify.read_events().is_err() {
                    break;
                }
            }
        }
        for file in &mut files {
            let number = read_number(&file.path);
            let is_news = file.reported.as_ref() != Some(&number);
            if is_news && events.offer(|| Event::File { path: file.path.clone(), number: number.clone() }) {
                file.reported = Some(number);
            }
        }
    }
}
