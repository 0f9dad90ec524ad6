//! Lines of `virtual_routes` and `static_routes`.

use super::{iproute2, one_family, tracking_option, tuning, unknown_option};
use crate::config::args::{Args, Parsed, look_up};
use crate::config::diagnostic::warning;
use crate::model::config::{Kept, Resources};
use crate::sys::ip::{Family, Prefix};
use crate::sys::netlink::Message;
use crate::sys::route::{MAIN_TABLE, NextHop, OUR_PROTOCOL, Route};

const MOST_HOPS: usize = 256;

const KINDS: &[(&str, u8)] = &[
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
const METRICS: &[(&str, u16)] = &[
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
    ("fastopen_no_cookie", 17),
];

pub fn routes(into: &mut Resources, args: &mut Args<'_, '_>) -> Parsed {
    args.list(&mut |entry| {
        let mut draft = Draft::new();
        // A second destination starts the next route.
        while let Some(option) = entry.take_unless(|word| draft.to.is_some() && Prefix::parse(word).is_some()) {
            draft.option(option, entry)?;
        }
        into.routes.push(draft.finish()?);
        Ok(())
    })
}

#[derive(Clone, Copy)]
enum Target {
    Default,
    Prefix(Prefix),
}

struct Draft {
    /// Its destination is set last, from `to`.
    kept: Kept<Route>,
    to: Option<Target>,
    family: Option<Family>,
}

fn everywhere(family: Family) -> Prefix {
    Prefix { ip: family.unspecified(), length: 0 }
}

impl Draft {
    fn new() -> Draft {
        let route = Route {
            to: everywhere(Family::V4),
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
            attributes: Message::default(),
            other_metrics: Message::default(),
            vrf: None,
        };
        Draft { kept: Kept::new(route), to: None, family: None }
    }

    fn option(&mut self, option: &str, args: &mut Args<'_, '_>) -> Parsed {
        let route = &mut self.kept.item;
        let last = route.hops.len() - 1;
        match option {
            "to" | "add" | "prepend" => {}
            "append" => route.append = true,
            "default" | "any" | "all" => self.to = Some(Target::Default),
            "default6" => {
                self.to = Some(Target::Default);
                self.family = Some(Family::V6);
            }
            "inet" => self.family = Some(Family::V4),
            "inet6" => self.family = Some(Family::V6),
            "src" => route.source = Some(args.ip()?),
            "via" | "gw" => {
                // The address itself shows its family.
                if !args.has("inet") {
                    args.has("inet6");
                }
                route.hops[last].via = Some(args.ip()?);
            }
            "or" => route.hops.push(NextHop { via: Some(args.ip()?), ..NextHop::default() }),
            "nexthop" => route.hops.push(NextHop::default()),
            "dev" | "oif" => route.hops[last].dev = Some(args.interface()?),
            "weight" => route.hops[last].extra_weight = (args.number(1..=256u16)? - 1) as u8,
            "onlink" => route.hops[last].onlink = true,
            "vrf" => route.vrf = Some(args.interface()?),
            "table" => route.table = iproute2::table(args)?,
            "metric" | "priority" | "preference" => route.metric = Some(args.number(0..=u32::MAX)?),
            "scope" => route.scope = Some(iproute2::scope(args)?),
            "protocol" | "proto" => route.protocol = iproute2::routing_protocol(args)?,
            "tos" | "dsfield" => route.tos = iproute2::tos(args)?,
            _ if tracking_option(option, &mut self.kept, args)? => {}
            _ => self.other_word(option, args)?,
        }
        Ok(())
    }

    /// A destination, a kind of route, or a metric.
    fn other_word(&mut self, word: &str, args: &mut Args<'_, '_>) -> Parsed {
        if let Some(prefix) = Prefix::parse(word) {
            self.to = Some(Target::Prefix(prefix));
        } else if let Some(kind) = look_up(KINDS, word) {
            self.kept.item.kind = kind;
        } else if let Some(metric) = look_up(METRICS, word) {
            if args.has("lock") {
                self.kept.item.locked |= 1 << metric;
            }
            self.kept.item.metrics.push((metric, args.number(0..=u32::MAX)?));
        } else if !tuning::option(word, &mut self.kept.item, args)? {
            return Err(unknown_option(word, "the route is ignored"));
        }
        Ok(())
    }

    fn finish(self) -> Parsed<Kept<Route>> {
        let Draft { mut kept, to, family } = self;
        let route = &mut kept.item;
        route.hops.retain(|hop| hop.via.is_some() || hop.dev.is_some());
        route.to = match to {
            None => {
                return Err(warning("this route has no destination, so it is ignored", "add a prefix or 'default'"));
            }
            Some(Target::Prefix(prefix)) => {
                one_family(family, [prefix.ip].into_iter().chain(route.source))?;
                prefix
            }
            Some(Target::Default) => {
                // A gateway may be of the other family, so it counts only where none is stated.
                let gateway = if family.is_none() { route.hops.iter().find_map(|hop| hop.via) } else { None };
                everywhere(one_family(family, route.source.into_iter().chain(gateway))?)
            }
        };
        if route.kind == libc::RTN_UNICAST && !(1..=MOST_HOPS).contains(&route.hops.len()) {
            return Err(warning("this route has no next hop or too many, so it is ignored", "give it 'via' or 'dev'"));
        }
        Ok(kept)
    }
}
