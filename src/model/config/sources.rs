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
    /// The main file has nothing in it, not even a comment.
    #[serde(default)]
    pub is_blank: bool,
}

/// Why a configuration looks half written. The text follows the main file's name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("ends in the middle of a line, as a half-written file does (end it with a newline)")]
    CutShort,
    #[error("is empty (to run nothing, put a comment in it)")]
    Blank,
}

impl Sources {
    /// Why this looks half written, given the sources of what is running.
    pub fn flaw(&self, running: &Sources) -> Option<Flaw> {
        if self.cut_short && !running.cut_short {
            return Some(Flaw::CutShort);
        }
        (self.is_blank && !running.is_blank).then_some(Flaw::Blank)
    }
}
