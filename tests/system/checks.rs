//! Health checks that need a network, a script or a daemon around them.

use std::io::{Read, Write};

use crate::lab::certificates::Identity;
use crate::prelude::*;

fn service(options: &str, server: &str) -> String {
    format!(
        "virtual_server {VIP} 80 {{\nlb_algo wrr\ndelay_loop 0.2\nretry 0\n{options}\nreal_server 192.0.2.2 80 {{\nweight 10\n{server}\n}}\n}}\n"
    )
}

#[track_caller]
fn becomes(host: &Host, field: &str, value: impl Into<serde_json::Value>) {
    let value = value.into();
    eventually(&format!("{field} is {value}"), || host.server(0)[field] == value);
}

#[track_caller]
fn fails_with(host: &Host, words: &str) {
    eventually(words, || {
        Some(host.server(0)).is_some_and(|server| {
            server["health"] == "DOWN" && server["last_failure"].as_str().is_some_and(|text| text.contains(words))
        })
    });
}

#[test]
fn all_of_a_server_s_checks_must_pass() {
    let Pair { lab, a, b, .. } = Pair::new();
    let (tcp, udp) = (b.web(80), b.udp(53));
    let checks = "TCP_CHECK\nPING_CHECK\nPING_CHECK { connect_ip 2001:db8::2 }\nUDP_CHECK { connect_port 53 }";
    let daemon = a.start(&service("connect_timeout 1", checks));
    becomes(&a, "health", "UP");
    drop(udp);
    daemon.logs("is DOWN: UDP_CHECK: connection refused");
    drop(tcp);
    daemon.reload(&service("connect_timeout 1", "PING_CHECK"));
    becomes(&a, "health", "UP");
    lab.cable(&b, 0, false);
    daemon.logs("is DOWN: PING_CHECK: ");
}

#[test]
fn a_probe_goes_where_and_from_where_it_is_told() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    a.sh("ip address add 192.0.2.55/32 dev eth0; ip rule add to 192.0.2.9 fwmark 5 lookup main pref 1; ip rule add to 192.0.2.9 prohibit pref 2");
    a.sh("ip rule add to 192.0.2.9 iif eth0 lookup main pref 1");
    let server = client.web(81);
    let check = |more: &str| {
        service("", &format!("TCP_CHECK {{ connect_ip 192.0.2.9 connect_port 81 bindto 192.0.2.55 {more} }}"))
    };
    let daemon = a.start(&check(""));
    fails_with(&a, "Permission denied");
    daemon.reload(&check("fwmark 5 bind_if eth0 bind_port 700"));
    eventually("a visit", || server.visits() > 0);
    assert_eq!(server.clients.lock().unwrap()[0].to_string(), "[::ffff:192.0.2.55]:700");
    daemon.reload(&check("fwmark 5 bind_if lo connect_timeout 0.5"));
    fails_with(&a, "");
}

#[test]
fn retries_come_before_a_verdict_and_warmup_before_a_check() {
    let (_lab, a) = lone();
    a.script("/run/check", "echo \"$1\" >>/run/runs; [ $(wc -l </run/runs) = 1 ]");
    let check = |more: &str| {
        service(
            "delay_loop 900",
            &format!("MISC_CHECK {{ misc_path \"/run/check 'a b'\" retry 2 delay_before_retry 0.1 {more} }}"),
        )
    };
    let daemon = a.start(&check("warmup 0 log_all_failures"));
    becomes(&a, "health", "UP");
    a.try_sh("keepalivedctl check 192.0.2.2");
    fails_with(&a, "script exited with status 1");
    assert_eq!((a.read("/run/runs"), daemon.log().matches("MISC_CHECK failed").count()), ("a b\n".repeat(4), 3));
    daemon.reload(&check("warmup 900").replace("100 80", "100 81"));
    stays("the warm-up", 1.0, || a.read("/run/runs").lines().count() == 4);
}

