//! Debian's keepalived and this daemon on the same input, on test hosts with no outside link.
//!
//! `make compare` runs all of this, and `make test` the tests with `quick` in their names. Those with
//! `ipvs::` in their names need a kernel that has IPVS.

#[path = "../lab/mod.rs"]
mod lab;

mod behaviour;
mod deliberate;
mod meaning;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// What is known of one daemon: a value for each label.
pub type Facts = BTreeMap<String, String>;

/// The value of a label that one of the daemons lacks.
const ABSENT: &str = "-";

#[derive(Clone, Copy, PartialEq)]
pub enum Who {
    Keepalived,
    Ours,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Difference {
    /// The generated case, the file, or the scenario and its step.
    pub input: String,
    pub label: String,
    pub keepalived: String,
    pub ours: String,
}

/// As a line of `deliberate.txt`.
impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} | {} | {} | {}", self.input, self.label, self.keepalived, self.ours)
    }
}

pub fn differences(input: &str, keepalived: &Facts, ours: &Facts) -> Vec<Difference> {
    let labels: BTreeSet<&String> = keepalived.keys().chain(ours.keys()).collect();
    let value = |facts: &Facts, label: &String| facts.get(label).map_or(ABSENT, String::as_str).to_owned();
    let compare = |label: &String| Difference {
        input: input.to_owned(),
        label: label.clone(),
        keepalived: value(keepalived, label),
        ours: value(ours, label),
    };
    labels.into_iter().map(compare).filter(|found| found.keepalived != found.ours).collect()
}
