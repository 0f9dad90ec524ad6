//! Each problem is caused, found in the status, and cured as its remedy says.

use serde_json::Value;

use crate::prelude::*;

fn find(host: &Host, kind: &str) -> Option<Value> {
    host.status()["problems"].as_array()?.iter().find(|problem| problem["kind"] == kind).cloned()
}

/// Waits for a problem, checks that the screen and the metrics have it too, and returns its text and remedy.
#[track_caller]
pub fn appears(host: &Host, kind: &str) -> [String; 2] {
    eventually(kind, || find(host, kind).is_some());
    let problem = find(host, kind).unwrap();
    let [text, remedy] = ["text", "remedy"].map(|field| problem[field].as_str().unwrap().to_owned());
    assert_has(&host.ctl("status"), &format!("\n  remedy: {remedy}\n"));
    assert_has(
        &host.ctl("metrics"),
        &format!("keepalived_problems{{kind=\"{kind}\",severity={}}} 1", problem["severity"]),
    );
    [text, remedy]
}

#[track_caller]
pub fn clears(host: &Host) {
    eventually("no problems", || host.ctl("status").ends_with("\nNo problems.\n"));
}

/// Runs the command that a remedy gives.
#[track_caller]
pub fn follow(host: &Host, remedy: &str) {
    host.sh(remedy.strip_prefix("run '").and_then(|rest| rest.split('\'').next()).expect(remedy));
}

#[test]
fn check_gives_monitoring_one_line_and_the_usual_statuses() {
    let (lab, a) = lone();
    let check = |status: i32| a.fails(status, "keepalivedctl status --check");
    assert!(check(2).starts_with("CRITICAL: cannot reach the daemon"));
    let service = "virtual_server 192.0.2.100 80 {\ndelay_loop 0.2\nreal_server 127.0.0.1 81 { TCP_CHECK }\nreal_server 127.0.0.1 82\n}";
    let daemon = a.start(&(quick(255, "") + service));
    appears(&a, "server_down");
    assert_eq!(check(1), "WARNING: 192.0.2.100:80/tcp: server 127.0.0.1:81 is DOWN: connection refused\n");
    lab.cable(&a, 0, false);
    appears(&a, "fault");
    assert_eq!(check(2), "CRITICAL: A: it cannot be master: interface eth0 is down (1 of 2 problems)\n");
    lab.cable(&a, 0, true);
    let _server = a.web(81);
    clears(&a);
    assert_eq!(check(0), "OK: master of 1 of 1 instances, 2 of 2 servers up\n");

    a.write(CONFIG, "vrrp_instance A {\n");
    daemon.signal(SIGHUP);
    appears(&a, "reload_failed");
    daemon.reload(&quick(255, ""));
    clears(&a);
}

fn drop_adverts(host: &Host, hook: &str) {
    host.sh(&format!(
        "nft 'table inet f {{ chain c {{ type filter hook {hook} priority 0; meta l4proto 112 drop; }}; }}'"
    ));
}

#[test]
fn a_rival_master_that_does_not_hear_us() {
    let pair = Pair::new();
    drop_adverts(&pair.b, "input");
    let (daemon, _rival) = (pair.a.start(&quick(150, "")), pair.b.start(&quick(100, "")));
    let [text, remedy] = appears(&pair.a, "rival_master");
    assert_has(&remedy, "let IP protocol 112 (VRRP) in through the firewall on 192.0.2.2");
    daemon.logs(&format!("warning: A: {text}; {remedy}"));
    pair.b.sh("nft insert rule inet f c meta l4proto 112 accept");
    clears(&pair.a);
    daemon.logs("the problem 'rival_master' has gone");
}

#[test]
fn two_masters_that_settle_it_are_no_problem() {
    let pair = Pair::new();
    pair.lab.partition(&[&pair.a, &pair.b], true);
    let (daemon, _rival) = (pair.a.start(&quick(150, "")), pair.b.start(&quick(100, "")));
    eventually("two masters", || pair.a.has(VIP) && pair.b.has(VIP));
    pair.lab.partition(&[&pair.a, &pair.b], false);
    pair.b.loses(VIP);
    stays("no alarm", 2.5, || !daemon.log().contains("warning"));
}

#[test]
fn adverts_that_the_firewall_refuses() {
    for addresses in ["", "virtual_ipaddress { 2001:db8::100 }"] {
        let (_lab, a) = lone();
        drop_adverts(&a, "output");
        let _daemon = a.start(&quick(150, addresses));
        assert_has(&appears(&a, "adverts_refused")[1], "let IP protocol 112 (VRRP) out");
        assert_eq!(a.instance("A")["adverts_sent"], 0);
        a.sh("nft insert rule inet f c meta l4proto 112 accept");
        clears(&a);
        assert_ne!(a.instance("A")["adverts_sent"], 0);
    }
}

#[test]
fn a_peer_is_not_blamed_for_adverts_that_never_left() {
    let pair = Pair::new();
    drop_adverts(&pair.a, "output");
    let _daemons = (pair.a.start(&quick(150, "")), pair.b.start(&quick(100, "")));
    appears(&pair.a, "adverts_refused");
    pair.b.gains(VIP);
    stays("one problem", 3.0, || find(&pair.a, "rival_master").is_none());
}

#[test]
fn a_neighbour_with_our_address_under_another_vrid() {
    let pair = Pair::new();
    let _daemon = pair.a.start(&quick(150, ""));
    let neighbour = pair.b.start(&renamed(&quick(100, ""), "A", 52));
    let [text, remedy] = appears(&pair.a, "address_conflict");
    assert_eq!(text, "192.0.2.2 holds 192.0.2.100 under VRID 52, and this router has VRID 51");
    assert_has(&remedy, "the same virtual_router_id");
    neighbour.reload(&quick(100, ""));
    clears(&pair.a);
}

#[test]
fn the_alert_rules_fire_for_the_right_pairs_and_use_real_metrics() {
    let (_lab, a) = lone();
    let top = env!("CARGO_MANIFEST_DIR");
    a.sh(&format!("{} test rules {top}/tests/system/alert_rules.yml", peer_program("usr/bin/promtool")));
    let _daemon = a.start(&quick(100, ""));
    let page = a.ctl("metrics");
    for metric in a.sh(&format!("grep -o 'keepalived_[a-z_]*' {top}/etc/prometheus/alerts.yml")).lines() {
        assert_has(&page, &format!("\n{metric}{{"));
    }
}
