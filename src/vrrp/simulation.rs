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
/// The cluster must then stay as it is for this many.
const CALM: u32 = 10;
const MOST_LANS: usize = 3;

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

/// What is wrong with a cluster once it has had time to settle.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Symptom {
    SplitGroup,
    MasterCount(usize),
    WrongMaster,
    Unsettled,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    /// The node changes sides on one LAN.
    Partition,
    Crash,
    Stop,
    Restart,
    Pause,
    Tracker,
    Priority,
    Yield,
    Reload,
}

/// Trackers come up twice as often as the rest.
const FAULTS: [Fault; 10] = [
    Fault::Partition,
    Fault::Crash,
    Fault::Stop,
    Fault::Restart,
    Fault::Pause,
    Fault::Tracker,
    Fault::Tracker,
    Fault::Priority,
    Fault::Yield,
    Fault::Reload,
];

/// SplitMix64.
pub struct Random {
    pub state: u64,
}

impl Random {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ self.state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) % bound
    }

    fn index(&mut self, length: usize) -> usize {
        self.below(length as u64) as usize
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())]
    }

    pub fn chance(&mut self, percent: u64) -> bool {
        self.below(100) < percent
    }

    pub fn up_to(&mut self, span: Duration) -> Duration {
        Duration::from_nanos(self.below(span.as_nanos() as u64 + 1))
    }

    /// Few values, so that ties are common.
    fn priority(&mut self) -> Priority {
        Priority::new(self.one_of(&[1, 50, 100, 100, 101, 200, 254])).unwrap()
    }
}

/// One instance. Member `n` of every node is on LAN `n`.
struct Member {
    machine: Machine,
    condition: Condition,
    /// What the member last reported.
    reported: Readiness,
    /// The last report that has reached the coordinator.
    known: Readiness,
}

struct Node {
    /// Empty while the node is dead.
    members: Vec<Member>,
    rules: Rules,
    priority: Priority,
    yielded: bool,
    yields: u32,
    /// The node's clock is this far ahead.
    offset: Duration,
    paused_until: Moment,
    /// Rises at each start, so that messages inside a dead process are lost with it.
    life: u32,
    /// Messages between threads keep their order.
    last_internal: Moment,
    /// By LAN. The nodes that are cut off hear only one another.
    cut_off: [bool; MOST_LANS],
}

impl Node {
    fn new(random: &mut Random, version: Version, interval: Duration) -> Node {
        Node {
            members: Vec::new(),
            rules: Rules {
                version,
                interval,
                down_adverts: 3,
                preempt: random.chance(80),
                preempt_delay: if random.chance(20) { interval * 5 } else { Duration::ZERO },
                answer_lower: random.chance(80),
                last_advert: random.chance(80),
                owner_ignores_adverts: false,
                late_master_yields_to: None,
            },
            priority: random.priority(),
            yielded: false,
            yields: 0,
            offset: random.up_to(interval),
            paused_until: Moment(0),
            life: 0,
            last_internal: Moment(0),
            cut_off: [false; MOST_LANS],
        }
    }

    fn is_alive(&self) -> bool {
        !self.members.is_empty()
    }

    fn is_master(&self) -> bool {
        self.is_alive() && self.members.iter().all(|member| member.machine.state() == State::Master)
    }

    fn can_serve(&self) -> bool {
        self.is_alive() && self.members.iter().all(|member| member.condition.fault.is_none())
    }

    fn is_split(&self) -> bool {
        self.members.windows(2).any(|pair| pair[0].machine.state() != pair[1].machine.state())
    }

    fn effective_priority(&self) -> Priority {
        if self.yielded { Priority::LOWEST } else { self.priority }
    }

    fn should_preempt(&self, master: &Node) -> bool {
        self.can_serve() && self.rules.preempt && self.effective_priority() > master.effective_priority()
    }

    /// When the member's timer fires, by the cluster's clock.
    fn timer_due(&self, member: &Member) -> Moment {
        let Moment(by_own_clock) = member.machine.deadline();
        Moment(by_own_clock.saturating_sub(self.offset.as_nanos() as u64)).max(self.paused_until)
    }
}

