//! The files that SIGUSR1, SIGUSR2 and the JSON signal ask for.

use std::env;
use std::path::Path;

use log::{error, info};
use serde_json::Value;

use super::json::{entries, items, text};
use super::screen;
use crate::daemon::options::RUN_DIRECTORY;
use crate::sys::{describe, files};

#[derive(Clone, Copy)]
pub enum Dump {
    Data,
    Stats,
    Json,
}

pub fn write(dump: Dump, status: &Value) {
    let (name, content) = match dump {
        Dump::Data => ("keepalived.data", states(status) + "\n" + &screen::render(status)),
        Dump::Stats => ("keepalived.stats", counters(status)),
        Dump::Json => ("keepalived.json", format!("{status:#}\n")),
    };
    // On a read-only root, only /run may be writable.
    let attempt = |folder: &Path| files::replace(&folder.join(name), content.as_bytes()).map(|()| folder.join(name));
    match attempt(&env::temp_dir()).or_else(|_| attempt(RUN_DIRECTORY.as_ref())) {
        Ok(path) => info!("wrote {}", path.display()),
        Err(cause) => error!("cannot write {name}: {}", describe(&cause)),
    }
}

/// Users' scripts look for these lines in keepalived's file.
fn states(status: &Value) -> String {
    let lines = |item: &Value| {
        let (name, state) = (text(&item["name"]), text(&item["state"]));
        format!(
            " VRRP Instance = {name}\n   State = {state}\n   Priority = {}\n   Effective priority = {}\n",
            item["priority"], item["effective_priority"]
        )
    };
    items(&status["instances"]).iter().map(lines).collect()
}

fn counters(status: &Value) -> String {
    let mut out = String::new();
    for item in items(&status["instances"]) {
        let (name, received, sent) = (text(&item["name"]), &item["adverts_received"], &item["adverts_sent"]);
        out += &format!(
            "VRRP Instance: {name}\n  Advertisements:\n    Received: {received}\n    Sent: {sent}\n  Became master: {}\n  Dropped:\n",
            item["takeovers"]
        );
        out.extend(entries(&item["adverts_dropped"]).map(|(reason, count)| format!("    {reason}: {count}\n")));
    }
    for service in items(&status["services"]) {
        out += &format!("Virtual server: {}\n", text(&service["name"]));
        let line = |server: &Value| {
            format!(
                "  {}: {} checks passed, {} failed\n",
                text(&server["name"]),
                server["checks_passed"],
                server["checks_failed"]
            )
        };
        out.extend(items(&service["real_servers"]).iter().map(line));
    }
    out
}
