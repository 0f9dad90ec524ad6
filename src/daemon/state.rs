//! What one worker leaves for the next: roles, verdicts and operators' orders.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use log::warn;
use serde_json::Value;

use super::supervisor::Start;
use crate::config::args::look_up;
use crate::control::json::{entries, map, object, text};
use crate::model::pool::{Admin, Health};
use crate::model::vrrp::State;
use crate::sys::{describe, files};

/// The format of both stored files. docs/architecture.md describes it.
const FORMAT: u64 = 1;

/// A file's content, or null if there is none that can be used. One that cannot is set aside.
pub fn read_stored(path: &Path) -> Value {
    let trusted = fs::metadata(path).is_ok_and(|about| about.uid() == nix::unistd::geteuid().as_raw());
    let value = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Value::Null,
        bytes => bytes.ok().and_then(|bytes| serde_json::from_slice::<Value>(&bytes).ok()).unwrap_or_default(),
    };
    if trusted && value["format"] == FORMAT {
        return value;
    }
    let aside = path.with_extension("unread");
    warn!("{} is damaged, another user's or from a newer release; it is kept as {}", path.display(), aside.display());
    _ = fs::rename(path, aside);
    Value::Null
}

/// `body` is the members of a JSON object, without its braces.
pub fn write_stored(path: &Path, body: &str) {
    let written = files::replace(path, format!("{{\"format\":{FORMAT},{body}}}\n").as_bytes());
    written.unwrap_or_else(|error| warn!("cannot write {}: {}", path.display(), describe(&error)));
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct InstanceMemory {
    /// Its interface and VRID. If they have changed, it is another router.
    pub identity: String,
    pub state: State,
    /// The state that scripts were last told of.
    pub notified: State,
    pub since: u64,
    pub cause: String,
    pub yielded: bool,
    /// An AH sequence number, and the monotonic second at which it was current.
    pub sequence: (u32, u64),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ServiceMemory {
    pub quorum: Option<bool>,
    /// Servers that are not simply as the configuration presumes, each with the reason.
    pub servers: HashMap<SocketAddr, (Health, String)>,
    pub orders: HashMap<SocketAddr, Admin>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Memory {
    pub instances: HashMap<String, InstanceMemory>,
    pub services: HashMap<String, ServiceMemory>,
    /// By kind and name.
    pub trackers: HashMap<String, i64>,
}

impl Memory {
    pub fn load(path: &Path) -> Memory {
        Memory::from_json(&read_stored(path))
    }

    /// Operators' orders always carry over. Verdicts do unless the daemon was stopped, and roles only
    /// if there has been no time for a peer to take them.
    pub fn keep_for(&mut self, start: Start) {
        if !matches!(start, Start::Warm | Start::Upgrade) {
            self.instances.values_mut().for_each(|instance| instance.state = State::Init);
        }
        if start == Start::First {
            self.trackers.clear();
            self.services.values_mut().for_each(|service| (service.quorum, service.servers) = Default::default());
        }
    }

    pub fn save(&self, path: &Path) {
        write_stored(path, &self.to_json());
    }

    fn to_json(&self) -> String {
        let instances = map(&self.instances, |instance| {
            object! {
                "identity": &*instance.identity,
                "state": instance.state.name(),
                "notified": instance.notified.name(),
                "since": instance.since,
                "cause": &*instance.cause,
                "yielded": instance.yielded,
                "sequence": instance.sequence.0,
                "sequence_at": instance.sequence.1,
            }
        });
        let services = map(&self.services, |service| {
            let servers = map(
                &service.servers,
                |(standing, reason)| object! { "up": standing.up, "adjustment": standing.adjustment, "reason": &**reason },
            );
            object! { "quorum": service.quorum, "servers": servers, "orders": map(&service.orders, |order| order.name().into()) }
        });
        format!(
            "\"instances\":{instances},\"services\":{services},\"trackers\":{}",
            map(&self.trackers, |&reading| reading.into())
        )
    }

    fn from_json(value: &Value) -> Memory {
        let state = |value: &Value| State::ALL.into_iter().find(|state| value == state.name()).unwrap_or_default();
        let number = |value: &Value| value.as_u64().unwrap_or(0);
        let instance = |value: &Value| InstanceMemory {
            identity: text(&value["identity"]).into(),
            state: state(&value["state"]),
            notified: state(&value["notified"]),
            since: number(&value["since"]),
            cause: text(&value["cause"]).into(),
            yielded: value["yielded"] == true,
            sequence: (number(&value["sequence"]) as u32, number(&value["sequence_at"])),
        };
        let server = |value: &Value| {
            let standing = Health {
                up: value["up"] == true,
                adjustment: value["adjustment"].as_i64().unwrap_or(0),
                order: Admin::Enabled,
            };
            (standing, text(&value["reason"]).to_owned())
        };
        let service = |value: &Value| ServiceMemory {
            quorum: value["quorum"].as_bool(),
            servers: entries(&value["servers"])
                .filter_map(|(address, value)| Some((address.parse().ok()?, server(value))))
                .collect(),
            orders: entries(&value["orders"])
                .filter_map(|(address, value)| Some((address.parse().ok()?, look_up(Admin::NAMES, text(value))?)))
                .collect(),
        };
        Memory {
            instances: entries(&value["instances"]).map(|(name, value)| (name.clone(), instance(value))).collect(),
            services: entries(&value["services"]).map(|(name, value)| (name.clone(), service(value))).collect(),
            trackers: entries(&value["trackers"])
                .filter_map(|(name, value)| Some((name.clone(), value.as_i64()?)))
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read this text.
    const FORMAT_1: &str = r#"{"format":1,
        "instances":{"VI_1":{"cause":"no master was heard","identity":"eth0 51 IPv4","notified":"BACKUP","sequence":7,"sequence_at":90,
            "since":1700000000,"state":"MASTER","yielded":true}},
        "services":{"192.0.2.1:80/tcp":{"orders":{"198.51.100.2:80":"drained"},"quorum":true,
            "servers":{"198.51.100.3:80":{"adjustment":-2,"reason":"TCP_CHECK: connection refused","up":false}}}},
        "trackers":{"script web":0}}"#;

    #[test]
    fn format_1_is_read_whole_and_written_back_the_same() {
        let stored: Value = serde_json::from_str(FORMAT_1).unwrap();
        let memory = Memory::from_json(&stored);
        assert_eq!((memory.instances["VI_1"].state, memory.instances["VI_1"].yielded), (State::Master, true));
        assert_eq!(serde_json::from_str::<Value>(&format!("{{\"format\":1,{}}}", memory.to_json())).unwrap(), stored);
    }
}
