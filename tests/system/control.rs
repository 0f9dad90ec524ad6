//! keepalivedctl, and metrics.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::prelude::*;

const SERVICE: &str = "virtual_server 192.0.2.100 80 {\nlb_algo wrr\ndelay_loop 0.2\nreal_server 127.0.0.1 81 { TCP_CHECK { retry 0 } }\nreal_server 127.0.0.1 82 { HTTP_GET { url { path / } } }\n}\n";

#[test]
fn status_events_and_check_say_what_and_why() {
    let pair = Pair::new();
    let _server = pair.b.web(82);
    let (master, _backup) = settled(&pair, &quick(150, "advert_int 0.4"), &(quick(100, "") + SERVICE));
    eventually("verdicts", || pair.b.server(0)["health"] == "DOWN" && pair.b.server(1)["health"] == "UP");
    let screen = pair.b.ctl("status").split_whitespace().collect::<Vec<_>>().join(" ");
    for words in [
        "A BACKUP",
        "100 192.0.2.1 (150)",
        "another advert interval (0.4 s)",
        "127.0.0.1:81 DOWN out 0",
        "ms connection refused",
        "127.0.0.1:82 UP 1",
    ] {
        assert_has(&screen, words);
    }
    assert_has(&pair.b.ctl("check 127.0.0.1 82"), "expected: status 200-299 from /\n  got:      status 200");
    assert_has(
        &pair.b.fails(1, "keepalivedctl check 127.0.0.1:81"),
        "expected: a connection\n  got:      connection refused",
    );
    assert_has(&pair.b.fails(1, "keepalivedctl drain 127.0.0.2"), "choose from 127.0.0.1:81, 127.0.0.1:82");
    assert_has(&pair.b.fails(1, "keepalivedctl yield Z"), "no instance or group 'Z'; choose from A");
    assert_has(&pair.b.ctl("events"), "server 127.0.0.1:81 is DOWN: TCP_CHECK: connection refused");
    let _follower = pair.b.launch("sh -c 'keepalivedctl events --follow >/run/followed'");
    eventually("the history", || pair.b.read("/run/followed").contains("INIT -> BACKUP"));
    master.stop();
    eventually("the news", || pair.b.read("/run/followed").contains("A: BACKUP -> MASTER: master 192.0.2.1 resigned"));
}

#[test]
fn status_explains_a_misconfigured_pair() {
    let pair = Pair::new();
    let base = "authentication { auth_type PASS auth_pass hunter2 }\n";
    let _ours = pair.a.start(&router(100, base));
    let other = pair.b.start(&router(255, ""));
    for (extra, words) in [
        ("authentication { auth_pass hunter3 }", "another password"),
        ("advert_int 2", "another advert interval (2 s)"),
        ("version 3", "another VRRP version (3)"),
        ("priority 254\nvirtual_ipaddress { 192.0.2.101 192.0.2.102 }", "another address list (2 addresses)"),
    ] {
        other.reload(&router(255, &format!("{base}{extra}")));
        eventually(words, || pair.a.ctl("status").contains(&format!("MISMATCH: 192.0.2.2 sends VRID 51 with {words}")));
        assert!(!(pair.a.ctl("status --json") + &pair.a.read("/run/log")).contains("hunter"));
    }
    other.reload(&router(255, base));
    eventually("it clears", || pair.a.instance("A")["mismatch"].is_null());
}

