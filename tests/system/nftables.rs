//! What only the nftables back end has to get right.

use std::net::UdpSocket;
use std::time::Duration;

use crate::balancing::Farm;
use crate::prelude::*;
use crate::problems;

#[test]
fn nftables_says_what_it_cannot_do_and_runs_the_rest() {
    let farm = Farm::new("nftables");
    let direct = "virtual_server 192.0.2.100 81 { lb_kind DR real_server 198.51.100.11 81 }";
    let (_servers, daemon) = (farm.web(), farm.director.start(&(farm.config("lb_algo lc") + direct)));
    daemon.logs("uses wrr, because nftables has no scheduler 'lc'");
    assert_has(
        &farm.director.ctl("status"),
        "ERROR: virtual server 192.0.2.100:81/tcp does not run, because DR needs IPVS",
    );
    assert_eq!(farm.client.shares(VIP, 6), "one=4 two=2");
    assert!(["one", "two"].contains(&&*farm.director.fetch(VIP)), "the director can use its own service");
    farm.director.write("/run/saved", farm.table());
    farm.director.sh("nft -c -f /run/saved");
}

/// One UDP flow.
struct Flow(UdpSocket, u16);

impl Flow {
    fn to_port(host: &Host, port: u16) -> Flow {
        let socket = host.within(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        Flow(socket, port)
    }

    fn ask(&self) -> String {
        let mut buffer = [0; 16];
        let count = self.0.send_to(b"?", endpoint(VIP, self.1)).and_then(|_| self.0.recv(&mut buffer)).unwrap_or(0);
        String::from_utf8_lossy(&buffer[..count]).into_owned()
    }
}

fn firewall(director: &Host, input: &str, forward: &str) {
    let established = "ct state established,related accept";
    director.sh(&format!(
        "nft 'table inet filter {{ chain in {{ type filter hook input priority 0; {input}; }}; \
        chain through {{ type filter hook forward priority 0; {established}; {forward}; }}; }}'"
    ));
}

#[test]
fn every_kind_of_service_can_be_saved_and_loaded_by_nft() {
    let farm = Farm::new("nftables");
    let _servers = (farm.web(), farm.hosts[0].web(80));
    let service = |selector: &str, options: &str, servers: [&str; 2]| {
        format!(
            "virtual_server {selector} {{\nlb_algo rr\n{options}\nreal_server {}\nreal_server {}\n}}\n",
            servers[0], servers[1]
        )
    };
    let config = farm.config("persistence_timeout 60")
        + &service("2001:db8::100 80", "persistence_granularity 64", ["2001:db8:1::11 8080", "2001:db8:1::12 8081"])
        + &service("192.0.2.101", "persistence_granularity 255.255.255.0", ["198.51.100.11", "198.51.100.12"])
        + &service("fwmark 7", "persistence_timeout 9", ["198.51.100.11", "198.51.100.12 8080"])
        + &service("192.0.2.100 53", "protocol UDP\nlb_algo sh", ["198.51.100.11 53", "198.51.100.12 53"]);
    farm.director.sh("ip address add 192.0.2.101/32 dev eth0");
    let daemon = farm.director.start(&config);
    eventually("IPv6", || farm.client.fetch(VIP6) == "one");
    assert_eq!(["192.0.2.101", VIP, VIP6].map(|address| farm.client.shares(address, 3)), ["one=3"; 3]);
    farm.director.ctl("disable 2001:db8:1::11");
    let _other_port = farm.hosts[1].web(8081);
    eventually("the client moves, port and all", || farm.client.shares(VIP6, 3) == "two=3");
    farm.director.write("/run/saved", farm.table());
    farm.director.sh("unshare --net nft -f /run/saved");
    daemon.reload(&farm.config(""));
    assert!(!daemon.log().contains("error") && !farm.table().contains("mark"), "{}", farm.table());
}

#[test]
fn a_flush_of_the_ruleset_is_mended_before_the_audit_with_connections_kept() {
    let farm = Farm::new("nftables");
    let (_servers, daemon) = (farm.web(), farm.director.start(&farm.config("")));
    let mut line = farm.client.open_line(VIP);
    let server = line.ask();
    // The audit alone would need 50 s for these.
    eventually("ten repairs", || {
        if farm.table().contains("dnat ip to") {
            farm.director.sh("nft flush ruleset");
        }
        daemon.log().matches("was repaired").count() >= 10
    });
    farm.shares_become("one=4 two=2");
    assert_eq!(line.ask(), server);
}

/// Asks on one connection with no pause, while the firewall is reloaded again and again.
pub fn keeps_a_busy_connection_through_flushes(farm: &Farm) {
    let mut line = farm.client.open_line(VIP);
    let server = line.ask();
    std::thread::scope(|scope| {
        let flushes = scope.spawn(|| farm.director.sh("for _ in 1 2 3 4 5; do nft flush ruleset; sleep 0.3; done"));
        while !flushes.is_finished() {
            assert_eq!(line.ask(), server);
        }
    });
}

#[test]
fn a_busy_connection_outlives_a_flush_and_a_saved_ruleset_still_loads() {
    let farm = Farm::new("nftables");
    let (_servers, daemon) = (farm.web(), farm.director.start(&farm.config("")));
    keeps_a_busy_connection_through_flushes(&farm);
    farm.shares_become("one=4 two=2");
    let tables = || farm.director.sh("nft list tables | sort");
    let before = tables();
    farm.director.sh("nft list ruleset | sed '1i flush ruleset' | nft -f -");
    assert_eq!(tables(), before);
    let anchor = || farm.director.sh("nft -a list ruleset | grep _anchor");
    let first = anchor();
    daemon.restart();
    daemon.crash();
    assert_eq!(anchor(), first, "it has been made again, so there was a moment with none");
    keeps_a_busy_connection_through_flushes(&farm);
    daemon.reload("global_defs { lvs_dataplane nftables }");
    eventually("nothing stays without services", || tables().is_empty());
}

#[test]
fn a_udp_flow_that_began_while_the_address_was_away_is_served_and_others_stay() {
    let farm = Farm::new("nftables");
    let _servers = [0, 1].map(|index| farm.hosts[index].udp(8080));
    let service = |selector: &str, servers: &str| {
        format!("virtual_server {selector} {{\nprotocol UDP\nlb_algo rr\n{servers}\n}}\n")
    };
    let config = service("192.0.2.100 80", "real_server 198.51.100.11 8080\nreal_server 198.51.100.12 8080")
        + &service("192.0.2.100", "real_server 198.51.100.18\nreal_server 198.51.100.19")
        + "global_defs { lvs_dataplane nftables }";
    let _daemon = farm.director.start(&config);
    let steady = Flow::to_port(&farm.client, 80);
    assert_eq!(steady.ask(), "one");
    farm.director.ctl("disable 198.51.100.19");
    stays("another service's change moves nothing", 1.0, || steady.ask() == "one");

    farm.director.sh("ip address del 192.0.2.100/32 dev eth0; ip route add 192.0.2.100 via 198.51.100.19");
    let early = Flow::to_port(&farm.client, 80);
    assert_eq!(early.ask(), "");
    farm.director.sh("ip address add 192.0.2.100/32 dev eth0");
    eventually("it is served", || early.ask() == "two");
}

#[test]
fn a_mark_leaves_routed_traffic_alone() {
    let farm = Farm::new("nftables");
    let _servers = (farm.web(), farm.hosts[2].web(80));
    farm.client.sh("ip route add default via 192.0.2.1");
    farm.director
        .sh("nft 'table ip m { chain c { type filter hook prerouting priority mangle; tcp dport 80 mark set 7; }; }'");
    let _daemon = farm.director.start(&farm.config("").replace("192.0.2.100 80", "fwmark 7"));
    assert_eq!([farm.client.fetch("198.51.100.19"), farm.client.shares(VIP, 3)], ["sorry", "one=2 two=1"]);
    assert_eq!(farm.director.server(0)["totals"]["connections"], 2);
}

#[test]
fn a_firewall_that_drops_what_is_forwarded_is_a_problem() {
    for closing in ["policy drop", "counter drop"] {
        let farm = Farm::new("nftables");
        firewall(&farm.director, "policy accept", closing);
        let (_servers, daemon) = (farm.web(), farm.director.start(&farm.config("")));
        daemon.logs("the firewall's chain 'inet filter through' drops what nftables forwards");
        assert_eq!(farm.client.fetch(VIP), "TimedOut");
        problems::follow(&farm.director, &problems::appears(&farm.director, "firewall_drop")[1]);
        farm.shares_become("one=4 two=2");
        problems::clears(&farm.director);
    }
}

#[test]
fn an_input_allow_list_that_is_bypassed_is_a_problem() {
    let farm = Farm::new("nftables");
    firewall(&farm.director, "policy drop; ct state established accept; ip saddr 192.0.2.20 accept", "policy accept");
    let (_servers, _daemon) = (farm.web(), farm.director.start(&farm.config("")));
    let [_, remedy] = problems::appears(&farm.director, "firewall_bypass");
    let rule = remedy.split('\'').nth(1).unwrap().replace("ALLOWED", "192.0.2.20");
    farm.director.sh(&format!("nft add rule inet filter through {rule}"));
    assert_eq!(farm.client.fetch(VIP), "TimedOut");
    farm.client_at(20);
    farm.shares_become("one=4 two=2");
    problems::clears(&farm.director);
}

/// In a user namespace the send buffer cannot be raised past `wmem_max`.
#[test]
fn a_small_send_buffer_takes_a_large_table_and_a_service_that_cannot_fit_blocks_no_other() {
    let host = Host::new("a");
    let buffer: usize =
        2 * std::fs::read_to_string("/proc/sys/net/core/wmem_max").unwrap().trim().parse::<usize>().unwrap();
    // A server's rule takes between 300 and 600 bytes.
    let servers = |count: usize| format!("~SEQ(N,1,{count}) real_server 203.0.113.1 ${{N}}\n");
    let service = |port: usize, count| {
        format!("virtual_server {VIP} {port} {{\nprotocol TCP\nlb_algo rr\n{}}}\n", servers(count))
    };
    let config: String =
        (1..=3).map(|port| service(port, buffer / 800)).collect::<String>() + &service(4, buffer / 300);
    host.write(CONFIG, config + "global_defs { lvs_dataplane nftables }");
    let daemon = host.launch(&format!("unshare --user --map-root-user --net keepalived -nlG -f {CONFIG}"));
    wait("it runs", 120.0, || daemon.log().contains("raise net.core.wmem_max"));
    // While the writer is busy, the status says so in place of its errors.
    let mut refused = [false; 4];
    wait("the writer answers", 60.0, || {
        let status = host.status();
        refused = [0, 1, 2, 3].map(|place| status["services"][place]["error"].is_string());
        refused.contains(&true)
    });
    daemon.signal(SIGTERM);
    assert_eq!(refused, [false, false, false, true]);
}

/// The ruleset's generation, which counts transactions.
fn transactions(host: &Host) -> u32 {
    use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};
    use std::io::{Read, Write};
    // A netlink header and a netfilter header. The reply's first attribute is the number.
    const HEADERS: usize = 20;
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETGEN) as u16;
    let flags = libc::NLM_F_REQUEST as u16;
    let request = [&(HEADERS as u32).to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 12]].concat();
    let open = || socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkNetFilter);
    let mut netlink = std::fs::File::from(host.within(open).unwrap());
    netlink.write_all(&request).unwrap();
    let mut reply = [0; HEADERS + 8];
    netlink.read_exact(&mut reply).unwrap();
    u32::from_be_bytes(*reply.last_chunk().unwrap())
}

