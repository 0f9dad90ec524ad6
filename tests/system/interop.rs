//! Pairs with Debian's keepalived, above it and below it.

use crate::prelude::*;

const PASS: &str = "authentication {\nauth_type PASS\nauth_pass longer_than_8\n}";
const AH: &str = "authentication {\nauth_type AH\nauth_pass s3cret\n}";
const V6: &str = "virtual_ipaddress {\nfe80::100\n2001:db8::100/64\n}";
const UNICAST: &str = "unicast_src_ip 192.0.2.SELF\nunicast_peer {\n192.0.2.OTHER\n}";

/// One master; hand-over within the skew time on a stop; preemption after a restart.
fn pairs_with_keepalived(extra: &str, ours_leads: bool) {
    let Pair { lab: _lab, a, b, client } = Pair::new();
    let vip = if extra.contains(V6) { VIP6 } else { VIP };
    let start = |host: &Host, priority: u8, own: &str, other: &str| {
        let config = router(priority, &extra.replace("SELF", own).replace("OTHER", other));
        if (priority == 150) == ours_leads { host.start(&config) } else { host.start_peer(&config) }
    };
    let _servers = (a.web(80), b.web(80));
    let high = start(&a, 150, "1", "2");
    a.gains(vip);
    let _low = start(&b, 100, "2", "1");
    stays("one master", 5.0, || a.has(vip) && !b.has(vip));
    assert_eq!(client.fetch(vip), "a");

    let wire = b.capture();
    high.stop();
    b.gains(vip);
    let adverts = wire.adverts();
    let resigned = adverts.iter().find(|advert| advert.priority == 0).expect("a stop sends priority 0").time;
    let taken = adverts.iter().find(|advert| advert.priority == 100).unwrap().time;
    assert!(
        (0.6..1.2).contains(&(taken - resigned)),
        "the skew time is 0.61 s, and hand-over took {}",
        taken - resigned
    );
    eventually("the client follows", || client.fetch(vip) == "b");

    let _high = start(&a, 150, "1", "2");
    eventually("preemption", || a.has(vip) && !b.has(vip));
    eventually("the client follows back", || client.fetch(vip) == "a");
}

macro_rules! both_ways {
    ($($name:ident: $extra:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn above() {
                pairs_with_keepalived(&$extra, true);
            }

            #[test]
            fn below() {
                pairs_with_keepalived(&$extra, false);
            }
        }
    )*};
}

both_ways! {
    plain: "",
    pass: PASS,
    ah: AH,
    version_3: "version 3",
    ipv6: V6,
    unicast_ah: format!("{UNICAST}\n{AH}"),
    unicast_version_2: UNICAST,
    unicast_version_3: format!("{UNICAST}\nversion 3"),
    unicast_ipv6: format!("{}\n{V6}", UNICAST.replace("192.0.2.", "2001:db8::")),
    vmac: "use_vmac",
    vmac_ipv6: format!("use_vmac\n{V6}"),
}

#[test]
fn ah_survives_restarts_on_either_side_and_drops_replays() {
    let Pair { lab: _lab, a, b, client } = Pair::new();
    let wire = client.capture();
    let peer = a.start_peer(&router(150, AH));
    let ours = b.start(&router(100, AH));
    eventually("we have heard a few", || b.instance("A")["adverts_received"].as_u64() > Some(2));
    let recorded =
        wire.frames().into_iter().find(|frame| frame.advert().is_some_and(|advert| advert.priority == 150)).unwrap();
    peer.kill();
    eventually("replays do not keep a dead master alive", || {
        wire.inject(&recorded.bytes);
        b.has(VIP)
    });
    assert!(b.instance("A")["adverts_dropped"]["replay"].as_u64() > Some(10));

    let _peer = a.start_peer(&router(150, AH));
    eventually("the restarted peer wins again", || a.has(VIP) && !b.has(VIP));
    ours.reload(&router(200, AH));
    eventually("we win", || b.has(VIP) && !a.has(VIP));
    b.ctl("restart");
    stays("keepalived accepts the new process's numbers", 5.0, || b.has(VIP) && !a.has(VIP));
}

#[test]
fn an_instance_yields_to_keepalived() {
    let Pair { lab: _lab, a, b, .. } = Pair::new();
    let _ours = a.start(&router(150, ""));
    let peer = b.start_peer(&router(100, "nopreempt"));
    a.gains(VIP);
    peer.logs("Entering BACKUP STATE");
    assert_has(&a.ctl("yield A"), "A: yielded, BACKUP; the master is 192.0.2.2");
    b.gains(VIP);
    stays("it stays backup", 4.5, || !a.has(VIP));
}

#[test]
fn it_takes_over_what_a_killed_keepalived_left_behind() {
    let pair = Pair::new();
    let peer = pair.a.start_peer(&quick(100, "use_vmac"));
    pair.a.gains(VIP);
    peer.kill();
    let _other = pair.b.start(&quick(150, "use_vmac"));
    pair.b.gains(VIP);
    let _ours = pair.a.start(&quick(100, "use_vmac"));
    pair.a.loses(VIP);
    stays("it hears the master", 2.0, || !pair.a.has(VIP));
}

#[test]
fn keepalived_s_own_samples_load_with_no_error() {
    let samples = format!("{}/usr/share/doc/keepalived/samples", std::env::var("PEERS").unwrap());
    let statuses = Host::new("a")
        .sh(&format!("for f in {samples}/keepalived.conf.*; do keepalived -t -f $f && echo 0 || echo $? $f; done"));
    assert!(statuses.lines().count() > 20 && statuses.lines().all(|line| line.starts_with(['0', '5'])), "{statuses}");
}

#[test]
fn addresses_of_the_other_family_are_held_and_keepalived_still_follows() {
    let Pair { lab: _lab, a, b, client } = Pair::new();
    let (_web, both) = (a.web(80), "virtual_ipaddress {\n192.0.2.100\n2001:db8::100/64\n}");
    let _daemon = a.start(&quick(150, both));
    a.gains(VIP6);
    let peer = b.start_peer(&quick(100, both));
    peer.logs("Entering BACKUP");
    stays("keepalived follows", 2.0, || !b.has(VIP));
    assert_eq!([client.fetch(VIP), client.fetch(VIP6)], ["a", "a"]);
    assert_has(&a.ctl("status"), "192.0.2.100/32, 2001:db8::100/64");
}
