//! `make soak`: random real faults on a pair of directors, under a client's traffic.
//!
//! Each fault lasts a few seconds and is then mended. The second director's worker is never killed,
//! so that its growth can be measured.

mod lab;

use std::thread;
use std::time::{Duration, Instant};

use lab::case_study::{SECOND_VIP, Site};
use lab::daemon::{Daemon, footprint};
use lab::servers::{Server, endpoint};
use lab::{VIP, eventually, send_signal};
use nix::sys::signal::Signal;

const FAULTS: [&str; 12] = [
    "a clean stop",
    "SIGKILL to every process",
    "a crash of the worker",
    "a freeze",
    "a pulled cable",
    "a partition",
    "a deleted VIP",
    "a flushed table",
    "a storm of reloads",
    "a restart",
    "a yield",
    "a dead server",
];
/// No fault may keep the client from the service for longer.
const LONGEST_ALLOWED: f64 = 12.0;

struct Run {
    site: Site,
    daemons: [Option<Daemon>; 2],
    servers: [Option<Server>; 3],
}

impl Run {
    /// Causes a fault, lets it last, and mends it.
    fn suffer(&mut self, fault: &str, side: usize, lasts: Duration) {
        let Site { lab, directors, .. } = &self.site;
        let (first, either) = (&directors[0], &directors[side]);
        let pause = || thread::sleep(lasts);
        let daemon = |side: usize| self.daemons[side].as_ref().unwrap();
        let toggle = |set: &dyn Fn(bool)| [true, false].into_iter().for_each(|on| (set(on), on.then(pause)).0);
        match fault {
            "a clean stop" | "SIGKILL to every process" => {
                self.daemons[0].take().map(if fault == "a clean stop" { Daemon::stop } else { Daemon::kill }).unwrap();
                pause();
                self.daemons[0] = Some(first.start(&Site::config(0, "auto")));
            }
            "a crash of the worker" => send_signal(daemon(0).worker(), Signal::SIGKILL),
            "a freeze" => toggle(&|on| either.signal_all(if on { Signal::SIGSTOP } else { Signal::SIGCONT })),
            "a pulled cable" => toggle(&|on| lab.cable(either, lasts.as_millis() as usize % 2, !on)),
            "a partition" => toggle(&|on| lab.partition(&[first, &directors[1]], on)),
            "a deleted VIP" => _ = first.sh(&format!("ip address del {VIP}/32 dev eth0")),
            "a flushed table" => _ = either.sh("nft flush ruleset; [ ! -e /proc/net/ip_vs ] || ipvsadm -C"),
            "a storm of reloads" => (0..50).for_each(|_| _ = either.ctl("reload")),
            "a restart" => _ = first.ctl("restart"),
            "a yield" => toggle(&|on| _ = either.ctl(if on { "yield --all" } else { "resume --all" })),
            _ => {
                self.servers[side] = None;
                pause();
                self.servers[side] = Some(self.site.servers[side].web(80));
            }
        }
    }

    fn await_health(&self) {
        let [first, second] = &self.site.directors;
        let mastered = || first.instance("VI_1")["state"] == "MASTER" && second.instance("VI_3")["state"] == "MASTER";
        eventually("each director has its own group", || mastered() && !second.has(VIP) && !first.has(SECOND_VIP));
        eventually("both services work", || {
            self.site.client.shares(VIP, 3) == "web1=2 web2=1" && self.site.client.fetch(SECOND_VIP) == "web3"
        });
    }
}

/// Runs `work` while the client fetches. Returns the longest time between two pages, and the pages.
fn under_traffic(client: &lab::Host, work: impl FnOnce() + Send) -> (f64, u32) {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        let (mut last, mut longest, mut pages) = (Instant::now(), 0.0f64, 0);
        while !worker.is_finished() {
            if client.get(endpoint(VIP, 80), "/", Duration::from_millis(200)).is_ok() {
                (longest, last, pages) = (longest.max(last.elapsed().as_secs_f64()), Instant::now(), pages + 1);
            }
            thread::sleep(Duration::from_millis(20));
        }
        (longest.max(last.elapsed().as_secs_f64()), pages)
    })
}

fn main() {
    let setting =
        |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    let (seconds, seed) = (setting("SOAK_SECONDS", 300), setting("SOAK_SEED", 1));
    let site = Site::new();
    let servers = site.servers.each_ref().map(|host| Some(host.web(80)));
    let daemons = [0, 1].map(|side| Some(site.directors[side].start(&Site::config(side, "auto"))));
    let (client, mut run) = (site.client.clone(), Run { site, daemons, servers });
    run.await_health();
    let survivor = run.daemons[1].as_ref().unwrap().worker();
    let (before, began, mut worst, mut pages, mut round) = (footprint(survivor), Instant::now(), (0.0, ""), 0, 0);
    while began.elapsed().as_secs() < seconds {
        let dice = md5::compute(format!("{seed} {round}")).0.map(usize::from);
        let (fault, lasts) = (FAULTS[dice[0] % FAULTS.len()], Duration::from_millis(1000 + 23 * dice[1] as u64));
        let (outage, fetched) = under_traffic(&client, || {
            run.suffer(fault, dice[2] % 2, lasts);
            thread::sleep(Duration::from_secs(1));
            run.await_health();
        });
        println!("{:4} s  {fault:26} longest outage {outage:.2} s", began.elapsed().as_secs());
        (worst, pages, round) = (if outage > worst.0 { (outage, fault) } else { worst }, pages + fetched, round + 1);
    }
    let after = footprint(survivor);
    println!("\nseed {seed}: {round} faults, {pages} pages; the longest outage was {:.2} s, in {}", worst.0, worst.1);
    for (index, name) in ["threads", "descriptors", "private memory (kB)"].iter().enumerate() {
        println!("{name} of the surviving worker: {} -> {}", before[index], after[index]);
    }
    assert!(worst.0 < LONGEST_ALLOWED, "an outage was too long");
}
