//! Runs every script. One thread starts, times and reaps them, and leaves whatever may block to errands.

mod children;
mod launcher;
mod output;
mod queues;
mod runner;

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use log::error;

pub use queues::{Notification, Step};

use super::{Closing, Event};
use crate::model::Set;
use crate::model::config::{Command, Config, RunAs};
use crate::model::job::Job;
use crate::model::script::{Ended, Exit, KnownUser, Run};
use crate::runtime::mailbox::Sender;
use crate::runtime::receipt::Receipt;
use crate::runtime::watchdog::Watchdog;
use crate::sys::describe;

/// Tells one user of the thread from the others.
#[derive(Clone, Copy, PartialEq)]
struct ClientId(usize);

#[derive(Clone, Default)]
struct Settings {
    default_user: Option<RunAs>,
    /// Those that commands name.
    users: Set<RunAs>,
    known: Vec<KnownUser>,
    notify_timeout: Duration,
}

enum Input {
    Settings(Settings),
    Run {
        client: ClientId,
        run: Run,
        results: Sender<Ended>,
    },
    Notify {
        queue: String,
        notification: Notification,
    },
    StartReader {
        client: ClientId,
        command: Command,
        path: String,
    },
    StopReader(ClientId),
    /// Done when no notify script is waiting or within its time.
    Flush(Receipt),
    Close(Closing, Receipt),
    Found(launcher::Finding),
}

#[derive(Default)]
struct Thread {
    mailbox: Option<Sender<Input>>,
    /// What it starts with.
    settings: Settings,
}

/// The way to the thread. All clones lead to the same one.
#[derive(Clone)]
pub struct Scripts {
    watchdog: Watchdog<Job>,
    events: Sender<Event>,
    thread: Arc<Mutex<Thread>>,
    clients: Arc<AtomicUsize>,
}

impl Scripts {
    pub(super) fn new(watchdog: Watchdog<Job>, events: Sender<Event>) -> Scripts {
        Scripts { watchdog, events, thread: Arc::default(), clients: Arc::default() }
    }

    /// Returns where to ask for scripts whose ends go to `results`.
    pub fn client(&self, results: Sender<Ended>) -> Sender<Run> {
        let (scripts, client) = (self.clone(), self.new_client());
        Sender::calling(move |run: Run| {
            let (Run::Start { id, .. } | Run::Cancel(id)) = run;
            if let Err(error) = scripts.send(Input::Run { client, run, results: results.clone() }) {
                results.send(Ended { id, exit: Exit::Starved(describe(&error)), last_line: String::new() });
            }
        })
    }

    /// The thread is started here if it may be needed, since a checker would pass on its own priority.
    pub(super) fn configure(&self, config: &Config, known: Vec<KnownUser>) {
        let commands = config.commands();
        let settings = Settings {
            default_user: config.global.script_user.clone(),
            users: commands.iter().filter_map(|command| command.run_as.clone()).collect(),
            known,
            notify_timeout: config.global.notify_timeout,
        };
        let mut thread = self.thread();
        thread.settings = settings.clone();
        if let Some(mailbox) = &thread.mailbox {
            mailbox.send(Input::Settings(settings));
        } else if !commands.is_empty() {
            report(self.start(&mut thread).map(drop));
        }
    }

    pub(super) fn notify(&self, queue: String, notification: Notification) {
        report(self.send(Input::Notify { queue, notification }));
    }

    pub(super) fn reader_slot(&self) -> ReaderSlot {
        ReaderSlot { scripts: self.clone(), client: self.new_client() }
    }

    pub(super) fn flush(&self, receipt: Receipt) {
        self.send_if_running(Input::Flush(receipt));
    }

    pub(super) fn close(&self, closing: Closing, receipt: Receipt) {
        self.send_if_running(Input::Close(closing, receipt));
    }

    fn new_client(&self) -> ClientId {
        ClientId(self.clients.fetch_add(1, Ordering::Relaxed))
    }

    fn thread(&self) -> MutexGuard<'_, Thread> {
        self.thread.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn start<'a>(&self, thread: &'a mut Thread) -> io::Result<&'a Sender<Input>> {
        let mailbox = match thread.mailbox.take() {
            Some(running) => running,
            None => runner::spawn(&self.watchdog, thread.settings.clone(), self.events.clone())?,
        };
        Ok(thread.mailbox.insert(mailbox))
    }

    fn send(&self, input: Input) -> io::Result<()> {
        self.start(&mut self.thread())?.send(input);
        Ok(())
    }

    fn send_if_running(&self, input: Input) {
        if let Some(mailbox) = &self.thread().mailbox {
            mailbox.send(input);
        }
    }
}

/// The place of one FIFO's reader.
pub(super) struct ReaderSlot {
    scripts: Scripts,
    client: ClientId,
}

impl ReaderSlot {
    pub fn start(&self, command: Command, fifo: &Path) {
        let path = fifo.display().to_string();
        report(self.scripts.send(Input::StartReader { client: self.client, command, path }));
    }

    pub fn stop(&self) {
        self.scripts.send_if_running(Input::StopReader(self.client));
    }
}

fn report(sent: io::Result<()>) {
    if let Err(cause) = sent {
        error!("cannot start the scripts thread: {}", describe(&cause));
    }
}
