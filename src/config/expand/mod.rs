//! The preprocessor: `include`, `$NAME=` parameters, `@id` conditionals and repetitions.

mod include;
mod parameters;
mod repeat;
mod strictness;

use std::io;
use std::path::{Path, PathBuf};

use super::decode::decode;
use super::diagnostic::{Findings, Problem, error, warning};
use super::machine::Machine;
use super::source::{Origin, Position, Source};
use super::tree::without_comment;
use super::{limits, redact};
use crate::sys::describe;
use parameters::{Parameters, Use, definition};
use repeat::{Malformed, Repetition};
use strictness::Strictness;

pub struct Expansion {
    pub source: Source,
    pub findings: Findings,
}

pub fn expand_file(machine: &dyn Machine, path: &Path, id: &str) -> Expansion {
    match read(machine, path) {
        Ok(bytes) => expand_bytes(machine, path, bytes, id),
        Err(cause) => {
            let mut findings = Findings::default();
            let problem = error(format!("cannot read the file: {}", describe(&cause)), "name a readable one with -f");
            findings.add(Position::WHOLE_FILE, problem);
            Expansion { source: Source::new(machine, path), findings }
        }
    }
}

pub fn expand_bytes(machine: &dyn Machine, path: &Path, bytes: Vec<u8>, id: &str) -> Expansion {
    let mut expander = Expander {
        machine,
        id,
        source: Source::new(machine, path),
        findings: Findings::default(),
        parameters: Parameters::new(id, machine),
        open_files: vec![machine.canonical(path)],
        strictness: if machine.needs_every_include() { Strictness::ALL } else { Strictness::default() },
        steps: 0,
        bytes: 0,
    };
    expander.source.is_blank = bytes.trim_ascii().is_empty();
    expander.source.abandoned = expander.file(Source::MAIN_FILE, bytes, 0).is_err();
    Expansion { source: expander.source, findings: expander.findings }
}

/// Takes `text` as already expanded.
pub fn verbatim(machine: &dyn Machine, path: &Path, text: &str) -> Expansion {
    let mut source = Source::new(machine, path);
    for (number, line) in (1..).zip(text.lines()) {
        source.push(line, Origin { file: Source::MAIN_FILE, line: number });
    }
    Expansion { source, findings: Findings::default() }
}

fn read(machine: &dyn Machine, path: &Path) -> io::Result<Vec<u8>> {
    let bytes = machine.read(path, limits::FILE_BYTES as u64 + 1)?;
    if bytes.len() > limits::FILE_BYTES {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it is over the limit of 32 MiB"));
    }
    Ok(bytes)
}

/// An error has been reported, and nothing more is read.
struct Stop;

/// The line of a file that is being expanded.
#[derive(Clone, Copy)]
struct Place {
    origin: Origin,
    /// How many includes, parameters and repetitions are open.
    depth: usize,
}

impl Place {
    fn deeper(self) -> Place {
        Place { depth: self.depth + 1, ..self }
    }
}

struct Expander<'a> {
    machine: &'a dyn Machine,
    id: &'a str,
    source: Source,
    findings: Findings,
    parameters: Parameters<'a>,
    /// The canonical paths of the files being read, outermost first.
    open_files: Vec<PathBuf>,
    strictness: Strictness,
    steps: usize,
    bytes: usize,
}

