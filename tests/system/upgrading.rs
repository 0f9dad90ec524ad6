//! This build takes over from the last release, which `tests/tools/released` builds.

use std::path::{Path, PathBuf};

use crate::lab::upsets::INSTALLED;
use crate::prelude::*;

fn released(program: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/released").join(program);
    assert!(path.exists(), "{} is missing; run tests/tools/released, or run this through make", path.display());
    path
}

fn start_release(host: &Host, config: &str) -> Daemon {
    host.install(&released("keepalived"));
    host.start_as(INSTALLED, config, "")
}

#[track_caller]
fn released_ctl(host: &Host, arguments: &str) {
    host.sh(&format!("'{}' {arguments}", released("keepalivedctl").display()));
}

/// Replaces the binary and the file, and restarts with the given keepalivedctl.
#[track_caller]
fn upgrade(daemon: &Daemon, ctl: &Path, config: &str) {
    let host = &daemon.host;
    host.install(&programs().join("keepalived"));
    host.write(CONFIG, config);
    assert_has(&host.sh(&format!("'{}' restart", ctl.display())), "restarted");
    // The name of a binary that has been replaced ends in "(deleted)".
    assert_eq!(
        host.sh(&format!("readlink /proc/{}/exe /proc/{}/exe", daemon.pid(), daemon.worker())),
        format!("{INSTALLED}\n").repeat(2)
    );
}

const VMAC_VIP: &str = "192.0.2.101";
const YIELDED_VIP: &str = "192.0.2.102";

fn instance(name: &str, vrid: u8, priority: u8, address: &str, extra: &str) -> String {
    renamed(&router(priority, &format!("virtual_ipaddress {{\n{address}\n}}\n{extra}")), name, vrid)
}

/// The instances that both routers have. `first` goes into A, and `all` into each.
fn instances(priority: u8, first: &str, all: &str) -> String {
    instance("A", 51, priority, "192.0.2.100/24", &format!("{first}\n{all}"))
        + &instance("SIX", 52, priority, "2001:db8::100/64", &format!("version 3\n{all}"))
        + &instance("MAC", 53, priority, VMAC_VIP, &format!("use_vmac\n{all}"))
        + &instance("YIELDED", 54, priority, YIELDED_VIP, all)
}

const SERVICE: &str = "virtual_server 192.0.2.100 80 {
        delay_loop 0.5
        quorum_up \"/run/note quorum\"
        real_server 127.0.0.1 81
        real_server 127.0.0.1 82
        real_server 127.0.0.1 83
        real_server 127.0.0.1 84 {
            notify_down \"/run/note down\"
            TCP_CHECK { retry 0 }
        }
    }\n";

/// The release's file. The edited one lacks the lines that end in "# old".
fn site() -> String {
    let first = "no_accept
        track_script { s }
        virtual_ipaddress_excluded {
            192.0.2.110 # old
            2001:db8::110 # old
            192.0.2.111
        }
        virtual_routes {
            203.0.113.0/28 via 192.0.2.254 dev eth0
            203.0.113.16/28 via 192.0.2.254 dev eth0 # old
        }
        virtual_rules {
            from 192.0.2.100 table 71 priority 100
            from 192.0.2.110 table 72 priority 101 # old
        }";
    let rest = "include parts/scripts.conf
        global_defs { lvs_dataplane nftables }
        static_ipaddress {
            192.0.2.120 dev eth0
            192.0.2.121 dev eth0 # old
        }
        static_routes {
            203.0.113.32/28 dev eth0
            203.0.113.48/28 dev eth0 # old
        }
        virtual_server 192.0.2.130 80 { real_server 127.0.0.1 85 } # old\n";
    // With no lease, only a daemon can take this address away.
    let old_instance = instance("OLD", 55, 150, "192.0.2.103", "use_vmac\nvip_lease off").replace('\n', " # old\n");
    instances(150, first, "notify /run/note") + &old_instance + SERVICE + rest
}

fn edited_site() -> String {
    site().lines().filter(|line| !line.ends_with("# old")).map(|line| format!("{line}\n")).collect()
}

/// Words in `Host::network` that both files cause, and that only the release's does.
const KEPT: [&str; 9] = [
    "inet 192.0.2.100/24",
    "inet6 2001:db8::100/64",
    "inet 192.0.2.111/32",
    "inet 192.0.2.120/32",
    "vrrp.53",
    "203.0.113.0/28",
    "203.0.113.32/28",
    "lookup 71",
    "ip daddr 192.0.2.100 drop",
];
const DROPPED: [&str; 9] = [
    "192.0.2.103",
    "192.0.2.110",
    "2001:db8::110",
    "192.0.2.121",
    "vrrp.55",
    "203.0.113.16/28",
    "203.0.113.48/28",
    "lookup 72",
    "192.0.2.130",
];

#[track_caller]
fn network_has(host: &Host, words: &[&str]) {
    for word in words {
        eventually(&format!("{word} is there"), || host.network().contains(word));
    }
}

#[track_caller]
fn network_lacks(host: &Host, words: &[&str]) {
    for word in words {
        eventually(&format!("{word} is gone"), || !host.network().contains(word));
    }
}

/// The release, as master of all but one instance, with operators' orders in force and no script due.
struct Running {
    pair: Pair,
    daemon: Daemon,
    peer: Daemon,
    network_before: String,
}

