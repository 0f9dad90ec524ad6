//! The three dump files.

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Scenario, Side, instance};
use crate::Facts;
use crate::lab::{Host, VIP, eventually};

/// What readers of keepalived.data look for.
const READ: &str = "VRRP Instance,State,Wantstate,Interface,Virtual Router ID,Gratuitous ARP delay,Priority,Effective priority,\
    Virtual IP,VRRP Script,Status = GOOD,Status = BAD,192.0.2.10,198.51.100.10,VRRP Sync Group";
/// These depend on the moment of the dump.
const VARYING: [&str; 4] = ["last_transition", "advert_sent", "advert_rcvd", "master_priority"];

fn dump(host: &Host, signal: i32, kind: &str) -> String {
    let path = format!("/run/keepalived.{kind}");
    host.sh(&format!("rm -f {path}; kill -{signal} $(cat /run/keepalived.pid)"));
    let mut last = String::new();
    eventually("the dump is whole", || {
        let earlier = std::mem::replace(&mut last, host.read(&path));
        !earlier.is_empty() && earlier == last
    });
    last
}

fn dumps(side: &Side, facts: &mut Facts) {
    for entry in serde_json::from_str::<Vec<Value>>(&dump(&side.a, 36, "json")).unwrap() {
        for (key, value) in ["data", "stats"].into_iter().flat_map(|part| entry[part].as_object().unwrap()) {
            let shown = if VARYING.contains(&&**key) { value.is_number().to_string() } else { value.to_string() };
            facts.insert(format!("JSON {}: {key}", entry["data"]["iname"]), shown);
        }
    }
    let stats = dump(&side.a, Signal::SIGUSR2 as i32, "stats");
    facts.insert("stats".into(), stats.replace(|c: char| c.is_ascii_digit(), "").replace('\n', "/"));
    let data = dump(&side.a, Signal::SIGUSR1 as i32, "data");
    let sections = data
        .split("------< ")
        .filter(|part| ["VRRP Topology", "VRRP Sync", "VRRP Scripts"].iter().any(|title| part.starts_with(title)));
    let is_read = |line: &&str| {
        READ.split(',').any(|start| line.trim_start().starts_with(start))
            && !line.ends_with("running")
            && !line.ends_with("idle")
    };
    facts.insert("data".into(), sections.flat_map(str::lines).filter(is_read).collect::<Vec<_>>().join("/"));
}

#[test]
fn quick_the_dumps_read_alike() {
    let first = "garp_master_refresh 9; higher_prio_send_advert false; track_script {; s; }; track_interface {; eth1 weight 2; }; \
        virtual_ipaddress {; 192.0.2.100/24 label eth0:1; }; virtual_ipaddress_excluded {; 198.51.100.101 dev eth1 no_track; }; \
        virtual_routes {; 203.0.113.0/24 via 192.0.2.9 dev eth0; }";
    let second = "garp_master_refresh 9; higher_prio_send_advert false; version 2; use_vmac";
    let config =
        "vrrp_script s {; script /run/check; }; ".to_owned() + &instance("A", 150, first) + &instance("B", 150, second);
    let mut run = Scenario::new("dumps").watching(dumps);
    run.each(|side| side.a.script("/run/check", "test ! -e /run/broken"));
    run.step("start", |side| side.start(&side.a, &config), |side| side.a.has(VIP) && side.a.has("198.51.100.100"));
    run.step("fault", |side| _ = side.a.sh("touch /run/broken"), |side| !side.a.has(VIP));
    let rival = |side: &Side| {
        side.start(&side.b, &instance("A", 200, "higher_prio_send_advert false"));
        side.b.gains(VIP);
        side.a.sh("rm /run/broken");
    };
    run.step("backup", rival, |side| side.told(&side.a, "BACKUP"));
    run.step("takeover", |side| side.stop(&side.b), |side| side.a.has(VIP));
    run.finish();
}
