//! The resolved configuration as JSON, for `-t --json` and `-d`. It holds no secrets.

use serde_json::{Value, json};

use super::Loaded;
use super::diagnostic::Diagnostic;
use crate::model::config::*;
use crate::sys::ipvs::Destination;
use crate::sys::route::{NextHop, Route, Rule};

pub fn loaded(loaded: &Loaded) -> Value {
    let mut value = config(&loaded.config);
    value["diagnostics"] = loaded.diagnostics.iter().map(diagnostic).collect();
    value
}

pub fn config(config: &Config) -> Value {
    let global = &config.global;
    let mail = &global.mail;
    let dataplane = match global.balancer.dataplane {
        Dataplane::Auto => "auto",
        Dataplane::Ipvs => "ipvs",
        Dataplane::Nftables => "nftables",
    };
    object([
        ("router_id", json!(global.router_id)),
        ("dataplane", json!(dataplane)),
        ("mail", json!({ "server": mail.server, "port": mail.port, "from": mail.from, "to": mail.to })),
        ("instances", config.instances.iter().map(|item| instance(item)).collect()),
        ("groups", config.groups.iter().map(group).collect()),
        ("trackers", config.trackers.iter().map(|item| tracker(item)).collect()),
        ("static", resources(&config.statics)),
        ("services", config.servers.iter().map(|item| service(item)).collect()),
    ])
}

/// Unlike `json!`, this moves the values in, where that would copy every tree below them.
fn object<const N: usize>(fields: [(&str, Value); N]) -> Value {
    let mut map = serde_json::Map::new();
    map.extend(Vec::from(fields).into_iter().map(|(key, value)| (key.to_owned(), value)));
    map.into()
}

fn diagnostic(found: &Diagnostic) -> Value {
    object([
        ("level", json!(found.level.name())),
        ("file", json!(found.file)),
        ("line", json!(found.line)),
        ("message", json!(found.message)),
    ])
}

/// Only the programs are shown, because their arguments may be secrets.
fn hooks(hooks: &Hooks) -> Value {
    let named = [
        ("master", &hooks.master),
        ("backup", &hooks.backup),
        ("fault", &hooks.fault),
        ("stop", &hooks.stop),
        ("any", &hooks.any),
    ];
    let mut programs = object([]);
    for (name, command) in named {
        if let Some(command) = command {
            programs[name] = json!(command.program());
        }
    }
    programs
}

fn group(group: &Group) -> Value {
    object([("name", json!(group.name)), ("members", json!(group.members)), ("notify", hooks(&group.hooks))])
}

fn resources(resources: &Resources) -> Value {
    object([
        ("addresses", resources.addresses.iter().map(address).collect()),
        ("routes", resources.routes.iter().map(|kept| route(&kept.item)).collect()),
        ("rules", resources.rules.iter().map(|kept| rule(&kept.item)).collect()),
    ])
}

fn address(kept: &Kept<Vip>) -> Value {
    let Vip { address, dev, .. } = &kept.item;
    object([
        ("address", json!(address.prefix.to_string())),
        ("dev", json!(dev)),
        ("label", json!(address.label)),
        ("tracked", json!(kept.tracked)),
    ])
}

fn route(route: &Route) -> Value {
    let hop = |hop: &NextHop| object([("via", json!(hop.via.map(|ip| ip.to_string()))), ("dev", json!(hop.dev))]);
    object([
        ("to", json!(route.to.to_string())),
        ("table", json!(route.table)),
        ("next_hops", route.hops.iter().map(hop).collect()),
    ])
}

fn rule(rule: &Rule) -> Value {
    object([
        ("from", json!(rule.from.map(|prefix| prefix.to_string()))),
        ("to", json!(rule.to.map(|prefix| prefix.to_string()))),
        ("priority", json!(rule.priority)),
    ])
}

