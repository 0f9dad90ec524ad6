//! The chain that picks a server of one pool.

use super::persistence;
use crate::model::config::VirtualServer;
use crate::model::pool::{Member, Pool};
use crate::sys::ip::{Family, Protocol};
use crate::sys::ipvs::{FLAG_2, ServiceKey};
use crate::sys::nft::{Chain, HashKey, Pick, Rule, Section};

/// Each server takes its share of connections in one run. Past this length, chance mixes better.
const LONGEST_RUN: u32 = 16;
/// The flag that `sh-port` sets.
const HASH_PORT: u32 = FLAG_2;

/// A name that nft(8) can read back, and that differs where `text` does.
fn identifier(text: &str) -> String {
    const MOST_READABLE_BYTES: usize = 48;
    const HASH_DIGITS: usize = 6;
    let readable = |byte: u8| if byte.is_ascii_alphanumeric() || byte == b'.' { char::from(byte) } else { '_' };
    let start: String = text.bytes().take(MOST_READABLE_BYTES).map(readable).collect();
    let hash = format!("{:x}", md5::compute(text.as_bytes()));
    format!("{start}-{}", &hash[..HASH_DIGITS])
}

pub fn service_chain(spec: &VirtualServer) -> String {
    format!("vs_{}", identifier(&spec.name))
}

pub fn family(spec: &VirtualServer) -> Family {
    spec.keys.first().map(|key| key.family()).unwrap_or_default()
}

/// A match for each protocol that the service may see. nft(8) will not load a saved ruleset in
/// which a port is rewritten without one.
pub fn protocol_matches(spec: &VirtualServer) -> Vec<Rule> {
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
    if spec.policy.scheduler == "rr" && serving.iter().all(|member| !member.growing) {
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

/// The chains and sets of one pool. The prefix is the name of the service's own chain.
pub fn section(pool: &Pool) -> Section {
    let spec = &pool.spec;
    let name = service_chain(spec);
    let mut section = Section { prefix: name.clone(), ..Section::default() };
    // Like IPVS, this takes only traffic for an address that this host holds, so a backup takes none.
    let mut rules = vec![Rule::default().passing_through().accept()];
    if spec.policy.persistence > 0 {
        rules.extend(persistence::add_to(&mut section, spec));
    }
    let serving: Vec<&Member> = pool.members.iter().filter(|member| member.destination.weight > 0).collect();
    let shares = shares(spec, &serving);
    for start in protocol_matches(spec) {
        for (choice, member) in choices(&start, spec, &shares).into_iter().zip(&serving) {
            rules.push(choice.dnat(member.destination.address));
        }
    }
    rules.push(Rule::default().reject());
    section.chains.push(Chain { name, hook: None, rules });
    section
}
