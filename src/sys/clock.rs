//! Monotonic time for every decision, and wall-clock time for people to read.

use std::ops::{Add, Sub};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fmt, io};

use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// A point on `CLOCK_MONOTONIC`, in nanoseconds. Unlike `Instant`, a test can make one up and a
/// restarted daemon can inherit one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Moment = Moment(u64::MAX);

    pub fn now() -> Moment {
        let time = nix::time::ClockId::CLOCK_MONOTONIC.now().expect("Linux always has a monotonic clock");
        Moment(0) + Duration::from(time)
    }

    pub fn seconds(self) -> u64 {
        Duration::from_nanos(self.0).as_secs()
    }

    /// The first moment after this one that lies a whole number of periods from `origin`.
    pub fn next_on_grid(self, origin: Moment, period: Duration) -> Moment {
        let period = (period.as_nanos() as u64).max(1);
        let since_last_point = (self.0 + period - origin.0 % period) % period;
        Moment(self.0 + period - since_last_point)
    }
}

impl Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, span: Duration) -> Moment {
        Moment(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Sub for Moment {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Moment) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A descriptor that becomes readable at a deadline. A poll timeout would be rounded up to a
/// millisecond and then given 0.1% of slack, which is 4 ms on a master-down interval.
pub struct Alarm {
    timer: TimerFd,
    armed_for: Moment,
}

impl Alarm {
    pub fn new() -> io::Result<Alarm> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
        Ok(Alarm { timer, armed_for: Moment::NEVER })
    }

    pub fn set(&mut self, deadline: Moment) {
        if deadline == self.armed_for {
            return;
        }
        self.armed_for = deadline;
        // A time of zero would disarm the timer.
        let at = Expiration::OneShot(TimeSpec::from_duration(Duration::from_nanos(deadline.0.max(1))));
        let armed = match deadline {
            Moment::NEVER => self.timer.unset(),
            _ => self.timer.set(at, TimerSetTimeFlags::TFD_TIMER_ABSTIME),
        };
        armed.expect("an open timer accepts any valid time");
    }

    pub fn fd(&self) -> RawFd {
        self.timer.as_fd().as_raw_fd()
    }
}

/// To the microsecond.
pub fn milliseconds(span: Duration) -> f64 {
    span.as_micros() as f64 / 1000.0
}

/// Seconds since the Unix epoch.
pub fn unix_time() -> u64 {
    since_epoch().as_secs()
}

pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// A calendar time in the machine's time zone, unless it is made by `in_utc`.
pub struct LocalTime {
    fields: libc::tm,
}

impl LocalTime {
    pub fn at(unix_seconds: u64) -> LocalTime {
        // SAFETY: `tm` is plain data, for which zeroes are valid; `localtime_r` writes only to it.
        unsafe {
            let mut fields: libc::tm = std::mem::zeroed();
            libc::localtime_r(&(unix_seconds as _), &mut fields);
            LocalTime { fields }
        }
    }

    pub fn in_utc(unix_seconds: u64) -> LocalTime {
        // SAFETY: as in `at`.
        unsafe {
            let mut fields: libc::tm = std::mem::zeroed();
            libc::gmtime_r(&(unix_seconds as _), &mut fields);
            LocalTime { fields }
        }
    }

    fn year(&self) -> i32 {
        self.fields.tm_year + 1900
    }

    fn month(&self) -> &'static str {
        const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
        MONTHS[self.fields.tm_mon as usize % MONTHS.len()]
    }

    fn time_of_day(&self) -> String {
        format!("{:02}:{:02}:{:02}", self.fields.tm_hour, self.fields.tm_min, self.fields.tm_sec)
    }

    /// RFC 3164, section 4.1.2.
    pub fn for_syslog(&self) -> String {
        format!("{} {:2} {}", self.month(), self.fields.tm_mday, self.time_of_day())
    }

    /// As keepalived's dump has it.
    pub fn for_dump(&self) -> String {
        const DAYS: [&str; 7] = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];
        format!("{} {}.000000 {}", DAYS[self.fields.tm_wday as usize % DAYS.len()], self.for_syslog(), self.year())
    }

    /// RFC 5322, section 3.3.
    #[cfg(feature = "smtp")]
    pub fn for_mail(&self) -> String {
        let minutes = self.fields.tm_gmtoff / 60;
        let zone = minutes / 60 * 100 + minutes % 60;
        format!("{} {} {} {} {zone:+05}", self.fields.tm_mday, self.month(), self.year(), self.time_of_day())
    }
}

impl fmt::Display for LocalTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:02}-{:02} {}", self.year(), self.fields.tm_mon + 1, self.fields.tm_mday, self.time_of_day())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grid_points_are_strictly_later_and_at_most_a_period_away() {
        let period = Duration::from_nanos(10);
        assert_eq!(Moment(20).next_on_grid(Moment(0), period), Moment(30));
        assert_eq!(Moment(29).next_on_grid(Moment(0), period), Moment(30));
        assert_eq!(Moment(1).next_on_grid(Moment(73), period), Moment(3));
    }
}
