//! One session as its thread runs it: the state machine, joined to a socket and counters.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::RangeInclusive;

use log::warn;

use super::machine::Machine;
use super::packet::{Packet, Reject, State};
use crate::model::bfd::{Report, SessionMemory, SessionStatus};
use crate::model::config::{Bfd, BfdPath};
use crate::runtime::logger::Throttle;
use crate::sys::clock::{Moment, milliseconds, unix_time};
use crate::sys::ip::Family;
use crate::sys::udp::{self, Arrival};
use crate::sys::{describe, is_errno, random};

/// RFC 5881, section 4, and RFC 5883, section 4.
const SINGLE_HOP_PORT: u16 = 3784;
const MULTIHOP_PORT: u16 = 4784;
const SOURCE_PORTS: RangeInclusive<u16> = 49152..=65535;
const PORTS_TRIED: u32 = 32;

/// Which listener a session needs.
#[derive(Clone, Copy, PartialEq)]
pub struct Port {
    pub family: Family,
    pub number: u16,
}

impl Port {
    fn of(path: &BfdPath) -> Port {
        Port {
            family: Family::of(path.neighbor_ip),
            number: if path.multihop { MULTIHOP_PORT } else { SINGLE_HOP_PORT },
        }
    }
}

pub struct Neighbour {
    pub name: String,
    pub machine: Machine,
    socket: Option<UdpSocket>,
    source_port: u16,
    /// Why its listener is not open.
    pub deafness: Option<String>,
    send_failure: Option<String>,
    /// Why the neighbour's last packet was dropped.
    last_reject: Option<Reject>,
    complaints: Throttle,
    pub told: Option<Report>,
    /// In Unix time.
    since: u64,
    downs: u64,
    sent: u64,
    received: u64,
    dropped: [u64; Reject::NAMES.len()],
}

fn any_source_port() -> u16 {
    SOURCE_PORTS.start() + (random() % SOURCE_PORTS.len() as u64) as u16
}

impl Neighbour {
    pub fn new(name: String, spec: Bfd, memory: Option<SessionMemory>, now: Moment) -> Neighbour {
        let mut machine =
            Machine::new(spec, memory.map_or((random() as u32).max(1), |old| old.local_discriminator), now);
        if let Some(old) = memory {
            machine.resume(old.remote_discriminator, now);
        }
        Neighbour {
            name,
            machine,
            socket: None,
            source_port: memory.map_or_else(any_source_port, |old| old.source_port),
            deafness: None,
            send_failure: None,
            last_reject: None,
            complaints: Throttle::default(),
            told: None,
            since: unix_time(),
            downs: 0,
            sent: 0,
            received: 0,
            dropped: Default::default(),
        }
    }

    pub fn path(&self) -> &BfdPath {
        &self.machine.spec().path
    }

    pub fn port(&self) -> Port {
        Port::of(self.path())
    }

    pub fn configure(&mut self, spec: Bfd) {
        if spec.ttl != self.machine.spec().ttl {
            self.socket = None;
        }
        self.machine.configure(spec);
    }

    fn open(&mut self) -> io::Result<UdpSocket> {
        let Bfd { path, ttl, .. } = self.machine.spec();
        let source = path.source_ip.unwrap_or(Family::of(path.neighbor_ip).unspecified());
        for _ in 0..PORTS_TRIED {
            match udp::sender(SocketAddr::new(source, self.source_port), path.interface.as_deref(), *ttl) {
                Err(error) if is_errno(&error, &[libc::EADDRINUSE]) => self.source_port = any_source_port(),
                outcome => return outcome,
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    /// A socket that fails is opened afresh, since its interface may have been made again.
    pub fn send(&mut self, packet: Option<Packet>) {
        let Some(packet) = packet else { return };
        let to = SocketAddr::new(self.path().neighbor_ip, self.port().number);
        let socket = self.socket.take().map_or_else(|| self.open(), Ok);
        match socket.and_then(|socket| socket.send_to(&packet.to_bytes(), to).map(|_| socket)) {
            Ok(socket) => {
                self.socket = Some(socket);
                self.send_failure = None;
                self.sent += 1;
            }
            Err(error) => self.send_failure = Some(format!("cannot send: {}", describe(&error))),
        }
    }

    /// Gives the machine an event, and sends what it returns.
    fn drive(&mut self, event: impl FnOnce(&mut Machine) -> Option<Packet>) {
        let was_up = self.machine.state() == State::Up;
        let packet = event(&mut self.machine);
        self.send(packet);
        if was_up != (self.machine.state() == State::Up) {
            self.since = unix_time();
            if was_up {
                self.downs += 1;
            }
        }
    }

    pub fn on_timer(&mut self, now: Moment) {
        self.drive(|machine| machine.on_timer(now));
    }

    pub fn receive(&mut self, arrival: &Arrival, packet: Result<Packet, Reject>, now: Moment) {
        let Bfd { ttl, max_hops, .. } = *self.machine.spec();
        let mut outcome =
            if arrival.ttl < ttl.saturating_sub(max_hops) { Err(Reject::Ttl(arrival.ttl)) } else { packet };
        if let Ok(packet) = outcome {
            self.drive(|machine| machine.on_packet(packet, now).inspect_err(|&reject| outcome = Err(reject)).ok()?);
        }
        self.last_reject = outcome.err();
        let Err(reject) = outcome else {
            self.received += 1;
            return;
        };
        self.dropped[reject.index()] += 1;
        if let Some(more) = self.complaints.admit(now) {
            warn!("bfd {}: dropped a packet from {}, because it has {reject}{more}", self.name, arrival.source);
        }
    }

    fn cause(&self) -> String {
        let reject = || self.last_reject.map(|reject| format!("the neighbour's packets have {reject}"));
        let obstacle = self.deafness.clone().or_else(|| self.send_failure.clone()).or_else(reject);
        obstacle.filter(|_| self.machine.state() != State::Up).unwrap_or_else(|| self.machine.cause().to_string())
    }

    fn memory(&self) -> Option<SessionMemory> {
        let [local_discriminator, remote] = self.machine.discriminators();
        let is_up = self.machine.state() == State::Up;
        let remote_discriminator = if is_up { remote } else { 0 };
        let memory = SessionMemory { local_discriminator, remote_discriminator, source_port: self.source_port };
        (is_up || self.machine.is_up() == Some(true)).then_some(memory)
    }

    /// `None` if the coordinator knows it all.
    pub fn news(&self) -> Option<Report> {
        let (is_up, memory) = (self.machine.is_up(), self.memory());
        let is_known = self.told.as_ref().is_some_and(|told| (told.is_up, told.memory) == (is_up, memory));
        (!is_known).then(|| Report { name: self.name.clone(), is_up, cause: self.cause(), memory })
    }

    pub fn status(&self) -> SessionStatus {
        let state = match self.machine.state() {
            State::Up => "UP",
            State::Init => "INIT",
            State::Down | State::AdminDown => "DOWN",
        };
        SessionStatus {
            cause: self.cause(),
            detection_ms: milliseconds(self.machine.detection_time()),
            downs: self.downs,
            interval_ms: milliseconds(self.machine.send_interval()),
            name: self.name.clone(),
            neighbor: self.path().neighbor_ip.to_string(),
            packets_dropped: Reject::NAMES.into_iter().map(str::to_owned).zip(self.dropped).collect(),
            packets_received: self.received,
            packets_sent: self.sent,
            since: self.since,
            state: state.into(),
        }
    }
}
