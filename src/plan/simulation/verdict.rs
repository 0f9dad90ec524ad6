//! What must hold once a cluster has settled. It is judged from the site, never from the daemon's own plans.

use super::Cluster;
use super::kernel::{Holdings, Kernel, Maker};
use super::node::Node;
use super::site::{Place, SERVERS, Site, server};
use crate::model::pool::Admin;
use crate::model::status::InstanceStatus;
use crate::model::vrrp::State;

#[derive(Debug, PartialEq)]
pub enum Symptom {
    Masters {
        slot: usize,
        count: usize,
    },
    /// An instance is at fault with no cause, or the other way round.
    WrongState {
        slot: usize,
        state: State,
    },
    WrongKernel {
        found: Box<Holdings>,
        expected: Box<Holdings>,
    },
    WrongPool {
        server: usize,
    },
    LeftBehind(Holdings),
    WrongSetting(String),
    ForeignRemoved(String),
    OrderLost(String),
    Misinformed {
        subject: String,
        told: String,
        truth: String,
    },
    /// The running configuration is not the file's.
    Outdated,
    NoStatus,
    UnaskedAnswer,
    Departed(String),
    StillRunning,
    /// Something is due again and again, with no time passing.
    Spinning,
}

fn instance<'a>(node: &'a Node, site: &Site, slot: usize) -> Result<&'a InstanceStatus, Symptom> {
    let status = node.status.as_ref().ok_or(Symptom::NoStatus)?;
    status.instances.iter().find(|instance| instance.name == site.name(slot)).ok_or(Symptom::Outdated)
}

pub fn judge_running(Cluster { site, nodes, .. }: &Cluster) -> Result<(), Symptom> {
    for slot in site.present() {
        let (mut masters, mut able) = (0, 0);
        for node in nodes {
            let state = instance(node, site, slot)?.state;
            let is_faulty = node.host.is_faulty && site.group_of(slot).contains(&0);
            if is_faulty != (state == State::Fault) {
                return Err(Symptom::WrongState { slot, state });
            }
            masters += usize::from(state == State::Master);
            able += usize::from(!is_faulty);
        }
        if masters != able.min(1) {
            return Err(Symptom::Masters { slot, count: masters });
        }
    }
    for node in nodes {
        judge_orders(node, site)?;
        judge_scripts(node, site)?;
        judge_kernel(node, site)?;
    }
    Ok(())
}

fn judge_orders(node: &Node, site: &Site) -> Result<(), Symptom> {
    for slot in site.present() {
        if !node.operator.yields[slot].contains(&instance(node, site, slot)?.yielded) {
            return Err(Symptom::OrderLost(format!("yield {slot}")));
        }
    }
    let service = node.status.as_ref().and_then(|status| status.services.first()).ok_or(Symptom::Outdated)?;
    let mut pools = node.host.kernel.services.values();
    let pool = pools.find(|members| members.iter().all(|member| member.destination.address.port() == 80));
    for (number, status) in service.real_servers.iter().enumerate() {
        if !node.operator.admins[number].contains(&status.admin) {
            return Err(Symptom::OrderLost(format!("server {number}")));
        }
        let mut destinations = pool.into_iter().flatten().map(|member| member.destination);
        let is_serving = destinations.any(|found| found.address == server(number) && found.weight > 0);
        if is_serving != (status.admin == Admin::Enabled && !node.host.failing_servers[number]) {
            return Err(Symptom::WrongPool { server: number });
        }
    }
    Ok(())
}

/// `presumed` is what scripts believe until they are told anything.
fn judge_told(node: &Node, subject: String, presumed: &str, truth: &str) -> Result<(), Symptom> {
    let told = node.host.told.get(&subject).map_or(presumed, String::as_str);
    if told == truth { Ok(()) } else { Err(Symptom::Misinformed { subject, told: told.into(), truth: truth.into() }) }
}

fn judge_scripts(node: &Node, site: &Site) -> Result<(), Symptom> {
    for slot in 0..site.instances.len() {
        let subject = format!("instance{slot}");
        if site.instances[slot].present {
            judge_told(node, subject, "nothing", instance(node, site, slot)?.state.name())?;
        } else {
            judge_told(node, subject, "FAULT", "FAULT")?;
        }
    }
    if site.grouped {
        judge_told(node, "group".into(), "nothing", instance(node, site, 0)?.state.name())?;
    }
    for number in 0..SERVERS {
        judge_told(
            node,
            format!("server{number}"),
            "UP",
            if node.host.failing_servers[number] { "DOWN" } else { "UP" },
        )?;
    }
    Ok(())
}

fn judge_kernel(node: &Node, site: &Site) -> Result<(), Symptom> {
    let mut expected = Holdings {
        addresses: site.spares_at(Place::Static).collect(),
        routes: site.static_route.into(),
        services: 1 + usize::from(site.second_service),
        ..Holdings::default()
    };
    for slot in site.present() {
        let sketch = &site.instances[slot];
        expected.vmacs += usize::from(sketch.vmac);
        expected.filter |= sketch.no_accept;
        if instance(node, site, slot)?.state == State::Master {
            expected.addresses.extend(site.spares_at(Place::Instance(slot)).chain([Site::vip(slot)]));
            expected.vmacs_up += usize::from(sketch.vmac);
            expected.routes += usize::from(sketch.route);
            expected.rules += usize::from(sketch.rule);
        }
    }
    let kernel = &node.host.kernel;
    let mut found = kernel.made_by_daemon();
    // Where someone else has put an address already, the daemon need not.
    let foreign =
        kernel.addresses.iter().filter(|(_, entry)| entry.maker != Maker::Daemon).map(|((_, prefix), _)| prefix.ip);
    let lacking: Vec<_> =
        foreign.filter(|ip| expected.addresses.contains(ip) && !found.addresses.contains(ip)).collect();
    found.addresses.extend(lacking);
    found.addresses.sort_unstable();
    expected.addresses.sort_unstable();
    if found == expected {
        Ok(())
    } else {
        Err(Symptom::WrongKernel { found: found.into(), expected: expected.into() })
    }
}

pub fn judge_kernel_is_clean(kernel: &Kernel) -> Result<(), Symptom> {
    let left = kernel.made_by_daemon();
    if left != Holdings::default() {
        return Err(Symptom::LeftBehind(left));
    }
    match kernel.sysctls.iter().find(|(_, sysctl)| sysctl.value != sysctl.chosen) {
        Some((path, _)) => Err(Symptom::WrongSetting(path.clone())),
        None => Ok(()),
    }
}

pub fn judge_stopped(node: &Node) -> Result<(), Symptom> {
    if node.worker.is_some() {
        return Err(Symptom::StillRunning);
    }
    judge_kernel_is_clean(&node.host.kernel)?;
    let mut instances = node.host.told.iter().filter(|(subject, _)| !subject.starts_with("server"));
    match instances.find(|(_, told)| !matches!(told.as_str(), "STOP" | "FAULT")) {
        Some((subject, told)) => {
            Err(Symptom::Misinformed { subject: subject.clone(), told: told.clone(), truth: "STOP".into() })
        }
        None => Ok(()),
    }
}
