//! What the errands and the notifier do to a model host: its kernel, its stored files and its scripts.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::kernel::{BASE, Kernel, Maker};
use super::site::{INTERFACE, SERVERS};
use super::{Context, Sabotage};
use crate::config::{self, Loaded};
use crate::host::{Outcome, Task};
use crate::model::Map;
use crate::model::memory::Memory;
use crate::model::notice::Notice;
use crate::model::record::{Owned, OwnedAddress, Record};
use crate::model::tree::from_json;
use crate::plan::{Accepted, ConfigChange, Inheritance, Snapshot, StoredConfig};
use crate::sys::clock::Moment;
use crate::sys::link::ABSENT;
use crate::sys::netlink::EXCLUSIVE;
use crate::sys::unless;

/// All that outlasts a worker.
#[derive(Default)]
pub struct Host {
    pub kernel: Kernel,
    /// The text of `keepalived.conf`.
    pub file: String,
    pub is_faulty: bool,
    pub failing_servers: [bool; SERVERS],
    /// What scripts were last told, by subject.
    pub told: Map<String, String>,
    record: Record,
    memory: Memory,
    config: Option<Accepted>,
}

fn through_json<T: Serialize + DeserializeOwned>(value: &T) -> T {
    from_json(&serde_json::to_vec(value).unwrap()).unwrap()
}

impl Host {
    pub fn load(&mut self, is_first_start: bool) -> Loaded {
        let loaded = config::load_expanded("/nonexistent/keepalived.conf".as_ref(), &self.file);
        assert!(!loaded.has_errors(), "{:?}", loaded.diagnostics.iter().map(ToString::to_string).collect::<Vec<_>>());
        let vips = loaded.config.instances.iter().flat_map(|spec| &spec.resources.addresses);
        for vip in vips.filter(|_| is_first_start) {
            let found = self.kernel.addresses.get_mut(&(BASE, vip.item.address.prefix));
            if let Some(entry) = found.filter(|entry| entry.maker == Maker::Administrator) {
                entry.maker = Maker::Disputed;
            }
        }
        loaded
    }

    pub fn inheritance(&mut self, sabotage: Sabotage) -> Inheritance {
        let (mut record, mut memory) = (through_json(&self.record), through_json(&self.memory));
        match sabotage {
            Sabotage::NoLedger => record = Record::default(),
            Sabotage::GreedyLedger => {
                let addresses =
                    self.kernel.addresses.keys().map(|&(link, prefix)| OwnedAddress { link, prefix, peer: None });
                record.owned.extend(addresses.map(Owned::Address));
            }
            Sabotage::NoStoredOrders => memory.services.clear(),
            Sabotage::NoStoredNotices => memory.untold.clear(),
            Sabotage::None | Sabotage::NoAdverts => {}
        }
        self.kernel.changes.clear();
        let config = self.config.as_ref().map(|stored| StoredConfig::Resolved(through_json(stored)));
        Inheritance { config, memory, record, kernel: self.kernel.snapshot() }
    }

    pub fn write_record(&mut self, record: Record) {
        self.record = record;
    }

    pub fn store(&mut self, Snapshot { memory, config }: Snapshot) {
        self.memory = memory;
        match config {
            Some(ConfigChange::Replace(accepted)) => self.config = Some(accepted),
            Some(ConfigChange::Remove) => self.config = None,
            None => {}
        }
    }

    /// Each script's first argument names its subject.
    pub fn run_script(&mut self, notice: Notice, context: &Context) {
        let Notice::Script { command, arguments, .. } = notice else { panic!("no site has FIFOs or mail") };
        context.trace(format_args!("    script {:?} {arguments:?}", &command.words[1..]));
        let state = arguments.get(2).unwrap_or_else(|| &command.words[2]);
        self.told.insert(command.words[1].clone(), state.clone());
    }

    pub fn perform(&mut self, task: &Task, now: Moment) -> Outcome {
        if let Task::ReadSetting { path, .. } = task {
            return Outcome::Setting(self.kernel.sysctls.get(path).map_or(0, |sysctl| sysctl.value).to_string());
        }
        match self.change(task, now) {
            Ok(true) => Outcome::Done,
            Ok(false) => Outcome::Needless,
            Err(error) => Outcome::Failed(error.into()),
        }
    }

    fn change(&mut self, task: &Task, now: Moment) -> io::Result<bool> {
        let kernel = &mut self.kernel;
        match task {
            Task::SwapSetting { path, from, to, .. } => {
                assert!(path.contains(INTERFACE), "{path}");
                let sysctl = kernel.sysctls.entry(path.clone()).or_default();
                let is_as_expected = sysctl.value == *from;
                if is_as_expected {
                    sysctl.value = *to;
                }
                Ok(is_as_expected)
            }
            Task::Add(holding) => unless(&[libc::EEXIST], kernel.execute(&holding.addition(EXCLUSIVE, None), now)),
            Task::MakeVmac(link) => kernel.make_vmac(&link.name, link.base, link.mac),
            Task::TuneVmac { .. } => Ok(true),
            Task::DeleteVmac { name, link } => {
                let maker = kernel.remove_link(*link);
                kernel.blame(maker.unwrap_or(Maker::Daemon), format!("link {name}"));
                Ok(maker.is_some())
            }
            Task::Filter(filter) => Ok(kernel.filter.replace(filter.addresses.clone()) != kernel.filter),
            Task::Remove(Owned::Address(address)) => unless(ABSENT, kernel.execute(&address.removal(), now)),
            Task::Remove(Owned::Routing { removal, .. }) => unless(ABSENT, kernel.execute(removal, now)),
            Task::Remove(Owned::Filter(_)) => Ok(kernel.filter.take().is_some()),
            _ => panic!("no site needs {task:?}"),
        }
    }
}
