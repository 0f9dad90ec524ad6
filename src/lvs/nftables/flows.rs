//! The pools' flows in the connection tracker, and their counters. All of this may take long, so the
//! writer calls none of it.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};

use super::frame::Shape;
use crate::lvs::{OpenClients, Usages};
use crate::model::pool::Pool;
use crate::runtime::watchdog::Pulse;
use crate::sys::conntrack::{self, Flow};
use crate::sys::ip::Protocol;
use crate::sys::ipvs::{ServiceKey, Totals};
use crate::sys::link::read_sysctl;
use crate::sys::netlink::Netlink;
use crate::sys::nft;

/// IPVS's own time for a silent TCP connection.
const USUAL_TCP_SECONDS: u32 = 900;

/// Finds the pool of a flow or a counter.
pub struct PoolIndex<'a> {
    pools: &'a [&'a Pool],
    by_key: HashMap<ServiceKey, &'a Pool>,
    /// A flow does not show its packets' mark, so a fwmark service is known by its servers.
    marked: Vec<&'a Pool>,
    pulse: &'a Pulse,
}

impl<'a> PoolIndex<'a> {
    pub fn new(pools: &'a [&'a Pool], pulse: &'a Pulse) -> PoolIndex<'a> {
        let mut index = PoolIndex { pools, by_key: HashMap::new(), marked: Vec::new(), pulse };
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

    fn by_address(&self, flow: &Flow) -> Option<&'a Pool> {
        let any_port = SocketAddr::new(flow.service.ip(), 0);
        let pool_at = |address| self.by_key.get(&ServiceKey::Address(flow.protocol, address)).copied();
        pool_at(flow.service).or_else(|| pool_at(any_port))
    }

    fn by_server(&self, answering: SocketAddr) -> impl Iterator<Item = &'a Pool> {
        self.marked.iter().copied().filter(move |pool| server_of(pool, answering).is_some())
    }

    /// The pools that may have translated the flow.
    fn pools_of(&self, flow: &Flow) -> impl Iterator<Item = &'a Pool> {
        self.by_address(flow).into_iter().chain(self.by_server(flow.server))
    }

    /// Shows `each` the open connections, with their pools and servers.
    fn scan_open(&self, tcp_seconds: u32, each: &mut dyn FnMut(&Flow, &Pool, SocketAddr)) -> io::Result<()> {
        let silence = Silence::of(tcp_seconds);
        conntrack::scan(&mut Netlink::netfilter()?, &mut |flow| {
            self.pulse.beat();
            if flow.active && flow.server != flow.service && !silence.is_too_long(flow) {
                let mut found = self.pools_of(flow).filter_map(|pool| Some((pool, server_of(pool, flow.server)?)));
                if let Some((pool, server)) = found.next() {
                    each(flow, pool, server);
                }
            }
        })
    }

    pub fn count_open(&self, tcp_seconds: u32, usages: &mut Usages) -> io::Result<()> {
        self.scan_open(tcp_seconds, &mut |_, pool, server| {
            usages.entry(pool.spec.name.clone()).or_default().servers.entry(server).or_default().open += 1;
        })
    }

    /// Those of persistent services.
    pub fn open_clients(&self, tcp_seconds: u32) -> io::Result<OpenClients> {
        let mut clients = OpenClients::new();
        self.scan_open(tcp_seconds, &mut |flow, pool, server| {
            if pool.spec.policy.persistence > 0 {
                clients.entry(pool.spec.name.clone()).or_default().insert(flow.client, server);
            }
        })?;
        Ok(clients)
    }

    pub fn totals(&self, table: &str) -> io::Result<Usages> {
        let (mut netlink, mut usages) = (Netlink::netfilter()?, Usages::new());
        for shape in Shape::all_of(self.pools) {
            let connections = nft::elements(&mut netlink, table, &shape.connection_counters())?;
            let packets = nft::elements(&mut netlink, table, &shape.packet_counters())?;
            self.pulse.beat();
            for (place, counter) in connections.iter().chain(&packets).enumerate() {
                let Some(key) = shape.read_counter(&counter.key) else { continue };
                let pool = match key.service {
                    Some(service) => self.by_key.get(&service).copied(),
                    None => self.by_server(key.server).next(),
                };
                let Some(pool) = pool else { continue };
                let totals = if place < connections.len() {
                    Totals { connections: counter.packets, ..Totals::default() }
                } else if key.is_reply {
                    Totals { packets_out: counter.packets, bytes_out: counter.bytes, ..Totals::default() }
                } else {
                    Totals { packets_in: counter.packets, bytes_in: counter.bytes, ..Totals::default() }
                };
                let usage = usages.entry(pool.spec.name.clone()).or_default();
                usage.totals.add(totals);
                if let Some(server) = server_of(pool, key.server) {
                    usage.servers.entry(server).or_default().totals.add(totals);
                }
            }
        }
        Ok(usages)
    }

    /// A UDP flow never ends by itself, and a flow that began untranslated stays so. This deletes the flows
    /// that no server would ever answer, so that their next packets are balanced afresh.
    pub fn delete_stranded(&self, stranded: &Stranded) -> io::Result<()> {
        conntrack::delete_flows(&mut Netlink::netfilter()?, &|flow| {
            self.pulse.beat();
            let is_udp = flow.protocol == Protocol::Udp;
            if flow.server == flow.service {
                let may_be_marked = !self.marked.is_empty() && stranded.gained.contains(&flow.service.ip());
                // A service may be its own server, and its flows then need no translation.
                let is_ours = self.by_address(flow).map_or(may_be_marked, |pool| !has_living(pool, flow.server));
                return is_ours && (is_udp || !flow.active);
            }
            let is_ours = self.pools_of(flow).next().is_some() || stranded.former_services.contains(&flow.service);
            is_udp && is_ours && !self.pools_of(flow).any(|pool| has_living(pool, flow.server))
        })
    }

    /// For `lvs_timeouts tcp`.
    pub fn delete_silent(&self, tcp_seconds: u32) -> io::Result<()> {
        let silence = Silence::of(tcp_seconds);
        conntrack::delete_flows(&mut Netlink::netfilter()?, &|flow| {
            self.pulse.beat();
            flow.server != flow.service && silence.is_too_long(flow) && self.pools_of(flow).next().is_some()
        })
    }
}

