//! `include` and its stricter variants.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use super::{Expander, Place, Stop, read};
use crate::config::decode::unescape;
use crate::config::diagnostic::{Level, Problem, error};
use crate::config::tree::without_comment;
use crate::config::{limits, wildcard};
use crate::sys::describe;

impl Expander<'_> {
    pub(super) fn include(&mut self, line: &str, place: Place) -> Result<(), Stop> {
        let (keyword, pattern) = without_comment(line).split_once(' ').unwrap_or((line, ""));
        let pattern = unescape(pattern.trim().trim_matches('"'));
        let folder = self.source.file(place.origin).path.parent().unwrap_or(Path::new("")).to_owned();
        let strictness = self.strictness.for_keyword(keyword);
        let choices = alternatives(&pattern);
        let has_braces = choices != [&*pattern];
        let mut paths: Vec<PathBuf> = Vec::new();
        let mut missing = None;
        for choice in &choices {
            let found = wildcard::files(self.machine, &folder, choice);
            if found.is_empty() && !has_wildcard(choice) {
                missing = missing.or(Some(choice));
            }
            paths.extend(found);
        }
        let unmatched = match missing {
            Some(choice) if has_braces && strictness.brace_match => Some((Level::Error, choice.as_str())),
            _ if !paths.is_empty() => None,
            _ if has_wildcard(&pattern) => {
                Some((if strictness.wildcard_match { Level::Error } else { Level::Note }, &*pattern))
            }
            _ if strictness.plain_match && !has_braces => Some((Level::Error, &*pattern)),
            _ => Some((Level::Warning, &*pattern)),
        };
        if let Some((level, name)) = unmatched {
            self.report(
                line,
                place,
                Problem::new(level, format!("no file matches '{name}'"), "create one, or remove this line"),
            );
        }
        for path in paths {
            match read(self.machine, &path) {
                Ok(bytes) => self.included_file(path, bytes, line, place)?,
                Err(cause) => {
                    let too_large = cause.kind() == io::ErrorKind::FileTooLarge;
                    let level = if strictness.needs_readable() || too_large { Level::Error } else { Level::Warning };
                    let cause = format!("cannot read {}: {}", path.display(), describe(&cause));
                    self.report(line, place, Problem::new(level, cause, "make it a readable file"));
                }
            }
        }
        Ok(())
    }

    /// `line` and `place` are those of the `include`.
    fn included_file(&mut self, path: PathBuf, bytes: Vec<u8>, line: &str, place: Place) -> Result<(), Stop> {
        let canonical = self.machine.canonical(&path);
        if self.open_files.contains(&canonical) {
            return self.stop(
                line,
                place,
                error(format!("{} includes itself", path.display()), "break the include loop"),
            );
        }
        if self.source.files.len() >= limits::FILES {
            return self.stop(line, place, error("more than the limit of 50,000 files are included", "merge some"));
        }
        let file = self.source.add_file(self.machine, path);
        self.open_files.push(canonical);
        // An `include_check` holds only to the end of its own file.
        let strictness = self.strictness;
        self.file(file, bytes, place.depth + 1)?;
        self.strictness = strictness;
        self.open_files.pop();
        Ok(())
    }
}

fn has_wildcard(pattern: &str) -> bool {
    pattern.contains(['*', '?', '['])
}

/// Expands `{a,b}` as csh does, innermost first, and drops repeats.
fn alternatives(pattern: &str) -> Vec<String> {
    let mut pending = vec![pattern.to_owned()];
    let mut done = Vec::new();
    while let Some(text) = pending.pop() {
        let has_room = pending.len() + done.len() < limits::ALTERNATIVES && text.len() < libc::PATH_MAX as usize;
        if has_room
            && let Some((opened, tail)) = text.split_once('}')
            && let Some((head, choices)) = opened.rsplit_once('{')
        {
            // Last first, because `pending` is a stack.
            let choices = choices.rsplit(',').take(limits::ALTERNATIVES);
            pending.extend(choices.map(|choice| [head, choice, tail].concat()));
        } else {
            done.push(text);
        }
    }
    let mut seen = HashSet::new();
    done.retain(|text| seen.insert(text.clone()));
    done
}
