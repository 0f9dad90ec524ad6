//! A crash or a restart forgets nothing, no order is dropped in silence, and no edit is missed.

use std::io::Read;
use std::path::Path;
use std::time::Instant;

use crate::lab::certificates::Identity;
use crate::lab::upsets::INSTALLED;
use crate::prelude::*;

/// Those of the pids in a file that are still running.
fn running(host: &Host, file: &str) -> Vec<i32> {
    let (pids, processes) = (host.read(file), host.processes());
    pids.split_whitespace().map(|pid| pid.parse().unwrap()).filter(|pid| processes.contains(pid)).collect()
}

/// `/run/hang` and its child never end, and write their pids to `/run/hung`.
fn hanging_script(host: &Host) {
    host.script("/run/hang", "sleep 1000 & echo $$ $! >>/run/hung; wait");
}

fn start_installed(host: &Host, config: &str) -> Daemon {
    host.install(&programs().join("keepalived"));
    host.start_as(INSTALLED, config, "")
}

#[test]
fn a_relative_script_path_in_an_included_file_works_after_a_crash() {
    let (_lab, a) = lone();
    a.sh("mkdir /run/parts");
    a.script("/run/parts/check", "echo >>/run/runs");
    a.write("/run/parts/scripts.conf", "vrrp_script s {\nscript ./check\ninterval 0.3\ntimeout 10\n}\n");
    let daemon = a.start(&(quick(100, "track_script { s }") + "include parts/scripts.conf\n"));
    a.gains(VIP);
    daemon.crash();
    let before = a.read("/run/runs").len();
    wait("the script runs", 10.0, || a.read("/run/runs").len() >= before + 3);
    assert_eq!(a.instance("A")["state"], "MASTER");
}

#[test]
fn one_fifo_reader_runs_after_a_crash_and_none_after_the_stop() {
    let (_lab, a) = lone();
    a.script("/run/reader", "echo $$ >>/run/readers; while :; do cat \"$1\" >>/run/lines; sleep 0.1; done");
    let rest = "global_defs {\nvrrp_notify_fifo /run/fifo\nvrrp_notify_fifo_script /run/reader\n}
        track_file f { file /run/f weight 0 }";
    let daemon = a.start(&(quick(100, "track_file { f }") + rest));
    eventually("a line is read", || a.read("/run/lines").contains("MASTER"));
    daemon.crash();
    a.write("/run/f", "1");
    eventually("the next line is read", || a.read("/run/lines").contains("FAULT"));
    wait("one reader", 10.0, || running(&a, "/run/readers").len() == 1);
    daemon.stop();
    wait("nothing outlives the stop", 5.0, || a.processes().is_empty());
}

#[test]
fn a_hung_check_script_does_not_outlive_a_crashed_worker() {
    let (_lab, a) = lone();
    hanging_script(&a);
    let script = "vrrp_script s { script /run/hang timeout 500 weight -5 }";
    let daemon = a.start(&(quick(100, "track_script { s }") + script));
    eventually("the script hangs", || running(&a, "/run/hung").len() == 2);
    a.gains(VIP);
    a.sh("mv /run/hung /run/first");
    daemon.crash();
    wait("the script and its child end", 10.0, || running(&a, "/run/first").is_empty());
}

#[test]
fn a_sighup_during_the_back_off_is_obeyed() {
    let (_lab, a) = lone();
    let daemon = a.start(&quick(100, ""));
    for _ in 0..3 {
        daemon.crash();
    }
    a.write(CONFIG, quick(100, "virtual_ipaddress { 192.0.2.101 }"));
    send_signal(daemon.worker(), SIGKILL);
    daemon.logs("starting it again in 2 s");
    daemon.signal(SIGHUP);
    wait("the new address", 15.0, || a.has("192.0.2.101"));
}

