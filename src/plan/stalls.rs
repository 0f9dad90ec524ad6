//! Which jobs have stood still for seconds. Only a VRRP thread that hangs ends the worker.

use log::Level;

use super::turn::Turn;
use crate::model::Set;
use crate::model::job::{Job, Stall};
use crate::runtime::watchdog::Overdue;

/// The watchdog's looks are counted instead of seconds, so that a pause of the whole machine is no stall.
const LOOKS_TO_STALL: u32 = 2;
const LOOKS_TO_HANG: u32 = 6;

#[derive(Default)]
pub struct Stalls {
    list: Vec<Stall>,
    jobs: Set<Job>,
}

impl Stalls {
    /// Returns a VRRP thread that has hung.
    pub fn update(&mut self, overdue: Vec<Overdue<Job>>, turn: &mut Turn) -> Option<Job> {
        let mut earlier = std::mem::take(&mut self.jobs);
        let mut hung = None;
        self.list.clear();
        for Overdue { job, since, looks } in overdue {
            if matches!(job, Job::Vrrp(_)) && looks >= LOOKS_TO_HANG {
                hung = Some(job.clone());
            }
            if looks < LOOKS_TO_STALL || !self.jobs.insert(job.clone()) {
                continue;
            }
            if !earlier.remove(&job) {
                turn.log(Level::Warn, format!("the job '{job}' is stalled: {}", job.stall_cause()));
            }
            self.list.push(Stall { job, since });
        }
        for job in earlier {
            turn.log(Level::Info, format!("the job '{job}' has got going again"));
        }
        hung
    }

    pub fn list(&self) -> &[Stall] {
        &self.list
    }

    pub fn jobs(&self) -> &Set<Job> {
        &self.jobs
    }

    pub fn has(&self, job: &Job) -> bool {
        self.jobs.contains(job)
    }
}
