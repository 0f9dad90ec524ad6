//! Makes text from a file fit to show: short, printable and without secrets.

use super::decode::unescape;
use super::spelling::distance_within;
use crate::runtime::logger::printable;

pub const HIDDEN: &str = "(hidden)";

/// How many characters are shown of a line, of a word, and of a word that may run into a secret.
const LONGEST_LINE: usize = 160;
const LONGEST_WORD: usize = 60;
const LONGEST_KEYWORD: usize = 12;

const SEPARATORS: [char; 3] = [' ', '{', '='];
const QUOTES: [char; 2] = ['"', '\''];

pub fn shortened(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => printable(&unescape(&text[..end])).into_owned() + "...",
        None => printable(&unescape(text)).into_owned(),
    }
}

pub fn word(text: &str) -> String {
    shortened(text, LONGEST_WORD)
}

/// Only as much of `text` as could be a keyword.
pub fn keyword(text: &str) -> String {
    shortened(keyword_part(text), LONGEST_KEYWORD)
}

/// Whether what follows `word` may be a secret, even if `word` is misspelt.
pub fn introduces_secret(word: &str) -> bool {
    const MOST_SLIPS: usize = 2;
    let word = word.to_ascii_lowercase();
    let hinted = ["pass", "secret", "token", "header", "auth_key", "hex:"].iter().any(|hint| word.contains(hint));
    let resembles = |keyword| distance_within(&word, keyword, MOST_SLIPS).is_some();
    hinted || word == "key" || word == "send" || resembles("auth_pass") || resembles("password")
}

/// The leading part of `word` that could be a keyword, as `auth_pass` is in `auth_pass=...`.
pub fn keyword_part(word: &str) -> &str {
    &word[..word.find(|c: char| !c.is_ascii_alphabetic() && c != '_').unwrap_or(word.len())]
}

/// A line, up to where a secret may start.
pub fn line(text: &str) -> String {
    up_to_secret(text, |_| true)
}

/// A line of a block where any word but the block's own keywords may be a secret.
pub fn secret_line(text: &str) -> String {
    up_to_secret(text, |stem| ["auth_type", "auth_pass", "password", "key"].contains(&stem))
}

/// Comments are dropped with the rest: what `#` cut from a password is still part of it.
fn up_to_secret(line: &str, may_show: fn(&str) -> bool) -> String {
    let line = shortened(line.trim(), LONGEST_LINE);
    let mut shown = String::new();
    for word in line.split_inclusive(SEPARATORS) {
        let stem = keyword_part(word);
        if !may_show(stem) {
            return shown + HIDDEN;
        }
        if introduces_secret(word.trim_end_matches(SEPARATORS)) {
            return format!("{shown}{stem} {HIDDEN}");
        }
        // A quoted command's arguments may be secrets too, and so may a URL's query.
        let opens_quote = word.starts_with(QUOTES) && word.matches(QUOTES).count() == 1;
        if opens_quote || word.contains('?') {
            let before_query = word.split('?').next().unwrap_or_default();
            return format!("{shown}{} ...", before_query.trim_end());
        }
        shown.push_str(word);
    }
    shown
}
