//! Defaults, inheritance and the relations between blocks.

use std::time::Duration;

use super::*;
use crate::model::config::{Method, Subject, Version};

#[test]
fn an_instance_starts_from_global_defs_wherever_they_stand() {
    let globals = "global_defs {\nvrrp_version 3\nvrrp_garp_master_delay 9\nvrrp_garp_interval 0.5\nvrrp_min_garp off\nvip_lease 7\nvrrp_mcast_group4 224.0.0.99\nvrrp_strict\n}";
    let spec = clean(&(instance("garp_master_repeat 2") + globals)).instances.remove(0);
    let garp = &spec.options.garp;
    assert_eq!((spec.options.version, spec.lease(), spec.accept), (Version::V3, Some(7), false));
    assert_eq!(
        (garp.delay.as_secs(), garp.repeat, garp.gaps.arp, garp.refresh.as_secs()),
        (9, 2, Duration::from_millis(500), 60)
    );
    assert_eq!(spec.multicast.to_string(), "224.0.0.99");
}

#[test]
fn defaults_are_keepalived_s() {
    let spec = |extra: &str| clean(&instance(extra)).instances.remove(0);
    assert_eq!(["", "state MASTER", "state MASTER\npriority 9"].map(|extra| spec(extra).priority.get()), [100, 255, 9]);
    assert_eq!(["", "vip_lease 5", "vip_lease off"].map(|extra| spec(extra).lease()), [None, Some(5), None]);
    let vmac = spec("use_vmac").vmac.clone().unwrap();
    assert_eq!((&*vmac.name, vmac.mac), ("vrrp.7", [0, 0, 0x5e, 0, 1, 7]));
    assert!(vmac.automatic && !spec("use_vmac vrrp.7").vmac.clone().unwrap().automatic);
    assert_eq!(spec("use_vmac mine 02:01:02:03:04").vmac.clone().unwrap().mac, [2, 1, 2, 3, 4, 7]);
}

#[test]
fn options_pass_from_service_to_server_to_check() {
    let servers = "real_server 192.0.2.3 {\nTCP_CHECK { retry 9 }\nDNS_CHECK\nMISC_CHECK { misc_path /bin/true }\nconnect_timeout 2\n}\ndelay_loop 7\nconnect_timeout 1\nalpha";
    let config = clean(&service(servers));
    let summary = |check: &crate::model::config::Check| {
        (
            check.target.port(),
            check.timeout.as_secs(),
            check.retry,
            check.retry_delay.as_secs(),
            check.period.as_secs(),
            check.alpha,
        )
    };
    let checks: Vec<_> = config.servers[0].servers[1].checks.iter().map(summary).collect();
    assert_eq!(checks, [(80, 2, 9, 1, 7, true), (80, 2, 3, 7, 7, true), (80, 7, 0, 1, 7, true)]);
}

#[test]
fn a_group_of_addresses_is_one_service_with_many_keys() {
    let text = "virtual_server group G {\nprotocol UDP\nreal_server 192.0.2.2 53\n}\nvirtual_server_group G {\n192.0.2.9-10 53\n192.0.2.255-192.0.3.0 54\n192.0.2.8/31 55\nfwmark 4\n}";
    let keys: Vec<String> = clean(text).servers[0].keys.iter().map(ToString::to_string).collect();
    assert_eq!(
        keys.join(" "),
        "192.0.2.9:53/udp 192.0.2.10:53/udp 192.0.2.255:54/udp 192.0.3.0:54/udp 192.0.2.8:55/udp 192.0.2.9:55/udp fwmark:4/IPv4"
    );
}

#[test]
fn sync_instance_makes_groups() {
    let member = |name: &str, vrid: u8, other: &str| {
        instance(&format!("sync_instance {other}"))
            .replace(" A ", &format!(" {name} "))
            .replace("id 7", &format!("id {vrid}"))
    };
    let groups =
        clean(&[member("P", 1, "Q"), member("R", 2, "S"), member("Q", 3, "P"), member("S", 4, "R")].concat()).groups;
    assert_eq!(
        groups.iter().map(|group| (&*group.name, group.members.len())).collect::<Vec<_>>(),
        [("P+Q", 2), ("R+S", 2)]
    );
}

#[test]
fn every_example_loads_without_a_warning() {
    let examples = crate::config::wildcard::files(
        &crate::config::System::default(),
        env!("CARGO_MANIFEST_DIR").as_ref(),
        "etc/examples/*.conf",
    );
    assert!(examples.len() >= 5);
    for path in examples.iter().map(PathBuf::as_path).chain([concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/etc/keepalived.conf.sample"
    )
    .as_ref()])
    {
        let loaded = crate::config::load(path, "");
        let lacking =
            |message: &str| message.starts_with("this build") && !cfg!(all(feature = "tls", feature = "smtp"));
        assert!(
            loaded.diagnostics.iter().all(|found| found.level == Level::Note || lacking(&found.message)),
            "{:#?}",
            loaded.diagnostics
        );
    }
}

