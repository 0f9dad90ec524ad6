//! The worker's main thread. It turns what happens into events for [`plan::step`], and has the effects
//! carried out. It decides nothing.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use log::warn;
use mio::{Events, Token};

use super::effects::Executor;
use super::heartbeat::{Heartbeat, HeartbeatWriter};
use super::options::Options;
use super::store::Store;
use crate::control::{self, Dump};
use crate::model::Set;
use crate::model::job::Job;
use crate::plan::{self, Asker, Departure, Effect, Event, Launch, Time, World};
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{self, Reactor};
use crate::runtime::stand_in::Post;
use crate::runtime::watchdog::{BEAT, Pulse, Watchdog};
use crate::sys::clock::{Moment, unix_time};
use crate::sys::monitor::Monitor;
use crate::sys::signals::{self, Signals};
use crate::sys::{describe, process};

const SIGNALS: Token = Token(0);
const KERNEL: Token = Token(1);
const DEAD_MAN: Token = Token(2);
/// Of messages and of signals, so that a flood of either cannot hold up the timers.
const MOST_PER_TURN: usize = 1024;
const EFFECTS_PER_HEARTBEAT: usize = 32;
/// A coordinator that is stuck where it waits is found out within this time, even with nothing to do.
const LONGEST_SLEEP: Duration = Duration::from_secs(300);
/// How long a start that has failed waits for its socket to be removed.
const CLOSE_WAIT: Duration = Duration::from_secs(1);

pub struct Coordinator<'a> {
    world: World,
    executor: Executor<'a>,
    /// What `World::new` has asked for.
    first_effects: Vec<Effect>,
    reactor: Reactor<Event>,
    signals: Signals,
    monitor: Monitor,
    watchdog: Watchdog<Job>,
    heartbeats: HeartbeatWriter,
    post: Arc<Post>,
    next_beat: Moment,
    is_watched_closely: bool,
    /// Memory may have been freed since the last beat.
    untrimmed: bool,
    monitor_failures: Throttle,
}

impl<'a> Coordinator<'a> {
    pub fn start(
        options: &'a Options,
        launch: Launch,
        watchdog: Watchdog<Job>,
        heartbeats: HeartbeatWriter,
    ) -> io::Result<Box<Self>> {
        let (events, reactor) = mailbox::channel(Pulse::new())?;
        let signals = Signals::new(&signals::COMMANDS)?;
        let (monitor, kernel) = Monitor::open()?;
        reactor.watch(signals.fd(), SIGNALS)?;
        reactor.watch(monitor.fd(), KERNEL)?;
        let store = Store::of(options);
        let inheritance = store.recover(options, kernel, &watchdog)?;
        heartbeats.send(Heartbeat::Alive);
        let post = Arc::new(Post::new(heartbeats.timer.clone(), reactor.pulse.clone()));
        reactor.watch(post.timer.as_fd().as_raw_fd(), DEAD_MAN)?;
        let executor = Executor::start(options, store, &watchdog, post.clone(), events)?;
        let (world, first_effects) = World::new(launch, inheritance, time());
        Ok(Box::new(Coordinator {
            world,
            executor,
            first_effects,
            reactor,
            signals,
            monitor,
            watchdog,
            heartbeats,
            post,
            next_beat: Moment::now() + BEAT,
            is_watched_closely: false,
            untrimmed: false,
            monitor_failures: Throttle::default(),
        }))
    }

    pub fn run(&mut self) -> Departure {
        let ControlFlow::Break(departure) = self.serve();
        if matches!(departure, Departure::InvalidConfig { .. } | Departure::CannotStart { .. }) {
            self.close_control();
        }
        self.heartbeats.send(Heartbeat::WatchClosely);
        departure
    }

