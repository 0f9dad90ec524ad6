//! Carries out the plan's effects. Whatever may block goes to another thread.

use std::io;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::sync::Arc;

use log::{info, log, warn};

use super::errands::Errands;
use super::heartbeat::{Heartbeat, HeartbeatWriter};
use super::options::Options;
use super::run_files::RunFiles;
use super::store::Store;
use super::threads::Threads;
use crate::config;
use crate::control::{self, SocketPaths};
use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::protocol;
use crate::model::script::Run;
use crate::notify::Notifier;
use crate::plan::{Caller, Departure, Effect, Event};
use crate::runtime::mailbox::Sender;
use crate::runtime::stand_in::Post;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::unix_time;
use crate::sys::monitor::Monitor;
use crate::sys::{describe, process, spawn};
use crate::track::reload_timer::Schedule;

pub struct Executor<'a> {
    options: &'a Options,
    watchdog: Watchdog<Job>,
    threads: Threads,
    errands: Errands<'a>,
    notifier: Notifier,
    control: Sender<control::Command>,
    tracker_scripts: Sender<Run>,
    hook_scripts: Sender<Run>,
    memory_is_locked: bool,
    metrics: Option<SocketAddr>,
    /// The process's name at its start.
    plain_name: String,
}

impl<'a> Executor<'a> {
    pub fn start(
        options: &'a Options,
        store: Store,
        watchdog: &Watchdog<Job>,
        post: Arc<Post>,
        events: Sender<Event>,
    ) -> io::Result<Self> {
        let files = RunFiles::of(options);
        let paths = SocketPaths {
            own: files.socket(),
            chosen: options.socket.clone(),
            fallback: files.shared_path("other.sock"),
        };
        let notifier = Notifier::new(watchdog, events.wrapping(Event::Notify));
        let scripts_of =
            |caller| notifier.scripts().client(events.wrapping(move |end| Event::ScriptEnded(caller, end)));
        Ok(Executor {
            options,
            watchdog: watchdog.clone(),
            control: control::spawn(watchdog, paths, events.wrapping(Event::Control))?,
            threads: Threads::new(
                watchdog.clone(),
                post,
                events.clone(),
                notifier.scripts().clone(),
                options.identity.net_namespace_ipvs.clone(),
            ),
            errands: Errands::new(options, store, watchdog.clone(), events.clone()),
            tracker_scripts: scripts_of(Caller::Tracker),
            hook_scripts: scripts_of(Caller::Hook),
            notifier,
            memory_is_locked: false,
            metrics: None,
            plain_name: nix::sys::prctl::get_name().unwrap_or_default().to_string_lossy().into_owned(),
        })
    }

    pub fn carry_out(
        &mut self,
        effect: Effect,
        monitor: &Monitor,
        heartbeats: &HeartbeatWriter,
    ) -> ControlFlow<Departure> {
        match effect {
            Effect::Log(level, line) => log!(level, "{line}"),
            Effect::Event { level, subject, text } => {
                log!(level, "{subject}: {text}");
                self.control.offer(|| control::Command::Publish(protocol::Event { subject, text, time: unix_time() }));
            }
            Effect::Vrrp(interface, command) => self.threads.tell_vrrp(interface, command),
            Effect::Bfd(command) => self.threads.tell_bfd(command),
            Effect::Snmp(command) => self.threads.tell_snmp(command),
            Effect::StartChecker(start) => self.threads.start_checker(*start),
            Effect::Checker(id, command) => self.threads.tell_checker(id, command),
            Effect::Writer(command) => self.threads.tell_writer(command),
            Effect::Track(command) => self.threads.tell_tracker(command),
            Effect::Notify(command) => self.notifier.obey(command),
            Effect::Control(command) => self.control.send(command),
            Effect::Run(Caller::Tracker, run) => self.tracker_scripts.send(run),
            Effect::Run(Caller::Hook, run) => self.hook_scripts.send(run),
            Effect::Work(job, tasks) => self.errands.work(job, tasks),
            Effect::Load(attempt, reload) => self.errands.load(attempt, reload),
            Effect::SetUp { attempt, config, running } => self.errands.set_up(attempt, config, running),
            Effect::Record(record) => self.errands.record(record),
            Effect::Store(snapshot) => self.errands.store(*snapshot),
            Effect::Configure(config) => {
                heartbeats.send(Heartbeat::Running);
                self.configure(&config);
            }
            Effect::WatchRouting(watch) => monitor.watch_routing(watch),
            Effect::Ready => {
                if !self.options.foreground {
                    _ = process::detach_stdio(self.options.log.console);
                }
                heartbeats.send(Heartbeat::Ready);
            }
            Effect::Reloaded => heartbeats.send(Heartbeat::Reloaded),
            Effect::FlushLog => log::logger().flush(),
            Effect::Depart(departure) => return ControlFlow::Break(departure),
        }
        ControlFlow::Continue(())
    }

    fn configure(&mut self, config: &Config) {
        process::set_name(worker_name(config).unwrap_or(&self.plain_name));
        match self.options.umask.or(config.global.process.umask) {
            Some(mask) => process::set_umask(mask),
            None => spawn::set_umask_of_children(spawn::USUAL_UMASK),
        }
        super::worker_pids::write(self.options, Some(config), &self.watchdog);
        let files = &config.global.files;
        self.threads.schedule_reloads(
            files.reload_time_file.clone().map(|file| Schedule { file, repeats: files.reload_repeat }),
        );
        if self.options.dump {
            for line in format!("{:#}", config::json::config(config)).lines() {
                info!("{line}");
            }
        }
        if config.global.no_swap != self.memory_is_locked {
            self.memory_is_locked = config.global.no_swap;
            if let Err(error) = process::lock_memory(self.memory_is_locked) {
                warn!("cannot keep the daemon out of swap: {}; it needs CAP_IPC_LOCK", describe(&error));
            }
        }
        if config.global.metrics != self.metrics {
            self.metrics = config.global.metrics;
            self.control.send(control::Command::Metrics(self.metrics));
        }
    }
}

/// The one worker stands for up to three of keepalived's processes, and is named as the first that has work.
fn worker_name(config: &Config) -> Option<&String> {
    let names = &config.global.process;
    if !config.instances.is_empty() {
        names.vrrp_process_name.as_ref()
    } else if !config.servers.is_empty() {
        names.checker_process_name.as_ref()
    } else {
        names.bfd_process_name.as_ref()
    }
}
