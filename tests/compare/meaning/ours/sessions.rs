//! The BFD sessions.

use serde_json::Value;

use super::*;

pub fn add(facts: &mut Facts, config: &Value) {
    for tracker in items(&config["trackers"]) {
        let block = &mut Block::new(facts, format!("session {}", text(&tracker["name"])), config);
        let bfd = &tracker["subject"]["bfd"];
        block.put_given("Neighbor IP", &bfd["path"]["neighbor_ip"]);
        block.put_given("Source IP", &bfd["path"]["source_ip"]);
        for (label, key) in
            [("Required min RX", "min_rx"), ("Desired min TX", "min_tx"), ("Desired idle TX", "idle_tx")]
        {
            block.put(&format!("{label} interval"), format!("{} us", microseconds(&bfd[key])));
        }
        block.put_given("Detection multiplier", &bfd["multiplier"]);
        block.put_given(if text(&bfd["path"]["neighbor_ip"]).contains(':') { "hoplimit" } else { "TTL" }, &bfd["ttl"]);
        block.put_given("max_hops", &bfd["max_hops"]);
        block.put_given("passive", &bfd["passive"]);
        block.put("send event to VRRP process", pick(&bfd["for_vrrp"], "Yes", "No"));
        block.put("send event to checker process", pick(&bfd["for_checks"], "Yes", "No"));
    }
}
