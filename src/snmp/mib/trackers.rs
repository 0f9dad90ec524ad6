//! KEEPALIVED-MIB::vrrp: the trackers, and who tracks them.

use super::{gauge, integer, numbered, program, text, truth};
use crate::model::config::TrackKind::{self, Bfd, File, Interface, Process, Script};
use crate::model::config::{ParameterMatch, Subject, Track, Tracker};
use crate::model::snmp::Facts;
use crate::snmp::pdu::Value;
use crate::snmp::view::{Row, Table};

pub const TABLES: &[Table] = &[
    Table { entry: &[4, 1], last_column: 3, rows: |facts| of_instances(facts, Interface), cell: instance_track },
    Table { entry: &[5, 1], last_column: 4, rows: |facts| of_instances(facts, Script), cell: instance_track },
    Table { entry: &[9, 1], last_column: 9, rows: |facts| defined(facts, Script), cell: tracker },
    Table { entry: &[12, 1], last_column: 4, rows: |facts| of_instances(facts, File), cell: instance_track },
    Table { entry: &[13, 1], last_column: 6, rows: |facts| defined(facts, File), cell: tracker },
    Table { entry: &[14, 1], last_column: 3, rows: |facts| of_groups(facts, Interface), cell: group_track },
    Table { entry: &[15, 1], last_column: 4, rows: |facts| of_groups(facts, Script), cell: group_track },
    Table { entry: &[16, 1], last_column: 4, rows: |facts| of_groups(facts, File), cell: group_track },
    Table { entry: &[17, 1], last_column: 4, rows: |facts| of_instances(facts, Bfd), cell: instance_track },
    Table { entry: &[18, 1], last_column: 5, rows: |facts| defined(facts, Bfd), cell: tracker },
    Table { entry: &[19, 1], last_column: 4, rows: |facts| of_groups(facts, Bfd), cell: group_track },
    Table { entry: &[20, 1], last_column: 4, rows: |facts| of_instances(facts, Process), cell: instance_track },
    Table { entry: &[21, 1], last_column: 14, rows: |facts| defined(facts, Process), cell: tracker },
    Table { entry: &[22, 1], last_column: 4, rows: |facts| of_groups(facts, Process), cell: group_track },
];

fn of_groups(facts: &Facts, kind: TrackKind) -> Vec<Row> {
    let groups = facts.dump.config.groups.iter().enumerate();
    groups.flat_map(|(outer, group)| track_rows(facts, kind, outer, &group.tracks, &[])).collect()
}

/// What an instance has from its group is listed under the group.
fn of_instances(facts: &Facts, kind: TrackKind) -> Vec<Row> {
    let mut rows = Vec::new();
    for (outer, router) in facts.dump.routers.iter().enumerate() {
        let group = facts.dump.config.groups.iter().find(|group| router.spec.group.as_ref() == Some(&group.name));
        rows.extend(track_rows(facts, kind, outer, &router.spec.tracks, group.map_or(&[], |group| &group.tracks)));
    }
    rows
}

fn track_rows(facts: &Facts, kind: TrackKind, outer: usize, tracks: &[Track], except: &[Track]) -> Vec<Row> {
    let listed = tracks.iter().enumerate().filter(|(_, track)| track.kind == kind && !except.contains(track));
    let row = |((inner, track), number): ((usize, &Track), u32)| {
        let last = if kind == Interface { facts.links.get(&track.name)?.index } else { number };
        Some(Row { index: vec![outer as u32 + 1, last], outer, inner })
    };
    listed.zip(1..).filter_map(row).collect()
}

fn instance_track(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    track(&facts.dump.routers[row.outer].spec.tracks[row.inner], column)
}

fn group_track(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    track(&facts.dump.config.groups[row.outer].tracks[row.inner], column)
}

/// The interfaces' tables have no column for their index.
fn track(track: &Track, column: u32) -> Option<Value> {
    match if track.kind == Interface { column + 1 } else { column } {
        2 => Some(text(&track.name)),
        3 => Some(Value::Integer(track.weight.value)),
        4 => Some(truth(track.weight.reverse)),
        _ => None,
    }
}

fn defined(facts: &Facts, kind: TrackKind) -> Vec<Row> {
    let trackers = &facts.dump.config.trackers;
    numbered((0..trackers.len()).filter(|&place| trackers[place].kind() == kind))
}

fn tracker(facts: &Facts, row: &Row, column: u32) -> Option<Value> {
    let tracker @ Tracker { name, weight, subject } = &*facts.dump.config.trackers[row.outer];
    let reading = facts.dump.readings.get(&format!("{} {name}", tracker.kind().name())).copied();
    Some(match (subject, column) {
        (_, 2) => text(name),
        (Subject::Bfd(_), 4) | (Subject::Script(_) | Subject::File(_), 5) | (Subject::Process(_), 6) => {
            Value::Integer(weight.value)
        }
        (Subject::Bfd(_), 5) | (Subject::File(_), 6) | (Subject::Process(_), 7) | (Subject::Script(_), 9) => {
            truth(weight.reverse)
        }
        (Subject::Bfd(_), 3) | (Subject::File(_), 4) => integer(reading.unwrap_or(0)),
        (Subject::File(file), 3) => text(&file.path.to_string_lossy()),
        (Subject::Script(script), 3) => program(Some(&script.command))?,
        (Subject::Script(script), 4) => integer(script.interval.as_secs()),
        // init, initfailed, bad and good.
        (Subject::Script(script), 6) => Value::Integer(match reading {
            None if !script.starts_failed => 1,
            None => 5,
            Some(0) => 2,
            Some(_) => 3,
        }),
        (Subject::Script(script), 7) => gauge(script.rise),
        (Subject::Script(script), 8) => gauge(script.fall),
        (Subject::Process(process), 3) => text(process.words.first()?),
        (Subject::Process(process), 5) => Value::Integer(match process.parameters {
            ParameterMatch::Unset => 0,
            ParameterMatch::Exact => 1,
            ParameterMatch::Partial => 2,
            ParameterMatch::Initial => 3,
        }),
        (Subject::Process(process), 8) => gauge(process.least.unwrap_or(1)),
        (Subject::Process(process), 9) => integer(process.most?),
        (Subject::Process(process), 10) => gauge(process.up_delay.as_micros()),
        (Subject::Process(process), 11) => gauge(process.down_delay.as_micros()),
        (Subject::Process(process), 12) => truth(process.full_command),
        (Subject::Process(_), 13) => integer(*facts.dump.processes.get(name)?),
        (Subject::Process(_), 14) => truth(reading == Some(1)),
        _ => return None,
    })
}
