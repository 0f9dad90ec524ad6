//! The nftables back end: NAT for kernels that have no IPVS.
//!
//! Only a connection's first packet meets these rules. The connection tracker carries the rest, so
//! established connections outlive any change of the pool.

mod flows;
mod rules;

use std::collections::HashSet;
use std::net::SocketAddr;
use std::{io, mem};

use log::warn;

use super::{Backend, Connections, Outcome, Pass};
use crate::model::nftables::{refusal, shortfalls};
use crate::model::pool::Pool;
use crate::sys::describe;
use crate::sys::nft::{Section, Table};

const REQUIREMENTS: &str = "it needs Linux 5.10 with nft_nat, nft_numgen, nft_hash, nft_fib and nft_reject";

pub struct NftablesBackend {
    table: Table,
    /// A write has failed, or someone else has changed the ruleset, since the whole table was last written.
    in_doubt: bool,
    /// The shortfalls that have been logged.
    warned: HashSet<String>,
    /// The UDP services of the last whole pass.
    udp_services: HashSet<SocketAddr>,
}

impl NftablesBackend {
    pub fn new(table: Table) -> NftablesBackend {
        NftablesBackend { table, in_doubt: false, warned: HashSet::new(), udp_services: HashSet::new() }
    }

    /// Returns whether anything had to change.
    fn write(&mut self, pools: &[&Pool], pass: Pass) -> io::Result<bool> {
        if self.table.refresh()? {
            self.in_doubt = true;
        }
        match pass {
            Pass::Changed => {
                let sections: Vec<Section> = pools.iter().map(|pool| rules::section(pool)).collect();
                self.table.apply(&sections)
            }
            Pass::Audit if !self.in_doubt => Ok(false),
            Pass::Audit | Pass::Whole => {
                let changed = self.table.replace(rules::whole_table(pools))?;
                self.in_doubt = false;
                Ok(changed)
            }
        }
    }

    fn warn_of_new_shortfalls(&mut self, pools: &[&Pool]) {
        let current: HashSet<String> = pools.iter().flat_map(|pool| shortfalls(&pool.spec)).collect();
        for text in current.difference(&self.warned) {
            warn!("{text}");
        }
        self.warned = current;
    }

    fn move_stranded_flows(&mut self, pools: &[&Pool], pass: Pass) {
        let former_services = match pass {
            Pass::Whole => mem::replace(&mut self.udp_services, flows::udp_services(pools)),
            Pass::Changed | Pass::Audit => HashSet::new(),
        };
        if let Err(error) = flows::delete_stranded(pools, &former_services) {
            warn!("cannot move UDP flows off dead servers: {}", describe(&error));
        }
    }
}

impl Backend for NftablesBackend {
    fn reconcile(&mut self, pools: &[&Pool], pass: Pass, _: &dyn Fn()) -> Outcome {
        let mut outcome = Outcome::default();
        let mut runnable = Vec::new();
        for &pool in pools {
            if let Some(cause) = refusal(&pool.spec) {
                outcome.errors.insert(pool.spec.name.clone(), cause);
            } else {
                runnable.push(pool);
            }
        }
        if pass == Pass::Whole {
            self.warn_of_new_shortfalls(&runnable);
        }
        match self.write(&runnable, pass) {
            Ok(changed) => outcome.changed = changed,
            Err(error) => {
                self.in_doubt = true;
                let cause =
                    format!("nftables refused table {}: {}; {REQUIREMENTS}", self.table.name(), describe(&error));
                for pool in &runnable {
                    outcome.errors.insert(pool.spec.name.clone(), cause.clone());
                }
            }
        }
        if outcome.changed || pass == Pass::Whole {
            self.move_stranded_flows(&runnable, pass);
        }
        outcome
    }

    fn connections(&mut self, pools: &[&Pool]) -> io::Result<Connections> {
        flows::count_active(pools)
    }
}
