//! A side job that blocks degrades only itself, and `status` says so.

use std::path::Path;

use serde_json::Value;

use crate::lab::blocking::{FrozenThread, freeze_next_child};
use crate::lab::capture::Capture;
use crate::lab::certificates::Identity;
use crate::prelude::*;

/// Longer than the watchdog and the supervisor wait before they take silence for a hang.
const PAST_THE_WATCHDOGS: f64 = 16.0;
/// Under the time after which a backup would take over from `router`.
const LONGEST_GAP: f64 = 3.0;

const SERVICE: &str = "virtual_server 192.0.2.100 80 {\nreal_server 127.0.0.1 81\n}\n";
const TLS_SERVICE: &str = "virtual_server 192.0.2.100 80 {
        real_server 127.0.0.1 81
        real_server 127.0.0.1 82 { SSL_GET { url { path / } } }
    }
    SSL { ca /run/ca }\n";

/// The entry for `job` in the status, or null.
#[track_caller]
fn stall(host: &Host, job: &str) -> Value {
    let status = host.status();
    let stalled = status["stalled"].as_array().unwrap_or_else(|| panic!("the status has no list of stalls: {status}"));
    stalled.iter().find(|entry| entry["job"] == job).cloned().unwrap_or_default()
}

/// Checks that the status, the screen and the log all tell of a stall.
#[track_caller]
fn is_reported(daemon: &Daemon, job: &str) {
    is_listed(&daemon.host, job);
    let warns = |line: &str| ["warning", job, "is stalled"].iter().all(|words| line.contains(words));
    eventually("a warning in the log", || daemon.log().lines().any(warns));
}

#[track_caller]
fn is_listed(host: &Host, job: &str) {
    let mut entry = Value::Null;
    wait(&format!("the status lists {job:?}"), 12.0, || {
        entry = stall(host, job);
        !entry.is_null()
    });
    assert!(entry["seconds"].as_f64() >= Some(2.0), "{entry}");
    assert!(entry["cause"].as_str().is_some_and(|cause| !cause.is_empty()), "{entry}");
    eventually("the screen shows it", || {
        host.ctl("status").lines().any(|line| line.contains("STALLED") && line.contains(job))
    });
    assert_has(&host.ctl("metrics"), "keepalived_problems{kind=\"stalled_job\"");
    assert!(!host.try_sh("keepalivedctl status --check").status.success());
}

#[track_caller]
fn clears(host: &Host, job: &str) {
    eventually(&format!("the status drops {job:?}"), || stall(host, job).is_null());
    assert!(!host.ctl("status").lines().any(|line| line.contains("STALLED") && line.contains(job)));
}

/// A daemon that holds the VIP, with a record of its adverts.
struct Master {
    daemon: Daemon,
    worker: i32,
    wire: Capture,
}

impl Master {
    fn start(host: &Host, config: &str) -> Master {
        Master::watch(host.start(config))
    }

    fn watch(daemon: Daemon) -> Master {
        daemon.host.gains(VIP);
        let (worker, wire) = (daemon.worker(), daemon.host.capture());
        eventually("an advert to measure the first gap from", || !wire.adverts().is_empty());
        Master { daemon, worker, wire }
    }

    /// Checks that the same worker holds the VIP and advertises it, for as long as a hang takes to be noticed.
    #[track_caller]
    fn carries_on(&self) {
        let process = format!("/proc/{}", self.worker);
        stays("the same worker has the VIP", PAST_THE_WATCHDOGS, || {
            self.daemon.host.has(VIP) && Path::new(&process).exists()
        });
        assert_eq!(self.daemon.worker(), self.worker);
        assert!(!self.daemon.log().contains("has hung"));
        self.never_fell_silent();
    }

    #[track_caller]
    fn never_fell_silent(&self) {
        let before = self.wire.adverts().len();
        wait("more adverts", 2.0 * LONGEST_GAP, || self.wire.adverts().len() >= before + 2);
        let gap = self.wire.longest_gap("192.0.2.1", 51);
        assert!(gap < LONGEST_GAP, "there was no advert for {gap} s");
    }
}

/// Starts the daemon without waiting for it to say that it is running.
fn launch(host: &Host, config: &str) -> Daemon {
    host.write(CONFIG, config);
    host.launch(&format!("keepalived -nlG -f {CONFIG}"))
}

