//! Plain data that the layers above share: the resolved configuration, states, the status, requests,
//! and what is stored.

pub mod config;
pub mod nftables;
pub mod pool;
pub mod protocol;
pub mod script;
pub mod status;
pub mod vrrp;
