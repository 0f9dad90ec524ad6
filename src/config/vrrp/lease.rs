//! How long the kernel keeps an instance's addresses if the daemon stops renewing them.

use std::collections::HashMap;

use crate::config::args::Parsed;
use crate::config::diagnostic::warning;
use crate::model::config::{Instance, Lease};
use crate::sys::ip::Family;

/// Addresses that can be renewed within this many seconds allow any lease.
const ALWAYS_ENOUGH: u64 = 5;
const LONGEST_FOR_RENEWAL: u64 = 1 << 16;

/// To renew one address the kernel goes through others: those of the interface for IPv4, and all of
/// them, this many times slower, for IPv6.
const V6_STEP_COST: u64 = 25;
/// A second of lease for this many such steps keeps renewal near a twentieth of the time.
const STEPS_PER_SECOND: u64 = 1_100_000;

/// The shortest lease in which all the addresses can be renewed, or 0 if any will do.
pub fn shortest<'a>(instances: impl Iterator<Item = &'a Instance>) -> u32 {
    let mut v4_by_device = HashMap::new();
    let mut v6: u64 = 0;
    for instance in instances {
        let vmac_name = instance.vmac.as_ref().map(|vmac| &vmac.name);
        for vip in instance.resources.addresses.iter().map(|vip| &vip.item) {
            match vip.address.prefix.family() {
                Family::V4 => *v4_by_device.entry((&instance.interface, vmac_name, &vip.dev)).or_insert(0u64) += 1,
                Family::V6 => v6 += 1,
            }
        }
    }
    let v4_steps: u64 = v4_by_device.values().map(|count| count * count).sum();
    let seconds = (v4_steps + V6_STEP_COST * v6 * v6) / STEPS_PER_SECOND;
    if seconds <= ALWAYS_ENOUGH { 0 } else { seconds.next_power_of_two().min(LONGEST_FOR_RENEWAL) as u32 }
}

/// Objects to a lease below `shortest`.
pub fn check(instance: &Instance, shortest: u32) -> Parsed {
    match instance.options.lease {
        Lease::Seconds(seconds) if seconds < shortest => Err(warning(
            format!("so many addresses may not be renewed within vip_lease {seconds}"),
            format!("raise it to {shortest}, or set it off"),
        )),
        Lease::Seconds(_) | Lease::Off => Ok(()),
    }
}
