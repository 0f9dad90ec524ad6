//! BFD at 3 x 10 ms: how soon a loss is acted on, and whether a busy machine invents one.

use nix::sys::signal::Signal;

use crate::lab::capture::Frame;
use crate::lab::daemon::router;
use crate::lab::{Lab, VIP, eventually};
use crate::meter::*;
use crate::vrrp::pair;

const DETECTION: f64 = 0.030;

fn config(neighbour: &str, globals: &str) -> String {
    format!(
        "global_defs {{\n{globals}\n}}\nbfd_instance b {{\nneighbor_ip {neighbour}\nmin_rx 10\nmin_tx 10\nmultiplier 3\n}}\n"
    )
}

pub fn detection() {
    let (_lab, [a, b]) = pair();
    let _frr = b.start_bfdd("peer 192.0.2.1\nreceive-interval 10\ntransmit-interval 10\ndetect-multiplier 3\nexit");
    let (wire, mac) = (a.capture(), b.mac("eth0"));
    let text = config("192.0.2.2", "") + &router(100, "version 3\nadvert_int 0.1\ntrack_bfd {\nb\n}");
    compare(
        "From the end of the detection time to the master's resignation",
        &[OURS, "keepalived"],
        ["ms", "ms at worst"],
        |who| {
            let daemon = start(&a, who, &text);
            let delay = |_| {
                let is_bfd =
                    |frame: &&Frame| frame.mac() == mac && frame.bytes.get(36..38) == Some(&3784u16.to_be_bytes());
                eventually("the session runs at its pace", || {
                    a.gains(VIP);
                    wire.clear();
                    sleep(1.2);
                    wire.frames().iter().filter(is_bfd).count() > 100 && a.has(VIP)
                });
                b.signal_all(Signal::SIGSTOP);
                a.loses(VIP);
                sleep(0.05);
                let last_heard = wire.frames().iter().rfind(is_bfd).unwrap().time;
                let resigned = wire.adverts().iter().rfind(|advert| advert.priority == 0).unwrap().time;
                b.signal_all(Signal::SIGCONT);
                (resigned - last_heard - DETECTION) * 1000.0
            };
            let delays: Vec<f64> = (0..5).map(delay).collect();
            daemon.stop();
            [median(delays.clone()), delays.into_iter().fold(0.0, f64::max)]
        },
    );
}

/// `BENCH_STEADY_SECONDS` shortens it.
pub fn steadiness() {
    let settings = ["", "bfd_rt_priority 50"];
    let pairs: Vec<(Lab, _)> = settings.iter().map(|_| pair()).collect();
    let mut daemons = Vec::new();
    for ((_, [a, b]), globals) in pairs.iter().zip(settings) {
        daemons.extend([a.start(&config("192.0.2.2", globals)), b.start(&config("192.0.2.1", globals))]);
        daemons[daemons.len() - 1].logs("is UP");
    }
    let pauses = with_every_core_busy(|| machine_pauses(steady_seconds(), DETECTION * 2.0 / 3.0));
    println!("  a core of the machine itself stood still {pauses} times for over 20 ms");
    for ((_, [a, _]), globals) in pairs.iter().zip(settings) {
        let session = &a.status()["bfd"][0];
        let (downs, packets) = (&session["downs"], &session["packets_received"]);
        println!(
            "  {} s with every core busy, with '{globals}': {downs} false drops in {packets} packets",
            steady_seconds()
        );
    }
}
