//! The list of problems: those that the status shows by itself, and those that threads have found.

use crate::model::pool::Admin;
use crate::model::problem::{Kind, Problem};
use crate::model::status::{InstanceStatus, ServerHealth, ServiceStatus, Status};
use crate::model::vrrp::State;

use super::World;

const STALL_REMEDY: &str = "mend what it waits for, and it goes on by itself";

impl World {
    /// The worst come first.
    pub(super) fn problems(&self, status: &Status) -> Vec<Problem> {
        let mut problems: Vec<Problem> = status.instances.iter().flat_map(of_instance).collect();
        problems.extend(status.services.iter().flat_map(of_service));
        for stall in &status.stalled {
            let text = format!("STALLED for {}s: {}", stall.seconds, stall.cause);
            problems.push(Kind::STALLED_JOB.of(&stall.job, text, STALL_REMEDY));
        }
        if let Some(cause) = &self.loading.reload_error {
            let text = format!("the file is not what runs, because {cause}");
            let remedy = "correct it as 'keepalivedctl reload --dry-run' says, and reload";
            problems.push(Kind::RELOAD_FAILED.of("configuration", text, remedy));
        }
        problems.sort_by_key(|problem| std::cmp::Reverse(problem.severity));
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
    let remedy =
        format!("make the files here and on {source} agree; if that is another pair's router, change the VRID");
    let is_still_heard = mismatch.seconds_ago as f64 <= 3.0 * instance.advert_int;
    Some(if instance.state == State::Master && is_still_heard {
        Kind::RIVAL_MASTER.of(name, format!("there are two masters, because {}", mismatch.message), &remedy)
    } else {
        Kind::MISMATCH.of(name, mismatch.message.clone(), &remedy)
    })
}

fn of_service(service: &ServiceStatus) -> Vec<Problem> {
    let name = &service.name;
    if let Some(error) = &service.error {
        let (text, remedy) = error.rsplit_once("; ").unwrap_or((error, "see the log; it is tried again every 5 s"));
        return vec![Kind::SERVICE_ERROR.of(name, text.into(), remedy)];
    }
    let mut problems = Vec::new();
    if service.suspended {
        return problems;
    }
    if !service.quorum {
        let cost = if service.sorry_server.is_some() { ", so the sorry server answers" } else { "" };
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
