//! Notices on their way out.
//!
//! A notice is stored with the state that it tells of, and only then delivered. It stays stored until its
//! script has finished or its mail has gone. So whenever a worker ends, the next one can finish telling the truth.

use std::collections::VecDeque;
use std::time::Duration;

use log::Level;

use super::Effect;
use super::storage::Revision;
use super::turn::Turn;
use crate::model::Map;
use crate::model::notice::{Notice, NoticeId};
use crate::notify;
use crate::sys::clock::Moment;
use crate::sys::procfs::ProcessId;

/// A store that is slow must not keep scripts waiting.
const LONGEST_HOLD: Duration = Duration::from_millis(250);

struct Held {
    id: NoticeId,
    notice: Notice,
    revision: Revision,
    deadline: Moment,
}

#[derive(Default)]
pub struct Outbox {
    last_id: NoticeId,
    held: VecDeque<Held>,
    /// Scripts and mails that have been delivered, and have not finished yet.
    unfinished: Map<NoticeId, Notice>,
}

impl Outbox {
    /// `revision` is the first that will have these notices in it.
    pub fn add(&mut self, notices: Vec<Notice>, revision: Revision, now: Moment) {
        for notice in notices {
            self.last_id.0 += 1;
            self.held.push_back(Held { id: self.last_id, notice, revision, deadline: now + LONGEST_HOLD });
        }
    }

    pub fn release(&mut self, stored: Revision, turn: &mut Turn) {
        while self.held.front().is_some_and(|held| held.revision <= stored || held.deadline <= turn.now) {
            let Some(Held { id, notice, .. }) = self.held.pop_front() else { break };
            match notice {
                Notice::Line { .. } => turn.memory_changed = true,
                Notice::Script { .. } | Notice::Running { .. } | Notice::Mail { .. } => {
                    _ = self.unfinished.insert(id, notice.clone())
                }
            }
            turn.push(Effect::Notify(notify::Command::Deliver(id, notice)));
            turn.progressed = true;
        }
    }

    pub fn take_start(&mut self, id: NoticeId, process: ProcessId, until: Moment, turn: &mut Turn) {
        if let Some(Notice::Script { queue, .. }) = self.unfinished.remove(&id) {
            self.unfinished.insert(id, Notice::Running { queue, process, until });
            turn.memory_changed = true;
        }
    }

    pub fn confirm(&mut self, id: NoticeId, turn: &mut Turn) {
        turn.memory_changed |= self.unfinished.remove(&id).is_some();
    }

    /// At a stop, since the next start does not send old news.
    pub fn log_unsent_mail(&self, turn: &mut Turn) {
        for notice in self.untold() {
            if let Notice::Mail { subject, cause, .. } = notice {
                turn.log(Level::Warn, format!("an alert was dropped, because the daemon stops: {subject}: {cause}"));
            }
        }
    }

    pub fn holds_nothing(&self) -> bool {
        self.held.is_empty()
    }

    pub fn deadline(&self) -> Moment {
        self.held.front().map_or(Moment::NEVER, |held| held.deadline)
    }

    /// Oldest first.
    pub fn untold(&self) -> Vec<Notice> {
        let mut unfinished: Vec<NoticeId> = self.unfinished.keys().copied().collect();
        unfinished.sort_by_cached_key(|id| id.0 as usize);
        let unfinished = unfinished.iter().map(|id| &self.unfinished[id]);
        unfinished.chain(self.held.iter().map(|held| &held.notice)).cloned().collect()
    }
}
