//! The pid file. Its lock, not its content, says whether a daemon is running.

use std::fs::{File, Permissions, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use crate::sys::describe;
use crate::sys::process::Pid;
use crate::sys::procfs::name_of;

/// Together, how long a holder that is starting or stopping is waited for.
const TRIES: u32 = 300;
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("cannot use the pid file {}: {}; name another with -p", path.display(), describe(cause))]
    Unusable { path: PathBuf, cause: io::Error },
    #[error("already running as process {pid} ({}); stop it first", path.display())]
    Running { path: PathBuf, pid: u32 },
    #[error("already running: another process holds the lock on {}; stop it first", .0.display())]
    Held(PathBuf),
}

/// The lock lasts as long as any process keeps the file open.
pub fn lock(path: &Path) -> Result<File, LockError> {
    let unusable = |cause| LockError::Unusable { path: path.to_owned(), cause };
    let mut options = File::options();
    options.read(true).write(true).create(true).mode(0o644).custom_flags(libc::O_NOFOLLOW);
    for _ in 0..TRIES {
        let file = options.open(path).map_err(unusable)?;
        let is_locked = match file.try_lock() {
            Ok(()) => true,
            Err(TryLockError::WouldBlock) => false,
            Err(TryLockError::Error(error)) => return Err(unusable(error)),
        };
        // keepalived 2.2 takes no lock, so a live process of its name counts too.
        let is_holder = |pid: &u32| {
            Pid::try_from(*pid).ok().and_then(name_of).is_some_and(|name| !is_locked || name == b"keepalived")
        };
        if let Some(pid) = recorded(&file).filter(is_holder) {
            return Err(LockError::Running { path: path.to_owned(), pid });
        }
        // The last owner may have removed the file between the open and the lock.
        if is_locked && file.metadata().is_ok_and(|about| about.nlink() > 0) {
            return Ok(file);
        }
        // Another daemon is just starting, or the worker of a killed supervisor is stopping.
        thread::sleep(PAUSE);
    }
    Err(LockError::Held(path.to_owned()))
}

/// Whether a daemon holds the lock. If not, and the file is there, the result keeps one from starting.
pub fn keep_out(path: &Path) -> Result<Option<File>, LockError> {
    let Ok(file) = File::options().read(true).custom_flags(libc::O_NOFOLLOW).open(path) else { return Ok(None) };
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(LockError::Held(path.to_owned())),
        _ => Ok(Some(file)),
    }
}

fn recorded(file: &File) -> Option<u32> {
    let mut bytes = [0; 16];
    let count = file.read_at(&mut bytes, 0).ok()?;
    str::from_utf8(&bytes[..count]).ok()?.trim().parse().ok().filter(|&pid| pid != std::process::id())
}

pub fn record(file: &File) -> io::Result<()> {
    let text = format!("{}\n", std::process::id());
    // Agents that are not root read it, whatever the umask.
    _ = file.set_permissions(Permissions::from_mode(0o644));
    file.write_all_at(text.as_bytes(), 0)?;
    file.set_len(text.len() as u64)
}
