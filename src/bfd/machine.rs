//! One session's state machine (RFC 5880, section 6.8). It touches no socket and no clock.

use std::time::Duration;

use super::packet::{self, Packet, Reject, State};
use crate::model::config::Bfd;
use crate::sys::clock::Moment;

/// How long a session that is new or carried on may take to come up before it counts as down.
const SETTLING: Duration = Duration::from_secs(3);
/// The interval that a worker announces as it ends, so that the neighbour waits for the next one.
const PARKED: Duration = Duration::from_secs(2);

/// Why the state last changed.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error("the neighbour has not been heard")]
    Start,
    #[error("the neighbour does not hear this host yet")]
    OneWay,
    #[error("the neighbour answers")]
    Answered,
    #[error("the neighbour fell silent")]
    Silence,
    #[error("the neighbour has lost the session")]
    Lost,
    #[error("the neighbour has shut the session down, which is no failure")]
    ShutDown,
}

#[derive(Clone, Copy, PartialEq)]
struct Intervals {
    tx: Duration,
    rx: Duration,
}

pub struct Machine {
    spec: Bfd,
    state: State,
    cause: Cause,
    diagnostic: u8,
    discriminator: u32,
    /// The neighbour's last packet. Its discriminator is 0 while there is none.
    remote: Packet,
    /// What packets say, and what the timers use. They differ only during a poll.
    announced: Intervals,
    in_force: Intervals,
    is_polling: bool,
    sent_at: Moment,
    next_send: Moment,
    expiry: Moment,
    /// The expiry has already been put off once for a pause.
    is_expiry_extended: bool,
    /// Until then, only a session that is seen to be up has a verdict.
    settling_until: Option<Moment>,
    jitter: u32,
    /// The neighbour has shut a working session down. That says nothing about the path (RFC 5882, section 3.2).
    is_excused: bool,
}

/// A neighbour that has not been heard may be sent packets at any pace.
fn unheard() -> Packet {
    Packet { required_min_rx: Duration::from_micros(1), ..Packet::default() }
}

impl Machine {
    /// `discriminator` is random, and not 0.
    pub fn new(spec: Bfd, discriminator: u32, now: Moment) -> Machine {
        let intervals = Intervals { tx: spec.idle_tx, rx: spec.min_rx };
        Machine {
            spec,
            state: State::Down,
            cause: Cause::Start,
            diagnostic: packet::NO_DIAGNOSTIC,
            discriminator,
            remote: unheard(),
            announced: intervals,
            in_force: intervals,
            is_polling: false,
            sent_at: now,
            next_send: now,
            expiry: Moment::NEVER,
            is_expiry_extended: false,
            settling_until: None,
            jitter: discriminator,
            is_excused: false,
        }
    }

    pub fn allow_settling(&mut self, now: Moment) {
        self.settling_until = Some(now + SETTLING);
    }

    /// Carries on a session that another worker counted as up. With no discriminator, it was shut down.
    pub fn resume(&mut self, remote_discriminator: u32, now: Moment) {
        if remote_discriminator == 0 {
            self.is_excused = true;
            return self.enter(State::Down, Cause::ShutDown, packet::NO_DIAGNOSTIC);
        }
        self.remote.my_discriminator = remote_discriminator;
        self.expiry = now + SETTLING;
        self.allow_settling(now);
        self.enter(State::Up, Cause::Answered, packet::NO_DIAGNOSTIC);
    }

