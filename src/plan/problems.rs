//! The list of problems: those that the status shows by itself, and those that threads have found.

use log::Level;

use super::turn::Turn;
use super::{World, routers};
use crate::model::Set;
use crate::model::config::{Auth, Instance};
use crate::model::job::Job;
use crate::model::pool::Admin;
use crate::model::problem::Severity;
use crate::model::problem::{Kind, Problem};
use crate::model::status::{InstanceStatus, ServerHealth, ServiceStatus, Status};
use crate::model::vrrp::State;
use crate::sys::describe_errno;
use crate::vrrp::symptoms::Symptom;

const STALL_REMEDY: &str = "mend what it waits for, and it goes on by itself";
const STORE_REMEDY: &str = "free some space in /run, or mend its file system, and it goes on by itself";

/// The problems that one thread or instance has last reported.
#[derive(Default)]
pub struct Reported(Vec<Problem>);

impl Reported {
    /// Logs those that have come or gone.
    pub fn replace(&mut self, problems: Vec<Problem>, turn: &mut Turn) {
        for Problem { subject, text, remedy, .. } in absent_from(&self.0, &problems) {
            turn.event_at(Level::Warn, subject, &format!("{text}; {remedy}"));
        }
        for Problem { subject, kind, .. } in absent_from(&problems, &self.0) {
            turn.event(subject, &format!("the problem '{kind}' has gone"));
        }
        self.0 = problems;
    }
}

fn absent_from<'a>(others: &[Problem], problems: &'a [Problem]) -> Vec<&'a Problem> {
    let known: Set<(&String, &String)> = others.iter().map(|other| (&other.kind, &other.subject)).collect();
    problems.iter().filter(|problem| !known.contains(&(&problem.kind, &problem.subject))).collect()
}

/// A rival that is sent no adverts is not to blame.
pub fn of_symptoms(spec: &Instance, symptoms: &[Symptom]) -> Vec<Problem> {
    let is_mute = symptoms.iter().any(|symptom| matches!(symptom, Symptom::Refused { .. }));
    let is_cause = |symptom: &&Symptom| !(is_mute && matches!(symptom, Symptom::Rival { .. }));
    symptoms.iter().filter(is_cause).map(|&symptom| of_symptom(spec, symptom)).collect()
}

fn of_symptom(spec: &Instance, symptom: Symptom) -> Problem {
    let protocol = if matches!(spec.auth, Auth::Ah(_)) { "51 (AH)" } else { "112 (VRRP)" };
    match symptom {
        Symptom::Rival { source } => Kind::RIVAL_MASTER.of(
            &spec.name,
            format!("{source} is master too, though it is outranked, so it does not hear this router"),
            &format!(
                "let IP protocol {protocol} in through the firewall on {source}; if it is, check rp_filter and \
                 unicast_peer there, and that the switch carries multicast"
            ),
        ),
        Symptom::Refused { errno: libc::EPERM } => Kind::ADVERTS_REFUSED.of(
            &spec.name,
            "this host's firewall refuses its adverts, so the peer will be master too".into(),
            &format!("let IP protocol {protocol} out through the firewall's output chain"),
        ),
        Symptom::Refused { errno } => Kind::ADVERTS_REFUSED.of(
            &spec.name,
            format!("its adverts cannot be sent: {}", describe_errno(errno)),
            "check the interface, and the route to each unicast_peer",
        ),
        Symptom::Conflict { source, vrid, address } => Kind::ADDRESS_CONFLICT.of(
            &spec.name,
            format!("{source} holds {address} under VRID {vrid}, and this router has VRID {}", spec.vrid.get()),
            "give both the same virtual_router_id if they are a pair, or else different addresses",
        ),
    }
}

