//! `hold_address` on one director.

use crate::balancing::Farm;
use crate::prelude::*;
use crate::problems;

fn the_address_follows_the_quorum_and_the_operator(farm: Farm) {
    let ([one, two, _], director) = (farm.web(), &farm.director);
    let config = farm.config("hold_address lo");
    let daemon = director.start(&config);
    assert_has(&director.fails(1, "keepalivedctl yield --all"), "something else has put it on this host");
    assert_has(&director.fails(1, "keepalivedctl yield 192.0.2.100"), "192.0.2.100:80/tcp");
    director.sh("ip address delete 192.0.2.100/32 dev eth0");
    assert_has(&director.ctl("resume 192.0.2.100:80"), "resumed; its address is held on lo");
    farm.shares_become("one=4 two=2");
    let monitor = director.monitor();
    daemon.crash();
    daemon.restart();
    daemon.reload(&farm.config("hold_address lo\nlb_algo rr"));
    monitor.assert_no_address_was_deleted();
    drop((one, two));
    director.loses(VIP);
    assert_has(&director.ctl("status"), "its address is withdrawn from lo");
    let _back = farm.hosts[1].web(8080);
    farm.shares_become("two=6");
    director.ctl("yield --all");
    assert!(!director.has(VIP));
    daemon.stop();
    let daemon = director.start(&config);
    assert!(!director.has(VIP));
    director.ctl("resume --all");
    daemon.reload(&farm.config("hold_address dummy9"));
    assert_has(&problems::appears(director, "service_error")[0], "cannot be put on dummy9");
    daemon.reload(&config);
    assert!(director.has(VIP));
    daemon.kill_by_name();
    director.loses(VIP);
}

on_both_back_ends! {
    the_address_follows_the_quorum_and_the_operator,
}
