//! Makes the status from the world and a survey of the threads.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::survey::Findings;
use super::turn::Turn;
use super::{World, routers, services};
use crate::check::ServerSurvey;
use crate::check::pool::Quorum;
use crate::model::config::{Instance, RealServer};
use crate::model::job::Job;
use crate::model::status::{
    Adjustment, HmacStatus, InstanceStatus, MasterStatus, MismatchStatus, ServerHealth, ServerStatus, ServiceStatus,
    SorryStatus, StalledJob, Status,
};
use crate::model::vrrp::State;
use crate::sys::clock::{Moment, milliseconds};
use crate::vrrp::screen::Reject;
use crate::vrrp::{Mismatch, Traffic};

/// A mismatch is shown for this long after the advert, or for three intervals if that is longer.
const MISMATCH_SHOWN: Duration = Duration::from_secs(30);

impl World {
    pub(super) fn status(&self, findings: &Findings, turn: &Turn) -> Status {
        let traffic = findings.traffic();
        let no_traffic = Traffic::default();
        let instance_status = |entry: &routers::Entry| InstanceStatus {
            tracks: entry.spec.tracks.iter().map(|track| self.trackers.status(track, &self.links)).collect(),
            ..instance(entry, traffic.get(&entry.id).unwrap_or(&&no_traffic), turn.now)
        };
        let mut strays =
            findings.interfaces.iter().map(|survey| (survey.interface.clone().unwrap_or("any".into()), survey.strays));
        let first = self.loading.candidate.as_ref().filter(|_| !self.is_running());
        let status = Status {
            version: env!("CARGO_PKG_VERSION").into(),
            router_id: first.map_or(&self.accepted, |first| &first.accepted).config.global.router_id.clone(),
            pid: self.launch.pid,
            instance: self.launch.identity.instance.clone(),
            net_namespace: self.launch.identity.net_namespace.clone(),
            time: turn.unix,
            started: self.started,
            starting: !self.life.is_ready(),
            restart_error: self.loading.restart_error.clone(),
            reloads: self.loading.accepted_reloads,
            reloads_refused: self.loading.refused_reloads,
            dataplane: self.services.prepared().and_then(|prepared| Some(prepared.backend.as_ref()?.name().to_owned())),
            instances: self.routers.entries().iter().map(instance_status).collect(),
            stray_adverts: counts(&mut strays),
            services: self.services.entries().map(|entry| self.service(entry, findings)).collect(),
            stalled: self.stalled_jobs(turn.now),
            problems: None,
            bfd: findings.bfd.clone(),
            snmp: self.snmp.status.clone(),
        };
        Status { problems: Some(self.problems(&status)), ..status }
    }

    fn stalled_jobs(&self, now: Moment) -> Vec<StalledJob> {
        let describe = |job: &Job, since: Moment, cause: String| StalledJob {
            job: job.to_string(),
            seconds: (now - since).as_secs(),
            cause,
        };
        let mut jobs: Vec<StalledJob> = self
            .stalls
            .list()
            .iter()
            .map(|stall| describe(&stall.job, stall.since, stall.job.stall_cause().into()))
            .collect();
        if let Some((error, since)) = self.storage.failure().filter(|_| !self.stalls.has(&Job::Store)) {
            jobs.push(describe(&Job::Store, since, format!("{error}, so a crash would forget recent changes")));
        }
        jobs
    }

    fn service(&self, entry: &services::Entry, findings: &Findings) -> ServiceStatus {
        let name = &entry.spec.name;
        let kernel = findings.kernel.as_ref();
        let usage = kernel.and_then(|kernel| kernel.usages.as_ref()).map(|usages| usages.get(name));
        let usage_of = |server: SocketAddr| {
            usage.map(|usage| usage.and_then(|usage| usage.servers.get(&server)).copied().unwrap_or_default())
        };
        let survey = findings.services.get(name);
        let spec = survey.map_or(&entry.spec, |survey| &survey.spec);
        let quorum = survey.map_or(entry.memory.quorum == Some(true), |survey| survey.quorum.is_enough());
        let by_backups = survey.map_or(entry.memory.by_backups, |survey| survey.quorum == Quorum::ByBackups);
        let mut real_servers = Vec::with_capacity(spec.servers.len());
        for (index, real) in spec.servers.iter().enumerate() {
            let status = match survey {
                Some(survey) => surveyed_server(real, &survey.servers[index]),
                None => unsurveyed_server(real, entry),
            };
            let used = usage_of(real.destination.address);
            real_servers.push(ServerStatus {
                connections: used.map(|used| used.open),
                totals: used.map(|used| used.totals),
                ..status
            });
        }
        let not_running = entry.checker.is_none().then(|| "load balancing has not been set up yet".to_owned());
        let refused = kernel.and_then(|kernel| kernel.errors.get(name)).cloned();
        ServiceStatus {
            name: name.clone(),
            scheduler: spec.policy.scheduler.clone(),
            persistence_timeout: Some(spec.policy.persistence).filter(|seconds| *seconds > 0),
            quorum,
            by_backups,
            hold_address: self.services.hold_status(name, &self.links, self.host.is_settled()),
            snat: spec.snat,
            suspended: entry.checker.as_ref().is_some_and(|checker| checker.suspended),
            error: refused.or_else(|| self.loading.balancer_error.clone()).or(not_running),
            sorry_server: spec.sorry.map(|sorry| SorryStatus {
                name: sorry.address.to_string(),
                active: !quorum,
                connections: usage_of(sorry.address).map(|used| used.open),
                totals: usage_of(sorry.address).map(|used| used.totals),
            }),
            real_servers,
            totals: usage.map(|usage| usage.map(|usage| usage.totals).unwrap_or_default()),
        }
    }
}

