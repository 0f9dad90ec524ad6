//! The status as one readable screen.

use std::fmt::Display;

use serde_json::Number;

use crate::model::bfd::SessionStatus;
use crate::model::pool::Admin;
use crate::model::problem::Problem;
use crate::model::status::{InstanceStatus, ServerStatus, ServiceStatus, Status};
use crate::runtime::logger::printable;

const MOST_ADDRESSES_LISTED: usize = 3;
const MOST_PROBLEMS_LISTED: usize = 50;
const COLUMNS: usize = 6;

enum Row {
    Cells([String; COLUMNS]),
    /// A line of its own, which takes no part in the columns' widths.
    Remark(String),
}

pub fn render(status: &Status) -> String {
    let mut screen = format!(
        "keepalived-rs {} on {}, up {}",
        printable(&status.version),
        printable(&status.router_id),
        age(status.time, status.started)
    );
    for (kind, name) in [("instance", &status.instance), ("namespace", &status.net_namespace)] {
        if let Some(name) = name {
            screen += &format!(", {kind} {}", printable(name));
        }
    }
    if status.starting {
        screen += ", still starting";
    }
    if let Some(dataplane) = &status.dataplane {
        screen += &format!(", balancing with {}", printable(dataplane));
    }
    if status.snmp.as_ref().is_some_and(|agent| agent.connected) {
        screen += ", serving SNMP";
    }
    screen.push('\n');
    if !status.instances.is_empty() {
        let rows = status.instances.iter().flat_map(|instance| instance_rows(instance, status.time));
        screen += &table(["INSTANCE", "STATE", "FOR", "PRIORITY", "MASTER", "WHY"], rows);
    }
    if !status.services.is_empty() {
        let rows = status.services.iter().flat_map(service_rows);
        screen += &table(["SERVER", "HEALTH", "WEIGHT", "CONNS", "LATENCY", "LAST FAILURE"], rows);
    }
    if !status.bfd.is_empty() {
        let rows = status.bfd.iter().map(|session| session_row(session, status.time));
        screen += &table(["BFD", "STATE", "FOR", "NEIGHBOUR", "DETECTION", "WHY"], rows);
    }
    if let Some(problems) = &status.problems {
        screen += &problem_list(problems);
    }
    screen
}

fn problem_list(problems: &[Problem]) -> String {
    let mut list = String::from(if problems.is_empty() { "\nNo problems.\n" } else { "\nPROBLEMS\n" });
    for Problem { severity, subject, text, remedy, .. } in problems.iter().take(MOST_PROBLEMS_LISTED) {
        let (subject, text, remedy) = (printable(subject), printable(text), printable(remedy));
        list += &format!("{}: {subject}: {text}\n  remedy: {remedy}\n", severity.name());
    }
    if problems.len() > MOST_PROBLEMS_LISTED {
        list += &format!("and {} more, which --json lists\n", problems.len() - MOST_PROBLEMS_LISTED);
    }
    list
}

/// A blank line, the titles, and the rows.
fn table(titles: [&str; COLUMNS], body: impl Iterator<Item = Row>) -> String {
    let mut rows = vec![Row::Cells(titles.map(str::to_owned))];
    rows.extend(body);
    let mut widths = [0; COLUMNS];
    for row in &rows {
        let Row::Cells(cells) = row else { continue };
        for (width, cell) in widths.iter_mut().zip(cells) {
            *width = printable(cell).chars().count().max(*width);
        }
    }
    let mut text = String::from("\n");
    for row in &rows {
        let line: String = match row {
            Row::Cells(cells) => {
                cells.iter().zip(widths).map(|(cell, width)| format!("{:width$}  ", printable(cell))).collect()
            }
            Row::Remark(remark) => printable(remark).into_owned(),
        };
        text += line.trim_end();
        text.push('\n');
    }
    text
}

fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn age(now: u64, since: u64) -> String {
    match now.saturating_sub(since) {
        seconds @ 0..120 => format!("{seconds}s"),
        seconds @ 120..7200 => format!("{}m", seconds / 60),
        seconds @ 7200..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86400),
    }
}

fn instance_rows(instance: &InstanceStatus, now: u64) -> Vec<Row> {
    let priority = if instance.effective_priority == instance.priority {
        instance.priority.to_string()
    } else {
        format!("{} of {}", instance.effective_priority, instance.priority)
    };
    let master = match &instance.master {
        Some(master) if master.local => "this host".into(),
        Some(master) => format!("{} ({})", or_dash(master.address), master.priority),
        None => "-".into(),
    };
    let mut rows = vec![Row::Cells([
        instance.name.clone(),
        instance.state.name().into(),
        age(now, instance.since),
        priority,
        master,
        instance.cause.clone(),
    ])];
    rows.extend(remarks(instance).iter().map(|remark| Row::Remark(format!("  {remark}"))));
    rows
}

