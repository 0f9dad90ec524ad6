//! Elections, trackers, groups, and what a master holds.

use super::{Scenario, Side, group, instance};
use crate::lab::{VIP, VIP6};

const VIP_B: &str = "198.51.100.100";

fn only_a(side: &Side) -> bool {
    side.a.has(VIP) && !side.b.has(VIP)
}

fn only_b(side: &Side) -> bool {
    side.b.has(VIP) && !side.a.has(VIP)
}

/// Starts `a` at priority 150, and then `b` at 100.
fn pair(name: &'static str, config: impl Fn(u8) -> String + Sync) -> Scenario {
    let mut run = Scenario::new(name);
    run.step("start", |side| side.start(&side.a, &config(150)), only_a);
    run.step("backup", |side| side.start(&side.b, &config(100)), |side| side.told(&side.b, "BACKUP"));
    run
}

#[test]
fn quick_a_pair_s_life() {
    let config = |priority: u8, more: &str| {
        let holds = "version 2; authentication {; auth_type PASS; auth_pass secret; }; \
            virtual_ipaddress {; 192.0.2.100/24 label eth0:1; }; virtual_ipaddress_excluded {; 2001:db8::100; }; \
            virtual_routes {; 203.0.113.0/24 via 192.0.2.9 dev eth0; }; virtual_rules {; from 192.0.2.100 table 7; }; \
            notify_master \"/run/note master\"; notify_backup \"/run/note backup\"; notify_fault \"/run/note fault\"; \
            notify_stop \"/run/note stop\"; higher_prio_send_advert false";
        instance("A", priority, &format!("{holds}; {more}"))
    };
    let mut run = pair("life", |priority| config(priority, ""));
    run.step("failover", |side| side.lab.cable(&side.a, 0, false), only_b);
    run.step("heal", |side| side.lab.cable(&side.a, 0, true), only_a);
    let more = "virtual_ipaddress_excluded {; 192.0.2.101; }";
    run.step("reload", |side| side.reload(&side.a, &config(140, more)), |side| side.a.has("192.0.2.101"));
    run.step("stop", |side| side.stop(&side.a), only_b);
    run.finish();
}

#[test]
fn announcements_are_repeated_as_often() {
    let mut run = Scenario::new("announcements").watching(|side, facts| {
        for address in [VIP, VIP6] {
            let frames = side.capture.announcements(address);
            facts.insert(format!("announcements of {address}"), frames.len().to_string());
        }
    });
    let more = "garp_master_repeat 3; garp_master_delay 1; virtual_ipaddress_excluded {; 2001:db8::100; }";
    let twice = |side: &Side| side.capture.announcements(VIP).len() == 6;
    run.step("start", |side| side.start(&side.a, &instance("A", 150, more)), twice);
    run.finish();
}

#[test]
fn quick_a_group_follows_its_members_trackers() {
    let config = |priority: u8| {
        let file = "track_file flag {; file /run/flag; init_file 0; }; ";
        let uplink = "track_interface {; uplink weight -60; }";
        let config = group(priority, &format!("track_file {{; flag; }}; {uplink}"), "");
        file.to_owned() + &config.replace("198.51.100.100; }; ", &format!("198.51.100.100; }}; {uplink}; "))
    };
    let mut run = Scenario::new("group");
    run.each(|side| {
        for host in [&side.a, &side.b] {
            host.sh("ip link add name uplink type veth; sysctl -w net.ipv6.conf.uplink.disable_ipv6=1 net.ipv6.conf.veth0.disable_ipv6=1");
            host.sh("ip link set veth0 up; ip link set uplink up");
        }
    });
    run.step("start", |side| side.start(&side.a, &config(150)), only_a);
    run.step("backup", |side| side.start(&side.b, &config(100)), |side| side.told(&side.b, "BACKUP"));
    run.step("fault", |side| _ = side.a.sh("echo 1 >/run/flag"), |side| only_b(side) && side.b.has(VIP_B));
    run.step("heal", |side| _ = side.a.sh("echo 0 >/run/flag"), only_a);
    run.step("uplink", |side| _ = side.a.sh("ip link set veth0 down"), only_b);
    run.step("stop", |side| side.stop(&side.b), only_a);
    run.finish();
}

