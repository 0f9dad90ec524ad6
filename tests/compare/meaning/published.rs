//! Other people's files, made harmless: their commands do nothing, their files are under /run, and their
//! addresses are those reserved for documentation.

use std::collections::BTreeSet;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use super::run::Half;

/// What follows one of these, or one that starts with `notify`, is a command.
const COMMANDS: &str = "script misc_path quorum_up quorum_down startup_script shutdown_script notify_fifo_script \
    vrrp_notify_fifo_script lvs_notify_fifo_script";
const PATHS: &str = "file notify_fifo vrrp_notify_fifo lvs_notify_fifo";
/// Lines that reach beyond the test host, or that need something which only their own host has.
const DROPPED: &str = "net_namespace net_namespace_ipvs instance use_pid_dir tmp_config_directory config_save_dir \
    reload_file reload_time_file reload_check_config state_file_location stats_file_location json_file_location \
    snmp_socket enable_snmp_vrrp enable_snmp_checker enable_snmp_rfc enable_snmp_rfcv2 enable_snmp_rfcv3 \
    enable_snmp_keepalived enable_traps enable_dbus ca certificate key";
const SUBNETS: [[u8; 3]; 3] = [[192, 0, 2], [198, 51, 100], [203, 0, 113]];

fn is_in(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}

/// The `.conf` files in the folders that `COMPARE_FILES` lists, or else the project's examples, by name.
pub fn files(half: Half) -> Vec<(String, String)> {
    let folders = std::env::var("COMPARE_FILES").ok().filter(|list| !list.is_empty()).unwrap_or("etc/examples".into());
    let entries = folders.split(' ').flat_map(|folder| fs::read_dir(folder).expect(folder));
    let paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    let block = if half == Half::Vrrp { "vrrp_instance" } else { "virtual_server" };
    let mut files = Vec::new();
    for path in paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "conf")) {
        let whole = harmless(&with_includes(path));
        let text: String = whole.lines().filter(|line| applies(line, half)).map(|line| format!("{line}\n")).collect();
        if text.split_whitespace().any(|word| word == block) {
            files.push((format!("{} with {}", path.file_name().unwrap().display(), quirks(&text)), text));
        }
    }
    assert!(!files.is_empty(), "no file in {folders} has a {block}");
    files
}

/// keepalived's VRRP half would not start with a sync daemon, on a kernel without IPVS. The other half
/// prints one that follows an instance, though neither daemon then runs it.
fn applies(line: &str, half: Half) -> bool {
    !line.contains("lvs_sync_daemon") || (half != Half::Vrrp && !line.contains(" inst "))
}

/// Names the forms in a file that `deliberate.txt` makes allowances for, so that they apply to no other file.
fn quirks(text: &str) -> String {
    let lines: Vec<Vec<&str>> = text.lines().map(|line| line.split_whitespace().collect()).collect();
    let starting = |keyword: &'static str| lines.iter().filter(move |words| words.first() == Some(&keyword));
    let place = |keyword: &str| lines.iter().position(|words| words.first() == Some(&keyword));
    let services: BTreeSet<_> = starting("virtual_server").collect();
    let mut found: Vec<&str> = ["lvs_id", "nb_get_retry", "bfd_instance", "vrrp_no_swap", "track_check"]
        .into_iter()
        .filter(|word| place(word).is_some())
        .collect();
    for (name, is_there) in [
        ("no script user", place("enable_script_security").is_some() && place("script_user").is_none()),
        ("a late script", place("vrrp_script") > place("track_script")),
        (
            "a bare list",
            starting("notification_email").any(|words| words.get(1).is_some_and(|word| word.contains('@'))),
        ),
        ("a repeated service", services.len() < starting("virtual_server").count()),
        (
            "a long label",
            lines.iter().flat_map(|words| words.windows(2)).any(|pair| pair[0] == "label" && pair[1].len() > 15),
        ),
    ] {
        if is_there {
            found.push(name);
        }
    }
    if found.is_empty() { "nothing odd".into() } else { found.join(", ") }
}

/// Only files beside `path` are included.
fn with_includes(path: &Path) -> String {
    let mut text = String::new();
    for line in String::from_utf8_lossy(&fs::read(path).unwrap()).lines() {
        let Some(pattern) = line.trim().strip_prefix("include ") else {
            text += &format!("{line}\n");
            continue;
        };
        let beside = path.with_file_name(pattern.rsplit('/').next().unwrap());
        if beside != path {
            text += &fs::read_to_string(beside).unwrap_or_default();
        }
    }
    text
}

fn harmless(text: &str) -> String {
    let mut subnets = Vec::new();
    let lines = text.lines().zip(1..).map(|(line, number)| with_safe_addresses(&disarmed(line, number), &mut subnets));
    lines.map(|line| line + "\n").collect()
}