#[test]
fn a_yield_moves_the_group_lasts_and_still_leaves_a_master() {
    let pair = Pair::new();
    let (a, b) = (&pair.a, &pair.b);
    let config = |priority| {
        quick(priority, "")
            + &renamed(&quick(priority, "virtual_ipaddress { 192.0.2.101 }"), "B", 52)
            + "vrrp_sync_group G { group { A B } }\n"
            + SERVICE
    };
    let (mut daemon, peer) = settled(&pair, &config(150), &config(100));
    a.ctl("yield B");
    a.ctl("drain 127.0.0.1:82");
    assert!(!a.has(VIP) && !a.has("192.0.2.101"));
    b.gains(VIP);
    for upset in ["reload", "restart", "crash", "kill"] {
        match upset {
            "crash" => send_signal(daemon.worker(), SIGKILL),
            "kill" => daemon = (daemon.kill(), a.start(&config(150))).1,
            command => _ = a.ctl(command),
        }
        stays(upset, 1.6, || !a.has(VIP));
        assert_eq!((&a.instance("A")["yielded"], &a.server(1)["admin"]), (&true.into(), &"drained".into()), "{upset}");
    }
    peer.stop();
    a.gains(VIP);
    let peer = b.start(&config(100));
    a.loses(VIP);
    peer.stop();
    a.gains(VIP);
    let _peer = b.start(&config(100).replace("priority", "nopreempt\npriority"));
    assert_has(&a.ctl("yield G"), "the master is 192.0.2.2");
    assert_has(&a.ctl("resume --all"), "A: resumed, MASTER");
}

#[test]
fn restart_runs_the_new_binary_and_nobody_notices() {
    let pair = Pair::new();
    let a = &pair.a;
    notebook(a);
    let install = format!("cp {}/keepalived /run/new; mv /run/new /run/keepalived.bin", programs().display());
    a.sh(&install);
    let hooks = "notify /run/note\ntrack_script { s }";
    let service = SERVICE
        .replace("TCP_CHECK", "notify_down \"/run/note down\" TCP_CHECK")
        .replace("lb_algo", "quorum_up \"/run/note quorum\"\nlb_algo");
    let rest = "vrrp_script s { script /bin/true timeout 10 }\nvrrp_sync_group G { group { A } notify /run/note }\nglobal_defs { startup_script \"/run/note startup\" }";
    let (_server, daemon) = (a.web(82), a.start_as("/run/keepalived.bin", &(quick(150, hooks) + &service + rest), ""));
    eventually("it has settled", || a.read("/run/notes").lines().count() == 7);
    let _backup = pair.b.start(&quick(100, ""));
    let (notes, rules, since) = (a.read("/run/notes"), a.sh("nft -a list ruleset"), a.instance("A")["since"].clone());

    a.sh("echo junk >/run/new; chmod +x /run/new; mv /run/new /run/keepalived.bin");
    assert_has(&a.fails(1, "keepalivedctl restart"), "nothing was restarted");
    a.sh(&install);
    assert_has(&a.ctl("restart"), "restarted");
    assert_eq!(
        a.sh(&format!("readlink /proc/{}/exe /proc/{}/exe", daemon.pid(), daemon.worker())),
        "/run/keepalived.bin\n".repeat(2)
    );
    stays("no failover", 2.0, || a.has(VIP) && !pair.b.has(VIP));
    assert_eq!(
        (a.read("/run/notes"), a.sh("nft -a list ruleset"), a.instance("A")["since"].clone()),
        (notes, rules, since)
    );
    daemon.stop();
    assert_eq!((a.has(VIP), a.sh("nft list ruleset")), (false, String::new()));
}

#[test]
fn metrics_pass_prometheus_s_own_check_over_both_routes() {
    let (_lab, a) = lone();
    let config = quick(255, "").replace("instance A", "instance \"a \\\"b\\\" é\"") + SERVICE;
    let daemon = a.start(&config);
    let scrape = |path: &str| a.get(endpoint("127.0.0.1", 9650), path, Duration::from_secs(10));
    assert!(scrape("/metrics").is_err());
    daemon.reload(&(config + "global_defs { metrics_listen 127.0.0.1:9650 }"));
    eventually("a verdict", || {
        scrape("/metrics").is_ok_and(|page| page.contains("server=\"127.0.0.1:81\",health=\"DOWN\"} 1"))
    });
    for page in [scrape("/metrics").unwrap(), a.ctl("metrics")] {
        assert_has(&page, "state=\"MASTER\"} 1");
        a.write("/run/page", page);
        a.sh(&format!("{} check metrics </run/page", peer_program("usr/bin/promtool")));
    }
    assert_has(&scrape("/other").unwrap(), "Only GET /metrics");
}

