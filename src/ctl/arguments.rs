//! The command line of `keepalivedctl`.

use std::ffi::OsString;
use std::time::Duration;

use lexopt::prelude::*;

use super::locate::Choice;
use crate::model::pool::{Admin, Order};
use crate::model::protocol::{Request, Target};

pub const USAGE: &str = "\
usage: keepalivedctl [--socket FILE | --pid PID | --instance NAME --namespace NAME] COMMAND
  status [--json | --check]        instances, servers and problems, or one line for monitoring
  events [--follow] [--json]       recent changes, with their causes
  yield [--force] NAME | --all     hand an instance or its group to the peer, and stay backup
  resume NAME | --all              take part in the election again
  drain [--force] [--wait [--timeout SECONDS]] SERVER [SERVICE]
                                   send a server no new connections
  weight [--force] SERVER N|default [SERVICE]
                                   set a server's weight
  disable SERVER [SERVICE]         take a server out of the pool
  enable SERVER [SERVICE]          undo drain or disable
  check SERVER [SERVICE]           probe a server now
  reload [--dry-run]               read the configuration again
  restart                          run the binary now on disk, with no failover
  metrics                          print Prometheus metrics
SERVER is ADDRESS:PORT, or an address for all its ports.";
const COMMANDS: &str =
    "status, events, yield, resume, drain, weight, disable, enable, check, reload, restart or metrics";

/// The kernel's limit.
const MOST_WEIGHT: u32 = i32::MAX as u32;

pub enum Action {
    Help,
    Version,
    Run(Invocation),
}

pub struct Invocation {
    pub daemon: Choice,
    pub request: Request,
    pub format: Format,
    /// `drain --wait`.
    pub wait: bool,
    pub timeout: Option<Duration>,
}

#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Json,
    /// `status --check`.
    Summary,
}

#[derive(Debug, thiserror::Error)]
pub enum UsageError {
    #[error(transparent)]
    Syntax(#[from] lexopt::Error),
    #[error("name a command: {COMMANDS}")]
    NoCommand,
    #[error("there is no command '{0}'; choose from {COMMANDS}")]
    UnknownCommand(String),
    #[error("{command} needs a server, as ADDRESS:PORT")]
    NoServer { command: String },
    #[error("weight needs a server, and then a number from 0 to {MOST_WEIGHT} or the word 'default'")]
    NoWeight,
    #[error("--timeout goes with drain --wait")]
    LoneTimeout,
    #[error("{command} needs one instance or group, or --all")]
    NoInstance { command: String },
    #[error("{command} does not take '{operand}'")]
    ExtraOperand { command: String, operand: String },
    #[error("{command} does not take --{flag}")]
    ExtraFlag { command: String, flag: String },
    #[error("--instance and --namespace do not go with --socket or --pid")]
    NamedTwice,
}

pub fn parse(arguments: Vec<OsString>) -> Result<Action, UsageError> {
    let mut parser = lexopt::Parser::from_args(arguments);
    let mut daemon = Choice::Usual;
    let mut words = Vec::new();
    let mut flags = Vec::new();
    let mut timeout = None;
    let mut instance = None;
    let mut namespace = None;
    while let Some(argument) = parser.next()? {
        match argument {
            Short('s') | Long("socket") => daemon = Choice::Socket(parser.value()?.into()),
            Long("pid") => daemon = Choice::Process(parser.value()?.parse()?),
            Long("instance") => instance = Some(parser.value()?.string()?),
            Long("namespace") => namespace = Some(parser.value()?.string()?),
            Short('h') | Long("help") => return Ok(Action::Help),
            Short('v') | Long("version") => return Ok(Action::Version),
            Long(flag @ ("json" | "check" | "follow" | "all" | "force" | "wait" | "dry-run")) => {
                flags.push(flag.to_owned())
            }
            Long("timeout") => timeout = Some(parser.value()?.parse_with(seconds)?),
            Short('f') => flags.push("follow".into()),
            Value(word) => words.push(word.string()?),
            _ => return Err(argument.unexpected().into()),
        }
    }
    if instance.is_some() || namespace.is_some() {
        if !matches!(daemon, Choice::Usual) {
            return Err(UsageError::NamedTwice);
        }
        daemon = Choice::Named { instance, namespace };
    }
    let (name, operands) = words.split_first().ok_or(UsageError::NoCommand)?;
    let mut command = Command { name, operands, flags };
    let request = command.request()?;
    let format = match request {
        Request::Status if command.take_flag("check") => Format::Summary,
        Request::Status | Request::Events { .. } if command.take_flag("json") => Format::Json,
        _ => Format::Text,
    };
    let wait = name == "drain" && command.take_flag("wait");
    if timeout.is_some() && !wait {
        return Err(UsageError::LoneTimeout);
    }
    if let Some(flag) = command.flags.first() {
        return Err(UsageError::ExtraFlag { command: name.clone(), flag: flag.clone() });
    }

    Ok(Action::Run(Invocation { daemon, request, format, wait, timeout }))
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse().ok().and_then(|number| Duration::try_from_secs_f64(number).ok()).ok_or("it is not a number of seconds")
}

struct Command<'a> {
    name: &'a str,
    operands: &'a [String],
    /// The flags that have not been taken yet.
    flags: Vec<String>,
}

