//! What tells a configuration that is being written from one that has been changed.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::stored;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sources {
    /// The text ends in the middle of a line outside any block.
    pub cut_short: bool,
    /// The main file, and those that it includes.
    #[serde(rename = "files", with = "stored::paths")]
    pub read: Vec<PathBuf>,
    /// Included files that are empty, unreadable, or missing though named in full.
    #[serde(rename = "empty_includes", with = "stored::paths")]
    pub empty: Vec<PathBuf>,
}

/// Why a configuration looks half written. The text follows the main file's name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("ends in the middle of a line, as a half-written file does (end it with a newline)")]
    CutShort,
    #[error("includes {}, which is now empty or unreadable (put a comment in it, or remove the include)", .0.display())]
    EmptiedInclude(PathBuf),
}

impl Sources {
    /// Why this looks half written, given the sources of what is running.
    pub fn flaw(&self, running: &Sources) -> Option<Flaw> {
        if self.cut_short && !running.cut_short {
            return Some(Flaw::CutShort);
        }
        let emptied = self.empty.iter().find(|path| running.read.contains(path) && !running.empty.contains(path))?;
        Some(Flaw::EmptiedInclude(emptied.clone()))
    }
}
