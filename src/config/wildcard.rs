//! Finds the files that a glob(7) pattern names.
//!
//! The glob crate matches the names, but does not walk the folders: its walk would bypass the
//! [`Machine`], and panics on a name that is not UTF-8.

use std::path::{Path, PathBuf};

use super::machine::Machine;

const CLASSES: &[(&str, &str)] = &[
    ("[:alnum:]", "0-9A-Za-z"),
    ("[:alpha:]", "A-Za-z"),
    ("[:blank:]", " \t"),
    ("[:cntrl:]", "\0-\x1f\x7f"),
    ("[:digit:]", "0-9"),
    ("[:graph:]", "\"-~!"),
    ("[:lower:]", "a-z"),
    ("[:print:]", " -~"),
    ("[:punct:]", "\"-/!:-@[-`{-~"),
    ("[:space:]", " \t-\r"),
    ("[:upper:]", "A-Z"),
    ("[:xdigit:]", "0-9A-Fa-f"),
];

/// The matching files, sorted by their bytes. A relative pattern starts from `folder`, whose own
/// name is never a pattern.
pub fn files(machine: &dyn Machine, folder: &Path, pattern: &str) -> Vec<PathBuf> {
    if pattern.is_empty() || pattern.len() >= libc::PATH_MAX as usize {
        return Vec::new();
    }
    let start = if pattern.starts_with('/') { Path::new("/") } else { folder };
    let mut paths = vec![start.to_owned()];
    for part in pattern.split('/') {
        match Part::parse(part) {
            Part::Name(name) => {
                for path in &mut paths {
                    path.push(&name);
                }
            }
            Part::Wildcard(pattern) => paths = paths.iter().flat_map(|path| entries(machine, path, &pattern)).collect(),
        }
    }
    paths.retain(|path| machine.is_includable(path));
    paths.sort_unstable_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    paths
}

fn entries(machine: &dyn Machine, folder: &Path, pattern: &glob::Pattern) -> Vec<PathBuf> {
    let wants_hidden = pattern.as_str().starts_with('.');
    let mut names = machine.list(if folder.as_os_str().is_empty() { Path::new(".") } else { folder });
    names.retain(|name| {
        let name = name.to_string_lossy();
        (wants_hidden || !name.starts_with('.')) && pattern.matches(&name)
    });
    names.iter().map(|name| folder.join(name)).collect()
}

/// What stands between two slashes.
enum Part {
    Name(String),
    Wildcard(glob::Pattern),
}

impl Part {
    /// Translates to the crate's syntax, which lacks backslashes, `[^` and classes, gives `**` a
    /// meaning, and refuses a `[` that is never closed.
    fn parse(mut rest: &str) -> Part {
        let mut literal = String::new();
        let mut translated = String::new();
        let mut is_wild = false;
        while let Some(mut c) = take_char(&mut rest) {
            if c == '*' || c == '?' {
                if c == '?' || !translated.ends_with('*') {
                    translated.push(c);
                }
                is_wild = true;
            } else if c == '['
                && let Some((set, after)) = bracket(rest)
            {
                translated.push_str(&set);
                rest = after;
                is_wild = true;
            } else {
                if c == '\\' {
                    c = take_char(&mut rest).unwrap_or(c);
                }
                literal.push(c);
                translated.push_str(&glob::Pattern::escape(&c.to_string()));
            }
        }
        match glob::Pattern::new(&translated) {
            Ok(pattern) if is_wild => Part::Wildcard(pattern),
            _ => Part::Name(literal),
        }
    }
}

fn take_char(text: &mut &str) -> Option<char> {
    let c = text.chars().next()?;
    *text = &text[c.len_utf8()..];
    Some(c)
}

/// Translates the set that `text` continues after its `[`, and gives what follows the set.
fn bracket(text: &str) -> Option<(String, &str)> {
    let (opening, mut rest) = match text.strip_prefix(['!', '^']) {
        Some(rest) => ("[!", rest),
        None => ("[", text),
    };
    let mut members = String::new();
    loop {
        if let Some((name, ranges)) = CLASSES.iter().find(|(name, _)| rest.starts_with(name)) {
            members.push_str(ranges);
            rest = &rest[name.len()..];
            continue;
        }
        match take_char(&mut rest)? {
            // A `]` that comes first is a member.
            ']' if !members.is_empty() => return Some((format!("{opening}{members}]"), rest)),
            c => members.push(c),
        }
    }
}
