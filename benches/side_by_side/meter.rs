//! Measuring, and printing medians and ratios.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use nix::unistd::Pid;

use crate::lab::Host;
use crate::lab::daemon::{Daemon, footprint};

pub const OURS: &str = "keepalived-rs";

pub fn sleep(seconds: f64) {
    thread::sleep(Duration::from_secs_f64(seconds));
}

pub fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let began = Instant::now();
    let result = work();
    (began.elapsed().as_secs_f64(), result)
}

/// The CPU seconds used so far by all of a host's processes.
pub fn cpu(host: &Host) -> f64 {
    let used =
        |pid| Some(Duration::from(nix::time::clock_getcpuclockid(Pid::from_raw(pid)).ok()?.now().ok()?).as_secs_f64());
    host.processes().into_iter().filter_map(used).sum()
}

/// `Pss_Anon` of all of a host's processes, in kB.
pub fn memory(host: &Host) -> f64 {
    host.processes().into_iter().map(|pid| footprint(pid)[2] as f64).sum()
}

/// One of the kernel's counters on a host, from `snmp` or `netstat`.
pub fn counter(host: &Host, protocol: &str, name: &str) -> f64 {
    let table = host.read("/proc/thread-self/net/snmp");
    let rows: Vec<_> =
        table.lines().filter_map(|line| line.strip_prefix(protocol)).map(str::split_whitespace).collect();
    rows[0].clone().zip(rows[1].clone()).find(|cell| cell.0 == name).unwrap().1.parse().unwrap()
}

/// How much each reading rises in a second, over a span.
pub fn rates<const N: usize>(seconds: f64, read: impl Fn() -> [f64; N]) -> [f64; N] {
    let before = read();
    let (span, after) = timed(|| (sleep(seconds), read()).1);
    std::array::from_fn(|index| (after[index] - before[index]) / span)
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn start(host: &Host, who: &str, config: &str) -> Daemon {
    if who == OURS { host.start(config) } else { host.start_peer(config) }
}

/// Measures each contender in turn, several times over. Prints the medians, and the ratio of the
/// first contender's first figure to each other's.
pub fn compare<const N: usize>(
    title: &str,
    contenders: &[&str],
    columns: [&str; N],
    measure: impl Fn(&str) -> [f64; N],
) {
    let count = std::env::var("BENCH_ROUNDS").map_or(3, |text| text.parse().expect("a number"));
    let rounds: Vec<Vec<[f64; N]>> = (0..count).map(|_| contenders.iter().map(|who| measure(who)).collect()).collect();
    let column = |who: usize, figure: usize| rounds.iter().map(|round| round[who][figure]).collect::<Vec<f64>>();
    println!("{title}");
    for (who, name) in contenders.iter().enumerate() {
        let figures: Vec<String> =
            (0..N).map(|figure| format!("{:.2} {}", median(column(who, figure)), columns[figure])).collect();
        let (least, most) = column(who, 0)
            .into_iter()
            .fold((f64::MAX, 0.0), |(least, most), value| (value.min(least), value.max(most)));
        let ratio = if who == 0 {
            String::new()
        } else {
            format!("; ratio {:.2}", median(column(0, 0)) / median(column(who, 0)))
        };
        println!("  {name:14} {} [first figure {least:.2} to {most:.2}]{ratio}", figures.join(", "));
    }
}

pub fn steady_seconds() -> f64 {
    std::env::var("BENCH_STEADY_SECONDS").map_or(600.0, |text| text.parse().unwrap())
}

pub fn with_every_core_busy<T>(work: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        let result = work();
        done.store(true, Ordering::Relaxed);
        result
    })
}

/// How often, within `seconds`, a real-time thread on any core wakes more than `limit` seconds late.
pub fn machine_pauses(seconds: f64, limit: f64) -> usize {
    let watch = |core: usize| {
        let id = nix::unistd::gettid();
        let command = format!("taskset -pc {core} {id}; chrt -fp 90 {id}");
        assert!(Host::command(&command).output().unwrap().status.success());
        let began = Instant::now();
        let naps = std::iter::from_fn(|| (began.elapsed().as_secs_f64() < seconds).then(|| timed(|| sleep(0.005)).0));
        naps.filter(|nap| *nap > limit + 0.005).count()
    };
    thread::scope(|scope| {
        let cores = 0..thread::available_parallelism().unwrap().get();
        let watchers: Vec<_> = cores.map(|core| scope.spawn(move || watch(core))).collect();
        watchers.into_iter().map(|watcher| watcher.join().unwrap()).sum()
    })
}
