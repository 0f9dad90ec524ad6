//! Answers queries from one set of facts. Only the rows' indices are stored, and a cell is made when it is asked for.

use super::mib;
use super::pdu::{Binding, Oid, Query, Range, Value};
use crate::model::snmp::Facts;

/// It keeps a response within a datagram, however many repetitions are asked for.
const MOST_REPEATED: usize = 200;

/// Scalars are a table whose one row has the index 0.
pub struct Table {
    pub entry: &'static [u32],
    pub last_column: u32,
    pub rows: fn(&Facts) -> Vec<Row>,
    /// `None` where a row lacks the column.
    pub cell: fn(&Facts, &Row, u32) -> Option<Value>,
}

/// `outer` and `inner` are places in the facts, which the table knows how to read.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    pub index: Oid,
    pub outer: usize,
    pub inner: usize,
}

struct Loaded {
    entry: Oid,
    table: &'static Table,
    /// Sorted.
    rows: Vec<Row>,
}

pub struct View {
    facts: Facts,
    tables: Vec<Loaded>,
}

impl View {
    pub fn new(facts: Facts) -> View {
        let mut tables = Vec::new();
        for subtree in mib::subtrees(&facts.dump.config.global.snmp) {
            for table in subtree.tables {
                let mut rows = (table.rows)(&facts);
                rows.sort_unstable();
                rows.dedup_by(|later, first| later.index == first.index);
                tables.push(Loaded { entry: [subtree.root, table.entry].concat(), table, rows });
            }
        }
        View { facts, tables }
    }

    /// RFC 2741, section 7.2.3.
    pub fn answer(&self, query: Query) -> Vec<Binding> {
        let (single, repetitions, mut ranges) = match query {
            Query::Get(ranges) => return ranges.into_iter().map(|range| self.get(range.start)).collect(),
            Query::Next { single, repetitions, ranges } => (single, repetitions, ranges),
        };
        let mut repeated = ranges.split_off(single.min(ranges.len()));
        let mut bindings: Vec<Binding> = ranges.iter().map(|range| self.next(range)).collect();
        let most_rounds = (MOST_REPEATED / repeated.len().max(1)).max(1);
        for _ in 0..most_rounds.min(repetitions.into()) {
            let mut is_over = true;
            for range in &mut repeated {
                let (name, value) = self.next(range);
                is_over &= value == Value::EndOfMibView;
                range.start.clone_from(&name);
                range.includes_start = false;
                bindings.push((name, value));
            }
            if is_over {
                break;
            }
        }
        bindings
    }

    fn get(&self, name: Oid) -> Binding {
        let mut missing = Value::NoSuchObject;
        for Loaded { entry, table, rows } in &self.tables {
            let Some([column, index @ ..]) = name.strip_prefix(&entry[..]) else { continue };
            if !(1..=table.last_column).contains(column) {
                continue;
            }
            missing = Value::NoSuchInstance;
            let place = rows.binary_search_by(|row| row.index[..].cmp(index)).ok();
            if let Some(value) = place.and_then(|place| (table.cell)(&self.facts, &rows[place], *column)) {
                return (name, value);
            }
        }
        (name, missing)
    }

    /// A table may stand among scalars, so each has its say.
    fn next(&self, range: &Range) -> Binding {
        let mut best: Option<Binding> = None;
        for loaded in &self.tables {
            let is_better = |name: &Oid| best.as_ref().is_none_or(|(found, _)| name < found);
            if is_better(&loaded.entry)
                && let Some(found) = self.next_in(loaded, range).filter(|(name, _)| is_better(name))
            {
                best = Some(found);
            }
        }
        best.filter(|(name, _)| range.end.is_empty() || *name < range.end)
            .unwrap_or((range.start.clone(), Value::EndOfMibView))
    }

    fn next_in(&self, Loaded { entry, table, rows }: &Loaded, range: &Range) -> Option<Binding> {
        let (first_column, index) = match range.start.strip_prefix(&entry[..]) {
            Some([column, index @ ..]) => (*column, index),
            _ if range.start <= *entry => (0, &[][..]),
            _ => return None,
        };
        let is_behind = |row: &Row| if range.includes_start { row.index[..] < *index } else { row.index[..] <= *index };
        for column in first_column.max(1)..=table.last_column {
            let first_row = if column == first_column { rows.partition_point(is_behind) } else { 0 };
            for row in &rows[first_row..] {
                if let Some(value) = (table.cell)(&self.facts, row, column) {
                    return Some(([entry, &[column][..], &row.index].concat(), value));
                }
            }
        }
        None
    }
}