/// A script `tick`, run as `nobody`, that adds to a file each second.
fn ticker(host: &Host) -> &'static str {
    host.sh("mkdir -m 1777 /run/out");
    host.script("/run/tick", "echo >>/run/out/ticks");
    "vrrp_script tick {\nscript /run/tick\nuser nobody\ninterval 1\ntimeout 10\nweight -5\n}\n"
}

#[track_caller]
fn keeps_ticking(host: &Host) {
    let before = host.read("/run/out/ticks").len();
    wait("the script still runs", 10.0, || host.read("/run/out/ticks").len() >= before + 2);
}

fn ticking_master(host: &Host) -> Master {
    let master = Master::start(host, &(router(150, "track_script { tick }") + ticker(host)));
    eventually("a first run", || !host.read("/run/out/ticks").is_empty());
    master
}

#[test]
fn a_name_service_that_falls_silent_stops_no_script() {
    let (_lab, a) = lone();
    let master = ticking_master(&a);
    let _silence = a.silence_name_service();
    master.carries_on();
    keeps_ticking(&a);
    assert_eq!(a.instance("A")["effective_priority"], 150);
}

#[test]
fn a_dry_run_and_a_reload_get_through_a_silent_name_service() {
    let (_lab, a) = lone();
    let master = ticking_master(&a);
    let (monitor, _silence) = (a.monitor(), a.silence_name_service());
    a.write(CONFIG, a.read(CONFIG).replace("priority 150", "priority 160"));
    assert_has(&a.ctl("reload --dry-run"), "dry run: 1 change");
    a.ctl("reload");
    assert_eq!(a.instance("A")["priority"], 160);
    assert_eq!(master.daemon.worker(), master.worker);
    master.never_fell_silent();
    monitor.assert_no_address_was_deleted();
}

#[test]
fn a_restart_gets_through_a_silent_name_service() {
    let (_lab, a) = lone();
    let master = ticking_master(&a);
    let (monitor, _silence) = (a.monitor(), a.silence_name_service());
    master.daemon.restart();
    master.never_fell_silent();
    monitor.assert_no_address_was_deleted();
}

#[test]
fn a_crash_gets_through_a_silent_name_service() {
    let (_lab, a) = lone();
    let master = ticking_master(&a);
    let (monitor, _silence) = (a.monitor(), a.silence_name_service());
    master.daemon.crash();
    master.never_fell_silent();
    monitor.assert_no_address_was_deleted();
}

#[test]
fn a_configuration_test_gets_through_a_silent_name_service() {
    let (_lab, a) = lone();
    a.write(CONFIG, router(150, "track_script { tick }") + ticker(&a));
    let _silence = a.silence_name_service();
    let status = a.launch(&format!("keepalived -t -f {CONFIG}")).exit_status();
    assert!(matches!(status, Some(0 | 5)), "{status:?}: {}", a.read("/run/log"));
}

#[test]
fn a_start_under_a_silent_name_service_takes_part_at_the_lowest_priority() {
    let (_lab, a) = lone();
    let silence = a.silence_name_service();
    let rest = "global_defs { script_user nobody }\nvrrp_script s { script /bin/true interval 1 timeout 3 }";
    let daemon = launch(&a, &(router(150, "track_script { s }") + rest));
    a.gains(VIP);
    assert_eq!(a.instance("A")["effective_priority"], 1);
    is_reported(&daemon, "user nobody");
    drop(silence);
    eventually("the script has run", || a.instance("A")["effective_priority"] == 150);
    clears(&a, "user nobody");
}

#[test]
fn a_script_that_blocks_in_exec_fails_at_its_timeout_and_the_others_run() {
    let (_lab, a) = lone();
    a.script("/run/report", "exit 0");
    let report = "vrrp_script report {\nscript /run/report\ninterval 1\ntimeout 8\nweight -20\n}\n";
    let master = Master::start(&a, &(router(150, "track_script { tick report }") + ticker(&a) + report));
    let held = a.hold(&["/run/report"]);
    master.carries_on();
    is_reported(&master.daemon, "script /run/report");
    assert_eq!(a.instance("A")["effective_priority"], 130);
    keeps_ticking(&a);
    drop(held);
    eventually("it succeeds again", || a.instance("A")["effective_priority"] == 150);
    clears(&a, "script /run/report");
}

