//! Reads keepalived's dump. Every line becomes a fact, unless `not_settings.txt` gives a reason why not.

use super::run::Half;
use crate::Facts;

const NOT_SETTINGS: &str = include_str!("not_settings.txt");
/// The lines that begin a block, and the words by which labels name it.
const HEADINGS: [(&str, &str); 12] = [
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
    Tracked scripts, Tracked files, Tracked processes, Tracked Files, VRRP member instances, Tracking instances, \
    Tracking VRRP instances, Additional IPv6 addresses, Additional IPv4 addresses, Email notification to, HTTP Status Code(s)";

struct Block {
    kind: &'static str,
    name: String,
    lines: Vec<(String, String)>,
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
        "Use VMAC",
        "Multicast address",
        "Gratuitous ARP interval",
        "Gratuitous NA interval",
        "Script security",
        "Enable SNI",
    ] {
        if let Some(value) = text.strip_prefix(label) {
            return (label, value.trim_start_matches([',', ' ', '=']));
        }
    }
    let separators = [" = ", " : ", " is ", ": "];
    let pair = separators.iter().find_map(|separator| text.split_once(separator));
    pair.unwrap_or((text.trim_end_matches([' ', ':']), "yes"))
}

/// The dump has these lines only where nftables is in use, so only other values are compared.
fn is_usual(label: &str, value: &str) -> bool {
    matches!((label, value), ("nftables table name", "keepalived") | ("nftables base chain priority", "-1"))
}

fn is_setting(kind: &str, label: &str) -> bool {
    let lists = NOT_SETTINGS.lines().filter_map(|line| line.strip_prefix(kind)?.strip_prefix(": "));
    !lists.flat_map(|list| list.split(" | ")).any(|start| label.starts_with(start))
}

/// Adds one fact. A label that is there already gets a number.
pub fn add(facts: &mut Facts, label: String, value: String) {
    let mut labels = (1..).map(|count| if count == 1 { label.clone() } else { format!("{label} #{count}") });
    facts.insert(labels.find(|label| !facts.contains_key(label)).unwrap(), value);
}

pub fn facts(log: &str, half: Half) -> Facts {
    let mut facts = Facts::new();
    let mut service = String::new();
    for Block { kind, name, mut lines } in blocks(log) {
        let value_of = |wanted: &str| lines.iter().find(|(label, _)| label == wanted).map(|(_, value)| value.clone());
        let subject = match kind {
            "global" | "section" => kind.to_owned(),
            "group" | "addresses" => format!("{kind} {}", name.split(',').next().unwrap()),
            "service" => {
                service = format!("{} {}", name.replace(", VPORT =", ""), value_of("protocol").unwrap_or_default());
                format!("service {service}")
            }
            "server" => {
                let (address, weight) = name.split_once(", WEIGHT = ").unwrap();
                lines.push(("weight".into(), weight.split(' ').next().unwrap().into()));
                format!("server {} of {service}", address.replace(", RPORT =", ""))
            }
            "check" => format!("{} {name}", value_of("Keepalive method").unwrap_or_default()),
            _ => format!("{kind} {name}"),
        };
        let scope = match kind {
            "global" => format!("global in {}", half.name()),
            "section" => name.clone(),
            _ => kind.to_owned(),
        };
        fill_in_defaults(kind, &mut lines);
        lines.retain(|(label, value)| !is_usual(label, value));
        for (label, value) in lines {
            if label.starts_with("Tracking") && half == Half::Vrrp {
                add_tracking(&mut facts, kind, &name, &value);
            } else if is_setting(kind, &label) && is_setting(&scope, &label) && (kind, half) != ("file", Half::Checks) {
                add(&mut facts, format!("{subject}: {label}"), plain(&label, &value));
            } else if kind == "file" && label == "Tracking instances" {
                add_file_checks(&mut facts, &value);
            }
        }
    }
    facts
}

/// The dump shows some values as 0, or not at all, where they follow from others.
fn fill_in_defaults(kind: &str, lines: &mut Vec<(String, String)>) {
    let find = |wanted: &str| lines.iter().find(|(label, _)| label == wanted).map(|(_, value)| value.clone());
    let (label, value) = match kind {
        "script" if find("Timeout").unwrap() == "0 sec" => ("Timeout", find("Interval").unwrap()),
        "check" if find("timeout").is_some_and(|timeout| timeout == "0") => {
            let microseconds: f64 = find("Delay loop").unwrap().trim_end_matches(" us").parse().unwrap();
            ("timeout", (microseconds / 1e6).to_string())
        }
        _ => return,
    };
    lines.retain(|line| line.0 != label);
    lines.push((label.to_owned(), value));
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
        add(facts, format!("FILE_CHECK {check}: weight"), weight.to_owned());
    }
}

/// Leaves out of a value what is state, or what the kernel's own listing shows better.
fn plain(label: &str, value: &str) -> String {
    let each = |shorten: fn(&str) -> String| value.split("; ").map(shorten).collect::<Vec<_>>().join("; ");
    match label {
        "Use VMAC" => value.split(", ").filter(|part| !part.starts_with("is_up")).collect::<Vec<_>>().join(", "),
        "Interface" => value.trim_end_matches(", xmit base i/f").rsplit(' ').next().unwrap().to_owned(),
        "Multicast address" => value.split(',').next().unwrap().to_owned(),
        "Using src_ip" if !value.contains("from configuration") => "automatic".into(),
        "Virtual IP" | "Virtual IP Excluded" => each(|item| {
            let words = item.split(' ').filter(|word| !["set", "deprecated"].contains(word));
            words.map(|word| word.split('@').next().unwrap()).collect::<Vec<_>>().join(" ")
        }),
        "Virtual Routes" => each(|item| {
            let item = item.replace("via inet6", "via").replace("via inet", "via");
            let destination = item.split(' ').find(|word| word.contains(['.', ':']) || *word == "default");
            format!("{}{}", destination.unwrap_or_default(), options(&item, &["via", "dev", "table", "metric"]))
        }),
        "Virtual Rules" => each(|item| options(item, &["from", "to", "priority"])),
        _ => value.to_owned(),
    }
}

/// Those of a route's or rule's options that are named, in that order, and `no_track`.
fn options(item: &str, names: &[&str]) -> String {
    let words: Vec<&str> = item.split(' ').collect();
    let mut text = String::new();
    for name in names {
        for pair in words.windows(2).filter(|pair| pair[0] == *name) {
            text += &format!(" {name} {}", pair[1]);
        }
    }
    text + if words.contains(&"no_track") { " no_track" } else { "" }
}
