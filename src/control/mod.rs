//! Lets operators see and steer the daemon: its socket, its metrics and its dumps.

pub mod dump;
pub mod json;
pub mod metrics;
pub mod screen;
pub mod server;
pub mod survey;
