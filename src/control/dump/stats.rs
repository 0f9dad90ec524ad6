//! `keepalived.stats`.

use crate::model::dump::{Counters, Facts};

pub fn render(facts: &Facts) -> String {
    facts.routers.iter().map(|router| instance(&router.spec.name, &router.counters)).collect()
}

fn instance(name: &str, counters: &Counters) -> String {
    let Counters {
        advert_rcvd,
        advert_sent,
        become_master,
        release_master,
        packet_len_err,
        advert_interval_err,
        ip_ttl_err,
        invalid_type_rcvd,
        addr_list_err,
        invalid_authtype,
        authtype_mismatch,
        auth_failure,
        pri_zero_rcvd,
        pri_zero_sent,
    } = counters;
    format!(
        "\
VRRP Instance: {name}
  Advertisements:
    Received: {advert_rcvd}
    Sent: {advert_sent}
  Became master: {become_master}
  Released master: {release_master}
  Packet Errors:
    Length: {packet_len_err}
    TTL: {ip_ttl_err}
    Invalid Type: {invalid_type_rcvd}
    Advertisement Interval: {advert_interval_err}
    Address List: {addr_list_err}
  Authentication Errors:
    Invalid Type: {invalid_authtype}
    Type Mismatch: {authtype_mismatch}
    Failure: {auth_failure}
  Priority Zero:
    Received: {pri_zero_rcvd}
    Sent: {pri_zero_sent}
"
    )
}
