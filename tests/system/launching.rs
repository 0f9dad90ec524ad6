//! Starting, stopping and signals, as an init script sees them.

use crate::prelude::*;

const START: &str = "cd /run; keepalived -G -f keepalived.conf";

#[test]
fn the_launcher_returns_once_the_daemon_runs_and_a_second_is_refused() {
    let (_lab, a) = lone();
    a.write(CONFIG, quick(100, ""));
    a.write("/run/keepalived.pid", "1\n");
    a.sh(&format!("{START} -r vrrp.pid -c checkers.pid"));
    let (pid, worker) = (a.read("/run/keepalived.pid"), a.status()["pid"].to_string());
    assert_eq!([a.read("/run/vrrp.pid").trim(), a.read("/run/checkers.pid").trim()], [&worker, &worker]);
    assert_has(&a.fails(1, START), &format!("already running as process {}", pid.trim()));
    a.fails(1, "flock -n /run/keepalived.pid true");
    a.gains(VIP);
    a.ctl("restart");
    a.sh("kill -$(keepalived --signum=STOP) $(cat /run/keepalived.pid)");
    eventually("it ends", || a.processes().is_empty());
    assert!(!a.has(VIP) && !a.sh("ls /run").contains(".pid"));
}

#[test]
fn the_launcher_says_why_it_did_not_start() {
    let (_lab, a) = lone();
    assert_has(&a.fails(2, START), "cannot read the file: No such file");
    a.write(CONFIG, quick(100, "virtual_router_id 999"));
    assert_has(&a.fails(2, START), "keepalived.conf:10: error: 'virtual_router_id' needs a number from 1 to 255");
    a.write(CONFIG, quick(100, ""));
    assert_has(
        &a.fails(1, &format!("setpriv --bounding-set -net_raw keepalived -f {CONFIG}")),
        "it lacks CAP_NET_RAW; run it as root",
    );
    assert_has(&a.fails(1, &format!("{START} -p /run/absent/pid")), "name another with -p");
    a.write(CONFIG, "SSL { key /run/absent }\nvirtual_server 192.0.2.1 80 { real_server 127.0.0.1 80 { SSL_GET { url { path / } } } }");
    assert_has(&a.fails(1, START), "cannot read /run/absent");
    eventually("nothing is left", || a.processes().is_empty());
}

#[test]
fn it_runs_unprivileged_with_two_capabilities_on_a_read_only_root() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    a.sh(&format!(
        "mkdir /run/bin; cp {}/keepalived /run/bin; chown nobody /run; mount -o remount,bind,ro /",
        programs().display()
    ));
    let capabilities =
        "--inh-caps +net_admin,+net_raw --ambient-caps +net_admin,+net_raw --bounding-set -all,+net_admin,+net_raw";
    let service = "virtual_server 192.0.2.100 80 { real_server 192.0.2.1 81 { PING_CHECK { warmup 0 } MISC_CHECK { misc_path /bin/true warmup 0 } } }";
    let _server = a.web(81);
    let daemon = a.start_as(
        &format!("setpriv --reuid nobody --regid nogroup --clear-groups {capabilities} /run/bin/keepalived"),
        &(quick(100, "use_vmac") + service),
        "",
    );
    eventually("it serves", || client.fetch(VIP) == "a" && a.server(0)["health"] == "UP");
    assert!(!daemon.log().contains("error"), "{}", daemon.log());
    daemon.stop();
}

#[test]
fn flags_choose_the_parts_that_run_and_two_daemons_can_share_a_host() {
    let (_lab, a) = lone();
    let config = quick(100, "@east priority 77") + "virtual_server 192.0.2.100 80 { real_server 127.0.0.1 80 }";
    let vrrp = a.start_with(&config, "-P -i east -d");
    let status = a.status();
    assert_eq!((&status["instances"][0]["priority"], &status["services"]), (&77.into(), &serde_json::json!([])));
    vrrp.logs("\"vrid\": 51");
    let checks = a.start_with(&config, "-C -I -p /run/other.pid --socket /run/other.sock");
    let screen = a.ctl("--socket /run/other.sock status");
    assert!(screen.contains("192.0.2.100:80/tcp") && !screen.contains("INSTANCE"), "{screen}");
    a.gains(VIP);
    checks.stop();
    assert!(a.has(VIP) && a.sh("nft list ruleset").contains("dnat"));
}

#[test]
fn dumps_never_follow_a_planted_symlink() {
    let (_lab, a) = lone();
    let daemon = a.start(&quick(100, ""));
    a.gains(VIP);
    a.sh("echo precious >/run/victim; for kind in data stats json; do ln -s /run/victim /run/keepalived.$kind; done");
    a.sh(&format!("for name in DATA STATS JSON; do kill -$(keepalived --signum $name) {}; done", daemon.pid()));
    for (kind, words) in [("data", "   State = MASTER\n"), ("stats", "Became master: 1"), ("json", "\"state\":2,")] {
        eventually(kind, || a.read(&format!("/run/keepalived.{kind}")).contains(words));
    }
    assert_eq!(a.read("/run/victim"), "precious\n");
    a.sh(&format!("kill -$(keepalived --signum STATS_CLEAR) {}", daemon.pid()));
    eventually("the counters are cleared", || a.instance("A")["takeovers"] == 0);
}

