//! `keepalived.data`. Its readers go by indentation and label.

use std::fmt::Display;

use super::words;
use crate::model::config::{Auth, Garp, Group, Instance, Subject, TrackKind, Tracker, Version, Weight};
use crate::model::dump::{Facts, RouterFacts};
use crate::runtime::logger::printable;
use crate::sys::clock::LocalTime;

#[derive(Default)]
struct Page(String);

impl Page {
    fn section(&mut self, title: &str) {
        self.0 += &format!("------< {title} >------\n");
    }

    fn line(&mut self, indent: usize, text: &str) {
        self.0 += &format!("{:indent$}{}\n", "", printable(text));
    }

    fn field(&mut self, label: &str, value: impl Display) {
        self.line(3, &format!("{label} = {value}"));
    }

    fn list(&mut self, heading: &str, items: &[String]) {
        if !items.is_empty() {
            self.line(3, heading);
        }
        for item in items {
            self.line(5, item);
        }
    }
}

pub fn render(facts: &Facts) -> String {
    let page = &mut Page::default();
    page.section("Global definitions");
    page.line(1, &format!("Router ID = {}", facts.config.global.router_id));
    if !facts.routers.is_empty() {
        page.section("VRRP Topology");
    }
    for router in &facts.routers {
        state(page, router);
        announcements(page, &router.spec.options.garp);
        election(page, router);
        lists(page, router);
    }
    if !facts.config.groups.is_empty() {
        page.section("VRRP Sync groups");
    }
    for spec in &facts.config.groups {
        group(page, spec, facts);
    }
    for (kind, title) in [
        (TrackKind::Script, "VRRP Scripts"),
        (TrackKind::File, "VRRP Track files"),
        (TrackKind::Process, "VRRP Track processes"),
        (TrackKind::Bfd, "VRRP Track BFDs"),
    ] {
        let is_tracked = |name: &str| {
            facts.routers.iter().any(|router| words::tracks(&router.spec, kind).any(|track| track.name == name))
        };
        let mut used =
            facts.config.trackers.iter().filter(|spec| spec.kind() == kind && is_tracked(&spec.name)).peekable();
        if used.peek().is_some() {
            page.section(title);
        }
        for spec in used {
            tracker(page, spec, facts);
        }
    }
    std::mem::take(&mut page.0)
}

fn state(page: &mut Page, router: &RouterFacts) {
    let spec = &router.spec;
    page.line(1, &format!("VRRP Instance = {}", spec.name));
    page.field("VRRP Version", spec.options.version as u8);
    if let Some(group) = &spec.group {
        page.field("Sync group", group);
    }
    page.field("State", router.state.name());
    if let Some(master) = &router.master
        && let Some(address) = master.address
    {
        page.field("Master router", address);
        page.field("Master priority", master.priority);
    }
    page.field("Wantstate", words::wanted_state(router).name());
    page.field("Last transition", format!("{}.000000 ({})", router.since, LocalTime::at(router.since).for_dump()));
    match (&spec.vmac, &spec.interface) {
        (Some(vmac), Some(base)) => {
            let on_base = if vmac.transmit_on_base { ", xmit base i/f" } else { "" };
            page.field("Interface", format!("{}, vmac on {base}{on_base}", vmac.name));
        }
        (_, interface) => page.field("Interface", interface.as_deref().unwrap_or("not configured")),
    }
    if let Some(source) = router.source {
        page.field("Using src_ip", source);
    }
}

fn announcements(page: &mut Page, garp: &Garp) {
    page.field("Gratuitous ARP delay", garp.delay.as_secs());
    page.field("Gratuitous ARP repeat", garp.repeat);
    page.field("Gratuitous ARP refresh", garp.refresh.as_secs());
    page.field("Gratuitous ARP refresh repeat", garp.refresh_repeat);
    page.field("Gratuitous ARP lower priority delay", garp.lower_delay.unwrap_or(garp.delay).as_secs());
    page.field("Gratuitous ARP lower priority repeat", garp.lower_repeat.unwrap_or(garp.repeat));
}

