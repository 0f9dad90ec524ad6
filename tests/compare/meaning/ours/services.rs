//! The virtual servers, their real servers and their checks.

use std::net::{Ipv4Addr, SocketAddr};

use serde_json::Value;

use super::*;

const ONE_PACKET: i64 = 0x04;
const SCHEDULER_FLAGS: [i64; 3] = [0x08, 0x10, 0x20];
const RECORD_TYPES: &str = "1=A 2=NS 5=CNAME 6=SOA 12=PTR 15=MX 16=TXT 28=AAAA 33=SRV 46=RRSIG 48=DNSKEY";

pub fn add(facts: &mut Facts, config: &Value) {
    globals(&mut Block::new(facts, "global".into(), config), &config["global"]);
    let block = &mut Block::new(facts, "section".into(), config);
    for (label, key) in
        [("CA-file", "ca"), ("Certificate file", "certificate"), ("Key file", "key"), ("Password", "password")]
    {
        block.put_given(label, &config["tls"][key]);
    }
    for service in items(&config["virtual_servers"]).iter().filter(|service| !items(&service["keys"]).is_empty()) {
        let first = items(&service["keys"]).iter().find_map(|key| key["Address"][0].as_str());
        let protocol = first.map_or("none".into(), str::to_uppercase);
        let label = text(&service["label"]);
        let name = match (&service["keys"][0]["Address"][1], label.strip_prefix("FWM ")) {
            _ if text(&service["name"]).starts_with("group:") => label.clone(),
            (_, Some(mark)) => mark.to_owned(),
            (address, None) => spaced(address),
        };

        let protocol = protocol.to_lowercase();
        virtual_server(&mut Block::new(facts, format!("service {name}"), config), service, &protocol);
        for server in items(&service["real_servers"]) {
            let address = &in_table(service, &server["destination"]);
            real_server(&mut Block::new(facts, format!("server {} of {name}", spaced(address)), config), server);
            for spec in items(&server["checks"]) {
                let subject = format!("{} {label} -> {}", kind(&spec["method"]), bracketed(address, &protocol));
                check(&mut Block::new(facts, dump::without_protocols(&subject), config), spec);
            }
        }
    }
}

/// Only NAT changes the port. A group's services have many, so the dump gives the written one.
fn in_table(service: &Value, destination: &Value) -> Value {
    let mut address = socket(&destination["address"]);
    if destination["forwarding"] != "Nat" && !text(&service["name"]).starts_with("group:") {
        let own = service["keys"][0]["Address"][1].as_str();
        address.set_port(own.map_or(0, |own| own.parse::<SocketAddr>().unwrap().port()));
    }
    address.to_string().into()
}

fn socket(address: &Value) -> SocketAddr {
    text(address).parse().unwrap()
}

fn spaced(address: &Value) -> String {
    format!("{} {}", socket(address).ip(), socket(address).port())
}

fn bracketed(address: &Value, protocol: &str) -> String {
    format!("[{}]:{protocol}:{}", socket(address).ip(), socket(address).port())
}

fn globals(block: &mut Block<'_>, global: &Value) {
    block.put("SNMP checker", pick(&global["snmp"]["checker"], "enabled", "disabled"));
    let marking = &global["balancer"]["marking"];
    if !marking["table"].is_null() {
        for (label, key) in
            [("table name", "table"), ("base chain priority", "priority"), ("start fwmark", "first_mark")]
        {
            block.put_given(&format!("ipvs nftables {label}"), &marking[key]);
        }
    }
    // The dump calls the UDP timeout a TCP one too.
    for (name, key) in [("TCP", "tcp"), ("TCP FIN", "tcp_fin"), ("TCP", "udp")] {
        let timeout = number(&global["balancer"]["timeouts"][key]);
        block.put_if(timeout > 0, &format!("LVS {name} timeout"), timeout);
    }
    let sync = &global["sync_daemon"];
    block.put_given("LVS syncd interface", &sync["settings"]["interface"]);
    block.put_given("LVS syncd vrrp name", &sync["instance"]);
    block.put_if(is_on(&sync["id_given"]) && sync["settings"]["id"] != 0, "LVS syncd syncid", &sync["settings"]["id"]);
    block.put_given("LVS mcast group", &sync["settings"]["group"]);
    for (label, key) in
        [("LVS syncd maxlen", "max_length"), ("LVS syncd mcast port", "port"), ("LVS syncd mcast ttl", "ttl")]
    {
        block.put_if(number(&sync["settings"][key]) > 0, label, &sync["settings"][key]);
    }
}

