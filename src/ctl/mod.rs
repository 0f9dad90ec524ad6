//! `keepalivedctl`.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use lexopt::prelude::*;
use serde_json::Value;

use crate::config::args::look_up;
use crate::control::json::{items, text};
use crate::control::screen;
use crate::model::pool::Admin;
use crate::model::protocol::{Request, SOCKET, Target};
use crate::runtime::logger::printable;
use crate::runtime::program::{VERSION, say, usage_error};
use crate::sys::clock::LocalTime;
use crate::sys::describe;

pub const USAGE: &str = "\
usage: keepalivedctl [--socket FILE] COMMAND
  status [--json]                  instances and servers, and why they are as they are
  events [--follow] [--json]       recent changes, with their causes
  yield NAME | --all               hand an instance or its group to the peer, and stay backup
  resume NAME | --all              take part in the election again
  drain [--wait] SERVER [SERVICE]  send a server no new connections
  disable SERVER [SERVICE]         take a server out of the pool
  enable SERVER [SERVICE]          undo drain or disable
  check SERVER [SERVICE]           probe a server now
  reload [--dry-run]               read the configuration again
  restart                          run the binary now on disk, with no failover
  metrics                          print Prometheus metrics
SERVER is ADDRESS:PORT, or an address for all its ports.";
const COMMANDS: &str = "status, events, yield, resume, drain, disable, enable, check, reload, restart or metrics";
const ORDERS: &[(&str, Admin)] = &[("enable", Admin::Enabled), ("drain", Admin::Drained), ("disable", Admin::Disabled)];
const ANSWER_TIME: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(25);

type Outcome<T = ()> = Result<T, String>;

struct Invocation {
    socket: PathBuf,
    request: Request,
    json: bool,
    wait: bool,
}

/// `Err` holds text to print for --help and --version.
fn parse(arguments: Vec<OsString>) -> Result<Result<Invocation, String>, lexopt::Error> {
    let mut parser = lexopt::Parser::from_args(arguments);
    let (mut socket, mut words, mut flags) = (PathBuf::from(SOCKET), Vec::new(), Vec::new());
    while let Some(argument) = parser.next()? {
        match argument {
            Short('s') | Long("socket") => socket = parser.value()?.into(),
            Short('h') | Long("help") => return Ok(Err(USAGE.into())),
            Short('v') | Long("version") => return Ok(Err(format!("keepalivedctl ({VERSION})"))),
            Long(flag @ ("json" | "follow" | "all" | "wait" | "dry-run")) => flags.push(flag.to_owned()),
            Short('f') => flags.push("follow".into()),
            Value(word) => words.push(word.string()?),
            _ => return Err(argument.unexpected()),
        }
    }
    let (command, operands) = words.split_first().ok_or(format!("name a command: {COMMANDS}"))?;
    let mut flag = |name: &str| flags.extract_if(.., |flag| flag == name).count() > 0;
    let request = request(command, operands, &mut flag)?;
    let json = matches!(request, Request::Status | Request::Events { .. }) && flag("json");
    let wait = matches!(request, Request::Order(_, Admin::Drained)) && flag("wait");
    flags.first().map_or(Ok(Ok(Invocation { socket, request, json, wait })), |flag| {
        Err(format!("{command} does not take --{flag}").into())
    })
}

fn request(command: &str, operands: &[String], flag: &mut dyn FnMut(&str) -> bool) -> Outcome<Request> {
    let target = || match operands {
        // As keepalived.conf writes a server.
        [address, port] if port.parse::<u16>().is_ok() => Ok(Target {
            server: if address.contains(':') { format!("[{address}]:{port}") } else { format!("{address}:{port}") },
            service: None,
        }),
        [server] | [server, _] => Ok(Target { server: server.clone(), service: operands.get(1).cloned() }),
        _ => Err(format!("{command} needs a server, as ADDRESS:PORT")),
    };
    let plain = match command {
        "status" => Request::Status,
        "metrics" => Request::Metrics,
        "restart" => Request::Restart,
        "events" => Request::Events { follow: flag("follow") },
        "reload" => Request::Reload { dry_run: flag("dry-run") },
        "yield" | "resume" if operands.len() + usize::from(flag("all")) == 1 => {
            let name = operands.first().cloned();
            return Ok(if command == "yield" { Request::Yield { name } } else { Request::Resume { name } });
        }
        "yield" | "resume" => return Err(format!("{command} needs one instance or group, or --all")),
        "check" => return target().map(Request::Check),
        _ => {
            let order =
                look_up(ORDERS, command).ok_or(format!("there is no command '{command}'; choose from {COMMANDS}"))?;
            return target().map(|target| Request::Order(target, order));
        }
    };
    operands.first().map_or(Ok(plain), |extra| Err(format!("{command} does not take '{extra}'")))
}

