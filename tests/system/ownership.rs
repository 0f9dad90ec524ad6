//! The daemon undoes what it did, and only that.

use crate::prelude::*;

/// An address of the backup's instance, which an administrator also uses.
const SHARED: &str = "192.0.2.77";

/// Whether the address is there with no lease, so that it will not leave by itself.
fn has_for_good(host: &Host, address: &str) -> bool {
    host.sh(&format!("ip address show to {address}")).contains("valid_lft forever")
}

#[test]
fn an_owner_s_vip_that_dash_v_left_is_still_given_up() {
    let (_lab, a) = lone();
    let config = router(255, "track_file { f }") + "track_file f { file /run/f weight 0 }";
    let daemon = a.start_with(&config, "-V");
    a.gains(VIP);
    daemon.stop();
    assert!(has_for_good(&a, VIP));
    let _daemon = a.start_with(&config, "-V");
    a.reaches("A", "MASTER");
    a.write("/run/f", "1");
    a.reaches("A", "FAULT");
    wait("the VIP goes", 3.0, || !a.has(VIP));
}

fn backup(excluded: &str) -> String {
    router(100, &format!("virtual_ipaddress_excluded {{\n{excluded}\n}}"))
}

/// The address must outlast `upset`, and the stop that follows.
fn an_administrator_s_address_survives(upset: impl FnOnce(&Daemon)) {
    let pair = Pair::new();
    let b = &pair.b;
    let (_master, daemon) = settled(&pair, &router(255, ""), &backup("192.0.2.77/24"));
    b.sh("ip address add 192.0.2.77/24 dev eth0");
    stays("a backup leaves it alone", 2.0, || b.has(SHARED));
    upset(&daemon);
    stays("the address is still there", 2.0, || b.has(SHARED));
    daemon.stop();
    assert!(has_for_good(b, SHARED), "the stop removed it");
}

#[test]
fn an_administrator_s_address_survives_a_reload_that_drops_it_from_the_file() {
    an_administrator_s_address_survives(|daemon| _ = daemon.reload(&router(100, "")));
}

#[test]
fn an_administrator_s_address_survives_a_reload_that_changes_other_addresses() {
    an_administrator_s_address_survives(|daemon| _ = daemon.reload(&backup("192.0.2.77/24\n192.0.2.78/24")));
}

#[test]
fn an_administrator_s_address_survives_a_restart() {
    an_administrator_s_address_survives(Daemon::restart);
}

#[test]
fn an_administrator_s_address_survives_a_crash() {
    an_administrator_s_address_survives(Daemon::crash);
}

#[test]
fn an_administrator_s_address_survives_a_stop() {
    an_administrator_s_address_survives(|_| {});
}

#[test]
fn at_a_first_start_a_backup_removes_a_vip_that_it_finds() {
    let pair = Pair::new();
    pair.b.sh("ip address add 192.0.2.100/32 dev eth0");
    let _daemons = settled(&pair, &router(255, ""), &router(100, ""));
    pair.b.loses(VIP);
}

fn a_demoted_owner_keeps_the_host_s_address_across(upset: impl FnOnce(&Daemon)) {
    let (_lab, a) = lone();
    a.sh("ip address add 198.51.100.1/24 dev eth0");
    let (monitor, own) = (a.monitor(), "virtual_ipaddress { 192.0.2.1/24 }");
    let daemon = a.start(&quick(255, own));
    a.reaches("A", "MASTER");
    daemon.reload(&quick(200, own));
    upset(&daemon);
    a.reaches("A", "MASTER");
    daemon.stop();
    monitor.assert_no_address_was_deleted();
    assert!(has_for_good(&a, "192.0.2.1"));
}

#[test]
fn a_demoted_owner_keeps_the_host_s_address_across_a_restart() {
    a_demoted_owner_keeps_the_host_s_address_across(Daemon::restart);
}

#[test]
fn a_demoted_owner_keeps_the_host_s_address_across_a_crash() {
    a_demoted_owner_keeps_the_host_s_address_across(Daemon::crash);
}

#[test]
fn a_demoted_owner_keeps_the_host_s_address_across_a_stop() {
    a_demoted_owner_keeps_the_host_s_address_across(|_| {});
}

