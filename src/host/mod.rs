//! Changes to the host that need no master: VMACs, sysctl settings, static entries, the `no_accept`
//! filter, and sweeping. Each is a [`Task`] with nothing left to decide, and any of them may block.

mod filter;
mod vmac;

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{IpAddr, UdpSocket};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

pub use filter::Filter;

use crate::model::holding::Holding;
use crate::model::job::Job;
use crate::model::record::Owned;
use crate::runtime::watchdog::Pulse;
use crate::sys::link::{ABSENT, LinkIndex, Macvlan, read_sysctl, set_group, set_ipv4, write_sysctl};
use crate::sys::link::{NewIpvlan, create_ipvlan, set_enabled};
use crate::sys::netlink::{EXCLUSIVE, Netlink};
use crate::sys::socket::{Origin, Transport, connect};
use crate::sys::{describe, signals, unless};

/// Any port will do, since nothing is sent to it.
const DISCARD_PORT: u16 = 9;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Task {
    /// `path` is below /proc/sys/net. `link` tells a link from an earlier one of the same name.
    ReadSetting {
        path: String,
        link: Option<LinkIndex>,
    },
    /// Writes `to` only if the setting is `from`.
    SwapSetting {
        path: String,
        link: Option<LinkIndex>,
        from: u8,
        to: u8,
    },
    /// Adds a static address, route or rule.
    Add(Holding),
    MakeVmac(Macvlan),
    MakeIpvlan(NewIpvlan),
    Enable(LinkIndex),
    TuneVmac {
        name: String,
        link: LinkIndex,
        ipv6: bool,
    },
    /// Puts a VMAC in a link group. For a base and its own group, this only has the kernel send news of it.
    SetGroup {
        link: LinkIndex,
        group: u32,
        vmac: LinkIndex,
    },
    DeleteVmac {
        name: String,
        link: LinkIndex,
    },
    Filter(Filter),
    /// Asks which source address the kernel would use towards a peer.
    FindSource {
        peer: IpAddr,
        vrf: Option<String>,
    },
    /// `init_file`.
    WriteFile {
        path: PathBuf,
        value: i32,
        overwrite: bool,
    },
    /// Removes an address, a route, a rule, the filter, a FIFO or its reader.
    Remove(Owned),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Done,
    /// Things were already as the task would make them, or not as it expects.
    Needless,
    Setting(String),
    Source(IpAddr),
    Failed(Failure),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub errno: Option<i32>,
    pub cause: String,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        Failure { errno: error.raw_os_error(), cause: describe(&error) }
    }
}

impl Task {
    /// The tasks of one job run in order. Those that can block on different things have different jobs.
    pub fn job(&self) -> Job {
        match self {
            Task::MakeVmac { .. }
            | Task::MakeIpvlan(_)
            | Task::Enable(_)
            | Task::TuneVmac { .. }
            | Task::SetGroup { .. }
            | Task::DeleteVmac { .. } => Job::Vmacs,
            Task::Filter(_) | Task::Remove(Owned::Filter(_)) => Job::Filter,
            Task::WriteFile { path, .. } => Job::Files(path.parent().unwrap_or(path).to_owned()),
            Task::Remove(Owned::Fifo(path)) => Job::Fifo(path.clone()),
            Task::ReadSetting { .. }
            | Task::SwapSetting { .. }
            | Task::Add(_)
            | Task::FindSource { .. }
            | Task::Remove(_) => Job::Host,
        }
    }
}

/// Carries out tasks. All clones share what is known about the filter's table.
#[derive(Clone, Default)]
pub struct Worker {
    filter: Arc<Mutex<filter::Installed>>,
}

impl Worker {
    pub fn perform_all(&self, tasks: Vec<Task>, pulse: &Pulse) -> Vec<(Task, Outcome)> {
        let mut netlink = LazyNetlink(None);
        let mut outcomes = Vec::with_capacity(tasks.len());
        for task in tasks {
            // Deleting a link takes tens of milliseconds, and there may be thousands.
            pulse.beat();
            let outcome = self.perform(&task, &mut netlink).unwrap_or_else(|error| Outcome::Failed(error.into()));
            outcomes.push((task, outcome));
        }
        outcomes
    }

