//! Whole clusters in memory: the real state machine and group logic, a virtual clock, and seeded faults.
//!
//! `SIMULATION_SEEDS` sets how many scenarios run, and `SIMULATION_FIRST` the first seed.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::group::{self, Directive, Readiness};
use super::machine::{Actions, Condition, Heard, Machine, Rules};
use crate::model::config::{Priority, Version};
use crate::model::vrrp::State;
use crate::sys::clock::Moment;

/// Once faults stop, a cluster has this many advert intervals, after any `preempt_delay`, to settle.
const BOUND: u32 = 14;
/// It must then stay as it is for this many.
const CALM: u32 = 10;

/// A deliberate bug, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sabotage {
    None,
    /// A master takes no notice of an equal priority.
    NoTieBreak,
    /// Every priority is heard as the highest.
    NoPreemption,
    /// Members act alone.
    NoGroups,
}

/// SplitMix64.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) % bound
    }

    fn chance(&mut self, percent: u64) -> bool {
        self.below(100) < percent
    }

    fn up_to(&mut self, span: Duration) -> Duration {
        Duration::from_nanos(self.below(span.as_nanos() as u64 + 1))
    }

    /// Few values, so that ties are common.
    fn priority(&mut self) -> Priority {
        Priority::new([1, 50, 100, 100, 101, 200, 254][self.below(7) as usize]).unwrap()
    }
}

/// One instance. Member `n` of every node is on LAN `n`.
struct Member {
    machine: Machine,
    condition: Condition,
    /// What it last reported, and what the coordinator has heard so far.
    reported: Readiness,
    known: Readiness,
}

struct Node {
    /// Empty while it is dead.
    members: Vec<Member>,
    rules: Rules,
    priority: Priority,
    yielded: bool,
    yields: u32,
    /// Its clock is this far ahead.
    offset: Duration,
    paused_until: Moment,
    /// Rises at each start, so that messages inside a dead process are lost with it.
    life: u32,
    /// Messages between threads keep their order.
    last_internal: Moment,
    /// Nodes hear each other on a LAN only if they are on the same side.
    side: [bool; 3],
}

enum Event {
    Advert(usize, Heard),
    Report(u32, usize, Readiness),
    Directive(u32, usize, Directive),
    Wake,
}

struct Cluster {
    random: Random,
    sabotage: Sabotage,
    now: Moment,
    interval: Duration,
    size: usize,
    nodes: Vec<Node>,
    queue: BTreeMap<(Moment, u64), (usize, Event)>,
    serial: u64,
    stormy: bool,
    transitions: u64,
}

fn address(node: usize) -> IpAddr {
    [192, 0, 2, node as u8 + 1].into()
}

impl Cluster {
    fn new(seed: u64, sabotage: Sabotage) -> Cluster {
        let mut random = Random(seed);
        let version = if random.chance(50) { Version::V2 } else { Version::V3 };
        let interval = Duration::from_millis(if version == Version::V2 {
            1000
        } else {
            [30, 100, 1000][random.below(3) as usize]
        });
        let (size, count) = (1 + random.below(3) as usize, 2 + random.below(4) as usize);
        let mut node = || Node {
            members: Vec::new(),
            rules: Rules {
                version,
                interval,
                down_adverts: 3,
                preempt: random.chance(80),
                preempt_delay: interval * 5 * random.chance(20).into(),
                answer_lower: random.chance(80),
                last_advert: random.chance(80),
            },
            priority: random.priority(),
            yielded: false,
            yields: 0,
            offset: random.up_to(interval),
            paused_until: Moment(0),
            life: 0,
            last_internal: Moment(0),
            side: [false; 3],
        };
        let nodes = (0..count).map(|_| node()).collect();
        let mut cluster = Cluster {
            random,
            sabotage,
            now: Moment(0),
            interval,
            size,
            nodes,
            queue: BTreeMap::new(),
            serial: 0,
            stormy: true,
            transitions: 0,
        };
        (0..count).for_each(|node| cluster.boot(node, false));
        cluster
    }

    fn post(&mut self, at: Moment, node: usize, event: Event) {
        self.serial += 1;
        self.queue.insert((at, self.serial), (node, event));
    }

    fn post_internal(&mut self, node: usize, event: Event) {
        let at = (self.now + self.random.up_to(self.interval / if self.stormy { 5 } else { 100 }))
            .max(self.nodes[node].last_internal);
        self.nodes[node].last_internal = at;
        self.post(at, node, event);
    }