#[test]
fn a_notify_script_that_was_queued_at_a_crash_is_run() {
    let (_lab, a) = lone();
    notebook(&a);
    a.script("/run/slow", "until [ -e /run/go ]; do sleep 0.1; done");
    let daemon =
        a.start(&(quick(100, "notify_backup /run/slow\nnotify /run/note") + "global_defs { notify_timeout 60 }"));
    a.gains(VIP);
    stays("the scripts wait", 1.0, || a.read("/run/notes").is_empty());
    daemon.crash();
    a.write("/run/go", "");
    let told_master = || a.read("/run/notes").ends_with("INSTANCE A MASTER 100\n");
    wait("scripts are told the true state", 10.0, told_master);
    stays("and nothing older after it", 1.0, told_master);
}

#[test]
fn a_stored_configuration_of_another_user_is_not_run() {
    let (_lab, a) = lone();
    let stored = || a.read("/run/keepalived-rs/config");
    let daemon = a.start(&quick(100, "virtual_ipaddress { 192.0.2.66 }"));
    eventually("the configuration is stored", || !stored().is_empty());
    let other = stored();
    daemon.reload(&quick(100, ""));
    eventually("the next is stored", || stored() != other);
    a.gains(VIP);
    a.write("/run/other", other);
    a.sh("chown nobody /run/other; chmod 600 /run/other; mv /run/other /run/keepalived-rs/config");
    daemon.crash();
    a.reaches("A", "MASTER");
    assert_eq!(a.instance("A")["addresses"], serde_json::json!(["192.0.2.100/32"]));
    assert!(!a.has("192.0.2.66"));
}

/// `lose_key` replaces the worker with one that finds /run/key moved to /run/key.away.
fn a_drain_survives(lose_key: impl FnOnce(&Daemon)) {
    let (_lab, a) = lone();
    let identity = Identity::new("director");
    a.write("/run/cert", identity.certificate_pem());
    a.write("/run/key", identity.encrypted_key_pem("hunter2"));
    let service = "SSL {\ncertificate /run/cert\nkey /run/key\npassword hunter2\n}
        virtual_server 192.0.2.100 80 {
            real_server 127.0.0.1 81
            real_server 127.0.0.1 82 { SSL_GET { url { path / } } }
        }";
    let daemon = start_installed(&a, &(router(255, "") + service));
    a.ctl("drain --force 127.0.0.1:81");
    lose_key(&daemon);
    daemon.logs("cannot read /run/key");
    // The worker that could not balance must hand the order on.
    a.ctl("resume A");
    daemon.crash();
    a.sh("mv /run/key.away /run/key");
    a.ctl("reload");
    eventually("the service is back", || a.server(0)["admin"].is_string());
    assert_eq!(a.server(0)["admin"], "drained");
}

#[test]
fn a_drain_survives_a_crash_after_which_the_balancer_cannot_be_set_up() {
    a_drain_survives(|daemon| {
        daemon.host.sh("mv /run/key /run/key.away");
        daemon.crash();
    });
}

#[test]
fn a_drain_survives_a_restart_after_which_the_balancer_cannot_be_set_up() {
    a_drain_survives(|daemon| {
        // The key goes after the checks that would refuse the restart.
        let wrapper = "case \" $* \" in *' -t '*) ;; *) mv /run/key /run/key.away ;; esac; exec keepalived \"$@\"";
        daemon.host.script("/run/wrapper", wrapper);
        daemon.host.install(Path::new("/run/wrapper"));
        let worker = daemon.worker();
        daemon.host.try_sh("keepalivedctl restart");
        daemon.replaces(worker);
    });
}

#[test]
fn an_instance_that_is_renamed_across_a_restart_keeps_its_vip() {
    let (_lab, a) = lone();
    let daemon = a.start(&router(150, ""));
    a.gains(VIP);
    let monitor = a.monitor();
    daemon.restart_with(&renamed(&router(150, ""), "WEB", 51));
    stays("it is still master", 2.0, || a.has(VIP));
    assert_eq!(a.instance("WEB")["state"], "MASTER");
    monitor.assert_no_address_was_deleted();
}

