//! Test hosts: network namespaces joined by veth and bridges, each with a private /run.
//!
//! A namespace has no name, and lasts only as long as something uses it, so nothing outlives a run.
#![allow(dead_code, reason = "the tests, the demo, the soak run and the benchmarks each use a part")]

pub mod blocking;
pub mod capture;
pub mod case_study;
pub mod certificates;
pub mod daemon;
pub mod frr;
pub mod monitor;
pub mod pinger;
pub mod relay;
pub mod servers;
pub mod snmp;
pub mod upsets;

use std::fs::{self, File};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub const VIP: &str = "192.0.2.100";
pub const VIP6: &str = "2001:db8::100";

/// Waits for a condition, and returns how many seconds that took.
#[track_caller]
pub fn wait(what: &str, seconds: f64, mut condition: impl FnMut() -> bool) -> f64 {
    let began = Instant::now();
    loop {
        let elapsed = began.elapsed().as_secs_f64();
        if condition() {
            return began.elapsed().as_secs_f64();
        }
        assert!(elapsed < seconds, "not within {seconds} s: {what}");
        thread::sleep(Duration::from_millis(15));
    }
}

/// Waits for something that has no promised time.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    wait(what, 30.0, condition);
}

/// Checks that a condition holds all through a span.
#[track_caller]
pub fn stays(what: &str, seconds: f64, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while began.elapsed().as_secs_f64() < seconds {
        assert!(condition(), "no longer true after {:?}: {what}", began.elapsed());
        thread::sleep(Duration::from_millis(15));
    }
}

pub fn send_signal(pid: i32, signal: Signal) {
    _ = kill(Pid::from_raw(pid), signal);
}

/// A program that `make` has unpacked, as the start of a shell command.
pub fn peer_program(path: &str) -> String {
    let variable = |name| std::env::var(name).expect("the peers are unknown; run this through make");
    let program = format!("{}/{path}", variable("PEERS"));
    assert!(Path::new(&program).exists(), "{program} is missing; run this through make");
    format!("env LD_LIBRARY_PATH={} {program}", variable("PEER_LIBRARIES"))
}

/// The folder of the programs under test. `PROGRAMS` names another build's.
pub fn programs() -> PathBuf {
    match std::env::var_os("PROGRAMS") {
        Some(folder) => folder.into(),
        None => Path::new(env!("CARGO_BIN_EXE_keepalived")).parent().unwrap().to_owned(),
    }
}

struct Namespaces {
    net: File,
    mounts: File,
}

#[derive(Clone)]
pub struct Host {
    pub name: String,
    namespaces: Arc<Namespaces>,
}

impl Host {
    pub fn new(name: &str) -> Host {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS).expect("making a network namespace needs root");
            mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>).unwrap();
            mount(Some("run"), "/run", Some("tmpfs"), MsFlags::empty(), Some("mode=755")).unwrap();
            for setting in [
                "ipv6/conf/default/accept_dad",
                "ipv6/conf/all/accept_dad",
                "ipv4/conf/all/rp_filter",
                "ipv4/conf/default/rp_filter",
                "ipv4/conf/all/promote_secondaries",
                "ipv4/conf/default/promote_secondaries",
                "ipv4/ip_forward",
            ] {
                fs::write(format!("/proc/sys/net/{setting}"), "0").unwrap();
            }
            let open = |kind: &str| File::open(format!("/proc/thread-self/ns/{kind}")).unwrap();
            Namespaces { net: open("net"), mounts: open("mnt") }
        };
        let host = Host { name: name.into(), namespaces: Arc::new(thread::spawn(make).join().unwrap()) };
        host.sh("ip link set lo up");
        host
    }

    /// Runs `work` on this host. Its sockets, threads and children belong to the host.
    pub fn within<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            unshare(CloneFlags::CLONE_FS).unwrap();
            setns(&self.namespaces.net, CloneFlags::CLONE_NEWNET).unwrap();
            setns(&self.namespaces.mounts, CloneFlags::CLONE_NEWNS).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(enter).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }

    pub fn command(script: &str) -> Command {
        let mut command = Command::new("sh");
        let path = format!("{}:{}", programs().display(), std::env::var("PATH").unwrap());
        command.args(["-ec", script]).env("PATH", path).env("TMPDIR", "/run").stdin(Stdio::null());
        command
    }

    pub fn try_sh(&self, script: &str) -> Output {
        self.within(|| Host::command(script).output().unwrap())
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.try_sh(script);
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(output.status.success(), "{}: `{script}` failed with {}:\n{out}{errors}", self.name, output.status);
        out
    }

    /// Runs a command that must fail with `status`, and returns all that it printed.
    #[track_caller]
    pub fn fails(&self, status: i32, script: &str) -> String {
        let output = self.try_sh(script);
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert_eq!(output.status.code(), Some(status), "`{script}`: {text}");
        text
    }

    /// Replaces a file in one step.
    pub fn write(&self, path: &str, text: impl AsRef<[u8]> + Send) {
        self.within(|| fs::write("/run/.draft", text).and_then(|()| fs::rename("/run/.draft", path)).unwrap());
    }

    /// Empty if the file is missing.
    pub fn read(&self, path: &str) -> String {
        self.within(|| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned())
    }

    /// Another process writes it: a descriptor opened here could leak into another test's fork, and
    /// make the script "busy".
    pub fn script(&self, path: &str, body: &str) {
        self.write("/run/.script", format!("#!/bin/sh\n{body}\n"));
        self.sh(&format!("cp /run/.script {path}"));
        self.within(|| fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap());
    }

    pub fn addresses(&self) -> Vec<IpAddr> {
        let ip = |address: nix::sys::socket::SockaddrStorage| {
            address.as_sockaddr_in().map(|v4| v4.ip().into()).or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
        };
        self.within(|| nix::ifaddrs::getifaddrs().unwrap().filter_map(|entry| ip(entry.address?)).collect())
    }

    pub fn has(&self, address: &str) -> bool {
        self.addresses().contains(&address.parse().unwrap())
    }

    pub fn mac(&self, interface: &str) -> String {
        self.sh(&format!("ip -br link show {interface}")).split_whitespace().nth(2).unwrap().to_owned()
    }

    pub fn processes(&self) -> Vec<i32> {
        self.namespaces.processes()
    }

    pub fn signal_all(&self, signal: Signal) {
        self.processes().into_iter().for_each(|pid| send_signal(pid, signal));
    }
}

