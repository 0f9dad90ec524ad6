//! Starts a child without waiting for its exec, which blocks for as long as its file system does.

use std::ffi::{CString, c_char};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, fs, ptr};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::resource::{Resource, rlim_t, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{self, ForkResult, Gid, Uid};

use super::account::Account;
use super::process::{Pid, inherited_file_limit};

/// Where the child keeps the pipe on which it reports a failed exec.
const REPORT: RawFd = 3;

pub struct Program<'a> {
    /// The first of these that exists is run. One with no slash is looked for in `PATH`.
    pub paths: &'a [&'a str],
    pub arguments: &'a [String],
    pub account: Option<&'a Account>,
    /// Kill the child if the calling thread ends, as in a crash.
    pub bound_to_caller: bool,
    pub streams: Streams<'a>,
}

/// Which of a child's standard streams are not /dev/null.
#[derive(Clone, Copy)]
pub enum Streams<'a> {
    None,
    Input(BorrowedFd<'a>),
    /// Standard output and standard error.
    Output(BorrowedFd<'a>),
}

/// How far a child has come.
pub enum Progress {
    Starting,
    Executed,
    Failed(io::Error),
}

/// A child in a process group of its own. The caller collects it with [`super::process::reap`].
pub struct Child {
    pub pid: Pid,
    /// Open until the exec is known to have happened.
    report: Option<fs::File>,
}

impl Child {
    /// Returns once it has ended, whichever thread collects it.
    pub fn wait(self) {
        while nix::sys::wait::waitpid(unistd::Pid::from_raw(self.pid), None) == Err(Errno::EINTR) {}
    }

    /// A failure is reported once.
    pub fn progress(&mut self) -> Progress {
        let Some(report) = &mut self.report else { return Progress::Executed };
        let mut code = [0; 4];
        let progress = match report.read(&mut code) {
            Err(_) => return Progress::Starting,
            Ok(0) => Progress::Executed,
            Ok(_) => Progress::Failed(io::Error::from_raw_os_error(i32::from_ne_bytes(code))),
        };
        self.report = None;
        progress
    }
}

/// keepalived's default.
pub const USUAL_UMASK: u32 = 0o177;
/// The umask of every child.
static UMASK: AtomicU32 = AtomicU32::new(USUAL_UMASK);

pub fn set_umask_of_children(mask: u32) {
    UMASK.store(mask, Ordering::Relaxed);
}

pub fn umask_of_children() -> u32 {
    UMASK.load(Ordering::Relaxed)
}

/// All that the child needs, made beforehand, since it may not allocate.
struct Launch<'a> {
    paths: Vec<CString>,
    /// The first place is filled with the path that is tried.
    arguments: Vec<*const c_char>,
    environment: Vec<*const c_char>,
    account: Option<&'a Account>,
    file_limit: Option<(rlim_t, rlim_t)>,
    /// Set where the kernel lacks close_range(2).
    descriptor_count: Option<RawFd>,
    parent: Option<unistd::Pid>,
    streams: Streams<'a>,
}

/// The child has no inherited descriptors, no blocked or ignored signals and no raised limits.
pub fn spawn(program: &Program<'_>) -> io::Result<Child> {
    static ENVIRONMENT: LazyLock<Vec<CString>> = LazyLock::new(|| environment_without("NOTIFY_SOCKET"));
    let arguments = program.arguments.iter().map(|word| CString::new(&**word)).collect::<Result<Vec<_>, _>>()?;
    let own_ids = (Uid::effective().as_raw(), Gid::effective().as_raw());
    let mut launch = Launch {
        paths: program.paths.iter().map(|path| CString::new(*path)).collect::<Result<_, _>>()?,
        arguments: [ptr::null()].into_iter().chain(pointers(&arguments)).collect(),
        environment: pointers(&ENVIRONMENT).collect(),
        account: program.account.filter(|account| (account.uid, account.gid) != own_ids),
        file_limit: inherited_file_limit(),
        descriptor_count: (!has_close_range()).then(descriptor_count),
        streams: program.streams,
        parent: program.bound_to_caller.then(unistd::getpid),
    };
    let (reader, writer) = unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
    // SAFETY: the child makes system calls only; it neither allocates nor takes a lock.
    match unsafe { unistd::fork() }? {
        ForkResult::Child => launch.become_program(writer.as_raw_fd()),
        ForkResult::Parent { child } => {
            // The child does this too. Whichever is first, the group exists before anyone signals it.
            _ = unistd::setpgid(child, child);
            Ok(Child { pid: child.as_raw(), report: Some(reader.into()) })
        }
    }
}

