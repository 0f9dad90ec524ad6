//! `virtual_server_group`: addresses, ranges and marks that share one pool.

use std::net::{IpAddr, SocketAddr};

use crate::config::args::{Args, Parsed, look_up};
use crate::config::diagnostic::error;
use crate::config::limits;
use crate::sys::ip::{Family, Prefix, number};

pub const FAMILIES: &[(&str, Family)] = &[("inet", Family::V4), ("inet6", Family::V6)];

/// What a `virtual_server` line, or a line of a group, selects.
#[derive(Clone, Copy)]
pub enum Selector {
    Address(SocketAddr),
    Mark(u32, Option<Family>),
}

pub fn read_mark(args: &mut Args<'_, '_>) -> Parsed<Selector> {
    Ok(Selector::Mark(args.number(1..=u32::MAX)?, args.take_if(|word| look_up(FAMILIES, word))))
}

/// A port that may be left out, in which case it is 0.
pub fn optional_port(args: &mut Args<'_, '_>) -> Parsed<u16> {
    let given = args.peek().is_some_and(|word| !args.is_inline() || word.bytes().all(|byte| byte.is_ascii_digit()));
    if given { args.port() } else { Ok(0) }
}

pub fn read(args: &mut Args<'_, '_>) -> Parsed<Vec<Selector>> {
    let mut selectors = Vec::new();
    args.list(&mut |entry| {
        if entry.has("fwmark") {
            selectors.push(read_mark(entry)?);
            return Ok(());
        }
        let (first, last) = entry.value("an address, a range of addresses or 'fwmark'", range)?;
        let port = optional_port(entry)?;
        if number(last) - number(first) >= limits::GROUP_ADDRESSES.saturating_sub(selectors.len()) as u128 {
            return Err(error("a group is limited to 65,536 addresses", "use a smaller range, or a fwmark"));
        }
        let addresses = (number(first)..=number(last)).map(|value| Family::of(first).address(value));
        selectors.extend(addresses.map(|ip| Selector::Address(SocketAddr::new(ip, port))));
        Ok(())
    })?;
    Ok(selectors)
}

/// `192.0.2.1`, `192.0.2.1-10`, `192.0.2.250-192.0.3.4` or `192.0.2.8/29`, or the same in IPv6.
fn range(text: &str) -> Option<(IpAddr, IpAddr)> {
    let Some((first, end)) = text.split_once('-') else {
        return Prefix::parse(text).map(|prefix| (prefix.network().ip, prefix.last()));
    };
    let first: IpAddr = first.parse().ok()?;
    let last = end.parse().ok().or_else(|| with_last_part(first, end))?;
    (Family::of(first) == Family::of(last) && first <= last).then_some((first, last))
}

/// `address` with its last octet, or its last group in IPv6, replaced.
fn with_last_part(address: IpAddr, part: &str) -> Option<IpAddr> {
    match address {
        IpAddr::V4(v4) => {
            let mut octets = v4.octets();
            octets[3] = part.parse().ok()?;
            Some(octets.into())
        }
        IpAddr::V6(v6) => {
            let mut groups = v6.segments();
            groups[7] = u16::from_str_radix(part, 16).ok()?;
            Some(groups.into())
        }
    }
}