#[test]
fn weights_move_the_priority() {
    let trackers = "vrrp_script gain {; script \"/usr/bin/test -e /run/gain\"; weight 7; }; \
        vrrp_script loss {; script \"/usr/bin/test -e /run/loss\"; weight -11; }; \
        vrrp_script turned {; script \"/usr/bin/test -e /run/turned\"; weight 13 reverse; }; \
        track_file load {; file /run/load; weight -3; init_file 2; }; \
        vrrp_track_process gone {; process nothing; weight -17; }; ";
    let config = trackers.to_owned()
        + &instance("A", 100, "track_script {; gain; loss; turned; }; track_file {; load; }; track_process {; gone; }");
    let priority =
        |wanted: u8| move |side: &Side| side.capture.adverts().last().is_some_and(|last| last.priority == wanted);
    let mut run = Scenario::new("weights");
    run.each(|side| side.a.sh("touch /run/loss"));
    run.step("start", |side| side.start(&side.a, &config), priority(77));
    run.step("scripts turn", |side| _ = side.a.sh("rm /run/loss; touch /run/gain /run/turned"), priority(60));
    run.step("floor", |side| _ = side.a.sh("echo 80 >/run/load"), priority(1));
    run.step("ceiling", |side| _ = side.a.sh("echo -80 >/run/load"), priority(254));
    run.step("fault", |side| _ = side.a.sh("echo 85 >/run/load"), priority(0));
    run.step("empty", |side| _ = side.a.sh(": >/run/load"), |_| true);
    run.step("heal", |side| _ = side.a.sh("echo 1 >/run/load"), priority(63));
    run.step("text", |side| _ = side.a.sh("echo none >/run/load"), |_| true);
    run.step("number and text", |side| _ = side.a.sh("echo ' 3 apples' >/run/load"), |_| true);
    run.step("removed", |side| _ = side.a.sh("rm /run/load"), priority(66));
    run.finish();
}

#[test]
fn an_owner_s_trackers_are_faults() {
    let config = "track_file flag {; file /run/flag; init_file 0; }; ".to_owned()
        + &instance("A", 255, "state MASTER; track_file {; flag; }")
        + &instance("B", 255, "state MASTER").replace("eth1", "eth0")
        + "vrrp_sync_group G {; group {; A; B; }; track_interface {; eth1 weight -20; }; }; ";
    let mut run = Scenario::new("owner");
    run.step("start", |side| side.start(&side.a, &config), only_a);
    run.step("file", |side| _ = side.a.sh("echo 1 >/run/flag"), |side| !side.a.has(VIP));
    run.step("heal", |side| _ = side.a.sh("echo 0 >/run/flag"), only_a);
    run.step("link", |side| side.lab.cable(&side.a, 1, false), |side| !side.a.has(VIP));
    run.finish();
}

#[test]
fn only_the_primary_link_goes_untracked() {
    let config = instance("A", 150, "dont_track_primary; virtual_ipaddress_excluded {; 198.51.100.100 dev eth1; }");
    let mut run = Scenario::new("dont_track_primary");
    run.step("start", |side| side.start(&side.a, &config), only_a);
    run.step("primary", |side| side.lab.cable(&side.a, 0, false), only_a);
    run.step("other", |side| side.lab.cable(&side.a, 1, false), |side| !side.a.has(VIP));
    run.finish();
}

#[test]
fn a_route_has_even_the_primary_link_tracked() {
    let config = instance("A", 150, "dont_track_primary; virtual_routes {; 203.0.113.0/24 via 192.0.2.9 dev eth0; }");
    let mut run = Scenario::new("dont_track_primary and a route");
    run.step("start", |side| side.start(&side.a, &config), only_a);
    run.step("primary", |side| side.lab.cable(&side.a, 0, false), |side| !side.a.has(VIP));
    run.finish();
}

