//! Pools: the kernel's table, verdicts and their notices. The client is also every real server.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use super::{Scenario, Side, instance};
use crate::lab::servers::Server;

/// A service on the VIP whose scripts note every change.
fn service(port: u16, body: &str) -> String {
    format!(
        "virtual_server 192.0.2.100 {port} {{; protocol TCP; delay_loop 1; warmup 0; lb_algo wrr; \
         quorum_up \"/run/note {port} up\"; quorum_down \"/run/note {port} down\"; {body}; }}; "
    )
}

fn real(port: u16, body: &str) -> String {
    format!(
        "real_server 192.0.2.9 {port} {{; notify_up \"/run/note {port} up\"; notify_down \"/run/note {port} down\"; {body}; }}; "
    )
}

const TCP: &str = "TCP_CHECK {; }";

fn told(words: &'static str) -> impl Fn(&Side) -> bool {
    move |side| side.told(&side.a, words)
}

fn in_table(words: &'static str) -> impl Fn(&Side) -> bool {
    move |side| side.a.sh("ipvsadm -Sn").contains(words)
}

#[test]
fn quick_a_pool_s_life() {
    let pool = |more: &str| {
        service(80, &format!("sorry_server 192.0.2.9 8009; {}{more}", real(8001, &format!("weight 2; {TCP}"))))
    };
    let other = service(81, &real(8001, ""));
    let mut run = Scenario::new("pool");
    run.each(|side| side.serve(&[8001, 8002]));
    run.step("start", |side| side.start(&side.a, &(pool(&real(8002, TCP)) + &other)), told("81 UP"));
    run.step("failures", |side| side.serve(&[]), in_table("8009"));
    run.step("heal", |side| side.serve(&[8001, 8002]), in_table("8002"));
    run.step("reload", |side| side.reload(&side.a, &pool("")), |side| !in_table(":81")(side));
    run.step("stop", |side| side.stop(&side.a), |side| !in_table(":80")(side));
    run.finish();
}

#[test]
fn alpha_omega_and_inhibit() {
    let pool = |servers: String| service(80, &format!("alpha; omega; inhibit_on_failure; {servers}"));
    let first = pool(real(8001, TCP) + &real(8002, TCP)) + &service(81, &format!("alpha; {}", real(8002, TCP)));
    let mut run = Scenario::new("alpha");
    run.each(|side| side.serve(&[8001, 8003]));
    run.step("start", |side| side.start(&side.a, &first), told("80 UP"));
    let second = pool(real(8001, TCP) + &real(8003, TCP) + &real(8004, TCP));
    run.step("reload", |side| side.reload(&side.a, &second), in_table("8003 -m -w 1"));
    run.step("stop", |side| side.stop(&side.a), told("DOWN"));
    run.finish();
}

#[test]
fn omega_with_the_sorry_server_in() {
    let config =
        service(80, &format!("omega; quorum 2; sorry_server 192.0.2.9 8009; {}{}", real(8001, ""), real(8002, TCP)));
    let mut run = Scenario::new("omega and sorry");
    run.step("start", |side| side.start(&side.a, &config), in_table("8009"));
    run.step("stop", |side| side.stop(&side.a), told("DOWN"));
    run.finish();
}

#[test]
fn first_results_are_told_on_request() {
    let config = "global_defs {; rs_init_notifies; }; ".to_owned()
        + &service(80, &(real(8001, TCP) + &real(8002, TCP) + &real(8003, "")));
    let mut run = Scenario::new("rs_init_notifies");
    run.each(|side| side.serve(&[8001]));
    run.step("start", |side| side.start(&side.a, &config), told("DOWN"));
    run.step(
        "reload",
        |side| side.reload(&side.a, &(config.clone() + &service(81, &real(8001, TCP)))),
        in_table(":81"),
    );
    run.finish();
}

#[test]
fn a_server_that_is_dead_at_the_start_has_no_retries() {
    let config = service(80, &real(8001, "TCP_CHECK {; retry 5; delay_before_retry 60; }"));
    let mut run = Scenario::new("dead at the start");
    run.step("start", |side| side.start(&side.a, &config), told("DOWN"));
    run.finish();
}

