//! The keywords for the files of dumps and reloads.

use serde_json::Value;

use crate::prelude::*;

#[test]
fn dumps_go_where_the_file_says_under_the_daemon_s_name() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/out");
    let globals =
        "data_use_instance\njson_version 2\nstate_file_location /run/out/\nstats_file_location /run/out/counts.txt";
    let tracker = "vrrp_track_process p { process no-such-program }";
    let daemon = a.start(&format!(
        "instance one\n{tracker}\nglobal_defs {{\n{globals}\n}}\n{}",
        quick(100, "track_process { p }")
    ));
    a.sh(&format!("for signal in USR1 USR2 36; do kill -$signal {}; done", daemon.pid()));
    eventually("the dumps", || {
        a.sh("ls /run/out") == "counts.one.txt\nkeepalived.one.data\n" && a.exists("/run/keepalived.one.json")
    });
    let json: Value = serde_json::from_str(&a.read("/run/keepalived.one.json")).unwrap();
    assert_eq!(json["vrrp"][0]["data"]["iname"], "A");
    assert_eq!(json["track_process"][0]["current_processes"], 0);
    assert_eq!(json["track_process"][0]["have_quorum"], false);
}

fn config(globals: &str, priority: u8) -> String {
    format!("global_defs {{\n{globals}\n}}\n{}", quick(priority, ""))
}

#[test]
fn a_reload_removes_its_marker_and_saves_both_configurations() {
    let (_lab, a) = lone();
    let globals = "reload_file\nconfig_save_dir /run/saved";
    let daemon = a.start(&config(globals, 100));
    a.write("/run/keepalived.reload", "waiting");
    a.ctl("reload --dry-run");
    assert!(a.exists("/run/keepalived.reload"));
    daemon.reload(&config(globals, 120));
    assert!(!a.exists("/run/keepalived.reload"));
    eventually("both are saved", || a.try_sh("ls /run/saved/*.after.json").status.success());
    assert_has(&a.sh("cat /run/saved/*.before.json"), "\"priority\": 100");
    assert_has(&a.sh("cat /run/saved/*.after.json"), "\"priority\": 120");
}

#[test]
fn a_reload_comes_at_the_time_in_the_file() {
    let (_lab, a) = lone();
    let daemon = a.start(&config("reload_time_file /run/when", 100));
    a.write(CONFIG, config("reload_time_file /run/when\nreload_repeat", 120));
    a.write("/run/when", "teatime\n");
    daemon.logs("/run/when holds no time");
    assert_eq!(a.instance("A")["priority"], 100);
    a.sh("date -u -d '3 seconds' '+%F %TZ' >/run/when");
    eventually("the reload", || a.instance("A")["priority"] == 120 && !a.exists("/run/when"));
    a.sh("date -d '3 seconds' +%T >/run/when");
    eventually("the next", || a.status()["reloads"] == 2);
    stays("it is not repeated today", 2.0, || a.status()["reloads"] == 2 && a.exists("/run/when"));
}
