//! The macvlan links of `use_vmac`.

use std::io;

use crate::sys::link::{self, ABSENT, LinkIndex, Macvlan, read_sysctl, write_sysctl};
use crate::sys::netlink::Netlink;
use crate::sys::unless;

pub fn make(netlink: &mut Netlink, macvlan: &Macvlan) -> io::Result<bool> {
    netlink.execute(&link::create_macvlan(macvlan))?;
    Ok(true)
}

/// By its index, so that another link that has taken the name since is safe.
pub fn delete(netlink: &mut Netlink, index: LinkIndex) -> io::Result<bool> {
    unless(ABSENT, netlink.execute(&link::delete_link(index)))
}

pub fn tune(netlink: &mut Netlink, name: &str, index: LinkIndex, ipv6: bool) -> io::Result<bool> {
    // The stricter of the two rp_filter values does not apply; the greater does, and 2 is loose.
    let strict_everywhere = read_sysctl("ipv4/conf/all/rp_filter").is_ok_and(|value| value == "1");
    let rp_filter = if strict_everywhere { 2 } else { 0 };
    let settings = [("arp_ignore", 1), ("accept_local", 1), ("promote_secondaries", 1), ("rp_filter", rp_filter)];
    netlink.execute(&link::set_ipv4(index, &settings).ok_or(io::ErrorKind::Unsupported)?)?;
    // Every router would have the same one. The errors mean that there is no IPv6.
    unless(&[libc::EAFNOSUPPORT, libc::EOPNOTSUPP], netlink.execute(&link::generate_no_address(index)))?;
    // Netlink cannot set these. The VMAC works without them, so a container may refuse them.
    for (setting, value) in [("accept_ra", "0"), ("accept_dad", "0"), ("disable_ipv6", if ipv6 { "0" } else { "1" })] {
        unless(
            &[libc::ENOENT, libc::EROFS, libc::EACCES],
            write_sysctl(&format!("ipv6/conf/{name}/{setting}"), value),
        )?;
    }
    Ok(true)
}
