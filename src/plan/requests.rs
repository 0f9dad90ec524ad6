//! What the coordinator does for `keepalivedctl`. Every request gets one answer, and a success is only
//! answered once the kernel has changed and the change is stored.

use std::time::Duration;

use super::life::Way;
use super::loading::Purpose;
use super::quorums::tracked_services;
use super::refusal::{Refusal, Stalled};
use super::routers::Trial;
use super::services::Selected;
use super::storage::Revision;
use super::survey::Asker;
use super::turn::Turn;
use super::{Effect, World};
use crate::check::CheckerId;
use crate::control::{self, Reply};
use crate::model::job::Job;
use crate::model::protocol::{Answer, CheckReport, Request, RequestId, ServerName, Target};
use crate::sys::clock::Moment;

/// `keepalivedctl` waits 30 s. This is less, so that it can say what holds things up.
const ANSWER_TIME: Duration = Duration::from_secs(25);
/// Requests wait this long for a start to finish, so that none sees a world that is half made.
const START_WAIT: Duration = Duration::from_secs(3);

/// What a request waits for.
#[derive(Clone, PartialEq)]
pub enum Wait {
    /// `super::loading` has it.
    Loading,
    Successor(Trial),
    Routers,
    /// The instances, to have their addresses back after a yield that has failed.
    TakenBack,
    /// The addresses of `hold_address`, to come or go.
    Addresses,
    Services,
    Everything,
    /// One answer from each of these.
    Probes(Vec<CheckerId>),
    /// The results of probes, to reach the kernel.
    Pools,
    OrderStored(Revision),
    ReloadStored,
}

struct Pending {
    id: RequestId,
    answer: Answer,
    wait: Wait,
    /// The services with `hold_address` that it is for. They follow once the instances have.
    holders: Vec<String>,
    is_yield: bool,
    /// When it may move on with no event.
    look_at: Option<Moment>,
    deadline: Moment,
}

/// An order that waits for a configuration to run, as behind a start-up script.
struct Premature {
    id: RequestId,
    request: Request,
    deadline: Moment,
}

#[derive(Default)]
pub struct Requests {
    premature: Vec<Premature>,
    /// Those that came during the start.
    early: Vec<(RequestId, Request)>,
    /// The end of `START_WAIT`, while it lasts.
    held_until: Option<Moment>,
    pending: Vec<Pending>,
}

fn reply(id: RequestId, answer: Answer, turn: &mut Turn) {
    turn.push(Effect::Control(control::Command::Reply(id, Reply::Answer(answer))));
}

fn refuse(id: RequestId, answer: Answer, refusal: &Refusal, turn: &mut Turn) {
    reply(id, Answer { error: Some(refusal.to_string()), ..answer }, turn);
}

impl Requests {
    pub fn new(began: Moment) -> Requests {
        Requests { held_until: Some(began + START_WAIT), ..Requests::default() }
    }

    /// Moves on those of `ids` that have not been answered yet.
    pub fn wait(&mut self, ids: &[RequestId], answer: Answer, wait: Wait) {
        for pending in self.pending.iter_mut().filter(|pending| ids.contains(&pending.id)) {
            pending.answer = answer.clone();
            pending.wait = wait.clone();
        }
    }

    pub fn has_yield(&self) -> bool {
        self.pending.iter().any(|pending| pending.is_yield)
    }

    pub fn answer_all(&mut self, ids: &[RequestId], answer: Answer, turn: &mut Turn) {
        for pending in self.pending.extract_if(.., |pending| ids.contains(&pending.id)) {
            reply(pending.id, answer.clone(), turn);
        }
    }

    pub fn refuse_all(&mut self, refusal: &Refusal, turn: &mut Turn) {
        self.held_until = None;
        for (id, _) in self.early.drain(..) {
            refuse(id, Answer::default(), refusal, turn);
        }
        for Premature { id, .. } in self.premature.drain(..) {
            refuse(id, Answer::default(), refusal, turn);
        }
        for pending in self.pending.drain(..) {
            refuse(pending.id, pending.answer, refusal, turn);
        }
    }

    /// `None` if the checks were replaced before they had finished.
    pub fn take_probe(
        &mut self,
        id: RequestId,
        checker: CheckerId,
        results: Option<Vec<CheckReport>>,
        turn: &mut Turn,
    ) {
        let Some(place) = self.pending.iter().position(|pending| pending.id == id) else { return };
        let Some(results) = results else {
            self.pending.remove(place);
            return refuse(id, Answer::default(), &Refusal::CheckReplaced, turn);
        };
        let Pending { answer, wait: Wait::Probes(awaited), .. } = &mut self.pending[place] else { return };
        answer.checks.extend(results);
        if let Some(index) = awaited.iter().position(|awaited| *awaited == checker) {
            awaited.remove(index);
        }
    }

