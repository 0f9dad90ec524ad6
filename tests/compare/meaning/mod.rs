//! What a file means: every value in keepalived's dump (`-d`), beside the one that this daemon stores.

mod cases;
mod dump;
mod notation;
mod ours;
mod published;
mod run;

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::thread;

use self::cases::{Case, Depth};
use self::run::{Half, STARTS};
use crate::{Difference, Facts, deliberate, differences};

/// Cases that leave `global_defs` alone share a file. A guest is slow with more services than this.
const MOST_IN_A_FILE: usize = 60;

/// Runs `work` on each item, a few at a time, and joins the results.
fn across<T: Send>(half: Half, items: Vec<T>, work: impl Fn(T) -> Vec<Difference> + Sync) -> Vec<Difference> {
    let workers = if half == Half::Vrrp { 3 } else { 1 };
    let pending = Mutex::new(items);
    let take = || pending.lock().unwrap().pop();
    thread::scope(|scope| {
        let drain = || std::iter::from_fn(take).flat_map(&work).collect::<Vec<_>>();
        let threads: Vec<_> = (0..workers).map(|_| scope.spawn(drain)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

/// An instance, a server or a check that one daemon lacks altogether is one difference.
fn differences_by_subject(input: &str, keepalived: &Facts, ours: &Facts) -> Vec<Difference> {
    let subject = |label: &str| label.split_once(": ").map_or(label, |(subject, _)| subject).to_owned();
    let condense = |facts: &Facts, other: &Facts| -> Facts {
        let shared: BTreeSet<String> = other.keys().map(|label| subject(label)).collect();
        let entry = |(label, value): (&String, &String)| match subject(label) {
            alone if !shared.contains(&alone) => (alone, "there".to_owned()),
            _ => (label.clone(), value.clone()),
        };
        facts.iter().map(entry).collect()
    };
    differences(input, &condense(keepalived, ours), &condense(ours, keepalived))
}

/// If a daemon refuses the file, it is halved until the case to blame is alone.
fn compare_together(half: Half, cases: &[Case]) -> Vec<Difference> {
    let text: String = cases.iter().zip(1..).map(|(case, number)| case.text(number)).collect();
    let [keepalived, ours] = run::both(half, &text);
    if cases.len() > 1 && [&keepalived, &ours].iter().any(|facts| facts[STARTS] != "yes") {
        let (first, second) = cases.split_at(cases.len() / 2);
        return [compare_together(half, first), compare_together(half, second)].concat();
    }
    let mut found = differences_by_subject("", &keepalived, &ours);
    for difference in &mut found {
        let is_named = |(_, number): &(&Case, u8)| difference.label.contains(&cases::id(*number));
        let (case, number) = cases.iter().zip(1..).find(is_named).unwrap_or((&cases[0], 1));
        difference.input = format!("{} {case}", half.name());
        for field in [&mut difference.label, &mut difference.keepalived, &mut difference.ours] {
            *field = field.replace(&cases::id(number), cases::ID);
        }
    }
    found
}

fn compare_generated(half: Half, depth: Depth) {
    let (alone, sharing): (Vec<Case>, Vec<Case>) =
        cases::generate(half, depth).into_iter().partition(Case::needs_a_file);
    println!("{} cases", alone.len() + sharing.len());
    let files = alone.chunks(1).chain(sharing.chunks(MOST_IN_A_FILE)).collect();
    let found = across(half, files, |cases| compare_together(half, cases));
    deliberate::assert_all_listed(&found);
    if depth == Depth::Full {
        deliberate::assert_none_stale(half.name(), &found);
    }
}

fn compare_published(half: Half) {
    let files = published::files(half);
    println!("{} files", files.len());
    let found = across(half, files, |(name, text)| {
        let [keepalived, ours] = run::both(half, &text);
        differences_by_subject(&format!("{} file {name}", half.name()), &keepalived, &ours)
    });
    deliberate::assert_all_listed(&found);
}

#[test]
fn quick_generated_files() {
    compare_generated(Half::Vrrp, Depth::Quick);
}

#[test]
fn all_generated_files() {
    compare_generated(Half::Vrrp, Depth::Full);
}

#[test]
fn quick_generated_bfd_sessions() {
    compare_generated(Half::Bfd, Depth::Full);
}

#[test]
fn given_files() {
    compare_published(Half::Vrrp);
}

/// keepalived dumps no virtual server on a kernel without IPVS.
mod ipvs {
    use super::*;

    #[test]
    fn quick_generated_files() {
        compare_generated(Half::Checks, Depth::Quick);
    }

    #[test]
    fn all_generated_files() {
        compare_generated(Half::Checks, Depth::Full);
    }

    #[test]
    fn given_files() {
        compare_published(Half::Checks);
    }
}
