//! Reads keepalived's dump. Every line becomes a fact, unless `not_settings.txt` gives a reason why not.

use std::collections::BTreeMap;

use super::notation::{self, Lines};
use super::run::Half;
use crate::Facts;

const NOT_SETTINGS: &str = include_str!("not_settings.txt");
/// The lines that begin a block, and the words by which labels name it.
const HEADINGS: [(&str, &str); 15] = [
    ("BFD Instance = ", "session"),
    ("VRRP Track BFD = ", "bfd"),
    ("Static Track Group = ", "track group"),
    ("VRRP Instance = ", "instance"),
    ("VRRP Sync Group = ", "group"),
    ("VRRP Script = ", "script"),
    ("Track file = ", "file"),
    ("VRRP Track process = ", "process"),
    ("Name = ", "interface"),
    ("Virtual Server Group = ", "addresses"),
    ("VS VIP = ", "service"),
    ("VS GROUP = ", "service"),
    ("VS FWMARK = ", "service"),
    ("RIP = ", "server"),
    ("------< Global definitions", "global"),
];
/// These labels have a list on the lines below them.
const LISTS: &str = "Virtual IP, Virtual IP Excluded, Virtual Routes, Virtual Rules, Unicast Peer, Flags, Tracked interfaces, \
    Tracked scripts, Tracked files, Tracked processes, Tracked Files, Tracked BFDs, VRRP member instances, Tracking instances, \
    Tracking VRRP instances, Additional IPv6 addresses, Additional IPv4 addresses, Email notification to, HTTP Status Code(s)";

struct Block {
    kind: &'static str,
    name: String,
    lines: Lines,
}

/// The dump's lines, without their time stamps. Other lines of the log are not indented.
fn lines(log: &str) -> impl Iterator<Item = &str> {
    let messages = log.lines().filter_map(|line| Some(line.split_once(": ")?.1));
    let dump = messages.skip_while(|line| !line.starts_with("------<"));
    dump.filter(|line| line.starts_with([' ', '-']))
}

fn blocks(log: &str) -> Vec<Block> {
    let mut blocks: Vec<Block> = Vec::new();
    let mut list_depth = None;
    for line in lines(log) {
        let text = line.trim_start();
        let depth = line.len() - text.len();
        let heading = HEADINGS.iter().find_map(|(start, kind)| Some((*kind, text.strip_prefix(start)?)));
        let begun = match heading {
            Some(("global", _)) => Some(("global", "")),
            Some((kind, name)) if depth == 1 || kind == "server" => Some((kind, name)),
            _ if depth == 1 && text.contains(" -> ") => Some(("check", text)),
            _ => text.strip_prefix("------< ").map(|name| ("section", name.trim_end_matches(" >------"))),
        };
        if let Some((kind, name)) = begun {
            blocks.push(Block { kind, name: name.to_owned(), lines: Vec::new() });
            list_depth = None;
            continue;
        }
        let block = blocks.last_mut().unwrap();
        if list_depth.is_some_and(|list_depth| depth > list_depth || text.contains(", weight ")) {
            let (_, items) = block.lines.last_mut().unwrap();
            *items += if items.is_empty() { "" } else { "; " };
            *items += text.trim_end();
            continue;
        }
        // A group's tracked processes are not indented, and each process lists its instances anyway.
        if block.kind == "group" && text.contains(", weight ") {
            continue;
        }
        if let Some((method, protocol)) = text.split_once(", http protocol ") {
            block.lines.push(("Keepalive method".into(), split(method).1.into()));
            block.lines.push(("http protocol".into(), protocol.into()));
            continue;
        }
        let (label, value) = split(text);
        let owner = if block.kind == "service" && depth > 3 { "sorry server's " } else { "" };
        let is_list = LISTS.split(", ").any(|list| list == label);
        list_depth = is_list.then_some(depth);
        block.lines.push((format!("{owner}{label}"), if is_list { String::new() } else { value.to_owned() }));
    }
    blocks
}

fn split(text: &str) -> (&str, &str) {
    if text.starts_with("Virtual IP (") {
        return ("Virtual IP", "");
    }
    for label in [
        "Use VMAC for VIPs",
        "Use VMAC",
        "Multicast address",
        "Gratuitous ARP interval",
        "Gratuitous NA interval",
        "Script security",
        "Enable SNI",
        "LVS mcast group",
        "SNMP vrrp",
        "SNMP checker",
        "SNMP RFCv2",
        "SNMP RFCv3",
        "SNMP traps",
    ] {
        if let Some(value) = text.strip_prefix(label) {
            return (label, value.trim_start_matches([',', ' ', '=']));
        }
    }
    let separators = [" = ", " : ", " is ", ": "];
    let pair = separators.iter().find_map(|separator| text.split_once(separator));
    pair.unwrap_or((text.trim_end_matches([' ', ':']), "yes"))
}

fn is_setting(kind: &str, label: &str) -> bool {
    let lists = NOT_SETTINGS.lines().filter_map(|line| line.strip_prefix(kind)?.strip_prefix(": "));
    !lists.flat_map(|list| list.split(" | ")).any(|start| label.starts_with(start))
}

