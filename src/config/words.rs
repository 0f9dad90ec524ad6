//! Quotes and escapes. keepalived reads a command twice: as one value, and then as a program and its arguments.

use super::decode::{escape, original_bytes};

/// `&` and `>` are common inside plain arguments, so an operator must open a word or be one of the second list.
const OPENING_OPERATORS: &[&str] = &["|", "&", ";", "<", ">", "2>", "1>"];
const GLUED_OPERATORS: &[&str] = &["; ", "| ", "&&", "||", "|grep", ">/"];
const SUBSTITUTIONS: &[&str] = &["`", "$("];

pub struct Split {
    pub words: Vec<String>,
    pub needs_shell: bool,
}

/// The first reading: quotes go, and each escape becomes its character.
pub fn unquoted(written: &str) -> String {
    unquote(written, &mut |text, rest| text.extend(take_escape(rest)))
}

/// The same for what goes on the wire, where an escape gives one byte.
pub fn unquoted_bytes(written: &str) -> Vec<u8> {
    let as_byte = |c: char| u8::try_from(c).map_or(c, escape);
    original_bytes(&unquote(written, &mut |text, rest| text.extend(take_escape(rest).map(as_byte))))
}

/// The same for a regex. Only the escapes that this reading needs are replaced, so `\d` and `\\d` are both a digit.
pub fn unquoted_regex(written: &str) -> String {
    unquote(written, &mut |text, rest| {
        if rest.starts_with(['\\', '"', '\'', ' ', 'a', 'f', 'n', 'r', 't']) || hexadecimal_digits(rest) > 0 {
            text.extend(take_escape(rest));
        } else {
            text.push('\\');
        }
    })
}

/// `escape` is called after each backslash, with the text so far and the rest. A quote that is never closed is
/// an ordinary character.
fn unquote(written: &str, escape: &mut dyn FnMut(&mut String, &mut &str)) -> String {
    let mut text = String::new();
    let mut quote = None;
    let mut rest = written;
    while let Some(c) = rest.chars().next() {
        rest = &rest[c.len_utf8()..];
        match c {
            _ if quote == Some(c) => quote = None,
            '"' if quote.is_none() => quote = Some(c),
            '\'' if quote.is_none() && rest.contains(c) => quote = Some(c),
            '\\' => escape(&mut text, &mut rest),
            _ => text.push(c),
        }
    }
    text
}

/// The second reading: splits at spaces outside quotes.
pub fn split(line: &str) -> Split {
    let mut words = Vec::new();
    let mut needs_shell = false;
    let mut word: Option<String> = None;
    let mut quote = None;
    let mut rest = line;
    while let Some(c) = rest.chars().next() {
        let at_one_of = |marks: &[&str]| marks.iter().any(|mark| rest.starts_with(mark));
        let operators = if word.is_some() { GLUED_OPERATORS } else { OPENING_OPERATORS };
        needs_shell |= quote.is_none() && at_one_of(operators);
        needs_shell |= quote != Some('\'') && at_one_of(SUBSTITUTIONS);
        rest = &rest[c.len_utf8()..];
        match c {
            ' ' if quote.is_none() => words.extend(word.take()),
            _ if quote == Some(c) => quote = None,
            '\'' | '"' if quote.is_none() => {
                quote = Some(c);
                // A pair of quotes is a word even with nothing inside.
                word.get_or_insert_default();
            }
            '\\' if quote != Some('\'') => word.get_or_insert_default().extend(take_escape(&mut rest)),
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    // What follows an option such as `-c` is code for that program, and a shell must not expand it first.
    let is_code = |pair: &[String]| {
        pair[0].starts_with('-')
            && pair[0].ends_with('c')
            && line.contains(&format!("{} \"", pair[0]))
            && pair[1].contains(['$', '`'])
    };
    Split { needs_shell: needs_shell && !words.windows(2).any(is_code), words }
}

/// Takes what follows a backslash, and gives the character that it means.
fn take_escape(rest: &mut &str) -> Option<char> {
    let octal_digits = rest.chars().take(3).take_while(|c| c.is_digit(8)).count();
    if let Some(c) = take_code(rest, octal_digits, 8) {
        return Some(c);
    }
    let digits = hexadecimal_digits(rest);
    let c = rest.chars().next()?;
    *rest = &rest[c.len_utf8()..];
    Some(match c {
        'x' => take_code(rest, digits, 16).unwrap_or(c),
        'c' => take_control(rest).unwrap_or(c),
        'a' => '\x07',
        'b' => '\x08',
        'E' => '\x1b',
        'f' => '\x0c',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'v' => '\x0b',
        _ => c,
    })
}

/// How many follow an `x` at the start of `text`, up to two.
fn hexadecimal_digits(text: &str) -> usize {
    text.strip_prefix('x').map_or(0, |rest| rest.bytes().take(2).take_while(u8::is_ascii_hexdigit).count())
}

/// Takes a letter, and gives the control character that is typed with it.
fn take_control(rest: &mut &str) -> Option<char> {
    const CONTROL_BITS: u8 = 0x1f;
    let letter = rest.bytes().next().filter(u8::is_ascii)?;
    *rest = &rest[1..];
    Some((letter & CONTROL_BITS).into())
}

/// Takes `digits` digits, if they are the code of a byte.
fn take_code(rest: &mut &str, digits: usize, radix: u32) -> Option<char> {
    let (code, after) = rest.split_at_checked(digits)?;
    let byte = u8::from_str_radix(code, radix).ok()?;
    *rest = after;
    Some(byte.into())
}
