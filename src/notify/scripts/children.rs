//! The scripts that are running: their time limits, and their ends.

use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use log::{debug, error, warn};
use mio::{Events, Registry, Token};

use super::ClientId;
use super::launcher::{Started, exit_for};
use super::output::Output;
use super::queues::Queues;
use crate::model::Map;
use crate::model::job::Job;
use crate::model::notice::NoticeId;
use crate::model::script::{Ended, Exit, RunId};
use crate::notify::{Closing, Event, READER_WAIT};
use crate::runtime::mailbox::Sender;
use crate::runtime::watchdog::{Pulse, Watchdog};
use crate::sys::clock::Moment;
use crate::sys::process::{Pid, reap};
use crate::sys::procfs::ProcessId;
use crate::sys::signals;
use crate::sys::spawn::{self, Progress};

/// Between SIGTERM and SIGKILL.
pub const GRACE: Duration = Duration::from_millis(500);
/// How often a child that has not got through its exec is looked at.
const EXEC_POLL: Duration = Duration::from_secs(1);

/// Who waits for a script's result.
pub struct Caller {
    pub client: ClientId,
    pub run: RunId,
    pub results: Sender<Ended>,
}

impl Caller {
    pub fn answer(self, exit: Exit) {
        self.answer_with(exit, None);
    }

    fn answer_with(self, exit: Exit, output: Option<&mut Output>) {
        let last_line = output.map(Output::last_line).unwrap_or_default();
        self.results.send(Ended { id: self.run, exit, last_line });
    }
}

pub enum Role {
    Check(Caller),
    /// It holds up this queue until the deadline.
    Notify {
        queue: String,
        id: NoticeId,
    },
    Overdue,
    Reader(ClientId),
    /// A reader whose FIFO has closed for a stop. At the deadline it gets SIGTERM.
    LastLines,
    /// A reader that has had that SIGTERM, and may have work to finish. At the deadline it is left running.
    Finishing,
    /// It has been told to end. At the deadline its group is killed, and anyone who waits is told this.
    Dying(Option<(Caller, Exit)>),
}

struct Child {
    process: spawn::Child,
    output: Option<Output>,
    program: String,
    role: Role,
    deadline: Moment,
    /// When to see whether it has got through its exec. `NEVER` once it has.
    next_look: Moment,
    /// Why its exec failed.
    failure: Option<Exit>,
    /// Set for a reader, which is in the ownership record.
    recorded: Option<ProcessId>,
}

pub struct Children {
    watchdog: Watchdog<Job>,
    events: Sender<Event>,
    by_pid: Map<Pid, Child>,
    /// The programs whose last exec has not come through. The watchdog shows each as stalled.
    blocked: Map<String, Arc<Pulse>>,
}

impl Children {
    pub fn new(watchdog: Watchdog<Job>, events: Sender<Event>) -> Children {
        Children { watchdog, events, by_pid: Map::default(), blocked: Map::default() }
    }

    pub fn adopt(&mut self, Started { process, output }: Started, program: &str, role: Role, limit: Option<Duration>) {
        let (pid, now) = (process.pid, Moment::now());
        debug!("started {program} as process {pid}");
        let recorded = if matches!(role, Role::Reader(_)) { ProcessId::of(pid) } else { None };
        if let Some(id) = recorded {
            self.events.send(Event::ReaderStarted(id));
        }
        let deadline = limit.map_or(Moment::NEVER, |limit| now + limit);
        let program = program.to_owned();
        let child =
            Child { process, output, program, role, deadline, next_look: now + EXEC_POLL, failure: None, recorded };
        self.by_pid.insert(pid, child);
    }

    pub fn deadline(&self) -> Moment {
        let read_at = |child: &Child| child.output.as_ref().map_or(Moment::NEVER, |output| output.read_at);
        self.by_pid
            .values()
            .map(|child| child.deadline.min(child.next_look).min(read_at(child)))
            .min()
            .unwrap_or(Moment::NEVER)
    }

    /// A child's token is its process id.
    pub fn read_output(&mut self, events: &Events, registry: &Registry, now: Moment) {
        for (&pid, child) in &mut self.by_pid {
            let Some(output) = &mut child.output else { continue };
            let token = Token(pid as usize);
            let is_paused = output.read_at != Moment::NEVER;
            if output.read_at <= now || (!is_paused && events.iter().any(|event| event.token() == token)) {
                output.watch(registry, token);
                output.read();
            }
        }
    }

    /// Whether a run of `program` has outlived SIGKILL in its exec. More would only pile up behind it.
    pub fn is_stuck(&self, program: &str) -> bool {
        let is_stuck = |child: &Child| matches!(child.role, Role::Dying(None)) && child.next_look != Moment::NEVER;
        self.blocked.contains_key(program)
            && self.by_pid.values().any(|child| child.program == program && is_stuck(child))
    }

    /// A program that is no longer run would otherwise stay stalled.
    pub fn forget_blockages(&mut self) {
        self.blocked.retain(|program, _| self.by_pid.values().any(|child| child.program == *program));
    }

    pub fn any_is_dying(&self) -> bool {
        self.by_pid.values().any(|child| matches!(child.role, Role::Dying(_) | Role::LastLines | Role::Finishing))
    }

