//! UDP with the TTL in view.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, SockaddrStorage};

use super::ip::Family;
use super::socket::{bind_to_device, grow_buffer, open, set_option};

/// The class of network control (RFC 4594).
const CS6: i32 = 0xc0;
const RECEIVE_BUFFER: usize = 1 << 20;

pub struct Arrival {
    pub length: usize,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
}

fn bind(fd: OwnedFd, local: SocketAddr) -> io::Result<UdpSocket> {
    socket::bind(fd.as_raw_fd(), &SockaddrStorage::from(local))?;
    Ok(fd.into())
}

/// A socket for [`receive`], on all of the host's addresses.
pub fn listener(family: Family, port: u16) -> io::Result<UdpSocket> {
    let fd = open(family.code().into(), libc::SOCK_DGRAM, 0)?;
    let (level, options): (i32, &[i32]) = match family {
        Family::V4 => (libc::SOL_IP, &[libc::IP_RECVTTL, libc::IP_PKTINFO]),
        Family::V6 => (libc::SOL_IPV6, &[libc::IPV6_RECVHOPLIMIT, libc::IPV6_RECVPKTINFO, libc::IPV6_V6ONLY]),
    };
    for &option in options {
        set_option(&fd, level, option, &1)?;
    }
    grow_buffer(&fd, libc::SO_RCVBUF, RECEIVE_BUFFER);
    bind(fd, SocketAddr::new(family.unspecified(), port))
}

/// A socket that is never read.
pub fn sender(local: SocketAddr, interface: Option<&str>, ttl: u8) -> io::Result<UdpSocket> {
    let family = Family::of(local.ip());
    let fd = open(family.code().into(), libc::SOCK_DGRAM, 0)?;
    let (level, hops, class) = match family {
        Family::V4 => (libc::SOL_IP, libc::IP_TTL, libc::IP_TOS),
        Family::V6 => (libc::SOL_IPV6, libc::IPV6_UNICAST_HOPS, libc::IPV6_TCLASS),
    };
    set_option(&fd, level, hops, &i32::from(ttl))?;
    set_option(&fd, level, class, &CS6)?;
    set_option(&fd, libc::SOL_SOCKET, libc::SO_RCVBUF, &0)?;
    if let Some(name) = interface {
        bind_to_device(&fd, name)?;
    }
    bind(fd, local)
}

/// `None` if nothing is waiting.
pub fn receive(listener: &UdpSocket, buffer: &mut [u8]) -> Option<Arrival> {
    let mut control = [0; 128];
    let mut vectors = [IoSliceMut::new(buffer)];
    let message =
        socket::recvmsg::<SockaddrStorage>(listener.as_raw_fd(), &mut vectors, Some(&mut control), MsgFlags::empty())
            .ok()?;
    let from = message.address?;
    let source = from.as_sockaddr_in().map(|v4| v4.ip().into()).or(from.as_sockaddr_in6().map(|v6| v6.ip().into()))?;
    let mut arrival = Arrival { length: message.bytes, source, destination: Family::of(source).unspecified(), ttl: 0 };
    for fact in message.cmsgs().into_iter().flatten() {
        match fact {
            ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => arrival.ttl = ttl as u8,
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                arrival.destination = Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into()
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                arrival.destination = Ipv6Addr::from(info.ipi6_addr.s6_addr).into()
            }
            _ => {}
        }
    }
    Some(arrival)
}
