//! The pid file. Its lock, not its content, says whether a daemon is running.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::sys::describe;

/// The lock lasts as long as any process keeps the file open.
pub fn lock(path: &Path) -> Result<File, String> {
    let failed = |error: io::Error| {
        format!("cannot use the pid file {}: {}; name another with -p", path.display(), describe(&error))
    };
    for _ in 0..300 {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .mode(0o644)
            .custom_flags(libc::O_NOFOLLOW)
            .open(path)
            .map_err(failed)?;
        let locked = match file.try_lock() {
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            outcome => outcome.is_ok(),
        };
        // keepalived 2.2 takes no lock, so a live process of its name counts too.
        match recorded(&file).filter(|&pid| name_of(pid).is_some_and(|name| !locked || name == "keepalived")) {
            Some(pid) => return Err(format!("already running as process {pid} ({}); stop it first", path.display())),
            // The last owner may have removed the file between the open and the lock.
            None if locked && file.metadata().is_ok_and(|about| about.nlink() > 0) => return Ok(file),
            // Another daemon is just starting, or the worker of a killed supervisor is stopping.
            None => thread::sleep(Duration::from_millis(10)),
        }
    }
    Err(format!("already running: another process holds the lock on {}; stop it first", path.display()))
}

fn recorded(file: &File) -> Option<u32> {
    let mut bytes = [0; 16];
    let count = file.read_at(&mut bytes, 0).ok()?;
    str::from_utf8(&bytes[..count]).ok()?.trim().parse().ok().filter(|&pid| pid != std::process::id())
}

/// The name of a process that is alive.
fn name_of(pid: u32) -> Option<String> {
    super::processes::live_name(&fs::read(format!("/proc/{pid}/stat")).ok()?)
        .map(|name| String::from_utf8_lossy(name).into_owned())
}

pub fn record(file: &File) -> io::Result<()> {
    let text = format!("{}\n", std::process::id());
    file.write_all_at(text.as_bytes(), 0).and_then(|()| file.set_len(text.len() as u64))
}