#[test]
fn only_its_user_gets_in_and_bad_clients_affect_nothing() {
    let (_lab, a) = lone();
    assert_has(&a.fails(1, "keepalivedctl status"), "is keepalived running?");
    let daemon = a.start(&(quick(100, "") + "global_defs { metrics_listen 9650 }"));
    a.sh(&format!("cp {}/keepalivedctl /run", programs().display()));
    assert_has(&a.fails(1, "setpriv --reuid nobody /run/keepalivedctl status"), "run this as the daemon's user");
    let connect = || a.within(|| UnixStream::connect("/run/keepalived/control.sock").unwrap());
    let idle: Vec<_> =
        (0..100).map(|_| (connect(), a.within(|| std::net::TcpStream::connect("127.0.0.1:9650").unwrap()))).collect();
    for junk in [&b"\xff\0{\n"[..], b"{\"command\":\"yield\"}\n", b"{\"command\":\"status\"}\n", &[b'['; 100_000]] {
        _ = connect().write_all(junk);
    }
    a.reaches("A", "MASTER");
    assert!(a.get(endpoint("127.0.0.1", 9650), "/metrics", Duration::from_secs(10)).is_ok());
    assert!(footprint(daemon.worker())[1] < idle.len() as u64 && a.instance("A")["yielded"] == false);
}

#[test]
fn the_metrics_listener_follows_http_s_rules() {
    let (_lab, a) = lone();
    let _daemon = a.start(&(quick(100, "") + "global_defs { metrics_listen 9650 }"));
    let connect = || a.within(|| std::net::TcpStream::connect("127.0.0.1:9650"));
    eventually("it listens", || connect().is_ok());
    let long = format!("GET /metrics HTTP/1.0\r\nCookie: {}\r\n\r\n", "x".repeat(50_000));
    for (request, status, has_body) in [
        ("HEAD /metrics HTTP/1.1\r\nHost: a\r\n\r\n", "200", false),
        ("\r\nGET http://a:9650/metrics?x=/ HTTP/1.1\r\nHost: a\r\n\r\n", "200", true),
        ("GET /metrics HTTP/1.0\r\n\r\nGET /second", "200", true),
        ("GET /metrics HTTP/1.1\r\n\r\n", "400", true),
        ("GET /metrics\r\n\r\n", "400", true),
        ("HEAD / HTTP/1.0\r\n\r\n", "404", false),
        ("POST /metrics HTTP/1.0\r\nContent-Length: 2\r\n\r\nab", "405", true),
        (&long, "431", true),
        ("GET /metrics HTTP/3.0\r\n\r\n", "505", true),
    ] {
        let mut stream = connect().unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let reply = std::io::read_to_string(stream).unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no reply to {request:?}"));
        assert_eq!((&head[9..12], !body.is_empty()), (status, has_body), "{request:?}");
        assert!(head.contains("\r\nDate: ") && head.contains("\r\nAllow: GET, HEAD"), "{head}");
    }
}

#[test]
fn a_yield_that_no_peer_takes_up_fails_and_is_taken_back() {
    let pair = Pair::new();
    let (a, b) = (&pair.a, &pair.b);
    let config = |priority| {
        quick(priority, "nopreempt")
            + &renamed(&quick(priority, "nopreempt\nvirtual_ipaddress { 192.0.2.101 }"), "B", 52)
    };
    let _daemon = a.start(&config(150));
    let holds_both = || a.has(VIP) && a.has("192.0.2.101");
    eventually("it is master", holds_both);
    let fails_with = |words: &str| {
        assert_has(&a.fails(1, "keepalivedctl yield --all"), words);
        assert!(holds_both() && a.instance("A")["yielded"] == false);
        b.loses(VIP);
    };
    fails_with("A: no peer has taken over");
    let peer = b.start(&quick(100, ""));
    fails_with("B: no peer has taken over");
    peer.reload(&config(100));
    b.ctl("yield --all");
    fails_with("the peer 192.0.2.2 has yielded too");
    b.ctl("resume --all");
    a.ctl("yield --all");
    assert!(!a.has(VIP));
    b.gains("192.0.2.101");
    assert_has(&b.fails(1, "keepalivedctl yield A"), "has yielded too");
    b.ctl("yield --force A");
    assert_eq!(b.instance("A")["yielded"], true);
}
