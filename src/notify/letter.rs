//! The text of a mail: one alert, or a digest of several.

use crate::model::config::Mail;
use crate::model::notice::NoticeId;
use crate::runtime::logger::printable;
use crate::sys::clock::{LocalTime, Moment};

/// RFC 2045 allows 76 characters on a line of quoted-printable text.
const BODY_WIDTH: usize = 72;
/// RFC 2047 allows 75 characters in an encoded word, with its delimiters.
const ENCODED_WORD_WIDTH: usize = 48;
/// RFC 5322 allows 998 characters on a line.
const LONGEST_PLAIN_SUBJECT: usize = 899;

pub struct Alert {
    pub id: NoticeId,
    pub subject: String,
    pub cause: String,
    /// In Unix time.
    pub time: u64,
}

/// An RFC 5322 message in 7-bit text, whatever the names in it hold. `alerts` is not empty.
pub fn compose(settings: &Mail, alerts: &[Alert]) -> Vec<u8> {
    let Alert { subject, time, .. } = &alerts[0];
    let subject = match alerts.len() - 1 {
        0 => subject.clone(),
        others => format!("{subject} (and {others} more)"),
    };
    let Moment(nanoseconds) = Moment::now();
    let domain: String = settings.helo.chars().map(|c| quote(c, "<>@[]")).collect();
    let mut lines = vec![
        format!("Date: {}", LocalTime::at(*time).for_mail()),
        format!("From: {}", settings.from),
        format!("To: {}", settings.to.join(",\r\n ")),
        format!("Subject: {}", subject_header(&printable(&subject))),
        format!("Message-ID: <{time}.{nanoseconds}@{domain}>"),
        "Auto-Submitted: auto-generated".into(),
        "MIME-Version: 1.0".into(),
        "Content-Type: text/plain; charset=utf-8".into(),
        "Content-Transfer-Encoding: quoted-printable".into(),
    ];
    for alert in alerts {
        lines.extend([
            String::new(),
            body_line(&printable(&alert.subject)),
            String::new(),
            body_line(&format!("Time: {}", LocalTime::at(alert.time))),
            body_line(&format!("Cause: {}", printable(&alert.cause))),
        ]);
    }
    lines.join("\r\n").into_bytes()
}

/// The subject as it is if that is safe, or else as encoded words (RFC 2047).
fn subject_header(subject: &str) -> String {
    if subject.is_ascii() && subject.len() <= LONGEST_PLAIN_SUBJECT && !subject.contains("=?") {
        return subject.into();
    }
    let words: Vec<String> =
        quote_in_pieces(subject, ENCODED_WORD_WIDTH, " ?_").iter().map(|word| format!("=?utf-8?Q?{word}?=")).collect();
    words.join("\r\n ")
}

/// Quoted-printable text with soft line breaks (RFC 2045).
fn body_line(text: &str) -> String {
    quote_in_pieces(text, BODY_WIDTH, "").join("=\r\n")
}

/// Quoted-printable text, cut between characters into pieces no longer than `width`.
fn quote_in_pieces(text: &str, width: usize, special: &str) -> Vec<String> {
    let mut pieces: Vec<String> = Vec::new();
    for quoted in text.chars().map(|c| quote(c, special)) {
        match pieces.last_mut() {
            Some(piece) if piece.len() + quoted.len() <= width => piece.push_str(&quoted),
            _ => pieces.push(quoted),
        }
    }
    pieces
}

/// One character as quoted-printable text. Those in `special` are escaped even though they are ASCII.
fn quote(c: char, special: &str) -> String {
    if c.is_ascii() && c != '=' && !special.contains(c) {
        return c.into();
    }
    c.to_string().bytes().map(|byte| format!("={byte:02X}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_add_headers_or_leave_seven_bits() {
        let settings = Mail { from: "a@example.org".into(), to: vec!["b@example.org".into()], ..Mail::default() };
        let alert = Alert {
            id: NoticeId(1),
            subject: "Zürich\r\nBcc: c@example.org".into(),
            cause: "x\r\n.\r\n".into(),
            time: 0,
        };
        let text = String::from_utf8(compose(&settings, &[alert])).unwrap();
        assert!(text.is_ascii());
        assert!(text.contains("Subject: =?utf-8?Q?Z=C3=BCrich"), "{text}");
        assert!(text.lines().all(|line| !line.starts_with("Bcc") && line != "."), "{text}");
    }
}