/// The kernel may run nothing else on the processor during one, so a large one delays adverts.
#[test]
fn large_changes_are_made_in_several_transactions() {
    let host = Host::new("a");
    let service = "virtual_server 192.0.2.100 80 {\nprotocol TCP\nlb_algo rr\npersistence_timeout 600\n\
        real_server 203.0.113.1 80\nreal_server 203.0.113.2 80\n}\nglobal_defs { lvs_dataplane nftables }\n";
    let daemon = host.start(service);
    let clients: Vec<String> = (0..50_000).map(|n| format!("10.0.{}.{} : 203.0.113.1", n / 256, n % 256)).collect();
    let map = host.sh("nft list maps | awk '/map .*servers4/ { printf $2 }'");
    host.write("/run/clients", format!("add element inet keepalived_lvs {map} {{ {} }}\n", clients.join(", ")));
    host.sh("nft -f /run/clients");

    let before = transactions(&host);
    host.ctl("disable 203.0.113.1");
    let after_forgetting = transactions(&host);
    assert!(after_forgetting - before > 12, "{before} to {after_forgetting}");

    let servers = "~SEQ(N,1,100) real_server 203.0.113.1 ${N}";
    let large = (1..=200).map(|port| format!("virtual_server 192.0.2.101 {port} {{\nlb_algo rr\n{servers}\n}}\n"));
    daemon.reload(&(large.collect::<String>() + service));
    let after_growing = transactions(&host);
    assert!(after_growing - after_forgetting > 12, "{after_forgetting} to {after_growing}");
}

