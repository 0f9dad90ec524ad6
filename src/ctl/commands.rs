//! What each command asks the daemon, waits for and prints.

use std::io::{self, Write};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::arguments::{Format, Invocation};
use super::connection::{Connection, ask};
use super::error::Error;
use crate::control::screen;
use crate::model::protocol::{Answer, Event, MetricsPage, Request, ServerName};
use crate::model::status::{InstanceStatus, Status};
use crate::model::vrrp::State;
use crate::runtime::logger::printable;
use crate::sys::clock::LocalTime;

const POLL: Duration = Duration::from_millis(25);
/// A new worker says that it is running within 30 s, even if one of its jobs is stalled.
const RESTART_TIME: Duration = Duration::from_secs(35);
/// How long a wait does without the daemon.
const GAP_TIME: Duration = Duration::from_secs(5);
/// An election is given this many advert intervals, and `ELECTION_MARGIN_SECONDS` more.
const ELECTION_INTERVALS: f64 = 4.0;
const ELECTION_MARGIN_SECONDS: f64 = 1.5;

pub fn run(invocation: &Invocation) -> Result<(), Error> {
    let Invocation { daemon, request, format, wait, timeout } = invocation;
    let socket = &super::locate::socket(daemon, request)?;
    match request {
        Request::Status => show_status(socket, *format),
        Request::Metrics => print(&ask::<MetricsPage>(socket, request)?.content.text),
        Request::Events { follow } => show_events(socket, *follow, *format),
        Request::Yield { .. } => await_election(socket, &command(socket, request)?.instances, Handover::Yield),
        Request::Resume { .. } => await_election(socket, &command(socket, request)?.instances, Handover::Resume),
        Request::Order { order, .. } => {
            let servers = command(socket, request)?.servers;
            for ServerName { server, service } in &servers {
                print(&format!("{server} in {service}: {}", order.describe()))?;
            }
            if *wait { super::drain::wait(socket, &servers, *timeout) } else { Ok(()) }
        }
        Request::Check(_) => show_checks(&command(socket, request)?),
        Request::Reload { .. } => command(socket, request).map(drop),
        Request::Restart => restart(socket),
    }
}

pub fn fetch_status(invocation: &Invocation) -> Result<Status, Error> {
    status(&super::locate::socket(&invocation.daemon, &invocation.request)?)
}

pub fn print(text: &str) -> Result<(), Error> {
    writeln!(io::stdout(), "{}", text.trim_end()).map_err(|_| Error::OutputClosed)
}

fn print_lines(lines: &[String]) -> Result<(), Error> {
    for line in lines {
        print(line)?;
    }
    Ok(())
}

/// Has the daemon change or try something, and prints the lines that it sends for the operator.
fn command(socket: &Path, request: &Request) -> Result<Answer, Error> {
    let answer: Answer = match ask(socket, request) {
        Ok(reply) => reply.content,
        Err(Error::Refused(refusal)) => {
            print_lines(&refusal.lines)?;
            return Err(Error::Refused(refusal));
        }
        Err(error) => return Err(error),
    };
    print_lines(&answer.lines)?;
    // A daemon that stops before it has served a request sends an answer with nothing in it.
    let confirmed = match request {
        Request::Order { .. } | Request::Check(_) => !answer.servers.is_empty(),
        Request::Reload { .. } => !answer.lines.is_empty(),
        // The other commands go on to read their effect from the status.
        _ => true,
    };
    if confirmed { Ok(answer) } else { Err(Error::Unconfirmed) }
}

fn status(socket: &Path) -> Result<Status, Error> {
    Ok(ask(socket, &Request::Status)?.content)
}

/// For a wait, which a restart or a crash should not end.
pub fn settled_status(socket: &Path) -> Result<Status, Error> {
    let began = Instant::now();
    loop {
        match status(socket) {
            Ok(status) if !status.starting => return Ok(status),
            outcome if began.elapsed() > GAP_TIME => return outcome,
            _ => thread::sleep(POLL),
        }
    }
}

fn show_status(socket: &Path, format: Format) -> Result<(), Error> {
    let reply = ask::<Status>(socket, &Request::Status)?;
    match format {
        Format::Json => print(&format!("{:#}", reply.json)),
        Format::Text | Format::Summary => print(&screen::render(&reply.content)),
    }
}

