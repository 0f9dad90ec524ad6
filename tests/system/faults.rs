//! The faults of docs/reliability.md that concern VRRP and the daemon's own life.

use nix::sys::ptrace;
use nix::unistd::Pid;

use crate::prelude::*;

#[test]
fn a_leased_vip_leaves_by_itself_and_takes_nothing_with_it() {
    for signal in [SIGKILL, SIGSTOP] {
        let (_lab, a) = lone();
        let _daemon = a.start(&router(
            255,
            "vip_lease 5\nvirtual_ipaddress {\n192.0.2.100/24\n203.0.113.100/24\n}\nvirtual_ipaddress_excluded { 2001:db8::100/64 }",
        ));
        a.gains(VIP6);
        a.sh("ip address add 203.0.113.5/24 dev eth0");
        stays("renewals", 2.5, || a.has(VIP));
        a.signal_all(SIGSTOP);
        a.signal_all(signal);
        wait("expiry", 6.0, || [VIP, "203.0.113.100", VIP6].iter().all(|address| !a.has(address)));
        assert!(["192.0.2.1", "203.0.113.5", "2001:db8::1"].iter().all(|address| a.has(address)));
        let route = a.sh("ip -6 route show 2001:db8::/64");
        assert!(route.contains("dev eth0") && !route.contains("expires"), "{route}");
        if signal == SIGSTOP {
            a.signal_all(SIGCONT);
            a.gains(VIP6);
        }
    }
}

#[test]
fn a_crashed_worker_is_replaced_with_no_failover_and_then_with_back_off() {
    let pair = Pair::new();
    let (daemon, _backup) = settled(&pair, &router(150, ""), &router(100, ""));
    pair.a.write(CONFIG, "vrrp_instance broken {");
    for pause in ["0", "0.5", "1"] {
        let worker = daemon.worker();
        send_signal(worker, SIGKILL);
        daemon.logs(&format!("the worker was killed by signal 9; starting it again in {pause} s"));
        eventually("a new worker", || pair.a.status()["pid"].as_i64().is_some_and(|pid| pid != i64::from(worker)));
        if pause == "0" {
            stays("no failover", 4.0, || pair.a.has(VIP) && !pair.b.has(VIP));
        }
    }
    daemon.logs("carrying on with the configuration that was running");
    eventually("it wins the election", || pair.a.instance("A")["state"] == "MASTER" && !pair.b.has(VIP));
}

#[test]
fn dont_respawn_exits_and_a_killed_supervisor_takes_its_worker_down_cleanly() {
    let (_lab, a) = lone();
    let mut daemon = a.start_with(&quick(100, ""), "-R");
    send_signal(daemon.worker(), SIGABRT);
    assert_eq!(daemon.exit_status(), Some(1));
    let daemon = a.start(&quick(100, ""));
    a.gains(VIP);
    daemon.signal(SIGKILL);
    eventually("a clean stop", || a.processes().is_empty() && !a.has(VIP));
}

#[test]
fn a_hung_thread_is_noticed() {
    let (_lab, a) = lone();
    let daemon = a.start(&quick(100, ""));
    a.gains(VIP);
    let thread = a.sh(&format!("grep -l vrrp /proc/{}/task/*/comm | cut -d / -f 5", daemon.worker()));
    let thread = Pid::from_raw(thread.trim().parse().unwrap());
    ptrace::seize(thread, ptrace::Options::empty()).and_then(|()| ptrace::interrupt(thread)).unwrap();
    daemon.logs("the thread 'vrrp eth0' has hung");
    while nix::sys::wait::waitpid(thread, Some(nix::sys::wait::WaitPidFlag::__WALL)).is_ok() {}
    daemon.logs("starting it again");
    a.gains(VIP);
}

#[test]
fn a_hung_coordinator_is_noticed() {
    let (_lab, a) = lone();
    let daemon = a.start(&quick(100, ""));
    send_signal(daemon.worker(), SIGSTOP);
    daemon.logs("the worker has stopped answering");
    a.gains(VIP);
}

#[test]
fn leftovers_are_swept_even_if_the_configuration_has_forgotten_them() {
    let (_lab, a) = lone();
    let look = || a.sh("ip -br address; ip route; ip rule; nft list ruleset; sysctl net.ipv4.conf.eth0.arp_ignore");
    let before = look();
    let old = quick(255, "virtual_routes { 203.0.113.0/24 dev eth0 }\nvirtual_rules { from 192.0.2.100 table 7 }")
        + &renamed(&quick(100, "use_vmac\nno_accept\nvirtual_ipaddress { 192.0.2.101 }"), "B", 52)
        + "virtual_server 192.0.2.100 80 { real_server 127.0.0.1 80 }\nstatic_ipaddress { 192.0.2.102 }";
    let daemon = a.start(&old);
    a.gains("192.0.2.101");
    daemon.kill();
    let _daemon = a.start(&renamed(&router(100, "advert_int 200\nvirtual_ipaddress { 192.0.2.103 }"), "C", 53));
    assert_eq!(look(), before);
}

