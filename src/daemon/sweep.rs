//! Removes what the ownership record lists, when there is no worker to do it.

use std::io;
use std::thread;
use std::time::Duration;

use log::Level;

use super::options::Options;
use super::pidfile;
use super::store::Store;
use crate::host::{Outcome, Task, Worker};
use crate::lvs;
use crate::model::config::Resources;
use crate::model::record::{Owned, Setting};
use crate::plan::{Inheritance, StoreError, StoredConfig};
use crate::runtime::logger::Sinks;
use crate::runtime::program::EXIT_FAILURE;
use crate::runtime::watchdog::Pulse;
use crate::sys::clock::Moment;
use crate::sys::link::Link;
use crate::sys::monitor::Monitor;
use crate::sys::namespace;
use crate::sys::{describe, process};

/// How long processes that have just been killed may take to let go of their locks.
const DYING_TIME: Duration = Duration::from_secs(1);
const LOG_SECONDS: u32 = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// `--sweep`, from an init script or an operator.
    Asked,
    /// These two are the guard's. A frozen daemon still owns its files.
    Died,
    Frozen,
    /// The supervisor pauses between two workers, so what a master holds must go.
    BackOff,
}

#[derive(Debug, thiserror::Error)]
enum SweepError {
    #[error("the daemon is running, so nothing is swept; stop it instead")]
    Running,
    #[error("the record is from another network namespace; run this there")]
    OtherNamespace,
    #[error("cannot read the links: {}", describe(.0))]
    Kernel(#[from] io::Error),
    #[error("cannot remove {entry}: {cause}")]
    Refused { entry: Box<Owned>, cause: String },
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Returns the exit status.
pub fn run(options: &Options, occasion: Occasion) -> u8 {
    let outcome = sweep(options, occasion);
    // The log may block, and the work is done.
    process::die_after(LOG_SECONDS);
    let cause = match occasion {
        Occasion::Asked | Occasion::Died => "the daemon has ended without cleaning up",
        Occasion::Frozen => "the daemon is frozen",
        Occasion::BackOff => "no worker is running",
    };
    let log = |level: Level, line: &str| Sinks::new(&options.log).write_once(level, line);
    match &outcome {
        Ok(0) => {}
        Ok(count) => log(Level::Warn, &format!("{cause}, so {count} of its changes to the host have been undone")),
        Err(error) if occasion == Occasion::Asked => eprintln!("keepalived: {error}"),
        Err(SweepError::Running) => {}
        Err(error) => log(Level::Error, &format!("{cause}, and the sweep has failed: {error}")),
    }
    if outcome.is_ok() { 0 } else { EXIT_FAILURE }
}

/// Returns how many things it has removed.
fn sweep(options: &Options, occasion: Occasion) -> Result<usize, SweepError> {
    let store = Store::of(options);
    let has_ended = matches!(occasion, Occasion::Asked | Occasion::Died);
    let give_up = Moment::now() + DYING_TIME;
    let is_running = || store.has_worker() || (has_ended && pidfile::keep_out(&options.pid_file).is_err());
    while is_running() {
        if Moment::now() > give_up {
            return Err(SweepError::Running);
        }
        thread::sleep(Duration::from_millis(5));
    }
    let _ledger = store.lock_ledger();
    if store.is_another_namespace_s() {
        return Err(SweepError::OtherNamespace);
    }
    let Inheritance { mut record, kernel, config, .. } = store.inheritance(options, Monitor::open()?.1);
    let statics =
        config.as_ref().map(|(StoredConfig::Resolved(old) | StoredConfig::Reparsed(old))| &old.config.statics);
    let mut entries: Vec<Owned> =
        record.owned.iter().filter(|entry| is_swept(entry, options, occasion, statics)).cloned().collect();
    entries.sort_by_cached_key(rank);

    let mut removed = 0;
    let mut refusal = None;
    for entry in entries {
        // A new worker takes over whatever is left.
        if store.has_worker() {
            return Err(SweepError::Running);
        }
        match remove(&entry, &kernel.links, options) {
            Outcome::Failed(failure) => {
                refusal = Some(SweepError::Refused { entry: Box::new(entry), cause: failure.cause })
            }
            outcome => {
                removed += usize::from(outcome == Outcome::Done);
                record.owned.remove(&entry);
            }
        }
    }
    if has_ended
        && let Ok(_start_waits) = pidfile::keep_out(&options.pid_file)
        && !store.has_worker()
    {
        super::core_dump::restore_pattern(options);
        store.write_record(&record)?;
        store.tidy();
    }
    refusal.map_or(Ok(removed), Err)
}

fn is_swept(entry: &Owned, options: &Options, occasion: Occasion, statics: Option<&Resources>) -> bool {
    match entry {
        Owned::Address(_) | Owned::Routing { .. } | Owned::Vmac { .. } if occasion == Occasion::BackOff => {
            !options.keep_vrrp && !statics.is_some_and(|statics| is_static(entry, statics))
        }
        _ if occasion == Occasion::BackOff => false,
        Owned::Balancer(_) => !options.keep_lvs,
        Owned::Fifo(_) | Owned::Reader(_) => true,
        _ => !options.keep_vrrp,
    }
}

fn is_static(entry: &Owned, statics: &Resources) -> bool {
    match entry {
        Owned::Address(address) => statics.addresses.iter().any(|vip| vip.item.address.prefix.ip == address.prefix.ip),
        Owned::Routing { description, .. } => {
            let routes = statics.routes.iter().map(|route| route.item.description());
            routes.chain(statics.rules.iter().map(|rule| rule.item.description())).any(|own| own == *description)
        }
        _ => false,
    }
}

/// Addresses go first, since a peer holds them too by now. Links are slow to delete, and removing an address
/// safely depends on a setting.
fn rank(entry: &Owned) -> usize {
    match entry {
        Owned::Address(_) => 0,
        Owned::Routing { .. } => 1,
        Owned::Balancer(_) | Owned::Filter(_) | Owned::Fifo(_) | Owned::Reader(_) => 2,
        Owned::Vmac { .. } => 3,
        Owned::Setting(_) => 4,
    }
}

fn remove(entry: &Owned, links: &[Link], options: &Options) -> Outcome {
    let task = match entry {
        Owned::Balancer(entry) => {
            let visit = namespace::visit(options.identity.net_namespace_ipvs.as_ref());
            return visit
                .and_then(|_visit| lvs::remove_leftover(entry))
                .map_or_else(|error| Outcome::Failed(error.into()), |()| Outcome::Done);
        }
        Owned::Vmac { name, base } => links
            .iter()
            .find(|link| link.name == *name && link.base() == Some(*base))
            .map(|link| Task::DeleteVmac { name: name.clone(), link: link.index }),
        Owned::Setting(setting) => restoration(setting, links),
        _ => Some(Task::Remove(entry.clone())),
    };
    let mut outcomes = Worker::default().perform_all(task.into_iter().collect(), &Pulse::new());
    outcomes.pop().map_or(Outcome::Needless, |(_, outcome)| outcome)
}

/// `None` if its link has gone.
fn restoration(setting: &Setting, links: &[Link]) -> Option<Task> {
    let path = setting.path(|index| links.iter().find(|link| link.index == index))?;
    Some(Task::SwapSetting { path, link: setting.link, from: setting.value, to: setting.was })
}
