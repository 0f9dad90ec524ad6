//! `$NAME=value` parameters, and those that are built in.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::rc::Rc;

use crate::config::decode::{decode, escape};
use crate::config::machine::Machine;
use crate::config::tree::without_comment;

/// The upper bound of `${_RANDOM}` where none is given.
const DEFAULT_RANDOM_MOST: u32 = 32767;
/// Knuth's MMIX generator.
const RANDOM_MULTIPLIER: u64 = 6364136223846793005;
const RANDOM_INCREMENT: u64 = 1442695040888963407;

pub struct Parameters<'a> {
    values: HashMap<String, Rc<str>>,
    /// The value of `${_INSTANCE}`.
    id: &'a str,
    random_state: u64,
    machine: &'a dyn Machine,
    /// An `${_ENV NAME}` that has just been replaced by nothing.
    pub unset_variable: Option<String>,
}

/// A line, split around a parameter that has a value.
pub struct Use<'l> {
    before: &'l str,
    pub value: Rc<str>,
    after: &'l str,
}

impl Use<'_> {
    pub fn replaced(&self) -> String {
        [self.before, &self.value, self.after].concat()
    }
}

impl<'a> Parameters<'a> {
    pub fn new(id: &'a str, machine: &'a dyn Machine) -> Parameters<'a> {
        Parameters {
            values: HashMap::new(),
            id,
            random_state: RandomState::new().hash_one(id),
            machine,
            unset_variable: None,
        }
    }

    pub fn set(&mut self, name: &str, value: Rc<str>) {
        self.values.insert(name.to_owned(), value);
    }

    /// Returns the value that it had.
    pub fn unset(&mut self, name: &str) -> Option<Rc<str>> {
        self.values.remove(name)
    }

    pub fn seed(&mut self, seed: u64) {
        self.random_state = seed;
    }

    /// The first parameter in `line` that has a value. `folder` holds the line's file.
    pub fn first_use<'l>(&mut self, line: &'l str, folder: &Path) -> Option<Use<'l>> {
        if !line.contains('$') {
            return None;
        }
        let line = without_comment(line);
        line.match_indices('$').find_map(|(start, _)| {
            let (name, after) = split_name(&line[start + 1..])?;
            Some(Use { before: &line[..start], value: self.value(name, folder)?, after })
        })
    }

    fn value(&mut self, name: &str, folder: &Path) -> Option<Rc<str>> {
        if let Some(bounds) = name.strip_prefix("_RANDOM") {
            return Some(self.random(bounds)?.to_string().into());
        }
        if let Some(variable) = name.strip_prefix("_ENV ") {
            return Some(self.environment(variable.trim()).into());
        }
        let text = match name {
            "_PWD" => folder.display().to_string(),
            "_INSTANCE" => self.id.to_owned(),
            "_HASH" => escape(b'#').to_string(),
            "_BANG" => escape(b'!').to_string(),
            _ => return self.values.get(name).cloned(),
        };
        Some(text.into())
    }

    /// A variable's value is text, so nothing in it starts a comment or a parameter.
    fn environment(&mut self, name: &str) -> String {
        let Some(value) = self.machine.variable(name) else {
            self.unset_variable = Some(name.to_owned());
            return String::new();
        };
        decode(value.as_encoded_bytes().to_vec())
            .chars()
            .map(|c| if "#!$".contains(c) { escape(c as u8) } else { c })
            .collect()
    }

    fn random(&mut self, bounds: &str) -> Option<u64> {
        let mut bounds = bounds.split_whitespace().map(str::parse::<u32>);
        let least = bounds.next().unwrap_or(Ok(0)).ok()?;
        let most = bounds.next().unwrap_or(Ok(DEFAULT_RANDOM_MOST)).ok()?;
        self.random_state = self.random_state.wrapping_mul(RANDOM_MULTIPLIER).wrapping_add(RANDOM_INCREMENT);
        let choices = u64::from(most.checked_sub(least)?) + 1;
        // The generator's high bits are its best.
        Some(u64::from(least) + (self.random_state >> 32) % choices)
    }
}

/// Splits what follows a `$` into a name and the rest. A name that runs into another `$` is not
/// whole until that parameter has been replaced.
fn split_name(text: &str) -> Option<(&str, &str)> {
    if let Some(inner) = text.strip_prefix('{') {
        let (name, rest) = inner.split_at(inner.find(['}', '$'])?);
        return Some((name, rest.strip_prefix('}')?));
    }
    let (name, rest) = text.split_at(text.find([' ', ',', '$']).unwrap_or(text.len()));
    (!rest.starts_with('$')).then_some((name, rest))
}

/// The name and value that `line` defines, whatever conditions stand before it.
pub fn definition(line: &str) -> Option<(&str, &str)> {
    let mut line = line.trim_start();
    while line.starts_with('@') {
        let (_condition, rest) = line.split_once(' ')?;
        line = rest.trim_start();
    }
    line.strip_prefix('$')?.split_once('=').filter(|(name, _)| is_name(name))
}

pub fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit()) && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}