/// `collect` would sort them first.
fn counts(pairs: &mut dyn Iterator<Item = (String, u64)>) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    counts.extend(pairs);
    counts
}

fn instance(entry: &routers::Entry, traffic: &Traffic, now: Moment) -> InstanceStatus {
    let routers::Entry { spec, memory, influences, .. } = entry;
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
        auth_hmac: spec
            .hmac
            .as_ref()
            .map(|hmac| HmacStatus { active_key: hmac.active_key, mode: hmac.mode.name().into() }),
        preempt_delay: spec.preempt_delay.as_secs_f64(),
        group: spec.group.clone(),
        yielded: memory.yielded,
        priority: spec.priority.get(),
        effective_priority: entry.priority().get(),
        adjustments: influences
            .iter()
            .map(|influence| Adjustment { cause: influence.cause.clone(), by: influence.by })
            .collect(),
        addresses: spec.resources.addresses.iter().map(|vip| vip.item.address.prefix.to_string()).collect(),
        master: master(entry, traffic),
        mismatch: traffic.mismatch.and_then(|heard| mismatch(spec, heard, now)),
        adverts_sent: traffic.sent,
        adverts_received: traffic.received,
        adverts_dropped: counts(&mut Reject::NAMES.into_iter().map(str::to_owned).zip(traffic.rejected)),
        takeovers: traffic.takeovers,
        tracks: Vec::new(),
        repairs: traffic.repairs,
    }
}

pub(super) fn master(entry: &routers::Entry, traffic: &Traffic) -> Option<MasterStatus> {
    if entry.memory.state == State::Master {
        let (address, priority) = (entry.placement.source, entry.priority().get());
        return Some(MasterStatus { address, priority, advert_int: entry.spec.interval.as_secs_f64(), local: true });
    }
    let heard = traffic.master?;
    Some(MasterStatus {
        address: Some(heard.source),
        priority: heard.priority,
        advert_int: heard.interval.as_secs_f64(),
        local: false,
    })
}

fn mismatch(spec: &Instance, Mismatch { at, source, flaw }: Mismatch, now: Moment) -> Option<MismatchStatus> {
    let age = now - at;
    (age < MISMATCH_SHOWN.max(spec.interval * 3)).then(|| MismatchStatus {
        source: source.to_string(),
        reason: Reject::NAMES[flaw.index()].into(),
        message: format!("{source} sends VRID {} with {flaw}", spec.vrid.get()),
        seconds_ago: age.as_secs(),
    })
}

fn configured_server(real: &RealServer) -> ServerStatus {
    let address = real.destination.address;
    ServerStatus {
        name: address.to_string(),
        address: address.ip().to_string(),
        port: address.port(),
        backup: real.backup,
        configured_weight: real.destination.weight,
        ..ServerStatus::default()
    }
}

fn surveyed_server(real: &RealServer, survey: &ServerSurvey) -> ServerStatus {
    ServerStatus {
        health: match (survey.known, survey.health.up) {
            (false, _) => ServerHealth::Unknown,
            (true, true) => ServerHealth::Up,
            (true, false) => ServerHealth::Down,
        },
        admin: survey.health.admin,
        operator_weight: survey.health.weight,
        in_pool: survey.weight.is_some(),
        weight: survey.weight.unwrap_or(0),
        latency_ms: survey.latency.map(milliseconds),
        last_failure: survey.last_failure.clone(),
        passes_needed: survey.passes_needed,
        slow_start_percent: survey.slow_start_percent,
        checks_passed: survey.attempts.passed,
        checks_failed: survey.attempts.failed,
        ..configured_server(real)
    }
}

/// Its checker is not running or is stalled, so only the operator's order is known.
fn unsurveyed_server(real: &RealServer, entry: &services::Entry) -> ServerStatus {
    let admin = entry.memory.orders.get(&real.destination.address).copied().unwrap_or_default();
    let operator_weight = entry.memory.weights.get(&real.destination.address).copied();
    ServerStatus { admin, operator_weight, ..configured_server(real) }
}
