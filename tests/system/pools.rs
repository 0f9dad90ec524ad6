//! How servers enter a pool, and stand in for one another.

use std::io::{Read, Write};
use std::time::Duration;

use crate::balancing::Farm;
use crate::prelude::*;

fn a_server_returns_only_after_its_rise(farm: Farm) {
    let [one, _two, _] = farm.web();
    let _daemon = farm.director.start(&farm.config("delay_loop 1000\nwarmup 0\nrise 3"));
    eventually("the first checks", || [0, 1].iter().all(|&index| farm.director.server(index)["health"] == "UP"));
    drop(one);
    farm.director.fails(1, "keepalivedctl check 198.51.100.11");
    let _back = farm.hosts[0].web(8080);
    for to_go in [2, 1] {
        farm.director.ctl("check 198.51.100.11");
        assert_has(&farm.director.ctl("status"), &format!("DOWN, rising ({to_go} to go)"));
        assert_eq!(farm.client.shares(VIP, 6), "two=6");
    }
    farm.director.ctl("check 198.51.100.11");
    assert_eq!(farm.client.shares(VIP, 6), "one=4 two=2");
}

fn a_backup_serves_while_the_others_lack_their_quorum(farm: Farm) {
    let ([one, two, _sorry], director) = (farm.web(), &farm.director);
    notebook(director);
    let options = "sorry_server 198.51.100.19 8080\nquorum_down \"/run/note down\"";
    let daemon = director.start(&farm.config(options).replace("weight 1", "backup"));
    assert_eq!(farm.client.shares(VIP, 6), "one=6");
    drop(one);
    farm.shares_become("two=6");
    assert_has(&director.ctl("status"), "ON BACKUP SERVERS");
    daemon.crash();
    let mut line = farm.client.open_line(VIP);
    assert_eq!(line.ask(), "two");
    let one = farm.hosts[0].web(8080);
    farm.shares_become("one=6");
    assert_eq!(line.ask(), "two");
    assert_eq!(director.read("/run/notes"), "");
    drop(two);
    eventually("it is checked meanwhile", || director.ctl("status").contains("DOWN, backup"));
    drop(one);
    farm.shares_become("sorry=6");
    director.file_becomes("/run/notes", "down\n");
}

fn a_returning_server_starts_slowly_even_under_rr(farm: Farm) {
    let [one, _two, _] = farm.web();
    let config =
        |seconds: u32| farm.config(&format!("lb_algo rr\nslow_start {seconds}")).replace("weight 2", "weight 1");
    let daemon = farm.director.start(&config(9000));
    assert_eq!(farm.client.shares(VIP, 6), "one=3 two=3");
    drop(one);
    farm.shares_become("two=6");
    let _back = farm.hosts[0].web(8080);
    eventually("a tenth", || farm.client.shares(VIP, 11) == "one=1 two=10");
    assert_has(&farm.director.ctl("status"), "1 (slow start, 10%)");
    daemon.reload(&config(6));
    farm.director.ctl("disable 198.51.100.11");
    farm.director.ctl("enable 198.51.100.11");
    let mut percents = Vec::new();
    eventually("it is over", || {
        farm.director.server(0)["slow_start_percent"].as_u64().map(|now| percents.push(now)).is_none()
    });
    percents.dedup();
    assert!(percents.len() > 2 && percents.is_sorted(), "{percents:?}");
    eventually("equal shares", || farm.client.shares(VIP, 4) == "one=2 two=2");
}

fn clients_reach_only_the_primary_of_two_redis_servers(farm: Farm) {
    let (client, [one, two, _]) = (&farm.client, &farm.hosts);
    let redis = format!(
        "{} --port 8080 --dir /run --requirepass hunter2 --masterauth hunter2",
        peer_program("usr/bin/redis-server")
    );
    let _servers = [one.launch(&redis), two.launch(&format!("{redis} --replicaof 198.51.100.11 8080"))];
    let cli = |host: &Host, words: &str| {
        let command = format!("{} -e --no-auth-warning -a hunter2 {words}", peer_program("usr/bin/redis-cli"));
        host.try_sh(&command).status.success()
    };
    let steps =
        r#"send "AUTH hunter2\r\n" expect +OK send "INFO replication\r\nQUIT\r\n" expect_regex "role:master\r""#;
    let daemon = farm.director.start(&farm.config("alpha").replace("retry 0", &format!("retry 0 {steps}")));
    let writes_work_with = |healths: [&str; 2]| {
        eventually("the primary is found", || {
            [0, 1].map(|index| farm.director.server(index)["health"].clone()) == healths
        });
        eventually("every write succeeds", || (0..3).all(|_| cli(client, &format!("-h {VIP} -p 80 SET key value"))));
    };
    writes_work_with(["UP", "DOWN"]);
    eventually("the cause", || farm.director.ctl("status").contains("role:slave"));
    assert!(cli(two, "-p 8080 REPLICAOF NO ONE") && cli(one, "-p 8080 REPLICAOF 198.51.100.12 8080"));
    writes_work_with(["DOWN", "UP"]);
    let shown = daemon.log()
        + &farm.director.sh(&format!("keepalivedctl check 198.51.100.12; keepalived -t --json -f {CONFIG}"));
    assert!(!shown.contains("hunter2"), "{shown}");
}

