//! Notify scripts and FIFOs, and how any script is run.

use crate::prelude::*;

#[test]
fn hooks_run_in_order_with_keepalived_s_arguments() {
    let (lab, a) = lone();
    notebook(&a);
    a.script("/run/master", "echo \"master $# $1 $(ip -br address show to 192.0.2.100 | wc -l)\" >>/run/notes");
    a.script("/run/group", "echo \"$*\" >>/run/group-notes");
    let hooks = "notify_master \"/run/master 'a b' $HOME\"\nnotify_backup \"/run/note backup\"\nnotify_fault \"/run/note fault\"\nnotify_stop \"/run/note stop\"\nnotify \"/run/note any\"";
    let others = "vrrp_sync_group G {\ngroup { A }\nnotify /run/group\nnotify_fault \"/run/group fault\"\n}
        global_defs {\nstartup_script \"/run/note startup\"\nshutdown_script \"/run/note shutdown\"\n}";
    let daemon = a.start(&(quick(100, hooks) + others));
    a.gains(VIP);
    eventually("the master hook", || a.read("/run/notes").contains("MASTER"));
    lab.cable(&a, 0, false);
    eventually("the fault hook", || a.read("/run/notes").contains("FAULT"));
    daemon.stop();
    let states = "backup\nany INSTANCE A BACKUP 100\nmaster 2 a b 1\nany INSTANCE A MASTER 100\nfault\nany INSTANCE A FAULT 100\nstop\nany INSTANCE A STOP 100\n";
    assert_eq!(a.read("/run/notes"), format!("startup\n{states}shutdown\n"));
    assert_eq!(
        a.read("/run/group-notes"),
        "GROUP G BACKUP 0\nGROUP G MASTER 0\nfault\nGROUP G FAULT 0\nGROUP G STOP 0\n"
    );
}

#[test]
fn fifos_carry_keepalived_s_lines() {
    let (_lab, a) = lone();
    a.script("/run/reader", "exec cat \"$2\" >>\"$1\"");
    let globals = "global_defs {\nvrrp_notify_fifo /run/v\nvrrp_notify_fifo_script \"/run/reader /run/v.out\"\nlvs_notify_fifo /run/l\nlvs_notify_fifo_script \"/run/reader /run/l.out\"
        notify_fifo /run/unread\nvrrp_notify_priority_changes true\nfifo_write_vrrp_states_on_reload\n}\ntrack_file f { file /run/f }\n";
    let service = "virtual_server 192.0.2.100 80 {\nreal_server 127.0.0.1 81 { TCP_CHECK { retry 0 warmup 0 } }\n}\n";
    let kept = format!("{globals}{service}{}", quick(100, "track_file { f }"));
    let daemon = a.start(&(kept.clone() + &renamed(&quick(100, "interface absent\nnotify_deleted"), "B", 52)));
    a.file_becomes(
        "/run/l.out",
        "VS [192.0.2.100]:tcp:80 UP\nRS [127.0.0.1]:tcp:81 [192.0.2.100]:tcp:80 DOWN\nVS [192.0.2.100]:tcp:80 DOWN\n",
    );
    eventually("master", || a.read("/run/v.out").contains("MASTER"));
    a.write("/run/f", "3");
    eventually("the new priority", || a.read("/run/v.out").contains("103"));
    daemon.reload(&kept);
    daemon.stop();
    let lines = |name: &str| {
        a.read("/run/v.out")
            .lines()
            .filter_map(|line| line.strip_prefix(&format!("INSTANCE \"{name}\" ")))
            .collect::<Vec<_>>()
            .join(", ")
    };
    assert_eq!(
        [lines("A"), lines("B")],
        ["BACKUP 100, MASTER 100, MASTER_PRIORITY 103, MASTER 103, STOP 103", "FAULT 100, DELETED 100"]
    );
    assert!(!a.sh("ls /run").contains("unread") && a.processes().is_empty());
}

