//! What follows from the kernel's news of links, addresses and routes.

use log::Level;

use super::World;
use super::links::Differences;
use super::turn::Turn;
use crate::sys::monitor::Change;

impl World {
    pub(super) fn take_changes(&mut self, changes: Vec<Change>, turn: &mut Turn) {
        let mut differences = Differences::default();
        for mut change in changes {
            self.debouncer.hold_back(&mut change, &self.accepted.config.link_delays, &self.links, turn.now);
            self.links.apply(change, &mut differences);
        }
        self.follow_kernel(differences, turn);
    }

    pub(super) fn take_lasting_changes(&mut self, turn: &mut Turn) {
        let mut differences = Differences::default();
        for change in self.debouncer.take_due(&self.links, turn.now) {
            self.links.apply(change, &mut differences);
        }
        self.follow_kernel(differences, turn);
    }

    fn follow_kernel(&mut self, differences: Differences, turn: &mut Turn) {
        if differences.everything {
            turn.log(Level::Warn, "link and address events were lost, so the state has been read afresh".into());
        }
        if differences.is_empty() {
            return;
        }
        for address in differences.addresses.iter().filter(|_| self.launch.log_addresses) {
            let verb = if self.links.has(address.link, address.prefix) { "is on" } else { "has left" };
            let link = self.links.link_at(address.link).map_or("a link that has gone", |link| &link.name);
            turn.log(Level::Info, format!("address {} {verb} {link}", address.prefix));
        }
        self.host.follow(&differences, &self.links);
        if differences.everything || !differences.addresses.is_empty() {
            self.ownership.ask_for_review(turn.now);
            self.services.follow_addresses(&self.links, turn);
            let present = differences.addresses.iter().filter(|address| self.links.has(address.link, address.prefix));
            let all =
                self.links.addresses().map(|cached| cached.address.prefix.ip).take_while(|_| differences.everything);
            self.services.tell_gained(present.map(|address| address.prefix.ip).chain(all).collect(), turn);
        }
        self.differences.absorb(differences);
    }
}
