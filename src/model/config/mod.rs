//! The configuration, resolved: defaults are filled in, and references are known to be good.
//!
//! Its JSON is a stored format, from which a later release must be able to run. So a field keeps
//! its stored name, and a new field needs `#[serde(default)]`. The JSON holds the secrets.

mod checks;
mod command;
mod global;
mod http;
mod services;
mod shape;
mod stored;
mod tracking;
mod vrrp;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use checks::*;
pub use command::*;
pub use global::*;
pub use http::*;
pub use services::*;
pub use shape::*;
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
}

impl Config {
    pub fn is_empty(&self) -> bool {
        self.instances.is_empty() && self.servers.is_empty() && self.statics == Resources::default()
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
