//! Two routers in memory: the real coordinator, VRRP interfaces and check rosters, on a model kernel and a
//! virtual clock. A seed chooses the configuration, every delay, and a storm of reloads, restarts, crashes,
//! orders and outsiders' edits. Then things are left to settle, and `verdict` judges the result.
//!
//! `COORDINATOR_SEEDS` sets how many scenarios run, and `COORDINATOR_FIRST` the first seed. With
//! `COORDINATOR_TRACE` set, each prints its story.

mod balancer;
mod errands;
mod kernel;
mod node;
mod operator;
mod routers;
mod site;
mod storm;
mod verdict;
mod worker;

use std::time::Duration;

use crate::sys::clock::Moment;
use crate::vrrp::simulation::Random;
use node::Node;
use site::Site;
use verdict::Symptom;

const UPSETS: u32 = 30;
/// Longer than any stall, back-off or pause after a fight.
const CALM: Duration = Duration::from_secs(50);
/// A step that takes no time may follow another this many times.
const MOST_STEPS_AT_ONCE: u32 = 10_000;

/// A deliberate bug, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sabotage {
    None,
    NoAdverts,
    NoLedger,
    /// A new worker takes every address for its own.
    GreedyLedger,
    NoStoredOrders,
    NoStoredNotices,
}

/// What every part may use.
struct Context {
    now: Moment,
    random: Random,
    sabotage: Sabotage,
    /// Errands may stall.
    is_stormy: bool,
    is_traced: bool,
    /// The router that the trace speaks of.
    node: usize,
}

impl Context {
    fn trace(&self, line: std::fmt::Arguments<'_>) {
        if self.is_traced {
            println!("{:9.4} [{}] {line}", (self.now - Moment(0)).as_secs_f64(), self.node);
        }
    }

    fn within_ms(&mut self, milliseconds: u64) -> Moment {
        self.now + self.random.up_to(Duration::from_millis(milliseconds))
    }
}

struct Cluster {
    context: Context,
    /// What both routers' files say.
    site: Site,
    nodes: [Node; 2],
}

impl Cluster {
    fn new(seed: u64, sabotage: Sabotage) -> Cluster {
        let is_traced = std::env::var_os("COORDINATOR_TRACE").is_some();
        let now = Moment(0) + Duration::from_secs(100);
        let mut context =
            Context { now, random: Random { state: seed }, sabotage, is_stormy: true, is_traced, node: 0 };
        let site = Site::new(&mut context.random);
        let nodes = [0, 1].map(|number| Node::new(number, &site, &mut context));
        Cluster { context, site, nodes }
    }

    fn run_for(&mut self, span: Duration) -> Result<(), Symptom> {
        let end = self.context.now + span;
        let mut steps_at_once = 0;
        loop {
            let [first, second] = &mut self.nodes;
            let (node, peer) = if first.deadline() <= second.deadline() { (first, second) } else { (second, first) };
            if node.deadline() > end {
                self.context.now = end;
                return Ok(());
            }
            steps_at_once = if node.deadline() > self.context.now { 0 } else { steps_at_once + 1 };
            if steps_at_once > MOST_STEPS_AT_ONCE {
                return Err(Symptom::Spinning);
            }
            self.context.now = self.context.now.max(node.deadline());
            node.step(&mut self.context)?;
            for packet in std::mem::take(&mut node.host.kernel.sent) {
                peer.receive(packet, &self.context);
            }
        }
    }
}

fn scenario(seed: u64, sabotage: Sabotage) -> Result<(), Symptom> {
    let mut cluster = Cluster::new(seed, sabotage);
    for _ in 0..UPSETS {
        let longest_pause = [3, 40, 600, 8000][cluster.context.random.below(4) as usize];
        let pause = cluster.context.random.up_to(Duration::from_millis(longest_pause));
        cluster.run_for(pause)?;
        storm::upset(&mut cluster);
    }
    storm::abate(&mut cluster);
    cluster.run_for(CALM)?;
    for node in &mut cluster.nodes {
        node.ask_for_status(&mut cluster.context);
    }
    cluster.run_for(Duration::from_secs(3))?;
    verdict::judge_running(&cluster)?;
    for node in &mut cluster.nodes {
        node.stop_for_good(&mut cluster.context);
    }
    cluster.run_for(Duration::from_secs(10))?;
    cluster.nodes.iter().try_for_each(verdict::judge_stopped)
}

#[test]
fn every_storm_ends_with_the_kernel_the_orders_and_the_scripts_right() {
    let setting = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = setting("COORDINATOR_FIRST", 0);
    let outcomes =
        (first..first + setting("COORDINATOR_SEEDS", 200)).map(|seed| (seed, scenario(seed, Sabotage::None)));
    let failures: Vec<String> =
        outcomes.filter_map(|(seed, outcome)| Some(format!("seed {seed}: {:?}", outcome.err()?))).take(20).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_crash_during_a_first_start_does_not_bring_back_an_earlier_daemon_s_roles() {
    assert_eq!(scenario(1398, Sabotage::None), Ok(()));
}

#[test]
fn each_kind_of_fault_is_caught() {
    let catches = |sabotage, is_expected: fn(&Symptom) -> bool| {
        let is_caught = (0..500).any(|seed| scenario(seed, sabotage).is_err_and(|symptom| is_expected(&symptom)));
        assert!(is_caught, "{sabotage:?} went unnoticed");
    };
    catches(Sabotage::NoAdverts, |symptom| matches!(symptom, Symptom::Masters { count: 2, .. }));
    catches(Sabotage::NoLedger, |symptom| matches!(symptom, Symptom::LeftBehind(_)));
    catches(Sabotage::GreedyLedger, |symptom| matches!(symptom, Symptom::ForeignRemoved(_)));
    catches(Sabotage::NoStoredOrders, |symptom| matches!(symptom, Symptom::OrderLost(_)));
    catches(Sabotage::NoStoredNotices, |symptom| matches!(symptom, Symptom::Misinformed { .. }));
}

#[test]
fn a_stop_removes_the_vmacs_if_their_job_wakes_before_its_end() {
    assert_eq!(scenario(1886, Sabotage::None), Ok(()));
}

#[test]
fn a_static_address_that_is_added_as_a_stop_begins_is_removed() {
    assert_eq!(scenario(1204, Sabotage::None), Ok(()));
}
