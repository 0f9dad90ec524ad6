//! `drain --wait`.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::commands::{print, settled_status};
use super::error::Error;
use crate::model::pool::Admin;
use crate::model::protocol::ServerName;
use crate::model::status::Status;

const POLL: Duration = Duration::from_millis(500);

/// Of all the drained servers together.
#[derive(Default)]
struct Load {
    open: u64,
    /// How many connections they have ever been given.
    scheduled: u64,
    /// The longest of their services'.
    persistence: u32,
}

/// Counts the servers' connections down to none, and waits until no persistent client can come back.
pub fn wait(socket: &Path, servers: &[ServerName], timeout: Option<Duration>) -> Result<(), Error> {
    let began = Instant::now();
    let mut last_used = began;
    let mut earlier: Option<Load> = None;
    loop {
        let load = load_of(&settled_status(socket)?, servers)?;
        let Load { open, scheduled, persistence } = load;
        if open > 0 || earlier.as_ref().is_some_and(|earlier| earlier.open > 0 || earlier.scheduled != scheduled) {
            last_used = Instant::now();
        }
        if earlier.replace(load).is_none_or(|earlier| earlier.open != open) {
            print(&format!("{open} connection{} left", if open == 1 { "" } else { "s" }))?;
            if open == 0 && persistence > 0 {
                print(&format!("waiting until no persistent client has come for {persistence} s"))?;
            }
        }
        if open == 0 && last_used.elapsed().as_secs() >= persistence.into() {
            return Ok(());
        }
        if timeout.is_some_and(|limit| began.elapsed() >= limit) {
            return Err(Error::DrainTimedOut);
        }
        thread::sleep(POLL);
    }
}

fn load_of(status: &Status, drained: &[ServerName]) -> Result<Load, Error> {
    let mut load = Load::default();
    for service in &status.services {
        for server in &service.real_servers {
            if !drained.iter().any(|name| name.service == service.name && name.server.to_string() == server.name) {
                continue;
            }
            if server.admin == Admin::Enabled {
                return Err(Error::EnabledAgain);
            }
            load.open += u64::from(server.connections.ok_or(Error::NoConnectionCount)?);
            load.scheduled += server.totals.map_or(0, |totals| totals.connections);
            load.persistence = load.persistence.max(service.persistence_timeout.unwrap_or(0));
        }
    }
    Ok(load)
}
