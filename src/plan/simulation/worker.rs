//! One worker process: the real [`World`], and stand-ins for its threads. What a thread is told waits a
//! random time in that thread's lane, and is lost if the worker ends first.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::Context;
use super::balancer::{Checkers, Sent, Writer};
use super::errands::Host;
use super::routers::Thread;
use crate::host::Outcome;
use crate::lvs::Chosen;
use crate::model::Map;
use crate::model::job::Job;
use crate::model::script::{Ended, Exit, Run};
use crate::plan::{self, Departure, Effect, Event, Launch, Prepared, Start, Stored, Time, World};
use crate::runtime::mailbox::Sender;
use crate::runtime::watchdog::{BEAT, Overdue};
use crate::sys::clock::Moment;
use crate::{control, lvs, notify, track, vrrp};

/// What the world outside the worker gets to know.
pub enum Outward {
    Running,
    Ready,
    Reloaded,
    Reply(control::Reply),
    Departed(Departure),
    Crashed,
}

struct Waiting {
    job: Job,
    since: Moment,
    effect: Effect,
}

pub struct Worker {
    world: World,
    inbox: Vec<Event>,
    /// When the coordinator gets to its inbox.
    wake_at: Moment,
    next_beat: Moment,
    /// By the time at which each is done, and then by arrival.
    waiting: BTreeMap<(Moment, u64), Waiting>,
    arrivals: u64,
    lanes: Map<Job, Moment>,
    /// A thread that is ending may overlap the next of its interface, which is the last here.
    vrrp: Vec<Thread>,
    vrrp_has_mailbox: bool,
    from_vrrp: Arc<Mutex<Vec<vrrp::Event>>>,
    checkers: Checkers,
    writer: Writer,
    tracked_file: Option<std::path::PathBuf>,
    /// It crashes instead of carrying out this many more effects.
    pub fuse: Option<u32>,
    pub outward: Vec<Outward>,
}

fn time(now: Moment) -> Time {
    Time { now, unix: now.seconds() }
}

impl Worker {
    pub fn start(launch: Launch, host: &mut Host, context: &mut Context) -> Worker {
        let (world, effects) = World::new(launch, host.inheritance(context.sabotage), time(context.now));
        let mut worker = Worker {
            world,
            inbox: vec![Event::Control(control::Event::Opened)],
            wake_at: context.now,
            next_beat: context.now + BEAT,
            waiting: BTreeMap::new(),
            arrivals: 0,
            lanes: Map::default(),
            vrrp: Vec::new(),
            vrrp_has_mailbox: false,
            from_vrrp: Arc::default(),
            checkers: Checkers::default(),
            writer: Writer::default(),
            tracked_file: None,
            fuse: None,
            outward: Vec::new(),
        };
        worker.carry_out(effects, host, context);
        worker
    }