    pub fn terminate(&mut self, chosen: impl Fn(&Role) -> bool) {
        for child in self.by_pid.values_mut().filter(|child| chosen(&child.role)) {
            signals::send(-child.process.pid, libc::SIGTERM);
            child.role = Role::Dying(None);
            child.deadline = Moment::now() + GRACE;
        }
    }

    /// Ends all but the notify scripts.
    pub fn close(&mut self, closing: Closing) {
        if closing == Closing::AtOnce {
            for (pid, child) in
                self.by_pid.extract_if(|_, child| !matches!(child.role, Role::Notify { .. } | Role::Overdue))
            {
                signals::send(-pid, libc::SIGKILL);
                if let Some(id) = child.recorded {
                    self.events.send(Event::ReaderEnded(id));
                }
            }
            return;
        }
        self.terminate(|role| matches!(role, Role::Check(_)));
        // Readers are about to see their FIFO close, and get a moment for its last lines.
        for child in self.by_pid.values_mut().filter(|child| matches!(child.role, Role::Reader(_))) {
            child.role = Role::LastLines;
            child.deadline = Moment::now() + GRACE;
        }
    }

    /// Ends are collected first, so that a pause of this thread does not become a script's timeout.
    pub fn tend(&mut self, queues: &mut Queues) {
        let now = Moment::now();
        while let Some((pid, status)) = reap() {
            if let Some(child) = self.by_pid.remove(&pid) {
                self.finish(child, status, queues);
            }
        }
        for child in self.by_pid.values_mut().filter(|child| child.deadline.min(child.next_look) <= now) {
            if child.has_started(now) {
                self.blocked.remove(&child.program);
            } else if !self.blocked.contains_key(&child.program) {
                self.blocked.insert(child.program.clone(), self.watchdog.pulse(Job::Script(child.program.clone())));
            }
            if child.deadline <= now {
                child.run_out_of_time(queues, &self.events, now);
            }
        }
    }

    fn finish(&mut self, mut child: Child, status: ExitStatus, queues: &mut Queues) {
        if let Some(id) = child.recorded {
            self.events.send(Event::ReaderEnded(id));
        }
        if let Role::Finishing = child.role {
            return signals::send(-child.process.pid, libc::SIGTERM);
        }
        if let Role::Dying(waiting) = child.role {
            // Its children may have ignored the SIGTERM that ended it.
            signals::send(-child.process.pid, libc::SIGKILL);
            if let Some((caller, exit)) = waiting {
                caller.answer_with(exit, child.output.as_mut());
            }
            return;
        }
        child.has_started(Moment::now());
        self.blocked.remove(&child.program);
        let Child { program, role, failure, mut output, .. } = child;
        if let Role::Notify { queue, id } = &role {
            queues.release(queue);
            self.events.send(Event::Delivered(*id));
        }
        match (role, failure) {
            (Role::Check(caller), failure) => caller.answer_with(failure.unwrap_or(status.into()), output.as_mut()),
            (_, Some(failure)) => error!("script {program} {failure}"),
            (_, None) if status.success() => {}
            (_, None) => warn!("script {program} {}", Exit::from(status)),
        }
    }
}

impl Child {
    /// Whether its exec is over, for good or ill.
    fn has_started(&mut self, now: Moment) -> bool {
        self.next_look = Moment::NEVER;
        match self.process.progress() {
            Progress::Starting => self.next_look = now + EXEC_POLL,
            Progress::Failed(error) => self.failure = Some(exit_for(&error)),
            Progress::Executed => {}
        }
        self.next_look == Moment::NEVER
    }

    fn run_out_of_time(&mut self, queues: &mut Queues, events: &Sender<Event>, now: Moment) {
        self.deadline = Moment::NEVER;
        match std::mem::replace(&mut self.role, Role::Overdue) {
            Role::Check(caller) => {
                signals::send(-self.process.pid, libc::SIGTERM);
                let exit = if self.next_look == Moment::NEVER { Exit::TimedOut } else { Exit::Blocked };
                self.role = Role::Dying(Some((caller, exit)));
                self.deadline = now + GRACE;
            }
            // The result is given now, because a process that is stuck in the kernel may never end.
            Role::Dying(waiting) => {
                signals::send(-self.process.pid, libc::SIGKILL);
                self.role = Role::Dying(None);
                if let Some((caller, exit)) = waiting {
                    caller.answer_with(exit, self.output.as_mut());
                }
            }
            Role::Notify { queue, id } => {
                events.send(Event::Delivered(id));
                let program = &self.program;
                warn!(
                    "{queue}: script {program} is still running after notify_timeout; later scripts no longer wait for it"
                );
                queues.release(&queue);
            }
            // Its children are spared, since they may be its work for the STOP line.
            Role::LastLines => {
                signals::send(self.process.pid, libc::SIGTERM);
                self.role = Role::Finishing;
                self.deadline = now + READER_WAIT;
            }
            Role::Finishing => {
                warn!("the FIFO's script {} has not ended after SIGTERM, and is left running", self.program)
            }
            role @ (Role::Overdue | Role::Reader(_)) => self.role = role,
        }
    }
}
