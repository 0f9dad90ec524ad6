//! What /proc says about processes. See proc_pid_stat(5).

use std::fs;

use serde::{Deserialize, Serialize};

use super::process::Pid;

/// Counted from the field after the name, which is the state.
const START_TIME_FIELD: usize = 19;

/// The name in a /proc/PID/stat line, unless the process is a zombie.
pub fn live_name(stat: &[u8]) -> Option<&[u8]> {
    let start = stat.iter().position(|&byte| byte == b'(')?;
    let end = stat.iter().rposition(|&byte| byte == b')')?;
    let is_dead = matches!(stat.get(end + 2), Some(b'Z' | b'X'));
    if is_dead { None } else { stat.get(start + 1..end) }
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
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        Some(ProcessId { pid, started: fields.split_whitespace().nth(START_TIME_FIELD)?.parse().ok()? })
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
