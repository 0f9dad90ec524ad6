//! Tells the world what has changed: scripts, FIFOs and mail. Each has its own thread, which starts
//! when it is first needed.

mod fifo;
#[cfg(feature = "smtp")]
mod letter;
#[cfg(feature = "smtp")]
mod mail;
mod scripts;
#[cfg(feature = "smtp")]
mod smtp;
#[cfg(feature = "smtp")]
mod trust;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use log::error;

use fifo::Fifo;

pub use scripts::Scripts;
use scripts::{Notification, Step};

use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::notice::{Notice, NoticeId, Topic};
use crate::model::script::KnownUser;
use crate::runtime::mailbox::Sender;
use crate::runtime::receipt::Receipt;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::describe;
use crate::sys::procfs::ProcessId;

/// The place of `notify_fifo` in `Global::fifos`. It gets the lines of every topic.
const GENERAL_FIFO: usize = 0;
/// How long a stop waits for a FIFO's reader that outlives SIGTERM.
pub const READER_WAIT: Duration = Duration::from_secs(10);

pub enum Command {
    /// Run scripts as this configuration says. The users serve until they have been looked up afresh.
    Scripts(Arc<Config>, Vec<KnownUser>),
    /// Use this configuration's FIFOs and mail relay.
    FifosAndMail(Arc<Config>),
    /// Starts the FIFOs' scripts again. Some read their settings only once.
    RestartReaders,
    Deliver(NoticeId, Notice),
    /// Is answered once nothing is waiting in the queue.
    Flush(Queue),
    /// Closes the FIFOs, and ends their readers and all check scripts. No script starts after it.
    Close(Closing),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    Scripts,
    Mail,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Closing {
    /// Children get a moment to end by themselves.
    Gently,
    AtOnce,
}

pub enum Event {
    /// The notice's script is running, and holds up its queue for at most so long.
    Started {
        id: NoticeId,
        process: ProcessId,
        until: Moment,
    },
    /// The notice's script holds up its queue no longer, or its mail has gone; or else neither ever will.
    Delivered(NoticeId),
    /// All that are known now.
    Users(Vec<KnownUser>),
    FifoMade(PathBuf),
    ReaderStarted(ProcessId),
    ReaderEnded(ProcessId),
    #[cfg(feature = "smtp")]
    MailProblem(Option<crate::model::problem::Problem>),
    Flushed(Queue),
    Closed,
}

/// Passes each command to the thread that it is for. It never waits.
pub struct Notifier {
    watchdog: Watchdog<Job>,
    events: Sender<Event>,
    config: Arc<Config>,
    scripts: Scripts,
    fifos: [Option<Fifo>; 3],
    #[cfg(feature = "smtp")]
    mail: Option<Sender<mail::Post>>,
}

impl Notifier {
    pub fn new(watchdog: &Watchdog<Job>, events: Sender<Event>) -> Notifier {
        Notifier {
            watchdog: watchdog.clone(),
            scripts: Scripts::new(watchdog.clone(), events.clone()),
            events,
            config: Arc::default(),
            fifos: Default::default(),
            #[cfg(feature = "smtp")]
            mail: None,
        }
    }

    pub fn scripts(&self) -> &Scripts {
        &self.scripts
    }

    pub fn obey(&mut self, command: Command) {
        match command {
            Command::Scripts(config, known) => self.scripts.configure(&config, known),
            Command::FifosAndMail(config) => {
                self.open_fifos(config);
                self.configure_mail();
            }
            Command::RestartReaders => {
                for fifo in self.fifos.iter().flatten() {
                    fifo.restart_reader();
                }
            }
            Command::Deliver(id, Notice::Script { queue, command, arguments }) => {
                self.scripts.notify(queue, Notification { id, step: Step::Run { command, arguments } });
            }
            Command::Deliver(id, Notice::Running { queue, process, until }) => {
                self.scripts.notify(queue, Notification { id, step: Step::Await { process, until } });
            }
            Command::Deliver(_, Notice::Line { topic, text }) => self.write(topic, &text),
            Command::Deliver(id, Notice::Mail { subject, cause, time }) => self.mail(id, subject, cause, time),
            Command::Flush(queue @ Queue::Scripts) => {
                let receipt = self.receipt(Event::Flushed(queue));
                for fifo in self.fifos.iter().flatten() {
                    fifo.flush(receipt.clone());
                }
                self.scripts.flush(receipt);
            }
            Command::Flush(queue @ Queue::Mail) => self.flush_mail(self.receipt(Event::Flushed(queue))),
            Command::Close(closing) => {
                let receipt = self.receipt(Event::Closed);
                for fifo in self.fifos.iter_mut().filter_map(Option::take) {
                    fifo.close(receipt.clone());
                }
                self.scripts.close(closing, receipt);
            }
        }
    }

    fn receipt(&self, event: Event) -> Receipt {
        let events = self.events.clone();
        Receipt::new(move || events.send(event))
    }

    fn open_fifos(&mut self, config: Arc<Config>) {
        for (slot, wanted) in self.fifos.iter_mut().zip(&config.global.fifos) {
            if let Some(old) = slot.take_if(|fifo| fifo.settings != *wanted) {
                old.retire();
            }
            match (&slot, &wanted.path) {
                (Some(fifo), _) => fifo.reopen_if_gone(),
                (None, Some(path)) => match Fifo::spawn(&self.watchdog, path, wanted, &self.scripts, &self.events) {
                    Ok(fifo) => *slot = Some(fifo),
                    Err(cause) => error!("cannot use the FIFO {}: {}", path.display(), describe(&cause)),
                },
                (None, None) => {}
            }
        }
        self.config = config;
    }

    fn write(&mut self, topic: Topic, text: &str) {
        let own = match topic {
            Topic::Vrrp => 1,
            Topic::Balancing => 2,
        };
        for slot in [GENERAL_FIFO, own] {
            if let Some(fifo) = &mut self.fifos[slot] {
                fifo.write(text);
            }
        }
    }
}

#[cfg(feature = "smtp")]
impl Notifier {
    fn configure_mail(&self) {
        if let Some(mailer) = &self.mail {
            mailer.send(mail::Post::Settings(Box::new(self.config.global.mail.clone())));
        }
    }

    fn mail(&mut self, id: NoticeId, subject: String, cause: String, time: u64) {
        let start = || mail::spawn(&self.watchdog, self.config.global.mail.clone(), self.events.clone());
        let obstacle = match self.mail.take().map_or_else(start, Ok).map(|mailer| self.mail.insert(mailer)) {
            Ok(mailer) if mailer.has_room() => {
                return mailer.send(mail::Post::Alert(letter::Alert { id, subject, cause, time }));
            }
            Ok(_) => "the mail queue is full".into(),
            Err(error) => format!("the mail thread cannot start ({})", describe(&error)),
        };
        error!("an alert was dropped, because {obstacle}: {subject}");
        self.events.send(Event::Delivered(id));
    }

    fn flush_mail(&self, receipt: Receipt) {
        if let Some(mailer) = &self.mail {
            mailer.send(mail::Post::Finish(receipt));
        }
    }
}

/// Such a build has warned about `smtp_server` already.
#[cfg(not(feature = "smtp"))]
impl Notifier {
    fn configure_mail(&self) {}

    fn mail(&mut self, id: NoticeId, _subject: String, _cause: String, _time: u64) {
        self.events.send(Event::Delivered(id));
    }

    fn flush_mail(&self, _: Receipt) {}
}
