//! Other daemons that watch the host's addresses.

use super::{Scenario, Side, instance};
use crate::lab::{VIP, peer_program};

/// ntpd looks at the addresses again only after two seconds with no event.
#[test]
fn quick_ntpd_listens_on_the_vip_after_a_takeover() {
    let listens = |side: &Side, address: &str| side.a.sh("ss -lun").contains(&format!("{address}:123 "));
    let mut run = Scenario::new("ntpd").watching(|side, facts| {
        facts.insert("ntpd listens on the VIP".into(), side.a.sh("ss -lun").contains("192.0.2.100:123 ").to_string());
    });
    let _ntpds = run.each(|side| {
        side.a.write("/run/ntp.conf", "disable ntp\ndisable kernel\n");
        let ntpd = peer_program("usr/sbin/ntpd");
        let ntpd = side.a.launch(&format!("setpriv --bounding-set -sys_time {ntpd} -n -c /run/ntp.conf"));
        crate::lab::eventually("ntpd runs", || listens(side, "192.0.2.1"));
        ntpd
    });
    run.step("start", |side| side.start(&side.a, &instance("A", 150, "")), |side| listens(side, VIP));
    run.finish();
}

/// With `constructor:`, dnsmasq advertises the prefix of the VIP for no longer than the VIP's own lifetime.
#[test]
fn quick_dnsmasq_s_clients_get_lasting_addresses() {
    fn lifetime(side: &Side) -> Option<u32> {
        let listing = side.client.sh("ip -6 address show to 2001:db8:5::/64");
        listing.split("valid_lft ").nth(1)?.split("sec").next()?.parse().ok()
    }
    let mut run = Scenario::new("dnsmasq").watching(|side, facts| {
        facts.insert(
            "the client's lifetime, in tens of minutes".into(),
            format!("{:?}", lifetime(side).map(|seconds| seconds.div_ceil(600))),
        );
    });
    let options = "-k -C /dev/null --port=0 --user=root --pid-file= --dhcp-leasefile=/run/leases --dhcp-range=::100,constructor:eth0,ra-only,1h";
    let _servers = run.each(|side| {
        side.a.sh("sysctl -w net.ipv6.conf.eth0.accept_ra=0");
        side.a.launch(&format!("{} {options}", peer_program("usr/sbin/dnsmasq")))
    });
    let config = instance("A", 150, "virtual_ipaddress_excluded {; 2001:db8:5::100/64; }");
    run.step("start", |side| side.start(&side.a, &config), |side| lifetime(side).is_some());
    run.finish();
}
