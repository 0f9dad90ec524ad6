//! The nftables back end: NAT for kernels that have no IPVS.
//!
//! Only a connection's first packet meets these rules. The connection tracker carries the rest, so
//! established connections outlive any change of the pool.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;

use log::warn;

use super::{Backend, Connections, Outcome, Pass};
use crate::model::config::VirtualServer;
use crate::model::nftables::{refusal, shortfalls};
use crate::model::pool::{Member, Pool};
use crate::sys::conntrack::{self, Flow};
use crate::sys::ip::{Family, Protocol};
use crate::sys::ipvs::{FLAG_2, ServiceKey};
use crate::sys::netlink::Netlink;
use crate::sys::nft::{Chain, HashKey, Hook, Pick, Rule, Section, Set, Table};
use crate::sys::{describe, order};

/// Each server takes its share of connections in one run. Past this length, chance mixes better.
const LONGEST_RUN: u32 = 16;

/// A name that nft(8) can read back, and that differs where `text` does.
fn identifier(text: &str) -> String {
    let readable =
        text.bytes().take(48).map(|byte| if byte.is_ascii_alphanumeric() || byte == b'.' { byte.into() } else { '_' });
    format!("{}-{}", readable.collect::<String>(), &format!("{:x}", md5::compute(text))[..6])
}

fn chain_name(spec: &VirtualServer) -> String {
    format!("vs_{}", identifier(&spec.name))
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// A match for each protocol that the service may see. nft(8) will not load a saved ruleset in
/// which a port is rewritten without one.
fn protocols(spec: &VirtualServer) -> impl Iterator<Item = Rule> {
    let used = |protocol: &Protocol| {
        spec.keys.iter().any(|key| !matches!(key, ServiceKey::Address(other, _) if other != protocol))
    };
    Protocol::NAMES.iter().map(|row| row.1).filter(used).map(|protocol| Rule::default().protocol(protocol as u8))
}

/// One match for each of `weights`, to be tried in order. The last matches whatever `start` does.
fn choices(start: &Rule, spec: &VirtualServer, family: Family, weights: &[u32]) -> Vec<Rule> {
    let scheduler = &*spec.policy.scheduler;
    let weights: Vec<u32> = weights
        .iter()
        .map(|&weight| if scheduler == "rr" { 1 } else { weight.min(u32::MAX / weights.len() as u32) })
        .collect();
    let divisor = weights.iter().copied().fold(0, greatest_common_divisor);
    let shares = weights.iter().map(|weight| weight / divisor);
    let (total, random) = (shares.clone().sum(), shares.clone().any(|share| share > LONGEST_RUN));
    let mut before = 0;
    let choice = |share: u32| {
        let left = total - before;
        before += share;
        match scheduler {
            _ if share == left => start.clone(),
            "sh" => start.clone().family(family).source_hash(
                family,
                if spec.policy.flags & FLAG_2 != 0 { HashKey::AddressAndPort } else { HashKey::Address },
                before,
                total,
            ),
            _ => start.clone().share(share, left, if random { Pick::AtRandom } else { Pick::InTurn }),
        }
    };
    shares.map(choice).collect()
}

fn section(pool: &Pool) -> Section {
    let (spec, name) = (&pool.spec, chain_name(&pool.spec));
    let family = spec.keys.first().map(|key| key.family()).unwrap_or_default();
    let (persistence, clients) = (spec.policy.persistence, spec.policy.granularity.unwrap_or(family.bits()));
    let own_name = |member: &Member| format!("{name}/{}", identifier(&member.destination.address.to_string()));
    let mut section = Section { prefix: name.clone(), ..Section::default() };
    let mut rules = Vec::new();
    for member in pool.members.iter().filter(|member| persistence > 0 && member.alive) {
        let name = own_name(member);
        // Remembering is a rule of its own, so that a full set does not stop the NAT.
        let mut own = vec![Rule::default().family(family).remember_client(family, clients, &name, persistence)];
        own.extend(protocols(spec).map(|start| start.dnat(member.destination.address)));
        rules.push(Rule::default().family(family).client_in(family, clients, &name).goto(&name));
        section.sets.push(Set { name: name.clone(), family });
        section.chains.push(Chain { name, hook: None, rules: own });
    }
    let serving: Vec<&Member> = pool.members.iter().filter(|member| member.destination.weight > 0).collect();
    let weights: Vec<u32> = serving.iter().map(|member| member.destination.weight).collect();
    for (choice, member) in
        protocols(spec).flat_map(|start| choices(&start, spec, family, &weights).into_iter().zip(&serving))
    {
        rules.push(if persistence > 0 {
            choice.goto(&own_name(member))
        } else {
            choice.dnat(member.destination.address)
        });
    }
    rules.push(Rule::default().reject());
    section.chains.push(Chain { name, hook: None, rules });
    section
}

/// Like IPVS, it takes only traffic for an address that this host holds, so a backup takes none.
fn selector(key: ServiceKey) -> Rule {
    match key {
        ServiceKey::Mark(family, mark) => Rule::default().family(family).mark(mark),
        ServiceKey::Address(protocol, address) => {
            let rule = Rule::default().destination(address.ip()).protocol(protocol as u8);
            if address.port() == 0 { rule } else { rule.destination_port(address.port()) }.addressed_here()
        }
    }
}

fn whole_table(pools: &[&Pool]) -> Section {
    let mut whole = Section::default();
    let mut selectors = Vec::new();
    for pool in pools {
        let Section { prefix, mut chains, mut sets } = section(pool);
        selectors.extend(pool.spec.keys.iter().map(|&key| (precedence(key), selector(key).goto(&prefix))));
        whole.chains.append(&mut chains);
        whole.sets.append(&mut sets);
    }
    let selectors = order::by_rank(selectors, |selector| selector.0.into());
    whole.chains.push(Chain {
        name: "services".into(),
        hook: None,
        rules: selectors.into_iter().map(|selector| selector.1).collect(),
    });
    for (name, number) in [("prerouting", libc::NF_INET_PRE_ROUTING), ("output", libc::NF_INET_LOCAL_OUT)] {
        let hook = Some(Hook { kind: "nat", number, priority: libc::NF_IP_PRI_NAT_DST });
        whole.chains.push(Chain { name: name.into(), hook, rules: vec![Rule::default().goto("services")] });
    }
    whole
}

/// IPVS tries marks, then exact ports, then services with no port.
fn precedence(key: ServiceKey) -> u8 {
    match key {
        ServiceKey::Mark(..) => 0,
        ServiceKey::Address(_, address) => 1 + u8::from(address.port() == 0),
    }
}

/// Finds the pool and the server of a tracked flow. A flow does not show its packets' mark, so a
/// fwmark service is known by its servers.
struct Finder<'a> {
    by_key: HashMap<ServiceKey, &'a Pool>,
    marked: Vec<&'a Pool>,
}