pub fn main(arguments: Vec<OsString>) -> ExitCode {
    match parse(arguments).map(|parsed| parsed.map(|invocation| invocation.run())) {
        Err(error) => usage_error("keepalivedctl", &error),
        Ok(Err(text)) => say(&text),
        Ok(Ok(Ok(()))) => ExitCode::SUCCESS,
        Ok(Ok(Err(cause))) => {
            eprintln!("keepalivedctl: {}", printable(&cause));
            ExitCode::FAILURE
        }
    }
}

/// A reader that has gone, such as head(1), ends the program quietly.
fn print(text: &str) {
    if writeln!(io::stdout(), "{}", text.trim_end()).is_err() {
        std::process::exit(1);
    }
}

impl Invocation {
    fn replies(&self, request: &Request) -> Outcome<impl Iterator<Item = Outcome<Value>> + use<>> {
        let mut stream = UnixStream::connect(&self.socket).map_err(|error| {
            let hint = if error.kind() == io::ErrorKind::PermissionDenied {
                "run this as the daemon's user"
            } else {
                "is keepalived running?"
            };
            format!("cannot reach the daemon at {}: {}; {hint}", self.socket.display(), describe(&error))
        })?;
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::WouldBlock => format!("the daemon has not answered in {} s", ANSWER_TIME.as_secs()),
            _ => format!("lost the daemon: {}", describe(&error)),
        };
        // A check takes as long as its own timeout allows.
        let endless = matches!(request, Request::Events { follow: true } | Request::Check(_));
        stream
            .set_read_timeout((!endless).then_some(ANSWER_TIME))
            .and_then(|()| stream.write_all(request.to_line().as_bytes()))
            .map_err(failed)?;
        Ok(BufReader::new(stream).lines().map(move |line| {
            serde_json::from_str(&line.map_err(failed)?).map_err(|_| "the daemon's answer was cut short".into())
        }))
    }

    fn ask(&self, request: &Request) -> Outcome<Value> {
        let reply = self.replies(request)?.next().ok_or("the daemon closed the connection without an answer")??;
        items(&reply["lines"]).iter().for_each(|line| print(text(line)));
        reply["error"].as_str().map_or(Ok(()), |error| Err(error.to_owned())).map(|()| reply)
    }

    fn run(&self) -> Outcome {
        match &self.request {
            Request::Status => {
                let reply = self.ask(&self.request)?;
                let status =
                    serde::Deserialize::deserialize(&reply).map_err(|_| "the daemon's answer is not understood")?;
                print(&if self.json { format!("{reply:#}") } else { screen::render(&status) });
                Ok(())
            }
            Request::Metrics => self.ask(&self.request).map(|reply| print(text(&reply["text"]))),
            Request::Events { follow } => self.events(*follow),
            Request::Yield { .. } => self.await_roles(&self.ask(&self.request)?, true),
            Request::Resume { .. } => self.await_roles(&self.ask(&self.request)?, false),
            Request::Order(_, order) => self.report_order(&self.ask(&self.request)?, *order),
            Request::Check(_) => report_checks(&self.ask(&self.request)?),
            Request::Reload { .. } => self.ask(&self.request).map(drop),
            Request::Restart => self.restart(),
        }
    }

    fn events(&self, follow: bool) -> Outcome {
        for event in self.replies(&self.request)? {
            let event = event?;
            let time = LocalTime::at(event["time"].as_u64().unwrap_or(0));
            print(&if self.json {
                event.to_string()
            } else {
                printable(&format!("{time} {}: {}", text(&event["subject"]), text(&event["text"]))).into_owned()
            });
        }
        if follow { Err("the daemon has stopped or restarted".into()) } else { Ok(()) }
    }

    /// Waits until the election has settled, for as long as it can take, and says how it ended.
    fn await_roles(&self, reply: &Value, yielded: bool) -> Outcome {
        let began = Instant::now();
        loop {
            let status = self.ask(&Request::Status)?;
            let chosen: Vec<&Value> = items(&status["instances"])
                .iter()
                .filter(|item| items(&reply["instances"]).contains(&item["name"]))
                .collect();
            let longest = chosen.iter().filter_map(|item| item["advert_int"].as_f64()).fold(0.0, f64::max);
            if chosen.iter().all(|item| has_settled(item, yielded))
                || began.elapsed().as_secs_f64() > longest * 4.0 + 1.5
            {
                chosen.into_iter().for_each(|item| print(&role(item, yielded)));
                return Ok(());
            }
            thread::sleep(POLL);
        }
    }

    fn report_order(&self, reply: &Value, order: Admin) -> Outcome {
        let servers = items(&reply["servers"]);
        servers.iter().for_each(|server| {
            print(&format!("{} in {}: {}", text(&server["server"]), text(&server["service"]), order.name()))
        });
        let mut last = None;
        while self.wait && last != Some(0) {
            let status = self.ask(&Request::Status)?;
            let pools = items(&status["services"])
                .iter()
                .flat_map(|service| items(&service["real_servers"]).iter().map(move |server| (service, server)));
            let chosen = pools.filter(|(service, server)| {
                servers.iter().any(|wanted| wanted["service"] == service["name"] && wanted["server"] == server["name"])
            });
            let count = |(_, server): (&Value, &Value)| match server["connections"].as_u64() {
                _ if server["admin"] == "enabled" => Err("the server has been enabled again"),
                count => count.ok_or("the kernel does not report its connections"),
            };
            let left: u64 = chosen.map(count).sum::<Result<_, _>>()?;
            if last.replace(left) != Some(left) {
                print(&format!("{left} connection{} left", if left == 1 { "" } else { "s" }));
            }
            thread::sleep(POLL * if left == 0 { 0 } else { 20 });
        }
        Ok(())
    }

    fn restart(&self) -> Outcome {
        let old = self.ask(&Request::Status)?;
        self.ask(&Request::Restart)?;
        let began = Instant::now();
        while began.elapsed() < ANSWER_TIME {
            thread::sleep(POLL);
            if let Some(new) = self.ask(&Request::Status).ok().filter(|new| new["pid"] != old["pid"]) {
                print(&format!("restarted: version {} -> {}", text(&old["version"]), text(&new["version"])));
                return Ok(());
            }
        }
        Err("the daemon has not come back; see its log".into())
    }
}