#[test]
fn files_and_scripts_set_weights() {
    let file = |port: u16, more: &str| real(port, &format!("weight 10; FILE_CHECK {{; track_file load; {more}; }}"));
    let servers = file(1, "")
        + &file(2, "weight 2")
        + &file(3, "weight 0")
        + &file(4, "weight 0 reverse")
        + &file(5, "weight 2 reverse")
        + &file(6, "dynamic")
        + &file(7, "dynamic; weight 0")
        + &real(8, "weight 10; MISC_CHECK {; misc_path /run/exit; misc_dynamic; misc_timeout 9; }");
    let config = "track_file load {; file /run/load; init_file 0; }; ".to_owned() + &service(80, &servers);
    let mut run = Scenario::new("weights of servers");
    run.each(|side| side.a.script("/run/exit", "read status </run/load; exit $((${status:-0} & 15))"));
    let write = |text: &'static str| move |side: &Side| _ = side.a.sh(&format!("printf -- '{text}' >/run/load"));
    run.step("start", |side| side.start(&side.a, &config), in_table(":8 -m -w 10"));
    run.step("five", write("5\\n"), in_table(":8 -m -w 3"));
    run.step("empty", write(""), in_table(":8 -m -w 10"));
    run.step("negative", write("-12\\n"), in_table(":8 -m -w 2"));
    run.step("zero", write("0\\n"), in_table(":8 -m -w 10"));
    run.step("lowest", write("-2147483648\\n"), |_| true);
    run.step("one", write("1\\n"), |side| !in_table(":8 ")(side));
    run.step("removed", |side| _ = side.a.sh("rm /run/load"), in_table(":8 -m -w 10"));
    run.finish();
}

/// Serves one reply, in pieces that come a little apart.
fn replying(side: &Side, port: u16, pieces: &'static [&'static str]) -> Server {
    Server::tcp(side.client.listen(port), move |mut stream: TcpStream| {
        _ = stream.read(&mut [0; 1024]);
        for piece in pieces {
            _ = stream.write_all(piece.as_bytes());
            thread::sleep(Duration::from_millis(20));
        }
    })
}

