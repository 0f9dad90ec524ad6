//! The thread of one interface. It waits for nothing but its poll.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use log::warn;
use mio::{Events, Token};

use super::announce::Announcer;
use super::holdings::Holdings;
use super::packet::Envelope;
use super::router::{Assignment, Router, RouterId, Shared};
use super::screen::{Reject, is_meant_for};

pub use super::wire::Attachment;
use super::wire::Wire;
use crate::control::survey::Part;
use crate::daemon::coordinator::Input;
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{Mailbox, RETRY, Reactor, Receipt};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{Alarm, Moment};
use crate::sys::ip::Family;
use crate::sys::link::LinkIndex;
use crate::sys::process::Scheduling;
use crate::sys::raw::Inbox;
use crate::sys::{describe, order};

const ALARM: Token = Token(10);
/// Enough rounds to empty a full socket buffer. A backlog that outlasts them is a flood, and must
/// not put off a takeover for ever.
const MOST_BACKLOG_ROUNDS: u32 = 64;

/// With this many instances, a master's adverts come in long bursts. Pausing for `GATHER` after
/// the first reads them in a few batches, instead of waking for each.
const CROWD: usize = 16;
const GATHER: Duration = Duration::from_micros(500);

#[derive(Default)]
pub struct Update {
    /// `None` while the interface is missing.
    pub attachment: Option<Attachment>,
    pub scheduling: Scheduling,
    /// Only those that are new or have changed.
    pub assignments: Vec<Assignment>,
    pub removed: HashSet<RouterId>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Release,
    /// Resign, and leave the addresses.
    Keep,
    /// Leave everything as it is, for the next process.
    HandOver,
}

pub enum Command {
    Update(Update, Receipt),
    /// These instances should check their holdings; these addresses are known to have gone.
    Disturbed(Vec<RouterId>, Arc<HashSet<(LinkIndex, IpAddr)>>),
    Survey {
        clear: bool,
        receipt: Receipt,
    },
    End(Ending, Receipt),
}

struct Interface {
    name: String,
    reactor: Reactor<Command>,
    coordinator: Mailbox<Input>,
    alarm: Alarm,
    wire: Wire,
    inbox: Inbox,
    /// Sorted by id.
    routers: Vec<Router>,
    /// Each instance's VRID and place in `routers`, sorted.
    by_vrid: Vec<(u8, usize)>,
    shared: Shared,
    scheduling: Scheduling,
    /// Those who wait for the kernel to catch up.
    waiting: Vec<Receipt>,
    ending: bool,
    /// Packets for no instance here: those too short to have a VRID, and those with another.
    strays: u64,
    rejections: [Throttle; Reject::NAMES.len()],
    send_failures: Throttle,
}

pub fn spawn(watchdog: &mut Watchdog, name: &str, coordinator: Mailbox<Input>) -> io::Result<Mailbox<Command>> {
    watchdog.spawn(&format!("vrrp {name}"), |_, reactor| {
        let alarm = Alarm::new()?;
        reactor.watch(alarm.fd(), ALARM)?;
        let (holdings, announcer) = (Holdings::new()?, Announcer::default());
        let interface = Box::new(Interface {
            name: name.to_owned(),
            reactor,
            coordinator,
            alarm,
            wire: Wire::default(),
            inbox: Inbox::new(),
            routers: Vec::new(),
            by_vrid: Vec::new(),
            shared: Shared {
                holdings,
                announcer,
                next_timer: Moment::NEVER,
                reports_waiting: false,
                adverts_waiting: false,
                link: 0,
            },
            scheduling: Scheduling::default(),
            waiting: Vec::new(),
            ending: false,
            strays: 0,
            rejections: Default::default(),
            send_failures: Throttle::default(),
        });
        Ok(move || interface.run())
    })
}

