//! The two back ends' common face, and the choice between them.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::{fs, io};

use log::info;

use super::ipvs::IpvsBackend;
use super::nftables::NftablesBackend;
use crate::model::config::Dataplane;
use crate::model::pool::Pool;
use crate::sys::ipvs::Ipvs;
use crate::sys::nft::Table;
use crate::sys::spawn::{Program, Streams, spawn};
use crate::sys::{describe, is_errno};

/// How much of the kernel's table a pass covers.
#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    /// Only the given pools, which have changed.
    Changed,
    /// The given pools are all there are.
    Whole,
    /// The same, when nothing is known to have changed.
    Audit,
}

#[derive(Default)]
pub struct Outcome {
    pub changed: bool,
    /// The changed pools cannot be written without the others.
    pub needs_whole_pass: bool,
    /// By service name.
    pub errors: HashMap<String, String>,
}

pub trait Backend: Send {
    /// Reads what the kernel has, and applies the difference. `beat` tells the watchdog of progress.
    fn reconcile(&mut self, pools: &[&Pool], pass: Pass, beat: &dyn Fn()) -> Outcome;

    /// A descriptor that becomes readable when `is_disturbed` should be asked. IPVS tells of no change.
    fn watch(&mut self) -> Option<RawFd> {
        None
    }

    /// Whether an audit is due at once.
    fn is_disturbed(&mut self) -> bool {
        false
    }

    /// Keeps these clients with their servers for another persistence time. IPVS does that by itself.
    fn renew_clients(&mut self, _: &Pool, _: &HashMap<IpAddr, SocketAddr>) {}
}

/// Which back end is in use.
#[derive(Clone, Debug, PartialEq)]
pub enum Chosen {
    Ipvs,
    Nftables { table: String },
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot reach IPVS: {}", describe(.0))]
    Ipvs(io::Error),
    #[error("this kernel has no IPVS; load the ip_vs module, or set 'lvs_dataplane nftables' for NAT services")]
    NoIpvs,
    #[error(
        "cannot balance load, because nftables is not usable: {}; load the ip_vs module, or use a kernel with nftables NAT",
        describe(.0)
    )]
    Nftables(io::Error),
}

impl Chosen {
    pub fn name(&self) -> &'static str {
        match self {
            Chosen::Ipvs => "ipvs",
            Chosen::Nftables { .. } => "nftables",
        }
    }

    pub(super) fn open(&self) -> Result<Box<dyn Backend>, OpenError> {
        match self {
            Chosen::Ipvs => Ok(Box::new(IpvsBackend::new(Ipvs::open().map_err(OpenError::Ipvs)?))),
            Chosen::Nftables { table } => {
                Ok(Box::new(NftablesBackend::new(Table::open(table).map_err(OpenError::Nftables)?)))
            }
        }
    }
}

/// Finds a back end that works and that `wanted` allows. It may load a module, and so block.
pub fn choose(wanted: Dataplane, table: String) -> Result<Chosen, OpenError> {
    if wanted != Dataplane::Nftables {
        match load_ipvs() {
            Ok(()) => return Ok(Chosen::Ipvs),
            Err(error) if !is_errno(&error, &[libc::ENOENT]) => return Err(OpenError::Ipvs(error)),
            Err(_) if wanted == Dataplane::Ipvs => return Err(OpenError::NoIpvs),
            Err(_) => info!("this kernel has no IPVS (module ip_vs), so load balancing uses nftables"),
        }
    }
    Table::probe().map_err(OpenError::Nftables)?;
    Ok(Chosen::Nftables { table })
}

/// The kernel does not load `ip_vs` on demand.
pub fn load_ipvs() -> io::Result<()> {
    if Ipvs::open().is_ok() {
        return Ok(());
    }
    load_module("ip_vs");
    Ipvs::open().map(drop)
}

/// Runs the loader that the kernel would use. A failure shows when the module is needed.
pub(super) fn load_module(name: &str) {
    let Ok(loader) = fs::read_to_string("/proc/sys/kernel/modprobe") else { return };
    let arguments = ["-q", name].map(str::to_owned);
    let program = Program {
        paths: &[loader.trim()],
        arguments: &arguments,
        account: None,
        bound_to_caller: true,
        streams: Streams::None,
    };
    if let Ok(child) = spawn(&program) {
        child.wait();
    }
}
