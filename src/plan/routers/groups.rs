//! Sync groups: keeping their members together, and telling their scripts.

use super::entry::Entry;
use crate::model::config::{Group, Priority};
use crate::model::snmp::Trap;
use crate::model::vrrp::State;
use crate::plan::notices::{Kind, News, NoticeWriter};
use crate::vrrp::group::{self, Readiness};
use crate::vrrp::machine::Condition;

pub struct SyncGroup {
    pub spec: Group,
    /// Places among the entries.
    pub members: Vec<usize>,
    pub notified: State,
}

/// The one state that all of `states` are, if there is one.
pub fn common(mut states: impl Iterator<Item = State>) -> Option<State> {
    let first = states.next()?;
    states.all(|state| state == first).then_some(first)
}

fn is_starting_owner(entry: &Entry, condition: &Condition) -> bool {
    entry.memory.state == State::Init
        && condition.priority == Priority::OWNER
        && !condition.waiting
        && !condition.yielded
}

impl SyncGroup {
    /// If all the other members are master, newcomers join them without an election.
    pub fn admit(&self, entries: &mut [Entry], is_newcomer: &[bool]) {
        let others: Vec<usize> =
            self.members.iter().copied().filter(|&member| entries[member].memory.state != State::Master).collect();
        if others.len() < self.members.len() && others.iter().all(|&member| is_newcomer[member]) {
            for member in others {
                entries[member].assume_role();
            }
        }
    }

    /// Gives all members one directive, and has all of them yield, offer their roles or wait if one does.
    pub fn direct(&self, entries: &mut [Entry], conditions: &mut [Condition]) {
        // A fault that is known here need not go to its thread and back.
        let readiness_of = |&member: &usize| match &conditions[member].fault {
            Some(cause) => Readiness::Fault(cause.clone()),
            // An owner starts as master, and must not be held back as a backup for a moment.
            None if is_starting_owner(&entries[member], &conditions[member]) => Readiness::Willing,
            None => entries[member].readiness.clone(),
        };
        let readiness: Vec<Readiness> = self.members.iter().map(readiness_of).collect();
        let directive =
            group::directive(self.members.iter().map(|&member| &*entries[member].spec.name).zip(&readiness));
        let yielded = self.members.iter().any(|&member| conditions[member].yielded);
        let waiting = self.members.iter().any(|&member| conditions[member].waiting);
        let should_offer = self.members.iter().any(|&member| entries[member].should_offer);
        for &member in &self.members {
            entries[member].should_offer = should_offer;
            conditions[member].waiting = waiting;
            conditions[member].directive = directive.clone();
            conditions[member].yielded = yielded;
            entries[member].memory.yielded = yielded;
        }
    }

    /// Has the other members announce themselves too. Their own rivals give up without being heard.
    pub fn share_rival(&self, witness: usize, entries: &mut [Entry]) {
        for &member in self.members.iter().filter(|&&member| member != witness) {
            entries[member].group_rivals = entries[member].group_rivals.wrapping_add(1);
        }
    }

    pub fn tell(&self, news: News, cause: &str, notices: &mut NoticeWriter<'_>) {
        match news {
            News::Entered(state) => notices.trap(|| Trap::Group(self.spec.name.clone(), Some(state))),
            News::Stopped => notices.trap(|| Trap::Group(self.spec.name.clone(), None)),
            _ => {}
        }
        notices.vrrp(Kind::Group, &self.spec.name, &self.spec.hooks, news, cause);
    }

    /// Tells the group's scripts, once all its members' have been told of one new state.
    pub fn follow_members(&mut self, entries: &[Entry], cause: &str, notices: &mut NoticeWriter<'_>) {
        let Some(state) = common(self.members.iter().map(|&member| entries[member].memory.notified)) else { return };
        if state != self.notified {
            self.notified = state;
            notices.turn.event(&format!("group {}", self.spec.name), &format!("all members are {}", state.name()));
            self.tell(News::Entered(state), cause, notices);
        }
    }
}
