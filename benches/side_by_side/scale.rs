//! One size and ten times that, and a pair's steadiness under the larger.

use nix::sys::signal::Signal;

use crate::checks::{director_and_backend, serve};
use crate::lab::daemon::{CONFIG, renamed, router};
use crate::lab::servers::Server;
use crate::lab::{Host, Lab, peer_program, wait};
use crate::meter::*;

/// In a guest, daemon and servers share one slow processor, so there checks are this much rarer.
const GUEST_SLOWDOWN: u32 = 20;

/// A service's first server is on port 81 and checked every `quick` seconds, the rest 20 times less often.
fn pools(services: usize, each: usize, dataplane: &str, quick: u32) -> String {
    let pace = |period: u32| match quick {
        1 => format!("delay_loop {period}\n"),
        _ => format!("delay_loop {period}\nwarmup {period}\n"),
    };
    // No one address and port may get so many checks that the local ports run out.
    let server = |service: usize, n: usize| {
        let (host, port, own) = if n == 1 { (21 + service % 200, 81, pace(quick)) } else { (n, 80, String::new()) };
        format!(
            "real_server 198.51.100.{host} {port} {{\nweight 1\nTCP_CHECK {{\nconnect_timeout 3\nretry 0\n{own}}}\n}}\n"
        )
    };
    let service = |port| {
        let servers: String = (1..=each).map(|n| server(port, n)).collect();
        format!(
            "virtual_server 192.0.2.100 {port} {{\n{}lb_algo wrr\nlb_kind NAT\nprotocol TCP\n{servers}}}\n",
            pace(20 * quick)
        )
    };
    (1..=services).map(service).collect::<String>()
        + &if dataplane.is_empty() { String::new() } else { format!("global_defs {{ lvs_dataplane {dataplane} }}\n") }
}

/// `count` instances at 100 ms, over eth0 to eth7.
fn routers(count: usize, priority: u8) -> String {
    let instance = |n: usize| {
        let (lan, vrid) = (n % 8, n / 8 + 1);
        let extra =
            format!("interface eth{lan}\nversion 3\nadvert_int 0.1\nvirtual_ipaddress {{\n203.0.113.{vrid}\n}}");
        renamed(&router(priority, &extra), &format!("I{n}"), vrid as u8)
    };
    (0..count).map(instance).collect()
}

fn add_lans(lab: &Lab, host: &Host, n: usize) {
    (1..8).for_each(|lan| lab.plug(host, lan, &format!("192.0.2.{}/32", 16 * lan + n)));
}

pub fn parsing() {
    let host = Host::new("a");
    for services in [100, 1000] {
        host.write(CONFIG, pools(services, 20, "", 1));
        compare(&format!("-t on {} real servers", services * 20), &[OURS, "keepalived"], ["s"], |who| {
            let program = if who == OURS { "keepalived".into() } else { peer_program("usr/sbin/keepalived") };
            [timed(|| host.sh(&format!("{program} -t -f {CONFIG}"))).0]
        });
    }
}

/// keepalived does not say when it has finished, so the time runs until a changed weight is in the kernel.
fn reloading(title: &str, pools: &str) {
    let lab = Lab::new();
    let (director, _backend) = director_and_backend(&lab);
    let config = |weight: u8| {
        let last = format!(
            "virtual_server 192.0.2.100 999 {{\nprotocol TCP\nlb_kind NAT\nlb_algo wrr\nreal_server 198.51.100.1 80 {{\nweight {weight}\n}}\n}}\n"
        );
        pools.to_owned() + &last
    };
    let has_weight = |weight: u8| {
        sleep(0.05);
        director.try_sh(&format!("ipvsadm -Ln -t 192.0.2.100:999 | grep -q 'Masq *{weight} '")).status.success()
    };
    compare(title, &[OURS, "keepalived"], ["s of CPU", "s"], |who| {
        let daemon = start(&director, who, &config(1));
        wait("it runs", 600.0, || has_weight(1));
        until_idle(&director);
        director.write(CONFIG, config(2));
        // A file that has only just been written is waited for.
        sleep(0.5);
        let before = cpu(&director);
        daemon.signal(Signal::SIGHUP);
        let seconds = wait("the change", 600.0, || has_weight(2));
        until_idle(&director);
        let used = cpu(&director) - before;
        daemon.kill();
        director.sh("ipvsadm -C; rm -rf /run/keepalived-rs /run/*.pid");
        [used, seconds]
    });
}

