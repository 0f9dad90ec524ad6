//! Signals, read from a descriptor instead of handled.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::sys::signal::SigSet;
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// The numbers that keepalived uses on glibc, fixed so that users' scripts work on any C library.
pub const JSON: i32 = 36;
/// keepalived's number for the same under musl, which OpenWrt sends.
pub const JSON_OF_MUSL: i32 = 37;
pub const STATS_CLEAR: i32 = 63;
/// The signals that operators send.
pub const COMMANDS: [i32; 8] =
    [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGUSR1, libc::SIGUSR2, JSON, JSON_OF_MUSL, STATS_CLEAR];

fn set_of(signals: &[i32]) -> SigSet {
    let mut set = *SigSet::empty().as_ref();
    // SAFETY: `set` is an initialised signal set, and stays one. nix has no real-time signals.
    unsafe {
        for &signal in signals {
            libc::sigaddset(&mut set, signal);
        }
        SigSet::from_sigset_t_unchecked(set)
    }
}

/// Blocks `signals` in this thread and those it starts, undoing any inherited "ignore".
pub fn block(signals: &[i32]) -> io::Result<()> {
    set_of(signals).thread_block()?;
    for &signal in signals {
        // SAFETY: the default action involves no handler code.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    Ok(())
}

/// Ignores the signals that would end this process, and that mean nothing to it.
pub fn ignore_strays() {
    use libc::{
        SIGABRT, SIGBUS, SIGCHLD, SIGCONT, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP, SIGTSTP, SIGTTIN, SIGTTOU,
    };
    const CRASHES: [i32; 7] = [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP];
    const JOB_CONTROL: [i32; 5] = [SIGCHLD, SIGCONT, SIGTSTP, SIGTTIN, SIGTTOU];
    let has_meaning =
        |signal: &i32| COMMANDS.contains(signal) || CRASHES.contains(signal) || JOB_CONTROL.contains(signal);
    for signal in (1..=libc::SIGRTMAX()).filter(|signal| !has_meaning(signal)) {
        // SAFETY: ignoring involves no handler code. The call refuses the signals that cannot be ignored.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// Sends `signal` to a process, or to a process group if `pid` is negative.
pub fn send(pid: i32, signal: i32) {
    // SAFETY: the call takes no pointers. It fails only if the target has already gone.
    unsafe { libc::kill(pid, signal) };
}

pub struct Signals(SignalFd);

impl Signals {
    /// `signals` must be blocked in every thread.
    pub fn new(signals: &[i32]) -> io::Result<Signals> {
        Ok(Signals(SignalFd::with_flags(&set_of(signals), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?))
    }

    pub fn take(&self) -> Option<i32> {
        self.0.read_signal().ok().flatten().map(|info| info.ssi_signo as i32)
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
