//! The rarer options of a route. The numbers are from linux/rtnetlink.h and linux/lwtunnel.h.

use super::iproute2;
use crate::config::args::parse_decimal;
use crate::config::args::{Args, Parsed, look_up};
use crate::sys::ip::Family;
use crate::sys::netlink::Message;
use crate::sys::route::Route;

const RTA_FLOW: u16 = 11;
const RTA_PREF: u16 = 20;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const RTA_EXPIRES: u16 = 23;
const RTA_TTL_PROPAGATE: u16 = 26;
const RTAX_FEATURES: u16 = 12;
const RTAX_CC_ALGO: u16 = 16;
const FEATURE_ECN: u32 = 1;

/// Each with its `RTAX_*` number, and how many of the kernel's units make a millisecond.
const TIMES: &[(&str, (u16, u32))] = &[("rtt", (4, 8)), ("rttvar", (5, 4)), ("rto_min", (13, 1))];
const RTAX_RTO_MIN: u16 = 13;
/// RFC 4191, section 2.1.
const PREFERENCES: &[(&str, u8)] = &[("low", 3), ("medium", 0), ("high", 1)];

const ENCAP_MPLS: u16 = 1;
const ENCAP_IP: u16 = 2;
const ENCAP_ILA: u16 = 3;
const ENCAP_IP6: u16 = 4;
const MPLS_LABELS: u16 = 1;
const MPLS_LAST_LABEL: u32 = 1 << 8;
const ILA_LOCATOR: u16 = 1;
const TUNNEL_ID: u16 = 1;
const TUNNEL_DST: u16 = 2;
const TUNNEL_SRC: u16 = 3;
const TUNNEL_TTL: u16 = 4;
const TUNNEL_TOS: u16 = 5;

/// Returns whether `word` was one of these options.
pub fn option(word: &str, route: &mut Route, args: &mut Args<'_, '_>) -> Parsed<bool> {
    let last = route.hops.len() - 1;
    match word {
        "realm" | "realms" => _ = route.hops[last].attributes.u32(RTA_FLOW, iproute2::realms(args)?),
        "encap" => encapsulation(&mut route.hops[last].attributes, args)?,
        "pref" => _ = route.attributes.u8(RTA_PREF, args.choice(PREFERENCES)?),
        "expires" => _ = route.attributes.u32(RTA_EXPIRES, args.number(0..=u32::MAX)?),
        "ttl-propagate" => _ = route.attributes.u8(RTA_TTL_PROPAGATE, args.choice(&[("enabled", 1), ("disabled", 0)])?),
        "features" => route.metrics.push((RTAX_FEATURES, args.choice(&[("ecn", FEATURE_ECN)])?)),
        "congctl" => {
            if args.has("lock") {
                route.locked |= 1 << RTAX_CC_ALGO;
            }
            route.other_metrics.text(RTAX_CC_ALGO, &args.new_interface()?);
        }
        _ => {
            let Some((metric, scale)) = look_up(TIMES, word) else { return Ok(false) };
            // The kernel heeds `rto_min` only if it is locked.
            if args.has("lock") || metric == RTAX_RTO_MIN {
                route.locked |= 1 << metric;
            }
            route.metrics.push((metric, args.value("a time such as 20ms", |text| time(text, scale))?));
        }
    }
    Ok(true)
}

/// A number with no unit is in the kernel's own.
fn time(text: &str, scale: u32) -> Option<u32> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let factor = match unit {
        "" => 1,
        "ms" | "msec" | "msecs" => scale,
        "s" | "sec" | "secs" => scale * 1000,
        _ => return None,
    };
    let units = (parse_decimal(number)? * f64::from(factor)).ceil();
    (0.0..=u32::MAX.into()).contains(&units).then_some(units as u32)
}

fn encapsulation(attributes: &mut Message, args: &mut Args<'_, '_>) -> Parsed {
    let kind = args.choice(&[("mpls", ENCAP_MPLS), ("ip", ENCAP_IP), ("ila", ENCAP_ILA), ("ip6", ENCAP_IP6)])?;
    let mut details = Message::default();
    match kind {
        ENCAP_MPLS => _ = details.put(MPLS_LABELS, &args.value("labels such as 100/200", labels)?),
        ENCAP_ILA => _ = details.put(ILA_LOCATOR, &args.value("four groups of hex digits", locator)?),
        ENCAP_IP => tunnel(&mut details, Family::V4, args)?,
        _ => tunnel(&mut details, Family::V6, args)?,
    }
    attributes.u16(RTA_ENCAP_TYPE, kind).nest(RTA_ENCAP, |nested| nested.body.extend(&details.body));
    Ok(())
}

/// RFC 3032, section 2.1.
fn labels(text: &str) -> Option<Vec<u8>> {
    let entry = |label: &str| label.parse().ok().filter(|label| *label < 1 << 20).map(|label: u32| label << 12);
    let mut stack: Vec<u32> = text.split('/').take(64).map(entry).collect::<Option<_>>()?;
    *stack.last_mut()? |= MPLS_LAST_LABEL;
    Some(stack.into_iter().flat_map(u32::to_be_bytes).collect())
}

fn locator(text: &str) -> Option<[u8; 8]> {
    let address: std::net::Ipv6Addr = format!("{text}:0:0:0:0").parse().ok()?;
    address.octets().first_chunk().copied()
}

fn tunnel(details: &mut Message, family: Family, args: &mut Args<'_, '_>) -> Parsed {
    let address = |args: &mut Args<'_, '_>| {
        args.value(&format!("an {family} address"), |text| text.parse().ok().filter(|ip| Family::of(*ip) == family))
    };
    loop {
        if args.has("id") {
            details.put(TUNNEL_ID, &args.number(0..=i64::MAX)?.to_be_bytes());
        } else if args.has("dst") {
            details.ip(TUNNEL_DST, address(args)?);
        } else if args.has("src") {
            details.ip(TUNNEL_SRC, address(args)?);
        } else if args.has(family.pick("ttl", "hoplimit")) {
            details.u8(TUNNEL_TTL, args.number(0..=255)?);
        } else if args.has(family.pick("tos", "tc")) {
            details.u8(TUNNEL_TOS, iproute2::tos(args)?);
        } else {
            return Ok(());
        }
    }
}
