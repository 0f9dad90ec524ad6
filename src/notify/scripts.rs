//! The thread that starts, times and reaps every child process.

use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;
use std::{io, process};

use log::{debug, error, warn};
use mio::{Events, Token};

use crate::model::config::{Command, Global, RunAs};
use crate::model::script::Exit;
use crate::runtime::logger::Throttle;
use crate::runtime::mailbox::{Mailbox, Reactor, Receipt};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::process::{Account, Pid, reap};
use crate::sys::signals::{self, Signals};
use crate::sys::{EXHAUSTED, describe, is_errno};

/// Between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_millis(500);
/// Past this many scripts waiting in one queue, the oldest is dropped: the newest state matters most.
const LONGEST_QUEUE: usize = 64;
/// While this many notify scripts are within their time, no other starts.
const MOST_RUNNING: usize = 256;

type Done = Box<dyn FnOnce(Exit) + Send>;

pub enum Job {
    Settings {
        user: Option<RunAs>,
        notify_timeout: Duration,
    },
    /// A script whose result is wanted. Each caller has at most one under way.
    Run {
        command: Command,
        timeout: Duration,
        done: Done,
    },
    /// The same, always as the daemon's own user.
    RunAsSelf {
        command: Command,
        timeout: Duration,
        done: Done,
    },
    Notify {
        queue: String,
        command: Command,
        arguments: Vec<String>,
    },
    /// Starts, replaces or ends the reader of one FIFO, which is given the FIFO's path.
    Reader(usize, Option<(Command, String)>),
    /// Done when no notify script is waiting or within its time.
    Finish(Receipt),
    /// Ends everything but notify scripts: gently, or at once.
    Abandon(bool, Receipt),
}

impl Job {
    pub fn settings(global: &Global) -> Job {
        Job::Settings { user: global.script_user.clone(), notify_timeout: global.notify_timeout }
    }
}

enum Role {
    Check(Done),
    /// It has been told to end; at the deadline its group is killed.
    Dying(Option<Done>),
    /// It holds up this queue until the deadline.
    Notify(String),
    Overdue,
    Reader(usize),
}

struct Child {
    program: String,
    role: Role,
    deadline: Moment,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(Command, Vec<String>)>,
    busy: bool,
}

#[derive(Default)]
struct Runner {
    children: HashMap<Pid, Child>,
    queues: HashMap<String, Queue>,
    /// The default user, or why it cannot be looked up.
    account: Option<Result<Account, String>>,
    notify_timeout: Duration,
    finishing: Vec<Receipt>,
    abandoning: Vec<Receipt>,
    /// When to try again to start notify scripts, after running out of something.
    retry_at: Option<Moment>,
    overflows: Throttle,
}

pub fn spawn(watchdog: &mut Watchdog) -> io::Result<Mailbox<Job>> {
    watchdog.spawn("scripts", |_, reactor| {
        // What a killed script leaves behind then comes here to be reaped, whatever init does.
        nix::sys::prctl::set_child_subreaper(true)?;
        let signals = Signals::new(&[libc::SIGCHLD])?;
        reactor.watch(signals.fd(), Token(0))?;
        Ok(move || Runner::default().run(reactor, &signals))
    })
}

impl Runner {
    fn run(mut self, mut reactor: Reactor<Job>, signals: &Signals) {
        let mut events = Events::with_capacity(2);
        loop {
            reactor.wait(
                &mut events,
                self.children.values().map(|child| child.deadline).chain(self.retry_at).min().unwrap_or(Moment::NEVER),
            );
            std::iter::from_fn(|| reactor.take()).take(16).for_each(|job| self.take(job));
            while signals.take().is_some() {}
            // Ends are collected first, so that a stall here does not become a script's timeout.
            let now = Moment::now();
            std::iter::from_fn(reap).for_each(|(pid, status)| self.ended(pid, status));
            self.enforce_deadlines(now);
            self.advance_queues(now);
            if self.queues.is_empty() {
                self.finishing.clear();
            }
            if !self.children.values().any(|child| matches!(child.role, Role::Dying(_))) {
                self.abandoning.clear();
            }
        }
    }

