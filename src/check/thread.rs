//! The checker thread of one virtual server: it runs each check when it is due, and passes on what the
//! [`Roster`] makes of the results.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use log::{debug, warn};
use mio::{Events, Token};

use super::file_reader::{self, Reading};
use super::outcome::{Failure, Outcome, Pass};
use super::roster::{Roster, SlotId, Turnover};
use super::verdict::Next;
use super::{Attempt, CheckerId, Command, Event, News, Probe, Ready, Settings, Start, Started, judge_exit, judge_file};
use crate::model::Map;
use crate::model::config::{Check, Method, RealServer};
use crate::model::job::Job;
use crate::model::pool::{Member, Pool};
use crate::model::protocol::{CheckReport, RequestId};
use crate::model::script::{Ended, Lifetime, Run, RunId, User};
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{RETRY, Reactor, Sender};
use crate::runtime::scheduler::Scheduler;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{Moment, milliseconds};

/// Probes that start together share their wake-ups.
const GROUP: usize = 32;
/// Handshakes cost far more than wake-ups, and run best with few enough to stay in the cache.
const TLS_GROUP: usize = 5;
/// Without `warmup`, every check has run once within this time, however long its period.
const FIRST_WITHIN: Duration = Duration::from_secs(5);
/// The least wait after a local failure. With no port free, each connect searches all of them.
const REST: Duration = Duration::from_secs(2);

/// Where a checker's messages go.
pub struct Senders<'a> {
    pub events: Sender<Event>,
    pub pools: Sender<Pool>,
    /// Is given where the results of scripts go, and returns where to ask for them.
    pub scripts: &'a dyn Fn(Sender<Ended>) -> Sender<Run>,
}

enum Input {
    Command(Command),
    ScriptEnded(Ended),
    FileRead(Reading),
}

enum Activity {
    Probe(Box<dyn Probe>),
    /// Another thread runs a script or reads a file.
    Elsewhere(RunId),
}

struct UnderWay {
    started: Moment,
    activity: Activity,
}

/// When one slot runs. Its id is its socket's token.
#[derive(Default)]
struct Timing {
    /// The next start, or the deadline of the probe under way.
    due: Moment,
    /// Regular attempts start a whole number of periods from here.
    origin: Moment,
    under_way: Option<UnderWay>,
}

/// An operator's wish to see one server's checks run.
struct Inquiry {
    request: RequestId,
    awaited: Vec<SlotId>,
    results: Option<Vec<CheckReport>>,
}

struct Checker {
    id: CheckerId,
    reactor: Reactor<Input>,
    own: Sender<Input>,
    events: Sender<Event>,
    pools: Sender<Pool>,
    scripts: Sender<Run>,
    file_reader: Option<Sender<file_reader::Request>>,
    watchdog: Watchdog<Job>,
    settings: Settings,
    phase: f64,
    scheduler: Scheduler,
    suspended: bool,
    roster: Roster,
    /// By slot.
    timings: Vec<Timing>,
    timers: BTreeSet<(Moment, SlotId)>,
    elsewhere: Map<RunId, SlotId>,
    last_run: RunId,
    inquiries: Vec<Inquiry>,
    /// The writer or the coordinator may not have heard the latest.
    unsent: bool,
    unanswered: u32,
    /// What the writer last got.
    sent: Option<Vec<Member>>,
    /// When a slow start next changes that.
    next_step: Moment,
    local_failures: Throttle,
    /// Whether each BFD session is up.
    sessions: Map<String, bool>,
}

pub fn spawn(watchdog: &Watchdog<Job>, start: Start, senders: Senders<'_>) -> io::Result<Sender<Command>> {
    let job = Job::Checker(start.settings.spec.name.clone());
    let mailbox = watchdog.spawn(job, |own: &Sender<Input>, reactor| {
        let (own, watchdog) = (own.clone(), watchdog.clone());
        let scripts = (senders.scripts)(own.wrapping(Input::ScriptEnded));
        let Senders { events, pools, .. } = senders;
        Ok(move || {
            let Start { id, settings, phase, memory, in_table, suspended } = start;
            let (roster, turnover) = Roster::new(settings.spec.clone(), &memory, &in_table);
            let mut checker = Checker {
                id,
                reactor,
                own,
                events,
                pools,
                scripts,
                file_reader: None,
                watchdog,
                settings,
                phase,
                scheduler: Scheduler::default(),
                suspended,
                roster,
                timings: Vec::new(),
                timers: BTreeSet::new(),
                elsewhere: Map::default(),
                last_run: RunId::default(),
                inquiries: Vec::new(),
                unsent: false,
                unanswered: 0,
                sent: None,
                next_step: Moment::NEVER,
                local_failures: Throttle::default(),
                sessions: Map::default(),
            };
            drop((memory, in_table));
            checker.take_up(turnover, Moment::now());
            checker.run();
        })
    })?;
    Ok(mailbox.wrapping(Input::Command))
}