#[test]
fn an_instance_that_is_renamed_across_a_restart_keeps_its_yield() {
    let pair = Pair::new();
    let (daemon, _peer) = settled(&pair, &router(150, ""), &router(100, ""));
    pair.a.ctl("yield A");
    pair.b.gains(VIP);
    daemon.restart_with(&renamed(&router(150, ""), "WEB", 51));
    assert_eq!(pair.a.instance("WEB")["yielded"], true);
    stays("it does not preempt", 5.0, || !pair.a.has(VIP));
}

#[test]
fn an_instance_that_is_removed_across_a_restart_loses_its_vip_and_says_so() {
    let (_lab, a) = lone();
    notebook(&a);
    let extra = "virtual_ipaddress { 192.0.2.101 }\nnotify_fault \"/run/note fault\"";
    let daemon = a.start(&(router(255, "") + &renamed(&router(255, extra), "B", 52)));
    a.gains("192.0.2.101");
    daemon.restart_with(&router(255, ""));
    a.loses("192.0.2.101");
    a.file_becomes("/run/notes", "fault\n");
}

#[test]
fn an_omega_service_that_is_removed_across_a_restart_loses_its_quorum() {
    let (_lab, a) = lone();
    notebook(&a);
    let service = "virtual_server 192.0.2.100 80 {
            omega
            quorum_up \"/run/note up\"
            quorum_down \"/run/note down\"
            real_server 127.0.0.1 81
        }";
    let daemon = a.start(&(router(255, "") + service));
    a.file_becomes("/run/notes", "up\n");
    daemon.restart_with(&router(255, ""));
    a.file_becomes("/run/notes", "up\ndown\n");
}

#[test]
fn a_restart_initialises_a_new_tracked_file_and_no_other() {
    let (_lab, a) = lone();
    let file = |name: &str| format!("track_file {name} {{\nfile /run/{name}\ninit_file 5 overwrite\n}}\n");
    let daemon = a.start(&(quick(100, "track_file { old }") + &file("old")));
    a.file_becomes("/run/old", "5\n");
    a.write("/run/old", "20\n");
    daemon.restart_with(&(quick(100, "track_file { old new }") + &file("old") + &file("new")));
    a.file_becomes("/run/new", "5\n");
    eventually("both count", || a.instance("A")["effective_priority"] == 125);
}

#[test]
fn a_restart_runs_the_binary_that_a_symbolic_link_now_names() {
    let (_lab, a) = lone();
    a.sh("for release in old new; do mkdir /run/$release; cp \"$(command -v keepalived)\" /run/$release; done");
    a.sh("ln -s old /run/current");
    let daemon = a.start_as("/run/current/keepalived", &router(255, ""), "");
    for release in ["new", "old"] {
        a.sh(&format!("ln -sfn {release} /run/current"));
        daemon.restart();
        assert_eq!(
            a.sh(&format!("readlink /proc/{}/exe /proc/{}/exe", daemon.pid(), daemon.worker())),
            format!("/run/{release}/keepalived\n").repeat(2)
        );
    }
}

#[test]
fn a_restart_fails_if_the_new_binary_passes_its_test_and_then_cannot_be_executed() {
    let (_lab, a) = lone();
    let _daemon = start_installed(&a, &router(255, ""));
    a.gains(VIP);
    let monitor = a.monitor();
    a.script("/run/once", &format!("chmod a-x {INSTALLED}; exec keepalived \"$@\""));
    a.install(Path::new("/run/once"));
    a.fails(1, "keepalivedctl restart");
    a.reaches("A", "MASTER");
    monitor.assert_no_address_was_deleted();
}

