//! Finds the daemon that is meant. Several may share /run, each in a network namespace of its own.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use mio::net::UnixStream;
use nix::sys::socket::{getsockopt, sockopt};

use super::connection;
use super::error::Error;
use crate::model::protocol::{RUN_DIRECTORY, Request, SHARED_DIRECTORY, SOCKET, own_socket_name};
use crate::model::status::Status;
use crate::sys::namespace::Namespace;
use crate::sys::process::Pid;
use crate::sys::procfs;

pub enum Choice {
    Usual,
    Socket(PathBuf),
    /// The supervisor's, or the worker's.
    Process(Pid),
    /// At least one is given.
    Named {
        instance: Option<String>,
        namespace: Option<String>,
    },
}

struct Daemon {
    socket: PathBuf,
    /// 0 if it is in a process namespace that cannot be seen from here.
    worker: Pid,
}

pub fn socket(choice: &Choice, request: &Request) -> Result<PathBuf, Error> {
    match choice {
        Choice::Socket(path) => Ok(path.clone()),
        Choice::Process(pid) => {
            let is_meant = |daemon: &Daemon| daemon.worker == *pid || procfs::parent_of(daemon.worker) == Some(*pid);
            let mut all = daemons(".sock").into_iter().chain(listening_at(SOCKET.into()));
            all.find(is_meant).map(|daemon| daemon.socket).ok_or(Error::NoSuchDaemon(*pid))
        }
        Choice::Usual => usual(request),
        Choice::Named { instance, namespace } => named(instance.as_deref(), namespace.as_deref()),
    }
}

/// With no namespace, the instance may be in any, and this one is preferred. With no instance, a daemon that has none is preferred.
fn named(instance: Option<&str>, namespace: Option<&str>) -> Result<PathBuf, Error> {
    let mut found = match namespace {
        Some(name) => {
            match fs::metadata(Namespace::Named(name.into()).path()) {
                Ok(about) => daemons(&own_socket_name(about.ino())),
                // A namespace outlasts its name while a daemon runs there.
                Err(_) => {
                    daemons(".sock").into_iter().filter(|daemon| daemon.namespace().as_deref() == namespace).collect()
                }
            }
        }
        None => daemons(".sock"),
    };
    if instance.is_some() || found.len() > 1 {
        let (meant, others): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|daemon| daemon.instance().as_deref() == instance);
        found = if meant.is_empty() && instance.is_none() { others } else { meant };
    }
    if found.iter().any(is_local) {
        found.retain(is_local);
    }
    match &found[..] {
        [] => Err(Error::NoSuchName([namespace, instance].into_iter().flatten().collect::<Vec<_>>().join("/"))),
        [daemon] => Ok(daemon.socket.clone()),
        _ => Err(several(&found)),
    }
}

impl Daemon {
    fn status(&self) -> Option<Status> {
        Some(connection::ask::<Status>(&self.socket, &Request::Status).ok()?.content)
    }

    fn instance(&self) -> Option<String> {
        self.status()?.instance
    }

    fn namespace(&self) -> Option<String> {
        self.status()?.net_namespace
    }
}

fn several(daemons: &[Daemon]) -> Error {
    let option = |daemon: &Daemon| match daemon.instance().filter(|_| is_local(daemon)) {
        Some(name) => format!("--instance {name}"),
        None => format!("--socket {}", daemon.socket.display()),
    };
    Error::Several(daemons.iter().map(option).collect())
}

/// Of the daemons in this namespace, the one that has the usual path is meant. It is reached by its own
/// socket if it has one, since the usual path may be wiped at any moment.
fn usual(request: &Request) -> Result<PathBuf, Error> {
    let name = own_socket_name(procfs::own_network_namespace());
    let mut local = daemons(&name);
    let holder = listening_at(SOCKET.into());
    // Which of several instances has the usual path is a matter of chance.
    let is_meant = |holder: &&Daemon| is_local(holder) && (local.len() < 2 || holder.instance().is_none());
    if let Some(holder) = holder.as_ref().filter(is_meant) {
        return Ok(local
            .into_iter()
            .find(|daemon| daemon.worker == holder.worker)
            .map_or(SOCKET.into(), |own| own.socket));
    }
    if let Some(place) = local.iter().position(|daemon| daemon.socket.ends_with(&name) || local.len() == 1) {
        return Ok(local.swap_remove(place).socket);
    }
    if !local.is_empty() {
        return Err(several(&local));
    }
    if holder.is_some() {
        if !matches!(request, Request::Status | Request::Metrics | Request::Events { .. }) {
            return Err(Error::OtherNamespace);
        }
        eprintln!("keepalivedctl: note: this daemon runs in another network namespace");
    }
    Ok(SOCKET.into())
}

/// Those whose sockets' names have this ending. The own folder's come first.
fn daemons(ending: &str) -> Vec<Daemon> {
    let entries = [RUN_DIRECTORY, SHARED_DIRECTORY].into_iter().flat_map(fs::read_dir).flatten().flatten();
    // The shared folder may have other programs' sockets, which are left alone.
    let is_wanted =
        |name: &str| name.ends_with(ending) && name.rsplit('.').nth(1).is_some_and(|stem| stem.starts_with("net"));
    let named = entries.filter(|entry| entry.file_name().to_str().is_some_and(is_wanted));
    named.filter_map(|entry| listening_at(entry.path())).collect()
}

fn listening_at(socket: PathBuf) -> Option<Daemon> {
    let worker = getsockopt(&UnixStream::connect(&socket).ok()?, sockopt::PeerCredentials).ok()?.pid();
    Some(Daemon { socket, worker })
}

fn is_local(daemon: &Daemon) -> bool {
    match procfs::network_namespace(daemon.worker) {
        Some(namespace) => namespace == procfs::own_network_namespace(),
        None => is_bound_here(&daemon.socket),
    }
}

/// The kernel lists only this namespace's sockets. Without /proc there is no telling.
fn is_bound_here(socket: &Path) -> bool {
    let Ok(table) = fs::read("/proc/thread-self/net/unix") else { return true };
    String::from_utf8_lossy(&table).lines().any(|line| line.rsplit(' ').next() == socket.to_str())
}
