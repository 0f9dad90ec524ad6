//! Which daemon this is. The configuration says, but the pid file and the namespace are needed before a worker
//! reads it, and must outlast a change of the file.

use std::env;
use std::ffi::CString;
use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::poll::{PollFd, PollFlags, poll};

use super::options::Options;
use crate::config::{self, System};
use crate::model::config::Process;
use crate::model::json::to_json;
use crate::model::tree::from_json;
use crate::sys::namespace::{self, Namespace};
use crate::sys::process::{detach_stdio, exit_at_once, fork, wait_briefly_for};
use crate::sys::signals;

/// Holds the settings in JSON, for a restart and for the guard's sweep.
const VARIABLE: &str = "KEEPALIVED_RS_PROCESS";
/// A worker shows a file that blocks as a stalled job, and refuses it later if it turns out to name a daemon.
const READ_MILLISECONDS: u16 = 3000;
const MOST_BYTES: usize = 4096;
const OPEN_TO_ALL: u32 = 0o755;

/// For a first start, and for `--sweep`. It moves this process to the daemon's namespace.
pub fn establish(options: &mut Options) -> io::Result<()> {
    options.take_process(read_in_child(options).unwrap_or_default());
    drop(namespace::visit(options.identity.net_namespace_ipvs.as_ref())?);
    options.identity.net_namespace.clone().map_or(Ok(()), |name| Namespace::Named(name).enter())
}

/// For a program that a running daemon has executed.
pub fn inherit(options: &mut Options) {
    options.take_process(env::var(VARIABLE).ok().and_then(|text| from_json(text.as_bytes()).ok()).unwrap_or_default());
}

/// Adds what `inherit` reads.
pub fn bequeath(options: &Options, environment: &mut Vec<CString>) -> io::Result<()> {
    environment.retain(|variable| !variable.as_bytes().starts_with(VARIABLE.as_bytes()));
    environment.push(CString::new(format!("{VARIABLE}={}", to_json(&options.process)?))?);
    Ok(())
}

/// Makes the folders of the usual pid files. Agents that are not root read those.
pub fn make_pid_folders(options: &Options) {
    let file = options.identity.pid_file("keepalived");
    let folders: Vec<&Path> = file.ancestors().skip(1).collect();
    for folder in folders.into_iter().rev() {
        if fs::create_dir(folder).is_ok() {
            _ = fs::set_permissions(folder, Permissions::from_mode(OPEN_TO_ALL));
        }
    }
}

/// The file may block for ever, and reading it starts threads, which the supervisor must not have.
fn read_in_child(options: &Options) -> Option<Process> {
    let (mut reader, mut writer) = io::pipe().ok()?;
    let Some(child) = fork().ok()? else {
        _ = detach_stdio(false);
        // A pipe can be read only once.
        if options.config.is_file() {
            let settings = config::process_settings(&System::default(), &options.config, &options.id);
            _ = writer.write_all(to_json(&settings).unwrap_or_default().as_bytes());
        }
        exit_at_once()
    };
    drop(writer);
    let mut bytes = [0; MOST_BYTES];
    let is_ready = poll(&mut [PollFd::new(reader.as_fd(), PollFlags::POLLIN)], READ_MILLISECONDS) == Ok(1);
    let count = if is_ready { reader.read(&mut bytes).unwrap_or(0) } else { 0 };
    signals::send(child, libc::SIGKILL);
    wait_briefly_for(child);
    from_json(&bytes[..count]).ok()
}
