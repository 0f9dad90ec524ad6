//! `bfd_instance`.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::args::parse_decimal;
use super::args::{Args, Parsed, parse_ip};
use super::diagnostic::{error, warning};
use super::table::{Scope, Table};
use crate::model::config::{Bfd, BfdPath, Subject};
use crate::sys::ip::{Family, is_link_local_v6};

/// A packet has 32 bits for an interval, in microseconds.
const INTERVAL_MS: RangeInclusive<f64> = 1.0..=4_294_967.0;
/// RFC 5880, section 6.8.3.
const IDLE_MS: RangeInclusive<f64> = 1000.0..=4_294_967.0;
const USUAL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Draft {
    neighbour: Option<(IpAddr, Option<String>)>,
    source: Option<IpAddr>,
    min_rx: Option<Duration>,
    min_tx: Option<Duration>,
    idle_tx: Option<Duration>,
    multiplier: Option<u8>,
    passive: bool,
    ttl: Option<u8>,
    max_hops: u8,
    multihop: bool,
    for_vrrp: bool,
    for_checks: bool,
}

pub static BFD: Table<Draft> = Table::of(&[
    ("neighbor_ip", neighbour),
    ("neighbour_ip", neighbour),
    ("source_ip", |d, a| a.ip().map(|v| d.source = Some(v))),
    ("min_rx", |d, a| milliseconds(a, INTERVAL_MS).map(|v| d.min_rx = Some(v))),
    ("min_tx", |d, a| milliseconds(a, INTERVAL_MS).map(|v| d.min_tx = Some(v))),
    ("idle_tx", |d, a| milliseconds(a, IDLE_MS).map(|v| d.idle_tx = Some(v))),
    ("multiplier", |d, a| a.number(1..=255).map(|v| d.multiplier = Some(v))),
    ("passive", |d, a| a.flag().map(|v| d.passive = v)),
    ("ttl", |d, a| a.number(1..=255).map(|v| d.ttl = Some(v))),
    ("hoplimit", |d, a| a.number(1..=255).map(|v| d.ttl = Some(v))),
    ("max_hops", |d, a| a.number(-1..=255i16).map(|v| d.max_hops = u8::try_from(v).unwrap_or(u8::MAX))),
    ("multihop", |d, a| a.flag().map(|v| d.multihop = v)),
    ("vrrp", |d, a| a.flag().map(|v| d.for_vrrp = v)),
    ("checker", |d, a| a.flag().map(|v| d.for_checks = v)),
]);

fn milliseconds(args: &mut Args<'_, '_>, range: RangeInclusive<f64>) -> Parsed<Duration> {
    let expected = format!("a number of milliseconds from {}", *range.start() as u32);
    let number = args.value(&expected, |text| parse_decimal(text).filter(|number| range.contains(number)))?;
    Ok(Duration::from_micros((number * 1e3).round() as u64))
}

fn neighbour(draft: &mut Draft, args: &mut Args<'_, '_>) -> Parsed {
    let zoned = |text: &str| match text.split_once('%') {
        Some((address, zone)) => Some((parse_ip(address)?, Some(zone.to_owned()))),
        None => Some((parse_ip(text)?, None)),
    };
    draft.neighbour = Some(args.value("an IP address", zoned)?);
    Ok(())
}

/// `weight` takes the keyword of that name.
pub fn read(weight: &mut dyn Scope, args: &mut Args<'_, '_>) -> Parsed<Bfd> {
    if !cfg!(feature = "bfd") {
        return Err(error(
            "this build has no BFD, so the neighbour would go unwatched",
            "rebuild it with the feature 'bfd'",
        ));
    }
    let mut draft = Draft::default();
    args.block(&mut [&mut BFD.on(&mut draft), weight]);
    let ignored = |reason, remedy| Err(warning(format!("this bfd_instance is ignored, because {reason}"), remedy));
    let Some((neighbor_ip, interface)) = draft.neighbour else { return ignored("it has no neighbor_ip", "add one") };
    let family = Family::of(neighbor_ip);
    if draft.source.is_some_and(|source| Family::of(source) != family) {
        return ignored("its addresses are of two families", "use one");
    }
    if is_link_local_v6(neighbor_ip) && interface.is_none() {
        args.report(warning("a link-local neighbour needs an interface", "write it as fe80::2%eth0"));
    }
    let path = BfdPath { neighbor_ip, interface, source_ip: draft.source, multihop: draft.multihop };
    let has_path = |subject: &Subject| matches!(subject, Subject::Bfd(other) if other.path == path);
    if args.context.config.trackers.iter().any(|tracker| has_path(&tracker.subject)) {
        return ignored("another has the same addresses", "track that one instead");
    }
    Ok(Bfd {
        path,
        min_rx: draft.min_rx.unwrap_or(USUAL_INTERVAL),
        min_tx: draft.min_tx.unwrap_or(USUAL_INTERVAL),
        idle_tx: draft.idle_tx.unwrap_or(Duration::from_secs(1)),
        multiplier: draft.multiplier.unwrap_or(5),
        passive: draft.passive,
        ttl: draft.ttl.unwrap_or(family.pick(255, 64)),
        max_hops: draft.max_hops,
        for_vrrp: draft.for_vrrp || !draft.for_checks,
        for_checks: draft.for_checks || !draft.for_vrrp,
    })
}