    /// A warm start is `keepalivedctl restart`: masters carry on.
    fn boot(&mut self, index: usize, warm: bool) {
        let assume = warm && self.is_master(index);
        let node = &mut self.nodes[index];
        let alone = self.size == 1 || self.sabotage == Sabotage::NoGroups;
        let directive = if alone || assume { Directive::Lead } else { Directive::Hold };
        let condition = Condition {
            priority: node.priority,
            source: address(index),
            fault: None,
            waiting: false,
            yielded: node.yielded,
            yields: node.yields,
            directive,
        };
        let readiness = if assume { Readiness::Willing } else { Readiness::Following };
        let member = |_| Member {
            machine: Machine::new(node.rules, condition.clone()),
            condition: condition.clone(),
            reported: readiness.clone(),
            known: readiness.clone(),
        };
        (node.members, node.life) = ((0..self.size).map(member).collect(), node.life + 1);
        (0..self.size).for_each(|lan| self.update(index, lan, assume));
    }

    fn is_master(&self, node: usize) -> bool {
        let members = &self.nodes[node].members;
        !members.is_empty() && members.iter().all(|member| member.machine.state() == State::Master)
    }

    fn update(&mut self, node: usize, lan: usize, assume: bool) {
        let Node { rules, priority, yielded, yields, .. } = self.nodes[node];
        let condition = Condition { priority, yielded, yields, ..self.nodes[node].members[lan].condition.clone() };
        self.drive(node, lan, |machine, now| machine.update(rules, condition, assume, now));
    }

    fn drive(&mut self, index: usize, lan: usize, event: impl FnOnce(&mut Machine, Moment) -> Actions) {
        let node = &mut self.nodes[index];
        let Some(member) = node.members.get_mut(lan) else { return };
        let before = member.machine.state();
        let actions = event(&mut member.machine, self.now + node.offset);
        self.transitions += u64::from(member.machine.state() != before);
        let (readiness, life, interval) = (member.machine.readiness(), node.life, node.rules.interval);
        if std::mem::replace(&mut member.reported, readiness.clone()) != readiness {
            self.post_internal(index, Event::Report(life, lan, readiness));
        }
        actions
            .advert
            .into_iter()
            .for_each(|priority| self.transmit(index, lan, Heard { source: address(index), priority, interval }));
    }

    fn transmit(&mut self, from: usize, lan: usize, heard: Heard) {
        for to in (0..self.nodes.len()).filter(|&to| to != from) {
            let copies = if self.stormy { [0, 0, 1, 1, 1, 1, 1, 2][self.random.below(8) as usize] } else { 1 };
            for _ in 0..copies * u32::from(self.nodes[to].side[lan] == self.nodes[from].side[lan]) {
                let most = if self.stormy && self.random.chance(20) { self.interval * 2 } else { self.interval / 50 };
                let at = self.now + self.random.up_to(most);
                self.post(at, to, Event::Advert(lan, heard));
            }
        }
    }

    fn deliver(&mut self, index: usize, event: Event) {
        let master = self.is_master(index);
        let node = &mut self.nodes[index];
        match event {
            _ if node.members.is_empty() => {}
            Event::Advert(_, heard)
                if self.sabotage == Sabotage::NoTieBreak && heard.priority == node.priority.get() && master => {}
            Event::Advert(lan, mut heard) => {
                if self.sabotage == Sabotage::NoPreemption && heard.priority > 0 && !master {
                    heard.priority = 255;
                }
                self.drive(index, lan, |machine, now| machine.on_advert(heard, now));
            }
            Event::Report(life, lan, readiness)
                if life == node.life && self.size > 1 && self.sabotage != Sabotage::NoGroups =>
            {
                node.members[lan].known = readiness;
                let directive = group::directive(node.members.iter().map(|member| ("", &member.known)));
                (0..self.size)
                    .for_each(|lan| self.post_internal(index, Event::Directive(life, lan, directive.clone())));
            }
            Event::Directive(life, lan, directive) if life == node.life => {
                node.members[lan].condition.directive = directive;
                self.update(index, lan, false);
            }
            _ => {}
        }
    }

