//! The nftables rules of `no_accept`. A packet reaches the input hook only while its address is local,
//! so the rules can stay put whoever is master.

use std::io;
use std::net::IpAddr;

use crate::sys::ip::Family;
use crate::sys::link::ABSENT;
use crate::sys::nft::{Chain, Hook, Rule, Section, Table};
use crate::sys::unless;

const CHAIN_PREFIX: &str = "no_accept_";
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    pub table: String,
    pub priority: i32,
    pub addresses: Vec<IpAddr>,
    pub counts: bool,
}

/// The filter that was last written, with its open table.
#[derive(Default)]
pub struct Installed(Option<(Filter, Table)>);

impl Installed {
    /// Returns whether the kernel had to be changed.
    pub fn keep(&mut self, wanted: &Filter) -> io::Result<bool> {
        let (mut table, is_new) = match self.0.take() {
            Some((last, table)) if last.table == wanted.table => (table, last != *wanted),
            _ if is_foreign(&wanted.table)? => return Err(io::Error::other(Taken(wanted.table.clone()))),
            _ => (Table::open(&wanted.table)?, true),
        };
        let disturbed = table.refresh()?;
        let changed = (disturbed || is_new) && table.replace(section(wanted))?;
        self.0 = Some((wanted.clone(), table));
        Ok(changed)
    }

    /// Returns whether the kernel had to be changed.
    pub fn remove(&mut self, table: &str) -> io::Result<bool> {
        let was_installed = self.0.take_if(|(last, _)| last.table == table).is_some();
        if !was_installed && is_foreign(table)? {
            return Ok(false);
        }
        unless(ABSENT, Table::open(table)?.delete())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the nftables table '{0}' holds someone else's rules; name another with the keyword 'nftables'")]
struct Taken(String);

fn is_foreign(table: &str) -> io::Result<bool> {
    Ok(Table::list(table)?.iter().any(|name| !name.starts_with(CHAIN_PREFIX)))
}

fn section(filter: &Filter) -> Section {
    let mut rules = Vec::new();
    for kind in [NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT] {
        rules.push(Rule::default().family(Family::V6).icmpv6_type(kind).accept());
    }
    for &ip in &filter.addresses {
        let rule = Rule::default().destination(ip);
        rules.push(if filter.counts { rule.counter() } else { rule }.discard());
    }
    let hook = Hook { kind: "filter", number: libc::NF_INET_LOCAL_IN, priority: filter.priority };
    // A chain's priority cannot change, so it is part of the name.
    let chain = Chain { name: format!("{CHAIN_PREFIX}{}", filter.priority), hook: Some(hook), rules };
    Section { chains: vec![chain], ..Section::default() }
}
