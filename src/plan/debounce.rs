//! `interface_up_down_delays`: the link cache hears that a link has gone up or down only once that has lasted.

use super::links::LinkCache;
use crate::model::Map;
use crate::model::config::LinkDelay;
use crate::sys::clock::Moment;
use crate::sys::link::{Link, LinkIndex};
use crate::sys::monitor::Change;

#[derive(Default)]
pub struct Debouncer {
    /// The links whose real state is the opposite of the cached one, and when that will have lasted.
    pending: Map<LinkIndex, Moment>,
}

impl Debouncer {
    /// Leaves in `change` the states that the cache has, where the new ones must wait.
    pub fn hold_back(&mut self, change: &mut Change, delays: &[LinkDelay], links: &LinkCache, now: Moment) {
        let changed: &mut [Link] = match change {
            Change::Link(link) => std::slice::from_mut(link),
            Change::Snapshot(snapshot) => &mut snapshot.links,
            _ => &mut [],
        };
        for link in changed {
            let was_up = links.link_at(link.index).is_some_and(|cached| cached.up);
            let delay = delays.iter().find(|delay| delay.interface == link.name);
            match delay.map(|delay| if link.up { delay.up } else { delay.down }) {
                Some(delay) if link.up != was_up && !delay.is_zero() => {
                    self.pending.entry(link.index).or_insert(now + delay);
                    link.up = was_up;
                }
                _ => _ = self.pending.remove(&link.index),
            }
        }
    }

    pub fn deadline(&self) -> Moment {
        self.pending.values().copied().min().unwrap_or(Moment::NEVER)
    }

    pub fn take_due(&mut self, links: &LinkCache, now: Moment) -> Vec<Change> {
        let due = self.pending.extract_if(|_, at| *at <= now).filter_map(|(index, _)| links.link_at(index));
        due.map(|link| Change::Link(Link { up: !link.up, ..link.clone() })).collect()
    }
}
