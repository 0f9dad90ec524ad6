//! When a master announces its addresses to its neighbours, and at what pace.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::RouterId;
use super::neighbour::announcement;
use super::wire::Outgoing;
use crate::model::config::{Garp, GarpGaps};
use crate::model::holding::{Announcement, Holding, Item};
use crate::sys::clock::Moment;
use crate::sys::raw::BATCH;

/// The least time between two rounds that answer a rival.
const RIVAL_GAP: Duration = Duration::from_millis(200);
/// The pauses between the single announcements that follow the preemption of a master with a VMAC.
const ECHO_GAPS: [Duration; 4] =
    [Duration::from_millis(8), Duration::from_millis(16), Duration::from_millis(64), Duration::from_millis(256)];

#[derive(Clone, Copy)]
struct PlannedRound {
    at: Moment,
    repeats: u32,
}

impl PlannedRound {
    /// A delay of zero switches the round off.
    fn after(delay: Duration, repeats: u32, now: Moment) -> Option<PlannedRound> {
        if delay.is_zero() { None } else { Some(PlannedRound { at: now + delay, repeats }) }
    }
}

/// When one master next announces, and how many times over.
#[derive(Default)]
pub struct Schedule {
    /// At once, after a takeover or a rival.
    first: Option<PlannedRound>,
    /// A while later, for neighbours that missed the first.
    second: Option<PlannedRound>,
    refresh: Option<PlannedRound>,
    echo: Option<PlannedRound>,
    /// The pauses before the echoes that are not planned yet.
    echo_gaps: &'static [Duration],
    /// No rival is answered before this.
    quiet_until: Moment,
}

impl Schedule {
    pub fn after_takeover(&mut self, garp: &Garp, now: Moment) {
        self.first = Some(PlannedRound { at: now, repeats: garp.repeat });
        self.second = PlannedRound::after(garp.delay, garp.repeat, now);
    }

    /// Until it lets go, the old master may answer each announcement from the VMAC, which turns the switches
    /// back to it. So the next round is echoed a few times.
    pub fn ask_for_echoes(&mut self) {
        self.echo_gaps = &ECHO_GAPS;
    }

    pub fn after_rival(&mut self, garp: &Garp, now: Moment) {
        let repeats = garp.lower_repeat.unwrap_or(garp.repeat);
        if repeats == 0 {
            return;
        }
        if self.first.is_none() {
            self.first = Some(PlannedRound { at: now.max(self.quiet_until), repeats });
        }
        self.second = PlannedRound::after(garp.lower_delay.unwrap_or(garp.delay), repeats, now);
    }

    pub fn plan_refresh(&mut self, garp: &Garp, now: Moment) {
        let period = [garp.refresh, garp.extra_refresh].into_iter().filter(|period| !period.is_zero()).min();
        self.refresh = period.map(|period| PlannedRound { at: now + period, repeats: garp.refresh_repeat });
    }

    pub fn deadline(&self) -> Moment {
        [self.first, self.second, self.refresh, self.echo]
            .iter()
            .flatten()
            .map(|round| round.at)
            .min()
            .unwrap_or(Moment::NEVER)
    }

    /// How many times to announce now, if at all. Rounds that are due together become one.
    pub fn take_due(&mut self, garp: &Garp, now: Moment) -> Option<u32> {
        let mut repeats = None;
        for planned in [&mut self.first, &mut self.second, &mut self.refresh, &mut self.echo] {
            if let Some(round) = planned.take_if(|round| round.at <= now) {
                repeats = repeats.max(Some(round.repeats));
            }
        }
        if repeats.is_some() {
            self.quiet_until = now + RIVAL_GAP;
            self.plan_refresh(garp, now);
            if let Some(&gap) = self.echo_gaps.split_off_first() {
                self.echo = PlannedRound::after(gap, 1, now);
            }
        }
        repeats
    }
}

/// One router's announcements that are under way.
struct Round {
    router: RouterId,
    holdings: Arc<[Holding]>,
    /// The place in `holdings` that this pass has reached.
    next: usize,
    /// The passes over `holdings` that are left, counting this one.
    passes: u32,
    gaps: GarpGaps,
}

/// Paces one interface's announcements. Every address is announced once before any is repeated.
#[derive(Default)]
pub struct Announcer {
    rounds: VecDeque<Round>,
    not_before: Moment,
    /// The host's own addresses that are waiting to be announced.
    own: Vec<(IpAddr, Announcement)>,
}

impl Announcer {
    pub fn cancel(&mut self, router: RouterId) {
        self.rounds.retain(|round| round.router != router);
    }

    /// A round that is under way is extended, so that a long list is still reached to its end.
    pub fn start(&mut self, router: RouterId, holdings: &Arc<[Holding]>, repeats: u32, gaps: GarpGaps) {
        if let Some(round) = self.rounds.iter_mut().find(|round| round.router == router) {
            // A pass that has begun is not one of the repeats.
            let passes = if round.next > 0 { repeats + 1 } else { repeats };
            round.passes = round.passes.max(passes);
            return;
        }
        self.rounds.push_back(Round { router, holdings: holdings.clone(), next: 0, passes: repeats, gaps });
    }

    /// Announces one of the host's own addresses, once for all the instances that ask together.
    pub fn introduce(&mut self, address: IpAddr, outlet: Announcement) {
        if !self.own.contains(&(address, outlet)) {
            self.own.push((address, outlet));
        }
    }

    pub fn deadline(&self) -> Moment {
        if self.rounds.is_empty() && self.own.is_empty() { Moment::NEVER } else { self.not_before }
    }

    /// The frames that may go now, at most one batch.
    pub fn take_due(&mut self, now: Moment) -> Vec<Outgoing> {
        let mut frames: Vec<Outgoing> =
            self.own.drain(..).map(|(address, outlet)| announcement(address, outlet)).collect();
        while frames.len() < BATCH && self.not_before <= now {
            let Some(round) = self.rounds.front_mut() else { break };
            let Some(holding) = round.holdings.get(round.next) else {
                self.end_pass();
                continue;
            };
            round.next += 1;
            if let Holding { item: Item::Address(_, address), announce: Some(outlet), .. } = holding {
                frames.push(announcement(address.prefix.ip, *outlet));
                self.not_before = now + address.prefix.family().pick(round.gaps.arp, round.gaps.neighbour_advert);
            }
        }
        frames
    }

    /// Sends the front round to the back of the queue, unless that was its last pass.
    fn end_pass(&mut self) {
        if let Some(round) = self.rounds.pop_front()
            && round.passes > 1
        {
            self.rounds.push_back(Round { next: 0, passes: round.passes - 1, ..round });
        }
    }
}
