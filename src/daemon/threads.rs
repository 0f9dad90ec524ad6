//! The lasting threads that a configuration needs. Each starts with its first command.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use log::error;

use crate::model::Map;
use crate::model::config::Tracker;
use crate::model::job::Job;
use crate::model::{bfd, snmp};
use crate::notify::Scripts;
use crate::plan::Event;
use crate::runtime::mailbox::Sender;
use crate::runtime::stand_in::{Post, StandIn};
use crate::runtime::watchdog::Watchdog;
use crate::sys::describe;
use crate::sys::namespace::{self, Namespace};
use crate::track::reload_timer::{self, Schedule};
use crate::{check, lvs, track, vrrp};

pub struct Threads {
    watchdog: Watchdog<Job>,
    post: Arc<Post>,
    events: Sender<Event>,
    scripts: Scripts,
    interfaces: Map<Option<String>, Sender<vrrp::Command>>,
    checkers: Map<check::CheckerId, Sender<check::Command>>,
    writer: Option<Sender<lvs::Command>>,
    folders: Map<PathBuf, Sender<Vec<PathBuf>>>,
    processes: Option<Sender<Vec<Arc<Tracker>>>>,
    bfd: Option<Sender<bfd::Command>>,
    ipvs_namespace: Option<Namespace>,
    reload_timer: Option<Sender<Option<Schedule>>>,
    snmp: Option<Sender<snmp::Command>>,
}

impl Threads {
    pub fn new(
        watchdog: Watchdog<Job>,
        post: Arc<Post>,
        events: Sender<Event>,
        scripts: Scripts,
        ipvs_namespace: Option<Namespace>,
    ) -> Threads {
        let (interfaces, checkers, folders) = Default::default();
        Threads {
            watchdog,
            post,
            events,
            scripts,
            interfaces,
            checkers,
            writer: None,
            folders,
            processes: None,
            bfd: None,
            snmp: None,
            reload_timer: None,
            ipvs_namespace,
        }
    }

    pub fn tell_vrrp(&mut self, interface: Option<String>, command: vrrp::Command) {
        let mut mailbox = self.interfaces.remove(&interface);
        if mailbox.is_none() && matches!(command, vrrp::Command::Update(_)) {
            let watchdog = self.watchdog.clone();
            let stand_in = StandIn::new(self.post.clone(), Box::new(move |now| watchdog.any_is_late(now)));
            let started = vrrp::spawn(&self.watchdog, interface.clone(), self.events.wrapping(Event::Vrrp), stand_in);
            mailbox = self.check_start(Job::Vrrp(interface.clone()), started);
        }
        let is_last = matches!(command, vrrp::Command::End(_));
        self.interfaces.extend(deliver(mailbox, command, is_last).map(|mailbox| (interface, mailbox)));
    }

    pub fn tell_bfd(&mut self, command: bfd::Command) {
        #[cfg(feature = "bfd")]
        let spawn = || crate::bfd::spawn(&self.watchdog, self.events.wrapping(Event::Bfd));
        #[cfg(not(feature = "bfd"))]
        let spawn = || Err(io::Error::other("this build has no BFD"));
        if self.bfd.is_none() && matches!(command, bfd::Command::Configure(_)) {
            self.bfd = self.check_start(Job::Bfd, spawn());
        }
        let is_last = matches!(command, bfd::Command::ShutDown | bfd::Command::Stop | bfd::Command::HandOver);
        self.bfd = deliver(self.bfd.take(), command, is_last);
    }

    pub fn tell_snmp(&mut self, command: snmp::Command) {
        #[cfg(feature = "snmp")]
        if self.snmp.is_none() && matches!(command, snmp::Command::Configure(_)) {
            self.snmp =
                self.check_start(Job::Snmp, crate::snmp::spawn(&self.watchdog, self.events.wrapping(Event::Snmp)));
        }
        // A thread that is stalled must not collect traps for ever.
        if matches!(command, snmp::Command::Trap(_)) && !self.snmp.as_ref().is_some_and(Sender::has_room) {
            return;
        }
        let is_last = matches!(command, snmp::Command::Close);
        self.snmp = deliver(self.snmp.take(), command, is_last);
    }