    fn take(&mut self, job: Job) {
        match job {
            Job::Settings { user, notify_timeout } => {
                // As in keepalived, this user is the default where it exists.
                let conventional = || {
                    Account::look_up("keepalived_script", None)
                        .ok()
                        .filter(|_| nix::unistd::geteuid().is_root())
                        .map(Ok)
                };
                (self.account, self.notify_timeout) = (
                    user.map(|user| Account::look_up(&user.user, user.group.as_deref())).or_else(conventional),
                    notify_timeout,
                );
            }
            Job::Run { command, timeout, done } => {
                self.await_result(self.start(&command, &[]), &command, timeout, done)
            }
            Job::RunAsSelf { command, timeout, done } => {
                self.await_result(start_as(None, &command, &[]), &command, timeout, done)
            }
            Job::Notify { queue: name, command, arguments } => {
                let waiting = &mut self.queues.entry(name.clone()).or_default().waiting;
                waiting.push_back((command, arguments));
                if waiting.len() > LONGEST_QUEUE
                    && let Some((dropped, _)) = waiting.pop_front()
                    && let Some(more) = self.overflows.admit(Moment::now())
                {
                    warn!("{name}: too many scripts are waiting, so a run of {} was dropped{more}", dropped.program());
                }
            }
            Job::Reader(slot, reader) => {
                self.terminate(|role| matches!(role, Role::Reader(taken) if *taken == slot));
                if let Some((command, path)) = reader {
                    match self.start(&command, &[path]) {
                        Ok(pid) => self.adopt(pid, &command, Role::Reader(slot), Moment::NEVER),
                        Err(exit) => error!("script {} {exit}", command.program()),
                    }
                }
            }
            Job::Finish(receipt) => self.finishing.push(receipt),
            Job::Abandon(false, _done) => {
                let doomed =
                    self.children.iter().filter(|(_, child)| !matches!(child.role, Role::Notify(_) | Role::Overdue));
                doomed.for_each(|(&pid, _)| signals::send(-pid, libc::SIGKILL));
                self.children.clear();
            }
            Job::Abandon(true, receipt) => {
                // Readers have just seen their FIFO close, and get a moment for its last lines.
                let readers = self.children.values_mut().filter(|child| matches!(child.role, Role::Reader(_)));
                readers.for_each(|child| (child.role, child.deadline) = (Role::Dying(None), Moment::now() + GRACE));
                self.terminate(|role| matches!(role, Role::Check(_)));
                self.abandoning.push(receipt);
            }
        }
    }

    fn start(&self, command: &Command, extra: &[String]) -> Result<Pid, Exit> {
        let account = command
            .run_as
            .as_ref()
            .map(|who| Account::look_up(&who.user, who.group.as_deref()))
            .or_else(|| self.account.clone())
            .transpose()
            .map_err(Exit::Unstartable)?;
        start_as(account, command, extra)
    }

    fn await_result(&mut self, started: Result<Pid, Exit>, command: &Command, timeout: Duration, done: Done) {
        match started {
            Ok(pid) => self.adopt(pid, command, Role::Check(done), Moment::now() + timeout),
            Err(exit) => done(exit),
        }
    }

    fn adopt(&mut self, pid: Pid, command: &Command, role: Role, deadline: Moment) {
        debug!("started {} as process {pid}", command.program());
        self.children.insert(pid, Child { program: command.program().to_owned(), role, deadline });
    }

    fn terminate(&mut self, chosen: impl Fn(&Role) -> bool) {
        for (&pid, child) in self.children.iter_mut().filter(|(_, child)| chosen(&child.role)) {
            signals::send(-pid, libc::SIGTERM);
            (child.role, child.deadline) = (Role::Dying(None), Moment::now() + GRACE);
        }
    }

    fn ended(&mut self, pid: Pid, status: ExitStatus) {
        let Some(Child { program, role, .. }) = self.children.remove(&pid) else { return };
        match role {
            Role::Check(done) => return done(status.into()),
            Role::Dying(done) => {
                // Its children may have ignored the SIGTERM that ended it.
                signals::send(-pid, libc::SIGKILL);
                return done.into_iter().for_each(|done| done(Exit::TimedOut));
            }
            Role::Notify(queue) => self.release(&queue),
            Role::Overdue | Role::Reader(_) => {}
        }
        if !status.success() {
            warn!("script {program} {}", Exit::from(status));
        }
    }

