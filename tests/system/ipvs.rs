//! What only IPVS can do.

use std::net::TcpStream;
use std::time::Duration;

use crate::balancing::Farm;
use crate::prelude::*;
use crate::problems;

/// The servers hold the VIP on loopback, and answer the client directly.
fn direct_replies(method: &str, prepare: &str) {
    let Pair { lab, a: director, b: one, client } = Pair::new();
    let two = lab.host("c", &["192.0.2.3/24"]);
    let mut servers = vec![one.web(80), two.web(80)];
    for host in [&one, &two] {
        host.sh(&format!("sysctl -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2; {prepare}"));
    }
    let real = |n: u8| format!("real_server 192.0.2.{n} 80 {{ TCP_CHECK {{ retry 0 }} }}\n");
    let _daemon = director.start(
        &(router(255, "")
            + &format!(
                "virtual_server {VIP} 80 {{\ndelay_loop 0.3\nlb_algo rr\nlb_kind {method}\n{}{}}}",
                real(2),
                real(3)
            )),
    );
    director.gains(VIP);
    eventually("both serve", || client.shares(VIP, 4) == "b=2 c=2");
    assert_eq!(director.status()["dataplane"], "ipvs");
    servers.pop();
    eventually("one serves", || client.shares(VIP, 4) == "b=4");
}

#[test]
fn direct_routing_carries_traffic() {
    direct_replies("DR", "ip address add 192.0.2.100/32 dev lo");
}

#[test]
fn a_directly_routed_server_that_lacks_the_address_is_a_problem() {
    let Pair { lab: _lab, a: director, b: server, client } = Pair::new();
    let _web = server.web(80);
    let service = format!("virtual_server {VIP} 80 {{\nlb_kind DR\nreal_server 192.0.2.2 80 {{ TCP_CHECK }}\n}}");
    let _daemon = director.start(&(router(255, "") + &service));
    director.gains(VIP);
    let address = format!("{VIP}:80").parse().unwrap();
    let connects = || client.within(|| TcpStream::connect_timeout(&address, Duration::from_millis(300))).is_ok();
    eventually("the problem", || !connects() && director.ctl("status").contains("never complete"));
    assert_has(&problems::appears(&director, "no_replies")[1], "add the service's address to lo");
    server.sh("sysctl -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2; ip address add 192.0.2.100/32 dev lo");
    eventually("the cure", || connects() && director.ctl("status").ends_with("No problems.\n"));
}

#[test]
fn tunnelling_carries_traffic() {
    direct_replies(
        "TUN",
        "ip link add name probe type ipip remote 192.0.2.250; ip link set tunl0 up; ip address add 192.0.2.100/32 dev tunl0",
    );
}

#[test]
fn the_schedulers_that_can_deadlock_the_kernel_are_loaded_before_they_are_asked_for() {
    let (_lab, a) = lone();
    let loader = a.read("/proc/sys/kernel/modprobe");
    a.script("/run/loader", &format!("echo \"$2\" >>/run/loaded; exec {} \"$@\"", loader.trim()));
    a.write("/run/loaded", "");
    a.pretend_module_loader("/run/loader");
    let service = |port: u16, scheduler: &str| {
        format!("virtual_server {VIP} {port} {{\nlb_algo {scheduler}\nreal_server 192.0.2.11 80 {{\n}}\n}}\n")
    };
    let _daemon = a.start(&(service(1, "lblc") + &service(2, "lblcr") + &service(3, "rr") + &service(4, "lblc")));
    eventually("the services are in the kernel", || a.sh("ipvsadm -Sn").matches("-r 192.0.2.11").count() == 4);
    let loaded = a.read("/run/loaded");
    let mut schedulers: Vec<&str> = loaded.lines().filter(|module| *module != "ip_vs").collect();
    schedulers.sort_unstable();
    assert_eq!(schedulers, ["ip_vs_lblc", "ip_vs_lblcr"]);
}