#[test]
fn an_interface_may_come_late_lack_an_address_be_renamed_or_be_recreated() {
    let pair = Pair::new();
    let (lab, a) = (&pair.lab, &pair.a);
    let second = |priority| renamed(&quick(priority, "interface eth1\nvirtual_ipaddress { 198.51.100.100 }"), "B", 52);
    let _daemon = a.start(&(quick(100, "") + &second(100)));
    let faults = |cause: &str| eventually(cause, || a.instance("B")["cause"] == cause && !a.has("198.51.100.100"));
    faults("interface eth1 does not exist");
    lab.plug(a, 1, "");
    faults("interface eth1 has no IPv4 address of its own");
    a.sh("ip address add 198.51.100.1/24 dev eth1");
    a.gains("198.51.100.100");
    a.sh("ip link set eth1 down; ip link set eth1 name other up");
    faults("interface eth1 does not exist");
    a.sh("ip link set other down; ip link set other name eth1 up");
    a.gains("198.51.100.100");
    lab.plug(&pair.b, 1, "198.51.100.2/24");
    a.sh("ip link del eth1");
    let _master = pair.b.start(&second(150));
    lab.plug(a, 1, "198.51.100.1/24");
    eventually("it listens on the new interface", || a.instance("B")["master"]["address"] == "198.51.100.2");
    assert_eq!((&a.instance("A")["state"], &a.instance("A")["takeovers"]), (&"MASTER".into(), &1.into()));
}

#[test]
fn a_router_that_cannot_listen_does_not_promote_itself() {
    let (_lab, a) = lone();
    a.sh("sysctl -w net.ipv4.igmp_max_memberships=0");
    let _daemon = a.start(&quick(255, ""));
    a.reaches("A", "FAULT");
    stays("no promotion", 3.0, || !a.has(VIP));
    assert_has(&a.ctl("status"), "cannot listen on eth0");
    a.sh("sysctl -w net.ipv4.igmp_max_memberships=20");
    a.gains(VIP);
}

#[test]
fn what_is_removed_is_restored_and_announced_until_it_becomes_a_fight() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let extra = "garp_master_delay 0\nvirtual_ipaddress_excluded { 192.0.2.101 no_track }\nvirtual_routes { 203.0.113.0/24 dev eth0 src 192.0.2.100 }\nvirtual_rules { to 203.0.113.0/24 table 7 }";
    let (wire, _daemon) = (client.capture(), a.start(&quick(100, extra)));
    let whole = || a.has(VIP) && a.sh("ip route; ip rule").matches("203.0.113.0/24").count() == 2;
    eventually("announced", || whole() && wire.announcements(VIP).len() == 5);
    a.sh("ip address del 192.0.2.101/32 dev eth0");
    for removal in [
        "ip address del 192.0.2.100/32 dev eth0",
        "ip route replace 203.0.113.0/24 dev lo; ip route del 203.0.113.0/24 dev lo",
        "ip rule del table 7",
    ] {
        a.sh(removal);
        wait(removal, 0.5, whole);
    }
    assert!(wire.announcements(VIP).len() >= 10);
    a.sh("ip link set eth0 address 02:00:00:00:00:07");
    wait("the new MAC is announced", 0.5, || {
        wire.announcements(VIP).iter().any(|frame| frame.mac() == "02:00:00:00:00:07")
    });
    stays("no_track stays away", 2.0, || !a.has("192.0.2.101"));
    assert_eq!((&a.instance("A")["state"], &a.instance("A")["takeovers"]), (&"MASTER".into(), &1.into()));
    eventually("a fight", || {
        a.try_sh("ip address del 192.0.2.100/32 dev eth0");
        a.instance("A")["cause"] == "something keeps removing address 192.0.2.100/32"
    });
}

#[test]
fn after_a_netlink_overrun_the_state_is_read_afresh() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "");
    let daemon = a.start(&quick(100, "track_interface { eth1 weight -9 }"));
    a.gains(VIP);
    a.write(
        "/run/batch",
        "address replace 203.0.113.1/32 dev lo\n".repeat(20_000)
            + "address del 192.0.2.100/32 dev eth0\nlink del eth1\n",
    );
    let worker = daemon.worker();
    send_signal(worker, SIGSTOP);
    a.sh("ip -batch /run/batch");
    send_signal(worker, SIGCONT);
    daemon.logs("read afresh");
    eventually("both changes are seen", || a.has(VIP) && a.instance("A")["effective_priority"] == 91);
}