    fn release(&mut self, queue: &str) {
        self.queues.get_mut(queue).into_iter().for_each(|queue| queue.busy = false);
    }

    fn enforce_deadlines(&mut self, now: Moment) {
        let mut released = Vec::new();
        for (&pid, child) in self.children.iter_mut().filter(|(_, child)| child.deadline <= now) {
            child.deadline = Moment::NEVER;
            match std::mem::replace(&mut child.role, Role::Overdue) {
                Role::Check(done) => {
                    signals::send(-pid, libc::SIGTERM);
                    (child.role, child.deadline) = (Role::Dying(Some(done)), now + GRACE);
                }
                // The result is given now, because a process stuck in the kernel may never end.
                Role::Dying(done) => {
                    signals::send(-pid, libc::SIGKILL);
                    child.role = Role::Dying(None);
                    done.into_iter().for_each(|done| done(Exit::TimedOut));
                }
                Role::Notify(queue) => {
                    warn!(
                        "{queue}: script {} is still running after notify_timeout; later scripts no longer wait for it",
                        child.program
                    );
                    released.push(queue);
                }
                Role::Overdue | Role::Reader(_) => {}
            }
        }
        released.iter().for_each(|queue| self.release(queue));
    }

    fn advance_queues(&mut self, now: Moment) {
        let mut queues = std::mem::take(&mut self.queues);
        let mut running = self.children.values().filter(|child| matches!(child.role, Role::Notify(_))).count();
        self.retry_at.take_if(|at| *at <= now);
        for (name, queue) in &mut queues {
            while !queue.busy && running < MOST_RUNNING && self.retry_at.is_none() {
                let Some((command, arguments)) = queue.waiting.pop_front() else { break };
                match self.start(&command, &arguments) {
                    Ok(pid) => {
                        self.adopt(pid, &command, Role::Notify(name.clone()), Moment::now() + self.notify_timeout);
                        (queue.busy, running) = (true, running + 1);
                    }
                    Err(exit @ Exit::Starved(_)) => {
                        self.overflows.admit(now).into_iter().for_each(|more| {
                            warn!("script {} {exit}, and will be tried again{more}", command.program())
                        });
                        queue.waiting.push_front((command, arguments));
                        self.retry_at = Some(now + GRACE);
                    }
                    Err(exit) => error!("script {} {exit}", command.program()),
                }
            }
        }
        queues.retain(|_, queue| queue.busy || !queue.waiting.is_empty());
        self.queues = queues;
    }
}

fn start_as(account: Option<Account>, command: &Command, extra: &[String]) -> Result<Pid, Exit> {
    if command.secure && account.as_ref().map_or(nix::unistd::geteuid(), |account| account.uid).is_root() {
        crate::sys::files::vet_program(command.program(), command.shell_operands())
            .map_err(|exposed| Exit::Unstartable(exposed.to_string()))?;
    }
    let mut process = match &command.shell {
        Some(line) => shell(line, !extra.is_empty()),
        None => process::Command::new(command.program()),
    };
    process
        .args(if command.shell.is_some() { &[] } else { &command.words[1..] })
        .args(extra)
        .env_remove("NOTIFY_SOCKET");
    crate::sys::process::spawn(&mut process, account).map_err(|error| match is_errno(&error, EXHAUSTED) {
        true => Exit::Starved(describe(&error)),
        false => Exit::Unstartable(describe(&error)),
    })
}

/// Extra arguments reach the command through `"$@"`, so the shell never parses them. bash is
/// preferred because such lines often use its `/dev/tcp`.
fn shell(line: &str, with_arguments: bool) -> process::Command {
    let mut shell = process::Command::new(if Path::new("/bin/bash").exists() { "/bin/bash" } else { "/bin/sh" });
    let line = line.trim_end_matches([' ', ';']);
    shell
        .arg("-c")
        .arg(if with_arguments && !line.ends_with('&') { format!("{line} \"$@\"") } else { line.to_owned() })
        .arg("keepalived");
    shell
}
