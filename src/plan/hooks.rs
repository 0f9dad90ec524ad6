//! The scripts that the daemon's own life waits for: `startup_script`, `shutdown_script`, and the new
//! binary's check before a restart.

use std::time::Duration;

use log::Level;

use super::turn::Turn;
use super::{Caller, Effect};
use crate::model::config::{Command, Global, Hook};
use crate::model::script::{Ended, Exit, Lifetime, Run, RunId, User};
use crate::sys::clock::Moment;

/// How long after a script's timeout its result is still waited for.
const SLACK: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Startup,
    Shutdown,
    Vetting,
}

/// One runs at a time.
#[derive(Default)]
pub struct Hooks {
    last_run: RunId,
    running: Option<Kind>,
}

impl Hooks {
    /// Returns when to stop waiting for it, if there is such a script.
    pub fn run_startup(&mut self, global: &Global, turn: &mut Turn) -> Option<Moment> {
        self.run_configured(Kind::Startup, &global.startup, turn)
    }

    pub fn run_shutdown(&mut self, global: &Global, turn: &mut Turn) -> Option<Moment> {
        self.run_configured(Kind::Shutdown, &global.shutdown, turn)
    }

    fn run_configured(&mut self, kind: Kind, hook: &Hook, turn: &mut Turn) -> Option<Moment> {
        Some(self.run(kind, hook.command.clone()?, hook.timeout, turn))
    }

    pub fn run(&mut self, kind: Kind, command: Command, timeout: Duration, turn: &mut Turn) -> Moment {
        self.last_run.0 += 1;
        self.running = Some(kind);
        let user = if kind == Kind::Vetting { User::Daemon } else { User::ScriptUser };
        turn.push(Effect::Run(
            Caller::Hook,
            Run::Start { id: self.last_run, command, user, lifetime: Lifetime::Own, timeout },
        ));
        turn.now + timeout + SLACK
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Says which has ended. `None` for one that nobody waits for any more.
    pub fn ended(&mut self, Ended { id, exit, .. }: &Ended, turn: &mut Turn) -> Option<Kind> {
        let kind = self.running.take_if(|_| *id == self.last_run)?;
        match kind {
            _ if *exit == Exit::Status(0) => {}
            Kind::Startup => turn.log(Level::Warn, format!("startup_script {exit}")),
            Kind::Shutdown => turn.log(Level::Warn, format!("shutdown_script {exit}")),
            Kind::Vetting => {}
        }
        Some(kind)
    }
}
