//! The options of `HTTP_GET` and `SSL_GET`.

use std::fmt;
use std::sync::Arc;

use super::Secret;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HttpCheck {
    pub tls: bool,
    pub sni: bool,
    pub verify: bool,
    pub version: HttpVersion,
    /// Whole lines. They often hold a token.
    pub headers: Secret,
    /// Never empty in a check.
    pub urls: Arc<[Url]>,
}

impl HttpCheck {
    pub(super) fn expects(&self) -> String {
        self.urls.iter().map(Url::expects).collect::<Vec<_>>().join("; ")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum HttpVersion {
    #[default]
    V10,
    /// 1.0, with `Connection: close`.
    V10Close,
    V11,
}

impl HttpVersion {
    pub const NAMES: &[(&str, HttpVersion)] =
        &[("1.0", HttpVersion::V10), ("1.0C", HttpVersion::V10Close), ("1.1", HttpVersion::V11)];
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Url {
    pub path: String,
    /// None means 200 to 299.
    pub statuses: Vec<StatusRange>,
    /// The body's MD5, in lower-case hex.
    pub digest: Option<String>,
    pub virtualhost: Option<String>,
    pub headers: Secret,
    pub pattern: Option<Pattern>,
}

impl Url {
    fn status_ranges(&self) -> &[StatusRange] {
        if self.statuses.is_empty() { &[StatusRange::SUCCESS] } else { &self.statuses }
    }

    pub fn accepts_status(&self, status: u16) -> bool {
        self.status_ranges().iter().any(|range| (range.first..=range.last).contains(&status))
    }

    pub fn expected_status(&self) -> String {
        self.status_ranges().iter().map(StatusRange::to_string).collect::<Vec<_>>().join(" ")
    }

    /// The path without its query string, which may hold a token.
    pub fn shown_path(&self) -> String {
        match self.path.split_once('?') {
            Some((path, _query)) => format!("{path}?..."),
            None => self.path.clone(),
        }
    }

    fn expects(&self) -> String {
        let mut text = format!("status {}", self.expected_status());
        if let Some(digest) = &self.digest {
            text += &format!(", digest {digest}");
        }
        if let Some(pattern) = &self.pattern {
            let wanted = if pattern.must_not_match { "no match" } else { "a match" };
            text += &format!(", {wanted} for /{}/", pattern.regex.text());
        }
        format!("{text} from {}", self.shown_path())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StatusRange {
    pub first: u16,
    pub last: u16,
}

impl StatusRange {
    pub const SUCCESS: StatusRange = StatusRange { first: 200, last: 299 };
}

impl fmt::Display for StatusRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last { write!(f, "{}", self.first) } else { write!(f, "{}-{}", self.first, self.last) }
    }
}

/// What a body must hold, or must not.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pub regex: Regex,
    pub must_not_match: bool,
    /// A match must start between these two offsets into the body.
    pub min_offset: u32,
    pub max_offset: Option<u32>,
}

/// A regular expression. It is compiled when it is made, and compared and stored as its text.
#[derive(Clone, Debug)]
pub struct Regex(Arc<regex_lite::Regex>);

impl Regex {
    const MOST_COMPILED_BYTES: usize = 256 * 1024;

    pub fn new(text: &str) -> Result<Regex, regex_lite::Error> {
        let compiled = regex_lite::RegexBuilder::new(text).size_limit(Self::MOST_COMPILED_BYTES).build()?;
        Ok(Regex(Arc::new(compiled)))
    }

    pub fn text(&self) -> &str {
        self.0.as_str()
    }

    pub fn compiled(&self) -> &regex_lite::Regex {
        &self.0
    }
}

impl PartialEq for Regex {
    fn eq(&self, other: &Regex) -> bool {
        self.text() == other.text()
    }
}
