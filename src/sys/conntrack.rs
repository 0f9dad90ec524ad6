//! The kernel's connection tracker. The numbers are from linux/netfilter/nfnetlink_conntrack.h.

use std::io;
use std::net::SocketAddr;

use super::ip::{Family, Protocol};
use super::netlink::{Attributes, Message, Netlink};

const GET: u16 = 1 << 8 | 1;
const DELETE: u16 = 1 << 8 | 2;
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const ZONE: u16 = 18;
const TCP_ESTABLISHED: u8 = 3;

pub struct Flow {
    pub protocol: Protocol,
    /// Where the client sent it.
    pub service: SocketAddr,
    /// Who answers it.
    pub server: SocketAddr,
    /// False for a TCP connection that is opening or closing.
    pub active: bool,
}

impl Flow {
    pub fn parse(body: &[u8]) -> Option<Flow> {
        let family = Family::from_code((*body.first()?).into())?;
        let attributes = Attributes::after(body, 4);
        // In a tuple, each destination attribute follows the source's.
        let end = |tuple: Attributes<'_>, side: u16| {
            let ip = family.read(tuple.nested(1)?.get(family.pick(1, 3) + side)?)?;
            Some(SocketAddr::new(ip, tuple.nested(2)?.be16(2 + side)?))
        };
        let original = attributes.nested(ORIGINAL)?;
        let tcp_state = attributes.nested(4).and_then(|info| info.nested(1)?.get(1)?.first().copied());
        Some(Flow {
            protocol: Protocol::from_code((*original.nested(2)?.get(1)?.first()?).into())?,
            service: end(original, 1)?,
            server: end(attributes.nested(REPLY)?, 0)?,
            active: tcp_state.is_none_or(|state| state == TCP_ESTABLISHED),
        })
    }
}

/// Shows every flow to `doomed`, and forgets those for which it returns true.
pub fn sift(netlink: &mut Netlink, doomed: &mut dyn FnMut(&Flow) -> bool) -> io::Result<()> {
    let mut deletions = Vec::new();
    netlink.scan(&Message::new(GET, 0, &[0; 4]), &mut |body| {
        if Flow::parse(body).is_some_and(|flow| doomed(&flow)) {
            let mut message = Message::new(DELETE, 0, &[body[0], 0, 0, 0]);
            let attributes = Attributes::after(body, 4);
            message.nest(ORIGINAL, |nest| nest.body.extend(attributes.get(ORIGINAL).unwrap_or_default()));
            if let Some(zone) = attributes.get(ZONE) {
                message.put(ZONE, zone);
            }
            deletions.push(message);
        }
    })?;
    deletions.iter().try_for_each(|message| super::unless(&[libc::ENOENT], netlink.execute(message)).map(drop))
}
