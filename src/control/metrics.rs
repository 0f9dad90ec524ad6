//! The status in Prometheus's text format, version 0.0.4.

use std::fmt::Display;

use serde_json::Number;

use crate::model::bfd::SessionStatus;
use crate::model::pool::Admin;
use crate::model::problem::Kind;
use crate::model::status::{InstanceStatus, ServerHealth, ServerStatus, ServiceStatus, Status};
use crate::model::vrrp::State;
use crate::sys::ipvs::Totals;

/// Something that has samples, with the labels that name it.
struct Labelled<'a, T> {
    labels: String,
    item: &'a T,
}

#[derive(Default)]
struct Page {
    text: String,
    /// The metric that samples are being added to.
    metric: &'static str,
}

impl Page {
    /// Starts a metric. A name that ends in `_total` is a counter.
    fn begin(&mut self, name: &'static str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP keepalived_{name} {help}\n# TYPE keepalived_{name} {kind}\n");
        self.metric = name;
    }

    fn sample(&mut self, labels: &str, value: impl Display) {
        self.text += &format!("keepalived_{}{{{labels}}} {value}\n", self.metric);
    }

    /// A metric with one sample, and no labels.
    fn single(&mut self, name: &'static str, help: &str, value: u64) {
        self.begin(name, help);
        self.text += &format!("keepalived_{name} {value}\n");
    }

    /// A metric with one sample for each subject.
    fn each<T>(&mut self, name: &'static str, help: &str, subjects: &[Labelled<T>], value: fn(&T) -> u64) {
        self.begin(name, help);
        for subject in subjects {
            self.sample(&subject.labels, value(subject.item));
        }
    }

    /// A sample for each subject and choice, which is 1 for the choice that holds.
    fn choices<T>(&mut self, key: &str, choices: &[&str], subjects: &[Labelled<T>], chosen: fn(&T) -> &str) {
        for subject in subjects {
            for &choice in choices {
                let labels = format!("{},{}", subject.labels, label(key, choice));
                self.sample(&labels, flag(chosen(subject.item) == choice));
            }
        }
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

/// Prometheus has no truth values.
fn flag(holds: bool) -> u64 {
    if holds { 1 } else { 0 }
}

pub fn render(status: &Status) -> String {
    let mut page = Page::default();
    page.begin("build_info", "The version.");
    page.sample(&label("version", &status.version), 1);
    page.single("start_time_seconds", "When the worker started, in Unix time.", status.started);
    page.single("reloads_total", "Reloads that were applied.", status.reloads);
    page.single("reloads_refused_total", "Reloads that were refused.", status.reloads_refused);
    page.single("stalled_jobs", "Jobs that are stalled; the status names them.", status.stalled.len() as u64);
    page.begin("problems", "Problems of this kind; the status has their remedies.");
    for Kind { name, severity } in Kind::ALL {
        let count = status.problems.iter().flatten().filter(|problem| problem.kind == name).count();
        page.sample(&format!("{},{}", label("kind", name), label("severity", severity.name())), count);
    }
    add_instances(&mut page, &status.instances);
    page.begin("vrrp_stray_adverts_total", "Packets for no instance on the interface.");
    for (interface, count) in &status.stray_adverts {
        page.sample(&label("interface", interface), count);
    }
    add_services(&mut page, &status.services);
    add_sessions(&mut page, &status.bfd);
    page.single(
        "snmp_connected",
        "1 while there is a session with the SNMP master agent.",
        flag(status.snmp.as_ref().is_some_and(|agent| agent.connected)),
    );
    page.single(
        "snmp_malformed_total",
        "Packets from it that could not be read.",
        status.snmp.as_ref().map_or(0, |agent| agent.malformed),
    );
    page.text
}

fn add_instances(page: &mut Page, instances: &[InstanceStatus]) {
    // Prometheus keeps the label "instance" for the scraped target.
    let all: Vec<_> = instances.iter().map(|item| Labelled { labels: label("name", &item.name), item }).collect();
    page.begin("vrrp_state", "1 for the state that the instance is in.");
    page.choices("state", &State::ALL.map(State::name), &all, |item| item.state.name());
    page.each("vrrp_priority", "The priority, with tracking applied.", &all, |item| item.effective_priority.into());
    page.each("vrrp_configured_priority", "The priority in the configuration.", &all, |item| item.priority.into());
    page.each("vrrp_yielded", "1 while an operator has it yield.", &all, |item| flag(item.yielded));
    page.each("vrrp_last_transition_seconds", "When the state last changed, in Unix time.", &all, |item| item.since);
    page.each("vrrp_takeovers_total", "Times that it became master.", &all, |item| item.takeovers);
    let help = "Times that a removed address, route or rule was restored.";
    page.each("vrrp_repairs_total", help, &all, |item| item.repairs);
    page.each("vrrp_adverts_sent_total", "Adverts sent.", &all, |item| item.adverts_sent);
    page.each("vrrp_adverts_received_total", "Valid adverts received.", &all, |item| item.adverts_received);
    page.begin("vrrp_adverts_dropped_total", "Adverts that failed a receive check.");
    for Labelled { labels, item } in &all {
        for (reason, count) in &item.adverts_dropped {
            page.sample(&format!("{labels},{}", label("reason", reason)), count);
        }
    }
}

fn add_sessions(page: &mut Page, sessions: &[SessionStatus]) {
    let all: Vec<_> = sessions.iter().map(|item| Labelled { labels: label("name", &item.name), item }).collect();
    page.each("bfd_up", "1 while the session is up.", &all, |item| flag(item.is_up()));
    page.each("bfd_downs_total", "Times that it went down.", &all, |item| item.downs);
    page.each("bfd_packets_sent_total", "Packets sent.", &all, |item| item.packets_sent);
    page.each("bfd_packets_received_total", "Valid packets received.", &all, |item| item.packets_received);
    page.begin("bfd_packets_dropped_total", "Packets that failed a receive check.");
    for Labelled { labels, item } in &all {
        for (reason, count) in &item.packets_dropped {
            page.sample(&format!("{labels},{}", label("reason", reason)), count);
        }
    }
}

fn add_services<'a>(page: &mut Page, services: &'a [ServiceStatus]) {
    let mut servers = Vec::new();
    let mut totals = Vec::new();
    page.begin("service_quorum", "1 while the service has its quorum of servers.");
    for service in services {
        let labels = label("service", &service.name);
        page.sample(&labels, flag(service.quorum));
        totals.extend(service.totals.as_ref().map(|item| Labelled { labels: labels.clone(), item }));
        for server in &service.real_servers {
            servers.push(Labelled { labels: format!("{labels},{}", label("server", &server.name)), item: server });
        }
    }
    add_totals(page, ["service_scheduled_total", "service_packets_total", "service_bytes_total"], &totals);
    add_servers(page, &servers);
    let with_totals = |server: &Labelled<'a, ServerStatus>| {
        Some(Labelled { labels: server.labels.clone(), item: server.item.totals.as_ref()? })
    };
    let totals: Vec<_> = servers.iter().filter_map(with_totals).collect();
    add_totals(page, ["server_scheduled_total", "server_packets_total", "server_bytes_total"], &totals);
}

