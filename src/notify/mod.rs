//! Tells the world what has changed: scripts, FIFOs and mail.

mod fifo;
#[cfg(feature = "smtp")]
mod mail;
pub mod scripts;
#[cfg(feature = "smtp")]
mod smtp;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use log::error;

use crate::model::config::{Command, Config, Hooks, RealServer, VirtualServer};
use crate::model::vrrp::State;
use crate::runtime::mailbox::{Mailbox, Receipt};
use crate::runtime::watchdog::Watchdog;
use crate::sys::describe;
use crate::sys::ipvs::ServiceKey;
use scripts::Job;

const LAST_WAIT: Duration = Duration::from_secs(2);

/// What has happened to an instance or a group.
#[derive(Clone, Copy, PartialEq)]
pub enum News {
    Entered(State),
    Stopped,
    Deleted,
    /// As master, it has heard a master of lower priority.
    Rival,
    /// Its priority has changed, in this state.
    Priority(State),
    /// It is still in this state after a reload.
    Unchanged(State),
}

/// An instance or a group.
pub struct Subject<'a> {
    pub group: bool,
    pub name: &'a str,
    pub hooks: &'a Hooks,
    pub priority: u8,
}

/// Lives on the coordinator's thread, and starts the others when they are first needed.
#[derive(Default)]
pub struct Notifier {
    config: Arc<Config>,
    scripts: Option<Mailbox<Job>>,
    fifos: [Option<fifo::Fifo>; 3],
    #[cfg(feature = "smtp")]
    mail: Option<mail::Outbox>,
}

impl Notifier {
    pub fn configure(&mut self, config: &Arc<Config>, watchdog: &mut Watchdog) {
        let old = std::mem::replace(&mut self.config, config.clone());
        self.scripts.iter().for_each(|scripts| scripts.send(Job::settings(&config.global)));
        for (slot, (wanted, had)) in config.global.fifos.iter().zip(&old.global.fifos).enumerate() {
            if wanted == had && self.fifos[slot].as_ref().is_none_or(fifo::Fifo::is_intact) {
                continue;
            }
            self.fifos[slot] = None;
            self.fifos[slot] = wanted.path.as_ref().and_then(|path| {
                fifo::Fifo::open(path, wanted.owner.as_ref())
                    .inspect_err(|cause| error!("cannot use the FIFO {}: {cause}", path.display()))
                    .ok()
            });
            let reader = wanted.script.clone().zip(wanted.path.as_ref().map(|path| path.display().to_string()));
            if reader.is_some() || had.script.is_some() {
                self.scripts(watchdog).into_iter().for_each(|scripts| scripts.send(Job::Reader(slot, reader.clone())));
            }
        }
    }

    pub fn scripts(&mut self, watchdog: &mut Watchdog) -> Option<&Mailbox<Job>> {
        if self.scripts.is_none() {
            self.scripts = scripts::spawn(watchdog)
                .inspect_err(|error| error!("cannot start the scripts thread: {}", describe(error)))
                .ok();
            self.scripts.as_ref()?.send(Job::settings(&self.config.global));
        }
        self.scripts.as_ref()
    }

    /// Scripts with the same `queue` run in order.
    fn run(&mut self, queue: &str, command: Option<&Command>, arguments: &[&str], watchdog: &mut Watchdog) {
        let Some(command) = command else { return };
        let arguments = arguments.iter().map(|&argument| argument.to_owned()).collect();
        if let Some(scripts) = self.scripts(watchdog) {
            scripts.send(Job::Notify { queue: queue.to_owned(), command: command.clone(), arguments });
        }
    }

    /// `slot` is 1 for VRRP and 2 for load balancing; the FIFO in slot 0 gets both.
    fn write(&mut self, slot: usize, line: &str) {
        [0, slot].into_iter().for_each(|slot| self.fifos[slot].iter_mut().for_each(|fifo| fifo.write(line)));
    }

    /// Passes on what a full FIFO could not take earlier.
    pub fn flush(&mut self) {
        self.fifos.iter_mut().flatten().for_each(fifo::Fifo::flush);
    }

    #[cfg(feature = "smtp")]
    fn mail(&mut self, subject: &str, cause: &str, watchdog: &mut Watchdog) {
        let global = &self.config.global;
        if global.mail.server.is_some() && !global.mail.to.is_empty() {
            self.mail = self.mail.take().or_else(|| {
                mail::spawn(watchdog)
                    .inspect_err(|error| error!("cannot start the mail thread: {}", describe(error)))
                    .ok()
            });
            self.mail
                .iter()
                .for_each(|outbox| outbox.post(&global.mail, &format!("[{}] {subject}", global.router_id), cause));
        }
    }

