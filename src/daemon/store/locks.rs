//! Keeps a sweep and a worker from acting on the record together.
//!
//! A worker holds a shared lock on the file `worker` for its whole life. A sweep locks the ledger, and gives way
//! as soon as a worker appears. The worker waits for that, by the ledger's lock, before it reads anything.

use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::Store;
use crate::sys::files;

fn open(path: &Path, create: bool) -> Option<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    File::options().read(true).write(true).create(create).mode(files::PRIVATE).custom_flags(flags).open(path).ok()
}

impl Store {
    /// Returns the worker's lock, once no sweep is under way.
    pub(super) fn enter_as_worker(&self) -> Option<File> {
        files::make_folder_for(&self.worker);
        let presence = open(&self.worker, true).filter(|file| file.lock_shared().is_ok());
        drop(self.lock_ledger());
        presence
    }

    /// Waits for any other holder. `None` if there is no ledger.
    pub fn lock_ledger(&self) -> Option<File> {
        open(&self.ledger, false).filter(|file| file.lock().is_ok())
    }

    pub fn has_worker(&self) -> bool {
        open(&self.worker, false).is_some_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
    }
}
