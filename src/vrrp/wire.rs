//! The sockets of one interface.

use std::cell::Cell;
use std::io;
use std::net::IpAddr;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::{auth, packet};
use crate::model::config::Instance;
use crate::sys::ip::{Family, Mac};
use crate::sys::link::LinkIndex;
use crate::sys::raw::{BATCH, Datagram, Destination, Inbox, Listener, Sender};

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
    pub bytes: Vec<u8>,
    /// The errno with which the kernel has just refused it.
    pub refusal: Cell<Option<i32>>,
}

impl Outgoing {
    pub fn packet(destination: IpAddr, link: LinkIndex, bytes: Vec<u8>) -> Outgoing {
        Outgoing {
            via: Via::Ip(Family::of(destination)),
            to: Destination::ip(destination, link),
            bytes,
            refusal: Cell::default(),
        }
    }

    pub fn frame(link: LinkIndex, source: Mac, destination: Mac, ethertype: i32, payload: &[u8]) -> Outgoing {
        let bytes = [&destination, &source, &(ethertype as u16).to_be_bytes()[..], payload].concat();
        Outgoing { via: Via::Frame, to: Destination::link(link, ethertype as u16), bytes, refusal: Cell::default() }
    }

    /// The driver takes the destination from in front of the header (RFC 4391, section 6).
    pub fn infiniband_frame(link: LinkIndex, destination: [u8; 20], ethertype: i32, payload: &[u8]) -> Outgoing {
        let bytes = [&destination[..], &(ethertype as u16).to_be_bytes(), &[0, 0], payload].concat();
        Outgoing { via: Via::Frame, to: Destination::link(link, ethertype as u16), bytes, refusal: Cell::default() }
    }

    /// RFC 1112, section 6.4, and RFC 2464, section 7.
    pub fn multicast_frame(link: LinkIndex, source: Mac, group: IpAddr, packet: &[u8]) -> Outgoing {
        match group {
            IpAddr::V4(group) => {
                let [_, b, c, d] = group.octets();
                Outgoing::frame(link, source, [0x01, 0x00, 0x5e, b & 0x7f, c, d], libc::ETH_P_IP, packet)
            }
            IpAddr::V6(group) => {
                let [.., a, b, c, d] = group.octets();
                Outgoing::frame(link, source, [0x33, 0x33, a, b, c, d], libc::ETH_P_IPV6, packet)
            }
        }
    }
}

/// The listener for one family and protocol.
struct Input {
    family: Family,
    protocol: u8,
    /// `None` until an instance needs it.
    listener: Option<Listener>,
    /// Packets may be queued. The poll will not say so again.
    unread: bool,
}

impl Input {
    fn new(family: Family, protocol: u8) -> Input {
        Input { family, protocol, listener: None, unread: false }
    }

    /// Opens the listener, unless that has been done.
    fn open(&mut self, interface: Option<&str>, registry: &Registry, token: Token) -> io::Result<&Listener> {
        match &mut self.listener {
            Some(listener) => Ok(listener),
            closed => {
                let listener = Listener::open(self.family, self.protocol, interface)?;
                registry.register(&mut SourceFd(&listener.fd()), token, Interest::READABLE)?;
                Ok(closed.insert(listener))
            }
        }
    }

    fn receive(&mut self, inbox: &mut Inbox, each: &mut dyn FnMut(Datagram<'_>)) -> usize {
        let Some(listener) = &self.listener else {
            self.unread = false;
            return 0;
        };
        let mut total = 0;
        for _ in 0..BATCHES_PER_ROUND {
            if !self.unread {
                break;
            }
            let count = listener.receive(inbox, each);
            total += count;
            self.unread = count == BATCH;
        }
        total
    }
}

struct Output {
    via: Via,
    sender: Sender,
}

pub struct Wire {
    attachment: Option<Attachment>,
    /// An input's place is its token in the poll.
    inputs: [Input; 3],
    /// The multicast groups that have been joined.
    groups: Vec<IpAddr>,
    outputs: Vec<Output>,
}

impl Default for Wire {
    fn default() -> Wire {
        let inputs = [
            Input::new(Family::V4, packet::PROTOCOL),
            // AH is heard even where no instance uses it, so that status can explain a mismatched pair.
            Input::new(Family::V4, auth::PROTOCOL),
            Input::new(Family::V6, packet::PROTOCOL),
        ];
        Wire { attachment: None, inputs, groups: Vec::new(), outputs: Vec::new() }
    }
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

    /// Opens whatever the instance needs that is not open yet. Listeners get the tokens 0 to 2.
    pub fn provide(&mut self, spec: &Instance, registry: &Registry) -> io::Result<()> {
        let attachment = self.attachment.as_ref().ok_or(io::Error::from_raw_os_error(libc::ENODEV))?;
        let name = attachment.name.as_deref();
        let join = spec.peers.is_empty() && !self.groups.contains(&spec.multicast);
        for (place, input) in self.inputs.iter_mut().enumerate() {
            if input.family != spec.family {
                continue;
            }
            let listener = input.open(name, registry, Token(place))?;
            if join {
                listener.join(spec.multicast, attachment.index)?;
            }
        }
        if join {
            self.groups.push(spec.multicast);
        }
        for via in [Via::Ip(spec.family), Via::Frame] {
            if self.outputs.iter().any(|output| output.via == via) {
                continue;
            }
            let sender = match via {
                Via::Ip(family) => Sender::ip(family, name)?,
                Via::Frame => Sender::frames()?,
            };
            self.outputs.push(Output { via, sender });
        }
        Ok(())
    }

    /// A token that is not a listener's is ignored.
    pub fn mark_unread(&mut self, token: usize) {
        if let Some(input) = self.inputs.get_mut(token) {
            input.unread = true;
        }
    }

    pub fn mark_all_unread(&mut self) {
        for input in &mut self.inputs {
            input.unread = true;
        }
    }

    pub fn has_unread(&self) -> bool {
        self.inputs.iter().any(|input| input.unread)
    }

    /// Reads a bounded number of packets, and returns how many.
    pub fn receive(&mut self, inbox: &mut Inbox, each: &mut dyn FnMut(Datagram<'_>)) -> usize {
        let mut total = 0;
        for input in &mut self.inputs {
            total += input.receive(inbox, each);
        }
        total
    }

    /// Sends in batches. A packet that fails is skipped, and the last error is returned.
    pub fn send<'a>(&self, packets: impl Iterator<Item = &'a Outgoing> + Clone) -> io::Result<()> {
        let mut outcome = Ok(());
        for Output { via, sender } in &self.outputs {
            let mut unsent = packets.clone().filter(|packet| packet.via == *via).peekable();
            while let Some(&first) = unsent.peek() {
                let done = match sender.send(unsent.clone().map(|packet| (&packet.to, &packet.bytes[..]))) {
                    Ok(sent) => sent.max(1),
                    Err(error) => {
                        first.refusal.set(error.raw_os_error());
                        outcome = Err(error);
                        1
                    }
                };
                for _ in 0..done {
                    unsent.next();
                }
            }
        }
        outcome
    }
}
