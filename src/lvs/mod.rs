//! Load balancing: the one thread that writes the pools to the kernel.

pub mod ipvs;
pub mod nftables;
pub mod writer;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::{fs, io};

use log::info;

use crate::model::config::Dataplane;
use crate::model::pool::Pool;
use crate::sys::ipvs::Ipvs;
use crate::sys::nft::Table;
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
    /// By service name.
    pub errors: HashMap<String, String>,
}

/// Active connections, by service name and server.
pub type Connections = HashMap<String, HashMap<SocketAddr, u32>>;

pub trait Backend: Send {
    /// Reads what the kernel has, and applies the difference.
    fn reconcile(&mut self, pools: &[&Pool], pass: Pass, beat: &dyn Fn()) -> Outcome;

    fn connections(&mut self, pools: &[&Pool]) -> io::Result<Connections>;
}

/// Which back end is in use.
#[derive(Clone, Debug, PartialEq)]
pub enum Chosen {
    Ipvs,
    Nftables { table: String },
}

impl Chosen {
    pub fn name(&self) -> &'static str {
        if *self == Chosen::Ipvs { "ipvs" } else { "nftables" }
    }
}

/// Opens the back end that `wanted` asks for. The error names the remedy.
pub fn open(wanted: Dataplane, table: String) -> Result<(Chosen, Box<dyn Backend>), String> {
    if wanted != Dataplane::Nftables {
        match open_ipvs() {
            Ok(kernel) => return Ok((Chosen::Ipvs, Box::new(ipvs::IpvsBackend(kernel)))),
            Err(error) if !is_errno(&error, &[libc::ENOENT]) => {
                return Err(format!("cannot reach IPVS: {}", describe(&error)));
            }
            Err(_) if wanted == Dataplane::Ipvs => {
                return Err(
                    "this kernel has no IPVS; load the ip_vs module, or set 'lvs_dataplane nftables' for NAT services"
                        .into(),
                );
            }
            Err(_) => info!("this kernel has no IPVS (module ip_vs), so load balancing uses nftables"),
        }
    }
    let remedy = "load the ip_vs module, or use a kernel with nftables NAT";
    let kernel = Table::open(&table).map_err(|error| {
        format!("cannot balance load, because nftables is not usable: {}; {remedy}", describe(&error))
    })?;
    Ok((Chosen::Nftables { table }, Box::new(nftables::NftablesBackend::new(kernel))))
}

/// The kernel does not load `ip_vs` on demand, so this runs the loader that it would use.
pub fn open_ipvs() -> io::Result<Ipvs> {
    if let Ok(ipvs) = Ipvs::open() {
        return Ok(ipvs);
    }
    if let Ok(loader) = fs::read_to_string("/proc/sys/kernel/modprobe") {
        _ = Command::new(loader.trim())
            .args(["-q", "ip_vs"])
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status();
    }
    Ipvs::open()
}
