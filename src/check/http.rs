//! `HTTP_GET` and `SSL_GET`: each URL in turn has the right status, digest and content.

use super::exchange::{Exchange, request};
use super::outcome::{Failure, Outcome, Pass};
use super::pattern::Search;
use super::{Attempt, Probe, tls};
use crate::model::config::{HttpCheck, Url};

pub fn start(options: &HttpCheck, attempt: &Attempt<'_>) -> Result<Box<dyn Probe>, Failure> {
    Ok(Box::new(Fetch::start(options, 0, attempt)?))
}

/// Connects, with the request for `url` ready to be sent.
pub fn open(options: &HttpCheck, url: &Url, attempt: &Attempt<'_>) -> Result<Exchange, Failure> {
    let target = attempt.check.target;
    let virtualhost = url.virtualhost.as_deref().or(attempt.check.virtualhost.as_deref());
    let host = virtualhost.map_or_else(|| target.to_string(), str::to_owned);
    let peer = options.tls.then(|| {
        let name = match (&options.sni_name, virtualhost) {
            (Some(name), _) => name.to_string(),
            (None, Some(host)) if (options.sni || options.verify) && !host.starts_with('[') => {
                without_port(host).to_owned()
            }
            _ => target.ip().to_string(),
        };
        tls::Peer { name, verify: options.verify }
    });
    let headers = [options.headers.0.as_slice(), &url.headers.0].concat();
    let mut exchange = Exchange::start(attempt, request(options.version, url, &host, &headers), peer)?;
    exchange.response.has_no_body = url.method() == "HEAD";
    Ok(exchange)
}

fn without_port(host: &str) -> &str {
    host.split_once(':').map_or(host, |(name, _port)| name)
}

struct Fetch {
    options: HttpCheck,
    /// Which of the URLs is being fetched.
    index: usize,
    exchange: Exchange,
    hash: Option<md5::Context>,
    search: Option<Search>,
    /// Set once all that is left is to close politely.
    passed: Option<Pass>,
}

impl Fetch {
    fn start(options: &HttpCheck, index: usize, attempt: &Attempt<'_>) -> Result<Fetch, Failure> {
        let url = options.urls.get(index).ok_or_else(|| Failure::Local("there is no url".into()))?;
        let mut exchange = open(options, url, attempt)?;
        exchange.response.undecoded = url.digest.is_some().then(md5::Context::new);
        Ok(Fetch {
            options: options.clone(),
            index,
            exchange,
            hash: url.digest.is_some().then(md5::Context::new),
            search: url.pattern.as_ref().map(Search::new),
            passed: None,
        })
    }

    /// Takes in what has come. Returns true once the whole response is in.
    fn receive(&mut self, attempt: &Attempt<'_>) -> Result<bool, Failure> {
        let complete = self.exchange.advance(attempt, &mut |bytes| {
            if let Some(hash) = &mut self.hash {
                hash.consume(bytes);
            }
            if let Some(search) = &mut self.search {
                search.feed(bytes);
            }
        });
        // A wrong status says more than whatever went wrong after it.
        let url = &self.options.urls[self.index];
        match self.exchange.response.status {
            Some(got) if !url.accepts_status(got) => {
                Err(Failure::Status { path: url.shown_path(), got, expected: url.expected_status() })
            }
            // If only the status is checked, it does not matter how the body ends.
            Some(_) if complete.is_err() && url.digest.is_none() && url.pattern.is_none() => Ok(true),
            _ => complete,
        }
    }

    fn judge_body(&mut self) -> Result<(), Failure> {
        let url = &self.options.urls[self.index];
        if let (Some(hash), Some(expected)) = (self.hash.take(), &url.digest) {
            let got = format!("{:x}", hash.finalize());
            let undecoded = self.exchange.response.undecoded_digest().map(|digest| format!("{digest:x}"));
            if got != *expected && undecoded.as_ref() != Some(expected) {
                return Err(Failure::Digest { path: url.shown_path(), got, expected: expected.clone() });
            }
        }
        if let (Some(search), Some(pattern)) = (self.search.take(), &url.pattern) {
            let matched = search.finish().map_err(|cause| Failure::RegexGivenUp { path: url.shown_path(), cause })?;
            if matched == pattern.must_not_match {
                return Err(Failure::Regex { path: url.shown_path(), matched });
            }
        }
        Ok(())
    }
}

impl Probe for Fetch {
    fn advance(&mut self, attempt: &Attempt<'_>) -> Result<Option<Pass>, Failure> {
        if self.passed.is_none() {
            if !self.receive(attempt)? {
                return Ok(None);
            }
            self.judge_body()?;
            if self.index + 1 < self.options.urls.len() {
                self.exchange.may_close();
                *self = Fetch::start(&self.options, self.index + 1, attempt)?;
                return Ok(None);
            }
            let status = self.exchange.response.status.unwrap_or(0);
            self.passed = Some(Pass::new(format!("status {status}, and the expected content")));
        }
        Ok(if self.exchange.may_close() { self.passed.take() } else { None })
    }

    fn at_deadline(&mut self) -> Outcome {
        self.passed.take().ok_or(Failure::Timeout(self.exchange.waiting()))
    }
}
