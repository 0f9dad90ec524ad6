//! Lines of `virtual_ipaddress` and `static_ipaddress`.

use std::net::IpAddr;

use super::{iproute2, tracking_option, unknown_option};
use crate::config::args::{Args, Parsed, look_up};
use crate::config::diagnostic::{note, warning};
use crate::model::config::{Kept, Vip};
use crate::sys::ip::{Family, Prefix};
use crate::sys::link::{Address, FOREVER};

const FLAGS: &[(&str, u32)] = &[
    ("home", libc::IFA_F_HOMEADDRESS),
    ("nodad", libc::IFA_F_NODAD),
    ("mngtmpaddr", libc::IFA_F_MANAGETEMPADDR),
    ("noprefixroute", libc::IFA_F_NOPREFIXROUTE),
    ("autojoin", libc::IFA_F_MCAUTOJOIN),
];

/// `dev` is left empty where it is not given.
pub fn addresses(into: &mut Vec<Kept<Vip>>, args: &mut Args<'_, '_>) -> Parsed {
    args.list(&mut |entry| {
        into.push(address(entry)?);
        Ok(())
    })
}

fn address(args: &mut Args<'_, '_>) -> Parsed<Kept<Vip>> {
    let vip = Vip { address: Address::new(prefix(args)?), dev: String::new(), wants_vmac: false };
    let mut kept = Kept::new(vip);
    // In a one-line block, another address starts the next entry.
    let inline = args.is_inline();
    while let Some(option) = args.take_unless(|word| inline && Prefix::parse(word).is_some()) {
        match apply_option(option, &mut kept, args) {
            Ok(()) => {}
            // Without its `dev` the address would land on another interface.
            Err(problem) if option == "dev" => return Err(problem),
            Err(problem) => args.report(problem),
        }
    }
    Ok(kept)
}

/// keepalived keeps an address whose length it cannot read, and a peer's adverts list it.
fn prefix(args: &mut Args<'_, '_>) -> Parsed<Prefix> {
    let Some(ip) = args.take_if(address_before_bad_length) else { return args.prefix() };
    let prefix = Prefix::host(ip);
    args.report(warning(
        format!("the prefix length is not valid, so this is {prefix}"),
        "write a number after the '/'",
    ));
    Ok(prefix)
}

fn address_before_bad_length(text: &str) -> Option<IpAddr> {
    let (address, _length) = text.split_once('/')?;
    if Prefix::parse(text).is_some() { None } else { address.parse().ok() }
}

fn apply_option(option: &str, kept: &mut Kept<Vip>, args: &mut Args<'_, '_>) -> Parsed {
    if tracking_option(option, kept, args)? {
        return Ok(());
    }
    let address = &mut kept.item.address;
    let prefix = address.prefix;
    let family = prefix.family();
    match option {
        "dev" => kept.item.dev = args.interface()?,
        "label" if family == Family::V6 => {
            args.token()?;
            return Err(warning("the label is ignored, because an IPv6 address cannot have one", "remove it"));
        }
        "label" => {
            let label = args.token()?;
            if label.len() >= libc::IFNAMSIZ {
                return Err(note(
                    "the label is left out, because it is longer than the kernel's 15 bytes",
                    "shorten it",
                ));
            }
            address.label = Some(label);
        }
        "use_vmac" if args.keyword().starts_with("virtual_") => kept.item.wants_vmac = true,
        "scope" => address.scope = iproute2::scope(args)?,
        "peer" => {
            let same_family = |text: &str| Prefix::parse(text).filter(|peer| peer.family() == family);
            address.peer = Some(args.value("an address of the same family", same_family)?);
        }
        "metric" => address.metric = args.number(0..=u32::MAX)?,
        "brd" | "broadcast" if family == Family::V4 => {
            address.broadcast = Some(args.value("a broadcast address, '+' or '-'", |text| broadcast(text, prefix))?);
        }
        "preferred_lft" => address.preferred = if args.has("forever") { FOREVER } else { args.number(0..=FOREVER)? },
        "-nodad" => address.flags &= !libc::IFA_F_NODAD,
        _ => address.flags |= look_up(FLAGS, option).ok_or_else(|| unknown_option(option, "it is ignored"))?,
    }
    Ok(())
}

fn broadcast(text: &str, prefix: Prefix) -> Option<IpAddr> {
    match text {
        "+" => Some(prefix.last()),
        "-" => Some(prefix.network().ip),
        _ => text.parse().ok().map(IpAddr::V4),
    }
}
