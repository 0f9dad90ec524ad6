//! The resolved configuration survives being stored as JSON.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;
use crate::model::config::Sources;
use crate::model::tree::from_json;

/// It uses every type of the model.
const WIDE: &[u8] = b"
global_defs {
    router_id one
    notification_email_from one@example.org
    smtp_helo_name one.example.org
    smtp_tls starttls
    smtp_ca_file ca.pem
    notify_fifo fifo root root
    startup_script /bin/true
    lvs_timeouts tcp 1 tcpfin 2 udp 3
    lvs_sync_daemon lo A
    vrrp_gna_interval 0.001
    vrrp_rt_priority 3
    metrics_listen [fe80::1%2]:9000
}
SSL { key key.pem password \"\xe9\" }
vrrp_script S { script \"/bin/true | cat\" user root }
track_file F { file number weight -3 reverse init_file 4 }
vrrp_track_process P { process a b param_match partial quorum_max 3 }
vrrp_instance A {
    interface lo
    virtual_router_id 7
    use_vmac
    authentication { auth_type AH auth_pass a\xffb }
    unicast_peer { 192.0.2.2 min_ttl 9 }
    virtual_ipaddress { 192.0.2.100/24 brd + label lo:1 }
    virtual_routes { 198.51.100.0/24 via 192.0.2.1 mtu lock 1400 }
    virtual_rules { from 192.0.2.0/24 fwmark 3 table 5 }
    track_script { S }
    track_check { C }
    track_virtual_server { 192.0.2.1 80 }
    notify_deleted
}
vrrp_sync_group G { group { A } notify /bin/true }
vrrp_check C { rise 2 init_fail TCP_CHECK { connect_port 1 send \"a\xff\" expect b expect_regex c+ } }
virtual_server 192.0.2.1 80 {
    snat
    hold_address lo
    real_server 192.0.2.2 80 { backup slow_start 9 HTTP_GET { method HEAD url { path / } } }
}
virtual_server fwmark 3 {
    lb_kind TUN type gue port 6080 csum
    sorry_server 192.0.2.9 80
    real_server 192.0.2.2 80 {
        smtp_alert off
        notify_up /bin/true
        TCP_CHECK { bindto 192.0.2.1 warmup 0 alpha }
        HTTP_GET {
            http_protocol 1.0C
            header \"A: b\"
            url { path / status_code 200 300-399 regex ^a$ regex_options caseless regex_max_offset 9 }
        }
        SMTP_CHECK
        DNS_CHECK { name example.org }
        UDP_CHECK { payload 01 require_reply x1 }
        PING_CHECK
        MISC_CHECK { misc_path /bin/true misc_dynamic }
        FILE_CHECK { track_file F }
    }
}
";

#[test]
fn every_part_comes_back_even_from_a_folder_whose_name_is_not_utf_8() {
    for path in [&b"/etc/test.conf"[..], b"/etc/\xff/test.conf"] {
        let loaded = load_bytes(OsStr::from_bytes(path).as_ref(), WIDE, "");
        assert!(loaded.worst() <= Some(Level::Note), "{:#?}", loaded.diagnostics);
        let json = serde_json::to_vec(&(&loaded.config, &loaded.sources)).unwrap();
        assert_eq!(from_json::<(Config, Sources)>(&json).unwrap(), (loaded.config, loaded.sources));
    }
}

#[test]
fn a_real_server_stores_only_what_is_set() {
    let config = clean(&service("real_server 192.0.2.3 80 { HTTP_GET { url { path / } } }"));
    let mut stored = serde_json::to_value(&config.servers[0].servers[1]).unwrap();
    stored.as_object_mut().unwrap().remove("destination");
    let seconds = |count: u8| serde_json::json!({ "secs": count, "nanos": 0 });
    let check = serde_json::json!({
        "method": { "http": { "urls": [{ "path": "/" }] } },
        "target": "192.0.2.3:80",
        "timeout": seconds(5),
        "retry": 1,
        "retry_delay": seconds(3),
        "period": seconds(60),
    });
    assert_eq!(stored, serde_json::json!({ "checks": [check] }));
}

#[test]
fn unknown_fields_are_passed_over_and_damage_is_an_error() {
    let config = clean(&instance(""));
    let json = serde_json::to_string(&config).unwrap();
    let edited = |from: &str, to: &str| {
        assert!(json.contains(from), "{from} in {json}");
        from_json::<Config>(json.replace(from, to).as_bytes()).ok()
    };
    assert_eq!(edited(r#""vrid":7"#, r#""vrid":7,"newer":{"a":[1,null]}"#), Some(config));
    assert_eq!(edited(r#""vrid":7"#, r#""vrid":0"#), None);
    assert_eq!(edited(r#""vrid":7"#, r#""vrid":263"#), None);
    assert_eq!(edited(r#""vrid":7,"#, ""), None);
    assert_eq!(edited(r#""auth":"none""#, r#""auth":"pass""#), None);
    assert_eq!(edited(r#""peers":[]"#, r#""peers":{}"#), None);
}
