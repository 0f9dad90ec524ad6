//! The values that differ between two versions of one block, by their keywords. It works on the stored form,
//! so that no setting can be forgotten.

use serde::Serialize;
use serde_json::Value;

use crate::model::json::to_json;

/// Fields whose values are never shown.
const SECRETS: [&str; 7] = ["send", "secret", "pass", "ah", "password", "headers", "payload"];
/// Fields that only follow from others, or that are compared by themselves.
const SKIPPED: [&str; 5] = ["advertised", "real_servers", "label", "id_given", "check checks #1 retry_delay"];
/// How the names start of the fields of a `vrrp_check`'s one check.
const TRACKED_CHECK: &str = "check checks #1 ";
/// Fields that only group others, and so are left out of a name.
const GROUPS: [&str; 11] = [
    "options",
    "policy",
    "destination",
    "resources",
    "balancer",
    "item",
    "subject",
    "method",
    "http",
    "misc",
    "origin",
];

/// The keyword for the end of a field's name. The first that fits counts.
const KEYWORDS: &[(&str, &str)] = &[
    ("vrid", "virtual_router_id"),
    ("script interval", "interval"),
    ("script timeout", "timeout"),
    ("check checks #1 period", "interval"),
    ("check starts_failed", "init_fail"),
    ("weight value", "weight"),
    ("interval", "advert_int"),
    ("auth pass", "auth_pass"),
    ("auth ah", "auth_pass"),
    ("auth", "authentication"),
    ("peers", "unicast_peer"),
    ("lease", "vip_lease"),
    ("down_adverts", "down_timer_adverts"),
    ("ignore_link", "dont_track_primary"),
    ("vmac", "use_vmac"),
    ("hooks any", "notify"),
    ("hooks master", "notify_master"),
    ("hooks backup", "notify_backup"),
    ("hooks fault", "notify_fault"),
    ("hooks stop", "notify_stop"),
    ("hooks mail", "smtp_alert"),
    ("scheduler", "lb_algo"),
    ("forwarding", "lb_kind"),
    ("persistence", "persistence_timeout"),
    ("granularity", "persistence_granularity"),
    ("sorry", "sorry_server"),
    ("inhibit", "inhibit_on_failure"),
    ("period", "delay_loop"),
    ("retry_delay", "delay_before_retry"),
    ("statuses", "status_code"),
    ("mail server", "smtp_server"),
    ("mail to", "notification_email"),
    ("metrics", "metrics_listen"),
    ("dataplane", "lvs_dataplane"),
];

/// Lines such as "priority: 150 -> 90".
pub fn differences<T: Serialize>(old: &T, new: &T) -> Vec<String> {
    let mut lines = Vec::new();
    compare("", "", &stored_form(old), &stored_form(new), &mut lines);
    lines
}

/// By way of text, since `to_value` would compile a second writer for every type.
fn stored_form<T: Serialize>(block: &T) -> Value {
    serde_json::from_slice(to_json(block).unwrap_or_default().as_bytes()).unwrap_or_default()
}

/// Times, prefixes and commands are objects, and read as one value.
fn is_whole(value: &Value) -> bool {
    ["secs", "ip", "words"].iter().any(|field| value.get(field).is_some())
}

