//! This daemon's stored configuration, in the words of keepalived's dump.

mod process;
mod routers;
mod services;
mod sessions;

use std::fmt::Display;

use nix::unistd::{Group, User};
use serde_json::Value;

use super::dump;
use super::run::Half;
use crate::Facts;

pub fn facts(config: &Value, half: Half) -> Facts {
    let mut facts = Facts::new();
    match half {
        Half::Vrrp => routers::add(&mut facts, config),
        Half::Checks => services::add(&mut facts, config),
        Half::Bfd => sessions::add(&mut facts, config),
    }
    facts
}

/// The facts of one subject.
struct Block<'a> {
    facts: &'a mut Facts,
    subject: String,
    config: &'a Value,
}

impl<'a> Block<'a> {
    fn new(facts: &'a mut Facts, subject: String, config: &'a Value) -> Block<'a> {
        Block { facts, subject, config }
    }

    fn put(&mut self, label: &str, value: impl Display) {
        dump::add(self.facts, format!("{}: {label}", self.subject), value.to_string());
    }

    fn put_if(&mut self, condition: bool, label: &str, value: impl Display) {
        if condition {
            self.put(label, value);
        }
    }

    /// Unless it is null or missing.
    fn put_given(&mut self, label: &str, value: &Value) {
        self.put_if(!value.is_null(), label, text(value));
    }

    fn put_list(&mut self, label: &str, list: Vec<String>) {
        self.put_if(!list.is_empty(), label, list.join("; "));
    }

    fn put_command(&mut self, label: &str, command: &Value) {
        let line = format!("{}, uid:gid {}", words(command), self.account(&command["run_as"]));
        self.put_if(!command.is_null(), label, line);
    }

    fn account(&self, own: &Value) -> String {
        let who = if own.is_null() { &self.config["global"]["script_user"] } else { own };
        let Some(user) = User::from_name(who["user"].as_str().unwrap_or("root")).unwrap() else { return "none".into() };
        let group = who["group"].as_str().and_then(|name| Group::from_name(name).unwrap());
        format!("{}:{}", user.uid, group.map_or(user.gid, |group| group.gid))
    }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// A switch that is off is often not stored.
fn is_on(value: &Value) -> bool {
    *value == true
}

fn pick<'a>(value: &Value, on: &'a str, off: &'a str) -> &'a str {
    if is_on(value) { on } else { off }
}

fn number(value: &Value) -> i64 {
    value.as_i64().unwrap_or(0)
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn microseconds(span: &Value) -> i64 {
    number(&span["secs"]) * 1_000_000 + number(&span["nanos"]) / 1000
}

fn seconds(span: &Value) -> f64 {
    microseconds(span) as f64 / 1e6
}

fn words(command: &Value) -> String {
    if let Some(line) = command["shell"].as_str() {
        return format!("a shell runs {line}");
    }
    let mut words: Vec<String> = items(&command["words"]).iter().map(text).collect();
    // keepalived looks in PATH as it reads the file, and this daemon at each run.
    if let Some(program) = words.first_mut().filter(|program| !program.contains('/')) {
        *program = format!("/usr/bin/{program}");
    }
    words.iter().map(|word| format!("'{word}'")).collect::<Vec<_>>().join(" ")
}

fn weight(weight: &Value) -> String {
    format!("{}{}", weight["value"], pick(&weight["reverse"], " reverse", ""))
}
