//! SIGHUP and `keepalivedctl reload`.

use crate::prelude::*;

const SERVICE: &str = "virtual_server 192.0.2.100 80 {\nprotocol TCP\ndelay_loop 0.2\nreal_server 127.0.0.1 81 { TCP_CHECK { retry 0 } }\nreal_server 127.0.0.1 82\n}\n";

#[test]
fn only_what_changed_is_touched_and_results_carry_over() {
    let pair = Pair::new();
    let a = &pair.a;
    notebook(a);
    let config = |extra: &str, service: &str| {
        quick(150, &format!("notify /run/note\ntrack_script {{ bad }}\n{extra}"))
            + "vrrp_script bad { script /bin/false weight -10 interval 1000 }\n"
            + service
    };
    let (daemon, _backup) =
        settled(&pair, &config("virtual_ipaddress_excluded { 192.0.2.101 192.0.2.102 }", SERVICE), &quick(100, ""));
    eventually("down", || a.server(0)["health"] == "DOWN" && a.read("/run/notes").contains("MASTER"));
    let (notes, wire) = (a.read("/run/notes"), pair.client.capture());
    let monitor = a.monitor();

    let new = config(
        "virtual_ipaddress_excluded { 192.0.2.101 192.0.2.103 }",
        &SERVICE.replace("retry 0", "retry 0 warmup 900 delay_loop 900").replace(" 82", " 83"),
    );
    a.write(CONFIG, &new);
    let changes = "changed: instance A\nchanged: service 192.0.2.100:80/tcp\nchanged: server 127.0.0.1:81 of 192.0.2.100:80/tcp\n\
        added: server 127.0.0.1:83 of 192.0.2.100:80/tcp\nremoved: server 127.0.0.1:82 of 192.0.2.100:80/tcp\n";
    let preview = a.ctl("reload --dry-run");
    let blocks: String = preview.split_inclusive('\n').filter(|line| !line.starts_with([' ', 'e'])).collect();
    assert_eq!(blocks, format!("{changes}dry run: 5 changes\n"));
    assert!(!a.has("192.0.2.103"));
    assert_eq!(a.ctl("reload"), format!("{changes}reloaded: 5 changes\n"));
    assert!(a.has("192.0.2.103") && !a.has("192.0.2.102"));
    stays("a storm of signals", 2.0, || {
        daemon.signal(SIGHUP);
        a.instance("A")["effective_priority"] == 140 && a.server(0)["health"] == "DOWN"
    });
    assert_eq!(monitor.deleted_addresses(), ["192.0.2.102/32"]);
    assert_eq!((a.read("/run/notes"), &pair.b.instance("A")["takeovers"]), (notes, &0.into()));
    assert!(wire.longest_gap("192.0.2.1", 51) < 0.9);
}

#[test]
fn a_new_tracker_waits_for_its_result_and_a_new_member_joins_a_master_group() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "198.51.100.1/24");
    let daemon = a.start(&(quick(100, "") + "vrrp_sync_group G { group { A } }"));
    a.gains(VIP);
    let member = renamed(&router(100, "interface eth1\nadvert_int 100\nvirtual_ipaddress { 198.51.100.100 }"), "B", 52);
    let script =
        "vrrp_script s {\nscript \"until [ -e /run/go ]; do sleep 0.1; done; false\"\ntimeout 100\ninit_fail\n}\n";
    daemon.reload(&(quick(100, "track_script { s }") + &member + script + "vrrp_sync_group G { group { A B } }"));
    stays("both are master", 1.5, || a.has(VIP) && a.has("198.51.100.100"));
    assert_eq!(a.instance("A")["takeovers"], 1);
    a.write("/run/go", "");
    ["A", "B"].iter().for_each(|name| a.reaches(name, "FAULT"));
}

#[test]
fn an_address_can_move_between_instances_in_one_reload() {
    let (_lab, a) = lone();
    let config = |first: &str, second: &str| {
        quick(255, first) + &renamed(&quick(255, &format!("virtual_ipaddress {{ 192.0.2.101 }}\n{second}")), "B", 52)
    };
    let moving = "virtual_ipaddress_excluded { 192.0.2.102 }";
    let daemon = a.start(&config("", moving));
    a.gains("192.0.2.102");
    for (first, second) in [(moving, ""), ("", moving)] {
        daemon.reload(&config(first, second));
        stays("it stays", 0.3, || a.has("192.0.2.102"));
    }
}

#[test]
fn a_broken_empty_half_written_or_missing_file_changes_nothing() {
    let (_lab, a) = lone();
    let good = quick(100, "") + SERVICE;
    let daemon = a.start(&good);
    a.gains(VIP);
    let cases = [
        (&good[..good.len() - 3], "never closed"),
        ("", "is empty"),
        (&good[..quick(100, "").len() + 9], "half-written"),
    ];
    for (text, words) in cases {
        a.write(CONFIG, text);
        daemon.signal(SIGHUP);
        daemon.logs(words);
        assert_has(&a.fails(1, "keepalivedctl reload"), words);
        assert_has(&a.fails(1, "keepalivedctl restart"), "nothing was restarted");
    }
    a.sh(&format!("rm {CONFIG}"));
    assert_has(&a.fails(1, "keepalivedctl reload"), "the running configuration stays");
    assert!(a.has(VIP) && a.server(1)["in_pool"] == true && a.status()["reloads"] == 0);
}