#[test]
fn systemd_hears_of_readiness_life_and_the_stop() {
    let (_lab, a) = lone();
    let systemd = a.within(|| std::os::unix::net::UnixDatagram::bind("/run/notify").unwrap());
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    let hears = |wanted: &[u8]| {
        let mut buffer = [0; 64];
        while systemd.recv(&mut buffer).map(|count| &buffer[..count] != wanted).unwrap() {}
    };
    let daemon = a.start_as("env NOTIFY_SOCKET=/run/notify WATCHDOG_USEC=2000000 keepalived", &quick(100, ""), "");
    [&b"READY=1"[..], b"WATCHDOG=1", b"WATCHDOG=1"].into_iter().for_each(hears);
    daemon.signal(SIGTERM);
    hears(b"STOPPING=1");
}

#[test]
fn the_version_has_keepalived_s_form_on_standard_error() {
    let output = Host::new("a").try_sh("keepalived --version");
    let [own, theirs] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(own.starts_with("keepalived-rs ") && own.lines().count() == 1, "{own}");
    assert!(theirs.starts_with("Keepalived v2.2.7 (compatible") && theirs.contains("--enable-json"), "{theirs}");
}

#[test]
fn no_stray_signal_ends_the_daemon_or_reaches_its_scripts() {
    let (_lab, a) = lone();
    a.script("/run/note", "grep SigIgn /proc/$$/status >/run/notes");
    let daemon = a.start(&router(255, "notify_master /run/note"));
    eventually("the script has run", || a.read("/run/notes").ends_with('\n'));
    let ignored = u64::from_str_radix(a.read("/run/notes").trim_start_matches("SigIgn:").trim(), 16).unwrap();
    // Signals 32 and 33 are the C library's, and its posix_spawn leaves them ignored.
    assert_eq!(ignored & !(0b11 << 31), 0, "{ignored:x}");
    let worker = daemon.worker();
    let all: String = a.processes().iter().map(|pid| format!(" {pid}")).collect();
    a.sh(&format!(
        "for signal in QUIT ALRM VTALRM PROF IO PWR XCPU XFSZ 16 $(seq 37 64); do kill -$signal {all}; done"
    ));
    eventually("37 asks for JSON", || a.exists("/run/keepalived.json"));
    assert_eq!(daemon.worker(), worker);
    daemon.stop();
}

#[test]
fn addresses_are_logged_on_request() {
    let (_lab, a) = lone();
    let daemon = a.start_with(&quick(100, ""), "-a");
    for (verb, words) in [("add", "is on"), ("del", "has left")] {
        a.sh(&format!("ip address {verb} 198.51.100.1/24 dev eth0"));
        daemon.logs(&format!("address 198.51.100.1/24 {words} eth0"));
    }
}

#[test]
fn pid_files_are_keepalived_s_and_readable_by_all() {
    let (_lab, a) = lone();
    let modes = || a.sh("cd /run; stat -c '%n %a' *.pid");
    let daemon = a.start_with(&quick(100, ""), "-u 077");
    assert_eq!(modes(), "keepalived.pid 644\nvrrp.pid 644\n");
    daemon.reload("virtual_server 192.0.2.100 80 { real_server 127.0.0.1 80 }\n");
    assert_eq!(modes(), "checkers.pid 644\nkeepalived.pid 644\n");
    assert_eq!(a.read("/run/checkers.pid").trim(), daemon.worker().to_string());
    daemon.stop();
    assert!(!a.sh("ls /run").contains(".pid"));
}

#[test]
fn the_core_pattern_is_set_on_request_and_restored_even_after_a_restart() {
    const PATTERN: &str = "/proc/sys/kernel/core_pattern";
    let (_lab, a) = lone();
    a.sh(&format!("echo usual >/run/pattern; mount --bind /run/pattern {PATTERN}"));
    let daemon = a.start_as("prlimit --core=0:unlimited keepalived", &quick(100, ""), "-M/run/core");
    daemon.restart();
    assert_eq!(a.read(PATTERN), "/run/core");
    assert_eq!(a.sh(&format!("prlimit --pid {} --core --raw --noheadings -o SOFT", daemon.worker())), "unlimited\n");
    daemon.stop();
    assert_eq!(a.read(PATTERN), "usual\n");
}

#[test]
fn the_dumps_take_the_umask() {
    for (flags, mode) in [("", "600\n"), ("-u 022", "644\n")] {
        let (_lab, a) = lone();
        a.start_with(&quick(100, ""), flags).signal(SIGUSR2);
        eventually("the dump", || a.exists("/run/keepalived.stats"));
        assert_eq!(a.sh("stat -c %a /run/keepalived.stats"), mode);
    }
}
