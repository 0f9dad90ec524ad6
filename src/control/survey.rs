//! The parts that threads contribute to an answer, and the reply that they make together.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crate::check::outcome::Outcome;
use crate::daemon::state::InstanceMemory;
use crate::lvs::Connections;
use crate::model::config::{Config, Instance, Priority, VirtualServer};
use crate::model::pool::Health;
use crate::model::protocol::{Answer, CheckReport, ServerName};
use crate::model::status::{
    self, Adjustment, InstanceStatus, MasterStatus, MismatchStatus, ServerHealth, ServiceStatus, SorryStatus, Status,
};
use crate::model::vrrp::State;
use crate::sys::clock::{Moment, unix_time};
use crate::vrrp::router::{RouterId, Traffic};
use crate::vrrp::screen::Reject;

/// A mismatch is shown for this long after the advert, or for three intervals if that is longer.
const MISMATCH_SHOWN: Duration = Duration::from_secs(30);

pub enum Part {
    Overview(Overview),
    Interface {
        name: String,
        strays: u64,
        routers: Vec<(RouterId, Traffic)>,
    },
    Service {
        spec: Arc<VirtualServer>,
        quorum: bool,
        suspended: bool,
        servers: Vec<ServerStatus>,
    },
    Kernel {
        connections: Option<Connections>,
        errors: HashMap<String, String>,
    },
    Checked(CheckResult),
    /// An instance or server that the request applies to.
    Instance(String),
    Server(String, SocketAddr),
    Line(String),
    Refusal(String),
}

pub struct Overview {
    pub config: Arc<Config>,
    pub started_at: u64,
    pub reloads: [u64; 2],
    pub dataplane: Option<&'static str>,
    pub instances: Vec<InstanceView>,
}

pub struct InstanceView {
    pub id: RouterId,
    pub spec: Arc<Instance>,
    pub memory: InstanceMemory,
    pub priority: Priority,
    pub influences: Vec<(String, i64)>,
    pub source: Option<IpAddr>,
}

pub struct ServerStatus {
    pub standing: Health,
    pub known: bool,
    /// `None` while it is out of the pool.
    pub weight: Option<u32>,
    pub last_failure: Option<String>,
    pub latency: Option<Duration>,
    /// Passed and failed.
    pub attempts: [u64; 2],
}

pub struct CheckResult {
    pub service: String,
    pub address: SocketAddr,
    pub kind: &'static str,
    pub expected: String,
    pub outcome: Outcome,
    pub latency: Duration,
}

fn milliseconds(span: Duration) -> f64 {
    span.as_micros() as f64 / 1000.0
}

/// The reply to a command that changes or tries something.
pub fn answer(parts: Vec<Part>) -> Answer {
    let mut answer = Answer::default();
    for part in parts {
        match part {
            Part::Line(line) => answer.lines.push(line),
            Part::Instance(name) => answer.instances.push(name),
            Part::Server(service, server) => answer.servers.push(ServerName { service, server }),
            Part::Refusal(cause) => answer.error = Some(cause),
            Part::Checked(result) => answer.checks.push(check_report(result)),
            _ => {}
        }
    }
    answer
}

fn check_report(result: CheckResult) -> CheckReport {
    CheckReport {
        service: result.service,
        server: result.address,
        kind: result.kind.into(),
        expected: result.expected,
        passed: result.outcome.is_ok(),
        got: match result.outcome {
            Ok(pass) => pass.seen.into_owned(),
            Err(failure) => failure.to_string(),
        },
        latency_ms: milliseconds(result.latency),
    }
}

/// `None` if the coordinator took no part, because the daemon is stopping.
pub fn status(parts: &[Part]) -> Option<Status> {
    let mut overview = None;
    let mut kernel = Kernel::default();
    let mut traffic = HashMap::new();
    let mut stray_adverts = BTreeMap::new();
    for part in parts {
        match part {
            Part::Overview(found) => overview = Some(found),
            Part::Interface { name, strays, routers } => {
                stray_adverts.insert(name.clone(), *strays);
                traffic.extend(routers.iter().copied());
            }
            Part::Kernel { connections, errors } => {
                kernel = Kernel { connections: connections.as_ref(), errors: Some(errors) };
            }
            _ => {}
        }
    }
    let overview = overview?;
    let mut services = HashMap::new();
    for part in parts {
        if let Part::Service { spec, quorum, suspended, servers } = part {
            let service = ServiceStatus {
                name: spec.name.clone(),
                scheduler: spec.policy.scheduler.clone(),
                quorum: *quorum,
                suspended: *suspended,
                error: kernel.error(&spec.name),
                sorry_server: spec.sorry.map(|sorry| SorryStatus {
                    name: sorry.address.to_string(),
                    active: !quorum,
                    connections: kernel.connections(&spec.name, sorry.address),
                }),
                real_servers: real_servers(spec, servers, &kernel),
            };
            services.insert(&spec.name, service);
        }
    }
    let [reloads, reloads_refused] = overview.reloads;
    let traffic_of = |view: &InstanceView| traffic.get(&view.id).copied().unwrap_or_default();
    Some(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        router_id: overview.config.global.router_id.clone(),
        pid: std::process::id(),
        time: unix_time(),
        started: overview.started_at,
        reloads,
        reloads_refused,
        dataplane: overview.dataplane.map(str::to_owned),
        instances: overview.instances.iter().map(|view| instance(view, &traffic_of(view))).collect(),
        stray_adverts,
        services: overview.config.servers.iter().filter_map(|spec| services.remove(&spec.name)).collect(),
    })
}