fn election(page: &mut Page, router: &RouterFacts) {
    let spec = &router.spec;
    let switch = |is_on: bool| if is_on { "enabled" } else { "disabled" };
    page.field("Down timer adverts", spec.options.down_adverts);
    page.field("Virtual Router ID", spec.vrid.get());
    page.field("Priority", spec.priority.get());
    page.field("Effective priority", router.priority);
    page.field(
        "Advert interval",
        match spec.options.version {
            Version::V2 => format!("{} sec", spec.interval.as_secs()),
            Version::V3 => format!("{} milli-sec", spec.interval.as_millis()),
        },
    );
    page.field("Accept", switch(spec.accept));
    page.field("Preempt", switch(spec.preempt));
    if spec.options.version == Version::V2 {
        page.field(
            "Authentication type",
            match spec.auth {
                Auth::None => "none",
                Auth::Pass(_) => "SIMPLE_PASSWORD",
                Auth::Ah(_) => "IPSEC_AH",
            },
        );
    }
}

fn lists(page: &mut Page, router: &RouterFacts) {
    let spec = &router.spec;
    let [vips, excluded] = words::addresses(router);
    page.list(&format!("Virtual IP ({}):", vips.len()), &vips);
    page.list("Virtual IP Excluded :", &excluded);
    let peers: Vec<String> = spec
        .peers
        .iter()
        .map(|peer| format!("{} min_ttl {} max_ttl {}", peer.address, peer.ttl.min, peer.ttl.max))
        .collect();
    page.list("Unicast Peer :", &peers);
    page.list("Virtual Routes :", &words::routes(spec));
    page.list("Virtual Rules :", &words::rules(spec));
    page.list("Tracked interfaces :", &tracks(spec, TrackKind::Interface, ""));
    page.list("Tracked scripts :", &tracks(spec, TrackKind::Script, ""));
    page.list("Tracked files :", &tracks(spec, TrackKind::File, ","));
    page.list("Tracked processes :", &tracks(spec, TrackKind::Process, ","));
    page.list("Tracked BFDs :", &tracks(spec, TrackKind::Bfd, ":"));
}

fn tracks(spec: &Instance, kind: TrackKind, comma: &str) -> Vec<String> {
    words::tracks(spec, kind).map(|track| format!("{}{comma} weight {}", track.name, weight(track.weight))).collect()
}

fn weight(Weight { value, reverse }: Weight) -> String {
    if reverse { format!("{value} reverse") } else { value.to_string() }
}

fn group(page: &mut Page, spec: &Group, facts: &Facts) {
    let member = facts.routers.iter().find(|router| router.spec.group.as_ref() == Some(&spec.name));
    let state = member.map(|router| router.state).unwrap_or_default();
    page.line(1, &format!("VRRP Sync Group = {}, {}", spec.name, state.name()));
    page.list("VRRP member instances :", &spec.members);
}

fn tracker(page: &mut Page, spec: &Tracker, facts: &Facts) {
    let reading = facts.readings.get(&format!("{} {}", spec.kind().name(), spec.name)).copied().unwrap_or(0);
    match &spec.subject {
        Subject::Script(script) => {
            page.line(1, &format!("VRRP Script = {}", spec.name));
            page.field("Command", words::program(&script.command));
            page.field("Interval", format!("{} sec", script.interval.as_secs_f64()));
            page.field("Weight", weight(spec.weight));
            page.field("Rise", script.rise);
            page.field("Fall", script.fall);
            page.field("Status", if reading == 0 { "BAD" } else { "GOOD" });
            page.field("State", if facts.running.contains(&spec.name) { "running" } else { "idle" });
        }
        Subject::File(file) => {
            page.line(1, &format!("Track file = {}", spec.name));
            page.field("File", file.path.display());
            page.field("Status", reading);
            page.field("Weight", weight(spec.weight));
        }
        // keepalived has none, so its dump has no place for one.
        Subject::Check(_) => {}
        Subject::Bfd(_) => {
            page.line(1, &format!("VRRP Track BFD = {}", spec.name));
            page.field("Weight", weight(spec.weight));
            page.field("Bfd is", if reading == 0 { "down" } else { "up" });
        }
        Subject::Process(_) => {
            page.line(1, &format!("VRRP Track process = {}", spec.name));
            page.field("Have quorum", reading != 0);
            page.field("Weight", weight(spec.weight));
        }
    }
}