fn remarks(instance: &InstanceStatus) -> Vec<String> {
    let mut remarks = vec![whereabouts(instance)];
    for adjustment in &instance.adjustments {
        remarks.push(format!("priority {:+}: {}", adjustment.by, adjustment.cause));
    }
    for track in &instance.tracks {
        let text = format!("{} {} {}", track.kind, track.name, track.result);
        if !instance.cause.ends_with(&text) && instance.adjustments.iter().all(|shown| shown.cause != text) {
            remarks.push(format!("tracked {text}"));
        }
    }
    if let Some(hmac) = &instance.auth_hmac {
        remarks.push(format!("auth_hmac: {}, with key {}", hmac.mode, hmac.active_key));
    }
    if instance.yielded {
        remarks.push("yielded by the operator, until 'keepalivedctl resume'".into());
    }
    if let Some(master) = &instance.master
        && master.advert_int != instance.advert_int
    {
        let seconds = or_dash(Number::from_f64(master.advert_int));
        remarks.push(format!("the master uses another advert interval ({seconds} s), which is followed"));
    }
    if let Some(mismatch) = &instance.mismatch {
        remarks.push(format!("MISMATCH: {}", mismatch.message));
    }
    remarks
}

/// Such as "VRID 51 on eth0 in group G: 192.0.2.100/32".
fn whereabouts(instance: &InstanceStatus) -> String {
    let mut text = format!("VRID {} on {}", instance.vrid, instance.interface.as_deref().unwrap_or("any interface"));
    if let Some(group) = &instance.group {
        text += &format!(" in group {group}");
    }
    let (listed, others) = instance.addresses.split_at(instance.addresses.len().min(MOST_ADDRESSES_LISTED));
    if !listed.is_empty() {
        text += &format!(": {}", listed.join(", "));
    }
    if !others.is_empty() {
        text += &format!(" and {} more", others.len());
    }
    text
}

fn session_row(session: &SessionStatus, now: u64) -> Row {
    let SessionStatus { name, state, neighbor, cause, .. } = session.clone();
    let detection = or_dash(session.is_up().then(|| format!("{:.1}ms", session.detection_ms)));
    Row::Cells([name, state, age(now, session.since), neighbor, detection, cause])
}

fn service_rows(service: &ServiceStatus) -> Vec<Row> {
    let mut heading = format!("{} {}", service.name, service.scheduler);
    if service.snat {
        heading += ", snat";
    }
    if !service.quorum {
        heading += ", NO QUORUM";
    }
    if service.by_backups {
        heading += ", ON BACKUP SERVERS";
    }
    if service.suspended {
        heading += ", checks suspended";
    }
    let mut rows = vec![Row::Remark(heading)];
    if let Some(error) = &service.error {
        rows.push(Row::Remark(format!("  ERROR: {error}")));
    }
    if let Some(hold) = &service.hold_address {
        let order = if hold.yielded { "; yielded by the operator, until 'keepalivedctl resume'" } else { "" };
        rows.push(Row::Remark(format!("  {}{order}", hold.describe())));
    }
    rows.extend(service.real_servers.iter().map(server_row));
    if let Some(sorry) = &service.sorry_server {
        let weight = if sorry.active { "1" } else { "out" };
        let name = format!("  {}", sorry.name);
        rows.push(Row::Cells([
            name,
            "sorry".into(),
            weight.into(),
            or_dash(sorry.connections),
            "-".into(),
            "-".into(),
        ]));
    }
    rows
}

fn server_row(server: &ServerStatus) -> Row {
    let mut health: String = match server.admin {
        Admin::Enabled => server.health.name().into(),
        admin => format!("{}, {}", server.health.name(), admin.name()),
    };
    if server.backup {
        health += ", backup";
    }
    if let Some(needed) = server.passes_needed {
        health += &format!(", rising ({needed} to go)");
    }
    let mut weight = if server.in_pool { server.weight.to_string() } else { "out".into() };
    if let Some(percent) = server.slow_start_percent {
        weight += &format!(" (slow start, {percent}%)");
    }
    if let Some(set) = server.operator_weight {
        weight += &format!(" (set to {set}, not {})", server.configured_weight);
    }
    Row::Cells([
        format!("  {}", server.name),
        health,
        weight,
        or_dash(server.connections),
        or_dash(server.latency_ms.map(|latency| format!("{latency:.1}ms"))),
        or_dash(server.last_failure.as_ref()),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_screen_is_as_released() {
        assert_eq!(
            render(&serde_json::from_str(crate::model::status::RELEASED).unwrap()),
            include_str!("released/screen.txt")
        );
    }
}
