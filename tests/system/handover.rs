//! A planned hand-over, as a client that pings every 10 ms sees it.

use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::prelude::*;

#[track_caller]
fn loses_at_most_one(pair: &Pair, work: impl FnOnce()) {
    let lost = pair.client.losses_during(VIP, || {
        work();
        pair.b.gains(VIP);
    });
    assert!(lost <= 1, "{lost} pings were lost");
    assert!(!pair.a.has(VIP));
}

#[test]
fn a_yield_and_a_stop_lose_nothing_whoever_the_peer_is() {
    for peer_is_ours in [true, false] {
        let pair = Pair::new();
        let daemon = pair.a.start(&router(150, "down_timer_adverts 1"));
        let _peer = if peer_is_ours { pair.b.start(&router(100, "")) } else { pair.b.start_peer(&router(100, "")) };
        pair.a.gains(VIP);
        stays("the peer settles as backup", 1.5, || !pair.b.has(VIP));
        loses_at_most_one(&pair, || _ = pair.a.ctl("yield A"));
        pair.a.ctl("resume A");
        pair.a.gains(VIP);
        pair.b.loses(VIP);
        loses_at_most_one(&pair, || daemon.stop());
    }
}

#[test]
fn a_vmac_is_handed_over_too() {
    for vmac in ["use_vmac", "use_vmac\nvmac_xmit_base"] {
        let pair = Pair::new();
        let (daemon, _peer) = settled(&pair, &quick(150, vmac), &quick(100, vmac));
        loses_at_most_one(&pair, || _ = pair.a.ctl("yield A"));
        pair.a.ctl("resume A");
        pair.b.loses(VIP);
        loses_at_most_one(&pair, || daemon.stop());
    }
}

/// Sends from `host` to `address` with no pause, during `work`.
fn streams_during(host: &Host, address: &str, work: impl FnOnce()) {
    let socket = host.within(|| UdpSocket::bind(endpoint("::", 0)).unwrap());
    let running = AtomicBool::new(true);
    let began = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while running.load(Relaxed) && began.elapsed().as_secs() < 30 {
                _ = socket.send_to(b"?", endpoint(address, 9));
            }
        });
        work();
        running.store(false, Relaxed);
    });
}

/// A gateway sends from the VMAC until it lets go, and each such frame turns the switch back to it.
#[test]
fn the_switch_is_left_turned_to_the_successor_of_a_busy_gateway() {
    let families = [("203.0.113.1", "203.0.113.9", 24), ("2001:db8:7::1", "2001:db8:7::9", 64)];
    for ((vip, client, length), peer_is_ours) in families.into_iter().flat_map(|f| [(f, true), (f, false)]) {
        let pair = Pair::new();
        pair.client.sh(&format!("ip address add {client}/{length} dev eth0"));
        let _sink = pair.client.within(|| UdpSocket::bind(endpoint("::", 9)).unwrap());
        let gateway = |priority| {
            let options = "version 3\nadvert_int 2\ndown_timer_adverts 1\nuse_vmac\nnopreempt";
            router(priority, &format!("{options}\nvirtual_ipaddress {{\n{vip}/{length}\n}}"))
        };
        let _daemon = pair.a.start(&gateway(250));
        pair.a.gains(vip);
        let _peer = if peer_is_ours { pair.b.start(&gateway(200)) } else { pair.b.start_peer(&gateway(200)) };
        stays("the peer settles as backup", 1.0, || !pair.b.has(vip));
        let lost = pair.client.losses_during(vip, || {
            streams_during(&pair.a, client, || _ = pair.a.ctl("yield A"));
            stays("the peer is master", 0.3, || pair.b.has(vip));
        });
        assert!(lost <= 1, "{lost} pings of {vip} were lost; the peer is ours: {peer_is_ours}");
    }
}

