//! One set of tests for both back ends, with real traffic through a director.

use std::net::UdpSocket;
use std::time::Duration;

use crate::prelude::*;
use crate::problems;

/// A client, a director that has the VIPs, and three servers behind it.
pub struct Farm {
    pub lab: Lab,
    pub client: Host,
    pub director: Host,
    pub hosts: [Host; 3],
    pub dataplane: &'static str,
}

impl Farm {
    pub fn new(dataplane: &'static str) -> Farm {
        let lab = Lab::new();
        let client = lab.host("client", &["192.0.2.9/24 2001:db8::9/64"]);
        let director =
            lab.host("director", &["192.0.2.1/24 192.0.2.100/32 2001:db8::100/64", "198.51.100.1/24 2001:db8:1::1/64"]);
        director.sh("sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
        let hosts = [("one", 11), ("two", 12), ("sorry", 19)]
            .map(|(name, n)| lab.host(name, &["", &format!("198.51.100.{n}/24 2001:db8:1::{n}/64")]));
        hosts.iter().for_each(|host| {
            _ = host.sh("ip route add default via 198.51.100.1; ip route add default via 2001:db8:1::1")
        });
        Farm { lab, client, director, hosts, dataplane }
    }

    /// Servers of weight 2 and 1 on port 8080, each with a TCP check.
    pub fn config(&self, options: &str) -> String {
        let real = |n: u8, weight: u8| {
            format!("real_server 198.51.100.{n} 8080 {{\nweight {weight}\nTCP_CHECK {{ retry 0 }}\n}}\n")
        };
        format!(
            "global_defs {{ lvs_dataplane {} }}\nvirtual_server {VIP} 80 {{\ndelay_loop 0.3\nlb_algo wrr\n{options}\n{}{}}}\n",
            self.dataplane,
            real(11, 2),
            real(12, 1)
        )
    }

    pub fn web(&self) -> [Server; 3] {
        self.hosts.each_ref().map(|host| host.web(8080))
    }

    #[track_caller]
    pub fn shares_become(&self, expected: &str) {
        eventually(expected, || self.client.shares(VIP, 6) == expected);
    }

    /// The kernel's whole table.
    pub fn table(&self) -> String {
        self.director.sh(if self.dataplane == "ipvs" { "ipvsadm -Sn" } else { "nft list ruleset" })
    }

    /// Makes the client's next connections come from another address.
    pub fn client_at(&self, host: u8) {
        self.client.sh(&format!(
            "ip address replace 192.0.2.{host}/32 dev eth0; ip route replace {VIP} dev eth0 src 192.0.2.{host}"
        ));
    }
}

fn servers_leave_and_return_and_the_sorry_server_fills_in(farm: Farm) {
    let [one, two, _sorry] = farm.web();
    let daemon = farm.director.start(&farm.config("sorry_server 198.51.100.19 8080"));
    assert_eq!(farm.client.shares(VIP, 6), "one=4 two=2");
    assert_eq!(farm.director.status()["dataplane"], farm.dataplane);
    drop(one);
    farm.shares_become("two=6");
    drop(two);
    farm.shares_become("sorry=6");
    daemon.reload(&farm.config(""));
    assert_eq!(farm.client.fetch(VIP), "ConnectionRefused");
    daemon.reload(&farm.config("sorry_server 198.51.100.19 8080\nlb_algo rr"));
    let _back = (farm.hosts[0].web(8080), farm.hosts[1].web(8080));
    farm.shares_become("one=3 two=3");
    daemon.reload(&farm.config(""));
    farm.shares_become("one=4 two=2");
    daemon.stop();
    assert_eq!(farm.table(), "");
}

fn ipv6_is_balanced(farm: Farm) {
    let [one, _two, _] = farm.web();
    let config = farm.config("").replace(VIP, VIP6).replace("198.51.100.", "2001:db8:1::");
    let daemon = farm.director.start(&config);
    eventually("weights", || farm.client.shares(VIP6, 6) == "one=4 two=2");
    daemon.reload(&config.replace("wrr", "sh\npersistence_timeout 60\npersistence_granularity 64"));
    assert!(["one=6", "two=6"].contains(&&*farm.client.shares(VIP6, 6)));
    drop(one);
    eventually("the survivor", || farm.client.shares(VIP6, 6) == "two=6");
}

fn a_udp_flow_leaves_a_dead_server(farm: Farm) {
    let mut servers = [0, 1].map(|index| Some(farm.hosts[index].udp(8080)));
    let _daemon =
        farm.director.start(&farm.config("protocol UDP\nconnect_timeout 1").replace("TCP_CHECK {", "UDP_CHECK {"));
    let socket = farm.client.within(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    let ask = || {
        let mut buffer = [0; 16];
        let count = socket.send_to(b"?", endpoint(VIP, 80)).and_then(|_| socket.recv(&mut buffer)).unwrap_or(0);
        ["one", "two"].iter().position(|name| name.as_bytes() == &buffer[..count])
    };
    let mut first = None;
    eventually("an answer", || (first = ask(), first.is_some()).1);
    servers[first.unwrap()] = None;
    eventually("the same socket reaches the other", || ask() == first.map(|first| 1 - first));
}

fn clients_stay_with_their_server_by_hash_or_persistence(farm: Farm) {
    let mut servers = farm.web().map(Some);
    let daemon = farm.director.start(&farm.config("lb_algo sh"));
    let spread = |hosts: std::ops::Range<u8>| {
        let mut seen: Vec<String> = hosts.map(|host| (farm.client_at(host), farm.client.shares(VIP, 3)).1).collect();
        seen.sort();
        seen.dedup();
        seen.join(" ")
    };
    assert_eq!(spread(20..32), "one=3 two=3");
    daemon.reload(&farm.config("lb_algo sh\nsh-port"));
    assert!(farm.client.shares(VIP, 40).contains(' '));
    daemon.reload(&farm.config("lb_algo rr\npersistence_timeout 60"));
    assert_eq!(spread(40..44), "one=3 two=3");
    daemon.reload(&farm.config("lb_algo rr\npersistence_timeout 60\npersistence_granularity 255.255.255.192"));
    let chosen = spread(130..134);
    let index = ["one=3", "two=3"].iter().position(|one| *one == chosen).expect("a whole subnet stays together");
    farm.director.ctl("restart");
    assert_eq!(spread(134..136), chosen);
    servers[index] = None;
    farm.shares_become(["two=6", "one=6"][index]);
}

fn draining_lets_connections_finish(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let daemon = director.start(&farm.config(""));
    director.ctl("disable 198.51.100.12:8080");
    let mut line = farm.client.open_line(VIP);
    assert_eq!((line.ask(), &director.server(1)["in_pool"]), ("one".into(), &false.into()));
    director.ctl("enable 198.51.100.12");
    let mut waiter = director.launch("sh -c 'keepalivedctl drain --wait 198.51.100.11:8080 >/run/progress'");
    director.file_becomes("/run/progress", "198.51.100.11:8080 in 192.0.2.100:80/tcp: drained\n1 connection left\n");
    assert_eq!(farm.client.shares(VIP, 6), "two=6");
    daemon.reload(&farm.config("lb_algo rr"));
    assert_eq!((line.ask(), farm.client.shares(VIP, 6)), ("one".into(), "two=6".into()));
    drop(line);
    assert_eq!(waiter.exit_status(), Some(0));
    director.ctl("enable 198.51.100.11:8080");
    assert_eq!(farm.client.shares(VIP, 6), "one=3 two=3");
}

fn a_flushed_or_edited_table_is_repaired_and_strangers_are_left_alone(farm: Farm) {
    let (stranger, upsets) = match farm.dataplane {
        "ipvs" => (
            "ipvsadm -A -t 192.0.2.77:80",
            [
                "ipvsadm -e -t 192.0.2.100:80 -r 198.51.100.11:8080 -m -w 0; ipvsadm -E -t 192.0.2.100:80 -s sh",
                "ipvsadm -C",
            ],
        ),
        _ => (
            "nft add table ip stranger",
            ["nft list ruleset | sed '1i flush ruleset\ns/100.12/100.19/' | nft -f -", "nft flush ruleset"],
        ),
    };
    let (_servers, daemon) = (farm.web(), farm.director.start(&farm.config("")));
    for upset in upsets {
        let whole = farm.table();
        farm.director.sh(upset);
        wait(upset, 10.0, || farm.table() == whole);
    }
    farm.shares_become("one=4 two=2");
    farm.director.sh(stranger);
    daemon.kill();
    let daemon = farm.director.start(&farm.config("").replace(" 80 {", " 81 {"));
    assert_eq!(farm.client.fetch(VIP), "ConnectionRefused", "the old service is swept");
    daemon.stop();
    assert!(["-A -t 192.0.2.77:80 -s wlc\n", "table ip stranger {\n}\n"].contains(&&*farm.table()), "{}", farm.table());
}

fn groups_and_marks_select_traffic(farm: Farm) {
    let _servers = farm.web();
    farm.director.sh("ip address add 192.0.2.101/32 dev eth0; ip address add 192.0.2.102/32 dev eth0");
    let group = "virtual_server_group G {\n192.0.2.100-101 80\nfwmark 7\n}\n";
    let _daemon = farm.director.start(&(farm.config("").replace("192.0.2.100 80", "group G") + group));
    assert_eq!([VIP, "192.0.2.101"].map(|vip| farm.client.shares(vip, 3)), ["one=2 two=1"; 2]);
    assert_eq!(farm.client.fetch("192.0.2.102"), "ConnectionRefused");
    farm.director.sh(match farm.dataplane {
        "ipvs" => "sysctl -w net.ipv4.fwmark_reflect=0; tc qdisc add dev eth0 ingress; tc filter add dev eth0 ingress protocol ip u32 match ip dst 192.0.2.102 action skbedit mark 7",
        _ => "nft 'table ip marks { chain c { type filter hook prerouting priority mangle; ip daddr 192.0.2.102 mark set 7; }; }'",
    });
    assert_eq!(farm.client.shares("192.0.2.102", 3), "one=2 two=1");
}

fn quorum_alpha_omega_and_inhibit(farm: Farm) {
    let director = &farm.director;
    notebook(director);
    let options = "alpha\nomega\ninhibit_on_failure\nquorum 2\nsorry_server 198.51.100.19 8080\nquorum_up \"/run/note up\"\nquorum_down \"/run/note down\"";
    director.script("/run/server", "echo $1 >>/run/server-notes");
    let config = farm
        .config(options)
        .replace("weight 1", "weight 1\nnotify_up \"/run/server up\"\nnotify_down \"/run/server down\"");
    let (_sorry, daemon) = (farm.hosts[2].web(8080), director.start(&config));
    assert_eq!(farm.client.shares(VIP, 3), "sorry=3");
    director.file_becomes("/run/server-notes", "down\n");
    let _two = farm.hosts[1].web(8080);
    director.file_becomes("/run/server-notes", "down\nup\n");
    assert_eq!(farm.client.shares(VIP, 3), "sorry=3", "a weight of 1 is below the quorum");
    assert_eq!((&director.server(0)["in_pool"], &director.server(0)["weight"]), (&true.into(), &0.into()));
    let _one = farm.hosts[0].web(8080);
    farm.shares_become("one=4 two=2");
    director.file_becomes("/run/notes", "down\nup\n");
    daemon.stop();
    assert_eq!([director.read("/run/notes"), director.read("/run/server-notes")], ["down\nup\ndown\n"; 2]);
}

fn the_case_study(farm: Farm) {
    crate::lab::case_study::play(farm.dataplane, &|_| ());
}

fn a_drain_refuses_no_client_of_a_hashing_scheduler(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let daemon = director.start(&farm.config(""));
    for scheduler in ["sh", "mh"] {
        daemon.reload(&farm.config(&format!("lb_algo {scheduler}")));
        director.ctl("drain 198.51.100.11");
        for host in 20..28 {
            farm.client_at(host);
            assert_eq!(farm.client.fetch(VIP), "two", "{scheduler}");
        }
        director.ctl("enable 198.51.100.11");
        assert!(!farm.table().contains("fallback"));
    }
}

fn a_drain_that_costs_the_quorum_must_be_forced_and_cuts_nothing(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let daemon = director.start(&farm.config("lb_algo rr\nquorum 2\nsorry_server 198.51.100.19 8080"));
    let mut lines = [farm.client.open_line(VIP), farm.client.open_line(VIP)];
    let mut answers = || {
        let mut names = lines.each_mut().map(Line::ask);
        names.sort();
        names
    };
    assert_has(&director.fails(1, "keepalivedctl drain 198.51.100.11"), "would lose its quorum, so nothing was done");
    assert_eq!(farm.client.shares(VIP, 2), "one=1 two=1");
    director.ctl("drain --force 198.51.100.11");
    assert_eq!(farm.client.fetch(VIP), "sorry");
    assert_eq!(answers(), ["one", "two"]);

    director.ctl("enable 198.51.100.11");
    daemon.reload(&farm.config("lb_algo rr"));
    director.ctl("drain 198.51.100.11");
    assert_has(&director.fails(1, "keepalivedctl drain 198.51.100.12"), "would have no server left");
    assert_has(&director.fails(1, "keepalivedctl drain --force --wait --timeout 1 198.51.100.12"), "the time is up");
    assert_eq!(answers(), ["one", "two"]);
}

fn an_only_server_is_drained_with_a_warning_unless_an_address_depends_on_it(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let lone = |options: &str| {
        format!("global_defs {{ lvs_dataplane {} }}\n", farm.dataplane)
            + &format!("virtual_server {VIP} 80 {{\nprotocol TCP\n{options}\nreal_server 198.51.100.11 8080\n}}\n")
    };
    let daemon = director.start(&lone(""));
    let mut line = farm.client.open_line(VIP);
    assert_has(&director.ctl("drain 198.51.100.11"), "WARNING: 192.0.2.100:80/tcp has no server left");
    assert_eq!(line.ask(), "one");
    drop(line);
    assert_has(&director.ctl("drain --wait --timeout 20 198.51.100.11"), "0 connections left");
    director.ctl("enable 198.51.100.11");

    let tracking = quick(100, "track_virtual_server { 192.0.2.100 80 }\nvirtual_ipaddress {\n192.0.2.101\n}");
    let sorry = "sorry_server 198.51.100.19 8080";
    for config in [lone("quorum_down /bin/true"), lone("") + &tracking, lone(&format!("hold_address lo\n{sorry}"))] {
        daemon.reload(&config);
        director.ctl("enable 198.51.100.11");
        assert_has(&director.fails(1, "keepalivedctl drain 198.51.100.11"), "its address may go with that");
        assert_has(&director.ctl("drain --force 198.51.100.11"), "its address may go with that");
    }
    assert!(!director.ctl("status").contains("the sorry server answers"));
    daemon.reload(&lone(sorry));
    assert_has(&director.ctl("drain 198.51.100.11"), "WARNING: 192.0.2.100:80/tcp has only its sorry server left");
}

fn an_operator_s_weight_lasts_until_it_is_undone(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let daemon = director.start(&farm.config(""));
    assert_has(&director.ctl("weight 198.51.100.12:8080 4"), "set to weight 4");
    assert_eq!(farm.client.shares(VIP, 6), "one=2 two=4");
    daemon.stop();
    let daemon = director.start(&farm.config(""));
    daemon.reload(&farm.config("delay_loop 0.4"));
    assert_eq!(farm.client.shares(VIP, 6), "one=2 two=4");
    assert_has(&director.ctl("status"), "4 (set to 4, not 1)");
    assert_has(&director.fails(2, "keepalivedctl weight 198.51.100.12 heavy"), "a number from 0");
    director.ctl("weight 198.51.100.12 0");
    assert_has(&director.ctl("enable 198.51.100.12"), "still has weight 0");
    assert_has(&director.ctl("disable 198.51.100.11"), "WARNING: 192.0.2.100:80/tcp has no server left");
    director.ctl("enable 198.51.100.11");
    director.ctl("weight 198.51.100.12 default");
    assert_eq!(farm.client.shares(VIP, 6), "one=4 two=2");
}

fn traffic_is_counted_for_each_service_and_server(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let _daemon = director.start(&farm.config(""));
    assert_eq!(farm.client.shares(VIP, 6), "one=4 two=2");
    let of_service = || director.status()["services"][0]["totals"].clone();
    eventually("the totals", || of_service()["connections"] == 6 && director.server(0)["totals"]["connections"] == 4);
    for (field, least) in [("packets_in", 18), ("packets_out", 12), ("bytes_in", 1000), ("bytes_out", 700)] {
        assert!((least..4 * least).contains(&of_service()[field].as_u64().unwrap()), "{}", of_service());
    }
    let metric = "keepalived_server_scheduled_total{service=\"192.0.2.100:80/tcp\",server=\"198.51.100.12:8080\"} 2";
    assert_has(&director.ctl("metrics"), metric);
}

fn forwarding_that_is_off_and_a_wrong_return_route_are_problems(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    director.sh("sysctl -w net.ipv4.ip_forward=0");
    let daemon = director.start(&farm.config("lb_algo rr"));
    let [_, remedy] = problems::appears(director, "forwarding_off");
    assert_eq!(farm.client.shares(VIP, 2), "TimedOut=2");
    problems::follow(director, &remedy);
    problems::clears(director);
    stays("nothing else is blamed for those", 6.0, || director.ctl("status").ends_with("No problems.\n"));
    farm.hosts[1].sh("ip route del default");
    assert_eq!(farm.client.shares(VIP, 2), "TimedOut=1 one=1");
    let [text, remedy] = problems::appears(director, "no_replies");
    assert_eq!(text, "server 198.51.100.12:8080 counts as up, but its clients' connections never complete");
    daemon.logs(&format!("{text}; {remedy}"));
    assert_has(&remedy, "route the clients' addresses through this host");
    farm.hosts[1].sh("ip route add default via 198.51.100.1");
    assert_eq!(farm.client.shares(VIP, 2), "one=1 two=1");
    problems::clears(director);
}

fn persistence_lasts_while_a_connection_is_open(farm: Farm) {
    let _servers = farm.web();
    let _daemon = farm.director.start(&farm.config("lb_algo rr\npersistence_timeout 3"));
    let mut line = farm.client.open_line(VIP);
    let first = line.ask();
    stays("the silent connection", 7.0, || farm.director.status()["services"][0]["quorum"] == true);
    assert_eq!(farm.client.fetch(VIP), first);
}

fn a_client_that_has_vanished_does_not_hold_up_a_drain(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let _daemon = director.start(&(farm.config("") + "global_defs { lvs_timeouts tcp 3 }"));
    let mut lines = [farm.client.open_line(VIP), farm.client.open_line(VIP), farm.client.open_line(VIP)];
    assert!(lines.each_mut().map(Line::ask).contains(&"two".into()));
    farm.lab.cable(&farm.client, 0, false);
    assert_has(&director.ctl("drain --wait --timeout 25 198.51.100.12"), "0 connections left");
    // The director's own checks are in the table too.
    let of_clients = format!("ESTABLISHED.*dst={VIP} .*src=198.51.100.12 ");
    assert_eq!(director.sh(&format!("grep -s '{of_clients}' /proc/net/nf_conntrack || true")), "");
}

fn a_drain_waits_for_persistent_clients(farm: Farm) {
    let (_servers, director) = (farm.web(), &farm.director);
    let _daemon = director.start(&farm.config("persistence_timeout 600"));
    let server = if farm.client.fetch(VIP) == "one" { 11 } else { 12 };
    let said = director.fails(1, &format!("keepalivedctl drain --wait --timeout 1 198.51.100.{server}"));
    assert_has(&said, "WARNING: 192.0.2.100:80/tcp is persistent");
}

on_both_back_ends! {
    servers_leave_and_return_and_the_sorry_server_fills_in,
    ipv6_is_balanced,
    a_udp_flow_leaves_a_dead_server,
    clients_stay_with_their_server_by_hash_or_persistence,
    draining_lets_connections_finish,
    a_flushed_or_edited_table_is_repaired_and_strangers_are_left_alone,
    groups_and_marks_select_traffic,
    quorum_alpha_omega_and_inhibit,
    the_case_study,
    traffic_is_counted_for_each_service_and_server,
    forwarding_that_is_off_and_a_wrong_return_route_are_problems,
    persistence_lasts_while_a_connection_is_open,
    a_client_that_has_vanished_does_not_hold_up_a_drain,
    a_drain_waits_for_persistent_clients,
    a_drain_refuses_no_client_of_a_hashing_scheduler,
    a_drain_that_costs_the_quorum_must_be_forced_and_cuts_nothing,
    an_only_server_is_drained_with_a_warning_unless_an_address_depends_on_it,
    an_operator_s_weight_lasts_until_it_is_undone,
}
