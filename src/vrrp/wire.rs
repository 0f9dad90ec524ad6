//! The sockets of one interface.

use std::io;
use std::net::IpAddr;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::{auth, packet};
use crate::model::config::Instance;
use crate::sys::ip::{Family, Mac, octets};
use crate::sys::link::LinkIndex;
use crate::sys::raw::{BATCH, Datagram, Destination, Inbox, Listener, Sender};

/// AH is heard even where no instance uses it, so that status can explain a mismatched pair.
const LISTENERS: [(Family, u8); 3] =
    [(Family::V4, packet::PROTOCOL), (Family::V4, auth::PROTOCOL), (Family::V6, packet::PROTOCOL)];
/// How many batches are read from a socket before timers get their turn.
const BATCHES_PER_ROUND: usize = 8;

/// One life of an interface. Sockets are opened afresh for the next.
#[derive(Clone, Debug, PartialEq)]
pub struct Attachment {
    /// `None` for unicast instances that name no interface.
    pub name: Option<String>,
    pub index: LinkIndex,
    pub incarnation: u64,
}

/// Which socket sends a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    Ip(Family),
    Frame,
}

pub struct Outgoing {
    pub via: Via,
    to: Destination,
    bytes: Vec<u8>,
}

impl Outgoing {
    pub fn packet(destination: IpAddr, link: LinkIndex, bytes: Vec<u8>) -> Outgoing {
        Outgoing { via: Via::Ip(Family::of(destination)), to: Destination::ip(destination, link), bytes }
    }

    pub fn frame(link: LinkIndex, source: Mac, destination: Mac, ethertype: i32, payload: &[u8]) -> Outgoing {
        let bytes = [&destination, &source, &(ethertype as u16).to_be_bytes()[..], payload].concat();
        Outgoing { via: Via::Frame, to: Destination::link(link, ethertype as u16), bytes }
    }

    /// RFC 1112, section 6.4, and RFC 2464, section 7.
    pub fn multicast_frame(link: LinkIndex, source: Mac, group: IpAddr, packet: &[u8]) -> Outgoing {
        match *octets(group) {
            [_, b, c, d] => Outgoing::frame(link, source, [1, 0, 0x5e, b & 0x7f, c, d], libc::ETH_P_IP, packet),
            ref v6 => {
                Outgoing::frame(link, source, [0x33, 0x33, v6[12], v6[13], v6[14], v6[15]], libc::ETH_P_IPV6, packet)
            }
        }
    }
}

#[derive(Default)]
pub struct Wire {
    attachment: Option<Attachment>,
    listeners: [Option<Listener>; 3],
    unread: [bool; 3],
    groups: Vec<IpAddr>,
    senders: Vec<(Via, Sender)>,
}

impl Wire {
    /// Returns whether the sockets were closed.
    pub fn attach(&mut self, attachment: Option<Attachment>) -> bool {
        let changed = attachment != self.attachment;
        if changed {
            *self = Wire { attachment, ..Wire::default() };
        }
        changed
    }

    pub fn link(&self) -> LinkIndex {
        self.attachment.as_ref().map_or(0, |attachment| attachment.index)
    }

    /// Opens whatever the instance needs that is not open yet. Listeners get the tokens 0 to 2.
    pub fn provide(&mut self, spec: &Instance, registry: &Registry) -> io::Result<()> {
        let attachment = self.attachment.as_ref().ok_or(io::Error::from_raw_os_error(libc::ENODEV))?;
        let name = attachment.name.as_deref();
        let join = spec.peers.is_empty() && !self.groups.contains(&spec.multicast);
        for (token, (family, protocol)) in LISTENERS.into_iter().enumerate().filter(|(_, kind)| kind.0 == spec.family) {
            let listener = self.listeners[token].take().map_or_else(
                || {
                    let listener = Listener::open(family, protocol, name)?;
                    registry
                        .register(&mut SourceFd(&listener.fd()), Token(token), Interest::READABLE)
                        .map(|()| listener)
                },
                Ok,
            );
            let listener = self.listeners[token].insert(listener?);
            if join {
                listener.join(spec.multicast, attachment.index)?;
            }
        }
        self.groups.extend(join.then_some(spec.multicast));
        for via in [Via::Ip(spec.family), Via::Frame] {
            if self.senders.iter().all(|sender| sender.0 != via) {
                self.senders
                    .push((via, if via == Via::Frame { Sender::frames()? } else { Sender::ip(spec.family, name)? }));
            }
        }
        Ok(())
    }

    pub fn mark_unread(&mut self, token: usize) {
        self.unread.get_mut(token).into_iter().for_each(|unread| *unread = true);
    }

    pub fn mark_all_unread(&mut self) {
        self.unread = [true; 3];
    }

    pub fn has_unread(&self) -> bool {
        self.unread.contains(&true)
    }

    /// Reads a bounded number of packets, and returns how many.
    pub fn receive(&mut self, inbox: &mut Inbox, each: &mut dyn FnMut(Datagram<'_>)) -> usize {
        let mut total = 0;
        for (listener, unread) in self.listeners.iter().zip(&mut self.unread) {
            for _ in 0..BATCHES_PER_ROUND {
                let count = listener.as_ref().filter(|_| *unread).map_or(0, |listener| listener.receive(inbox, each));
                total += count;
                *unread = count == BATCH;
            }
        }
        total
    }

    /// Sends in batches. A packet that fails is skipped, and the last error is returned.
    pub fn send<'a>(&self, packets: impl Iterator<Item = &'a Outgoing> + Clone) -> io::Result<()> {
        let mut outcome = Ok(());
        for (via, sender) in &self.senders {
            let mut rest = packets
                .clone()
                .filter(|packet| packet.via == *via)
                .map(|packet| (&packet.to, &packet.bytes[..]))
                .peekable();
            while rest.peek().is_some() {
                let sent = sender.send(rest.clone()).unwrap_or_else(|error| {
                    outcome = Err(error);
                    1
                });
                rest.nth(sent.max(1) - 1);
            }
        }
        outcome
    }
}
