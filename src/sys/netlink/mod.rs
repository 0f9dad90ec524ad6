//! One small netlink codec and socket, shared by routes, IPVS, conntrack and nftables.
//! See netlink(7).

mod codec;
mod socket;

pub use codec::{APPEND, Attributes, CREATE, EXCLUSIVE, Message, REPLACE, replies, u32_at};
pub use socket::Netlink;

/// The length of `struct nfgenmsg`, which starts every netfilter message.
pub(super) const NETFILTER_HEADER: usize = 4;

/// A `struct nfgenmsg`: the family, a version that is always 0, and a resource id.
pub(super) fn netfilter_header(family: u8, resource: u16) -> [u8; NETFILTER_HEADER] {
    let [high, low] = resource.to_be_bytes();
    [family, 0, high, low]
}

/// The message type of a command to one of netfilter's subsystems.
pub(super) const fn netfilter_kind(subsystem: u16, command: u16) -> u16 {
    subsystem << 8 | command
}