fn compare(name: &str, field: &str, old: &Value, new: &Value, lines: &mut Vec<String>) {
    if old == new || SKIPPED.contains(&name) {
        return;
    }
    match (old, new) {
        _ if SECRETS.contains(&field) => {}
        _ if name.strip_prefix(TRACKED_CHECK) == Some("retry") => {
            let [before, after] = [old, new].map(|retries| retries.as_u64().unwrap_or(0) + 1);
            return lines.push(format!("fall: {before} -> {after}"));
        }
        (Value::Array(before), Value::Array(after)) if field == "tracks" => {
            let [gone, come] = [(before, after), (after, before)]
                .map(|(these, others)| these.iter().filter(|track| !others.contains(track)).cloned().collect());
            let (gone, come) = (show("", &Value::Array(gone)), show("", &Value::Array(come)));
            return lines.push(if gone == come {
                "tracked: in another order".into()
            } else {
                format!("tracked: {gone} -> {come}")
            });
        }
        (Value::Object(before), Value::Object(after)) if !is_whole(old) => {
            for field in before.keys().chain(after.keys().filter(|field| !before.contains_key(*field))) {
                let inner = if GROUPS.contains(&&**field) && (old[field].is_object() || new[field].is_object()) {
                    name.to_owned()
                } else {
                    format!("{name} {field}")
                };
                compare(inner.trim_start(), field, &old[field], &new[field], lines);
            }
            return;
        }
        (Value::Array(before), Value::Array(after)) if before.len() == after.len() && old[0].is_object() => {
            for (place, (old, new)) in before.iter().zip(after).enumerate() {
                compare(&format!("{name} #{}", place + 1), "", old, new, lines);
            }
            return;
        }
        _ => {}
    }
    let (before, after) = (show(field, old), show(field, new));
    let hidden = if before == after { ", with a change that is not shown" } else { "" };
    lines.push(format!("{}: {before} -> {after}{hidden}", keyword(name)));
}

fn keyword(name: &str) -> String {
    for (ending, keyword) in KEYWORDS {
        if let Some(start) = name.strip_suffix(ending).filter(|start| start.is_empty() || start.ends_with(' ')) {
            return format!("{}{keyword}", start.trim_start_matches(TRACKED_CHECK));
        }
    }
    name.trim_start_matches(TRACKED_CHECK).to_owned()
}

fn show(field: &str, value: &Value) -> String {
    match value {
        Value::Null => "(unset)".into(),
        _ if SECRETS.contains(&field) => "(hidden)".into(),
        // A URL's query may hold a token.
        Value::String(text) if field == "path" && text.contains('?') => {
            format!("{}?...", text.split('?').next().unwrap_or_default())
        }
        Value::String(text) => text.clone(),
        Value::Array(bytes) if field == "expect" => bytes
            .iter()
            .filter_map(|byte| Some(u8::try_from(byte.as_u64()?).ok()?.escape_ascii().to_string()))
            .collect(),
        Value::Array(items) if items.is_empty() => "(none)".into(),
        Value::Array(items) => items.iter().map(|item| show("", item)).collect::<Vec<_>>().join(", "),
        Value::Object(_) => show_object(value),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
    }
}

fn show_object(value: &Value) -> String {
    if let (Some(seconds), Some(nanoseconds)) = (value["secs"].as_f64(), value["nanos"].as_f64()) {
        return format!("{} s", seconds + nanoseconds / 1e9);
    }
    if let Some(ip) = value["ip"].as_str() {
        return format!("{ip}/{}", value["length"]);
    }
    // A command's arguments may be secrets.
    if let Some([program, arguments @ ..]) = value["words"].as_array().map(Vec::as_slice) {
        return show("", program) + if arguments.is_empty() { "" } else { " ..." };
    }
    if let Some(prefix) = value.pointer("/item/address/prefix") {
        return format!("{} dev {}", show("", prefix), show("", &value["item"]["dev"]));
    }
    if ["kind", "name", "weight"].iter().all(|field| value.get(field).is_some()) {
        let (kind, name) = (show("", &value["kind"]), show("", &value["name"]));
        let reverse = if value["weight"]["reverse"] == true { " reverse" } else { "" };
        return match value["weight"]["value"].as_i64().unwrap_or(0) {
            0 => format!("{kind} {name}{reverse}"),
            weight => format!("{kind} {name} weight {weight}{reverse}"),
        };
    }
    let is_set = |value: &Value| {
        !value.is_null() && *value != false && *value != 0 && value.as_array().is_none_or(|items| !items.is_empty())
    };
    let fields = value.as_object().into_iter().flatten().filter(|(_, value)| is_set(value));
    let words: Vec<String> =
        fields.map(|(field, value)| format!("{} {}", keyword(field), show(field, value))).collect();
    format!("{{{}}}", words.join(", "))
}