/// This process's environment, as exec takes it.
pub fn environment_without(unwanted: &str) -> Vec<CString> {
    let variables = env::vars_os().filter(|(name, _)| name != unwanted);
    variables
        .filter_map(|(name, value)| CString::new([name.as_bytes(), b"=", value.as_bytes()].concat()).ok())
        .collect()
}

fn pointers(strings: &[CString]) -> impl Iterator<Item = *const c_char> {
    strings.iter().map(|string| string.as_ptr()).chain([ptr::null()])
}

fn close_from(first: u32) -> bool {
    // SAFETY: the call takes no pointers. Its callers own no descriptor from `first` on.
    unsafe { libc::syscall(libc::SYS_close_range, first, u32::MAX, 0) == 0 }
}

fn has_close_range() -> bool {
    static KNOWN: LazyLock<bool> = LazyLock::new(|| close_from(u32::MAX));
    *KNOWN
}

/// The size of this process's descriptor table, which is far below its limit.
fn descriptor_count() -> RawFd {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    status.lines().find_map(|line| line.strip_prefix("FDSize:")?.trim().parse().ok()).unwrap_or(1024)
}

impl Launch<'_> {
    fn become_program(&mut self, mut report: RawFd) -> ! {
        let errno = match self.prepare(&mut report) {
            Ok(()) => self.execute(),
            Err(errno) => errno,
        };
        let code = (errno as i32).to_ne_bytes();
        // SAFETY: the pointer and length are those of a live array.
        unsafe {
            libc::write(report, code.as_ptr().cast(), code.len());
            libc::_exit(127)
        }
    }

    fn prepare(&self, report: &mut RawFd) -> nix::Result<()> {
        unistd::setpgid(unistd::Pid::from_raw(0), unistd::Pid::from_raw(0))?;
        self.close_descriptors(report)?;
        for signal in 1..=libc::SIGRTMAX() {
            // SAFETY: the default action involves no handler code.
            unsafe { libc::signal(signal, libc::SIG_DFL) };
        }
        SigSet::empty().thread_set_mask()?;
        nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(umask_of_children()));
        if let Some((soft, hard)) = self.file_limit {
            setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?;
        }
        if let Some(account) = self.account {
            account.assume()?;
        }
        // A change of user clears this, so it comes last.
        if let Some(parent) = self.parent {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            if unistd::getppid() != parent {
                return Err(Errno::ESRCH);
            }
        }
        Ok(())
    }

    /// Close-on-exec is too late: a blocked child would keep the daemon's locks and sockets.
    fn close_descriptors(&self, report: &mut RawFd) -> nix::Result<()> {
        let given = match self.streams {
            Streams::None => [None; 3],
            Streams::Input(fd) => [Some(fd), None, None],
            Streams::Output(fd) => [None, Some(fd), Some(fd)],
        };
        // SAFETY: the only pointer is a C string, and this process will not use its descriptors again.
        unsafe {
            for (stream, fd) in (0..).zip(given) {
                if let Some(fd) = fd {
                    Errno::result(libc::dup2(fd.as_raw_fd(), stream))?;
                }
            }
            if *report != REPORT {
                *report = Errno::result(libc::dup3(*report, REPORT, libc::O_CLOEXEC))?;
            }
            match self.descriptor_count {
                None => _ = close_from(REPORT as u32 + 1),
                Some(count) => {
                    for fd in REPORT + 1..count {
                        libc::close(fd);
                    }
                }
            }
            let null = Errno::result(libc::open(c"/dev/null".as_ptr(), libc::O_RDWR))?;
            for (stream, _) in (0..).zip(given).filter(|(_, fd)| fd.is_none()) {
                Errno::result(libc::dup2(null, stream))?;
            }
            if null > REPORT {
                libc::close(null);
            }
        }
        Ok(())
    }

    /// Returns only if no path could be executed.
    fn execute(&mut self) -> Errno {
        for path in &self.paths {
            self.arguments[0] = path.as_ptr();
            // SAFETY: both lists hold live C strings, and end with a null pointer.
            unsafe { libc::execvpe(path.as_ptr(), self.arguments.as_ptr(), self.environment.as_ptr()) };
            if Errno::last() != Errno::ENOENT {
                return Errno::last();
            }
        }
        Errno::ENOENT
    }
}
