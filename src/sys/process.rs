//! Forking, and this process's own limits and privileges.

use std::ffi::{CStr, CString, OsStr, c_char};
use std::fs::{self, File};
use std::io;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::OnceLock;

use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use super::checked;

pub type Pid = i32;

/// The descriptor limit that this process started with, which its children get back.
static INHERITED_FILE_LIMIT: OnceLock<rlim_t> = OnceLock::new();

/// Returns the child's id in the parent, and `None` in the child. Call it before any thread starts.
pub fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: the launcher, the supervisor and the guard, the only callers, have a single thread.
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

/// Collects a child that is about to end. One that is stuck on a dead file system may never do so.
pub fn wait_briefly_for(child: Pid) {
    const MOST_MILLISECONDS: u32 = 200;
    for _ in 0..MOST_MILLISECONDS {
        if waitpid(unistd::Pid::from_raw(child), Some(WaitPidFlag::WNOHANG)) != Ok(WaitStatus::StillAlive) {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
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

/// Closes what the caller left open, apart from the standard streams and `keep`, which are returned.
/// Call it before this program opens anything.
pub fn close_inherited(keep: [Option<RawFd>; 2]) -> [Option<File>; 2] {
    let listed = fs::read_dir("/proc/self/fd").map(|entries| {
        entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect::<Vec<RawFd>>()
    });
    for fd in listed.unwrap_or_else(|_| (0..1024).collect()) {
        if fd > 2 && !keep.contains(&Some(fd)) {
            // SAFETY: nothing in this program owns a descriptor yet.
            unsafe { libc::close(fd) };
        }
    }
    let [first, second] = keep;
    [first, second.filter(|_| second != first)].map(|fd| {
        let fd = fd.filter(|&fd| fd > 2)?;
        // SAFETY: `fcntl` shows that the descriptor is open, and nothing else here owns it.
        unsafe { (libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) == 0).then(|| File::from_raw_fd(fd)) }
    })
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

/// The soft and hard descriptor limits for a child, if this process has raised its own.
pub(super) fn inherited_file_limit() -> Option<(rlim_t, rlim_t)> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).ok()?;
    Some((hard.min(*INHERITED_FILE_LIMIT.get()?), hard))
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

/// The effective capabilities as a bit set, if /proc tells.
pub fn capabilities() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("CapEff:"))?.trim(), 16).ok()
}

/// The path that was given to exec, with any symbolic links still in it.
pub fn executed_path() -> Option<PathBuf> {
    // SAFETY: the call takes no pointers. Its result is null, or a C string that lasts as long as the process.
    let path =
        unsafe { (libc::getauxval(libc::AT_EXECFN) as *const c_char).as_ref().map(|start| CStr::from_ptr(start)) };
    Some(OsStr::from_bytes(path?.to_bytes()).into())
}

/// Waits for one child to end.
pub fn wait_for(child: Pid) {
    _ = waitpid(unistd::Pid::from_raw(child), None);
}

/// Ends a forked child at once, with none of its parent's clean-up.
pub fn exit_at_once() -> ! {
    // SAFETY: the call takes no pointers.
    unsafe { libc::_exit(0) }
}

/// Has the kernel end this process after a time, whatever it is blocked in.
pub fn die_after(seconds: u32) {
    // SAFETY: the default action involves no handler code.
    unsafe { libc::signal(libc::SIGALRM, libc::SIG_DFL) };
    _ = nix::sys::signal::SigSet::from(nix::sys::signal::SIGALRM).thread_unblock();
    unistd::alarm::set(seconds);
}

/// Names the calling thread. That of the first thread is the process's.
pub fn set_name(name: &str) {
    if let Ok(name) = CString::new(name) {
        _ = nix::sys::prctl::set_name(&name);
    }
}

/// For this process's own files, and for its children.
pub fn set_umask(mask: u32) {
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(mask));
    super::spawn::set_umask_of_children(mask);
}
