//! The kernel's IP Virtual Server table, over generic netlink. The numbers are from linux/ip_vs.h.

use std::net::{IpAddr, SocketAddr};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::ip::{Family, Protocol, number, octets};
use super::netlink::{Attributes, Message, Netlink, u32_at};

const NEW_SERVICE: u8 = 1;
const SET_SERVICE: u8 = 2;
const DEL_SERVICE: u8 = 3;
const GET_SERVICE: u8 = 4;
const NEW_DEST: u8 = 5;
const SET_DEST: u8 = 6;
const DEL_DEST: u8 = 7;
const GET_DEST: u8 = 8;
const NEW_DAEMON: u8 = 9;
const DEL_DAEMON: u8 = 10;
const GET_DAEMON: u8 = 11;
const SET_CONFIG: u8 = 12;
const FLUSH: u8 = 17;
const SERVICE: u16 = 1;
const DEST: u16 = 2;
const DAEMON: u16 = 3;
const PERSISTENT: u32 = 0x01;
pub const ONE_PACKET: u32 = 0x04;
pub const FLAG_1: u32 = 0x08;
pub const FLAG_2: u32 = 0x10;
pub const FLAG_3: u32 = 0x20;

/// What selects the traffic of one virtual service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ServiceKey {
    Address(Protocol, SocketAddr),
    Mark(Family, u32),
}

impl ServiceKey {
    pub fn family(self) -> Family {
        match self {
            ServiceKey::Address(_, address) => Family::of(address.ip()),
            ServiceKey::Mark(family, _) => family,
        }
    }

    /// The inverse of `to_string`.
    pub fn parse(text: &str) -> Option<ServiceKey> {
        let (subject, kind) = text.rsplit_once('/')?;
        if let Some(mark) = subject.strip_prefix("fwmark:") {
            let family = [Family::V4, Family::V6].into_iter().find(|family| family.to_string() == kind)?;
            return Some(ServiceKey::Mark(family, mark.parse().ok()?));
        }
        Some(ServiceKey::Address(Protocol::NAMES.iter().find(|row| row.0 == kind)?.1, subject.parse().ok()?))
    }

    fn write(self, nest: &mut Message) {
        nest.put(1, &u16::from(self.family().code()).to_ne_bytes());
        match self {
            ServiceKey::Address(protocol, address) => nest
                .put(2, &(protocol as u16).to_ne_bytes())
                .put(3, &padded(address.ip()))
                .put(4, &address.port().to_be_bytes()),
            ServiceKey::Mark(_, mark) => nest.u32(5, mark),
        };
    }
}

impl fmt::Display for ServiceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ServiceKey::Address(protocol, address) => write!(f, "{address}/{protocol}"),
            ServiceKey::Mark(family, mark) => write!(f, "fwmark:{mark}/{family}"),
        }
    }
}

/// How a service chooses among its servers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub scheduler: String,
    /// [`ONE_PACKET`] and the scheduler's flags.
    pub flags: u32,
    /// Seconds for which a client stays with its server; 0 for not at all.
    pub persistence: u32,
    /// The prefix length of the clients that stay together; `None` for single addresses.
    pub granularity: Option<u8>,
    pub engine: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Forwarding {
    #[default]
    Nat,
    Direct,
    /// `kind` is 0 for IPIP, 1 for GUE and 2 for GRE; `checksum` is 1, or 2 for remote offload.
    Tunnel {
        kind: u8,
        port: u16,
        checksum: u16,
    },
}

impl Forwarding {
    pub fn name(self) -> &'static str {
        match self {
            Forwarding::Nat => "NAT",
            Forwarding::Direct => "DR",
            Forwarding::Tunnel { .. } => "TUN",
        }
    }
}

/// A real server, as the kernel holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Destination {
    pub address: SocketAddr,
    pub forwarding: Forwarding,
    pub weight: u32,
    pub upper_threshold: u32,
    pub lower_threshold: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRole {
    Master = 1,
    Backup = 2,
}

/// The settings of the kernel's connection synchronisation. Zero means the kernel's default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SyncSettings {
    pub interface: String,
    pub id: u8,
    pub max_length: u16,
    pub port: u16,
    pub ttl: u8,
    pub group: Option<IpAddr>,
}

