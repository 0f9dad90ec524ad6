//! `make bench`: this daemon, Debian's keepalived and HAProxy, in turn on the same test hosts.
//!
//! The first argument is `native`, `guest` for what needs IPVS, or `qemu` for what also needs many threads.
//! Any others select benchmarks by name.

#[path = "../../tests/lab/mod.rs"]
mod lab;

mod bfd;
mod checks;
mod footprint;
mod idle;
mod meter;
mod scale;
mod vrrp;

type Benchmark = (&'static str, &'static str, fn());

const BENCHMARKS: &[Benchmark] = &[
    ("native", "adverts", vrrp::cost),
    ("native", "idle-master", idle::master),
    ("native", "idle-script", idle::with_script),
    ("native", "idle-watching", idle::watching),
    ("native", "takeover", vrrp::takeover),
    ("native", "bfd-detection", bfd::detection),
    ("native", "bfd-busy", bfd::steadiness),
    ("native", "checks", checks::beside_haproxy),
    ("guest", "checks", checks::beside_keepalived),
    ("native", "memory", footprint::memory),
    ("native", "size", footprint::size),
    ("native", "parsing", scale::parsing),
    ("native", "scale-nftables", || scale::services("nftables")),
    ("native", "dispatch", scale::dispatch),
    ("guest", "reload-checked", scale::reloading_checked),
    ("guest", "reload-unchecked", scale::reloading_unchecked),
    ("qemu", "scale-ipvs", || scale::services("ipvs")),
    ("native", "scale-vrrp", scale::instances),
    ("native", "steadiness", scale::steadiness),
];

fn main() {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let (place, names) = words.split_first().expect("run this with `make bench`");
    for (_, name, run) in BENCHMARKS
        .iter()
        .filter(|row| row.0 == place && (names.is_empty() || names.iter().any(|word| row.1.contains(word))))
    {
        println!("\n== {name}");
        run();
    }
}
