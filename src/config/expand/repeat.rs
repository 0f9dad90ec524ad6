//! The headers of `~SEQ(...)` and `~LST(...)` lines.

use super::parameters::is_name;
use crate::sys::files::parse_integer;

/// The variables of one repetition, and their values in each round.
pub struct Repetition<'a> {
    pub names: Vec<&'a str>,
    pub rounds: u64,
    values: Values<'a>,
    /// The rest of the line.
    pub body: &'a str,
}

enum Values<'a> {
    Sequence {
        start: i64,
        step: i64,
        base: Base,
    },
    /// A row for each round.
    List(Vec<Vec<&'a str>>),
}

#[derive(Clone, Copy)]
enum Base {
    Decimal,
    Hexadecimal,
}

pub struct Malformed;

impl<'a> Repetition<'a> {
    /// `None` if `line` is not a repetition at all.
    pub fn parse(line: &'a str) -> Result<Option<Repetition<'a>>, Malformed> {
        let Some((kind, rest)) = line.split_once('(') else { return Ok(None) };
        let (header, body) = rest.split_once(')').unwrap_or(("", ""));
        let parsed = match kind.trim_end() {
            "~SEQ" => sequence(header, Base::Decimal, body),
            "~SEQx" => sequence(header, Base::Hexadecimal, body),
            "~LST" => list(header, body),
            _ => return Ok(None),
        };
        match parsed {
            Some(repetition) if repetition.names.iter().all(|name| is_name(name)) => Ok(Some(repetition)),
            _ => Err(Malformed),
        }
    }

    pub fn value(&self, round: u64, variable: usize) -> String {
        match &self.values {
            Values::Sequence { start, step, base } => {
                let number = start + step * round as i64;
                match base {
                    Base::Decimal => number.to_string(),
                    Base::Hexadecimal => format!("{number:x}"),
                }
            }
            Values::List(rows) => rows[round as usize].get(variable).copied().unwrap_or_default().to_owned(),
        }
    }

    /// Its rounds times those of the repetitions that open its body, so that a huge one can fail
    /// before it starts.
    pub fn rounds_with_inner_ones(&self) -> u64 {
        let mut product = self.rounds;
        let mut body = self.body;
        while let Ok(Some(inner)) = Repetition::parse(body.trim_start()) {
            product = product.saturating_mul(inner.rounds);
            body = inner.body;
        }
        product
    }
}

fn fields(text: &str) -> Vec<&str> {
    text.split(',').map(str::trim).collect()
}

/// Bounds have 32 bits, so that no arithmetic on them overflows.
fn bound(text: &str) -> Option<i64> {
    parse_integer(text).filter(|number| i32::try_from(*number).is_ok())
}

/// `name, [start, [step,]] end`.
fn sequence<'a>(header: &'a str, base: Base, body: &'a str) -> Option<Repetition<'a>> {
    let fields = fields(header);
    let (name, bounds) = fields.split_first()?;
    let bounds: Vec<i64> = bounds.iter().map(|text| bound(text)).collect::<Option<_>>()?;
    let towards = |start: i64, end: i64| (start, if end < start { -1 } else { 1 }, end);
    let (start, step, end) = match bounds[..] {
        [end] if end < 0 => towards(-1, end),
        [end] => towards(1, end),
        [start, end] => towards(start, end),
        [start, step, end] if step != 0 => (start, step, end),
        _ => return None,
    };
    let steps_away = (end - start).signum() == -step.signum();
    let rounds = if steps_away { 0 } else { (end - start) / step + 1 };
    Some(Repetition { names: vec![name], rounds: rounds as u64, values: Values::Sequence { start, step, base }, body })
}

/// `name, value, ...` or `{name, ...}, {value, ...}, ...`.
fn list<'a>(header: &'a str, body: &'a str) -> Option<Repetition<'a>> {
    let mut rows: Vec<Vec<&str>> = if header.trim_start().starts_with('{') {
        let row = |group: &'a str| group.split_once('{').map(|(_, inside)| fields(inside));
        header.trim_end().split_terminator('}').map(row).collect::<Option<_>>()?
    } else {
        fields(header).into_iter().map(|field| vec![field]).collect()
    };
    if rows.len() < 2 {
        return None;
    }
    let names = rows.remove(0);
    Some(Repetition { names, rounds: rows.len() as u64, values: Values::List(rows), body })
}
