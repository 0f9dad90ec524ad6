//! The three files below /run that one worker leaves for the next. docs/architecture.md describes their formats.

mod file;
mod format1;
#[cfg(test)]
mod tests;

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::error;
use serde::Serialize;

use super::options::Options;
use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::memory::Memory;
use crate::model::protocol::RUN_DIRECTORY;
use crate::model::record::Record;
use crate::plan::{ConfigChange, Inheritance, Snapshot, StoreError, Stored, StoredConfig};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::{describe, monitor, unless};
use file::Unusable;

const LEDGER_FORMAT: u32 = 2;
const STATE_FORMAT: u32 = 1;
const CONFIG_FORMAT: u32 = 2;
/// After this, the daemon starts as if nothing had been stored.
const READ_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Store {
    ledger: PathBuf,
    state: PathBuf,
    config: PathBuf,
}

#[derive(Default)]
struct Contents {
    ledger: Option<Vec<u8>>,
    state: Option<Vec<u8>>,
    config: Option<Vec<u8>>,
}

impl Store {
    pub fn of(options: &Options) -> Store {
        Store {
            ledger: options.run_file("ledger"),
            state: options.run_file("state"),
            config: options.run_file("config"),
        }
    }

    pub fn recover(
        &self,
        options: &Options,
        kernel: monitor::Snapshot,
        watchdog: &Watchdog<Job>,
    ) -> io::Result<Inheritance> {
        let store = self.clone();
        let contents = watchdog.within(READ_WAIT, Job::Store, move || {
            prepare_run_directory();
            Contents { ledger: read(&store.ledger), state: read(&store.state), config: read(&store.config) }
        })?;
        let contents = contents.unwrap_or_else(|| {
            error!("{RUN_DIRECTORY} does not answer, so what is stored there is not used");
            Contents::default()
        });
        let config = usable(&self.config, contents.config.map(|bytes| decode_config(&bytes, options)));
        let old = config.as_ref().map(|(StoredConfig::Resolved(old) | StoredConfig::Reparsed(old))| &*old.config);
        let record = usable(&self.ledger, contents.ledger.map(|bytes| decode_record(&bytes, old, &kernel)));
        let memory = usable(&self.state, contents.state.map(|bytes| decode_memory(&bytes)));
        Ok(Inheritance { config, memory: memory.unwrap_or_default(), record: record.unwrap_or_default(), kernel })
    }

    pub fn write_record(&self, record: &Record) -> Result<(), StoreError> {
        write(&self.ledger, LEDGER_FORMAT, record)
    }

    pub fn write(&self, snapshot: &Snapshot) -> Stored {
        let began = Moment::now();
        let memory_error = write(&self.state, STATE_FORMAT, &snapshot.memory).err();
        let took = Moment::now() - began;
        let config_error = match &snapshot.config {
            // After a crash, the real file is a better guess than a configuration that has been replaced.
            Some(ConfigChange::Replace(accepted)) => {
                write(&self.config, CONFIG_FORMAT, accepted).inspect_err(|_| _ = self.remove_config()).err()
            }
            Some(ConfigChange::Remove) => self.remove_config().err(),
            None => None,
        };
        Stored { memory_error, config_error, took }
    }

    fn remove_config(&self) -> Result<bool, StoreError> {
        unless(&[libc::ENOENT], fs::remove_file(&self.config)).map_err(|error| file::failure(&self.config, &error))
    }

    /// For a `write_record` that could not be begun.
    pub fn record_failure(&self, error: &io::Error) -> StoreError {
        file::failure(&self.ledger, error)
    }

    /// For a `write` that could not be begun.
    pub fn failure(&self, error: &io::Error) -> Stored {
        let [memory_error, config_error] = [&self.state, &self.config].map(|path| Some(file::failure(path, error)));
        Stored { memory_error, config_error, took: Duration::ZERO }
    }
}

/// What is stored there is acted on, so nobody else should be able to write to it.
fn prepare_run_directory() {
    let made = DirBuilder::new().mode(0o700).recursive(true).create(RUN_DIRECTORY);
    let cause = match made.and_then(|()| fs::metadata(RUN_DIRECTORY)) {
        Ok(about) if about.mode() & (libc::S_IWGRP | libc::S_IWOTH) == 0 => return,
        Ok(_) => "others can write to it".to_owned(),
        Err(error) => describe(&error),
    };
    error!("cannot use {RUN_DIRECTORY}: {cause}; keepalivedctl and recovery from a crash need it");
}

fn read(path: &Path) -> Option<Vec<u8>> {
    usable(path, file::read(path).transpose())
}

fn usable<T>(path: &Path, found: Option<Result<T, Unusable>>) -> Option<T> {
    found?.inspect_err(|why| file::set_aside(path, why)).ok()
}

fn write<T: Serialize>(path: &Path, format: u32, content: &T) -> Result<(), StoreError> {
    file::encode(format, content)
        .and_then(|bytes| file::write(path, &bytes))
        .map_err(|error| file::failure(path, &error))
}

fn decode_memory(bytes: &[u8]) -> Result<Memory, Unusable> {
    match file::format_of(bytes)? {
        STATE_FORMAT => Ok(serde_json::from_slice(bytes)?),
        other => Err(Unusable::Newer(other)),
    }
}

fn decode_record(bytes: &[u8], old: Option<&Config>, kernel: &monitor::Snapshot) -> Result<Record, Unusable> {
    match file::format_of(bytes)? {
        1 => format1::record(bytes, old, kernel),
        LEDGER_FORMAT => Ok(serde_json::from_slice(bytes)?),
        other => Err(Unusable::Newer(other)),
    }
}

fn decode_config(bytes: &[u8], options: &Options) -> Result<StoredConfig, Unusable> {
    // Format 1 is the text of a configuration, which cannot start with a brace.
    if !bytes.starts_with(b"{") {
        return format1::config(bytes, options).map(StoredConfig::Reparsed);
    }
    match file::format_of(bytes)? {
        CONFIG_FORMAT => Ok(StoredConfig::Resolved(serde_json::from_slice(bytes)?)),
        other => Err(Unusable::Newer(other)),
    }
}
