//! The expanded text, and where each of its lines came from.

use std::path::{Path, PathBuf};

use super::machine::Machine;

/// Stands before a line that the preprocessor has used up. The tree takes such a line for a comment,
/// and a diagnostic can still show it.
const QUOTE_MARK: &str = "#!";
/// More of a quoted line than any diagnostic shows.
const MOST_QUOTED_CHARS: usize = 1000;

/// One of the expanded lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    index: u32,
}

impl Position {
    /// An empty first line, which stands for the main file.
    pub const WHOLE_FILE: Position = Position { index: 0 };

    pub fn rank(self) -> usize {
        self.index as usize
    }
}

/// A line of one of the files.
#[derive(Clone, Copy)]
pub struct Origin {
    /// An index into [`Source::files`].
    pub file: u32,
    pub line: u32,
}

pub struct File {
    pub path: PathBuf,
    /// Absolute. Relative paths in the file start from here.
    pub folder: PathBuf,
}

struct Line {
    /// An offset into [`Source::text`].
    start: u32,
    origin: Origin,
}

#[derive(Default)]
pub struct Source {
    pub text: String,
    lines: Vec<Line>,
    pub files: Vec<File>,
    /// See `Sources::is_blank`.
    pub is_blank: bool,
    /// The last file read has no final newline.
    pub unterminated: bool,
    /// Expansion stopped at an error.
    pub abandoned: bool,
}

impl Source {
    pub const MAIN_FILE: u32 = 0;

    pub fn new(machine: &dyn Machine, path: &Path) -> Source {
        let mut source = Source::default();
        let file = source.add_file(machine, path.to_owned());
        source.push("", Origin { file, line: 0 });
        source
    }

    /// Returns the file's index.
    pub fn add_file(&mut self, machine: &dyn Machine, path: PathBuf) -> u32 {
        self.files.push(File { folder: machine.folder_of(&path), path });
        self.files.len() as u32 - 1
    }

    /// Makes room for the lines of `text`. Growing a large buffer has the kernel map all its pages again.
    pub fn reserve_for(&mut self, text: &str) {
        const USUAL_LINE_BYTES: usize = 12;
        self.text.reserve(text.len() + 1);
        self.lines.reserve(text.len() / USUAL_LINE_BYTES);
    }

    pub fn push(&mut self, line: &str, origin: Origin) -> Position {
        debug_assert!(!line.contains('\n'), "{line:?} would be several lines in the expanded text");
        let at = Position { index: self.lines.len() as u32 };
        self.lines.push(Line { start: self.text.len() as u32, origin });
        self.text.push_str(line);
        self.text.push('\n');
        at
    }

    /// Keeps the start of `text` only so that a diagnostic can show it.
    pub fn quote(&mut self, text: &str, origin: Origin) -> Position {
        let first_line = text.chars().take_while(|c| *c != '\n').take(MOST_QUOTED_CHARS);
        self.push(&QUOTE_MARK.chars().chain(first_line).collect::<String>(), origin)
    }

    /// Each line with its position. Only this module makes positions, so each is of a line that exists.
    pub fn lines_from(&self, first: Position) -> impl Iterator<Item = (Position, &str)> {
        (first.index..self.lines.len() as u32).map(|index| Position { index }).map(|at| (at, self.stored_line(at)))
    }

    fn stored_line(&self, at: Position) -> &str {
        let index = at.index as usize;
        let start = self.lines[index].start as usize;
        let next_start = self.lines.get(index + 1).map_or(self.text.len(), |next| next.start as usize);
        &self.text[start..next_start - 1]
    }

    /// The line as a diagnostic shows it.
    pub fn line(&self, at: Position) -> &str {
        let line = self.stored_line(at);
        line.strip_prefix(QUOTE_MARK).unwrap_or(line)
    }

    pub fn origin(&self, at: Position) -> Origin {
        self.lines[at.index as usize].origin
    }

    pub fn file(&self, origin: Origin) -> &File {
        &self.files[origin.file as usize]
    }

    /// The folder against which a relative path on this line is resolved.
    pub fn folder(&self, at: Position) -> &Path {
        &self.file(self.origin(at)).folder
    }
}
