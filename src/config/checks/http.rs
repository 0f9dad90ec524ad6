//! The keywords of `HTTP_GET` and `SSL_GET`.

use std::ops::RangeInclusive;

use super::Common;
use crate::config::args::{Args, Parsed};
use crate::config::decode::unescape;
use crate::config::diagnostic::{Problem, error, note, warning};
use crate::config::table::Table;
use crate::config::words::{unquoted, unquoted_regex};
use crate::model::config::{
    HttpCheck, HttpVersion, Method, Pattern, Regex, RegexOption, RegexSource, Secret, StatusRange, Url,
};

const STATUS_CODES: RangeInclusive<u16> = 100..=599;
const DIGEST_DIGITS: usize = 32;
const REGEX_OPTIONS: &[(&str, RegexOption)] = &[
    ("caseless", RegexOption::Caseless),
    ("dotall", RegexOption::DotAll),
    ("multiline", RegexOption::Multiline),
    ("extended", RegexOption::Extended),
    ("ungreedy", RegexOption::Ungreedy),
    ("dupnames", RegexOption::DuplicateNames),
    ("no_auto_capture", RegexOption::NoAutoCapture),
    ("utf", RegexOption::Unicode),
    ("ucp", RegexOption::Unicode),
];
/// These only tune the search, or forbid something in the pattern. They change no verdict.
const IDLE_REGEX_OPTIONS: &[&str] = &[
    "auto_callout",
    "never_backslash_c",
    "never_ucp",
    "never_utf",
    "no_auto_possess",
    "no_dotstar_anchor",
    "no_start_optimize",
    "use_offset_limit",
];

#[derive(Default)]
pub struct HttpDraft {
    check: HttpCheck,
    urls: Vec<Url>,
    method: Option<String>,
}

pub static HTTP: Table<HttpDraft> = Table {
    needless: &[
        ("tls_compliant", "a TLS session is always closed with an alert"),
        ("fast_recovery", "every attempt fetches all the URLs"),
    ],
    ..Table::of(&[
        ("url", |d, a| url(a).map(|v| d.urls.push(v))),
        ("method", |d, a| method(a).map(|v| d.method = Some(v))),
        ("http_protocol", |d, a| a.choice(HttpVersion::NAMES).map(|v| d.check.version = v)),
        ("enable_sni", |d, a| a.flag().map(|v| d.check.sni = v)),
        ("sni_name", |d, a| a.token().map(|v| d.check.sni_name = Some(v.into()))),
        ("tls_verify", |d, a| a.flag().map(|v| d.check.verify = v)),
        ("header", |d, a| header(&mut d.check.headers, a)),
    ])
};

#[derive(Default)]
pub struct UrlDraft {
    url: Url,
    regex: Option<String>,
    regex_options: Vec<RegexOption>,
    must_not_match: bool,
    min_offset: u32,
    max_offset: Option<u32>,
}

pub static URL: Table<UrlDraft> = Table {
    once: "digest",

    needless: &[
        ("tls_compliant", "a TLS session is always closed with an alert"),
        ("regex_stack", "matching needs no stack"),
    ],
    ..Table::of(&[
        ("path", |d, a| a.text().map(|v| d.url.path = v.replace(' ', "%20"))),
        ("method", |d, a| method(a).map(|v| d.url.method = Some(v))),
        ("digest", |d, a| a.value("32 hex digits from genhash", digest).map(|v| d.url.digest = Some(v))),
        ("status_code", |d, a| statuses(&mut d.url.statuses, a)),
        ("virtualhost", |d, a| a.token().map(|v| d.url.virtualhost = Some(v))),
        ("header", |d, a| header(&mut d.url.headers, a)),
        ("regex", |d, a| regex_text(a).map(|v| d.regex = Some(v))),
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
    let mut draft = HttpDraft { check, urls: Vec::new(), method: None };
    common.read_block(args, &mut HTTP.on(&mut draft));
    let HttpDraft { check, mut urls, method } = draft;
    for url in &mut urls {
        url.method = url.method.take().or_else(|| method.clone());
        if url.method() == "HEAD" && (url.digest.is_some() || url.pattern.is_some()) {
            return Err(error("the reply to HEAD has no body for a digest or a regex", "use GET"));
        }
    }
    if !check.tls && (check.sni || check.verify || check.sni_name.is_some()) {
        args.report(warning("enable_sni, sni_name and tls_verify are ignored in HTTP_GET", "use SSL_GET"));
    }
    if urls.is_empty() {
        return Err(warning("this check is ignored, because it has no url block", "add 'url { path / }'"));
    }
    Ok(Method::Http(HttpCheck { urls: urls.into(), ..check }))
}

fn url(args: &mut Args<'_, '_>) -> Parsed<Url> {
    let mut draft = UrlDraft::default();
    args.block(&mut [&mut URL.on(&mut draft)]);
    let UrlDraft { mut url, regex, regex_options: options, must_not_match, mut min_offset, mut max_offset } = draft;
    if url.path.is_empty() {
        return Err(warning("this url is ignored, because it has no path", "add one"));
    }
    if max_offset.take_if(|most| *most < min_offset).is_some() {
        min_offset = 0;
        args.report(warning("both regex offsets are ignored, because the maximum is below the minimum", "correct one"));
    }
    if let Some(text) = regex {
        let regex = compile(text, options)?;
        url.pattern = Some(Pattern { regex, must_not_match, min_offset, max_offset });
    }
    Ok(url)
}

fn method(args: &mut Args<'_, '_>) -> Parsed<String> {
    let is_method = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphabetic());
    args.value("a word such as HEAD", |text| is_method(text).then(|| text.to_ascii_uppercase())).map_err(Problem::fatal)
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

pub(super) fn compile(text: String, options: Vec<RegexOption>) -> Parsed<Regex> {
    let unusable = |cause| error(format!("the regex cannot be used: {cause}"), "correct it");
    Regex::try_from(RegexSource { text, options }).map_err(unusable)
}

fn regex_text(args: &mut Args<'_, '_>) -> Parsed<String> {
    let written = unescape(args.written("a pattern")?);
    let text = unquoted_regex(&written);
    if text != unquoted(&written) {
        args.report(note(
            "a single backslash is kept here, and keepalived would drop it",
            "write two to get the same on both",
        ));
    }
    Ok(text)
}

fn regex_options(draft: &mut UrlDraft, args: &mut Args<'_, '_>) -> Parsed {
    while args.peek().is_some() {
        if IDLE_REGEX_OPTIONS.iter().any(|option| args.has(option)) {
            continue;
        }
        match args.choice(REGEX_OPTIONS) {
            Ok(option) if draft.regex_options.contains(&option) => {}
            Ok(option) => draft.regex_options.push(option),
            Err(problem) => args.report(problem),
        }
    }
    Ok(())
}