#[test]
fn a_restart_loads_the_file_though_its_first_worker_crashes() {
    let (_lab, a) = lone();
    let daemon = start_installed(&a, &router(255, ""));
    let pause = "[ $1 = -t ] || { : >/run/executed; until [ -e /run/go ]; do sleep 0.05; done; }";
    a.script("/run/slow", &format!("{pause}; exec keepalived \"$@\""));
    a.install(Path::new("/run/slow"));
    a.write(CONFIG, router(255, "virtual_ipaddress_excluded { 192.0.2.101 }"));
    let _restart = a.launch("keepalivedctl restart");
    eventually("the new binary is executed", || a.exists("/run/executed"));
    let held = a.hold(&[CONFIG]);
    a.write("/run/go", "");
    eventually("the new worker reads the file", || held.has_caught() && !a.status().is_null());
    daemon.crash();
    drop(held);
    a.gains("192.0.2.101");
}

/// A daemon that is slow to leave, because it waits for a relay that never greets it.
fn start_with_undelivered_mail(host: &Host) -> (Server, Daemon) {
    let relay = Server::tcp(host.listen(2525), |mut stream| _ = stream.read_to_end(&mut Vec::new()));
    let rest = "global_defs {\nnotification_email { ops@example.org }\nsmtp_server 127.0.0.1 2525\n}
        virtual_server 192.0.2.100 80 { real_server 127.0.0.1 81 }";
    let daemon = host.start(&(router(255, "smtp_alert") + rest));
    eventually("mail is under way", || relay.visits() > 0);
    (relay, daemon)
}

const DISABLE: &str = "keepalivedctl disable 127.0.0.1:81";

#[track_caller]
fn is_refused_or_in_force(host: &Host, exit_status: Option<i32>) {
    eventually("the server is listed", || host.server(0).is_object());
    assert!(exit_status != Some(0) || host.server(0)["admin"] == "disabled", "the order succeeded, and is forgotten");
}

#[test]
fn an_order_that_races_a_restart_is_refused_or_in_force() {
    let (_lab, a) = lone();
    let (_relay, daemon) = start_with_undelivered_mail(&a);
    let mut restart = a.launch("keepalivedctl restart");
    daemon.logs("daemon: restarting");
    // A slow last save gives a wrong answer time to get out before the worker ends.
    let (held, began) = (a.hold(&["/run/keepalived-rs"]), Instant::now());
    let mut order = a.launch(DISABLE);
    eventually("an answer, or 4 s", || !a.processes().contains(&order.pid()) || began.elapsed().as_secs() >= 4);
    drop(held);
    assert_eq!(restart.exit_status(), Some(0));
    is_refused_or_in_force(&a, order.exit_status());
}

#[test]
fn an_order_that_races_a_stop_is_refused_or_in_force_at_the_next_start() {
    let (_lab, a) = lone();
    let (_relay, mut daemon) = start_with_undelivered_mail(&a);
    daemon.signal(SIGTERM);
    daemon.logs("daemon: stopping");
    let exit_status = a.try_sh(DISABLE).status.code();
    assert_eq!(daemon.exit_status(), Some(0));
    let _daemon = a.start(&a.read(CONFIG));
    is_refused_or_in_force(&a, exit_status);
}

fn with_run_full_a_yield_is_refused_or_survives(upset: impl FnOnce(&Daemon)) {
    let pair = Pair::new();
    let a = &pair.a;
    let (daemon, _peer) = settled(&pair, &quick(150, ""), &quick(100, ""));
    a.sh("mount -o remount,size=1m /run");
    // Space that the daemon frees meanwhile is taken too.
    let _filler = a.launch("sh -c 'while :; do cat /dev/zero 2>/dev/null >>/run/filler; sleep 0.1; done'");
    eventually("/run is full", || a.sh("stat -f -c %a /run") == "0\n");
    let accepted = a.try_sh("keepalivedctl yield A").status.success();
    upset(&daemon);
    eventually("the daemon answers", || a.instance("A").is_object());
    assert!(!accepted || a.instance("A")["yielded"] == true, "the yield succeeded, and is forgotten");
}

