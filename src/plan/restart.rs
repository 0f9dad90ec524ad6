//! What must hold before `keepalivedctl restart` lets go of anything: the binary on disk accepts the
//! configuration, notify scripts are done, and the state can be stored.

use std::time::Duration;

use super::hooks::Kind;
use super::loading::{Candidate, Stage};
use super::refusal::Unfit;
use super::turn::Turn;
use super::{Effect, World};
use crate::model::config::Command;
use crate::model::job::Job;
use crate::model::script::Exit;
use crate::notify::{self, Queue};
use crate::runtime::program::EXIT_WARNINGS;

const VETTING_TIME: Duration = Duration::from_secs(30);
const SCRIPTS_TIME: Duration = Duration::from_secs(15);
const STORING_TIME: Duration = Duration::from_secs(5);

impl World {
    pub(super) fn vet_binary(&mut self, mut candidate: Candidate, turn: &mut Turn) {
        let (program, file) = (self.launch.program.to_string_lossy(), self.launch.config_file.to_string_lossy());
        let words = [&*program, "-t", "-f", &*file, "-i", &self.launch.config_id].map(str::to_owned).into();
        let command = Command { words, shell: None, run_as: None, secure: false };
        candidate.stage = Stage::Vetting;
        candidate.deadline = self.hooks.run(Kind::Vetting, command, VETTING_TIME, turn);
        self.loading.candidate = Some(candidate);
    }

    pub(super) fn binary_vetted(&mut self, exit: Exit, turn: &mut Turn) {
        let Some(mut candidate) = self.loading.candidate.take_if(|candidate| candidate.stage == Stage::Vetting) else {
            return;
        };
        if exit != Exit::Status(0) && exit != Exit::Status(EXIT_WARNINGS.into()) {
            return self.refuse(candidate, Unfit::Rejected { program: self.launch.program.clone(), exit }, turn);
        }
        // The next worker would not learn how a script that is still running has ended.
        turn.push(Effect::Notify(notify::Command::Flush(Queue::Scripts)));
        candidate.stage = Stage::FinishingScripts;
        candidate.deadline = turn.now + SCRIPTS_TIME;
        self.loading.candidate = Some(candidate);
    }

    pub(super) fn scripts_finished(&mut self, turn: &mut Turn) {
        if let Some(candidate) = self.loading.candidate.take_if(|candidate| candidate.stage == Stage::FinishingScripts)
        {
            self.store_for_restart(candidate, turn);
        }
    }

    fn store_for_restart(&mut self, mut candidate: Candidate, turn: &mut Turn) {
        self.storage.retry(&mut self.ownership);
        self.life.awaited_revision = self.storage.hurry();
        candidate.stage = Stage::Storing;
        candidate.deadline = turn.now + STORING_TIME;
        self.loading.candidate = Some(candidate);
    }

    pub(super) fn restart_if_stored(&mut self, turn: &mut Turn) {
        let is_written = self.storage.attempted() >= self.life.awaited_revision && self.record_is_written();
        // The next worker would drop the addresses before the successor has them, and forget the yield.
        let is_ready = is_written && !self.requests.has_yield();
        let Some(candidate) = self.loading.candidate.take_if(|candidate| candidate.stage == Stage::Storing && is_ready)
        else {
            return;
        };
        let error = self.storage.errors().next().cloned();
        match error {
            Some(error) => self.refuse(candidate, Unfit::Store(error), turn),
            None => self.begin_restart(candidate.askers, candidate.lines, turn),
        }
    }

    pub(super) fn restart_step_timed_out(&mut self, candidate: Candidate, turn: &mut Turn) {
        match candidate.stage {
            Stage::FinishingScripts => self.store_for_restart(candidate, turn),
            Stage::Vetting => self.refuse(candidate, Unfit::Stalled(Job::Scripts), turn),
            _ if self.requests.has_yield() => self.refuse(candidate, Unfit::Yielding, turn),
            _ => self.refuse(candidate, Unfit::Stalled(Job::Store), turn),
        }
    }
}
