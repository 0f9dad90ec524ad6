//! PCRE2, the library that keepalived uses too.

use std::ops::Range;

use pcre2::bytes::{Regex, RegexBuilder};

use super::{RegexError, RegexOption, RegexSource};

/// PCRE backtracks, so a search gets this many steps from one place in the page, and this many kB.
const LIMITS: &str = "(*LIMIT_MATCH=1000000)(*LIMIT_HEAP=32768)";

#[derive(Debug)]
pub struct Compiled(Regex);

impl Compiled {
    pub fn new(source: &RegexSource) -> Result<Compiled, RegexError> {
        let mut builder = RegexBuilder::new();
        let mut inline = String::new();
        for option in &source.options {
            match option {
                RegexOption::Caseless => _ = builder.caseless(true),
                RegexOption::DotAll => _ = builder.dotall(true),
                RegexOption::Multiline => _ = builder.multi_line(true),
                RegexOption::Extended => _ = builder.extended(true),
                RegexOption::Unicode => _ = builder.ucp(true),
                RegexOption::Ungreedy => inline += "(?U)",
                RegexOption::DuplicateNames => inline += "(?J)",
                RegexOption::NoAutoCapture => inline += "(?n)",
            }
        }
        builder.build(&format!("{LIMITS}{inline}{}", source.text)).map(Compiled).map_err(cause)
    }

    pub fn find_at(&self, bytes: &[u8], start: usize) -> Result<Option<Range<usize>>, RegexError> {
        // What backtracking has allocated is freed with this. The crate's own would be kept.
        let mut scratch = self.0.capture_locations();
        let found = self.0.captures_read_at(&mut scratch, bytes, start).map_err(cause)?;
        Ok(found.map(|found| found.start()..found.end()))
    }
}

/// The text starts with an offset, which counts what has been put before the pattern.
fn cause(error: pcre2::Error) -> RegexError {
    let text = error.to_string();
    RegexError(text.splitn(3, ": ").last().unwrap_or_default().to_owned())
}