fn forwarding(method: &Value) -> String {
    let tunnel = &method["Tunnel"];
    let checksum = ["no checksum", "checksum", "remote checksum"][number(&tunnel["checksum"]) as usize];
    match (method.as_str(), number(&tunnel["kind"])) {
        (Some("Nat"), _) => "NAT".into(),
        (Some(_), _) => "DR".into(),
        (None, 0) => "TUN, type = IPIP".into(),
        (None, 1) => format!("TUN, type = GUE, port = {}, {checksum}", tunnel["port"]),
        (None, _) => format!("TUN, type = GRE, {checksum}"),
    }
}

fn virtual_server(block: &mut Block<'_>, service: &Value, protocol: &str) {
    let policy = &service["policy"];
    let is_v6 =
        |key: &Value| key["Mark"][0] == "V6" || key["Address"][1].as_str().is_some_and(|text| text.starts_with('['));
    let is_v6 = is_v6(&service["keys"][0]);
    let switch = |bit: i64| if number(&policy["flags"]) & bit == 0 { "disabled" } else { "enabled" };
    let scheduler = text(&policy["scheduler"]);
    block.put("Address family", if is_v6 { "inet6" } else { "inet" });
    block.put("protocol", if protocol == "none" { protocol.to_owned() } else { protocol.to_uppercase() });
    block.put("lvs_sched", &scheduler);
    if scheduler == "sh" || scheduler == "mh" {
        block.put(&format!("{scheduler}-fallback"), switch(SCHEDULER_FLAGS[0]));
        block.put(&format!("{scheduler}-port"), switch(SCHEDULER_FLAGS[1]));
    } else {
        for (bit, place) in SCHEDULER_FLAGS.into_iter().zip(1..) {
            block.put(&format!("flag-{place}"), switch(bit));
        }
    }
    block.put("One packet scheduling", switch(ONE_PACKET));
    block.put_if(policy["persistence"] != 0, "persistence timeout", &policy["persistence"]);

    match policy["granularity"].as_u64() {
        Some(length) if is_v6 => block.put("persistence granularity", length),
        Some(length) => block.put("persistence granularity", Ipv4Addr::from_bits((u64::MAX << (32 - length)) as u32)),
        None => {}
    }
    block.put("omega", pick(&service["omega"], "ON", "OFF"));
    block.put_if(is_on(&service["ha_suspend"]), "Using HA suspend", "yes");
    block.put("quorum", format!("{}, hysteresis = {}", service["quorum"], service["hysteresis"]));
    block.put_command("Quorum up notify script", &service["quorum_up"]);
    block.put_command("Quorum down notify script", &service["quorum_down"]);
    block.put("Using smtp notification", pick(&service["mail"], "yes", "no"));
    let sorry = &service["sorry"];
    if !sorry.is_null() {
        block.put("sorry server", bracketed(&in_table(service, sorry), protocol));
        block.put("sorry server's forwarding method", forwarding(&sorry["forwarding"]));
        block.put("sorry server's Inhibit on failure", pick(&service["sorry_inhibit"], "ON", "OFF"));
    }
}

fn real_server(block: &mut Block<'_>, server: &Value) {
    let destination = &server["destination"];
    block.put_given("weight", &destination["weight"]);
    block.put("forwarding method", forwarding(&destination["forwarding"]));
    block.put(
        "connection limit range",
        format!("{} -> {}", destination["lower_threshold"], destination["upper_threshold"]),
    );
    block.put("Inhibit on failure", pick(&server["inhibit"], "ON", "OFF"));
    block.put("Using smtp notification", if server["mail"] == false { "no" } else { "yes" });
    block.put_command("RS up notify script", &server["notify_up"]);
    block.put_command("RS down notify script", &server["notify_down"]);
}

fn kind(method: &Value) -> String {
    match method.as_object().and_then(|method| method.iter().next()) {
        Some((name, options)) if name == "http" => pick(&options["tls"], "SSL_GET", "HTTP_GET").into(),
        Some((name, _)) => format!("{}_CHECK", name.to_uppercase()),
        None => format!("{}_CHECK", text(method).to_uppercase()),
    }
}