enum Event {
    Advert {
        lan: usize,
        heard: Heard,
    },
    Report {
        life: u32,
        lan: usize,
        readiness: Readiness,
    },
    Directive {
        life: u32,
        lan: usize,
        directive: Directive,
    },
    /// A pause ends.
    Wake,
}

/// An event's place in the queue. Those for the same moment keep the order in which they were posted.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Due {
    at: Moment,
    serial: u64,
}

struct Delivery {
    node: usize,
    event: Event,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Timer {
    at: Moment,
    node: usize,
    lan: usize,
}

#[derive(PartialEq)]
enum Start {
    Cold,
    /// As by `keepalivedctl restart`: masters carry on.
    Warm,
}

struct Cluster {
    random: Random,
    sabotage: Sabotage,
    now: Moment,
    interval: Duration,
    lans: usize,
    nodes: Vec<Node>,
    queue: BTreeMap<Due, Delivery>,
    serial: u64,
    /// Adverts are being lost, delayed and duplicated, and threads are slow.
    stormy: bool,
    transitions: u64,
}

fn address(node: usize) -> IpAddr {
    [192, 0, 2, node as u8 + 1].into()
}

impl Cluster {
    fn new(seed: u64, sabotage: Sabotage) -> Cluster {
        let mut random = Random { state: seed };
        let version = if random.chance(50) { Version::V2 } else { Version::V3 };
        let interval = match version {
            Version::V2 => Duration::from_secs(1),
            Version::V3 => Duration::from_millis(random.one_of(&[30, 100, 1000])),
        };
        let lans = 1 + random.index(MOST_LANS);
        let count = random.one_of(&[2, 3, 4, 5]);
        let nodes = (0..count).map(|_| Node::new(&mut random, version, interval)).collect();
        let mut cluster = Cluster {
            random,
            sabotage,
            now: Moment(0),
            interval,
            lans,
            nodes,
            queue: BTreeMap::new(),
            serial: 0,
            stormy: true,
            transitions: 0,
        };
        for node in 0..count {
            cluster.boot(node, Start::Cold);
        }
        cluster
    }

    fn has_groups(&self) -> bool {
        self.lans > 1 && self.sabotage != Sabotage::NoGroups
    }

    fn post(&mut self, at: Moment, node: usize, event: Event) {
        self.serial += 1;
        self.queue.insert(Due { at, serial: self.serial }, Delivery { node, event });
    }

    /// Posts a message from one of a node's threads to another.
    fn post_internal(&mut self, node: usize, event: Event) {
        let longest_delay = if self.stormy { self.interval / 5 } else { self.interval / 100 };
        let at = (self.now + self.random.up_to(longest_delay)).max(self.nodes[node].last_internal);
        self.nodes[node].last_internal = at;
        self.post(at, node, event);
    }

    fn boot(&mut self, index: usize, start: Start) {
        let assume = start == Start::Warm && self.nodes[index].is_master();
        let directive = if assume || !self.has_groups() { Directive::Lead } else { Directive::Hold };
        let node = &mut self.nodes[index];
        let condition = Condition {
            priority: node.priority,
            source: address(index),
            fault: None,
            waiting: false,
            yielded: node.yielded,
            yields: node.yields,
            offers: 0,
            directive,
        };
        let readiness = if assume { Readiness::Willing } else { Readiness::Following };
        let member = |_| Member {
            machine: Machine::new(node.rules, condition.clone()),
            condition: condition.clone(),
            reported: readiness.clone(),
            known: readiness.clone(),
        };
        node.members = (0..self.lans).map(member).collect();
        node.life += 1;
        for lan in 0..self.lans {
            self.update_assuming(index, lan, assume);
        }
    }

    /// Tells a member's machine how things stand now.
    fn update(&mut self, node: usize, lan: usize) {
        self.update_assuming(node, lan, false);
    }

