//! Ways to replace a running daemon's worker, configuration or binary.

use std::path::Path;

use nix::sys::signal::Signal;

use super::daemon::{CONFIG, Daemon};
use super::{Host, eventually, send_signal};

/// Where a test keeps a binary that it will replace.
pub const INSTALLED: &str = "/run/keepalived.bin";

impl Host {
    /// Puts a program at `INSTALLED` in one step, as a package manager does.
    pub fn install(&self, program: &Path) {
        self.sh(&format!("cp '{}' {INSTALLED}.new; mv {INSTALLED}.new {INSTALLED}", program.display()));
    }

    pub fn exists(&self, path: &str) -> bool {
        self.within(|| Path::new(path).exists())
    }
}

impl Daemon {
    /// Kills the worker, and returns once the next one answers.
    #[track_caller]
    pub fn crash(&self) {
        let worker = self.worker();
        send_signal(worker, Signal::SIGKILL);
        self.replaces(worker);
    }

    #[track_caller]
    pub fn guard(&self) -> i32 {
        let is_guard =
            |pid: &i32| std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "vrrp-guard\n");
        let mut found = None;
        eventually("there is a guard", || {
            found = self.host.processes().into_iter().find(is_guard);
            found.is_some()
        });
        found.unwrap()
    }

    /// As `killall -9 keepalived` does.
    pub fn kill_by_name(mut self) {
        let both = [self.pid(), self.worker()];
        for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
            for pid in both {
                send_signal(pid, signal);
            }
        }
        self.exit_status();
    }

    /// Returns once a worker other than `old` answers.
    #[track_caller]
    pub fn replaces(&self, old: i32) {
        eventually("a new worker", || self.host.status()["pid"].as_i64().is_some_and(|pid| pid != i64::from(old)));
    }

    #[track_caller]
    pub fn restart(&self) {
        self.host.ctl("restart");
    }

    #[track_caller]
    pub fn restart_with(&self, config: &str) {
        self.host.write(CONFIG, config);
        self.restart();
    }
}