fn has_settled(item: &Value, yielded: bool) -> bool {
    let master = &item["master"];
    let will_preempt = item["preempt"] == true
        && item["preempt_delay"] == 0.0
        && master["priority"].as_u64() < item["effective_priority"].as_u64();
    match text(&item["state"]) {
        "BACKUP" => !master.is_null() && (yielded || !will_preempt),
        "MASTER" => !yielded,
        _ => true,
    }
}

fn role(item: &Value, yielded: bool) -> String {
    let outcome = match (text(&item["state"]), item["master"]["address"].as_str()) {
        ("MASTER", _) if yielded => "; WARNING: no peer took over, so it serves until one does".into(),
        ("BACKUP", Some(master)) => format!("; the master is {master}"),
        ("BACKUP", None) => "; WARNING: no master has been heard yet".into(),
        _ => String::new(),
    };
    format!(
        "{}: {}, {}{outcome}",
        text(&item["name"]),
        if yielded { "yielded" } else { "resumed" },
        text(&item["state"])
    )
}

fn report_checks(reply: &Value) -> Outcome {
    let checks = items(&reply["checks"]);
    for server in items(&reply["servers"]) {
        let name = format!("{} in {}", text(&server["server"]), text(&server["service"]));
        let own: Vec<&Value> = checks
            .iter()
            .filter(|check| check["server"] == server["server"] && check["service"] == server["service"])
            .collect();
        if own.is_empty() {
            print(&format!("{name}: it has no checks"));
        }
        for check in own {
            let verdict = if check["passed"] == true { "passed" } else { "FAILED" };
            print(&format!(
                "{name}: {} {verdict} in {:.1} ms",
                text(&check["kind"]),
                check["latency_ms"].as_f64().unwrap_or(0.0)
            ));
            print(&format!(
                "  expected: {}\n  got:      {}",
                printable(text(&check["expected"])),
                printable(text(&check["got"]))
            ));
        }
    }
    if checks.iter().all(|check| check["passed"] == true) { Ok(()) } else { Err("a check failed".into()) }
}