fn a_server_that_refuses_the_method_gets_no_clients(farm: Farm) {
    let _two = farm.hosts[1].web(8080);
    let _one = Server::tcp(farm.hosts[0].listen(8080), |mut stream| {
        let mut request = [0; 1024];
        _ = stream.read(&mut request);
        let status = if request.starts_with(b"OPTIONS ") { 405 } else { 200 };
        _ = write!(stream, "HTTP/1.0 {status} X\r\n\r\none");
    });
    let config =
        |method: &str| farm.config("").replace("TCP_CHECK {", &format!("HTTP_GET {{ method {method} url {{ path / }}"));
    let daemon = farm.director.start(&config("OPTIONS"));
    farm.shares_become("two=6");
    daemon.reload(&config("HEAD"));
    farm.shares_become("one=4 two=2");
}

fn a_pool_without_its_quorum_sends_clients_to_the_peer(farm: Farm) {
    let ([one, two, _], director) = (farm.web(), &farm.director);
    director.sh("ip address delete 192.0.2.100/32 dev eth0");
    let peer = farm.lab.host("peer", &["192.0.2.2/24"]);
    let config =
        |weight: &str| farm.config("") + &quick(150, &format!("track_virtual_server {{\n{VIP} 80 {weight}\n}}"));
    let daemon = director.start(&config(""));
    farm.shares_become("one=4 two=2");
    let _peer = (peer.web(80), peer.start_peer(&quick(100, "")));
    daemon.crash();
    assert!(!daemon.log().contains("FAULT"));
    drop((one, two));
    farm.shares_become("peer=6");
    assert_has(&director.ctl("status"), "tracked virtual_server 192.0.2.100:80 lacks its quorum");
    daemon.reload(&config("weight -60"));
    assert_eq!(director.instance("A")["effective_priority"], 90);
    let _back = farm.hosts[1].web(8080);
    farm.shares_become("two=6");
}

on_both_back_ends! {
    a_pool_without_its_quorum_sends_clients_to_the_peer,
    a_server_that_refuses_the_method_gets_no_clients,
    clients_reach_only_the_primary_of_two_redis_servers,
    a_returning_server_starts_slowly_even_under_rr,
    a_backup_serves_while_the_others_lack_their_quorum,
    a_server_returns_only_after_its_rise,
}

fn snat_serves_neighbours_and_servers_with_no_route_back(farm: Farm) {
    let (director, neighbour) = (&farm.director, &farm.hosts[2]);
    let (_one, two) = (farm.hosts[0].web(8080), farm.hosts[1].web(8081));
    farm.hosts[0].sh("ip route delete default; ip -6 route delete default");
    let service = |address: &str, port: u16, server: &str, options: &str| {
        format!("virtual_server {address} {port} {{\nprotocol TCP\nlb_algo rr\n{options}\nreal_server {server}\n}}\n")
    };
    let config = format!("global_defs {{ lvs_dataplane {} }}\n", farm.dataplane)
        + &service(VIP, 80, "198.51.100.11 8080", "snat")
        + &service(VIP6, 80, "2001:db8:1::11 8080", "snat")
        + &service(VIP, 81, "198.51.100.12 8081", "");
    let daemon = director.start(&config);
    let all_are_served =
        || [&farm.client, neighbour].iter().all(|host| [VIP, VIP6].iter().all(|vip| host.fetch(vip) == "one"));
    eventually("snat", all_are_served);
    assert_has(&director.ctl("status"), "rr, snat");
    farm.client.get(endpoint(VIP, 81), "/", Duration::from_secs(9)).unwrap();
    assert_eq!(two.clients.lock().unwrap()[0].ip().to_canonical().to_string(), "192.0.2.9");
    crate::nftables::keeps_a_busy_connection_through_flushes(&farm);
    eventually("snat again", all_are_served);
    director.write(CONFIG, config.replace("snat", ""));
    assert_has(&director.ctl("reload --dry-run"), "effect: 192.0.2.100:80/tcp: without snat");
    director.sh("nft flush ruleset");
    eventually("the repair", all_are_served);
    // They are listed in the order of their making. A flow that was balanced with no snat yet would stay so.
    assert!(director.sh("nft list tables | grep -v anchor").starts_with("table inet keepalived_snat"));
    daemon.stop();
    assert_eq!(director.sh("nft list tables; grep -s 1 /proc/sys/net/ipv4/vs/conntrack || true"), "");
}

#[test]
fn snat_with_nftables() {
    snat_serves_neighbours_and_servers_with_no_route_back(Farm::new("nftables"));
}

mod nft_and_ipvs {
    #[test]
    fn snat_with_ipvs() {
        super::snat_serves_neighbours_and_servers_with_no_route_back(super::Farm::new("ipvs"));
    }
}
