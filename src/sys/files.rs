//! Reading and writing files that someone else may have prepared as a trap.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::describe;

/// Reads at most `limit` bytes. A FIFO with no writer reads as empty instead of blocking.
pub fn read_start(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    let mut bytes = Vec::with_capacity(file.metadata().map_or(0, |about| about.len().min(limit)) as usize);
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum NumberError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: String },
    #[error("{} is still being written", path.display())]
    Unfinished { path: PathBuf },
}

/// The number that a tracked file starts with. One that is missing or starts with none holds 0.
pub fn read_number(path: &Path) -> Result<i64, NumberError> {
    const MOST_BYTES: u64 = 128;
    match read_start(path, MOST_BYTES) {
        Ok(bytes) if bytes.is_empty() && is_being_filled(path) => {
            Err(NumberError::Unfinished { path: path.to_owned() })
        }
        Ok(bytes) => Ok(leading_number(&String::from_utf8_lossy(&bytes)).into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        Err(error) => Err(NumberError::Unreadable { path: path.to_owned(), cause: describe(&error) }),
    }
}

/// `command >file` leaves a file empty for as long as the command thinks.
fn is_being_filled(path: &Path) -> bool {
    has_writer(path) || fs::metadata(path).is_ok_and(|about| about.len() > 0)
}

/// The kernel refuses a read lease on a file that is open for writing.
pub fn has_writer(path: &Path) -> bool {
    const F_SETSIG: libc::c_int = 10;
    let Ok(file) = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path) else {
        return false;
    };
    // SAFETY: both take a live descriptor and an integer. The lease ends when the file is closed. A writer
    // that comes before then causes a signal, and SIGURG is one that is ignored.
    let is_leased = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) == 0
    };
    !is_leased && io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)
}

/// As strtol(3) reads it, with `0x` for hexadecimal and `0` for octal.
fn leading_number(text: &str) -> i32 {
    let text = text.trim_start_matches('\u{feff}').trim_start();
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (digits, radix) = match unsigned.strip_prefix("0x").or(unsigned.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None if unsigned.starts_with('0') => (unsigned, 8),
        None => (unsigned, 10),
    };
    let digits = digits.chars().map_while(|c| c.to_digit(radix));
    digits.fold(0, |number: i32, digit| number.saturating_mul(radix as i32).saturating_add(sign * digit as i32))
}

/// A number as files write it: in decimal, or in hexadecimal after `0x`.
pub fn parse_integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0x") {
        Some(hex) => i64::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    }
}

pub const PRIVATE: u32 = 0o600;

/// Replaces `path` in one step with a file that has `mode`, whatever the umask. A symbolic link at `path`
/// is replaced, not followed. The file is closed under its own name, which is what some readers wait for.
pub fn replace(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    replace_with(path, &|file| file.write_all(content), mode)
}

/// Writes a file's content, so that it need not all be in memory.
pub type Fill<'a> = &'a dyn Fn(&mut dyn Write) -> io::Result<()>;

/// Like `replace`.
pub fn replace_with(path: &Path, fill: Fill<'_>, mode: u32) -> io::Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(format!(".{}.new", std::process::id()));
    _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(PRIVATE).open(&draft)?;
    // Some file systems have no modes.
    _ = file.set_permissions(fs::Permissions::from_mode(mode));
    let outcome = fill(&mut file).and_then(|()| fs::rename(&draft, path));
    if outcome.is_err() {
        _ = fs::remove_file(&draft);
    }
    outcome
}

/// Makes the folder of `file` if it is missing, for its owner alone.
pub fn make_folder_for(file: &Path) {
    const OWNER_ONLY: u32 = 0o700;
    let Some(folder) = file.parent() else { return };
    if fs::DirBuilder::new().mode(OWNER_ONLY).create(folder).is_ok() {
        // The umask may have taken the owner's own rights.
        _ = fs::set_permissions(folder, fs::Permissions::from_mode(OWNER_ONLY));
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_holds_the_number_that_it_starts_with_or_else_0() {
        let texts = ["7\n", " -3 apples", "2.9", "0x10", "010", "OK", "", "-99999999999"];
        assert_eq!(texts.map(leading_number), [7, -3, 2, 16, 8, 0, 0, i32::MIN]);
    }
}
