//! Searches a body for a regular expression as it streams past, through a sliding window.

use crate::model::config::Pattern;

const WINDOW_BYTES: usize = 64 * 1024;
/// A match up to this long is found wherever it lies.
const OVERLAP: usize = 16 * 1024;

#[derive(PartialEq)]
enum Window {
    MoreFollows,
    Last,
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
        if self.window.len() >= WINDOW_BYTES {
            self.look(Window::MoreFollows);
            let passed = self.window.len() - OVERLAP;
            self.window.drain(..passed);
            self.offset += passed as u64;
        }
    }

    pub fn finish(mut self) -> bool {
        self.look(Window::Last);
        self.found
    }

    fn look(&mut self, window: Window) {
        let text = as_text(&self.window);
        let mut earliest = u64::from(self.pattern.min_offset).saturating_sub(self.offset) as usize;
        if self.offset > 0 {
            // Skipping a later window's first byte keeps `^` from matching there.
            earliest = earliest.max(1);
        }
        let Some(start) = (earliest..=text.len()).find(|&index| text.is_char_boundary(index)) else { return };
        let Some(found) = self.pattern.regex.compiled().find_at(&text, start) else { return };
        // A match that touches the window's end may owe that to `$`; the next window decides.
        let certain = window == Window::Last || found.end() < text.len() || found.start() + OVERLAP <= text.len();
        let in_range = self.pattern.max_offset.is_none_or(|most| self.offset + found.start() as u64 <= most.into());
        self.found |= certain && in_range;
    }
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