#[test]
fn a_slow_hook_holds_up_the_next_only_until_the_timeout_and_a_stop_frees_the_vip_first() {
    let (_lab, a) = lone();
    notebook(&a);
    a.script("/run/slow", "/run/note began $1; until [ -e /run/go$1 ]; do sleep 0.1; done; /run/note ended $1");
    let hooks = "notify_backup \"/run/slow 1\"\nnotify_master \"/run/note master\"\nnotify_stop \"/run/slow 2\"";
    let mut daemon = a.start(&(quick(100, hooks) + "global_defs { notify_timeout 4 }"));
    a.gains(VIP);
    stays("the next waits", 1.0, || a.read("/run/notes") == "began 1\n");
    a.file_becomes("/run/notes", "began 1\nmaster\n");
    a.write("/run/go1", "");
    a.file_becomes("/run/notes", "began 1\nmaster\nended 1\n");
    daemon.signal(SIGTERM);
    a.file_becomes("/run/notes", "began 1\nmaster\nended 1\nbegan 2\n");
    assert!(!a.has(VIP));
    assert_eq!(daemon.exit_status(), Some(0));
}

#[test]
fn a_script_inherits_no_descriptors_signals_or_limits_and_runs_as_its_user() {
    let (_lab, a) = lone();
    a.sh("mkdir -m 1777 /run/out");
    a.script("/run/look", "{ id -un; ulimit -n; ls /proc/self/fd; } >/run/out/$1");
    let hooks = "notify_backup \"/run/look default\"\nnotify \"/run/look own\" root\nnotify_master \"/bin/cp /proc/self/status /run/out/status\"";
    a.script("/run/launcher", "ulimit -Sn 500; trap '' HUP QUIT; exec keepalived \"$@\" 7</dev/null");
    let _daemon = a.start_as("/run/launcher", &(quick(100, hooks) + "global_defs { script_user nobody }"), "");
    a.file_becomes("/run/out/default", "nobody\n500\n0\n1\n2\n3\n");
    a.file_becomes("/run/out/own", "root\n500\n0\n1\n2\n3\n");
    eventually("the signal masks", || a.read("/run/out/status").contains("SigBlk:\t0000000000000000\n"));
    let ignored = a
        .read("/run/out/status")
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:\t")?, 16).ok())
        .unwrap();
    assert_eq!(ignored & 0x7fff_ffff, 0);
}

#[test]
fn script_security_refuses_what_another_user_could_change() {
    let (_lab, a) = lone();
    a.sh("mkdir -m 777 /run/open");
    a.script("/run/open/check", "exit 0");
    let config = quick(100, "track_script { s }")
        + "vrrp_script s { script /run/open/check interval 0.2 timeout 10 }\nglobal_defs { enable_script_security script_user root }";
    let _daemon = a.start(&config);
    a.reaches("A", "FAULT");
    assert_has(&a.ctl("status"), "/run/open can be changed by another user");
    a.sh("chmod 755 /run/open");
    a.gains(VIP);
}

#[test]
fn names_reach_a_shell_command_as_text() {
    let (_lab, a) = lone();
    notebook(&a);
    let _daemon = a.start(&quick(100, "notify \"true && /run/note\"").replace("instance A", "instance \"$(id);x\""));
    eventually("the hook", || a.read("/run/notes").starts_with("INSTANCE $(id);x BACKUP 100\n"));
}

#[test]
fn a_check_script_that_hangs_or_cannot_run_has_failed_and_runs_again() {
    let (_lab, a) = lone();
    let daemon =
        a.start(&(quick(100, "track_script { s }") + "vrrp_script s { script /run/check interval 0.3 timeout 2 }"));
    eventually("missing", || a.instance("A")["cause"] == "tracked script s cannot run: No such file or directory");
    a.script("/run/new", "trap '' TERM; sleep 100 & echo $$ $! >>/run/pids; wait");
    a.sh("mv /run/new /run/check");
    eventually("a timeout", || a.instance("A")["cause"] == "tracked script s hit its timeout, and was killed");
    let pids = a.read("/run/pids");
    eventually("its whole group is reaped", || {
        pids.split_whitespace().take(2).all(|pid| !std::path::Path::new(&format!("/proc/{pid}")).exists())
    });
    a.sh("ln -sf /bin/true /run/check");
    a.gains(VIP);
    daemon.stop();
    assert!(a.processes().is_empty());
}

