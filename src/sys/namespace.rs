//! Network namespaces. A thread starts in that of the thread that makes it.

use std::fmt;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, setns};
use serde::{Deserialize, Serialize};

use super::describe;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Namespace {
    /// That of process 1.
    Initial,
    /// One of ip-netns(8).
    Named(String),
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Namespace::Initial => f.write_str("the default network namespace"),
            Namespace::Named(name) => write!(f, "the network namespace '{name}'"),
        }
    }
}

/// Whether `name` can be one part of a path.
pub fn is_plain_name(name: &str) -> bool {
    const LONGEST: usize = 128;
    (1..=LONGEST).contains(&name.len())
        && !name.starts_with('.')
        && !name.contains(|c: char| c == '/' || c.is_control())
}

impl Namespace {
    pub fn path(&self) -> PathBuf {
        match self {
            Namespace::Initial => "/proc/1/ns/net".into(),
            Namespace::Named(name) => Path::new("/run/netns").join(name),
        }
    }

    /// Moves the calling thread there.
    pub fn enter(&self) -> io::Result<()> {
        let entered = File::open(self.path()).and_then(|file| Ok(setns(file, CloneFlags::CLONE_NEWNET)?));
        entered.map_err(|error| {
            let remedy = if error.kind() == io::ErrorKind::NotFound {
                "make it with 'ip netns add'"
            } else {
                "it needs CAP_SYS_ADMIN"
            };
            io::Error::other(format!("cannot enter {self}: {}; {remedy}", describe(&error)))
        })
    }
}

/// The calling thread is back in its own namespace once this is dropped.
pub struct Visit(Option<File>);

/// With no namespace, the thread stays where it is.
pub fn visit(namespace: Option<&Namespace>) -> io::Result<Visit> {
    let Some(namespace) = namespace else { return Ok(Visit(None)) };
    let home = File::open("/proc/thread-self/ns/net")?;
    namespace.enter()?;
    Ok(Visit(Some(home)))
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some(home) = &self.0 {
            setns(home, CloneFlags::CLONE_NEWNET).expect("a thread that could leave its namespace can go back");
        }
    }
}
