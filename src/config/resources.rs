//! Lines of addresses, routes and rules, in the syntax of ip(8).

use super::args::{Args, Parsed, look_up};
use super::diagnostic::{Problem, warning};
use super::iproute2::named;
use super::redact;
use crate::model::config::{Kept, Resources, Vip};
use crate::sys::files::parse_integer;
use crate::sys::ip::{Family, Prefix};
use crate::sys::link::{Address, FOREVER};
use crate::sys::route::{MAIN_TABLE, NextHop, OUR_PROTOCOL, Route, Rule, fra};

const SCOPES: &[(&str, u32)] =
    &[("global", 0), ("universe", 0), ("site", 200), ("link", 253), ("host", 254), ("nowhere", 255)];
const TABLES: &[(&str, u32)] = &[("default", 253), ("main", MAIN_TABLE), ("local", 255)];
const PROTOCOLS: &[(&str, u32)] = &[("kernel", 2), ("boot", 3), ("static", 4), ("keepalived", OUR_PROTOCOL as u32)];
const ADDRESS_FLAGS: &[(&str, u32)] = &[
    ("home", libc::IFA_F_HOMEADDRESS),
    ("nodad", libc::IFA_F_NODAD),
    ("mngtmpaddr", 0x100),
    ("noprefixroute", 0x200),
    ("autojoin", 0x400),
];
const ROUTE_KINDS: &[(&str, u8)] = &[
    ("unicast", libc::RTN_UNICAST),
    ("local", libc::RTN_LOCAL),
    ("broadcast", libc::RTN_BROADCAST),
    ("multicast", libc::RTN_MULTICAST),
    ("blackhole", libc::RTN_BLACKHOLE),
    ("unreachable", libc::RTN_UNREACHABLE),
    ("prohibit", libc::RTN_PROHIBIT),
    ("throw", libc::RTN_THROW),
];
/// `RTAX_*`, from linux/rtnetlink.h.
const ROUTE_METRICS: &[(&str, u16)] = &[
    ("mtu", 2),
    ("window", 3),
    ("ssthresh", 6),
    ("cwnd", 7),
    ("advmss", 8),
    ("reordering", 9),
    ("hoplimit", 10),
    ("initcwnd", 11),
    ("initrwnd", 14),
    ("quickack", 15),
];
/// Options without which a route still leads the same way.
const TUNING: &[&str] = &["rtt", "rttvar", "rto_min", "realms", "features", "congctl", "fastopen_no_cookie", "pref"];
const RULE_ACTIONS: &[(&str, u8)] = &[
    ("nop", fra::ACTION_NOP),
    ("blackhole", fra::ACTION_BLACKHOLE),
    ("unreachable", fra::ACTION_UNREACHABLE),
    ("prohibit", fra::ACTION_PROHIBIT),
];

fn unknown_option(option: &str, consequence: &str) -> Problem {
    warning(
        format!("'{}' is not a supported option here, so {consequence}", redact::word(option)),
        "see keepalived.conf(5)",
    )
}

/// The options that every kind of line takes. Returns whether `option` was one.
fn tracking_option(option: &str, tracked: &mut bool, args: &mut Args<'_, '_>) -> Parsed<bool> {
    match option {
        "no_track" | "no-track" => *tracked = false,
        "track_group" => {
            args.text()?;
            args.report(unknown_option(option, "it is ignored"));
        }
        _ => return Ok(false),
    }
    Ok(true)
}

/// `dev` is left empty where it is not given.
pub fn addresses(into: &mut Vec<Kept<Vip>>, args: &mut Args<'_, '_>) -> Parsed {
    args.list(&mut |entry| {
        let mut kept =
            Kept { item: Vip { address: Address::new(vip_prefix(entry)?), dev: String::new() }, tracked: true };
        let inline = entry.is_inline();
        while let Some(option) = entry.take_if(|word| (!inline || Prefix::parse(word).is_none()).then_some(word)) {
            match address_option(option, &mut kept, entry) {
                Err(problem) if option == "dev" => return Err(problem),
                Err(problem) => entry.report(problem),
                Ok(()) => {}
            }
        }
        into.push(kept);
        Ok(())
    })
}

/// keepalived keeps an address whose length it cannot read, and a peer's adverts list it.
fn vip_prefix(args: &mut Args<'_, '_>) -> Parsed<Prefix> {
    let Some(ip) = args.take_if(|text| text.split_once('/').filter(|_| Prefix::parse(text).is_none())?.0.parse().ok())
    else {
        return args.prefix();
    };
    let prefix = Prefix::host(ip);
    args.report(warning(
        format!("the prefix length is not valid, so this is {prefix}"),
        "write a number after the '/'",
    ));
    Ok(prefix)
}