#[cfg(test)]
mod tests {
    use crate::config::load_bytes;
    use crate::plan::changes::{Detail, describe};

    fn changes(old: &str, new: &str) -> String {
        let [old, new] = [old, new].map(|text| load_bytes("test.conf".as_ref(), text.as_bytes(), "").config);
        describe(&old, &new, Detail::Values).join("\n")
    }

    #[test]
    fn values_are_named_by_their_keywords() {
        let old = "vrrp_instance A {\ninterface lo\nvirtual_router_id 1\nvirtual_ipaddress { 192.0.2.1 }\n}
            virtual_server 192.0.2.1 80 {\nlb_algo rr\nreal_server 192.0.2.2 80 {\nweight 1\nTCP_CHECK { delay_loop 5 }\n}\n}";
        let new = old.replace("id 1", "id 1\nadvert_int 2").replace("1 }", "1 192.0.2.9 }").replace("rr\n", "sh\n");
        let expected = "changed: instance A
  advert_int: 1 s -> 2 s
  addresses: 192.0.2.1/32 dev lo -> 192.0.2.1/32 dev lo, 192.0.2.9/32 dev lo
changed: service 192.0.2.1:80/tcp
  lb_algo: rr -> sh
changed: server 192.0.2.2:80 of 192.0.2.1:80/tcp
  checks #1 delay_loop: 5 s -> 0.5 s
  weight: 1 -> 3";
        assert_eq!(changes(old, &new.replace("weight 1", "weight 3").replace("loop 5", "loop 0.5")), expected);
    }

    #[test]
    fn trackers_are_shown_as_they_are_written() {
        let old = "track_file f { file /f }\nvrrp_check c {\ninterval 1\nTCP_CHECK { connect_port 1 }\n}
            vrrp_instance A {\ninterface lo\nvirtual_router_id 1\ntrack_interface { lo2 }\ntrack_file { f weight 3 }\n}";
        let new = old.replace("weight 3 }", "weight -4 reverse }\ntrack_check { c }");
        let new = new.replace("interval 1", "interval 1\nfall 3\nweight 5");
        let expected = "changed: check c
  interval: 1 s -> 2 s
  target: 127.0.0.1:1 -> 127.0.0.1:2
  timeout: 1 s -> 2 s
  fall: 1 -> 3
  weight: 0 -> 5
changed: instance A
  tracked: file f weight 3 -> file f weight -4 reverse, check c weight 5";
        assert_eq!(changes(old, &new.replace("interval 1", "interval 2").replace("port 1", "port 2")), expected);
    }

    #[test]
    fn no_secret_is_shown_whether_it_comes_goes_or_changes() {
        let plain = "vrrp_instance A {\ninterface lo\nvirtual_router_id 1\n}\nvrrp_script s { script /bin/true }
            virtual_server 192.0.2.1 80 { real_server 192.0.2.2 80 }";
        let secret = "SSL { password SECRET }
            vrrp_instance A {\ninterface lo\nvirtual_router_id 1\nauthentication {\nauth_type PASS\nauth_pass SECRET\n}
            notify \"/bin/echo SECRET && true\"\n}\nvrrp_script s { script \"/bin/true SECRET\" }
            virtual_server 192.0.2.1 80 { real_server 192.0.2.2 80 {
            HTTP_GET {\nheader \"Token: SECRET\"\nurl { path /?key=SECRET }\n}\nTCP_CHECK { send SECRET }\nMISC_CHECK { misc_path \"/bin/true SECRET\" }\n} }";
        let others = [secret.replace("SECRET", "SECOND"), secret.replace("PASS", "AH")];
        for (old, new) in [(plain, secret), (secret, plain), (secret, &others[0]), (secret, &others[1])] {
            let text = changes(old, new);
            assert!(text.contains("(hidden)") && !text.contains("SEC") && !text.contains("83, 69"), "{text}");
        }
    }
}
