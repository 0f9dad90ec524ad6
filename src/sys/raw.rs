//! Raw IP and packet sockets, sending and receiving in batches. See raw(7) and packet(7).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::{io, mem, ptr};

use super::checked;
use super::ip::Family;
use super::link::LinkIndex;
use super::socket::{bind_to_device, grow_buffer, open, set_option};

/// How many packets one system call moves.
pub const BATCH: usize = 32;
/// Room for the largest advert: 255 IPv4 addresses behind AH, or a full frame of IPv6 ones.
const LARGEST: usize = 1536;

/// Where a packet is sent.
#[derive(Clone, Copy)]
pub struct Destination {
    storage: Storage,
    length: u32,
}

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Storage([u8; 32]);

impl Destination {
    /// A `sockaddr_in`, or a `sockaddr_in6` with the link as its scope.
    pub fn ip(ip: IpAddr, link: LinkIndex) -> Destination {
        let family = u16::from(Family::of(ip).code()).to_ne_bytes();
        Destination::from_bytes(&match ip {
            IpAddr::V4(v4) => [&family[..], &[0; 2], &v4.octets(), &[0; 8]].concat(),
            IpAddr::V6(v6) => [&family[..], &[0; 6], &v6.octets(), &link.to_ne_bytes()].concat(),
        })
    }

    /// A `sockaddr_ll`, for a frame that has its Ethernet header.
    pub fn link(link: LinkIndex, frame: &[u8]) -> Destination {
        let mut bytes = [0; size_of::<libc::sockaddr_ll>()];
        bytes[..2].copy_from_slice(&(libc::AF_PACKET as u16).to_ne_bytes());
        bytes[2..4].copy_from_slice(&frame[12..14]);
        bytes[4..8].copy_from_slice(&link.to_ne_bytes());
        Destination::from_bytes(&bytes)
    }

    fn from_bytes(bytes: &[u8]) -> Destination {
        let mut storage = Storage([0; 32]);
        storage.0[..bytes.len()].copy_from_slice(bytes);
        Destination { storage, length: bytes.len() as u32 }
    }
}

/// A socket that sends packets whose headers the caller has written, and receives nothing.
pub struct Sender(OwnedFd);

impl Sender {
    /// Sends IP packets through routing and the firewall, from one interface if it is named.
    pub fn ip(family: Family, interface: Option<&str>) -> io::Result<Sender> {
        let fd = open(family.code().into(), libc::SOCK_RAW, libc::IPPROTO_RAW)?;
        let (level, name) =
            family.pick((libc::SOL_IP, libc::IP_MULTICAST_LOOP), (libc::SOL_IPV6, libc::IPV6_MULTICAST_LOOP));
        set_option(&fd, level, name, &0)?;
        interface.map_or(Ok(()), |name| bind_to_device(&fd, name))?;
        Sender::ready(fd)
    }

    /// Sends whole Ethernet frames.
    pub fn frames() -> io::Result<Sender> {
        Sender::ready(open(libc::AF_PACKET, libc::SOCK_RAW, 0)?)
    }

    fn ready(fd: OwnedFd) -> io::Result<Sender> {
        // Packets for a dead unicast peer wait for ARP, and count against this buffer meanwhile.
        grow_buffer(&fd, libc::SO_SNDBUF, 4 << 20);
        set_option(&fd, libc::SOL_SOCKET, libc::SO_PRIORITY, &6)?;
        Ok(Sender(fd))
    }

    /// Sends up to [`BATCH`] packets. Returns how many went, or the error of the first.
    pub fn send<'a>(&self, packets: impl Iterator<Item = (&'a Destination, &'a [u8])>) -> io::Result<usize> {
        // SAFETY: both are plain C structures, for which zeroes are valid.
        let (mut headers, mut vectors): ([libc::mmsghdr; BATCH], [libc::iovec; BATCH]) = unsafe { mem::zeroed() };
        let mut count = 0;
        for ((header, vector), (to, bytes)) in headers.iter_mut().zip(&mut vectors).zip(packets) {
            *vector = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
            header.msg_hdr.msg_name = ptr::from_ref(&to.storage).cast_mut().cast();
            header.msg_hdr.msg_namelen = to.length;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            count += 1;
        }
        // SAFETY: the first `count` headers point to data that outlives the call, and is only read.
        checked(unsafe { libc::sendmmsg(self.0.as_raw_fd(), headers.as_mut_ptr(), count, 0) }).map(|sent| sent as usize)
    }
}