#[test]
fn a_reload_from_a_dead_file_system_leaves_the_running_configuration_at_work() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/remote");
    a.write("/run/remote/router.conf", router(150, ""));
    let master = Master::start(&a, "include /run/remote/router.conf\n");
    let dead = a.deaden("/run/remote");
    master.daemon.signal(SIGHUP);
    master.carries_on();
    is_reported(&master.daemon, "configuration");
    drop(dead);
    clears(&a, "configuration");
    a.write("/run/remote/router.conf", router(160, ""));
    a.ctl("reload");
    assert_eq!(a.instance("A")["priority"], 160);
}

#[track_caller]
fn the_service_reaches_the_kernel(host: &Host) {
    eventually("the service is in the kernel", || match host.status()["dataplane"].as_str() {
        Some("ipvs") => host.sh("ipvsadm -Sn").contains("192.0.2.100:80"),
        Some(_) => host.sh("nft list ruleset").contains(VIP),
        None => false,
    });
}

#[test]
fn a_slow_module_load_at_the_start_delays_only_the_services() {
    let (_lab, a) = lone();
    a.script("/run/loader", "touch /run/loading; until [ -e /run/go ]; do sleep 0.1; done");
    a.pretend_module_loader("/run/loader");
    let master = Master::watch(launch(&a, &(router(255, "") + SERVICE)));
    // A kernel that has IPVS already gives the daemon no reason to load it. The next test then
    // stalls the same job in another way.
    eventually("it loads IPVS or has it", || a.exists("/run/loading") || a.status()["dataplane"] == "ipvs");
    if a.exists("/run/loading") {
        master.carries_on();
        is_reported(&master.daemon, "balancer set-up");
        a.write("/run/go", "");
    }
    the_service_reaches_the_kernel(&a);
    clears(&a, "balancer set-up");
}

#[test]
fn a_tls_file_that_blocks_at_the_start_delays_only_the_services() {
    let (_lab, a) = lone();
    a.write("/run/ca", Identity::new("www.example.org").certificate_pem());
    let held = a.hold(&["/run/ca"]);
    let master = Master::watch(launch(&a, &(router(255, "") + TLS_SERVICE)));
    master.carries_on();
    is_reported(&master.daemon, "balancer set-up");
    drop(held);
    the_service_reaches_the_kernel(&a);
    clears(&a, "balancer set-up");
}

#[test]
fn a_blocked_kernel_table_stops_neither_adverts_nor_a_yield() {
    let pair = Pair::new();
    let a = &pair.a;
    let (daemon, _backup) = settled(&pair, &(router(150, "") + SERVICE), &router(100, ""));
    let master = Master::watch(daemon);
    the_service_reaches_the_kernel(a);
    let frozen = FrozenThread::new(master.worker, "lvs writer");
    master.carries_on();
    is_reported(&master.daemon, "lvs writer");
    a.ctl("yield A");
    pair.b.gains(VIP);
    a.loses(VIP);
    drop(frozen);
    clears(a, "lvs writer");
}

#[test]
fn a_tracked_file_on_a_dead_file_system_keeps_its_value_and_the_others_are_followed() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/remote /run/local; echo 10 >/run/remote/f");
    let files = "track_file far { file /run/remote/f }\ntrack_file near { file /run/local/f }";
    let master = Master::start(&a, &(router(150, "track_file { far near }") + files));
    let priority_becomes =
        |priority: u8| eventually("a new priority", || a.instance("A")["effective_priority"] == priority);
    priority_becomes(160);
    let dead = a.deaden("/run/remote");
    master.carries_on();
    is_reported(&master.daemon, "files in /run/remote");
    a.write("/run/local/f", "1");
    priority_becomes(161);
    drop(dead);
    a.write("/run/remote/f", "20");
    priority_becomes(171);
    clears(&a, "files in /run/remote");
}