impl Interface {
    fn run(mut self: Box<Self>) {
        let (mut events, mut backlog_rounds) = (Events::with_capacity(8), 0u32);
        let mut received = 0;
        while !self.ending || self.shared.holdings.is_busy() {
            let now = self.wait(&mut events, received > 0);
            if now >= self.shared.next_timer {
                // The poll's answer may be from before a pause.
                self.wire.mark_all_unread();
            }
            received = self.receive();
            backlog_rounds = if self.wire.has_unread() { backlog_rounds.saturating_add(1) } else { 0 };
            if now >= self.shared.next_timer {
                self.fire_timers((1..MOST_BACKLOG_ROUNDS).contains(&backlog_rounds), now);
            }
            self.send_adverts(now);
            while let Some(command) = self.reactor.take() {
                self.obey(command, Moment::now());
                self.send_adverts(now);
            }
            self.work();
            self.report();
        }
    }

    fn wait(&mut self, events: &mut Events, in_burst: bool) -> Moment {
        let deadline = self.shared.next_timer.min(self.shared.announcer.deadline());
        let now = Moment::now();
        let timeout = if self.wire.has_unread() || self.shared.holdings.is_busy() || deadline <= now {
            Some(Duration::ZERO)
        } else if in_burst && self.routers.len() >= CROWD && deadline - now > GATHER * 2 {
            std::thread::sleep(GATHER);
            Some(Duration::ZERO)
        } else {
            self.alarm.set(deadline);
            self.shared.reports_waiting.then_some(RETRY)
        };
        let now = self.reactor.wait_for(events, deadline.max(now), timeout);
        events.iter().for_each(|event| self.wire.mark_unread(event.token().0));
        now
    }

    /// Returns how many packets it read.
    fn receive(&mut self) -> usize {
        let now = if self.wire.has_unread() { Moment::now() } else { return 0 };
        self.wire.receive(&mut self.inbox, &mut |datagram| {
            let Some(envelope) = Envelope::open(&datagram) else { return };
            let Some(router) = addressee(&self.routers, &self.by_vrid, &envelope).map(|index| &mut self.routers[index])
            else {
                self.strays += 1;
                return;
            };
            if let Err(reject) = router.receive(&envelope, &mut self.shared, now)
                && let Some(more) = self.rejections[reject.index()].admit(now)
            {
                warn!(
                    "{}: dropped an advert from {}, because it has {reject}{more}",
                    router.job.spec.name, envelope.source
                );
            }
        })
    }

    fn fire_timers(&mut self, backlog: bool, now: Moment) {
        self.shared.next_timer = Moment::NEVER;
        for index in 0..self.routers.len() {
            if self.routers[index].deadline() <= now {
                if self.routers[index].take_retry(now) {
                    self.assign(self.routers[index].job.clone(), now);
                }
                self.routers[index].on_timer(backlog, &mut self.shared, now);
            }
            self.shared.next_timer = self.shared.next_timer.min(self.routers[index].deadline());
        }
    }

    fn send_adverts(&mut self, now: Moment) {
        if std::mem::take(&mut self.shared.adverts_waiting) {
            let sent = self.wire.send(self.routers.iter().flat_map(Router::waiting_packets));
            self.routers.iter_mut().for_each(|router| router.advert_waiting = false);
            self.complain(sent, now);
        }
    }

    fn complain(&mut self, sent: io::Result<()>, now: Moment) {
        if let Err(error) = sent
            && let Some(more) = self.send_failures.admit(now)
        {
            warn!("cannot send on {}: {}{more}", self.name, describe(&error));
        }
    }

    /// One slice of kernel work and one batch of announcements.
    fn work(&mut self) {
        for task in self.shared.holdings.work() {
            if let Some(index) = self.position(task.router) {
                self.routers[index].finished(task, &mut self.shared, Moment::now());
            }
        }
        if self.shared.announcer.deadline() != Moment::NEVER || self.shared.adverts_waiting {
            let now = Moment::now();
            self.send_adverts(now);
            let frames = self.shared.announcer.take_due(now);
            self.complain(self.wire.send(frames.iter()), now);
        }
    }

    fn report(&mut self) {
        if self.shared.reports_waiting {
            let reports = || {
                Input::Routers(
                    self.routers.iter_mut().filter(|router| router.report_waiting).map(Router::take_report).collect(),
                )
            };
            self.shared.reports_waiting = !self.coordinator.offer(reports);
        }
        if !self.shared.holdings.is_busy() {
            self.waiting.clear();
        }
    }

