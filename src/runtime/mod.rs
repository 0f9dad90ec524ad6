//! What every thread is built from. Nothing here knows what the messages mean.

pub mod guard;
pub mod logger;
pub mod mailbox;
pub mod program;
pub mod receipt;
pub mod scheduler;
pub mod stand_in;
mod syslog;
pub mod watchdog;
