//! Memory, wake-ups and flash.

use crate::lab::daemon::router;
use crate::lab::{Host, Lab, VIP, programs};
use crate::meter::*;

const LEAN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/lean/release/keepalived");

pub fn wake_ups(host: &Host) -> f64 {
    let folders =
        host.processes().into_iter().flat_map(|pid| std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten());
    let count = |status: String| {
        status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse::<f64>().ok())
    };
    folders.filter_map(|task| count(std::fs::read_to_string(task.path().join("status")).ok()?)).sum()
}

pub fn memory() {
    let lab = Lab::new();
    let host = lab.host("a", &["192.0.2.1/24"]);
    let config = router(100, "garp_master_delay 0");
    for (title, program) in [("Default build", "keepalived"), ("--no-default-features", LEAN)] {
        compare(&format!("{title}: one instance, as master"), &[OURS, "keepalived"], ["kB private"], |who| {
            let daemon = if who == OURS { host.start_as(program, &config, "") } else { host.start_peer(&config) };
            host.gains(VIP);
            sleep(3.0);
            let private = crate::meter::memory(&host);
            daemon.stop();
            [private]
        });
    }
}

pub fn size() {
    for (title, path) in [("default", programs().join("keepalived")), ("--no-default-features", LEAN.into())] {
        let libraries = Host::new("a").sh(&format!("ldd {} | awk '/=>/ {{ print $1 }}' | xargs", path.display()));
        println!("  {title:22} {} kB, linking {}", path.metadata().unwrap().len() / 1000, libraries.trim());
    }
}
