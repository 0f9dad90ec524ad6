//! A netlink socket: requests, dumps and subscriptions.

use std::collections::HashSet;
use std::hash::Hash;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};

use super::codec::{Message, replies};
use crate::sys::socket::{grow_buffer, set_option};

const NLM_F_ACK: u16 = 0x04;
const NLM_F_DUMP_INTR: u16 = 0x10;
const NLM_F_DUMP: u16 = 0x300;

/// The kernel puts at most this much of a dump in one datagram, unless a single record is longer.
const DATAGRAM: usize = 32 * 1024;
/// Room for a burst of notifications.
const SUBSCRIBER_BUFFER: usize = 2 << 20;
/// A longer batch may not fit the default send buffer.
const LONGEST_ORDINARY_BATCH: usize = 100_000;
const SEND_BUFFER_MARGIN: usize = 1024;
const DUMP_ATTEMPTS: usize = 5;

/// The kernel handles a request inside `send` and the next part of a dump inside `recv`, so a
/// reply that is not there already will never come. No call here waits for one.
pub struct Netlink {
    fd: OwnedFd,
    sequence: u32,
    /// Its pages are touched only as far as replies reach.
    inbound: Vec<u8>,
}

fn no_reply() -> io::Error {
    io::Error::other("the kernel did not reply")
}

impl Netlink {
    pub fn route() -> io::Result<Netlink> {
        Netlink::open(SockProtocol::NetlinkRoute)
    }

    pub fn generic() -> io::Result<Netlink> {
        Netlink::open(SockProtocol::NetlinkGeneric)
    }

    pub fn netfilter() -> io::Result<Netlink> {
        Netlink::open(SockProtocol::NetlinkNetFilter)
    }