/// What the kernel hands over: IPv4 with its header, IPv6 with the header's facts beside it.
pub enum Datagram<'a> {
    V4(&'a [u8]),
    V6 { source: Ipv6Addr, destination: Ipv6Addr, hop_limit: u8, payload: &'a [u8] },
}

/// A socket that receives one IP protocol.
pub struct Listener {
    fd: OwnedFd,
    family: Family,
}

impl Listener {
    pub fn open(family: Family, protocol: u8, interface: Option<&str>) -> io::Result<Listener> {
        let fd = open(family.code().into(), libc::SOCK_RAW, protocol.into())?;
        interface.map_or(Ok(()), |name| bind_to_device(&fd, name))?;
        grow_buffer(&fd, libc::SO_RCVBUF, 2 << 20);
        if family == Family::V6 {
            set_option(&fd, libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, &1)?;
            set_option(&fd, libc::SOL_IPV6, libc::IPV6_RECVHOPLIMIT, &1)?;
        }
        let listener = Listener { fd, family };
        // Until it was bound, the socket also heard every other interface.
        let mut inbox = Inbox::new();
        for _ in 0..64 {
            if listener.receive(&mut inbox, &mut |_| ()) == 0 {
                break;
            }
        }
        Ok(listener)
    }

    pub fn join(&self, group: IpAddr, link: LinkIndex) -> io::Result<()> {
        let joined = match group {
            IpAddr::V4(group) => {
                let address = |ip: Ipv4Addr| libc::in_addr { s_addr: ip.to_bits().to_be() };
                let request = libc::ip_mreqn {
                    imr_multiaddr: address(group),
                    imr_address: address(Ipv4Addr::UNSPECIFIED),
                    imr_ifindex: link as i32,
                };
                set_option(&self.fd, libc::SOL_IP, libc::IP_ADD_MEMBERSHIP, &request)
            }
            IpAddr::V6(group) => {
                let request = libc::ipv6_mreq {
                    ipv6mr_multiaddr: libc::in6_addr { s6_addr: group.octets() },
                    ipv6mr_interface: link,
                };
                set_option(&self.fd, libc::SOL_IPV6, libc::IPV6_ADD_MEMBERSHIP, &request)
            }
        };
        super::unless(&[libc::EADDRINUSE], joined).map(drop)
    }

    pub fn fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    /// Shows up to [`BATCH`] queued packets to `each`, and returns how many there were.
    pub fn receive(&self, inbox: &mut Inbox, each: &mut dyn FnMut(Datagram<'_>)) -> usize {
        // SAFETY: these are plain C structures and integers, for which zeroes are valid.
        let (mut headers, mut vectors, mut sources, mut controls): (
            [libc::mmsghdr; BATCH],
            [libc::iovec; BATCH],
            [libc::sockaddr_in6; BATCH],
            [[u64; 8]; BATCH],
        ) = unsafe { mem::zeroed() };
        for (slot, buffer) in inbox.0.spare_capacity_mut().iter_mut().take(BATCH).enumerate() {
            vectors[slot] = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: LARGEST };
        }
        for (((header, vector), source), control) in
            headers.iter_mut().zip(&mut vectors).zip(&mut sources).zip(&mut controls)
        {
            let header = &mut header.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (vector, 1);
            if self.family == Family::V6 {
                (header.msg_namelen, header.msg_controllen) = (size_of_val(source) as _, size_of_val(control) as _);
                (header.msg_name, header.msg_control) = (ptr::from_mut(source).cast(), control.as_mut_ptr().cast());
            }
        }
        // SAFETY: every header points to live buffers of the lengths that it states.
        let count = unsafe { libc::recvmmsg(self.fd(), headers.as_mut_ptr(), BATCH as _, 0, ptr::null_mut()) };
        let count = count.max(0) as usize;
        for slot in 0..count {
            let length = (headers[slot].msg_len as usize).min(LARGEST);
            // SAFETY: the kernel has written `length` bytes to this buffer, which `inbox` owns.
            let bytes = unsafe { std::slice::from_raw_parts(vectors[slot].iov_base.cast::<u8>(), length) };
            each(match self.family {
                Family::V4 => Datagram::V4(bytes),
                Family::V6 => {
                    let (destination, hop_limit) = ancillary(&headers[slot].msg_hdr);
                    Datagram::V6 {
                        source: sources[slot].sin6_addr.s6_addr.into(),
                        destination,
                        hop_limit,
                        payload: bytes,
                    }
                }
            });
        }
        count
    }
}

/// The destination address and hop limit of a packet that `recvmmsg` has just filled in.
fn ancillary(header: &libc::msghdr) -> (Ipv6Addr, u8) {
    let mut found = (Ipv6Addr::UNSPECIFIED, 0);
    // SAFETY: the control buffer is live, and has room for both messages whole. The CMSG macros
    // stay inside it, and each type is read as the kernel documents it.
    unsafe {
        let mut item = libc::CMSG_FIRSTHDR(header);
        while !item.is_null() {
            let data = libc::CMSG_DATA(item);
            match (*item).cmsg_type {
                libc::IPV6_PKTINFO => found.0 = data.cast::<[u8; 16]>().read().into(),
                libc::IPV6_HOPLIMIT => found.1 = data.cast::<i32>().read_unaligned() as u8,
                _ => {}
            }
            item = libc::CMSG_NXTHDR(header, item);
        }
    }
    found
}

/// Buffers for one batch. They are left uninitialised, so that unused ones cost no memory.
pub struct Inbox(Vec<[u8; LARGEST]>);

impl Inbox {
    pub fn new() -> Inbox {
        Inbox(Vec::with_capacity(BATCH))
    }
}
