//! Lets operators see and steer the daemon: its socket, its metrics and its dumps.

mod client;
pub mod dump;
mod http;
pub mod json;
pub mod metrics;
pub mod screen;
pub mod server;
mod socket;
pub mod survey;