    pub fn start_checker(&mut self, start: check::Start) {
        let (id, job) = (start.id, Job::Checker(start.settings.spec.name.clone()));
        let pools = match id {
            check::CheckerId::Service(_) => self.writer.as_ref().map(|writer| writer.wrapping(lvs::Command::Pool)),
            check::CheckerId::Tracker(_) => Some(Sender::calling(drop)),
        };
        let started = match pools {
            Some(pools) => {
                let senders = check::Senders {
                    events: self.events.wrapping(Event::Checker),
                    pools,
                    scripts: &|results| self.scripts.client(results),
                };
                check::spawn(&self.watchdog, start, senders)
            }
            None => Err(io::Error::other("the writer is not running")),
        };
        self.checkers.extend(self.check_start(job, started).map(|mailbox| (id, mailbox)));
    }

    pub fn tell_checker(&mut self, id: check::CheckerId, command: check::Command) {
        let is_last = matches!(command, check::Command::Stop);
        let mailbox = deliver(self.checkers.remove(&id), command, is_last);
        self.checkers.extend(mailbox.map(|mailbox| (id, mailbox)));
    }

    pub fn tell_writer(&mut self, command: lvs::Command) {
        if self.writer.is_none() && matches!(command, lvs::Command::Plan(_)) {
            let visit = namespace::visit(self.ipvs_namespace.as_ref());
            let started = visit.and_then(|_visit| lvs::spawn(&self.watchdog, self.events.wrapping(Event::Writer)));
            self.writer = self.check_start(Job::Writer, started);
        }
        if let Some(writer) = &self.writer {
            writer.send(command);
        }
    }

    pub fn tell_tracker(&mut self, command: track::Command) {
        let events = self.events.wrapping(Event::Track);
        match command {
            track::Command::Files { folder, paths } => {
                let is_last = paths.is_empty();
                let mut mailbox = self.folders.remove(&folder);
                if mailbox.is_none() && !is_last {
                    let started = track::files::spawn(&self.watchdog, folder.clone(), events);
                    mailbox = self.check_start(Job::Files(folder.clone()), started);
                }
                self.folders.extend(deliver(mailbox, paths, is_last).map(|mailbox| (folder, mailbox)));
            }
            track::Command::Processes(trackers) => {
                let is_last = trackers.is_empty();
                if self.processes.is_none() && !is_last {
                    self.processes = self.check_start(Job::Processes, track::processes::spawn(&self.watchdog, events));
                }
                self.processes = deliver(self.processes.take(), trackers, is_last);
            }
        }
    }

    pub fn schedule_reloads(&mut self, schedule: Option<Schedule>) {
        let is_last = schedule.is_none();
        if self.reload_timer.is_none() && !is_last {
            let started = reload_timer::spawn(&self.watchdog, self.events.wrapping(|()| Event::Reload));
            self.reload_timer =
                started.inspect_err(|cause| error!("cannot follow reload_time_file: {}", describe(cause))).ok();
        }
        self.reload_timer = deliver(self.reload_timer.take(), schedule, is_last);
    }

    /// Tells the plan of a thread that could not be started.
    fn check_start<T>(&self, job: Job, started: io::Result<Sender<T>>) -> Option<Sender<T>> {
        started.map_err(|error| self.events.send(Event::NoThread(job, describe(&error)))).ok()
    }
}

/// Returns the mailbox, unless its thread ends with this command.
fn deliver<T: 'static>(mailbox: Option<Sender<T>>, command: T, is_last: bool) -> Option<Sender<T>> {
    mailbox.as_ref()?.send(command);
    mailbox.filter(|_| !is_last)
}
