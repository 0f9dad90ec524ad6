//! Reading and writing files that someone else may have prepared as a trap.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::describe;

/// Reads at most `limit` bytes. A FIFO with no writer reads as empty instead of blocking.
pub fn read_start(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum NumberError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: String },
    #[error("{} does not hold a number", path.display())]
    NotANumber { path: PathBuf },
}

/// The number in a tracked file. A missing file holds 0; an empty one is taken to be half written.
pub fn read_number(path: &Path) -> Result<i64, NumberError> {
    const MOST_BYTES: u64 = 128;
    let bytes = match read_start(path, MOST_BYTES) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        Err(error) => return Err(NumberError::Unreadable { path: path.to_owned(), cause: describe(&error) }),
    };
    let text = String::from_utf8_lossy(&bytes);
    let first_word = text.trim_start_matches('\u{feff}').split_whitespace().next();
    match first_word.and_then(parse_integer) {
        Some(number) => Ok(number.clamp(i32::MIN.into(), i32::MAX.into())),
        None => Err(NumberError::NotANumber { path: path.to_owned() }),
    }
}

/// A number as files write it: in decimal, or in hexadecimal after `0x`.
pub fn parse_integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0x") {
        Some(hex) => i64::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    }
}

/// Replaces `path` in one step with a file that only its owner can read. A symbolic link at `path`
/// is replaced, not followed.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(format!(".{}.new", std::process::id()));
    _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let outcome = file.write_all(content).and_then(|()| fs::rename(&draft, path));
    if outcome.is_err() {
        _ = fs::remove_file(&draft);
    }
    outcome
}

/// Where `program` is, searching `PATH` for a name with no slash.
pub fn locate_program(program: &str) -> Option<PathBuf> {
    if program.contains('/') {
        return Some(PathBuf::from(program)).filter(|path| path.exists());
    }
    let search = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    env::split_paths(&search).map(|folder| folder.join(program)).find(|path| path.is_file())
}

/// A program, or a folder above it, that someone other than root can change.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{}; {}", self.cause(), Self::REMEDY)]
pub struct Exposed {
    pub path: PathBuf,
}

impl Exposed {
    pub const REMEDY: &str = "correct its owner and mode";

    pub fn cause(&self) -> String {
        format!("{} can be changed by another user, which enable_script_security forbids", self.path.display())
    }
}

/// Fails if someone other than root could change or replace `program`, or any word of `also` that
/// is the absolute path of a program.
pub fn vet_program(program: &str, also: &[String]) -> Result<(), Exposed> {
    let others = also.iter().map(PathBuf::from).filter(|path| path.is_absolute() && is_executable(path));
    for path in locate_program(program).into_iter().chain(others) {
        let target = fs::canonicalize(&path).unwrap_or_else(|_| path.clone());
        if let Some(exposed) = path.ancestors().chain(target.ancestors()).find(|part| others_can_write(part)) {
            return Err(Exposed { path: exposed.to_owned() });
        }
    }
    Ok(())
}

fn is_executable(path: &Path) -> bool {
    const BY_ANYONE: u32 = libc::S_IXUSR | libc::S_IXGRP | libc::S_IXOTH;
    fs::metadata(path).is_ok_and(|about| about.is_file() && about.mode() & BY_ANYONE != 0)
}

fn others_can_write(path: &Path) -> bool {
    let Ok(about) = fs::metadata(path) else { return false };
    let has = |bit: u32| about.mode() & bit != 0;
    let shared = has(libc::S_IWOTH) || (has(libc::S_IWGRP) && about.gid() != 0);
    // In a sticky folder, others cannot replace an entry that root owns.
    let sticky = about.is_dir() && has(libc::S_ISVTX);
    about.uid() != 0 || (shared && !sticky)
}
