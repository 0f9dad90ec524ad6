//! Reading and writing files that someone else may have prepared as a trap.

use std::ffi::{CStr, CString, OsStr};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// Reads at most `limit` bytes. A FIFO with no writer reads as empty instead of blocking.
pub fn read_start(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Replaces `path` in one step with a file that only its owner can read. A symbolic link at `path`
/// is replaced, not followed.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(format!(".{}.new", std::process::id()));
    _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(content).and_then(|()| fs::rename(&draft, path)).inspect_err(|_| _ = fs::remove_file(&draft))
}

/// The paths that match a glob(7) pattern, sorted.
pub fn glob(pattern: &Path) -> Vec<PathBuf> {
    let Ok(pattern) = CString::new(pattern.as_os_str().as_bytes()) else { return Vec::new() };
    // SAFETY: a zeroed `glob_t` is what `glob` expects. After success it holds `gl_pathc` C strings,
    // which are copied before `globfree` releases them.
    unsafe {
        let mut found: libc::glob_t = std::mem::zeroed();
        let count = if libc::glob(pattern.as_ptr(), 0, None, &mut found) == 0 { found.gl_pathc } else { 0 };
        let paths = (0..count)
            .map(|index| OsStr::from_bytes(CStr::from_ptr(*found.gl_pathv.add(index)).to_bytes()).into())
            .collect();
        libc::globfree(&mut found);
        paths
    }
}
