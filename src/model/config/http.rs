//! The options of `HTTP_GET` and `SSL_GET`.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::stored::is_default;
use super::{Regex, Secret};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct HttpCheck {
    #[serde(default, skip_serializing_if = "is_default")]
    pub tls: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub sni: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub verify: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub version: HttpVersion,
    /// Whole lines. They often hold a token.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: Secret,
    /// Never empty in a check.
    pub urls: Arc<[Url]>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sni_name: Option<Arc<str>>,
}

impl HttpCheck {
    pub(super) fn expects(&self) -> String {
        self.urls.iter().map(Url::expects).collect::<Vec<_>>().join("; ")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum HttpVersion {
    #[default]
    #[serde(rename = "1.0")]
    V10,
    /// 1.0, with `Connection: close`.
    #[serde(rename = "1.0C")]
    V10Close,
    #[serde(rename = "1.1")]
    V11,
}

impl HttpVersion {
    pub const NAMES: &[(&str, HttpVersion)] =
        &[("1.0", HttpVersion::V10), ("1.0C", HttpVersion::V10Close), ("1.1", HttpVersion::V11)];
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Url {
    pub path: String,
    /// None means 200 to 299.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub statuses: Vec<StatusRange>,
    /// The body's MD5, in lower-case hex.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub virtualhost: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: Secret,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pattern: Option<Pattern>,
    /// `None` means GET.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
}

impl Url {
    pub fn method(&self) -> &str {
        self.method.as_deref().unwrap_or("GET")
    }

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
        match &self.method {
            Some(method) => format!("{text} from {method} {}", self.shown_path()),
            None => format!("{text} from {}", self.shown_path()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pattern {
    pub regex: Regex,
    #[serde(default, skip_serializing_if = "is_default")]
    pub must_not_match: bool,
    /// A match must start between these two offsets into the body.
    #[serde(default, skip_serializing_if = "is_default")]
    pub min_offset: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_offset: Option<u32>,
}
