//! What the file says of the daemon's processes. The launcher reads this before anything else.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::model::protocol::SHARED_DIRECTORY;
use crate::sys::namespace::Namespace;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Process {
    pub identity: DaemonIdentity,
    pub umask: Option<u32>,
    /// The supervisor's.
    pub process_name: Option<String>,
    pub vrrp_process_name: Option<String>,
    pub checker_process_name: Option<String>,
    pub bfd_process_name: Option<String>,
}

/// What tells a daemon from the others on its host. It cannot change while the daemon runs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DaemonIdentity {
    pub net_namespace: Option<String>,
    pub net_namespace_ipvs: Option<Namespace>,
    pub instance: Option<String>,
    pub use_pid_dir: bool,
}

impl DaemonIdentity {
    /// Such as "blue_one".
    pub fn label(&self) -> Option<String> {
        match (&self.net_namespace, &self.instance) {
            (Some(namespace), Some(instance)) => Some(format!("{namespace}_{instance}")),
            (namespace, instance) => namespace.clone().or(instance.clone()),
        }
    }

    /// keepalived's path for the pid file of the process `name`.
    pub fn pid_file(&self, name: &str) -> PathBuf {
        let has_folder = self.use_pid_dir || self.label().is_some();
        let mut path = PathBuf::from(if has_folder { SHARED_DIRECTORY } else { "/run" });
        path.extend(&self.net_namespace);
        match &self.instance {
            Some(instance) => path.join(format!("{name}_{instance}.pid")),
            None => path.join(format!("{name}.pid")),
        }
    }
}
