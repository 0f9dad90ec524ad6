//! Runs one file on each daemon, just long enough to learn what it has made of it.

use std::sync::LazyLock;

use nix::sys::signal::Signal;

use super::{dump, ours};
use crate::Facts;
use crate::lab::certificates::Identity;
use crate::lab::daemon::CONFIG;
use crate::lab::{Host, peer_program, wait};

/// The label that says whether the daemon took the file.
pub const STARTS: &str = "starts";
const STORED: &str = "/run/keepalived-rs/config";
const PATIENCE: f64 = 120.0;

/// keepalived reads each part of a file in a process of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Half {
    Vrrp,
    Checks,
    Bfd,
}

impl Half {
    pub fn name(self) -> &'static str {
        match self {
            Half::Vrrp => "vrrp",
            Half::Checks => "checks",
            Half::Bfd => "bfd",
        }
    }

    fn flag(self) -> &'static str {
        match self {
            Half::Vrrp | Half::Bfd => "-P",
            Half::Checks => "-C",
        }
    }
}

/// The error is the value of `STARTS`.
type Outcome = Result<Facts, &'static str>;

/// keepalived's facts, and ours. If one of them refuses the file, that is all that is compared.
pub fn both(half: Half, text: &str) -> [Facts; 2] {
    let keepalived = run_keepalived(&host_for(text), half);
    let ours = run_ours(&host_for(text), half);
    let verdict =
        |outcome: &Outcome| Facts::from([(STARTS.into(), outcome.as_ref().err().copied().unwrap_or("yes").into())]);
    let mut facts = [verdict(&keepalived), verdict(&ours)];
    if let (Ok(keepalived), Ok(ours)) = (keepalived, ours) {
        facts[0].extend(keepalived);
        facts[1].extend(ours);
    }
    facts
}

/// A host whose links lead nowhere: eth0, eth1, and any other that the file names, unless it is called `absent0`.
fn host_for(text: &str) -> Host {
    let host = Host::new("alone");
    let mut commands = String::new();
    for (name, number) in super::published::interfaces(text).iter().zip(0..) {
        let subnet = if number == 1 { "198.51.100" } else { "192.0.2" };
        commands += &format!(
            "link add name {name} type veth peer name end{number}
             link set dev {name} addrgenmode none
             link set dev end{number} addrgenmode none
             address add {subnet}.1/24 dev {name}
             address add 2001:db8:{number}::1/64 dev {name}
             address add fe80::1/64 dev {name}
             link set dev end{number} up
             link set dev {name} up\n"
        );
    }
    if text.contains("/run/certificate") {
        static OWN: LazyLock<Identity> = LazyLock::new(|| Identity::new("director"));
        host.write("/run/certificate", OWN.certificate_pem());
        host.write("/run/key", OWN.encrypted_key_pem("one"));
    }
    if text.contains("lblc") {
        // keepalived leaves these to the kernel, which deadlocks if another test's host is ending.
        host.sh("$(cat /proc/sys/kernel/modprobe) -qa ip_vs_lblc ip_vs_lblcr || true");
    }
    host.write("/run/links", commands);
    host.write(CONFIG, text);
    host.sh("ip -batch /run/links");
    host
}

fn run_keepalived(host: &Host, half: Half) -> Outcome {
    let program = peer_program("usr/sbin/keepalived");
    let no_bfd = if half == Half::Bfd { "" } else { "-B" };
    let mut daemon = host
        .launch(&format!("env SNMP_PERSISTENT_DIR=/run/snmp {program} -nlGRd {no_bfd} {} -f {CONFIG}", half.flag()));
    let has_dumped = |log: &str| log.contains("------< Global definitions >------");
    let has_crashed = |log: &str| log.contains("segmentation fault");
    wait("keepalived dumps or ends", PATIENCE, || has_dumped(&daemon.log()) || daemon.has_ended());
    let kernel = static_entries(host);
    // It takes the signal only once the whole dump is out.
    daemon.signal(Signal::SIGTERM);
    wait("keepalived stops", PATIENCE, || daemon.has_ended());
    match daemon.log() {
        log if has_crashed(&log) => Err("crashes"),
        log if has_dumped(&log) => Ok(dump::facts(&log, half).into_iter().chain(kernel).collect()),
        _ => Err("no"),
    }
}

fn run_ours(host: &Host, half: Half) -> Outcome {
    let mut daemon = host.launch(&format!("keepalived -nlG {} -f {CONFIG}", half.flag()));
    wait("the daemon runs or ends", PATIENCE, || daemon.log().contains("daemon: running") || daemon.has_ended());
    if daemon.has_ended() {
        return Err("no");
    }
    let stored: serde_json::Value = serde_json::from_str(&host.read(STORED)).expect("the configuration is stored");
    Ok(ours::facts(&stored["config"], half).into_iter().chain(static_entries(host)).collect())
}

/// The options of addresses, routes and rules are compared as the kernel has taken them. The generated
/// ones are all in 203.0.113.0/24 or 2001:db8:9::/48, or in table 77.
fn static_entries(host: &Host) -> Facts {
    let mut facts = Facts::new();
    if !host.read(CONFIG).starts_with(super::cases::STATIC_MARK) {
        return facts;
    }
    for (label, command) in [
        ("addresses", "ip -oneline address"),
        ("routes", "ip -oneline -details route show table all"),
        ("rules", "ip -details rule; ip -6 -details rule"),
    ] {
        let listing = host.sh(command);
        let is_generated = |line: &&str| ["203.0.113.", "2001:db8:9:", " 77 "].iter().any(|mark| line.contains(mark));
        let words: Vec<&str> = listing.lines().filter(is_generated).flat_map(str::split_whitespace).collect();
        facts.insert(format!("kernel: {label}"), words.join(" "));
    }
    facts
}
