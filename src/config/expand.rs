//! The preprocessor: `include`, `$NAME=` parameters, `@id` conditionals and repetitions.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::decode::{decode, escape, unescape};
use super::diagnostic::{Findings, Position, Problem, error, note, warning};
use super::machine::Machine;
use super::repeat::{Repetition, is_name};
use super::tree::without_comment;
use crate::sys::describe;

/// Bytes read and produced, in all.
const MOST_BYTES: usize = 128 << 20;
const MOST_FILE_BYTES: usize = 32 << 20;
/// Lines read and produced, and parameters replaced, in all.
const MOST_STEPS: u64 = 4_000_000;
const MOST_FILES: usize = 50_000;
/// Includes, parameters and repetitions inside one another.
const MOST_DEPTH: usize = 64;

#[derive(Clone, Copy)]
struct Origin {
    file: u32,
    line: u32,
}

/// The expanded text, and where each of its lines came from.
#[derive(Default)]
pub struct Source {
    pub text: String,
    lines: Vec<(u32, Origin)>,
    pub files: Vec<PathBuf>,
    /// For each file, the absolute path of its folder.
    folders: Vec<PathBuf>,
    /// See `Shape::hollow`.
    pub hollow: Vec<PathBuf>,
    /// The last file read has no final newline.
    pub unterminated: bool,
    /// Expansion stopped at an error.
    pub abandoned: bool,
}

impl Source {
    /// Position 0 is an empty line that stands for the whole file.
    fn new(machine: &dyn Machine, path: &Path) -> Source {
        let mut source =
            Source { files: vec![path.to_owned()], folders: vec![machine.folder_of(path)], ..Source::default() };
        source.push("", Origin { file: 0, line: 0 });
        source
    }

    fn push(&mut self, line: &str, origin: Origin) -> Position {
        self.lines.push((self.text.len() as u32, origin));
        self.text.push_str(line);
        self.text.push('\n');
        Position(self.lines.len() as u32 - 1)
    }

    /// Every line with its position. Positions come only from here and from `push`, so they agree
    /// whatever a line holds.
    pub fn lines(&self) -> impl Iterator<Item = (Position, &str)> {
        (0..self.lines.len() as u32).map(Position).map(|at| (at, self.stored_line(at)))
    }

    fn stored_line(&self, at: Position) -> &str {
        let end = self.lines.get(at.0 as usize + 1).map_or(self.text.len(), |next| next.0 as usize);
        &self.text[self.lines[at.0 as usize].0 as usize..end - 1]
    }

    pub fn line(&self, at: Position) -> &str {
        let line = self.stored_line(at);
        line.strip_prefix("#!").unwrap_or(line)
    }

    pub fn origin(&self, at: Position) -> (&Path, u32) {
        let origin = self.lines[at.0 as usize].1;
        (&self.files[origin.file as usize], origin.line)
    }

    /// The folder against which a relative path on this line is resolved.
    pub fn folder(&self, at: Position) -> &Path {
        &self.folders[self.lines[at.0 as usize].1.file as usize]
    }
}

pub type Expansion = (Source, Findings);

pub fn expand_file(machine: &dyn Machine, path: &Path, id: &str) -> Expansion {
    match read(machine, path) {
        Ok(bytes) => expand_bytes(machine, path, &bytes, id),
        Err(cause) => {
            let mut findings = Findings::default();
            findings.add(
                Position(0),
                error(format!("cannot read the file: {}; name a readable one with -f", describe(&cause))),
            );
            (Source::new(machine, path), findings)
        }
    }
}

pub fn expand_bytes(machine: &dyn Machine, path: &Path, bytes: &[u8], id: &str) -> Expansion {
    let mut expander = Expander {
        source: Source::new(machine, path),
        findings: Findings::default(),
        machine,
        id,
        parameters: HashMap::new(),
        open_files: vec![machine.canonical(path)],
        strict_includes: false,
        random: RandomState::new().hash_one(id),
        steps: 0,
        bytes: 0,
    };
    expander.source.abandoned = expander.file(0, bytes, 0).is_err();
    (expander.source, expander.findings)
}

pub fn verbatim(machine: &dyn Machine, path: &Path, text: &str) -> Expansion {
    let mut source = Source::new(machine, path);
    (1..).zip(text.lines()).for_each(|(line, text)| _ = source.push(text, Origin { file: 0, line }));
    (source, Findings::default())
}

