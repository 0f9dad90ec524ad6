//! The files that SIGUSR1, SIGUSR2 and the JSON signal ask for.

use std::env;
use std::path::Path;

use log::{error, info};

use super::screen;
use crate::daemon::options::RUN_DIRECTORY;
use crate::model::status::Status;
use crate::sys::{describe, files};

#[derive(Clone, Copy)]
pub enum Dump {
    Data,
    Stats,
    Json,
}

impl Dump {
    fn file_name(self) -> &'static str {
        match self {
            Dump::Data => "keepalived.data",
            Dump::Stats => "keepalived.stats",
            Dump::Json => "keepalived.json",
        }
    }

    fn render(self, status: &Status) -> String {
        match self {
            Dump::Data => states(status) + "\n" + &screen::render(status),
            Dump::Stats => counters(status),
            Dump::Json => serde_json::to_string_pretty(status).expect("a status has only strings as keys") + "\n",
        }
    }
}

pub fn write(dump: Dump, status: &Status) {
    let name = dump.file_name();
    let content = dump.render(status);
    let write_in = |folder: &Path| {
        let path = folder.join(name);
        files::replace(&path, content.as_bytes()).map(|()| path)
    };
    // On a read-only root, only /run may be writable.
    match write_in(&env::temp_dir()).or_else(|_| write_in(RUN_DIRECTORY.as_ref())) {
        Ok(path) => info!("wrote {}", path.display()),
        Err(cause) => error!("cannot write {name}: {}", describe(&cause)),
    }
}

/// Users' scripts look for these lines in keepalived's file.
fn states(status: &Status) -> String {
    let mut text = String::new();
    for instance in &status.instances {
        text += &format!(" VRRP Instance = {}\n", instance.name);
        text += &format!("   State = {}\n", instance.state.name());
        text += &format!("   Priority = {}\n", instance.priority);
        text += &format!("   Effective priority = {}\n", instance.effective_priority);
    }
    text
}

fn counters(status: &Status) -> String {
    let mut text = String::new();
    for instance in &status.instances {
        text += &format!("VRRP Instance: {}\n", instance.name);
        text += "  Advertisements:\n";
        text += &format!("    Received: {}\n", instance.adverts_received);
        text += &format!("    Sent: {}\n", instance.adverts_sent);
        text += &format!("  Became master: {}\n", instance.takeovers);
        text += "  Dropped:\n";
        for (reason, count) in &instance.adverts_dropped {
            text += &format!("    {reason}: {count}\n");
        }
    }
    for service in &status.services {
        text += &format!("Virtual server: {}\n", service.name);
        for server in &service.real_servers {
            text += &format!(
                "  {}: {} checks passed, {} failed\n",
                server.name, server.checks_passed, server.checks_failed
            );
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::status::RELEASED;

    #[test]
    fn the_dumps_and_the_screen_are_as_released() {
        let status = serde_json::from_str(RELEASED).unwrap();
        assert_eq!(Dump::Data.render(&status), include_str!("released/data.txt"));
        assert_eq!(Dump::Stats.render(&status), include_str!("released/stats.txt"));
        let untyped: serde_json::Value = serde_json::from_str(RELEASED).unwrap();
        assert_eq!(Dump::Json.render(&status), format!("{untyped:#}\n"));
    }
}
