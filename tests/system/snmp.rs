//! The subagent beside Debian's snmpd.

use std::io::Write;

use crate::lab::snmp::{AGENTX, KEEPALIVED_MIB};
use crate::prelude::*;
use crate::problems;

fn config(globals: &str, priority: u8) -> String {
    format!("global_defs {{\nenable_snmp_vrrp\n{globals}\n}}\n{}", quick(priority, ""))
}

/// A column of the first instance.
fn column(host: &Host, number: u8) -> String {
    host.snmp("get", &format!("{KEEPALIVED_MIB}.2.3.1.{number}.1")).rsplit(" = ").next().unwrap().trim().to_owned()
}

#[test]
fn it_outlasts_snmpd_a_reload_and_a_restart_and_is_read_only() {
    let (lab, a) = lone();
    let daemon = a.start_with(&config("", 100), &format!("-A {AGENTX}"));
    assert_has(&problems::appears(&a, "snmp")[1], "master agentx");
    let snmpd = a.start_snmpd(AGENTX);
    problems::clears(&a);
    eventually("it is master", || column(&a, 4) == "INTEGER: 2");
    assert_has(&a.snmp("set", &format!("{KEEPALIVED_MIB}.2.3.1.7.1 i 7")), "notWritable");
    assert_has(&a.snmp("get", &format!("{KEEPALIVED_MIB}.2.3.1.7.2")), "No Such Instance");
    assert!(a.walk().keys().all(|name| name.starts_with("K.1.") || name.starts_with("K.2.")));
    daemon.reload(&config("enable_snmp_rfcv3", 120));
    eventually("the other MIB", || a.walk().keys().any(|name| name.starts_with("M.207.")));
    assert_eq!(column(&a, 7), "INTEGER: 120");
    daemon.restart();
    eventually("the new worker answers", || column(&a, 4) == "INTEGER: 2");
    snmpd.stop();
    problems::appears(&a, "snmp");
    let _snmpd = a.start_snmpd(AGENTX);
    eventually("it is back", || column(&a, 4) == "INTEGER: 2");
    lab.cable(&a, 0, false);
    a.reaches("A", "FAULT");
    assert_eq!(column(&a, 4), "INTEGER: 3");
    assert_has(&a.ctl("metrics"), "keepalived_snmp_connected 1");
}

#[test]
fn a_frozen_or_garbled_master_agent_holds_nothing_up() {
    let Pair { lab: _lab, a, b, .. } = Pair::new();
    let snmpd = a.start_snmpd("tcp:127.0.0.1:705");
    let daemon = a.start(&config("enable_traps\nsnmp_socket tcp:localhost:705", 150));
    eventually("it is master", || column(&a, 4) == "INTEGER: 2");
    let _backup = b.start(&quick(100, ""));
    snmpd.signal(SIGSTOP);
    a.ctl("yield A");
    a.ctl("resume A");
    a.gains(VIP);
    let _garbler = Server::tcp(a.listen(706), |mut stream| {
        _ = stream.write_all(b"HTTP/1.0 400 Bad request\r\n\r\n");
        _ = converse(stream, "");
    });
    daemon.reload(&config("snmp_socket tcp:127.0.0.1:706", 150));
    eventually("the cause", || a.ctl("status").contains("it does not speak AgentX"));
    assert!(a.status()["snmp"]["malformed"].as_u64() > Some(0) && a.has(VIP));
    daemon.stop();
}

#[test]
fn bad_adverts_draw_the_traps_of_the_rfcs() {
    let Pair { lab: _lab, a, b, .. } = Pair::new();
    let (_receiver, _snmpd) = (a.start_trap_receiver(), a.start_snmpd(AGENTX));
    let password = |text: &str| format!("authentication {{\nauth_type PASS\nauth_pass {text}\n}}");
    let _daemon = a.start_with(
        &format!("global_defs {{ enable_traps }}\n{}", router(100, &password("right"))),
        &format!("-x -A {AGENTX}"),
    );
    problems::clears(&a);
    let has_trap = |start: &str, end: &str| a.traps().iter().any(|trap| trap.starts_with(start) && trap.ends_with(end));
    let peer = b.start_peer(&router(255, &format!("state MASTER\n{}", password("wrong"))));
    eventually("authFailure", || {
        has_trap(".1.3.6.1.2.1.68.0.2\t.1.3.6.1.2.1.68.1.5.0 = IpAddress: 192.0.2.2", "INTEGER: 3")
    });
    peer.stop();
    let _peer = b.start_peer(&quick(255, "state MASTER"));
    eventually("versionError", || has_trap(".1.3.6.1.2.1.207.0.2", "INTEGER: 2"));
}

