//! Regular expressions, in the syntax of PCRE.

#[cfg_attr(not(feature = "pcre"), path = "lite.rs")]
mod engine;

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RegexOption {
    Caseless,
    DotAll,
    Multiline,
    Extended,
    Ungreedy,
    DuplicateNames,
    NoAutoCapture,
    /// The pattern and the page are UTF-8, and not just bytes.
    Unicode,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RegexSource {
    pub text: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub options: Vec<RegexOption>,
}

/// The engine's own words for why a pattern cannot be compiled, or a search was given up.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct RegexError(String);

/// It is compiled when it is made, and compared and stored as its source.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "RegexSource", into = "RegexSource")]
pub struct Regex {
    source: Arc<RegexSource>,
    compiled: Arc<engine::Compiled>,
}

impl Regex {
    pub fn text(&self) -> &str {
        &self.source.text
    }

    /// The first match that starts at `start` or later. It may look behind that.
    pub fn find_at(&self, bytes: &[u8], start: usize) -> Result<Option<Range<usize>>, RegexError> {
        self.compiled.find_at(bytes, start)
    }
}

impl PartialEq for Regex {
    fn eq(&self, other: &Regex) -> bool {
        self.source == other.source
    }
}

impl TryFrom<RegexSource> for Regex {
    type Error = RegexError;

    fn try_from(source: RegexSource) -> Result<Regex, RegexError> {
        let compiled = engine::Compiled::new(&source)?;
        Ok(Regex { source: Arc::new(source), compiled: Arc::new(compiled) })
    }
}

impl From<Regex> for RegexSource {
    fn from(regex: Regex) -> RegexSource {
        Arc::unwrap_or_clone(regex.source)
    }
}
