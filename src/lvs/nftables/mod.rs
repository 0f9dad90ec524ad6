//! The nftables back end: NAT for kernels that have no IPVS.
//!
//! Only a connection's first packet is balanced. The connection tracker carries the rest, so established
//! connections outlive any change of the pool.

pub mod flows;
mod frame;
mod marks;
mod persistence;
mod rules;
pub mod side_table;
mod snat;

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;

use log::{debug, warn};

use super::{Backend, Outcome, Pass};
use crate::model::nftables::{refusal, shortfalls};
use crate::model::pool::Pool;
use crate::sys::nft::{Section, Table};
use crate::sys::{describe, is_errno};

const REQUIREMENTS: &str = "it needs Linux 5.10 with nft_nat, nft_ct, nft_numgen, nft_hash, nft_fib and nft_reject";

pub struct NftablesBackend {
    table: Table,
    /// A write has failed, or someone else has changed the table, since all of it was last written.
    in_doubt: bool,
    /// The shortfalls that have been logged.
    warned: HashSet<String>,
    /// Why the kernel has refused each of these services, which the table now leaves out.
    refused: HashMap<String, String>,
    /// For each persistent service, the servers that its clients may be remembered for.
    remembered: HashMap<String, HashSet<SocketAddr>>,
}

fn sections(pools: &[&Pool]) -> Vec<Section> {
    pools.iter().map(|pool| rules::section(pool)).collect()
}

fn whole_table(pools: &[&Pool]) -> Section {
    let mut whole = frame::section(pools);
    for Section { chains, sets, .. } in sections(pools) {
        whole.chains.extend(chains);
        whole.sets.extend(sets);
    }
    whole
}

impl NftablesBackend {
    pub fn new(table: Table) -> NftablesBackend {
        let (warned, refused, remembered) = Default::default();
        NftablesBackend { table, in_doubt: true, warned, refused, remembered }
    }

    /// Returns whether anything had to change.
    fn write_all(&mut self, pools: &[&Pool], beat: &dyn Fn()) -> io::Result<bool> {
        // With no anchor, and until the hooks are back, this host answers the packets of open connections with resets.
        if self.table.is_empty() {
            self.table.replace(frame::section(&[]))?;
        }
        self.refused.clear();
        if let Ok(changed) = self.table.replace(whole_table(pools)) {
            return Ok(changed);
        }
        self.find_refused(pools, beat)?;
        let accepted: Vec<&Pool> =
            pools.iter().copied().filter(|pool| !self.refused.contains_key(&pool.spec.name)).collect();
        self.table.replace(whole_table(&accepted))
    }

    /// Halves the pools until it is known which the kernel refuses.
    fn find_refused(&mut self, pools: &[&Pool], beat: &dyn Fn()) -> io::Result<()> {
        beat();
        self.table.refresh()?;
        let Err(error) = self.table.apply(&sections(pools)) else { return Ok(()) };
        if let [pool] = pools {
            self.refused.insert(pool.spec.name.clone(), self.explain(&error));
            return self.table.refresh().map(drop);
        }
        let (first, second) = pools.split_at(pools.len() / 2);
        self.find_refused(first, beat)?;
        self.find_refused(second, beat)
    }

    fn explain(&self, error: &io::Error) -> String {
        let remedy =
            if is_errno(error, &[libc::EMSGSIZE]) { "raise net.core.wmem_max, and reload" } else { REQUIREMENTS };
        format!("nftables refused table {}: {}; {remedy}", self.table.name(), describe(error))
    }

    fn write(&mut self, pools: &[&Pool], pass: Pass, beat: &dyn Fn(), outcome: &mut Outcome) -> io::Result<()> {
        self.in_doubt |= self.table.refresh()?;
        match pass {
            Pass::Changed => {
                let is_simple = !self.in_doubt && pools.iter().all(|pool| !self.refused.contains_key(&pool.spec.name));
                let written = is_simple.then(|| self.table.apply(&sections(pools)).ok()).flatten();
                outcome.changed = written == Some(true);
                outcome.needs_whole_pass = written.is_none();
            }
            Pass::Audit if !self.in_doubt => {}
            Pass::Audit | Pass::Whole => {
                self.in_doubt = true;
                outcome.changed = self.write_all(pools, beat)?;
                self.in_doubt = false;
                self.remembered.clear();
            }
        }
        if !outcome.needs_whole_pass {
            self.release_clients(pools, beat);
        }
        Ok(())
    }

    /// One that fails, because a client has just come back, is tried again at the next audit.
    fn release_clients(&mut self, pools: &[&Pool], beat: &dyn Fn()) {
        for pool in pools.iter().filter(|pool| pool.spec.policy.persistence > 0) {
            let (name, living) = (&pool.spec.name, persistence::living(pool));
            let none_has_left = self.remembered.remove(name).is_some_and(|earlier| earlier.is_subset(&living));
            beat();
            if none_has_left || persistence::release_clients(&mut self.table, pool).is_ok() {
                self.remembered.insert(name.clone(), living);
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
}

impl Backend for NftablesBackend {
    fn reconcile(&mut self, pools: &[&Pool], pass: Pass, beat: &dyn Fn()) -> Outcome {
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
        if let Err(error) = self.write(&runnable, pass, beat, &mut outcome) {
            self.in_doubt = true;
            let cause = self.explain(&error);
            outcome.errors.extend(runnable.iter().map(|pool| (pool.spec.name.clone(), cause.clone())));
        }
        outcome.errors.extend(self.refused.clone());
        outcome
    }

    fn watch(&mut self) -> Option<RawFd> {
        self.table.watch().ok()
    }

    fn is_disturbed(&mut self) -> bool {
        self.table.is_disturbed()
    }

    fn renew_clients(&mut self, pool: &Pool, open: &HashMap<IpAddr, SocketAddr>) {
        if let Err(error) = persistence::renew_clients(&mut self.table, pool, open) {
            debug!("{}: its persistent clients are renewed next time: {}", pool.spec.name, describe(&error));
        }
    }
}
