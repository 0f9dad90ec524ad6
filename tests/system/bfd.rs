//! BFD beside FRR's bfdd and Debian's keepalived.

use std::net::UdpSocket;

use serde_json::Value;

use crate::prelude::*;
use crate::problems;

/// Slow enough for a busy machine, and still quicker than any restart could be without help.
const TIMERS: &str = "min_rx 100\nmin_tx 100\nmultiplier 10";
const FRR_TIMERS: &str = "receive-interval 100\ntransmit-interval 100\ndetect-multiplier 10\nexit";

fn session(name: &str, neighbour: &str, options: &str) -> String {
    format!("bfd_instance {name} {{\nneighbor_ip {neighbour}\n{TIMERS}\n{options}\n}}\n")
}

fn sessions(host: &Host) -> Vec<Value> {
    host.status()["bfd"].as_array().cloned().unwrap_or_default()
}

#[track_caller]
fn all_become(host: &Host, state: &str, count: usize) {
    eventually(state, || sessions(host).iter().filter(|session| session["state"] == state).count() == count);
}

/// Replaces the worker, with a pause that is longer than the detection time.
fn restart_slowly(daemon: &Daemon) {
    daemon.signal(SIGSTOP);
    let mut restart = daemon.host.launch("keepalivedctl restart");
    daemon.logs("restarting");
    stays("the supervisor is held up", 1.5, || !restart.has_ended());
    daemon.signal(SIGCONT);
    assert_eq!(restart.exit_status(), Some(0));
}

