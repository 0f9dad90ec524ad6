//! Socket options, and the outgoing sockets of health checks.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{self, SockaddrStorage};
use serde::{Deserialize, Serialize};

use super::checked;
use super::ip::Family;

/// Opens a socket that never blocks and that no child inherits.
pub(super) fn open(domain: i32, kind: i32, protocol: i32) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointers, and nothing else owns the descriptor that it returns.
    unsafe {
        let fd = checked(libc::socket(domain, kind | libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC, protocol))?;
        Ok(OwnedFd::from_raw_fd(fd))
    }
}

pub(super) fn set_option<T: ?Sized>(fd: &impl AsRawFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let pointer = std::ptr::from_ref(value).cast();
    // SAFETY: the kernel reads at most `size_of_val(value)` bytes from a live reference.
    checked(unsafe { libc::setsockopt(fd.as_raw_fd(), level, name, pointer, size_of_val(value) as _) }).map(drop)
}

/// Sets `SO_RCVBUF` or `SO_SNDBUF`, past the system's cap if this process may. A smaller buffer
/// still works, so failure is not reported.
pub(super) fn grow_buffer(fd: &OwnedFd, name: i32, bytes: usize) {
    let forced = if name == libc::SO_RCVBUF { libc::SO_RCVBUFFORCE } else { libc::SO_SNDBUFFORCE };
    let bytes = i32::try_from(bytes).unwrap_or(i32::MAX);
    if set_option(fd, libc::SOL_SOCKET, forced, &bytes).is_err() {
        _ = set_option(fd, libc::SOL_SOCKET, name, &bytes);
    }
}

pub(super) fn bind_to_device(fd: &OwnedFd, name: &str) -> io::Result<()> {
    set_option(fd, libc::SOL_SOCKET, libc::SO_BINDTODEVICE, name.as_bytes())
}

/// Where a probe's packets come from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub address: Option<IpAddr>,
    pub port: u16,
    pub interface: Option<String>,
    pub mark: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
    /// A raw ICMP socket, which needs no change to `ping_group_range`.
    Icmp,
}

/// Starts to connect, without waiting.
pub fn connect(transport: Transport, target: SocketAddr, origin: &Origin) -> io::Result<OwnedFd> {
    let family = Family::of(target.ip());
    let (kind, protocol) = match transport {
        Transport::Tcp => (libc::SOCK_STREAM, 0),
        Transport::Udp => (libc::SOCK_DGRAM, 0),
        Transport::Icmp => (libc::SOCK_RAW, family.pick(libc::IPPROTO_ICMP, libc::IPPROTO_ICMPV6)),
    };
    let fd = open(family.code().into(), kind, protocol)?;
    if transport == Transport::Udp {
        // Without this, only "port unreachable" is reported, and not a missing host.
        let (level, name) = family.pick((libc::SOL_IP, libc::IP_RECVERR), (libc::SOL_IPV6, libc::IPV6_RECVERR));
        set_option(&fd, level, name, &1)?;
    }
    if let Some(mark) = origin.mark {
        set_option(&fd, libc::SOL_SOCKET, libc::SO_MARK, &mark)?;
    }
    if let Some(name) = &origin.interface {
        bind_to_device(&fd, name)?;
    }
    if origin.address.is_some() || origin.port != 0 {
        match origin.port {
            0 if transport == Transport::Icmp => {}
            0 => set_option(&fd, libc::SOL_IP, libc::IP_BIND_ADDRESS_NO_PORT, &1)?,
            _ => set_option(&fd, libc::SOL_SOCKET, libc::SO_REUSEADDR, &1)?,
        }
        let local = SocketAddr::new(origin.address.unwrap_or(family.unspecified()), origin.port);
        socket::bind(fd.as_raw_fd(), &SockaddrStorage::from(local))?;
    }
    match socket::connect(fd.as_raw_fd(), &SockaddrStorage::from(target)) {
        Ok(()) | Err(Errno::EINPROGRESS) => Ok(fd),
        Err(errno) => Err(errno.into()),
    }
}
