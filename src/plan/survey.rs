//! Gathers what only the threads know, for the status. One that does not answer is left out.

use std::sync::Arc;
use std::time::Duration;

use super::turn::Turn;
use super::{Effect, World};
use crate::control::{self, Dump, Reply};
use crate::model::bfd;
use crate::model::job::Job;
use crate::model::protocol::RequestId;
use crate::model::{Map, Set};
use crate::sys::clock::Moment;
use crate::{check, lvs, vrrp};

/// For a thread that is making progress, but has much to do before it reads its mail.
const LONGEST_WAIT: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, PartialEq)]
pub enum Asker {
    Client(RequestId),
    Dump(Dump),
    /// The counters' dump, after which they start again from 0.
    ClearingDump,
    Snmp,
}

#[derive(Default)]
pub struct Findings {
    pub interfaces: Vec<vrrp::Survey>,
    pub services: Map<String, check::Survey>,
    pub kernel: Option<lvs::Survey>,
    pub bfd: Vec<bfd::SessionStatus>,
}

impl Findings {
    pub fn traffic(&self) -> Map<vrrp::RouterId, &vrrp::Traffic> {
        self.interfaces.iter().flat_map(|survey| &survey.routers).map(|(id, traffic)| (*id, traffic)).collect()
    }
}

struct Round {
    askers: Vec<Asker>,
    awaited: Set<Job>,
    findings: Findings,
    deadline: Moment,
}

/// One round is under way at a time. The next answers all who have asked meanwhile.
#[derive(Default)]
pub struct Surveys {
    askers: Vec<Asker>,
    round: Option<Round>,
}

impl Surveys {
    pub fn ask(&mut self, asker: Asker) {
        if !self.askers.contains(&asker) {
            self.askers.push(asker);
        }
    }

    /// Where to put an answer from `job`, if one is awaited.
    pub fn findings_of(&mut self, job: &Job) -> Option<&mut Findings> {
        let round = self.round.as_mut()?;
        round.awaited.remove(job).then_some(&mut round.findings)
    }

    pub fn deadline(&self) -> Moment {
        self.round.as_ref().map_or(Moment::NEVER, |round| round.deadline)
    }
}

impl World {
    pub(super) fn advance_surveys(&mut self, turn: &mut Turn) {
        let may_answer = |job: &Job| match job {
            _ if self.stalls.has(job) => false,
            Job::Vrrp(interface) => self.routers.has_thread(interface),
            Job::Checker(name) => self.services.has_checker(name),
            Job::Bfd => self.bfd.has_thread,
            Job::Writer => !self.stalls.has(&Job::Traffic),
            _ => true,
        };
        let is_over = |round: &mut Round| round.deadline <= turn.now || !round.awaited.iter().any(may_answer);
        if let Some(round) = self.surveys.round.take_if(is_over) {
            self.answer_survey(round, turn);
        }
        if self.surveys.round.is_none() && !self.surveys.askers.is_empty() {
            let askers = std::mem::take(&mut self.surveys.askers);
            let clear = askers.contains(&Asker::ClearingDump);
            let mut awaited: Set<Job> = self.routers.survey(clear, self.stalls.jobs(), turn).into_iter().collect();
            // Dumps hold no services, and some of their readers do not wait.
            if askers.iter().any(|asker| matches!(asker, Asker::Client(_) | Asker::Snmp)) {
                awaited.extend(self.services.survey(self.stalls.jobs(), turn));
                if self.bfd.has_thread && !self.stalls.has(&Job::Bfd) {
                    turn.push(Effect::Bfd(bfd::Command::Survey));
                    awaited.insert(Job::Bfd);
                }
            }
            turn.progressed |= awaited.is_empty();
            let deadline = turn.now + LONGEST_WAIT;
            self.surveys.round = Some(Round { askers, awaited, findings: Findings::default(), deadline });
        }
    }

    fn answer_survey(&mut self, round: Round, turn: &mut Turn) {
        let mut status = None;
        for asker in round.askers {
            let facts = || Box::new(self.dump_facts(&round.findings));
            let command = match asker {
                Asker::Client(id) => {
                    let status = status.get_or_insert_with(|| Arc::new(self.status(&round.findings, turn)));
                    control::Command::Reply(id, Reply::Status(status.clone()))
                }
                Asker::Snmp => {
                    if cfg!(feature = "snmp") && self.snmp.status.is_some() {
                        let status = status.get_or_insert_with(|| Arc::new(self.status(&round.findings, turn))).clone();
                        self.give_snmp_facts(&round.findings, status, turn);
                    }
                    continue;
                }
                Asker::Dump(dump) => control::Command::Dump(dump, facts()),
                Asker::ClearingDump => control::Command::Dump(Dump::Stats, facts()),
            };
            turn.push(Effect::Control(command));
        }
    }
}
