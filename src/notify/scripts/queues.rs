//! Notify scripts that wait their turn. Those of one queue run in order.

use std::collections::VecDeque;

use crate::model::Map;
use crate::model::config::Command;
use crate::model::notice::NoticeId;
use crate::sys::clock::Moment;
use crate::sys::procfs::ProcessId;

/// Past this many scripts waiting in one queue, the oldest is dropped: the newest state matters most.
const LONGEST_QUEUE: usize = 64;
/// While this many notify scripts are within their time, no other starts.
const MOST_RUNNING: usize = 256;

pub struct Notification {
    pub id: NoticeId,
    pub step: Step,
}

pub enum Step {
    Run {
        command: Command,
        arguments: Vec<String>,
    },
    /// Wait for a script that an earlier worker has started.
    Await {
        process: ProcessId,
        until: Moment,
    },
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Notification>,
    busy: bool,
}

#[derive(Default)]
pub struct Queues {
    by_name: Map<String, Queue>,
    running: usize,
}

/// What has become of the first in a queue.
pub enum Turn {
    Started,
    Dropped,
    Waits,
}

impl Queues {
    /// Returns one that has had to make room.
    pub fn push(&mut self, queue: &str, notification: Notification) -> Option<Notification> {
        let waiting = &mut self.by_name.entry(queue.to_owned()).or_default().waiting;
        waiting.push_back(notification);
        if waiting.len() > LONGEST_QUEUE { waiting.pop_front() } else { None }
    }

    /// The queue's script has ended, or is out of time.
    pub fn release(&mut self, queue: &str) {
        if let Some(queue) = self.by_name.get_mut(queue).filter(|queue| queue.busy) {
            queue.busy = false;
            self.running -= 1;
        }
    }

    /// Offers `start` the first of each queue that is free.
    pub fn advance(&mut self, mut start: impl FnMut(&str, &Notification) -> Turn) {
        for (name, queue) in &mut self.by_name {
            while !queue.busy && self.running < MOST_RUNNING {
                match queue.waiting.front().map(|first| start(name, first)) {
                    Some(Turn::Started) => {
                        queue.busy = true;
                        self.running += 1;
                    }
                    Some(Turn::Dropped) => {}
                    Some(Turn::Waits) | None => break,
                }
                queue.waiting.pop_front();
            }
        }
        self.by_name.retain(|_, queue| queue.busy || !queue.waiting.is_empty());
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }
}
