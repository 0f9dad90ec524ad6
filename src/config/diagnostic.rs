//! What is wrong with a file, where, and what to do about it.

use std::fmt;

use super::decode::unescape;
use super::limits;
use super::source::{Position, Source};
use super::spelling::distance_within;
use crate::runtime::logger::printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Understood, but obsolete or worth knowing.
    Note,
    /// Ignored, or replaced by a default.
    Warning,
    /// No safe meaning.
    Error,
}

impl Level {
    pub fn name(self) -> &'static str {
        ["note", "warning", "error"][self as usize]
    }
}

/// A diagnostic that has no position yet. The message ends with the remedy.
#[derive(Debug)]
pub struct Problem {
    pub level: Level,
    pub message: String,
}

pub fn note(message: impl Into<String>) -> Problem {
    Problem { level: Level::Note, message: message.into() }
}

pub fn warning(message: impl Into<String>) -> Problem {
    Problem { level: Level::Warning, message: message.into() }
}

pub fn error(message: impl Into<String>) -> Problem {
    Problem { level: Level::Error, message: message.into() }
}

impl Problem {
    pub fn new(level: Level, message: impl Into<String>) -> Problem {
        Problem { level, message: message.into() }
    }

    /// For a value that has no safe default.
    pub fn fatal(self) -> Problem {
        error(self.message.replace("; it is ignored", "; correct it"))
    }
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub level: Level,
    pub file: String,
    /// 0 where the whole file is meant.
    pub line: u32,
    pub message: String,
    /// The line's text, with secrets hidden.
    pub source: String,
}

impl Diagnostic {
    pub fn place(&self) -> String {
        if self.line == 0 { printable(&self.file).into() } else { format!("{}:{}", printable(&self.file), self.line) }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}: {}", self.place(), self.level.name(), self.message)?;
        if self.source.is_empty() { Ok(()) } else { write!(f, "\n    {}", self.source) }
    }
}

#[derive(Default)]
pub struct Findings {
    found: Vec<(Position, Problem, bool)>,
    counts: [usize; 3],
    /// Set inside a block where any word might be a secret.
    pub secret: bool,
}

impl Findings {
    pub fn add(&mut self, at: Position, mut problem: Problem) {
        let count = &mut self.counts[problem.level as usize];
        *count += 1;
        if *count == limits::DIAGNOSTICS {
            problem.message = format!("further {}s are not shown; correct those above first", problem.level.name());
        }
        if *count <= limits::DIAGNOSTICS {
            self.found.push((at, problem, self.secret));
        }
    }

    pub fn is_full(&self, level: Level) -> bool {
        self.counts[level as usize] >= limits::DIAGNOSTICS
    }

    pub fn has_errors(&self) -> bool {
        self.counts[Level::Error as usize] > 0
    }

    pub fn into_diagnostics(mut self, source: &Source) -> Vec<Diagnostic> {
        let locate = |(at, problem, secret): (Position, Problem, bool)| {
            let origin = source.origin(at);
            let (file, line) = (&source.file(origin).path, origin.line);
            let (file, message) = (file.display().to_string(), shortened(&problem.message, 500));
            Diagnostic { level: problem.level, file, line, message, source: redacted(source.line(at), secret) }
        };
        self.found.sort_by_key(|(at, ..)| *at);
        self.found.into_iter().map(locate).collect()
    }
}

pub fn shortened(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => printable(&unescape(&text[..end])).into_owned() + "...",
        None => printable(&unescape(text)).into_owned(),
    }
}

/// Whether what follows `word` may be a secret, even if `word` is misspelt.
pub fn introduces_secret(word: &str) -> bool {
    let word = word.to_ascii_lowercase();
    let hinted = ["pass", "secret", "token", "header", "auth_key"].iter().any(|hint| word.contains(hint));
    hinted
        || word == "key"
        || ["auth_pass", "password"].iter().any(|keyword| distance_within(&word, keyword, 2).is_some())
}

/// The leading part of `word` that could be a keyword, as `auth_pass` is in `auth_pass=...`.
pub fn keyword_part(word: &str) -> &str {
    &word[..word.find(|c: char| !c.is_ascii_alphabetic() && c != '_').unwrap_or(word.len())]
}

/// Comments are dropped with the rest: what `#` cut from a password is still part of it.
fn redacted(line: &str, secret_block: bool) -> String {
    let line = shortened(line.trim(), 160);
    let mut shown = String::new();
    for word in line.split_inclusive([' ', '{', '=']) {
        let stem = keyword_part(word);
        if secret_block && !["auth_type", "auth_pass", "password"].contains(&stem) {
            return shown + "(hidden)";
        }
        if introduces_secret(word.trim_end_matches([' ', '{', '='])) {
            return format!("{shown}{stem} (hidden)");
        }
        // So may a quoted command's arguments be, and a URL's query.
        if word.contains('?') || (word.starts_with(['"', '\'']) && word.matches(['"', '\'']).count() == 1) {
            return format!("{shown}{} ...", word.split('?').next().unwrap_or_default().trim_end());
        }
        shown.push_str(word);
    }
    shown
}
