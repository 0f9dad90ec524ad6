//! Lines of `virtual_rules` and `static_rules`.

use super::{iproute2, one_family, tracking_option, unknown_option};
use crate::config::args::{Args, Parsed, look_up};
use crate::config::diagnostic::warning;
use crate::model::config::{Kept, Resources};
use crate::sys::ip::Family;
use crate::sys::netlink::Message;
use crate::sys::route::{OUR_PROTOCOL, Rule, fra};

const NO_ACTION: u8 = 0;
/// The actions that take no value.
const ACTIONS: &[(&str, u8)] = &[
    ("nop", fra::ACTION_NOP),
    ("blackhole", fra::ACTION_BLACKHOLE),
    ("unreachable", fra::ACTION_UNREACHABLE),
    ("prohibit", fra::ACTION_PROHIBIT),
];

pub fn rules(into: &mut Resources, args: &mut Args<'_, '_>) -> Parsed {
    args.list(&mut |entry| {
        into.rules.push(rule(entry)?);
        Ok(())
    })
}

fn rule(args: &mut Args<'_, '_>) -> Parsed<Kept<Rule>> {
    let mut kept = Kept::new(Rule { protocol: OUR_PROTOCOL, action: NO_ACTION, ..Rule::default() });
    let mut stated = None;
    // In a one-line block, a second "from" starts the next rule.
    while let Some(option) = args.take_unless(|word| word == "from" && kept.item.from.is_some()) {
        match option {
            "inet" => stated = Some(Family::V4),
            "inet6" => stated = Some(Family::V6),
            _ if tracking_option(option, &mut kept, args)? => {}
            _ => apply_option(option, &mut kept.item, args)?,
        }
    }
    let rule = &mut kept.item;
    rule.family = one_family(stated, rule.from.iter().chain(&rule.to).map(|prefix| prefix.ip))?;
    if rule.action == NO_ACTION {
        return Err(warning("this rule has no action, so it is ignored", "add 'table'"));
    }
    Ok(kept)
}

fn apply_option(option: &str, rule: &mut Rule, args: &mut Args<'_, '_>) -> Parsed {
    match option {
        "not" => rule.invert = true,
        "from" | "to" if args.has("all") || args.has("any") => {}
        "from" => rule.from = Some(args.prefix()?),
        "to" => rule.to = Some(args.prefix()?),
        "preference" | "priority" | "order" | "pref" | "prio" => rule.priority = Some(args.number(0..=u32::MAX)?),
        "tos" | "dsfield" => rule.tos = iproute2::tos(args)?,
        "protocol" => rule.protocol = iproute2::routing_protocol(args)?,
        "table" | "lookup" => {
            rule.action = fra::ACTION_LOOKUP;
            rule.attributes.u32(fra::TABLE, iproute2::table(args)?);
        }
        "goto" => {
            rule.action = fra::ACTION_GOTO;
            rule.attributes.u32(fra::GOTO, args.number(0..=u32::MAX)?);
        }
        "l3mdev" => {
            rule.action = fra::ACTION_LOOKUP;
            rule.attributes.put(fra::L3MDEV, &[1]);
        }
        _ => match look_up(ACTIONS, option) {
            Some(action) => rule.action = action,
            None => add_selector(option, &mut rule.attributes, args)?,
        },
    }
    Ok(())
}

/// The options that only add netlink attributes.
fn add_selector(option: &str, attributes: &mut Message, args: &mut Args<'_, '_>) -> Parsed {
    match option {
        "iif" | "dev" => attributes.text(fra::IIFNAME, &args.new_interface()?),
        "oif" => attributes.text(fra::OIFNAME, &args.new_interface()?),
        "suppress_prefixlength" => attributes.u32(fra::SUPPRESS_PREFIXLEN, args.number(0..=128)?),
        "ipproto" | "ip_proto" => attributes.put(fra::IP_PROTO, &[iproute2::ip_protocol(args)?]),
        "suppress_ifgroup" => attributes.u32(fra::SUPPRESS_IFGROUP, iproute2::link_group(args)?),
        "realms" => attributes.u32(fra::FLOW, iproute2::realms(args)?),
        "tunnel-id" | "tun_id" => attributes.put(fra::TUN_ID, &args.number(0..=i64::MAX)?.to_be_bytes()),
        "fwmark" => {
            let (mark, mask) = args.pair('/', "a mark with an optional /mask")?;
            attributes.u32(fra::FWMARK, mark).u32(fra::FWMASK, mask.unwrap_or(u32::MAX))
        }
        "uidrange" => {
            let (first, last) = args.pair::<u32>('-', "a range of user ids")?;
            attributes.put(fra::UID_RANGE, [first, last.unwrap_or(first)].map(u32::to_ne_bytes).as_flattened())
        }
        "sport" | "dport" => {
            let (first, last) = args.pair::<u16>('-', "a port or a range of ports")?;
            let kind = if option == "sport" { fra::SPORT_RANGE } else { fra::DPORT_RANGE };
            attributes.put(kind, [first, last.unwrap_or(first)].map(u16::to_ne_bytes).as_flattened())
        }
        _ => return Err(unknown_option(option, "the rule is ignored")),
    };
    Ok(())
}