/// A synchronisation daemon that is running in the kernel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyncDaemon {
    pub role: SyncRole,
    pub interface: String,
    pub id: u32,
}

/// A destination in the kernel's table, with its connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DestinationEntry {
    pub destination: Destination,
    pub connections: ConnectionCounts,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionCounts {
    /// Established connections. UDP flows are never active.
    pub active: u32,
    pub inactive: u32,
}

/// Whether a write makes a new entry in the table, or changes one that is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    Add,
    Change,
}

fn padded(ip: IpAddr) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes[..Family::of(ip).bytes()].copy_from_slice(&octets(ip));
    bytes
}

pub fn parse_service(body: &[u8]) -> Option<(ServiceKey, Policy)> {
    let service = Attributes::after(body, 4).nested(SERVICE)?;
    let family = Family::from_code(service.u16(1)?)?;
    let key = match service.u32(5) {
        Some(mark) => ServiceKey::Mark(family, mark),
        None => ServiceKey::Address(
            Protocol::from_code(service.u16(2)?)?,
            SocketAddr::new(family.read(service.get(3)?)?, service.be16(4)?),
        ),
    };
    let flags = u32_at(service.get(7)?, 0)?;
    let mask = service.u32(9)?;
    let length = family.pick(mask.count_ones(), mask) as u8;
    let policy = Policy {
        scheduler: service.text(6)?,
        flags: flags & (ONE_PACKET | FLAG_1 | FLAG_2 | FLAG_3),
        persistence: if flags & PERSISTENT == 0 { 0 } else { service.u32(8)? },
        granularity: (length != family.bits()).then_some(length),
        engine: service.text(11),
    };
    Some((key, policy))
}

pub fn parse_destination(body: &[u8]) -> Option<DestinationEntry> {
    let dest = Attributes::after(body, 4).nested(DEST)?;
    let forwarding = match dest.u32(3)? & 7 {
        2 => Forwarding::Tunnel {
            kind: dest.get(13).and_then(|bytes| bytes.first().copied()).unwrap_or(0),
            port: dest.be16(14).unwrap_or(0),
            checksum: dest.u16(15).unwrap_or(0),
        },
        3 => Forwarding::Direct,
        _ => Forwarding::Nat,
    };
    let address = SocketAddr::new(Family::from_code(dest.u16(11)?)?.read(dest.get(1)?)?, dest.be16(2)?);
    let destination = Destination {
        address,
        forwarding,
        weight: dest.u32(4)?,
        upper_threshold: dest.u32(5)?,
        lower_threshold: dest.u32(6)?,
    };
    let connections = ConnectionCounts { active: dest.u32(7)?, inactive: dest.u32(8)? };
    Some(DestinationEntry { destination, connections })
}

pub struct Ipvs {
    netlink: Netlink,
    family_id: u16,
}

