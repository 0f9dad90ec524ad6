//! Starts threads, and notices one that has stopped making progress. A panic aborts the process.

use std::fmt::Display;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;
use std::{io, thread};

use super::mailbox::{Reactor, Sender, channel};
use crate::sys::clock::Moment;

/// How often the coordinator looks at the pulses, unless a stand-in does.
pub const BEAT: Duration = Duration::from_secs(2);
/// Address space only: a page costs memory once it is used.
const STACK: usize = 512 * 1024;

/// The second by which a job expects to be heard from. Keeping it costs no wake-up.
pub struct Pulse {
    due: AtomicU32,
}

impl Pulse {
    /// A pulse that is due now, and that no watchdog looks at.
    pub fn new() -> Arc<Pulse> {
        Arc::new(Pulse { due: AtomicU32::new(second(Moment::now())) })
    }

    pub fn expect_by(&self, moment: Moment) {
        self.due.store(second(moment), Ordering::Relaxed);
    }

    /// Says that the job is making progress.
    pub fn beat(&self) {
        self.expect_by(Moment::now());
    }

    /// Whether it was due before this second.
    pub fn is_late(&self, now: Moment) -> bool {
        self.due.load(Ordering::Relaxed) < second(now)
    }

    /// Says that the job has been given work. A job that is overdue already stays so.
    pub fn expect_now(&self) {
        self.due.fetch_min(second(Moment::now()), Ordering::Relaxed);
    }
}

fn second(moment: Moment) -> u32 {
    u32::try_from(moment.seconds()).unwrap_or(u32::MAX)
}

struct Watched<J> {
    job: J,
    pulse: Weak<Pulse>,
    /// The pulse's value at the last look.
    seen: u32,
    looks: u32,
}

/// A job that has not been heard from in time.
#[derive(Debug, PartialEq)]
pub struct Overdue<J> {
    pub job: J,
    pub since: Moment,
    /// How many looks in a row have found it so. A pause of the whole machine adds only one.
    pub looks: u32,
}

/// `J` names the jobs. All clones watch the same ones.
pub struct Watchdog<J>(Arc<Mutex<Vec<Watched<J>>>>);

impl<J> Clone for Watchdog<J> {
    fn clone(&self) -> Self {
        Watchdog(self.0.clone())
    }
}

impl<J> Default for Watchdog<J> {
    fn default() -> Self {
        Watchdog(Arc::default())
    }
}

impl<J: Clone + Display> Watchdog<J> {
    fn watched(&self) -> MutexGuard<'_, Vec<Watched<J>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `job` is watched for as long as the pulse is kept.
    pub fn pulse(&self, job: J) -> Arc<Pulse> {
        let pulse = Pulse::new();
        self.watched().push(Watched { job, pulse: Arc::downgrade(&pulse), seen: 0, looks: 0 });
        pulse
    }

    /// Starts a thread with a mailbox. `prepare` runs here, so that its failure is the caller's to
    /// report; what it returns runs on the new thread.
    pub fn spawn<T: Send + 'static, F: FnOnce() + Send + 'static>(
        &self,
        job: J,
        prepare: impl FnOnce(&Sender<T>, Reactor<T>) -> io::Result<F>,
    ) -> io::Result<Sender<T>> {
        let name = job.to_string();
        let (mailbox, reactor) = channel(self.pulse(job))?;
        start(name, Box::new(prepare(&mailbox, reactor)?))?;
        Ok(mailbox)
    }

    /// Runs something that may block on a thread that ends with it.
    pub fn errand(&self, job: J, work: impl FnOnce(&Pulse) + Send + 'static) -> io::Result<()> {
        let name = job.to_string();
        let pulse = self.pulse(job);
        start(name, Box::new(move || work(&pulse)))
    }

    /// Runs an errand, and waits for its result for at most `limit`. A late result is dropped.
    pub fn within<R: Send + 'static>(
        &self,
        limit: Duration,
        job: J,
        work: impl FnOnce() -> R + Send + 'static,
    ) -> io::Result<Option<R>> {
        let (sender, mut reactor) = channel(Pulse::new())?;
        self.errand(job, move |_| sender.send(work()))?;
        Ok(reactor.take_by(Moment::now() + limit))
    }

    /// It never waits, and says yes if it would have to.
    pub fn any_is_late(&self, now: Moment) -> bool {
        let Ok(all) = self.0.try_lock() else { return true };
        all.iter().any(|watched| watched.pulse.upgrade().is_some_and(|pulse| pulse.is_late(now)))
    }

    /// Call it once a beat.
    pub fn look(&self, now: Moment) -> Vec<Overdue<J>> {
        let mut overdue = Vec::new();
        self.watched().retain_mut(|watched| {
            let Some(pulse) = watched.pulse.upgrade() else { return false };
            let due = pulse.due.load(Ordering::Relaxed);
            if due != watched.seen {
                watched.seen = due;
                watched.looks = 0;
            }
            if due <= second(now) {
                watched.looks = watched.looks.saturating_add(1);
                let since = Moment(0) + Duration::from_secs(due.into());
                overdue.push(Overdue { job: watched.job.clone(), since, looks: watched.looks });
            }
            true
        });
        overdue
    }
}

/// A name from the configuration may hold a NUL, which no thread's name can.
fn start(name: String, body: Box<dyn FnOnce() + Send>) -> io::Result<()> {
    thread::Builder::new().name(name.replace('\0', "")).stack_size(STACK).spawn(body).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment(0) + Duration::from_secs(seconds)
    }

    fn looks(watchdog: &Watchdog<&'static str>, now: Moment) -> Vec<(&'static str, u32)> {
        watchdog.look(now).into_iter().map(|overdue| (overdue.job, overdue.looks)).collect()
    }

    #[test]
    fn looks_add_up_only_for_a_job_that_stands_still() {
        let watchdog = Watchdog::default();
        let [idle, busy, stuck] = ["idle", "busy", "stuck"].map(|job| watchdog.pulse(job));
        idle.expect_by(Moment::NEVER);
        stuck.expect_by(at(1));
        for look in 1..4 {
            busy.expect_by(at(look.into()));
            assert_eq!(looks(&watchdog, at(1000)), [("busy", 1), ("stuck", look)]);
        }
        drop((busy, stuck));
        assert_eq!(looks(&watchdog, at(1000)), []);
    }

    #[test]
    fn an_idle_thread_that_does_not_read_its_mail_is_overdue() {
        let watchdog = Watchdog::default();
        let (mailbox, reactor) = channel(watchdog.pulse("frozen")).unwrap();
        reactor.pulse.expect_by(Moment::NEVER);
        mailbox.send(());
        assert_eq!(looks(&watchdog, Moment::now()), [("frozen", 1)]);
    }

    #[test]
    fn an_errand_that_blocks_is_left_behind_and_stays_watched() {
        let watchdog = Watchdog::default();
        let (_kept, never) = std::sync::mpsc::channel::<()>();
        assert_eq!(watchdog.within(Duration::from_millis(10), "slow", move || never.recv()).unwrap(), None);
        assert_eq!(looks(&watchdog, Moment::now()), [("slow", 1)]);
        assert_eq!(watchdog.within(Duration::from_secs(60), "quick", || 7).unwrap(), Some(7));
    }
}
