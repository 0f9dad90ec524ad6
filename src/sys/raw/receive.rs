//! Receiving the packets of one IP protocol.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::{io, mem, ptr};

use super::BATCH;
use crate::sys::ip::Family;
use crate::sys::link::LinkIndex;
use crate::sys::socket::{bind_to_device, grow_buffer, open, set_option};
use crate::sys::unless;

/// Room for the largest advert: 255 IPv6 addresses and a signature.
const LARGEST: usize = 4128;
const RECEIVE_BUFFER: usize = 2 << 20;
/// A flood must not keep a new socket from being used.
const MOST_BATCHES_DISCARDED: usize = 64;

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
        if let Some(name) = interface {
            bind_to_device(&fd, name)?;
        }
        grow_buffer(&fd, libc::SO_RCVBUF, RECEIVE_BUFFER);
        if family == Family::V6 {
            set_option(&fd, libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, &1)?;
            set_option(&fd, libc::SOL_IPV6, libc::IPV6_RECVHOPLIMIT, &1)?;
        }
        let listener = Listener { fd, family };
        // Until it was bound, the socket also heard every other interface.
        let mut inbox = Inbox::new();
        for _ in 0..MOST_BATCHES_DISCARDED {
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
        unless(&[libc::EADDRINUSE], joined).map(drop)
    }

    pub fn fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    /// Shows up to [`BATCH`] queued packets to `each`, and returns how many there were.
    pub fn receive(&self, inbox: &mut Inbox, each: &mut dyn FnMut(Datagram<'_>)) -> usize {
        // SAFETY: this is a plain C structure, for which zeroes are valid.
        let mut headers: [libc::mmsghdr; BATCH] = unsafe { mem::zeroed() };
        // SAFETY: a slot is plain C structures and integers, for which zeroes are valid.
        let mut slots: [Slot; BATCH] = unsafe { mem::zeroed() };
        for ((header, slot), buffer) in headers.iter_mut().zip(&mut slots).zip(inbox.buffers.spare_capacity_mut()) {
            slot.vector = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: LARGEST };
            let header = &mut header.msg_hdr;
            header.msg_iov = &mut slot.vector;
            header.msg_iovlen = 1;
            if self.family == Family::V6 {
                header.msg_namelen = size_of_val(&slot.source) as _;
                header.msg_name = ptr::from_mut(&mut slot.source).cast();
                header.msg_controllen = size_of_val(&slot.control) as _;
                header.msg_control = slot.control.as_mut_ptr().cast();
            }
        }
        // SAFETY: every header points to live buffers of the lengths that it states.
        let count = unsafe { libc::recvmmsg(self.fd(), headers.as_mut_ptr(), BATCH as _, 0, ptr::null_mut()) };
        let count = count.max(0) as usize;
        for (header, slot) in headers.iter().zip(&slots).take(count) {
            let length = (header.msg_len as usize).min(LARGEST);
            // SAFETY: the kernel has written `length` bytes to this buffer, which `inbox` owns.
            let bytes = unsafe { std::slice::from_raw_parts(slot.vector.iov_base.cast::<u8>(), length) };
            each(match self.family {
                Family::V4 => Datagram::V4(bytes),
                Family::V6 => ipv6_datagram(&header.msg_hdr, slot.source.sin6_addr.s6_addr.into(), bytes),
            });
        }
        count
    }
}

/// What the `msghdr` of one packet points to.
struct Slot {
    vector: libc::iovec,
    source: libc::sockaddr_in6,
    /// Room for `IPV6_PKTINFO` and `IPV6_HOPLIMIT`, aligned as a `cmsghdr` must be.
    control: [u64; 8],
}

/// Takes the destination address and the hop limit from a header that `recvmmsg` has just filled in.
fn ipv6_datagram<'a>(header: &libc::msghdr, source: Ipv6Addr, payload: &'a [u8]) -> Datagram<'a> {
    let mut destination = Ipv6Addr::UNSPECIFIED;
    let mut hop_limit = 0;
    // SAFETY: the control buffer is live, and has room for both messages whole. The CMSG macros
    // stay inside it, and each type is read as the kernel documents it.
    unsafe {
        let mut item = libc::CMSG_FIRSTHDR(header);
        while !item.is_null() {
            let data = libc::CMSG_DATA(item);
            match (*item).cmsg_type {
                libc::IPV6_PKTINFO => destination = data.cast::<[u8; 16]>().read().into(),
                libc::IPV6_HOPLIMIT => hop_limit = data.cast::<i32>().read_unaligned() as u8,
                _ => {}
            }
            item = libc::CMSG_NXTHDR(header, item);
        }
    }
    Datagram::V6 { source, destination, hop_limit, payload }
}

/// Buffers for one batch. They are left uninitialised, so that unused ones cost no memory.
pub struct Inbox {
    buffers: Vec<[u8; LARGEST]>,
}

impl Inbox {
    pub fn new() -> Inbox {
        Inbox { buffers: Vec::with_capacity(BATCH) }
    }
}