impl Ipvs {
    /// Fails with `ENOENT` if the kernel has no IPVS, or has not loaded it.
    pub fn open() -> io::Result<Ipvs> {
        let mut netlink = Netlink::generic()?;
        let lookup = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
        let answer = netlink.get(Message::new(libc::GENL_ID_CTRL as u16, 0, &lookup).text(2, "IPVS"))?;
        let family_id = Attributes::after(&answer, 4).u16(1).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Ipvs { netlink, family_id })
    }

    fn command(&self, command: u8) -> Message {
        Message::new(self.family_id, 0, &[command, 1, 0, 0])
    }

    fn about(&self, command: u8, key: ServiceKey) -> Message {
        let mut message = self.command(command);
        message.nest(SERVICE, |nest| key.write(nest));
        message
    }

    pub fn service(&mut self, key: ServiceKey) -> io::Result<Option<Policy>> {
        match self.netlink.get(&self.about(GET_SERVICE, key)) {
            Ok(body) => Ok(parse_service(&body).map(|service| service.1)),
            Err(error) if super::is_errno(&error, &[libc::ESRCH]) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn destinations(&mut self, key: ServiceKey) -> io::Result<Vec<DestinationEntry>> {
        self.netlink.dump(&self.about(GET_DEST, key), parse_destination)
    }

    pub fn write_service(&mut self, key: ServiceKey, policy: &Policy, mode: WriteMode) -> io::Result<()> {
        let family = key.family();
        let length = policy.granularity.unwrap_or(family.bits());
        let mask = family.pick((number(family.netmask(length)) as u32).to_be(), length.into());
        let flags = policy.flags | if policy.persistence > 0 { PERSISTENT } else { 0 };
        let mut message = self.command(match mode {
            WriteMode::Add => NEW_SERVICE,
            WriteMode::Change => SET_SERVICE,
        });
        message.nest(SERVICE, |nest| {
            key.write(nest);
            nest.text(6, &policy.scheduler).put(7, [flags, u32::MAX].map(u32::to_ne_bytes).as_flattened());
            nest.u32(8, policy.persistence).u32(9, mask);
            if let Some(engine) = &policy.engine {
                nest.text(11, engine);
            }
        });
        self.netlink.execute(&message)
    }

    pub fn delete_service(&mut self, key: ServiceKey) -> io::Result<()> {
        super::unless(&[libc::ESRCH], self.netlink.execute(&self.about(DEL_SERVICE, key))).map(drop)
    }

    pub fn write_destination(&mut self, key: ServiceKey, dest: &Destination, mode: WriteMode) -> io::Result<()> {
        match mode {
            WriteMode::Add => self.destination_command(NEW_DEST, key, dest),
            WriteMode::Change => self.destination_command(SET_DEST, key, dest),
        }
    }

    pub fn delete_destination(&mut self, key: ServiceKey, dest: &Destination) -> io::Result<()> {
        self.destination_command(DEL_DEST, key, dest)
    }

    fn destination_command(&mut self, command: u8, key: ServiceKey, dest: &Destination) -> io::Result<()> {
        let mut message = self.about(command, key);
        message.nest(DEST, |nest| {
            let ip = dest.address.ip();
            nest.put(1, &padded(ip)).put(2, &dest.address.port().to_be_bytes());
            nest.put(11, &u16::from(Family::of(ip).code()).to_ne_bytes());
            nest.u32(4, dest.weight).u32(5, dest.upper_threshold).u32(6, dest.lower_threshold);
            match dest.forwarding {
                Forwarding::Nat => nest.u32(3, 0),
                Forwarding::Direct => nest.u32(3, 3),
                Forwarding::Tunnel { kind, port, checksum } => {
                    nest.u32(3, 2).put(13, &[kind]).put(14, &port.to_be_bytes()).put(15, &checksum.to_ne_bytes())
                }
            };
        });
        self.netlink.execute(&message)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.netlink.execute(&self.command(FLUSH))
    }

    /// The TCP, TCP-after-FIN and UDP timeouts in seconds. Zero leaves one as it is.
    pub fn set_timeouts(&mut self, [tcp, tcp_fin, udp]: [u32; 3]) -> io::Result<()> {
        let mut message = self.command(SET_CONFIG);
        self.netlink.execute(message.u32(4, tcp).u32(5, tcp_fin).u32(6, udp))
    }

    pub fn sync_daemons(&mut self) -> io::Result<Vec<SyncDaemon>> {
        self.netlink.dump(&self.command(GET_DAEMON), |body| {
            let daemon = Attributes::after(body, 4).nested(DAEMON)?;
            let state = daemon.u32(1)?;
            let role = [SyncRole::Master, SyncRole::Backup].into_iter().find(|role| *role as u32 == state)?;
            Some(SyncDaemon { role, interface: daemon.text(2)?, id: daemon.u32(3)? })
        })
    }

    pub fn start_sync(&mut self, role: SyncRole, settings: &SyncSettings) -> io::Result<()> {
        let mut message = self.command(NEW_DAEMON);
        message.nest(DAEMON, |nest| {
            nest.u32(1, role as u32).text(2, &settings.interface).u32(3, settings.id.into());
            nest.put(4, &settings.max_length.to_ne_bytes())
                .put(7, &settings.port.to_ne_bytes())
                .put(8, &[settings.ttl]);
            if let Some(group) = settings.group {
                nest.ip(Family::of(group).pick(5, 6), group);
            }
        });
        self.netlink.execute(&message)
    }

    pub fn stop_sync(&mut self, role: SyncRole) -> io::Result<()> {
        let mut message = self.command(DEL_DAEMON);
        message.nest(DAEMON, |nest| _ = nest.u32(1, role as u32));
        super::unless(&[libc::ESRCH], self.netlink.execute(&message)).map(drop)
    }
}
