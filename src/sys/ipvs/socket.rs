//! Reads and writes the IPVS table over generic netlink. The numbers are from linux/ip_vs.h.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::{
    ConnectionCounts, Destination, DestinationEntry, FLAG_1, FLAG_2, FLAG_3, Forwarding, ONE_PACKET, Policy,
    ServiceKey, SyncDaemon, SyncRole, SyncSettings, Totals, WriteMode,
};
use crate::sys::ip::{Family, Protocol, number, octets};
use crate::sys::netlink::{Attributes, Message, Netlink, u32_at};
use crate::sys::{is_errno, unless};

/// `IPVS_CMD_*`
mod command {
    pub const NEW_SERVICE: u8 = 1;
    pub const SET_SERVICE: u8 = 2;
    pub const DEL_SERVICE: u8 = 3;
    pub const GET_SERVICE: u8 = 4;
    pub const NEW_DEST: u8 = 5;
    pub const SET_DEST: u8 = 6;
    pub const DEL_DEST: u8 = 7;
    pub const GET_DEST: u8 = 8;
    pub const NEW_DAEMON: u8 = 9;
    pub const DEL_DAEMON: u8 = 10;
    pub const GET_DAEMON: u8 = 11;
    pub const SET_CONFIG: u8 = 12;
    pub const FLUSH: u8 = 17;
}

/// `IPVS_CMD_ATTR_*`
mod command_attr {
    pub const SERVICE: u16 = 1;
    pub const DEST: u16 = 2;
    pub const DAEMON: u16 = 3;
    pub const TIMEOUT_TCP: u16 = 4;
    pub const TIMEOUT_TCP_FIN: u16 = 5;
    pub const TIMEOUT_UDP: u16 = 6;
}

/// `IPVS_SVC_ATTR_*`
mod service_attr {
    pub const AF: u16 = 1;
    pub const PROTOCOL: u16 = 2;
    pub const ADDR: u16 = 3;
    pub const PORT: u16 = 4;
    pub const FWMARK: u16 = 5;
    pub const SCHED_NAME: u16 = 6;
    pub const FLAGS: u16 = 7;
    pub const TIMEOUT: u16 = 8;
    pub const NETMASK: u16 = 9;
    pub const PE_NAME: u16 = 11;
    pub const STATS64: u16 = 12;
}

/// `IPVS_DEST_ATTR_*`
mod dest_attr {
    pub const ADDR: u16 = 1;
    pub const PORT: u16 = 2;
    pub const FWD_METHOD: u16 = 3;
    pub const WEIGHT: u16 = 4;
    pub const U_THRESH: u16 = 5;
    pub const L_THRESH: u16 = 6;
    pub const ACTIVE_CONNS: u16 = 7;
    pub const INACT_CONNS: u16 = 8;
    pub const ADDR_FAMILY: u16 = 11;
    pub const STATS64: u16 = 12;
    pub const TUN_TYPE: u16 = 13;
    pub const TUN_PORT: u16 = 14;
    pub const TUN_FLAGS: u16 = 15;
}

/// `IPVS_STATS_ATTR_*`
mod stats_attr {
    pub const CONNS: u16 = 1;
    pub const INPKTS: u16 = 2;
    pub const OUTPKTS: u16 = 3;
    pub const INBYTES: u16 = 4;
    pub const OUTBYTES: u16 = 5;
}

/// `IPVS_DAEMON_ATTR_*`
mod daemon_attr {
    pub const STATE: u16 = 1;
    pub const MCAST_IFN: u16 = 2;
    pub const SYNC_ID: u16 = 3;
    pub const SYNC_MAXLEN: u16 = 4;
    pub const MCAST_GROUP: u16 = 5;
    pub const MCAST_GROUP6: u16 = 6;
    pub const MCAST_PORT: u16 = 7;
    pub const MCAST_TTL: u16 = 8;
}

const IP_VS_SVC_F_PERSISTENT: u32 = 0x01;
const IP_VS_CONN_F_FWD_MASK: u32 = 7;
const IP_VS_CONN_F_MASQ: u32 = 0;
const IP_VS_CONN_F_TUNNEL: u32 = 2;
const IP_VS_CONN_F_DROUTE: u32 = 3;

/// The length of `struct genlmsghdr`.
const GENERIC_HEADER: usize = 4;