#[test]
fn a_file_check_on_a_dead_file_system_leaves_the_service_s_other_checks_running() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/remote; echo 0 >/run/remote/f");
    let service = "track_file f { file /run/remote/f }
        virtual_server 192.0.2.100 80 {
            delay_loop 0.5
            real_server 127.0.0.1 81 { FILE_CHECK { track_file f } }
            real_server 127.0.0.1 82 { TCP_CHECK { retry 0 } }
        }";
    let (server, master) = (a.web(82), Master::start(&a, &(router(255, "") + service)));
    eventually("verdicts", || a.server(0)["health"] == "UP" && a.server(1)["health"] == "UP");
    let dead = a.deaden("/run/remote");
    master.carries_on();
    is_reported(&master.daemon, "file of 192.0.2.100:80/tcp");
    drop(server);
    eventually("the other check fails", || a.server(1)["health"] == "DOWN");
    drop(dead);
    clears(&a, "file of 192.0.2.100:80/tcp");
    eventually("the file counts again", || a.server(0)["health"] == "UP");
}

#[test]
fn a_fifo_on_a_dead_file_system_holds_up_neither_the_start_nor_the_scripts() {
    let (_lab, a) = lone();
    notebook(&a);
    a.sh("mkdir /run/remote");
    let dead = a.deaden("/run/remote");
    let config = router(255, "notify /run/note") + "global_defs { vrrp_notify_fifo /run/remote/fifo }";
    let master = Master::watch(launch(&a, &config));
    master.carries_on();
    is_reported(&master.daemon, "fifo /run/remote/fifo");
    assert_has(&a.read("/run/notes"), "INSTANCE A MASTER");
    drop(dead);
    clears(&a, "fifo /run/remote/fifo");
}

#[test]
fn a_blocked_store_does_not_keep_a_router_from_becoming_master() {
    let (_lab, a) = lone();
    a.write("/run/f", "1");
    let daemon = a.start(&(router(150, "track_file { f }") + "track_file f { file /run/f weight 0 }"));
    a.reaches("A", "FAULT");
    let (worker, held) = (daemon.worker(), a.hold(&["/run/keepalived-rs"]));
    a.write("/run/f", "0");
    let master = Master::watch(daemon);
    assert_eq!(master.worker, worker);
    master.carries_on();
    is_reported(&master.daemon, "store");
    drop(held);
    clears(&a, "store");
}

#[test]
fn a_blocked_log_file_is_shown_and_its_lines_follow_later() {
    let (_lab, a) = lone();
    let master = Master::watch(a.start_with(&router(255, ""), "-g /run/file.log"));
    let held = a.hold(&["/run/file.log"]);
    a.ctl("reload");
    master.carries_on();
    is_listed(&a, "log");
    drop(held);
    clears(&a, "log");
    eventually("the line that waited", || a.read("/run/file.log").contains("reloaded"));
}

#[test]
fn a_blocked_log_file_does_not_keep_a_crashed_worker_from_being_replaced() {
    let (_lab, a) = lone();
    let master = Master::watch(a.start_with(&router(255, ""), "-g /run/file.log"));
    let (monitor, _held) = (a.monitor(), a.hold(&["/run/file.log"]));
    master.daemon.crash();
    master.never_fell_silent();
    monitor.assert_no_address_was_deleted();
}

#[test]
fn a_dump_to_a_dead_file_system_does_not_silence_the_control_socket() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/remote");
    let master = Master::watch(a.start_as("env TMPDIR=/run/remote keepalived", &router(255, ""), ""));
    let dead = a.deaden("/run/remote");
    master.daemon.signal(SIGUSR1);
    master.carries_on();
    is_reported(&master.daemon, "dump");
    drop(dead);
    clears(&a, "dump");
}

/// `config` makes the daemon open `file`, which blocks from the moment that the daemon is master.
fn stop_while_blocked_on(host: &Host, file: &str, config: &str) {
    let mut daemon = host.start(config);
    host.gains(VIP);
    let held = host.hold(&[file]);
    daemon.signal(SIGHUP);
    eventually("the stall begins", || held.has_caught());
    daemon.signal(SIGTERM);
    wait("the VIP goes", 4.0, || !host.has(VIP));
    wait("nothing is left running", 12.0, || host.processes().is_empty());
    assert_eq!(daemon.exit_status(), Some(0));
}

#[test]
fn a_stop_is_prompt_while_the_configuration_blocks() {
    let (_lab, a) = lone();
    stop_while_blocked_on(&a, CONFIG, &router(255, ""));
}

