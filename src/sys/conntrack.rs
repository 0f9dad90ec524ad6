//! The kernel's connection tracker. The numbers are from linux/netfilter/nfnetlink_conntrack.h.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::ip::{Family, Protocol};
use super::netlink::{Attributes, Message, NETFILTER_HEADER, Netlink, netfilter_header, netfilter_kind};

const NFNL_SUBSYS_CTNETLINK: u16 = 1;
const IPCTNL_MSG_CT_GET: u16 = 1;
const IPCTNL_MSG_CT_DELETE: u16 = 2;

const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_PROTOINFO: u16 = 4;
const CTA_TIMEOUT: u16 = 7;
const CTA_ZONE: u16 = 18;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V4_DST: u16 = 2;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_IP_V6_DST: u16 = 4;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
const TCP_CONNTRACK_ESTABLISHED: u8 = 3;

pub const IPS_CONFIRMED: u32 = 0x08;
pub const IPS_DST_NAT: u32 = 0x20;

pub struct Flow {
    pub protocol: Protocol,
    pub client: IpAddr,
    /// Where the client sent its packets.
    pub service: SocketAddr,
    /// Who answers them.
    pub server: SocketAddr,
    /// False for a TCP connection that is opening or closing.
    pub active: bool,
    /// The seconds that it has left if no packet comes.
    pub lifetime: u32,
}

/// One direction of a flow.
struct Tuple {
    protocol: Protocol,
    source: SocketAddr,
    destination: SocketAddr,
}

impl Tuple {
    fn parse(tuple: Attributes<'_>, family: Family) -> Option<Tuple> {
        let addresses = tuple.nested(CTA_TUPLE_IP)?;
        let transport = tuple.nested(CTA_TUPLE_PROTO)?;
        let source = family.read(addresses.get(family.pick(CTA_IP_V4_SRC, CTA_IP_V6_SRC))?)?;
        let destination = family.read(addresses.get(family.pick(CTA_IP_V4_DST, CTA_IP_V6_DST))?)?;
        Some(Tuple {
            protocol: Protocol::from_code(transport.u8(CTA_PROTO_NUM)?.into())?,
            source: SocketAddr::new(source, transport.be16(CTA_PROTO_SRC_PORT)?),
            destination: SocketAddr::new(destination, transport.be16(CTA_PROTO_DST_PORT)?),
        })
    }
}

impl Flow {
    pub fn parse(body: &[u8]) -> Option<Flow> {
        let family = Family::from_code((*body.first()?).into())?;
        let attributes = Attributes::after(body, NETFILTER_HEADER);
        let original = Tuple::parse(attributes.nested(CTA_TUPLE_ORIG)?, family)?;
        let reply = Tuple::parse(attributes.nested(CTA_TUPLE_REPLY)?, family)?;
        let tcp_state = attributes
            .nested(CTA_PROTOINFO)
            .and_then(|info| info.nested(CTA_PROTOINFO_TCP)?.u8(CTA_PROTOINFO_TCP_STATE));
        Some(Flow {
            protocol: original.protocol,
            client: original.source.ip(),
            lifetime: attributes.be32(CTA_TIMEOUT).unwrap_or(0),
            service: original.destination,
            server: reply.source,
            active: tcp_state.is_none_or(|state| state == TCP_CONNTRACK_ESTABLISHED),
        })
    }
}

fn request(command: u16, family: u8) -> Message {
    Message::new(netfilter_kind(NFNL_SUBSYS_CTNETLINK, command), 0, &netfilter_header(family, 0))
}

/// The request that deletes a dumped flow.
fn deletion(family: Family, body: &[u8]) -> Message {
    let attributes = Attributes::after(body, NETFILTER_HEADER);
    let mut message = request(IPCTNL_MSG_CT_DELETE, family.code());
    message.nest(CTA_TUPLE_ORIG, |tuple| tuple.body.extend(attributes.get(CTA_TUPLE_ORIG).unwrap_or_default()));
    if let Some(zone) = attributes.get(CTA_ZONE) {
        message.put(CTA_ZONE, zone);
    }
    message
}

/// Shows `each` every flow. The kernel could leave out the untranslated ones, but it passes over them with
/// no pause, and a full table then keeps a VRRP thread off that processor for a quarter of a second.
pub fn scan(netlink: &mut Netlink, each: &mut dyn FnMut(&Flow)) -> io::Result<()> {
    netlink.scan(&request(IPCTNL_MSG_CT_GET, libc::AF_UNSPEC as u8), &mut |body| {
        if let Some(flow) = Flow::parse(body) {
            each(&flow);
        }
    })
}

pub fn delete_flows(netlink: &mut Netlink, should_delete: &dyn Fn(&Flow) -> bool) -> io::Result<()> {
    let mut deletions = Vec::new();
    netlink.scan(&request(IPCTNL_MSG_CT_GET, libc::AF_UNSPEC as u8), &mut |body| {
        if let Some(flow) = Flow::parse(body)
            && should_delete(&flow)
        {
            deletions.push(deletion(Family::of(flow.service.ip()), body));
        }
    })?;
    for message in &deletions {
        super::unless(&[libc::ENOENT], netlink.execute(message))?;
    }
    Ok(())
}
