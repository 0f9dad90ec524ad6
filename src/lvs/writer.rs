//! The single writer of the kernel's load-balancing table.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use log::{error, info, warn};
use mio::Events;

use super::{Backend, Pass};
use crate::control::survey::Part;
use crate::model::config::VirtualServer;
use crate::model::pool::Pool;
use crate::runtime::mailbox::{Mailbox, Reactor, Receipt};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::ipvs::{Ipvs, ServiceKey, SyncRole, SyncSettings};
use crate::sys::nft::Table;
use crate::sys::{describe, is_errno};

/// How often the kernel's table is compared with what it should be.
const AUDIT: Duration = Duration::from_secs(5);

/// Something that the daemon made, and no longer wants.
#[derive(Clone, Debug, PartialEq)]
pub enum Leftover {
    Service(ServiceKey),
    Table(String),
    SyncDaemon,
    /// All of IPVS, which only `lvs_flush` and `lvs_flush_on_stop` ask for.
    Everything,
}

#[derive(Default)]
pub struct Plan {
    /// Set if the back end changes.
    pub backend: Option<Box<dyn Backend>>,
    pub services: Vec<Arc<VirtualServer>>,
    pub leftovers: Vec<Leftover>,
    pub timeouts: [u32; 3],
}

/// The connection synchronisation daemons that should run.
pub type Synchronisation = Option<(SyncSettings, &'static [SyncRole])>;

pub enum Write {
    Plan(Plan, Receipt),
    Pool(Pool, Vec<Receipt>),
    Synchronise(Synchronisation),
    Survey(Receipt),
}

#[derive(Default)]
struct Writer {
    backend: Option<Box<dyn Backend>>,
    planned: HashMap<String, Arc<VirtualServer>>,
    /// Their names, in the order of the configuration.
    names: Vec<String>,
    pools: HashMap<String, Pool>,
    changed: HashSet<String>,
    /// The plan is new. Nothing is written until every checker has answered it, so that a restart
    /// or reload never shows the kernel a partial table.
    replanned: bool,
    waiting: Vec<Receipt>,
    errors: HashMap<String, String>,
    synchronisation: Synchronisation,
    sync_error: Option<String>,
}

pub fn spawn(watchdog: &mut Watchdog) -> io::Result<Mailbox<Write>> {
    watchdog.spawn("lvs writer", |_, reactor| Ok(move || Writer::default().run(reactor)))
}

impl Writer {
    fn run(mut self, mut reactor: Reactor<Write>) {
        let (mut events, mut next_audit) = (Events::with_capacity(1), Moment::now() + AUDIT);
        loop {
            let now = reactor.wait(&mut events, next_audit);
            let beat = || reactor.pulse.expect_by(Moment::now());
            std::iter::from_fn(|| reactor.take()).take(10_000).for_each(|message| self.take(message, &beat));
            let complete = self.pools.len() == self.planned.len();
            if complete {
                self.write_changes(&beat);
            }
            if now >= next_audit {
                if complete && self.pass(Pass::Audit, &beat) {
                    warn!("the kernel's load-balancing table differed from the pools, and was repaired");
                }
                self.synchronise();
                next_audit = Moment::now() + AUDIT;
            }
        }
    }

    fn take(&mut self, message: Write, beat: &dyn Fn()) {
        match message {
            Write::Plan(plan, receipt) => {
                self.adopt(plan, beat);
                self.waiting.push(receipt);
            }
            Write::Pool(pool, mut receipts) => {
                self.waiting.append(&mut receipts);
                // A pool computed from an older configuration is about to be superseded.
                if self.planned.get(&pool.spec.name).is_some_and(|spec| Arc::ptr_eq(spec, &pool.spec)) {
                    self.changed.insert(pool.spec.name.clone());
                    self.pools.insert(pool.spec.name.clone(), pool);
                }
            }
            Write::Synchronise(wanted) => {
                // The kernel reports only some settings, so a daemon is restarted if any has changed.
                if self.synchronisation.as_ref().zip(wanted.as_ref()).is_some_and(|(old, new)| old.0 != new.0) {
                    remove(&[Leftover::SyncDaemon], beat);
                }
                self.synchronisation = wanted;
                self.synchronise();
            }
            Write::Survey(receipt) => {
                let pools: Vec<&Pool> = self.pools.values().collect();
                let connections = self.backend.as_mut().and_then(|backend| backend.connections(&pools).ok());
                receipt.add(Part::Kernel { connections, errors: self.errors.clone() });
            }
        }
    }

    fn adopt(&mut self, plan: Plan, beat: &dyn Fn()) {
        self.replanned |= plan.backend.is_some() || plan.services.len() != self.planned.len();
        self.names = plan.services.iter().map(|spec| spec.name.clone()).collect();
        self.planned = plan.services.into_iter().map(|spec| (spec.name.clone(), spec)).collect();
        self.pools.retain(|name, pool| self.planned.get(name).is_some_and(|spec| Arc::ptr_eq(spec, &pool.spec)));
        self.errors.retain(|name, _| self.planned.contains_key(name));
        self.replanned |= self.pools.len() != self.planned.len();
        self.backend = plan.backend.or(self.backend.take());
        if plan.leftovers.contains(&Leftover::SyncDaemon) {
            self.synchronisation = None;
        }
        remove(&plan.leftovers, beat);
        if plan.timeouts != [0; 3] {
            Ipvs::open()
                .and_then(|mut ipvs| ipvs.set_timeouts(plan.timeouts))
                .unwrap_or_else(|error| warn!("lvs_timeouts has no effect: {}", ipvs_error(&error)));
        }
    }

    fn write_changes(&mut self, beat: &dyn Fn()) {
        if std::mem::take(&mut self.replanned) {
            self.pass(Pass::Whole, beat);
        } else if !self.changed.is_empty() {
            self.pass(Pass::Changed, beat);
        }
        self.changed.clear();
        self.waiting.clear();
    }

    /// Returns whether the kernel had to be changed.
    fn pass(&mut self, pass: Pass, beat: &dyn Fn()) -> bool {
        let Some(backend) = self.backend.as_mut().filter(|_| !self.pools.is_empty()) else { return false };
        let pools: Vec<&Pool> = match pass {
            Pass::Changed => self.changed.iter().filter_map(|name| self.pools.get(name)).collect(),
            _ => self.names.iter().filter_map(|name| self.pools.get(name)).collect(),
        };
        let mut outcome = backend.reconcile(&pools, pass, beat);
        for name in pools.iter().map(|pool| &pool.spec.name) {
            let (old, new) = (self.errors.remove(name), outcome.errors.remove(name));
            if let Some(cause) = new.as_ref().filter(|_| new != old) {
                error!("{name}: {cause}");
            }
            self.errors.extend(new.map(|cause| (name.clone(), cause)));
        }
        outcome.changed
    }

    fn synchronise(&mut self) {
        let Some((settings, roles)) = &self.synchronisation else { return };
        let error = run_sync_daemons(settings, roles).err().map(|error| ipvs_error(&error));
        if let Some(cause) = error.as_ref().filter(|_| error != self.sync_error) {
            error!("cannot synchronise connections on {}: {cause}", settings.interface);
        }
        self.sync_error = error;
    }
}

fn ipvs_error(error: &io::Error) -> String {
    if is_errno(error, &[libc::ENOENT]) { "it needs IPVS; load the ip_vs module".into() } else { describe(error) }
}

fn run_sync_daemons(settings: &SyncSettings, roles: &[SyncRole]) -> io::Result<()> {
    let mut ipvs = Ipvs::open()?;
    let running = ipvs.sync_daemons()?;
    for role in [SyncRole::Master, SyncRole::Backup] {
        let found = running.iter().find(|daemon| daemon.role == role);
        let right =
            found.is_some_and(|daemon| daemon.interface == settings.interface && daemon.id == u32::from(settings.id));
        if found.is_some() && !(right && roles.contains(&role)) {
            ipvs.stop_sync(role)?;
        }
        if roles.contains(&role) && !right {
            ipvs.start_sync(role, settings)?;
            info!(
                "connection synchronisation runs on {} as {}",
                settings.interface,
                if role == SyncRole::Master { "master" } else { "backup" }
            );
        }
    }
    Ok(())
}

fn remove(leftovers: &[Leftover], beat: &dyn Fn()) {
    let mut ipvs = (!leftovers.is_empty()).then(Ipvs::open).and_then(Result::ok);
    for leftover in leftovers {
        beat();
        let removed = match (leftover, &mut ipvs) {
            (Leftover::Table(name), _) => Table::open(name).and_then(|mut table| table.delete()),
            (Leftover::Service(key), Some(ipvs)) => ipvs.delete_service(*key),
            (Leftover::SyncDaemon, Some(ipvs)) => {
                ipvs.stop_sync(SyncRole::Master).and(ipvs.stop_sync(SyncRole::Backup))
            }
            (Leftover::Everything, Some(ipvs)) => ipvs.flush(),
            (_, None) => Ok(()),
        };
        removed.unwrap_or_else(|error| warn!("cannot remove an old load-balancing entry: {}", describe(&error)));
    }
}
