//! Each refusal's level, line and wording.

use super::*;
use Level::{Error, Note, Warning};

#[test]
fn each_flaw_draws_one_diagnostic_with_its_remedy() {
    let with = |other: &str| format!("{}{other}\n", instance(""));
    let script = "vrrp_script ok {\nscript /bin/true\nweight 5\n}\n";
    let cases = [
        (
            instance("priorty 5"),
            Warning,
            5,
            "unknown keyword 'priorty' in vrrp_instance, so it is ignored; did you mean 'priority'?",
        ),
        (instance("mcast_src_ip=192.0.2.1"), Warning, 5, "did you mean 'mcast_src_ip'?"),
        (instance("lb_algo rr"), Warning, 5, "move it to the block where it belongs"),
        (
            with("bal_defs {\nrouter_id x\nmore { odd }\n}"),
            Warning,
            7,
            "its block is skipped; did you mean 'global_defs'?",
        ),
        (with("global_defs { enable_dbus }"), Warning, 7, "'enable_dbus' is not supported"),
        (instance("priority 300"), Warning, 5, "'priority' needs a number from 1 to 255, not '300'"),
        (with("vrrp_check c { interval 2 }"), Error, 7, "has no usable check"),
        (with("vrrp_check c { TCP_CHECK }"), Error, 7, "add connect_port"),
        (with("vrrp_check c { PING_CHECK }"), Error, 7, "add connect_ip"),
        (instance("yield_on_failure"), Warning, 1, "ignored without nopreempt"),
        (service("lb_algo sh\nslow_start 5"), Warning, 1, "slow_start is ignored"),
        (instance("track_virtual_server { 192.0.2.1 81 }") + &service(""), Error, 5, "no virtual server 192.0.2.1:81"),
        (
            instance("track_virtual_server { 192.0.2.1 80 }") + &service("ha_suspend"),
            Warning,
            5,
            "ha_suspend is ignored",
        ),
        (with("vrrp_check c { TCP_CHECK { connect_port 1 retry 5 } }"), Warning, 7, "set the vrrp_check's interval"),
        (instance("track_check { ok }") + script, Warning, 5, "list it under track_script"),
        (instance("priority 5 6"), Warning, 5, "extra words after 'priority'"),
        (instance("").replace("id 7", "id 999"), Error, 3, "from 1 to 255, not '999'; correct it"),
        (instance("").replace("virtual_router_id 7", ""), Error, 1, "has no virtual_router_id"),
        (instance("").replace("interface lo", ""), Error, 1, "has no interface"),
        (instance("").replace(" lo", " absent0"), Note, 2, "no interface 'absent0'"),
        (instance("auth_hmac {\nkey 1 x\n}"), Error, 6, "32 to 64 bytes"),
        (instance("track_script {"), Error, 1, "never closed"),
        (instance("}"), Error, 6, "closes nothing"),
        (with("vrrp_instance B"), Error, 7, "needs a name and a block"),
        (with(&instance("").replace(" A ", " B ")), Error, 7, "A and B both use VRID 7"),
        (with(&instance("")), Warning, 7, "A is already defined"),
        (instance("state MASTER\npriority 9\nnopreempt"), Warning, 1, "nopreempt is ignored with 'state MASTER'"),
        (instance("nopreempt\ntrack_script { ok }") + script, Warning, 1, "a weighted tracker never causes a failover"),
        (
            instance("track_script { ok }") + script + "vrrp_sync_group G { group { A } }",
            Warning,
            11,
            "weighted script 'ok' of member A is ignored",
        ),
        (instance("track_script { ko }") + script, Warning, 5, "did you mean 'ok'?"),
        (instance("authentication {\nauth_type PASS\nauth_pass a#b\n}"), Warning, 7, "cuts this password short"),
        (instance("authentication { auth_type PASS auth_pass 123456789 }"), Note, 5, "first 8 bytes"),
        (instance("version 3\nauthentication { auth_type PASS auth_pass a }"), Warning, 1, "version 3 has none"),
        (instance("unicast_peer {\n}"), Warning, 1, "empty unicast_peer list"),
        (instance("unicast_peer { 192.0.2.2 2001:db8::2 }"), Warning, 5, "2001:db8::2 is ignored"),
        (service("").replace("protocol TCP", ""), Note, 1, "so it is tcp"),
        (instance("advert_int 0.4"), Warning, 1, "advert_int becomes 1 s"),
        (instance("virtual_ipaddress { 2001:db8::1 }"), Note, 1, "move it to virtual_ipaddress_excluded"),
        (instance("virtual_routes { 192.0.2.0/24 via 192.0.2.1 odd 1 }"), Warning, 5, "the route is ignored"),
        (instance("notify \"/bin/true >/dev/null\""), Note, 5, "shell syntax"),
        (service("nat_mask 255.255.255.0"), Note, 3, "obsolete"),
        (service("lb_algo fast"), Warning, 3, "one of rr, wrr"),
        (service("real_server 2001:db8::2 80"), Warning, 3, "address family"),
        (service("lb_kind DR") + "global_defs { lvs_dataplane nftables }", Warning, 1, "DR needs IPVS"),
        (
            service("real_server 192.0.2.3 80 { HTTP_GET { url { path / regex (a } url { path / } } }"),
            Error,
            3,
            "the regex cannot be used",
        ),
        (with("global_defs {\nsmtp_user u\nsmtp_password_file /p\n}"), Error, 7, "clear text"),
        ("# nothing\n".into(), Note, 0, "nothing to run"),
    ];
    for (text, level, line, words) in cases {
        let found = load(&text).diagnostics;
        assert!(
            matches!(&found[..], [one] if (one.level, one.line) == (level, line) && one.message.contains(words)),
            "{text}\n{found:#?}"
        );
    }
}

