//! The cost of a health check: 20 services of 25 servers, each checked once a second.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::thread;

use nix::sys::socket::{Backlog, listen};
use openssl::ssl::SslAcceptor;

use crate::lab::certificates::Identity;
use crate::lab::{Host, Lab, peer_program};
use crate::meter::*;

/// Kinds as keepalived and HAProxy write them, with the port that serves each.
const KINDS: [(&str, &str, u16); 3] =
    [("TCP_CHECK", "", 80), ("HTTP_GET", "option httpchk GET /", 80), ("SSL_GET", "option httpchk GET /", 443)];

fn answer(mut stream: impl Read + Write) {
    if stream.read(&mut [0; 1024]).is_ok_and(|count| count > 0) {
        _ = stream.write_all(b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok");
    }
}

/// A web server with a fixed pool of threads, so that it disturbs the measurement little.
pub fn serve(listener: TcpListener, tls: Option<SslAcceptor>) {
    listen(&listener, Backlog::MAXCONN).unwrap();
    let shared = Arc::new((listener, tls));
    for shared in (0..4).map(|_| shared.clone()) {
        thread::spawn(move || {
            for stream in shared.0.incoming().flatten() {
                _ = stream.set_nodelay(true);
                match shared.1.as_ref().map(|acceptor| acceptor.accept(&stream)) {
                    None => answer(&stream),
                    Some(Ok(mut session)) => _ = (answer(&mut session), session.shutdown()),
                    Some(Err(_)) => {}
                }
            }
        });
    }
}

/// A director, and one host that answers for all of 198.51.100.0/24.
pub fn director_and_backend(lab: &Lab) -> (Host, Host) {
    let (director, backend) = (lab.host("director", &["192.0.2.1/24"]), lab.host("backend", &["192.0.2.2/24"]));
    director.sh("ip route add 198.51.100.0/24 via 192.0.2.2; sysctl -w net.ipv4.ip_forward=1");
    backend.sh("ip route add local 198.51.100.0/24 dev lo");
    serve(backend.listen(80), None);
    (director, backend)
}

fn keepalived_config(kind: &str, port: u16, period: u8) -> String {
    let url = if kind == "TCP_CHECK" { "" } else { "url {\npath /\nstatus_code 200\n}\n" };
    let servers: String =
        (1..=25).map(|n| format!("real_server 198.51.100.{n} {port} {{\n{kind} {{\n{url}}}\n}}\n")).collect();
    (1..=20).map(|n| format!("virtual_server 192.0.2.100 {n} {{\ndelay_loop {period}\nlb_algo wrr\nlb_kind NAT\nprotocol TCP\n{servers}}}\n")).collect()
}

fn haproxy_config(option: &str, port: u16, period: u8) -> String {
    let tls = if port == 443 { "check-ssl verify none" } else { "" };
    let servers: String =
        (1..=25).map(|n| format!(" server s{n} 198.51.100.{n}:{port} check inter {period}s {tls}\n")).collect();
    let services: String = (1..=20).map(|n| format!("listen l{n}\n bind :{n}\n {option}\n{servers}")).collect();
    format!(
        "global\n nbthread 1\n maxconn 100\ndefaults\n timeout connect 5s\n timeout client 5s\n timeout server 5s\n{services}"
    )
}

fn run(peer: &str, tls_period: u8) {
    let lab = Lab::new();
    let (director, backend) = director_and_backend(&lab);
    serve(backend.listen(443), Some(Identity::new("backend").acceptor(None)));
    for (kind, option, port) in KINDS {
        let period = if port == 443 { tls_period } else { 1 };
        compare(kind, &[OURS, peer], ["us of CPU a check", "checks/s", "resets a check"], |who| {
            director.write("/run/haproxy.cfg", haproxy_config(option, port, period));
            let haproxy = || director.launch(&format!("{} -f /run/haproxy.cfg", peer_program("usr/sbin/haproxy")));
            let daemon = if who == "HAProxy" {
                haproxy()
            } else {
                start(&director, who, &keepalived_config(kind, port, period))
            };
            sleep(2.0 + f64::from(period));
            let read =
                || [cpu(&director), counter(&director, "Tcp:", "ActiveOpens"), counter(&director, "Tcp:", "OutRsts")];
            let [used, checks, resets] = rates(5.0, read);
            assert!(!daemon.log().contains("DOWN") && !daemon.log().contains("Removing"), "{}", daemon.log());
            daemon.kill();
            [used / checks * 1e6, checks, resets / checks]
        });
    }
}

/// At 250 handshakes a second, one thread has too little to spare, and checks time out.
pub fn beside_haproxy() {
    run("HAProxy", 5);
}

/// A guest cannot do 500 handshakes a second, so there each TLS server is checked every 5 s.
pub fn beside_keepalived() {
    run("keepalived", 5);
}