    fn update_assuming(&mut self, node: usize, lan: usize, assume: bool) {
        let Node { rules, priority, yielded, yields, .. } = self.nodes[node];
        let condition = Condition { priority, yielded, yields, ..self.nodes[node].members[lan].condition.clone() };
        self.drive(node, lan, |machine, now| machine.update(rules, condition, assume, now));
    }

    /// Gives a member's machine an event, and does what the interface's thread would.
    fn drive(&mut self, index: usize, lan: usize, event: impl FnOnce(&mut Machine, Moment) -> Actions) {
        let node = &mut self.nodes[index];
        let Some(member) = node.members.get_mut(lan) else { return };
        let before = member.machine.state();
        let actions = event(&mut member.machine, self.now + node.offset);
        if member.machine.state() != before {
            self.transitions += 1;
        }
        let readiness = member.machine.readiness();
        if member.reported != readiness {
            member.reported = readiness.clone();
            let life = node.life;
            self.post_internal(index, Event::Report { life, lan, readiness });
        }
        if let Some(priority) = actions.advert {
            self.transmit(index, lan, Heard { source: address(index), priority, interval: self.interval });
        }
    }

    fn transmit(&mut self, from: usize, lan: usize, heard: Heard) {
        for to in (0..self.nodes.len()).filter(|&to| to != from) {
            let copies = if self.stormy { self.random.one_of(&[0, 0, 1, 1, 1, 1, 1, 2]) } else { 1 };
            if self.nodes[to].cut_off[lan] != self.nodes[from].cut_off[lan] {
                continue;
            }
            for _ in 0..copies {
                let late = self.stormy && self.random.chance(20);
                let longest_delay = if late { self.interval * 2 } else { self.interval / 50 };
                let at = self.now + self.random.up_to(longest_delay);
                self.post(at, to, Event::Advert { lan, heard });
            }
        }
    }

    fn deliver(&mut self, index: usize, event: Event) {
        let has_groups = self.has_groups();
        let node = &mut self.nodes[index];
        if !node.is_alive() {
            return;
        }
        match event {
            Event::Advert { lan, heard } => self.hear(index, lan, heard),
            Event::Report { life, lan, readiness } if life == node.life && has_groups => {
                node.members[lan].known = readiness;
                let directive = group::directive(node.members.iter().map(|member| ("", &member.known)));
                for lan in 0..self.lans {
                    self.post_internal(index, Event::Directive { life, lan, directive: directive.clone() });
                }
            }
            Event::Directive { life, lan, directive } if life == node.life => {
                node.members[lan].condition.directive = directive;
                self.update(index, lan);
            }
            Event::Report { .. } | Event::Directive { .. } | Event::Wake => {}
        }
    }

    fn hear(&mut self, index: usize, lan: usize, mut heard: Heard) {
        let node = &self.nodes[index];
        match self.sabotage {
            Sabotage::NoTieBreak if node.is_master() && heard.priority == node.priority.get() => return,
            Sabotage::NoPreemption if !node.is_master() && heard.priority > 0 => heard.priority = Priority::OWNER.get(),
            _ => {}
        }
        self.drive(index, lan, |machine, now| machine.on_advert(heard, now));
    }

    fn next_timer(&self) -> Timer {
        let mut next = Timer { at: Moment::NEVER, node: 0, lan: 0 };
        for (index, node) in self.nodes.iter().enumerate() {
            for (lan, member) in node.members.iter().enumerate() {
                next = next.min(Timer { at: node.timer_due(member), node: index, lan });
            }
        }
        next
    }

