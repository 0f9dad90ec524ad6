//! Who is master, and what goes on the wire.

use crate::prelude::*;

#[test]
fn a_dead_master_is_replaced_after_the_master_down_interval() {
    let pair = Pair::new();
    let (master, _backup) = settled(&pair, &router(150, ""), &router(128, ""));
    let wire = pair.client.capture();
    eventually("an advert", || !wire.adverts().is_empty());
    master.kill();
    eventually("five announcements", || {
        wire.announcements(VIP).iter().filter(|frame| frame.mac() == pair.b.mac("eth0")).count() >= 5
    });
    let last = |priority| wire.adverts().iter().rfind(|advert| advert.priority == priority).unwrap().time;
    let first = wire.adverts().iter().find(|advert| advert.priority == 128).unwrap().time;
    assert!((3.49..4.0).contains(&(first - last(150))), "{}", first - last(150));
}

#[test]
fn an_address_owner_starts_at_once_and_never_loses_its_address() {
    let (_lab, a) = lone();
    let daemon = a.start(&router(255, "advert_int 100\nvirtual_ipaddress {\n192.0.2.1/24\n192.0.2.100\n}"));
    a.gains(VIP);
    assert!(!a.sh("ip address show eth0 to 192.0.2.1").contains("dynamic"));
    assert_has(&a.fails(1, "keepalivedctl yield A"), "this host's own");
    daemon.kill();
    a.start(&router(255, "virtual_ipaddress {\n192.0.2.1/24\n192.0.2.100\n}")).stop();
    assert!(a.has("192.0.2.1") && !a.has(VIP));
}

#[test]
fn nopreempt_leaves_a_lower_master_alone_and_preempt_delay_waits() {
    let pair = Pair::new();
    let (_low, high) = settled(&pair, &quick(100, ""), &quick(150, "nopreempt"));
    stays("nopreempt", 2.0, || !pair.b.has(VIP));
    high.reload(&quick(150, "preempt_delay 3"));
    stays("the delay", 2.5, || !pair.b.has(VIP));
    pair.b.gains(VIP);
    pair.a.loses(VIP);
}

#[test]
fn a_lost_link_is_a_fault_unless_it_is_not_tracked() {
    let (lab, a) = lone();
    let _daemon = a.start(
        &(quick(100, "") + &renamed(&quick(100, "dont_track_primary\nvirtual_ipaddress { 192.0.2.101 }"), "B", 52)),
    );
    ["A", "B"].iter().for_each(|name| a.reaches(name, "MASTER"));
    lab.cable(&a, 0, false);
    a.reaches("A", "FAULT");
    a.loses(VIP);
    assert_eq!(
        (&a.instance("A")["cause"], &a.instance("B")["state"]),
        (&"interface eth0 is down".into(), &"MASTER".into())
    );
    lab.cable(&a, 0, true);
    a.gains(VIP);
}

#[test]
fn a_group_takes_over_only_when_every_member_can() {
    let pair = Pair::new();
    [(&pair.a, 1), (&pair.b, 2)].iter().for_each(|(host, n)| pair.lab.plug(host, 1, &format!("198.51.100.{n}/24")));
    let config = |priority| {
        quick(priority, "sync_instance B")
            + &renamed(&quick(priority, "interface eth1\nvirtual_ipaddress { 198.51.100.100 }"), "B", 52)
    };
    let (master, _backup) = settled(&pair, &config(150), &config(100));
    pair.lab.partition(&[&pair.a, &pair.b], true);
    stays("the member that still hears its master holds the other back", 2.5, || !pair.b.has(VIP));
    master.stop();
    [VIP, "198.51.100.100"].iter().for_each(|address| pair.b.gains(address));
}

#[test]
fn source_group_and_excluded_addresses_show_on_the_wire() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let wire = client.capture();
    let extra = "mcast_src_ip 192.0.2.77\nvirtual_ipaddress_excluded {\n192.0.2.101\n2001:db8::100/64\n}";
    let _daemon = a.start(&(quick(100, extra) + "global_defs { vrrp_mcast_group4 224.0.0.99 }"));
    [VIP, "192.0.2.101", VIP6]
        .iter()
        .for_each(|address| eventually(address, || wire.announcements(address).len() == 5));
    let advert = wire.adverts().remove(0);
    assert_eq!(
        (advert.source.to_string(), advert.destination.to_string(), advert.count),
        ("192.0.2.77".into(), "224.0.0.99".into(), 1)
    );
}