fn check(block: &mut Block<'_>, check: &Value) {
    let method = &check["method"];
    let kind = kind(method);
    if kind == "FILE_CHECK" {
        return block.put("weight", weight(&method["file"]["weight"]));
    }
    let span = |value: &Value| format!("{} us", microseconds(value));
    block.put("Alpha", pick(&check["alpha"], "yes", "no"));
    block.put("Delay loop", span(&check["period"]));
    block.put("Warmup", span(if check["warmup"].is_null() { &check["period"] } else { &check["warmup"] }));
    block.put("Retries", number(&check["retry"]));
    block.put_if(number(&check["retry"]) > 0, "Delay before retry", span(&check["retry_delay"]));
    block.put("Log all failures", pick(&check["log_all_failures"], "yes", "no"));
    if kind != "MISC_CHECK" {
        connection(block, check);
    }
    match &*kind {
        "HTTP_GET" | "SSL_GET" => http(block, &method["http"], &check["virtualhost"]),
        "SMTP_CHECK" => block.put_given("helo", &method["smtp"]["helo"]),
        "DNS_CHECK" => {
            let prefix = format!("{}=", method["dns"]["record_type"]);
            block.put("Type", RECORD_TYPES.split(' ').find_map(|pair| pair.strip_prefix(&prefix)).unwrap());
            block.put("Name", method["dns"]["name"].as_str().unwrap_or(""));
        }
        "UDP_CHECK" => udp(block, &method["udp"]),
        "MISC_CHECK" => {
            let misc = &method["misc"];
            block.put("script", words(&misc["command"]));
            block.put("uid:gid", block.account(&misc["command"]["run_as"]));
            block.put("timeout", seconds(&check["timeout"]));
            block.put("dynamic", pick(&misc["dynamic"], "YES", "NO"));
        }
        _ => {}
    }
}

fn connection(block: &mut Block<'_>, check: &Value) {
    let (target, origin) = (socket(&check["target"]), &check["origin"]);
    block.put("Dest", format!("[{}]:{}", target.ip(), target.port()));
    block.put("Timeout", format!("{:.6}", seconds(&check["timeout"])));
    block.put_if(!origin["address"].is_null(), "Bind to", format!("[{}]:{}", text(&origin["address"]), origin["port"]));
    block.put_given("Bind i/f", &origin["interface"]);
    block.put_if(number(&origin["mark"]) > 0, "Mark", &origin["mark"]);
}

fn http(block: &mut Block<'_>, http: &Value, virtualhost: &Value) {
    block.put("http protocol", http["version"].as_str().unwrap_or("1.0"));
    block.put("Enable SNI", pick(&http["sni"], "set", "unset"));
    for url in items(&http["urls"]) {
        block.put_given("Checked url", &url["path"]);
        block.put_given("digest", &url["digest"]);
        block.put_given("Host", if url["virtualhost"].is_null() { virtualhost } else { &url["virtualhost"] });
        let codes = items(&url["statuses"]).iter().flat_map(|range| number(&range["first"])..=number(&range["last"]));
        block.put("HTTP Status Code(s)", status_ranges(codes.collect()));
        let pattern = &url["pattern"];
        if !pattern.is_null() {
            block.put("Regex", format!("\"{}\"", text(&pattern["regex"]["text"])));
            block.put_if(is_on(&pattern["must_not_match"]), "Regex no match", "yes");
            let (least, most) = (number(&pattern["min_offset"]), &pattern["max_offset"]);
            block.put_if(least > 0 && most.is_null(), "Regex min offset", least);
            block.put_if(!most.is_null(), "Regex min offset", format!("{least}, max_offset = {most}"));
        }
    }
}

fn status_ranges(mut codes: Vec<i64>) -> String {
    codes.sort_unstable();
    codes.dedup();
    let show =
        |run: &[i64]| if run.len() == 1 { run[0].to_string() } else { format!("{}-{}", run[0], run[run.len() - 1]) };
    let runs: Vec<String> = codes.chunk_by(|a, b| a + 1 == *b).map(show).collect();
    if runs.is_empty() { "200-299".into() } else { runs.join("; ") }
}

fn udp(block: &mut Block<'_>, udp: &Value) {
    let reply = &udp["reply"];
    block.put_if(!udp["payload"].is_null(), "Payload len", items(&udp["payload"]).len());
    block.put("Require reply", if reply.is_null() { "no" } else { "yes" });
    if !reply.is_null() {
        block.put("Min reply length", number(&udp["min_reply_length"]));
        block.put("Max reply length", udp["max_reply_length"].as_i64().unwrap_or(255));
    }
    if !items(reply).is_empty() {
        block.put("Reply data len", items(reply).len());
        block.put_if(items(reply).iter().any(|byte| byte["mask"] != 255), "Reply data mask", "yes");
    }
}
