//! Keeps the ownership record true.
//!
//! A takeover cannot wait for a write, so an instance's addresses, routes and rules are claimed as soon
//! as they are configured. The claim on an address is withdrawn while someone else's copy is there.

use std::time::Duration;

use super::links::LinkCache;
use crate::model::Set;
use crate::model::holding::{Holding, LinkAddress};
use crate::model::record::{Owned, OwnedAddress, Record};
use crate::sys::clock::Moment;

/// The kernel's news of an address can overtake the report of the takeover that added it. So an address
/// is someone else's only if it looks so at two reviews this far apart.
const REVIEW_GAP: Duration = Duration::from_millis(100);

/// An instance's holdings, and whether its thread may have put them in the kernel.
pub struct Tenure<'a> {
    pub holdings: &'a [Holding],
    pub held: bool,
}

#[derive(Default)]
pub struct Ownership {
    record: Record,
    /// The record differs from what was last given to the store.
    pub changed: bool,
    /// Entries that may be in the kernel with no thread to release them: an earlier worker's, and static ones.
    loose: Set<Owned>,
    /// Claimed addresses that were there at the last review, though no instance held them.
    suspects: Set<Owned>,
    review_at: Option<Moment>,
}

impl Ownership {
    pub fn inherit(record: Record) -> Ownership {
        Ownership { loose: record.owned.clone(), record, ..Ownership::default() }
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    pub fn owns(&self, entry: &Owned) -> bool {
        self.record.owned.contains(entry)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Owned> {
        self.record.owned.iter()
    }

    pub fn claim(&mut self, entry: Owned) {
        self.changed |= self.record.owned.insert(entry);
    }

    /// Claims something that only a sweep will remove.
    pub fn claim_loose(&mut self, entry: Owned) {
        self.loose.insert(entry.clone());
        self.claim(entry);
    }

    pub fn forget(&mut self, entry: &Owned) {
        self.loose.remove(entry);
        self.changed |= self.record.owned.remove(entry);
    }

    pub fn is_loose(&self, entry: &Owned) -> bool {
        self.loose.contains(entry)
    }

    /// Returns the loose ones among `holdings`, which their instance's thread looks after from now on.
    pub fn entrust(&mut self, holdings: &[Holding]) -> Vec<Holding> {
        if self.loose.is_empty() {
            return Vec::new();
        }
        let was_loose = |holding: &&Holding| holding.entry().is_some_and(|entry| self.loose.remove(&entry));
        holdings.iter().filter(was_loose).cloned().collect()
    }

    /// Whether the link has this address, at any prefix length, from someone else.
    pub fn is_foreign(&self, address: LinkAddress, ours: &Owned, links: &LinkCache) -> bool {
        links.entries_for(address).any(|found| {
            let plain = OwnedAddress { link: found.link, prefix: found.prefix, peer: None };
            let is_this_entry = matches!(ours, Owned::Address(ours) if ours.prefix == found.prefix);
            !(self.owns(&Owned::Address(plain)) || (is_this_entry && self.owns(ours)))
        })
    }

    pub fn is_host_address(&self, address: LinkAddress) -> bool {
        self.record.host_addresses.contains(&address)
    }

    pub fn set_host_addresses(&mut self, addresses: Set<LinkAddress>) {
        self.changed |= addresses != self.record.host_addresses;
        self.record.host_addresses = addresses;
    }

    /// Claims an instance's entry, unless it is an address that someone else has put there.
    pub fn reserve(&mut self, entry: Owned, links: &LinkCache) {
        if !is_present(&entry, links) {
            self.claim(entry);
        }
    }

    pub fn ask_for_review(&mut self, now: Moment) {
        self.review_at.get_or_insert(now + REVIEW_GAP);
    }

    pub fn deadline(&self) -> Moment {
        self.review_at.unwrap_or(Moment::NEVER)
    }

    pub fn review(&mut self, tenures: &[Tenure<'_>], links: &LinkCache, now: Moment) {
        self.review_at = None;
        let held = held_entries(tenures);
        let earlier_suspects = std::mem::take(&mut self.suspects);
        let addresses = tenures.iter().flat_map(|tenure| tenure.holdings).filter(|holding| holding.address().is_some());
        for entry in addresses.filter_map(Holding::entry) {
            if held.contains(&entry) || !is_present(&entry, links) {
                self.claim(entry);
            } else if earlier_suspects.contains(&entry) && !self.is_loose(&entry) {
                self.forget(&entry);
            } else if self.owns(&entry) && !self.is_loose(&entry) {
                self.suspects.insert(entry);
                self.ask_for_review(now);
            }
        }
    }

    /// Once the threads have ended, nothing more will be added. What they have left is exactly what is ours.
    pub fn conclude(&mut self, tenures: &[Tenure<'_>]) {
        self.review_at = None;
        let held = held_entries(tenures);
        for entry in tenures.iter().flat_map(|tenure| tenure.holdings).filter_map(Holding::entry) {
            if held.contains(&entry) {
                self.claim_loose(entry);
            } else if !self.is_loose(&entry) {
                self.forget(&entry);
            }
        }
    }
}

fn held_entries(tenures: &[Tenure<'_>]) -> Set<Owned> {
    tenures.iter().filter(|tenure| tenure.held).flat_map(|tenure| tenure.holdings).filter_map(Holding::entry).collect()
}

fn is_present(entry: &Owned, links: &LinkCache) -> bool {
    matches!(entry, Owned::Address(address) if links.has(address.link, address.prefix))
}
