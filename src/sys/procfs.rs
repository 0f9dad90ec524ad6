//! What /proc says about processes. See proc_pid_stat(5).

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::process::Pid;

/// Counted from the field after the name, which is the state.
const PARENT_FIELD: usize = 1;
const START_TIME_FIELD: usize = 19;
const EXIT_CODE_FIELD: usize = 49;

/// The name in a /proc/PID/stat line, unless the process is a zombie.
pub fn live_name(stat: &[u8]) -> Option<&[u8]> {
    let start = stat.iter().position(|&byte| byte == b'(')?;
    let end = stat.iter().rposition(|&byte| byte == b')')?;
    let is_dead = matches!(stat.get(end + 2), Some(b'Z' | b'X'));
    if is_dead { None } else { stat.get(start + 1..end) }
}

fn stat(pid: Pid) -> Option<Vec<u8>> {
    fs::read(format!("/proc/{pid}/stat")).ok()
}

/// The name of a process that is alive.
pub fn name_of(pid: Pid) -> Option<Vec<u8>> {
    live_name(&stat(pid)?).map(<[u8]>::to_vec)
}

fn field<T: FromStr>(stat: &[u8], index: usize) -> Option<T> {
    let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    fields.split_whitespace().nth(index)?.parse().ok()
}

/// A process that has ended stays a zombie, with its descriptors open, for as long as one of its threads is
/// in a wait that no signal can end. A dead file system causes such waits.
pub fn is_zombie(pid: Pid) -> bool {
    stat(pid).is_some_and(|stat| live_name(&stat).is_none())
}

/// How a child has ended, even if it cannot be collected yet.
pub fn exit_of_zombie_child(pid: Pid) -> Option<ExitStatus> {
    let stat = stat(pid).filter(|stat| live_name(stat).is_none())?;
    let is_child = field(&stat, PARENT_FIELD) == Some(std::process::id());
    field(&stat, EXIT_CODE_FIELD).filter(|_| is_child).map(ExitStatus::from_raw)
}

pub fn parent_of(pid: Pid) -> Option<Pid> {
    field(&stat(pid)?, PARENT_FIELD)
}

/// The number of a process's network namespace. `process` is a pid, or `thread-self`.
pub fn network_namespace(process: impl std::fmt::Display) -> Option<u64> {
    Some(fs::metadata(format!("/proc/{process}/ns/net")).ok()?.ino())
}

pub fn own_network_namespace() -> u64 {
    network_namespace("thread-self").unwrap_or(0)
}

/// One process, and never a later one with the same pid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: Pid,
    /// In clock ticks since the boot.
    pub started: u64,
}

impl ProcessId {
    pub fn of(pid: Pid) -> Option<ProcessId> {
        Some(ProcessId { pid, started: field(&stat(pid)?, START_TIME_FIELD)? })
    }

    pub fn exists(self) -> bool {
        ProcessId::of(self.pid) == Some(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zombies_do_not_count_and_names_may_hold_brackets() {
        assert_eq!(live_name(b"7 (a) b) S 1"), Some(&b"a) b"[..]));
        assert_eq!(live_name(b"7 (a) Z 1"), None);
    }

    #[test]
    fn a_process_is_told_from_another_with_its_pid() {
        let own = ProcessId::of(std::process::id() as Pid).unwrap();
        assert!(own.started > 0 && own.exists());
        assert!(!ProcessId { started: own.started - 1, ..own }.exists());
    }
}
