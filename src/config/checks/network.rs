//! The keywords of the TCP, ping, SMTP, DNS and UDP checks.

use super::{Common, http};
use crate::config::args::{Args, Parsed};
use crate::config::decode::unescape;
use crate::config::diagnostic::{Problem, error};
use crate::config::table::Table;
use crate::config::words::{unquoted_bytes, unquoted_regex};
use crate::model::config::{DnsCheck, MaskedByte, Method, Secret, SmtpCheck, Step, UdpCheck};

/// RFC 1035, section 2.3.4.
const LONGEST_DOMAIN: usize = 253;
const LONGEST_LABEL: usize = 63;

/// Mail servers' log filters know keepalived's checks by this name.
const DEFAULT_HELO: &str = "smtpchecker.keepalived.org";

static NO_KEYWORDS: Table<()> = Table::of(&[]);

/// A step that is left out could make the check pass, so every mistake is an error.
pub static TCP: Table<Vec<Step>> = Table::of(&[
    ("send", |s, a| escaped_text(a).map(|v| s.push(Step::Send(Secret(v))))),
    ("expect", |s, a| escaped_text(a).map(|v| s.push(Step::Expect(v)))),
    ("expect_regex", |s, a| {
        let text = unquoted_regex(&unescape(a.written("a pattern").map_err(Problem::fatal)?));
        http::compile(text, Vec::new()).map(|v| s.push(Step::ExpectRegex(v)))
    }),
]);

fn escaped_text(args: &mut Args<'_, '_>) -> Parsed<Vec<u8>> {
    let bytes = unquoted_bytes(args.written("a text").map_err(Problem::fatal)?);
    if bytes.is_empty() || args.peek().is_some() {
        return Err(error(format!("'{}' needs one text that is not empty", args.keyword()), "put it in double quotes"));
    }
    Ok(bytes)
}

pub struct SmtpDraft {
    check: SmtpCheck,
    hosts: Vec<Common>,
}

pub static SMTP: Table<SmtpDraft> = Table::of(&[
    ("helo_name", |s, a| a.text().map(|v| s.check.helo = v)),
    ("host", |s, a| {
        let mut host = Common::default();
        host.read_block(a, &mut NO_KEYWORDS.on(&mut ()));
        s.hosts.push(host);
        Ok(())
    }),
]);

pub static DNS: Table<DnsCheck> = Table {
    once: "name",
    ..Table::of(&[
        ("type", |d, a| a.choice(DnsCheck::TYPES).map(|v| d.record_type = v)),
        ("name", |d, a| a.value("a domain name", domain).map(|v| d.name = v)),
    ])
};

pub static UDP: Table<UdpCheck> = Table::of(&[
    ("payload", |u, a| hex(a).map(|v| u.payload = Some(v.iter().map(|byte| byte.value).collect()))),
    ("require_reply", |u, a| hex(a).map(|v| u.reply = Some(v))),
    ("min_reply_length", |u, a| a.number(0..=u16::MAX).map(|v| u.min_reply_length = v)),
    ("max_reply_length", |u, a| a.number(0..=u16::MAX).map(|v| u.max_reply_length = Some(v))),
]);

pub(super) fn tcp(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut steps = Vec::new();
    common.read_block(args, &mut TCP.on(&mut steps));
    Ok(if steps.is_empty() { Method::Tcp } else { Method::Dialogue(steps.into()) })
}

pub(super) fn ping(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    common.read_block(args, &mut NO_KEYWORDS.on(&mut ()));
    Ok(Method::Ping)
}

pub(super) fn smtp(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut draft = SmtpDraft { check: SmtpCheck { helo: DEFAULT_HELO.into() }, hosts: Vec::new() };
    common.read_block(args, &mut SMTP.on(&mut draft));
    common.hosts = draft.hosts;
    Ok(Method::Smtp(draft.check))
}

pub(super) fn dns(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut dns = DnsCheck { record_type: DnsCheck::SOA, name: String::new() };
    common.read_block(args, &mut DNS.on(&mut dns));
    Ok(Method::Dns(dns))
}

pub(super) fn udp(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut udp = UdpCheck::default();
    common.read_block(args, &mut UDP.on(&mut udp));
    Ok(Method::Udp(Box::new(udp)))
}

fn domain(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let labels_fit = name.split('.').all(|label| (1..=LONGEST_LABEL).contains(&label.len()));
    let is_root = name.is_empty();
    (is_root || (name.len() <= LONGEST_DOMAIN && labels_fit)).then(|| name.to_owned())
}

/// Pairs of hex digits, where a digit left over at the end of a word is a byte.
fn hex(args: &mut Args<'_, '_>) -> Parsed<Vec<MaskedByte>> {
    let mut bytes = Vec::new();
    while args.peek().is_some() {
        bytes.extend(args.value("hex digits", |text| {
            text.split(' ').flat_map(|word| word.as_bytes().chunks(2)).map(masked_byte).collect::<Option<Vec<_>>>()
        })?);
    }
    Ok(bytes)
}

/// One or two hex digits, where `x` is any digit.
fn masked_byte(digits: &[u8]) -> Option<MaskedByte> {
    let mut byte = MaskedByte { value: 0, mask: 0xff };
    for &digit in digits {
        byte.value <<= 4;
        byte.mask <<= 4;
        if !digit.eq_ignore_ascii_case(&b'x') {
            byte.value |= char::from(digit).to_digit(16)? as u8;
            byte.mask |= 0xf;
        }
    }
    Some(byte)
}
