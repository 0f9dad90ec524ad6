//! How both keepalived.data and keepalived.json write an instance's parts.

use crate::model::config::{Command, Instance, Kept, Track, TrackKind, Vip};
use crate::model::dump::RouterFacts;
use crate::model::vrrp::State;
use crate::sys::ip::{Family, Prefix};
use crate::sys::route::{MAIN_TABLE, Route, Rule};

pub fn wanted_state(router: &RouterFacts) -> State {
    if router.state == State::Init { State::Backup } else { router.state }
}

pub fn program(command: &Command) -> String {
    format!("'{}'", command.program())
}

pub fn tracks(spec: &Instance, kind: TrackKind) -> impl Iterator<Item = &Track> {
    spec.tracks.iter().filter(move |track| track.kind == kind)
}

/// Those that adverts list, and the others.
pub fn addresses(router: &RouterFacts) -> [Vec<String>; 2] {
    let spec = &router.spec;
    let is_listed = |vip: &&Kept<Vip>| spec.advertised.contains(&vip.item.address.prefix.ip);
    let (listed, excluded): (Vec<_>, Vec<_>) = spec.resources.addresses.iter().partition(is_listed);
    [listed, excluded].map(|vips| vips.into_iter().map(|vip| address(vip, router)).collect())
}

fn address(Kept { item: Vip { address, dev, .. }, tracked, .. }: &Kept<Vip>, router: &RouterFacts) -> String {
    let spec = &router.spec;
    let is_v6 = address.prefix.family() == Family::V6;
    let base = spec.interface.as_ref().filter(|_| spec.vmac.as_ref().is_some_and(|vmac| vmac.name == *dev));
    let scope = match address.scope {
        _ if is_v6 => "global",
        libc::RT_SCOPE_SITE => "site",
        libc::RT_SCOPE_LINK => "link",
        libc::RT_SCOPE_HOST => "host",
        _ => "global",
    };
    [
        prefix(address.prefix),
        option(" brd ", address.broadcast),
        format!(" dev {dev}{} scope {scope}", option("@", base)),
        option(" label ", address.label.as_ref()),
        option(" peer ", address.peer),
        flag(" no_track", !tracked),
        flag(" deprecated", is_v6 && address.preferred == 0),
        flag(" set", router.state == State::Master),
    ]
    .concat()
}

pub fn routes(spec: &Instance) -> Vec<String> {
    let line = |Kept { item: route, tracked, .. }: &Kept<Route>| {
        let mut text = format!("prepend {}{}", prefix(route.to), option(" src ", route.source));
        for hop in &route.hops {
            let via = hop.via.map(|ip| format!("{} {ip}", Family::of(ip).pick("inet", "inet6")));
            text += &(option(" via ", via) + &option(" dev ", hop.dev.as_ref()));
        }
        let table = option(" table ", Some(route.table).filter(|table| *table != MAIN_TABLE));
        format!(
            "{text}{table} proto {}{}{}",
            route.protocol,
            option(" metric ", route.metric),
            flag(" no_track", !tracked)
        )
    };
    spec.resources.routes.iter().map(line).collect()
}

pub fn rules(spec: &Instance) -> Vec<String> {
    let line = |Kept { item: rule, .. }: &Kept<Rule>| {
        let from = rule.from.map_or("all".into(), prefix);
        format!("from {from}{}{}", option(" to ", rule.to.map(prefix)), option(" priority ", rule.priority))
    };
    spec.resources.rules.iter().map(line).collect()
}

fn prefix(prefix: Prefix) -> String {
    if prefix.is_host() { prefix.ip.to_string() } else { prefix.to_string() }
}

fn option(lead: &str, value: Option<impl std::fmt::Display>) -> String {
    value.map_or(String::new(), |value| format!("{lead}{value}"))
}

fn flag(text: &str, is_set: bool) -> String {
    if is_set { text.to_owned() } else { String::new() }
}