fn address_option(option: &str, kept: &mut Kept<Vip>, args: &mut Args<'_, '_>) -> Parsed {
    let address = &mut kept.item.address;
    let prefix = address.prefix;
    let v4 = prefix.family() == Family::V4;
    match option {
        "dev" => kept.item.dev = args.interface()?,
        "label" if v4 => address.label = Some(args.new_interface()?),
        "scope" => address.scope = named(args, SCOPES, "rt_scopes")? as u8,
        "peer" => {
            address.peer = Some(args.value("an address of the same family", |text| {
                Prefix::parse(text).filter(|peer| peer.family() == prefix.family())
            })?)
        }
        "metric" => address.metric = args.number(0..=u32::MAX)?,
        "brd" | "broadcast" if v4 => {
            let parse = |text: &str| {
                look_up(&[("+", prefix.last()), ("-", prefix.network().ip)], text)
                    .or(text.parse().ok().map(std::net::IpAddr::V4))
            };
            address.broadcast = Some(args.value("a broadcast address, '+' or '-'", parse)?);
        }
        "preferred_lft" => address.preferred = if args.has("forever") { FOREVER } else { args.number(0..=FOREVER)? },
        "-nodad" => address.flags &= !libc::IFA_F_NODAD,
        _ if tracking_option(option, &mut kept.tracked, args)? => {}
        _ => address.flags |= look_up(ADDRESS_FLAGS, option).ok_or_else(|| unknown_option(option, "it is ignored"))?,
    }
    Ok(())
}

/// The single family of `addresses`, where `stated` counts as one of them.
fn one_family(stated: Option<Family>, addresses: impl Iterator<Item = std::net::IpAddr>) -> Parsed<Family> {
    let mut families = stated.into_iter().chain(addresses.map(Family::of));
    let first = families.next().unwrap_or_default();
    if families.all(|family| family == first) {
        Ok(first)
    } else {
        Err(warning("this line mixes IPv4 and IPv6, so it is ignored", "use one family"))
    }
}

pub fn routes(into: &mut Resources, args: &mut Args<'_, '_>) -> Parsed {
    args.list(&mut |entry| {
        let unset = Prefix { ip: Family::V4.unspecified(), length: 0 };
        let route = Route {
            to: unset,
            kind: libc::RTN_UNICAST,
            source: None,
            hops: vec![NextHop::default()],
            table: MAIN_TABLE,
            metric: None,
            scope: None,
            protocol: OUR_PROTOCOL,
            tos: 0,
            metrics: Vec::new(),
            locked: 0,
            append: false,
        };
        let mut draft = RouteDraft { route, tracked: true, to: None, family: None };
        while let Some(option) =
            entry.take_if(|word| (draft.to.is_none() || Prefix::parse(word).is_none()).then_some(word))
        {
            draft.option(option, entry)?;
        }
        into.routes.push(draft.finish()?);
        Ok(())
    })
}

struct RouteDraft {
    route: Route,
    tracked: bool,
    /// `Some(None)` is "default".
    to: Option<Option<Prefix>>,
    family: Option<Family>,
}

impl RouteDraft {
    fn option(&mut self, option: &str, args: &mut Args<'_, '_>) -> Parsed {
        let route = &mut self.route;
        let last = route.hops.len() - 1;
        match option {
            "to" | "add" | "prepend" => {}
            "append" => route.append = true,
            "default" | "any" | "all" => self.to = Some(None),
            "default6" => (self.to, self.family) = (Some(None), Some(Family::V6)),
            "inet" | "inet6" => self.family = Some(if option == "inet" { Family::V4 } else { Family::V6 }),
            "src" => route.source = Some(args.ip()?),
            "via" | "gw" => {
                _ = args.has("inet") || args.has("inet6");
                route.hops[last].via = Some(args.ip()?);
            }
            "or" => route.hops.push(NextHop { via: Some(args.ip()?), ..NextHop::default() }),
            "nexthop" => route.hops.push(NextHop::default()),
            "dev" | "oif" => route.hops[last].dev = Some(args.interface()?),
            "weight" => route.hops[last].extra_weight = (args.number(1..=256u16)? - 1) as u8,
            "onlink" => route.hops[last].onlink = true,
            "table" => route.table = named(args, TABLES, "rt_tables")?,
            "metric" | "priority" | "preference" => route.metric = Some(args.number(0..=u32::MAX)?),
            "scope" => route.scope = Some(named(args, SCOPES, "rt_scopes")? as u8),
            "protocol" | "proto" => route.protocol = named(args, PROTOCOLS, "rt_protos")? as u8,
            "tos" | "dsfield" => route.tos = named(args, &[], "rt_dsfield")? as u8,
            _ if tracking_option(option, &mut self.tracked, args)? => {}
            _ => match (Prefix::parse(option), look_up(ROUTE_KINDS, option), look_up(ROUTE_METRICS, option)) {
                (Some(prefix), ..) => self.to = Some(Some(prefix)),
                (_, Some(kind), _) => route.kind = kind,
                (.., Some(metric)) => {
                    route.locked |= u32::from(args.has("lock")) << metric;
                    route.metrics.push((metric, args.number(0..=u32::MAX)?));
                }
                _ if TUNING.contains(&option) => {
                    _ = (args.has("lock"), args.word("a value")?);
                    args.report(unknown_option(option, "it is ignored"));
                }
                _ => return Err(unknown_option(option, "the route is ignored")),
            },
        }
        Ok(())
    }

