//! `use_vmac`.

use crate::prelude::*;

const VMAC: &str = "00:00:5e:00:01:33";
const SIX: &str = "use_vmac v6\nvirtual_ipaddress { 2001:db8::100/64 }";

#[test]
fn a_vmac_answers_for_the_vip_alone_and_a_backup_never_uses_it() {
    let pair = Pair::new();
    [&pair.a, &pair.b].iter().for_each(|host| _ = host.sh("sysctl -w net.ipv4.conf.all.rp_filter=1"));
    let (_servers, wire) = ((pair.a.web(80), pair.b.web(80)), pair.client.capture());
    let (master, _backup) = settled(&pair, &quick(150, "use_vmac"), &quick(100, "use_vmac\nvmac_xmit_base"));
    assert_eq!([VIP, "192.0.2.1"].map(|address| pair.client.fetch(address)), ["a", "a"]);
    assert_has(&pair.client.sh("ip neighbour show 192.0.2.100"), VMAC);
    assert_has(&pair.client.sh("ip neighbour show 192.0.2.1"), &pair.a.mac("eth0"));
    assert!(wire.adverts().iter().all(|advert| advert.mac == VMAC));
    assert_has(&pair.b.sh("ip -br link show vrrp.51"), "DOWN");
    master.stop();
    eventually("the other takes the MAC", || pair.client.fetch(VIP) == "b");
    assert_eq!(wire.adverts().pop().unwrap().mac, pair.b.mac("eth0"));
    pair.b.sh("ip link del vrrp.51");
    eventually("it is made again", || pair.client.fetch(VIP) == "b");
    assert_eq!(pair.b.instance("A")["takeovers"], 1);
}

#[test]
fn another_interface_with_the_vmac_s_name_is_left_alone() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "");
    a.sh("ip link add link eth1 name vrrp.51 up type macvlan");
    let before = a.sh("ip link show vrrp.51");
    let daemon = a.start(&quick(255, "use_vmac"));
    eventually("a fault", || a.instance("A")["cause"] == "another interface has the VMAC's name, vrrp.51");
    daemon.stop();
    assert_eq!(a.sh("ip link show vrrp.51"), before);
}

#[test]
fn an_ipv6_route_may_go_through_the_vmac() {
    let (_lab, a) = lone();
    let _daemon = a.start(&quick(100, &format!("{SIX}\nvirtual_routes {{ 2001:db8:9::/64 via 2001:db8::fe dev v6 }}")));
    eventually("the route", || a.sh("ip -6 route").contains("2001:db8:9::/64 via 2001:db8::fe dev v6"));
}

#[test]
fn a_read_only_proc_sys_is_no_obstacle() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    a.sh("mount --bind /proc/sys /proc/sys; mount -o remount,bind,ro /proc/sys");
    let (_server, daemon) = (a.web(80), a.start(&quick(100, "use_vmac")));
    eventually("it serves", || client.fetch(VIP) == "a");
    let arp_ignore = |link: &str| a.read(&format!("/proc/sys/net/ipv4/conf/{link}/arp_ignore"));
    assert_eq!([arp_ignore("eth0"), arp_ignore("vrrp.51")], ["1\n", "1\n"]);
    daemon.stop();
    assert_eq!(arp_ignore("eth0"), "0\n");
    assert!(!a.read("/run/log").contains("cannot"));
}

#[test]
fn an_ipv6_vmac_needs_no_link_local_address_on_its_base() {
    let pair = Pair::new();
    for host in [&pair.a, &pair.b] {
        host.sh("sysctl -w net.ipv6.conf.eth0.addr_gen_mode=1; ip -6 address flush dev eth0");
    }
    let _server = pair.a.web(80);
    let _daemons = settled(&pair, &quick(150, SIX), &quick(100, SIX));
    eventually("it serves", || pair.client.fetch(VIP6) == "a");
    assert!(!pair.b.has(VIP6) && !pair.a.has("fe80::200:5eff:fe00:233"));
}

#[test]
fn a_strict_reverse_path_filter_is_loose_only_while_it_must_be() {
    let (_lab, a) = lone();
    let filter = || a.read("/proc/sys/net/ipv4/conf/eth0/rp_filter");
    for (all, own, meanwhile) in [(0, 1, 2), (1, 0, 2), (0, 0, 0)] {
        a.sh(&format!("sysctl -w net.ipv4.conf.all.rp_filter={all} net.ipv4.conf.eth0.rp_filter={own}"));
        let daemon = a.start(&quick(100, "use_vmac\nvirtual_ipaddress { 192.0.2.100/24 }"));
        a.gains(VIP);
        assert_eq!(filter(), format!("{meanwhile}\n"));
        daemon.stop();
        assert_eq!(filter(), format!("{own}\n"));
    }
}

#[test]
fn a_private_macvlan_is_no_base_since_it_would_hear_no_peer() {
    let (_lab, a) = lone();
    a.sh("ip link add mv0 link eth0 up type macvlan mode private; ip address add 198.51.100.1/24 dev mv0");
    let daemon = a.start(&quick(100, "interface mv0\nuse_vmac"));
    daemon.logs("the macvlan mv0 would not hear the peer's VMAC");
    a.sh("ip link set mv0 type macvlan mode bridge");
    a.gains(VIP);
    daemon.stop();
    assert!(!a.sh("ip link").contains("vrrp.51"));
}

#[test]
fn a_vmac_has_its_name_and_its_own_group_or_its_base_s() {
    let (_lab, a) = lone();
    a.sh("ip link set eth0 group 7");
    let daemon = a.start(&quick(100, "use_vmac name group"));
    a.gains(VIP);
    assert_has(&a.sh("ip link show dev group"), "group 7");
    daemon.reload(&quick(100, "use_vmac name group group 9"));
    assert_has(&a.sh("ip link show dev group"), "group 9");
    let _monitor = a.launch("ip -oneline monitor link");
    let news = |link: &str| daemon.log().matches(&format!(": {link}")).count();
    eventually("the monitor listens", || {
        a.sh("ip link set lo group 0");
        news("lo: <") > 0
    });

    daemon.reload(&quick(100, "use_vmac name group netlink_notify_msg group 9"));
    eventually("news of the base", || news("eth0@") > 0);
}

#[test]
fn duplicate_detection_on_the_base_is_no_fault() {
    let (_lab, a) = lone();
    a.sh("sysctl -w net.ipv6.conf.eth0.accept_dad=1 net.ipv6.conf.eth0.dad_transmits=100; ip link set eth0 down; ip link set eth0 up");
    eventually("the link is back", || a.sh("ip address show eth0").contains("tentative"));
    let _daemon = a.start(&quick(100, SIX));
    a.gains(VIP6);
}
