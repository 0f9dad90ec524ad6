//! Keeps open connections translated through `nft flush ruleset`.
//!
//! The kernel tracks and translates packets only while some table needs that. A flush spares a table
//! that belongs to a socket, and the kernel removes such a table when the socket closes. The socket
//! waits on the [`shelf`], so that the table outlasts a crash of the worker and a restart.

use std::io;

use super::message::{self, Requests, Tag};
use super::{Chain, Hook, Rule};
use crate::sys::netlink::Netlink;
use crate::sys::shelf;

/// Makes the anchor, unless there is one. `table` is the one whose connections are to be kept. It fails before
/// Linux 5.12, and with `EPERM` while an earlier daemon's is still there.
pub fn keep(table: &str) -> io::Result<()> {
    if !shelf::is_empty() {
        return Ok(());
    }
    // A saved ruleset that named this table could not be loaded, because only its owner may touch it. nft(8)
    // prints the final space but does not read it, so it loads a copy instead, which goes when nft exits.
    let requests = Requests { table: format!("{table}_anchor ") };
    let hook = Hook { kind: "nat", number: libc::NF_INET_PRE_ROUTING, priority: libc::NF_IP_PRI_NAT_DST };
    let chain = Chain { name: "prerouting".into(), hook: Some(hook), rules: Vec::new() };
    // It decides nothing, but needs the connection tracker.
    let rule = Rule::default().translated();
    let batch = message::transaction(vec![
        requests.new_owned_table(),
        requests.new_chain(&chain),
        requests.append_rule(&chain.name, &rule, Tag::of(&rule)),
    ]);
    let mut netlink = Netlink::netfilter()?;
    match netlink.execute_all(&batch)?.into_iter().next() {
        Some((_, error)) => Err(error),
        None => shelf::put(netlink.fd()),
    }
}

pub fn remove() {
    drop(shelf::take());
}
