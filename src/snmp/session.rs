//! One session with a master agent (RFC 2741, section 7). It touches no socket and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use super::pdu::{self, Binding, Body, Ids, Malformed, Oid, Query, Writer};
use crate::sys::clock::Moment;

/// How long the master may take to answer, and how long it should wait for us.
const TIMEOUT_SECONDS: u8 = 5;
const TIMEOUT: Duration = Duration::from_secs(TIMEOUT_SECONDS as u64);
const PING_PERIOD: Duration = Duration::from_secs(15);
/// Another daemon may let go of a subtree, as the last worker does at a restart.
const REGISTER_AGAIN: Duration = Duration::from_secs(2);
const USUAL_PRIORITY: u8 = 127;
const REASON_SHUTDOWN: u8 = 5;
/// Of queries that wait for an answer, and of packets that wait for the socket.
const MOST_WAITING: usize = 4096;

const GENERAL_ERROR: u16 = 5;
const NOT_WRITABLE: u16 = 17;
const PARSE_ERROR: u16 = 266;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Ending {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("it refuses the session, with error {0}")]
    Refused(u16),
    #[error("it has closed the session")]
    Closed,
    #[error("it does not answer")]
    Silent,
    #[error("it sends faster than it reads")]
    Flooded,
}

/// Our own requests go one at a time.
#[derive(Clone, Copy)]
enum Request {
    Open,
    Register(usize),
    Ping,
    Close,
}

struct Awaited {
    request: Request,
    packet: u32,
}

pub struct Session {
    id: Option<u32>,
    last_packet: u32,
    awaited: Option<Awaited>,
    deadline: Moment,
    unregistered: Vec<Oid>,
    unread: Vec<u8>,
    /// Whole packets, to be sent in order.
    pub output: VecDeque<Vec<u8>>,
    /// Each must be given to `answer`.
    pub queries: VecDeque<(Ids, Query)>,
    /// The subtrees that another subagent has.
    pub refused: Vec<Oid>,
    /// How long the master had been running when the session opened, in hundredths of a second.
    pub master_uptime: u32,
    pub malformed: u64,
}

impl Session {
    pub fn open(subtrees: Vec<Oid>, now: Moment) -> Session {
        let mut session = Session {
            id: None,
            last_packet: 0,
            awaited: None,
            deadline: now,
            unregistered: subtrees,
            unread: Vec::new(),
            output: VecDeque::new(),
            queries: VecDeque::new(),
            refused: Vec::new(),
            master_uptime: 0,
            malformed: 0,
        };
        session.ask(Request::Open, now);
        session
    }

    pub fn is_open(&self) -> bool {
        self.id.is_some()
    }

    pub fn deadline(&self) -> Moment {
        self.deadline
    }

    pub fn on_timer(&mut self, now: Moment) -> Result<(), Ending> {
        match self.awaited {
            _ if now < self.deadline => {}
            Some(_) => return Err(Ending::Silent),
            None if self.unregistered.is_empty() => self.ask(Request::Ping, now),
            None => self.ask(Request::Register(0), now),
        }
        Ok(())
    }

    /// `Ending::Closed` follows, once the master has taken everything before it.
    pub fn close(&mut self, now: Moment) {
        self.ask(Request::Close, now);
    }

    /// A master that takes nothing loses some.
    pub fn notify(&mut self, bindings: &[Binding]) {
        if self.output.len() < MOST_WAITING {
            self.send(pdu::NOTIFY, Writer::default().bindings(bindings));
        }
    }

    /// `None` if there is nothing to answer from.
    pub fn answer(&mut self, ids: Ids, bindings: Option<Vec<Binding>>) {
        match bindings {
            Some(bindings) => self.respond(ids, 0, &bindings),
            None => self.respond(ids, GENERAL_ERROR, &[]),
        }
    }

    pub fn receive(&mut self, bytes: &[u8], now: Moment) -> Result<(), Ending> {
        let unread = [&std::mem::take(&mut self.unread), bytes].concat();
        let mut rest = &unread[..];
        while let Some(packet) = pdu::parse(rest).inspect_err(|_| self.malformed += 1)? {
            rest = &rest[packet.length..];
            match packet.body {
                Some(Body::Query(query)) => self.queries.push_back((packet.ids, query)),
                Some(Body::Response { uptime, error }) => self.take_response(packet.ids, uptime, error, now)?,
                Some(Body::Set) => self.respond(packet.ids, NOT_WRITABLE, &[]),
                Some(Body::Close) => return Err(Ending::Closed),
                Some(Body::Cleanup) => {}
                Some(Body::Other) => self.respond(packet.ids, GENERAL_ERROR, &[]),
                None => {
                    self.malformed += 1;
                    self.respond(packet.ids, PARSE_ERROR, &[]);
                }
            }
        }
        self.unread = rest.to_vec();
        if self.queries.len() + self.output.len() > 2 * MOST_WAITING { Err(Ending::Flooded) } else { Ok(()) }
    }

