//! The scripts thread's loop.

use std::io;
use std::time::Duration;

use log::{error, warn};
use mio::{Events, Token};

use super::children::{Caller, Children, GRACE, Role};
use super::launcher::{Launcher, NotStarted, Request};
use super::queues::{Notification, Queues, Step, Turn};
use super::{ClientId, Input, Settings};
use crate::model::config::Command;
use crate::model::job::Job;
use crate::model::notice::NoticeId;
use crate::model::script::{Exit, Lifetime, Run, User};
use crate::notify::Event;
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::receipt::Receipt;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::procfs::ProcessId;
use crate::sys::signals::Signals;

/// So that a burst of requests does not keep ended scripts waiting.
const INPUTS_PER_TURN: usize = 16;
/// Even a check with a shorter timeout waits this long for its user to be looked up.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
const ORPHAN_POLL: Duration = Duration::from_millis(100);

/// A check script that has not started yet.
struct WaitingCheck {
    caller: Caller,
    command: Command,
    user: User,
    lifetime: Lifetime,
    timeout: Duration,
    give_up_at: Moment,
}

struct WaitingReader {
    client: ClientId,
    command: Command,
    path: String,
}

struct Runner {
    events: Sender<Event>,
    launcher: Launcher,
    children: Children,
    checks: Vec<WaitingCheck>,
    readers: Vec<WaitingReader>,
    queues: Queues,
    notify_timeout: Duration,
    /// When to try again to start notify scripts, after running out of something.
    retry_at: Option<Moment>,
    /// When to look again for an earlier worker's script.
    poll_at: Option<Moment>,
    flushing: Vec<Receipt>,
    closing: Vec<Receipt>,
    is_closed: bool,
    overflows: Throttle,
}

pub fn spawn(watchdog: &Watchdog<Job>, settings: Settings, events: Sender<Event>) -> io::Result<Sender<Input>> {
    watchdog.spawn(Job::Scripts, |own: &Sender<Input>, reactor| {
        // What a killed script leaves behind then comes here to be reaped, whatever init does.
        nix::sys::prctl::set_child_subreaper(true)?;
        let signals = Signals::new(&[libc::SIGCHLD])?;
        reactor.watch(signals.fd(), Token(0))?;
        own.send(Input::Settings(settings));
        let runner = Runner {
            launcher: Launcher::new(watchdog.clone(), own.wrapping(Input::Found)),
            children: Children::new(watchdog.clone(), events.clone()),
            events,
            checks: Vec::new(),
            readers: Vec::new(),
            queues: Queues::default(),
            notify_timeout: Duration::ZERO,
            retry_at: None,
            poll_at: None,
            flushing: Vec::new(),
            closing: Vec::new(),
            is_closed: false,
            overflows: Throttle::default(),
        };
        Ok(move || runner.run(reactor, &signals))
    })
}

impl Runner {
    fn run(mut self, mut reactor: Reactor<Input>, signals: &Signals) {
        let mut events = Events::with_capacity(16);
        loop {
            let waits = self.checks.iter().map(|check| check.give_up_at).chain(self.retry_at).chain(self.poll_at);
            let now = reactor.wait(&mut events, waits.fold(self.children.deadline(), Moment::min));
            self.children.read_output(&events, reactor.registry(), now);
            for input in std::iter::from_fn(|| reactor.take()).take(INPUTS_PER_TURN) {
                self.take(input);
            }
            while signals.take().is_some() {}
            self.children.tend(&mut self.queues);
            self.start_checks();
            self.start_readers();
            self.start_notifications();
            self.launcher.end_round();
            if self.queues.is_empty() {
                self.flushing.clear();
            }
            if !self.closing.is_empty() && !self.children.any_is_dying() {
                self.closing.clear();
            }
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            _ if self.is_closed => {}
            Input::Settings(settings) => {
                self.notify_timeout = settings.notify_timeout;
                self.launcher.configure(&settings);
                self.children.forget_blockages();
            }
            Input::Run { client, run: Run::Start { id, command, user, lifetime, timeout }, results } => {
                let give_up_at = Moment::now() + timeout.max(LEAST_PATIENCE);
                self.checks.push(WaitingCheck {
                    caller: Caller { client, run: id, results },
                    command,
                    user,
                    lifetime,
                    timeout,
                    give_up_at,
                });
            }
            Input::Run { client, run: Run::Cancel(id), .. } => {
                let is_meant = |caller: &Caller| caller.client == client && caller.run == id;
                self.checks.retain(|check| !is_meant(&check.caller));
                self.children.terminate(|role| matches!(role, Role::Check(caller) if is_meant(caller)));
            }
            Input::Notify { queue, notification } => self.enqueue(&queue, notification),
            Input::StartReader { client, command, path } => self.readers.push(WaitingReader { client, command, path }),
            Input::StopReader(client) => {
                self.readers.retain(|reader| reader.client != client);
                self.children.terminate(|role| matches!(role, Role::Reader(own) if *own == client));
            }
            Input::Flush(receipt) => self.flushing.push(receipt),
            Input::Close(closing, receipt) => {
                self.is_closed = true;
                self.checks.clear();
                self.readers.clear();
                self.queues = Queues::default();
                self.children.close(closing);
                self.closing.push(receipt);
            }
            Input::Found(finding) => {
                let before = self.launcher.known_users();
                self.launcher.take(finding);
                let known = self.launcher.known_users();
                if known != before {
                    self.events.send(Event::Users(known));
                }
            }
        }
    }