impl Checker {
    fn run(&mut self) {
        let mut events = Events::with_capacity(GROUP * 2);
        let mut full_rounds = 0;
        loop {
            self.publish();
            let retry = if self.unsent { Moment::now() + RETRY } else { Moment::NEVER };
            let next_timer = self.timers.first().map_or(Moment::NEVER, |&(due, _)| due);
            let now = self.reactor.wait(&mut events, next_timer.min(retry).min(self.next_step));
            self.unsent |= now >= self.next_step;
            self.scheduler.note_delay(now - next_timer);
            for event in &events {
                self.advance(event.token().into(), event.into(), now);
            }
            while let Some(input) = self.reactor.take() {
                match input {
                    Input::Command(Command::Stop) => return self.stop(),
                    Input::Command(command) => self.obey(command, now),
                    Input::ScriptEnded(ended) => self.take_result(ended.id, |check| judge_exit(check, ended), now),
                    Input::FileRead(Reading { id, number }) => {
                        self.take_result(id, |check| judge_file(check, number), now)
                    }
                }
            }
            // After a stall, answers that are already queued count before any deadline does.
            full_rounds = if events.iter().count() == events.capacity() { full_rounds + 1 } else { 0 };
            if full_rounds == 0 || full_rounds > self.timings.len() / events.capacity() {
                self.fire_timers(now);
            }
        }
    }

    fn obey(&mut self, command: Command, now: Moment) {
        match command {
            Command::Assign(settings) => {
                let turnover = self.roster.assign(settings.spec.clone());
                self.settings = settings;
                self.take_up(turnover, now);
            }
            Command::Order(address, order) => {
                self.roster.order(address, order);
                self.owe_answer();
            }
            Command::Suspend(true) => self.suspended = true,
            Command::Suspend(false) => {
                self.suspended = false;
                // Traffic is arriving now, and the verdicts are old.
                for id in 0..self.timings.len() {
                    if self.roster.subject(id).is_some() && self.timings[id].under_way.is_none() {
                        self.reschedule(id, now);
                    }
                }
            }
            Command::Probe { request, address } => self.inquire(request, address, now),
            Command::Session { name, is_up } => {
                self.sessions.insert(name, is_up);
                for id in 0..self.timings.len() {
                    if self.roster.subject(id).is_some_and(|(_, check)| matches!(check.method, Method::Bfd(_))) {
                        self.start(id, now);
                    }
                }
            }
            Command::Survey => self.report(News::Surveyed(self.roster.survey())),
            Command::Stop => {}
        }
    }

    fn stop(&mut self) {
        for id in 0..self.timings.len() {
            self.abandon(id);
        }
        if let Some(reader) = &self.file_reader {
            reader.send(file_reader::Request::Stop);
        }
    }

    fn report(&self, news: News) {
        self.events.send(Event { checker: self.id, news });
    }

    fn owe_answer(&mut self) {
        self.unanswered += 1;
        self.unsent = true;
    }

    /// Follows new settings. A check that has not changed keeps its timer and any probe under way.
    fn take_up(&mut self, Turnover { ended, begun }: Turnover, now: Moment) {
        self.owe_answer();
        // The writer takes only pools of the spec in its plan.
        self.sent = None;
        self.scheduler.follow(&self.settings.scheduling);
        for id in ended {
            self.abandon(id);
        }
        let slots = begun.last().map_or(0, |highest| highest + 1);
        self.timings.resize_with(self.timings.len().max(slots), Timing::default);
        let is_of = |kind: fn(&Method) -> bool, id: &SlotId| {
            self.roster.subject(*id).is_some_and(|(_, check)| kind(&check.method))
        };
        let (lone, grouped): (Vec<SlotId>, Vec<SlotId>) =
            begun.into_iter().partition(|id| is_of(Method::trusts_silence, id));
        let size = if grouped.iter().any(|id| is_of(Method::uses_tls, id)) { TLS_GROUP } else { GROUP };
        self.spread(&grouped, size, FIRST_WITHIN, now);
        // A host sends only about one ICMP error a second, so in a burst most closed ports would pass.
        self.spread(&lone, 1, Duration::MAX, now);
    }