/// What has happened that may have stranded flows, besides changes to the pools.
#[derive(Default)]
pub struct Stranded {
    pub former_services: HashSet<SocketAddr>,
    /// Addresses that have come to this host.
    pub gained: HashSet<IpAddr>,
}

/// Tells how long a TCP connection has been silent from the lifetime that it has left.
struct Silence {
    /// Below this, the tracker is about to give up on unanswered data, which says nothing about silence.
    least: u32,
    most: u32,
}

impl Silence {
    /// 0 stands for IPVS's usual time.
    fn of(tcp_seconds: u32) -> Silence {
        let setting = |name: &str| {
            let text = read_sysctl(&format!("netfilter/nf_conntrack_tcp_timeout_{name}")).ok();
            text.and_then(|text| text.parse().ok()).unwrap_or(0u32)
        };
        let limit = if tcp_seconds == 0 { USUAL_TCP_SECONDS } else { tcp_seconds };
        Silence {
            least: setting("unacknowledged").max(setting("max_retrans")),
            most: setting("established").saturating_sub(limit),
        }
    }

    fn is_too_long(&self, flow: &Flow) -> bool {
        flow.protocol == Protocol::Tcp && flow.active && self.least < flow.lifetime && flow.lifetime < self.most
    }
}

/// Port 0, on either side, stands for any.
fn answers(server: SocketAddr, answering: SocketAddr) -> bool {
    server.ip() == answering.ip() && (server.port() == 0 || answering.port() == 0 || server.port() == answering.port())
}

/// The configured server that is answering, whether or not it is in the pool now.
fn server_of(pool: &Pool, answering: SocketAddr) -> Option<SocketAddr> {
    let destinations = pool.spec.servers.iter().map(|server| server.destination).chain(pool.spec.sorry);
    destinations.map(|destination| destination.address).find(|server| answers(*server, answering))
}

fn has_living(pool: &Pool, answering: SocketAddr) -> bool {
    pool.members.iter().any(|member| member.alive && answers(member.destination.address, answering))
}

pub fn may_carry_udp(pool: &Pool) -> bool {
    pool.spec.keys.iter().any(|key| matches!(key, ServiceKey::Mark(..) | ServiceKey::Address(Protocol::Udp, _)))
}

pub fn udp_services(pools: &[&Pool]) -> HashSet<SocketAddr> {
    let udp_address = |key: &ServiceKey| match key {
        ServiceKey::Address(Protocol::Udp, address) => Some(*address),
        _ => None,
    };
    pools.iter().flat_map(|pool| &pool.spec.keys).filter_map(udp_address).collect()
}