    fn perform(&self, task: &Task, netlink: &mut LazyNetlink) -> io::Result<Outcome> {
        let changed = match task {
            Task::ReadSetting { path, .. } => return read_sysctl(path).map(Outcome::Setting),
            Task::FindSource { peer, vrf } => return source_towards(*peer, vrf.clone()).map(Outcome::Source),
            Task::SwapSetting { path, from, .. } if !is_set_to(path, *from)? => false,
            Task::SwapSetting { path, link, to, .. } => write_setting(path, *link, *to, netlink)?,
            Task::Add(holding) => unless(&[libc::EEXIST], netlink.get()?.execute(&holding.addition(EXCLUSIVE, None)))?,
            Task::MakeVmac(link) => vmac::make(netlink.get()?, link)?,
            Task::MakeIpvlan(ipvlan) => unless(&[], netlink.get()?.execute(&create_ipvlan(ipvlan)))?,
            Task::Enable(link) => unless(ABSENT, netlink.get()?.execute(&set_enabled(*link, true)))?,
            Task::TuneVmac { name, link, ipv6 } => vmac::tune(netlink.get()?, name, *link, *ipv6)?,
            Task::SetGroup { link, group, .. } => unless(ABSENT, netlink.get()?.execute(&set_group(*link, *group)))?,
            Task::DeleteVmac { link, .. } => vmac::delete(netlink.get()?, *link)?,
            Task::Filter(wanted) => self.filter.lock().unwrap_or_else(PoisonError::into_inner).keep(wanted)?,
            Task::WriteFile { path, value, overwrite } => write_file(path, *value, *overwrite)?,
            Task::Remove(owned) => self.remove(owned, netlink)?,
        };
        Ok(if changed { Outcome::Done } else { Outcome::Needless })
    }

    fn remove(&self, owned: &Owned, netlink: &mut LazyNetlink) -> io::Result<bool> {
        match owned {
            Owned::Address(address) => unless(ABSENT, netlink.get()?.execute(&address.removal())),
            Owned::Routing { removal, .. } => unless(ABSENT, netlink.get()?.execute(removal)),
            Owned::Filter(name) => self.filter.lock().unwrap_or_else(PoisonError::into_inner).remove(name),
            Owned::Fifo(path) if fs::symlink_metadata(path).is_ok_and(|about| about.file_type().is_fifo()) => {
                unless(ABSENT, fs::remove_file(path))
            }
            Owned::Reader(process) if process.exists() => {
                signals::send(-process.pid, libc::SIGKILL);
                Ok(true)
            }
            Owned::Fifo(_) | Owned::Reader(_) => Ok(false),
            Owned::Vmac { .. } | Owned::Setting(_) | Owned::Balancer(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

struct LazyNetlink(Option<Netlink>);

impl LazyNetlink {
    fn get(&mut self) -> io::Result<&mut Netlink> {
        let netlink = match self.0.take() {
            Some(open) => open,
            None => Netlink::route()?,
        };
        Ok(self.0.insert(netlink))
    }
}

fn is_set_to(path: &str, value: u8) -> io::Result<bool> {
    match read_sysctl(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        present => Ok(present? == value.to_string()),
    }
}

fn write_setting(path: &str, link: Option<LinkIndex>, value: u8, netlink: &mut LazyNetlink) -> io::Result<bool> {
    let name = path.rsplit('/').next().unwrap_or(path);
    match link.and_then(|link| set_ipv4(link, &[(name, value)])) {
        Some(request) => unless(ABSENT, netlink.get()?.execute(&request)),
        None => write_sysctl(path, &value.to_string()).map(|()| true),
    }
}

/// Connecting a UDP socket sends nothing; it only makes the kernel choose a source.
fn source_towards(peer: IpAddr, interface: Option<String>) -> io::Result<IpAddr> {
    let origin = Origin { interface, ..Origin::default() };
    let socket = UdpSocket::from(connect(Transport::Udp, (peer, DISCARD_PORT).into(), &origin)?);
    Ok(socket.local_addr()?.ip())
}

fn write_file(path: &Path, value: i32, overwrite: bool) -> io::Result<bool> {
    if !overwrite && path.exists() {
        return Ok(false);
    }
    let mut options = File::options();
    options.write(true).create(true).truncate(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options.open(path)?.write_all(format!("{value}\n").as_bytes())?;
    Ok(true)
}