    pub fn spec(&self) -> &Bfd {
        &self.spec
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// The local one, and the neighbour's.
    pub fn discriminators(&self) -> [u32; 2] {
        [self.discriminator, self.remote.my_discriminator]
    }

    pub fn is_up(&self) -> Option<bool> {
        (self.is_excused || self.settling_until.is_none()).then_some(self.is_excused || self.state == State::Up)
    }

    pub fn send_interval(&self) -> Duration {
        self.in_force.tx.max(self.remote.required_min_rx)
    }

    fn receive_interval(&self) -> Duration {
        self.in_force.rx.max(self.remote.desired_min_tx)
    }

    pub fn detection_time(&self) -> Duration {
        self.receive_interval() * self.remote.multiplier.into()
    }

    /// Section 6.8.7.
    fn sends_periodically(&self) -> bool {
        let Packet { my_discriminator, required_min_rx, demand, state, .. } = self.remote;
        let is_demand_active = demand && state == State::Up && self.state == State::Up && !self.is_polling;
        !(self.spec.passive && my_discriminator == 0 || required_min_rx.is_zero() || is_demand_active)
    }

    pub fn deadline(&self) -> Moment {
        let next_send = if self.sends_periodically() { self.next_send } else { Moment::NEVER };
        next_send.min(self.expiry).min(self.settling_until.unwrap_or(Moment::NEVER))
    }

    pub fn configure(&mut self, spec: Bfd) {
        self.spec = spec;
        self.negotiate();
    }

    /// Section 6.8.3. While the session is up, the safer of the old and new intervals holds until the
    /// neighbour has answered the poll. A further change waits for that.
    fn negotiate(&mut self) {
        let is_up = self.state == State::Up;
        let wanted = Intervals { tx: if is_up { self.spec.min_tx } else { self.spec.idle_tx }, rx: self.spec.min_rx };
        if !is_up {
            self.announced = wanted;
            self.in_force = wanted;
            self.is_polling = false;
        } else if wanted != self.announced && !self.is_polling {
            self.announced = wanted;
            self.in_force = Intervals { tx: self.in_force.tx.min(wanted.tx), rx: self.in_force.rx.max(wanted.rx) };
            self.is_polling = true;
        }
        if self.sent_at + self.send_interval() < self.next_send {
            self.plan_sending();
        }
    }

    fn enter(&mut self, state: State, cause: Cause, diagnostic: u8) {
        self.is_excused = match cause {
            Cause::ShutDown => self.is_excused || self.state == State::Up,
            Cause::Start | Cause::OneWay => self.is_excused,
            Cause::Answered | Cause::Silence | Cause::Lost => false,
        };
        self.state = state;
        self.cause = cause;
        self.diagnostic = diagnostic;
        self.negotiate();
    }

    /// Each interval is cut by up to a quarter, and by at least a tenth where one late packet is a failure.
    fn plan_sending(&mut self) {
        // A xorshift generator.
        self.jitter ^= self.jitter << 13;
        self.jitter ^= self.jitter >> 17;
        self.jitter ^= self.jitter << 5;
        let percent = 75 + self.jitter % if self.spec.multiplier == 1 { 15 } else { 25 };
        self.next_send = self.sent_at + self.send_interval() * percent / 100;
    }

    fn packet(&self) -> Packet {
        Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            is_poll: self.is_polling,
            multiplier: self.spec.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.my_discriminator,
            desired_min_tx: self.announced.tx,
            required_min_rx: self.announced.rx,
            ..Packet::default()
        }
    }

    fn send(&mut self, now: Moment) -> Packet {
        self.sent_at = now;
        self.plan_sending();
        self.packet()
    }

    /// Returns a packet to send, as `on_packet` does.
    pub fn on_timer(&mut self, now: Moment) -> Option<Packet> {
        // A timer this late means that the host has paused, and it may have been deaf too.
        if now - self.deadline() > self.receive_interval() / 2 && !self.is_expiry_extended {
            self.is_expiry_extended = true;
            self.expiry = self.expiry.max(now + self.receive_interval() * 5 / 4);
        }
        self.settling_until.take_if(|until| *until <= now);
        if now >= self.expiry {
            self.expiry = Moment::NEVER;
            self.remote = unheard();
            if self.state != State::Down {
                self.enter(State::Down, Cause::Silence, packet::DETECTION_TIME_EXPIRED);
                self.next_send = now;
            }
        }
        (now >= self.next_send && self.sends_periodically()).then(|| self.send(now))
    }

    /// Section 6.8.6.
    pub fn on_packet(&mut self, heard: Packet, now: Moment) -> Result<Option<Packet>, Reject> {
        if ![0, self.discriminator].contains(&heard.your_discriminator) {
            return Err(Reject::Discriminator);
        }
        self.remote = heard;
        if heard.is_final && self.is_polling {
            self.is_polling = false;
            self.in_force = self.announced;
        }
        let before = self.state;
        match (before, heard.state) {
            (_, State::AdminDown) => self.enter(State::Down, Cause::ShutDown, packet::NEIGHBOUR_SIGNALLED_DOWN),
            (State::Up, State::Down) => self.enter(State::Down, Cause::Lost, packet::NEIGHBOUR_SIGNALLED_DOWN),
            (State::Down, State::Down) => self.enter(State::Init, Cause::OneWay, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, Cause::Answered, packet::NO_DIAGNOSTIC);
            }
            _ => self.negotiate(),
        }
        if self.state == State::Up {
            self.settling_until = None;
        }
        self.expiry = now + self.detection_time();
        self.is_expiry_extended = false;
        if self.state != before {
            self.next_send = now;
        }
        Ok(heard.is_poll.then(|| Packet { is_poll: false, is_final: true, ..self.packet() }))
    }

    /// The last packet of a session that a reload removes.
    pub fn shut_down(&self) -> Option<Packet> {
        let (state, diagnostic) = (State::AdminDown, packet::ADMINISTRATIVELY_DOWN);
        let last = Packet { state, diagnostic, is_poll: false, desired_min_tx: self.spec.idle_tx, ..self.packet() };
        (self.remote.my_discriminator != 0).then_some(last)
    }

    /// The last packet of a session that the next worker will resume.
    pub fn park(&self) -> Option<Packet> {
        let last = Packet { is_poll: true, desired_min_tx: self.announced.tx.max(PARKED), ..self.packet() };
        (self.state == State::Up).then_some(last)
    }
}
