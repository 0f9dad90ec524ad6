//! Addresses, routes, rules and the no_accept filter.

use crate::prelude::*;

const EVERYTHING: &str = "ip -o address | sed 's/\\\\.*//'; ip route show table all; ip rule; ip -6 rule; ip -br link; nft list ruleset; sysctl -a -r 'ipv4.conf' 2>/dev/null";

#[test]
fn everything_is_made_as_written_and_a_stop_leaves_the_host_as_it_was() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "198.51.100.1/24");
    a.sh("ip address add 203.0.113.77/32 dev lo; ip route add 203.0.113.224/28 dev eth1");
    let before = a.sh(EVERYTHING);
    let extra = "virtual_ipaddress {
            192.0.2.100/24 brd + label eth0:web
            198.51.100.100/25 dev eth1 scope link
        }
        virtual_routes {
            src 192.0.2.100 to 203.0.113.0/28 via 192.0.2.254 metric 7 mtu 1400
            203.0.113.16/28 via 192.0.2.253 or 192.0.2.254
            203.0.113.32/28 table 9 nexthop via 198.51.100.254 dev eth1 weight 3 nexthop via 203.0.113.250 dev eth0 onlink
            blackhole 203.0.113.48/28
            default gw 192.0.2.254 table 9 proto static
            2001:db8:1::/64 via 2001:db8::ff dev eth0
        }
        virtual_rules {
            from 192.0.2.100/32 table 9
            not to 2001:db8:1::/64 iif eth0 fwmark 0x10/0xff ipproto tcp dport 80-81 priority 99 prohibit
        }";
    let statics = "static_ipaddress {\n203.0.113.77/32 dev lo\n203.0.113.78\n}\nstatic_routes {\n203.0.113.64/28 dev eth1\n}\nstatic_rules {\nto 203.0.113.64/28 pref 50 lookup main\n}";
    let other = renamed(&quick(100, "use_vmac\nno_accept\nvirtual_ipaddress { 192.0.2.101 }"), "B", 52);
    let daemon = a.start(&(quick(100, extra) + &other + statics));
    [VIP, "192.0.2.101"].iter().for_each(|address| a.gains(address));
    eventually("the last rule", || a.sh("ip -6 rule").contains("prohibit"));
    let now = a.sh(EVERYTHING).split_whitespace().collect::<Vec<_>>().join(" ").replace("proto 18", "proto keepalived");
    for line in [
        "inet 192.0.2.100/24 brd 192.0.2.255 scope global secondary eth0:web",
        "inet 198.51.100.100/25 scope link eth1",
        "inet 203.0.113.78/32 scope global eth0",
        "203.0.113.0/28 via 192.0.2.254 dev eth0 proto keepalived src 192.0.2.100 metric 7 mtu 1400",
        "203.0.113.16/28 proto keepalived nexthop via 192.0.2.253 dev eth0 weight 1 nexthop via 192.0.2.254",
        "table 9 proto keepalived nexthop via 198.51.100.254 dev eth1 weight 3 nexthop via 203.0.113.250 dev eth0 weight 1 onlink",
        "blackhole 203.0.113.48/28",
        "default via 192.0.2.254 dev eth0 table 9 proto static",
        "2001:db8:1::/64 via 2001:db8::ff dev eth0",
        "203.0.113.64/28 dev eth1 proto keepalived scope link",
        "50: from all to 203.0.113.64/28 lookup main",
        "16384: from 192.0.2.100 lookup 9",
        "99: not from all to 2001:db8:1::/64 fwmark 0x10/0xff iif eth0 ipproto tcp dport 80-81 prohibit",
        "eth0.promote_secondaries = 1",
        "eth0.arp_ignore = 1",
    ] {
        assert_has(&now, line);
    }
    a.sh("ip route del 203.0.113.64/28; ip address del 203.0.113.78/32 dev eth0");
    eventually("static entries return", || a.has("203.0.113.78") && a.sh("ip route").contains("203.0.113.64/28"));
    daemon.stop();
    assert_eq!(a.sh(EVERYTHING), before);
}

#[test]
fn no_accept_and_strict_drop_packets_for_the_vip_but_still_answer_for_it() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let (_server, both) = (a.web(80), "virtual_ipaddress_excluded { 2001:db8::100 }");
    let daemon = a.start(&quick(100, &format!("no_accept\n{both}")));
    a.gains(VIP6);
    assert_eq!([VIP, VIP6, "192.0.2.1"].map(|address| client.fetch(address)), ["TimedOut", "TimedOut", "a"]);
    assert_has(&client.sh("ip neighbour show 2001:db8::100"), &a.mac("eth0"));
    a.sh("nft flush ruleset");
    eventually("the filter returns", || a.sh("nft list ruleset").contains("ip daddr 192.0.2.100 drop"));
    daemon.reload(&(quick(100, "accept") + "global_defs { vrrp_strict }"));
    assert_eq!((client.fetch(VIP), a.sh("nft list ruleset")), ("a".into(), String::new()));
    daemon.reload(&(quick(100, "") + "global_defs {\nvrrp_strict\nnftables mine\nnftables_priority 5\n}"));
    assert_eq!(client.fetch(VIP), "TimedOut");
    assert_has(&a.sh("nft list table inet mine"), "priority filter + 5");
}