    fn enqueue(&mut self, queue: &str, notification: Notification) {
        let Some(dropped) = self.queues.push(queue, notification) else { return };
        self.events.send(Event::Delivered(dropped.id));
        if let Step::Run { command, .. } = dropped.step
            && let Some(more) = self.overflows.admit(Moment::now())
        {
            warn!("{queue}: too many scripts are waiting, so a run of {} was dropped{more}", command.program());
        }
    }

    fn start_checks(&mut self) {
        for check in std::mem::take(&mut self.checks) {
            let program = check.command.program();
            if self.children.is_stuck(program) {
                check.caller.answer(Exit::Blocked);
                continue;
            }
            match self.launcher.start(&Request {
                command: &check.command,
                arguments: &[],
                user: check.user,
                lifetime: check.lifetime,
            }) {
                Ok(process) => self.children.adopt(process, program, Role::Check(check.caller), Some(check.timeout)),
                Err(NotStarted::Awaiting(_)) if Moment::now() < check.give_up_at => self.checks.push(check),
                Err(NotStarted::Awaiting(errand)) => check.caller.answer(errand.overdue()),
                Err(NotStarted::Failed(exit)) => check.caller.answer(exit),
            }
        }
    }

    fn start_readers(&mut self) {
        for reader in std::mem::take(&mut self.readers) {
            let WaitingReader { client, command, path } = &reader;
            let arguments = std::slice::from_ref(path);
            match self.launcher.start(&Request { command, arguments, user: User::ScriptUser, lifetime: Lifetime::Own })
            {
                Ok(process) => self.children.adopt(process, command.program(), Role::Reader(*client), None),
                Err(NotStarted::Awaiting(_)) => self.readers.push(reader),
                Err(NotStarted::Failed(exit)) => error!("script {} {exit}", command.program()),
            }
        }
    }

    fn start_notifications(&mut self) {
        self.retry_at.take_if(|at| *at <= Moment::now());
        self.poll_at = None;
        let mut queues = std::mem::take(&mut self.queues);
        queues.advance(|queue, Notification { id, step }| {
            let turn = match step {
                Step::Run { .. } if self.retry_at.is_some() => Turn::Waits,
                Step::Run { command, arguments } => self.start_notification(queue, *id, command, arguments),
                Step::Await { process, until } if Moment::now() < *until && process.exists() => {
                    self.poll_at = Some(Moment::now() + ORPHAN_POLL);
                    Turn::Waits
                }
                Step::Await { .. } => Turn::Dropped,
            };
            if matches!(turn, Turn::Dropped) {
                self.events.send(Event::Delivered(*id));
            }
            turn
        });
        self.queues = queues;
    }

    fn start_notification(&mut self, queue: &str, id: NoticeId, command: &Command, arguments: &[String]) -> Turn {
        let (program, now) = (command.program(), Moment::now());
        match self.launcher.start(&Request { command, arguments, user: User::ScriptUser, lifetime: Lifetime::Own }) {
            Ok(child) => {
                self.events.send(match ProcessId::of(child.process.pid) {
                    Some(process) => Event::Started { id, process, until: now + self.notify_timeout },
                    None => Event::Delivered(id),
                });
                self.children.adopt(
                    child,
                    program,
                    Role::Notify { queue: queue.to_owned(), id },
                    Some(self.notify_timeout),
                );
                Turn::Started
            }
            Err(NotStarted::Awaiting(_)) => Turn::Waits,
            Err(NotStarted::Failed(exit @ Exit::Starved(_))) => {
                if let Some(more) = self.overflows.admit(now) {
                    warn!("script {program} {exit}, and will be tried again{more}");
                }
                self.retry_at = Some(now + GRACE);
                Turn::Waits
            }
            Err(NotStarted::Failed(exit)) => {
                error!("script {program} {exit}");
                Turn::Dropped
            }
        }
    }
}