    /// Spreads the slots over their period, in groups of `size`.
    fn spread(&mut self, ids: &[SlotId], size: usize, first_within: Duration, now: Moment) {
        let groups = ids.len().div_ceil(size) as f64;
        for (rank, &id) in ids.iter().enumerate() {
            let Some((_, check)) = self.roster.subject(id) else { continue };
            let share = (self.phase + (rank / size) as f64 / groups).fract();
            let due = now + check.warmup.unwrap_or(check.period.min(first_within)).mul_f64(share);
            // Even with a short warmup, lone probes are apart from their second round on.
            let span = if size == 1 { check.period } else { check.warmup.unwrap_or(check.period) };
            self.timings[id].origin = now + span.mul_f64(share);
            self.reschedule(id, due);
        }
    }

    fn abandon(&mut self, id: SlotId) {
        let timing = std::mem::take(&mut self.timings[id]);
        self.timers.remove(&(timing.due, id));
        if let Some(UnderWay { activity: Activity::Elsewhere(run), .. }) = timing.under_way {
            self.elsewhere.remove(&run);
            self.scripts.send(Run::Cancel(run));
        }
        for inquiry in self.inquiries.iter_mut().filter(|inquiry| inquiry.awaited.contains(&id)) {
            inquiry.awaited.clear();
            inquiry.results = None;
        }
    }

    fn reschedule(&mut self, id: SlotId, due: Moment) {
        let timing = &mut self.timings[id];
        self.timers.remove(&(timing.due, id));
        timing.due = due;
        self.timers.insert((due, id));
    }

    /// Only a group's worth, so that answers are read between groups.
    fn fire_timers(&mut self, now: Moment) {
        for _ in 0..GROUP {
            let Some(&(_, id)) = self.timers.first().filter(|(due, _)| *due <= now) else { return };
            let timing = &mut self.timings[id];
            match (&mut timing.under_way, self.roster.subject(id)) {
                (Some(UnderWay { activity: Activity::Probe(probe), .. }), _) => {
                    let outcome = probe.at_deadline();
                    self.finish(id, outcome, now);
                }
                (Some(_), _) => self.reschedule(id, Moment::NEVER),
                (None, Some((_, check))) if self.suspended => {
                    let due = now.next_on_grid(timing.origin, check.period);
                    self.reschedule(id, due);
                }
                (None, _) => self.start(id, now),
            }
        }
    }

    fn inquire(&mut self, request: RequestId, address: SocketAddr, now: Moment) {
        let slots = self.roster.slots_of(address).map(<[SlotId]>::to_vec);
        let results = slots.is_some().then(Vec::new);
        let slots = slots.unwrap_or_default();
        self.inquiries.push(Inquiry { request, awaited: slots.clone(), results });
        self.unsent = true;
        for id in slots {
            if self.timings[id].under_way.is_none() {
                self.start(id, now);
            }
        }
    }

    fn start(&mut self, id: SlotId, now: Moment) {
        let Some((_, check)) = self.roster.subject(id) else { return };
        let (tls, registry) = (&self.settings.tls, self.reactor.registry());
        let run = RunId(self.last_run.0 + 1);
        let (activity, deadline) =
            match super::start(&Attempt { check, tls, registry, token: Token(id), ready: Ready::default() }) {
                Ok(Started::Probe(probe)) => (Activity::Probe(probe), now + check.timeout),
                Ok(Started::Script(command)) => {
                    self.scripts.send(Run::Start {
                        id: run,
                        command: command.clone(),
                        user: User::ScriptUser,
                        lifetime: Lifetime::Worker,
                        timeout: check.timeout,
                    });
                    (Activity::Elsewhere(run), Moment::NEVER)
                }
                Ok(Started::File(path)) => match self.read_file(run, path.to_owned()) {
                    Ok(()) => (Activity::Elsewhere(run), Moment::NEVER),
                    Err(error) => return self.finish(id, Err(Failure::local(error)), now),
                },
                Ok(Started::Session(name)) => {
                    return match self.sessions.get(name) {
                        Some(true) => self.finish(id, Ok(Pass::new("the session is up")), now),
                        Some(false) => self.finish(id, Err(Failure::Session), now),
                        None => self.reschedule(id, Moment::NEVER),
                    };
                }
                Err(failure) => return self.finish(id, Err(failure), now),
            };
        if let Activity::Elsewhere(run) = activity {
            self.last_run = run;
            self.elsewhere.insert(run, id);
        }
        self.timings[id].under_way = Some(UnderWay { started: now, activity });
        self.reschedule(id, deadline);
    }

