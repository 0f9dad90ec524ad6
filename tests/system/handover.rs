//! A planned hand-over, as a client that pings every 10 ms sees it.

use crate::prelude::*;

#[track_caller]
fn loses_at_most_one(pair: &Pair, work: impl FnOnce()) {
    let lost = pair.client.losses_during(VIP, || {
        work();
        pair.b.gains(VIP);
    });
    assert!(lost <= 1, "{lost} pings were lost");
    assert!(!pair.a.has(VIP));
}

#[test]
fn a_yield_and_a_stop_lose_nothing_whoever_the_peer_is() {
    for peer_is_ours in [true, false] {
        let pair = Pair::new();
        let daemon = pair.a.start(&router(150, "down_timer_adverts 1"));
        let _peer = if peer_is_ours { pair.b.start(&router(100, "")) } else { pair.b.start_peer(&router(100, "")) };
        pair.a.gains(VIP);
        stays("the peer settles as backup", 1.5, || !pair.b.has(VIP));
        loses_at_most_one(&pair, || _ = pair.a.ctl("yield A"));
        pair.a.ctl("resume A");
        pair.a.gains(VIP);
        pair.b.loses(VIP);
        loses_at_most_one(&pair, || daemon.stop());
    }
}

#[test]
fn a_vmac_is_handed_over_too() {
    let pair = Pair::new();
    let _daemons = settled(&pair, &quick(150, "use_vmac"), &quick(100, "use_vmac"));
    let lost = pair.client.losses_during(VIP, || _ = pair.a.ctl("yield A"));
    // The switch turns at the successor's advert, so a busy successor loses a few before it has the address.
    assert!(lost < 9, "{lost} pings were lost");
    assert!(pair.b.has(VIP) && !pair.a.has(VIP));
}

#[test]
fn with_no_successor_a_yield_changes_nothing_and_a_stop_still_ends() {
    let Pair { lab: _lab, a, client, .. } = Pair::new();
    notebook(&a);
    let daemon = a.start(&quick(100, "notify /run/note"));
    eventually("the script", || a.read("/run/notes").contains("MASTER"));
    let notes = a.read("/run/notes");
    assert_eq!(client.losses_during(VIP, || _ = a.fails(1, "keepalivedctl yield A")), 0);
    assert_eq!(a.read("/run/notes"), notes);
    daemon.stop();
    assert!(!a.has(VIP));
}

#[test]
fn a_fault_does_not_wait_for_a_successor() {
    let (_lab, a) = lone();
    let daemon =
        a.start(&(router(255, "version 3\nadvert_int 40\ntrack_file { f weight 0 }") + "track_file f { file /run/f }"));
    a.gains(VIP);
    a.write("/run/f", "1");
    daemon.logs("MASTER -> FAULT");
    wait("it lets go", 5.0, || !a.has(VIP));
}
