//! The Virtual Router Redundancy Protocol: RFC 2338 and 3768 (version 2), 5798 and 9568 (version 3).

mod announce;
mod auth;
pub mod group;
mod holdings;
pub mod interface;
mod ip_header;
pub mod machine;
mod messages;
mod neighbour;
mod overlap;
pub mod packet;
mod router;
pub mod screen;
mod shared;
mod signing;
#[cfg(test)]
pub mod simulation;
pub mod symptoms;
#[cfg(test)]
mod tests;
mod thread;
pub mod trailer;
pub mod wire;

pub use messages::*;
pub use packet::room_for_addresses;
pub use thread::spawn;
pub use wire::Attachment;