#[test]
fn every_option_reaches_the_kernel_and_needs_no_repair() {
    let (_lab, a) = lone();
    let schedulers = ["rr", "wrr", "lc", "wlc", "lblc", "lblcr", "sh", "mh", "dh", "fo", "ovf", "sed", "nq"];
    let mut cases: Vec<_> = schedulers
        .iter()
        .zip(100..)
        .map(|(name, port)| {
            (format!("{VIP} {port}"), format!("lb_algo {name}"), format!("-t {VIP}:{port} -s {name}\n"))
        })
        .collect();
    cases.extend(
        [
            ("192.0.2.100 1", "lvs_sched sh\nsh-port\nsh-fallback", "-s sh -b sh-fallback,sh-port"),
            ("192.0.2.100 2", "lvs_sched mh\nmh-port\nmh-fallback", "-s mh -b mh-fallback,mh-port"),
            ("192.0.2.100 10", "lvs_sched rr\nflag-1\nflag-3", "-s rr -b flag-1,flag-3"),
            ("192.0.2.100 3", "protocol UDP\nops", "-u 192.0.2.100:3 -s wlc -o"),
            ("192.0.2.100 4", "protocol SCTP", "--sctp-service 192.0.2.100:4"),
            (
                "192.0.2.100 5",
                "persistence_timeout 50\npersistence_granularity 255.255.255.0",
                "-p 50 -M 255.255.255.0",
            ),
            (
                "192.0.2.100 6",
                "lvs_method TUN type gue port 6080 csum",
                "-r 192.0.2.2:6 -i -w 1 --tun-type gue --tun-port 6080 --tun-csum",
            ),
            (
                "192.0.2.100 7",
                "real_server 192.0.2.3 7 { lvs_method DR uthreshold 9 lthreshold 4 }",
                "-r 192.0.2.3:7 -g -w 1",
            ),
            (
                "192.0.2.100 8",
                "sorry_server 192.0.2.4\nsorry_server_inhibit\nsorry_server_lvs_method DR",
                "-r 192.0.2.4:8 -g -w 0",
            ),
            ("192.0.2.100 9", "protocol UDP\npersistence_timeout\npersistence_engine sip", "-p 360 --pe sip"),
            ("192.0.2.100 0", "", "-t 192.0.2.100:0 -s wlc -p 360"),
            ("fwmark 9", "ip_family inet6\nlvs_method TUN", "-f 9 -6"),
        ]
        .map(|(service, options, line)| (service.into(), options.into(), line.into())),
    );
    let services: String = cases
        .iter()
        .map(|(service, options, _)| format!("virtual_server {service} {{\n{options}\nreal_server 192.0.2.2 80\n}}\n"))
        .collect();
    a.write(CONFIG, services + "global_defs { lvs_timeouts tcp 77 tcpfin 66 udp 55 }");
    let daemon = a.launch(&format!("keepalived -nlG -f {CONFIG}"));
    // The kernel loads a module for each scheduler. Asking often would take a guest's processor from it.
    wait("the modules are loaded", 240.0, || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        daemon.log().contains("daemon: running") && a.status()["stalled"] == serde_json::json!([])
    });
    let table = a.sh("ipvsadm -Sn");
    cases.iter().for_each(|case| assert_has(&table, &case.2));
    assert_has(&a.sh("ipvsadm -L --timeout"), "77 66 55");
    assert_has(&a.sh("ipvsadm -Ln --thresholds | tr -s ' '"), "192.0.2.3:7 9 4");
    stays("an audit finds nothing", 6.0, || !daemon.log().contains("repaired"));
}

#[test]
fn flushing_happens_only_when_asked_and_dash_i_keeps_the_table() {
    let farm = Farm::new("ipvs");
    farm.director.sh("ipvsadm -A -t 192.0.2.77:80");
    farm.director.start_with(&(farm.config("") + "global_defs { lvs_flush }"), "-I").stop();
    assert!(farm.table().contains("192.0.2.100:80") && !farm.table().contains("192.0.2.77"));
    farm.director.sh("ipvsadm -A -t 192.0.2.77:80");
    farm.director.start(&(farm.config("") + "global_defs { lvs_flush_on_stop }")).stop();
    assert_eq!(farm.table(), "");
}

