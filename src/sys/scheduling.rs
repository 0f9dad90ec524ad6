//! How the kernel schedules one thread.

use std::time::Duration;
use std::{io, ptr};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, getpid};
use serde::{Deserialize, Serialize};

use super::checked;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scheduling {
    pub nice: Option<i8>,
    pub real_time: Option<u8>,
    /// None stands for those of the process.
    #[serde(default)]
    pub cpus: Vec<u16>,
    /// The real-time priority rises by one, up to this, whenever the thread wakes later than `auto_delay`.
    #[serde(default)]
    pub most_auto: u8,
    #[serde(default)]
    pub auto_delay: Duration,
}

/// These three act on the calling thread. Priority 0 is the usual policy.
pub fn set_real_time(priority: u8) -> io::Result<()> {
    let priority = libc::c_int::from(priority);
    let policy = if priority > 0 { libc::SCHED_RR } else { libc::SCHED_OTHER };
    // SAFETY: the kernel's `sched_param` is one int.
    checked(unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, ptr::from_ref(&priority)) }).map(drop)
}

pub fn set_nice(nice: i8) -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    checked(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice.into()) }).map(drop)
}

pub fn set_cpus(cpus: &[u16]) -> io::Result<()> {
    let mut set = if cpus.is_empty() { sched_getaffinity(getpid())? } else { CpuSet::new() };
    for &cpu in cpus {
        set.set(cpu.into())?;
    }
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}
