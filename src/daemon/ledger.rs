//! The record of everything that the daemon has put in the kernel, and how to undo each.
//!
//! An entry is stored before the change is made. Whatever is in the ledger and no longer wanted is
//! swept, so a reload, a stop and a start after a crash all clean up in the same way.

use std::collections::HashMap;
use std::fmt::Write;
use std::path::PathBuf;

use serde_json::Value;

use super::state::{read_stored, write_stored};
use crate::control::json::{entries, object, text};
use crate::lvs::writer::Leftover;
use crate::sys::ipvs::ServiceKey;
use crate::sys::netlink::Message;

#[derive(Clone, Debug, PartialEq)]
pub enum Undo {
    /// An rtnetlink request.
    Request(Message),
    /// A setting below /proc/sys/net, and its earlier value.
    Sysctl(String, String),
    /// The nftables table of `no_accept`.
    Guard(String),
    /// Something that only the load-balancing writer may remove.
    Balancer(Leftover),
}

/// By a description that is also the entry's identity.
pub type Entries = HashMap<String, Undo>;

pub struct Ledger {
    path: PathBuf,
    entries: Entries,
}

impl Ledger {
    pub fn open(path: PathBuf) -> Ledger {
        let entries = entries(&read_stored(&path)["entries"])
            .filter_map(|(name, value)| Some((name.clone(), Undo::from_json(value)?)))
            .collect();
        Ledger { path, entries }
    }

    pub fn contains(&self, name: &str) -> bool {
        self.entries.contains_key(name)
    }

    /// An entry that is already there is kept, since a setting's first value is the one to restore.
    pub fn record(&mut self, new: &Entries) {
        let before = self.entries.len();
        for (name, undo) in new {
            if !self.contains(name) {
                self.entries.insert(name.clone(), undo.clone());
            }
        }
        if self.entries.len() != before {
            self.save();
        }
    }

    /// The entries of the balancer, or of everything else, that `wanted` rejects.
    pub fn stale(&self, balancer: bool, wanted: impl Fn(&str) -> bool) -> Entries {
        let stale =
            self.entries.iter().filter(|(name, undo)| matches!(undo, Undo::Balancer(_)) == balancer && !wanted(name));
        stale.map(|(name, undo)| (name.clone(), undo.clone())).collect()
    }

    pub fn forget<'a>(&mut self, names: impl IntoIterator<Item = &'a String>) {
        if names.into_iter().filter(|name| self.entries.remove(*name).is_some()).count() > 0 {
            self.save();
        }
    }

    fn save(&self) {
        let members: Vec<String> =
            self.entries.iter().map(|(name, undo)| format!("{}:{}", Value::from(&**name), undo.to_json())).collect();
        write_stored(&self.path, &format!("\"entries\":{{{}}}", members.join(",\n")));
    }
}

impl Undo {
    fn to_json(&self) -> Value {
        match self {
            Undo::Request(message) => {
                let hex = message
                    .body
                    .iter()
                    .fold(String::new(), |mut hex, byte| write!(hex, "{byte:02x}").map_or(String::new(), |()| hex));
                object! { "request": message.kind, "body": hex }
            }
            Undo::Sysctl(setting, value) => object! { "sysctl": &**setting, "value": &**value },
            Undo::Guard(table) => object! { "guard": &**table },
            Undo::Balancer(Leftover::Service(key)) => object! { "service": key.to_string() },
            Undo::Balancer(Leftover::Table(table)) => object! { "table": &**table },
            Undo::Balancer(leftover) => object! { "sync_daemon": *leftover == Leftover::SyncDaemon },
        }
    }

    fn from_json(value: &Value) -> Option<Undo> {
        let field = |name: &str| value[name].as_str().map(str::to_owned);
        let request = || {
            let body = text(&value["body"])
                .as_bytes()
                .chunks(2)
                .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
            Some(Undo::Request(Message {
                kind: value["request"].as_u64()? as u16,
                flags: 0,
                body: body.collect::<Option<_>>()?,
            }))
        };
        request()
            .or_else(|| Some(Undo::Sysctl(field("sysctl")?, field("value")?)))
            .or_else(|| field("guard").map(Undo::Guard))
            .or_else(|| Some(Undo::Balancer(Leftover::Service(ServiceKey::parse(&field("service")?)?))))
            .or_else(|| Some(Undo::Balancer(Leftover::Table(field("table")?))))
            .or_else(|| (value["sync_daemon"] == true).then_some(Undo::Balancer(Leftover::SyncDaemon)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read these.
    const FORMAT_1: &str = r#"[{"request":21,"body":"0220000002000000"},{"sysctl":"ipv4/conf/eth0/arp_ignore","value":"0"},
        {"guard":"keepalived"},{"service":"[2001:db8::1]:80/tcp"},{"service":"fwmark:7/IPv6"},{"table":"keepalived_lvs"},{"sync_daemon":true}]"#;

    #[test]
    fn format_1_is_read_whole_and_written_back_the_same() {
        for stored in serde_json::from_str::<Vec<Value>>(FORMAT_1).unwrap() {
            assert_eq!(Undo::from_json(&stored).unwrap().to_json(), stored);
        }
    }
}