#[test]
fn a_slip_keeps_the_meaning_that_keepalived_gives_it() {
    let spec = |extra: &str| load(&instance(extra)).config.instances.remove(0);
    assert_eq!(spec("state MASTER\npriority 300").priority.get(), 100);
    assert!(!spec("nopreempt // stay").preempt && !spec("state MASTER\npriority 9\nstrict_mode\nnopreempt").preempt);
    assert_eq!(spec("virtual_ipaddress { 192.0.2.7/255.255.255.0 }").advertised.len(), 2);
    assert_eq!(load(&service("lb_kind TUN // far")).config.servers[0].servers[0].destination.forwarding.name(), "TUN");
}

#[test]
fn a_group_of_both_families_serves_a_virtual_server_of_each() {
    let block = |server: &str| format!("virtual_server group G {{ real_server {server} 53 {{ DNS_CHECK }} }}\n");
    let config =
        clean(&(block("192.0.2.2") + &block("2001:db8::2") + "virtual_server_group G { 192.0.2.1 53 2001:db8::1 53 }"));
    let keys: Vec<String> = config.servers.iter().flat_map(|server| &server.keys).map(ToString::to_string).collect();
    assert_eq!(keys, ["192.0.2.1:53/udp", "[2001:db8::1]:53/udp"]);
}

#[test]
fn of_some_repeated_keywords_the_first_counts() {
    let loaded = load(&instance("notify /bin/true\nnotify /bin/false\nversion 3\nversion 2\npriority 5\npriority 6"));
    let spec = &loaded.config.instances[0];
    assert_eq!(spec.hooks.any.as_ref().unwrap().program(), "/bin/true");
    assert_eq!((spec.options.version, spec.priority.get(), loaded.diagnostics.len()), (Version::V3, 6, 2));
    let globals = "global_defs { notify_fifo /one\nsmtp_alert on }\nglobal_defs { notify_fifo /two\nsmtp_alert off }\n";
    let global = load(&(instance("") + globals)).config.global;
    assert_eq!((global.fifos[0].path.clone(), global.mail_vrrp), (Some("/one".into()), Some(false)));
}

#[test]
fn announcements_after_a_rival_follow_the_global_settings() {
    let globals = "global_defs {\nvrrp_garp_master_repeat 7\nvrrp_min_garp\n}";
    let garp =
        clean(&(instance("garp_master_repeat 2\ngarp_master_delay 9") + globals)).instances[0].options.garp.clone();
    assert_eq!((garp.repeat, garp.lower_repeat, garp.lower_delay), (2, Some(7), Some(Duration::ZERO)));
}

#[test]
fn what_a_keepalived_peer_would_ignore_in_an_election_is_ignored() {
    let spec = |extra: &str| load(&instance(extra)).config.instances.remove(0);
    assert_eq!(
        ["advert_int 256", "version 3\nadvert_int 0.001"].map(|extra| spec(extra).interval.as_millis()),
        [1000; 2]
    );
    assert_eq!(spec("strict_mode\ndown_timer_adverts 5").options.down_adverts, 3);
    assert_eq!(spec("nopreempt\npreempt_delay 5").preempt_delay, Duration::ZERO);
    let global = load(&(instance("") + "global_defs { vrrp_mcast_group6 ff05::13 }")).config.global;
    assert_eq!(global.multicast.v6.to_string(), "ff02::12");
}

#[test]
fn the_innermost_notify_priority_changes_counts() {
    let is_on = |own: &str, group: &str| {
        let outer =
            format!("vrrp_sync_group G {{ group {{ A }} {group} }}\nglobal_defs {{ vrrp_notify_priority_changes }}");
        clean(&(instance(own) + &outer)).instances[0].options.priority_changes
    };
    let (on, off) = ("notify_priority_changes on", "notify_priority_changes off");
    assert_eq!([is_on("", ""), is_on("", off), is_on(off, on), is_on(on, off)], [true, false, false, true]);
}

#[test]
fn each_family_s_rules_count_down_by_themselves() {
    let rules = clean("static_rules {\nfrom 192.0.2.1 table 7\nfrom 2001:db8::1 table 7\nfrom 192.0.2.2 table 7\n}")
        .statics
        .rules;
    assert_eq!(rules.iter().filter_map(|rule| rule.item.priority).collect::<Vec<_>>(), [16384, 16384, 16383]);
}