impl Command<'_> {
    fn take_flag(&mut self, name: &str) -> bool {
        let given = self.flags.iter().any(|flag| flag == name);
        self.flags.retain(|flag| flag != name);
        given
    }

    fn request(&mut self) -> Result<Request, UsageError> {
        match self.name {
            "status" => self.no_operands().map(|()| Request::Status),
            "metrics" => self.no_operands().map(|()| Request::Metrics),
            "restart" => self.no_operands().map(|()| Request::Restart),
            "events" => self.no_operands().map(|()| Request::Events { follow: self.take_flag("follow") }),
            "reload" => self.no_operands().map(|()| Request::Reload { dry_run: self.take_flag("dry-run") }),
            "yield" => Ok(Request::Yield { name: self.instance()?, force: self.take_flag("force") }),
            "resume" => Ok(Request::Resume { name: self.instance()? }),
            "enable" => Ok(Request::admin(self.target()?, Admin::Enabled)),
            "drain" => {
                let (target, force) = (self.target()?, self.take_flag("force"));
                Ok(Request::Order { target, order: Order::Admin(Admin::Drained), force })
            }
            "weight" => self.weight(),
            "disable" => Ok(Request::admin(self.target()?, Admin::Disabled)),
            "check" => Ok(Request::Check(self.target()?)),
            unknown => Err(UsageError::UnknownCommand(unknown.into())),
        }
    }

    fn no_operands(&self) -> Result<(), UsageError> {
        match self.operands.first() {
            None => Ok(()),
            Some(operand) => Err(UsageError::ExtraOperand { command: self.name.into(), operand: operand.clone() }),
        }
    }

    /// The name of an instance or group, or `None` for `--all`.
    fn instance(&mut self) -> Result<Option<String>, UsageError> {
        let all = self.take_flag("all");
        match self.operands {
            [] if all => Ok(None),
            [name] if !all => Ok(Some(name.clone())),
            _ => Err(UsageError::NoInstance { command: self.name.into() }),
        }
    }

    fn weight(&mut self) -> Result<Request, UsageError> {
        let (server, word, service) = match self.operands {
            [server, word] => (server, word, None),
            [server, word, service] if service.parse::<u32>().is_err() => (server, word, Some(service.clone())),
            _ => return Err(UsageError::NoWeight),
        };
        let weight = match word.parse() {
            Ok(number @ 0..=MOST_WEIGHT) => Some(number),
            _ if word == "default" => None,
            _ => return Err(UsageError::NoWeight),
        };
        let target = Target { server: server.clone(), service };
        Ok(Request::Order { target, order: Order::Weight(weight), force: self.take_flag("force") })
    }

    fn target(&self) -> Result<Target, UsageError> {
        match self.operands {
            // As keepalived.conf writes a server.
            [address, port] if port.parse::<u16>().is_ok() => {
                let is_ipv6 = address.contains(':');
                let server = if is_ipv6 { format!("[{address}]:{port}") } else { format!("{address}:{port}") };
                Ok(Target { server, service: None })
            }
            [server] => Ok(Target { server: server.clone(), service: None }),
            [server, service] => Ok(Target { server: server.clone(), service: Some(service.clone()) }),
            _ => Err(UsageError::NoServer { command: self.name.into() }),
        }
    }
}
