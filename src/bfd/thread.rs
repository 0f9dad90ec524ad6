//! The thread of all BFD sessions. It waits for nothing but its poll.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::{Events, Token};

use super::machine::Machine;
use super::neighbour::{Neighbour, Port};
use super::packet::Packet;
use crate::model::bfd::{Command, Event, Setup};
use crate::model::config::Subject;
use crate::model::job::Job;
use crate::runtime::mailbox::{RETRY, Reactor, Sender};
use crate::runtime::scheduler::Scheduler;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{Alarm, Moment};
use crate::sys::describe;
use crate::sys::udp::{self, Arrival};

/// Whatever wakes the thread, it looks at everything.
const ANY: Token = Token(0);
/// How many packets are read from a socket before timers get their turn, besides a few for each session.
const MOST_PER_TURN: usize = 256;
const LISTEN_RETRY: Duration = Duration::from_secs(1);
/// A last packet is sent this many times, in case one is lost.
const FAREWELLS: usize = 2;

struct Listener {
    port: Port,
    socket: UdpSocket,
}

struct Thread {
    reactor: Reactor<Command>,
    events: Sender<Event>,
    alarm: Alarm,
    scheduler: Scheduler,
    neighbours: Vec<Neighbour>,
    listeners: Vec<Listener>,
    next_listen: Moment,
}

pub fn spawn(watchdog: &Watchdog<Job>, events: Sender<Event>) -> io::Result<Sender<Command>> {
    watchdog.spawn(Job::Bfd, |_, reactor| {
        let alarm = Alarm::new()?;
        reactor.watch(alarm.fd(), ANY)?;
        let (scheduler, neighbours, listeners) = Default::default();
        let thread = Thread { reactor, events, alarm, scheduler, neighbours, listeners, next_listen: Moment::NEVER };
        Ok(move || thread.run())
    })
}

fn take_leave(neighbours: &mut [Neighbour], last_packet: fn(&Machine) -> Option<Packet>) {
    for neighbour in neighbours {
        for _ in 0..FAREWELLS {
            neighbour.send(last_packet(&neighbour.machine));
        }
    }
}

impl Thread {
    fn run(mut self) {
        let mut events = Events::with_capacity(8);
        let mut timeout = None;
        loop {
            let deadlines = self.neighbours.iter().map(|neighbour| neighbour.machine.deadline());
            let deadline = deadlines.fold(self.next_listen, Moment::min);
            self.alarm.set(deadline);
            let now = self.reactor.wait_for(&mut events, deadline, timeout);
            self.scheduler.note_delay(now - deadline);
            // Packets that are already queued count before any deadline does.
            let has_unread = self.receive(now);
            while let Some(command) = self.reactor.take() {
                match command {
                    Command::Configure(setup) => self.configure(setup, now),
                    Command::Survey => {
                        self.events.send(Event::Surveyed(self.neighbours.iter().map(Neighbour::status).collect()))
                    }
                    Command::ShutDown => return self.end(Machine::shut_down),
                    Command::Stop => return self.end(|_| None),
                    Command::HandOver => return self.end(Machine::park),
                }
            }
            if now >= self.next_listen {
                self.listen(now);
            }
            for neighbour in self.neighbours.iter_mut().filter(|neighbour| neighbour.machine.deadline() <= now) {
                neighbour.on_timer(now);
            }
            let is_told = self.report();
            timeout = if has_unread { Some(Duration::ZERO) } else { (!is_told).then_some(RETRY) };
        }
    }

    fn end(&mut self, last_packet: fn(&Machine) -> Option<Packet>) {
        take_leave(&mut self.neighbours, last_packet);
        self.neighbours.clear();
        self.listeners.clear();
        self.events.send(Event::Ended);
    }

    fn configure(&mut self, Setup { sessions, recalled, is_first_start, scheduling }: Setup, now: Moment) {
        self.scheduler.follow(&scheduling);
        let mut old = std::mem::take(&mut self.neighbours);
        for tracker in sessions {
            let (name, Subject::Bfd(spec)) = (tracker.name.clone(), &tracker.subject) else { continue };
            let mut neighbour = match old.iter().position(|neighbour| *neighbour.path() == spec.path) {
                Some(place) => old.swap_remove(place),
                None => {
                    let mut new = Neighbour::new(name.clone(), spec.clone(), recalled.get(&name).copied(), now);
                    if !is_first_start {
                        new.machine.allow_settling(now);
                    }
                    new
                }
            };
            neighbour.name = name;
            neighbour.told = None;
            neighbour.configure(spec.clone());
            self.neighbours.push(neighbour);
        }
        take_leave(&mut old, Machine::shut_down);
        self.listen(now);
    }

    fn listen(&mut self, now: Moment) {
        self.next_listen = Moment::NEVER;
        self.listeners.retain(|listener| self.neighbours.iter().any(|neighbour| neighbour.port() == listener.port));
        for neighbour in &mut self.neighbours {
            let port = neighbour.port();
            neighbour.deafness = None;
            if self.listeners.iter().any(|listener| listener.port == port) {
                continue;
            }
            let opened = udp::listener(port.family, port.number);
            match opened.and_then(|socket| self.reactor.watch(socket.as_raw_fd(), ANY).map(|()| socket)) {
                Ok(socket) => self.listeners.push(Listener { port, socket }),
                Err(error) => {
                    neighbour.deafness =
                        Some(format!("cannot listen on UDP port {}: {}", port.number, describe(&error)));
                    self.next_listen = now + LISTEN_RETRY;
                }
            }
        }
    }

    /// Returns whether packets may still be queued.
    fn receive(&mut self, now: Moment) -> bool {
        let mut buffer = [0; u8::MAX as usize];
        let mut has_unread = false;
        for Listener { port, socket } in &self.listeners {
            let mut allowance = MOST_PER_TURN + 4 * self.neighbours.len();
            while allowance > 0
                && let Some(arrival) = udp::receive(socket, &mut buffer)
            {
                allowance -= 1;
                let packet = Packet::parse(&buffer[..arrival.length]);
                let discriminator = packet.map_or(0, |packet| packet.your_discriminator);
                if let Some(neighbour) = addressee(&mut self.neighbours, *port, &arrival, discriminator) {
                    neighbour.receive(&arrival, packet, now);
                }
            }
            has_unread |= allowance == 0;
        }
        has_unread
    }

    /// Returns false if the coordinator has had no room.
    fn report(&mut self) -> bool {
        for neighbour in &mut self.neighbours {
            let Some(report) = neighbour.news() else { continue };
            if !self.events.offer(|| Event::Changed(report.clone())) {
                return false;
            }
            neighbour.told = Some(report);
        }
        true
    }
}

/// Of the sessions with the sender, the one that the packet names, or else that has its destination.
fn addressee<'a>(
    neighbours: &'a mut [Neighbour],
    port: Port,
    arrival: &Arrival,
    discriminator: u32,
) -> Option<&'a mut Neighbour> {
    let is_with_sender =
        |neighbour: &&mut Neighbour| neighbour.path().neighbor_ip == arrival.source && neighbour.port() == port;
    neighbours
        .iter_mut()
        .filter(is_with_sender)
        .filter(|neighbour| neighbour.path().source_ip.is_none_or(|own| own == arrival.destination))
        .max_by_key(|neighbour| {
            (neighbour.machine.discriminators()[0] == discriminator, neighbour.path().source_ip.is_some())
        })
}
