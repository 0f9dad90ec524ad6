//! One piece of news for a script, a FIFO or the mail, with nothing left to decide.

use serde::{Deserialize, Serialize};

use super::config::Command;
use crate::sys::clock::{Moment, unix_time};
use crate::sys::procfs::ProcessId;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notice {
    /// Scripts with the same `queue` run in order.
    Script {
        queue: String,
        command: Command,
        arguments: Vec<String>,
    },
    /// A script that has started. Its queue waits for it until `until`, even under a later worker.
    Running {
        queue: String,
        process: ProcessId,
        until: Moment,
    },
    Line {
        topic: Topic,
        text: String,
    },
    Mail {
        subject: String,
        cause: String,
        /// In Unix time.
        #[serde(default = "unix_time")]
        time: u64,
    },
}

/// Which FIFO gets a line, besides `notify_fifo`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    Vrrp,
    Balancing,
}

/// Rises with each notice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NoticeId(pub u64);