#[test]
fn a_service_that_cannot_run_is_told_refuses_a_reload_and_keeps_its_address_away() {
    let (_lab, a) = lone();
    let routers = quick(100, "")
        + &renamed(&quick(100, "virtual_ipaddress { 192.0.2.101 }"), "B", 52)
        + "global_defs { lvs_dataplane nftables }\n";
    let direct = routers.clone() + "virtual_server 192.0.2.100 80 { lb_kind DR real_server 192.0.2.2 80 }";
    let daemon = a.start(&direct);
    a.gains("192.0.2.101");
    assert_has(a.instance("A")["cause"].as_str().unwrap(), "DR needs IPVS");
    assert!(!a.has(VIP));
    daemon.reload(&direct.replace("priority 100", "priority 90"));
    assert_has(&problems::appears(&a, "service_error")[1], "'lb_kind NAT'");
    daemon.reload(&direct.replace("lb_kind DR", "lb_kind NAT"));
    a.gains(VIP);
    a.write(CONFIG, &direct);
    for command in ["reload --dry-run", "reload"] {
        assert_has(&a.fails(1, &format!("keepalivedctl {command}")), "the running configuration stays");
    }
    assert!(a.has(VIP));

    a.write(CONFIG, direct.replace("lvs_dataplane nftables", ""));
    let without_ipvs = format!(
        "mount -t tmpfs none /proc; [ ! -d /lib/modules ] || mount -t tmpfs none /lib/modules; keepalived -t -f {CONFIG}"
    );
    assert_has(&a.fails(5, &format!("unshare --mount sh -c '{without_ipvs}'")), "DR needs IPVS");
}
