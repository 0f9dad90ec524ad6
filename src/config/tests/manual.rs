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

#[test]
#[cfg(all(feature = "smtp", feature = "bfd"))]
fn every_block_has_an_example_and_the_examples_load_with_no_warning() {
    let sections: Vec<&str> = CONF.split(".Sh ").skip_while(|section| !section.starts_with("GLOBAL_DEFS")).collect();
    let mut file = String::new();
    for section in sections.iter().take_while(|section| !section.starts_with("BALANCING WITH")) {
        let displays = section.split(".Bd -literal -offset indent\n").skip(1);
        let examples: Vec<&str> =
            displays.filter_map(|rest| rest.split(".Ed").next()).filter(|text| text.contains('{')).collect();
        assert!(!examples.is_empty(), "{}", section.lines().next().unwrap());
        for example in examples {
            let port = 1 + file.len();
            file += &match example.split(' ').next().unwrap() {
                "track_interface" => format!("vrrp_instance T {{\ninterface lo\nvirtual_router_id 9\n{example}}}\n"),
                "real_server" => format!("virtual_server 192.0.2.1 {port} {{\n{example}}}\n"),
                _ if section.starts_with("CHECKS") => {
                    format!("virtual_server 192.0.2.1 {port} {{\nreal_server 192.0.2.2 {{\n{example}}}\n}}\n")
                }
                _ => example.to_owned(),
            };
        }
    }
    for (name, vrid) in [("OUTSIDE", 1), ("INSIDE", 2)] {
        file += &format!("vrrp_instance {name} {{\ninterface lo\nvirtual_router_id {vrid}\n}}\n");
    }
    let loaded = crate::config::load_bytes("manual.conf".as_ref(), file.as_bytes(), "");
    assert_eq!(loaded.worst(), Some(crate::config::diagnostic::Level::Note), "{:#?}", loaded.diagnostics);
}
