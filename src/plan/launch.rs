//! What a worker begins with.

use std::path::PathBuf;

use super::storage::Accepted;
use crate::model::config::DaemonIdentity;
use crate::model::memory::Memory;
use crate::model::record::Record;
use crate::sys::monitor::Snapshot;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Start {
    #[default]
    First,
    /// For `keepalivedctl restart`: as `Warm`, and then the file on disk is loaded.
    Restart,
    /// The same, but the new binary could not be executed. The old one carries on as after `Warm`.
    FailedRestart,
    /// Straight after a crash, so that no peer can have taken over: masters stay masters.
    Warm,
    /// After a gap: there is a new election.
    Cold,
}

impl Start {
    pub fn keeps_roles(self) -> bool {
        matches!(self, Start::Restart | Start::FailedRestart | Start::Warm)
    }
}

/// What the command line and the supervisor have said.
#[derive(Clone, Default)]
pub struct Launch {
    pub start: Start,
    pub pid: u32,
    /// The binary on disk.
    pub program: PathBuf,
    pub config_file: PathBuf,
    pub config_id: String,
    /// `-V`.
    pub keep_vrrp: bool,
    /// `-I`.
    pub keep_lvs: bool,
    /// `-a`.
    pub log_addresses: bool,
    /// `-B`.
    pub no_bfd: bool,
    pub identity: DaemonIdentity,
    /// The same as the file had it at the start, before `-s`.
    pub identity_in_file: DaemonIdentity,
}

/// The old world: what the last worker stored, and what the kernel has now.
#[derive(Default)]
pub struct Inheritance {
    pub config: Option<StoredConfig>,
    pub memory: Memory,
    pub record: Record,
    pub kernel: Snapshot,
}

pub enum StoredConfig {
    Resolved(Accepted),
    /// Read again from stored text, which does not say what its relative paths were relative to. It shows
    /// what was running, and is run only if the real file cannot be.
    Reparsed(Accepted),
}