    pub fn deadline(&self) -> Moment {
        let early = self.held_until.filter(|_| !self.early.is_empty());
        let premature = self.premature.iter().map(|order| order.deadline);
        self.pending
            .iter()
            .map(|pending| pending.look_at.unwrap_or(pending.deadline))
            .chain(premature)
            .chain(early)
            .min()
            .unwrap_or(Moment::NEVER)
    }
}

impl World {
    pub(super) fn take_request(&mut self, id: RequestId, request: Request, turn: &mut Turn) {
        if self.requests.held_until.is_some() {
            return self.requests.early.push((id, request));
        }
        let mut pending = Pending {
            id,
            answer: Answer::default(),
            wait: Wait::Loading,
            holders: Vec::new(),
            is_yield: matches!(request, Request::Yield { .. }),
            look_at: None,
            deadline: turn.now + ANSWER_TIME,
        };
        let outcome = match (request, self.life.leaving()) {
            (Request::Status | Request::Metrics | Request::Events { .. }, _) => {
                return self.surveys.ask(Asker::Client(id));
            }
            (_, Some(Way::Stop)) => Err(Refusal::Stopping),
            (_, Some(Way::Restart)) => Err(Refusal::Restarting),
            (request, None) if !self.is_running() => {
                return self.requests.premature.push(Premature { id, request, deadline: pending.deadline });
            }
            (request, None) => self.obey(request, &mut pending, turn),
        };
        match outcome {
            Ok(()) => self.requests.pending.push(pending),
            Err(refusal) => refuse(id, Answer::default(), &refusal, turn),
        }
    }

    fn obey(&mut self, request: Request, pending: &mut Pending, turn: &mut Turn) -> Result<(), Refusal> {
        if let Request::Yield { name, .. } | Request::Resume { name } = &request {
            pending.holders = self.services.holders(name.as_deref());
            if name.is_some() && !pending.holders.is_empty() {
                pending.wait = Wait::Routers;
                return Ok(());
            }
        }
        match request {
            Request::Yield { name: Some(name), .. } | Request::Resume { name: Some(name) }
                if !self.routers.names().contains(&name) =>
            {
                return Err(Refusal::no_such(
                    "instance or group",
                    &name,
                    [self.routers.names(), self.services.holders(None)].concat(),
                ));
            }
            Request::Yield { name, force } => {
                pending.wait = if force {
                    self.routers.confirm_yields(name.as_deref());
                    Wait::Routers
                } else {
                    Wait::Successor(self.routers.begin_trial(name.as_deref(), turn.now)?)
                };
                pending.answer.instances = self.routers.set_yielded(name.as_deref(), true, turn)?;
            }
            Request::Resume { name } => {
                pending.answer.instances = self.routers.set_yielded(name.as_deref(), false, turn)?;
                pending.wait = Wait::Routers;
            }
            Request::Order { target, order, force } => {
                let servers = self.select(&target, pending)?;
                let tracked = tracked_services(&self.accepted.config);
                if !force {
                    self.services.vet(&servers, order, &tracked)?;
                }
                for server in &servers {
                    self.services.order(server, order, turn);
                }
                pending.answer.lines = self.services.cautions(&servers, order, &tracked);
                pending.wait = Wait::Services;
            }
            Request::Check(target) => {
                let servers = self.select(&target, pending)?;
                let checkers = servers.iter().filter_map(|server| self.services.probe(server, pending.id, turn));
                pending.wait = Wait::Probes(checkers.collect());
                // A check takes as long as its own timeout allows.
                pending.deadline = Moment::NEVER;
            }
            Request::Reload { dry_run: true } => self.loading.enqueue(Purpose::DryRun, &[pending.id]),
            Request::Reload { dry_run: false } => self.loading.enqueue(Purpose::Reload, &[pending.id]),
            Request::Restart => self.loading.enqueue(Purpose::BeforeRestart, &[pending.id]),
            Request::Status | Request::Metrics | Request::Events { .. } => {}
        }
        Ok(())
    }

    fn select(&self, target: &Target, pending: &mut Pending) -> Result<Vec<Selected>, Refusal> {
        let servers = self.services.select(target)?;
        let name = |server: &Selected| ServerName { service: server.service.clone(), server: server.address };
        pending.answer.servers = servers.iter().map(name).collect();
        Ok(servers)
    }