impl<'a> Finder<'a> {
    fn new(pools: &[&'a Pool]) -> Finder<'a> {
        let by_key = pools.iter().flat_map(|&pool| pool.spec.keys.iter().map(move |&key| (key, pool))).collect();
        Finder {
            by_key,
            marked: pools
                .iter()
                .copied()
                .filter(|pool| pool.spec.keys.iter().any(|key| precedence(*key) == 0))
                .collect(),
        }
    }

    fn pool(&self, flow: &Flow) -> Option<&'a Pool> {
        let keys = [flow.service, SocketAddr::new(flow.service.ip(), 0)]
            .map(|address| ServiceKey::Address(flow.protocol, address));
        let has_server = |pool: &&Pool| {
            pool.spec
                .servers
                .iter()
                .map(|server| server.destination)
                .chain(pool.spec.sorry)
                .any(|server| answers(server.address, flow))
        };
        keys.iter()
            .find_map(|key| self.by_key.get(key).copied())
            .or_else(|| self.marked.iter().copied().filter(|_| flow.server != flow.service).find(has_server))
    }
}

fn answers(server: SocketAddr, flow: &Flow) -> bool {
    server.ip() == flow.server.ip() && [0, flow.server.port()].contains(&server.port())
}

pub struct NftablesBackend {
    table: Table,
    /// The last pass failed, so the kernel's state is in doubt.
    failed: bool,
    warned: HashSet<String>,
    /// The UDP services of the last whole pass.
    udp_services: HashSet<SocketAddr>,
}

impl NftablesBackend {
    pub fn new(table: Table) -> NftablesBackend {
        NftablesBackend { table, failed: false, warned: HashSet::new(), udp_services: HashSet::new() }
    }