    /// Such a build has warned about `smtp_server` already.
    #[cfg(not(feature = "smtp"))]
    fn mail(&mut self, _subject: &str, _cause: &str, _: &mut Watchdog) {}

    pub fn vrrp(&mut self, subject: &Subject<'_>, news: News, cause: &str, watchdog: &mut Watchdog) {
        let Subject { group, name, hooks, priority } = *subject;
        let (word, specific) = match news {
            News::Entered(State::Master) => ("MASTER", &hooks.master),
            News::Entered(State::Backup) => ("BACKUP", &hooks.backup),
            News::Deleted if hooks.reports_deletion => ("DELETED", &hooks.deleted),
            News::Entered(_) | News::Deleted => ("FAULT", &hooks.fault),
            News::Stopped => ("STOP", &hooks.stop),
            News::Rival => ("MASTER_RX_LOWER_PRI", &hooks.lower_priority),
            News::Priority(State::Master) => ("MASTER_PRIORITY", &None),
            News::Priority(_) => ("BACKUP_PRIORITY", &None),
            News::Unchanged(state) => (state.name(), &None),
        };
        let (kind, noun) = if group { ("GROUP", "Group") } else { ("INSTANCE", "Instance") };
        let queue = format!("{noun} {name}");
        self.write(1, &format!("{kind} \"{name}\" {word} {priority}"));
        self.run(&queue, specific.as_ref(), &[], watchdog);
        if matches!(news, News::Entered(_) | News::Stopped | News::Deleted) {
            self.run(&queue, hooks.any.as_ref(), &[kind, name, word, &priority.to_string()], watchdog);
            let global = &self.config.global;
            if hooks.mail.or(global.mail_vrrp).unwrap_or(false) && !(word == "FAULT" && global.no_fault_mail) {
                self.mail(&format!("VRRP {queue} - Entering {word} state"), cause, watchdog);
            }
        }
    }

    /// `cause` is `None` where no mail is due.
    pub fn server(
        &mut self,
        service: &VirtualServer,
        server: &RealServer,
        up: bool,
        cause: Option<&str>,
        watchdog: &mut Watchdog,
    ) {
        let address: SocketAddr = server.destination.address;
        let protocol = service
            .keys
            .iter()
            .find_map(|key| if let ServiceKey::Address(protocol, _) = key { Some(protocol.to_string()) } else { None });
        let (label, word) = (
            format!("[{}]:{}:{}", address.ip(), protocol.as_deref().unwrap_or("none"), address.port()),
            if up { "UP" } else { "DOWN" },
        );
        self.write(2, &format!("RS {label} {} {word}", service.label));
        let command = if up { &server.notify_up } else { &server.notify_down };
        self.run(&format!("{} server {address}", service.name), command.as_deref(), &[], watchdog);
        if let Some(cause) = cause.filter(|_| server.mail) {
            self.mail(&format!("Realserver {label} of virtual server {} - {word}", service.label), cause, watchdog);
        }
    }

    pub fn quorum(&mut self, service: &VirtualServer, reached: bool, cause: Option<&str>, watchdog: &mut Watchdog) {
        let word = if reached { "UP" } else { "DOWN" };
        self.write(2, &format!("VS {} {word}", service.label));
        self.run(
            &service.name,
            if reached { &service.quorum_up } else { &service.quorum_down }.as_ref(),
            &[],
            watchdog,
        );
        if let Some(cause) = cause.filter(|_| service.mail) {
            self.mail(&format!("Virtualserver {} - {word}", service.label), cause, watchdog);
        }
    }

    /// Waits a bounded time for scripts that are due, and then for mail.
    pub fn finish(&mut self) {
        self.flush();
        if let Some(scripts) = &self.scripts {
            // One slow script may use up a whole timeout, and the one behind it must still start.
            Receipt::wait(self.config.global.notify_timeout + LAST_WAIT, |receipt| scripts.send(Job::Finish(receipt)));
        }
        #[cfg(feature = "smtp")]
        if let Some(outbox) = &self.mail {
            Receipt::wait(LAST_WAIT, |receipt| outbox.finish(receipt));
        }
    }

    /// Ends check scripts and FIFO readers. For a final stop, it removes the FIFOs that it made, and
    /// waits until those children have gone.
    pub fn close(&mut self, for_good: bool) {
        self.fifos.iter_mut().filter_map(Option::take).for_each(|fifo| fifo.close(for_good));
        if let Some(scripts) = &self.scripts {
            Receipt::wait(LAST_WAIT, |receipt| scripts.send(Job::Abandon(for_good, receipt)));
        }
    }
}
