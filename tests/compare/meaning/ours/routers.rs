//! The global settings, the instances and groups, and their trackers.

use serde_json::Value;

use super::*;

const MAIN_TABLE: i64 = 254;

pub fn add(facts: &mut Facts, config: &Value) {
    let global = &config["global"];
    globals(&mut Block::new(facts, "global".into(), config), global);
    for spec in items(&config["instances"]) {
        let block = &mut Block::new(facts, format!("instance {}", text(&spec["name"])), config);
        election(block, spec);
        transport(block, spec);
        announcements(block, &spec["options"]["garp"]);
        holdings(block, spec);
        tracking(block, spec);
        hooks(block, &spec["hooks"], global);
        block.put("Notify deleted", pick(&spec["hooks"]["reports_deletion"], "Deleted", "Fault"));
        block.put("Notify priority changes", is_on(&spec["options"]["priority_changes"]));
    }
    for group in items(&config["groups"]) {
        let block = &mut Block::new(facts, format!("group {}", text(&group["name"])), config);
        block.put_list("VRRP member instances", items(&group["members"]).iter().map(text).collect());
        hooks(block, &group["hooks"], global);
    }
    for delay in items(&config["link_delays"]) {
        let block = &mut Block::new(facts, format!("interface {}", text(&delay["interface"])), config);
        for (label, key) in [("Up debounce timer", "up"), ("Down debounce timer", "down")] {
            block.put_if(microseconds(&delay[key]) > 0, label, format!("{}us", microseconds(&delay[key])));
        }
    }
    for tracker in items(&config["trackers"]) {
        let (kind, settings) = tracker["subject"].as_object().unwrap().iter().next().unwrap();
        let mut tracks = items(&config["instances"]).iter().flat_map(|spec| items(&spec["tracks"]));
        if !tracks.any(|track| track["kind"] == **kind && track["name"] == tracker["name"]) {
            continue;
        }
        let block = &mut Block::new(facts, format!("{kind} {}", text(&tracker["name"])), config);
        match kind.as_str() {
            "script" => script(block, settings),
            "file" => block.put_given("File", &settings["path"]),
            "process" => process(block, settings),
            _ => {}
        }
    }
}

fn globals(block: &mut Block<'_>, global: &Value) {
    let mail = &global["mail"];
    block.put_given("Router ID", &global["router_id"]);
    if !mail["server"].is_null() {
        block.put_given("Smtp server", &mail["server"]);
        block.put("Smtp server port", mail["port"].as_i64().unwrap_or(25));
        block.put_given("Smtp HELO name", &mail["helo"]);
        block.put("Smtp server connection timeout", seconds(&mail["timeout"]));
        block.put_given("Email notification from", &mail["from"]);
        block.put_list("Email notification to", items(&mail["to"]).iter().map(text).collect());
    }
    block.put_if(is_on(&global["no_fault_mail"]), "Send emails for fault transitions", "off");
    for (fifo, name) in
        items(&global["fifos"]).iter().zip(["Global", "VRRP"]).filter(|(fifo, _)| !fifo["path"].is_null())
    {
        let (path, script) = (text(&fifo["path"]), &fifo["script"]);
        block.put(&format!("{name} notify fifo"), format!("{path}, uid:gid {}", block.account(&fifo["owner"])));
        let line = format!("{} '{path}', uid:gid {}", words(script), block.account(&script["run_as"]));
        block.put_if(!script.is_null(), &format!("{name} notify fifo script"), line);
    }
    block.put("FIFO write vrrp states on reload", is_on(&global["fifo_states_on_reload"]));
    process::add(block, global);
    block.put_if(is_on(&global["disable_local_igmp"]), "Disable local IGMP", "yes");
    block.put_if(is_on(&global["instance_defaults"]["log_unknown_vrids"]), "log_unknown_vrids", "yes");
    block.put_if(global["nftables_table"] != "keepalived", "nftables table name", text(&global["nftables_table"]));
    let has_filter = items(&block.config["instances"]).iter().any(|spec| !is_on(&spec["accept"]));
    block.put_if(
        has_filter && global["nftables_priority"] != -1,
        "nftables base chain priority",
        &global["nftables_priority"],
    );
    block.put("Script security", pick(&global["script_security"], "enabled", "disabled"));
    block.put("rs_init_notifies", pick(&global["notify_initial_up"], "1", "0"));
    let delay = seconds(&global["startup_delay"]);
    block.put_if(delay > 0.0, "vrrp_startup_delay", delay);
}

