//! A link's settings over rtnetlink, which works where /proc/sys is read-only.

use super::{LinkIndex, request};
use crate::sys::netlink::Message;

const IFLA_AF_SPEC: u16 = 26;
const IFLA_INET_CONF: u16 = 1;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;

/// The sysctl names, and their `IPV4_DEVCONF_*` numbers from linux/ip.h.
const IPV4_SETTINGS: &[(&str, u16)] =
    &[("rp_filter", 8), ("arp_announce", 18), ("arp_ignore", 19), ("promote_secondaries", 20), ("accept_local", 23)];

/// `None` if a setting is not one of those above.
pub fn set_ipv4(index: LinkIndex, settings: &[(&str, u8)]) -> Option<Message> {
    let number = |name: &str| IPV4_SETTINGS.iter().find(|(known, _)| *known == name).map(|(_, number)| *number);
    let numbered: Vec<(u16, u8)> =
        settings.iter().map(|&(name, value)| Some((number(name)?, value))).collect::<Option<_>>()?;
    let mut message = request(libc::RTM_SETLINK, index);
    message.nest(IFLA_AF_SPEC, |families| {
        families.nest(libc::AF_INET as u16, |family| {
            family.nest(IFLA_INET_CONF, |values| {
                for &(number, value) in &numbered {
                    values.u32(number, value.into());
                }
            });
        });
    });
    Some(message)
}

/// Keeps the kernel from making a link-local address out of the link's MAC.
pub fn generate_no_address(index: LinkIndex) -> Message {
    let mut message = request(libc::RTM_SETLINK, index);
    message.nest(IFLA_AF_SPEC, |families| {
        families.nest(libc::AF_INET6 as u16, |family| {
            family.u8(IFLA_INET6_ADDR_GEN_MODE, IN6_ADDR_GEN_MODE_NONE);
        });
    });
    message
}
