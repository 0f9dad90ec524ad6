//! The status in Prometheus's text format, version 0.0.4.

use serde_json::Value;

use super::json::{entries, items, text};
use crate::model::vrrp::State;

/// A metric's name, the status field that it shows, and its help. Names ending in `_total` are counters.
type Metric = (&'static str, &'static str, &'static str);

const DAEMON: &[Metric] = &[
    ("start_time_seconds", "started", "When the worker started, in Unix time."),
    ("reloads_total", "reloads", "Reloads that were applied."),
    ("reloads_refused_total", "reloads_refused", "Reloads that were refused."),
];
const INSTANCE: &[Metric] = &[
    ("vrrp_priority", "effective_priority", "The priority, with tracking applied."),
    ("vrrp_configured_priority", "priority", "The priority in the configuration."),
    ("vrrp_yielded", "yielded", "1 while an operator has it yield."),
    ("vrrp_last_transition_seconds", "since", "When the state last changed, in Unix time."),
    ("vrrp_takeovers_total", "takeovers", "Times that it became master."),
    ("vrrp_repairs_total", "repairs", "Times that a removed address, route or rule was restored."),
    ("vrrp_adverts_sent_total", "adverts_sent", "Adverts sent."),
    ("vrrp_adverts_received_total", "adverts_received", "Valid adverts received."),
];
const SERVICE: &[Metric] = &[("service_quorum", "quorum", "1 while the service has its quorum of servers.")];
const SERVER: &[Metric] = &[
    ("server_weight", "weight", "The weight in the kernel; 0 while it is out."),
    ("server_connections", "connections", "Active connections."),
    ("server_checks_passed_total", "checks_passed", "Check attempts that passed."),
    ("server_checks_failed_total", "checks_failed", "Check attempts that failed."),
];

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

struct Page(String);

impl Page {
    /// A sample whose value is not a number or a truth value is left out.
    fn family(&mut self, name: &str, help: &str, samples: &mut dyn Iterator<Item = (String, Value)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP keepalived_{name} {help}\n# TYPE keepalived_{name} {kind}\n");
        for (labels, value) in samples {
            let value = value.as_bool().map_or(value, |truth| u8::from(truth).into());
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            self.0.extend(value.is_number().then(|| format!("keepalived_{name}{labels} {value}\n")));
        }
    }

    fn fields(&mut self, metrics: &[Metric], subjects: &[(String, &Value)]) {
        for (name, field, help) in metrics {
            self.family(
                name,
                help,
                &mut subjects.iter().map(|(labels, subject)| (labels.clone(), subject[field].clone())),
            );
        }
    }

    /// One sample for each choice: 1 for the one that holds.
    fn choice(&mut self, (name, field, help): Metric, choices: &[&str], subjects: &[(String, &Value)]) {
        let sample = |(labels, subject): &(String, &Value), choice: &str| {
            (format!("{labels},{}", label(field, choice)), (subject[field] == choice).into())
        };
        self.family(
            name,
            help,
            &mut subjects.iter().flat_map(|subject| choices.iter().map(move |choice| sample(subject, choice))),
        );
    }
}

pub fn render(status: &Value) -> String {
    let named = |key: &str, list: &'static str| {
        items(&status[list]).iter().map(|item| (label(key, text(&item["name"])), item)).collect::<Vec<_>>()
    };
    // Prometheus keeps the label "instance" for the scraped target.
    let (instances, services) = (named("name", "instances"), named("service", "services"));
    let in_service = services
        .iter()
        .flat_map(|(labels, service)| items(&service["real_servers"]).iter().map(move |server| (labels, server)));
    let servers: Vec<_> = in_service
        .map(|(labels, server)| (format!("{labels},{}", label("server", text(&server["name"]))), server))
        .collect();
    let mut page = Page(String::new());
    page.family(
        "build_info",
        "The version.",
        &mut [(label("version", text(&status["version"])), 1.into())].into_iter(),
    );
    page.fields(DAEMON, &[(String::new(), status)]);
    page.choice(
        ("vrrp_state", "state", "1 for the state that the instance is in."),
        &State::ALL.map(State::name),
        &instances,
    );
    page.fields(INSTANCE, &instances);
    let reasons = instances
        .iter()
        .flat_map(|(labels, instance)| entries(&instance["adverts_dropped"]).map(move |entry| (labels, entry)));
    let mut dropped =
        reasons.map(|(labels, (reason, count))| (format!("{labels},{}", label("reason", reason)), count.clone()));
    page.family("vrrp_adverts_dropped_total", "Adverts that failed a receive check.", &mut dropped);
    let mut strays = entries(&status["stray_adverts"]).map(|(name, count)| (label("interface", name), count.clone()));
    page.family("vrrp_stray_adverts_total", "Packets for no instance on the interface.", &mut strays);
    page.fields(SERVICE, &services);
    page.choice(("server_health", "health", "1 for the server's verdict."), &["UP", "DOWN", "UNKNOWN"], &servers);
    page.choice(
        ("server_admin", "admin", "1 for the operator's order."),
        &["enabled", "drained", "disabled"],
        &servers,
    );
    page.fields(SERVER, &servers);
    let mut latencies = servers.iter().map(|(labels, server)| {
        (labels.clone(), server["latency_ms"].as_f64().map(|latency| (latency * 1e3).round() / 1e6).into())
    });
    page.family("server_check_duration_seconds", "How long the slowest check's last attempt took.", &mut latencies);
    page.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        let status = serde_json::json!({ "instances": [{ "name": "a\"} 1\n\\", "state": "MASTER" }] });
        assert!(render(&status).contains("keepalived_vrrp_state{name=\"a\\\"} 1\\n\\\\\",state=\"MASTER\"} 1\n"));
    }
}