    fn open(protocol: SockProtocol) -> io::Result<Netlink> {
        let fd = socket::socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, 0))?;
        set_option(&fd, libc::SOL_NETLINK, libc::NETLINK_CAP_ACK, &1)?;
        Ok(Netlink { fd, sequence: 0, inbound: Vec::with_capacity(DATAGRAM) })
    }

    pub fn fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    pub fn port(&self) -> io::Result<u32> {
        Ok(socket::getsockname::<NetlinkAddr>(self.fd())?.pid())
    }

    /// Joins or leaves a multicast group.
    pub fn subscribe(&self, group: u32, member: bool) -> io::Result<()> {
        grow_buffer(&self.fd, libc::SO_RCVBUF, SUBSCRIBER_BUFFER);
        let option = if member { libc::NETLINK_ADD_MEMBERSHIP } else { libc::NETLINK_DROP_MEMBERSHIP };
        set_option(&self.fd, libc::SOL_NETLINK, option, &group)
    }

    /// The next datagram, if one is queued. `ENOBUFS` means that some were lost.
    pub fn receive(&mut self) -> io::Result<Option<&[u8]>> {
        match socket::recv(self.fd(), &mut [], MsgFlags::MSG_PEEK | MsgFlags::MSG_TRUNC | MsgFlags::MSG_DONTWAIT) {
            Ok(length) => {
                self.inbound.clear();
                self.inbound.reserve(length);
            }
            Err(Errno::EAGAIN) => return Ok(None),
            Err(errno) => return Err(errno.into()),
        }
        self.receive_short()
    }

    /// For acknowledgements, which always fit the buffer.
    fn receive_short(&mut self) -> io::Result<Option<&[u8]>> {
        self.inbound.clear();
        let (spare, room) = (self.inbound.as_mut_ptr().cast(), self.inbound.capacity());
        // SAFETY: the buffer has room for that many bytes.
        let count = unsafe { libc::recv(self.fd.as_raw_fd(), spare, room, libc::MSG_DONTWAIT) };
        match Errno::result(count) {
            // SAFETY: the kernel has just written that many bytes.
            Ok(count) => unsafe { self.inbound.set_len(count as usize) },
            Err(Errno::EAGAIN) => return Ok(None),
            Err(errno) => return Err(errno.into()),
        }
        Ok(Some(&self.inbound))
    }

    /// Returns the sequence number of the first message.
    fn send(&mut self, messages: &[Message], flags: u16) -> io::Result<u32> {
        let first = self.sequence.wrapping_add(1);
        let mut out = Vec::with_capacity(messages.iter().map(Message::wire_length).sum());
        for message in messages {
            self.sequence = self.sequence.wrapping_add(1);
            message.write(&mut out, flags, self.sequence);
        }
        if out.len() > LONGEST_ORDINARY_BATCH {
            grow_buffer(&self.fd, libc::SO_SNDBUF, out.len() + SEND_BUFFER_MARGIN);
        }
        socket::send(self.fd(), &out, MsgFlags::empty())?;
        Ok(first)
    }

    /// Returns false if the kernel says that the data changed under a dump.
    fn exchange(&mut self, message: &Message, flags: u16, each: &mut dyn FnMut(&[u8])) -> io::Result<bool> {
        let sequence = self.send(std::slice::from_ref(message), flags)?;
        let mut consistent = true;
        loop {
            let datagram = self.receive()?.ok_or_else(no_reply)?;
            for reply in replies(datagram).filter(|reply| reply.sequence == sequence) {
                if reply.flags & NLM_F_DUMP_INTR != 0 {
                    consistent = false;
                }
                match reply.verdict() {
                    Some(verdict) => return verdict.map(|()| consistent),
                    None => each(reply.body),
                }
            }
        }
    }

    pub fn execute(&mut self, message: &Message) -> io::Result<()> {
        let sequence = self.send(std::slice::from_ref(message), NLM_F_ACK)?;
        loop {
            let datagram = self.receive_short()?.ok_or_else(no_reply)?;
            let mut own = replies(datagram).filter(|reply| reply.sequence == sequence);
            if let Some(verdict) = own.find_map(|reply| reply.verdict()) {
                return verdict;
            }
        }
    }

    /// Makes a request that has one answer, and returns the answer's body.
    pub fn get(&mut self, message: &Message) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.exchange(message, NLM_F_ACK, &mut |body| answer = body.to_vec())?;
        Ok(answer)
    }

    /// Shows every record of a dump to `each`, even if the table changes meanwhile.
    pub fn scan(&mut self, message: &Message, each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.exchange(message, NLM_F_DUMP, each).map(drop)
    }

    /// Collects a dump, starting again a few times if the table changes meanwhile. It then fails.
    pub fn dump<T>(&mut self, message: &Message, parse: impl Fn(&[u8]) -> Option<T>) -> io::Result<Vec<T>> {
        for _ in 0..DUMP_ATTEMPTS {
            let mut found = Vec::new();
            if self.exchange(message, NLM_F_DUMP, &mut |body| found.extend(parse(body)))? {
                return Ok(found);
            }
        }
        Err(io::Error::other("the table keeps changing while it is read"))
    }

    /// For a table that may never hold still. An interrupted dump can skip a record, so the attempts are
    /// merged. They may then list one that has gone, so the caller must be following the table's events.
    pub fn dump_merged<T, K: Hash + Eq>(
        &mut self,
        message: &Message,
        parse: impl Fn(&[u8]) -> Option<T>,
        key: fn(&T) -> K,
    ) -> io::Result<Vec<T>> {
        merge_attempts(key, |found| self.exchange(message, NLM_F_DUMP, &mut |body| found.extend(parse(body))))
    }

    /// Sends many requests in one call. Returns the position and error of each that failed.
    pub fn execute_all(&mut self, messages: &[Message]) -> io::Result<Vec<(usize, io::Error)>> {
        let first = self.send(messages, 0)?;
        let mut failures = Vec::new();
        let mut overrun = None;
        loop {
            let datagram = match self.receive_short() {
                Ok(Some(datagram)) => datagram,
                Ok(None) => break,
                // So many errors came that some were lost. The others can still be read.
                Err(error) if overrun.is_none() => {
                    overrun = Some(error);
                    continue;
                }
                Err(error) => return Err(error),
            };
            for reply in replies(datagram) {
                let position = reply.sequence.wrapping_sub(first) as usize;
                if let Some(Err(error)) = reply.verdict()
                    && position < messages.len()
                {
                    failures.push((position, error));
                }
            }
        }
        match overrun {
            Some(error) if failures.is_empty() => Err(error),
            _ => Ok(failures),
        }
    }
}

/// `attempt` returns whether its dump was whole.
fn merge_attempts<T, K: Hash + Eq>(
    key: fn(&T) -> K,
    mut attempt: impl FnMut(&mut Vec<T>) -> io::Result<bool>,
) -> io::Result<Vec<T>> {
    let mut merged = Vec::new();
    for _ in 0..DUMP_ATTEMPTS {
        let mut found = Vec::new();
        if attempt(&mut found)? {
            return Ok(found);
        }
        let keys: HashSet<K> = found.iter().map(key).collect();
        merged.retain(|earlier| !keys.contains(&key(earlier)));
        found.append(&mut merged);
        merged = found;
    }
    Ok(merged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_the_last_interrupted_dump_skips_is_still_listed() {
        let mut round = 0;
        let merged = merge_attempts(
            |record: &(usize, usize)| record.0,
            |found| {
                round += 1;
                found.extend((1..=DUMP_ATTEMPTS).filter(|name| *name != round).map(|name| (name, round)));
                Ok(false)
            },
        );
        assert_eq!(merged.unwrap(), [(1, 5), (2, 5), (3, 5), (4, 5), (5, 4)]);
    }
}
