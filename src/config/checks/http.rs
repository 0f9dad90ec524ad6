//! The keywords of `HTTP_GET` and `SSL_GET`.

use std::ops::RangeInclusive;

use super::Common;
use crate::config::args::{Args, Parsed};
use crate::config::decode::unescape;
use crate::config::diagnostic::{error, warning};
use crate::config::table::Table;
use crate::config::words::unquoted_regex;
use crate::model::config::{HttpCheck, HttpVersion, Method, Pattern, Regex, Secret, StatusRange, Url};

const STATUS_CODES: RangeInclusive<u16> = 100..=599;
const DIGEST_DIGITS: usize = 32;
/// Each with its inline flag.
const REGEX_OPTIONS: &[(&str, char)] =
    &[("caseless", 'i'), ("dotall", 's'), ("multiline", 'm'), ("extended", 'x'), ("ungreedy", 'U')];

#[derive(Default)]
pub struct HttpDraft {
    check: HttpCheck,
    urls: Vec<Url>,
}

pub static HTTP: Table<HttpDraft> = Table {
    unsupported: "tls_compliant sni_name",
    needless: &[("fast_recovery", "every attempt fetches all the URLs")],
    ..Table::of(&[
        ("url", |d, a| url(a).map(|v| d.urls.push(v))),
        ("http_protocol", |d, a| a.choice(HttpVersion::NAMES).map(|v| d.check.version = v)),
        ("enable_sni", |d, a| a.flag().map(|v| d.check.sni = v)),
        ("tls_verify", |d, a| a.flag().map(|v| d.check.verify = v)),
        ("header", |d, a| header(&mut d.check.headers, a)),
    ])
};

#[derive(Default)]
pub struct UrlDraft {
    url: Url,
    regex: Option<String>,
    regex_flags: String,
    must_not_match: bool,
    min_offset: u32,
    max_offset: Option<u32>,
}

pub static URL: Table<UrlDraft> = Table {
    once: "digest",
    unsupported: "tls_compliant",
    needless: &[("regex_stack", "matching never backtracks")],
    ..Table::of(&[
        ("path", |d, a| a.text().map(|v| d.url.path = v.replace(' ', "%20"))),
        ("digest", |d, a| a.value("32 hex digits from genhash", digest).map(|v| d.url.digest = Some(v))),
        ("status_code", |d, a| statuses(&mut d.url.statuses, a)),
        ("virtualhost", |d, a| a.token().map(|v| d.url.virtualhost = Some(v))),
        ("header", |d, a| header(&mut d.url.headers, a)),
        ("regex", |d, a| a.written("a pattern").map(|v| d.regex = Some(unquoted_regex(&unescape(v))))),
        ("regex_no_match", |d, a| a.flag().map(|v| d.must_not_match = v)),
        ("regex_options", regex_options),
        ("regex_min_offset", |d, a| a.number(0..=u32::MAX).map(|v| d.min_offset = v)),
        ("regex_max_offset", |d, a| a.number(0..=u32::MAX).map(|v| d.max_offset = Some(v))),
    ])
};

pub(super) fn plain(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    read(HttpCheck::default(), common, args)
}

pub(super) fn over_tls(common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    if !cfg!(feature = "tls") {
        return Err(error(
            "this build has no TLS, so the server would go unchecked",
            "rebuild it with the feature 'tls'",
        ));
    }
    read(HttpCheck { tls: true, ..HttpCheck::default() }, common, args)
}

fn read(check: HttpCheck, common: &mut Common, args: &mut Args<'_, '_>) -> Parsed<Method> {
    let mut draft = HttpDraft { check, urls: Vec::new() };
    common.read_block(args, &mut HTTP.on(&mut draft));
    let HttpDraft { check, urls } = draft;
    if !check.tls && (check.sni || check.verify) {
        args.report(warning("enable_sni and tls_verify are ignored in HTTP_GET", "use SSL_GET"));
    }
    if urls.is_empty() {
        return Err(warning("this check is ignored, because it has no url block", "add 'url { path / }'"));
    }
    Ok(Method::Http(HttpCheck { urls: urls.into(), ..check }))
}

