//! The rarer keywords of the election.

use crate::prelude::*;

#[test]
fn an_owner_may_ignore_adverts() {
    let pair = Pair::new();
    let _first = pair.a.start(&quick(255, "owner_ignore_adverts"));
    let _second = pair.b.start(&quick(255, ""));
    eventually("a hears b", || pair.a.instance("A")["adverts_received"].as_u64() > Some(2));
    assert!(pair.a.has(VIP));
}

#[test]
fn a_master_that_was_held_up_leaves_the_role_to_its_successor() {
    let pair = Pair::new();
    let (first, _second) = settled(&pair, &quick(150, "nopreempt\ntimer_expired_backup 100"), &quick(100, ""));
    pair.a.signal_all(SIGSTOP);
    pair.b.gains(VIP);
    pair.a.signal_all(SIGCONT);
    first.logs("MASTER -> BACKUP: its adverts were late");
    stays("b keeps it", 2.0, || pair.b.has(VIP));
}

#[test]
fn the_old_unicast_checksum_is_understood_both_ways_unless_forbidden() {
    let pair = Pair::new();
    let unicast =
        |priority, peer: u8, extra: &str| quick(priority, &format!("unicast_peer {{\n192.0.2.{peer}\n}}\n{extra}"));
    let _peer = pair.b.start_peer(&unicast(100, 1, "old_unicast_checksum"));
    pair.b.gains(VIP);
    let daemon = pair.a.start(&unicast(50, 2, "old_unicast_checksum never"));
    daemon.logs("a bad checksum");
    daemon.reload(&unicast(50, 2, ""));
    eventually("a follows b", || pair.a.instance("A")["master"]["local"] == false);
    daemon.reload(&unicast(150, 2, ""));
    pair.a.gains(VIP);
    pair.b.loses(VIP);
}

#[test]
fn unknown_vrids_are_logged_on_request() {
    let pair = Pair::new();
    let _stranger = pair.b.start(&renamed(&quick(255, "virtual_ipaddress { 192.0.2.101 }"), "A", 52));
    pair.a
        .start(&(quick(100, "") + "global_defs { log_unknown_vrids }"))
        .logs("192.0.2.2 advertises the unknown VRID 52 on eth0");
}

#[test]
fn the_delay_after_the_boot_holds_back_only_an_early_start() {
    let pair = Pair::new();
    let uptime: f64 = pair.a.read("/proc/uptime").split(' ').next().unwrap().parse().unwrap();
    let delayed = |seconds: f64| quick(255, "") + &format!("global_defs {{ vrrp_delay_after_boot {seconds} }}");
    let _early = pair.a.start(&delayed(uptime + 600.0));
    let _late = pair.b.start(&delayed(1.0));
    pair.b.gains(VIP);
    assert_eq!(pair.a.instance("A")["state"], "INIT");
}

#[test]
fn a_link_s_changes_count_only_once_they_have_lasted() {
    let lab = Lab::new();
    let a = lab.host("a", &["192.0.2.1/24", "198.51.100.1/24"]);
    let delays =
        |line: &str| quick(255, "track_interface { eth1 }") + &format!("interface_up_down_delays {{\n{line}\n}}");
    let daemon = a.start(&delays("eth1 4 0"));
    lab.cable(&a, 1, false);
    stays("a flicker", 1.5, || a.has(VIP));
    lab.cable(&a, 1, true);
    stays("it is forgotten", 3.5, || a.has(VIP));
    daemon.reload(&delays("eth1 0.2 3"));
    lab.cable(&a, 1, false);
    a.reaches("A", "FAULT");
    lab.cable(&a, 1, true);
    stays("the port may not forward yet", 2.0, || !a.has(VIP));
    a.gains(VIP);
    assert_has(&daemon.reload(&delays("eth0 5")), "the down delay of eth0 becomes 0.6 s");
}