    /// Whether no thread has anything left to do.
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.inbox.is_empty()
    }

    pub fn post(&mut self, event: Event, context: &mut Context) {
        self.inbox.push(event);
        self.wake(context);
    }

    pub fn wake(&mut self, context: &mut Context) {
        if self.wake_at == Moment::NEVER {
            let longest = if context.random.chance(5) { 30 } else { 1 };
            self.wake_at = context.within_ms(longest);
        }
    }

    pub fn report_file(&mut self, host: &Host, context: &mut Context) {
        if let Some(path) = self.tracked_file.clone() {
            self.post(Event::Track(track::Event::File { path, number: Ok(host.is_faulty.into()) }), context);
        }
    }

    pub fn receive(&mut self, packet: &[u8], host: &mut Host, now: Moment) {
        if let Some(thread) = self.vrrp.last_mut() {
            thread.turn(Some(packet), None, &mut host.kernel, now);
        }
    }

    pub fn deadline(&self) -> Moment {
        let lanes = self.waiting.first_key_value().map(|((due, _), _)| *due);
        let unheard = (!self.from_vrrp.lock().unwrap().is_empty()).then_some(Moment(0));
        let threads = self.vrrp.iter().map(Thread::deadline).chain(lanes).chain(unheard);
        threads.fold(self.wake_at.min(self.next_beat).min(self.world.deadline()), Moment::min)
    }

    /// Lets one thread have its turn.
    pub fn step(&mut self, host: &mut Host, context: &mut Context) {
        let now = context.now;
        if let Some(thread) = self.vrrp.iter_mut().find(|thread| thread.deadline() <= now) {
            thread.turn(None, None, &mut host.kernel, now);
        } else if let Some(first) = self.waiting.first_entry().filter(|first| first.key().0 <= now) {
            let effect = first.remove().effect;
            self.complete(effect, host, context);
        } else if self.wake_at.min(self.next_beat).min(self.world.deadline()) <= now {
            self.coordinate(host, context);
        }
        self.vrrp.retain(|thread| !thread.has_ended());
        let reports = std::mem::take(&mut *self.from_vrrp.lock().unwrap());
        for event in reports {
            self.post(Event::Vrrp(event), context);
        }
    }

    fn coordinate(&mut self, host: &mut Host, context: &mut Context) {
        self.wake_at = Moment::NEVER;
        let mut events = vec![Event::Kernel(std::mem::take(&mut host.kernel.changes))];
        events.append(&mut self.inbox);
        if self.next_beat <= context.now {
            self.next_beat = context.now + BEAT;
            events.push(Event::Beat(self.overdue(context.now)));
            let sent = self.checkers.probe(host.failing_servers.map(|is_failing| !is_failing));
            self.pass_on(sent, context);
        }
        events.push(Event::Tick);
        for event in events {
            let effects = plan::step(&mut self.world, event, time(context.now));
            self.carry_out(effects, host, context);
        }
    }

    fn overdue(&self, now: Moment) -> Vec<Overdue<Job>> {
        let late = self.waiting.values().filter(|waiting| now - waiting.since >= BEAT);
        let looks = |since: Moment| 1 + (now - since).div_duration_f64(BEAT) as u32;
        late.map(|waiting| Overdue { job: waiting.job.clone(), since: waiting.since, looks: looks(waiting.since) })
            .collect()
    }

    fn carry_out(&mut self, effects: Vec<Effect>, host: &mut Host, context: &mut Context) {
        for effect in effects {
            match &mut self.fuse {
                Some(0) => return self.outward.push(Outward::Crashed),
                Some(left) => *left -= 1,
                None => {}
            }
            match effect {
                Effect::Log(_, line) if line.contains(".conf:") => {}
                Effect::Log(_, line) => context.trace(format_args!("    {line}")),
                Effect::Event { subject, text, .. } => context.trace(format_args!("    {subject}: {text}")),
                Effect::Record(record) => {
                    host.write_record(record);
                    self.post(Event::Recorded(Ok(())), context);
                }
                Effect::Ready => self.outward.push(Outward::Ready),
                Effect::Reloaded => self.outward.push(Outward::Reloaded),
                Effect::Depart(departure) => self.outward.push(Outward::Departed(departure)),
                Effect::Control(control::Command::Reply(_, reply)) => self.outward.push(Outward::Reply(reply)),
                Effect::Configure(_) => self.outward.push(Outward::Running),
                Effect::WatchRouting(_) | Effect::FlushLog => {}
                effect => self.enqueue(effect, context),
            }
        }
    }

    fn enqueue(&mut self, effect: Effect, context: &mut Context) {
        // Each with its usual longest time in milliseconds, and whether it can stall.
        let (job, longest, can_stall) = match &effect {
            Effect::Vrrp(interface, _) => (Job::Vrrp(interface.clone()), 1, false),
            Effect::StartChecker(_) | Effect::Checker(..) => (Job::Checker(String::new()), 1, false),
            Effect::Writer(_) => (Job::Writer, 3, true),
            Effect::Notify(notify::Command::Deliver(..)) => (Job::Scripts, 100, false),
            Effect::Notify(_) | Effect::Run(..) => (Job::Scripts, 1, false),
            Effect::Work(job, _) => (job.clone(), 10, true),
            Effect::Load(..) => (Job::Configuration, 10, true),
            Effect::SetUp { .. } => (Job::Balancer, 10, true),
            Effect::Store(_) => (Job::Store, 2, false),
            _ => (Job::Control, 1, false),
        };
        let is_stall = can_stall && context.is_stormy && context.random.chance(1);
        let delay = context.random.up_to(Duration::from_millis(if is_stall { 12_000 } else { longest }));
        let lane = self.lanes.entry(job.clone()).or_default();
        *lane = (*lane).max(context.now + delay);
        self.arrivals += 1;
        self.waiting.insert((*lane, self.arrivals), Waiting { job, since: context.now, effect });
    }

    fn complete(&mut self, effect: Effect, host: &mut Host, context: &mut Context) {
        let answer = match effect {
            Effect::Vrrp(interface, command) => return self.tell_vrrp(interface, command, host, context.now),
            Effect::StartChecker(start) => {
                let sent = self.checkers.start(*start);
                return self.pass_on(sent, context);
            }
            Effect::Checker(id, command) => {
                let sent = self.checkers.obey(id, command);
                return self.pass_on(sent, context);
            }
            Effect::Writer(command) => {
                for event in self.writer.obey(command, &mut host.kernel) {
                    self.post(Event::Writer(event), context);
                }
                return;
            }
            Effect::Track(track::Command::Files { mut paths, .. }) => {
                self.tracked_file = paths.pop();
                return self.report_file(host, context);
            }
            Effect::Notify(notify::Command::Deliver(id, notice)) => {
                host.run_script(notice, context);
                Event::Notify(notify::Event::Delivered(id))
            }
            Effect::Notify(notify::Command::Flush(queue)) => Event::Notify(notify::Event::Flushed(queue)),
            Effect::Notify(notify::Command::Close(_)) => Event::Notify(notify::Event::Closed),
            Effect::Control(control::Command::Close) => Event::Control(control::Event::Closed),
            Effect::Run(caller, Run::Start { id, .. }) => {
                Event::ScriptEnded(caller, Ended { id, exit: Exit::Status(0), last_line: String::new() })
            }
            Effect::Work(job, tasks) => {
                let outcomes = tasks.into_iter().map(|task| {
                    let outcome = host.perform(&task, context.now);
                    if matches!(outcome, Outcome::Done | Outcome::Failed(_)) {
                        context.trace(format_args!("      {outcome:?}: {task:?}"));
                    }
                    (task, outcome)
                });
                Event::Worked(job, outcomes.collect())
            }
            Effect::Load(attempt, _) => {
                let is_first_start = self.world.launch.start == Start::First && !self.world.is_running();
                Event::Loaded(attempt, Ok(Box::new(host.load(is_first_start))))
            }
            Effect::SetUp { attempt, running, .. } => {
                Event::SetUp(attempt, Ok(Prepared { backend: Some(Chosen::Ipvs), ..running }))
            }
            Effect::Store(snapshot) => {
                host.store(*snapshot);
                Event::Stored(Stored { took: Duration::from_millis(1), ..Stored::default() })
            }
            _ => return,
        };
        self.post(answer, context);
    }

    fn tell_vrrp(&mut self, interface: Option<String>, command: vrrp::Command, host: &mut Host, now: Moment) {
        if !self.vrrp_has_mailbox {
            assert!(matches!(command, vrrp::Command::Update(_)), "a command for a thread that is not running");
            let reports = self.from_vrrp.clone();
            self.vrrp.push(Thread::new(interface, Sender::calling(move |event| reports.lock().unwrap().push(event))));
        }
        self.vrrp_has_mailbox = !matches!(command, vrrp::Command::End(_));
        self.vrrp.last_mut().unwrap().turn(None, Some(command), &mut host.kernel, now);
    }

    fn pass_on(&mut self, sent: Sent, context: &mut Context) {
        for pool in sent.pools {
            self.enqueue(Effect::Writer(lvs::Command::Pool(pool)), context);
        }
        for event in sent.events {
            self.post(event, context);
        }
    }
}
