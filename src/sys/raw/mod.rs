//! Raw IP and packet sockets, sending and receiving in batches. See raw(7) and packet(7).

mod receive;
mod send;

pub use receive::{Datagram, Inbox, Listener};
pub use send::{Destination, Sender};

/// How many packets one system call moves.
pub const BATCH: usize = 32;
