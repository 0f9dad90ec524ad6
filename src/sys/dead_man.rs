//! A timer that several processes share. While the worker keeps putting it off, those that watch it need not wake.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// How long it runs.
pub const SPAN: Duration = Duration::from_secs(3);

/// Nobody reads it, so its descriptor is readable from when it runs out until it is next put off.
pub struct DeadMan(TimerFd);

impl DeadMan {
    pub fn new() -> io::Result<DeadMan> {
        Ok(DeadMan(TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?))
    }

    pub fn put_off(&self) {
        _ = self.0.set(Expiration::OneShot(TimeSpec::from_duration(SPAN)), TimerSetTimeFlags::empty());
    }
}

impl AsFd for DeadMan {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub fn has_run_out(timer: impl AsFd) -> bool {
    poll(&mut [PollFd::new(timer.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
}
