//! What the daemons do. A scenario runs in two labs at once, one with keepalived on its routers and one with
//! this daemon. After each step, an outsider must see the same in both.

mod dumps;
mod ipvs;
mod neighbours;
mod notices;
mod routers;
mod view;
mod vmacs;

use std::collections::HashMap;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::lab::capture::Capture;
use crate::lab::daemon::{CONFIG, Daemon};
use crate::lab::servers::Server;
use crate::lab::{Host, Lab, peer_program};
use crate::{Difference, Facts, Who, deliberate, differences};

/// How long both labs must look the same, and unchanged, for a step to be over.
const QUIET: Duration = Duration::from_millis(1500);
const PATIENCE: Duration = Duration::from_secs(25);
const LOOK_GAP: Duration = Duration::from_millis(250);
/// Every configuration starts with this. A second round of announcements would fall into any step.
const GLOBALS: &str = "global_defs {; script_user root; notify_fifo /run/fifo; notify_fifo_script /run/reader; \
    vrrp_garp_master_delay 0; }";

/// Two routers and a client, each on two LANs.
pub struct Side {
    pub who: Who,
    pub lab: Lab,
    pub a: Host,
    pub b: Host,
    pub client: Host,
    capture: Capture,
    daemons: Mutex<HashMap<String, Daemon>>,
    servers: Mutex<HashMap<u16, Server>>,
}

/// A configuration with "; " between its lines.
fn lines(config: &str) -> String {
    format!("{GLOBALS}; {config}\n").replace("; ", "\n")
}

impl Side {
    fn new(who: Who) -> Side {
        let lab = Lab::new();
        let [a, b, client] = [("a", 1), ("b", 2), ("client", 9)].map(|(name, n)| {
            lab.host(name, &[&format!("192.0.2.{n}/24 2001:db8::{n}/64"), &format!("198.51.100.{n}/24")])
        });
        for host in [&a, &b] {
            host.script("/run/note", "echo \"$*\" >>/run/notes");
            host.script("/run/reader", "trap '' TERM; exec cat \"$1\" >>/run/lines");
        }
        Side { who, lab, a, b, capture: client.capture(), client, daemons: Mutex::default(), servers: Mutex::default() }
    }

    pub fn start(&self, host: &Host, config: &str) {
        let daemon = if self.who == Who::Ours { host.start(&lines(config)) } else { host.start_peer(&lines(config)) };
        self.daemons.lock().unwrap().insert(host.name.clone(), daemon);
    }

    pub fn reload(&self, host: &Host, config: &str) {
        host.write(CONFIG, lines(config));
        self.daemons.lock().unwrap()[&host.name].signal(Signal::SIGHUP);
    }

    pub fn stop(&self, host: &Host) {
        self.daemons.lock().unwrap().remove(&host.name).unwrap().stop();
    }

    /// Has the client serve pages on these ports, and no others.
    pub fn serve(&self, ports: &[u16]) {
        let mut servers = self.servers.lock().unwrap();
        servers.retain(|port, _| ports.contains(port));
        for &port in ports {
            servers.entry(port).or_insert_with(|| self.client.web(port));
        }
    }

    /// Whether the daemon would refuse to start with this file, as against only warning of it.
    pub fn refuses(&self, host: &Host, config: &str, flags: &str) -> bool {
        host.write("/run/tried.conf", config);
        let (program, refusal) = match self.who {
            Who::Keepalived => (peer_program("usr/sbin/keepalived"), 6),
            Who::Ours => ("keepalived".into(), 2),
        };
        host.try_sh(&format!("{program} -t {flags} -f /run/tried.conf")).status.code() == Some(refusal)
    }

    /// Whether `host`'s FIFO has had a line with these words in this step.
    pub fn told(&self, host: &Host, words: &str) -> bool {
        host.read("/run/lines").contains(words)
    }

