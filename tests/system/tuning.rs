//! The keywords that tune the daemon's processes and files.

use crate::prelude::*;

const SERVICE: &str = "virtual_server 192.0.2.100 80 {\nreal_server 127.0.0.1 81\n}\n";

/// What ps(1) shows of the thread whose name starts so.
fn thread(daemon: &Daemon, name: &str, column: &str) -> String {
    let threads = daemon.host.sh(&format!("ps -Lo {column}=,comm= -p {}", daemon.worker()));
    let mut rows = threads.lines().filter_map(|line| line.trim().split_once(' '));
    rows.find(|(_, thread)| thread.trim().starts_with(name)).expect(&threads).0.to_owned()
}

#[test]
fn threads_keep_to_their_processors_until_a_reload_frees_them() {
    let (_lab, a) = lone();
    let daemon =
        a.start(&(quick(255, "") + SERVICE + "global_defs {\nvrrp_cpu_affinity 0 1023\nchecker_cpu_affinity 1023\n}"));
    let allowed = |thread: &str| a.sh(&format!("grep Cpus_allowed_list /proc/{thread}/status"));
    let vrrp = thread(&daemon, "vrrp", "tid");
    assert_eq!(allowed(&vrrp), "Cpus_allowed_list:\t0\n");
    daemon.logs("cannot set the processors of 'check 192.0.2.100:80/tcp'");
    daemon.reload(&quick(255, ""));
    assert_eq!(allowed(&vrrp), allowed("self"));
}

#[test]
fn a_thread_that_runs_late_raises_its_priority_up_to_the_limit() {
    let (_lab, a) = lone();
    let daemon = a.start(&(quick(255, "") + "global_defs {\nmax_auto_priority 2\nmin_auto_priority_delay 1\n}"));
    eventually("it is raised", || thread(&daemon, "vrrp", "rtprio") == "2");
    stays("no further", 1.0, || thread(&daemon, "vrrp", "rtprio") == "2");
}

#[test]
fn processes_have_their_names_and_scripts_their_umask() {
    let (_lab, a) = lone();
    a.script("/run/note", "umask >/run/notes");
    let config = |options: &str| {
        format!("global_defs {{\nprocess_name boss\n{options}\n}}\n{}", quick(255, "notify_master /run/note"))
    };
    let daemon = a.start(&config("process_names\numask IWGRP | IRWXO"));
    let names = || [daemon.pid(), daemon.worker()].map(|pid| a.read(&format!("/proc/{pid}/comm")));
    assert_eq!(names(), ["boss\n", "keepalived_vrrp\n"]);
    a.file_becomes("/run/notes", "0027\n");
    daemon.restart_with(&config("vrrp_process_name hand\numask 022"));
    assert_eq!(names(), ["boss\n", "hand\n"]);
    daemon.signal(SIGUSR2);
    eventually("the dump", || a.exists("/run/keepalived.stats"));
    assert_eq!(a.sh("stat -c %a /run/keepalived.stats"), "644\n");
    daemon.stop();
    let _daemon = a.start_with(&config("umask 022"), "-u 077");
    a.file_becomes("/run/notes", "0077\n");
}

#[test]
fn dropped_packets_are_counted_and_local_igmp_is_off_while_it_runs() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let daemon =
        a.start(&format!("global_defs {{\nnftables_counters\ndisable_local_igmp\n}}\n{}", quick(100, "no_accept")));
    a.gains(VIP);
    assert_eq!(client.fetch(VIP), "TimedOut");
    a.sh("nft add table inet other");
    let is_counted = || {
        a.sh("nft list table inet keepalived")
            .split("counter packets ")
            .nth(1)
            .is_some_and(|rest| !rest.starts_with('0'))
    };
    stays("the count is kept", 5.0, is_counted);
    let reports = || a.read("/proc/sys/net/ipv4/igmp_link_local_mcast_reports");
    assert_eq!(reports(), "0\n");
    daemon.stop();
    assert_eq!(reports(), "1\n");
}