impl World {
    /// The worst come first.
    pub(super) fn problems(&self, status: &Status) -> Vec<Problem> {
        let mut problems: Vec<Problem> = status.instances.iter().flat_map(of_instance).collect();
        problems.extend(self.routers.entries().iter().filter_map(of_offer));
        problems.extend(status.services.iter().flat_map(of_service));
        problems.extend(self.routers.entries().iter().flat_map(|entry| &entry.problems.0).cloned());
        problems
            .extend(self.balancer_problems.0.iter().chain(&self.mail_problems.0).chain(&self.snmp.problems.0).cloned());
        for session in status.bfd.iter().filter(|session| !session.is_up()) {
            let remedy = format!(
                "mend that; {} must run BFD towards this host, and UDP port 3784 (multihop: 4784) pass both ways",
                session.neighbor
            );
            problems.push(Kind::BFD_DOWN.of(
                &session.name,
                format!("the BFD session is down: {}", session.cause),
                &remedy,
            ));
        }
        for stall in &status.stalled {
            let text = format!("STALLED for {}s: {}", stall.seconds, stall.cause);
            let remedy = if stall.job == Job::Store.to_string() { STORE_REMEDY } else { STALL_REMEDY };
            problems.push(Kind::STALLED_JOB.of(&stall.job, text, remedy));
        }
        if let Some(cause) = &self.loading.reload_error {
            let text = format!("the file is not what runs, because {cause}");
            let remedy = "correct it as 'keepalivedctl reload --dry-run' says, and reload";
            problems.push(Kind::RELOAD_FAILED.of("configuration", text, remedy));
        }
        problems.sort_by_cached_key(|problem| match problem.severity {
            Severity::Critical => 0_usize,
            Severity::Warning => 1,
        });
        problems
    }
}

fn of_instance(instance: &InstanceStatus) -> Option<Problem> {
    let name = &instance.name;
    if instance.state == State::Fault {
        let text = format!("it cannot be master: {}", instance.cause);
        return Some(Kind::FAULT.of(name, text, "mend that, and it takes part again by itself"));
    }
    let mismatch = instance.mismatch.as_ref()?;
    let source = &mismatch.source;
    let remedy = match mismatch.reason.as_str() {
        "clock" => format!("set the clocks here and on {source} by NTP, or use 'anti_replay monotonic' on both"),
        "key" => format!("give that key the same value here and on {source}, and reload"),
        _ => format!("make the files here and on {source} agree; if that is another pair's router, change the VRID"),
    };
    let is_still_heard = mismatch.seconds_ago as f64 <= 3.0 * instance.advert_int;
    Some(if instance.state == State::Master && is_still_heard {
        Kind::RIVAL_MASTER.of(name, format!("there are two masters, because {}", mismatch.message), &remedy)
    } else {
        Kind::MISMATCH.of(name, mismatch.message.clone(), &remedy)
    })
}

/// It cannot know that a backup has become better, since backups are silent.
fn of_offer(entry: &routers::Entry) -> Option<Problem> {
    let is_stuck = entry.spec.yield_on_failure && entry.memory.state == State::Master;
    let failure = entry.influences.iter().find(|influence| is_stuck && influence.by <= 0)?;
    let name = &entry.spec.name;
    Some(Kind::DEGRADED_MASTER.of(
        name,
        format!("it stays master, though {}", failure.cause),
        &format!("mend that, or if the peer is healthy, run 'keepalivedctl yield {name}' and then 'keepalivedctl resume {name}'"),
    ))
}

fn of_service(service: &ServiceStatus) -> Vec<Problem> {
    let name = &service.name;
    if let Some(error) = service.error.as_ref().or(service.hold_address.as_ref().and_then(|hold| hold.error.as_ref())) {
        let (text, remedy) = error.rsplit_once("; ").unwrap_or((error, "see the log; it is tried again every 5 s"));
        return vec![Kind::SERVICE_ERROR.of(name, text.into(), remedy)];
    }
    let mut problems = Vec::new();
    if service.suspended {
        return problems;
    }
    if !service.quorum {
        let cost = match (&service.hold_address, &service.sorry_server) {
            (Some(_), _) => ", so its address is not held here",
            (None, Some(_)) => ", so the sorry server answers",
            (None, None) => "",
        };
        let remedy = "mend the servers that are DOWN, or 'keepalivedctl enable' those that are drained or disabled";
        problems.push(Kind::NO_QUORUM.of(name, format!("too few servers are serving{cost}"), remedy));
    }
    let mut down = service
        .real_servers
        .iter()
        .filter(|server| server.health == ServerHealth::Down && server.admin == Admin::Enabled);
    if let Some(first) = down.next() {
        let mut text =
            format!("server {} is DOWN: {}", first.name, first.last_failure.as_deref().unwrap_or("no cause"));
        if let others @ 1.. = down.count() {
            text += &format!(" (and {others} more)");
        }
        let remedy = format!("mend it; 'keepalivedctl check {}' shows what is expected", first.name);
        problems.push(Kind::SERVER_DOWN.of(name, text, &remedy));
    }
    problems
}
