//! Gets a command as far as a process. Looking up its user and vetting its program may block, so errands
//! do those, and the caller asks again when they have reported.

use std::io;
use std::os::fd::AsFd;

use nix::unistd::geteuid;

use super::Settings;
use super::output::Output;
use crate::model::config::{Command, RunAs};
use crate::model::job::Job;
use crate::model::script::{Exit, KnownUser, Lifetime, User};
use crate::model::{Map, Set};
use crate::runtime::mailbox::Sender;
use crate::runtime::watchdog::Watchdog;
use crate::sys::account::{Account, Unknown};
use crate::sys::files::{Exposed, vet_program};
use crate::sys::spawn::{self, Child, Program, Streams};
use crate::sys::{EXHAUSTED, describe, is_errno};

/// As in keepalived, this user is the default where it exists.
const CONVENTIONAL_USER: &str = "keepalived_script";
/// bash is preferred because shell lines often use its `/dev/tcp`.
const SHELLS: &[&str] = &["/bin/bash", "/bin/sh"];

pub struct Request<'a> {
    pub command: &'a Command,
    pub arguments: &'a [String],
    pub user: User,
    pub lifetime: Lifetime,
}

pub struct Started {
    pub process: Child,
    /// A script that outlasts the worker has none, since nothing would read it.
    pub output: Option<Output>,
}

pub enum NotStarted {
    Awaiting(Errand),
    Failed(Exit),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Errand {
    LookUp(RunAs),
    Vet { program: String, operands: Vec<String> },
}

pub enum Finding {
    Account(RunAs, Result<Account, Unknown>),
    Vetted(Errand, Result<(), Exposed>),
}

pub struct Launcher {
    watchdog: Watchdog<Job>,
    findings: Sender<Finding>,
    default_user: Option<RunAs>,
    under_way: Set<Errand>,
    /// Each serves until a later look-up says otherwise, so a name service that falls silent stops nothing.
    accounts: Map<RunAs, Result<Account, Unknown>>,
    /// Each serves the commands that are waiting when it comes.
    verdicts: Map<Errand, Result<(), Exposed>>,
}

impl Launcher {
    pub fn new(watchdog: Watchdog<Job>, findings: Sender<Finding>) -> Launcher {
        let (under_way, accounts, verdicts) = Default::default();
        Launcher { watchdog, findings, default_user: None, under_way, accounts, verdicts }
    }

    /// Looks every user up afresh.
    pub fn configure(&mut self, settings: &Settings) {
        self.default_user = settings.default_user.clone();
        let mut users = settings.users.clone();
        users.extend(self.default_user.clone().or_else(conventional_user));
        for KnownUser { who, account } in &settings.known {
            let answer = account.clone().ok_or_else(|| Unknown::User(who.user.clone()));
            self.accounts.entry(who.clone()).or_insert(answer);
        }
        self.accounts.retain(|who, _| users.contains(who));
        for who in users {
            // The first script that needs the user tries again.
            _ = self.begin(&Errand::LookUp(who));
        }
    }

    pub fn known_users(&self) -> Vec<KnownUser> {
        let mut known = Vec::new();
        for (who, account) in &self.accounts {
            if account.is_ok() || (self.is_optional(who) && matches!(account, Err(Unknown::User(_)))) {
                known.push(KnownUser { who: who.clone(), account: account.clone().ok() });
            }
        }
        known
    }

    fn is_optional(&self, who: &RunAs) -> bool {
        self.default_user.is_none() && who.user == CONVENTIONAL_USER
    }

    pub fn take(&mut self, finding: Finding) {
        match finding {
            Finding::Account(who, account) => {
                self.under_way.remove(&Errand::LookUp(who.clone()));
                if !matches!(account, Err(Unknown::Unanswered { .. })) || !self.accounts.contains_key(&who) {
                    self.accounts.insert(who, account);
                }
            }
            Finding::Vetted(errand, verdict) => {
                self.under_way.remove(&errand);
                self.verdicts.insert(errand, verdict);
            }
        }
    }

    /// Call it once every waiting command has been tried. A user that is missing may be made at any time.
    pub fn end_round(&mut self) {
        self.verdicts.clear();
        let mut accounts = std::mem::take(&mut self.accounts);
        accounts.retain(|who, account| account.is_ok() || self.is_optional(who));
        self.accounts = accounts;
    }

