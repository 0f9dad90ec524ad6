//! The command line of `keepalived`.

use std::ffi::OsString;
use std::path::PathBuf;

use lexopt::prelude::*;
use syslog::Facility;

use crate::config::Loaded;
use crate::config::args::look_up;
use crate::model::protocol::RUN_DIRECTORY;
use crate::runtime::logger::Destinations;
use crate::sys::{hostname, signals};

pub const PID_FILE: &str = "/run/keepalived.pid";

pub const USAGE: &str = "\
usage: keepalived [options]
  -f, --use-file FILE       the configuration (/etc/keepalived/keepalived.conf)
  -t, --config-test[=FILE]  check it and exit: 0 fine, 5 warnings, 2 errors
      --json                with -t, print the resolved configuration
  -i, --config-id ID        what @ID lines are compared with (the short host name)
  -n, --dont-fork           stay in the foreground
  -R, --dont-respawn        exit after a crash, instead of starting again
  -P, --vrrp                run only VRRP
  -C, --check               run only health checks and load balancing
  -V, --dont-release-vrrp   leave addresses and routes at a stop
  -I, --dont-release-ipvs   leave the load-balancing table at a stop
  -l, --log-console         log to standard error too
  -g, --log-file FILE       log to this file too
  -G, --no-syslog           do not log to syslog
  -S, --log-facility NAME   0 to 7, local0 to local7, user or daemon
  -D, --log-detail          log more
  -d, --dump-conf           log the resolved configuration
  -p, --pid FILE            the pid file (/run/keepalived.pid)
  -r, --vrrp_pid FILE       write the worker's pid here
  -c, --checkers_pid FILE   the same
  -u, --umask MASK          the umask, in octal
      --socket FILE         the socket for keepalivedctl
      --signum NAME         print the signal for STOP, RELOAD, DATA, STATS, STATS_CLEAR or JSON
  -T, --genhash             act as genhash
  -v, --version             print the version
  -h, --help                print this text";

const SIGNALS: &[(&str, i32)] = &[
    ("STOP", libc::SIGTERM),
    ("RELOAD", libc::SIGHUP),
    ("DATA", libc::SIGUSR1),
    ("STATS", libc::SIGUSR2),
    ("STATS_CLEAR", signals::STATS_CLEAR),
    ("JSON", signals::JSON),
];

#[derive(Default)]
pub enum Mode {
    #[default]
    Run,
    /// With the file for the report, if there is one.
    Test(Option<PathBuf>),
    Signal(i32),
    Version,
    Help,
}

/// Paths are absolute, because the daemon leaves the directory that it was started in.
#[derive(Default)]
pub struct Options {
    pub mode: Mode,
    pub arguments: Vec<OsString>,
    pub directory: PathBuf,
    pub config: PathBuf,
    pub config_as_given: PathBuf,
    pub id: String,
    pub json: bool,
    pub foreground: bool,
    pub no_respawn: bool,
    pub keep_vrrp: bool,
    pub keep_lvs: bool,
    pub dump: bool,
    pub log: Destinations,
    pub pid_file: PathBuf,
    pub worker_pid_files: Vec<PathBuf>,
    pub socket: Option<PathBuf>,
    pub umask: Option<u32>,
    /// keepalived's flags for features that this program lacks.
    pub ignored: Vec<&'static str>,
    pub halves: Halves,
}

/// `-P` and `-C`. Neither means both.
#[derive(Clone, Copy, Default)]
pub struct Halves {
    vrrp: bool,
    checks: bool,
}

impl Halves {
    /// Drops the half that is not asked for.
    pub fn select(self, mut loaded: Loaded) -> Loaded {
        let config = &mut loaded.config;
        if self.vrrp && !self.checks {
            config.servers.clear();
            config.global.balancer = Default::default();
        }
        if self.checks && !self.vrrp {
            config.instances.clear();
            config.groups.clear();
            config.statics = Default::default();
            config.global.sync_daemon.take_if(|daemon| daemon.instance.is_some());
        }
        loaded
    }
}