#[test]
fn a_startup_or_shutdown_script_is_killed_at_its_timeout() {
    let (_lab, a) = lone();
    let hooks = "startup_script \"sleep 100\"\nstartup_script_timeout 0.5\nshutdown_script \"sleep 100\"\nshutdown_script_timeout 0.5";
    a.start(&(quick(100, "") + &format!("global_defs {{\n{hooks}\n}}"))).stop();
    assert_eq!((a.read("/run/log").matches("_script hit its timeout").count(), a.processes().len()), (2, 0));
}

#[test]
fn a_fifo_s_reader_finishes_its_work_for_the_stop() {
    let (_lab, a) = lone();
    a.script("/run/reader", "trap : TERM; while read _ _ state _; do echo $state >/run/seen; [ $state != STOP ] || { sleep 2 && touch /run/done; }; done <$1");
    let daemon =
        a.start(&(router(255, "") + "global_defs {\nnotify_fifo /run/fifo\nnotify_fifo_script /run/reader\n}"));
    a.file_becomes("/run/seen", "MASTER\n");
    daemon.stop();
    assert!(a.exists("/run/done"));
}

#[test]
fn a_reload_starts_the_fifo_s_reader_again_and_loses_no_line() {
    let (_lab, a) = lone();
    a.script("/run/reader", "exec sed -u \"s/^/$(cat /run/settings) /\" \"$1\" >>/run/lines");
    a.write("/run/settings", "old");
    let globals = "global_defs {\nnotify_fifo /run/fifo\nnotify_fifo_script /run/reader\n}\n";
    let daemon = a.start(&(router(255, "") + globals));
    let first = "old INSTANCE \"A\" MASTER 255\n";
    a.file_becomes("/run/lines", first);
    a.write("/run/settings", "new");
    daemon.reload(&(renamed(&router(255, ""), "B", 52) + globals));
    daemon.stop();
    let later = ["\"A\" FAULT", "\"B\" MASTER", "\"B\" STOP"].map(|news| format!("new INSTANCE {news} 255\n"));
    assert_eq!(a.read("/run/lines"), first.to_owned() + &later.concat());
}

#[test]
fn a_failing_script_s_last_line_is_its_reason() {
    let (_lab, a) = lone();
    a.script(
        "/run/check",
        "head -c 3000000 /dev/zero; echo; printf 'disk \\033full\\n\\n' >/dev/stderr || exit 9; exit 3",
    );
    let config = quick(100, "track_script { s }")
        + "global_defs { script_user nobody }\nvrrp_script s {\nscript /run/check\ntimeout 20\n}
        virtual_server 192.0.2.100 80 { real_server 192.0.2.2 80 { MISC_CHECK { misc_path /run/check } } }";
    let daemon = a.start(&config);
    let reason = "exited with status 3: disk \\u{1b}full";
    daemon.logs(&format!("script s: {reason}\n"));
    assert_has(&a.ctl("status"), &format!("tracked script s {reason}\n"));
    eventually("the server's", || a.server(0)["last_failure"] == format!("script {reason}"));
}

#[test]
fn a_service_that_a_check_script_starts_outlives_the_daemon_however_much_it_prints() {
    let (_lab, a) = lone();
    a.script("/run/service", "while head -c 100000 /dev/zero; do echo >>/run/rounds; sleep 0.05; done");
    a.script("/run/check", "[ -e /run/started ] || { : >/run/started; /run/service & }");
    let daemon = a.start(&(quick(255, "track_script { s }") + "vrrp_script s { script /run/check }"));
    let goes_on = || {
        let before = a.read("/run/rounds").len();
        eventually("the service goes on", || a.read("/run/rounds").len() > before + 3);
    };
    a.gains(VIP);
    goes_on();
    daemon.stop();
    goes_on();
}
