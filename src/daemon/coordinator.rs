//! The worker's main thread: signals, reloads, and everything that joins the other threads.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use log::{error, info, warn};
use mio::{Events, Token};

use super::host::Host;
use super::ledger::Ledger;
use super::network::Network;
use super::options::Options;
use super::routers::Routers;
use super::services::{Prepared, Services, Setting};
use super::state::Memory;
use super::supervisor::{EXIT_HUNG, EXIT_RESTART, Start, Word};
use super::trackers::Trackers;
use crate::check::thread::Change;
use crate::config::{self, Loaded};
use crate::control::dump::Dump;
use crate::control::server::{self, Notice};
use crate::model::config::{Config, Global, Hook, Shape, VirtualServer};
use crate::model::protocol::Request;
use crate::model::script::Exit;
use crate::notify::scripts::Job;
use crate::notify::{News, Notifier};
use crate::runtime::mailbox::{self, Mailbox, Reactor, Receipt};
use crate::runtime::watchdog::{BEAT, Watchdog};
use crate::sys::clock::{Moment, unix_time};
use crate::sys::signals::{self, Signals};
use crate::sys::{describe, files, process};
use crate::vrrp::router::Report;
use crate::vrrp::thread::Ending;

const SIGNALS: Token = Token(0);
const NETWORK: Token = Token(1);
const FILES: Token = Token(2);
/// The longest that a stop waits for the kernel to be cleaned.
const STOP_WAIT: Duration = Duration::from_secs(30);

pub enum Input {
    Routers(Vec<Report>),
    Pool(Arc<VirtualServer>, Change),
    /// A `vrrp_script` has ended.
    Tracked(String, Exit),
    /// The writer has removed these ledger entries.
    Swept(Vec<String>),
    Request(Request, Receipt),
    /// Every thread has taken up the first configuration.
    Started,
    /// The binary on disk has checked the configuration, for a restart.
    Vetted(Exit, Receipt),
    /// No notify script is waiting, so the restart can go ahead.
    Quiet(Receipt),
}

/// The ways out of the coordinator, which its parts share.
pub struct Outlets {
    pub own: Mailbox<Input>,
    pub watchdog: Watchdog,
    pub notifier: Notifier,
    pub control: Mailbox<Notice>,
}

impl Outlets {
    /// Logs a change, and keeps it for `keepalivedctl events`.
    pub fn event(&mut self, subject: &str, text: &str) {
        info!("{subject}: {text}");
        self.control.offer(|| Notice::Event { time: unix_time(), subject: subject.to_owned(), text: text.to_owned() });
    }

    pub fn scripts(&mut self) -> Option<&Mailbox<Job>> {
        self.notifier.scripts(&mut self.watchdog)
    }
}

pub struct Coordinator<'a> {
    pub(super) options: &'a Options,
    pub(super) program: PathBuf,
    pub(super) config: Arc<Config>,
    pub(super) outlets: Outlets,
    pub(super) routers: Routers,
    pub(super) services: Services,
    pub(super) started_at: u64,
    /// Accepted and refused.
    pub(super) reloads: [u64; 2],
    /// Set when the loop should end, to the exit status.
    pub(super) leaving: Option<u8>,
    /// Of the running configuration's files.
    pub(super) shape: Shape,
    reactor: Reactor<Input>,
    signals: Signals,
    network: Network,
    ledger: Ledger,
    host: Host,
    trackers: Trackers,
    next_beat: Moment,
    /// The stored state is out of date, and may be written again at `next_save`.
    unsaved: bool,
    next_save: Moment,
    untrimmed: bool,
    /// Load balancing could not be set up at this start, so `apply` leaves it alone once.
    frozen_balancer: bool,
}

