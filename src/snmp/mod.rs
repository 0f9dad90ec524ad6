//! A read-only AgentX subagent (RFC 2741).

mod connection;
mod mib;
pub mod pdu;
pub mod session;
mod thread;
mod traps;
pub mod view;

pub use thread::spawn;