/// A `struct genlmsghdr`.
fn generic_header(command: u8) -> [u8; GENERIC_HEADER] {
    const VERSION: u8 = 1;
    [command, VERSION, 0, 0]
}

/// A `union nf_inet_addr`, which has room for either family.
fn padded(ip: IpAddr) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes[..Family::of(ip).bytes()].copy_from_slice(&octets(ip));
    bytes
}

fn put_key(service: &mut Message, key: ServiceKey) {
    service.u16(service_attr::AF, key.family().code().into());
    match key {
        ServiceKey::Address(protocol, address) => {
            service.u16(service_attr::PROTOCOL, protocol as u16);
            service.put(service_attr::ADDR, &padded(address.ip()));
            service.be16(service_attr::PORT, address.port());
        }
        ServiceKey::Mark(_, mark) => {
            service.u32(service_attr::FWMARK, mark);
        }
    }
}

fn put_policy(service: &mut Message, family: Family, policy: &Policy) {
    let mut flags = policy.flags;
    if policy.persistence > 0 {
        flags |= IP_VS_SVC_F_PERSISTENT;
    }
    // IPv4 has a mask here, and IPv6 a prefix length.
    let length = policy.granularity.unwrap_or(family.bits());
    let netmask = match family {
        Family::V4 => (number(family.netmask(length)) as u32).to_be(),
        Family::V6 => length.into(),
    };
    service.text(service_attr::SCHED_NAME, &policy.scheduler);
    // A `struct ip_vs_flags`: the flags, and a mask of those to be set.
    service.put(service_attr::FLAGS, [flags, u32::MAX].map(u32::to_ne_bytes).as_flattened());
    service.u32(service_attr::TIMEOUT, policy.persistence);
    service.u32(service_attr::NETMASK, netmask);
    if let Some(engine) = &policy.engine {
        service.text(service_attr::PE_NAME, engine);
    }
}

pub fn parse_service(body: &[u8]) -> Option<(ServiceKey, Policy)> {
    let service = Attributes::after(body, GENERIC_HEADER).nested(command_attr::SERVICE)?;
    let family = Family::from_code(service.u16(service_attr::AF)?)?;
    let key = match service.u32(service_attr::FWMARK) {
        Some(mark) => ServiceKey::Mark(family, mark),
        None => ServiceKey::Address(
            Protocol::from_code(service.u16(service_attr::PROTOCOL)?)?,
            SocketAddr::new(family.read(service.get(service_attr::ADDR)?)?, service.be16(service_attr::PORT)?),
        ),
    };
    let flags = u32_at(service.get(service_attr::FLAGS)?, 0)?;
    let netmask = service.u32(service_attr::NETMASK)?;
    let length = family.pick(netmask.count_ones(), netmask) as u8;
    let policy = Policy {
        scheduler: service.text(service_attr::SCHED_NAME)?,
        flags: flags & (ONE_PACKET | FLAG_1 | FLAG_2 | FLAG_3),
        persistence: if flags & IP_VS_SVC_F_PERSISTENT == 0 { 0 } else { service.u32(service_attr::TIMEOUT)? },
        granularity: (length != family.bits()).then_some(length),
        engine: service.text(service_attr::PE_NAME),
    };
    Some((key, policy))
}

fn put_destination(dest: &mut Message, destination: &Destination) {
    let ip = destination.address.ip();
    dest.put(dest_attr::ADDR, &padded(ip));
    dest.be16(dest_attr::PORT, destination.address.port());
    dest.u16(dest_attr::ADDR_FAMILY, Family::of(ip).code().into());
    dest.u32(dest_attr::WEIGHT, destination.weight);
    dest.u32(dest_attr::U_THRESH, destination.upper_threshold);
    dest.u32(dest_attr::L_THRESH, destination.lower_threshold);
    let method = match destination.forwarding {
        Forwarding::Nat => IP_VS_CONN_F_MASQ,
        Forwarding::Direct => IP_VS_CONN_F_DROUTE,
        Forwarding::Tunnel { .. } => IP_VS_CONN_F_TUNNEL,
    };
    dest.u32(dest_attr::FWD_METHOD, method);
    if let Forwarding::Tunnel { kind, port, checksum } = destination.forwarding {
        dest.u8(dest_attr::TUN_TYPE, kind);
        dest.be16(dest_attr::TUN_PORT, port);
        dest.u16(dest_attr::TUN_FLAGS, checksum);
    }
}

