//! Sending packets and frames whose headers the caller has written.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::{io, mem, ptr};

use super::BATCH;
use crate::sys::checked;
use crate::sys::ip::Family;
use crate::sys::link::LinkIndex;
use crate::sys::socket::{bind_to_device, grow_buffer, open, set_option};

/// Packets for a dead unicast peer wait for ARP, and count against this buffer meanwhile.
const SEND_BUFFER: usize = 4 << 20;
/// The highest queueing priority that needs no privilege, from linux/pkt_sched.h.
const TC_PRIO_INTERACTIVE: i32 = 6;

/// Where a packet is sent.
#[derive(Clone, Copy)]
pub struct Destination {
    storage: SocketAddress,
    /// The size of the field of `storage` that is in use.
    length: usize,
}

/// Only the kernel reads it. A `sockaddr_storage` would be four times the size, for each packet.
#[derive(Clone, Copy)]
#[repr(C)]
union SocketAddress {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
    link: libc::sockaddr_ll,
}

impl Destination {
    /// `link` is the scope of an IPv6 address.
    pub fn ip(ip: IpAddr, link: LinkIndex) -> Destination {
        match ip {
            IpAddr::V4(ip) => {
                let v4 = libc::sockaddr_in {
                    sin_family: libc::AF_INET as u16,
                    sin_port: 0,
                    sin_addr: libc::in_addr { s_addr: ip.to_bits().to_be() },
                    sin_zero: [0; 8],
                };
                Destination { storage: SocketAddress { v4 }, length: size_of_val(&v4) }
            }
            IpAddr::V6(ip) => {
                let v6 = libc::sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as u16,
                    sin6_port: 0,
                    sin6_flowinfo: 0,
                    sin6_addr: libc::in6_addr { s6_addr: ip.octets() },
                    sin6_scope_id: link,
                };
                Destination { storage: SocketAddress { v6 }, length: size_of_val(&v6) }
            }
        }
    }

    /// For a frame that has its Ethernet header.
    pub fn link(index: LinkIndex, ethertype: u16) -> Destination {
        let link = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: ethertype.to_be(),
            sll_ifindex: index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        Destination { storage: SocketAddress { link }, length: size_of_val(&link) }
    }
}

/// A socket that sends packets whose headers the caller has written, and receives nothing.
pub struct Sender {
    fd: OwnedFd,
}

impl Sender {
    /// Sends IP packets through routing and the firewall, from one interface if it is named.
    pub fn ip(family: Family, interface: Option<&str>) -> io::Result<Sender> {
        let fd = open(family.code().into(), libc::SOCK_RAW, libc::IPPROTO_RAW)?;
        let (level, name) =
            family.pick((libc::SOL_IP, libc::IP_MULTICAST_LOOP), (libc::SOL_IPV6, libc::IPV6_MULTICAST_LOOP));
        set_option(&fd, level, name, &0)?;
        if let Some(name) = interface {
            bind_to_device(&fd, name)?;
        }
        Sender::ready(fd)
    }

    /// Sends whole Ethernet frames.
    pub fn frames() -> io::Result<Sender> {
        Sender::ready(open(libc::AF_PACKET, libc::SOCK_RAW, 0)?)
    }

    fn ready(fd: OwnedFd) -> io::Result<Sender> {
        grow_buffer(&fd, libc::SO_SNDBUF, SEND_BUFFER);
        set_option(&fd, libc::SOL_SOCKET, libc::SO_PRIORITY, &TC_PRIO_INTERACTIVE)?;
        Ok(Sender { fd })
    }

    /// Sends up to [`BATCH`] packets. Returns how many went, or the error of the first.
    pub fn send<'a>(&self, packets: impl Iterator<Item = (&'a Destination, &'a [u8])>) -> io::Result<usize> {
        // SAFETY: this is a plain C structure, for which zeroes are valid.
        let mut headers: [libc::mmsghdr; BATCH] = unsafe { mem::zeroed() };
        let mut vectors = [libc::iovec { iov_base: ptr::null_mut(), iov_len: 0 }; BATCH];
        let mut count = 0;
        for ((header, vector), (to, bytes)) in headers.iter_mut().zip(&mut vectors).zip(packets) {
            *vector = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
            header.msg_hdr.msg_name = ptr::from_ref(&to.storage).cast_mut().cast();
            header.msg_hdr.msg_namelen = to.length as libc::socklen_t;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            count += 1;
        }
        // SAFETY: the first `count` headers point to data that outlives the call, and is only read.
        let sent = checked(unsafe { libc::sendmmsg(self.fd.as_raw_fd(), headers.as_mut_ptr(), count, 0) })?;
        Ok(sent as usize)
    }
}