fn url(args: &mut Args<'_, '_>) -> Parsed<Url> {
    let mut draft = UrlDraft::default();
    args.block(&mut [&mut URL.on(&mut draft)]);
    let UrlDraft { mut url, regex, regex_flags, must_not_match, mut min_offset, mut max_offset } = draft;
    if url.path.is_empty() {
        return Err(warning("this url is ignored, because it has no path", "add one"));
    }
    if max_offset.take_if(|most| *most < min_offset).is_some() {
        min_offset = 0;
        args.report(warning("both regex offsets are ignored, because the maximum is below the minimum", "correct one"));
    }
    if let Some(text) = regex {
        match Regex::new(&from_pcre(&text, &regex_flags)) {
            Ok(regex) => url.pattern = Some(Pattern { regex, must_not_match, min_offset, max_offset }),
            Err(cause) => args.report(warning(
                format!("the regex is ignored ({cause})"),
                "correct it, using no look-around or back-references",
            )),
        }
    }
    Ok(url)
}

fn digest(text: &str) -> Option<String> {
    let valid = text.len() == DIGEST_DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    valid.then(|| text.to_ascii_lowercase())
}

fn statuses(into: &mut Vec<StatusRange>, args: &mut Args<'_, '_>) -> Parsed {
    loop {
        let (first, last) = args.pair::<u16>('-', "status codes, or ranges such as 200-299")?;
        let last = last.unwrap_or(first);
        if !STATUS_CODES.contains(&first) || !STATUS_CODES.contains(&last) || last < first {
            return Err(args.invalid(&format!("{first}-{last}"), "status codes from 100 to 599"));
        }
        into.push(StatusRange { first, last });
        if args.peek().is_none() {
            return Ok(());
        }
    }
}

fn header(lines: &mut Secret, args: &mut Args<'_, '_>) -> Parsed {
    let text = args.text().unwrap_or_default();
    match text.split_once(':') {
        Some((name, value)) if is_header_name(name) && args.peek().is_none() => {
            lines.0.extend(format!("{name}: {}\r\n", value.trim()).bytes());
            Ok(())
        }
        _ => Err(warning("this header is ignored", "write it as header \"Name: value\"")),
    }
}

fn is_header_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

fn regex_options(draft: &mut UrlDraft, args: &mut Args<'_, '_>) -> Parsed {
    while args.peek().is_some() {
        match args.choice(REGEX_OPTIONS) {
            Ok(flag) if draft.regex_flags.contains(flag) => {}
            Ok(flag) => draft.regex_flags.push(flag),
            Err(problem) => args.report(problem),
        }
    }
    Ok(())
}

/// Rewrites a PCRE pattern so that it means the same to our engine. `flags` are inline flags, such as `is`.
fn from_pcre(pattern: &str, flags: &str) -> String {
    let mut text = with_literal_braces(pattern);
    // In PCRE, a final `$` also matches before a last newline.
    if let Some(head) = text.strip_suffix('$')
        && !head.ends_with('\\')
        && !flags.contains('m')
    {
        text = format!("{head}\\n?$");
    }
    if flags.is_empty() { text } else { format!("(?{flags}){text}") }
}

/// In PCRE, a `{` that starts no repetition stands for itself, as it often does in JSON.
fn with_literal_braces(pattern: &str) -> String {
    let mut out = String::new();
    let mut escaped = false;
    for (index, c) in pattern.char_indices() {
        if c == '{' && !escaped && !out.ends_with("\\x") && !starts_with_counts(&pattern[index + 1..]) {
            out.push('\\');
        }
        out.push(c);
        escaped = c == '\\' && !escaped;
    }
    out
}

/// Whether `text` goes on as a repetition does after its `{`, as in `2,5}`.
fn starts_with_counts(text: &str) -> bool {
    let after_counts = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',');
    text.starts_with(|c: char| c.is_ascii_digit()) && after_counts.starts_with('}')
}