    fn read_file(&mut self, run: RunId, path: PathBuf) -> io::Result<()> {
        let reader = match self.file_reader.take() {
            Some(running) => running,
            None => file_reader::spawn(&self.watchdog, &self.roster.spec.name, self.own.wrapping(Input::FileRead))?,
        };
        self.file_reader.insert(reader).send(file_reader::Request::Read(run, path));
        Ok(())
    }

    fn take_result(&mut self, run: RunId, judge: impl FnOnce(&Check) -> Outcome, now: Moment) {
        if let Some(id) = self.elsewhere.remove(&run)
            && let Some((_, check)) = self.roster.subject(id)
        {
            self.finish(id, judge(check), now);
        }
    }

    fn advance(&mut self, id: SlotId, ready: Ready, now: Moment) {
        let under_way = self.timings.get_mut(id).and_then(|timing| timing.under_way.as_mut());
        let Some(UnderWay { activity: Activity::Probe(probe), .. }) = under_way else { return };
        let Some((_, check)) = self.roster.subject(id) else { return };
        let attempt =
            Attempt { check, tls: &self.settings.tls, registry: self.reactor.registry(), token: Token(id), ready };
        match probe.advance(&attempt).transpose() {
            Some(outcome) => self.finish(id, outcome, now),
            None if probe.has_begun_a_step() => self.reschedule(id, now + check.timeout),
            None => {}
        }
    }

    fn finish(&mut self, id: SlotId, outcome: Outcome, now: Moment) {
        let started = self.timings[id].under_way.take().map_or(now, |under_way| under_way.started);
        let Some(recorded) = self.roster.record(id, &outcome, now - started) else { return };
        let Some((server, check)) = self.roster.subject(id) else { return };
        let (service, address) = (&self.roster.spec.name, server.destination.address);
        match &outcome {
            Err(failure @ Failure::Local(_)) => {
                if let Some(more) = self.local_failures.admit(now) {
                    warn!("{service}: server {address}: verdict unknown, so it stays as it is: {failure}{more}");
                }
            }
            Err(failure) if check.log_all => warn!("{service}: server {address}: {} failed: {failure}", check.kind()),
            Err(failure) if recorded.next == Next::Retry => {
                debug!("{service}: server {address}: {} failed, will retry: {failure}", check.kind());
            }
            _ => {}
        }
        self.unsent |= recorded.matters;
        for inquiry in self.inquiries.iter_mut().filter(|inquiry| inquiry.awaited.contains(&id)) {
            inquiry.awaited.retain(|awaited| *awaited != id);
            if let Some(results) = &mut inquiry.results {
                results.push(report(service, server, check, &outcome, now - started));
            }
            self.unsent = true;
        }
        // Counting from the start keeps the rate; a slow attempt is followed at once by the next.
        let origin = self.timings[id].origin;
        let due = match recorded.next {
            Next::Retry => now + check.retry_delay,
            Next::Rest => (now + REST).next_on_grid(origin, check.period),
            Next::Period => started.next_on_grid(origin, check.period),
        };
        self.reschedule(id, due);
    }

    /// Tells the writer and the coordinator what has changed. One that has no room does not hold up the other.
    fn publish(&mut self) {
        if !self.unsent {
            return;
        }
        let members = self.roster.members(Moment::now());
        self.next_step = self.roster.next_step();
        let pool = || Pool { spec: self.roster.spec.clone(), members: members.clone() };
        let is_sent = self.sent.as_ref() == Some(&members) || self.pools.offer(pool);
        if is_sent {
            self.sent = Some(members);
        }
        let is_told = self.roster.tell(&mut |news| self.events.offer(|| Event { checker: self.id, news }));
        for Inquiry { request, results, .. } in self.inquiries.extract_if(.., |inquiry| inquiry.awaited.is_empty()) {
            self.events.send(Event { checker: self.id, news: News::Probed { request, results } });
        }
        self.unsent = !(is_sent && is_told);
        if !self.unsent && self.unanswered > 0 {
            let commands = std::mem::take(&mut self.unanswered);
            self.report(News::Done { commands });
        }
    }
}

fn report(service: &str, server: &RealServer, check: &Check, outcome: &Outcome, latency: Duration) -> CheckReport {
    CheckReport {
        service: service.to_owned(),
        server: server.destination.address,
        kind: check.kind().to_owned(),
        expected: check.method.expects(),
        passed: outcome.is_ok(),
        got: match outcome {
            Ok(pass) => pass.seen.to_string(),
            Err(failure) => failure.to_string(),
        },
        latency_ms: milliseconds(latency),
    }
}
