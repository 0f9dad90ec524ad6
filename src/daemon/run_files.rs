//! Where one daemon's files are below /run.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::unistd::{AccessFlags, faccessat, geteuid};

use super::options::{Options, PID_FILE};
use crate::model::protocol::{RUN_DIRECTORY, SHARED_DIRECTORY, own_socket_name};
use crate::sys::procfs;

#[derive(Clone)]
pub struct RunFiles {
    pub folder: &'static str,
    /// Daemons with different pid files get different files.
    prefix: String,
    released_prefix: String,
}

impl RunFiles {
    /// A daemon that may not have its own folder makes do with the shared one.
    pub fn of(options: &Options) -> RunFiles {
        let digest = format!("{:x}", md5::compute(options.pid_file.as_os_str().as_encoded_bytes()));
        let prefix =
            if options.pid_file.as_os_str() == PID_FILE { String::new() } else { format!("{}.", &digest[..8]) };
        let is_usable = match fs::symlink_metadata(RUN_DIRECTORY) {
            Ok(about) => about.is_dir() && about.uid() == geteuid().as_raw(),
            Err(_) => {
                faccessat(nix::fcntl::AT_FDCWD, "/run", AccessFlags::W_OK, nix::fcntl::AtFlags::AT_EACCESS).is_ok()
            }
        };
        // Release 0.1.0 ignores `instance` and its like. Its files are this daemon's, unless it is still running.
        let is_heir = options.has_moved_pid_file() && super::pidfile::keep_out(PID_FILE.as_ref()).is_ok();
        let released_prefix = if is_heir { String::new() } else { prefix.clone() };
        RunFiles { folder: if is_usable { RUN_DIRECTORY } else { SHARED_DIRECTORY }, prefix, released_prefix }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        format!("{}/{}{name}", self.folder, self.prefix).into()
    }

    pub fn socket(&self) -> PathBuf {
        self.path(&own_socket_name(procfs::own_network_namespace()))
    }

    /// Where release 0.1.0 keeps the file.
    pub fn released_path(&self, name: &str) -> PathBuf {
        format!("{SHARED_DIRECTORY}/{}{name}", self.released_prefix).into()
    }

    pub fn shared_path(&self, name: &str) -> PathBuf {
        format!("{SHARED_DIRECTORY}/{}{name}", self.prefix).into()
    }
}