#[test]
fn connection_synchronisation_follows_the_instance() {
    let pair = Pair::new();
    let service = "virtual_server 192.0.2.100 80 { real_server 192.0.2.9 80 }\n";
    let first = router(150, "lvs_sync_daemon_interface eth0") + service;
    let (master, backup) = settled(
        &pair,
        &first,
        &(router(100, "")
            + service
            + "global_defs { lvs_sync_daemon eth0 inst A id 7 port 9999 ttl 3 group 224.0.0.82 maxlen 1100 }"),
    );
    let runs = |host: &Host, words: &str| {
        eventually(words, || {
            host.sh("ipvsadm -L --daemon").trim().lines().map(|line| line.starts_with(words)).eq([true])
        })
    };
    runs(&pair.a, "master sync daemon (mcast=eth0, syncid=0");
    runs(&pair.b, "backup sync daemon (mcast=eth0, syncid=7, maxlen=1100, group=224.0.0.82, port=9999, ttl=3)");
    master.stop();
    runs(&pair.b, "master sync daemon (mcast=eth0, syncid=7");
    backup.reload(&(router(100, "") + service));
    assert_eq!([&pair.a, &pair.b].map(|host| host.sh("ipvsadm -L --daemon")), ["", ""]);
}

#[test]
fn a_udp_service_sets_nothing_that_would_end_tcp_connections() {
    let (_lab, a) = lone();
    let setting = || a.read("/proc/sys/net/ipv4/vs/expire_nodest_conn");
    let service =
        |protocol: &str| format!("virtual_server {VIP} 53 {{\nprotocol {protocol}\nreal_server 192.0.2.2 53\n}}\n");
    let daemon = a.start(&service("UDP"));
    eventually("it is set for UDP alone", || setting() == "1\n");
    daemon.reload(&(service("UDP") + &service("TCP")));
    eventually("it is restored", || setting() == "0\n");
}

#[test]
fn a_refused_policy_does_not_freeze_the_pool() {
    let (_lab, a) = lone();
    let pool = |more: &str| format!("virtual_server {VIP} 80 {{\nprotocol TCP\n{more}\n}}\n");
    let daemon = a.start(&pool("real_server 192.0.2.2 80"));
    a.write(CONFIG, pool("persistence_timeout 9\npersistence_engine absent\nreal_server 192.0.2.3 80"));
    daemon.signal(SIGHUP);
    daemon.logs("the kernel lacks its scheduler or persistence engine");
    let table = a.sh("ipvsadm -Sn");
    assert!(table.contains("192.0.2.3") && !table.contains("192.0.2.2"), "{table}");
}

mod nft_and_ipvs {
    use super::*;

    #[test]
    fn a_group_under_nftables_ipvs_is_one_service_and_keeps_its_mark() {
        let farm = Farm::new("ipvs");
        let _web = farm.web();
        let group = |name: &str, port: u16| format!("virtual_server_group {name} {{\n192.0.2.100-103 {port}\n}}\n");
        let config = farm
            .config("")
            .replace("lvs_dataplane ipvs", "nftables_ipvs")
            .replace(&format!("virtual_server {VIP} 80"), "virtual_server group web")
            + &group("web", 80);
        let daemon = farm.director.start(&config);
        farm.shares_become("one=4 two=2");
        let table = farm.table();
        assert!(table.starts_with("-A -f 1000 -s wrr\n") && table.lines().count() == 3, "{table}");
        daemon.reload(&format!(
            "virtual_server group first {{ real_server 198.51.100.19 8080 }}\n{}{config}",
            group("first", 81)
        ));
        assert_has(&farm.table(), "-a -f 1001 -r 198.51.100.19:8080");
        farm.director.sh("nft flush ruleset");
        farm.shares_become("one=4 two=2");
        daemon.stop();
        assert_eq!(farm.table() + &farm.director.sh("nft list ruleset"), "");
    }
}
