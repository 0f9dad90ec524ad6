//! Stands in for PCRE2 in a build without the feature `pcre`. It has no look-around or back-references.

use std::ops::Range;

use regex_lite::{Regex, RegexBuilder};

use super::{RegexError, RegexOption, RegexSource};

const MOST_COMPILED_BYTES: usize = 256 * 1024;

#[derive(Debug)]
pub struct Compiled(Regex);

impl Compiled {
    pub fn new(source: &RegexSource) -> Result<Compiled, RegexError> {
        let flag = |option: &RegexOption| match option {
            RegexOption::Caseless => "i",
            RegexOption::DotAll => "s",
            RegexOption::Multiline => "m",
            RegexOption::Extended => "x",
            RegexOption::Ungreedy => "U",
            RegexOption::DuplicateNames | RegexOption::NoAutoCapture | RegexOption::Unicode => "",
        };
        let text = from_pcre(&source.text, &source.options.iter().map(flag).collect::<String>());
        match RegexBuilder::new(&text).size_limit(MOST_COMPILED_BYTES).build() {
            Ok(regex) => Ok(Compiled(regex)),
            Err(error) => Err(RegexError(format!("{error}, in this build without PCRE"))),
        }
    }

    pub fn find_at(&self, bytes: &[u8], start: usize) -> Result<Option<Range<usize>>, RegexError> {
        let text = as_text(bytes);
        let start = (start..=text.len()).find(|&index| text.is_char_boundary(index));
        Ok(start.and_then(|start| self.0.find_at(&text, start)).map(|found| found.range()))
    }
}

/// Rewrites a PCRE pattern so that it means the same to this engine. `flags` are inline flags, such as `is`.
fn from_pcre(pattern: &str, flags: &str) -> String {
    let mut text = with_literal_braces(pattern);
    // In PCRE, a final `$` also matches before a last newline.
    if let Some(head) = text.strip_suffix('$')
        && !head.ends_with('\\')
        && !flags.contains('m')
    {
        text = format!("{head}\\n?$");
    }
    if flags.is_empty() { text } else { format!("(?{flags}){text}") }
}

/// In PCRE, a `{` that starts no repetition stands for itself, as it often does in JSON.
fn with_literal_braces(pattern: &str) -> String {
    let mut out = String::new();
    let mut escaped = false;
    for (index, c) in pattern.char_indices() {
        if c == '{' && !escaped && !out.ends_with("\\x") && !starts_with_counts(&pattern[index + 1..]) {
            out.push('\\');
        }
        out.push(c);
        escaped = c == '\\' && !escaped;
    }
    out
}

/// Whether `text` goes on as a repetition does after its `{`, as in `2,5}`.
fn starts_with_counts(text: &str) -> bool {
    let after_counts = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',');
    text.starts_with(|c: char| c.is_ascii_digit()) && after_counts.starts_with('}')
}

/// Each byte that is not UTF-8 becomes a character of one byte, so that offsets stay true.
fn as_text(bytes: &[u8]) -> String {
    const SUBSTITUTE: char = '\x1a';
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|_| SUBSTITUTE));
    }
    text
}