fn add_totals(page: &mut Page, [connections, packets, bytes]: [&'static str; 3], all: &[Labelled<Totals>]) {
    page.each(connections, "Connections that were balanced.", all, |item| item.connections);
    let mut by_direction = |name, help, values: fn(&Totals) -> [u64; 2]| {
        page.begin(name, help);
        for Labelled { labels, item } in all {
            for (direction, value) in ["in", "out"].into_iter().zip(values(item)) {
                page.sample(&format!("{labels},{}", label("direction", direction)), value);
            }
        }
    };
    by_direction(packets, "Packets from clients (in) and to them (out).", |item| [item.packets_in, item.packets_out]);
    by_direction(bytes, "Bytes from clients (in) and to them (out).", |item| [item.bytes_in, item.bytes_out]);
}

fn add_servers(page: &mut Page, all: &[Labelled<ServerStatus>]) {
    page.begin("server_health", "1 for the server's verdict.");
    page.choices("health", &ServerHealth::ALL.map(ServerHealth::name), all, |item| item.health.name());
    page.begin("server_admin", "1 for the operator's order.");
    let orders = [Admin::Enabled, Admin::Drained, Admin::Disabled];
    page.choices("admin", &orders.map(Admin::name), all, |item| item.admin.name());
    page.each("server_weight", "The weight in the kernel; 0 while it is out.", all, |item| item.weight.into());
    page.begin("server_connections", "Active connections.");
    for Labelled { labels, item } in all {
        if let Some(connections) = item.connections {
            page.sample(labels, connections);
        }
    }
    page.each("server_checks_passed_total", "Check attempts that passed.", all, |item| item.checks_passed);
    page.each("server_checks_failed_total", "Check attempts that failed.", all, |item| item.checks_failed);
    page.begin("server_check_duration_seconds", "How long the slowest check's last attempt took.");
    for Labelled { labels, item } in all {
        if let Some(seconds) = item.latency_ms.and_then(in_seconds) {
            page.sample(labels, seconds);
        }
    }
}

/// Rounded to the microsecond, and written as JSON writes a number.
fn in_seconds(milliseconds: f64) -> Option<Number> {
    Number::from_f64((milliseconds * 1e3).round() / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::status::RELEASED;

    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        let instance = InstanceStatus { name: "a\"} 1\n\\".into(), state: State::Master, ..InstanceStatus::default() };
        let status = Status { instances: vec![instance], ..Status::default() };
        assert!(render(&status).contains("keepalived_vrrp_state{name=\"a\\\"} 1\\n\\\\\",state=\"MASTER\"} 1\n"));
    }

    #[test]
    fn the_page_is_as_released_apart_from_newer_metrics() {
        let page = render(&serde_json::from_str(RELEASED).unwrap());
        let mut lines = page.lines();
        for released in include_str!("released/metrics.txt").lines() {
            assert!(lines.any(|line| line == released), "{released}");
        }
    }

    #[test]
    fn every_metric_and_kind_of_problem_is_in_the_manual_page() {
        let page = render(&Status::default());
        let names: Vec<&str> =
            page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
        assert!(!names.is_empty());
        for name in names.into_iter().chain(Kind::ALL.map(|kind| kind.name)) {
            assert!(include_str!("../../man/keepalivedctl.8").contains(name), "{name} is not documented");
        }
    }
}
