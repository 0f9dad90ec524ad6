//! `MISC_CHECK`: a program exits with status 0.

use std::time::Duration;

use super::options::Configured;
use super::outcome::{Failure, Outcome, Pass, WeightChange};
use super::{Attempt, Defaults, Method, Started};
use crate::config::args::{Args, Parsed};
use crate::config::command;
use crate::config::diagnostic::{Problem, warning};
use crate::config::table::Table;
use crate::model::config::{Command, RunAs};
use crate::model::script::Exit;

#[derive(Debug, Default, PartialEq)]
pub struct Misc {
    command: Option<Command>,
    user: Option<RunAs>,
    timeout: Duration,
    dynamic: bool,
}

impl Configured for Misc {
    const KEYWORDS: &'static Table<Misc> = &Table::of(&[
        ("misc_path", |m, a| command::line(a).map(|v| m.command = Some(v))),
        ("misc_timeout", |m, a| a.seconds().map(|v| m.timeout = v)),
        ("misc_dynamic", |m, a| a.flag().map(|v| m.dynamic = v)),
        ("user", |m, a| command::run_as(a).map(|v| m.user = Some(v)).map_err(Problem::fatal)),
    ]);

    fn complete(&mut self, _: &mut Args<'_, '_>) -> Parsed {
        self.command
            .as_mut()
            .ok_or_else(|| warning("this MISC_CHECK is ignored, because it has no misc_path; add one"))?
            .run_as = self.user.take();
        Ok(())
    }
}

impl Method for Misc {
    fn start(&self, _: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        self.command.as_ref().map(Started::Script).ok_or_else(|| Failure::Local("there is no misc_path".into()))
    }

    fn expects(&self) -> String {
        format!(
            "exit status {} from {}",
            if self.dynamic { "other than 1" } else { "0" },
            self.command.as_ref().map_or("", Command::program)
        )
    }

    fn defaults(&self, period: Duration) -> Defaults {
        let timeout = Some(if self.timeout.is_zero() { period } else { self.timeout });
        Defaults { retry: 0, needs_port: false, timeout, ..Defaults::USUAL }
    }

    fn judge(&self, exit: Exit) -> Outcome {
        match exit {
            Exit::Status(0) => Ok(Pass::new("exit status 0")),
            Exit::Status(code @ 2..) if self.dynamic => {
                Ok(Pass { seen: format!("exit status {code}").into(), weight: WeightChange::To(code as u32 - 2) })
            }
            Exit::Starved(cause) => Err(Failure::Local(cause)),
            exit => Err(Failure::Script(exit)),
        }
    }

    fn adjusts_weight(&self) -> bool {
        self.dynamic
    }

    fn runs_script(&self) -> bool {
        true
    }
}
