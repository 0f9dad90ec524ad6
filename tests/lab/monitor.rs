//! What a test host's kernel holds, and what it loses, however briefly.

use std::process::Child;

use super::{Host, eventually};

const RECORD: &str = "/run/monitor";

/// A running `ip monitor`.
pub struct Monitor {
    host: Host,
    child: Child,
}

impl Host {
    pub fn monitor(&self) -> Monitor {
        let command = format!("exec ip -o monitor address route rule >{RECORD}");
        let child = self.within(|| Host::command(&command).spawn().unwrap());
        let monitor = Monitor { host: self.clone(), child };
        monitor.catch_up();
        monitor
    }

    /// Addresses, routes, rules, links, nftables and IPv4 settings, as text that can be compared.
    pub fn network(&self) -> String {
        self.sh("ip -o address | sed 's/\\\\.*//'
            ip route show table all; ip rule; ip -6 rule; ip -br link; nft list ruleset
            sysctl -a -r ipv4.conf 2>/dev/null")
    }
}

impl Monitor {
    /// Causes an event that changes nothing. Once it is in the record, so is every earlier one.
    fn catch_up(&self) {
        let marks = || self.host.read(RECORD).matches("inet 127.0.0.1/8").count();
        let before = marks();
        eventually("ip monitor reports", || {
            self.host.sh("ip address change 127.0.0.1/8 dev lo");
            marks() > before
        });
    }

    /// A line for each address, route and rule that has been deleted so far.
    pub fn deletions(&self) -> Vec<String> {
        self.catch_up();
        self.host.read(RECORD).lines().filter(|line| line.starts_with("Deleted")).map(str::to_owned).collect()
    }

    /// Sorted, and with their prefix lengths.
    pub fn deleted_addresses(&self) -> Vec<String> {
        let address = |line: &String| {
            line.split_whitespace().skip_while(|word| !["inet", "inet6"].contains(word)).nth(1).map(str::to_owned)
        };
        let mut addresses: Vec<String> = self.deletions().iter().filter_map(address).collect();
        addresses.sort();
        addresses
    }

    #[track_caller]
    pub fn assert_no_address_was_deleted(&self) {
        let deleted = self.deleted_addresses();
        assert!(deleted.is_empty(), "{} lost {deleted:?}", self.host.name);
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