impl Options {
    pub fn parse(arguments: Vec<OsString>, directory: PathBuf) -> Result<Options, lexopt::Error> {
        let mut parser = lexopt::Parser::from_args(&arguments);
        let id = hostname().split('.').next().unwrap_or_default().to_owned();
        let mut options = Options {
            config_as_given: "/etc/keepalived/keepalived.conf".into(),
            pid_file: PID_FILE.into(),
            id,
            ..Options::default()
        };
        while let Some(argument) = parser.next()? {
            match argument {
                Short('f') | Long("use-file") => options.config_as_given = parser.value()?.into(),
                Short('t') => options.mode = Mode::Test(None),
                Long("config-test") => options.mode = Mode::Test(parser.optional_value().map(Into::into)),
                Long("json") => options.json = true,
                Short('i') | Long("config-id") => options.id = parser.value()?.string()?,
                Short('n') | Long("dont-fork") => options.foreground = true,
                Short('R') | Long("dont-respawn") => options.no_respawn = true,
                Short('P') | Long("vrrp") => options.halves.vrrp = true,
                Short('C') | Long("check") => options.halves.checks = true,
                Short('V') | Long("dont-release-vrrp") => options.keep_vrrp = true,
                Short('I') | Long("dont-release-ipvs") => options.keep_lvs = true,
                Short('l') | Long("log-console") => options.log.console = true,
                Short('g') | Long("log-file") => options.log.file = Some(directory.join(log_file(&mut parser)?)),
                Short('G') | Long("no-syslog") => options.log.no_syslog = true,
                Short('S') | Long("log-facility") => options.log.facility = Some(parser.value()?.parse_with(facility)?),
                Short('D') | Long("log-detail") => options.log.detail = true,
                Short('d') | Long("dump-conf") => options.dump = true,
                Short('p') | Long("pid") => options.pid_file = directory.join(parser.value()?),
                Short('r' | 'c') | Long("vrrp_pid" | "checkers_pid") => {
                    options.worker_pid_files.push(directory.join(parser.value()?))
                }
                Short('u') | Long("umask") => {
                    options.umask = Some(parser.value()?.parse_with(|text| u32::from_str_radix(text, 8))?)
                }
                Long("socket") => options.socket = Some(directory.join(parser.value()?)),
                Long("signum") => {
                    options.mode = Mode::Signal(parser.value()?.parse_with(|name| {
                        look_up(SIGNALS, name).ok_or("it is STOP, RELOAD, DATA, STATS, STATS_CLEAR or JSON")
                    })?);
                }
                Short('v') | Long("version") => options.mode = Mode::Version,
                Short('h') | Long("help") => options.mode = Mode::Help,
                // These ask for what this program does anyway.
                Short('B' | 'X') | Long("no_bfd" | "all" | "release-vips" | "flush-log-file") => {}
                Short('x') | Long("snmp") => options.ignored.push("--snmp"),
                Short('a') | Long("address-monitoring") => options.ignored.push("--address-monitoring"),
                Short('m') | Long("core-dump") => options.ignored.push("--core-dump"),
                Short('A') | Long("snmp-agent-socket") => {
                    parser.value()?;
                    options.ignored.push("--snmp-agent-socket");
                }
                Short('b') | Long("bfd_pid") => {
                    parser.value()?;
                    options.ignored.push("--bfd_pid");
                }
                Short('s') | Long("namespace") => {
                    return Err("--namespace is not supported; run it with 'ip netns exec'".into());
                }
                _ => return Err(argument.unexpected()),
            }
        }
        if options.json && matches!(options.mode, Mode::Run | Mode::Test(Some(_))) {
            return Err("--json works only with -t".into());
        }
        Ok(Options { config: directory.join(&options.config_as_given), arguments, directory, ..options })
    }

    /// A file below /run. Daemons with different pid files get different ones.
    pub fn run_file(&self, name: &str) -> PathBuf {
        let own = format!("{:x}", md5::compute(self.pid_file.as_os_str().as_encoded_bytes()));
        let prefix = if self.pid_file.as_os_str() == PID_FILE { String::new() } else { format!("{}.", &own[..8]) };
        format!("{RUN_DIRECTORY}/{prefix}{name}").into()
    }
}

/// keepalived lets the name be left out.
fn log_file(parser: &mut lexopt::Parser) -> Result<OsString, lexopt::Error> {
    let given = parser
        .optional_value()
        .or_else(|| parser.try_raw_args()?.next_if(|next| !next.as_encoded_bytes().starts_with(b"-")));
    Ok(given.unwrap_or_else(|| "/tmp/keepalived.log".into()))
}

fn facility(text: &str) -> Result<Facility, &'static str> {
    let name = if text.len() == 1 { format!("local{text}") } else { text.to_owned() };
    name.parse().map_err(|()| "it is 0 to 7, local0 to local7, user or daemon")
}