#[test]
fn frr_over_one_hop_and_several_in_both_families() {
    let lab = Lab::new();
    let a = lab.host("a", &["192.0.2.1/24 2001:db8::1/64"]);
    let near = lab.host("near", &["192.0.2.2/24 2001:db8::2/64", "198.51.100.1/24 2001:db8:1::1/64"]);
    let far = lab.host("far", &["", "198.51.100.2/24 2001:db8:1::2/64"]);
    near.sh("sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    a.sh("ip route add default via 192.0.2.2; ip route add default via 2001:db8::2");
    far.sh("ip route add default via 198.51.100.1; ip route add default via 2001:db8:1::1");
    let _near = near
        .start_bfdd(&format!("peer 192.0.2.1\n{FRR_TIMERS}\npeer 2001:db8::1 local-address 2001:db8::2\n{FRR_TIMERS}"));
    let _far = far.start_bfdd(&format!(
        "peer 192.0.2.1 multihop local-address 198.51.100.2\n{FRR_TIMERS}\npeer 2001:db8::1 multihop local-address 2001:db8:1::2\n{FRR_TIMERS}"
    ));
    let config = |hops: u8| {
        session("near4", "192.0.2.2", "passive")
            + &session("near6", "2001:db8::2", "hoplimit 255")
            + &session("far4", "198.51.100.2", &format!("multihop\nmax_hops {hops}\nsource_ip 192.0.2.1"))
            + &session("far6", "2001:db8:1::2", "multihop\nmax_hops 1\nhoplimit 255")
            + &quick(255, "track_bfd { near4 near6 far4 far6 }")
    };
    let daemon = a.start(&config(0));
    all_become(&a, "UP", 3);
    eventually("the cause", || problems::appears(&a, "bfd_down")[0].contains("a TTL of 254; compare"));
    assert!(!a.has(VIP));
    daemon.reload(&config(1));
    a.gains(VIP);
    restart_slowly(&daemon);
    daemon.reload(&config(1).replace("min_rx 100", "min_rx 150"));
    eventually("the new time", || sessions(&a).iter().all(|session| session["detection_ms"] == 1500.0));
    assert!(sessions(&a).iter().all(|session| session["downs"] == 0), "{:?}", sessions(&a));
    lab.cable(&far, 1, false);
    a.loses(VIP);
    all_become(&a, "DOWN", 2);
    assert_has(&a.ctl("metrics"), "keepalived_bfd_downs_total{name=\"far6\"} 1");
    assert_has(&a.ctl("status"), "the neighbour fell silent");
}

#[test]
fn beside_keepalived_only_a_lost_path_is_a_failure() {
    for (own, other) in [("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2")] {
        let Pair { lab, a, b, .. } = Pair::new();
        let theirs = renamed(&quick(255, "track_bfd {\nb\n}\nvirtual_ipaddress {\n192.0.2.101\n}"), "A", 52);
        let peer = b.start_peer(&(session("b", own, "") + &theirs));
        let daemon = a.start(&(session("b", other, "weight -30") + &quick(100, "track_bfd { b }")));
        b.gains("192.0.2.101");
        eventually("the weight is back", || a.instance("A")["effective_priority"] == 100);
        restart_slowly(&daemon);
        stays("keepalived has noticed nothing", 1.5, || !peer.log().contains("Entering Down"));
        lab.partition(&[&a, &b], true);
        b.loses("192.0.2.101");
        eventually("the weight counts", || a.instance("A")["effective_priority"] == 70);
        lab.partition(&[&a, &b], false);
        b.gains("192.0.2.101");
        daemon.stop();
        b.loses("192.0.2.101");
        peer.stop();
        let peer = b.start(&session("b", own, ""));
        let daemon = a.start(&(session("b", other, "") + &quick(255, "track_bfd { b }")));
        a.gains(VIP);
        peer.reload("global_defs { router_id b }");
        all_become(&a, "DOWN", 1);
        daemon.restart();
        stays("a shutdown is no failure", 4.0, || a.has(VIP));
    }
}

#[test]
fn a_server_follows_its_session_and_a_crash_or_bad_packets_change_nothing() {
    let Pair { lab, a, b, .. } = Pair::new();
    let _frr = b.start_bfdd(&format!("peer 192.0.2.1\n{FRR_TIMERS}"));
    let service = "virtual_server 192.0.2.100 80 { real_server 192.0.2.2 80 { BFD_CHECK { name b } } }";
    let daemon = a.start(&(session("b", "192.0.2.2", "") + service + "\n" + &quick(255, "track_bfd { b }")));
    eventually("it is in", || a.server(0)["health"] == "UP" && a.has(VIP));
    let changes = || daemon.log().matches("DOWN").count();
    let before = changes();
    daemon.crash();
    all_become(&a, "UP", 1);
    b.within(|| {
        let socket = UdpSocket::bind("192.0.2.2:0").unwrap();
        socket.set_ttl(255).unwrap();
        let stranger = [[0x20, 0x40, 3, 24], [1; 4], [2; 4], [0; 4], [0; 4], [0; 4]].concat();
        for packet in [&[][..], &[0xff; 1400], &stranger] {
            socket.send_to(packet, "192.0.2.1:3784").unwrap();
        }
    });
    eventually("they are counted", || {
        let dropped = sessions(&a)[0]["packets_dropped"].clone();
        dropped["malformed"] == 2 && dropped["discriminator"] == 1
    });
    assert_eq!(changes(), before);
    lab.cable(&b, 0, false);
    eventually("it is out", || a.server(0)["in_pool"] == false);
    lab.cable(&b, 0, true);
    eventually("it is back", || a.server(0)["in_pool"] == true);
}

#[test]
fn a_session_that_cannot_run_counts_as_down() {
    let (_lab, a) = lone();
    let config = session("b", "192.0.2.2", "") + &quick(255, "track_bfd { b }");
    let daemon = a.start_with(&config, "-B");
    assert_has(&a.ctl("status"), "tracked bfd b is DOWN: the daemon was started with --no_bfd");
    daemon.stop();
    let _taken = a.within(|| UdpSocket::bind("0.0.0.0:3784").unwrap());
    let _daemon = a.start(&config);
    assert_has(&a.ctl("status"), "cannot listen on UDP port 3784");
    assert!(!a.has(VIP));
}
