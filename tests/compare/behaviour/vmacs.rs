//! `use_vmac`.

use super::{Scenario, Side, instance};
use crate::lab::{VIP, VIP6};

/// What the client learns when it asks for each address.
fn resolving(name: &'static str) -> Scenario {
    Scenario::new(name).watching(|side, facts| {
        for address in [VIP, VIP6].into_iter().filter(|address| side.a.has(address) || side.b.has(address)) {
            side.client.sh("ip neighbour flush dev eth0");
            let answer = side.client.fetch(address);
            let entry = side.client.sh(&format!("ip neighbour show {address}"));
            let mac = entry.split_whitespace().find(|word| word.starts_with("00:00:5e")).unwrap_or("another MAC");
            facts.insert(format!("client asks {address}"), format!("{answer} from {mac}"));
        }
    })
}

fn life(name: &'static str, vip: &'static str, more: &str, prepare: fn(&Side)) {
    let mut run = resolving(name);
    run.each(prepare);
    let more = format!("higher_prio_send_advert false; {more}");
    run.step("start", |side| side.start(&side.b, &instance("A", 100, &more)), |side| side.b.has(vip));
    run.step(
        "preempt",
        |side| side.start(&side.a, &instance("A", 150, &more)),
        |side| side.a.has(vip) && !side.b.has(vip),
    );
    run.step("stop", |side| side.stop(&side.a), |side| side.b.has(vip));
    run.finish();
}

#[test]
fn quick_ipv4_under_a_strict_reverse_path_filter() {
    let more =
        "use_vmac; virtual_ipaddress {; 192.0.2.100/24 dev eth0; }; virtual_ipaddress_excluded {; 2001:db8::100/64; }";
    life("VMAC IPv4", VIP, more, |side| {
        for (host, n) in [(&side.a, 1), (&side.b, 2)] {
            host.sh(&format!(
                "ip address del 192.0.2.{n}/24 dev eth0; ip address add 192.0.2.{n}/24 dev eth0 metric 100"
            ));
            host.sh("sysctl -w net.ipv4.conf.eth0.rp_filter=1");
        }
    });
}

#[test]
fn ipv6() {
    let more = "use_vmac v6; virtual_ipaddress {; fe80::100/64; 2001:db8::100/64; }";
    life("VMAC IPv6", VIP6, more, |_| ());
}

#[test]
fn adverts_from_the_base() {
    life("vmac_xmit_base", VIP6, "use_vmac; vmac_xmit_base; virtual_ipaddress {; 2001:db8::100/64; }", |_| ());
}

#[test]
fn on_a_macvlan() {
    life("VMAC on a macvlan", VIP, "use_vmac", |side| {
        for (host, n) in [(&side.a, 1), (&side.b, 2)] {
            host.sh(&format!(
                "ip link set eth0 down; ip address flush dev eth0; ip link set eth0 name lower
                 sysctl -w net.ipv4.conf.lower.arp_ignore=1; ip link set lower up
                 ip link add eth0 link lower up type macvlan mode bridge; ip address add 192.0.2.{n}/24 dev eth0
                 sysctl -w net.ipv4.conf.eth0.arp_ignore=1"
            ));
        }
    });
}
