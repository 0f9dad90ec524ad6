//! Reads `keepalived.conf`: bytes, then expanded lines, then a tree, then the typed model.

pub mod args;
mod bfd;
mod checks;
mod command;
mod decode;
pub mod diagnostic;
mod expand;
mod global;
pub mod json;
mod limits;
pub mod machine;
mod process;
mod redact;
mod resources;
mod services;
mod snmp;
mod source;
mod spelling;
mod system;
mod table;
#[cfg(test)]
mod tests;
mod top;
mod tracking;
mod tree;
mod vrrp;
mod wildcard;
mod words;

use std::path::Path;

use crate::model::config::{Config, Process, Sources};
use diagnostic::{Diagnostic, Level};

pub use args::parse_ip;
pub use machine::Machine;
pub use system::System;

pub struct Loaded {
    /// As much as could be understood. It must not be run if there is an error.
    pub config: Config,
    pub diagnostics: Vec<Diagnostic>,
    pub sources: Sources,
    /// The text after includes and expansion.
    #[cfg(test)]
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

#[cfg(test)]
pub fn load(path: &Path, id: &str) -> Loaded {
    load_on(&System::default(), path, id)
}

/// Every file and every answer comes from `machine`. `id` is what `@id` conditionals are compared with.
pub fn load_on(machine: &dyn Machine, path: &Path, id: &str) -> Loaded {
    top::build(expand::expand_file(machine, path, id), machine)
}

/// What `load_on` would find for the processes.
pub fn process_settings(machine: &dyn Machine, path: &Path, id: &str) -> Process {
    let expansion = expand::expand_file(machine, path, id);
    if !process::is_mentioned(&expansion.source.text) {
        return Process::default();
    }
    top::build(expansion, machine).config.global.process
}

/// Loads text that holds no preprocessor syntax, as if it were the file at `path`.
pub fn load_expanded(path: &Path, text: &str) -> Loaded {
    let system = System::default();
    top::build(expand::verbatim(&system, path, text), &system)
}

/// Loads `bytes` as if they were the file at `path`.
#[cfg(any(test, fuzzing))]
pub fn load_bytes(path: &Path, bytes: &[u8], id: &str) -> Loaded {
    let system = System::default();
    top::build(expand::expand_bytes(&system, path, bytes.to_vec(), id), &system)
}

/// Every keyword that has an effect.
#[cfg(test)]
pub fn keywords() -> Vec<String> {
    top::tables().iter().flat_map(|table| table.supported()).collect()
}
