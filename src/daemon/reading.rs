//! Reads the configuration as the command line asks.

use std::path::PathBuf;

use super::options::{Halves, Options};
use crate::config::{self, Loaded, System};

pub struct Reader {
    pub path: PathBuf,
    id: String,
    halves: Halves,
    all_config: bool,
}

impl Reader {
    pub fn of(options: &Options) -> Reader {
        Reader {
            path: options.config.clone(),
            id: options.id.clone(),
            halves: options.halves,
            all_config: options.all_config,
        }
    }

    pub fn read(&self) -> Loaded {
        let mut system = System::default();
        system.needs_every_include = self.all_config;
        self.halves.select(config::load_on(&system, &self.path, &self.id))
    }
}