#[test]
fn a_replugged_unicast_router_announces_itself() {
    let config = |priority: u8| {
        let peer = if priority == 150 { "192.0.2.2" } else { "192.0.2.1" };
        instance("A", priority, &format!("nopreempt; unicast_peer {{; {peer}; }}"))
    };
    let mut run = pair("unicast", config);
    run.step("failover", |side| side.lab.cable(&side.a, 0, false), only_b);
    run.step("heal", |side| side.lab.cable(&side.a, 0, true), |side| side.told(&side.a, "BACKUP"));
    run.finish();
}

#[test]
fn a_split_heals() {
    let more = "higher_prio_send_advert true; notify_master_rx_lower_pri \"/usr/bin/touch /run/rival\"";
    let mut run = pair("split", |priority| instance("A", priority, more)).watching(|side, facts| {
        facts.insert(
            "a: told of a rival".into(),
            format!("{} {}", side.a.exists("/run/rival"), side.told(&side.a, "MASTER_RX_LOWER_PRI 150")),
        );
    });
    let both = |side: &Side| side.a.has(VIP) && side.b.has(VIP);
    run.step("split", |side| side.lab.partition(&[&side.a, &side.b], true), both);
    run.step("heal", |side| side.lab.partition(&[&side.a, &side.b], false), only_a);
    run.finish();
}

#[test]
fn a_vip_is_added_one_router_at_a_time() {
    let mut run = pair("one more VIP", |priority| instance("A", priority, "version 2"));
    let config = instance("A", 100, "version 2; virtual_ipaddress {; 192.0.2.100; 192.0.2.101; }");
    run.step("reload", |side| side.reload(&side.b, &config), |side| side.b.has(VIP));
    run.finish();
}

#[test]
fn an_advert_lists_what_fits_the_link() {
    let six: String = (0..120).map(|n| format!("2001:db8::1:{n:x}; ")).collect();
    let four: String = (1..200).map(|n| format!("203.0.113.{n}; ")).collect();
    let signed = "version 2; authentication {; auth_type AH; auth_pass secret; }";
    for (name, mtu, addresses, more) in [
        ("small MTU", 1400, &six, ""),
        ("large MTU", 2000, &six, ""),
        ("IPv4 MTU", 600, &four, ""),
        ("AH MTU", 600, &four, signed),
    ] {
        let config = instance("A", 150, &format!("{more}; virtual_ipaddress {{; {addresses}}}"));
        let mut run = Scenario::new(name);
        run.each(|side| {
            side.lab.switch.sh("ip link set a0 mtu 2000; ip link set client0 mtu 2000; ip link set b0 mtu 2000");
            side.client.sh("ip link set eth0 mtu 2000");
            side.a.sh(&format!("ip link set eth0 mtu {mtu}"));
        });
        run.step("start", |side| side.start(&side.a, &config), |side| !side.capture.adverts().is_empty());
        run.finish();
    }
}

#[test]
fn what_the_kernel_refuses_costs_no_other_address() {
    let more = "virtual_ipaddress {; 192.0.2.100; 192.0.2.102/24 scope link; }; \
        virtual_ipaddress_excluded {; 2001:db8:1::100/64 dev eth1; }; \
        virtual_routes {; 203.0.113.0/24 via 198.51.100.9 dev eth1 no_track; }";
    let mut run = Scenario::new("refused");
    run.each(|side| side.a.sh("sysctl -w net.ipv6.conf.eth1.disable_ipv6=1; ip address flush dev eth1"));
    run.step("start", |side| side.start(&side.a, &instance("A", 150, more)), only_a);
    let repair = |side: &Side| {
        side.a.sh("ip address add 198.51.100.1/24 dev eth1");
        side.reload(&side.a, &instance("A", 150, more));
    };
    run.step("reload", repair, only_a);
    run.finish();
}

#[test]
fn an_outsider_removes_things() {
    let more = "virtual_ipaddress_excluded {; 192.0.2.101 no_track; }";
    let mut run = Scenario::new("removal");
    run.step("start", |side| side.start(&side.a, &instance("A", 150, more)), only_a);
    run.step("untracked", |side| _ = side.a.sh("ip address del 192.0.2.101/32 dev eth0"), only_a);
    let is_back = |side: &Side| side.told(&side.a, "MASTER");
    run.step("tracked", |side| _ = side.a.sh("ip address del 192.0.2.100/32 dev eth0"), is_back);
    run.finish();
}