#[test]
fn a_stop_is_prompt_while_the_balancer_s_set_up_blocks() {
    let (_lab, a) = lone();
    a.write("/run/ca", Identity::new("www.example.org").certificate_pem());
    stop_while_blocked_on(&a, "/run/ca", &(router(255, "") + TLS_SERVICE));
}

#[test]
fn a_stop_is_prompt_while_a_script_blocks_in_exec() {
    let (_lab, a) = lone();
    a.script("/run/check", "exit 0");
    let script = "vrrp_script s { script /run/check interval 1 timeout 60 }";
    stop_while_blocked_on(&a, "/run/check", &(router(150, "track_script { s }") + script));
}

#[test]
fn a_new_worker_that_freezes_before_it_is_ready_is_replaced() {
    let (_lab, a) = lone();
    let daemon = a.start(&router(255, ""));
    let worker = daemon.worker();
    let frozen = freeze_next_child(daemon.pid(), || send_signal(worker, SIGKILL));
    eventually("the frozen worker is killed", || !a.processes().contains(&frozen));
    a.reaches("A", "MASTER");
    a.gains(VIP);
}

#[test]
fn a_worker_that_starts_under_a_silent_name_service_still_runs_its_scripts() {
    let (_lab, a) = lone();
    notebook(&a);
    let script =
        "vrrp_script s {\nscript \"/usr/bin/test ! -e /run/broken\"\nuser nobody\ninterval 0.5\ntimeout 10\n}\n";
    let daemon = a.start(&(router(150, "track_script { s }\nnotify /run/note") + script));
    eventually("it is master", || a.read("/run/notes").contains("MASTER"));
    let _silence = a.silence_name_service();
    daemon.restart();
    daemon.crash();
    a.write("/run/broken", "");
    a.reaches("A", "FAULT");
    eventually("the fault is notified", || a.read("/run/notes").contains("FAULT"));
}

#[test]
fn a_thread_that_cannot_be_killed_holds_up_no_restart_crash_or_stop() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/remote");
    let dead = a.deaden("/run/remote");
    let _first = dead.queue_for("/run/remote/f");
    let config = router(150, "track_file { f }") + "track_file f { file /run/remote/f }";
    let master = Master::start(&a, &config);
    let monitor = a.monitor();
    is_listed(&a, "files in /run/remote");
    master.daemon.restart();
    assert!(Path::new(&format!("/proc/{}", master.worker)).exists(), "the old worker was not stuck");
    is_listed(&a, "files in /run/remote");
    let worker = a.status()["pid"].as_i64().unwrap() as i32;
    send_signal(worker, SIGKILL);
    master.daemon.replaces(worker);
    master.never_fell_silent();
    monitor.assert_no_address_was_deleted();
    let mut daemon = master.daemon;
    daemon.signal(SIGTERM);
    assert_eq!(daemon.exit_status(), Some(0));
    assert!(!a.has(VIP));
}

#[test]
fn a_test_and_a_restart_end_though_a_look_up_cannot_be_killed() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/remote");
    let daemon = a.start(&router(150, ""));
    let dead = a.deaden("/run/remote");
    let _first = dead.queue_for("/run/remote/script");
    a.write(CONFIG, router(77, "notify_fault /run/remote/script"));
    let mut test = a.launch(&format!("sh -c 'report=$(keepalived -t -f {CONFIG} 2>&1)'"));
    assert!(matches!(test.exit_status(), Some(0 | 5)));
    daemon.restart();
    assert_eq!(a.instance("A")["priority"], 77);
}

#[test]
fn a_master_that_crashes_before_it_is_ready_is_replaced() {
    let (_lab, a) = lone();
    a.write("/run/ca", Identity::new("www.example.org").certificate_pem());
    let _held = a.hold(&["/run/ca"]);
    let master = Master::watch(launch(&a, &(router(255, "") + TLS_SERVICE)));
    assert_eq!(a.status()["starting"], true);
    master.daemon.crash();
    master.never_fell_silent();
}

#[test]
fn a_worker_s_pid_file_on_a_dead_file_system_holds_up_neither_orders_nor_the_stop() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/remote");
    let _dead = a.deaden("/run/remote");
    let mut daemon = a.start_with(&quick(100, ""), "-r /run/remote/pid");
    is_listed(&a, "pid files");
    a.ctl("resume A");
    daemon.signal(SIGTERM);
    assert_eq!(daemon.exit_status(), Some(0));
}