pub fn reloading_checked() {
    reloading("A reload that changes one of 20,000 real servers", &pools(100, 200, "", 5000));
}

/// keepalived's best case, since its time grows with the square of the checks.
pub fn reloading_unchecked() {
    let servers: String = (1..=200).map(|n| format!("real_server 198.51.100.{n} 80 {{\nweight 1\n}}\n")).collect();
    let service =
        |port| format!("virtual_server 192.0.2.100 {port} {{\nlb_algo wrr\nlb_kind NAT\nprotocol TCP\n{servers}}}\n");
    reloading("The same, where no server has a check", &(1..=100).map(service).collect::<String>());
}

fn until_idle(host: &Host) {
    wait("it is idle", 600.0, || rates(0.3, || [cpu(host)])[0] < 0.1);
}

pub fn services(dataplane: &str) {
    let lab = Lab::new();
    let (director, backend) = director_and_backend(&lab);
    let doomed = format!(
        "{} | grep -c '51.100.[0-9]*:81 ' || true",
        if dataplane == "ipvs" { "ipvsadm -Sn" } else { "nft list ruleset" }
    );
    let quick = if dataplane == "ipvs" { GUEST_SLOWDOWN } else { 1 };
    for (count, each) in [(100, 20), (1000, 20)] {
        let listener = backend.listen(81);
        let victim = Server::tcp(listener, drop);
        let config = pools(count, each, dataplane, quick);
        director.write(CONFIG, &config);
        let daemon = director.launch(&format!("keepalived -nlG -f {CONFIG}"));
        let last = format!(
            "{} | grep -q '192.0.2.100[: .]*{count} '",
            if dataplane == "ipvs" { "ipvsadm -Sn" } else { "nft list ruleset" }
        );
        let start_up = wait("it runs", 600.0, || daemon.log().contains("daemon: running"));
        director.sh(&last);
        sleep(8.0);
        let [used, checks] = rates(10.0, || [cpu(&director), counter(&director, "Tcp:", "ActiveOpens")]);
        let private = memory(&director);
        let (same, _) = timed(|| daemon.reload(&config));
        let (changed, _) = timed(|| daemon.reload(&config.replace("weight 1", "weight 2").replace("wrr", "rr")));
        assert_eq!(director.sh(&doomed).trim(), count.to_string());
        drop(victim);
        // `enable` returns when the writer has caught up with everything before it.
        let (removal, _) = timed(|| {
            (
                wait("all are down", 120.0, || daemon.log().matches(":81 is DOWN").count() == count),
                director.ctl("enable 198.51.100.2 192.0.2.100:1"),
            )
        });
        assert_eq!(director.sh(&doomed).trim(), "0");
        let (stop, ()) = timed(|| daemon.stop());
        director.write("/run/log", "");
        println!(
            "  {count} services, {} servers: start {start_up:.2} s, same reload {same:.2} s, reload changing all {changed:.2} s, stop {stop:.2} s,
    {:.1}% CPU for {checks:.0} checks/s, {private:.0} kB, {count} dead servers out in {removal:.2} s (checked every {quick} s)",
            count * each,
            used * 100.0
        );
    }
}

