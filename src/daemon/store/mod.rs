//! The three files below /run that one worker leaves for the next. docs/architecture.md describes their formats.

mod file;
mod format1;
mod locks;
#[cfg(test)]
mod tests;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::error;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::options::Options;
use super::run_files::RunFiles;
use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::memory::Memory;
use crate::model::protocol::SHARED_DIRECTORY;
use crate::model::record::{Owned, Record};
use crate::model::tree::from_json;
use crate::plan::{ConfigChange, Inheritance, Snapshot, StoreError, Stored, StoredConfig};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::{describe, files, monitor, procfs, unless};
use file::Unusable;

const LEDGER_FORMAT: u32 = 2;
const STATE_FORMAT: u32 = 1;
const CONFIG_FORMAT: u32 = 2;
/// After this, the daemon starts as if nothing had been stored.
const READ_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Store {
    files: RunFiles,
    worker: PathBuf,
    ledger: PathBuf,
    state: PathBuf,
    config: PathBuf,
}

/// The record names links by their indexes, which mean other links in another network namespace.
#[derive(Serialize, Deserialize)]
struct Ledger<R> {
    /// 0 if it is not known.
    #[serde(default)]
    namespace: u64,
    #[serde(flatten)]
    record: R,
}

#[derive(Default)]
struct Contents {
    ledger: Option<Vec<u8>>,
    state: Option<Vec<u8>>,
    config: Option<Vec<u8>>,
}

impl Store {
    pub fn of(options: &Options) -> Store {
        let files = RunFiles::of(options);
        Store {
            worker: files.path("worker"),
            ledger: files.path("ledger"),
            state: files.path("state"),
            config: files.path("config"),
            files,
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
            // The lock is held until this process ends.
            std::mem::forget(store.enter_as_worker());
            store.read()
        })?;
        let contents = contents.unwrap_or_else(|| {
            error!("{} does not answer, so what is stored there is not used", self.files.folder);
            Contents::default()
        });
        Ok(self.decode(contents, options, kernel))
    }

    pub fn is_another_namespace_s(&self) -> bool {
        read(&self.ledger).is_some_and(|bytes| is_from_elsewhere(&bytes))
    }

    /// For a sweep, which can afford to wait.
    pub fn inheritance(&self, options: &Options, kernel: monitor::Snapshot) -> Inheritance {
        self.decode(self.read(), options, kernel)
    }

    fn read(&self) -> Contents {
        self.move_from_shared_folder();
        Contents { ledger: read(&self.ledger), state: read(&self.state), config: read(&self.config) }
    }

    /// Other software has files there too, so only those that are plainly a daemon's are taken.
    fn move_from_shared_folder(&self) {
        if self.files.folder == SHARED_DIRECTORY {
            return;
        }
        let found = ["ledger", "state", "config"]
            .map(|name| (name, file::read(&self.files.released_path(name)).ok().flatten()));
        let has_format = |bytes: &Option<Vec<u8>>| bytes.as_ref().is_some_and(|bytes| file::format_of(bytes).is_ok());
        let is_a_daemon_s = found.iter().any(|(_, bytes)| has_format(bytes));
        for (name, bytes) in &found {
            // The released `config` is plain text.
            let Some(content) = bytes.as_ref().filter(|_| has_format(bytes) || (*name == "config" && is_a_daemon_s))
            else {
                continue;
            };
            let (from, to) = (self.files.released_path(name), self.files.path(name));
            files::make_folder_for(&to);
            let copy = |_| file::write(&to, &|file| file.write_all(content)).and_then(|()| fs::remove_file(&from));
            if let Err(error) = fs::rename(&from, &to).or_else(copy) {
                error!("cannot move {} to {}: {}", from.display(), to.display(), describe(&error));
            }
        }
    }

    fn decode(&self, contents: Contents, options: &Options, kernel: monitor::Snapshot) -> Inheritance {
        let config = usable(&self.config, contents.config.map(|bytes| decode_config(&bytes, options)));
        let old = config.as_ref().map(|(StoredConfig::Resolved(old) | StoredConfig::Reparsed(old))| &*old.config);
        let record = usable(&self.ledger, contents.ledger.map(|bytes| decode_record(&bytes, old, &kernel)));
        let memory = usable(&self.state, contents.state.map(|bytes| decode_memory(&bytes)));
        Inheritance { config, memory: memory.unwrap_or_default(), record: record.unwrap_or_default(), kernel }
    }

    pub fn write_record(&self, record: &Record) -> Result<(), StoreError> {
        write(&self.ledger, LEDGER_FORMAT, &Ledger { namespace: procfs::own_network_namespace(), record })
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

    /// After a stop or a sweep, removes the files that hold nothing for the next start.
    pub fn tidy(&self) {
        for path in [&self.worker, &self.config, &self.files.socket()] {
            _ = fs::remove_file(path);
        }
        let memory = read(&self.state).and_then(|bytes| decode_memory(&bytes).ok());
        let record = read(&self.ledger).and_then(|bytes| from_json::<Record>(&bytes).ok());
        let has_kept_table =
            record.iter().flat_map(|record| &record.owned).any(|entry| matches!(entry, Owned::Balancer(_)));
        if memory.is_some_and(|memory| !memory.outlasts_a_stop()) && !has_kept_table {
            _ = fs::remove_file(&self.state);
        }
        if record == Some(Record::default()) {
            _ = fs::remove_file(&self.ledger);
        }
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

fn read(path: &Path) -> Option<Vec<u8>> {
    usable(path, file::read(path).transpose())
}

fn usable<T>(path: &Path, found: Option<Result<T, Unusable>>) -> Option<T> {
    found?.inspect_err(|why| file::set_aside(path, why)).ok()
}

fn write<T: Serialize>(path: &Path, format: u32, content: &T) -> Result<(), StoreError> {
    file::write(path, &|to| file::encode(format, content, to)).map_err(|error| file::failure(path, &error))
}

fn decode_memory(bytes: &[u8]) -> Result<Memory, Unusable> {
    match file::format_of(bytes)? {
        STATE_FORMAT => Ok(from_json(bytes)?),
        other => Err(Unusable::Newer(other)),
    }
}

fn is_from_elsewhere(ledger: &[u8]) -> bool {
    let written_in = serde_json::from_slice::<Ledger<IgnoredAny>>(ledger).map_or(0, |ledger| ledger.namespace);
    let here = procfs::own_network_namespace();
    written_in != 0 && here != 0 && written_in != here
}

fn decode_record(bytes: &[u8], old: Option<&Config>, kernel: &monitor::Snapshot) -> Result<Record, Unusable> {
    match file::format_of(bytes)? {
        1 => format1::record(bytes, old, kernel),
        LEDGER_FORMAT if is_from_elsewhere(bytes) => Ok(Record::default()),
        LEDGER_FORMAT => Ok(from_json(bytes)?),
        other => Err(Unusable::Newer(other)),
    }
}

fn decode_config(bytes: &[u8], options: &Options) -> Result<StoredConfig, Unusable> {
    // Format 1 is the text of a configuration, which cannot start with a brace.
    if !bytes.starts_with(b"{") {
        return format1::config(bytes, options).map(StoredConfig::Reparsed);
    }
    match file::format_of(bytes)? {
        CONFIG_FORMAT => Ok(StoredConfig::Resolved(from_json(bytes)?)),
        other => Err(Unusable::Newer(other)),
    }
}
