//! Bidirectional Forwarding Detection in asynchronous mode: RFC 5880, over one hop (5881) or several (5883).

pub mod machine;
mod neighbour;
pub mod packet;
#[cfg(test)]
mod simulation;
mod thread;

pub use thread::spawn;