#[test]
fn scripts_and_files_set_weights() {
    let (_lab, a) = lone();
    a.write("/run/status", "0");
    a.script("/run/check", "[ ! -e /run/hang ] || sleep 100; exit $(cat /run/status)");
    let checks = "MISC_CHECK { misc_path /run/check misc_dynamic misc_timeout 2 }\nFILE_CHECK { track_file f dynamic weight 3 }\nFILE_CHECK { track_file g weight 0 }";
    let _daemon = a.start(&(service("", checks) + "track_file f { file /run/f }\ntrack_file g { file /run/g }"));
    for (file, value, weight) in [
        ("status", "7", 5),
        ("f", "2", 11),
        ("status", "0", 16),
        ("g", "1", 0),
        ("g", "0", 16),
        ("status", "1", 0),
        ("status", "0", 16),
    ] {
        a.write(&format!("/run/{file}"), value);
        becomes(&a, "weight", weight);
    }
    a.write("/run/hang", "");
    fails_with(&a, "script hit its timeout");
}

#[test]
fn ssl_get_takes_a_self_signed_server_unless_told_to_verify() {
    let Pair { lab: _lab, a, b, .. } = Pair::new();
    let (identity, own) = (Identity::new("www.example.org"), Identity::new("director"));
    let acceptor = identity.acceptor(Some(&own));
    let _server = Server::tcp(b.listen(80), move |stream| {
        let Ok(stream) = acceptor.accept(stream) else { return };
        let name = stream.ssl().servername(openssl::ssl::NameType::HOST_NAME).unwrap_or("nameless").to_owned();
        _ = converse(stream, &name);
    });
    a.write("/run/cert", own.certificate_pem());
    a.write("/run/key", own.encrypted_key_pem("hunter2"));
    a.write("/run/ca", identity.certificate_pem());
    let config = |ssl: &str, check: &str, page: &str| {
        service(
            "virtualhost www.example.org",
            &format!("SSL_GET {{\n{check}\nurl {{ path / digest {:x} }}\n}}", md5::compute(page)),
        ) + &format!("SSL {{\n{ssl}\n}}")
    };
    let (client, trusting) = (
        "certificate /run/cert\nkey /run/key\npassword hunter2",
        "certificate /run/cert\nkey /run/key\npassword hunter2\nca /run/ca",
    );
    let daemon = a.start(&config("", "", "nameless"));
    fails_with(&a, "");
    for (ssl, check, page, failure) in [
        (client, "", "nameless", None),
        (
            client,
            "tls_verify",
            "www.example.org",
            Some("TLS error: certificate verify failed (self-signed certificate)"),
        ),
        (trusting, "tls_verify", "www.example.org", None),
        (client, "sni_name other.example.org", "other.example.org", None),
        (trusting, "tls_verify\nvirtualhost other.example.org", "other.example.org", Some("hostname mismatch")),
        (client, "enable_sni", "www.example.org", None),
    ] {
        daemon.reload(&config(ssl, check, page));
        failure.map_or_else(|| becomes(&a, "health", "UP"), |words| fails_with(&a, words));
    }
}

#[test]
fn ha_suspend_checks_only_while_the_address_is_here() {
    let Pair { lab: _lab, a, b, .. } = Pair::new();
    notebook(&a);
    let server = b.web(80);
    let _daemon = a.start(
        &(service("ha_suspend\ndelay_loop 900", "notify_up \"/run/note up\"\nTCP_CHECK")
            + "global_defs { rs_init_notifies }"),
    );
    stays("no checks", 1.0, || server.visits() == 0);
    a.sh("ip address add 192.0.2.100/32 dev eth0");
    a.file_becomes("/run/notes", "up\n");
    eventually("the server has seen the check", || server.visits() > 0);
}

#[test]
fn running_out_of_descriptors_or_ports_blames_no_server() {
    let Pair { lab: _lab, a, b, .. } = Pair::new();
    let _server = b.web(80);
    let daemon = a.start_as(
        "prlimit --nofile=64:4096 keepalived",
        &service("", "TCP_CHECK\nMISC_CHECK { misc_path /bin/true misc_timeout 10 }"),
        "",
    );
    let worker = daemon.worker();
    assert!(a.sh(&format!("prlimit -p {worker} -n -o SOFT --noheadings")).trim().parse::<u32>().unwrap() >= 4096);
    becomes(&a, "health", "UP");
    a.sh(&format!("prlimit -p {worker} --nofile=3:4096"));
    // The first wording is glibc's, and the second is musl's.
    eventually("the log has the cause", || {
        let says = |cause| daemon.log().contains(&format!("so it stays as it is: cannot check from here: {cause}"));
        says("Too many open files") || says("No file descriptors available")
    });
    stays("the pool", 1.0, || a.sh("nft list ruleset").contains("192.0.2.2:80"));
    a.sh(&format!("sysctl -w net.ipv4.ip_local_port_range='40000 40001' net.ipv4.ip_local_reserved_ports=40000-40001; prlimit -p {worker} --nofile=4096"));
    eventually("no ports", || a.ctl("status").contains("no local address or port is free"));
    assert_eq!((&a.server(0)["health"], &a.server(0)["weight"]), (&"UNKNOWN".into(), &10.into()));
    a.sh("sysctl -w net.ipv4.ip_local_port_range='40000 50000'");
    becomes(&a, "health", "UP");
    assert!(!daemon.log().contains("DOWN"));
}