    /// Each step shows only its own script calls, FIFO lines and announcements.
    fn forget(&self) {
        for host in [&self.a, &self.b] {
            host.within(|| {
                for path in ["/run/notes", "/run/lines"] {
                    std::fs::write(path, "").unwrap();
                }
            });
        }
    }
}

pub struct Scenario {
    name: &'static str,
    sides: [Side; 2],
    /// What the scenario wants to see besides the usual.
    extra: fn(&Side, &mut Facts),
    found: Vec<Difference>,
}

impl Scenario {
    pub fn new(name: &'static str) -> Scenario {
        Scenario { name, sides: [Who::Keepalived, Who::Ours].map(Side::new), extra: |_, _| (), found: Vec::new() }
    }

    pub fn watching(self, extra: fn(&Side, &mut Facts)) -> Scenario {
        Scenario { extra, ..self }
    }

    /// Does something in both labs at once.
    pub fn each<T: Send>(&self, action: impl Fn(&Side) -> T + Sync) -> [T; 2] {
        thread::scope(|scope| {
            self.sides.each_ref().map(|side| scope.spawn(|| action(side))).map(|run| run.join().unwrap())
        })
    }

    /// `outcome` is what keepalived is known to do, so a scenario cannot pass because nothing happens.
    #[track_caller]
    pub fn step(&mut self, step: &str, action: impl Fn(&Side) + Sync, outcome: impl Fn(&Side) -> bool) {
        let first_frames = self.each(|side| {
            side.forget();
            let first_frame = side.capture.frames().len();
            action(side);
            first_frame
        });
        let began = Instant::now();
        while !outcome(&self.sides[0]) {
            assert!(
                began.elapsed() < 2 * PATIENCE,
                "'{step}' has had another outcome: {:#?}",
                view::of(&self.sides[0], 0)
            );
            thread::sleep(LOOK_GAP);
        }
        let look = |place: usize| {
            let mut facts = view::of(&self.sides[place], first_frames[place]);
            (self.extra)(&self.sides[place], &mut facts);
            facts
        };
        let (began, mut changed) = (Instant::now(), Instant::now());
        let mut views = [Facts::new(), Facts::new()];
        loop {
            let looked = Instant::now();
            let newer = [look(0), look(1)];
            if newer != views {
                changed = Instant::now();
                views = newer;
            }
            let found = differences(&format!("scenario {}: {step}", self.name), &views[0], &views[1]);
            let is_over = looked >= changed + QUIET && found.iter().all(deliberate::is_listed);
            if is_over || began.elapsed() > PATIENCE {
                return self.found.extend(found);
            }
            thread::sleep(LOOK_GAP.max(looked.elapsed()));
        }
    }

    #[track_caller]
    pub fn finish(self) {
        deliberate::assert_all_listed(&self.found);
        deliberate::assert_none_stale(&format!("scenario {}:", self.name), &self.found);
    }
}

/// An instance that tells its scripts everything. `more` may give other addresses.
fn instance(name: &str, priority: u8, more: &str) -> String {
    let (interface, vrid, vip) = if name == "A" { ("eth0", 51, "192.0.2.100") } else { ("eth1", 52, "198.51.100.100") };
    let addresses =
        if more.contains("virtual_ipaddress {") { String::new() } else { format!("virtual_ipaddress {{; {vip}; }}; ") };
    let timing = if more.contains("version") { "" } else { "version 3; advert_int 0.5; " };
    format!(
        "vrrp_instance {name} {{; interface {interface}; virtual_router_id {vrid}; priority {priority}; {timing}\
         notify /run/note; {addresses}{more}; }}; "
    )
}

/// The instances A and B, in the group G.
fn group(priority: u8, in_a: &str, in_group: &str) -> String {
    let group = format!("vrrp_sync_group G {{; group {{; A; B; }}; notify /run/note; {in_group}; }}; ");
    group + &instance("A", priority, in_a) + &instance("B", priority, "")
}
