//! Two machines on a virtual link and clock, through loss, reloads, restarts and crashes.

use std::time::Duration;

use proptest::prelude::*;

use super::machine::Machine;
use super::packet::{Packet, State};
use crate::model::config::{Bfd, BfdPath};
use crate::sys::clock::Moment;

const TRANSIT: Duration = Duration::from_micros(100);

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

struct Link {
    ends: [Machine; 2],
    now: Moment,
    /// Each with its time of arrival and its end.
    in_flight: Vec<(Moment, usize, Packet)>,
    /// An end that does not run until then.
    away_until: [Moment; 2],
    is_cut: bool,
    /// When each end last heard the other, and when it last counted the session as down.
    heard_at: [Moment; 2],
    down_at: [Option<Moment>; 2],
}

impl Link {
    /// Returns once the session is up and settled.
    fn between(first: &Bfd, second: &Bfd) -> Link {
        let now = Moment(0);
        let second = Bfd { passive: second.passive && !first.passive, ..second.clone() };
        let mut link = Link {
            ends: [Machine::new(first.clone(), 11, now), Machine::new(second, 22, now)],
            now,
            in_flight: Vec::new(),
            away_until: [now; 2],
            is_cut: false,
            heard_at: [now; 2],
            down_at: [None; 2],
        };
        link.run(ms(3000));
        assert!(link.is_up());
        link.down_at = [None; 2];
        link
    }

    fn is_up(&self) -> bool {
        self.ends.iter().all(|end| end.is_up() == Some(true))
    }

    fn send(&mut self, from: usize, packet: Option<Packet>) {
        if let Some(packet) = packet.filter(|_| !self.is_cut) {
            assert!(!(packet.is_poll && packet.is_final));
            assert!(packet.state == State::Up || packet.desired_min_tx >= ms(1000));
            self.in_flight.push((self.now + TRANSIT, 1 - from, Packet::parse(&packet.to_bytes()).unwrap()));
        }
    }

    fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            let timers = [0, 1].map(|side| self.ends[side].deadline().max(self.away_until[side]));
            self.now = self.in_flight.iter().map(|flight| flight.0).chain(timers).fold(end, Moment::min).max(self.now);
            let now = self.now;
            for (_, side, packet) in self.in_flight.extract_if(.., |flight| flight.0 <= now).collect::<Vec<_>>() {
                if self.away_until[side] <= now
                    && let Ok(answer) = self.ends[side].on_packet(packet, now)
                {
                    self.heard_at[side] = now;
                    self.send(side, answer);
                }
            }
            for side in [0, 1] {
                if timers[side] <= now {
                    let packet = self.ends[side].on_timer(now);
                    self.send(side, packet);
                }
                if self.ends[side].is_up() == Some(false) {
                    self.down_at[side].get_or_insert(now);
                }
            }
        }
    }

    /// Another worker takes the first end over after `gap`.
    fn replace_worker(&mut self, gap: Duration) {
        let ([local, remote], back) = (self.ends[0].discriminators(), self.now + gap);
        self.ends[0] = Machine::new(self.ends[0].spec().clone(), local, back);
        self.ends[0].resume(remote, back);
        self.away_until[0] = back;
    }
}

fn specs() -> impl Strategy<Value = Bfd> {
    (5..300u64, 5..300u64, 1..6u8, any::<bool>()).prop_map(|(rx, tx, multiplier, passive)| Bfd {
        path: BfdPath { neighbor_ip: [192, 0, 2, 2].into(), interface: None, source_ip: None, multihop: false },
        min_rx: ms(rx),
        min_tx: ms(tx),
        idle_tx: ms(1000),
        multiplier,
        passive,
        ttl: 255,
        max_hops: 0,
        for_vrrp: true,
        for_checks: true,
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_cut_is_found_at_the_detection_time_and_heals(first in specs(), second in specs()) {
        let mut link = Link::between(&first, &second);
        link.is_cut = true;
        link.run(ms(2000));
        let detection = first.min_rx.max(second.min_tx) * second.multiplier.into();
        prop_assert_eq!(link.down_at[0], Some(link.heard_at[0] + detection));
        link.is_cut = false;
        link.run(ms(3000));
        prop_assert!(link.is_up());
    }

    #[test]
    fn no_change_of_timers_drops_the_session(first in specs(), second in specs(), changes in prop::collection::vec((specs(), 0..2usize, 0..400u64), 1..9)) {
        let mut link = Link::between(&first, &second);
        for (spec, side, wait) in changes {
            link.ends[side].configure(spec);
            link.run(ms(wait));
        }
        link.run(ms(5000));
        prop_assert_eq!(link.down_at, [None; 2]);
    }

    #[test]
    fn neither_end_notices_a_restart(first in specs(), second in specs(), gap in 0..1500u64) {
        let mut link = Link::between(&first, &second);
        link.send(0, link.ends[0].park());
        link.replace_worker(ms(gap));
        link.run(ms(10_000));
        prop_assert_eq!(link.down_at, [None; 2]);
        prop_assert_eq!(link.ends[1].detection_time(), second.min_rx.max(first.min_tx) * first.multiplier.into());
    }

    #[test]
    fn the_end_that_crashes_counts_no_failure(first in specs(), second in specs(), gap in 0..3000u64) {
        let mut link = Link::between(&first, &second);
        link.replace_worker(ms(gap));
        link.run(ms(10_000));
        prop_assert!(link.is_up() && link.down_at[0].is_none());
    }
}