    /// Jumps from one event or deadline to the next. A paused node reads its queue before its timers.
    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            let timers = self.nodes.iter().enumerate().flat_map(|(index, node)| {
                let due = move |member: &Member| {
                    Moment(member.machine.deadline().0.saturating_sub(node.offset.as_nanos() as u64))
                        .max(node.paused_until)
                };
                node.members.iter().enumerate().map(move |(lan, member)| (due(member), index, lan))
            });
            let (timer, index, lan) = timers.min().unwrap_or((Moment::NEVER, 0, 0));
            let queued = self.queue.first_key_value().map_or(Moment::NEVER, |entry| entry.0.0);
            self.now = self.now.max(timer.min(queued).min(end));
            if timer.min(queued) > end {
                return;
            }
            if timer < queued {
                self.drive(index, lan, Machine::on_timer);
            } else if let Some(((_, serial), (index, event))) = self.queue.pop_first() {
                match self.nodes[index].paused_until {
                    until if until > self.now => _ = self.queue.insert((until, serial), (index, event)),
                    _ => self.deliver(index, event),
                }
            }
        }
    }

    fn inject_fault(&mut self) {
        let (index, lan) =
            (self.random.below(self.nodes.len() as u64) as usize, self.random.below(self.size as u64) as usize);
        let (node, random) = (&mut self.nodes[index], &mut self.random);
        match random.below(10) {
            _ if node.paused_until > self.now => {}
            0 => node.side[lan] ^= true,
            _ if node.members.is_empty() => self.boot(index, false),
            1 => node.members.clear(),
            2 => {
                (0..self.size).for_each(|lan| self.drive(index, lan, Machine::stop));
                self.nodes[index].members.clear();
            }
            3 => self.boot(index, true),
            4 => {
                node.paused_until = self.now + random.up_to(self.interval * 8);
                let until = node.paused_until;
                self.post(until, index, Event::Wake);
            }
            5 | 6 => node.members[lan].condition.fault = random.chance(40).then(|| "a tracker".into()),
            7 => node.priority = random.priority(),
            8 => (node.yielded, node.yields) = (random.chance(40), node.yields + 1),
            _ => (node.rules.preempt, node.rules.last_advert) = (random.chance(80), random.chance(80)),
        }
        if self.nodes[index].paused_until <= self.now {
            (0..self.nodes[index].members.len()).for_each(|lan| self.update(index, lan, false));
        }
    }

    /// Dead, faulty and yielded nodes stay so; the network heals and pauses end.
    fn calm_down(&mut self) {
        let last_pause = self.nodes.iter().map(|node| node.paused_until).max().unwrap_or_default();
        self.run_for(last_pause - self.now);
        self.stormy = false;
        self.nodes.iter_mut().for_each(|node| node.side = [false; 3]);
        let delay = self.nodes.iter().map(|node| node.rules.preempt_delay).max().unwrap_or_default();
        // Each router that waits out its delay may find a new master to wait for.
        self.run_for(self.interval * BOUND + delay * self.nodes.len() as u32);
    }

    fn verdict(&mut self) -> Result<(), String> {
        let able = |node: &Node| {
            !node.members.is_empty() && node.members.iter().all(|member| member.condition.fault.is_none())
        };
        let priority = |node: &Node| if node.yielded { Priority::LOWEST } else { node.priority };
        let split =
            |node: &Node| node.members.iter().any(|member| member.machine.state() != node.members[0].machine.state());
        let masters: Vec<&Node> =
            (0..self.nodes.len()).filter(|&index| self.is_master(index)).map(|index| &self.nodes[index]).collect();
        if self.nodes.iter().any(split) {
            return Err("a group is split".into());
        }
        if masters.len() != usize::from(self.nodes.iter().any(able)) {
            return Err(format!("there are {} masters", masters.len()));
        }
        let outranked = |master: &Node| {
            self.nodes.iter().any(|other| able(other) && other.rules.preempt && priority(other) > priority(master))
        };
        if masters.iter().any(|master| !able(master) || outranked(master)) {
            return Err("the wrong router is master".into());
        }
        let before = self.transitions;
        self.run_for(self.interval * CALM);
        if self.transitions == before { Ok(()) } else { Err("it has not settled".into()) }
    }
}

fn scenario(seed: u64, sabotage: Sabotage) -> Result<(), String> {
    let mut cluster = Cluster::new(seed, sabotage);
    for _ in 0..cluster.random.below(20) {
        let span = cluster.random.up_to(cluster.interval * 4);
        cluster.run_for(span);
        cluster.inject_fault();
    }
    cluster.calm_down();
    cluster.verdict()
}

#[test]
fn every_cluster_settles_on_the_right_master() {
    let setting = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = setting("SIMULATION_FIRST", 0);
    for seed in first..first + setting("SIMULATION_SEEDS", 3000) {
        assert_eq!(scenario(seed, Sabotage::None), Ok(()), "seed {seed}");
    }
}

#[test]
fn a_broken_election_is_caught() {
    for (sabotage, symptom) in [
        (Sabotage::NoTieBreak, "there are 2 masters"),
        (Sabotage::NoPreemption, "the wrong router is master"),
        (Sabotage::NoGroups, "a group is split"),
    ] {
        assert!((0..300).any(|seed| scenario(seed, sabotage) == Err(symptom.into())), "{sabotage:?} went unnoticed");
    }
}