/// The three settings of eth0 that a VMAC instance needs.
fn settings(host: &Host) -> String {
    host.sh("cd /proc/sys/net/ipv4/conf/eth0; grep . accept_local arp_announce arp_ignore | xargs").trim().to_owned()
}

#[test]
fn a_stop_does_not_restore_a_setting_that_the_daemon_never_changed() {
    let (_lab, a) = lone();
    a.sh("cd /proc/sys/net/ipv4/conf/eth0; echo 0 >accept_local; echo 1 >arp_announce; echo 2 >arp_ignore");
    let daemon = a.start(&quick(100, "use_vmac"));
    a.gains(VIP);
    assert_eq!(settings(&a), "accept_local:1 arp_announce:1 arp_ignore:2");
    a.sh("sysctl -w net.ipv4.conf.eth0.arp_ignore=1");
    daemon.stop();
    assert_eq!(settings(&a), "accept_local:0 arp_announce:1 arp_ignore:1");
}

#[test]
fn a_stop_does_not_restore_a_setting_that_someone_has_changed_since() {
    let (_lab, a) = lone();
    a.sh("cd /proc/sys/net/ipv4/conf/eth0; echo 0 >accept_local; echo 0 >arp_announce; echo 0 >arp_ignore");
    let daemon = a.start(&quick(100, "use_vmac"));
    a.gains(VIP);
    assert_eq!(settings(&a), "accept_local:1 arp_announce:2 arp_ignore:1");
    a.sh("sysctl -w net.ipv4.conf.eth0.arp_ignore=2");
    daemon.crash();
    daemon.stop();
    assert_eq!(settings(&a), "accept_local:0 arp_announce:0 arp_ignore:2");
}

#[test]
fn a_static_route_that_was_there_first_stays_at_a_stop() {
    let (_lab, a) = lone();
    a.sh("ip route add 203.0.113.0/25 via 192.0.2.254 dev eth0 proto static");
    let before = a.sh("ip route");
    let routes = "static_routes {
            203.0.113.0/25 via 192.0.2.254 dev eth0 proto static
            203.0.113.128/25 via 192.0.2.254 dev eth0 proto static
        }";
    let daemon = a.start(&(quick(100, "") + routes));
    eventually("the other route", || a.sh("ip route").contains("203.0.113.128/25"));
    daemon.restart();
    daemon.stop();
    assert_eq!(a.sh("ip route"), before);
}

/// Two instances with one VRID, whose VMACs are named automatically. `apply` adds or removes the first.
fn another_vmac_is_left_alone(first_at_start: bool, apply: impl FnOnce(&Daemon, &str)) {
    let (lab, a) = lone();
    lab.plug(&a, 1, "198.51.100.1/24");
    let second = renamed(&router(255, "interface eth1\nuse_vmac\nvirtual_ipaddress { 198.51.100.100 }"), "B", 51);
    let both = router(255, "use_vmac") + &second;
    let (old, new) = if first_at_start { (&both, &second) } else { (&second, &both) };
    let daemon = a.start(old);
    a.gains("198.51.100.100");
    let index_and_name = || a.sh("ip -o address show to 198.51.100.100 | awk '{ print $1, $2 }'");
    let before = index_and_name();
    apply(&daemon, new);
    eventually("the first instance comes or goes", || a.has(VIP) != first_at_start);
    stays("the same VMAC has the address", 2.0, || index_and_name() == before);
    daemon.stop();
    assert_eq!(a.sh("ip link show type macvlan"), "");
}

#[test]
fn a_reload_that_removes_a_vmac_instance_leaves_another_s_vmac_alone() {
    another_vmac_is_left_alone(true, |daemon, config| _ = daemon.reload(config));
}

#[test]
fn a_reload_that_inserts_a_vmac_instance_leaves_another_s_vmac_alone() {
    another_vmac_is_left_alone(false, |daemon, config| _ = daemon.reload(config));
}

#[test]
fn a_restart_that_removes_a_vmac_instance_leaves_another_s_vmac_alone() {
    another_vmac_is_left_alone(true, Daemon::restart_with);
}

#[test]
fn a_restart_that_inserts_a_vmac_instance_leaves_another_s_vmac_alone() {
    another_vmac_is_left_alone(false, Daemon::restart_with);
}

