//! The table of IPVS's connections, which only /proc shows.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use crate::sys::files;

/// The kernel is slow to list a large table, and its start is a fair sample.
const MOST_READ: u64 = 1 << 20;

/// For each server that has a TCP connection, whether any has got past its handshake.
pub fn handshakes() -> HashMap<IpAddr, bool> {
    let table = files::read_start("/proc/thread-self/net/ip_vs_conn".as_ref(), MOST_READ).unwrap_or_default();
    let mut servers = HashMap::new();
    for line in String::from_utf8_lossy(&table).lines() {
        let ["TCP", _, _, _, _, server, _, state, _, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            continue;
        };
        let in_hex = || u32::from_str_radix(server, 16).ok().map(|number| Ipv4Addr::from(number).into());
        // The other two are the states of a persistent client's template.
        if let Some(server) = server.parse().ok().or_else(in_hex)
            && !matches!(state, "NONE" | "ASSURED")
        {
            *servers.entry(server).or_default() |= state != "SYN_RECV";
        }
    }
    servers
}
