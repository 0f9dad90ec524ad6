//! Forking, running children, and this process's own limits and privileges.

use std::ffi::CString;
use std::fs::{self, File};
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::OnceLock;
use std::{io, ptr};

use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use nix::sys::signal::SigSet;
use nix::unistd::{self, ForkResult, Gid, Group, Uid, User};
use serde::{Deserialize, Serialize};

use super::checked;

pub type Pid = i32;

/// The descriptor limit that this process started with, which its children get back.
static INHERITED_FILE_LIMIT: OnceLock<rlim_t> = OnceLock::new();

/// Returns the child's id in the parent, and `None` in the child. Call it before any thread starts.
pub fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: the launcher and the supervisor, the only callers, have a single thread.
    Ok(match unsafe { unistd::fork() }? {
        ForkResult::Parent { child } => Some(child.as_raw()),
        ForkResult::Child => None,
    })
}

/// Collects one child that has ended, without waiting.
pub fn reap() -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // SAFETY: `status` is a live integer.
    let pid = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) };
    (pid > 0).then(|| (pid, ExitStatus::from_raw(status)))
}

/// Points standard input and output, and standard error unless it is kept, at /dev/null.
pub fn detach_stdio(keep_stderr: bool) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    unistd::dup2_stdin(&null)?;
    unistd::dup2_stdout(&null)?;
    if !keep_stderr {
        unistd::dup2_stderr(&null)?;
    }
    Ok(())
}

/// Closes what the caller left open, apart from the standard streams and `keep`, which is returned.
/// Call it before this program opens anything.
pub fn close_inherited(keep: Option<RawFd>) -> Option<File> {
    let listed = fs::read_dir("/proc/self/fd").map(|entries| {
        entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect::<Vec<RawFd>>()
    });
    for fd in listed.unwrap_or_else(|_| (0..1024).collect()) {
        if fd > 2 && Some(fd) != keep {
            // SAFETY: nothing in this program owns a descriptor yet.
            unsafe { libc::close(fd) };
        }
    }
    let keep = keep.filter(|&fd| fd > 2)?;
    // SAFETY: `fcntl` shows that the descriptor is open, and nothing else here owns it.
    unsafe { (libc::fcntl(keep, libc::F_SETFD, libc::FD_CLOEXEC) == 0).then(|| File::from_raw_fd(keep)) }
}

/// Raises the descriptor limit as far as this process may.
pub fn raise_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        INHERITED_FILE_LIMIT.get_or_init(|| soft);
        let generous = hard.max(1 << 16);
        _ = setrlimit(Resource::RLIMIT_NOFILE, generous, generous)
            .or_else(|_| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    }
}

/// Keeps all threads in one malloc arena, where glibc would give most of them their own. Freed
/// memory is left for `trim_heap`, or each group of TLS probes would fault its pages in afresh.
pub fn tune_allocator() {
    // SAFETY: the calls take no pointers.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
    }
}

/// Returns freed memory to the kernel.
pub fn trim_heap() {
    // SAFETY: the call takes no pointers.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Keeps pages in memory once they have been used, or stops doing so.
pub fn lock_memory(lock: bool) -> io::Result<()> {
    // SAFETY: neither call takes pointers.
    checked(unsafe {
        if lock { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT) } else { libc::munlockall() }
    })
    .map(drop)
}

/// How the kernel schedules one thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scheduling {
    pub nice: Option<i8>,
    pub real_time: Option<u8>,
}

impl Scheduling {
    /// Changes the calling thread from `self` to `wanted`.
    pub fn change_to(&mut self, wanted: Scheduling) -> io::Result<()> {
        let old = std::mem::replace(self, wanted);
        if wanted.real_time != old.real_time {
            let priority: libc::c_int = wanted.real_time.unwrap_or(0).into();
            let policy = if priority > 0 { libc::SCHED_RR } else { libc::SCHED_OTHER };
            // SAFETY: the kernel's `sched_param` is one int. The system call acts on this thread.
            checked(unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, ptr::from_ref(&priority)) })?;
        }
        if wanted.nice != old.nice {
            // SAFETY: the call takes no pointers. On Linux it acts on this thread.
            checked(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, wanted.nice.unwrap_or(0).into()) })?;
        }
        Ok(())
    }
}

/// The effective capabilities as a bit set, if /proc tells.
pub fn capabilities() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("CapEff:"))?.trim(), 16).ok()
}

/// A user and groups, looked up.
#[derive(Clone, Debug)]
pub struct Account {
    pub uid: Uid,
    pub gid: Gid,
    groups: Vec<libc::gid_t>,
}

impl Account {
    pub fn look_up(user: &str, group: Option<&str>) -> Result<Account, String> {
        let entry = User::from_name(user).ok().flatten().ok_or_else(|| format!("there is no user '{user}'"))?;
        let gid = match group {
            Some(name) => {
                Group::from_name(name).ok().flatten().ok_or_else(|| format!("there is no group '{name}'"))?.gid
            }
            None => entry.gid,
        };
        let groups =
            CString::new(user).ok().and_then(|name| unistd::getgrouplist(&name, gid).ok()).unwrap_or(vec![gid]);
        Ok(Account { uid: entry.uid, gid, groups: groups.into_iter().map(Gid::as_raw).collect() })
    }
}

/// Starts a child in a process group of its own, with no inherited descriptors, blocked or ignored
/// signals, or raised limits. The caller collects it with [`reap`].
pub fn spawn(command: &mut Command, account: Option<Account>) -> io::Result<Pid> {
    let account = account.filter(|account| (account.uid, account.gid) != (Uid::effective(), Gid::effective()));
    let file_limit = INHERITED_FILE_LIMIT.get().copied().zip(getrlimit(Resource::RLIMIT_NOFILE).ok());
    let prepare = move || {
        // SAFETY: the default action involves no handler code.
        (1..32).for_each(|signal| _ = unsafe { libc::signal(signal, libc::SIG_DFL) });
        SigSet::empty().thread_set_mask()?;
        if let Some((soft, (_, hard))) = file_limit {
            setrlimit(Resource::RLIMIT_NOFILE, soft.min(hard), hard)?;
        }
        if let Some(account) = &account {
            // SAFETY: the pointer and length are those of a live vector.
            checked(unsafe { libc::setgroups(account.groups.len(), account.groups.as_ptr()) })?;
            unistd::setgid(account.gid)?;
            unistd::setuid(account.uid)?;
        }
        Ok(())
    };
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    // SAFETY: `prepare` makes system calls only; it neither allocates nor takes a lock.
    Ok(unsafe { command.pre_exec(prepare) }.spawn()?.id() as Pid)
}