    fn take_response(&mut self, ids: Ids, uptime: u32, error: u16, now: Moment) -> Result<(), Ending> {
        // Any other answers a trap.
        let Some(Awaited { request, .. }) = self.awaited.take_if(|awaited| awaited.packet == ids.packet) else {
            return Ok(());
        };
        let next_subtree = match request {
            Request::Close => return Err(Ending::Closed),
            Request::Open | Request::Ping if error != 0 => return Err(Ending::Refused(error)),
            Request::Open => {
                self.id = Some(ids.session);
                self.master_uptime = uptime;
                0
            }
            Request::Ping => 0,
            Request::Register(place) if error == 0 => {
                let subtree = self.unregistered.remove(place);
                self.refused.retain(|refused| *refused != subtree);
                place
            }
            Request::Register(place) => {
                if !self.refused.contains(&self.unregistered[place]) {
                    self.refused.push(self.unregistered[place].clone());
                }
                place + 1
            }
        };
        if next_subtree < self.unregistered.len() {
            self.ask(Request::Register(next_subtree), now);
        } else {
            self.deadline = now + if self.unregistered.is_empty() { PING_PERIOD } else { REGISTER_AGAIN };
        }
        Ok(())
    }

    fn ask(&mut self, request: Request, now: Moment) {
        let mut payload = Writer::default();
        let kind = match request {
            Request::Open => {
                payload.bytes(&[TIMEOUT_SECONDS, 0, 0, 0]).oid(&[]).octets(b"keepalived-rs");
                pdu::OPEN
            }
            Request::Register(place) => {
                payload.bytes(&[TIMEOUT_SECONDS, USUAL_PRIORITY, 0, 0]).oid(&self.unregistered[place]);
                pdu::REGISTER
            }
            Request::Ping => pdu::PING,
            Request::Close => {
                payload.bytes(&[REASON_SHUTDOWN, 0, 0, 0]);
                pdu::CLOSE
            }
        };
        self.send(kind, &payload);
        self.awaited = Some(Awaited { request, packet: self.last_packet });
        self.deadline = now + TIMEOUT;
    }

    fn send(&mut self, kind: u8, payload: &Writer) {
        self.last_packet = self.last_packet.wrapping_add(1);
        let ids = Ids { session: self.id.unwrap_or(0), transaction: 0, packet: self.last_packet };
        self.output.push_back(payload.packet(kind, ids));
    }

    /// An error is laid at the first variable's door.
    fn respond(&mut self, ids: Ids, error: u16, bindings: &[Binding]) {
        let index: u16 = if error == 0 { 0 } else { 1 };
        let mut payload = Writer::default();
        payload.u32(0).bytes(&error.to_be_bytes()).bytes(&index.to_be_bytes()).bindings(bindings);
        self.output.push_back(payload.packet(pdu::RESPONSE, ids));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers the last request, and returns its kind.
    fn reply(session: &mut Session, error: u16, now: Moment) -> u8 {
        let request = session.output.pop_front().unwrap();
        let ids = Ids { session: 7, ..pdu::parse(&request).unwrap().unwrap().ids };
        let response = Writer::default().u32(0).bytes(&error.to_be_bytes()).bytes(&[0, 0]).packet(pdu::RESPONSE, ids);
        for byte in response {
            session.receive(&[byte], now).unwrap();
        }
        request[1]
    }

    #[test]
    fn a_refused_subtree_is_asked_for_again_and_a_silent_master_is_given_up() {
        let mut session = Session::open(vec![vec![1], vec![2]], Moment(0));
        assert_eq!(
            [0, 263, 0].map(|error| reply(&mut session, error, Moment(0))),
            [pdu::OPEN, pdu::REGISTER, pdu::REGISTER]
        );
        assert_eq!(session.refused, [[1]]);
        for kind in [pdu::REGISTER, pdu::PING] {
            let now = session.deadline();
            session.on_timer(now).unwrap();
            assert_eq!(reply(&mut session, 0, now), kind);
        }
        assert!(session.refused.is_empty());
        session.on_timer(session.deadline()).unwrap();
        assert_eq!(session.on_timer(session.deadline()), Err(Ending::Silent));
    }
}
