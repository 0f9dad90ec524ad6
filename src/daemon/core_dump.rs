//! `-m` and `-M`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::{fs, io};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use super::options::Options;
use super::run_files::RunFiles;
use crate::sys::files;

const PATTERN: &str = "/proc/sys/kernel/core_pattern";
/// The run file with the host's own pattern, which must outlast a restart and a kill.
const SAVED: &str = "core_pattern";

pub fn allow() -> io::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_CORE)?;
    let raise_to = |limit| setrlimit(Resource::RLIMIT_CORE, limit, limit);
    Ok(raise_to(RLIM_INFINITY).or_else(|_| raise_to(hard))?)
}

pub fn set_pattern(pattern: &OsStr, options: &Options) -> io::Result<()> {
    let saved = RunFiles::of(options).path(SAVED);
    if !saved.exists() {
        files::make_folder_for(&saved);
        files::replace(&saved, &fs::read(PATTERN)?, files::PRIVATE)?;
    }
    fs::write(PATTERN, pattern.as_bytes())
}

pub fn restore_pattern(options: &Options) {
    let saved = RunFiles::of(options).path(SAVED);
    if options.core_pattern.is_some()
        && let Ok(pattern) = fs::read(&saved)
    {
        _ = fs::write(PATTERN, pattern);
        _ = fs::remove_file(saved);
    }
}
