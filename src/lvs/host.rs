//! What the host's forwarding and firewall do to the pools' traffic.

use std::collections::HashSet;
use std::fs;
use std::net::IpAddr;

use crate::model::pool::Pool;
use crate::model::problem::{Kind, Problem};
use crate::sys::ip::Family;
use crate::sys::ipvs::Forwarding;
use crate::sys::link::{self, read_sysctl};
use crate::sys::netlink::Netlink;
use crate::sys::nft::firewall::{BaseChain, Stage};

pub fn forwarding_problem(pools: &[&Pool], family: Family) -> Option<Problem> {
    let setting = family.pick("ipv4/ip_forward", "ipv6/conf/all/forwarding");
    let is_off = |setting: &str| read_sysctl(setting).is_ok_and(|value| value == "0");
    let destinations = pools.iter().flat_map(|pool| &pool.spec.servers).map(|server| server.destination);
    let translated =
        destinations.filter(|server| server.forwarding == Forwarding::Nat).map(|server| server.address.ip());
    let mut servers = translated.filter(|ip| Family::of(*ip) == family && !ip.is_loopback()).peekable();
    if servers.peek().is_none() || !is_off(setting) {
        return None;
    }
    // IPv4 can forward on some interfaces only.
    let mut interfaces = fs::read_dir("/proc/sys/net/ipv4/conf").ok()?.flatten().filter(|_| family == Family::V4);
    if interfaces.any(|entry| !is_off(&format!("ipv4/conf/{}/forwarding", entry.file_name().display()))) {
        return None;
    }
    let own = link::addresses(&mut Netlink::route().ok()?).ok()?;
    let own: HashSet<IpAddr> = own.iter().map(|address| address.prefix.ip).collect();
    let remedy = format!("run 'sysctl -w net.{}=1', and keep that in /etc/sysctl.d", setting.replace('/', "."));
    let text = "NAT needs forwarding, which is off".into();
    servers.any(|ip| !own.contains(&ip)).then(|| Kind::FORWARDING_OFF.of(&family.to_string(), text, &remedy))
}

pub fn name_of(chain: &BaseChain) -> String {
    format!("{} {} {}", chain.family, chain.table, chain.name)
}

/// A forward chain that drops by default, and makes no exception for translated connections.
pub fn closed_forward_chain(chains: &[BaseChain]) -> Option<&BaseChain> {
    chains.iter().find(|chain| chain.stage == Stage::Forward && chain.is_closed && !chain.knows_translation)
}

fn has_iptables() -> bool {
    ["/usr/sbin/iptables", "/sbin/iptables"].iter().any(|path| fs::exists(path).unwrap_or(false))
}

/// How to let the nftables back end's connections through.
pub fn opening(chain: Option<&BaseChain>) -> String {
    match chain {
        Some(chain) if chain.name == "FORWARD" && has_iptables() => {
            let program = if chain.family == "ip6" { "ip6tables" } else { "iptables" };
            format!("run '{program} -I FORWARD -m conntrack --ctstate DNAT -j ACCEPT', and save that rule")
        }
        Some(chain) => format!("run 'nft insert rule {} ct status dnat accept', and save that rule", name_of(chain)),
        None => {
            "accept 'ct status dnat' in the firewall's forward chain, and check this host's route to the server".into()
        }
    }
}

/// IPVS takes a client's packets after the input hook, and nftables before it.
pub fn bypass_problem(chains: &[BaseChain]) -> Option<Problem> {
    let input = chains.iter().find(|chain| chain.stage == Stage::Input && chain.is_closed)?;
    let filters = |chain: &BaseChain| chain.stage == Stage::Forward && (chain.is_closed || chain.knows_translation);
    let text = format!(
        "the firewall's chain '{}' does not guard the services, because nftables forwards them",
        name_of(input)
    );
    let remedy = "limit them in a forward chain, as with 'ct status dnat ip saddr != ALLOWED drop', or add \
                  'ct status dnat accept' there if they are for everyone";
    (!chains.iter().any(filters)).then(|| Kind::FIREWALL_BYPASS.of("firewall", text, remedy))
}
