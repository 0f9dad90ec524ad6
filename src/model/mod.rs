//! Plain data that the layers above share: the resolved configuration, states, the status, requests,
//! and what is stored.

pub mod bfd;
pub mod config;
pub mod dump;
pub mod holding;
pub mod job;
pub mod json;
pub mod memory;
pub mod nftables;
pub mod notice;
pub mod pool;
pub mod problem;
pub mod protocol;
pub mod record;
pub mod script;
pub mod snmp;
pub mod status;
pub mod tree;
pub mod vrrp;

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, DefaultHasher};

/// These two iterate in the same order in every run, so that a seed repeats a simulation. Their keys
/// come from the configuration and the kernel, never from the network.
pub type Map<K, V> = HashMap<K, V, BuildHasherDefault<DefaultHasher>>;
pub type Set<T> = HashSet<T, BuildHasherDefault<DefaultHasher>>;
