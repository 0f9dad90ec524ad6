//! How servers enter a pool, and stand in for one another.

use crate::balancing::Farm;
use crate::prelude::*;

fn a_server_returns_only_after_its_rise(farm: Farm) {
    let [one, _two, _] = farm.web();
    let _daemon = farm.director.start(&farm.config("delay_loop 1000\nwarmup 0\nrise 3"));
    eventually("the first checks", || [0, 1].iter().all(|&index| farm.director.server(index)["health"] == "UP"));
    drop(one);
    farm.director.fails(1, "keepalivedctl check 198.51.100.11");
    let _back = farm.hosts[0].web(8080);
    for to_go in [2, 1] {
        farm.director.ctl("check 198.51.100.11");
        assert_has(&farm.director.ctl("status"), &format!("DOWN, rising ({to_go} to go)"));
        assert_eq!(farm.client.shares(VIP, 6), "two=6");
    }
    farm.director.ctl("check 198.51.100.11");
    assert_eq!(farm.client.shares(VIP, 6), "one=4 two=2");
}

on_both_back_ends! {
    a_server_returns_only_after_its_rise,
}