fn election(block: &mut Block<'_>, spec: &Value) {
    let options = &spec["options"];
    let is_v3 = options["version"] == "v3";
    let (interval, delay) = (seconds(&spec["interval"]), seconds(&spec["preempt_delay"]));
    block.put("VRRP Version", if is_v3 { 3 } else { 2 });
    block.put_if(spec["family"] == "V6", "Using Native IPv6", "yes");
    block.put_given("Sync group", &spec["group"]);
    block.put_given("Virtual Router ID", &spec["vrid"]);
    block.put_given("Priority", &spec["priority"]);
    let milliseconds = microseconds(&spec["interval"]) / 1000;
    block.put("Advert interval", if is_v3 { format!("{milliseconds} milli-sec") } else { format!("{interval} sec") });
    block.put_given("Down timer adverts", &options["down_adverts"]);
    block.put("Preempt", pick(&spec["preempt"], "enabled", "disabled"));
    block.put_if(delay > 0.0, "Preempt delay", format!("{delay} secs"));
    block.put("Accept", pick(&spec["accept"], "enabled", "disabled"));
    block.put("Send advert after receive lower priority advert", !is_on(&options["lower_prio_no_advert"]));
    block.put("Send advert after receive higher priority advert", is_on(&options["higher_prio_send_advert"]));
    block.put_if(is_on(&options["strict"]), "Enforcing strict VRRP compliance", "yes");
    block.put_if(is_on(&options["skip_address_check"]), "Skip checking advert IP addresses", "yes");
    match (&spec["auth"]["pass"], &spec["auth"]["ah"]) {
        (Value::Null, Value::Null) => block.put_if(!is_v3, "Authentication type", "none"),
        (Value::Null, _) => block.put("Authentication type", "IPSEC_AH"),
        (password, _) => {
            block.put("Authentication type", "SIMPLE_PASSWORD");
            block.put("Password", text(password).trim_end_matches('\0'));
        }
    }
}

fn transport(block: &mut Block<'_>, spec: &Value) {
    block.put("Interface", spec["interface"].as_str().unwrap_or("configured"));
    block.put_if(is_on(&spec["ignore_link"]), "VRRP interface tracking disabled", "yes");
    block.put(
        "Using src_ip",
        spec["source"].as_str().map_or("automatic".into(), |ip| format!("{ip} (from configuration)")),
    );
    let peer = |peer: &Value| {
        format!("{} min_ttl {} max_ttl {}", text(&peer["address"]), peer["ttl"]["min"], peer["ttl"]["max"])
    };
    if items(&spec["peers"]).is_empty() {
        block.put_given("Multicast address", &spec["multicast"]);
    } else {
        block.put_list("Unicast Peer", items(&spec["peers"]).iter().map(peer).collect());
        block.put_if(spec["family"] == "V4", "Unicast TTL", &spec["unicast_ttl"]);
        let checksum = text(&spec["old_unicast_checksum"]).replace("always", "config");
        block.put_if(checksum != "once_heard", "Unicast checksum compatibility", checksum);
        block.put("Check unicast src", pick(&spec["options"]["check_source"], "yes", "no"));
    }
    let vmac = &spec["vmac"];
    if !vmac.is_null() {
        block.put("Use VMAC", format!("i/f name {}, xmit_base = {}", text(&vmac["name"]), vmac["transmit_on_base"]));
        let octets: Vec<String> = items(&vmac["mac"]).iter().map(|octet| format!("{:02x}", number(octet))).collect();
        let mac = octets.join(":");
        block.put_if(!mac.starts_with("00:00:5e"), "MAC", mac);
    }
}

fn announcements(block: &mut Block<'_>, garp: &Value) {
    let or = |own: &str, usual: &str| if garp[own].is_null() { &garp[usual] } else { &garp[own] };
    block.put("Gratuitous ARP delay", seconds(&garp["delay"]));
    block.put_given("Gratuitous ARP repeat", &garp["repeat"]);
    block.put("Gratuitous ARP refresh", seconds(&garp["refresh"]));
    block.put_given("Gratuitous ARP refresh repeat", &garp["refresh_repeat"]);
    block.put("Gratuitous ARP lower priority delay", seconds(or("lower_delay", "delay")));
    block.put_given("Gratuitous ARP lower priority repeat", or("lower_repeat", "repeat"));
    for (kind, key) in [("ARP", "arp"), ("NA", "neighbour_advert")] {
        let milliseconds = microseconds(&garp["gaps"][key]) / 1000;
        block.put_if(milliseconds > 0, &format!("Gratuitous {kind} interval"), format!("{milliseconds}ms"));
    }
}

fn prefix(prefix: &Value) -> String {
    let ip = text(&prefix["ip"]);
    let is_host = prefix["length"] == if ip.contains(':') { 128 } else { 32 };
    if is_host { ip } else { format!("{ip}/{}", prefix["length"]) }
}

/// ` name value`, unless the value is null.
fn option(name: &str, value: &Value) -> String {
    if value.is_null() { String::new() } else { format!(" {name} {}", text(value)) }
}

fn address(item: &Value) -> String {
    let address = &item["address"];
    let scope = match number(&address["scope"]) {
        // The kernel takes an IPv6 address's scope from the address.
        _ if text(&address["prefix"]["ip"]).contains(':') => "global",
        0 => "global",
        200 => "site",
        253 => "link",
        _ => "host",
    };
    let peer = &address["peer"];
    let peer = if peer.is_null() { String::new() } else { format!(" peer {}/{}", text(&peer["ip"]), peer["length"]) };
    let (broadcast, label) = (option("brd", &address["broadcast"]), option("label", &address["label"]));
    format!("{}{broadcast} dev {} scope {scope}{label}{peer}", prefix(&address["prefix"]), text(&item["dev"]))
}