#[test]
fn all_flaws_are_reported_in_one_run_in_order() {
    let loaded =
        load(&(service("weitht 1") + &instance("state SLAVE").replace("id 7", "id 0") + "global_defs { routerid x }"));
    assert_eq!(loaded.diagnostics.iter().map(|diagnostic| diagnostic.line).collect::<Vec<_>>(), [3, 7, 9, 11]);
    assert_eq!(loaded.diagnostics[0].to_string().lines().nth(1), Some("    weitht 1"));
}

#[test]
fn no_mistake_makes_a_secret_visible() {
    let inside = [
        "auth_pass hunter2hunter2",
        "auth_pass x#hunter2",
        "auth_pas hunter2",
        "auth_pass=hunter2",
        "auth_pass x hunter2",
        "auth_pass\nhunter2",
        "auth_pass \"hunter2",
        "auth_type hunter2",
        "auth_pass hunter2 }",
    ];
    let texts = inside.map(|line| instance(&format!("authentication {{\n{line}\n}}"))).into_iter().chain([
        instance("auth_pass hunter2"),
        service("real_server 192.0.2.3 80 { TCP_CHECK { send AUTH hunter2 } }"),
        instance("authentication { auth_type PASS auth_pass hunter2 } priority 0"),
        instance("auth_hmac { key 1 hunter2 }"),
 instance("notify \"/missing -phunter2\""),
        instance("notify /missing\\ --password=hunter2 a b c").replace("notify", "notifi"),
        "SSL {\npasword hunter2\n}".into(),
        service("real_server 192.0.2.3 80 { HTTP_GET { header \"Authorization: hunter2\" retry x url { path /?key=hunter2 } } }"),
    ]);
    for text in texts {
        let loaded = load(&text);
        assert!(!loaded.diagnostics.is_empty(), "{text}");
        let shown = format!("{:?} {}", loaded.diagnostics, crate::config::json::loaded(&loaded));
        assert!(!shown.contains("hunter"), "{text}\n{shown}");
    }
}

#[test]
fn a_file_cut_anywhere_inside_a_block_or_word_is_known_to_be_incomplete() {
    let whole = instance("") + &service("");
    for length in instance("").len() + 1..whole.len() - 1 {
        let loaded = load(&whole[..length]);
        assert!(loaded.has_errors() || loaded.sources.flaw(&load(&whole).sources).is_some(), "{}", &whole[..length]);
    }
    assert_eq!(load(whole.trim_end()).sources.flaw(&load(&whole).sources), None);
    let untidy = load(&(whole + "EOF")).sources;
    assert_eq!(untidy.flaw(&untidy), None);
}

#[test]
fn a_misspelt_line_of_auth_hmac_is_an_error() {
    let text = instance(&format!("auth_hmac {{\nkey 1 {}\nmdoe permissive\n}}", "k".repeat(32)));
    assert!(crate::config::load_bytes("test.conf".as_ref(), text.as_bytes(), "").has_errors());
}

#[test]
fn the_reload_file_cannot_be_the_configuration() {
    let text = b"global_defs { reload_file /etc/test.conf }";
    assert!(crate::config::load_bytes("/etc/test.conf".as_ref(), text, "").has_errors());
}
