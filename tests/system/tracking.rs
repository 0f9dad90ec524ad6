//! Scripts, interfaces, files and processes that move priorities or cause faults.

use crate::prelude::*;

#[track_caller]
fn priority_becomes(host: &Host, priority: u8) {
    eventually(&format!("priority {priority}"), || host.instance("A")["effective_priority"] == priority);
}

#[test]
fn a_weighted_script_on_a_group_moves_it_after_fall_and_rise() {
    let pair = Pair::new();
    // Each run takes the first line of the file as its status, so the test counts runs, not seconds.
    pair.a.script(
        "/run/check",
        "until [ -s /run/results ]; do sleep 0.05; done; s=$(head -n 1 /run/results); sed -i 1d /run/results; exit $s",
    );
    let script = "vrrp_script s {\nscript /run/check\ninterval 0.1\ntimeout 100\nweight -60\nfall 3\nrise 2\n}\nvrrp_sync_group G {\ngroup { A }\ntrack_script { s }\n}";
    let _daemons = settled(&pair, &(quick(150, "") + script), &quick(100, ""));
    let feed = |results: &str, priority: u8| {
        pair.a.write("/run/results", results.replace(' ', "\n") + "\n");
        pair.a.file_becomes("/run/results", "");
        priority_becomes(&pair.a, priority);
        stays("the priority", 0.4, || pair.a.instance("A")["effective_priority"] == priority);
    };
    feed("0 1 1 0 1 1", 150);
    feed("1", 90);
    pair.b.gains(VIP);
    assert_has(&pair.a.ctl("status"), "priority -60: script s exited with status 1");
    feed("0", 90);
    feed("0", 150);
    pair.b.loses(VIP);
}

#[test]
fn nothing_is_master_before_its_first_script_result() {
    let (_lab, a) = lone();
    let script = |extra: &str| {
        quick(255, "track_script { s }")
            + &format!(
                "vrrp_script s {{\nscript \"until [ -e /run/go ]; do sleep 0.1; done\"\ntimeout 100\n{extra}\n}}"
            )
    };
    let daemon = a.start(&script(""));
    stays("waiting", 1.0, || a.instance("A")["state"] == "INIT");
    daemon.stop();
    let _daemon = a.start(&script("init_fail"));
    stays("waiting too", 1.0, || a.instance("A")["state"] == "INIT");
    a.write("/run/go", "");
    a.gains(VIP);
}

#[test]
fn interfaces_add_subtract_or_fault() {
    let (lab, a) = lone();
    (1..4).for_each(|lan| lab.plug(&a, lan, ""));
    let _daemon = a.start(&quick(100, "track_interface {\neth1 weight 7\neth2 weight -20\neth3\n}"));
    priority_becomes(&a, 107);
    lab.cable(&a, 1, false);
    priority_becomes(&a, 100);
    a.sh("ip link del eth2");
    priority_becomes(&a, 80);
    lab.cable(&a, 3, false);
    a.reaches("A", "FAULT");
}

#[test]
fn a_file_is_initialised_multiplied_and_followed() {
    let (_lab, a) = lone();
    let _daemon = a.start(&(quick(100, "track_file { f }") + "track_file f {\nfile /run/f\nweight -2\ninit_file 5\n}"));
    priority_becomes(&a, 90);
    a.sh("echo -10 >/run/f");
    priority_becomes(&a, 120);
    a.write("/run/f", "junk");
    priority_becomes(&a, 100);
    a.write("/run/f", "200");
    a.reaches("A", "FAULT");
    a.sh("rm /run/f");
    a.gains(VIP);
}

#[test]
fn processes_are_counted_against_a_quorum() {
    let (_lab, a) = lone();
    let name = format!("sleeper{}", std::process::id());
    a.sh(&format!("cp /bin/sleep /run/{name}"));
    let tracker =
        format!("vrrp_track_process p {{\nprocess {name}\nweight 30\nquorum 2\nquorum_max 2\nterminate_delay 3\n}}");
    let _daemon = a.start(&(quick(100, "track_process { p }") + &tracker));
    let sleeper = || a.launch(&format!("/run/{name} 100"));
    let running = (sleeper(), sleeper());
    priority_becomes(&a, 130);
    running.0.signal(SIGKILL);
    stays("the delay", 2.0, || a.instance("A")["effective_priority"] == 130);
    priority_becomes(&a, 100);
    let _more = (sleeper(), sleeper());
    eventually("too many", || a.ctl("status").contains("process p has 3 running"));
    priority_becomes(&a, 100);
}

#[test]
fn an_empty_file_holds_0_unless_it_is_still_being_written() {
    let (_lab, a) = lone();
    a.write("/run/flag", "1\n");
    let _daemon = a.start(&(quick(100, "track_file { f weight 0 }") + "track_file f { file /run/flag }"));
    a.reaches("A", "FAULT");
    let writer = a.launch("sh -c 'exec sleep 60 >/run/flag'");
    eventually("the file is emptied", || a.read("/run/flag").is_empty());
    stays("the last number stays", 3.0, || a.instance("A")["state"] == "FAULT");
    writer.signal(SIGKILL);
    a.reaches("A", "MASTER");
}