    fn position(&self, id: RouterId) -> Option<usize> {
        self.routers.binary_search_by_key(&id, |router| router.job.id).ok()
    }

    fn obey(&mut self, command: Command, now: Moment) {
        match command {
            Command::Update(update, receipt) => {
                self.update(update, now);
                self.waiting.extend(receipt.is_awaited().then_some(receipt));
            }
            Command::Disturbed(ids, lost) => {
                for id in ids {
                    self.position(id)
                        .into_iter()
                        .for_each(|index| self.routers[index].disturbed(&lost, &mut self.shared, now));
                }
            }
            Command::Survey { clear, receipt } => {
                let routers = self.routers.iter_mut().map(|router| (router.job.id, router.traffic(clear))).collect();
                receipt.add(Part::Interface { name: self.name.clone(), strays: self.strays, routers });
            }
            Command::End(ending, receipt) => {
                for router in &mut self.routers {
                    match ending {
                        Ending::HandOver => router.hand_over(&mut self.shared),
                        _ => router.stop(ending == Ending::Keep, &mut self.shared, now),
                    }
                }
                self.send_adverts(now);
                (self.routers, self.by_vrid, self.ending) = (Vec::new(), Vec::new(), true);
                self.waiting.push(receipt);
            }
        }
    }

    fn update(&mut self, update: Update, now: Moment) {
        let Update { attachment, scheduling, assignments, removed } = update;
        self.scheduling.change_to(scheduling).unwrap_or_else(|error| {
            warn!("cannot set the priority of VRRP on {}: {}; it needs CAP_SYS_NICE", self.name, describe(&error))
        });
        if !removed.is_empty() {
            let is_removed = |router: &Router| removed.contains(&router.job.id);
            self.routers
                .iter_mut()
                .filter(|router| is_removed(router))
                .for_each(|router| router.stop(false, &mut self.shared, now));
            self.send_adverts(now);
            self.routers.retain(|router| !is_removed(router));
        }
        let reopened = self.wire.attach(attachment);
        self.shared.link = self.wire.link();
        assignments.into_iter().for_each(|job| self.assign(job, now));
        if reopened {
            (0..self.routers.len()).for_each(|index| self.assign(self.routers[index].job.clone(), now));
        }
        let vrids = self.routers.iter().map(|router| router.job.spec.vrid.get());
        self.by_vrid = order::by_rank(vrids.zip(0..).collect(), |entry| entry.0.into());
    }

    /// An instance that cannot listen is at fault, so that it never promotes itself.
    fn assign(&mut self, job: Assignment, now: Moment) {
        let opened = if job.condition.fault.is_none() || job.epoch > 0 {
            self.wire.provide(&job.spec, self.reactor.registry())
        } else {
            Ok(())
        };
        let deaf = opened.err().map(|error| format!("cannot listen on {}: {}", self.name, describe(&error)));
        match self.routers.binary_search_by_key(&job.id, |router| router.job.id) {
            Ok(index) => self.routers[index].assign(job, deaf, &mut self.shared, now),
            Err(index) => {
                self.routers.reserve_exact(usize::from(self.routers.is_empty()));
                self.routers.insert(index, Router::new(job, deaf, &mut self.shared, now));
            }
        }
    }
}

/// If no instance with the VRID expects this sender, the first one gets to explain why not.
fn addressee(routers: &[Router], by_vrid: &[(u8, usize)], envelope: &Envelope<'_>) -> Option<usize> {
    let (vrid, family) = (envelope.vrid()?, Family::of(envelope.source));
    let same_vrid =
        by_vrid[by_vrid.partition_point(|entry| entry.0 < vrid)..].iter().take_while(|entry| entry.0 == vrid);
    let mut candidates = same_vrid.map(|entry| entry.1).filter(|&index| routers[index].job.spec.family == family);
    candidates.clone().find(|&index| is_meant_for(&routers[index].job.spec, envelope)).or_else(|| candidates.next())
}
