//! The control socket's protocol: one line of JSON in, and lines of JSON out until it closes.
//!
//! A reply holds `error` if the request failed. `keepalivedctl` meets an older daemon during every
//! upgrade, so requests and fields are only ever added.

use serde_json::Value;

use super::json::{object, text};
use crate::config::args::look_up;
use crate::model::pool::Admin;

pub const SOCKET: &str = "/run/keepalived/control.sock";
pub const ORDERS: &[(&str, Admin)] =
    &[("enable", Admin::Enabled), ("drain", Admin::Drained), ("disable", Admin::Disabled)];

/// A real server, in one service or in all that have it.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub server: String,
    pub service: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Status,
    Metrics,
    Events {
        follow: bool,
    },
    /// With no name, for all instances.
    Yield {
        name: Option<String>,
        yielded: bool,
    },
    Order(Target, Admin),
    Check(Target),
    Reload {
        dry_run: bool,
    },
    Restart,
}

impl Request {
    pub fn to_json(&self) -> Value {
        let about = |command: &str, target: &Target| object! { "command": command, "server": &*target.server, "service": target.service.clone() };
        match self {
            Request::Status => object! { "command": "status" },
            Request::Metrics => object! { "command": "metrics" },
            Request::Events { follow } => object! { "command": "events", "follow": *follow },
            Request::Yield { name, yielded } => {
                object! { "command": if *yielded { "yield" } else { "resume" }, "name": name.clone(), "all": name.is_none() }
            }
            Request::Order(target, order) => about(ORDERS[*order as usize].0, target),
            Request::Check(target) => about("check", target),
            Request::Reload { dry_run } => object! { "command": "reload", "dry_run": *dry_run },
            Request::Restart => object! { "command": "restart" },
        }
    }

    pub fn parse(line: &[u8]) -> Option<Request> {
        let value: Value = serde_json::from_slice(line).ok()?;
        let field = |name: &str| value[name].as_str().map(str::to_owned);
        let target = || Some(Target { server: field("server")?, service: field("service") });
        Some(match text(&value["command"]) {
            "status" => Request::Status,
            "metrics" => Request::Metrics,
            "events" => Request::Events { follow: value["follow"] == true },
            command @ ("yield" | "resume") => Request::Yield {
                name: if value["all"] == true { None } else { Some(field("name")?) },
                yielded: command == "yield",
            },
            "check" => Request::Check(target()?),
            "reload" => Request::Reload { dry_run: value["dry_run"] == true },
            "restart" => Request::Restart,
            command => Request::Order(target()?, look_up(ORDERS, command)?),
        })
    }
}
