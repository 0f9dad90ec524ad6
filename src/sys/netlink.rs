//! One small netlink codec and socket, shared by routes, IPVS, conntrack and nftables.
//! See netlink(7).

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType};
use serde::{Deserialize, Serialize};

use super::ip::octets;
use super::socket::{grow_buffer, set_option};

pub const REPLACE: u16 = 0x100;
pub const EXCLUSIVE: u16 = 0x200;
pub const CREATE: u16 = 0x400;
pub const APPEND: u16 = 0x800;
const REQUEST: u16 = 0x01;
const ACK: u16 = 0x04;
const DUMP_INTERRUPTED: u16 = 0x10;
const DUMP: u16 = 0x300;
const ERROR: u16 = 2;
const DONE: u16 = 3;
const NESTED: u16 = 0x8000;
const HEADER: usize = 16;
/// The kernel never puts more than 32 kB of a dump in one datagram.
const DATAGRAM: usize = 32 * 1024;

/// A request, less its netlink header.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Message {
    pub kind: u16,
    pub flags: u16,
    pub body: Vec<u8>,
}

impl Message {
    /// `header` is the family's fixed header, which comes before the attributes.
    pub fn new(kind: u16, flags: u16, header: &[u8]) -> Message {
        let mut body = Vec::with_capacity(96);
        body.extend_from_slice(header);
        Message { kind, flags, body }
    }

    pub fn put(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.within(kind, &mut |message| message.body.extend_from_slice(value))
    }

    pub fn u32(&mut self, kind: u16, value: u32) -> &mut Self {
        self.put(kind, &value.to_ne_bytes())
    }

    pub fn be32(&mut self, kind: u16, value: u32) -> &mut Self {
        self.put(kind, &value.to_be_bytes())
    }

    pub fn ip(&mut self, kind: u16, value: IpAddr) -> &mut Self {
        self.put(kind, &octets(value))
    }

    pub fn text(&mut self, kind: u16, value: &str) -> &mut Self {
        self.within(kind, &mut |message| message.body.extend(value.bytes().chain([0])))
    }

    pub fn nest(&mut self, kind: u16, mut fill: impl FnMut(&mut Message)) -> &mut Self {
        self.within(kind | NESTED, &mut fill)
    }

    fn within(&mut self, kind: u16, fill: &mut dyn FnMut(&mut Message)) -> &mut Self {
        let start = self.body.len();
        self.body.extend_from_slice(&[0, 0]);
        self.body.extend_from_slice(&kind.to_ne_bytes());
        fill(self);
        let length = (self.body.len() - start) as u16;
        self.body[start..start + 2].copy_from_slice(&length.to_ne_bytes());
        self.body.resize(self.body.len().next_multiple_of(4), 0);
        self
    }

    fn write(&self, out: &mut Vec<u8>, flags: u16, sequence: u32) {
        out.extend_from_slice(&((HEADER + self.body.len()) as u32).to_ne_bytes());
        out.extend_from_slice(&self.kind.to_ne_bytes());
        out.extend_from_slice(&(self.flags | flags | REQUEST).to_ne_bytes());
        out.extend_from_slice(&sequence.to_ne_bytes());
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&self.body);
    }
}

pub fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().map(|&chunk| u16::from_ne_bytes(chunk))
}

pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().map(|&chunk| u32::from_ne_bytes(chunk))
}

/// A run of attributes. Malformed data ends it.
#[derive(Clone, Copy)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Iterator for Attributes<'a> {
    type Item = (u16, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let length = usize::from(u16_at(self.0, 0)?);
        let item = (u16_at(self.0, 2)? & 0x3fff, self.0.get(4..length)?);
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(item)
    }
}

impl<'a> Attributes<'a> {
    /// The attributes that follow a fixed header of `header` bytes.
    pub fn after(body: &'a [u8], header: usize) -> Attributes<'a> {
        Attributes(body.get(header..).unwrap_or_default())
    }

    pub fn get(mut self, kind: u16) -> Option<&'a [u8]> {
        self.find(|item| item.0 == kind).map(|item| item.1)
    }

    pub fn nested(self, kind: u16) -> Option<Attributes<'a>> {
        self.get(kind).map(Attributes)
    }

    pub fn u16(self, kind: u16) -> Option<u16> {
        u16_at(self.get(kind)?, 0)
    }

    pub fn u32(self, kind: u16) -> Option<u32> {
        u32_at(self.get(kind)?, 0)
    }

    pub fn be16(self, kind: u16) -> Option<u16> {
        self.u16(kind).map(u16::from_be)
    }

    pub fn be32(self, kind: u16) -> Option<u32> {
        self.u32(kind).map(u32::from_be)
    }

    pub fn text(self, kind: u16) -> Option<String> {
        let bytes = self.get(kind)?.split(|&byte| byte == 0).next()?;
        Some(String::from_utf8_lossy(bytes).into_owned())
    }
}

/// One message from the kernel.
pub struct Reply<'a> {
    pub kind: u16,
    pub flags: u16,
    sequence: u32,
    pub body: &'a [u8],
}

impl Reply<'_> {
    /// The result carried by an acknowledgement or by the end of a dump.
    fn verdict(&self) -> Option<io::Result<()>> {
        matches!(self.kind, ERROR | DONE).then(|| match u32_at(self.body, 0).unwrap_or(0) as i32 {
            code if code < 0 => Err(io::Error::from_raw_os_error(code.saturating_neg())),
            _ => Ok(()),
        })
    }
}

/// The messages in one datagram.
pub fn replies(mut datagram: &[u8]) -> impl Iterator<Item = Reply<'_>> {
    std::iter::from_fn(move || {
        let length = u32_at(datagram, 0)? as usize;
        let body = datagram.get(HEADER..length)?;
        let reply =
            Reply { kind: u16_at(datagram, 4)?, flags: u16_at(datagram, 6)?, sequence: u32_at(datagram, 8)?, body };
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(reply)
    })
}