#[test]
fn announcements_follow_the_garp_options() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let wire = client.capture();
    let options = "garp_master_repeat 3\ngarp_master_delay 1\ngarp_master_refresh 2\ngarp_master_refresh_repeat 2";
    let _daemon = a.start(&(quick(100, options) + "global_defs { vrrp_garp_interval 0.05 }"));
    eventually("three rounds", || wire.announcements(VIP).len() >= 8);
    let times: Vec<f64> = wire.announcements(VIP).iter().map(|frame| frame.time).collect();
    let rounds: Vec<&[f64]> = times[..8].chunk_by(|a, b| b - a < 0.5).collect();
    assert_eq!(rounds.iter().map(|round| round.len()).collect::<Vec<_>>(), [3, 3, 2]);
    assert!(times[2] - times[0] > 0.08 && times[3] - times[0] > 0.9 && times[6] - times[3] > 1.9, "{times:?}");
}

#[test]
fn garp_extra_if_repeats_the_announcement() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let wire = client.capture();
    let _daemon = a.start(&quick(100, "garp_master_repeat 1\ngarp_master_delay 0\ngarp_extra_if all 1"));
    eventually("three rounds", || wire.announcements(VIP).len() >= 3);
}

#[test]
fn the_startup_delay_holds_back_even_an_owner() {
    let (_lab, a) = lone();
    let _daemon = a.start(&(quick(255, "") + "global_defs { vrrp_startup_delay 4 }"));
    stays("waiting", 1.5, || a.instance("A")["state"] == "INIT");
    a.gains(VIP);
}

#[test]
fn unicast_needs_no_interface_and_the_source_can_be_tracked() {
    let pair = Pair::new();
    let config = |priority, extra: &str| quick(priority, extra).replace("interface eth0\n", "");
    pair.a.sh("ip address add 192.0.2.7/32 dev lo");
    let daemons = settled(
        &pair,
        &config(150, "unicast_peer { 192.0.2.2 }\nunicast_src_ip 192.0.2.7"),
        &config(100, "unicast_peer { 192.0.2.7 }"),
    );
    pair.a.sh("ip address del 192.0.2.7/32 dev lo");
    pair.a.reaches("A", "FAULT");
    pair.b.gains(VIP);
    daemons.0.reload(&quick(150, "mcast_src_ip 192.0.2.7\ntrack_src_ip"));
    assert_has(&pair.a.ctl("status"), "its source address 192.0.2.7 is not on this host");
}

#[test]
fn scheduling_options_reach_the_threads() {
    let (_lab, a) = lone();
    let globals = "global_defs {\nvrrp_rt_priority 7\nvrrp_priority -5\nchecker_priority 3\nvrrp_no_swap\n}\n";
    let daemon = a.start(&(quick(100, "") + globals + "virtual_server 192.0.2.100 80 { real_server 127.0.0.1 80 }"));
    let worker = daemon.worker();
    let fields = |thread: &str| {
        a.sh(&format!("grep -h '({thread}' /proc/{worker}/task/*/stat | sed 's/.*) //' | cut -d ' ' -f 17,38"))
    };
    assert_eq!([fields("vrrp eth0"), fields("check ")], ["-5 7\n", "3 0\n"]);
    assert!(!a.sh(&format!("grep VmLck /proc/{worker}/status")).contains(" 0 kB"));
}

#[test]
fn an_owner_that_returns_is_heard_by_its_stand_in_and_keeps_its_address_when_demoted() {
    let pair = Pair::new();
    let config = |priority| quick(priority, "virtual_ipaddress { 192.0.2.1/24 }");
    let _stand_in = pair.b.start(&config(100));
    pair.b.gains("192.0.2.1");
    let owner = pair.a.start(&config(255));
    pair.b.loses("192.0.2.1");
    owner.reload(&config(200));
    owner.stop();
    assert!(pair.a.has("192.0.2.1"));
}

#[test]
fn a_router_that_cannot_add_its_address_tries_less_and_less_often() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "");
    a.sh("sysctl -w net.ipv6.conf.eth1.disable_ipv6=1");
    let daemon = a.start(&quick(255, "virtual_ipaddress { 2001:db8::100 dev eth1 }"));
    eventually("a second try", || a.instance("A")["takeovers"] == 2 && a.instance("A")["state"] == "FAULT");
    assert_has(&a.ctl("status"), "cannot add address 2001:db8::100/128");
    stays("no third soon", 4.0, || a.instance("A")["takeovers"] == 2);
    daemon.reload(&quick(255, "virtual_ipaddress { 2001:db8::100 }"));
    a.gains(VIP6);
}

