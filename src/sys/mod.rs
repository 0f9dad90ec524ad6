//! The kernel's interfaces. This is the only module that may use `unsafe`.
#![allow(unsafe_code)]

pub mod account;
pub mod clock;
pub mod conntrack;
pub mod dead_man;
pub mod files;
pub mod folder_watch;
pub mod ip;
pub mod ipvs;
pub mod link;
pub mod monitor;
pub mod namespace;
pub mod netlink;
pub mod nft;
pub mod process;
pub mod procfs;
pub mod raw;
pub mod route;
pub mod scheduling;
pub mod shelf;
pub mod signals;
pub mod socket;
pub mod spawn;
#[cfg(feature = "bfd")]
pub mod udp;

use std::io;

/// The errors that mean this machine has run out of something.
pub const EXHAUSTED: &[i32] = &[libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM, libc::EAGAIN];

/// Turns the C convention (negative, and `errno`) into a `Result`.
fn checked<T: Copy + Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Whether `error` is one of the given `errno` values.
pub fn is_errno(error: &io::Error, codes: &[i32]) -> bool {
    error.raw_os_error().is_some_and(|code| codes.contains(&code))
}

/// Treats the given `errno` values as "nothing to do". Returns whether anything was done.
pub fn unless(codes: &[i32], result: io::Result<()>) -> io::Result<bool> {
    match result {
        Ok(()) => Ok(true),
        Err(error) if is_errno(&error, codes) => Ok(false),
        Err(error) => Err(error),
    }
}

/// The text of an error, without the "(os error 13)" suffix.
pub fn describe(error: &io::Error) -> String {
    let mut text = error.to_string();
    text.truncate(text.find(" (os error").unwrap_or(text.len()));
    text
}

pub fn describe_errno(errno: i32) -> String {
    describe(&io::Error::from_raw_os_error(errno))
}

/// This machine's host name.
pub fn hostname() -> String {
    nix::unistd::gethostname().map_or_else(|_| "localhost".into(), |name| name.to_string_lossy().into_owned())
}

/// A number that an off-path sender cannot guess.
pub fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0u8)
}
