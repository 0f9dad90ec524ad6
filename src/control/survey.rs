//! The parts that threads contribute to an answer, and the JSON that they make together.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::json::{list, map, object};
use crate::check::outcome::Outcome;
use crate::daemon::state::InstanceMemory;
use crate::lvs::Connections;
use crate::model::config::{Config, Instance, Priority, VirtualServer};
use crate::model::pool::Health;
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
pub fn answer(parts: Vec<Part>) -> Value {
    let (mut lines, mut instances, mut servers, mut checks, mut error) =
        (Vec::new(), Vec::new(), Vec::new(), Vec::new(), None);
    for part in parts {
        match part {
            Part::Line(line) => lines.push(line),
            Part::Instance(name) => instances.push(name),
            Part::Server(service, address) => {
                servers.push(object! { "service": service, "server": address.to_string() })
            }
            Part::Refusal(cause) => error = Some(cause),
            Part::Checked(CheckResult { service, address, kind, expected, outcome, latency }) => checks.push(object! {
                "service": service,
                "server": address.to_string(),
                "kind": kind,
                "expected": expected,
                "passed": outcome.is_ok(),
                "got": outcome.map_or_else(|failure| failure.to_string(), |pass| pass.seen.into_owned()),
                "latency_ms": milliseconds(latency),
            }),
            _ => {}
        }
    }
    object! { "lines": lines, "instances": instances, "servers": servers, "checks": checks, "error": error }
}

/// What `keepalivedctl status --json` prints. keepalivedctl(8) lists the fields.
pub fn status(parts: &[Part]) -> Value {
    let (mut overview, mut kernel) = (None, (None, None));
    let (mut traffic, mut services, mut strays) = (HashMap::new(), HashMap::new(), Vec::new());
    for part in parts {
        match part {
            Part::Overview(found) => overview = Some(found),
            Part::Interface { name, strays: count, routers } => {
                strays.push((name, *count));
                traffic.extend(routers.iter().copied());
            }
            Part::Service { spec, .. } => _ = services.insert(&spec.name, part),
            Part::Kernel { connections, errors } => kernel = (connections.as_ref(), Some(errors)),
            _ => {}
        }
    }
    let Some(overview) = overview else { return object! { "error": "the daemon is stopping" } };
    let in_order = overview.config.servers.iter().filter_map(|spec| services.remove(&spec.name));
    object! {
        "version": env!("CARGO_PKG_VERSION"),
        "router_id": &*overview.config.global.router_id,
        "pid": std::process::id(),
        "time": unix_time(),
        "started": overview.started_at,
        "reloads": overview.reloads[0],
        "reloads_refused": overview.reloads[1],
        "dataplane": overview.dataplane,
        "instances": list(&overview.instances, |view| instance(view, &traffic.get(&view.id).copied().unwrap_or_default())),
        "stray_adverts": map(strays, Value::from),
        "services": list(in_order, |part| service(part, kernel.0, kernel.1)),
    }
}

fn instance(view: &InstanceView, traffic: &Traffic) -> Value {
    let InstanceView { spec, memory, .. } = view;
    let own = (memory.state == State::Master).then(|| (view.source, view.priority.get(), spec.interval));
    let master = own.or(traffic.master.map(|heard| (Some(heard.source), heard.priority, heard.interval)));
    let age = |at: Moment| Moment::now() - at;
    let mismatch = traffic.mismatch.filter(|mismatch| age(mismatch.0) < MISMATCH_SHOWN.max(spec.interval * 3));
    object! {
        "name": &*spec.name,
        "state": memory.state.name(),
        "since": memory.since,
        "cause": &*memory.cause,
        "interface": spec.interface.clone(),
        "vrid": spec.vrid.get(),
        "version": spec.options.version as u8,
        "advert_int": spec.interval.as_secs_f64(),
        "preempt": spec.preempt,
        "preempt_delay": spec.preempt_delay.as_secs_f64(),
        "group": spec.group.clone(),
        "yielded": memory.yielded,
        "priority": spec.priority.get(),
        "effective_priority": view.priority.get(),
        "adjustments": list(&view.influences, |(cause, by)| object! { "cause": &**cause, "by": *by }),
        "addresses": list(&spec.resources.addresses, |vip| vip.item.address.prefix.to_string().into()),
        "master": master.map(|(address, priority, interval)| object! {
            "address": address.map(|address| address.to_string()),
            "priority": priority,
            "advert_int": interval.as_secs_f64(),
            "local": own.is_some(),
        }),
        "mismatch": mismatch.map(|(at, source, reject)| object! {
            "source": source.to_string(),
            "reason": Reject::NAMES[reject.index()],
            "message": format!("{source} sends VRID {} with {reject}", spec.vrid.get()),
            "seconds_ago": age(at).as_secs(),
        }),
        "adverts_sent": traffic.sent,
        "adverts_received": traffic.received,
        "adverts_dropped": map(Reject::NAMES.into_iter().zip(traffic.rejected), Value::from),
        "takeovers": traffic.takeovers,
        "repairs": traffic.repairs,
    }
}

fn service(part: &Part, connections: Option<&Connections>, errors: Option<&HashMap<String, String>>) -> Value {
    let Part::Service { spec, quorum, suspended, servers } = part else { return Value::Null };
    let count = |address: SocketAddr| {
        connections.map(|all| all.get(&spec.name).and_then(|counts| counts.get(&address)).copied().unwrap_or(0))
    };
    object! {
        "name": &*spec.name,
        "scheduler": &*spec.policy.scheduler,
        "quorum": *quorum,
        "suspended": *suspended,
        "error": errors.and_then(|errors| errors.get(&spec.name)).cloned(),
        "sorry_server": spec.sorry.map(|sorry| object! { "name": sorry.address.to_string(), "active": !quorum, "connections": count(sorry.address) }),
        "real_servers": list(spec.servers.iter().zip(servers), |(real, status)| object! {
            "name": real.destination.address.to_string(),
            "address": real.destination.address.ip().to_string(),
            "port": real.destination.address.port(),
            "health": if !status.known { "UNKNOWN" } else if status.standing.up { "UP" } else { "DOWN" },
            "admin": status.standing.order.name(),
            "in_pool": status.weight.is_some(),
            "weight": status.weight.unwrap_or(0),
            "configured_weight": real.destination.weight,
            "connections": count(real.destination.address),
            "latency_ms": status.latency.map(milliseconds),
            "last_failure": status.last_failure.clone(),
            "checks_passed": status.attempts[0],
            "checks_failed": status.attempts[1],
        }),
    }
}
