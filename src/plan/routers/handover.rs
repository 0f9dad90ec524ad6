//! A yield that stands only if a peer takes over. Backups are silent, so the only way to know is to try.

use std::time::Duration;

use super::{Entry, Routers};
use crate::model::config::{Priority, Version};
use crate::model::vrrp::State;
use crate::plan::refusal::{Refusal, Vacancy};
use crate::plan::turn::Turn;
use crate::sys::clock::Moment;
use crate::vrrp::RouterId;

/// For a peer that is busy, or whose group must agree first.
const MARGIN: Duration = Duration::from_millis(600);
/// The request must be answered in time, however long the adverts' interval.
const LONGEST_TRIAL: Duration = Duration::from_secs(20);

#[derive(Clone, PartialEq)]
struct Member {
    id: RouterId,
    was_master: bool,
    deadline: Moment,
}

#[derive(Clone, PartialEq)]
pub struct Trial(Vec<Member>);

impl Trial {
    /// When the next instance has waited long enough.
    pub fn deadline(&self, now: Moment) -> Option<Moment> {
        self.0.iter().map(|member| member.deadline).filter(|deadline| *deadline > now).min()
    }
}

/// A master waits for the longest skew time, and a backup for as long as it would for any master.
fn patience(entry: &Entry) -> Duration {
    let spec = &entry.spec;
    let skew = if spec.options.version == Version::V2 { Duration::from_secs(1) } else { spec.interval };
    let silence = if entry.memory.state == State::Master { 0 } else { spec.options.down_adverts };
    (spec.interval * silence.into() + skew + MARGIN).min(LONGEST_TRIAL)
}

/// `None` while it is too early to tell.
fn judge(entry: &Entry, member: &Member, now: Moment) -> Option<Result<(), Vacancy>> {
    match (entry.memory.state, entry.master) {
        _ if !entry.memory.yielded => Some(Err(Vacancy::Resumed)),
        (State::Init | State::Fault, _) if !member.was_master => Some(Ok(())),
        (State::Backup, Some(master)) if master.priority > Priority::LOWEST.get() => Some(Ok(())),
        (State::Backup, Some(master)) => Some(Err(Vacancy::PeerYielded(master.source))),
        _ => (now >= member.deadline).then_some(Err(Vacancy::NoPeer)),
    }
}

impl Routers {
    /// Whether a yielded instance still serves, while it waits to hear its successor.
    pub fn is_handing_over(&self) -> bool {
        self.entries.iter().any(|entry| entry.memory.yielded && entry.holding && entry.memory.state == State::Backup)
    }

    /// Call it just before the instances that `name` stands for are made to yield.
    pub fn begin_trial(&mut self, name: Option<&str>, now: Moment) -> Result<Trial, Refusal> {
        let mut members = Vec::new();
        for place in self.select_to_yield(name)? {
            let entry = &mut self.entries[place];
            entry.is_on_trial |= !entry.memory.yielded;
            let was_master = entry.memory.state == State::Master;
            members.push(Member { id: entry.id, was_master, deadline: now + patience(entry) });
        }
        Ok(Trial(members))
    }

    /// `None` while it goes on. If any instance finds no successor, all are taken back.
    pub fn advance_trial(&mut self, Trial(members): &Trial, turn: &mut Turn) -> Option<Result<(), Refusal>> {
        let present: Vec<(usize, &Member)> =
            members.iter().filter_map(|member| Some((*self.places.get(&member.id)?, member))).collect();
        let mut is_over = true;
        for &(place, member) in &present {
            match judge(&self.entries[place], member, turn.now) {
                None => is_over = false,
                Some(Ok(())) => {}
                Some(Err(cause)) => {
                    let name = self.entries[place].spec.name.clone();
                    for &(place, member) in &present {
                        self.take_back(place, member, &cause, turn);
                    }
                    return Some(Err(Refusal::NoSuccessor { name, cause }));
                }
            }
        }
        for &(place, _) in present.iter().filter(|_| is_over) {
            self.entries[place].is_on_trial = false;
            turn.memory_changed = true;
        }
        is_over.then_some(Ok(()))
    }

    fn take_back(&mut self, place: usize, member: &Member, cause: &Vacancy, turn: &mut Turn) {
        let entry = &mut self.entries[place];
        if std::mem::take(&mut entry.is_on_trial) {
            entry.memory.yielded = false;
            turn.event(&entry.spec.name, &format!("the yield is taken back, because {cause}"));
        }
        let would_win = entry.master.is_none_or(|master| master.priority < entry.priority().get());
        if member.was_master && would_win && entry.memory.state != State::Fault {
            entry.assume_role();
        }
        self.outdated = true;
        turn.progressed = true;
    }
}
