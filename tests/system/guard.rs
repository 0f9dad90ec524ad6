//! What becomes of a killed or frozen daemon's changes to the host.

use crate::prelude::*;

const ROUTE: &str = "203.0.113.0/24";

fn everything() -> String {
    let holds = format!(
        "virtual_ipaddress {{ {VIP}/24 }}\nvirtual_routes {{ {ROUTE} dev eth0 }}\nvirtual_rules {{ from {VIP} table 7 }}"
    );
    let other = renamed(&quick(254, "use_vmac\nno_accept\nvirtual_ipaddress { 192.0.2.101 }"), "B", 52);
    let rest = "virtual_server 192.0.2.100 80 { real_server 192.0.2.2 80 }\nstatic_ipaddress { 192.0.2.102 }\n";
    quick(254, &holds) + &other + rest
}

fn start(host: &Host, program: &str, flags: &str) -> Daemon {
    let daemon = host.start_as(program, &everything(), flags);
    eventually("it holds everything", || {
        host.has(VIP) && host.has("192.0.2.101") && host.sh("ip rule").contains("lookup 7")
    });
    daemon
}

#[test]
fn the_guard_cleans_up_after_a_kill_by_name() {
    for (finder, is_alone) in [("pidof", false), ("busybox pidof", false), ("busybox pidof", true), ("pgrep -f", false)]
    {
        let (_lab, a) = lone();
        let before = a.network();
        a.sh(&format!("mkdir /run/bin; cp {}/keepalived /run/bin", programs().display()));
        let _daemon = start(&a, if is_alone { "/run/bin/keepalived" } else { "keepalived" }, "");
        let named: Vec<i32> =
            a.sh(&format!("exec {finder} keepalived")).split_whitespace().map(|pid| pid.parse().unwrap()).collect();
        let mut own = a.processes();
        own.retain(|pid| named.contains(pid));
        assert_eq!((own.len(), a.processes().len()), (2, 3), "{finder}");
        for signal in [SIGSTOP, SIGKILL] {
            for &pid in &own {
                send_signal(pid, signal);
            }
        }
        eventually("the guard has swept and gone", || a.processes().is_empty());
        assert_eq!(a.network(), before);
        assert_eq!(a.sh("ls /run/keepalived-rs"), "");
    }
}

#[test]
fn a_frozen_daemon_is_swept_and_comes_back_whole() {
    let (_lab, a) = lone();
    let before = a.network();
    let daemon = start(&a, "keepalived", "");
    let worker = daemon.worker();
    for pid in [daemon.pid(), worker] {
        send_signal(pid, SIGSTOP);
    }
    stays("a short freeze costs nothing", 4.0, || a.has(VIP));
    eventually("the sweep", || a.network() == before);
    daemon.signal(SIGCONT);
    daemon.replaces(worker);
    eventually("all is back", || {
        a.has(VIP) && a.has("192.0.2.102") && a.network().contains("dnat") && a.network().contains(ROUTE)
    });
    assert!(!daemon.log().contains("a role already held"));
    daemon.stop();
    assert!(a.processes().is_empty() && a.network() == before);
}

#[test]
fn a_frozen_supervisor_alone_is_no_reason_to_sweep() {
    let (_lab, a) = lone();
    let daemon = start(&a, "keepalived", "");
    daemon.signal(SIGSTOP);
    stays("the worker serves on", 14.0, || a.has(VIP));
}

#[test]
fn the_guard_honours_dash_v_and_dash_i() {
    for flag in ["-V", "-I"] {
        let (_lab, a) = lone();
        start(&a, "keepalived", flag).kill_by_name();
        eventually("the guard has gone", || a.processes().is_empty());
        assert_eq!([a.has(VIP), a.sh("nft list ruleset").contains("dnat")], [flag == "-V", flag == "-I"]);
    }
}

#[test]
fn a_new_daemon_is_never_swept_by_an_old_guard() {
    let (_lab, a) = lone();
    let daemon = start(&a, "keepalived", "");
    let late = daemon.guard();
    send_signal(late, SIGSTOP);
    daemon.kill_by_name();
    let daemon = start(&a, "keepalived", "");
    send_signal(late, SIGCONT);
    eventually("the old guard has gone", || !a.processes().contains(&late));
    assert!(a.has(VIP) && a.instance("A")["repairs"] == 0 && !daemon.log().contains("undone"));
}

#[test]
fn there_is_a_guard_after_its_own_death_and_after_a_restart() {
    let (_lab, a) = lone();
    let daemon = start(&a, "keepalived", "");
    daemon.restart();
    let first = daemon.guard();
    send_signal(first, SIGKILL);
    eventually("another", || daemon.guard() != first);
    daemon.kill_by_name();
    a.loses(VIP);
}

#[test]
fn sweep_cleans_up_after_a_whole_group_is_killed_and_only_then() {
    let (_lab, a) = lone();
    let before = a.network();
    let daemon = start(&a, "keepalived", "-p /run/own.pid");
    assert_has(&a.fails(1, "keepalived --sweep -p /run/own.pid"), "the daemon is running");
    daemon.kill();
    a.sh("keepalived -G --sweep");
    assert_has(&a.fails(1, "unshare --net keepalived --sweep -p /run/own.pid"), "another network namespace");
    assert!(a.has(VIP));
    a.sh("keepalived -G --sweep -p /run/own.pid");
    assert_eq!(a.network(), before);
}

#[test]
fn the_addresses_go_while_the_supervisor_backs_off_and_the_rest_stays() {
    let (_lab, a) = lone();
    let daemon = start(&a, "keepalived", "");
    for _ in 0..4 {
        daemon.crash();
    }
    a.gains(VIP);
    let worker = daemon.worker();
    send_signal(worker, SIGKILL);
    a.loses(VIP);
    assert!(a.status().is_null(), "it is the next worker that has removed it");
    assert!(a.has("192.0.2.102") && a.sh("nft list ruleset").contains("dnat"));
}

#[test]
fn the_supervisor_of_an_idle_daemon_wakes_only_for_its_heartbeats() {
    let (_lab, a) = lone();
    let daemon = a.start(&router(255, ""));
    let wake_ups =
        || a.sh(&format!("grep ^voluntary /proc/{}/status | cut -f 2", daemon.pid())).trim().parse::<u32>().unwrap();
    let first = wake_ups();
    stays("no polling", 8.0, || wake_ups() < first + 40);
}