    fn write(&mut self, pools: &[&Pool], pass: Pass) -> io::Result<bool> {
        let disturbed = self.table.refresh()?;
        match pass {
            Pass::Changed => {
                self.failed |= disturbed;
                self.table.apply(&pools.iter().map(|pool| section(pool)).collect::<Vec<_>>())
            }
            Pass::Audit if !disturbed && !self.failed => Ok(false),
            _ => self.table.replace(whole_table(pools)).inspect(|_| self.failed = false),
        }
    }

    /// A UDP flow never ends by itself, so one that goes to a dead server, or to none, is forgotten.
    fn move_stranded_flows(&mut self, pools: &[&Pool], pass: Pass) -> io::Result<()> {
        let mut removed = HashSet::new();
        if pass == Pass::Whole {
            let udp = |key: &ServiceKey| {
                if let ServiceKey::Address(Protocol::Udp, address) = key { Some(*address) } else { None }
            };
            removed = std::mem::replace(
                &mut self.udp_services,
                pools.iter().flat_map(|pool| &pool.spec.keys).filter_map(udp).collect(),
            );
        }
        let carries_udp = |pool: &&Pool| {
            pool.spec.keys.iter().any(|key| matches!(key, ServiceKey::Mark(..) | ServiceKey::Address(Protocol::Udp, _)))
        };
        let finder = Finder::new(&pools.iter().copied().filter(carries_udp).collect::<Vec<_>>());
        if finder.by_key.is_empty() && removed.is_empty() {
            return Ok(());
        }
        conntrack::sift(&mut Netlink::netfilter()?, &mut |flow| {
            let stranded = |pool: &Pool| {
                !pool.members.iter().any(|member| member.alive && answers(member.destination.address, flow))
            };
            flow.protocol == Protocol::Udp
                && finder.pool(flow).map_or_else(|| removed.contains(&flow.service), stranded)
        })
    }
}

impl Backend for NftablesBackend {
    fn reconcile(&mut self, pools: &[&Pool], pass: Pass, _: &dyn Fn()) -> Outcome {
        let errors = pools.iter().filter_map(|pool| Some((pool.spec.name.clone(), refusal(&pool.spec)?))).collect();
        let mut outcome = Outcome { changed: false, errors };
        let pools: Vec<&Pool> =
            pools.iter().copied().filter(|pool| !outcome.errors.contains_key(&pool.spec.name)).collect();
        if pass == Pass::Whole {
            let current: HashSet<String> = pools.iter().flat_map(|pool| shortfalls(&pool.spec)).collect();
            current.difference(&self.warned).for_each(|text| warn!("{text}"));
            self.warned = current;
        }
        match self.write(&pools, pass) {
            Ok(changed) => outcome.changed = changed,
            Err(error) => {
                self.failed = true;
                let cause = format!(
                    "nftables refused table {}: {}; it needs Linux 5.10 with nft_nat, nft_numgen, nft_hash, nft_fib and nft_reject",
                    self.table.name(),
                    describe(&error)
                );
                outcome.errors.extend(pools.iter().map(|pool| (pool.spec.name.clone(), cause.clone())));
            }
        }
        if outcome.changed || pass == Pass::Whole {
            self.move_stranded_flows(&pools, pass)
                .unwrap_or_else(|error| warn!("cannot move UDP flows off dead servers: {}", describe(&error)));
        }
        outcome
    }

    fn connections(&mut self, pools: &[&Pool]) -> io::Result<Connections> {
        let (finder, mut connections) = (Finder::new(pools), Connections::new());
        conntrack::sift(&mut Netlink::netfilter()?, &mut |flow| {
            let Some(pool) = finder.pool(flow).filter(|_| flow.active) else { return false };
            let servers = pool.spec.servers.iter().map(|server| server.destination).chain(pool.spec.sorry);
            if let Some(server) = servers.map(|server| server.address).find(|server| answers(*server, flow)) {
                *connections.entry(pool.spec.name.clone()).or_default().entry(server).or_default() += 1;
            }
            false
        })?;
        Ok(connections)
    }
}