pub fn parse_destination(body: &[u8]) -> Option<DestinationEntry> {
    let dest = Attributes::after(body, GENERIC_HEADER).nested(command_attr::DEST)?;
    let forwarding = match dest.u32(dest_attr::FWD_METHOD)? & IP_VS_CONN_F_FWD_MASK {
        IP_VS_CONN_F_TUNNEL => Forwarding::Tunnel {
            kind: dest.u8(dest_attr::TUN_TYPE).unwrap_or(0),
            port: dest.be16(dest_attr::TUN_PORT).unwrap_or(0),
            checksum: dest.u16(dest_attr::TUN_FLAGS).unwrap_or(0),
        },
        IP_VS_CONN_F_DROUTE => Forwarding::Direct,
        _ => Forwarding::Nat,
    };
    let family = Family::from_code(dest.u16(dest_attr::ADDR_FAMILY)?)?;
    let destination = Destination {
        address: SocketAddr::new(family.read(dest.get(dest_attr::ADDR)?)?, dest.be16(dest_attr::PORT)?),
        forwarding,
        weight: dest.u32(dest_attr::WEIGHT)?,
        upper_threshold: dest.u32(dest_attr::U_THRESH)?,
        lower_threshold: dest.u32(dest_attr::L_THRESH)?,
    };
    let connections =
        ConnectionCounts { active: dest.u32(dest_attr::ACTIVE_CONNS)?, inactive: dest.u32(dest_attr::INACT_CONNS)? };
    Some(DestinationEntry { destination, connections, totals: parse_totals(dest.nested(dest_attr::STATS64)) })
}

fn parse_totals(stats: Option<Attributes<'_>>) -> Totals {
    let count = |kind| stats.and_then(|stats| stats.u64(kind)).unwrap_or(0);
    Totals {
        bytes_in: count(stats_attr::INBYTES),
        bytes_out: count(stats_attr::OUTBYTES),
        connections: count(stats_attr::CONNS),
        packets_in: count(stats_attr::INPKTS),
        packets_out: count(stats_attr::OUTPKTS),
    }
}

fn parse_sync_daemon(body: &[u8]) -> Option<SyncDaemon> {
    let daemon = Attributes::after(body, GENERIC_HEADER).nested(command_attr::DAEMON)?;
    let state = daemon.u32(daemon_attr::STATE)?;
    Some(SyncDaemon {
        role: [SyncRole::Master, SyncRole::Backup].into_iter().find(|role| *role as u32 == state)?,
        interface: daemon.text(daemon_attr::MCAST_IFN)?,
        id: daemon.u32(daemon_attr::SYNC_ID)?,
    })
}

pub struct Ipvs {
    netlink: Netlink,
    family_id: u16,
}

impl Ipvs {
    /// Fails with `ENOENT` if the kernel has no IPVS, or has not loaded it.
    pub fn open() -> io::Result<Ipvs> {
        let mut netlink = Netlink::generic()?;
        let mut lookup = Message::new(libc::GENL_ID_CTRL as u16, 0, &generic_header(libc::CTRL_CMD_GETFAMILY as u8));
        lookup.text(libc::CTRL_ATTR_FAMILY_NAME as u16, "IPVS");
        let answer = netlink.get(&lookup)?;
        let family_id = Attributes::after(&answer, GENERIC_HEADER).u16(libc::CTRL_ATTR_FAMILY_ID as u16);
        Ok(Ipvs { netlink, family_id: family_id.ok_or(io::ErrorKind::InvalidData)? })
    }

    fn request(&self, command: u8) -> Message {
        Message::new(self.family_id, 0, &generic_header(command))
    }

    fn service_request(&self, command: u8, key: ServiceKey) -> Message {
        let mut message = self.request(command);
        message.nest(command_attr::SERVICE, |service| put_key(service, key));
        message
    }

