//! Keeps a thread's priority and processors as they are configured.

use std::time::Duration;

use log::warn;

use crate::sys::describe;
use crate::sys::scheduling::{Scheduling, set_cpus, set_nice, set_real_time};

/// It acts on the thread that calls it.
#[derive(Default)]
pub struct Scheduler {
    configured: Scheduling,
    real_time: u8,
}

fn thread_name() -> String {
    std::thread::current().name().unwrap_or_default().to_owned()
}

impl Scheduler {
    pub fn follow(&mut self, wanted: &Scheduling) {
        let old = std::mem::replace(&mut self.configured, wanted.clone());
        if (wanted.real_time, wanted.most_auto) != (old.real_time, old.most_auto) {
            self.set_real_time(wanted.real_time.unwrap_or(0));
        }
        if wanted.nice != old.nice
            && let Err(error) = set_nice(wanted.nice.unwrap_or(0))
        {
            warn!("cannot set the priority of '{}': {}; it needs CAP_SYS_NICE", thread_name(), describe(&error));
        }
        if wanted.cpus != old.cpus
            && let Err(error) = set_cpus(&wanted.cpus)
        {
            warn!("cannot set the processors of '{}': {}; name ones that exist", thread_name(), describe(&error));
        }
    }

    fn set_real_time(&mut self, priority: u8) {
        if std::mem::replace(&mut self.real_time, priority) != priority
            && let Err(error) = set_real_time(priority)
        {
            warn!("cannot set the priority of '{}': {}; it needs CAP_SYS_NICE", thread_name(), describe(&error));
        }
    }

    /// `delay` is how long after its deadline the thread has woken.
    pub fn note_delay(&mut self, delay: Duration) {
        if delay > self.configured.auto_delay && self.real_time < self.configured.most_auto {
            warn!(
                "'{}' ran {} ms late, so its real-time priority becomes {}",
                thread_name(),
                delay.as_millis(),
                self.real_time + 1
            );
            self.set_real_time(self.real_time + 1);
        }
    }
}
