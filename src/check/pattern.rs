//! Searches a body for a regular expression as it streams past, through a sliding window.

use crate::model::config::{Pattern, RegexError};

const WINDOW_BYTES: usize = 64 * 1024;
/// A match up to this long, with what it looks ahead at, is found wherever it lies.
const OVERLAP: usize = 16 * 1024;
/// What a later window keeps before the place where its search starts. That also keeps `^` from matching there.
const LOOK_BEHIND: usize = 1024;

pub struct Search {
    pattern: Pattern,
    window: Vec<u8>,
    /// Where in the body the window starts.
    offset: u64,
    /// The search is over once this is anything but `Ok(false)`.
    found: Result<bool, RegexError>,
}

impl Search {
    pub fn new(pattern: &Pattern) -> Search {
        Search { pattern: pattern.clone(), window: Vec::new(), offset: 0, found: Ok(false) }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        if self.found != Ok(false) {
            return;
        }
        self.window.extend_from_slice(bytes);
        if self.window.len() >= WINDOW_BYTES {
            // A match that starts later may owe that to the window's end, so the next window decides.
            let undecided = self.window.len() - OVERLAP;
            self.found = self.first_match().map(|start| start.is_some_and(|start| start < undecided));
            let passed = undecided - LOOK_BEHIND;
            self.window.drain(..passed);
            self.offset += passed as u64;
        }
    }

    pub fn finish(self) -> Result<bool, RegexError> {
        if self.found == Ok(false) { Ok(self.first_match()?.is_some()) } else { self.found }
    }

    /// Where in the window a match within the pattern's offsets starts.
    fn first_match(&self) -> Result<Option<usize>, RegexError> {
        let Pattern { regex, min_offset, max_offset, .. } = &self.pattern;
        let is_allowed = |index: &usize| max_offset.is_none_or(|most| self.offset + *index as u64 <= most.into());
        let searched = if self.offset == 0 { 0 } else { LOOK_BEHIND };
        let start = searched.max(u64::from(*min_offset).saturating_sub(self.offset) as usize);
        if start > self.window.len() || !is_allowed(&start) {
            return Ok(None);
        }
        Ok(regex.find_at(&self.window, start)?.map(|found| found.start).filter(is_allowed))
    }
}
