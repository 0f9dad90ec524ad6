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
    assert_has(&host.ctl("metrics"), &format!("keepalived_problems{{kind=\"{kind}\",severity={}}} 1", problem["severity"]));
    [text, remedy]
}

#[track_caller]
pub fn clears(host: &Host) {
    eventually("no problems", || host.ctl("status").ends_with("\nNo problems.\n"));
}

/// Runs the command that a remedy gives between backquotes.
#[track_caller]
pub fn follow(host: &Host, remedy: &str) {
    host.sh(remedy.split('`').nth(1).unwrap_or_else(|| panic!("no command in {remedy:?}")));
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