/// What the writer has said about the kernel's table, if anything.
#[derive(Default)]
struct Kernel<'a> {
    connections: Option<&'a Connections>,
    errors: Option<&'a HashMap<String, String>>,
}

impl Kernel<'_> {
    fn connections(&self, service: &str, server: SocketAddr) -> Option<u32> {
        let count = self.connections?.get(service).and_then(|counts| counts.get(&server));
        Some(count.copied().unwrap_or(0))
    }

    fn error(&self, service: &str) -> Option<String> {
        self.errors?.get(service).cloned()
    }
}

fn instance(view: &InstanceView, traffic: &Traffic) -> InstanceStatus {
    let InstanceView { spec, memory, .. } = view;
    InstanceStatus {
        name: spec.name.clone(),
        state: memory.state,
        since: memory.since,
        cause: memory.cause.clone(),
        interface: spec.interface.clone(),
        vrid: spec.vrid.get(),
        version: spec.options.version as u8,
        advert_int: spec.interval.as_secs_f64(),
        preempt: spec.preempt,
        preempt_delay: spec.preempt_delay.as_secs_f64(),
        group: spec.group.clone(),
        yielded: memory.yielded,
        priority: spec.priority.get(),
        effective_priority: view.priority.get(),
        adjustments: view.influences.iter().map(|(cause, by)| Adjustment { cause: cause.clone(), by: *by }).collect(),
        addresses: spec.resources.addresses.iter().map(|vip| vip.item.address.prefix.to_string()).collect(),
        master: master(view, traffic),
        mismatch: mismatch(spec, traffic),
        adverts_sent: traffic.sent,
        adverts_received: traffic.received,
        adverts_dropped: Reject::NAMES.into_iter().map(str::to_owned).zip(traffic.rejected).collect(),
        takeovers: traffic.takeovers,
        repairs: traffic.repairs,
    }
}

fn master(view: &InstanceView, traffic: &Traffic) -> Option<MasterStatus> {
    if view.memory.state == State::Master {
        return Some(MasterStatus {
            address: view.source,
            priority: view.priority.get(),
            advert_int: view.spec.interval.as_secs_f64(),
            local: true,
        });
    }
    traffic.master.map(|heard| MasterStatus {
        address: Some(heard.source),
        priority: heard.priority,
        advert_int: heard.interval.as_secs_f64(),
        local: false,
    })
}

fn mismatch(spec: &Instance, traffic: &Traffic) -> Option<MismatchStatus> {
    let (heard_at, source, reject) = traffic.mismatch?;
    let age = Moment::now() - heard_at;
    if age >= MISMATCH_SHOWN.max(spec.interval * 3) {
        return None;
    }
    Some(MismatchStatus {
        source: source.to_string(),
        reason: Reject::NAMES[reject.index()].into(),
        message: format!("{source} sends VRID {} with {reject}", spec.vrid.get()),
        seconds_ago: age.as_secs(),
    })
}

fn real_servers(spec: &VirtualServer, reports: &[ServerStatus], kernel: &Kernel) -> Vec<status::ServerStatus> {
    let mut servers = Vec::new();
    for (real, report) in spec.servers.iter().zip(reports) {
        let address = real.destination.address;
        let [checks_passed, checks_failed] = report.attempts;
        let health = if !report.known {
            ServerHealth::Unknown
        } else if report.standing.up {
            ServerHealth::Up
        } else {
            ServerHealth::Down
        };
        servers.push(status::ServerStatus {
            name: address.to_string(),
            address: address.ip().to_string(),
            port: address.port(),
            health,
            admin: report.standing.order,
            in_pool: report.weight.is_some(),
            weight: report.weight.unwrap_or(0),
            configured_weight: real.destination.weight,
            connections: kernel.connections(&spec.name, address),
            latency_ms: report.latency.map(milliseconds),
            last_failure: report.last_failure.clone(),
            checks_passed,
            checks_failed,
        });
    }
    servers
}
