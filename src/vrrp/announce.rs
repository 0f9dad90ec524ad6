//! Gratuitous ARP (RFC 5227) and unsolicited neighbour advertisements (RFC 4861, section 7.2.6).

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use super::holdings::{Holding, Item};
use super::ip_header::ip_packet;
use super::router::RouterId;
use super::wire::Outgoing;
use crate::model::config::Garp;
use crate::sys::clock::Moment;
use crate::sys::ip::{Family, Mac, octets, transport_checksum};
use crate::sys::link::LinkIndex;
use crate::sys::raw::BATCH;

/// The least time between two rounds that answer a rival.
const RIVAL_GAP: Duration = Duration::from_millis(200);

fn frame(address: IpAddr, link: LinkIndex, mac: Mac) -> Outgoing {
    let ip = octets(address);
    if address.is_ipv4() {
        let request = [&[0, 1, 8, 0, 6, 4, 0, 1], &mac[..], &ip, &[0xff; 6], &ip].concat();
        return Outgoing::frame(link, mac, [0xff; 6], libc::ETH_P_ARP, &request);
    }
    let (all_nodes, icmp) = (Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1).into(), libc::IPPROTO_ICMPV6 as u8);
    // The Router and Override flags, then the target link-layer address option.
    let mut advert = [&[136, 0, 0, 0, 0xa0, 0, 0, 0], &ip[..], &[2, 1], &mac].concat();
    let sum = transport_checksum(address, all_nodes, icmp, &advert);
    advert[2..4].copy_from_slice(&sum.to_be_bytes());
    Outgoing::multicast_frame(link, mac, all_nodes, &ip_packet(address, all_nodes, icmp, 255, &advert))
}

/// When one master next announces, and how many times over.
#[derive(Default)]
pub struct Schedule {
    /// A first round, its echo, and the periodic refresh.
    rounds: [Option<(Moment, u32)>; 3],
    quiet_until: Moment,
}

impl Schedule {
    pub fn after_takeover(&mut self, garp: &Garp, now: Moment) {
        self.rounds[0] = Some((now, garp.repeat));
        self.rounds[1] = (!garp.delay.is_zero()).then_some((now + garp.delay, garp.repeat));
    }

    pub fn after_rival(&mut self, garp: &Garp, now: Moment) {
        let (repeat, delay) = (garp.lower_repeat.unwrap_or(garp.repeat), garp.lower_delay.unwrap_or(garp.delay));
        if repeat > 0 {
            self.rounds[0].get_or_insert((now.max(self.quiet_until), repeat));
            self.rounds[1] = (!delay.is_zero()).then_some((now + delay, repeat));
        }
    }

    pub fn plan_refresh(&mut self, garp: &Garp, now: Moment) {
        let period = [garp.refresh, garp.extra_refresh].into_iter().filter(|period| !period.is_zero()).min();
        self.rounds[2] = period.map(|period| (now + period, garp.refresh_repeat));
    }

    pub fn deadline(&self) -> Moment {
        self.rounds.iter().flatten().map(|round| round.0).min().unwrap_or(Moment::NEVER)
    }

    /// How many times to announce now, if at all.
    pub fn take_due(&mut self, garp: &Garp, now: Moment) -> Option<u32> {
        let repeat = self
            .rounds
            .iter_mut()
            .filter_map(|round| round.take_if(|round| round.0 <= now))
            .map(|round| round.1)
            .max()?;
        self.quiet_until = now + RIVAL_GAP;
        self.plan_refresh(garp, now);
        Some(repeat)
    }
}

struct Round {
    router: RouterId,
    holdings: Arc<[Holding]>,
    next: usize,
    repeats: u32,
    gaps: [Duration; 2],
}

/// Paces one interface's announcements. Every address is announced once before any is repeated.
#[derive(Default)]
pub struct Announcer {
    rounds: VecDeque<Round>,
    not_before: Moment,
}

impl Announcer {
    pub fn cancel(&mut self, router: RouterId) {
        self.rounds.retain(|round| round.router != router);
    }

    /// A round that is under way is extended, so that a long list is still reached to its end.
    pub fn start(&mut self, router: RouterId, holdings: &Arc<[Holding]>, repeats: u32, gaps: [Duration; 2]) {
        match self.rounds.iter_mut().find(|round| round.router == router) {
            Some(round) => round.repeats = round.repeats.max(repeats + u32::from(round.next > 0)),
            None => self.rounds.push_back(Round { router, holdings: holdings.clone(), next: 0, repeats, gaps }),
        }
    }

    pub fn deadline(&self) -> Moment {
        if self.rounds.is_empty() { Moment::NEVER } else { self.not_before }
    }

    /// The frames that may go now, at most one batch.
    pub fn take_due(&mut self, now: Moment) -> Vec<Outgoing> {
        let mut frames = Vec::new();
        while frames.len() < BATCH && self.not_before <= now {
            let Some(round) = self.rounds.front_mut() else { break };
            round.next += 1;
            match round.holdings.get(round.next - 1) {
                Some(Holding { item: Item::Address(_, address), announce: Some((link, mac)), .. }) => {
                    frames.push(frame(address.prefix.ip, *link, *mac));
                    self.not_before = now + round.gaps[usize::from(address.prefix.family() == Family::V6)];
                }
                Some(_) => {}
                None if round.repeats > 1 => {
                    (round.next, round.repeats) = (0, round.repeats - 1);
                    self.rounds.rotate_left(1);
                }
                None => _ = self.rounds.pop_front(),
            }
        }
        frames
    }
}
