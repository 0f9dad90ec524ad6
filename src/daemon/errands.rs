//! The effects that may block. Each runs on a thread that ends with it, and is answered with one event.

use std::sync::Arc;
use std::time::Duration;

use super::options::Options;
use super::reading::Reader;
use super::reload_files::{self, Copies, Reading};
use super::store::Store;
use crate::check::tls;
use crate::host::{self, Failure, Outcome, Task};
use crate::lvs::{self, Chosen};
use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::record::Record;
use crate::plan::{Attempt, Event, Prepared, Reload, SetUpError, Snapshot, Unfit};
use crate::runtime::mailbox::Sender;
use crate::runtime::watchdog::Watchdog;
use crate::sys::describe;

/// The longest that a change to the kernel waits for its entry in the ownership record.
const RECORD_WAIT: Duration = Duration::from_millis(250);

pub struct Errands<'a> {
    options: &'a Options,
    store: Arc<Store>,
    host: host::Worker,
    watchdog: Watchdog<Job>,
    events: Sender<Event>,
}

impl<'a> Errands<'a> {
    pub fn new(options: &'a Options, store: Store, watchdog: Watchdog<Job>, events: Sender<Event>) -> Errands<'a> {
        Errands { options, store: Arc::new(store), host: host::Worker::default(), watchdog, events }
    }

    pub fn work(&self, job: Job, tasks: Vec<Task>) {
        let (host, events) = (self.host.clone(), self.events.clone());
        let (its_job, its_tasks) = (job.clone(), tasks.clone());
        let started = self.watchdog.errand(job.clone(), move |pulse| {
            events.send(Event::Worked(its_job, host.perform_all(its_tasks, pulse)));
        });
        if let Err(error) = started {
            let failed = Outcome::Failed(Failure::from(error));
            self.events.send(Event::Worked(job, tasks.into_iter().map(|task| (task, failed.clone())).collect()));
        }
    }

    pub fn load(&self, attempt: Attempt, reload: Option<Reload>) {
        let reader = Reader::of(self.options);
        let marker = reload.as_ref().and_then(|reload| reload_files::marker_of(&reload.running, self.options));
        let events = self.events.clone();
        let started = self.watchdog.errand(Job::Configuration, move |pulse| {
            let reading = marker.map(Reading::begin);
            let loaded = match &reload {
                Some(reload) => reader.read_settled(reload, pulse),
                None => reader.read(),
            };
            drop(reading);
            let copies = reload.and_then(|reload| Copies::of(&reload.running, &loaded.config));
            events.send(Event::Loaded(attempt, Ok(Box::new(loaded))));
            if let Some(copies) = copies {
                copies.save();
            }
        });
        if let Err(error) = started {
            self.events.send(Event::Loaded(attempt, Err(Unfit::NoThread(describe(&error)))));
        }
    }

    pub fn set_up(&self, attempt: Attempt, config: Arc<Config>, running: Prepared) {
        let events = self.events.clone();
        let started =
            self.watchdog.errand(Job::Balancer, move |_| events.send(Event::SetUp(attempt, prepare(&config, running))));
        if let Err(error) = started {
            self.events.send(Event::SetUp(attempt, Err(SetUpError::NoThread(describe(&error)))));
        }
    }

    pub fn record(&self, record: Record) {
        let (store, events) = (self.store.clone(), self.events.clone());
        let write = move || events.send(Event::Recorded(store.write_record(&record)));
        if let Err(error) = self.watchdog.within(RECORD_WAIT, Job::Store, write) {
            self.events.send(Event::Recorded(Err(self.store.record_failure(&error))));
        }
    }

    pub fn store(&self, snapshot: Snapshot) {
        let (store, events) = (self.store.clone(), self.events.clone());
        if let Err(error) =
            self.watchdog.errand(Job::Store, move |_| events.send(Event::Stored(store.write(&snapshot))))
        {
            self.events.send(Event::Stored(self.store.failure(&error)));
        }
    }
}

/// Keeps what is running wherever it still fits, so that a reload disturbs neither checks nor the table.
fn prepare(config: &Config, running: Prepared) -> Result<Prepared, SetUpError> {
    let uses_tls = config.checks().any(|check| check.method.uses_tls());
    let tls = if uses_tls { tls::Context::load(&config.tls)? } else { tls::Context::default() };
    let tls = if tls.fingerprint == running.tls.fingerprint { running.tls } else { Arc::new(tls) };

    let (dataplane, table) = (config.global.balancer.dataplane, format!("{}_lvs", config.global.nftables));
    let fits = |chosen: &Chosen| match chosen {
        _ if running.dataplane != dataplane => false,
        Chosen::Nftables { table: old } => *old == table,
        Chosen::Ipvs => true,
    };
    let backend = match running.backend.filter(fits) {
        _ if config.usable_servers().next().is_none() => None,
        Some(kept) => Some(kept),
        None => Some(lvs::choose(dataplane, table)?),
    };
    if config.global.sync_daemon.is_some() {
        // The writer reports a kernel that has no IPVS.
        _ = lvs::load_ipvs();
    }
    Ok(Prepared { tls, backend, dataplane })
}
