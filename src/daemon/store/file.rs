//! One stored file: JSON with a `format` member, which only the daemon's own user may have written.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use log::warn;
use serde::{Deserialize, Serialize};

use crate::model::json::write_json;
use crate::plan::StoreError;
use crate::sys::files::Fill;
use crate::sys::{describe, files, is_errno};

#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("cannot be read: {}", describe(.0))]
    Unreadable(#[from] io::Error),
    #[error("is another user's, or others can write to it")]
    Untrusted,
    /// serde's own message is left out, since it may quote a password.
    #[error("is damaged")]
    Damaged,
    #[error("has format {0}, from a newer release")]
    Newer(u32),
}

impl From<serde_json::Error> for Unusable {
    fn from(_: serde_json::Error) -> Unusable {
        Unusable::Damaged
    }
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    format: u32,
    #[serde(flatten)]
    content: &'a T,
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

pub fn format_of(bytes: &[u8]) -> Result<u32, Unusable> {
    Ok(serde_json::from_slice::<Version>(bytes)?.format)
}

pub fn encode<T: Serialize>(format: u32, content: &T, to: &mut dyn Write) -> io::Result<()> {
    write_json(&Versioned { format, content }, to)?;
    to.write_all(b"\n")
}

/// `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<Vec<u8>>, Unusable> {
    let mut file = match File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    if !is_own(&file)? {
        return Err(Unusable::Untrusted);
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

fn is_own(file: &File) -> io::Result<bool> {
    let about = file.metadata()?;
    let is_shared = about.mode() & (libc::S_IWGRP | libc::S_IWOTH) != 0;
    Ok(about.is_file() && about.uid() == nix::unistd::geteuid().as_raw() && !is_shared)
}

/// Keeps a file that cannot be used from being overwritten.
pub fn set_aside(path: &Path, why: &Unusable) {
    let mut aside = path.as_os_str().to_owned();
    aside.push(".unread");
    warn!("{} {why}; it is kept as {}", path.display(), aside.display());
    _ = fs::rename(path, aside);
}

pub fn write(path: &Path, fill: Fill<'_>) -> io::Result<()> {
    files::make_folder_for(path);
    match files::replace_with(path, fill, files::PRIVATE) {
        Err(full) if is_errno(&full, &[libc::ENOSPC, libc::EDQUOT]) => overwrite(path, fill).map_err(|_| full),
        outcome => outcome,
    }
}

/// A full file system may still have room in the pages that the old file has. The space is reserved first,
/// and the rest is filled with blanks, so that one write makes the change.
fn overwrite(path: &Path, fill: Fill<'_>) -> io::Result<()> {
    let file = File::options().write(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    if !is_own(&file)? {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let mut padded = Vec::new();
    fill(&mut padded)?;
    padded.resize(padded.len().max(file.metadata()?.len() as usize), b' ');
    nix::fcntl::fallocate(&file, nix::fcntl::FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, padded.len() as libc::off_t)?;
    file.write_all_at(&padded, 0)
}

pub fn failure(path: &Path, error: &io::Error) -> StoreError {
    StoreError { path: path.to_owned(), cause: describe(error) }
}