fn route(route: &Value) -> String {
    let of_hops = |name: &str| items(&route["hops"]).iter().map(|hop| option(name, &hop[name])).collect::<String>();
    let table = if route["table"] == MAIN_TABLE { String::new() } else { option("table", &route["table"]) };
    format!("{}{}{}{table}{}", prefix(&route["to"]), of_hops("via"), of_hops("dev"), option("metric", &route["metric"]))
}

fn rule(rule: &Value) -> String {
    let from = if rule["from"].is_null() { "all".into() } else { prefix(&rule["from"]) };
    let to = if rule["to"].is_null() { String::new() } else { format!(" to {}", prefix(&rule["to"])) };
    format!(" from {from}{to} priority {}", rule["priority"])
}

fn holdings(block: &mut Block<'_>, spec: &Value) {
    let resources = &spec["resources"];
    let listed = |kept: &[Value], show: fn(&Value) -> String| -> Vec<String> {
        kept.iter().map(|kept| show(&kept["item"]) + pick(&kept["tracked"], "", " no_track")).collect()
    };
    let is_advertised = |kept: &Value| items(&spec["advertised"]).contains(&kept["item"]["address"]["prefix"]["ip"]);
    let (advertised, excluded): (Vec<Value>, Vec<Value>) =
        items(&resources["addresses"]).iter().cloned().partition(is_advertised);
    // A VMAC always promotes them.
    let promotes = is_on(&spec["promote_secondaries"]) && spec["vmac"].is_null();
    block.put("Promote_secondaries", if promotes { "enabled" } else { "disabled" });
    block.put_list("Virtual IP", listed(&advertised, address));
    block.put_list("Virtual IP Excluded", listed(&excluded, address));
    block.put_list("Virtual Routes", listed(items(&resources["routes"]), route));
    block.put_list("Virtual Rules", listed(items(&resources["rules"]), rule));
}

/// The interfaces that an instance needs are tracked too, with weight 0.
fn tracking(block: &mut Block<'_>, spec: &Value) {
    let tracked = |list: &str| items(&spec["resources"][list]).iter().filter(|kept| is_on(&kept["tracked"]));
    let of_addresses = tracked("addresses").map(|kept| &kept["item"]["dev"]);
    let of_routes = tracked("routes").flat_map(|kept| items(&kept["item"]["hops"])).map(|hop| &hop["dev"]);
    let is_excused = |name: &Value| is_on(&spec["ignore_link"]) && *name == spec["interface"];
    let needed = of_addresses.chain([&spec["interface"]]).filter(|name| !is_excused(name)).chain(of_routes);
    let mut weights = Facts::new();
    for track in items(&spec["tracks"]) {
        weights.insert(format!("{} {}", text(&track["kind"]), text(&track["name"])), weight(&track["weight"]));
    }
    for name in needed.filter(|name| !name.is_null() && **name != spec["vmac"]["name"]) {
        weights.insert(format!("interface {}", text(name)), "0".into());
    }
    for (tracker, weight) in weights {
        block.put(&format!("tracks {tracker}"), format!("weight {weight}"));
    }
}

fn hooks(block: &mut Block<'_>, hooks: &Value, global: &Value) {
    for (name, key) in [
        ("Master", "master"),
        ("Backup", "backup"),
        ("Fault", "fault"),
        ("Stop", "stop"),
        ("Deleted", "deleted"),
        ("Master rx lower pri", "lower_priority"),
        ("Generic", "any"),
    ] {
        block.put_command(&format!("{name} state transition script"), &hooks[key]);
    }
    let mail = if hooks["mail"].is_null() { &global["mail_vrrp"] } else { &hooks["mail"] };
    block.put("Using smtp notification", pick(mail, "yes", "no"));
}

fn script(block: &mut Block<'_>, script: &Value) {
    block.put("Command", words(&script["command"]));
    block.put("Script uid:gid", block.account(&script["command"]["run_as"]));
    block.put("Interval", format!("{} sec", seconds(&script["interval"])));
    block.put("Timeout", format!("{} sec", seconds(&script["timeout"])));
    block.put_given("Rise", &script["rise"]);
    block.put_given("Fall", &script["fall"]);
}

fn process(block: &mut Block<'_>, process: &Value) {
    let words: Vec<String> = items(&process["words"]).iter().map(text).collect();
    let matching = text(&process["parameters"]);
    let has_parameters = words.len() > 1 || matching != "unset";
    block.put("Process", &words[0]);
    block.put_if(words.len() > 1, "Parameters", words[1..].join(" "));
    block.put_if(
        has_parameters,
        "Param match",
        if matches!(&*matching, "unset" | "exact") { "yes" } else { &matching },
    );
    block.put("Full command", has_parameters || is_on(&process["full_command"]));
    block.put("Min processes", process["quorum"].as_i64().unwrap_or(if process["quorum_max"] == 0 { 0 } else { 1 }));
    block.put_given("Max processes", &process["quorum_max"]);
    block.put("Fork delay", format!("{:.6}s", seconds(&process["up_delay"])));
    block.put("Terminate delay", format!("{:.6}s", seconds(&process["down_delay"])));
}
