//! What a reload would do to clients and to the peer, as far as this router can tell.

use std::net::{IpAddr, SocketAddr};

use crate::check::pool::{self, Quorum};
use crate::model::config::{Config, HmacMode, Instance, TrackKind, Version, VirtualServer};
use crate::model::memory::Identity;
use crate::model::pool::Health;
use crate::model::vrrp::State;
use crate::model::{Map, Set};
use crate::plan::{World, routers, services};

/// What is known of the things that the new configuration tracks.
struct Outlook<'a> {
    quorums: Map<String, bool>,
    untried: Set<(TrackKind, &'a str)>,
}

impl World {
    pub(in crate::plan) fn effects_of(&self, new: &Config) -> Vec<String> {
        let mut effects = Vec::new();
        let by_name: Map<&str, &Instance> = new.instances.iter().map(|spec| (&*spec.name, &**spec)).collect();
        let by_identity: Map<Identity, &Instance> =
            new.instances.iter().map(|spec| (Identity::of(spec), &**spec)).collect();
        let untried = new.trackers.iter().filter(|spec| !self.trackers.has_tried(spec));
        let outlook = Outlook {
            quorums: self.tracked_quorums(new),
            untried: untried.map(|spec| (spec.kind(), &*spec.name)).collect(),
        };
        for entry in self.routers.entries() {
            let successor = by_name.get(&*entry.spec.name).or(by_identity.get(&entry.memory.identity));
            let found = match successor {
                Some(spec) => self.of_instance(entry, spec, &outlook),
                None if entry.memory.state == State::Master => {
                    vec!["a failover, because it is removed while master".into()]
                }
                None => Vec::new(),
            };
            effects.extend(found.iter().map(|effect| format!("effect: {}: {effect}", entry.spec.name)));
        }
        let by_name: Map<&str, &VirtualServer> = new.usable_servers().map(|spec| (&*spec.name, &**spec)).collect();
        for entry in self.services.entries() {
            let found = match by_name.get(&*entry.spec.name) {
                Some(spec) if **spec == *entry.spec => Vec::new(),
                Some(spec) => of_service(entry, spec),
                None => vec!["its clients are refused, because it is removed".into()],
            };
            effects.extend(found.iter().map(|effect| format!("effect: {}: {effect}", entry.spec.name)));
        }
        effects
    }

    fn of_instance(&self, entry: &routers::Entry, new: &Instance, outlook: &Outlook<'_>) -> Vec<String> {
        let (old, is_master) = (&*entry.spec, entry.memory.state == State::Master);
        let mut effects = Vec::new();
        if let Some(what) = disagreement(old, new) {
            effects.push(format!("a split with the peer, with two masters until it has the same {what}"));
        }
        let assessment = self.trackers.assess_with(&new.tracks, &self.links, &outlook.quorums);
        let is_unusable = |name: &&String| self.links.link(name).is_none_or(|link| !link.up && !new.ignore_link);
        let unusable =
            new.interface.as_ref().filter(is_unusable).map(|name| format!("interface {name} is missing or down"));
        let outcome = if is_master { "a failover" } else { "a FAULT" };
        if let Some(cause) = unusable.or(assessment.fault) {
            effects.extend((entry.memory.state != State::Fault).then(|| format!("{outcome}, because {cause}")));
            return effects;
        }
        for track in &new.tracks {
            if track.weight.value == 0 && outlook.untried.contains(&(track.kind, &*track.name)) {
                let (kind, name) = (track.kind.name(), &track.name);
                let result = if track.weight.reverse { "passes" } else { "fails" };
                effects.push(format!("{outcome}, if tracked {kind} {name} {result}; it has not been tried yet"));
            }
        }
        let adjustment = assessment.influences.iter().map(|influence| influence.by).fold(0, i64::saturating_add);
        let (was, priority) = (entry.priority().get(), new.priority.adjusted(adjustment.clamp(-255, 255)).get());
        if is_master && Identity::of(old) != Identity::of(new) {
            effects.push("a failover, because it starts again as a backup".into());
        } else if is_master && priority < was {
            effects.push(format!("a failover, if a peer that preempts has a priority above {priority}"));
        } else if let Some(master) =
            entry.master.filter(|master| new.preempt && master.priority < priority && !entry.memory.yielded)
        {
            effects.push(format!("a failover, because it preempts {} at priority {}", master.source, master.priority));
        }
        if is_master {
            let kept: Set<IpAddr> = new.resources.addresses.iter().map(|vip| vip.item.address.prefix.ip).collect();
            let gone =
                old.resources.addresses.iter().map(|vip| vip.item.address.prefix.ip).filter(|ip| !kept.contains(ip));
            effects.extend(gone.map(|ip| format!("it stops answering for {ip}")));
        }
        effects
    }
}

/// What would keep a peer that has `old` from accepting the adverts of `new`.
fn disagreement(old: &Instance, new: &Instance) -> Option<&'static str> {
    let has_common_address = new.advertised.iter().any(|ip| old.advertised.contains(ip));
    let reasons = [
        (old.vrid != new.vrid, "virtual_router_id"),
        (old.options.version != new.options.version, "version"),
        (old.auth != new.auth, "authentication"),
        (!accepts(old, new) || !accepts(new, old), "auth_hmac settings"),
        (new.options.version == Version::V2 && old.interval != new.interval, "advert_int"),
        (
            old.peers.is_empty() != new.peers.is_empty() || old.multicast != new.multicast,
            "unicast or multicast settings",
        ),
        (!has_common_address && !old.advertised.is_empty() && !new.advertised.is_empty(), "addresses"),
    ];
    reasons.into_iter().find(|(holds, _)| *holds).map(|(_, what)| what)
}

fn accepts(receiver: &Instance, sender: &Instance) -> bool {
    let Some(hmac) = &receiver.hmac else { return true };
    match sender.hmac.as_ref().and_then(|hmac| hmac.signing_key()) {
        Some(key) => hmac.keys.contains(key),
        None => hmac.mode != HmacMode::Enforce,
    }
}

fn of_service(entry: &services::Entry, new: &VirtualServer) -> Vec<String> {
    let old_servers = entry.spec.servers.iter().map(|server| server.destination.address);
    let mut known: Map<SocketAddr, Health> = old_servers.zip(entry.healths()).collect();
    let mut healths = Vec::new();
    for server in &new.servers {
        let presumed = Health { up: server.is_presumed_up(), ..Health::default() };
        healths.push(known.remove(&server.destination.address).unwrap_or(presumed));
    }
    let mut effects = Vec::new();
    if entry.memory.quorum == Some(true) && !Quorum::of(new, &healths, Quorum::Reached).is_enough() {
        let is_empty = new.servers.iter().zip(&healths).all(|(server, health)| pool::weight(server, *health) == 0);
        effects.push(match new.sorry {
            Some(_) => "it loses its quorum, so the sorry server answers".into(),
            None if is_empty => "its clients are refused, because no server with a weight is known to be up".into(),
            None => "it loses its quorum".into(),
        });
    }
    if entry.spec.snat && !new.snat {
        effects.push("without snat, only clients whose replies are routed through this host are served".into());
    }
    if entry.spec.hold_address.is_some() && new.hold_address.is_none() {
        effects.push("its address is withdrawn".into());
    }
    let in_use = known.into_iter().filter(|(_, health)| health.up && !health.is_draining());
    let mut cuts: Vec<String> =
        in_use.map(|(server, _)| format!("connections to server {server} may be cut; drain it first")).collect();
    cuts.sort_unstable();
    effects.extend(cuts);
    effects
}
