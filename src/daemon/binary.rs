//! The daemon's binary on disk, and the exec of `keepalivedctl restart`.

use std::convert::Infallible;
use std::ffi::CString;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, io};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::options::Options;
use crate::sys::spawn::environment_without;
use crate::sys::{process, shelf};

/// Holds `PID:FD:DIRECTORY`. Every later release must read what this one writes.
const HANDOVER: &str = "KEEPALIVED_RS_RESTART";
/// Holds the descriptor that was on the shelf, if there was one.
const SHELVED: &str = "KEEPALIVED_RS_SHELVED";

/// What a supervisor gets from the one that executed it.
pub struct Handover {
    /// The locked pid file.
    pub lock: RawFd,
    pub shelved: Option<RawFd>,
    /// Where the daemon was first started.
    pub directory: PathBuf,
}

impl Handover {
    /// The value starts with the pid that it is meant for, because children inherit it too.
    pub fn from_environment() -> Option<Handover> {
        let value = env::var(HANDOVER).ok()?;
        let (lock, directory) = value.strip_prefix(&format!("{}:", std::process::id()))?.split_once(':')?;
        let shelved = env::var(SHELVED).ok().and_then(|text| text.parse().ok());
        Some(Handover { lock: lock.parse().ok()?, shelved, directory: directory.into() })
    }
}

/// The path that the daemon was started by. Symbolic links stay in it, since an upgrade may be the change of one.
pub fn locate(directory: &Path) -> PathBuf {
    let identity = |path: &Path| fs::metadata(path).ok().map(|about| (about.dev(), about.ino()));
    let own = identity("/proc/self/exe".as_ref());
    let named = env::args_os().next().filter(|name| name.as_bytes().contains(&b'/')).map(PathBuf::from);
    let mut candidates = named.into_iter().chain(process::executed_path()).map(|path| directory.join(path));
    // A path below /proc or /dev stands for an open file, which no upgrade replaces.
    let is_fit = |path: &PathBuf| {
        !path.starts_with("/proc") && !path.starts_with("/dev/fd") && (own.is_none() || identity(path) == own)
    };
    candidates.find(is_fit).or_else(|| env::current_exe().ok()).unwrap_or_else(|| "keepalived".into())
}

/// Returns only if the exec fails. Blocked signals stay blocked, so none is lost.
pub fn execute(program: &Path, options: &Options, lock: &File) -> io::Result<Infallible> {
    let name = env::args_os().next().unwrap_or_default();
    let arguments = [&name].into_iter().chain(&options.arguments).map(|word| CString::new(word.as_bytes()));
    let arguments = arguments.collect::<Result<Vec<_>, _>>()?;
    let handover = format!("{}:{}:{}", std::process::id(), lock.as_raw_fd(), options.directory.display());
    let mut environment = environment_without(HANDOVER);
    environment.push(CString::new(format!("{HANDOVER}={handover}"))?);
    super::identity::bequeath(options, &mut environment)?;
    let program = CString::new(program.as_os_str().as_bytes())?;
    fcntl(lock, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let shelved = shelf::take().filter(|fd| fcntl(fd, FcntlArg::F_SETFD(FdFlag::empty())).is_ok());
    environment.retain(|variable| !variable.as_bytes().starts_with(SHELVED.as_bytes()));
    environment.extend(shelved.as_ref().and_then(|fd| CString::new(format!("{SHELVED}={}", fd.as_raw_fd())).ok()));
    let Err(errno) = nix::unistd::execvpe(&program, &arguments, &environment);
    if let Some(fd) = shelved {
        _ = shelf::put(fd.as_raw_fd());
    }
    fcntl(lock, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    Err(errno.into())
}
