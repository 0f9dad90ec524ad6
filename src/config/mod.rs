//! Reads `keepalived.conf`: bytes, then expanded lines, then a tree, then the typed model.

pub mod args;
mod checks;
mod command;
mod decode;
pub mod diagnostic;
mod expand;
mod global;
mod instance;
pub mod json;
mod relations;
mod repeat;
mod resources;
mod server;
mod table;
#[cfg(test)]
mod tests;
mod top;
mod tracking;
mod tree;
mod virtual_group;

use std::path::Path;

use crate::model::config::{Config, Shape};
use diagnostic::{Diagnostic, Level};

pub struct Loaded {
    /// As much as could be understood. It must not be run if there is an error.
    pub config: Config,
    pub diagnostics: Vec<Diagnostic>,
    pub shape: Shape,
    /// The text after includes and expansion, from which [`load_expanded`] gives the same model.
    pub expanded: String,
}

impl Loaded {
    pub fn worst(&self) -> Option<Level> {
        self.diagnostics.iter().map(|diagnostic| diagnostic.level).max()
    }

    pub fn has_errors(&self) -> bool {
        self.worst() == Some(Level::Error)
    }
}

/// `id` is what `@id` conditionals are compared with.
pub fn load(path: &Path, id: &str) -> Loaded {
    top::build(expand::expand_file(path, id))
}

/// Loads text that holds no preprocessor syntax, as if it were the file at `path`.
pub fn load_expanded(path: &Path, text: &str) -> Loaded {
    top::build(expand::verbatim(path, text))
}

/// Loads `bytes` as if they were the file at `path`.
#[cfg(any(test, fuzzing))]
pub fn load_bytes(path: &Path, bytes: &[u8], id: &str) -> Loaded {
    top::build(expand::expand_bytes(path, bytes, id))
}

#[cfg(any(test, fuzzing))]
pub use decode::decode as decoded;

/// Every keyword that has an effect.
#[cfg(test)]
pub fn keywords() -> Vec<String> {
    top::tables().iter().flat_map(|table| table.supported()).collect()
}