fn read(machine: &dyn Machine, path: &Path) -> io::Result<Vec<u8>> {
    let bytes = machine.read(path, MOST_FILE_BYTES as u64 + 1)?;
    if bytes.len() > MOST_FILE_BYTES {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it is over the limit of 32 MiB"));
    }
    Ok(bytes)
}

/// A limit was passed, and nothing more is read.
struct Stop;

struct Expander<'a> {
    source: Source,
    findings: Findings,
    machine: &'a dyn Machine,
    id: &'a str,
    parameters: HashMap<String, Rc<str>>,
    open_files: Vec<PathBuf>,
    strict_includes: bool,
    random: u64,
    steps: u64,
    bytes: usize,
}

impl Expander<'_> {
    /// The line is kept as a comment, so that the diagnostic can show it.
    fn report(&mut self, line: &str, origin: Origin, problem: Problem) {
        let at = self.source.push(&format!("#!{}", line.lines().next().unwrap_or_default()), origin);
        self.findings.add(at, problem);
    }

    fn stop(&mut self, line: &str, origin: Origin, message: &str) -> Stop {
        self.report(line, origin, error(message));
        Stop
    }

    fn spend(&mut self, line: &str, origin: Origin, depth: usize) -> Result<(), Stop> {
        self.steps += 1;
        self.bytes += line.len();
        if depth > MOST_DEPTH {
            return Err(self.stop(
                "",
                origin,
                "includes, parameters or repetitions nest past the limit of 64; look for one that uses itself",
            ));
        }
        if self.steps > MOST_STEPS || self.bytes > MOST_BYTES {
            return Err(self.stop(
                "",
                origin,
                "the configuration expands past the limit of 4 million lines or 128 MiB; make it smaller",
            ));
        }
        Ok(())
    }

    fn file(&mut self, file: u32, bytes: &[u8], depth: usize) -> Result<(), Stop> {
        let text = decode(bytes);
        if let Some(offset) = text.find('\0') {
            let origin = Origin { file, line: text[..offset].matches('\n').count() as u32 + 1 };
            return Err(self.stop(
                "",
                origin,
                "the file holds a NUL byte, so it is damaged or not text; save it again as UTF-8",
            ));
        }
        let mut lines = (1..).zip(text.lines());
        while let Some((number, line)) = lines.next() {
            let origin = Origin { file, line: number };
            self.source.unterminated = false;
            if !line.contains('\\') || !without_comment(line).ends_with('\\') {
                self.line(line, origin, depth)?;
                continue;
            }
            let separator = if definition(line).is_some() { "\n" } else { " " };
            let mut joined = without_comment(line).to_owned();
            while joined.ends_with('\\') {
                joined.pop();
                joined.push_str(separator);
                joined.push_str(lines.next().map_or("", |next| without_comment(next.1)));
            }
            self.line(&joined, origin, depth)?;
        }
        self.source.unterminated |= !text.ends_with('\n');
        Ok(())
    }

    fn line(&mut self, line: &str, origin: Origin, depth: usize) -> Result<(), Stop> {
        self.spend(line, origin, depth)?;
        let line = line.trim();
        if line.is_empty() || line.starts_with(['#', '!']) {
            return Ok(());
        }
        if let Some(condition) = line.strip_prefix('@') {
            let (id, rest) = condition.split_once(' ').unwrap_or((condition, ""));
            let id = self.substitute(id, origin, depth)?;
            let holds = id.strip_prefix('^').map_or(id == self.id, |other| other != self.id);
            return if holds { self.line(rest, origin, depth + 1) } else { Ok(()) };
        }
        if let Some((name, value)) = definition(line) {
            self.parameters.insert(name.to_owned(), without_comment(value).trim().into());
            return Ok(());
        }
        if line.starts_with('~') {
            return self.repeat(line, origin, depth);
        }
        if let Some((before, value, after)) = self.first_parameter(line, origin) {
            return self.replaced_lines([before, &value, after].concat(), origin, depth);
        }
        self.statement(line, origin, depth)
    }

    /// Replaces plain parameters in a loop, and recurses only for those that need it.
    fn replaced_lines(&mut self, mut text: String, origin: Origin, depth: usize) -> Result<(), Stop> {
        while !text.contains('\n') && !text.trim_start().starts_with(['$', '~', '@']) {
            match self.first_parameter(&text, origin) {
                Some((before, value, after)) if !value.contains(['$', '\n']) => text = [before, &value, after].concat(),
                _ => break,
            }
            self.spend(&text, origin, depth)?;
        }
        text.lines().try_for_each(|line| self.line(line, origin, depth + 1))
    }

    fn substitute(&mut self, text: &str, origin: Origin, mut depth: usize) -> Result<String, Stop> {
        let mut text = text.to_owned();
        while let Some((before, value, after)) = self.first_parameter(&text, origin) {
            depth += usize::from(value.contains('$'));
            text = [before, &value, after].concat();
            self.spend(&text, origin, depth)?;
        }
        Ok(text)
    }

    /// Splits `line` around the first parameter that has a value.
    fn first_parameter<'l>(&mut self, line: &'l str, origin: Origin) -> Option<(&'l str, Rc<str>, &'l str)> {
        line.find('$')?;
        let line = without_comment(line);
        line.match_indices('$').find_map(|(start, _)| {
            let rest = &line[start + 1..];
            let (name, after) = match rest.strip_prefix('{') {
                Some(inner) => inner.split_at(inner.find(['}', '$'])?),
                None => rest.split_at(rest.find([' ', '$']).unwrap_or(rest.len())),
            };
            let after = if rest.starts_with('{') {
                after.strip_prefix('}')?
            } else {
                Some(after).filter(|after| !after.starts_with('$'))?
            };
            Some((&line[..start], self.value(name, origin)?, after))
        })
    }

    fn value(&mut self, name: &str, origin: Origin) -> Option<Rc<str>> {
        let text = match name {
            "_PWD" => self.source.folders[origin.file as usize].display().to_string(),
            "_INSTANCE" => self.id.to_owned(),
            "_HASH" => escape(b'#').to_string(),
            "_BANG" => escape(b'!').to_string(),
            _ if name.starts_with("_RANDOM") => self.random(&name["_RANDOM".len()..])?.to_string(),
            _ => return self.parameters.get(name).cloned(),
        };
        Some(text.into())
    }

    fn random(&mut self, bounds: &str) -> Option<u64> {
        let mut bounds = bounds.split_whitespace().map(str::parse::<u32>);
        let (least, most) = (bounds.next().unwrap_or(Ok(0)).ok()?, bounds.next().unwrap_or(Ok(32767)).ok()?);
        // Knuth's MMIX generator.
        self.random = self.random.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        Some(u64::from(least) + (self.random >> 32) % (u64::from(most.checked_sub(least)?) + 1))
    }

    fn repeat(&mut self, line: &str, origin: Origin, depth: usize) -> Result<(), Stop> {
        let (header, body) = line.split_at(line.find(')').unwrap_or(0));
        let line = self.substitute(header, origin, depth)? + body;
        let repetition = match Repetition::parse(&line) {
            Some(Ok(repetition)) => repetition,
            Some(Err(message)) => return Err(self.stop(&line, origin, message)),
            None => return self.statement(&line, origin, depth),
        };
        if rounds_in_all(&line) > MOST_STEPS {
            return Err(self.stop(&line, origin, "this repeats past the limit of 4 million lines; use smaller ranges"));
        }
        let hidden: Vec<_> = repetition.names.iter().map(|name| self.parameters.remove_entry(*name)).collect();
        for round in repetition.rounds.clone() {
            for (variable, name) in repetition.names.iter().enumerate() {
                self.spend(name, origin, depth)?;
                self.parameters.insert((*name).to_owned(), repetition.value(round, variable).into());
            }
            self.line(repetition.body, origin, depth + 1)?;
        }
        repetition.names.iter().for_each(|name| _ = self.parameters.remove(*name));
        self.parameters.extend(hidden.into_iter().flatten());
        Ok(())
    }

    /// A line with nothing left to replace.
    fn statement(&mut self, line: &str, origin: Origin, depth: usize) -> Result<(), Stop> {
        // A parameter in the header of a repetition may have brought several lines.
        if line.contains('\n') {
            return line.lines().try_for_each(|line| self.line(line, origin, depth + 1));
        }
        let (keyword, rest) = line.split_once(' ').unwrap_or((line, ""));
        match keyword {
            "include" | "includer" | "includem" | "includew" | "includeb" | "includea" => {
                return self.include(line, origin, depth);
            }
            "include_check" => self.strict_includes = !without_comment(rest).trim_start().starts_with('-'),
            "random_seed" => self.random = without_comment(rest).trim().parse().unwrap_or(self.random),
            _ => {}
        }
        self.source.push(line, origin);
        Ok(())
    }

    fn include(&mut self, line: &str, origin: Origin, depth: usize) -> Result<(), Stop> {
        let (keyword, pattern) = without_comment(line).split_once(' ').unwrap_or((line, ""));
        let pattern = unescape(pattern.trim().trim_matches('"'));
        let strict = self.strict_includes || keyword != "include";
        let wildcard = pattern.contains(['*', '?', '[']);
        let folder = self.source.files[origin.file as usize].parent().unwrap_or(Path::new("")).to_owned();
        let paths: Vec<PathBuf> = alternatives(&pattern)
            .iter()
            .flat_map(|choice| super::wildcard::files(self.machine, &folder, choice))
            .collect();
        if paths.is_empty() {
            self.source.hollow.extend((!wildcard).then(|| folder.join(&*pattern)));
            let problem = match keyword {
                "includew" | "includea" => error,
                _ if wildcard => note,
                "includem" | "includeb" => error,
                _ if self.strict_includes => error,
                _ => warning,
            };
            self.report(line, origin, problem(format!("no file matches '{pattern}'; create one, or remove this line")));
        }
        for path in paths {
            let content = read(self.machine, &path);
            if !content.as_ref().is_ok_and(|bytes| !bytes.trim_ascii().is_empty()) {
                self.source.hollow.push(path.clone());
            }
            match content {
                Ok(bytes) => self.included_file(path, &bytes, (line, origin), depth)?,
                Err(cause) => {
                    let problem = if strict || cause.kind() == io::ErrorKind::FileTooLarge { error } else { warning };
                    self.report(
                        line,
                        origin,
                        problem(format!(
                            "cannot read {}: {}; make it a readable file",
                            path.display(),
                            describe(&cause)
                        )),
                    );
                }
            }
        }
        Ok(())
    }

    fn included_file(
        &mut self,
        path: PathBuf,
        bytes: &[u8],
        (line, origin): (&str, Origin),
        depth: usize,
    ) -> Result<(), Stop> {
        let identity = self.machine.canonical(&path);
        if self.open_files.contains(&identity) {
            return Err(self.stop(
                line,
                origin,
                &format!("{} includes itself; break the include loop", path.display()),
            ));
        }
        if self.source.files.len() >= MOST_FILES {
            return Err(self.stop(line, origin, "more than the limit of 50,000 files are included; merge some"));
        }
        self.source.folders.push(self.machine.folder_of(&path));
        self.source.files.push(path);
        self.open_files.push(identity);
        let strict = self.strict_includes;
        self.file(self.source.files.len() as u32 - 1, bytes, depth + 1)?;
        self.strict_includes = strict;
        self.open_files.pop();
        Ok(())
    }
}

