//! Turns a file, however it was saved, into plain text with `\n` and spaces.

use std::borrow::Cow;

/// Bytes that must reach a value without being interpreted travel in this private-use range: those
/// of a legacy encoding, and the `#` and `!` made by `${_HASH}` and `${_BANG}`.
const ESCAPES: u32 = 0xf700;

const BYTE_ORDER_MARK: char = '\u{feff}';
const ZERO_WIDTH_SPACE: char = '\u{200b}';
const DOS_END_OF_FILE: char = '\u{1a}';
/// What word processors make of `"`.
const LEFT_QUOTE: char = '\u{201c}';
const RIGHT_QUOTE: char = '\u{201d}';
/// In Latin-1 and the Windows code pages.
const LEGACY_NO_BREAK_SPACE: u8 = 0xa0;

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
    let mut bytes = Vec::new();
    for c in text.chars() {
        match escaped_byte(c) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(c.to_string().bytes()),
        }
    }
    bytes
}

pub fn decode(mut bytes: Vec<u8>) -> String {
    if !bytes.iter().all(|byte| matches!(byte, b'\t' | b'\n' | b' '..=b'~')) {
        return decode_any(&bytes);
    }
    for tab in bytes.iter_mut().filter(|byte| **byte == b'\t') {
        *tab = b' ';
    }
    String::from_utf8(bytes).unwrap_or_default()
}

fn decode_any(bytes: &[u8]) -> String {
    // A byte order mark, or else a first character of ASCII with a zero beside it.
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
            BYTE_ORDER_MARK | ZERO_WIDTH_SPACE | DOS_END_OF_FILE => {}
            LEFT_QUOTE | RIGHT_QUOTE => plain.push('"'),
            _ if c.is_whitespace() => plain.push(' '),
            _ => plain.push(c),
        }
    }
    plain
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, _odd_byte) = bytes.as_chunks();
    let units = pairs.iter().map(|&pair| unit(pair));
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (fours, _odd_bytes) = bytes.as_chunks();
    fours.iter().map(|&four| char::from_u32(unit(four)).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn utf8_or_legacy(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|&byte| if byte == LEGACY_NO_BREAK_SPACE { ' ' } else { escape(byte) }));
    }
    text
}
