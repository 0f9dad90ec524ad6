//! The names that ip(8) has for routing tables, scopes and the like.

use std::path::Path;

use crate::config::args::{Args, Context, Parsed, look_up};
use crate::config::decode::unescape;
use crate::config::machine::Machine;
use crate::config::wildcard;
use crate::model::config::Global;
use crate::sys::files::parse_integer;
use crate::sys::route::{MAIN_TABLE, OUR_PROTOCOL};

const MOST_LIST_BYTES: u64 = 16 << 20;

const SCOPES: &[(&str, u32)] = &[
    ("global", libc::RT_SCOPE_UNIVERSE as u32),
    ("universe", libc::RT_SCOPE_UNIVERSE as u32),
    ("site", libc::RT_SCOPE_SITE as u32),
    ("link", libc::RT_SCOPE_LINK as u32),
    ("host", libc::RT_SCOPE_HOST as u32),
    ("nowhere", libc::RT_SCOPE_NOWHERE as u32),
];
const TABLES: &[(&str, u32)] =
    &[("default", libc::RT_TABLE_DEFAULT as u32), ("main", MAIN_TABLE), ("local", libc::RT_TABLE_LOCAL as u32)];
const ROUTING_PROTOCOLS: &[(&str, u32)] = &[
    ("kernel", libc::RTPROT_KERNEL as u32),
    ("boot", libc::RTPROT_BOOT as u32),
    ("static", libc::RTPROT_STATIC as u32),
    ("keepalived", OUR_PROTOCOL as u32),
];
const IP_PROTOCOLS: &[(&str, u32)] = &[
    ("icmp", libc::IPPROTO_ICMP as u32),
    ("tcp", libc::IPPROTO_TCP as u32),
    ("udp", libc::IPPROTO_UDP as u32),
    ("sctp", libc::IPPROTO_SCTP as u32),
];

pub fn table(args: &mut Args<'_, '_>) -> Parsed<u32> {
    named(args, TABLES, "rt_tables")
}

pub fn scope(args: &mut Args<'_, '_>) -> Parsed<u8> {
    Ok(named(args, SCOPES, "rt_scopes")? as u8)
}

pub fn routing_protocol(args: &mut Args<'_, '_>) -> Parsed<u8> {
    Ok(named(args, ROUTING_PROTOCOLS, "rt_protos")? as u8)
}

pub fn link_group(args: &mut Args<'_, '_>) -> Parsed<u32> {
    named(args, &[("default", 0)], "group")
}

pub fn tos(args: &mut Args<'_, '_>) -> Parsed<u8> {
    Ok(named(args, &[], "rt_dsfield")? as u8)
}

pub fn ip_protocol(args: &mut Args<'_, '_>) -> Parsed<u8> {
    Ok(named(args, IP_PROTOCOLS, "protocols")? as u8)
}

/// Reads a number, a built-in name, or a name from iproute2's file called `list`.
fn named(args: &mut Args<'_, '_>, built_in: &[(&str, u32)], list: &'static str) -> Parsed<u32> {
    let expected = format!("a number or a name from /etc/iproute2/{list}");
    let written = args.word(&expected)?.text;
    let name = unescape(written);
    look_up(built_in, &name)
        .or_else(|| number_of(args.context, list, &name))
        .ok_or_else(|| args.invalid(written, &expected))
}

fn number_of(context: &mut Context<'_>, list: &'static str, name: &str) -> Option<u32> {
    parse_integer(name).or_else(|| listed(context, list, name))?.try_into().ok()
}

/// `[FROM/]TO`
pub fn realms(args: &mut Args<'_, '_>) -> Parsed<u32> {
    let expected = "one or two realms, as numbers or as names from /etc/iproute2/rt_realms";
    let written = args.word(expected)?.text;
    let (from, to) = written.split_once('/').unwrap_or(("0", written));
    match [from, to].map(|name| u16::try_from(number_of(args.context, "rt_realms", name)?).ok()) {
        [Some(from), Some(to)] => Ok(u32::from(from) << 16 | u32::from(to)),
        _ => Err(args.invalid(written, expected)),
    }
}

/// Each line of a list is a number and its name.
fn listed(context: &mut Context<'_>, list: &'static str, name: &str) -> Option<i64> {
    let text =
        context.iproute2_lists.entry(list).or_insert_with(|| read_list(context.machine, &context.config.global, list));
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        let number = words.next()?;
        if words.next()? == name { parse_integer(number) } else { None }
    })
}

fn read_list(machine: &dyn Machine, global: &Global, list: &str) -> String {
    let local = Path::new(global.iproute_etc_dir.as_deref().unwrap_or("/etc/iproute2"));
    let shipped = Path::new(global.iproute_usr_dir.as_deref().unwrap_or("/usr/share/iproute2"));
    let mut paths = vec![local.join(list), shipped.join(list)];
    paths.extend(wildcard::files(machine, local, &format!("{list}.d/*.conf")));
    let mut text = String::new();
    for bytes in paths.iter().filter_map(|path| machine.read(path, MOST_LIST_BYTES).ok()) {
        text.push_str(&String::from_utf8_lossy(&bytes));
        text.push('\n');
    }
    text
}
