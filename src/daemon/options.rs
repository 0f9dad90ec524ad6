//! The command line of `keepalived`.

use std::ffi::OsString;
use std::num::ParseIntError;
use std::path::PathBuf;

use lexopt::prelude::*;
use syslog::Facility;

use super::sweep::Occasion;
use crate::config::Loaded;
use crate::config::args::look_up;
use crate::model::config::{AgentAddress, DaemonIdentity, Process, Snmp};
use crate::runtime::logger::Destinations;
use crate::sys::namespace::is_plain_name;
use crate::sys::{hostname, signals};

pub const PID_FILE: &str = "/run/keepalived.pid";

pub const USUAL_CONFIG: &str = "/etc/keepalived/keepalived.conf";
pub const USAGE: &str = "\
usage: keepalived [options]
  -f, --use-file FILE       the configuration (/etc/keepalived/keepalived.conf)
  -t, --config-test[=FILE]  check it and exit: 0 fine, 5 warnings, 2 errors
      --json                with -t, print the resolved configuration
  -i, --config-id ID        what @ID lines are compared with (the short host name)
  -e, --all-config          any include that matches nothing is an error
  -n, --dont-fork           stay in the foreground
  -R, --dont-respawn        exit after a crash, instead of starting again
  -P, --vrrp                run only VRRP
  -C, --check               run only health checks and load balancing
  -B, --no_bfd              run no BFD, so that its sessions count as down
  -V, --dont-release-vrrp   leave addresses and routes at a stop
  -I, --dont-release-ipvs   leave the load-balancing table at a stop
  -l, --log-console         log to standard error too
  -g, --log-file FILE       log to this file too
  -G, --no-syslog           do not log to syslog
  -S, --log-facility NAME   0 to 7, local0 to local7, user or daemon
  -D, --log-detail          log more
  -d, --dump-conf           log the resolved configuration
  -a, --address-monitoring  log every address that comes or goes
  -p, --pid FILE            the pid file (/run/keepalived.pid)
  -r, --vrrp_pid FILE       write the worker's pid here (/run/vrrp.pid)
  -c, --checkers_pid FILE   the same (/run/checkers.pid)
  -b, --bfd_pid FILE        the same (/run/bfd.pid)
  -s, --namespace NAME      run in this network namespace
  -x, --snmp                serve all the MIBs through snmpd
  -A, --snmp-agent-socket SOCKET  snmpd's AgentX socket (/var/agentx/master)
  -u, --umask MASK          the umask, in octal
  -m, --core-dump           allow core dumps
  -M, --core-dump-pattern[=PATTERN]  and set the host's pattern for them meanwhile
      --socket FILE         the socket for keepalivedctl
      --sweep               remove what a daemon that was killed has left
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
    Sweep(Occasion),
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
    pub all_config: bool,
    pub foreground: bool,
    pub no_respawn: bool,
    pub keep_vrrp: bool,
    pub keep_lvs: bool,
    pub dump: bool,
    pub log_addresses: bool,
    pub log: Destinations,
    pub pid_file: PathBuf,
    pub vrrp_pid: Option<PathBuf>,
    pub checkers_pid: Option<PathBuf>,
    pub bfd_pid: Option<PathBuf>,
    pub no_bfd: bool,
    pub socket: Option<PathBuf>,
    pub umask: Option<u32>,
    pub core_dump: bool,
    pub core_pattern: Option<OsString>,
    pub snmp: bool,
    pub snmp_socket: Option<String>,
    pub halves: Halves,
    is_pid_file_named: bool,
    namespace: Option<String>,
    /// What the configuration said at the start.
    pub process: Process,
    /// That of `process`, with the namespace of `-s`.
    pub identity: DaemonIdentity,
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
            config.global.snmp.checker = false;
            config.global.balancer = Default::default();
        }
        if self.checks && !self.vrrp {
            config.instances.clear();
            config.groups.clear();
            let snmp = &mut config.global.snmp;
            *snmp = Snmp { vrrp: false, rfcv2: false, rfcv3: false, ..snmp.clone() };
            config.statics = Default::default();
            config.global.sync_daemon.take_if(|daemon| daemon.instance.is_some());
        }
        loaded
    }
}

impl Options {
    /// The command line wins over the file.
    pub fn take_process(&mut self, process: Process) {
        let net_namespace = self.namespace.clone().or(process.identity.net_namespace.clone());
        self.identity = DaemonIdentity { net_namespace, ..process.identity.clone() };
        if !self.is_pid_file_named {
            self.pid_file = self.identity.pid_file("keepalived");
        }
        self.log.daemon = self.identity.label();
        self.process = process;
    }

    /// Whether the configuration has moved the pid file from where release 0.1.0 has it.
    pub fn has_moved_pid_file(&self) -> bool {
        !self.is_pid_file_named && self.pid_file.as_os_str() != PID_FILE
    }