/// Replaces all that follows a keyword that could do harm, but for the braces that the line leaves open or closes.
fn disarmed(line: &str, number: u32) -> String {
    let mut end = 0;
    for piece in line.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_') {
        let word = piece.trim_end_matches(|c: char| !c.is_alphanumeric() && c != '_');
        let (before, after) = (&line[..end], &line[end + word.len()..]);
        end += piece.len();
        let starts_statement = before.trim_end().is_empty() || before.contains(['{', '@', '=', ')']);
        let is_notify = word.starts_with("notify") && word != "notify_priority_changes";
        let statement = match word {
            _ if !starts_statement => continue,
            _ if is_in(PATHS, word) => format!("{word} /run/file{number}"),
            _ if is_in(COMMANDS, word) || is_notify => format!("{word} \"/usr/bin/true {number}\""),
            _ if is_in(DROPPED, word) || word.starts_with("include") => String::new(),
            "script_user" | "user" => format!("{word} root"),
            "smtp_server" => "smtp_server 192.0.2.25".into(),
            _ => continue,
        };
        let code = after.split('#').next().unwrap();
        let closing = code.matches('}').count().saturating_sub(code.matches('{').count());
        let opening = code.matches('{').count().saturating_sub(code.matches('}').count());
        return format!("{before}{statement}{}{}", " {".repeat(opening), " }".repeat(closing));
    }
    line.to_owned()
}

/// An address keeps its last part, so that ranges still make sense. `seen` holds the /24 subnets met so far.
fn with_safe_addresses(line: &str, seen: &mut Vec<[u8; 3]>) -> String {
    let is_part_of_one = |c: char| c.is_ascii_hexdigit() || c == '.' || c == ':';
    let mut safe = String::new();
    for piece in line.split_inclusive(|c| !is_part_of_one(c)) {
        let word = piece.trim_end_matches(|c| !is_part_of_one(c));
        safe += &match (word.parse::<Ipv4Addr>(), word.parse::<Ipv6Addr>()) {
            (Ok(ip), _) if matches!(ip.octets()[0], 1..=126 | 128..=223) && !ip.is_documentation() => {
                let [a, b, c, host] = ip.octets();
                if !seen.contains(&[a, b, c]) {
                    seen.push([a, b, c]);
                }
                let [a, b, c] = SUBNETS[seen.iter().position(|subnet| *subnet == [a, b, c]).unwrap() % SUBNETS.len()];
                Ipv4Addr::new(a, b, c, host).to_string()
            }
            (_, Ok(ip)) if (0x2000..0xfe00).contains(&ip.segments()[0]) => {
                let [_, _, c, d, e, f, g, h] = ip.segments();
                Ipv6Addr::new(0x2001, 0xdb8, c, d, e, f, g, h).to_string()
            }
            _ => word.to_owned(),
        };
        safe += &piece[word.len()..];
    }
    safe
}

/// eth0 to eth2, and whatever else `text` seems to use as an interface.
pub fn interfaces(text: &str) -> Vec<String> {
    let mut names: Vec<&str> = vec!["eth0", "eth1", "eth2"];
    let mut in_list = false;
    for line in text.lines() {
        let words: Vec<&str> = line.split(['#', '!']).next().unwrap().split_whitespace().collect();
        let is_named =
            |pair: &&[&str]| is_in("interface dev bind_if lvs_sync_daemon lvs_sync_daemon_interface", pair[0]);
        names.extend(words.windows(2).filter(is_named).map(|pair| pair[1]));
        if in_list {
            names.extend(words.first());
        }
        in_list = (in_list || line.contains("track_interface")) && !line.contains('}');
    }
    let mut distinct: Vec<String> = Vec::new();
    for name in names.into_iter().map(|name| name.trim_matches('"')) {
        let is_valid = name.len() < 16 && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        if is_valid
            && !is_in("lo absent0", name)
            && !name.starts_with("vrrp")
            && !distinct.iter().any(|known| known == name)
        {
            distinct.push(name.to_owned());
        }
    }
    distinct
}

#[test]
fn quick_nothing_harmful_is_left() {
    let text = "vrrp_script a { script \"rm -r /x; echo ${y}\" }\n  notify_master /sbin/reboot root\n\
        @a file /etc/motd\nnet_namespace other\nvirtual_server 10.1.2.3 80 {\n172.16.0.4-9 fd00:1:2::3/64 224.0.0.18\n";
    let expected = "vrrp_script a { script \"/usr/bin/true 1\" }\n  notify_master \"/usr/bin/true 2\"\n\
        @a file /run/file3\n\nvirtual_server 192.0.2.3 80 {\n198.51.100.4-9 2001:db8:2::3/64 224.0.0.18\n";
    assert_eq!(harmless(text), expected);
}