impl Namespaces {
    /// All of them were started from here, since nothing else can enter the namespace.
    fn processes(&self) -> Vec<i32> {
        let own = self.net.metadata().unwrap().ino();
        let pids = fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        pids.filter(|pid| fs::metadata(format!("/proc/{pid}/ns/net")).is_ok_and(|about| about.ino() == own)).collect()
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        // Stopping them first keeps a supervisor from starting another worker.
        for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
            self.processes().into_iter().for_each(|pid| send_signal(pid, signal));
        }
    }
}

/// A switch with a bridge for each of a host's interfaces: every `ethN` is on bridge N.
pub struct Lab {
    pub switch: Host,
}

impl Lab {
    pub fn new() -> Lab {
        Lab { switch: Host::new("switch") }
    }

    /// `lans` holds the addresses of eth0, eth1 and so on, separated by spaces. An empty one is left out.
    pub fn host(&self, name: &str, lans: &[&str]) -> Host {
        let host = Host::new(name);
        lans.iter()
            .enumerate()
            .filter(|lan| !lan.1.is_empty())
            .for_each(|(lan, addresses)| self.plug(&host, lan, addresses));
        host
    }

    pub fn plug(&self, host: &Host, lan: usize, addresses: &str) {
        let (port, namespace) = (
            format!("{}{lan}", host.name),
            format!("/proc/{}/fd/{}", std::process::id(), host.namespaces.net.as_raw_fd()),
        );
        self.switch.sh(&format!(
            "ip link show lan{lan} >/dev/null 2>&1 || ip link add lan{lan} up type bridge mcast_snooping 0
            ip link add name {port} up master lan{lan} type veth peer name eth{lan} netns {namespace}"
        ));
        host.sh(&format!(
            "for address in {addresses}; do ip address add $address dev eth{lan}; done; ip link set eth{lan} up"
        ));
        let forwarding = || self.switch.sh(&format!("bridge link show dev {port}")).contains("state forwarding");
        eventually("the link comes up", || {
            host.sh(&format!("ip link show eth{lan}")).contains("state UP") && forwarding()
        });
    }

    /// Pulls or replaces a host's cable.
    pub fn cable(&self, host: &Host, lan: usize, connected: bool) {
        self.switch.sh(&format!("ip link set dev {}{lan} {}", host.name, if connected { "up" } else { "down" }));
    }

    /// Keeps the given hosts from hearing each other on eth0, while everyone else hears them all.
    pub fn partition(&self, hosts: &[&Host], apart: bool) {
        hosts.iter().for_each(|host| {
            _ = self.switch.sh(&format!(
                "bridge link set dev {}0 isolated {}",
                host.name,
                if apart { "on" } else { "off" }
            ))
        });
    }
}

/// Two routers and a client on one LAN.
pub struct Pair {
    pub lab: Lab,
    pub a: Host,
    pub b: Host,
    pub client: Host,
}

impl Pair {
    pub fn new() -> Pair {
        let lab = Lab::new();
        let [a, b, client] = [("a", 1), ("b", 2), ("client", 9)]
            .map(|(name, n)| lab.host(name, &[&format!("192.0.2.{n}/24 2001:db8::{n}/64")]));
        Pair { lab, a, b, client }
    }
}
