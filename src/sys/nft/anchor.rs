//! Keeps open connections translated through `nft flush ruleset`.
//!
//! The kernel tracks and translates packets only while some table needs that. A flush spares a table
//! that belongs to a socket, and the kernel removes such a table when the socket closes.

use std::io;

use super::message::{self, Requests, Tag};
use super::{Chain, Hook, Rule};
use crate::sys::netlink::Netlink;

pub struct Anchor {
    _owner: Netlink,
}

impl Anchor {
    /// Fails before Linux 5.12. `table` is the one whose connections are to be kept.
    pub fn open(table: &str) -> io::Result<Anchor> {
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
            None => Ok(Anchor { _owner: netlink }),
        }
    }
}
