//! The files that SIGUSR1, SIGUSR2 and the JSON signal ask for.

use std::env;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use log::{error, info};

use super::screen;
use crate::model::job::Job;
use crate::model::protocol::RUN_DIRECTORY;
use crate::model::status::Status;
use crate::runtime::mailbox::Sender;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::{describe, files};

/// Each holds a whole status, so few may wait for a file system that does not answer.
const MOST_WAITING: usize = 8;

#[derive(Clone, Copy, PartialEq)]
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

/// Writes dumps in order, on a thread that starts with the first.
pub struct Dumper {
    watchdog: Watchdog<Job>,
    thread: Option<Sender<(Dump, Arc<Status>)>>,
    waiting: Arc<AtomicUsize>,
}

impl Dumper {
    pub fn new(watchdog: Watchdog<Job>) -> Dumper {
        Dumper { watchdog, thread: None, waiting: Arc::default() }
    }

    pub fn write(&mut self, dump: Dump, status: Arc<Status>) {
        if self.waiting.load(Ordering::Relaxed) >= MOST_WAITING {
            return error!("cannot write {}: earlier dumps are still being written", dump.file_name());
        }
        match self.thread.take().map_or_else(|| self.spawn(), Ok) {
            Ok(thread) => {
                self.waiting.fetch_add(1, Ordering::Relaxed);
                self.thread.insert(thread).send((dump, status));
            }
            Err(cause) => error!("cannot write {}: {}", dump.file_name(), describe(&cause)),
        }
    }

    fn spawn(&self) -> io::Result<Sender<(Dump, Arc<Status>)>> {
        let waiting = self.waiting.clone();
        self.watchdog.spawn::<(Dump, Arc<Status>), _>(Job::Dump, |_, mut reactor| {
            Ok(move || {
                while let Some((dump, status)) = reactor.take_by(Moment::NEVER) {
                    write(dump, &status);
                    waiting.fetch_sub(1, Ordering::Relaxed);
                }
            })
        })
    }
}

fn write(dump: Dump, status: &Status) {
    let name = dump.file_name();
    let content = dump.render(status);
    let write_in = |folder: &Path| {
        let path = folder.join(name);
        files::replace(&path, content.as_bytes(), files::PRIVATE).map(|()| path)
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
        let mut untyped: serde_json::Value = serde_json::from_str(RELEASED).unwrap();
        // Fields may be added.
        untyped["restart_error"] = serde_json::Value::Null;
        untyped["stalled"] = serde_json::json!([]);
        untyped["starting"] = false.into();
        assert_eq!(Dump::Json.render(&status), format!("{untyped:#}\n"));
    }
}
