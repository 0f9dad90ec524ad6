//! What an outsider sees of one lab.

use std::path::Path;

use serde_json::Value;

use super::Side;
use crate::Facts;
use crate::lab::Host;
use crate::lab::capture::Frame;

/// `first_frame` is the first of this step.
pub fn of(side: &Side, first_frame: usize) -> Facts {
    let mut facts = Facts::new();
    let mut aliases = Vec::new();
    for host in [&side.a, &side.b].into_iter().filter(|host| host.exists("/run/log")) {
        kernel(host, &mut facts, &mut aliases);
        notices(host, &mut facts);
    }
    let frames = side.capture.frames();
    for frame in &frames {
        advert(frame, &mut facts);
    }
    for frame in &frames[first_frame..] {
        if let Some(address) = frame.announced() {
            facts.insert(format!("last announcement of {address}"), frame.mac());
        }
    }
    let renamed = |text: String| aliases.iter().fold(text, |text, (random, name)| text.replace(random, name));
    facts.into_iter().map(|(label, value)| (renamed(label), renamed(value))).collect()
}

fn put_list(facts: &mut Facts, label: String, items: Vec<String>) {
    if !items.is_empty() {
        facts.insert(label, items.join("; "));
    }
}

/// `aliases` gets names for the MACs and link-local addresses, which are random.
fn kernel(host: &Host, facts: &mut Facts, aliases: &mut Vec<(String, String)>) {
    let name = &host.name;
    let listing = host.sh("ip -json address; ip route; ip -6 route; ip rule");
    let (links, routing) = listing.split_once('\n').unwrap();
    for link in serde_json::from_str::<Vec<Value>>(links).unwrap() {
        let (interface, mac) = (link["ifname"].as_str().unwrap(), link["address"].as_str().unwrap());
        if mac.starts_with("00:00:5e") {
            facts.insert(
                format!("{name}: link {interface}"),
                format!("{mac} in group {}", link["group"].as_str().unwrap()),
            );
        } else if mac.len() == "00:00:00:00:00:00".len() && interface != "lo" {
            aliases.push((mac.to_owned(), format!("{name}'s {interface}")));
            aliases.push((link_local(mac), format!("{name}'s link-local of {interface}")));
        }
        for address in link["addr_info"].as_array().unwrap() {
            let label = address["label"].as_str().unwrap_or(interface);
            let flags: String = ["deprecated", "dynamic", "noprefixroute"]
                .iter()
                .filter(|flag| address[**flag] == true)
                .map(|flag| format!(" {flag}"))
                .collect();
            let prefix = format!("{}/{}", address["local"].as_str().unwrap(), address["prefixlen"]);
            facts.insert(format!("{name}: address {prefix} on {interface}"), format!("{label}{flags}"));
        }
    }
    for line in routing.lines() {
        facts.insert(format!("{name}: {}", line.trim_end()), "there".into());
    }
    if host.within(|| Path::new("/proc/thread-self/net/ip_vs").exists()) {
        let mut service = String::new();
        for line in host.sh("ipvsadm -Sn").lines() {
            let (subject, options) = line.split_once(if line.starts_with("-A") { " -s " } else { " -r " }).unwrap();
            let (server, options) =
                if line.starts_with("-A") { ("", options) } else { options.split_once(' ').unwrap() };
            subject[3..].clone_into(&mut service);
            facts.insert(format!("{name}: IPVS {service} {server}").trim_end().to_owned(), options.to_owned());
        }
    }
}

/// RFC 4291, appendix A.
fn link_local(mac: &str) -> String {
    let mac: Vec<u8> = mac.split(':').map(|octet| u8::from_str_radix(octet, 16).unwrap()).collect();
    let octets = [0xfe, 0x80, 0, 0, 0, 0, 0, 0, mac[0] ^ 2, mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]];
    std::net::Ipv6Addr::from(octets).to_string()
}

/// keepalived starts scripts all at once, so only FIFO lines have an order, and only for one subject.
fn notices(host: &Host, facts: &mut Facts) {
    let mut calls: Vec<String> = host.read("/run/notes").lines().map(str::to_owned).collect();
    calls.sort_unstable();
    put_list(facts, format!("{}: scripts", host.name), calls);
    // How many of a rival's adverts cross a takeover is a matter of chance.
    for line in host.read("/run/lines").lines().filter(|line| !line.contains("RX_LOWER_PRI")) {
        let words: Vec<&str> = line.split(' ').collect();
        let (subject, news) = words.split_at(if matches!(words[0], "RS" | "VS") { words.len() - 1 } else { 2 });
        let told = facts.entry(format!("{}: FIFO {}", host.name, subject.join(" "))).or_default();
        *told += if told.is_empty() { "" } else { "; " };
        *told += &news.join(" ");
    }
}

/// Keeps each sender's last one. The checksum covers a link-local address, so it is left out.
fn advert(frame: &Frame, facts: &mut Facts) {
    let Some(advert) = frame.advert() else { return };
    let (class, ttl, start) = match (advert.source.is_ipv4(), frame.bytes[23]) {
        (true, 51) => (frame.bytes[15], frame.bytes[22], 58),
        (true, _) => (frame.bytes[15], frame.bytes[22], 34),
        (false, _) => (frame.bytes[14] << 4 | frame.bytes[15] >> 4, frame.bytes[21], 54),
    };
    let hexadecimal = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let (header, rest) = (hexadecimal(&frame.bytes[start..][..6]), &frame.bytes[start + 8..]);
    let rest = if rest.len() > 64 { format!("{:x}", md5::compute(rest)) } else { hexadecimal(rest) };
    let path = format!("from {} to {} class {class} ttl {ttl}", advert.mac, advert.destination);
    facts.insert(format!("last advert of {} for {}", advert.source, advert.vrid), format!("{header} {rest} {path}"));
}
