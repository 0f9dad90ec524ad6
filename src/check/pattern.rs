//! Searches a body for a regular expression as it streams past, through a sliding window.

use crate::model::config::Pattern;

const WINDOW: usize = 64 * 1024;
/// A match up to this long is found wherever it lies.
const OVERLAP: usize = 16 * 1024;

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
        let earliest = u64::from(self.pattern.min_offset).saturating_sub(self.offset).max((self.offset > 0).into());
        let Some(start) =
            (usize::try_from(earliest).unwrap_or(usize::MAX)..=text.len()).find(|&index| text.is_char_boundary(index))
        else {
            return;
        };
        let Some(found) = self.pattern.regex.compiled().find_at(&text, start) else { return };
        // A match that touches the window's end may owe that to `$`; the next window decides.
        let certain = last || found.end() < text.len() || found.start() + OVERLAP <= text.len();
        self.found |=
            certain && self.offset + found.start() as u64 <= self.pattern.max_offset.map_or(u64::MAX, u64::from);
    }
}