impl<'a> Coordinator<'a> {
    pub fn start(
        options: &'a Options,
        program: PathBuf,
        start: Start,
        loaded: Loaded,
    ) -> Result<Box<Coordinator<'a>>, String> {
        let mut coordinator =
            Coordinator::new(options, program).map_err(|error| format!("cannot start: {}", describe(&error)))?;
        let mut memory = Memory::load(&options.run_file("state"));
        memory.keep_for(start);
        let global = &loaded.config.global;
        if start == Start::First {
            coordinator.run_hook("startup_script", &global.startup, global);
            coordinator.routers.delayed_until =
                (!global.startup_delay.is_zero()).then(|| Moment::now() + global.startup_delay);
        }
        let prepared = coordinator.services.prepare(&loaded.config).or_else(|cause| {
            if start == Start::First {
                return Err(cause);
            }
            // The addresses matter more than a file or module that has gone since the first start.
            error!("{cause}; load balancing stays as it is until a reload succeeds");
            coordinator.frozen_balancer = true;
            Ok(coordinator.services.unchanged())
        })?;
        memory
            .instances
            .iter()
            .filter(|entry| entry.1.yielded)
            .for_each(|(name, _)| warn!("{name}: still yielded by the operator; see 'keepalivedctl resume'"));
        let own = coordinator.outlets.own.clone();
        coordinator.apply(loaded, prepared, Some((start, memory)), &Receipt::new(move |_| own.send(Input::Started)));
        Ok(coordinator)
    }

    fn new(options: &'a Options, program: PathBuf) -> std::io::Result<Box<Coordinator<'a>>> {
        let (own, reactor) = mailbox::channel("coordinator")?;
        let (signals, network, mut watchdog) =
            (Signals::new(&signals::COMMANDS)?, Network::open()?, Watchdog::default());
        reactor.watch(signals.fd(), SIGNALS)?;
        reactor.watch(network.fd(), NETWORK)?;
        let control = server::spawn(&mut watchdog, options, own.clone())?;
        Ok(Box::new(Coordinator {
            options,
            program,
            config: Arc::default(),
            outlets: Outlets { own, watchdog, notifier: Notifier::default(), control },
            routers: Routers::default(),
            services: Services::default(),
            started_at: unix_time(),
            reloads: [0; 2],
            leaving: None,
            shape: Shape::default(),
            reactor,
            signals,
            network,
            ledger: Ledger::open(options.run_file("ledger")),
            host: Host::default(),
            trackers: Trackers::default(),
            next_beat: Moment::now() + BEAT,
            unsaved: false,
            next_save: Moment(0),
            untrimmed: false,
            frozen_balancer: false,
        }))
    }

    /// Makes `loaded` the running configuration. A start and a reload differ only in `beginning`.
    pub(super) fn apply(
        &mut self,
        loaded: Loaded,
        prepared: Prepared,
        beginning: Option<(Start, Memory)>,
        receipt: &Receipt,
    ) {
        Word::Alive.tell();
        let Loaded { mut config, expanded, shape, .. } = loaded;
        self.shape = shape;
        super::changes::share_unchanged(&mut config, &self.config);
        let (old, config) = (std::mem::replace(&mut self.config, Arc::new(config)), self.config.clone());
        let (first, starting) = (matches!(beginning, Some((Start::First, _))), beginning.is_some());
        let memory = beginning.map(|beginning| beginning.1).unwrap_or_default();
        self.apply_globals(&old, &config);
        let now = Moment::now();
        self.trackers.configure(&config, starting.then_some(&memory.trackers), first, now);
        self.trackers.watch_files(&self.reactor, FILES);
        self.trackers.read_files(&mut self.outlets, now);
        self.trackers.on_timer(&mut self.outlets, now);
        self.host.extra_sysctls = self.services.choose(&config, &prepared);
        self.routers.configure(&config, memory.instances, &mut self.outlets);
        let pending = self.network.read();
        self.reconcile(receipt);
        self.follow_network(pending);
        let flush = first && config.global.balancer.flush_at_start;
        let setting =
            Setting { memory: memory.services, flush, picture: &self.network.picture, ledger: &mut self.ledger };
        if !std::mem::take(&mut self.frozen_balancer) {
            self.services.configure(&config, prepared, setting, &mut self.outlets, receipt);
        }
        self.services.follow_states(&config, |name| self.routers.state_of(name));
        if !starting && config.global.fifo_states_on_reload {
            self.routers.tell_all(News::Unchanged, "", &mut self.outlets);
        }
        let copy = self.options.run_file("config");
        files::replace(&copy, expanded.as_bytes())
            .unwrap_or_else(|error| warn!("cannot write {}: {}", copy.display(), describe(&error)));
        (self.unsaved, self.untrimmed) = (true, true);
    }

    fn apply_globals(&mut self, old: &Config, config: &Arc<Config>) {
        let global = &config.global;
        if self.options.dump {
            format!("{:#}", config::json::config(config)).lines().for_each(|line| info!("{line}"));
        }
        if global.no_swap != old.global.no_swap {
            process::lock_memory(global.no_swap).unwrap_or_else(|error| {
                warn!("cannot keep the daemon out of swap: {}; it needs CAP_IPC_LOCK", describe(&error))
            });
        }
        if global.metrics != old.global.metrics {
            self.outlets.control.send(Notice::Metrics(global.metrics));
        }
        self.outlets.notifier.configure(config, &mut self.outlets.watchdog);
        let mut resources = config.instances.iter().map(|spec| &spec.resources).chain([&config.statics]);
        self.network
            .watch_routing(resources.any(|resources| !resources.routes.is_empty() || !resources.rules.is_empty()));
    }

    fn reconcile(&mut self, receipt: &Receipt) {
        self.routers.place(self.host.reconcile(&self.config, &mut self.network, &mut self.ledger));
        self.refresh(receipt);
    }

    pub(super) fn refresh(&mut self, receipt: &Receipt) {
        self.trackers.changed = false;
        self.routers.refresh(&self.trackers, &self.network.picture, &mut self.outlets, receipt);
        self.unsaved = true;
    }

    /// Returns the exit status.
    pub fn run(mut self: Box<Self>) -> u8 {
        let mut events = Events::with_capacity(8);
        loop {
            let now = self.reactor.wait(&mut events, self.deadline());
            let ready = |token: Token| events.iter().any(|event| event.token() == token);
            if ready(NETWORK) || self.network.unread {
                let changes = self.network.read();
                self.follow_network(changes);
            }
            if ready(FILES) {
                self.trackers.read_files(&mut self.outlets, now);
            }
            self.take_inputs(now);
            if ready(SIGNALS) {
                self.take_signals();
            }
            match self.leaving {
                Some(EXIT_RESTART) => return self.hand_over(),
                Some(0) => return self.stop(),
                Some(status) => return status,
                None => self.fire_timers(Moment::now()),
            }
        }
    }

    fn deadline(&self) -> Moment {
        let save = self.unsaved.then_some(self.next_save);
        let others = [save, self.routers.delayed_until, self.network.unread.then_some(Moment(0))];
        others.into_iter().flatten().fold(self.next_beat.min(self.trackers.deadline()), Moment::min)
    }

    fn take_inputs(&mut self, now: Moment) {
        let mut reported = false;
        for _ in 0..1024 {
            match self.reactor.take() {
                Some(Input::Routers(reports)) => {
                    self.routers.take_reports(reports, &mut self.outlets);
                    reported = true;
                }
                Some(Input::Pool(spec, change)) => {
                    self.unsaved |= self.services.take_change(
                        &spec,
                        change,
                        self.config.global.notify_initial_up,
                        &mut self.outlets,
                    );
                }
                Some(Input::Tracked(name, exit)) => self.trackers.script_ended(name, exit, &mut self.outlets, now),
                Some(Input::Swept(names)) => self.services.swept(&names, &mut self.ledger),
                Some(Input::Request(request, receipt)) => self.serve(request, &receipt),
                Some(Input::Vetted(exit, receipt)) => self.restart_if_sound(&exit, &receipt),
                Some(Input::Quiet(_answered)) => _ = self.leaving.get_or_insert(EXIT_RESTART),
                Some(Input::Started) => self.announce_readiness(),
                None => break,
            }
        }
        if reported {
            self.refresh(&Receipt::default());
            self.services.follow_states(&self.config, |name| self.routers.state_of(name));
        }
    }

    fn announce_readiness(&mut self) {
        if !self.options.foreground {
            _ = process::detach_stdio(self.options.log.console);
        }
        self.outlets.event("daemon", "running");
        Word::Ready.tell();
    }

    /// However many of one signal are waiting, it is acted on once.
    fn take_signals(&mut self) {
        let pending: HashSet<i32> = std::iter::from_fn(|| self.signals.take()).take(4096).collect();
        if pending.contains(&libc::SIGTERM) || pending.contains(&libc::SIGINT) {
            self.leaving = Some(0);
            return;
        }
        for signal in pending {
            let dump = match signal {
                libc::SIGHUP => {
                    self.serve(Request::Reload { dry_run: false }, &Receipt::default());
                    continue;
                }
                libc::SIGUSR1 => Dump::Data,
                signals::JSON => Dump::Json,
                _ => Dump::Stats,
            };
            let control = self.outlets.control.clone();
            self.survey(
                signal == signals::STATS_CLEAR,
                &Receipt::new(move |parts| control.send(Notice::Dump(dump, parts))),
            );
        }
    }

    fn follow_network(&mut self, changes: super::network::Changes) {
        let named =
            |name: &String| self.config.interfaces.contains(name) || *name == self.config.global.default_interface;
        let is_vmac = |name: &String| {
            self.config.instances.iter().any(|spec| spec.vmac.as_ref().is_some_and(|vmac| vmac.name == *name))
        };
        let links = changes.links.iter().any(|name| named(name) || is_vmac(name));
        // A VIP comes and goes with its master, and changes no plan unless it may be the host's own.
        let addresses = changes
            .addresses
            .iter()
            .any(|(address, _)| self.host.floating.get(&(address.link, address.prefix)) != Some(&false));
        if links || addresses || changes.reread {
            self.reconcile(&Receipt::default());
        } else if changes.routing_removed || !changes.addresses.is_empty() {
            self.host.keep_statics(&mut self.network);
        }
        // The kernel drops routes without a word when their link or source address goes.
        if links || changes.reread || changes.routing_removed || !changes.addresses.is_empty() {
            let lost = changes
                .addresses
                .iter()
                .filter(|change| !change.1)
                .map(|(address, _)| (address.link, address.prefix.ip))
                .collect();
            self.routers.disturb(lost, changes.reread);
            self.services.follow_addresses(&self.network.picture, &mut self.outlets);
        }
    }

    fn fire_timers(&mut self, now: Moment) {
        self.trackers.on_timer(&mut self.outlets, now);
        if now >= self.next_beat {
            self.beat(now);
        }
        if self.routers.delayed_until.take_if(|end| *end <= now).is_some() || self.trackers.changed {
            self.refresh(&Receipt::default());
        }
        if self.unsaved && now >= self.next_save {
            self.save();
        }
    }

    fn beat(&mut self, now: Moment) {
        self.next_beat = now + BEAT;
        Word::Alive.tell();
        if let Some(thread) = self.outlets.watchdog.look(now) {
            error!("the thread '{thread}' has hung, so the worker is ending");
            log::logger().flush();
            std::process::exit(EXIT_HUNG.into());
        }
        self.outlets.notifier.flush();
        self.trackers.read_files(&mut self.outlets, now);
        self.host.keep_guard(&self.config, false);
        let changes = self.network.read();
        self.follow_network(changes);
        if self.routers.needs_another_try() {
            self.reconcile(&Receipt::default());
        }
        if self.services.incomplete {
            let setting = Setting {
                memory: Default::default(),
                flush: false,
                picture: &self.network.picture,
                ledger: &mut self.ledger,
            };
            self.services.configure(
                &self.config,
                self.services.unchanged(),
                setting,
                &mut self.outlets,
                &Receipt::default(),
            );
        }
        if std::mem::take(&mut self.untrimmed) {
            process::trim_heap();
        }
    }

    /// Writing takes at most a twentieth of the time, however much is changing.
    pub(super) fn save(&mut self) {
        let began = Moment::now();
        let memory = Memory {
            instances: self.routers.memory(),
            services: self.services.memory(),
            trackers: self.trackers.memory(),
        };
        memory.save(&self.options.run_file("state"));
        (self.unsaved, self.untrimmed, self.next_save) = (false, true, began + (Moment::now() - began) * 20);
    }

    /// Runs a start-up or shutdown script to its end.
    fn run_hook(&mut self, keyword: &'static str, hook: &Hook, global: &Global) {
        let Some((command, scripts)) =
            hook.command.clone().and_then(|command| Some((command, self.outlets.scripts()?)))
        else {
            return;
        };
        scripts.send(Job::settings(global));
        Receipt::wait(hook.timeout + BEAT, |receipt| {
            let done = Box::new(move |exit| {
                if exit != Exit::Status(0) {
                    warn!("{keyword} {exit}");
                }
                drop(receipt);
            });
            scripts.send(Job::Run { command, timeout: hook.timeout, done });
        });
    }

    /// The addresses go first, so that the peer takes over while the scripts run.
    fn stop(&mut self) -> u8 {
        Word::Stopping.tell();
        self.outlets.event("daemon", "stopping");
        let (options, config) = (self.options, self.config.clone());
        Receipt::wait(STOP_WAIT, |receipt| {
            self.routers.end(if options.keep_vrrp { Ending::Keep } else { Ending::Release }, &receipt)
        });
        self.routers.tell_all(|_| News::Stopped, "the daemon is stopping", &mut self.outlets);
        let flush = config.global.balancer.flush_at_stop;
        Receipt::wait(STOP_WAIT, |receipt| {
            self.services.end(options.keep_lvs, flush, &self.ledger, &mut self.outlets, &receipt)
        });
        while let Some(input) = self.reactor.take() {
            if let Input::Swept(names) = input {
                self.services.swept(&names, &mut self.ledger);
            }
        }
        if !options.keep_vrrp {
            self.host.release(&mut self.network, &mut self.ledger);
        }
        self.save();
        self.outlets.notifier.finish();
        self.run_hook("shutdown_script", &config.global.shutdown, &config.global);
        self.outlets.notifier.close(true);
        _ = std::fs::remove_file(options.run_file("config"));
        Receipt::wait(BEAT, |receipt| self.outlets.control.send(Notice::Close(receipt)));
        info!("stopped");
        0
    }

    /// Leaves the kernel as it is. Adverts go on until the last moment.
    fn hand_over(&mut self) -> u8 {
        Word::Stopping.tell();
        self.outlets.event("daemon", "restarting");
        self.outlets.notifier.finish();
        self.outlets.notifier.close(false);
        Receipt::wait(BEAT, |receipt| self.outlets.control.send(Notice::Close(receipt)));
        log::logger().flush();
        Receipt::wait(BEAT, |receipt| self.routers.end(Ending::HandOver, &receipt));
        // Whatever changed meanwhile is stored as not yet notified, and the next worker does that.
        while let Some(input) = self.reactor.take() {
            if let Input::Routers(reports) = input {
                self.routers.take_reports(
                    reports.into_iter().map(|report| Report { settled: false, ..report }).collect(),
                    &mut self.outlets,
                );
            }
        }
        self.save();
        // Nothing is dropped or flushed, because each millisecond here is one without adverts.
        std::process::exit(EXIT_RESTART.into())
    }
}
