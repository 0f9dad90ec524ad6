//! Routes and policy rules over rtnetlink(7).

mod rule;

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::ip::{Family, Prefix, octets};
use super::link::{Link, LinkIndex};
use super::netlink::{APPEND, CREATE, Message};

pub use rule::{Rule, fra};

/// `RTPROT_KEEPALIVED`, which `ip route` shows as "proto keepalived".
pub const OUR_PROTOCOL: u8 = 18;
pub const MAIN_TABLE: u32 = 254;
const RTA_VIA: u16 = 18;
const RTAX_LOCK: u16 = 1;
const RTNH_F_ONLINK: u8 = 4;
/// The length of `struct rtnexthop`.
const NEXT_HOP_HEADER: usize = 8;

// The protocols that routing daemons give their routes, from linux/rtnetlink.h.
const RTPROT_ZEBRA: u8 = 11;
const RTPROT_BIRD: u8 = 12;
const RTPROT_BABEL: u8 = 42;
const RTPROT_BGP: u8 = 186;
const RTPROT_ISIS: u8 = 187;
const RTPROT_OSPF: u8 = 188;
const RTPROT_RIP: u8 = 189;

pub fn is_from_routing_daemon(protocol: u8) -> bool {
    matches!(protocol, RTPROT_ZEBRA | RTPROT_BIRD | RTPROT_BABEL | RTPROT_BGP | RTPROT_ISIS | RTPROT_OSPF | RTPROT_RIP)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NextHop {
    pub via: Option<IpAddr>,
    pub dev: Option<String>,
    /// One less than the weight, as the kernel counts it.
    pub extra_weight: u8,
    pub onlink: bool,
    /// Further `RTA_*` attributes.
    #[serde(default)]
    pub attributes: Message,
}

/// A route, with the options of ip-route(8).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Route {
    pub to: Prefix,
    /// An `RTN_*` value.
    pub kind: u8,
    pub source: Option<IpAddr>,
    pub hops: Vec<NextHop>,
    pub table: u32,
    pub metric: Option<u32>,
    pub scope: Option<u8>,
    pub protocol: u8,
    pub tos: u8,
    /// `RTAX_*` numbers and their values.
    pub metrics: Vec<(u16, u32)>,
    /// A bit for each metric that the kernel may not adjust.
    pub locked: u32,
    pub append: bool,
    /// The same for the route, and further `RTAX_*` ones.
    #[serde(default)]
    pub attributes: Message,
    #[serde(default)]
    pub other_metrics: Message,
    /// Whose table it is in, whatever `table` says.
    #[serde(default)]
    pub vrf: Option<String>,
}

impl Route {
    pub fn description(&self) -> String {
        format!("route {}", self.to)
    }

    /// The request that adds this route, or the name of an interface that `link_named` does not know.
    pub fn add<'a, 'l>(&'a self, link_named: &dyn Fn(&str) -> Option<&'l Link>) -> Result<Message, &'a str> {
        let index_of = &|name: &str| link_named(name).map(|link| link.index);
        let table = match &self.vrf {
            Some(name) => link_named(name).and_then(|link| link.vrf_table).ok_or(&**name)?,
            None => self.table,
        };
        let flags = if self.append { CREATE | APPEND } else { CREATE };
        let mut message = Message::new(libc::RTM_NEWROUTE, flags, self.header().as_flattened());
        message.ip(libc::RTA_DST, self.to.network().ip);
        message.u32(libc::RTA_TABLE, table);
        message.body.extend(&self.attributes.body);
        if let Some(source) = self.source {
            message.ip(libc::RTA_PREFSRC, source);
        }
        if let Some(metric) = self.metric {
            message.u32(libc::RTA_PRIORITY, metric);
        }
        if !self.metrics.is_empty() || !self.other_metrics.body.is_empty() {
            message.nest(libc::RTA_METRICS, |metrics| {
                for &(kind, value) in &self.metrics {
                    metrics.u32(kind, value);
                }
                metrics.body.extend(&self.other_metrics.body);
                metrics.u32(RTAX_LOCK, self.locked);
            });
        }
        let family = self.to.family();
        match &self.hops[..] {
            [] => {}
            [hop] => {
                message.u32(libc::RTA_OIF, hop.link(index_of)?);
                message.body.extend(hop.gateway(family));
            }
            hops => {
                let mut paths = Vec::new();
                for hop in hops {
                    paths.extend(hop.as_path(family, hop.link(index_of)?));
                }
                message.put(libc::RTA_MULTIPATH, &paths);
            }
        }
        Ok(message)
    }

    /// A `struct rtmsg`. The table is left to an attribute, which has room for any number.
    fn header(&self) -> [[u8; 4]; 3] {
        let flags = match &self.hops[..] {
            [hop] => hop.flags(),
            _ => 0,
        };
        let source_length = 0;
        let scope = self.scope.unwrap_or(self.default_scope());
        [
            [self.to.family().code(), self.to.length, source_length, self.tos],
            [libc::RT_TABLE_UNSPEC, self.protocol, scope, self.kind],
            u32::from(flags).to_ne_bytes(),
        ]
    }

    fn default_scope(&self) -> u8 {
        let direct = matches!(&self.hops[..], [hop] if hop.via.is_none());
        match self.kind {
            _ if self.to.family() == Family::V6 => libc::RT_SCOPE_UNIVERSE,
            libc::RTN_LOCAL => libc::RT_SCOPE_HOST,
            libc::RTN_UNICAST | libc::RTN_BROADCAST | libc::RTN_MULTICAST if direct => libc::RT_SCOPE_LINK,
            _ => libc::RT_SCOPE_UNIVERSE,
        }
    }
}

impl NextHop {
    /// 0 leaves the choice to the kernel. The error is a name that `index_of` does not know.
    fn link(&self, index_of: &dyn Fn(&str) -> Option<LinkIndex>) -> Result<LinkIndex, &str> {
        match &self.dev {
            Some(name) => index_of(name).ok_or(name),
            None => Ok(0),
        }
    }

    fn flags(&self) -> u8 {
        if self.onlink { RTNH_F_ONLINK } else { 0 }
    }

    /// Its attributes, with the one that names the gateway. `family` is the route's.
    fn gateway(&self, family: Family) -> Vec<u8> {
        let mut attribute = self.attributes.clone();
        let Some(via) = self.via else { return attribute.body };
        if Family::of(via) == family {
            attribute.ip(libc::RTA_GATEWAY, via);
        } else {
            let code = u16::from(Family::of(via).code()).to_ne_bytes();
            attribute.put(RTA_VIA, &[&code[..], &octets(via)].concat());
        }
        attribute.body
    }

    /// One path of several: a `struct rtnexthop` and its attributes.
    fn as_path(&self, family: Family, link: LinkIndex) -> Vec<u8> {
        let gateway = self.gateway(family);
        let length = (NEXT_HOP_HEADER + gateway.len()) as u16;
        [&length.to_ne_bytes()[..], &[self.flags(), self.extra_weight], &link.to_ne_bytes(), &gateway].concat()
    }
}

/// The request that undoes the addition of a route or rule. Each `RTM_DEL*` follows its `RTM_NEW*`.
pub fn deletion(addition: &Message) -> Message {
    Message { kind: addition.kind + 1, flags: 0, body: addition.body.clone() }
}
