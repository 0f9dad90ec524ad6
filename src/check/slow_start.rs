//! `slow_start`: the share of a server that returns grows in steps.

use std::time::Duration;

use crate::model::pool::Member;
use crate::sys::clock::Moment;
use crate::sys::ipvs::Policy;

/// Weights are whole numbers, so they are all multiplied by this while any server is on its way.
pub const STEPS: u32 = 10;

#[derive(Clone, Copy, Default)]
pub enum Ramp {
    /// Nothing is known of the server yet. If it serves, it may have done so for long.
    #[default]
    Unknown,
    Out,
    /// `step` is from 1 to `STEPS - 1`.
    Growing {
        since: Moment,
        step: u32,
    },
    Full,
}

impl Ramp {
    /// `span` is the server's `slow_start`.
    pub fn follow(&mut self, serves: bool, span: Option<Duration>, now: Moment) {
        *self = match (*self, span) {
            _ if !serves => Ramp::Out,
            (Ramp::Out, Some(_)) => Ramp::Growing { since: now, step: 1 },
            (Ramp::Growing { since, .. }, Some(span)) => {
                let is_reached = |step: &u32| now >= since + start_of(*step, span);
                match (1..=STEPS).rfind(is_reached) {
                    Some(STEPS) => Ramp::Full,
                    step => Ramp::Growing { since, step: step.unwrap_or(1) },
                }
            }
            _ => Ramp::Full,
        };
    }

    /// `None` unless it is growing.
    pub fn step(self) -> Option<u32> {
        if let Ramp::Growing { step, .. } = self { Some(step) } else { None }
    }

    /// When `follow` should be called again.
    pub fn deadline(self, span: Option<Duration>) -> Moment {
        match (self, span) {
            (Ramp::Growing { since, step }, Some(span)) => since + start_of(step + 1, span),
            _ => Moment::NEVER,
        }
    }
}

fn start_of(step: u32, span: Duration) -> Duration {
    span * (step - 1) / (STEPS - 1)
}

/// Gives each member `step` tenths of its share. `step` is `None` for a whole one.
pub fn scale(members: &mut [Member], policy: &Policy, step_of: &dyn Fn(&Member) -> Option<u32>) {
    for member in members {
        let step = step_of(member);
        let weight = &mut member.destination.weight;
        let whole = if policy.weighted_scheduler() == policy.scheduler { *weight } else { (*weight).min(1) };
        *weight = whole.saturating_mul(step.unwrap_or(STEPS)).min(i32::MAX as u32);
        member.growing = step.is_some();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_returning_server_takes_each_step_in_turn_and_is_full_at_the_end() {
        let (span, mut ramp) = (Some(Duration::from_secs(9)), Ramp::Unknown);
        ramp.follow(true, span, Moment(0));
        assert_eq!(ramp.step(), None);
        ramp.follow(false, span, Moment(0));
        let (mut now, mut steps) = (Moment(0), Vec::new());
        while now != Moment::NEVER {
            ramp.follow(true, span, now);
            steps.push((now.seconds(), ramp.step()));
            now = ramp.deadline(span);
        }
        let expected: Vec<_> = (0..9).map(|second| (second, Some(second as u32 + 1))).chain([(9, None)]).collect();
        assert_eq!(steps, expected);
    }
}
