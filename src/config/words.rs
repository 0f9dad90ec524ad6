//! Splits a command line into arguments, and tells whether it is meant for a shell.

/// `&` and `>` are common inside plain arguments, so an operator must open a word or be one of the second list.
const OPENING_OPERATORS: &[&str] = &["|", "&", ";", "<", ">", "2>", "1>"];
const GLUED_OPERATORS: &[&str] = &["; ", "| ", "&&", "||", "|grep", ">/"];
const SUBSTITUTIONS: &[&str] = &["`", "$("];

pub struct Split {
    pub words: Vec<String>,
    pub needs_shell: bool,
}

/// Splits at spaces outside quotes.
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
            '\\' => word.get_or_insert_default().extend(take_escape(&mut rest)),
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    Split { words, needs_shell }
}

/// Takes what follows a backslash, and gives the character that it means.
fn take_escape(rest: &mut &str) -> Option<char> {
    let octal_digits = rest.chars().take(3).take_while(|c| c.is_digit(8)).count();
    if let Some(c) = take_code(rest, octal_digits, 8) {
        return Some(c);
    }
    let c = rest.chars().next()?;
    *rest = &rest[c.len_utf8()..];
    Some(match c {
        'x' => take_code(rest, 2, 16).unwrap_or(c),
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

/// Takes `digits` digits, if they are the code of a byte.
fn take_code(rest: &mut &str, digits: usize, radix: u32) -> Option<char> {
    let (code, after) = rest.split_at_checked(digits)?;
    let byte = u8::from_str_radix(code, radix).ok()?;
    *rest = after;
    Some(byte.into())
}