    pub(super) fn advance_requests(&mut self, turn: &mut Turn) {
        if self.requests.held_until.take_if(|end| self.life.is_ready() || *end <= turn.now).is_some() {
            turn.progressed = true;
            for (id, request) in std::mem::take(&mut self.requests.early) {
                self.take_request(id, request, turn);
            }
            return;
        }
        for order in std::mem::take(&mut self.requests.premature) {
            if self.life.is_ready() {
                turn.progressed = true;
                self.take_request(order.id, order.request, turn);
            } else if order.deadline <= turn.now {
                refuse(order.id, Answer::default(), &Refusal::Starting, turn);
            } else {
                self.requests.premature.push(order);
            }
        }
        for mut pending in std::mem::take(&mut self.requests.pending) {
            let outcome = self.progress(&mut pending, turn);
            // A restart may be waiting for it.
            turn.progressed |= outcome.is_some() && pending.is_yield;
            match outcome {
                Some(Ok(())) => reply(pending.id, pending.answer, turn),
                Some(Err(refusal)) => refuse(pending.id, pending.answer, &refusal, turn),
                None if pending.deadline <= turn.now => refuse(pending.id, pending.answer, &self.unfinished(), turn),
                None => self.requests.pending.push(pending),
            }
        }
    }

    fn unfinished(&self) -> Refusal {
        Refusal::Unfinished(Stalled(self.stalls.list().iter().map(|stall| stall.job.clone()).collect()))
    }

    /// `None` while it has to wait.
    fn progress(&mut self, pending: &mut Pending, turn: &mut Turn) -> Option<Result<(), Refusal>> {
        let store_is_stalled = self.stalls.has(&Job::Store);
        pending.look_at = None;
        pending.wait = match &pending.wait {
            Wait::Successor(trial) => match self.routers.advance_trial(trial, turn) {
                None => {
                    pending.look_at = trial.deadline(turn.now);
                    return None;
                }
                Some(Ok(())) => Wait::Routers,
                Some(Err(refusal)) => {
                    pending.answer.error = Some(refusal.to_string());
                    Wait::TakenBack
                }
            },
            Wait::TakenBack if self.routers.is_settled() => return Some(Ok(())),
            Wait::Routers if self.routers.is_settled() && !self.routers.is_handing_over() => {
                self.services.set_yielded(&pending.holders, pending.is_yield, turn);
                self.follow_quorums(turn);
                Wait::Addresses
            }
            Wait::Addresses if pending.holders.is_empty() || self.host.is_settled() => {
                for service in &pending.holders {
                    let Some(hold) = self.services.hold_status(service, &self.links, true) else { continue };
                    if let Some(cause) = hold.error {
                        return Some(Err(Refusal::Misplaced { service: service.clone(), cause }));
                    }
                    let done = if pending.is_yield { "yielded" } else { "resumed" };
                    pending.answer.lines.push(format!("{service}: {done}; {}", hold.describe()));
                }
                Wait::OrderStored(self.storage.hurry())
            }
            Wait::Services if self.services.is_settled() => Wait::OrderStored(self.storage.hurry()),
            Wait::Everything if self.is_settled() => Wait::ReloadStored,
            Wait::Probes(awaited) if awaited.is_empty() => {
                self.services.probed();
                pending.deadline = turn.now + ANSWER_TIME;
                Wait::Pools
            }
            Wait::Probes(awaited) => {
                let names: Option<Vec<&String>> = awaited.iter().map(|id| self.services.name_of(*id)).collect();
                let Some(names) = names else { return Some(Err(Refusal::CheckReplaced)) };
                let is_stalled = names.into_iter().any(|name| self.stalls.has(&Job::Checker(name.clone())));
                return is_stalled.then(|| Err(self.unfinished()));
            }
            Wait::Pools if self.services.is_settled() || self.stalls.has(&Job::Writer) => return Some(Ok(())),
            Wait::OrderStored(revision) if self.storage.attempted() >= *revision => {
                return Some(
                    self.storage.memory_error().map_or(Ok(()), |error| Err(Refusal::NotStored(error.clone()))),
                );
            }
            Wait::OrderStored(_) if store_is_stalled => return Some(Err(Refusal::StoreStalled)),
            Wait::ReloadStored if !self.storage.config_is_awaited() || store_is_stalled => {
                return Some(self.conclude_reload(&mut pending.answer));
            }
            _ => return None,
        };
        turn.progressed = true;
        None
    }

    fn conclude_reload(&self, answer: &mut Answer) -> Result<(), Refusal> {
        for error in self.storage.errors() {
            answer.lines.push(format!("WARNING: {error}; a crash would forget recent changes"));
        }
        if self.storage.config_is_awaited() {
            answer.lines.push(format!("WARNING: {}", Job::Store.stall_cause()));
        }
        match &self.loading.balancer_error {
            Some(cause) => Err(Refusal::PartlyReloaded(cause.clone())),
            None => Ok(()),
        }
    }
}
