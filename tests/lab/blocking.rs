//! Ways to make a system call block on one test host. Each lasts until its value is dropped.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};

use nix::fcntl::AT_FDCWD;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::fanotify::{EventFFlags, Fanotify, InitFlags, MarkFlags, MaskFlags};
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use super::daemon::Daemon;
use super::{Host, eventually, send_signal};

/// Files that block whoever opens or executes them. The calls succeed once this is dropped.
pub struct HeldFiles(Fanotify);

impl HeldFiles {
    /// Whether a call has run into one of the files.
    pub fn has_caught(&self) -> bool {
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
    }
}

/// A FUSE mount with no server. Every call below it blocks, and fails once this is dropped.
pub struct DeadFolder {
    host: Host,
    path: String,
    _device: File,
}

impl DeadFolder {
    /// Has another program look `file` up first. Whoever follows is then in a wait that not even SIGKILL ends.
    pub fn queue_for(&self, file: &str) -> Daemon {
        let first = self.host.launch(&format!("cat {file}"));
        let stat = format!("/proc/{}/stat", first.pid());
        eventually("the look-up blocks", || fs::read_to_string(&stat).unwrap().contains("(cat) D "));
        first
    }
}

impl Drop for DeadFolder {
    fn drop(&mut self) {
        self.host.within(|| umount2(self.path.as_str(), MntFlags::MNT_DETACH).unwrap());
    }
}

impl Host {
    /// Holds files, or all the files in a folder. They must be in /run, which no other host shares.
    pub fn hold(&self, paths: &[&str]) -> HeldFiles {
        let lacks = "this test needs a kernel with CONFIG_FANOTIFY_ACCESS_PERMISSIONS";
        let flags = InitFlags::FAN_CLASS_CONTENT | InitFlags::FAN_CLOEXEC;
        let group = Fanotify::init(flags, EventFFlags::O_RDONLY).expect(lacks);
        for &path in paths {
            assert!(path.starts_with("/run/"), "{path} is not the host's own");
            let events = MaskFlags::FAN_OPEN_PERM | MaskFlags::FAN_EVENT_ON_CHILD;
            self.within(|| group.mark(MarkFlags::FAN_MARK_ADD, events, AT_FDCWD, Some(path))).expect(lacks);
        }
        HeldFiles(group)
    }

    /// Makes every look-up of a user or group block, as when a directory server does not answer.
    pub fn silence_name_service(&self) -> HeldFiles {
        self.sh("for file in passwd group; do cp /etc/$file /run/$file; mount --bind /run/$file /etc/$file; done");
        self.hold(&["/run/passwd", "/run/group"])
    }

    /// Covers a folder with a file system that never answers.
    pub fn deaden(&self, path: &str) -> DeadFolder {
        let device = File::options().read(true).write(true).open("/dev/fuse").expect("this test needs /dev/fuse");
        let options = format!("fd={},rootmode=40000,user_id=0,group_id=0", device.as_raw_fd());
        self.within(|| mount(Some("dead"), path, Some("fuse"), MsFlags::empty(), Some(options.as_str())))
            .expect("this test needs a kernel with FUSE");
        DeadFolder { host: self.clone(), path: path.to_owned(), _device: device }
    }

    /// Makes this host's programs take `program` for the kernel's module loader. The whole folder is
    /// covered, because a kernel without modules has no such file to cover.
    pub fn pretend_module_loader(&self, program: &str) {
        self.sh(&format!("mount -t tmpfs kernel /proc/sys/kernel; echo {program} >/proc/sys/kernel/modprobe"));
    }
}

/// One thread of a process, stopped while the others run.
pub struct FrozenThread(Pid);

impl FrozenThread {
    pub fn new(process: i32, name: &str) -> FrozenThread {
        let mut tasks = fs::read_dir(format!("/proc/{process}/task")).unwrap().map(Result::unwrap);
        let task = tasks
            .find(|task| fs::read_to_string(task.path().join("comm")).is_ok_and(|comm| comm.trim_end() == name))
            .unwrap_or_else(|| panic!("there is no thread '{name}'"));
        let thread = Pid::from_raw(task.file_name().to_str().unwrap().parse().unwrap());
        ptrace::seize(thread, ptrace::Options::empty()).expect("this test needs ptrace");
        ptrace::interrupt(thread).unwrap();
        await_trace_stop(thread);
        FrozenThread(thread)
    }
}

impl Drop for FrozenThread {
    fn drop(&mut self) {
        _ = ptrace::detach(self.0, None);
    }
}

/// Stops the child that `parent` forks because of `cause`, before its first instruction. Returns its pid.
pub fn freeze_next_child(parent: i32, cause: impl FnOnce()) -> i32 {
    let parent = Pid::from_raw(parent);
    ptrace::seize(parent, ptrace::Options::PTRACE_O_TRACEFORK).expect("this test needs ptrace");
    cause();
    while let WaitStatus::Stopped(_, signal) = await_trace_stop(parent) {
        ptrace::cont(parent, signal).unwrap();
    }
    let child = Pid::from_raw(ptrace::getevent(parent).unwrap() as i32);
    await_trace_stop(child);
    send_signal(child.as_raw(), Signal::SIGSTOP);
    ptrace::detach(child, None).unwrap();
    ptrace::detach(parent, None).unwrap();
    child.as_raw()
}

fn await_trace_stop(tracee: Pid) -> WaitStatus {
    let mut status = WaitStatus::StillAlive;
    eventually("the traced thread stops", || {
        status = waitpid(tracee, Some(WaitPidFlag::__WALL | WaitPidFlag::WNOHANG)).unwrap();
        status != WaitStatus::StillAlive
    });
    status
}