impl Expander<'_> {
    fn report(&mut self, line: &str, place: Place, problem: Problem) {
        let at = self.source.quote(line, place.origin);
        self.findings.add(at, problem);
    }

    fn stop(&mut self, line: &str, place: Place, problem: Problem) -> Result<(), Stop> {
        self.report(line, place, problem);
        Err(Stop)
    }

    /// Counts one step that handles `text` against the limits.
    fn spend(&mut self, text: &str, place: Place) -> Result<(), Stop> {
        self.steps += 1;
        self.bytes += text.len();
        let problem = if place.depth > limits::DEPTH {
            error("includes, parameters or repetitions nest past the limit of 64", "look for one that uses itself")
        } else if self.steps > limits::STEPS || self.bytes > limits::BYTES {
            error("the configuration expands past the limit of 4 million lines or 128 MiB", "make it smaller")
        } else {
            return Ok(());
        };
        self.stop("", place, problem)
    }

    fn file(&mut self, file: u32, bytes: Vec<u8>, depth: usize) -> Result<(), Stop> {
        let place = |line| Place { origin: Origin { file, line }, depth };
        let text = decode(bytes);
        if let Some((before, _)) = text.split_once('\0') {
            let number = before.matches('\n').count() as u32 + 1;
            let problem = error("the file holds a NUL byte, so it is damaged or not text", "save it again as UTF-8");
            return self.stop("", place(number), problem);
        }
        self.source.reserve_for(&text);
        let mut lines = (1..).zip(text.split_terminator('\n'));
        let has_backslash = text.contains('\\');
        while let Some((number, line)) = lines.next() {
            self.source.unterminated = false;
            // The first tests spare most lines the search for a comment.
            if !has_backslash || !line.contains('\\') || !without_comment(line).ends_with('\\') {
                self.line(line, place(number))?;
            } else if let Some(whole) = with_backslash_in_value(line) {
                self.line(&whole, place(number))?;
            } else {
                let joined = join_continued(line, lines.by_ref().map(|(_, next)| next));
                self.line(&joined, place(number))?;
            }
        }
        self.source.unterminated |= !text.ends_with('\n');
        Ok(())
    }

    fn line(&mut self, line: &str, place: Place) -> Result<(), Stop> {
        self.spend(line, place)?;
        let line = line.trim();
        match line.as_bytes().first() {
            None | Some(b'#' | b'!') => return Ok(()),
            Some(b'@') => return self.conditional(&line[1..], place),
            Some(b'~') => return self.repeat(line, place),
            Some(b'$') => {
                if let Some((name, value)) = definition(line) {
                    self.parameters.set(name, without_comment(value).trim().into());
                    return Ok(());
                }
            }
            Some(_) => {}
        }
        match self.first_parameter(line, place) {
            Some(first) => self.replaced_lines(first.replaced(), place),
            None => self.statement(line, place),
        }
    }

    fn each_line(&mut self, text: &str, place: Place) -> Result<(), Stop> {
        for line in text.lines() {
            self.line(line, place.deeper())?;
        }
        Ok(())
    }

    /// `text` is what follows the `@`.
    fn conditional(&mut self, text: &str, place: Place) -> Result<(), Stop> {
        let (condition, rest) = text.split_once(' ').unwrap_or((text, ""));
        let condition = self.substitute(condition, place)?;
        let holds = match condition.strip_prefix('^') {
            Some(excluded) => excluded != self.id,
            None => condition == self.id,
        };
        if holds { self.line(rest, place.deeper()) } else { Ok(()) }
    }

    fn first_parameter<'l>(&mut self, line: &'l str, place: Place) -> Option<Use<'l>> {
        let found = self.parameters.first_use(line, &self.source.file(place.origin).folder);
        if let Some(name) = self.parameters.unset_variable.take() {
            let cause = format!("the environment has no variable {}, so it is empty", redact::word(&name));
            self.report("", place, warning(cause, "set it for the daemon, and for 'keepalived -t'"));
        }
        found
    }

    /// Replaces plain parameters in a loop, and recurses only for those that need it.
    fn replaced_lines(&mut self, mut text: String, place: Place) -> Result<(), Stop> {
        while !text.contains('\n') && !text.trim_start().starts_with(['$', '~', '@']) {
            match self.first_parameter(&text, place) {
                Some(next) if !next.value.contains(['$', '\n']) => text = next.replaced(),
                _ => break,
            }
            self.spend(&text, place)?;
        }
        self.each_line(&text, place)
    }

    /// Replaces every parameter in a part of a line.
    fn substitute(&mut self, text: &str, mut place: Place) -> Result<String, Stop> {
        let mut text = text.to_owned();
        while let Some(next) = self.first_parameter(&text, place) {
            if next.value.contains('$') {
                place = place.deeper();
            }
            text = next.replaced();
            self.spend(&text, place)?;
        }
        Ok(text)
    }

    fn repeat(&mut self, line: &str, place: Place) -> Result<(), Stop> {
        let (header, body) = line.split_at(line.find(')').unwrap_or(0));
        let line = self.substitute(header, place)? + body;
        let repetition = match Repetition::parse(&line) {
            Ok(Some(repetition)) => repetition,
            Ok(None) => return self.statement(&line, place),
            Err(Malformed) => {
                let problem = error(
                    "this repetition is malformed",
                    "write ~SEQ(name, start, step, end) or ~LST(name, value, ...)",
                );
                return self.stop(&line, place, problem);
            }
        };
        if repetition.rounds_with_inner_ones() > limits::STEPS as u64 {
            return self.stop(
                &line,
                place,
                error("this repeats past the limit of 4 million lines", "use smaller ranges"),
            );
        }
        let shadowed: Vec<_> =
            repetition.names.iter().filter_map(|name| Some((name, self.parameters.unset(name)?))).collect();
        for round in 0..repetition.rounds {
            for (variable, name) in repetition.names.iter().enumerate() {
                self.spend(name, place)?;
                self.parameters.set(name, repetition.value(round, variable).into());
            }
            self.line(repetition.body, place.deeper())?;
        }
        for name in &repetition.names {
            self.parameters.unset(name);
        }
        for (name, value) in shadowed {
            self.parameters.set(name, value);
        }
        Ok(())
    }

    /// A line with nothing left to replace.
    fn statement(&mut self, line: &str, place: Place) -> Result<(), Stop> {
        // A parameter in the header of a repetition may have brought several lines.
        if line.contains('\n') {
            return self.each_line(line, place);
        }
        let (keyword, rest) = line.split_at(line.bytes().position(|byte| byte == b' ').unwrap_or(line.len()));
        match keyword {
            "include" | "includer" | "includem" | "includew" | "includeb" | "includea" => {
                return self.include(line, place);
            }
            "include_check" => {
                if let Err(problem) = self.strictness.change(without_comment(rest).trim_matches([' ', '}'])) {
                    self.report(line, place, problem);
                }
            }
            "random_seed" => {
                if let Ok(seed) = without_comment(rest).trim().parse() {
                    self.parameters.seed(seed);
                }
            }
            _ => {}
        }
        self.source.push(line, place.origin);
        Ok(())
    }
}

/// keepalived continues only a parameter's lines, so a password or a pattern may end in a backslash. It drops
/// any spaces before that.
fn with_backslash_in_value(line: &str) -> Option<String> {
    let code = without_comment(line).strip_suffix('\\')?;
    let words: Vec<&str> = code.split_whitespace().skip_while(|word| word.starts_with('@')).collect();
    let is_value = match words[..] {
        ["auth_pass" | "password", _] => true,
        ["path" | "regex", _] => !code.ends_with(' '),
        _ => false,
    };
    is_value.then(|| format!("{}\\", code.trim_end()))
}

/// Joins a line that ends in a backslash to those that continue it. A parameter keeps them as lines.
fn join_continued<'l>(first: &str, mut following: impl Iterator<Item = &'l str>) -> String {
    let separator = if definition(first).is_some() { '\n' } else { ' ' };
    let mut joined = without_comment(first).to_owned();
    while joined.ends_with('\\') {
        joined.pop();
        joined.push(separator);
        joined.push_str(following.next().map_or("", without_comment));
    }
    joined
}