/// The kernel handles a request inside `send` and the next part of a dump inside `recv`, so a
/// reply that is not there already will never come. No call here waits for one.
pub struct Netlink {
    fd: OwnedFd,
    sequence: u32,
    /// Its pages are touched only as far as replies reach.
    inbound: Vec<u8>,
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

    /// Joins or leaves a multicast group.
    pub fn subscribe(&self, group: u32, member: bool) -> io::Result<()> {
        grow_buffer(&self.fd, libc::SO_RCVBUF, 2 << 20);
        let option = if member { libc::NETLINK_ADD_MEMBERSHIP } else { libc::NETLINK_DROP_MEMBERSHIP };
        set_option(&self.fd, libc::SOL_NETLINK, option, &group)
    }

    /// The next datagram, if one is queued. `ENOBUFS` means that some were lost.
    pub fn receive(&mut self) -> io::Result<Option<&[u8]>> {
        self.inbound.clear();
        let spare = self.inbound.as_mut_ptr().cast();
        // SAFETY: the buffer has room for `DATAGRAM` bytes.
        let count = unsafe { libc::recv(self.fd.as_raw_fd(), spare, DATAGRAM, libc::MSG_DONTWAIT) };
        match Errno::result(count) {
            // SAFETY: the kernel has just written that many bytes.
            Ok(count) => unsafe { self.inbound.set_len(count as usize) },
            Err(Errno::EAGAIN) => return Ok(None),
            Err(errno) => return Err(errno.into()),
        }
        Ok(Some(&self.inbound))
    }

    fn send(&mut self, messages: &[Message], flags: u16) -> io::Result<u32> {
        let first = self.sequence.wrapping_add(1);
        let mut out = Vec::with_capacity(messages.iter().map(|message| HEADER + message.body.len()).sum());
        for message in messages {
            self.sequence = self.sequence.wrapping_add(1);
            message.write(&mut out, flags, self.sequence);
        }
        if out.len() > 100_000 {
            grow_buffer(&self.fd, libc::SO_SNDBUF, out.len() + 1024);
        }
        socket::send(self.fd(), &out, MsgFlags::empty())?;
        Ok(first)
    }

    /// Returns false if the kernel says that the data changed under a dump.
    fn exchange(&mut self, message: &Message, flags: u16, each: &mut dyn FnMut(&[u8])) -> io::Result<bool> {
        let sequence = self.send(std::slice::from_ref(message), flags)?;
        let mut consistent = true;
        loop {
            let datagram = self.receive()?.ok_or_else(|| io::Error::other("the kernel did not reply"))?;
            for reply in replies(datagram).filter(|reply| reply.sequence == sequence) {
                consistent &= reply.flags & DUMP_INTERRUPTED == 0;
                match reply.verdict() {
                    Some(verdict) => return verdict.map(|()| consistent),
                    None => each(reply.body),
                }
            }
        }
    }

    pub fn execute(&mut self, message: &Message) -> io::Result<()> {
        self.exchange(message, ACK, &mut |_| ()).map(drop)
    }

    /// Makes a request that has one answer, and returns the answer's body.
    pub fn get(&mut self, message: &Message) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.exchange(message, ACK, &mut |body| answer = body.to_vec())?;
        Ok(answer)
    }

    /// Shows every record of a dump to `each`, even if the table changes meanwhile.
    pub fn scan(&mut self, message: &Message, each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.exchange(message, DUMP, each).map(drop)
    }

    /// Collects a dump, starting again a few times if the table changes meanwhile.
    pub fn dump<T>(&mut self, message: &Message, parse: impl Fn(&[u8]) -> Option<T>) -> io::Result<Vec<T>> {
        let mut found = Vec::new();
        for _ in 0..5 {
            found.clear();
            if self.exchange(message, DUMP, &mut |body| found.extend(parse(body)))? {
                break;
            }
        }
        Ok(found)
    }

    /// Sends many requests in one call. Returns the position and error of each that failed.
    pub fn execute_all(&mut self, messages: &[Message]) -> io::Result<Vec<(usize, io::Error)>> {
        let first = self.send(messages, 0)?;
        let mut failures = Vec::new();
        let mut overrun = None;
        loop {
            match self.receive() {
                Ok(Some(datagram)) => failures.extend(replies(datagram).filter_map(|reply| {
                    let position = reply.sequence.wrapping_sub(first) as usize;
                    Some((position, reply.verdict()?.err()?)).filter(|_| position < messages.len())
                })),
                Ok(None) => return overrun.filter(|_| failures.is_empty()).map_or(Ok(failures), Err),
                Err(error) if overrun.is_none() => overrun = Some(error),
                Err(error) => return Err(error),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_survive_a_round_trip_with_padding_and_nesting() {
        let mut message = Message::new(16, 0, &[9; 4]);
        message.text(1, "eth0").nest(2, |inner| _ = inner.put(5, &[7]).be32(6, 258)).u32(3, 42);
        let mut wire = Vec::new();
        message.write(&mut wire, 0, 1);
        let reply = replies(&wire).next().unwrap();
        let attributes = Attributes::after(reply.body, 4);
        assert_eq!(attributes.text(1).as_deref(), Some("eth0"));
        assert_eq!(attributes.nested(2).unwrap().be32(6), Some(258));
        assert_eq!(attributes.u32(3), Some(42));
    }

    #[test]
    fn a_zero_length_ends_parsing_instead_of_looping() {
        assert_eq!(Attributes(&[0; 8]).count(), 0);
        assert_eq!(replies(&[0; 32]).count(), 0);
    }
}
