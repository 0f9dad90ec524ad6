//! What scripts and FIFOs are told, and what the preprocessor lets through.

use super::{Scenario, Side, group, instance};
use crate::lab::VIP;

fn is_master(side: &Side) -> bool {
    side.a.has(VIP)
}

fn is_at_fault(side: &Side) -> bool {
    side.told(&side.a, "FAULT")
}

/// Only the start is compared.
fn first_states(name: &'static str, config: &str, outcome: fn(&Side) -> bool) {
    let mut run = Scenario::new(name);
    run.each(|side| side.a.script("/run/slow", "sleep 0.3; exit $1"));
    run.step("start", |side| side.start(&side.a, config), outcome);
    run.finish();
}

fn script(exit: u8, more: &str) -> String {
    format!("vrrp_script s {{; script \"/run/slow {exit}\"; timeout 9; {more}; }}; ")
}

const TRACKED: &str = "track_script {; s; }";

#[test]
fn quick_init_fail_waits_for_a_first_result() {
    first_states("init_fail", &(script(0, "init_fail") + &instance("A", 150, TRACKED)), is_master);
}

#[test]
fn init_fail_with_a_rise() {
    first_states("init_fail and rise", &(script(0, "init_fail; rise 3") + &instance("A", 150, TRACKED)), is_master);
}

#[test]
fn a_first_failure_with_a_fall() {
    first_states("fall", &(script(1, "fall 3") + &instance("A", 150, TRACKED)), is_at_fault);
}

#[test]
fn a_weighted_script_s_first_result() {
    first_states("weighted", &(script(0, "weight 9; init_fail") + &instance("A", 150, TRACKED)), is_master);
}

#[test]
fn quick_a_group_waits_whole_for_a_first_result() {
    first_states("group at fault", &(script(1, "") + &group(150, TRACKED, "")), is_at_fault);
}

#[test]
fn a_group_whose_script_passes() {
    first_states("group that passes", &(script(0, "") + &group(150, TRACKED, "")), is_master);
}

#[test]
fn a_missing_process_is_a_fault() {
    let config =
        "vrrp_track_process p {; process nothing; }; ".to_owned() + &instance("A", 150, "track_process {; p; }");
    first_states("process", &config, is_at_fault);
}

#[test]
fn state_master_below_the_owner_s_priority() {
    first_states("state MASTER", &instance("A", 150, "state MASTER"), is_master);
}

#[test]
fn a_reload_removes_and_changes_instances() {
    let states = "global_defs {; fifo_write_vrrp_states_on_reload; vrrp_notify_priority_changes true; }; ";
    let deleted = instance("B", 150, "notify_deleted \"/run/note deleted\"");
    let mut run = Scenario::new("reloads");
    let both = |side: &Side| is_master(side) && side.a.has("198.51.100.100");
    let config = |priority: u8, other: &str| states.to_owned() + &instance("A", priority, "") + other;
    let reload = |config: String| move |side: &Side| side.reload(&side.a, &config);
    run.step("start", |side| side.start(&side.a, &config(150, &deleted)), both);
    run.step("deleted", reload(config(150, "")), |side| side.told(&side.a, "DELETED"));
    run.step("added", reload(config(150, &instance("B", 150, ""))), both);
    run.step("priority", reload(config(140, &instance("B", 150, ""))), |side| {
        side.capture.adverts().last().is_some_and(|last| last.priority == 140)
    });
    run.step("removed", reload(config(140, "")), is_at_fault);
    run.finish();
}

#[test]
fn the_first_and_last_scripts_run() {
    let hooks = "global_defs {; startup_script /run/first; startup_script_timeout 20; shutdown_script \"/run/note last\"; \
        shutdown_script_timeout 20; }; ";
    let mut run = Scenario::new("hooks");
    run.each(|side| side.a.script("/run/first", "sleep 0.5; /run/note first $(umask)"));
    run.step("start", |side| side.start(&side.a, &(hooks.to_owned() + &instance("A", 150, ""))), is_master);
    run.step("stop", |side| side.stop(&side.a), |side| !is_master(side));
    run.finish();
}

/// Each is tried with `keepalived -t`, which says whether the daemon would start.
#[test]
fn quick_includes_are_checked_alike() {
    let mut run = Scenario::new("includes").watching(|side, facts| {
        for line in side.a.read("/run/verdicts").lines() {
            let (case, verdict) = line.split_once(": ").unwrap();
            facts.insert(case.to_owned(), verdict.to_owned());
        }
    });
    let checks = [
        "",
        "readable",
        "match",
        "wildcard_match",
        "brace_match",
        "+match -match",
        "match +brace_match",
        "-wildcard_match",
    ];
    let mut cases: Vec<(String, &str)> = checks.map(|check| (format!("include_check {check}"), "include")).into();
    cases.push(("include_check\ninclude_check -wildcard_match".into(), "include"));
    cases.push(("include_check wildcard_match\ninclude_check match".into(), "include"));
    // This one is run with -e.
    cases.push(("#".into(), "include"));
    cases.extend(
        ["include", "includer", "includem", "includew", "includeb", "includea"].map(|word| (String::new(), word)),
    );
    let try_all = |side: &Side| {
        side.a.sh("mkdir /run/folder.conf; echo >/run/there.conf; ln -s nowhere /run/broken.conf");
        let mut verdicts = String::new();
        for (check, keyword) in &cases {
            for pattern in [
                "there.conf",
                "absent.conf",
                "absent*",
                "{there,absent}.conf",
                "{there,absent*}.conf",
                "folder.conf",
                "broken.conf",
            ] {
                let config = format!(
                    "global_defs {{\n{check}\n}}\n{keyword} {pattern}\n{}",
                    instance("A", 150, "").replace("notify /run/note", "").replace("; ", "\n")
                );
                let verdict = if side.refuses(&side.a, &config, if check == "#" { "-e" } else { "" }) {
                    "refused"
                } else {
                    "runs"
                };
                verdicts += &format!("{} / {keyword} {pattern}: {verdict}\n", check.replace('\n', ", "));
            }
        }
        side.a.write("/run/verdicts", verdicts);
    };
    run.step("test", try_all, |side| side.a.read("/run/verdicts").contains("refused"));
    run.finish();
}