    pub fn start(&mut self, request: &Request<'_>) -> Result<Started, NotStarted> {
        let Request { command, arguments, user, lifetime } = *request;
        let account = self.account_for(command, user)?;
        if command.secure && account.as_ref().map_or(geteuid().is_root(), |account| account.uid == 0) {
            self.vet(command)?;
        }
        let (paths, words) = match &command.shell {
            Some(line) => (SHELLS, shell_words(line, arguments)),
            None => (&[command.program()][..], command.words.iter().skip(1).chain(arguments).cloned().collect()),
        };
        let failed = |error| NotStarted::Failed(exit_for(&error));
        let pipe = (lifetime == Lifetime::Worker).then(Output::open).transpose().map_err(failed)?;
        let (output, writer) = pipe.unzip();
        let program = Program {
            streams: writer.as_ref().map_or(Streams::None, |writer| Streams::Output(writer.as_fd())),
            paths,
            arguments: &words,
            account: account.as_ref(),
            bound_to_caller: lifetime == Lifetime::Worker,
        };
        Ok(Started { process: spawn::spawn(&program).map_err(failed)?, output })
    }

    fn account_for(&mut self, command: &Command, user: User) -> Result<Option<Account>, NotStarted> {
        if user == User::Daemon {
            return Ok(None);
        }
        let named = command.run_as.clone().or_else(|| self.default_user.clone());
        let is_required = named.is_some();
        let Some(who) = named.or_else(conventional_user) else { return Ok(None) };
        match self.accounts.get(&who) {
            Some(Ok(account)) => Ok(Some(account.clone())),
            Some(Err(_)) if !is_required => Ok(None),
            Some(Err(unknown @ Unknown::Unanswered { .. })) => {
                Err(NotStarted::Failed(Exit::Starved(unknown.to_string())))
            }
            Some(Err(unknown)) => Err(NotStarted::Failed(Exit::Unstartable(unknown.to_string()))),
            None => Err(self.wait_for(Errand::LookUp(who))),
        }
    }

    fn vet(&mut self, command: &Command) -> Result<(), NotStarted> {
        let errand = Errand::Vet { program: command.program().to_owned(), operands: command.shell_operands().to_vec() };
        match self.verdicts.get(&errand) {
            Some(Ok(())) => Ok(()),
            Some(Err(exposed)) => Err(NotStarted::Failed(Exit::Unstartable(exposed.to_string()))),
            None => Err(self.wait_for(errand)),
        }
    }

    fn wait_for(&mut self, errand: Errand) -> NotStarted {
        match self.begin(&errand) {
            Ok(()) => NotStarted::Awaiting(errand),
            Err(error) => NotStarted::Failed(Exit::Starved(describe(&error))),
        }
    }

    fn begin(&mut self, errand: &Errand) -> io::Result<()> {
        if !self.under_way.contains(errand) {
            let (findings, own) = (self.findings.clone(), errand.clone());
            self.watchdog.errand(errand.job(), move |_| findings.send(own.run()))?;
            self.under_way.insert(errand.clone());
        }
        Ok(())
    }
}

impl Errand {
    fn job(&self) -> Job {
        match self {
            Errand::LookUp(who) => Job::User(who.user.clone()),
            Errand::Vet { program, .. } => Job::Script(program.clone()),
        }
    }

    fn run(self) -> Finding {
        match &self {
            Errand::LookUp(who) => Finding::Account(who.clone(), Account::look_up(&who.user, who.group.as_deref())),
            Errand::Vet { program, operands } => Finding::Vetted(self.clone(), vet_program(program, operands)),
        }
    }

    /// The end of a script that has waited for this errand for too long.
    pub fn overdue(&self) -> Exit {
        match self {
            Errand::LookUp(who) => Exit::Starved(format!("the name service does not answer about '{}'", who.user)),
            Errand::Vet { .. } => Exit::Blocked,
        }
    }
}

fn conventional_user() -> Option<RunAs> {
    geteuid().is_root().then(|| RunAs { user: CONVENTIONAL_USER.into(), group: None })
}

/// Arguments reach the command through `"$@"`, so the shell never parses them.
fn shell_words(line: &str, arguments: &[String]) -> Vec<String> {
    let line = line.trim_end_matches([' ', ';']);
    let line = if arguments.is_empty() || line.ends_with('&') { line.to_owned() } else { format!("{line} \"$@\"") };
    [&["-c".to_owned(), line, "keepalived".to_owned()], arguments].concat()
}

/// For a fork or an exec that has failed.
pub fn exit_for(error: &io::Error) -> Exit {
    if is_errno(error, EXHAUSTED) { Exit::Starved(describe(error)) } else { Exit::Unstartable(describe(error)) }
}
