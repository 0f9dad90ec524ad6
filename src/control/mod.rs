//! Lets operators see and steer the daemon: its socket, and `keepalivedctl` at the other end.

pub mod client;
pub mod dump;
pub mod json;
pub mod metrics;
pub mod protocol;
mod screen;
pub mod server;
pub mod survey;
