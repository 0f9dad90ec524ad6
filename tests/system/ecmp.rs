//! Three directors behind a router, as the example has them, with BIRD.

use crate::prelude::*;

const ADDRESS: &str = "203.0.113.80";
const ROUTER: &str = "router id 192.0.2.254;
            protocol device { }
            protocol kernel { ipv4 { export all; }; merge paths on; }
            protocol bgp { local as 64496; neighbor range 192.0.2.0/24 as 64512; ipv4 { import all; export none; }; }";

fn start_bird(host: &Host, config: &str) -> Daemon {
    host.write("/run/bird.conf", config);
    host.launch(&format!("{} -f -c /run/bird.conf -s /run/bird.ctl", peer_program("usr/sbin/bird")))
}

mod ipvs {
    use super::*;

    #[test]
    fn losing_one_of_three_directors_breaks_no_connection() {
        let lab = Lab::new();
        let router = lab.host("router", &["192.0.2.254/24", "198.51.100.1/24"]);
        router.sh("sysctl -w net.ipv4.ip_forward=1 net.ipv4.fib_multipath_hash_policy=1");
        let behind = |name: &str, lans: &[&str], gateway: &str| {
            let host = lab.host(name, lans);
            host.sh(&format!("sysctl -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2; ip route add default via {gateway}"));
            host
        };
        let client = behind("client", &["", "198.51.100.9/24"], "198.51.100.1");
        let servers =
            [("one", 11), ("two", 12)].map(|(name, n)| behind(name, &[&format!("192.0.2.{n}/24")], "192.0.2.254"));
        let _web =
            servers.each_ref().map(|host| (host.sh(&format!("ip address add {ADDRESS}/32 dev lo")), host.web(80)));
        let directors = [1, 2, 3].map(|n| behind(&format!("d{n}"), &[&format!("192.0.2.{n}/24")], "192.0.2.254"));
        let _bird = start_bird(&router, ROUTER);
        // A guest is slow, so a session gets longer.
        let bird = include_str!("../../etc/examples/active-directors.bird").replace("time 3", "time 9");
        let _daemons = directors.each_ref().map(|host| {
            (host.start(include_str!("../../etc/examples/active-directors.conf")), start_bird(host, &bird))
        });
        let paths_become = |count: usize| {
            eventually("the routes", || router.sh(&format!("ip route show {ADDRESS}")).matches("via").count() == count);
        };
        paths_become(3);
        let mut lines: Vec<Line> = (0..40).map(|_| client.open_line(ADDRESS)).collect();
        let mut answers = || lines.iter_mut().map(Line::ask).collect::<Vec<_>>();
        let before = answers();
        assert!(before.contains(&"one".into()) && before.contains(&"two".into()));
        assert!(directors.iter().all(|host| host.sh("ipvsadm -Lnc").contains("ESTABLISHED")));
        lab.cable(&directors[0], 0, false);
        paths_become(2);
        assert_eq!(answers(), before);
        directors[1].ctl("yield --all");
        paths_become(1);
        assert_eq!(answers(), before);
    }
}
