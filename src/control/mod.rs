//! Lets operators see and steer the daemon: its socket, its metrics and its dumps.

mod client;
mod dump;
mod http;
pub mod metrics;
pub mod screen;
mod server;
mod socket;

use std::net::SocketAddr;
use std::sync::Arc;

pub use dump::Dump;
pub use server::spawn;
pub use socket::SocketPaths;

use crate::model::dump::Facts;
use crate::model::protocol::{self, Answer, Request, RequestId};
use crate::model::status::Status;

pub enum Command {
    /// Keep this for `keepalivedctl events`.
    Publish(protocol::Event),
    Reply(RequestId, Reply),
    /// Where to serve the metrics from now on.
    Metrics(Option<SocketAddr>),
    Dump(Dump, Box<Facts>),
    Close,
}

pub enum Reply {
    Status(Arc<Status>),
    Answer(Answer),
}

pub enum Event {
    /// The socket is listening, or cannot.
    Opened,
    Request(RequestId, Request),
    Closed,
}
