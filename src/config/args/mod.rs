//! A cursor over one statement's words and its block.

mod values;

use std::collections::HashMap;
use std::sync::Arc;

use super::decode::unescape;
use super::diagnostic::{Findings, Problem, bad_value, warning};
use super::machine::{Answer, Machine};
use super::redact;
use super::source::{Position, Source};
use super::table::{Keywords, Scope, walk};
use super::tree::{Node, Word};
use crate::model::config::{Config, TrackKind, Tracker};

pub use values::{look_up, parse_decimal, parse_ip, parse_seconds};

pub type Parsed<T = ()> = Result<T, Problem>;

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
        let word = *self.node.words.get(self.next)?;
        self.next += 1;
        Some(word)
    }

    /// The next argument, unless the statement has ended. In a one-line block a keyword ends it.
    pub fn peek(&self) -> Option<&'s str> {
        let word = self.node.words.get(self.next)?;
        let known = |table: &&dyn Keywords| table.supports(word.text) || table.why_ignored(word.text).is_some();
        let starts_next_statement = self.node.inline && !word.quoted && self.tables.iter().any(known);
        if starts_next_statement { None } else { Some(word.text) }
    }

    /// Takes the next argument if `parse` accepts it.
    pub fn take_if<T>(&mut self, parse: impl FnOnce(&'s str) -> Option<T>) -> Option<T> {
        let value = parse(self.peek()?)?;
        self.next += 1;
        Some(value)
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
        if self.peek().is_some() { read(self).map(Some) } else { Ok(None) }
    }

    pub fn word(&mut self, expected: &str) -> Parsed<Word<'s>> {
        self.take().ok_or_else(|| bad_value(format!("'{}' needs {expected}", self.keyword)))
    }

    /// The next argument as it is written, with its quotes. As in a shell, it runs on through any quoted part
    /// that touches it, and through a space after a backslash.
    pub fn written(&mut self, expected: &str) -> Parsed<&'s str> {
        let first = self.word(expected)?;
        let mut last = first;
        while let Some(&next) = self.node.words.get(self.next) {
            let escaped_space = u32::from(!last.quoted && last.text.ends_with('\\'));
            let is_closed = last.text.ends_with('\'') && last.end > first.start + 1;
            let in_single_quotes = !first.quoted && first.text.starts_with('\'') && !is_closed;
            if next.start > last.end + escaped_space && !in_single_quotes {
                break;
            }
            last = next;
            self.next += 1;
        }
        Ok(&self.context.source.line(self.node.at)[first.start as usize..last.end as usize])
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
            walk(self.context, Some(self.keyword), children, scopes);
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
