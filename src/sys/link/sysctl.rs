//! The network's sysctl settings.

use std::{fs, io};

/// `setting` is a path below `/proc/sys/net`.
pub fn read_sysctl(setting: &str) -> io::Result<String> {
    Ok(fs::read_to_string(format!("/proc/sys/net/{setting}"))?.trim().to_owned())
}

pub fn write_sysctl(setting: &str, value: &str) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{setting}"), value)
}