mod ipvs {
    use super::*;

    const CONFIG: &str = include_str!("snmp.conf");

    /// The columns that keepalived.conf(5) lists as left out.
    const LEFT_OUT: &[(&str, &[u32])] = &[
        ("K.1.3.", &[8]),
        ("K.3.2.1.", &[2, 3, 4, 5, 6, 7, 8]),
        (
            "K.3.3.1.",
            &[
                16, 18, 32, 33, 34, 35, 36, 41, 42, 43, 44, 45, 46, 47, 48, 49, 50, 52, 56, 57, 58, 59, 60, 64, 65, 66,
                67,
            ],
        ),
        ("K.3.4.1.", &[16, 17, 22, 23, 24, 25, 26, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 44, 45, 47, 48, 49]),
    ];
    /// The version, times, programs' paths, the MAC, and what docs/migrating.md lists.
    const DIFFERENT: &[(&str, &[u32])] = &[
        ("K.1.", &[1, 10]),
        ("K.2.1.1.", &[6]),
        ("K.2.3.1.", &[11, 26]),
        ("K.2.6.1.", &[11]),
        ("K.2.9.1.", &[3]),
        // keepalived gives an IPv4 group an IPv6 granularity.
        ("K.3.3.1.", &[51]),
        ("K.3.4.1.", &[42, 43, 46, 50, 51]),
        ("M.68.1.3.1.", &[7, 13]),
        ("M.207.1.1.1.1.", &[12]),
        ("M.207.1.2.", &[4]),
        ("M.207.1.2.5.1.", &[12]),
    ];

    fn is_in(list: &[(&str, &[u32])], name: &str) -> bool {
        list.iter().any(|(entry, columns)| columns.iter().any(|column| name.starts_with(&format!("{entry}{column}."))))
    }

    #[test]
    fn a_walk_and_the_traps_are_keepalived_s() {
        let (_lab, a) = lone();
        let (_receiver, _snmpd) = (a.start_trap_receiver(), a.start_snmpd(AGENTX));
        a.write("/run/snmp.conf", CONFIG);
        let observe = |program: &str| {
            let earlier = a.traps().len();
            let daemon = a.launch(&format!("{program} -nlG -x -A {AGENTX} -f /run/snmp.conf"));
            let has_trap = |words: &str| a.traps()[earlier..].iter().any(|trap| trap.contains(words));
            eventually("all are master, and a server is down", || {
                has_trap(".1.3.6.1.2.1.68.0.1")
                    && has_trap("K.2.1.1.3 = INTEGER: 2")
                    && has_trap("K.3.3.1.23 = INTEGER: 2")
            });
            let walk = a.walk();
            daemon.stop();
            eventually("the last traps", || has_trap("K.2.1.1.3 = INTEGER: 5") && has_trap("K.3.3.1.23 = INTEGER: 3"));
            let mut traps = a.traps().split_off(earlier);
            traps.sort();
            (walk, traps)
        };
        let (ours, our_traps) = observe("keepalived");
        let (theirs, mut their_traps) = observe(&peer_program("usr/sbin/keepalived"));
        let mut names: Vec<&String> = ours.keys().chain(theirs.keys()).collect();
        names.retain(|name| !is_in(DIFFERENT, name) && (ours.contains_key(*name) || !is_in(LEFT_OUT, name)));
        assert!(ours.len() > 400, "{}", ours.len());
        names.retain(|name| ours.get(*name) != theirs.get(*name));
        let differences: Vec<String> = names
            .iter()
            .map(|name| format!("{name}: {:?}, and keepalived has {:?}", ours.get(*name), theirs.get(*name)))
            .collect();
        assert!(differences.is_empty(), "{differences:#?}");
        // At a stop, keepalived also calls the healthy server dead.
        their_traps.retain(|trap| !trap.contains("K.3.4.1.4 = Hex-STRING: C0 00 02 03"));
        assert_eq!(our_traps, their_traps);
    }
}