/// The daemon makes /run/made, and finds /run/found.
fn start_with_fifos(host: &Host) -> Daemon {
    host.sh("mkfifo /run/found");
    let fifos = "global_defs {\nvrrp_notify_fifo /run/made\nnotify_fifo /run/found\n}";
    let daemon = host.start(&(router(255, "") + fifos));
    eventually("the FIFO is made", || host.exists("/run/made"));
    host.gains(VIP);
    daemon
}

fn a_stop_removes_only_the_fifo_that_it_made_after(upset: impl FnOnce(&Daemon)) {
    let (_lab, a) = lone();
    let daemon = start_with_fifos(&a);
    // This leaves the worker time to store what it has made.
    stays("the FIFO is there", 1.0, || a.exists("/run/made"));
    upset(&daemon);
    daemon.stop();
    assert!(!a.exists("/run/made"), "its own FIFO is left");
    assert!(a.exists("/run/found"), "another's FIFO is gone");
}

#[test]
fn a_stop_removes_only_the_fifo_that_it_made_after_a_crash() {
    a_stop_removes_only_the_fifo_that_it_made_after(Daemon::crash);
}

#[test]
fn a_stop_removes_only_the_fifo_that_it_made_after_a_restart() {
    a_stop_removes_only_the_fifo_that_it_made_after(Daemon::restart);
}

#[test]
fn a_reload_that_drops_the_fifos_removes_only_the_one_that_it_made() {
    let (_lab, a) = lone();
    let daemon = start_with_fifos(&a);
    daemon.reload(&router(255, ""));
    wait("its own FIFO goes", 10.0, || !a.exists("/run/made"));
    daemon.stop();
    assert!(a.exists("/run/found"));
}

#[test]
fn removing_a_static_address_leaves_the_others_of_its_subnet() {
    let (_lab, a) = lone();
    a.sh("sysctl -w net.ipv4.conf.all.promote_secondaries=0 net.ipv4.conf.eth0.promote_secondaries=0");
    let daemon = a.start("static_ipaddress { 198.51.100.1/24 dev eth0 }\n");
    a.sh("ip address add 198.51.100.2/24 dev eth0");
    daemon.stop();
    assert!(a.has("198.51.100.2") && !a.has("198.51.100.1"));
    assert_eq!(a.sh("sysctl -n net.ipv4.conf.eth0.promote_secondaries"), "0\n");
}

#[test]
fn a_firewall_s_table_is_left_alone_though_the_file_names_it() {
    let (_lab, a) = lone();
    a.sh("nft 'add table inet filter; add chain inet filter forward { type filter hook forward priority 0; policy drop; }'");
    let before = a.sh("nft list ruleset");
    let daemon = a.start(&(quick(100, "no_accept") + "global_defs { nftables filter }"));
    daemon.logs("the nftables table 'filter' holds someone else's rules");
    assert_eq!(a.sh("nft list ruleset"), before);
    daemon.stop();
    assert_eq!(a.sh("nft list ruleset"), before);
}

mod ipvs {
    use crate::balancing::Farm;
    use crate::prelude::*;

    #[test]
    fn a_table_that_dash_i_kept_serves_until_an_alpha_start_has_verdicts() {
        let farm = Farm::new("ipvs");
        let (director, _servers) = (&farm.director, farm.web());
        director.script("/run/check", "until [ -e /run/verdict ]; do sleep 0.2; done; exit $(cat /run/verdict)");
        director.write("/run/verdict", "0");
        let check = "MISC_CHECK {\nmisc_path /run/check\nmisc_timeout 60\n}";
        let config = farm.config("alpha").replace("TCP_CHECK { retry 0 }", check);
        let daemon = director.start_with(&config, "-I");
        farm.shares_become("one=4 two=2");
        daemon.stop();
        let kept = farm.table();
        director.sh("rm /run/verdict");
        let _daemon = director.start_with(&config, "-I");
        stays("the table is as it was kept", 3.0, || farm.table() == kept);
        assert_eq!(farm.client.shares(VIP, 6), "one=4 two=2");
        director.write("/run/verdict", "1");
        eventually("servers that fail leave", || !farm.table().contains("198.51.100."));
    }
}