    /// Jumps from one event or deadline to the next. A paused node reads its queue before its timers.
    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            let timer = self.next_timer();
            let queued_at = self.queue.first_key_value().map_or(Moment::NEVER, |(due, _)| due.at);
            let next = timer.at.min(queued_at);
            self.now = self.now.max(next.min(end));
            if next > end {
                return;
            }
            if timer.at < queued_at {
                self.drive(timer.node, timer.lan, Machine::on_timer);
            } else if let Some((due, delivery)) = self.queue.pop_first() {
                let paused_until = self.nodes[delivery.node].paused_until;
                if paused_until > self.now {
                    self.queue.insert(Due { at: paused_until, ..due }, delivery);
                } else {
                    self.deliver(delivery.node, delivery.event);
                }
            }
        }
    }

    fn inject_fault(&mut self) {
        let index = self.random.index(self.nodes.len());
        let lan = self.random.index(self.lans);
        let fault = self.random.one_of(&FAULTS);
        let node = &self.nodes[index];
        if node.paused_until > self.now {
            return;
        }
        if node.is_alive() || fault == Fault::Partition {
            self.inflict(fault, index, lan);
        } else {
            self.boot(index, Start::Cold);
        }
        if self.nodes[index].paused_until <= self.now {
            for lan in 0..self.nodes[index].members.len() {
                self.update(index, lan);
            }
        }
    }

    fn inflict(&mut self, fault: Fault, index: usize, lan: usize) {
        let node = &mut self.nodes[index];
        let random = &mut self.random;
        match fault {
            Fault::Partition => node.cut_off[lan] = !node.cut_off[lan],
            Fault::Crash => node.members.clear(),
            Fault::Stop => {
                for lan in 0..self.lans {
                    self.drive(index, lan, Machine::stop);
                }
                self.nodes[index].members.clear();
            }
            Fault::Restart => self.boot(index, Start::Warm),
            Fault::Pause => {
                let until = self.now + random.up_to(self.interval * 8);
                node.paused_until = until;
                self.post(until, index, Event::Wake);
            }
            Fault::Tracker => node.members[lan].condition.fault = random.chance(40).then(|| "a tracker".into()),
            Fault::Priority => node.priority = random.priority(),
            Fault::Yield => {
                node.yielded = random.chance(40);
                node.yields += 1;
            }
            Fault::Reload => {
                node.rules.preempt = random.chance(80);
                node.rules.last_advert = random.chance(80);
            }
        }
    }

    /// Dead, faulty and yielded nodes stay so; the network heals and pauses end.
    fn calm_down(&mut self) {
        let last_pause = self.nodes.iter().map(|node| node.paused_until).max().unwrap_or_default();
        self.run_for(last_pause - self.now);
        self.stormy = false;
        for node in &mut self.nodes {
            node.cut_off = [false; MOST_LANS];
        }
        let delay = self.nodes.iter().map(|node| node.rules.preempt_delay).max().unwrap_or_default();
        // Each router that waits out its delay may find a new master to wait for.
        self.run_for(self.interval * BOUND + delay * self.nodes.len() as u32);
    }

    fn verdict(&mut self) -> Result<(), Symptom> {
        if self.nodes.iter().any(Node::is_split) {
            return Err(Symptom::SplitGroup);
        }
        let masters: Vec<&Node> = self.nodes.iter().filter(|node| node.is_master()).collect();
        let expected = if self.nodes.iter().any(Node::can_serve) { 1 } else { 0 };
        if masters.len() != expected {
            return Err(Symptom::MasterCount(masters.len()));
        }
        if let Some(master) = masters.first()
            && (!master.can_serve() || self.nodes.iter().any(|other| other.should_preempt(master)))
        {
            return Err(Symptom::WrongMaster);
        }
        let before = self.transitions;
        self.run_for(self.interval * CALM);
        if self.transitions == before { Ok(()) } else { Err(Symptom::Unsettled) }
    }
}

fn scenario(seed: u64, sabotage: Sabotage) -> Result<(), Symptom> {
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
        (Sabotage::NoTieBreak, Symptom::MasterCount(2)),
        (Sabotage::NoPreemption, Symptom::WrongMaster),
        (Sabotage::NoGroups, Symptom::SplitGroup),
    ] {
        assert!((0..300).any(|seed| scenario(seed, sabotage) == Err(symptom)), "{sabotage:?} went unnoticed");
    }
}
