//! Starts threads, and notices one that hangs. A thread that panics aborts the process.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use super::mailbox::{Mailbox, Reactor, channel};
use crate::sys::clock::Moment;

/// How often the coordinator looks at the pulses, and the supervisor hears from the coordinator.
pub const BEAT: Duration = Duration::from_secs(2);
/// Counting looks instead of seconds means that a pause of the whole machine is not a hang.
const PATIENCE: u8 = 5;
/// Address space only: a page costs memory once it is used.
pub const STACK: usize = 512 * 1024;

/// The second by which a thread expects to be heard from. Keeping it costs no wake-up.
pub struct Pulse {
    name: String,
    due: AtomicU32,
}

impl Pulse {
    pub fn new(name: &str) -> Arc<Pulse> {
        Arc::new(Pulse { name: name.to_owned(), due: AtomicU32::new(second(Moment::now())) })
    }

    pub fn expect_by(&self, moment: Moment) {
        self.due.store(second(moment), Ordering::Relaxed);
    }
}

fn second(moment: Moment) -> u32 {
    u32::try_from(moment.0 / 1_000_000_000).unwrap_or(u32::MAX)
}

#[derive(Default)]
pub struct Watchdog {
    /// Each thread's pulse, its value at the last look, and for how many looks it has been overdue.
    threads: Vec<(Weak<Pulse>, u32, u8)>,
}

impl Watchdog {
    /// `prepare` runs here, so that its failure is the caller's to report; what it returns runs on
    /// the new thread.
    pub fn spawn<T, F>(
        &mut self,
        name: &str,
        prepare: impl FnOnce(&Mailbox<T>, Reactor<T>) -> io::Result<F>,
    ) -> io::Result<Mailbox<T>>
    where
        F: FnOnce() + Send + 'static,
    {
        let (mailbox, reactor) = channel(name)?;
        let pulse = Arc::downgrade(&reactor.pulse);
        start(name, Box::new(prepare(&mailbox, reactor)?))?;
        self.threads.push((pulse, 0, 0));
        Ok(mailbox)
    }

    /// Call it once a beat. Returns the name of a thread that has hung.
    pub fn look(&mut self, now: Moment) -> Option<String> {
        let mut hung = None;
        self.threads.retain_mut(|(pulse, seen, overdue)| {
            let Some(pulse) = pulse.upgrade() else { return false };
            let due = pulse.due.load(Ordering::Relaxed);
            *overdue = if due < second(now) && due == *seen { overdue.saturating_add(1) } else { 0 };
            *seen = due;
            if *overdue >= PATIENCE {
                hung = Some(pulse.name.clone());
            }
            true
        });
        hung
    }
}

pub fn start(name: &str, body: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    thread::Builder::new().name(name.to_owned()).stack_size(STACK).spawn(body).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_thread_that_stays_overdue_has_hung() {
        let at = |seconds: u64| Moment(0) + Duration::from_secs(seconds);
        let (idle, busy, stuck) = (Pulse::new("idle"), Pulse::new("busy"), Pulse::new("stuck"));
        let mut watchdog =
            Watchdog { threads: [&idle, &busy, &stuck].map(|pulse| (Arc::downgrade(pulse), 0, 0)).into() };
        idle.expect_by(Moment::NEVER);
        stuck.expect_by(at(1));
        for look in 0..5 {
            busy.expect_by(at(look));
            assert_eq!(watchdog.look(at(1000 + look)), None);
        }
        assert_eq!(watchdog.look(at(1005)).as_deref(), Some("stuck"));
    }
}