/// What a first packet costs the sender, whose own thread carries it through the director.
pub fn dispatch() {
    let lab = Lab::new();
    let (director, backend) = director_and_backend(&lab);
    director.sh("ip address replace 192.0.2.100/32 dev eth0");
    for (count, options) in [(1, ""), (1000, ""), (1000, "persistence_timeout 60")] {
        let servers = "~SEQ(N,1,20) real_server 198.51.100.${N} 9";
        let service = |port| {
            format!("virtual_server 192.0.2.100 {port} {{\nprotocol UDP\nlb_algo rr\n{options}\n{servers}\n}}\n")
        };
        let config = (1..=count).map(service).collect::<String>() + "global_defs { lvs_dataplane nftables }";
        let (start_up, daemon) = timed(|| director.start(&config));
        let first_packet = || {
            let socket = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
            timed(|| socket.send_to(b"?", ("192.0.2.100", count)).unwrap()).0
        };
        let mut times: Vec<f64> = backend.within(|| (0..2001).map(|_| first_packet()).collect());
        times.sort_by(f64::total_cmp);
        assert!(director.status()["services"][usize::from(count) - 1]["totals"]["connections"].as_u64() > Some(1000));
        daemon.stop();
        println!(
            "  {count} services of 20 servers {options}: start {start_up:.2} s, first packet {:.1} µs",
            times[1000] * 1e6
        );
    }
}

pub fn instances() {
    let lab = Lab::new();
    let [a, b] = [("a", 1), ("b", 2)].map(|(name, n)| {
        let host = lab.host(name, &[&format!("192.0.2.{n}/24")]);
        add_lans(&lab, &host, n);
        host
    });
    for count in [200, 2000] {
        let holds_all = |host: &Host| wait("all are master", 120.0, || host.addresses().len() > count + 16);
        let (start_up, master) = timed(|| a.start(&routers(count, 150)));
        holds_all(&a);
        let backup = b.start(&routers(count, 100));
        sleep(7.0);
        let [first, second, adverts] = rates(10.0, || [cpu(&a), cpu(&b), counter(&b, "Ip:", "InReceives")]);
        let private = memory(&a);
        let (reload, _) = timed(|| master.reload(&routers(count, 151)));
        let (failover, _) = timed(|| (master.stop(), holds_all(&b)));
        backup.stop();
        println!(
            "  {count} instances: start {start_up:.2} s, reload changing all {reload:.2} s, failover of all {failover:.2} s,
    {:.1}% + {:.1}% CPU for {adverts:.0} adverts/s, {private:.0} kB",
            first * 100.0,
            second * 100.0
        );
    }
}

/// `BENCH_STEADY_SECONDS` shortens it.
pub fn steadiness() {
    let seconds = steady_seconds();
    let lab = Lab::new();
    let ((a, backend), b) = (director_and_backend(&lab), lab.host("b", &["192.0.2.3/24"]));
    b.sh("ip route add 198.51.100.0/24 via 192.0.2.2");
    serve(backend.listen(81), None);
    let config = |priority| {
        routers(2000, priority)
            + &pools(1000, 20, "nftables", 1)
            + "global_defs {\nvrrp_rt_priority 50\nvrrp_priority -10\nvrrp_no_swap\n}\n"
    };
    let daemons = [(&a, 1, 150), (&b, 3, 100)].map(|(host, n, priority)| {
        add_lans(&lab, host, n);
        let daemon = host.start(&config(priority));
        wait("all are master", 120.0, || a.addresses().len() > 2016);
        daemon
    });
    let takeovers = || daemons[1].log().matches("-> MASTER").count();
    let failures = || daemons[0].log().matches("is DOWN").count();
    let (early_takeovers, early_failures) = (takeovers(), failures());
    println!("  while both were starting: {early_takeovers} false failovers, {early_failures} false server failures");
    let sent =
        || a.status()["instances"].as_array().unwrap().iter().map(|item| item["adverts_sent"].as_f64().unwrap()).sum();
    // Monitoring asks for the status all the while.
    let spans = (seconds / 15.0).ceil() as usize;
    let span = |_| rates(15.0, || [sent(), counter(&a, "Tcp:", "ActiveOpens")]);
    let spans: Vec<[f64; 2]> = with_every_core_busy(|| (0..spans).map(span).collect());
    let [adverts, checks] = [0, 1].map(|figure| median(spans.iter().map(|span| span[figure]).collect()));
    println!("  a status at the end took {:.1} s", timed(sent).0);
    println!(
        "  {seconds} s with every core busy, 2000 instances and 20000 servers on each router ({adverts:.0} adverts/s, {checks:.0} checks/s):"
    );
    println!(
        "    {} false failovers, {} false server failures",
        takeovers() - early_takeovers,
        failures() - early_failures
    );
}
