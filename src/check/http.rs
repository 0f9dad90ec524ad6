//! `HTTP_GET` and `SSL_GET`: each URL in turn has the right status, digest and content.

use std::sync::Arc;
use std::time::Duration;

use super::exchange::{Exchange, HttpVersion, request};
use super::options::Configured;
use super::outcome::{Failure, Outcome, Pass};
use super::pattern::{Pattern, Search};
use super::{Attempt, Defaults, Method, Probe, Started, tls};
use crate::config::args::{Args, Parsed};
use crate::config::diagnostic::{error, warning};
use crate::config::resources::pair;
use crate::config::table::Table;
use crate::model::config::Secret;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Http {
    pub tls: bool,
    pub sni: bool,
    pub verify: bool,
    pub version: HttpVersion,
    /// Whole lines. They often hold a token.
    pub headers: Secret,
    pub urls: Arc<Vec<Url>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Url {
    pub path: String,
    /// Ranges; none means 200 to 299.
    statuses: Vec<(u16, u16)>,
    digest: Option<String>,
    virtualhost: Option<String>,
    headers: Secret,
    pattern: Option<Pattern>,
    must_not_match: bool,
}

#[derive(Default)]
pub struct UrlDraft {
    url: Url,
    regex: Option<String>,
    flags: String,
    earliest: u32,
    latest: Option<u32>,
}

impl Configured for Http {
    const KEYWORDS: &'static Table<Http> = &Table {
        unsupported: "tls_compliant",
        needless: &[("fast_recovery", "every attempt fetches all the URLs")],
        ..Table::of(&[
            ("url", |h, a| {
                url(a).map(|url| {
                    let urls = Arc::make_mut(&mut h.urls);
                    urls.reserve_exact(urls.is_empty().into());
                    urls.push(url)
                })
            }),
            ("http_protocol", |h, a| a.choice(HttpVersion::NAMES).map(|v| h.version = v)),
            ("enable_sni", |h, a| a.flag().map(|v| h.sni = v)),
            ("tls_verify", |h, a| a.flag().map(|v| h.verify = v)),
            ("header", |h, a| header(&mut h.headers, a)),
        ])
    };

    fn complete(&mut self, args: &mut Args<'_, '_>) -> Parsed {
        if !self.tls && (self.sni || self.verify) {
            args.report(warning("enable_sni and tls_verify are ignored in HTTP_GET; use SSL_GET"));
        }
        if self.urls.is_empty() {
            Err(warning("this check is ignored, because it has no url block; add 'url { path / }'"))
        } else {
            Ok(())
        }
    }
}

pub static URL: Table<UrlDraft> = Table {
    unsupported: "tls_compliant",
    needless: &[("regex_stack", "matching never backtracks")],
    ..Table::of(&[
        ("path", |d, a| a.text().map(|v| d.url.path = v.replace(' ', "%20"))),
        ("digest", |d, a| a.value("32 hex digits from genhash", digest).map(|v| d.url.digest = Some(v))),
        ("status_code", |d, a| statuses(&mut d.url.statuses, a)),
        ("virtualhost", |d, a| a.token().map(|v| d.url.virtualhost = Some(v))),
        ("header", |d, a| header(&mut d.url.headers, a)),
        ("regex", |d, a| a.text().map(|v| d.regex = Some(v))),
        ("regex_no_match", |d, a| a.flag().map(|v| d.url.must_not_match = v)),
        ("regex_options", regex_options),
        ("regex_min_offset", |d, a| a.number(0..=u32::MAX).map(|v| d.earliest = v)),
        ("regex_max_offset", |d, a| a.number(0..=u32::MAX).map(|v| d.latest = Some(v))),
    ])
};

fn digest(text: &str) -> Option<String> {
    (text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| text.to_ascii_lowercase())
}

fn statuses(into: &mut Vec<(u16, u16)>, args: &mut Args<'_, '_>) -> Parsed {
    loop {
        let (first, last) = pair::<u16>(args, '-', "status codes, or ranges such as 200-299")?;
        let last = last.unwrap_or(first);
        if first < 100 || last > 599 || last < first {
            return Err(args.invalid(&format!("{first}-{last}"), "status codes from 100 to 599"));
        }
        into.push((first, last));
        if args.peek().is_none() {
            return Ok(());
        }
    }
}

fn header(lines: &mut Secret, args: &mut Args<'_, '_>) -> Parsed {
    let text = args.text().unwrap_or_default();
    let named = |(name, _): &(&str, &str)| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let field = text.split_once(':').filter(named).filter(|_| args.peek().is_none());
    let (name, value) = field.ok_or_else(|| warning("this header is ignored; write it as header \"Name: value\""))?;
    lines.0.extend(format!("{name}: {}\r\n", value.trim()).bytes());
    Ok(())
}

fn regex_options(draft: &mut UrlDraft, args: &mut Args<'_, '_>) -> Parsed {
    while args.peek().is_some() {
        match args.choice(&[
            ("caseless", 'i'),
            ("dotall", 's'),
            ("multiline", 'm'),
            ("extended", 'x'),
            ("ungreedy", 'U'),
        ]) {
            Ok(flag) => draft.flags.extend(Some(flag).filter(|flag| !draft.flags.contains(*flag))),
            Err(problem) => args.report(problem),
        }
    }
    Ok(())
}

fn url(args: &mut Args<'_, '_>) -> Parsed<Url> {
    let mut draft = UrlDraft::default();
    args.block(&mut [&mut URL.on(&mut draft)]);
    let UrlDraft { mut url, regex, flags, earliest, latest } = draft;
    if url.path.is_empty() {
        return Err(warning("this url is ignored, because it has no path; add one"));
    }
    match regex
        .map(|text| Pattern::new(&text, &flags, (earliest.into(), latest.map_or(u64::MAX, u64::from))))
        .transpose()
    {
        Ok(pattern) => url.pattern = pattern,
        Err(cause) => args.report(warning(format!(
            "the regex is ignored ({cause}); correct it, using no look-around or back-references"
        ))),
    }
    Ok(url)
}

