//! The thread of one interface. It waits for nothing but its poll.

use std::io;
use std::time::Duration;

use mio::{Events, Token};

use super::interface::{Interface, Kernel, Transmitter};
use super::wire::{Attachment, Outgoing, Wire};
use super::{Command, Event};
use crate::model::config::Instance;
use crate::model::job::Job;
use crate::runtime::mailbox::{RETRY, Reactor, Sender};
use crate::runtime::scheduler::Scheduler;
use crate::runtime::stand_in::StandIn;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{Alarm, Moment};
use crate::sys::netlink::{Message, Netlink};
use crate::sys::raw::Inbox;

const ALARM: Token = Token(10);
/// Enough rounds to empty a full socket buffer. A backlog that outlasts them is a flood, and must
/// not put off a takeover for ever.
const MOST_BACKLOG_ROUNDS: u32 = 64;

/// With this many instances, a master's adverts come in long bursts. Pausing for `GATHER` after
/// the first reads them in a few batches, instead of waking for each.
const CROWD: usize = 16;
const GATHER: Duration = Duration::from_micros(500);

struct Sockets {
    reactor: Reactor<Command>,
    netlink: Netlink,
    wire: Wire,
}

impl Kernel for Sockets {
    fn now(&self) -> Moment {
        Moment::now()
    }

    fn execute(&mut self, request: &Message) -> io::Result<()> {
        self.netlink.execute(request)
    }

    fn attach(&mut self, attachment: Option<Attachment>) -> bool {
        self.wire.attach(attachment)
    }

    fn listen(&mut self, spec: &Instance) -> io::Result<()> {
        self.wire.provide(spec, self.reactor.registry())
    }
}

impl Transmitter for Sockets {
    fn send<'a>(&mut self, packets: impl Iterator<Item = &'a Outgoing> + Clone) -> io::Result<()> {
        self.wire.send(packets)
    }
}

struct Thread {
    interface: Interface,
    sockets: Sockets,
    alarm: Alarm,
    inbox: Inbox,
    scheduler: Scheduler,
    stand_in: StandIn,
}

pub fn spawn(
    watchdog: &Watchdog<Job>,
    name: Option<String>,
    events: Sender<Event>,
    stand_in: StandIn,
) -> io::Result<Sender<Command>> {
    watchdog.spawn(Job::Vrrp(name.clone()), |_, reactor| {
        let alarm = Alarm::new()?;
        reactor.watch(alarm.fd(), ALARM)?;
        let thread = Box::new(Thread {
            interface: Interface::new(name, events),
            sockets: Sockets { reactor, netlink: Netlink::route()?, wire: Wire::default() },
            alarm,
            inbox: Inbox::new(),
            scheduler: Scheduler::default(),
            stand_in,
        });
        Ok(move || thread.run())
    })
}

impl Thread {
    fn run(mut self: Box<Self>) {
        let mut events = Events::with_capacity(8);
        let mut backlog_rounds = 0u32;
        let mut received = 0;
        while !self.interface.has_ended() {
            let now = self.wait(&mut events, received > 0);
            if self.interface.timers_are_due(now) {
                // The poll's answer may be from before a pause.
                self.sockets.wire.mark_all_unread();
            }
            received = self.receive();
            backlog_rounds = if self.sockets.wire.has_unread() { backlog_rounds.saturating_add(1) } else { 0 };
            if self.interface.timers_are_due(now) {
                let backlog = (1..MOST_BACKLOG_ROUNDS).contains(&backlog_rounds);
                self.interface.fire_timers(backlog, &mut self.sockets, now);
            }
            self.interface.send_adverts(&mut self.sockets, now);
            while let Some(command) = self.sockets.reactor.take() {
                if let Command::Update(update) = &command {
                    self.scheduler.follow(&update.scheduling);
                }
                self.interface.obey(command, &mut self.sockets);
            }
            self.interface.work(&mut self.sockets);
            self.stand_in.look(now);
        }
    }

    fn wait(&mut self, events: &mut Events, in_burst: bool) -> Moment {
        let deadline = self.interface.deadline();
        let now = Moment::now();
        let timeout = if self.sockets.wire.has_unread() || self.interface.is_busy() || deadline <= now {
            Some(Duration::ZERO)
        } else if in_burst && self.interface.instance_count() >= CROWD && deadline - now > GATHER * 2 {
            std::thread::sleep(GATHER);
            Some(Duration::ZERO)
        } else {
            self.alarm.set(deadline);
            self.interface.has_unsent_reports().then_some(RETRY)
        };
        let deadline = deadline.max(now);
        let now = self.sockets.reactor.wait_for(events, deadline, timeout);
        self.scheduler.note_delay(now - deadline);
        for event in events.iter() {
            self.sockets.wire.mark_unread(event.token().into());
        }
        now
    }

    /// Returns how many packets it read.
    fn receive(&mut self) -> usize {
        if !self.sockets.wire.has_unread() {
            return 0;
        }
        let now = Moment::now();
        self.sockets.wire.receive(&mut self.inbox, &mut |datagram| self.interface.receive(&datagram, now))
    }
}
