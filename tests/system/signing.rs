//! `auth_hmac` between two routers. The unit tests hold it to keepalived's packets.

use crate::prelude::*;
use crate::problems;

const ONE: &str = "key 1 SECRET-0123456789-0123456789-0123456789";
const TWO: &str = "key 2 file:/run/two";

fn signed(priority: u8, transport: &str, options: &str) -> String {
    quick(priority, &format!("{transport}\nauth_hmac {{\n{options}\n}}"))
}

#[test]
fn modes_roll_out_and_keys_rotate_with_no_failover() {
    for transport in ["unicast_peer { 192.0.2.1 192.0.2.2 }", "virtual_ipaddress { 2001:db8::100 }"] {
        let pair = Pair::new();
        let (one, two) = settled(&pair, &quick(150, transport), &quick(100, transport));
        for host in [&pair.a, &pair.b] {
            host.write("/run/two", format!("hex:{}\n", "5e".repeat(64)));
        }
        let steps = [
            format!("{ONE}\nmode receive-only"),
            format!("{ONE}\nmode permissive"),
            ONE.to_owned(),
            format!("{ONE}\n{TWO}\nactive_key 1"),
            format!("{ONE}\n{TWO}\nactive_key 2\nanti_replay monotonic"),
            TWO.to_owned(),
        ];
        let hears_more = || {
            let heard = || pair.b.instance("A")["adverts_received"].as_u64().unwrap();
            let before = heard();
            eventually("b accepts more", || heard() > before + 1);
        };
        for options in steps {
            for (daemon, priority) in [(&one, 150), (&two, 100)] {
                daemon.reload(&signed(priority, transport, &options));
                hears_more();
            }
        }
        pair.a.ctl("restart");
        hears_more();
        assert_eq!(pair.b.instance("A")["takeovers"], 0);
        assert_has(&pair.b.ctl("status"), "auth_hmac: enforce, with key 2");
        assert!(!two.log().contains("dropped an advert"));
    }
}

#[test]
fn the_status_names_what_is_wrong_and_no_key_is_shown() {
    let pair = Pair::new();
    let master = pair.a.start(&signed(150, "", ONE));
    pair.a.gains(VIP);
    let rival = pair.b.start_with(&signed(100, "", &ONE.replace("SECRET", "SECOND")), "-d");
    let is_told = |words: &str| eventually(words, || pair.b.ctl("status").contains(words));
    is_told("a wrong signature, so its key 1 is not the one here");
    pair.b.gains(VIP);
    assert_has(&problems::appears(&pair.b, "rival_master")[1], "give that key the same value");
    pair.b.write(CONFIG, signed(100, "", &ONE.replace("key 1", "key 3")));
    let mut shown = pair.b.ctl("reload --dry-run") + &pair.b.ctl("reload") + &pair.b.ctl("status --json");
    is_told("a signature by key 1, which is not defined here");
    master.reload(&quick(150, ""));
    is_told("no signature");
    pair.b.write(CONFIG, signed(100, "", "key 1 SECRET\nkye 2 SECRET\nkey SECRET\nSECRET"));
    shown += &pair.b.fails(1, "keepalivedctl reload");
    assert_has(&shown, "key 1 must have 32 to 64 bytes");
    rival.signal(SIGUSR1);
    rival.logs("wrote");
    shown += &(rival.log() + &pair.b.read("/run/keepalived.data"));
    assert!(!shown.contains("SEC"), "{shown}");
}

#[test]
fn a_skewed_clock_is_named() {
    let pair = Pair::new();
    let library = "$(find $PEERS -name libfaketimeMT.so.1)";
    let program = format!("env LD_PRELOAD={library} FAKETIME=-90 FAKETIME_DONT_FAKE_MONOTONIC=1 keepalived");
    let _master = pair.a.start_as(&program, &signed(150, "", ONE), "");
    let backup = pair.b.start(&signed(100, "", ONE));
    eventually("it is named", || pair.b.ctl("status").contains("a clock that is 90 s behind this host's"));
    assert_has(&pair.b.ctl("status"), "by NTP");
    assert!(!pair.b.ctl("metrics").contains("reason=\"clock\"} 0"));
    backup.reload(&signed(100, "", &format!("{ONE}\ntime_window 100")));
    problems::clears(&pair.b);
}
