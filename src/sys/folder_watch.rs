//! Tells when a file may have left its path. It uses dnotify, because a user has only 128 inotify instances, and a
//! host may run hundreds of daemons.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;

use super::checked;
use super::signals::Signals;

/// It must be blocked in every thread.
pub const SIGNAL: i32 = libc::SIGIO;
const DN_DELETE: i32 = 0x8;
const DN_RENAME: i32 = 0x10;

pub struct FolderWatch {
    signals: Signals,
    mounts: File,
    folders: Vec<File>,
}

impl FolderWatch {
    pub fn new() -> io::Result<FolderWatch> {
        Ok(FolderWatch {
            signals: Signals::new(&[SIGNAL])?,
            mounts: File::open("/proc/self/mountinfo")?,
            folders: Vec::new(),
        })
    }

    /// It becomes readable when something has been removed or renamed.
    pub fn removals(&self) -> RawFd {
        self.signals.fd()
    }

    /// It has a priority event when something has been mounted or unmounted.
    pub fn mounts(&self) -> RawFd {
        self.mounts.as_raw_fd()
    }

    /// Watches every folder on the way to these paths, in place of any others, until the first change.
    pub fn watch(&mut self, paths: &[&Path]) -> io::Result<()> {
        self.folders.clear();
        while self.signals.take().is_some() {}
        for path in paths.iter().flat_map(|path| path.ancestors().skip(1)) {
            let folder = File::open(path)?;
            // SAFETY: the call takes no pointers.
            checked(unsafe { libc::fcntl(folder.as_raw_fd(), libc::F_NOTIFY, DN_DELETE | DN_RENAME) })?;
            self.folders.push(folder);
        }
        Ok(())
    }
}
