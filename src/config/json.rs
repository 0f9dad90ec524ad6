//! The resolved configuration as JSON, for `-t --json` and `-d`. It holds no secrets.

use serde_json::Value;

use super::Loaded;
use crate::control::json::{list, object};
use crate::model::config::*;
use crate::sys::ipvs::Destination;

pub fn loaded(loaded: &Loaded) -> Value {
    let mut value = config(&loaded.config);
    value["diagnostics"] = list(&loaded.diagnostics, |d| {
        object! { "level": d.level.name(), "file": &*d.file, "line": d.line, "message": &*d.message }
    });
    value
}

pub fn config(config: &Config) -> Value {
    let global = &config.global;
    let mail = &global.mail;
    object! {
        "router_id": &*global.router_id,
        "dataplane": ["auto", "ipvs", "nftables"][global.balancer.dataplane as usize],
        "mail": object! { "server": mail.server.clone(), "port": mail.port, "from": &*mail.from, "to": mail.to.clone() },
        "instances": list(&config.instances, |item| instance(item)),
        "groups": list(&config.groups, |group| object! { "name": &*group.name, "members": group.members.clone(), "notify": hooks(&group.hooks) }),
        "trackers": list(&config.trackers, |item| tracker(item)),
        "static": resources(&config.statics),
        "services": list(&config.servers, |item| service(item)),
    }
}

/// Its arguments may be secrets.
fn command(command: Option<&Command>) -> Value {
    command.map(Command::program).into()
}

fn hooks(hooks: &Hooks) -> Value {
    let named = [
        ("master", &hooks.master),
        ("backup", &hooks.backup),
        ("fault", &hooks.fault),
        ("stop", &hooks.stop),
        ("any", &hooks.any),
    ];
    named.into_iter().filter(|hook| hook.1.is_some()).map(|(name, hook)| (name, command(hook.as_ref()))).collect()
}

fn resources(resources: &Resources) -> Value {
    object! {
        "addresses": list(&resources.addresses, |vip| {
            let Vip { address, dev } = &vip.item;
            object! { "address": address.prefix.to_string(), "dev": &**dev, "label": address.label.clone(), "tracked": vip.tracked }
        }),
        "routes": list(&resources.routes, |route| {
            let hops = list(&route.item.hops, |hop| object! { "via": hop.via.map(|ip| ip.to_string()), "dev": hop.dev.clone() });
            object! { "to": route.item.to.to_string(), "table": route.item.table, "next_hops": hops }
        }),
        "rules": list(&resources.rules, |rule| {
            let [from, to] = [rule.item.from, rule.item.to].map(|prefix| prefix.map(|prefix| prefix.to_string()));
            object! { "from": from, "to": to, "priority": rule.item.priority }
        }),
    }
}

fn instance(instance: &Instance) -> Value {
    object! {
        "name": &*instance.name,
        "interface": instance.interface.clone(),
        "vrid": instance.vrid.get(),
        "priority": instance.priority.get(),
        "version": instance.options.version as u8,
        "advert_int": instance.interval.as_secs_f64(),
        "preempt": instance.preempt,
        "preempt_delay": instance.preempt_delay.as_secs_f64(),
        "authentication": instance.auth.name(),
        "source": instance.source.map(|ip| ip.to_string()),
        "unicast_peers": list(&instance.peers, |peer| peer.address.to_string().into()),
        "vmac": instance.vmac.as_ref().map(|vmac| &*vmac.name),
        "accept": instance.accept,
        "vip_lease": instance.lease(),
        "group": instance.group.clone(),
        "addresses": list(&instance.resources.addresses, |vip| vip.item.address.prefix.to_string().into()),
        "holds": resources(&instance.resources),
        "tracks": list(&instance.tracks, |track| {
            object! { "kind": track.kind.name(), "name": &*track.name, "weight": track.weight.value, "reverse": track.weight.reverse }
        }),
        "notify": hooks(&instance.hooks),
    }
}

fn tracker(tracker: &Tracker) -> Value {
    let settings = match &tracker.subject {
        Subject::Script(script) => object! {
            "command": command(Some(&script.command)),
            "interval": script.interval.as_secs_f64(),
            "timeout": script.timeout.as_secs_f64(),
            "rise": script.rise,
            "fall": script.fall,
        },
        Subject::File(file) => object! { "path": file.path.display().to_string() },
        Subject::Process(process) => object! { "process": process.words.clone() },
    };
    object! { "name": &*tracker.name, "kind": tracker.kind().name(), "weight": tracker.weight.value, "settings": settings }
}

fn destination(server: &Destination) -> Value {
    object! {
        "address": server.address.ip().to_string(),
        "port": server.address.port(),
        "weight": server.weight,
        "method": server.forwarding.name(),
    }
}

fn service(service: &VirtualServer) -> Value {
    object! {
        "name": &*service.name,
        "matches": list(&service.keys, |key| key.to_string().into()),
        "scheduler": &*service.policy.scheduler,
        "persistence_timeout": service.policy.persistence,
        "quorum": service.quorum,
        "hysteresis": service.hysteresis,
        "sorry_server": service.sorry.as_ref().map(destination),
        "real_servers": list(&service.servers, |server| {
            let mut value = destination(&server.destination);
            value["inhibit_on_failure"] = server.inhibit.into();
            value["checks"] = list(&server.checks, |check| object! {
                "kind": check.kind(),
                "target": check.target.to_string(),
                "expects": check.method.expects(),
                "alpha": check.alpha,
                "delay_loop": check.period.as_secs_f64(),
                "timeout": check.timeout.as_secs_f64(),
                "retry": check.retry,
                "delay_before_retry": check.retry_delay.as_secs_f64(),
            });
            value
        }),
    }
}