#[test]
fn a_healed_partition_leaves_one_master_and_clients_pointing_at_it() {
    let pair = Pair::new();
    notebook(&pair.a);
    let quiet = "garp_master_delay 0\nnotify_master_rx_lower_pri \"/run/note rival\"";
    let (_servers, _daemons) =
        ((pair.a.web(80), pair.b.web(80)), settled(&pair, &router(150, quiet), &router(100, quiet)));
    assert_eq!(pair.client.fetch(VIP), "a");
    pair.lab.partition(&[&pair.a, &pair.b], true);
    eventually("the client follows the second master", || pair.client.fetch(VIP) == "b");
    pair.lab.partition(&[&pair.a, &pair.b], false);
    let mac = pair.a.mac("eth0");
    wait("one master", 2.0, || !pair.b.has(VIP) && pair.client.sh("ip neighbour show 192.0.2.100").contains(&mac));
    eventually("the hook", || pair.a.read("/run/notes").starts_with("rival"));
}

#[test]
fn a_paused_backup_reads_its_queue_before_its_timers() {
    let pair = Pair::new();
    let _daemons = settled(&pair, &quick(150, ""), &quick(100, ""));
    pair.b.signal_all(SIGSTOP);
    stays("the pause", 3.0, || pair.a.has(VIP));
    pair.b.signal_all(SIGCONT);
    stays("no takeover", 1.5, || pair.b.instance("A")["takeovers"] == 0);
}

#[test]
fn a_flood_of_bad_adverts_is_counted_logged_little_and_delays_nothing() {
    let pair = Pair::new();
    let wire = pair.client.capture();
    let (master, _backup) = settled(&pair, &router(150, ""), &router(100, ""));
    let mut forged = wire.frames().into_iter().find(|frame| frame.advert().is_some()).unwrap().bytes;
    // Another MAC, source address and priority. The change of TOS keeps the IP checksum right.
    (forged[11], forged[15], forged[29], forged[36]) = (!forged[11], forged[15] - 8, forged[29] + 8, 254);
    let began = std::time::Instant::now();
    while began.elapsed().as_secs() < 5 {
        (0..200).for_each(|_| wire.inject(&forged));
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert!(wire.longest_gap("192.0.2.1", 51) < 1.5 && wire.adverts().len() >= 5);
    assert!(pair.a.instance("A")["adverts_dropped"]["checksum"].as_u64() > Some(5000));
    assert_eq!((master.log().matches("a bad checksum").count(), &pair.b.instance("A")["takeovers"]), (1, &0.into()));
}

#[test]
fn a_step_of_the_wall_clock_changes_nothing() {
    let pair = Pair::new();
    let library =
        format!("{}/faketime/libfaketimeMT.so.1", std::env::var("PEER_LIBRARIES").unwrap().split(':').next().unwrap());
    let faked = "env LD_PRELOAD=/run/faketime.so FAKETIME_TIMESTAMP_FILE=/run/time FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 keepalived";
    let hosts = [&pair.a, &pair.b];
    // libfaketime shifts monotonic timers too, which no real step does. Renaming its wrapper leaves them alone.
    for host in hosts {
        host.sh(&format!("LC_ALL=C sed s/timerfd_settime/timerfd_unused_/g {library} >/run/faketime.so"));
    }
    let step = |offset: &str| hosts.iter().for_each(|host| host.write("/run/time", offset));
    step("+0");
    let _daemons =
        [(&pair.a, 255), (&pair.b, 100)].map(|(host, priority)| host.start_as(faked, &quick(priority, ""), ""));
    let began = pair.a.status()["time"].as_i64().unwrap();
    for (offset, days) in [("+400d", 400), ("-400d", -400)] {
        step(offset);
        stays("one master", 2.0, || pair.a.has(VIP) && pair.b.instance("A")["takeovers"] == 0);
        assert!(
            (pair.a.status()["time"].as_i64().unwrap() - began - days * 86400).abs() < 600,
            "the clock did not step"
        );
    }
}

#[test]
fn a_link_with_an_oversized_message_hides_no_other_and_is_followed() {
    let (lab, a) = lone();
    a.write(
        "/run/names",
        (0..300).map(|n| format!("link property add dev eth0 altname n{n:0120}\n")).collect::<String>(),
    );
    lab.plug(&a, 1, "198.51.100.1/24");
    a.sh("ip -batch /run/names");
    let _daemon = a.start(&quick(100, "track_interface { eth1 }"));
    // getifaddrs(3) never returns on such a host.
    a.reaches("A", "MASTER");
    lab.cable(&a, 0, false);
    a.reaches("A", "FAULT");
}
