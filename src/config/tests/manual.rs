//! Holds the manual pages to the keyword tables.

use std::collections::BTreeSet;

use crate::config::top::tables;

const CONF: &str = include_str!("../../../man/keepalived.conf.5");

/// The words that `macro_name` marks in `text`.
fn marked(text: &str, macro_name: &str) -> BTreeSet<String> {
    let words: Vec<&str> = text.split_whitespace().map(|word| word.trim_start_matches('.')).collect();
    words.windows(2).filter(|pair| pair[0] == macro_name).map(|pair| pair[1].to_owned()).collect()
}

fn assert_same(tables: &BTreeSet<String>, page: &BTreeSet<String>) {
    let missing: Vec<_> = tables.difference(page).collect();
    let stale: Vec<_> = page.difference(tables).collect();
    assert!(missing.is_empty() && stale.is_empty(), "not documented: {missing:?}\nnot in the tables: {stale:?}");
}

#[test]
fn keepalived_conf_5_has_an_entry_for_exactly_the_keywords_that_work() {
    let entries: String = CONF
        .lines()
        .filter(|line| line.starts_with(".It Ic") || line.starts_with(".Ic"))
        .map(|line| format!("{line}\n"))
        .collect();
    let mut page = marked(entries.as_str(), "Ic");
    let idle: BTreeSet<&str> = tables().iter().flat_map(|table| table.without_effect()).collect();
    let working: BTreeSet<String> = crate::config::keywords().into_iter().collect();
    page.retain(|word| working.contains(word) || !(idle.contains(&**word) || word.starts_with("include")));
    assert_same(&working, &page);
}

#[test]
fn keywords_without_effect_are_listed_in_the_manual_and_the_migration_guide() {
    let idle: BTreeSet<String> = tables().iter().flat_map(|table| table.without_effect()).map(String::from).collect();
    let section = CONF.split(".Sh ").find(|section| section.starts_with("UNSUPPORTED")).unwrap();
    assert_same(&idle, &marked(section, "Cm"));
    let guide: BTreeSet<String> = include_str!("../../../docs/migrating.md").split('`').map(String::from).collect();
    assert_same(&idle, &guide.intersection(&idle).cloned().collect());
}
