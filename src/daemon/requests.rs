//! What the coordinator does for `keepalivedctl` and for SIGHUP.

use std::time::Duration;

use log::error;

use super::changes;
use super::coordinator::{Coordinator, Input};
use super::services::Prepared;
use super::worker::log_diagnostics;
use crate::config::{self, Loaded};
use crate::control::survey::{Overview, Part};
use crate::model::config::Command;
use crate::model::pool::Admin;
use crate::model::protocol::{Request, Target};
use crate::model::script::Exit;
use crate::notify::scripts::Job;
use crate::runtime::mailbox::Receipt;
use crate::runtime::program::EXIT_WARNINGS;
use crate::sys::order;

const MOST_NAMES_LISTED: usize = 100;
const MOST_CHANGES_LOGGED: usize = 50;

/// The message for a wrong name, which lists the right ones.
pub fn no_such(kind: &str, name: &str, names: impl Iterator<Item = String>) -> String {
    let names = order::names(names.collect());
    let listed: Vec<&str> = names.iter().take(MOST_NAMES_LISTED).map(String::as_str).collect();
    match names.len() {
        0 => format!("there is no {kind} '{name}', nor any other"),
        count if count > listed.len() => {
            format!("there is no {kind} '{name}'; choose from {} and {} more", listed.join(", "), count - listed.len())
        }
        _ => format!("there is no {kind} '{name}'; choose from {}", listed.join(", ")),
    }
}

impl Coordinator<'_> {
    pub(super) fn serve(&mut self, request: Request, receipt: &Receipt) {
        let outcome = match request {
            Request::Status | Request::Metrics | Request::Events { .. } => {
                self.survey(false, receipt);
                Ok(())
            }
            Request::Yield { name } => self.set_yielded(name.as_deref(), true, receipt),
            Request::Resume { name } => self.set_yielded(name.as_deref(), false, receipt),
            Request::Order(target, order) => self.order(&target, order, receipt),
            Request::Check(target) => self
                .select(&target, receipt)
                .map(|servers| servers.iter().for_each(|server| self.services.probe(server, receipt))),
            Request::Reload { dry_run } => self.reload(dry_run, receipt),
            Request::Restart => self.vet_restart(receipt),
        };
        outcome.unwrap_or_else(|cause| receipt.add(Part::Refusal(cause)));
    }

    pub(super) fn survey(&mut self, clear: bool, receipt: &Receipt) {
        self.services.survey(receipt);
        let instances = self.routers.survey(clear, receipt);
        let (config, dataplane) = (self.config.clone(), self.services.dataplane());
        receipt.add(Part::Overview(Overview {
            config,
            started_at: self.started_at,
            reloads: self.reloads,
            dataplane,
            instances,
        }));
    }

    fn set_yielded(&mut self, name: Option<&str>, yielded: bool, receipt: &Receipt) -> Result<(), String> {
        let places = self.routers.select(name)?;
        self.routers
            .set_yielded(&places, yielded, &mut self.outlets)?
            .into_iter()
            .for_each(|name| receipt.add(Part::Instance(name)));
        self.refresh(receipt);
        self.save();
        Ok(())
    }

    fn select(&self, target: &Target, receipt: &Receipt) -> Result<Vec<(String, std::net::SocketAddr)>, String> {
        let servers = self.services.select(&target.server, target.service.as_deref())?;
        servers.iter().for_each(|(service, address)| receipt.add(Part::Server(service.clone(), *address)));
        Ok(servers)
    }

    fn order(&mut self, target: &Target, order: Admin, receipt: &Receipt) -> Result<(), String> {
        self.select(target, receipt)?
            .iter()
            .for_each(|server| self.services.order(server, order, &mut self.outlets, receipt));
        self.save();
        Ok(())
    }

    /// Reads the whole file and gets all that it needs, without touching what is running.
    fn candidate(&self, log: bool, receipt: &Receipt) -> Result<(Loaded, Prepared), String> {
        let loaded = self.options.select(config::load(&self.options.config, &self.options.id));
        loaded
            .diagnostics
            .iter()
            .filter(|_| receipt.is_awaited())
            .for_each(|diagnostic| receipt.add(Part::Line(diagnostic.to_string())));
        if log {
            log_diagnostics(&loaded);
        }
        let flaw = match loaded.shape.flaw(&self.shape) {
            _ if loaded.has_errors() => "has errors".into(),
            Some(flaw) => flaw.to_string(),
            None if loaded.config.is_empty() && !self.config.is_empty() => "has nothing to run".into(),
            None => return self.services.prepare(&loaded.config).map(|prepared| (loaded, prepared)),
        };
        Err(format!("{} {flaw}", self.options.config.display()))
    }

    fn reload(&mut self, dry_run: bool, receipt: &Receipt) -> Result<(), String> {
        let (loaded, prepared) = self.candidate(!dry_run, receipt).map_err(|cause| {
            if !dry_run {
                self.reloads[1] += 1;
                error!("the reload failed: {cause}");
                self.outlets.event("daemon", "reload refused; the running configuration stays");
            }
            format!("{cause}; the running configuration stays")
        })?;
        let changes = changes::describe(&self.config, &loaded.config);
        changes.iter().for_each(|line| receipt.add(Part::Line(line.clone())));
        let count = match changes.len() {
            0 => "no changes".to_owned(),
            1 => "1 change".to_owned(),
            count => format!("{count} changes"),
        };
        receipt.add(Part::Line(format!("{}: {count}", if dry_run { "dry run" } else { "reloaded" })));
        if !dry_run {
            self.reloads[0] += 1;
            self.outlets.event("daemon", &format!("reloaded: {count}"));
            changes.iter().take(MOST_CHANGES_LOGGED).for_each(|line| self.outlets.event("daemon", line));
            self.apply(loaded, prepared, None, receipt);
        }
        Ok(())
    }

    /// The binary on disk must accept the configuration before this one lets go.
    fn vet_restart(&mut self, receipt: &Receipt) -> Result<(), String> {
        self.candidate(false, receipt).map_err(|cause| format!("{cause}; nothing was restarted"))?;
        let words = [
            &*self.program.to_string_lossy(),
            "-t",
            "-f",
            &self.options.config.to_string_lossy(),
            "-i",
            &self.options.id,
        ]
        .map(str::to_owned)
        .into();
        let (own, receipt) = (self.outlets.own.clone(), receipt.clone());
        let done = Box::new(move |exit| own.send(Input::Vetted(exit, receipt)));
        let job = Job::RunAsSelf {
            command: Command { words, shell: None, run_as: None, secure: false },
            timeout: Duration::from_secs(30),
            done,
        };
        self.outlets.scripts().ok_or("cannot start a process")?.send(job);
        Ok(())
    }

    pub(super) fn restart_if_sound(&mut self, exit: &Exit, receipt: &Receipt) {
        if [Exit::Status(0), Exit::Status(EXIT_WARNINGS.into())].contains(exit) {
            let (own, receipt) = (self.outlets.own.clone(), receipt.clone());
            let quiet = Receipt::new(move |_| own.send(Input::Quiet(receipt)));
            self.outlets.scripts().into_iter().for_each(|scripts| scripts.send(Job::Finish(quiet.clone())));
        } else {
            receipt.add(Part::Refusal(format!("'{} -t' {exit}; nothing was restarted", self.program.display())));
        }
    }
}
