//! Turns a file, however it was saved, into plain text with `\n` and spaces.

use std::borrow::Cow;

/// Bytes that must reach a value without being interpreted travel in this private-use range: those
/// of a legacy encoding, and the `#` and `!` made by `${_HASH}` and `${_BANG}`.
const ESCAPES: u32 = 0xf700;

pub fn escape(byte: u8) -> char {
    char::from_u32(ESCAPES + u32::from(byte)).unwrap_or(char::REPLACEMENT_CHARACTER)
}

fn escaped_byte(c: char) -> Option<u8> {
    u8::try_from(u32::from(c).checked_sub(ESCAPES)?).ok()
}

/// `text` with escaped bytes read as Latin-1.
pub fn unescape(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return text.into();
    }
    text.chars().map(|c| escaped_byte(c).map_or(c, char::from)).collect()
}

/// The bytes that `text` had in the file, which is what a peer uses as its password.
pub fn original_bytes(text: &str) -> Vec<u8> {
    text.chars().flat_map(|c| escaped_byte(c).map_or_else(|| c.to_string().into_bytes(), |byte| vec![byte])).collect()
}

pub fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8_or_legacy(bytes),
    };
    let mut plain = String::with_capacity(text.len());
    let mut characters = text.chars().peekable();
    let has_newlines = text.contains('\n');
    while let Some(c) = characters.next() {
        match c {
            '\n' | ' '..='~' => plain.push(c),
            '\r' if matches!(characters.peek(), Some('\n' | '\r')) && has_newlines => {}
            '\r' => plain.push('\n'),
            '\u{feff}' | '\u{200b}' | '\u{1a}' => {}
            '\u{201c}' | '\u{201d}' => plain.push('"'),
            _ if c.is_whitespace() => plain.push(' '),
            _ => plain.push(c),
        }
    }
    plain
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks().0.iter().map(|&pair| unit(pair));
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    bytes.as_chunks().0.iter().map(|&four| char::from_u32(unit(four)).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn utf8_or_legacy(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        // 0xa0 is the no-break space of Latin-1 and of the Windows code pages.
        text.extend(chunk.invalid().iter().map(|&byte| if byte == 0xa0 { ' ' } else { escape(byte) }));
    }
    text
}
