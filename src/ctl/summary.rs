//! `status --check`: one line and an exit status, as monitoring plugins give them.

use super::error::Error;
use crate::model::problem::Severity;
use crate::model::status::{ServerHealth, Status};
use crate::model::vrrp::State;

#[derive(Clone, Copy)]
pub enum Verdict {
    Ok = 0,
    Warning = 1,
    Critical = 2,
}

pub fn summarise(status: Result<Status, Error>) -> (Verdict, String) {
    let (verdict, text) = match &status {
        Ok(status) => judge(status),
        Err(error) => (Verdict::Critical, error.to_string()),
    };
    let word = match verdict {
        Verdict::Ok => "OK",
        Verdict::Warning => "WARNING",
        Verdict::Critical => "CRITICAL",
    };
    // Performance data would start at a bar.
    (verdict, format!("{word}: {}", text.replace('|', "/")))
}

fn judge(status: &Status) -> (Verdict, String) {
    let Some(problems) = &status.problems else {
        return (Verdict::Warning, "this daemon is too old to look for problems; restart it".into());
    };
    let Some((worst, others)) = problems.split_first() else {
        return if status.starting {
            (Verdict::Warning, "still starting".into())
        } else {
            (Verdict::Ok, counts(status))
        };
    };
    let verdict = match worst.severity {
        Severity::Warning => Verdict::Warning,
        Severity::Critical => Verdict::Critical,
    };
    let more = if others.is_empty() { String::new() } else { format!(" (1 of {} problems)", problems.len()) };
    (verdict, format!("{}: {}{more}", worst.subject, worst.text))
}

fn counts(status: &Status) -> String {
    let masters = status.instances.iter().filter(|instance| instance.state == State::Master).count();
    let servers = status.services.iter().flat_map(|service| &service.real_servers);
    let up = servers.clone().filter(|server| server.health == ServerHealth::Up).count();
    format!("master of {masters} of {} instances, {up} of {} servers up", status.instances.len(), servers.count())
}