    fn serve(&mut self) -> ControlFlow<Departure, std::convert::Infallible> {
        let first_effects = std::mem::take(&mut self.first_effects);
        self.carry_out(first_effects)?;
        let mut ready = Events::with_capacity(4);
        loop {
            for event in self.gather() {
                let effects = plan::step(&mut self.world, event, time());
                self.carry_out(effects)?;
            }
            let deadline =
                if self.monitor.has_unread() { Moment(0) } else { self.world.deadline().min(self.next_beat) };
            let now = self.reactor.wait(&mut ready, deadline);
            if ready.iter().any(|event| event.token() == DEAD_MAN) {
                self.next_beat = now;
            }
        }
    }

    /// The kernel is read after the mailbox and goes first, so no message is ahead of what the kernel had done.
    fn gather(&mut self) -> Vec<Event> {
        let mut events: Vec<Event> = std::iter::from_fn(|| self.reactor.take()).take(MOST_PER_TURN).collect();
        self.untrimmed |= !events.is_empty();
        let now = Moment::now();
        match self.monitor.read() {
            Ok(changes) if changes.is_empty() => {}
            Ok(changes) => events.insert(0, Event::Kernel(changes)),
            Err(error) => {
                if let Some(more) = self.monitor_failures.admit(now) {
                    warn!("cannot read the links and addresses, and will try again: {}{more}", describe(&error));
                }
            }
        }
        // However many of one signal are waiting, it is acted on once.
        let signals: Set<i32> = std::iter::from_fn(|| self.signals.take()).take(MOST_PER_TURN).collect();
        events.extend(signals.into_iter().map(meaning_of));
        if now >= self.next_beat {
            events.push(self.beat(now));
        }
        // Whatever has to be tried again at a beat has begun with an event.
        if events.iter().any(|event| !matches!(event, Event::Beat(_))) {
            self.next_beat = self.next_beat.min(now + BEAT);
        }
        events.push(Event::Tick);
        events
    }

    fn beat(&mut self, now: Moment) -> Event {
        let overdue = self.watchdog.look(now);
        // The watchdog also lists a job whose timer merely falls in this second.
        let is_any_late = overdue.iter().any(|job| job.since.seconds() < now.seconds());
        let may_sleep = self.post.take_cover() && !is_any_late && !self.untrimmed;
        self.next_beat = now + if may_sleep { LONGEST_SLEEP } else { BEAT };
        self.post.timer.put_off();
        if std::mem::replace(&mut self.is_watched_closely, is_any_late) != is_any_late {
            self.heartbeats.send(if is_any_late { Heartbeat::WatchClosely } else { Heartbeat::Alive });
        }
        if std::mem::take(&mut self.untrimmed) {
            process::trim_heap();
        }
        Event::Beat(overdue)
    }

    fn carry_out(&mut self, effects: Vec<Effect>) -> ControlFlow<Departure> {
        for (count, effect) in (1..).zip(effects) {
            // A slow processor may take many seconds to start a thousand checkers.
            if count % EFFECTS_PER_HEARTBEAT == 0 {
                self.post.timer.put_off();
            }
            self.executor.carry_out(effect, &self.monitor, &self.heartbeats)?;
        }
        ControlFlow::Continue(())
    }

    fn close_control(&mut self) {
        _ = self.carry_out(vec![Effect::Control(control::Command::Close)]);
        let deadline = Moment::now() + CLOSE_WAIT;
        while !matches!(self.reactor.take_by(deadline), None | Some(Event::Control(control::Event::Closed))) {}
    }
}

fn time() -> Time {
    Time { now: Moment::now(), unix: unix_time() }
}

fn meaning_of(signal: i32) -> Event {
    match signal {
        libc::SIGHUP => Event::Reload,
        libc::SIGUSR1 => Event::Dump(Asker::Dump(Dump::Data)),
        libc::SIGUSR2 => Event::Dump(Asker::Dump(Dump::Stats)),
        signals::JSON | signals::JSON_OF_MUSL => Event::Dump(Asker::Dump(Dump::Json)),
        signals::STATS_CLEAR => Event::Dump(Asker::ClearingDump),
        _ => Event::Stop,
    }
}