#[test]
fn a_configuration_that_run_has_no_room_for_is_a_problem_until_there_is() {
    let (_lab, a) = lone();
    let daemon = a.start(&quick(100, ""));
    a.write(CONFIG, quick(100, "virtual_ipaddress_excluded {\n~SEQ(N,1,250) 203.0.113.${N}\n}"));
    a.sh("mount -o remount,size=1m /run; cat /dev/zero >/run/filler || true");
    assert_has(&a.ctl("reload"), "WARNING: cannot write /run/keepalived-rs/config");
    assert_has(&crate::problems::appears(&a, "stalled_job")[1], "free some space in /run");
    a.sh("rm /run/filler");
    eventually("it is stored", || a.status()["stalled"] == serde_json::json!([]));
    daemon.stop();
}

#[test]
fn with_run_full_a_yield_is_refused_or_survives_a_crash() {
    with_run_full_a_yield_is_refused_or_survives(Daemon::crash);
}

#[test]
fn with_run_full_a_yield_is_refused_or_survives_a_restart() {
    // Refusing the restart is one way to keep the yield.
    with_run_full_a_yield_is_refused_or_survives(|daemon| _ = daemon.host.try_sh("keepalivedctl restart"));
}

#[test]
fn a_reload_that_repairs_a_hung_check_command_runs_the_new_one_and_ends_the_old() {
    let (_lab, a) = lone();
    hanging_script(&a);
    let config = |command: &str| {
        quick(100, "track_script { s }") + &format!("vrrp_script s {{ script {command} interval 100 timeout 100 }}")
    };
    let daemon = a.start(&config("/run/hang"));
    eventually("the script hangs", || running(&a, "/run/hung").len() == 2);
    daemon.reload(&config("/bin/true"));
    wait("the new command counts", 10.0, || a.has(VIP));
    wait("the old command ends", 10.0, || running(&a, "/run/hung").is_empty());
    stays("its end is not taken for a failure", 1.0, || a.has(VIP));
}

#[test]
fn routes_with_no_dev_come_back_after_their_gateway_s_link_has_bounced() {
    let (lab, a) = lone();
    // Otherwise the link-local address that comes back would make the daemon look at its routes.
    a.sh("sysctl -w net.ipv6.conf.default.disable_ipv6=1");
    lab.plug(&a, 1, "198.51.100.1/24");
    let statics = "static_routes { 203.0.113.128/25 via 198.51.100.254 }";
    let _daemon = a.start(&(router(255, "virtual_routes { 203.0.113.0/25 via 198.51.100.254 }") + statics));
    let routes = || a.sh("ip route").matches("via 198.51.100.254").count();
    eventually("both routes", || routes() == 2);
    a.sh("ip link set eth1 down");
    stays("the kernel has dropped them", 1.0, || routes() == 0);
    a.sh("ip link set eth1 up");
    wait("both are back", 10.0, || routes() == 2);
}

#[test]
fn a_dry_run_of_a_misspelt_repetition_over_several_lines_does_not_end_the_worker() {
    let (_lab, a) = lone();
    let daemon = a.start(&router(255, ""));
    let worker = daemon.worker();
    let mistake = "$PORTS= \\\n80, \\\n443, \\\n8080, \\\n8443\n~LIST(PORT, $PORTS) virtual_sever\nunknown_keyword\n";
    a.write(CONFIG, router(255, "") + mistake);
    let answer = a.try_sh("keepalivedctl reload --dry-run");
    assert_eq!(a.status()["pid"], worker);
    assert_has(&String::from_utf8_lossy(&answer.stdout), CONFIG);
}

#[test]
fn the_wait_for_an_election_outlasts_a_crash_and_a_restart() {
    let (_lab, a) = lone();
    let daemon = a.start(&router(150, "advert_int 2"));
    // With no peer, a yield waits for as long as an election can take.
    let mut order = a.launch("keepalivedctl yield --force A");
    eventually("the yield is stored", || a.read("/run/keepalived-rs/state").contains("\"yielded\":true"));
    daemon.restart();
    daemon.crash();
    daemon.crash();
    assert_eq!(order.exit_status(), Some(0));
}

