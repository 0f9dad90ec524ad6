//! A cursor over one statement's words, with a reader for each type of value.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::decode::{original_bytes, unescape};
use super::diagnostic::{Findings, Problem, bad_value, note, warning};
use super::machine::{Answer, Machine};
use super::redact;
use super::source::{Position, Source};
use super::table::{Keywords, Scope, walk};
use super::tree::{Node, Word};
use crate::model::config::{Config, Secret, TrackKind, Tracker};
use crate::sys::files::parse_integer;
use crate::sys::ip::Prefix;

pub type Parsed<T = ()> = Result<T, Problem>;

/// A year: far above any use, and far below where arithmetic on times could overflow.
const LONGEST: f64 = 31_536_000.0;

/// What every row can see. Blocks are read in an order that puts definitions before their uses.
pub struct Context<'s> {
    pub source: &'s Source,
    pub machine: &'s dyn Machine,
    pub findings: Findings,
    pub config: Config,
    /// The same trackers as in `config`, by kind and name.
    pub trackers: HashMap<(TrackKind, String), Arc<Tracker>>,
    /// The text of each of iproute2's lists of names that has been needed.
    pub iproute2_lists: HashMap<&'static str, String>,
}

pub struct Args<'a, 's> {
    pub context: &'a mut Context<'s>,
    node: &'a Node<'s>,
    tables: &'a [&'a dyn Keywords],
    keyword: &'s str,
    next: usize,
    /// The block has been read, or deliberately skipped.
    block_done: bool,
}