#[test]
fn thousands_of_addresses_do_not_delay_an_advert() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let wire = client.capture();
    let daemon =
        a.start(&quick(100, "vip_lease 5\ngarp_master_repeat 1\nvirtual_ipaddress_excluded {\n~SEQ(N,1,250) ~SEQ(M,25,32) 203.0.113.${N}/${M}\n~SEQx(N,1,300) 2001:db8:5::${N}\n}"));
    eventually("the last is announced", || !wire.announcements("2001:db8:5::12c").is_empty());
    stays("they outlive a lease", 6.0, || a.addresses().len() > 2300);
    assert!(wire.longest_gap("192.0.2.1", 51) < 0.9, "a backup would have taken over");
    assert_eq!(a.instance("A")["repairs"], 0);
    daemon.stop();
    assert!(a.addresses().len() < 10);
}

#[test]
fn leases_can_be_set_or_turned_off_and_dash_v_leaves_permanent_addresses() {
    let (_lab, a) = lone();
    let lifetime = || {
        a.sh("ip address show to 192.0.2.100")
            .split("valid_lft ")
            .nth(1)
            .map_or(0, |rest| rest.split("sec").next().unwrap().parse().unwrap_or(u32::MAX))
    };
    let daemon = a.start_with(&quick(100, "vip_lease 600"), "-V");
    eventually("600 s", || (400..=600).contains(&lifetime()));
    daemon.reload(&quick(100, ""));
    assert_eq!(lifetime(), u32::MAX);
    daemon.reload(&quick(100, "vip_lease 5"));
    assert!((1..=5).contains(&lifetime()));
    daemon.stop();
    assert_eq!(lifetime(), u32::MAX);
}

#[test]
fn what_the_kernel_refuses_is_tried_again_and_is_no_repair() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "");
    a.sh("sysctl -w net.ipv6.conf.eth0.disable_ipv6=1");
    let extra = "virtual_ipaddress_excluded { 2001:db8::100 }\nvirtual_routes { 203.0.113.0/24 via 198.51.100.9 dev eth1 no_track }";
    let daemon = a.start(&quick(100, extra));
    daemon.logs("cannot add address 2001:db8::100/128");
    stays("it serves the rest", 1.0, || a.has(VIP));
    a.sh("sysctl -w net.ipv6.conf.eth0.disable_ipv6=0; ip address add 198.51.100.1/24 dev eth1");
    eventually("both are added", || a.has(VIP6) && a.sh("ip route").contains("203.0.113.0/24"));
    assert_eq!((&a.instance("A")["repairs"], &a.instance("A")["takeovers"]), (&0.into(), &1.into()));
}

/// Each line must give what it gives in ip(8), and go at a stop.
pub fn are_as_ip_makes_them(routes: &[&str], rules: &[&str]) {
    let (_lab, a) = lone();
    a.sh("mkdir /run/names; echo '7 seven' >/run/names/rt_realms");
    let shown = || a.sh("ip route show table 9; ip -6 route show table 9 || true; ip rule");
    let lines = |all: &[&str]| all.iter().map(|line| format!("{line} table 9 protocol 18\n")).collect::<String>();
    let empty = a.sh("ip rule");
    let config = format!("static_routes {{\n{}}}\nstatic_rules {{\n{}}}\n", lines(routes), lines(rules));
    let daemon = a.start(&(config.replace("realms 7", "realms seven") + "global_defs { iproute_etc_dir /run/names }"));
    let ours = shown();
    daemon.stop();
    assert_eq!(shown(), empty);
    for (object, all) in [("route", routes), ("rule", rules)] {
        for line in lines(all).lines() {
            a.sh(&format!("ip {object} add {line}"));
        }
    }
    assert_eq!(ours, shown());
}

#[test]
fn the_rarer_options_of_routes_and_rules() {
    are_as_ip_makes_them(
        &[
            "203.0.113.1 via 192.0.2.9 rtt 20ms rttvar lock 1.5s rto_min 200ms features ecn fastopen_no_cookie 1",
            "203.0.113.2 via 192.0.2.9 rtt 80 congctl lock reno realms 7",
            "203.0.113.3 encap ip id 5 dst 192.0.2.9 ttl 7 dev eth0 realms 3/4",
            "2001:db8:3::/64 encap ip6 id 5 dst 2001:db8::9 hoplimit 7 dev eth0 pref high",
        ],
        &["from 192.0.2.0/24 preference 5 realms 7 suppress_ifgroup 3", "from 192.0.2.0/24 preference 6 tun_id 9"],
    );
}

#[test]
fn a_static_route_that_cannot_be_put_back_faults_its_track_group() {
    let lab = Lab::new();
    let a = lab.host("a", &["192.0.2.1/24", "198.51.100.1/24"]);
    let statics = "static_routes { 203.0.113.0/24 via 198.51.100.9 track_group G }\ntrack_group G { group { A } }";
    let _daemon = a.start(&(quick(255, "") + statics));
    a.sh("ip route del 203.0.113.0/24");
    stays("a route that is put back is no fault", 1.0, || a.has(VIP));
    a.sh("ip address flush eth1");
    a.reaches("A", "FAULT");
    assert_has(&a.ctl("status"), "the static route 203.0.113.0/24 of its track_group cannot be added");
    a.sh("ip address add 198.51.100.1/24 dev eth1");
    a.gains(VIP);
}
