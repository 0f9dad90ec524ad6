//! A place where a worker leaves one descriptor, which then stays open for as long as the supervisor runs.
//!
//! It is a pair of sockets that all the daemon's processes share. The descriptor waits in it, sent but not received.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::sync::OnceLock;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recv, recvmsg, sendmsg};

struct Ends {
    sending: UnixDatagram,
    receiving: UnixDatagram,
}

static SHELF: OnceLock<Ends> = OnceLock::new();

/// Call it before the first worker is forked.
pub fn open() -> io::Result<()> {
    let (sending, receiving) = UnixDatagram::pair()?;
    SHELF.get_or_init(|| Ends { sending, receiving });
    Ok(())
}

/// The caller may then close `fd`.
pub fn put(fd: RawFd) -> io::Result<()> {
    let socket = SHELF.get().ok_or(io::ErrorKind::NotFound)?.sending.as_raw_fd();
    sendmsg::<()>(socket, &[IoSlice::new(&[0])], &[ControlMessage::ScmRights(&[fd])], MsgFlags::MSG_DONTWAIT, None)?;
    Ok(())
}

pub fn is_empty() -> bool {
    let peek = |ends: &Ends| recv(ends.receiving.as_raw_fd(), &mut [0], MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT);
    SHELF.get().is_none_or(|ends| peek(ends).is_err())
}

pub fn take() -> Option<OwnedFd> {
    let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
    let mut parts = [IoSliceMut::new(&mut byte)];
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(SHELF.get()?.receiving.as_raw_fd(), &mut parts, Some(&mut control), flags).ok()?;
    let ControlMessageOwned::ScmRights(fds) = message.cmsgs().ok()?.next()? else { return None };
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    Some(unsafe { OwnedFd::from_raw_fd(*fds.first()?) })
}

/// The end that another program needs for `clear`.
pub fn receiving_end() -> Option<BorrowedFd<'static>> {
    SHELF.get().map(|ends| ends.receiving.as_fd())
}

/// The kernel closes a descriptor that is received with no room for it.
pub fn clear(receiving_end: BorrowedFd<'_>) {
    _ = recv(receiving_end.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT);
}