#[test]
fn a_bound_that_nothing_could_meet_is_ignored_alone() {
    let process = "vrrp_track_process p {\nprocess x\nquorum 3\nquorum_max 2\n}\nglobal_defs { lvs_sync_daemon lo id 256 ttl 3 }\n";
    let check =
        "real_server 192.0.2.3 80 { HTTP_GET { url { path / regex a regex_min_offset 5 regex_max_offset 3 } } }";
    let config = load(&(service(check) + process)).config;
    let Subject::Process(process) = &config.trackers[0].subject else { panic!() };
    assert_eq!((process.least, process.most), (Some(3), None));
    assert_eq!(config.global.sync_daemon.unwrap().settings.ttl, 3);
    let Method::Http(http) = &config.servers[0].servers[1].checks[0].method else { panic!() };
    assert_eq!(http.urls[0].pattern.as_ref().map(|pattern| (pattern.min_offset, pattern.max_offset)), Some((0, None)));
}

#[test]
fn a_service_s_weight_is_its_servers_default() {
    let config = clean(&service("real_server 192.0.2.3 80 { weight 2 }\nweight 5"));
    assert_eq!(config.servers[0].servers.iter().map(|server| server.destination.weight).collect::<Vec<_>>(), [5, 2]);
}

#[test]
fn a_quorum_above_the_total_weight_is_lowered() {
    let spec = load(&service("real_server 192.0.2.3 80 { weight 2 }\nquorum 9\nhysteresis 5")).config.servers.remove(0);
    assert_eq!((spec.quorum, spec.hysteresis), (3, 2));
}

#[test]
fn services_take_keepalived_s_names_and_limits() {
    let checks = "persistence_timeout 2678400\nreal_server 192.0.2.3 80 {\nSMTP_CHECK\nDNS_CHECK { type DNSKEY }\n}";
    let config = clean(&(service(checks) + &instance("lvs_sync_daemon_interface lo")));
    let Method::Smtp(smtp) = &config.servers[0].servers[1].checks[0].method else { panic!() };
    assert_eq!(smtp.helo, "smtpchecker.keepalived.org");
    assert_eq!(config.global.sync_daemon.unwrap().settings.id, 0);
}

#[test]
fn no_keyword_of_keepalived_s_newer_manual_is_unknown() {
    let globals = "set_supplementary_groups snmp_vs_stats_update_interval snmp_rs_stats_update_interval vrrp_delay_after_boot \
        state_file_location stats_file_location json_file_location iproute_usr_dir iproute_etc_dir json_version \
        use_symlink_paths config_save_dir dbus_no_interface_name v3_checksum_as_v2";
    let text = format!("global_defs {{\n{}\n}}\n", globals.replace(' ', "\n"))
        + &instance("timer_expired_backup\nno_virtual_ipaddress\nvrf blue")
        + &service(
            "snmp_name a\nreal_server 192.0.2.3 80 { HTTP_GET {\nsni_name a\ntls_compliant\nurl { path / }\n} }",
        );
    let found = load(&text).diagnostics;
    assert!(found.len() > 15 && found.iter().all(|one| !one.message.contains("unknown")), "{found:#?}");
    let who = |words: &str| {
        clean(&instance(&format!("notify /bin/true {words}"))).instances[0].hooks.any.clone().unwrap().run_as
    };
    assert_eq!([who("root :root"), who("root :")], [who("root root"), who("root")]);
    assert!(
        load(&instance("no_virtual_ipaddress").replace("virtual_ipaddress { 192.0.2.100 }", "")).diagnostics.is_empty()
    );
}

#[test]
fn a_vmac_takes_the_addresses_of_its_family_that_would_be_on_its_base() {
    let config = crate::config::load_bytes("".as_ref(), b"vrrp_instance A {\ninterface lo\nvirtual_router_id 7\nuse_vmac v\nvirtual_ipaddress {\n192.0.2.1\n192.0.2.2 dev lo\n192.0.2.3 dev other\n}\nvirtual_ipaddress_excluded { 2001:db8::1 }\n}", "").config;
    let devices: Vec<&str> = config.instances[0].resources.addresses.iter().map(|vip| &*vip.item.dev).collect();
    assert_eq!(devices, ["v", "v", "other", "lo"]);
}

#[test]
fn weight_0_on_a_service_silences_no_server() {
    let text = b"virtual_server 192.0.2.1 80 {\nprotocol TCP\nweight 0\nreal_server 192.0.2.2 80\n}";
    assert_eq!(crate::config::load_bytes("".as_ref(), text, "").config.servers[0].servers[0].destination.weight, 1);
}

#[test]
fn a_check_with_no_port_is_kept_so_that_it_cannot_pass() {
    let text = b"virtual_server fwmark 1 {\nreal_server 192.0.2.2 { TCP_CHECK }\n}";
    assert_eq!(crate::config::load_bytes("".as_ref(), text, "").config.servers[0].servers[0].checks.len(), 1);
}
