//! VRFs, ipvlans, VLANs and bonds, which only the guest's kernel has, and further VMACs.

use crate::prelude::*;

/// `ours` runs on `a` beside keepalived, and is master first. A client is served before and after it stops.
fn pairs_with_keepalived(pair: &Pair, ours: &str, theirs: &str) {
    let _servers = [&pair.a, &pair.b].map(|host| host.web(80));
    let daemon = pair.a.start(&quick(150, ours));
    pair.a.gains(VIP);
    let peer = pair.b.start_peer(&quick(100, theirs));
    peer.logs("BACKUP STATE");
    stays("one master", 2.0, || !pair.b.has(VIP));
    eventually("a serves", || pair.client.fetch(VIP) == "a");
    daemon.reload(&quick(50, ours));
    pair.b.gains(VIP);
    pair.a.loses(VIP);
    eventually("b serves", || pair.client.fetch(VIP) == "b");
    daemon.stop();
}

#[test]
fn addresses_elsewhere_get_the_vmacs_that_keepalived_gives_them() {
    let lab = Lab::new();
    let [a, b] = [("a", 1), ("b", 2)]
        .map(|(name, n)| lab.host(name, &[&format!("192.0.2.{n}/24"), &format!("198.51.100.{n}/24")]));
    let client = lab.host("client", &["", "198.51.100.9/24"]);
    let addresses =
        "virtual_ipaddress {\n192.0.2.100\n198.51.100.100 dev eth1\n}\nvirtual_ipaddress_excluded {\n2001:db8::100\n}";
    let config = |priority| {
        "global_defs {\nvmac_addr_prefix far\n}\n".to_owned()
            + &quick(priority, &format!("use_vmac\nuse_vmac_addr\n{addresses}"))
    };
    let vmacs = |host: &Host| {
        host.sh("ip -br link show type macvlan | awk '{ print $1, $3 }' | sort; ip -o address | awk '/100\\/(32|128)/ { print $2, $4 }' | sort")
    };
    let _peer = b.start_peer(&config(100));
    b.gains(VIP6);
    let theirs = vmacs(&b);
    let (daemon, _server) = (a.start(&config(150)), a.web(80));
    eventually("a serves", || a.has(VIP6) && client.fetch("198.51.100.100") == "a");
    assert_eq!(vmacs(&a), theirs);
    assert_has(&client.sh("ip neighbour"), "198.51.100.100 dev eth1 lladdr 00:00:5e:00:01:33");
    lab.cable(&a, 1, false);
    a.reaches("A", "FAULT");
    daemon.stop();
    assert_eq!(vmacs(&a), "");
}

mod ipvs {
    use super::*;

    fn in_vrf() -> Pair {
        let pair = Pair::new();
        for host in [&pair.a, &pair.b] {
            host.sh("ip link add blue up type vrf table 10; ip link set eth0 master blue; sysctl -w net.ipv4.tcp_l3mdev_accept=1");
        }
        pair
    }

    #[test]
    fn a_vmac_joins_the_vrf_of_its_base() {
        pairs_with_keepalived(&in_vrf(), "use_vmac\nvirtual_ipaddress { 192.0.2.100/24 }", "");
    }

    #[test]
    fn a_unicast_instance_and_its_route_may_name_only_a_vrf() {
        let pair = in_vrf();
        let ours = "vrf blue\nunicast_peer { 192.0.2.2 }\nvirtual_routes { 203.0.113.0/24 via 192.0.2.9 vrf blue }";
        let peer = pair.b.start_peer(&quick(100, "unicast_peer {\n192.0.2.1\n}"));
        pair.b.gains(VIP);
        let daemon = pair.a.start(&quick(50, ours).replace("interface eth0", ""));
        eventually("it hears keepalived", || pair.a.instance("A")["master"]["local"] == false);
        daemon.reload(&quick(150, ours).replace("interface eth0", ""));
        pair.b.loses(VIP);
        eventually("the route", || pair.a.sh("ip route show vrf blue").contains("203.0.113.0/24"));
        peer.stop();
    }

    #[test]
    fn an_ipvlan_has_its_own_address_and_goes_at_a_stop() {
        let pair = Pair::new();
        pairs_with_keepalived(&pair, "use_ipvlan ours 192.0.2.11/24 private", "use_ipvlan theirs 192.0.2.12/24");
        assert_eq!(pair.a.sh("ip link show type ipvlan"), "");
        let _daemon = pair.a.start(&quick(150, "use_ipvlan 192.0.2.11"));
        pair.b.loses(VIP);
        assert_eq!(pair.a.instance("A")["master"]["address"], "192.0.2.11");
        pair.a.sh("ip link delete vrrp.51");
        pair.a.gains(VIP);
    }

    #[test]
    fn a_route_may_push_mpls_labels() {
        crate::holdings::are_as_ip_makes_them(&["203.0.113.0/24 encap mpls 100/200 via 192.0.2.9"], &[]);
    }

    #[test]
    fn a_vlan_on_a_bond() {
        let pair = Pair::new();
        for (host, n) in [(&pair.a, 1), (&pair.b, 2), (&pair.client, 9)] {
            host.sh(&format!(
                "ip address flush eth0; ip link set eth0 down; ip link add bond9 up type bond mode active-backup miimon 100
                ip link set eth0 master bond9; ip link add link bond9 name vlan7 up type vlan id 7
                ip address add 192.0.2.{n}/24 dev vlan7"
            ));
        }
        let on_vlan = |priority| quick(priority, "use_vmac").replace("eth0", "vlan7");
        let _server = pair.a.web(80);
        let _daemon = pair.a.start(&on_vlan(150));
        pair.a.gains(VIP);
        pair.b.start_peer(&on_vlan(100)).logs("BACKUP STATE");
        eventually("a serves", || pair.client.fetch(VIP) == "a");
        stays("one master", 2.0, || !pair.b.has(VIP));
        pair.lab.cable(&pair.a, 0, false);
        pair.a.reaches("A", "FAULT");
        pair.b.gains(VIP);
        pair.lab.cable(&pair.a, 0, true);
        pair.b.loses(VIP);
    }
}
