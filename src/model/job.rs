//! The daemon's jobs. Each runs on a thread of its own, so one that blocks holds up no other.

use std::fmt;
use std::path::PathBuf;

use crate::sys::clock::Moment;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Job {
    /// The instances of one interface, or those that name none.
    Vrrp(Option<String>),
    /// The checks of one virtual server.
    Checker(String),
    /// Reading the files of one virtual server's `FILE_CHECK`s.
    CheckedFile(String),
    Writer,
    /// Reading the services' counters and connections.
    Traffic,
    /// Loading the `ip_vs` module and reading the TLS files.
    Balancer,
    Configuration,
    Store,
    PidFiles,
    /// Static entries, sysctl settings and sweeping.
    Host,
    ReloadTimer,
    Vmacs,
    /// The nftables rules of `no_accept`.
    Filter,
    /// The tracked files in one folder.
    Files(PathBuf),
    Processes,
    Scripts,
    /// Getting one program as far as its first instruction.
    Script(String),
    User(String),
    Fifo(PathBuf),
    #[cfg(feature = "smtp")]
    Mail,
    Bfd,
    #[cfg_attr(not(feature = "snmp"), expect(dead_code))]
    Snmp,
    Control,
    Dump,
    Log,
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Job::Vrrp(interface) => write!(f, "vrrp {}", interface.as_deref().unwrap_or("any")),
            Job::Checker(service) => write!(f, "check {service}"),
            Job::CheckedFile(service) => write!(f, "file of {service}"),
            Job::Writer => f.write_str("lvs writer"),
            Job::Traffic => f.write_str("lvs traffic"),
            Job::Balancer => f.write_str("balancer set-up"),
            Job::Configuration => f.write_str("configuration"),
            Job::Store => f.write_str("store"),
            Job::PidFiles => f.write_str("pid files"),
            Job::Host => f.write_str("host"),
            Job::ReloadTimer => f.write_str("reload timer"),
            Job::Vmacs => f.write_str("VMACs"),
            Job::Filter => f.write_str("no_accept"),
            Job::Files(folder) => write!(f, "files in {}", folder.display()),
            Job::Processes => f.write_str("processes"),
            Job::Scripts => f.write_str("scripts"),
            Job::Script(program) => write!(f, "script {program}"),
            Job::User(name) => write!(f, "user {name}"),
            Job::Fifo(path) => write!(f, "fifo {}", path.display()),
            #[cfg(feature = "smtp")]
            Job::Mail => f.write_str("mail"),
            Job::Bfd => f.write_str("bfd"),
            Job::Snmp => f.write_str("snmp"),
            Job::Control => f.write_str("control"),
            Job::Dump => f.write_str("dump"),
            Job::Log => f.write_str("log"),
        }
    }
}

impl Job {
    /// What the job most likely waits for while it is stalled, and what that costs.
    pub fn stall_cause(&self) -> &'static str {
        match self {
            Job::Vrrp(_) => "it waits for the kernel, and sends no adverts",
            Job::Checker(_) => "its checks do not run, so its servers stay as they are",
            Job::CheckedFile(_) => "a file system does not answer, so its FILE_CHECKs keep their last results",
            Job::Writer => "it waits for the kernel's table or a module, so the pools there stay as they are",
            Job::Traffic => "it waits for the kernel's table, so connections are not counted and UDP flows not moved",
            Job::Balancer => "it waits for the ip_vs module or the TLS files, so load balancing stays as it is",
            Job::Configuration => "a file is still being read, so the running configuration stays",
            Job::Store => "/run does not answer, so a crash would forget recent changes",
            Job::PidFiles => "a file system does not answer, so the files of -r and -c are not written",
            Job::Host => "it waits for the kernel, so static entries and sysctl settings stay as they are",
            Job::Vmacs => "it waits for the kernel or the macvlan module, so instances that lack their VMAC wait",
            Job::Filter => "it waits for nftables or a module, so the no_accept rules stay as they are",
            Job::Files(_) => "the file system does not answer, so these trackers keep their last values",
            Job::Processes => "/proc does not answer, so tracked processes keep their last counts",
            Job::ReloadTimer => "the file system does not answer, so no reload is scheduled",
            Job::Scripts => "no script is being started",
            Job::Script(_) => "its file system does not answer, so it cannot be started",
            Job::User(_) => "the name service does not answer, so scripts whose user is not yet known wait",
            Job::Fifo(_) => "its file system or the name service does not answer, so its lines wait",
            #[cfg(feature = "smtp")]
            Job::Mail => "it waits for the name service or a file, so alerts wait",
            Job::Bfd => "it waits for the kernel, so its neighbours take this host to be down",
            Job::Snmp => "it waits for the name service or the socket's file system, so SNMP gets no answer",
            Job::Control => "keepalivedctl and the metrics get no answer",
            Job::Dump => "the file system does not answer, so the dump is not written",
            Job::Log => "syslog, the log file or standard error takes nothing, so lines wait",
        }
    }
}

/// A job that has stood still for seconds.
#[derive(Clone, Debug, PartialEq)]
pub struct Stall {
    pub job: Job,
    pub since: Moment,
}