/// Launches a daemon whose start-up script lasts until /run/go exists.
fn launch_with_slow_start_up(host: &Host) -> Daemon {
    notebook(host);
    host.script("/run/begin", "/run/note begin; until [ -e /run/go ]; do sleep 0.1; done; /run/note end");
    let global = "global_defs {\nrouter_id r1\nstartup_script /run/begin\nstartup_script_timeout 60\nshutdown_script \"/run/note shutdown\"\n}\n";
    host.write(CONFIG, quick(100, "") + global);
    let daemon = host.launch(&format!("keepalived -nlG -f {CONFIG}"));
    host.file_becomes("/run/notes", "begin\n");
    daemon
}

#[test]
fn a_stop_lets_the_start_up_script_finish() {
    let (_lab, a) = lone();
    let mut daemon = launch_with_slow_start_up(&a);
    daemon.signal(SIGTERM);
    stays("the stop waits", 1.0, || a.read("/run/notes") == "begin\n");
    a.write("/run/go", "");
    assert_eq!(daemon.exit_status(), Some(0));
    assert_eq!(a.read("/run/notes"), "begin\nend\nshutdown\n");
}

#[test]
fn an_order_waits_for_the_start_up_script_and_the_status_says_so() {
    let (_lab, a) = lone();
    let _daemon = launch_with_slow_start_up(&a);
    let mut order = a.launch("keepalivedctl yield --force A");
    let screen = a.ctl("status");
    assert!(screen.contains(" on r1, ") && screen.contains("still starting"), "{screen}");
    a.write("/run/go", "");
    assert_eq!(order.exit_status(), Some(0));
    assert_eq!(a.instance("A")["yielded"], true);
}

#[test]
fn a_notify_script_that_is_running_at_a_crash_still_holds_up_the_next() {
    let (_lab, a) = lone();
    notebook(&a);
    a.script("/run/slow", "/run/note begin; until [ -e /run/go ]; do sleep 0.1; done; /run/note end");
    let hooks = "notify_master /run/slow\nnotify_fault \"/run/note fault\"\ntrack_file { f }";
    let rest = "global_defs { notify_timeout 60 }\ntrack_file f { file /run/f weight 0 }";
    let daemon = a.start(&(quick(100, hooks) + rest));
    eventually("the script's start is stored", || a.read("/run/keepalived-rs/state").contains("\"running\""));
    daemon.crash();
    a.write("/run/f", "1");
    a.reaches("A", "FAULT");
    stays("the next script waits", 1.0, || !a.read("/run/notes").contains("fault"));
    a.write("/run/go", "");
    a.file_becomes("/run/notes", "begin\nend\nfault\n");
}

#[test]
fn a_crash_lets_the_start_up_script_finish() {
    let (_lab, a) = lone();
    let mut daemon = launch_with_slow_start_up(&a);
    send_signal(a.status()["pid"].as_i64().unwrap() as i32, SIGKILL);
    assert_eq!(daemon.exit_status(), Some(1));
    a.write("/run/go", "");
    a.file_becomes("/run/notes", "begin\nend\n");
}

mod ipvs {
    use crate::prelude::*;

    #[test]
    fn a_restart_applies_a_new_port_for_the_sync_daemon() {
        let (_lab, a) = lone();
        let config = |port: u16| {
            format!("global_defs {{ lvs_sync_daemon eth0 id 7 port {port} }}\n")
                + "virtual_server 192.0.2.100 80 { real_server 192.0.2.2 80 }"
        };
        let both_use = |port: u16| a.sh("ipvsadm -L --daemon").matches(&format!("port={port}")).count() == 2;
        let daemon = a.start(&config(9100));
        eventually("the first port", || both_use(9100));
        daemon.restart_with(&config(9200));
        wait("the second port", 15.0, || both_use(9200));
    }
}
