//! The one list of deliberate differences, `deliberate.txt`, and its agreement with the migration guide.

use std::sync::LazyLock;

use glob::Pattern;

use crate::Difference;

const LIST: &str = include_str!("deliberate.txt");
const GUIDE: &str = include_str!("../../docs/migrating.md");

struct Entry {
    /// How the guide's row or item starts.
    heading: &'static str,
    allowances: Vec<Allowance>,
}

/// One way in which the comparison sees an entry.
struct Allowance {
    text: &'static str,
    /// For the input, the label, keepalived's value and ours. Each may have alternatives.
    patterns: [Vec<Pattern>; 4],
}

static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    let mut entries: Vec<Entry> = Vec::new();
    for line in LIST.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match line.strip_prefix("    ") {
            Some(text) => entries.last_mut().expect("a heading comes first").allowances.push(Allowance::parse(text)),
            None => entries.push(Entry { heading: line, allowances: Vec::new() }),
        }
    }
    entries
});

impl Allowance {
    fn parse(text: &'static str) -> Allowance {
        let pattern = |choice: &str| {
            let literal_parts: Vec<String> = choice.split('*').map(Pattern::escape).collect();
            Pattern::new(&literal_parts.join("*")).unwrap()
        };
        let fields: Vec<Vec<Pattern>> =
            text.split(" | ").map(|field| field.split(" OR ").map(pattern).collect()).collect();
        Allowance { text, patterns: fields.try_into().unwrap_or_else(|_| panic!("not four fields: {text}")) }
    }

    fn covers(&self, found: &Difference) -> bool {
        let fields = [&found.input, &found.label, &found.keepalived, &found.ours];
        self.patterns.iter().zip(fields).all(|(choices, field)| choices.iter().any(|choice| choice.matches(field)))
    }
}

fn allowances() -> impl Iterator<Item = &'static Allowance> {
    ENTRIES.iter().flat_map(|entry| &entry.allowances)
}

pub fn is_listed(found: &Difference) -> bool {
    allowances().any(|allowance| allowance.covers(found))
}

#[track_caller]
pub fn assert_all_listed(found: &[Difference]) {
    let unlisted: Vec<String> = found.iter().filter(|found| !is_listed(found)).map(Difference::to_string).collect();
    assert!(
        unlisted.is_empty(),
        "{} differences are not in deliberate.txt (input | label | keepalived | ours):\n{}",
        unlisted.len(),
        unlisted.join("\n")
    );
}

/// `found` is all that the inputs starting with `prefix` gave. An allowance for them that it does not need is stale.
#[track_caller]
pub fn assert_none_stale(prefix: &str, found: &[Difference]) {
    let is_unused = |allowance: &&Allowance| !found.iter().any(|found| allowance.covers(found));
    let own = allowances().filter(|allowance| allowance.text.starts_with(prefix));
    let stale: Vec<&str> = own.filter(is_unused).map(|allowance| allowance.text).collect();
    assert!(stale.is_empty(), "these lines of deliberate.txt allow nothing any more:\n{}", stale.join("\n"));
}

/// The rows and items of the guide's sections on differences.
fn items_of_the_guide() -> Vec<&'static str> {
    let mut items = Vec::new();
    for section in GUIDE.split("\n## ").filter(|section| section.starts_with("Different")) {
        let rows = section.lines().filter_map(|line| line.strip_prefix("| "));
        items.extend(rows.skip_while(|row| !row.starts_with("---")).skip(1));
        items.extend(section.lines().filter_map(|line| line.strip_prefix("- ")));
    }
    items
}

#[test]
fn quick_the_migration_guide_has_exactly_the_listed_differences() {
    let items = items_of_the_guide();
    let count = |entry: &Entry| items.iter().filter(|item| item.starts_with(entry.heading)).count();
    let undocumented: Vec<&str> = ENTRIES.iter().filter(|entry| count(entry) != 1).map(|entry| entry.heading).collect();
    assert!(undocumented.is_empty(), "each must start one item of docs/migrating.md: {undocumented:#?}");
    let is_listed = |item: &&&str| ENTRIES.iter().any(|entry| item.starts_with(entry.heading));
    let unlisted: Vec<&&str> = items.iter().filter(|item| !is_listed(item)).collect();
    assert!(unlisted.is_empty(), "in docs/migrating.md, and not in deliberate.txt: {unlisted:#?}");
}

#[test]
fn quick_an_allowance_covers_only_its_own_values() {
    let allowance = Allowance::parse("vrrp * | instance *: Priority | 1 OR [2] | 3");
    let found = |keepalived: &str, ours: &str| Difference {
        input: "vrrp a".into(),
        label: "instance A: Priority".into(),
        keepalived: keepalived.into(),
        ours: ours.into(),
    };
    assert!(allowance.covers(&found("1", "3")) && allowance.covers(&found("[2]", "3")));
    assert!(!allowance.covers(&found("2", "3")) && !allowance.covers(&found("1", "33")));
}