/// Until keepalived lets go, its VMAC answers each announcement, which turns the switch back to it.
#[test]
fn the_role_is_taken_back_from_keepalived_with_no_long_gap() {
    let pair = Pair::new();
    let vmac = |priority| quick(priority, "use_vmac\nvmac_xmit_base\nvirtual_ipaddress {\n192.0.2.100/24\n}");
    let _peer = pair.b.start_peer(&vmac(100));
    pair.b.gains(VIP);
    for _ in 0..3 {
        let mut daemon = None;
        let lost = pair.client.losses_during(VIP, || {
            daemon = Some(pair.a.start(&vmac(150)));
            pair.b.loses(VIP);
            stays("it is master", 0.6, || pair.a.has(VIP));
        });
        assert!(lost < 40, "{lost} pings were lost");
        daemon.unwrap().stop();
    }
}

#[test]
fn with_no_successor_a_yield_changes_nothing_and_a_stop_still_ends() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    notebook(&a);
    let daemon = a.start(&quick(100, "notify /run/note"));
    eventually("the script", || a.read("/run/notes").contains("MASTER"));
    let notes = a.read("/run/notes");
    assert_eq!(client.losses_during(VIP, || _ = a.fails(1, "keepalivedctl yield A")), 0);
    assert_eq!(a.read("/run/notes"), notes);
    daemon.stop();
    assert!(!a.has(VIP));
}

#[test]
fn a_fault_does_not_wait_for_a_successor() {
    let (_lab, a) = lone();
    let daemon =
        a.start(&(router(255, "version 3\nadvert_int 40\ntrack_file { f weight 0 }") + "track_file f { file /run/f }"));
    a.gains(VIP);
    a.write("/run/f", "1");
    daemon.logs("MASTER -> FAULT");
    wait("it lets go", 5.0, || !a.has(VIP));
}

#[test]
fn a_failed_tracker_has_a_nopreempt_group_offer_its_role_once() {
    let pair = Pair::new();
    let Pair { a, b, client, .. } = &pair;
    let both = |priority: u8, extra: &str| {
        quick(priority, &format!("nopreempt\n{extra}"))
            + &renamed(&quick(priority, "nopreempt\nvirtual_ipaddress {\n192.0.2.101\n}"), "B", 52)
            + "vrrp_sync_group G {\ngroup {\nA\nB\n}\nsync_group_tracking_weight\n}\n"
    };
    let daemon =
        a.start(&(both(150, "yield_on_failure\ntrack_file { f weight -10 }") + "track_file f { file /run/f }"));
    let becomes = |number: &str, priority: u8| {
        a.write("/run/f", number);
        eventually("the priority", || a.instance("A")["effective_priority"] == priority);
    };
    a.gains(VIP);
    let alone = || {
        becomes("1", 140);
        daemon.logs("A: MASTER -> BACKUP: it offered its role");
        a.reaches("A", "MASTER");
    };
    assert_eq!(client.losses_during("192.0.2.101", alone), 0);
    assert_has(&crate::problems::appears(a, "degraded_master")[0], "though file f holds 1");
    let peer = b.start_peer(&both(100, ""));
    peer.logs("(B) Entering BACKUP");
    stays("it is not offered again", 1.5, || !b.has(VIP));
    becomes("0", 150);
    loses_at_most_one(&pair, || {
        becomes("1", 140);
        a.loses(VIP);
    });
    assert_has(&a.ctl("status"), "it offered its role, because a tracker failed");
    becomes("0", 150);
    stays("it is not taken back", 1.5, || b.has("192.0.2.101") && !a.has(VIP));
}

#[test]
fn a_restart_waits_for_a_yield() {
    let pair = Pair::new();
    let slow = |priority| router(priority, "version 3\nadvert_int 2\ndown_timer_adverts 1");
    let (daemon, _peer) = settled(&pair, &slow(250), &slow(50));
    loses_at_most_one(&pair, || {
        let _yield = pair.a.launch("keepalivedctl yield A");
        daemon.logs("asks it to yield");
        daemon.restart();
    });
    assert_eq!(pair.a.instance("A")["yielded"], true);
}