fn show_events(socket: &Path, follow: bool, format: Format) -> Result<(), Error> {
    let mut connection = Connection::open(socket, &Request::Events { follow })?;
    let mut answered = false;
    while let Some(reply) = connection.receive()? {
        answered = true;
        let Event { time, subject, text } = reply.content;
        match format {
            Format::Json => print(&reply.json.to_string())?,
            Format::Text | Format::Summary => print(&printable(&format!("{} {subject}: {text}", LocalTime::at(time))))?,
        }
    }
    if follow {
        return Err(Error::Stopped);
    }
    // A running daemon has at least one event, which says that it is running.
    if answered { Ok(()) } else { Err(Error::NoAnswer) }
}

#[derive(Clone, Copy, PartialEq)]
enum Handover {
    Yield,
    Resume,
}

/// Waits until the election has settled, for as long as it can take, and says how it ended.
fn await_election(socket: &Path, names: &[String], handover: Handover) -> Result<(), Error> {
    let began = Instant::now();
    loop {
        let mut instances = settled_status(socket)?.instances;
        instances.retain(|instance| names.contains(&instance.name));
        let longest_interval = instances.iter().map(|instance| instance.advert_int).fold(0.0, f64::max);
        let overdue = began.elapsed().as_secs_f64() > longest_interval * ELECTION_INTERVALS + ELECTION_MARGIN_SECONDS;
        if overdue || instances.iter().all(|instance| has_settled(instance, handover)) {
            for instance in &instances {
                print(&election_result(instance, handover))?;
            }
            return Ok(());
        }
        thread::sleep(POLL);
    }
}

fn has_settled(instance: &InstanceStatus, handover: Handover) -> bool {
    match (instance.state, &instance.master) {
        (State::Backup, None) => false,
        (State::Backup, Some(master)) => {
            let will_preempt =
                instance.preempt && instance.preempt_delay == 0.0 && master.priority < instance.effective_priority;
            handover == Handover::Yield || !will_preempt
        }
        (State::Master, _) => handover == Handover::Resume,
        (State::Init | State::Fault, _) => true,
    }
}

fn election_result(instance: &InstanceStatus, handover: Handover) -> String {
    let done = match handover {
        Handover::Yield => "yielded",
        Handover::Resume => "resumed",
    };
    let master = instance.master.as_ref().and_then(|master| master.address);
    let remark = match (instance.state, master) {
        (State::Master, _) if handover == Handover::Yield => {
            "; WARNING: no peer took over, so it serves until one does".into()
        }
        (State::Backup, Some(master)) => format!("; the master is {master}"),
        (State::Backup, None) => "; WARNING: no master has been heard yet".into(),
        _ => String::new(),
    };
    format!("{}: {done}, {}{remark}", instance.name, instance.state.name())
}

fn show_checks(answer: &Answer) -> Result<(), Error> {
    for ServerName { server, service } in &answer.servers {
        let checks: Vec<_> =
            answer.checks.iter().filter(|check| check.server == *server && check.service == *service).collect();
        if checks.is_empty() {
            print(&format!("{server} in {service}: it has no checks"))?;
        }
        for check in checks {
            let verdict = if check.passed { "passed" } else { "FAILED" };
            print(&format!("{server} in {service}: {} {verdict} in {:.1} ms", check.kind, check.latency_ms))?;
            print(&format!("  expected: {}\n  got:      {}", printable(&check.expected), printable(&check.got)))?;
        }
    }
    if answer.checks.iter().all(|check| check.passed) { Ok(()) } else { Err(Error::CheckFailed) }
}

fn restart(socket: &Path) -> Result<(), Error> {
    let old = status(socket)?;
    command(socket, &Request::Restart)?;
    let began = Instant::now();
    while began.elapsed() < RESTART_TIME {
        thread::sleep(POLL);
        if let Ok(new) = status(socket)
            && new.pid != old.pid
            && !new.starting
        {
            if let Some(cause) = new.restart_error {
                return Err(Error::RestartFailed(cause));
            }
            return print(&format!("restarted: version {} -> {}", old.version, new.version));
        }
    }
    Err(Error::NotRestarted)
}