#[test]
fn an_smtp_server_has_the_timeout_for_each_reply() {
    let (_lab, a) = lone();
    let _server = Server::tcp(a.listen(25), |mut stream| {
        for reply in ["220 a\r\n", "250 a\r\n", "221 a\r\n"] {
            std::thread::sleep(std::time::Duration::from_millis(1500));
            _ = stream.write_all(reply.as_bytes()).and_then(|()| stream.read(&mut [0; 99]));
        }
    });
    let _daemon =
        a.start("virtual_server 192.0.2.100 25 { real_server 127.0.0.1 25 { SMTP_CHECK { connect_timeout 4 } } }");
    eventually("a verdict", || a.server(0)["health"] != "UNKNOWN");
    assert_eq!((&a.server(0)["health"], &a.server(0)["checks_failed"]), (&"UP".into(), &0.into()));
}

#[test]
fn a_client_key_that_does_not_fit_its_certificate_is_refused() {
    let (_lab, a) = lone();
    a.write("/run/certificate", Identity::new("new").certificate_pem());
    a.write("/run/key", Identity::new("old").encrypted_key_pem("secret"));
    a.write(
        CONFIG,
        "SSL { certificate /run/certificate key /run/key password secret }\n\
         virtual_server 192.0.2.100 443 { real_server 127.0.0.1 443 { SSL_GET { url { path / } } } }\n",
    );
    let mut daemon = a.launch(&format!("keepalived -nlG -f {CONFIG}"));
    assert_ne!(daemon.exit_status(), Some(0));
    assert_has(&daemon.log(), "the key in /run/key and the certificate in /run/certificate cannot be used together");
}

#[test]
fn closed_udp_ports_on_one_host_all_go_out_in_spite_of_its_icmp_limit() {
    let pair = Pair::new();
    // Six errors at once, and then five a second.
    pair.b.sh("sysctl -w net.ipv4.icmp_ratelimit=200");
    let servers = "~SEQ(PORT, 8001, 8012) real_server 192.0.2.2 ${PORT} { UDP_CHECK }";
    let _daemon = pair.a.start(&format!("virtual_server {VIP} 53 {{\nprotocol UDP\ndelay_loop 4\n{servers}\n}}\n"));
    let is_out = |index| pair.a.server(index)["health"] == "DOWN";
    eventually("all are out", || (0..12).all(is_out));
    assert!((0..12).all(|index| pair.a.server(index)["checks_passed"] == 0));
}

#[test]
fn every_host_of_an_smtp_check_must_pass() {
    let (_lab, a) = lone();
    let serve = |port| {
        Server::tcp(a.listen(port), |mut stream| {
            for reply in ["220 a\r\n", "250 a\r\n", "221 a\r\n"] {
                _ = stream.write_all(reply.as_bytes()).and_then(|()| stream.read(&mut [0; 99]));
            }
        })
    };
    let (_first, second) = (serve(26), serve(27));
    let check = "SMTP_CHECK {\nretry 0\nhost { connect_port 26 }\nhost { connect_port 27 }\n}";
    let _daemon =
        a.start(&format!("virtual_server {VIP} 25 {{\ndelay_loop 0.3\nreal_server 127.0.0.1 25 {{\n{check}\n}}\n}}"));
    eventually("it is up", || a.server(0)["health"] == "UP");
    drop(second);
    eventually("it is down", || a.server(0)["health"] == "DOWN");
}
