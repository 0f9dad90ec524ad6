//! What is wrong with a file, where, and what to do about it.

use std::cmp::Ordering;
use std::fmt;

use super::limits;
use super::redact::{self, shortened};
use super::source::{Position, Source};
use crate::runtime::logger::printable;

const LONGEST_MESSAGE: usize = 500;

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
        match self {
            Level::Note => "note",
            Level::Warning => "warning",
            Level::Error => "error",
        }
    }
}

/// A diagnostic that has no position yet.
#[derive(Debug)]
pub struct Problem {
    level: Level,
    cause: String,
    /// `None` for a bad value, whose cause already says what is needed.
    remedy: Option<String>,
}

pub fn note(cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
    Problem::new(Level::Note, cause, remedy)
}

pub fn warning(cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
    Problem::new(Level::Warning, cause, remedy)
}

pub fn error(cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
    Problem::new(Level::Error, cause, remedy)
}

/// A value that is missing or cannot be read. It is ignored, unless the problem is made [`Problem::fatal`].
pub fn bad_value(cause: String) -> Problem {
    Problem { level: Level::Warning, cause, remedy: None }
}

impl Problem {
    pub fn new(level: Level, cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem { level, cause: cause.into(), remedy: Some(remedy.into()) }
    }

    /// For a value that has no safe default.
    pub fn fatal(self) -> Problem {
        Problem { level: Level::Error, ..self }
    }

    fn message(&self) -> String {
        let ending = match (&self.remedy, self.level) {
            (Some(remedy), _) => remedy,
            (None, Level::Error) => "correct it",
            (None, _) => "it is ignored",
        };
        format!("{}; {ending}", self.cause)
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

struct Finding {
    at: Position,
    problem: Problem,
    in_secret_block: bool,
}

/// The problems found so far.
#[derive(Default)]
pub struct Findings {
    found: Vec<Finding>,
    /// For each level, including those that were not kept.
    counts: [usize; 3],
    /// Set inside a block where any word might be a secret.
    pub secret: bool,
}

impl Findings {
    pub fn add(&mut self, at: Position, problem: Problem) {
        let level = problem.level;
        self.counts[level as usize] += 1;
        let problem = match self.count(level).cmp(&limits::DIAGNOSTICS) {
            Ordering::Less => problem,
            Ordering::Equal => {
                Problem::new(level, format!("further {}s are not shown", level.name()), "correct those above first")
            }
            Ordering::Greater => return,
        };
        self.found.push(Finding { at, problem, in_secret_block: self.secret });
    }

    pub fn count(&self, level: Level) -> usize {
        self.counts[level as usize]
    }

    pub fn is_full(&self, level: Level) -> bool {
        self.count(level) >= limits::DIAGNOSTICS
    }

    pub fn has_errors(&self) -> bool {
        self.count(Level::Error) > 0
    }

    /// In the order of the text.
    pub fn into_diagnostics(mut self, source: &Source) -> Vec<Diagnostic> {
        self.found.sort_by_cached_key(|finding| finding.at.rank());
        self.found.iter().map(|finding| finding.located(source)).collect()
    }
}

impl Finding {
    fn located(&self, source: &Source) -> Diagnostic {
        let origin = source.origin(self.at);
        let line = source.line(self.at);
        Diagnostic {
            level: self.problem.level,
            file: source.file(origin).path.display().to_string(),
            line: origin.line,
            message: shortened(&self.problem.message(), LONGEST_MESSAGE),
            source: if self.in_secret_block { redact::secret_line(line) } else { redact::line(line) },
        }
    }
}