/// How the dump names the checks of a server, without protocols.
fn check_name(service: &str, server_subject: &str) -> String {
    let words: Vec<&str> = server_subject.split(' ').collect();
    let service = match service.split_once(' ') {
        Some((ip, port)) => format!("[{ip}]:{port}"),
        None if service.starts_with('[') => service.to_owned(),
        None => format!("FWM {service}"),
    };
    format!("{service} -> [{}]:{}", words[1], words[2])
}

/// A service's protocol is a fact of its own, and not part of every name.
pub fn without_protocols(name: &str) -> String {
    ["tcp", "udp", "sctp", "none"]
        .iter()
        .fold(name.to_owned(), |name, protocol| name.replace(&format!(":{protocol}:"), ":"))
}

/// Adds one fact. A label that is there already gets a number.
pub fn add(facts: &mut Facts, label: String, value: String) {
    let mut labels = (1..).map(|count| if count == 1 { label.clone() } else { format!("{label} #{count}") });
    facts.insert(labels.find(|label| !facts.contains_key(label)).unwrap(), value);
}

pub fn facts(log: &str, half: Half) -> Facts {
    let mut facts = Facts::new();
    let mut service = String::new();
    let mut gaps = BTreeMap::new();
    let mut service_host = None;
    // The virtualhost that each server's checks inherit.
    let mut hosts = BTreeMap::new();
    for Block { kind, name, mut lines } in blocks(log) {
        if (kind == "session") != (half == Half::Bfd) {
            continue;
        }
        let value_of = |wanted: &str| lines.iter().find(|(label, _)| label == wanted).map(|(_, value)| value.clone());
        let subject = match kind {
            "global" | "section" => kind.to_owned(),
            "group" | "addresses" => format!("{kind} {}", name.split(',').next().unwrap()),
            "service" => {
                service = name.replace(", VPORT =", "");
                format!("service {service}")
            }
            "server" => {
                let (address, weight) = name.split_once(", WEIGHT = ").unwrap();
                lines.push(("weight".into(), weight.split(' ').next().unwrap().into()));
                format!("server {} of {service}", address.replace(", RPORT =", ""))
            }
            "check" => format!("{} {}", value_of("Keepalive method").unwrap_or_default(), without_protocols(&name)),
            _ => format!("{kind} {name}"),
        };
        let scope = match kind {
            "global" => format!("global in {}", half.name()),
            "section" => name.trim_end_matches(|c: char| c == ' ' || c.is_ascii_digit()).to_owned(),
            _ => kind.to_owned(),
        };
        let own_host = notation::find(&lines, "VirtualHost");
        let mut lines = notation::settled(kind, lines);
        match kind {
            "service" => service_host = own_host,
            "server" => _ = hosts.insert(check_name(&service, &subject), own_host.or(service_host.clone())),
            "check" => lines = notation::with_hosts(lines, hosts.get(&without_protocols(&name)).cloned().flatten()),
            _ => {}
        }
        if kind == "interface" {
            gaps.insert(
                name.clone(),
                lines.iter().filter(|line| line.0.ends_with(" interval") && line.1 != "0ms").cloned().collect(),
            );
        }
        for (label, value) in lines {
            if label.starts_with("Tracking") && half == Half::Vrrp {
                add_tracking(&mut facts, kind, &name, &value);
            } else if is_setting(kind, &label) && is_setting(&scope, &label) && (kind, half) != ("file", Half::Checks) {
                add(&mut facts, format!("{subject}: {label}"), notation::plain(&label, &value));
            } else if kind == "file" && label == "Tracking instances" {
                add_file_checks(&mut facts, &value);
            }
        }
    }
    pass_to_instances(&mut facts, &gaps, log.contains("VRRP check unicast_src = true"));
    facts
}

/// The dump has these with an interface or with the global settings, though they act on each instance.
fn pass_to_instances(facts: &mut Facts, gaps: &BTreeMap<String, Lines>, checks_every_source: bool) {
    for (label, value) in facts.clone() {
        if let Some(instance) = label.strip_suffix(": Interface") {
            facts.extend(
                gaps.get(&value).into_iter().flatten().map(|(kind, gap)| (format!("{instance}: {kind}"), gap.clone())),
            );
        } else if label.ends_with(": Check unicast src") && checks_every_source {
            facts.insert(label, "yes".into());
        }
    }
}

/// A tracker's own list of instances is the one that counts. It has those of groups and of addresses too.
fn add_tracking(facts: &mut Facts, kind: &str, name: &str, list: &str) {
    const UNTRACKED: &str = "weight 255";
    for (instance, weight) in list.split("; ").filter_map(|item| item.split_once(", ")) {
        let is_vmac = facts
            .get(&format!("instance {instance}: Use VMAC"))
            .is_some_and(|vmac| vmac.contains(&format!("name {name},")));
        if weight != UNTRACKED && !is_vmac {
            facts.insert(format!("instance {instance}: tracks {kind} {name}"), weight.to_owned());
        }
    }
}

fn add_file_checks(facts: &mut Facts, list: &str) {
    for (check, weight) in list.split("; ").filter_map(|item| item.split_once(", weight ")) {
        add(facts, format!("FILE_CHECK {}: weight", without_protocols(check)), weight.to_owned());
    }
}
