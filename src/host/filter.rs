//! The nftables rules of `no_accept`. A packet reaches the input hook only while its address is local,
//! so the rules can stay put whoever is master.

use std::io;
use std::net::IpAddr;

use crate::sys::ip::Family;
use crate::sys::nft::{Chain, Hook, Rule, Section, Table};

const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    pub table: String,
    pub priority: i32,
    pub addresses: Vec<IpAddr>,
}

/// The filter that was last written, with its open table.
#[derive(Default)]
pub struct Installed(Option<(Filter, Table)>);

impl Installed {
    /// Returns whether the kernel had to be changed.
    pub fn keep(&mut self, wanted: &Filter) -> io::Result<bool> {
        let (mut table, is_new) = match self.0.take() {
            Some((last, table)) if last.table == wanted.table => (table, last != *wanted),
            _ => (Table::open(&wanted.table)?, true),
        };
        let disturbed = table.refresh()?;
        let changed = (disturbed || is_new) && table.replace(section(wanted))?;
        self.0 = Some((wanted.clone(), table));
        Ok(changed)
    }

    pub fn forget(&mut self, table: &str) {
        self.0.take_if(|(last, _)| last.table == table);
    }
}

fn section(filter: &Filter) -> Section {
    let mut rules = Vec::new();
    for kind in [NEIGHBOUR_SOLICITATION, NEIGHBOUR_ADVERTISEMENT] {
        rules.push(Rule::default().family(Family::V6).icmpv6_type(kind).accept());
    }
    rules.extend(filter.addresses.iter().map(|ip| Rule::default().destination(*ip).discard()));
    let hook = Hook { kind: "filter", number: libc::NF_INET_LOCAL_IN, priority: filter.priority };
    // A chain's priority cannot change, so it is part of the name.
    let chain = Chain { name: format!("no_accept_{}", filter.priority), hook: Some(hook), rules };
    Section { chains: vec![chain], ..Section::default() }
}