impl Url {
    fn status_ranges(&self) -> &[(u16, u16)] {
        if self.statuses.is_empty() { &[(200, 299)] } else { &self.statuses }
    }

    fn expected_status(&self) -> String {
        let range =
            |&(first, last): &(u16, u16)| if first == last { first.to_string() } else { format!("{first}-{last}") };
        self.status_ranges().iter().map(range).collect::<Vec<_>>().join(" ")
    }

    fn judge_status(&self, got: u16) -> Result<(), Failure> {
        let fits = self.status_ranges().iter().any(|&(first, last)| (first..=last).contains(&got));
        if fits {
            Ok(())
        } else {
            Err(Failure::Status { path: self.shown_path(), got, expected: self.expected_status() })
        }
    }

    /// A query string may hold a token.
    fn shown_path(&self) -> String {
        self.path.split_once('?').map_or(self.path.clone(), |(path, _)| format!("{path}?..."))
    }
}

impl Http {
    pub fn plain() -> Http {
        Http::default()
    }

    pub fn over_tls() -> Parsed<Http> {
        if !cfg!(feature = "tls") {
            return Err(error(
                "this build has no TLS, so the server would go unchecked; rebuild it with the feature 'tls'",
            ));
        }
        Ok(Http { tls: true, ..Http::default() })
    }

    pub fn open(&self, url: &Url, attempt: &Attempt<'_>) -> Result<Exchange, Failure> {
        let target = attempt.check.target;
        let virtualhost = url.virtualhost.as_deref().or(attempt.check.virtualhost.as_deref());
        let host = virtualhost.map_or_else(|| target.to_string(), str::to_owned);
        let peer = self.tls.then(|| {
            let name = virtualhost
                .filter(|host| (self.sni || self.verify) && !host.starts_with('['))
                .and_then(|host| host.split(':').next());
            tls::Peer { name: name.map_or_else(|| target.ip().to_string(), str::to_owned), verify: self.verify }
        });
        Exchange::start(
            attempt,
            request(self.version, &url.path, &host, &[&self.headers.0[..], &url.headers.0].concat()),
            peer,
        )
    }

    fn fetch(&self, index: usize, attempt: &Attempt<'_>) -> Result<Fetch, Failure> {
        let url = &self.urls[index];
        let (hash, search) = (url.digest.as_ref().map(|_| md5::Context::new()), url.pattern.as_ref().map(Search::new));
        Ok(Fetch { exchange: self.open(url, attempt)?, method: self.clone(), index, hash, search, passed: None })
    }
}

impl Method for Http {
    fn start(&self, attempt: &Attempt<'_>) -> Result<Started<'_>, Failure> {
        Ok(Started::Probe(Box::new(self.fetch(0, attempt)?)))
    }

    fn expects(&self) -> String {
        let describe = |url: &Url| {
            let digest = url.digest.as_ref().map_or(String::new(), |digest| format!(", digest {digest}"));
            let verb = if url.must_not_match { "no match" } else { "a match" };
            let pattern =
                url.pattern.as_ref().map_or(String::new(), |pattern| format!(", {verb} for /{}/", pattern.text()));
            format!("status {}{digest}{pattern} from {}", url.expected_status(), url.shown_path())
        };
        self.urls.iter().map(describe).collect::<Vec<_>>().join("; ")
    }

    fn defaults(&self, _: Duration) -> Defaults {
        Defaults { retry_delay: Some(Duration::from_secs(3)), ..Defaults::USUAL }
    }

    fn uses_tls(&self) -> bool {
        self.tls
    }
}

struct Fetch {
    method: Http,
    index: usize,
    exchange: Exchange,
    hash: Option<md5::Context>,
    search: Option<Search>,
    /// Set once all that is left is to close politely.
    passed: Option<Pass>,
}

impl Fetch {
    fn judge_body(&mut self) -> Result<(), Failure> {
        let url = &self.method.urls[self.index];
        let got = self.hash.take().map(|hash| format!("{:x}", hash.finalize()));
        if let Some((got, expected)) = got.zip(url.digest.as_ref()).filter(|(got, expected)| got != *expected) {
            return Err(Failure::Digest { path: url.shown_path(), got, expected: expected.clone() });
        }
        match self.search.take().map(Search::finish) {
            Some(matched) if matched == url.must_not_match => Err(Failure::Regex { path: url.shown_path(), matched }),
            _ => Ok(()),
        }
    }
}

impl Probe for Fetch {
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        if self.passed.is_none() {
            let complete = self.exchange.advance(attempt, &mut |bytes| {
                self.hash.iter_mut().for_each(|hash| hash.consume(bytes));
                self.search.iter_mut().for_each(|search| search.feed(bytes));
            });
            let status = self.exchange.response.status;
            status.map_or(Ok(()), |status| self.method.urls[self.index].judge_status(status))?;
            if !complete? {
                return Ok(None);
            }
            self.judge_body()?;
            if self.index + 1 < self.method.urls.len() {
                self.exchange.may_close();
                *self = self.method.fetch(self.index + 1, attempt)?;
                return Ok(None);
            }
            self.passed = Some(Pass::new(format!("status {}, and the expected content", status.unwrap_or(0))));
        }
        Ok(if self.exchange.may_close() { self.passed.take() } else { None })
    }

    fn at_deadline(&mut self) -> Outcome {
        self.passed.take().ok_or(Failure::Timeout(self.exchange.waiting()))
    }
}
