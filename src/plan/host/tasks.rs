//! Which of the host's tasks are wanted, under way or finished.
//!
//! Each pass asks for every task that it needs. A task runs once for as long as passes keep asking for it,
//! unless it is repeated.

use crate::host::{Outcome, Task};
use crate::model::job::Job;
use crate::model::{Map, Set};
use crate::plan::Effect;
use crate::plan::turn::Turn;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Queued,
    Running,
    /// Something has changed since it was started, so it must run once more.
    Outdated,
    Finished,
}

struct Entry {
    stage: Stage,
    /// Of its last run.
    outcome: Option<Outcome>,
    /// Its place in the last pass. `None` if that pass did not ask for it.
    rank: Option<usize>,
}

#[derive(Default)]
pub struct Tasks {
    entries: Map<Task, Entry>,
    asked: usize,
    running: Set<Job>,
    queued: Set<Job>,
}

impl Tasks {
    pub fn begin_pass(&mut self) {
        self.asked = 0;
        for entry in self.entries.values_mut() {
            entry.rank = None;
        }
    }

    /// Returns the task's last outcome. Tasks of one job run in the order in which they are asked for.
    pub fn want(&mut self, task: Task) -> Option<Outcome> {
        self.asked += 1;
        let entry = self.entries.entry(task).or_insert(Entry { stage: Stage::Queued, outcome: None, rank: None });
        entry.rank.get_or_insert(self.asked);
        entry.outcome.clone()
    }

    pub fn has_failed(&self, task: &Task) -> bool {
        self.entries.get(task).is_some_and(|entry| matches!(entry.outcome, Some(Outcome::Failed(_))))
    }

    pub fn is_wanted(&self, task: &Task) -> bool {
        self.entries.get(task).is_some_and(|entry| entry.rank.is_some())
    }

    /// For a task that is over once it succeeds. Returns whether it has.
    pub fn complete(&mut self, task: Task) -> bool {
        let succeeded = self.want(task.clone()).is_some_and(|outcome| !matches!(outcome, Outcome::Failed(_)));
        if succeeded {
            self.entries.remove(&task);
        }
        succeeded
    }

    pub fn end_pass(&mut self) {
        self.entries.retain(|_, entry| entry.rank.is_some() || matches!(entry.stage, Stage::Running | Stage::Outdated));
        self.find_queued();
    }

    fn find_queued(&mut self) {
        self.queued =
            self.entries.iter().filter(|(_, entry)| entry.stage == Stage::Queued).map(|(task, _)| task.job()).collect();
    }

    /// Has the chosen tasks run again. `chosen` also gets each task's last outcome.
    pub fn repeat(&mut self, chosen: &dyn Fn(&Task, Option<&Outcome>) -> bool) {
        for (task, entry) in &mut self.entries {
            if !chosen(task, entry.outcome.as_ref()) {
                continue;
            }
            match entry.stage {
                Stage::Running => entry.stage = Stage::Outdated,
                Stage::Finished => {
                    entry.stage = Stage::Queued;
                    self.queued.insert(task.job());
                }
                Stage::Queued | Stage::Outdated => {}
            }
        }
    }

    /// Gives each job that is free the tasks that are queued for it.
    pub fn dispatch(&mut self, turn: &mut Turn) {
        let free: Vec<Job> = self.queued.difference(&self.running).cloned().collect();
        for job in free {
            let mut batch = Vec::new();
            for (task, entry) in &mut self.entries {
                if entry.stage == Stage::Queued && task.job() == job {
                    entry.stage = Stage::Running;
                    batch.push((entry.rank, task.clone()));
                }
            }
            batch.sort_by_cached_key(|(rank, _)| rank.unwrap_or_default());
            self.queued.remove(&job);
            self.running.insert(job.clone());
            turn.push(Effect::Work(job, batch.into_iter().map(|(_, task)| task).collect()));
        }
    }

    /// Returns the outcomes that differ from the last ones.
    pub fn finish(&mut self, job: &Job, outcomes: Vec<(Task, Outcome)>) -> Vec<(Task, Outcome)> {
        self.running.remove(job);
        let mut news = Vec::new();
        for (task, outcome) in outcomes {
            let Some(entry) = self.entries.get_mut(&task) else { continue };
            if entry.rank.is_none() {
                self.entries.remove(&task);
                continue;
            }
            if entry.stage == Stage::Outdated {
                entry.stage = Stage::Queued;
                self.queued.insert(job.clone());
            } else {
                entry.stage = Stage::Finished;
            }
            if entry.outcome.as_ref() != Some(&outcome) {
                entry.outcome = Some(outcome.clone());
                news.push((task, outcome));
            }
        }
        news
    }

    pub fn busy_jobs(&self) -> impl Iterator<Item = &Job> {
        self.running.iter().chain(&self.queued)
    }
}