#[test]
fn ipv6_announcements_keep_their_group_s_pace_and_adverts_their_multicast_group() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    let wire = client.capture();
    let pace = "garp_group {\ninterfaces { eth0 lo }\ngna_interval 0.1\n}\nglobal_defs {\nvrrp_mcast_group6 ff02::99\nvmac_prefix v\n}";
    let _daemon = a.start(&(quick(255, "use_vmac\nvirtual_ipaddress { 2001:db8::100/64 }") + pace));
    eventually("five", || wire.announcements(VIP6).len() == 5);
    let frames = wire.announcements(VIP6);
    assert!(frames[4].time - frames[0].time > 0.7, "two interfaces share the rate");
    assert_eq!((frames[0].mac(), wire.adverts()[0].destination.to_string()), (a.mac("v.51"), "ff02::99".into()));
}

#[test]
fn an_empty_peer_list_can_be_a_fault_and_promote_secondaries_is_set_on_request() {
    let (_lab, a) = lone();
    let _daemon = a.start(&quick(100, "unicast_peer { }\nunicast_fault_no_peer\npromote_secondaries"));
    eventually("a fault", || a.instance("A")["cause"] == "it has no unicast peer");
    assert_eq!(a.sh("sysctl -n net.ipv4.conf.eth0.promote_secondaries"), "1\n");
}

#[test]
fn a_master_that_hears_a_lower_one_announces_as_the_lower_prio_options_say() {
    let pair = Pair::new();
    let wire = pair.client.capture();
    let _master = pair.a.start(&quick(255, "min_garp\ngarp_lower_prio_repeat 2\ngarp_lower_prio_delay 1"));
    eventually("the takeover's one", || wire.announcements(VIP).len() == 1);
    let rival = pair.b.capture();
    pair.lab.partition(&[&pair.a, &pair.b], true);
    let _other = pair.b.start(&quick(100, "virtual_ipaddress { 192.0.2.100 }\ngarp_master_delay 0"));
    let theirs =
        || rival.frames().into_iter().find(|frame| frame.advert().is_some_and(|advert| advert.priority == 100));
    eventually("a second master", || theirs().is_some() && wire.announcements(VIP).len() == 6);
    wire.clear();
    wire.inject(&[&theirs().unwrap().bytes[..11], &[0xfe], &theirs().unwrap().bytes[12..]].concat());
    eventually("two now and two later", || wire.announcements(VIP).len() == 4);
}

#[test]
fn unicast_with_no_interface_never_sends_from_a_vip() {
    let Pair { lab: _lab, a, b, .. } = Pair::new();
    let wire = b.capture();
    let config = quick(100, "unicast_peer { 2001:db8::2 }\nvirtual_ipaddress { 2001:db8::3/64 dev eth0 }")
        .replace("interface eth0\n", "");
    let daemon = a.start(&config);
    a.gains("2001:db8::3");
    daemon.reload(&config);
    a.sh("ip address add 198.51.100.1/24 dev eth0");
    let before = wire.adverts().len();
    eventually("more adverts", || wire.adverts().len() > before + 3);
    assert!(wire.adverts().iter().all(|advert| advert.source.to_string() == "2001:db8::1"));
}

#[test]
fn a_group_that_hears_a_rival_announces_on_every_lan() {
    let Pair { lab, a, b, .. } = Pair::new();
    lab.plug(&a, 1, "198.51.100.1/24");
    let client = lab.host("c", &["", "198.51.100.9/24"]);
    client.sh("ip link set eth1 down; ip link set eth1 name eth0 up");
    let wire = client.capture();
    let once = "garp_master_delay 0\ngarp_master_repeat 1";
    let other = quick(150, &format!("{once}\ninterface eth1\nvirtual_ipaddress {{ 198.51.100.100 }}"));
    let _master = a.start(&(quick(150, once) + &renamed(&other, "B", 52) + "vrrp_sync_group G { group { A B } }"));
    lab.partition(&[&a, &b], true);
    let _rival = b.start(&quick(100, ""));
    eventually("two masters", || b.has(VIP) && wire.announcements("198.51.100.100").len() == 1);
    lab.partition(&[&a, &b], false);
    eventually("the second LAN is told again", || wire.announcements("198.51.100.100").len() > 1);
}
