//! The status as one readable screen.

use serde_json::Value;

use super::json::{items, text};
use crate::runtime::logger::printable;

/// A string as it is, a number in digits, and nothing as a dash.
fn shown(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text).into_owned(),
        Value::Null => "-".into(),
        other => other.to_string(),
    }
}

fn age(status: &Value, since: &Value) -> String {
    match status["time"].as_u64().unwrap_or(0).saturating_sub(since.as_u64().unwrap_or(0)) {
        seconds @ 0..120 => format!("{seconds}s"),
        seconds @ 120..7200 => format!("{}m", seconds / 60),
        seconds @ 7200..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86400),
    }
}

/// Rows of cells in columns. A row of one cell is a remark, and takes no part in the widths.
fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter(|row| row.len() > 1).map(|row| row[column].chars().count()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        row.iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
            .trim_end()
            .to_owned()
            + "\n"
    };
    rows.iter().map(line).collect()
}

fn cells(titles: &str) -> Vec<String> {
    titles.split(',').map(str::to_owned).collect()
}

pub fn render(status: &Value) -> String {
    let mut screen = format!(
        "keepalived-rs {} on {}, up {}",
        shown(&status["version"]),
        shown(&status["router_id"]),
        age(status, &status["started"])
    );
    if !status["dataplane"].is_null() {
        screen += &format!(", balancing with {}", shown(&status["dataplane"]));
    }
    screen.push('\n');
    let mut instances = vec![cells("INSTANCE,STATE,FOR,PRIORITY,MASTER,WHY")];
    items(&status["instances"]).iter().for_each(|item| instance(status, item, &mut instances));
    let mut servers = vec![cells("SERVER,HEALTH,WEIGHT,CONNS,LATENCY,LAST FAILURE")];
    items(&status["services"]).iter().for_each(|item| service(item, &mut servers));
    [instances, servers].iter().filter(|rows| rows.len() > 1).for_each(|rows| screen += &format!("\n{}", table(rows)));
    screen
}

fn instance(status: &Value, item: &Value, rows: &mut Vec<Vec<String>>) {
    let (master, effective) = (&item["master"], &item["effective_priority"]);
    let priority =
        if *effective == item["priority"] { shown(effective) } else { format!("{effective} of {}", item["priority"]) };
    let leader = match master["local"].as_bool() {
        Some(true) => "this host".into(),
        Some(false) => format!("{} ({})", shown(&master["address"]), master["priority"]),
        None => "-".into(),
    };
    rows.push(vec![
        shown(&item["name"]),
        shown(&item["state"]),
        age(status, &item["since"]),
        priority,
        leader,
        shown(&item["cause"]),
    ]);
    let addresses = items(&item["addresses"]);
    let mut place = format!("VRID {} on {}", item["vrid"], item["interface"].as_str().unwrap_or("any interface"));
    place.extend(item["group"].as_str().map(|group| format!(" in group {group}")));
    place.extend(
        addresses
            .iter()
            .take(3)
            .enumerate()
            .map(|(index, address)| format!("{} {}", if index == 0 { ":" } else { "," }, text(address))),
    );
    place.extend((addresses.len() > 3).then(|| format!(" and {} more", addresses.len() - 3)));
    let mut remarks = vec![place];
    remarks.extend(
        items(&item["adjustments"])
            .iter()
            .map(|change| format!("priority {:+}: {}", change["by"].as_i64().unwrap_or(0), text(&change["cause"]))),
    );
    remarks
        .extend((item["yielded"] == true).then(|| "yielded by the operator, until 'keepalivedctl resume'".to_owned()));
    if !master.is_null() && master["advert_int"] != item["advert_int"] {
        remarks
            .push(format!("the master uses another advert interval ({} s), which is followed", master["advert_int"]));
    }
    remarks.extend(item["mismatch"]["message"].as_str().map(|message| format!("MISMATCH: {message}")));
    rows.extend(remarks.iter().map(|remark| vec![format!("  {}", printable(remark))]));
}

fn service(item: &Value, rows: &mut Vec<Vec<String>>) {
    let mut heading = format!("{} {}", shown(&item["name"]), shown(&item["scheduler"]));
    heading += if item["quorum"] == true { "" } else { ", NO QUORUM" };
    heading += if item["suspended"] == true { ", checks suspended" } else { "" };
    rows.push(vec![heading]);
    rows.extend(item["error"].as_str().map(|error| vec![format!("  ERROR: {}", printable(error))]));
    for server in items(&item["real_servers"]) {
        let health = if server["admin"] == "enabled" {
            shown(&server["health"])
        } else {
            format!("{}, {}", text(&server["health"]), text(&server["admin"]))
        };
        let weight = if server["in_pool"] == true { shown(&server["weight"]) } else { "out".into() };
        let latency = server["latency_ms"].as_f64().map_or("-".into(), |latency| format!("{latency:.1}ms"));
        rows.push(vec![
            format!("  {}", shown(&server["name"])),
            health,
            weight,
            shown(&server["connections"]),
            latency,
            shown(&server["last_failure"]),
        ]);
    }
    let sorry = &item["sorry_server"];
    if !sorry.is_null() {
        let weight = if sorry["active"] == true { "1" } else { "out" };
        rows.push(cells(&format!("  {},sorry,{weight},{},-,-", shown(&sorry["name"]), shown(&sorry["connections"]))));
    }
}
