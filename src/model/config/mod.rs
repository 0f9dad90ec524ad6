//! The configuration, resolved: defaults are filled in, and references are known to be good.
//!
//! Its JSON is a stored format, from which a later release must be able to run. So a field keeps
//! its stored name, and a new field needs `#[serde(default)]`. The JSON holds the secrets.

mod checks;
mod command;
mod files;
mod global;
mod hmac;
mod http;
mod process;
mod regex;
mod services;
mod snmp;
mod sources;
pub(super) mod stored;
mod tracking;
mod vrrp;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use checks::*;
pub use command::*;
pub use files::*;
pub use global::*;
pub use hmac::*;
pub use http::*;
pub use process::*;
pub use regex::*;
pub use services::*;
pub use snmp::*;
pub use sources::*;
pub use tracking::*;
pub use vrrp::*;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub global: Global,
    pub tls: TlsFiles,
    pub trackers: Vec<Arc<Tracker>>,
    pub instances: Vec<Arc<Instance>>,
    pub groups: Vec<Group>,
    pub statics: Resources,
    #[serde(rename = "virtual_servers")]
    pub servers: Vec<Arc<VirtualServer>>,
    /// Every interface that is named anywhere.
    pub interfaces: HashSet<String>,
    #[serde(default)]
    pub link_delays: Vec<LinkDelay>,
}

impl Config {
    pub fn is_empty(&self) -> bool {
        let has_bfd = self.trackers.iter().any(|tracker| tracker.kind() == TrackKind::Bfd);
        !has_bfd && self.instances.is_empty() && self.servers.is_empty() && self.statics == Resources::default()
    }

    /// The virtual servers that have something to balance.
    pub fn usable_servers(&self) -> impl Iterator<Item = &Arc<VirtualServer>> {
        self.servers.iter().filter(|spec| !spec.keys.is_empty())
    }

    /// Every command that the daemon may run.
    pub fn commands(&self) -> Vec<&Command> {
        let global = &self.global;
        let mut commands: Vec<&Command> = global.fifos.iter().filter_map(|fifo| fifo.script.as_ref()).collect();
        commands.extend([&global.startup.command, &global.shutdown.command].into_iter().flatten());
        for tracker in &self.trackers {
            if let Subject::Script(script) = &tracker.subject {
                commands.push(&script.command);
            }
        }
        for hooks in self.instances.iter().map(|spec| &spec.hooks).chain(self.groups.iter().map(|group| &group.hooks)) {
            let Hooks { master, backup, fault, stop, deleted, lower_priority, any, .. } = hooks;
            commands.extend([master, backup, fault, stop, deleted, lower_priority, any].into_iter().flatten());
        }
        for service in self.usable_servers() {
            commands.extend([&service.quorum_up, &service.quorum_down].into_iter().flatten());
            for server in &service.servers {
                commands.extend([server.notify_up.as_deref(), server.notify_down.as_deref()].into_iter().flatten());
            }
        }
        for check in self.checks() {
            if let Method::Misc(options) = &check.method {
                commands.push(&options.command);
            }
        }
        commands
    }

    /// Those of servers, and those of trackers.
    pub fn checks(&self) -> impl Iterator<Item = &Check> {
        let of_servers = self.usable_servers().flat_map(|spec| &spec.servers).flat_map(|server| &server.checks);
        of_servers.chain(self.trackers.iter().flat_map(|tracker| tracker.checks()))
    }
}

/// Bytes that no formatting can show. Serialising does write them.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}