    pub fn service(&mut self, key: ServiceKey) -> io::Result<Option<Policy>> {
        match self.netlink.get(&self.service_request(command::GET_SERVICE, key)) {
            Ok(body) => Ok(parse_service(&body).map(|(_, policy)| policy)),
            Err(error) if is_errno(&error, &[libc::ESRCH]) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn service_totals(&mut self) -> io::Result<Vec<(ServiceKey, Totals)>> {
        self.netlink.dump(&self.request(command::GET_SERVICE), |body| {
            let service = Attributes::after(body, GENERIC_HEADER).nested(command_attr::SERVICE)?;
            Some((parse_service(body)?.0, parse_totals(service.nested(service_attr::STATS64))))
        })
    }

    pub fn destinations(&mut self, key: ServiceKey) -> io::Result<Vec<DestinationEntry>> {
        self.netlink.dump(&self.service_request(command::GET_DEST, key), parse_destination)
    }

    pub fn write_service(&mut self, key: ServiceKey, policy: &Policy, mode: WriteMode) -> io::Result<()> {
        let mut message = self.request(match mode {
            WriteMode::Add => command::NEW_SERVICE,
            WriteMode::Change => command::SET_SERVICE,
        });
        message.nest(command_attr::SERVICE, |service| {
            put_key(service, key);
            put_policy(service, key.family(), policy);
        });
        self.netlink.execute(&message)
    }

    pub fn delete_service(&mut self, key: ServiceKey) -> io::Result<()> {
        let message = self.service_request(command::DEL_SERVICE, key);
        unless(&[libc::ESRCH], self.netlink.execute(&message)).map(drop)
    }

    pub fn write_destination(&mut self, key: ServiceKey, destination: &Destination, mode: WriteMode) -> io::Result<()> {
        match mode {
            WriteMode::Add => self.destination_command(command::NEW_DEST, key, destination),
            WriteMode::Change => self.destination_command(command::SET_DEST, key, destination),
        }
    }

    pub fn delete_destination(&mut self, key: ServiceKey, destination: &Destination) -> io::Result<()> {
        self.destination_command(command::DEL_DEST, key, destination)
    }

    fn destination_command(&mut self, command: u8, key: ServiceKey, destination: &Destination) -> io::Result<()> {
        let mut message = self.service_request(command, key);
        message.nest(command_attr::DEST, |dest| put_destination(dest, destination));
        self.netlink.execute(&message)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.netlink.execute(&self.request(command::FLUSH))
    }

    /// The TCP, TCP-after-FIN and UDP timeouts in seconds. Zero leaves one as it is.
    pub fn set_timeouts(&mut self, [tcp, tcp_fin, udp]: [u32; 3]) -> io::Result<()> {
        let mut message = self.request(command::SET_CONFIG);
        message.u32(command_attr::TIMEOUT_TCP, tcp);
        message.u32(command_attr::TIMEOUT_TCP_FIN, tcp_fin);
        message.u32(command_attr::TIMEOUT_UDP, udp);
        self.netlink.execute(&message)
    }

    pub fn sync_daemons(&mut self) -> io::Result<Vec<SyncDaemon>> {
        self.netlink.dump(&self.request(command::GET_DAEMON), parse_sync_daemon)
    }

    pub fn start_sync(&mut self, role: SyncRole, settings: &SyncSettings) -> io::Result<()> {
        let mut message = self.request(command::NEW_DAEMON);
        message.nest(command_attr::DAEMON, |daemon| {
            daemon.u32(daemon_attr::STATE, role as u32);
            daemon.text(daemon_attr::MCAST_IFN, &settings.interface);
            daemon.u32(daemon_attr::SYNC_ID, settings.id.into());
            daemon.u16(daemon_attr::SYNC_MAXLEN, settings.max_length);
            daemon.u16(daemon_attr::MCAST_PORT, settings.port);
            daemon.u8(daemon_attr::MCAST_TTL, settings.ttl);
            if let Some(group) = settings.group {
                daemon.ip(Family::of(group).pick(daemon_attr::MCAST_GROUP, daemon_attr::MCAST_GROUP6), group);
            }
        });
        self.netlink.execute(&message)
    }

    pub fn stop_sync(&mut self, role: SyncRole) -> io::Result<()> {
        let mut message = self.request(command::DEL_DAEMON);
        message.nest(command_attr::DAEMON, |daemon| {
            daemon.u32(daemon_attr::STATE, role as u32);
        });
        unless(&[libc::ESRCH], self.netlink.execute(&message)).map(drop)
    }
}
