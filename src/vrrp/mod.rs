//! The Virtual Router Redundancy Protocol: RFC 2338 and 3768 (version 2), 5798 and 9568 (version 3).

mod announce;
mod auth;
pub mod group;
pub mod holdings;
mod ip_header;
pub mod machine;
mod neighbour;
pub mod packet;
pub mod router;
pub mod screen;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
pub mod thread;
mod wire;
