//! What one master costs while nothing happens, alone and with a tracker.

use std::fs;
use std::path::PathBuf;

use crate::checks::serve;
use crate::footprint::wake_ups;
use crate::lab::daemon::router;
use crate::lab::{Host, Lab, VIP};
use crate::meter::*;

/// A control group, which counts the CPU of scripts too, however short their lives.
struct Group {
    host: Host,
    folder: PathBuf,
}

impl Group {
    fn of(host: &Host) -> Group {
        let name = fs::read_to_string("/proc/sys/kernel/random/uuid").unwrap();
        let folder = format!("/run/cgroup/bench-{}", name.trim());
        host.sh(&format!(
            "mkdir -p /run/cgroup; mountpoint -q /run/cgroup || mount -t cgroup2 none /run/cgroup; mkdir {folder}"
        ));
        let group = Group { host: host.clone(), folder: folder.into() };
        for pid in host.processes() {
            // A script may have ended since.
            _ = host.within(|| fs::write(group.folder.join("cgroup.procs"), pid.to_string()));
        }
        group
    }

    fn microseconds(&self) -> f64 {
        let counts = self.host.read(&format!("{}/cpu.stat", self.folder.display()));
        counts.lines().find_map(|line| line.strip_prefix("usage_usec ")?.parse().ok()).unwrap()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        _ = self.host.within(|| fs::remove_dir(&self.folder));
    }
}

/// `trackers` has this daemon's, and keepalived's.
fn run(title: &str, trackers: [&str; 2]) {
    let lab = Lab::new();
    let host = lab.host("a", &["192.0.2.1/24"]);
    serve(host.listen(8080), None);
    compare(title, &[OURS, "keepalived"], ["us of CPU a second", "wake-ups/s"], |who| {
        let tracker = if who == OURS { trackers[0] } else { trackers[1] };
        let list = match tracker.split_once(' ') {
            Some((kind, _)) => format!("{} {{\nt\n}}", kind.replace("vrrp", "track")),
            None => String::new(),
        };
        let globals = "global_defs {\nscript_user root\n}\n";
        let daemon = start(
            &host,
            who,
            &format!("{globals}{tracker}\n{}", router(255, &format!("state MASTER\ngarp_master_delay 0\n{list}"))),
        );
        host.gains(VIP);
        let group = Group::of(&host);
        sleep(4.5);
        let figures = rates(12.0, || [group.microseconds(), wake_ups(&host)]);
        assert!(host.has(VIP));
        daemon.stop();
        figures
    });
}

fn script(command: &str) -> String {
    format!("vrrp_script t {{\nscript \"{command}\"\ninterval 1\n}}")
}

pub fn master() {
    run("An idle master", ["", ""]);
}

pub fn with_script() {
    let script = script("/bin/true");
    run("One vrrp_script a second", [&script, &script]);
}

pub fn watching() {
    let check = "vrrp_check t {\nHTTP_GET { connect_port 8080 url { path / } }\n}";
    run(
        "Watching a web server every second: vrrp_check, and curl",
        [check, &script("/usr/bin/curl -sf http://127.0.0.1:8080/")],
    );
}