#[test]
fn a_thousand_reloads_leak_nothing() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "198.51.100.1/24");
    let small = quick(100, "") + SERVICE;
    let member = renamed(
        &quick(255, "interface eth1\ntrack_file { f }\ntrack_script { s }\nvirtual_ipaddress { 198.51.100.100 }"),
        "B",
        52,
    );
    let extras = "track_file f { file /run/f weight 0 }\nvrrp_script s { script /bin/true }\nglobal_defs { metrics_listen 9650 notify_fifo /run/fifo }\n";
    a.write(
        "/run/large",
        quick(100, "") + &SERVICE.replace(" 82", " 83") + &member + extras + &SERVICE.replace(" 80 ", " 90 "),
    );
    a.write("/run/small", &small);
    let daemon = a.start(&small);
    let cycle = |rounds: u32| {
        a.sh(&format!("for _ in $(seq {rounds}); do for size in large small; do cp /run/$size {CONFIG}; keepalivedctl reload >/dev/null; done; done"))
    };
    let worker = daemon.worker();
    let at_rest = || {
        let mut last = [0; 3];
        eventually("it is at rest", || std::mem::replace(&mut last, footprint(worker)) == last && last[0] == 8);
        last
    };
    cycle(100);
    let before = at_rest();
    cycle(500);
    eventually("descriptors are closed", || footprint(worker)[1] <= before[1]);
    let after = at_rest();
    assert!(after[2] < before[2] + 300, "{before:?} became {after:?}");
    assert_eq!((&a.status()["reloads"], &a.instance("A")["takeovers"]), (&1200.into(), &1.into()));
}

#[test]
fn renaming_or_joining_across_a_restart_moves_nothing() {
    let (_lab, a) = lone();
    let member = |name: &str, vrid: u8| {
        renamed(&router(100, &format!("advert_int 100\nvirtual_ipaddress {{ 192.0.2.{vrid} }}")), name, vrid)
    };
    let daemon = a.start(&(quick(100, "") + "vrrp_sync_group G { group { A } }"));
    a.gains(VIP);
    let first = renamed(&quick(100, ""), "Z", 51) + &member("B", 52);
    daemon.reload(&(first.clone() + "vrrp_sync_group H { group { Z B } }"));
    stays("after the reload", 0.5, || a.has(VIP) && a.has("192.0.2.52"));
    a.write(CONFIG, first + &member("C", 53) + "vrrp_sync_group H { group { Z B C } }");
    a.ctl("restart");
    a.gains("192.0.2.53");
    assert!(!daemon.log().contains("MASTER -> "), "{}", daemon.log());
}

#[test]
fn a_reload_may_leave_nothing_to_run_or_empty_an_include() {
    let (_lab, a) = lone();
    a.write("/run/part", router(255, ""));
    let daemon = a.start("include current\n");
    for (target, is_held) in [("part", true), ("/dev/null", false), ("part", true)] {
        a.sh(&format!("ln -sfn {target} /run/current; keepalivedctl reload"));
        eventually(target, || a.has(VIP) == is_held);
    }
    daemon.reload("global_defs {\n}\nlinkbeat_use_polling");
    assert!(!a.has(VIP));
}

#[test]
fn a_signal_in_mid_write_waits_for_the_rest() {
    let (_lab, a) = lone();
    a.write("/run/first", renamed(&router(255, "virtual_ipaddress { 192.0.2.101 }"), "B", 52));
    a.write("/run/second", router(255, ""));
    let daemon = a.start(&(a.read("/run/first") + &a.read("/run/second")));
    let hang_up = format!("kill -HUP {}", daemon.pid());
    for (count, script) in (1..).zip([
        format!("{{ cat /run/first; {hang_up}; sleep 1.5; cat /run/second; }} >{CONFIG}"),
        format!("cat /run/first >{CONFIG}; {hang_up}; sleep 0.2; cat /run/second >>{CONFIG}"),
    ]) {
        a.sh(&script);
        eventually("the reload", || daemon.log().matches("reloaded: ").count() == count);
        assert_eq!(daemon.log().matches("reloaded: no changes").count(), count);
    }
}

#[test]
fn a_dry_run_tells_what_the_change_would_do() {
    let pair = Pair::new();
    let service = "virtual_server 192.0.2.100 80 {\nprotocol TCP\nreal_server 127.0.0.1 81\n}\n";
    let _daemons = settled(&pair, &(quick(150, "") + service), &quick(100, ""));
    let previews = |host: &Host, config: String, words: &str| {
        host.write(CONFIG, config);
        assert_has(&host.ctl("reload --dry-run"), words);
    };
    previews(
        &pair.a,
        quick(90, "") + service,
        "  priority: 150 -> 90\neffect: A: a failover, if a peer that preempts has a priority above 90",
    );
    previews(&pair.b, quick(200, ""), "effect: A: a failover, because it preempts 192.0.2.1 at priority 150");
    previews(
        &pair.a,
        quick(150, "track_interface { eth7 }") + service,
        "effect: A: a failover, because tracked interface eth7",
    );
    previews(
        &pair.a,
        router(150, "") + service,
        "effect: A: a split with the peer, with two masters until it has the same version",
    );
    previews(&pair.a, quick(150, ""), "effect: 192.0.2.100:80/tcp: its clients are refused");
    previews(
        &pair.a,
        quick(150, "") + &service.replace("81", "82 { TCP_CHECK { alpha } }"),
        "no server with a weight is known to be up",
    );
    let check = "vrrp_check c { TCP_CHECK { connect_port 81 } }\n";
    previews(
        &pair.a,
        quick(150, "track_check { c }") + service + check,
        "effect: A: a failover, if tracked check c fails; it has not been tried yet",
    );
    pair.a.ctl("disable 127.0.0.1");
    previews(
        &pair.a,
        quick(150, "track_virtual_server { 192.0.2.100 80 }") + service,
        "effect: A: a failover, because tracked virtual_server 192.0.2.100:80 lacks its quorum",
    );
    previews(&pair.a, quick(160, "") + service, "  priority: 150 -> 160\ndry run: 1 change\n");
}