fn instance(instance: &Instance) -> Value {
    object([
        ("name", json!(instance.name)),
        ("interface", json!(instance.interface)),
        ("vrid", json!(instance.vrid.get())),
        ("priority", json!(instance.priority.get())),
        ("version", json!(instance.options.version as u8)),
        ("advert_int", json!(instance.interval.as_secs_f64())),
        ("preempt", json!(instance.preempt)),
        ("preempt_delay", json!(instance.preempt_delay.as_secs_f64())),
        ("authentication", json!(instance.hmac.as_ref().map_or(instance.auth.name(), |_| "HMAC"))),
        ("source", json!(instance.source.map(|ip| ip.to_string()))),
        ("unicast_peers", instance.peers.iter().map(|peer| peer.address.to_string()).collect()),
        ("vmac", json!(instance.vmac.as_ref().map(|vmac| &vmac.name))),
        ("accept", json!(instance.accept)),
        ("vip_lease", json!(instance.lease())),
        ("group", json!(instance.group)),
        ("addresses", instance.resources.addresses.iter().map(|vip| vip.item.address.prefix.to_string()).collect()),
        ("holds", resources(&instance.resources)),
        ("tracks", instance.tracks.iter().map(track).collect()),
        ("notify", hooks(&instance.hooks)),
    ])
}

fn track(track: &Track) -> Value {
    object([
        ("kind", json!(track.kind.name())),
        ("name", json!(track.name)),
        ("weight", json!(track.weight.value)),
        ("reverse", json!(track.weight.reverse)),
    ])
}

fn tracker(tracker: &Tracker) -> Value {
    let settings = match &tracker.subject {
        Subject::Script(script) => object([
            ("command", json!(script.command.program())),
            ("interval", json!(script.interval.as_secs_f64())),
            ("timeout", json!(script.timeout.as_secs_f64())),
            ("rise", json!(script.rise)),
            ("fall", json!(script.fall)),
        ]),
        Subject::Check(tracked) => object([("checks", tracked.checks.iter().map(check).collect())]),
        Subject::File(file) => object([("path", json!(file.path.display().to_string()))]),
        Subject::Bfd(bfd) => object([("neighbor_ip", json!(bfd.path.neighbor_ip.to_string()))]),
        Subject::Process(process) => object([("process", json!(process.words))]),
    };
    object([
        ("name", json!(tracker.name)),
        ("kind", json!(tracker.kind().name())),
        ("weight", json!(tracker.weight.value)),
        ("settings", settings),
    ])
}

fn service(service: &VirtualServer) -> Value {
    object([
        ("name", json!(service.name)),
        ("matches", service.keys.iter().map(ToString::to_string).collect()),
        ("scheduler", json!(service.policy.scheduler)),
        ("persistence_timeout", json!(service.policy.persistence)),
        ("quorum", json!(service.quorum)),
        ("snat", json!(service.snat)),
        ("hold_address", json!(service.hold_address)),
        ("hysteresis", json!(service.hysteresis)),
        ("sorry_server", service.sorry.as_ref().map_or(Value::Null, destination)),
        ("real_servers", service.servers.iter().map(real_server).collect()),
    ])
}

fn destination(server: &Destination) -> Value {
    object([
        ("address", json!(server.address.ip().to_string())),
        ("port", json!(server.address.port())),
        ("weight", json!(server.weight)),
        ("method", json!(server.forwarding.name())),
    ])
}

fn real_server(server: &RealServer) -> Value {
    let mut value = destination(&server.destination);
    value["inhibit_on_failure"] = json!(server.inhibit);
    value["backup"] = json!(server.backup);
    value["checks"] = server.checks.iter().map(check).collect();
    value
}

fn check(check: &Check) -> Value {
    object([
        ("kind", json!(check.kind())),
        ("target", json!(check.target.to_string())),
        ("expects", json!(check.method.expects())),
        ("alpha", json!(check.alpha)),
        ("delay_loop", json!(check.period.as_secs_f64())),
        ("timeout", json!(check.timeout.as_secs_f64())),
        ("retry", json!(check.retry)),
        ("delay_before_retry", json!(check.retry_delay.as_secs_f64())),
    ])
}
