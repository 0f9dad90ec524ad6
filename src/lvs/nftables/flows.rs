//! The pools' flows in the connection tracker.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;

use crate::lvs::Connections;
use crate::model::pool::Pool;
use crate::sys::conntrack::{self, Flow};
use crate::sys::ip::Protocol;
use crate::sys::ipvs::ServiceKey;
use crate::sys::netlink::Netlink;

/// Finds the pool of a tracked flow.
struct PoolIndex<'a> {
    by_key: HashMap<ServiceKey, &'a Pool>,
    /// A flow does not show its packets' mark, so a fwmark service is known by its servers.
    marked: Vec<&'a Pool>,
}

impl<'a> PoolIndex<'a> {
    fn new(pools: &[&'a Pool]) -> PoolIndex<'a> {
        let mut index = PoolIndex { by_key: HashMap::new(), marked: Vec::new() };
        for &pool in pools {
            for &key in &pool.spec.keys {
                index.by_key.insert(key, pool);
            }
            if pool.spec.keys.iter().any(|key| matches!(key, ServiceKey::Mark(..))) {
                index.marked.push(pool);
            }
        }
        index
    }

    fn pool_of(&self, flow: &Flow) -> Option<&'a Pool> {
        let any_port = SocketAddr::new(flow.service.ip(), 0);
        for address in [flow.service, any_port] {
            if let Some(pool) = self.by_key.get(&ServiceKey::Address(flow.protocol, address)) {
                return Some(pool);
            }
        }
        // A flow that was not translated went straight to the server.
        if flow.server == flow.service {
            return None;
        }
        self.marked.iter().copied().find(|pool| server_of(pool, flow).is_some())
    }
}

/// A server with no port answers on any.
fn answers(server: SocketAddr, flow: &Flow) -> bool {
    server.ip() == flow.server.ip() && (server.port() == 0 || server.port() == flow.server.port())
}

/// The configured server that answers `flow`, whether or not it is in the pool now.
fn server_of(pool: &Pool, flow: &Flow) -> Option<SocketAddr> {
    let destinations = pool.spec.servers.iter().map(|server| server.destination).chain(pool.spec.sorry);
    destinations.map(|destination| destination.address).find(|server| answers(*server, flow))
}

fn may_carry_udp(pool: &Pool) -> bool {
    pool.spec.keys.iter().any(|key| matches!(key, ServiceKey::Mark(..) | ServiceKey::Address(Protocol::Udp, _)))
}

pub fn udp_services(pools: &[&Pool]) -> HashSet<SocketAddr> {
    let udp_address = |key: &ServiceKey| match key {
        ServiceKey::Address(Protocol::Udp, address) => Some(*address),
        _ => None,
    };
    pools.iter().flat_map(|pool| &pool.spec.keys).filter_map(udp_address).collect()
}

/// A UDP flow never ends by itself. This deletes those that go to a dead server or to none, and those
/// of any of `former_services` that no pool has now.
pub fn delete_stranded(pools: &[&Pool], former_services: &HashSet<SocketAddr>) -> io::Result<()> {
    let udp_pools: Vec<&Pool> = pools.iter().copied().filter(|pool| may_carry_udp(pool)).collect();
    if udp_pools.is_empty() && former_services.is_empty() {
        return Ok(());
    }
    let index = PoolIndex::new(&udp_pools);
    conntrack::delete_flows(&mut Netlink::netfilter()?, &|flow| {
        if flow.protocol != Protocol::Udp {
            return false;
        }
        match index.pool_of(flow) {
            Some(pool) => !pool.members.iter().any(|member| member.alive && answers(member.destination.address, flow)),
            None => former_services.contains(&flow.service),
        }
    })
}

pub fn count_active(pools: &[&Pool]) -> io::Result<Connections> {
    let index = PoolIndex::new(pools);
    let mut connections = Connections::new();
    conntrack::scan_flows(&mut Netlink::netfilter()?, &mut |flow| {
        if flow.active
            && let Some(pool) = index.pool_of(flow)
            && let Some(server) = server_of(pool, flow)
        {
            let counts = connections.entry(pool.spec.name.clone()).or_default();
            *counts.entry(server).or_default() += 1;
        }
    })?;
    Ok(connections)
}
