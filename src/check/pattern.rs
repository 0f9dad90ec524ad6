//! Searches a body for a regular expression as it streams past, through a sliding window.

use std::sync::Arc;

use regex_lite::{Regex, RegexBuilder};

const WINDOW: usize = 64 * 1024;
/// A match up to this long is found wherever it lies.
const OVERLAP: usize = 16 * 1024;

#[derive(Clone, Debug)]
pub struct Pattern {
    regex: Arc<Regex>,
    /// A match must start between these offsets into the body.
    starts: (u64, u64),
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Pattern) -> bool {
        (self.regex.as_str(), self.starts) == (other.regex.as_str(), other.starts)
    }
}

impl Pattern {
    /// `flags` are inline flags, such as `is`.
    pub fn new(text: &str, flags: &str, starts: (u64, u64)) -> Result<Pattern, String> {
        let text = &*with_literal_braces(text);
        // In PCRE, a final `$` also matches before a last newline.
        let anchored = text.strip_suffix('$').filter(|head| !head.ends_with('\\') && !flags.contains('m'));
        let text = anchored.map_or(text.to_owned(), |head| format!("{head}\\n?$"));
        let whole = if flags.is_empty() { text } else { format!("(?{flags}){text}") };
        let regex = RegexBuilder::new(&whole).size_limit(1 << 18).build().map_err(|error| error.to_string())?;
        Ok(Pattern { regex: Arc::new(regex), starts })
    }

    pub fn text(&self) -> &str {
        self.regex.as_str()
    }
}

/// In PCRE, a `{` that starts no repetition stands for itself, as it often does in JSON.
fn with_literal_braces(pattern: &str) -> String {
    let (mut out, mut escaped) = (String::new(), false);
    for (index, c) in pattern.char_indices() {
        let counts = || pattern[index + 1..].trim_start_matches(|c: char| c.is_ascii_digit() || c == ',');
        let repeats = || pattern[index + 1..].starts_with(|c: char| c.is_ascii_digit()) && counts().starts_with('}');
        out.extend(
            (c == '{' && !escaped && !out.ends_with("\\x") && !repeats()).then_some('\\').into_iter().chain([c]),
        );
        escaped = c == '\\' && !escaped;
    }
    out
}

pub struct Search {
    pattern: Pattern,
    window: Vec<u8>,
    /// Where in the body the window starts.
    offset: u64,
    found: bool,
}

impl Search {
    pub fn new(pattern: &Pattern) -> Search {
        Search { pattern: pattern.clone(), window: Vec::new(), offset: 0, found: false }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        if self.found {
            return;
        }
        self.window.extend_from_slice(bytes);
        if self.window.len() >= WINDOW {
            self.look(false);
            let passed = self.window.len() - OVERLAP;
            self.window.drain(..passed);
            self.offset += passed as u64;
        }
    }

    pub fn finish(mut self) -> bool {
        self.look(true);
        self.found
    }

    fn look(&mut self, last: bool) {
        // Each byte that is not UTF-8 becomes one character, so that offsets stay true.
        let mut text = String::with_capacity(self.window.len());
        for chunk in self.window.utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().map(|_| '\x1a'));
        }
        // Skipping a later window's first byte keeps `^` from matching there.
        let earliest = self.pattern.starts.0.saturating_sub(self.offset).max((self.offset > 0).into());
        let Some(start) =
            (usize::try_from(earliest).unwrap_or(usize::MAX)..=text.len()).find(|&index| text.is_char_boundary(index))
        else {
            return;
        };
        let Some(found) = self.pattern.regex.find_at(&text, start) else { return };
        // A match that touches the window's end may owe that to `$`; the next window decides.
        let certain = last || found.end() < text.len() || found.start() + OVERLAP <= text.len();
        self.found |= certain && self.offset + found.start() as u64 <= self.pattern.starts.1;
    }
}
