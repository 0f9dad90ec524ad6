//! Lines of addresses, routes and rules, in the syntax of ip(8).

mod address;
mod iproute2;
mod route;
mod rule;
mod tuning;

use std::net::IpAddr;

use super::args::{Args, Parsed};
use super::diagnostic::{Problem, warning};
use super::redact;
use crate::model::config::Kept;
use crate::sys::ip::Family;

pub use address::addresses;
pub use iproute2::link_group;
pub use route::routes;
pub use rule::rules;

fn unknown_option(option: &str, consequence: &str) -> Problem {
    warning(
        format!("'{}' is not a supported option here, so {consequence}", redact::word(option)),
        "see keepalived.conf(5)",
    )
}

/// The options that every kind of line takes. Returns whether `option` was one.
fn tracking_option<T>(option: &str, kept: &mut Kept<T>, args: &mut Args<'_, '_>) -> Parsed<bool> {
    match option {
        "no_track" | "no-track" => kept.tracked = false,
        "track_group" if args.keyword().starts_with("static_") => kept.track_group = Some(args.text()?),
        "track_group" => {
            args.text()?;
            args.report(warning("track_group is ignored, because it is for static entries", "remove it"));
        }
        _ => return Ok(false),
    }
    Ok(true)
}

/// The single family of `addresses`, where `stated` counts as one of them.
fn one_family(stated: Option<Family>, addresses: impl Iterator<Item = IpAddr>) -> Parsed<Family> {
    let mut families = stated.into_iter().chain(addresses.map(Family::of));
    let first = families.next().unwrap_or_default();
    if families.all(|family| family == first) {
        Ok(first)
    } else {
        Err(warning("this line mixes IPv4 and IPv6, so it is ignored", "use one family"))
    }
}