impl<'a, 's> Args<'a, 's> {
    pub fn new(context: &'a mut Context<'s>, node: &'a Node<'s>, tables: &'a [&'a dyn Keywords]) -> Self {
        Args { context, node, tables, keyword: "", next: 0, block_done: false }
    }

    pub fn at(&self) -> Position {
        self.node.at
    }

    pub fn keyword(&self) -> &'s str {
        self.keyword
    }

    pub fn is_inline(&self) -> bool {
        self.node.inline
    }

    pub fn report(&mut self, problem: Problem) {
        self.context.findings.add(self.node.at, problem);
    }

    /// The machine's answer about the `kind` of thing called `name`. If there is none, that is noted.
    pub fn known<T>(&mut self, answer: Answer<T>, kind: &str, name: &str) -> Option<T> {
        if let Err(unknown) = answer
            && let Some(note) = unknown.note(&format!("{kind} '{name}'"))
        {
            self.report(note);
        }
        answer.ok()
    }

    pub(super) fn next_keyword(&mut self) -> Option<&'s str> {
        self.keyword = self.take()?.text;
        Some(self.keyword)
    }

    /// Ends a statement: reports its failure, or any words that it did not use.
    pub(super) fn conclude(&mut self, outcome: Parsed) {
        match outcome {
            Err(problem) => {
                self.report(problem);
                self.skip();
                self.block_done |= self.next == self.node.words.len();
            }
            Ok(()) if self.peek().is_some() => {
                self.report(warning(
                    format!("extra words after '{}' are ignored", self.keyword),
                    "remove them, or quote a value that has spaces",
                ));
                self.skip();
            }
            Ok(()) => {}
        }
    }

    pub(super) fn finish(mut self) {
        if self.node.block.is_some() && !self.block_done {
            self.report(warning("no block is expected here, so it is skipped", "remove it"));
        }
    }

    /// Passes over the rest of this statement's arguments.
    pub fn skip(&mut self) {
        while self.peek().is_some() {
            self.next += 1;
        }
    }

    fn take(&mut self) -> Option<Word<'s>> {
        self.node.words.get(self.next).copied().inspect(|_| self.next += 1)
    }

    /// The next argument, unless the statement has ended. In a one-line block a keyword ends it.
    pub fn peek(&self) -> Option<&'s str> {
        let word = self.node.words.get(self.next)?;
        let known = |table: &&dyn Keywords| table.supports(word.text) || table.excuse(word.text).is_some();
        (!self.node.inline || word.quoted || !self.tables.iter().any(known)).then_some(word.text)
    }

    /// Takes the next argument if `parse` accepts it.
    pub fn take_if<T>(&mut self, parse: impl FnOnce(&'s str) -> Option<T>) -> Option<T> {
        parse(self.peek()?).inspect(|_| self.next += 1)
    }

    /// Takes the next argument, unless it belongs to the next entry of a list.
    pub fn take_unless(&mut self, starts_next_entry: impl FnOnce(&str) -> bool) -> Option<&'s str> {
        self.take_if(|word| if starts_next_entry(word) { None } else { Some(word) })
    }

    /// Takes the next argument if it is `option`.
    pub fn has(&mut self, option: &str) -> bool {
        self.take_if(|word| word.eq_ignore_ascii_case(option).then_some(())).is_some()
    }

    /// Reads an argument that may be left out.
    pub fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<Option<T>> {
        self.peek().map(|_| read(self)).transpose()
    }

    pub fn word(&mut self, expected: &str) -> Parsed<Word<'s>> {
        self.take().ok_or_else(|| bad_value(format!("'{}' needs {expected}", self.keyword)))
    }

    pub fn invalid(&self, text: &str, expected: &str) -> Problem {
        let shown = if self.context.findings.secret { redact::HIDDEN.into() } else { redact::word(text) };
        bad_value(format!("'{}' needs {expected}, not '{shown}'", self.keyword))
    }

    /// Reads one argument with `parse`. `expected` completes "needs ...".
    pub fn value<T>(&mut self, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Parsed<T> {
        let text = self.word(expected)?.text;
        parse(&unescape(text)).ok_or_else(|| self.invalid(text, expected))
    }

    /// Text with no control characters, so that it is safe in a header or on a log line.
    pub fn text(&mut self) -> Parsed<String> {
        self.value("a value", |text| (!text.is_empty() && !text.contains(char::is_control)).then(|| text.to_owned()))
    }

    /// Like `text`, with no spaces either.
    pub fn token(&mut self) -> Parsed<String> {
        self.value("one word", |text| {
            (!text.is_empty() && !text.contains(|c: char| c.is_control() || c == ' ')).then(|| text.to_owned())
        })
    }

    pub fn secret(&mut self) -> Parsed<Secret> {
        let word = self.word("a password")?;
        if word.cut {
            self.report(warning(
                "'#' or '!' starts a comment and cuts this password short, as in keepalived",
                "put it in double quotes on every router",
            ));
        }
        Ok(Secret(original_bytes(word.text)))
    }

    /// A relative path is taken from the folder of the file that names it.
    pub fn path(&mut self) -> Parsed<PathBuf> {
        Ok(self.context.source.folder(self.at()).join(self.text()?))
    }

    fn integer(&mut self, least: i64, most: i64) -> Parsed<i64> {
        let text = self.word("a number")?.text;
        let value = parse_integer(text).filter(|value| (least..=most).contains(value));
        value.ok_or_else(|| self.invalid(text, &format!("a number from {least} to {most}")))
    }

    pub fn number<T: Copy + Into<i64> + TryFrom<i64>>(&mut self, range: RangeInclusive<T>) -> Parsed<T> {
        let value = self.integer((*range.start()).into(), (*range.end()).into())?;
        Ok(T::try_from(value).unwrap_or(*range.start()))
    }

    /// One number, or two with `separator` between them.
    pub fn pair<T: TryFrom<i64>>(&mut self, separator: char, expected: &str) -> Parsed<(T, Option<T>)> {
        let number = |text: &str| T::try_from(parse_integer(text)?).ok();
        self.value(expected, |text| match text.split_once(separator) {
            Some((first, second)) => Some((number(first)?, Some(number(second)?))),
            None => Some((number(text)?, None)),
        })
    }

    pub fn port(&mut self) -> Parsed<u16> {
        self.number(0..=u16::MAX)
    }

    /// A time in seconds, which may be fractional or zero.
    pub fn seconds(&mut self) -> Parsed<Duration> {
        self.value("a number of seconds", parse_seconds)
    }

    /// Like `seconds`, but at least a millisecond.
    pub fn period(&mut self) -> Parsed<Duration> {
        self.value("a number of seconds above 0", |text| parse_seconds(text).filter(|span| span.as_millis() > 0))
    }

    /// A switch, which is on unless a word turns it off. Any other word is left over.
    pub fn flag(&mut self) -> Parsed<bool> {
        const WORDS: &[(&str, bool)] = &[
            ("on", true),
            ("off", false),
            ("true", true),
            ("false", false),
            ("yes", true),
            ("no", false),
            ("1", true),
            ("0", false),
        ];
        Ok(self.take_if(|word| look_up(WORDS, word)).unwrap_or(true))
    }

    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Parsed<T> {
        let text = self.word("a value")?.text;
        let names = || format!("one of {}", choices.iter().map(|choice| choice.0).collect::<Vec<_>>().join(", "));
        look_up(choices, text).ok_or_else(|| self.invalid(text, &names()))
    }

    /// Like `choice`, where the value is the name as `names` spells it.
    pub fn one_of(&mut self, names: &[&'static str]) -> Parsed<&'static str> {
        let choices: Vec<_> = names.iter().map(|&name| (name, name)).collect();
        self.choice(&choices)
    }

    pub fn ip(&mut self) -> Parsed<IpAddr> {
        self.value("an IP address", parse_ip)
    }

    pub fn prefix(&mut self) -> Parsed<Prefix> {
        self.value("an IP address with an optional /length", Prefix::parse)
    }

    /// The name of an interface that this daemon will make.
    pub fn new_interface(&mut self) -> Parsed<String> {
        let valid = |name: &str| {
            (1..16).contains(&name.len())
                && !name.contains(|c: char| c.is_control() || " /".contains(c))
                && !name.starts_with('.')
        };
        self.value("an interface name of up to 15 characters", |name| valid(name).then(|| name.to_owned()))
    }

    pub fn interface(&mut self) -> Parsed<String> {
        let name = self.new_interface()?;
        if !self.context.config.interfaces.contains(&name) {
            self.context.config.interfaces.insert(name.clone());
            if self.known(self.context.machine.has_interface(&name), "interface", &name) == Some(false) {
                self.report(note(
                    format!("this machine has no interface '{name}' now"),
                    "what uses it waits until it appears",
                ));
            }
        }
        Ok(name)
    }

    pub fn has_block(&self) -> bool {
        self.node.block.is_some()
    }

    /// The block, if it belongs to the current statement.
    fn children(&mut self) -> Option<&'a [Node<'s>]> {
        if self.has_block() && self.peek().is_some() {
            self.conclude(Ok(()));
        }
        let ours = self.next == self.node.words.len();
        self.block_done |= ours;
        self.node.block.as_deref().filter(|_| ours)
    }

    /// Reads the statement's block, if it has one, with the given tables.
    pub fn block(&mut self, scopes: &mut [&mut dyn Scope]) {
        if let Some(children) = self.children() {
            walk(self.context, &["in ", self.keyword].concat(), children, scopes);
        }
    }

    /// Like `block`, and nothing inside is ever shown.
    pub fn secret_block(&mut self, scope: &mut dyn Scope) {
        self.context.findings.secret = true;
        self.block(&mut [scope]);
        self.context.findings.secret = false;
    }

    /// Reads a block of entries, one to a line or several in a one-line block. A single entry
    /// may also follow the keyword with no braces.
    pub fn list(&mut self, entry: &mut dyn FnMut(&mut Args<'_, 's>) -> Parsed) -> Parsed {
        let Some(children) = self.children() else { return entry(self) };
        for node in children {
            let mut args = Args { keyword: self.keyword, ..Args::new(self.context, node, &[]) };
            while args.peek().is_some() {
                let outcome = entry(&mut args);
                if outcome.is_err() || !node.inline {
                    args.conclude(outcome);
                }
            }
            args.finish();
        }
        Ok(())
    }

    /// Reads a block of single words, any number to a line.
    pub fn words(&mut self, read: fn(&mut Args<'_, 's>) -> Parsed<String>, into: &mut Vec<String>) -> Parsed {
        self.list(&mut |entry| {
            loop {
                into.push(read(entry)?);
                if entry.peek().is_none() {
                    return Ok(());
                }
            }
        })
    }
}

pub fn look_up<T: Copy>(choices: &[(&str, T)], text: &str) -> Option<T> {
    choices.iter().find(|choice| choice.0.eq_ignore_ascii_case(text)).map(|choice| choice.1)
}

pub fn parse_seconds(text: &str) -> Option<Duration> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| (0.0..=LONGEST).contains(seconds))?;
    Some(Duration::from_micros((seconds * 1e6).round() as u64))
}

/// Also takes an address in brackets, or with a prefix length, which is dropped.
pub fn parse_ip(text: &str) -> Option<IpAddr> {
    Prefix::parse(text.trim_start_matches('[').trim_end_matches(']')).map(|prefix| prefix.ip)
}