impl Running {
    fn new() -> Running {
        let pair = Pair::new();
        let a = &pair.a;
        notebook(a);
        a.sh("mkdir /run/parts");
        a.script("/run/parts/check", "echo >>/run/runs");
        a.write("/run/parts/scripts.conf", "vrrp_script s {\nscript ./check\ninterval 1\ntimeout 10\n}\n");
        network_has(a, &["inet6 fe80::"]);
        let network_before = a.network();
        let daemon = start_release(a, &site());
        for note in ["A MASTER", "SIX MASTER", "MAC MASTER", "YIELDED MASTER", "quorum", "down"] {
            eventually(note, || a.read("/run/notes").contains(note));
        }
        network_has(a, &KEPT);
        network_has(a, &DROPPED);
        let peer = pair.b.start(&instances(100, "", ""));
        for order in ["yield YIELDED", "drain 127.0.0.1:81", "disable 127.0.0.1:82"] {
            released_ctl(a, order);
        }
        pair.b.gains(YIELDED_VIP);
        eventually("the yield is notified", || a.read("/run/notes").matches("YIELDED BACKUP").count() == 2);
        Running { pair, daemon, peer, network_before }
    }
}

#[track_caller]
fn orders_are_in_force(host: &Host) {
    assert_eq!(host.instance("YIELDED")["yielded"], true);
    eventually("the servers are listed", || host.server(0).is_object());
    assert_eq!([0, 1, 2].map(|index| host.server(index)["admin"].clone()), ["drained", "disabled", "enabled"]);
    assert_eq!([0, 1, 2].map(|index| host.server(index)["weight"].clone()), [0, 0, 1]);
}

fn nobody_notices_an_upgrade_with(ctl: &Path) {
    let Running { pair, daemon, peer: _peer, network_before } = Running::new();
    let (a, b) = (&pair.a, &pair.b);
    let (monitor, notes) = (a.monitor(), a.read("/run/notes"));
    upgrade(&daemon, ctl, &edited_site());
    let runs = a.read("/run/runs").len();
    stays("the roles outlast the release's leases", 6.0, || a.has(VIP) && !a.has(YIELDED_VIP));

    network_lacks(a, &DROPPED);
    network_has(a, &KEPT);
    assert_eq!(a.sh("ip address show dynamic"), "", "a lease is left");
    assert_eq!(
        monitor.deleted_addresses(),
        ["192.0.2.103/32", "192.0.2.110/32", "192.0.2.121/32", "2001:db8::110/128"]
    );
    for line in monitor.deletions() {
        assert!(!KEPT.iter().any(|word| line.contains(word)), "{line}");
    }
    for name in ["A", "SIX", "MAC"] {
        assert_eq!(a.instance(name)["state"], "MASTER", "{name}");
        assert_eq!(b.instance(name)["takeovers"], 0, "{name}");
    }
    assert_eq!(a.read("/run/notes"), notes);
    assert!(a.read("/run/runs").len() > runs, "the included script no longer runs");
    assert_eq!(a.server(3)["health"], "DOWN");
    orders_are_in_force(a);

    daemon.stop();
    assert_eq!(a.network(), network_before);
}

#[test]
fn nobody_notices_an_upgrade_with_the_released_keepalivedctl() {
    nobody_notices_an_upgrade_with(&released("keepalivedctl"));
}

#[test]
fn nobody_notices_an_upgrade_with_the_new_keepalivedctl() {
    nobody_notices_an_upgrade_with(&programs().join("keepalivedctl"));
}

#[test]
fn what_a_killed_release_left_is_swept_and_its_orders_stay() {
    let Running { pair, daemon, peer: _peer, network_before } = Running::new();
    let a = &pair.a;
    daemon.kill();
    let config = instance("YIELDED", 54, 150, YIELDED_VIP, "") + SERVICE + "global_defs { lvs_dataplane nftables }";
    let daemon = a.start(&config);
    // Leases that ran out by themselves must not pass for a sweep.
    wait("the VIPs are swept", 2.0, || !a.has(VIP) && !a.has(VIP6));
    network_lacks(a, &DROPPED);
    network_lacks(a, &KEPT);
    orders_are_in_force(a);
    stays("it does not preempt", 5.0, || !a.has(YIELDED_VIP));
    daemon.stop();
    assert_eq!(a.network(), network_before);
}

mod ipvs {
    use super::*;
    use crate::balancing::Farm;

    #[test]
    fn an_upgrade_keeps_connections_orders_and_the_sync_daemon_and_removes_old_services() {
        let farm = Farm::new("ipvs");
        let (director, _servers) = (&farm.director, farm.web());
        let kept = farm.config("") + "global_defs { lvs_sync_daemon eth1 id 7 }\n";
        let dropped = "virtual_server 192.0.2.100 81 { real_server 198.51.100.11 8080 }
            virtual_server fwmark 9 { real_server 198.51.100.11 8080 }\n";
        let daemon = start_release(director, &(kept.clone() + dropped));
        let sync_daemons = || director.sh("ipvsadm -L --daemon");
        eventually("the sync daemons", || sync_daemons().lines().count() == 2);
        released_ctl(director, "drain 198.51.100.12:8080");
        let mut line = farm.client.open_line(VIP);
        assert_eq!(line.ask(), "one");
        released_ctl(director, "enable 198.51.100.12:8080");
        released_ctl(director, "drain 198.51.100.11:8080 192.0.2.100:80");
        let kept_table = || director.sh("ipvsadm -Sn | grep 192.0.2.100:80");
        let (table, daemons) = (kept_table(), sync_daemons());
        assert_ne!(farm.table(), table);

        upgrade(&daemon, &programs().join("keepalivedctl"), &kept);
        eventually("the old services go", || farm.table() == table);
        assert_eq!(line.ask(), "one");
        assert_eq!(farm.client.shares(VIP, 4), "two=4");
        assert_eq!(director.server(0)["admin"], "drained");
        assert_eq!(sync_daemons(), daemons);
        daemon.stop();
        assert_eq!(farm.table() + &sync_daemons(), "");
    }
}
