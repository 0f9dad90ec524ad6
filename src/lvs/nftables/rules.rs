//! The chains and sets that balance a pool.

use crate::model::config::VirtualServer;
use crate::model::pool::{Member, Pool};
use crate::sys::ip::{Family, Protocol};
use crate::sys::ipvs::{FLAG_2, ServiceKey};
use crate::sys::nft::{Chain, HashKey, Hook, Pick, Rule, Section, Set};

/// Each server takes its share of connections in one run. Past this length, chance mixes better.
const LONGEST_RUN: u32 = 16;
/// The flag that `sh-port` sets.
const HASH_PORT: u32 = FLAG_2;
/// The chain that sends a packet to the chain of its service.
const SERVICES_CHAIN: &str = "services";

/// A name that nft(8) can read back, and that differs where `text` does.
fn identifier(text: &str) -> String {
    const MOST_READABLE_BYTES: usize = 48;
    const HASH_DIGITS: usize = 6;
    let readable = |byte: u8| if byte.is_ascii_alphanumeric() || byte == b'.' { char::from(byte) } else { '_' };
    let start: String = text.bytes().take(MOST_READABLE_BYTES).map(readable).collect();
    let hash = format!("{:x}", md5::compute(text));
    format!("{start}-{}", &hash[..HASH_DIGITS])
}

fn service_chain(spec: &VirtualServer) -> String {
    format!("vs_{}", identifier(&spec.name))
}

/// The name of both the chain and the set of a persistent service's server.
fn server_chain(service_chain: &str, member: &Member) -> String {
    format!("{service_chain}/{}", identifier(&member.destination.address.to_string()))
}

fn family(spec: &VirtualServer) -> Family {
    spec.keys.first().map(|key| key.family()).unwrap_or_default()
}

/// A match for each protocol that the service may see. nft(8) will not load a saved ruleset in
/// which a port is rewritten without one.
fn protocol_matches(spec: &VirtualServer) -> Vec<Rule> {
    let may_see = |protocol: &Protocol| {
        spec.keys.iter().any(|key| match key {
            ServiceKey::Address(own, _) => own == protocol,
            ServiceKey::Mark(..) => true,
        })
    };
    Protocol::ALL.into_iter().filter(may_see).map(|protocol| Rule::default().protocol(protocol as u8)).collect()
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// The servers' weights in their lowest terms. Their sum fits a `u32`.
fn shares(spec: &VirtualServer, serving: &[&Member]) -> Vec<u32> {
    if spec.policy.scheduler == "rr" {
        return vec![1; serving.len()];
    }
    let capped = |member: &&Member| member.destination.weight.min(u32::MAX / serving.len() as u32);
    let divisor = serving.iter().map(capped).fold(0, greatest_common_divisor);
    serving.iter().map(|member| capped(member) / divisor).collect()
}

/// One match for each of `shares`, to be tried in order. The last matches whatever `start` does.
fn choices(start: &Rule, spec: &VirtualServer, shares: &[u32]) -> Vec<Rule> {
    let family = family(spec);
    let total: u32 = shares.iter().sum();
    let pick = if shares.iter().any(|share| *share > LONGEST_RUN) { Pick::AtRandom } else { Pick::InTurn };
    let hash_key = if spec.policy.flags & HASH_PORT != 0 { HashKey::AddressAndPort } else { HashKey::Address };
    let mut choices = Vec::new();
    let mut taken = 0;
    for &share in shares {
        let left = total - taken;
        taken += share;
        choices.push(if share == left {
            start.clone()
        } else if spec.policy.scheduler == "sh" {
            start.clone().family(family).source_hash(family, hash_key, taken, total)
        } else {
            start.clone().share(share, left, pick)
        });
    }
    choices
}

/// Gives a server a set of its clients, and a chain that adds to the set. Returns the rule that sends
/// those clients back to the server.
fn add_persistence(section: &mut Section, spec: &VirtualServer, member: &Member) -> Rule {
    let name = server_chain(&section.prefix, member);
    let family = family(spec);
    let prefix_length = spec.policy.granularity.unwrap_or(family.bits());
    let in_family = Rule::default().family(family);
    // Remembering is a rule of its own, so that a full set does not stop the NAT.
    let mut rules = vec![in_family.clone().remember_client(family, prefix_length, &name, spec.policy.persistence)];
    rules.extend(protocol_matches(spec).into_iter().map(|start| start.dnat(member.destination.address)));
    section.sets.push(Set { name: name.clone(), family });
    section.chains.push(Chain { name: name.clone(), hook: None, rules });
    in_family.client_in(family, prefix_length, &name).goto(&name)
}

/// The chains and sets of one pool. The prefix is the name of the service's own chain.
pub fn section(pool: &Pool) -> Section {
    let spec = &pool.spec;
    let name = service_chain(spec);
    let persistent = spec.policy.persistence > 0;
    let mut section = Section { prefix: name.clone(), ..Section::default() };
    let mut rules = Vec::new();
    if persistent {
        for member in pool.members.iter().filter(|member| member.alive) {
            rules.push(add_persistence(&mut section, spec, member));
        }
    }
    let serving: Vec<&Member> = pool.members.iter().filter(|member| member.destination.weight > 0).collect();
    let shares = shares(spec, &serving);
    for start in protocol_matches(spec) {
        for (choice, member) in choices(&start, spec, &shares).into_iter().zip(&serving) {
            if persistent {
                rules.push(choice.goto(&server_chain(&name, member)));
            } else {
                rules.push(choice.dnat(member.destination.address));
            }
        }
    }
    rules.push(Rule::default().reject());
    section.chains.push(Chain { name, hook: None, rules });
    section
}

/// Like IPVS, this takes only traffic for an address that this host holds, so a backup takes none.
fn selector(key: ServiceKey) -> Rule {
    match key {
        ServiceKey::Mark(family, mark) => Rule::default().family(family).mark(mark),
        ServiceKey::Address(protocol, address) => {
            let mut rule = Rule::default().destination(address.ip()).protocol(protocol as u8);
            if address.port() != 0 {
                rule = rule.destination_port(address.port());
            }
            rule.addressed_here()
        }
    }
}

/// The order in which IPVS tries services.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Mark,
    ExactPort,
    AnyPort,
}

fn precedence(key: ServiceKey) -> Precedence {
    match key {
        ServiceKey::Mark(..) => Precedence::Mark,
        ServiceKey::Address(_, address) if address.port() != 0 => Precedence::ExactPort,
        ServiceKey::Address(..) => Precedence::AnyPort,
    }
}

pub fn whole_table(pools: &[&Pool]) -> Section {
    let mut whole = Section::default();
    let mut selectors = Vec::new();
    for pool in pools {
        let Section { prefix, chains, sets } = section(pool);
        selectors.extend(pool.spec.keys.iter().map(|&key| (precedence(key), selector(key).goto(&prefix))));
        whole.chains.extend(chains);
        whole.sets.extend(sets);
    }
    selectors.sort_by_key(|(precedence, _)| *precedence);
    let rules = selectors.into_iter().map(|(_, rule)| rule).collect();
    whole.chains.push(Chain { name: SERVICES_CHAIN.into(), hook: None, rules });
    for (name, number) in [("prerouting", libc::NF_INET_PRE_ROUTING), ("output", libc::NF_INET_LOCAL_OUT)] {
        let hook = Some(Hook { kind: "nat", number, priority: libc::NF_IP_PRI_NAT_DST });
        whole.chains.push(Chain { name: name.into(), hook, rules: vec![Rule::default().goto(SERVICES_CHAIN)] });
    }
    whole
}
