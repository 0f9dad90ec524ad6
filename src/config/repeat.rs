//! The headers of `~SEQ(...)` and `~LST(...)` lines.

use std::ops::Range;

/// The variables of one repetition, and their values in each round.
pub struct Repetition<'a> {
    pub names: Vec<&'a str>,
    pub rounds: Range<u64>,
    values: Values<'a>,
    /// The rest of the line.
    pub body: &'a str,
}

enum Values<'a> {
    Sequence { start: i64, step: i64, hex: bool },
    List(Vec<Vec<&'a str>>),
}

impl<'a> Repetition<'a> {
    /// `None` if `line` is not a repetition at all.
    pub fn parse(line: &'a str) -> Option<Result<Repetition<'a>, &'static str>> {
        let (kind, rest) = line.split_once('(')?;
        let (header, body) = rest.split_once(')').unwrap_or(("", ""));
        let parsed = match kind.trim_end() {
            "~SEQ" => sequence(header, false),
            "~SEQx" => sequence(header, true),
            "~LST" => list(header),
            _ => return None,
        };
        let valid = parsed.filter(|(names, ..)| names.iter().all(|name| is_name(name)));
        let repetition = valid.map(|(names, count, values)| Repetition { names, rounds: 0..count, values, body });
        Some(
            repetition
                .ok_or("this repetition is malformed; write ~SEQ(name, start, step, end) or ~LST(name, value, ...)"),
        )
    }

    pub fn value(&self, round: u64, variable: usize) -> String {
        match &self.values {
            Values::Sequence { start, step, hex: true } => format!("{:x}", start + step * round as i64),
            Values::Sequence { start, step, hex: false } => (start + step * round as i64).to_string(),
            Values::List(rows) => rows[round as usize].get(variable).copied().unwrap_or_default().to_owned(),
        }
    }
}

pub fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit()) && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

type Header<'a> = (Vec<&'a str>, u64, Values<'a>);

fn fields(text: &str) -> Vec<&str> {
    text.split(',').map(str::trim).collect()
}

fn sequence(header: &str, hex: bool) -> Option<Header<'_>> {
    let fields = fields(header);
    let number = |text: &&str| {
        text.strip_prefix("0x")
            .map_or_else(|| text.parse::<i32>(), |hex| i32::from_str_radix(hex, 16))
            .ok()
            .map(i64::from)
    };
    let towards = |start: i64, end: i64| (start, if end < start { -1 } else { 1 }, end);
    let (start, step, end) = match fields[1..].iter().map(number).collect::<Option<Vec<_>>>()?[..] {
        [end] => towards(if end < 0 { -1 } else { 1 }, end),
        [start, end] => towards(start, end),
        [start, step, end] if step != 0 => (start, step, end),
        _ => return None,
    };
    let count = if (end - start).signum() == -step.signum() { 0 } else { (end - start) / step + 1 };
    Some((vec![fields[0]], count as u64, Values::Sequence { start, step, hex }))
}

fn list(header: &str) -> Option<Header<'_>> {
    let mut rows: Vec<Vec<&str>> = if header.trim_start().starts_with('{') {
        header
            .trim_end()
            .split_terminator('}')
            .map(|group| Some(fields(group.split_once('{')?.1)))
            .collect::<Option<_>>()?
    } else {
        fields(header).into_iter().map(|field| vec![field]).collect()
    };
    (rows.len() > 1).then(|| (rows.remove(0), rows.len() as u64, Values::List(rows)))
}
