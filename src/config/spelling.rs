//! Guesses what a misspelt word was meant to be.

/// The most slips that a suggestion may need. A short word is allowed fewer.
const MOST_SLIPS: usize = 3;
const LETTERS_PER_SLIP: usize = 3;
/// A word this long that is the end of a name has lost its start, as `bal_defs` has.
const SHORTEST_ENDING: usize = 6;
/// A lost start counts as this many slips, however long it was.
const LOST_START_SLIPS: usize = 2;

/// The candidate that `word` is most likely a misspelling of; the first, if several are as likely.
pub fn nearest<T: AsRef<str>>(word: &str, candidates: impl Iterator<Item = T>) -> Option<T> {
    let word = word.to_ascii_lowercase();
    let allowed = (word.len() / LETTERS_PER_SLIP).clamp(1, MOST_SLIPS);
    let scored = candidates.filter_map(|name| Some((slips(&word, name.as_ref(), allowed)?, name)));
    scored.min_by_key(|(slips, _)| *slips).map(|(_, name)| name)
}

fn slips(word: &str, name: &str, allowed: usize) -> Option<usize> {
    let name = name.to_ascii_lowercase();
    match name.strip_suffix(word) {
        Some(start) if word.len() >= SHORTEST_ENDING => Some(start.len().min(LOST_START_SLIPS)),
        _ => distance_within(word, &name, allowed),
    }
}

/// The insertions, deletions, changes and swaps of bytes between two words, if there are at most `most`.
pub fn distance_within(a: &str, b: &str, most: usize) -> Option<usize> {
    // This also spares comparing a huge word.
    if a.len().abs_diff(b.len()) > most {
        return None;
    }
    let bytes = |word: &str| word.bytes().map(char::from).collect::<String>();
    Some(strsim::osa_distance(&bytes(a), &bytes(b))).filter(|distance| *distance <= most)
}
