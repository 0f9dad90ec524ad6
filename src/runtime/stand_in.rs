//! Lets a thread that is awake anyway do the coordinator's beat, so that an idle daemon wakes for its adverts alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::watchdog::Pulse;
use crate::sys::clock::Moment;
use crate::sys::dead_man::{self, DeadMan};

/// What the coordinator and its stand-ins share.
pub struct Post {
    pub timer: Arc<DeadMan>,
    pub coordinator: Arc<Pulse>,
    is_covered: AtomicBool,
}

impl Post {
    pub fn new(timer: Arc<DeadMan>, coordinator: Arc<Pulse>) -> Post {
        Post { timer, coordinator, is_covered: AtomicBool::new(false) }
    }

    /// Whether a stand-in has put the timer off since this was last asked.
    pub fn take_cover(&self) -> bool {
        self.is_covered.swap(false, Ordering::Relaxed)
    }
}

pub struct StandIn {
    post: Arc<Post>,
    any_is_late: Box<dyn Fn(Moment) -> bool + Send>,
    next: Moment,
}

impl StandIn {
    const GAP: Duration = dead_man::SPAN.checked_div(2).unwrap();

    pub fn new(post: Arc<Post>, any_is_late: Box<dyn Fn(Moment) -> bool + Send>) -> StandIn {
        StandIn { post, any_is_late, next: Moment(0) }
    }

    /// It never waits. If any job is late, the timer runs out and wakes those who deal with that.
    pub fn look(&mut self, now: Moment) {
        if now < self.next {
            return;
        }
        if !self.post.coordinator.is_late(now) && !(self.any_is_late)(now) {
            self.next = now + StandIn::GAP;
            self.post.timer.put_off();
            self.post.is_covered.store(true, Ordering::Relaxed);
        }
    }
}
