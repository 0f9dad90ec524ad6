//! A daemon on a test host: this one, or Debian's keepalived.

use std::fs;
use std::process::Child;

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Host, VIP, eventually, peer_program, send_signal};

pub const CONFIG: &str = "/run/keepalived.conf";
const LOG: &str = "/run/log";

/// The instance `A` on eth0 at keepalived's defaults. A later keyword in `extra` overrides an earlier one.
pub fn router(priority: u8, extra: &str) -> String {
    let addresses = if extra.contains("virtual_ipaddress {") {
        String::new()
    } else {
        format!("virtual_ipaddress {{\n{VIP}\n}}\n")
    };
    format!("vrrp_instance A {{\ninterface eth0\nvirtual_router_id 51\npriority {priority}\n{addresses}{extra}\n}}\n")
}

/// The same with version 3 and short timers, for tests that are not about time.
pub fn quick(priority: u8, extra: &str) -> String {
    router(priority, &format!("version 3\nadvert_int 0.3\n{extra}"))
}

/// `config` with its instance under another name and VRID.
pub fn renamed(config: &str, name: &str, vrid: u8) -> String {
    config
        .replace("vrrp_instance A", &format!("vrrp_instance {name}"))
        .replace("router_id 51", &format!("router_id {vrid}"))
}

pub struct Daemon {
    pub host: Host,
    child: Child,
}

impl Host {
    /// Starts a command in the background, with its output in the log.
    pub fn launch(&self, command: &str) -> Daemon {
        let child = self.within(|| Host::command(&format!("exec {command} >>{LOG} 2>&1")).spawn().unwrap());
        Daemon { host: self.clone(), child }
    }

    pub fn start(&self, config: &str) -> Daemon {
        self.start_with(config, "")
    }

    pub fn start_with(&self, config: &str, flags: &str) -> Daemon {
        self.start_as("keepalived", config, flags)
    }

    /// Returns once it is running.
    pub fn start_as(&self, program: &str, config: &str, flags: &str) -> Daemon {
        let starts = || self.read(LOG).matches("daemon: running").count();
        let before = starts();
        self.write(CONFIG, config);
        let daemon = self.launch(&format!("{program} -nlG -f {CONFIG} {flags}"));
        eventually("the daemon starts", || starts() > before);
        daemon
    }

    pub fn start_peer(&self, config: &str) -> Daemon {
        self.write(CONFIG, config);
        self.launch(&format!("{} -nlG -f {CONFIG}", peer_program("usr/sbin/keepalived")))
    }

    #[track_caller]
    pub fn ctl(&self, arguments: &str) -> String {
        self.sh(&format!("keepalivedctl {arguments}"))
    }

    /// Null while the daemon does not answer.
    pub fn status(&self) -> Value {
        serde_json::from_slice(&self.try_sh("keepalivedctl status --json").stdout).unwrap_or_default()
    }

    pub fn instance(&self, name: &str) -> Value {
        let status = self.status();
        status["instances"]
            .as_array()
            .and_then(|all| all.iter().find(|item| item["name"] == name))
            .cloned()
            .unwrap_or_default()
    }

    /// A real server of the first service.
    pub fn server(&self, index: usize) -> Value {
        self.status()["services"][0]["real_servers"][index].clone()
    }

    #[track_caller]
    pub fn reaches(&self, name: &str, state: &str) {
        eventually(&format!("{name} on {} is {state}", self.name), || self.instance(name)["state"] == state);
    }

    #[track_caller]
    pub fn gains(&self, address: &str) {
        eventually(&format!("{} has {address}", self.name), || self.has(address));
    }

    #[track_caller]
    pub fn loses(&self, address: &str) {
        eventually(&format!("{} drops {address}", self.name), || !self.has(address));
    }

    #[track_caller]
    pub fn file_becomes(&self, path: &str, text: &str) {
        let began = std::time::Instant::now();
        eventually("a file changes", || self.read(path) == text || began.elapsed().as_secs() > 20);
        assert_eq!(self.read(path), text, "{path}");
    }
}

impl Daemon {
    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn worker(&self) -> i32 {
        self.host.status()["pid"].as_i64().expect("the daemon answers") as i32
    }

    pub fn log(&self) -> String {
        self.host.read(LOG)
    }

    #[track_caller]
    pub fn logs(&self, words: &str) {
        eventually(&format!("the log says {words:?}"), || self.log().contains(words));
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(self.pid(), signal);
    }

    #[track_caller]
    pub fn reload(&self, config: &str) -> String {
        self.host.write(CONFIG, config);
        self.host.ctl("reload")
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn exit_status(&mut self) -> Option<i32> {
        eventually("the daemon ends", || self.has_ended());
        self.child.wait().unwrap().code()
    }

    #[track_caller]
    pub fn stop(mut self) {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.exit_status(), Some(0));
    }

    /// Ends every process on the host with no chance to clean up.
    pub fn kill(mut self) {
        self.host.signal_all(Signal::SIGSTOP);
        self.host.signal_all(Signal::SIGKILL);
        self.exit_status();
        eventually("all are gone", || self.host.processes().is_empty());
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- the end of the log on {}\n{}",
                self.host.name,
                lines[lines.len().saturating_sub(14)..].join("\n")
            );
        }
    }
}

/// A process's threads, descriptors, and private memory in kB.
pub fn footprint(pid: i32) -> [u64; 3] {
    let count = |folder: &str| fs::read_dir(format!("/proc/{pid}/{folder}")).unwrap().count() as u64;
    let memory = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap();
    let private =
        memory.lines().find_map(|line| line.strip_prefix("Pss_Anon:")?.trim().strip_suffix(" kB")?.parse().ok());
    [count("task"), count("fd"), private.unwrap()]
}
