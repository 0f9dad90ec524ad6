//! Stands in for a VRRP thread's loop and sockets, around the real [`Interface`].

use std::cell::Cell;
use std::io;
use std::time::Duration;

use super::kernel::Kernel;
use crate::model::config::Instance;
use crate::runtime::mailbox::Sender;
use crate::sys::clock::Moment;
use crate::sys::netlink::Message;
use crate::sys::raw::Datagram;
use crate::vrrp::interface::{self, Interface, Transmitter};
use crate::vrrp::wire::{Outgoing, Via};
use crate::vrrp::{Attachment, Command, Event};

const ETHERTYPE: std::ops::Range<usize> = 12..14;
/// What a request takes. A slice of work is then a few requests, so crashes fall between them.
const REQUEST_TIME: Duration = Duration::from_micros(200);

pub struct Thread {
    interface: Interface,
    attachment: Option<Attachment>,
    /// When its last turn ended.
    free_at: Moment,
}

struct Sockets<'a> {
    kernel: &'a mut Kernel,
    attachment: &'a mut Option<Attachment>,
    clock: &'a Cell<Moment>,
}

impl interface::Kernel for Sockets<'_> {
    fn now(&self) -> Moment {
        self.clock.get()
    }

    fn execute(&mut self, request: &Message) -> io::Result<()> {
        self.clock.set(self.now() + REQUEST_TIME);
        self.kernel.execute(request, self.clock.get())
    }

    fn attach(&mut self, attachment: Option<Attachment>) -> bool {
        std::mem::replace(self.attachment, attachment) != *self.attachment
    }

    fn listen(&mut self, _: &Instance) -> io::Result<()> {
        if self.attachment.is_some() { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENODEV)) }
    }
}

impl Transmitter for Sockets<'_> {
    fn send<'a>(&mut self, packets: impl Iterator<Item = &'a Outgoing> + Clone) -> io::Result<()> {
        if !self.kernel.is_up() {
            return Err(io::Error::from_raw_os_error(libc::ENETDOWN));
        }
        for Outgoing { via, bytes, .. } in packets {
            match via {
                Via::Ip(_) => self.kernel.sent.push(bytes.clone()),
                Via::Frame if bytes[ETHERTYPE] == (libc::ETH_P_IP as u16).to_be_bytes() => {
                    self.kernel.sent.push(bytes[ETHERTYPE.end..].to_vec());
                }
                Via::Frame => {}
            }
        }
        Ok(())
    }
}

impl Thread {
    pub fn new(name: Option<String>, events: Sender<Event>) -> Thread {
        Thread { interface: Interface::new(name, events), attachment: None, free_at: Moment(0) }
    }

    pub fn has_ended(&self) -> bool {
        self.interface.has_ended()
    }

    pub fn deadline(&self) -> Moment {
        if self.interface.is_busy() { self.free_at } else { self.interface.deadline() }
    }

    pub fn turn(&mut self, packet: Option<&[u8]>, command: Option<Command>, kernel: &mut Kernel, now: Moment) {
        let now = now.max(self.free_at);
        let clock = Cell::new(now);
        let sockets = &mut Sockets { kernel, attachment: &mut self.attachment, clock: &clock };
        if let Some(packet) = packet {
            self.interface.receive(&Datagram::V4(packet), now);
        }
        if self.interface.timers_are_due(now) {
            self.interface.fire_timers(false, sockets, now);
        }
        self.interface.send_adverts(sockets, now);
        if let Some(command) = command {
            self.interface.obey(command, sockets);
        }
        self.interface.work(sockets);
        self.free_at = clock.get();
    }
}