    fn finish(self) -> Parsed<Kept<Route>> {
        let RouteDraft { mut route, tracked, to, family } = self;
        let to =
            to.ok_or_else(|| warning("this route has no destination, so it is ignored", "add a prefix or 'default'"))?;
        route.hops.retain(|hop| hop.via.is_some() || hop.dev.is_some());
        let gateway = route.hops.iter().find_map(|hop| hop.via).filter(|_| to.is_none() && family.is_none());
        let family = one_family(family, to.map(|to| to.ip).into_iter().chain(route.source).chain(gateway))?;
        route.to = to.unwrap_or(Prefix { ip: family.unspecified(), length: 0 });
        if route.kind == libc::RTN_UNICAST && !(1..=256).contains(&route.hops.len()) {
            return Err(warning("this route has no next hop or too many, so it is ignored", "give it 'via' or 'dev'"));
        }
        Ok(Kept { item: route, tracked })
    }
}

pub fn rules(into: &mut Resources, args: &mut Args<'_, '_>) -> Parsed {
    args.list(&mut |entry| {
        let mut kept = Kept { item: Rule { protocol: OUR_PROTOCOL, ..Rule::default() }, tracked: true };
        let mut stated = None;
        // In a one-line block, a second "from" starts the next rule.
        while let Some(option) = entry.take_if(|word| (word != "from" || kept.item.from.is_none()).then_some(word)) {
            match option {
                "inet" | "inet6" => stated = Some(if option == "inet" { Family::V4 } else { Family::V6 }),
                _ if tracking_option(option, &mut kept.tracked, entry)? => {}
                _ => rule_option(option, &mut kept.item, entry)?,
            }
        }
        let rule = &mut kept.item;
        rule.family = one_family(stated, rule.from.iter().chain(&rule.to).map(|prefix| prefix.ip))?;
        if rule.action == 0 {
            return Err(warning("this rule has no action, so it is ignored", "add 'table'"));
        }
        into.rules.push(kept);
        Ok(())
    })
}

fn rule_option(option: &str, rule: &mut Rule, args: &mut Args<'_, '_>) -> Parsed {
    let extra = &mut rule.attributes;
    match option {
        "not" => rule.invert = true,
        "from" | "to" if args.has("all") || args.has("any") => {}
        "from" => rule.from = Some(args.prefix()?),
        "to" => rule.to = Some(args.prefix()?),
        "preference" | "priority" | "order" | "pref" | "prio" => rule.priority = Some(args.number(0..=u32::MAX)?),
        "tos" | "dsfield" => rule.tos = named(args, &[], "rt_dsfield")? as u8,
        "protocol" => rule.protocol = named(args, PROTOCOLS, "rt_protos")? as u8,
        "table" | "lookup" => {
            (rule.action, _) = (fra::ACTION_LOOKUP, extra.u32(fra::TABLE, named(args, TABLES, "rt_tables")?))
        }
        "goto" => (rule.action, _) = (fra::ACTION_GOTO, extra.u32(fra::GOTO, args.number(0..=u32::MAX)?)),
        "l3mdev" => (rule.action, _) = (fra::ACTION_LOOKUP, extra.put(fra::L3MDEV, &[1])),
        "iif" | "dev" => _ = extra.text(fra::IIFNAME, &args.new_interface()?),
        "oif" => _ = extra.text(fra::OIFNAME, &args.new_interface()?),
        "suppress_prefixlength" => _ = extra.u32(fra::SUPPRESS_PREFIXLEN, args.number(0..=128)?),
        "ipproto" | "ip_proto" => {
            _ = extra.put(
                fra::IP_PROTO,
                &[named(args, &[("icmp", 1), ("tcp", 6), ("udp", 17), ("sctp", 132)], "protocols")? as u8],
            )
        }
        "fwmark" => {
            let (mark, mask) = pair(args, '/', "a mark with an optional /mask")?;
            extra.u32(fra::FWMARK, mark).u32(fra::FWMASK, mask.unwrap_or(u32::MAX));
        }
        "uidrange" => {
            let (first, last) = pair::<u32>(args, '-', "a range of user ids")?;
            extra.put(fra::UID_RANGE, [first, last.unwrap_or(first)].map(u32::to_ne_bytes).as_flattened());
        }
        "sport" | "dport" => {
            let (first, last) = pair::<u16>(args, '-', "a port or a range of ports")?;
            let kind = if option == "sport" { fra::SPORT_RANGE } else { fra::DPORT_RANGE };
            extra.put(kind, [first, last.unwrap_or(first)].map(u16::to_ne_bytes).as_flattened());
        }
        _ => {
            rule.action = look_up(RULE_ACTIONS, option).ok_or_else(|| unknown_option(option, "the rule is ignored"))?
        }
    }
    Ok(())
}

/// One number, or two with `separator` between them.
pub fn pair<T: TryFrom<i64>>(args: &mut Args<'_, '_>, separator: char, expected: &str) -> Parsed<(T, Option<T>)> {
    let number = |text: &str| T::try_from(parse_integer(text)?).ok();
    args.value(expected, |text| match text.split_once(separator) {
        Some((first, second)) => Some((number(first)?, Some(number(second)?))),
        None => Some((number(text)?, None)),
    })
}
