//! The sysctl settings of IPVS that services need. Each holds for the whole host.

use crate::model::config::Config;
use crate::model::record::Setting;
use crate::sys::ip::Protocol;
use crate::sys::ipvs::ServiceKey;

pub fn of_ipvs(config: &Config) -> Vec<Setting> {
    if config.global.process.identity.net_namespace_ipvs.is_some() {
        return Vec::new();
    }
    let mut keys = config.usable_servers().flat_map(|spec| &spec.keys).peekable();
    let is_all_udp = keys.peek().is_some() && keys.all(|key| matches!(key, ServiceKey::Address(Protocol::Udp, _)));
    let needs = [
        // Otherwise IPVS drops a UDP client's packets for as long as it keeps sending to a dead server.
        // It would also end TCP connections that outlive a short failure of a check.
        ("expire_nodest_conn", is_all_udp),
        // Otherwise IPVS hides its connections from the tracker, and so from NAT.
        ("conntrack", config.usable_servers().any(|spec| spec.snat)),
        // Routers move open connections between directors, and a hash then finds the same server.
        ("sloppy_tcp", config.usable_servers().any(|spec| spec.hold_address.is_some() && spec.policy.hashes())),
    ];
    let needed = needs.into_iter().filter(|(_, is_needed)| *is_needed);
    needed.map(|(name, _)| Setting { link: None, name: format!("ipv4/vs/{name}"), value: 1, was: 0 }).collect()
}