#[test]
fn pages_get_the_same_verdicts() {
    const PAGE: &[&str] = &["HTTP/1.0 200 OK\r\n\r\n", "status=DOWN\n{\"load\":12} abab\n"];
    const CHUNKED: &[&str] = &["HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", "2\r\nok\r\n0\r\n\r\n"];
    let digest = |body: &str| format!("digest {:x}", md5::compute(body));
    let cases: Vec<(&[&str], String)> = vec![
        (PAGE, String::new()),
        (PAGE, digest(PAGE[1])),
        (PAGE, digest("other")),
        (PAGE, "status_code 204".into()),
        (PAGE, r#"regex "load.:\\d+""#.into()),
        (PAGE, r#"regex "{\"load\"""#.into()),
        (PAGE, r#"regex "status=(?!DOWN)""#.into()),
        (PAGE, r#"regex "(?<=status=)DOWN$"; regex_options multiline"#.into()),
        (PAGE, r#"regex "\\h(ab)\\1\\Z""#.into()),
        (PAGE, "regex down; regex_options caseless; regex_no_match".into()),
        (PAGE, "regex DOWN; regex_min_offset 8".into()),
        (PAGE, "regex abab; regex_max_offset 8".into()),
        (CHUNKED, digest(CHUNKED[1])),
        (&["HTTP/1.0 200 OK\r\nContent-Length: 40\r\n\r\nshort"], String::new()),
        (&["HTTP/1.0 200 OK\r\nContent-Length: some\r\n\r\nshort"], String::new()),
        (&["HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nnot so"], String::new()),
        (&["HTTP/1.0 200\r\n\r\n"], String::new()),
        (&["HTTP/1.0 200 OK\n\nbare line ends"], String::new()),
        (&["HTTP/1.0 200 OK\r\n"], String::new()),
        (&["HTTP/1.0 301 Moved\r\n\r\n"], String::new()),
        (&["HTTP/1.0 503 Busy\r\n\r\n"], digest("")),
        (&["nonsense\r\n\r\n"], String::new()),
        (&[], String::new()),
    ];
    let check =
        |url: &str| format!("HTTP_GET {{; delay_loop 3; retry 0; connect_timeout 20; url {{; path /; {url}; }}; }}");
    let servers: String = cases
        .iter()
        .zip(8001..)
        .map(|((_, url), port)| format!("real_server 192.0.2.9 {port} {{; {}; }}; ", check(url)))
        .collect();
    let mut run = Scenario::new("pages");
    let _servers = run.each(|side| {
        cases.iter().zip(8001..).map(|((pieces, _), port)| replying(side, port, pieces)).collect::<Vec<_>>()
    });
    run.step("start", |side| side.start(&side.a, &service(80, &servers)), told("8021 [192.0.2.100]:tcp:80 DOWN"));
    run.finish();
}

#[test]
fn services_of_every_kind_reach_the_table_alike() {
    let server = "real_server 192.0.2.9 8001 {; }";
    let config = format!(
        "virtual_server_group web {{; 192.0.2.101-102 443; fwmark 7; }}; \
         virtual_server group web {{; protocol TCP; delay_loop 1; warmup 0; lvs_method DR; lb_algo rr; {server}; \
         real_server 192.0.2.8 8002 {{; TCP_CHECK {{; connect_ip 192.0.2.9; }}; }}; }}; \
         virtual_server fwmark 8 {{; delay_loop 1; warmup 0; lvs_method DR; lb_algo rr; real_server 192.0.2.9 8001 {{; {TCP}; }}; }}; \
         virtual_server fwmark 9 {{; lvs_method NAT; lb_algo rr; persistence_timeout 7; {server}; }}; {}{}{}",
        service(80, &format!("lvs_method DR; weight 5; {}", real(8001, TCP))),
        service(81, &format!("quorum 3; sorry_server 192.0.2.9 8009; {server}")),
        service(53, server).replace("TCP", "UDP"),
    );
    let mut run = Scenario::new("table").watching(|side, facts| {
        facts.insert("expire_nodest_conn".into(), side.a.read("/proc/sys/net/ipv4/vs/expire_nodest_conn"));
    });
    run.step(
        "start",
        |side| side.start(&side.a, &config),
        |side| side.a.read("/run/lines").matches("DOWN").count() == 5,
    );
    run.finish();
}

/// `sh` and `mh` give clients to servers by the order of the kernel's list.
#[test]
fn quick_hashing_finds_the_servers_in_the_same_order() {
    let servers: String = [(8003, 1), (8001, 3), (8004, 0), (8002, 2)]
        .map(|(port, weight)| real(port, &format!("weight {weight}")))
        .concat();
    let mut run = Scenario::new("order").watching(|side, facts| {
        let table = side.a.sh("ipvsadm -Ln --nosort");
        facts.insert(
            "order".into(),
            table.split_whitespace().filter(|word| word.contains(":800")).collect::<Vec<_>>().join(" "),
        );
    });
    run.step("start", |side| side.start(&side.a, &service(80, &servers).replace("wrr", "sh")), in_table("8002"));
    run.finish();
}

#[test]
fn connections_are_synchronised_alike() {
    let config = instance("A", 150, "lvs_sync_daemon_interface eth0") + &service(80, &real(8001, ""));
    let mut run = Scenario::new("sync daemon").watching(|side, facts| {
        facts.insert("sync daemon".into(), side.a.sh("ipvsadm -L --daemon").trim_end().to_owned());
    });
    run.step("start", |side| side.start(&side.a, &config), told("MASTER"));
    run.finish();
}

#[test]
fn an_alpha_start_with_a_sorry_server() {
    let pool = |port: u16, more: &str| service(port, &format!("alpha; {more}; {}", real(8002, TCP)));
    let config = pool(80, "sorry_server 192.0.2.9 8009") + &pool(81, "") + &service(82, &real(8001, "weight 0"));
    for (name, globals) in
        [("alpha and sorry", ""), ("alpha and rs_init_notifies", "global_defs {; rs_init_notifies; }; ")]
    {
        let mut run = Scenario::new(name);
        run.step("start", |side| side.start(&side.a, &(globals.to_owned() + &config)), told("81 DOWN"));
        run.step(
            "removal",
            |side| side.reload(&side.a, &(globals.to_owned() + &pool(81, ""))),
            |side| !in_table(":80 ")(side),
        );
        run.finish();
    }
}

#[test]
fn a_sync_daemon_takes_its_instance_s_vrid() {
    let config = "global_defs {; lvs_sync_daemon eth0 A; }; ".to_owned()
        + &instance("A", 150, "")
        + &service(80, &real(8001, ""));
    let mut run = Scenario::new("sync id").watching(|side, facts| {
        facts.insert("sync daemon".into(), side.a.sh("ipvsadm -L --daemon").trim_end().to_owned());
    });
    run.step("start", |side| side.start(&side.a, &config), told("MASTER"));
    run.finish();
}