    pub fn parse(arguments: Vec<OsString>, directory: PathBuf) -> Result<Options, lexopt::Error> {
        let mut parser = lexopt::Parser::from_args(&arguments);
        let id = hostname().split('.').next().unwrap_or_default().to_owned();
        let mut options =
            Options { config_as_given: USUAL_CONFIG.into(), pid_file: PID_FILE.into(), id, ..Options::default() };
        while let Some(argument) = parser.next()? {
            let argument = match argument {
                Long(start) => Long(complete(start)?),
                other => other,
            };
            match argument {
                Short('f') | Long("use-file") => options.config_as_given = parser.value()?.into(),
                Short('t') => options.mode = Mode::Test(None),
                Long("config-test") => options.mode = Mode::Test(parser.optional_value().map(Into::into)),
                Short('e') | Long("all-config") => options.all_config = true,
                Long("sweep") => {
                    let occasion = |text: &str| {
                        look_up(&[("died", Occasion::Died), ("frozen", Occasion::Frozen)], text)
                            .ok_or("it takes no value")
                    };
                    options.mode = Mode::Sweep(
                        parser.optional_value().map_or(Ok(Occasion::Asked), |text| text.parse_with(occasion))?,
                    );
                }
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
                Short('p') | Long("pid") => {
                    options.pid_file = directory.join(parser.value()?);
                    options.is_pid_file_named = true;
                }
                Short('r') | Long("vrrp_pid") => options.vrrp_pid = Some(directory.join(parser.value()?)),
                Short('c') | Long("checkers_pid") => options.checkers_pid = Some(directory.join(parser.value()?)),
                Short('u') | Long("umask") => options.umask = Some(parser.value()?.parse_with(umask)?),
                Long("socket") => options.socket = Some(directory.join(parser.value()?)),
                Long("signum") => {
                    options.mode = Mode::Signal(parser.value()?.parse_with(|name| {
                        look_up(SIGNALS, name).ok_or("it is STOP, RELOAD, DATA, STATS, STATS_CLEAR or JSON")
                    })?);
                }
                Short('v') | Long("version") => options.mode = Mode::Version,
                Short('h') | Long("help") => options.mode = Mode::Help,
                Short('B') | Long("no_bfd") => options.no_bfd = true,
                // These ask for what this program does anyway.
                Short('X') | Long("all" | "release-vips" | "flush-log-file") => {}
                Short('x') | Long("snmp") => options.snmp = true,
                Short('a') | Long("address-monitoring") => options.log_addresses = true,
                Short('m') | Long("core-dump") => options.core_dump = true,
                Short('M') | Long("core-dump-pattern") => {
                    options.core_dump = true;
                    options.core_pattern = Some(parser.optional_value().unwrap_or("core".into()));
                }
                Short('A') | Long("snmp-agent-socket") => {
                    let socket = |text: &str| {
                        AgentAddress::parse(text).map(|_| text.to_owned()).ok_or("it is a path, or tcp:HOST:PORT")
                    };
                    options.snmp_socket = Some(parser.value()?.parse_with(socket)?);
                }
                Short('b') | Long("bfd_pid") => options.bfd_pid = Some(directory.join(parser.value()?)),
                Short('s') | Long("namespace") => {
                    let name =
                        |text: &str| is_plain_name(text).then(|| text.to_owned()).ok_or("it is a name with no slash");
                    options.namespace = Some(parser.value()?.parse_with(name)?);
                }
                _ => return Err(argument.unexpected()),
            }
        }
        if options.json && matches!(options.mode, Mode::Run | Mode::Test(Some(_))) {
            return Err("--json works only with -t".into());
        }
        Ok(Options { config: directory.join(&options.config_as_given), arguments, directory, ..options })
    }
}

/// The long option that `start` is the beginning of. This program's own make none of keepalived's ambiguous.
fn complete(start: &str) -> Result<&'static str, lexopt::Error> {
    const KEEPALIVED_S: &str = "use-file vrrp check no_bfd all log-console log-detail log-facility no-syslog umask \
        release-vips dont-release-vrrp dont-release-ipvs dont-respawn dont-fork dump-conf pid vrrp_pid checkers_pid \
        address-monitoring bfd_pid snmp snmp-agent-socket namespace core-dump core-dump-pattern all-config config-id \
        signum config-test version help";
    const OWN: &str = "json log-file flush-log-file socket sweep";
    for names in [KEEPALIVED_S, OWN] {
        let matching: Vec<&str> = names.split(' ').filter(|name| name.starts_with(start)).collect();
        match matching[..] {
            [] => {}
            [name] => return Ok(name),
            _ => {
                let ambiguous = || format!("option '--{start}' could be --{}", matching.join(" or --")).into();
                return matching.iter().copied().find(|name| *name == start).ok_or_else(ambiguous);
            }
        }
    }
    Err(lexopt::Error::UnexpectedOption(format!("--{start}")))
}

fn umask(text: &str) -> Result<u32, ParseIntError> {
    match text.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => u32::from_str_radix(text, 8),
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

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Options, lexopt::Error> {
        Options::parse(line.split(' ').map(OsString::from).collect(), "/".into())
    }

    #[test]
    fn long_options_may_be_cut_short_and_a_umask_be_hexadecimal() {
        let options = parse("--log-cons --dont-f --log-f=3 --vrrp --use=a --um 0x12").unwrap();
        assert!(options.log.console && options.foreground && options.log.facility.is_some() && options.halves.vrrp);
        assert_eq!((options.config.to_str(), options.umask), (Some("/a"), Some(0o22)));
        assert_eq!(
            parse("--dont-rel").err().unwrap().to_string(),
            "option '--dont-rel' could be --dont-release-vrrp or --dont-release-ipvs"
        );
        assert_eq!(parse("--absent").err().unwrap().to_string(), "invalid option '--absent'");
    }

    #[test]
    fn every_flag_that_is_parsed_is_in_the_manual() {
        let (source, page) = (include_str!("options.rs"), include_str!("../../man/keepalived.8"));
        let arms = source.lines().map(str::trim).filter(|line| line.starts_with("Short(") || line.starts_with("Long("));
        let patterns: Vec<&str> = arms.filter_map(|arm| arm.split("=>").next()).collect();
        assert!(patterns.len() > 30);
        for pattern in patterns {
            for flag in pattern.split(['"', '\'']).skip(1).step_by(2) {
                let dash = if flag.len() > 1 { "-" } else { "" };
                let is_listed = [" ", "\n"].iter().any(|end| page.contains(&format!("Fl {dash}{flag}{end}")));
                assert!(is_listed, "{flag}");
            }
        }
    }
}
