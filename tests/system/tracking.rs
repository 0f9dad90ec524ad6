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

#[test]
fn a_built_in_check_moves_clients_to_keepalived_and_back() {
    let Pair { lab: _lab, a, b, client } = Pair::new();
    let (web, _other) = (a.web(80), b.web(80));
    let config = |options: &str| {
        quick(150, "track_check { web }")
            + &format!(
                "vrrp_check web {{\ninterval 0.2\nfall 2\nrise 2\n{options}\nHTTP_GET {{ connect_port 80 connect_timeout 9 url {{ path / }} }}\n}}"
            )
    };
    let daemon = a.start(&config("init_fail"));
    a.gains(VIP);
    assert!(web.visits() >= 2 && !daemon.log().contains("FAULT"));
    let _peer = b.start_peer(&quick(100, ""));
    assert_has(&a.ctl("status"), "tracked check web succeeded");
    daemon.crash();
    daemon.reload(&config("interval 0.3"));
    assert_eq!((client.fetch(VIP), a.instance("A")["state"].clone()), ("a".into(), "MASTER".into()));
    drop(web);
    eventually("the peer serves", || client.fetch(VIP) == "b");
    assert_has(&a.ctl("status"), "tracked check web failed: HTTP_GET: connection refused");
    daemon.reload(&config("weight -60"));
    priority_becomes(&a, 90);
    let _web = a.web(80);
    eventually("it is back", || client.fetch(VIP) == "a");
}

#[test]
fn a_router_that_cannot_ping_its_gateway_does_not_lead() {
    let Pair { lab, a, b, client: _gateway } = Pair::new();
    let config = |priority| {
        quick(priority, "track_check { up }") + "vrrp_check up {\nfall 2\nPING_CHECK { connect_ip 192.0.2.9 }\n}"
    };
    let _daemons = (a.start(&config(150)), b.start(&config(100)));
    a.gains(VIP);
    lab.switch.sh("ip link set a0 nomaster");
    b.gains(VIP);
    a.reaches("A", "FAULT");
}

#[test]
fn checks_of_the_other_kinds_are_trackers_too() {
    let (_lab, a) = lone();
    let acceptor = certificates::Identity::new("a").acceptor(None);
    let tls =
        Server::tcp(a.listen(443), move |stream| _ = acceptor.accept(stream).map(|session| converse(session, "a")));
    let _daemon = a.start(
        &(quick(100, "track_check {\ntls weight 1\nmisc weight 2\nfile weight 4\nbfd weight -8\nlocal\n}")
            + "vrrp_check tls { SSL_GET { connect_port 443 connect_timeout 9 url { path / } } }
        vrrp_check misc { MISC_CHECK { misc_path /bin/true } }
        vrrp_check file { FILE_CHECK { track_file f } }
        vrrp_check bfd { BFD_CHECK { name b } }
        vrrp_check local { TCP_CHECK { connect_port 443 bindto 203.0.113.1 } }
        track_file f { file /run/f }
        bfd_instance b { neighbor_ip 192.0.2.2 }"),
    );
    let adjustments = || {
        a.instance("A")["adjustments"]
            .as_array()
            .unwrap()
            .iter()
            .map(|each| each["by"].as_i64().unwrap())
            .collect::<Vec<_>>()
    };
    eventually("all have their say", || adjustments() == [1, 2, 4, -8, -254]);
    a.gains(VIP);
    drop(tls);
    a.write("/run/f", "1");
    eventually("two fail", || adjustments() == [0, 2, 0, -8, -254]);
}