/// The name and value that `line` defines, whatever conditions stand before it.
fn definition(line: &str) -> Option<(&str, &str)> {
    let mut line = line.trim_start();
    while line.starts_with('@') {
        line = line.split_once(' ')?.1.trim_start();
    }
    line.strip_prefix('$')?.split_once('=').filter(|(name, _)| is_name(name))
}

/// The product of the repetitions that open `line`, so that a huge one fails before it starts.
fn rounds_in_all(mut line: &str) -> u64 {
    let mut product = 1u64;
    while let Some(Ok(repetition)) = Repetition::parse(line.trim_start()) {
        product = product.saturating_mul(repetition.rounds.end);
        line = repetition.body;
    }
    product
}

/// Expands `{a,b}` as csh does, innermost first, into at most about a thousand patterns.
fn alternatives(pattern: &str) -> Vec<String> {
    let (mut pending, mut done) = (vec![pattern.to_owned()], Vec::new());
    while let Some(text) = pending.pop() {
        let split = text.split_once('}').and_then(|(head, tail)| Some((head.rsplit_once('{')?, tail)));
        match split.filter(|_| pending.len() + done.len() < 1000 && text.len() < 4096) {
            Some(((head, choices), tail)) => {
                pending.extend(choices.rsplit(',').take(1000).map(|choice| [head, choice, tail].concat()))
            }
            None => done.push(text),
        }
    }
    let mut seen = std::collections::HashSet::new();
    done.retain(|text| seen.insert(text.clone()));
    done
}
