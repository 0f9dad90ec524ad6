//! Routes and policy rules over rtnetlink(7).

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::ip::{Family, Prefix};
use super::link::LinkIndex;
use super::netlink::{APPEND, CREATE, EXCLUSIVE, Message};

/// `RTPROT_KEEPALIVED`, which `ip route` shows as "proto keepalived".
pub const OUR_PROTOCOL: u8 = 18;
pub const MAIN_TABLE: u32 = 254;
const RTA_VIA: u16 = 18;
const ONLINK: u8 = 4;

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
}

impl Route {
    /// The request that adds this route, or the name of an interface that `index_of` does not know.
    pub fn add<'a>(&'a self, index_of: &dyn Fn(&str) -> Option<LinkIndex>) -> Result<Message, &'a str> {
        let family = self.to.family();
        let onlink = matches!(&self.hops[..], [hop] if hop.onlink);
        let header = [
            [family.code(), self.to.length, 0, self.tos],
            [0, self.protocol, self.scope.unwrap_or(self.default_scope()), self.kind],
            u32::from(if onlink { ONLINK } else { 0 }).to_ne_bytes(),
        ];
        let flags = if self.append { CREATE | APPEND } else { CREATE };
        let mut message = Message::new(libc::RTM_NEWROUTE, flags, header.as_flattened());
        message.ip(libc::RTA_DST, self.to.network().ip).u32(libc::RTA_TABLE, self.table);
        if let Some(source) = self.source {
            message.ip(libc::RTA_PREFSRC, source);
        }
        if let Some(metric) = self.metric {
            message.u32(libc::RTA_PRIORITY, metric);
        }
        if !self.metrics.is_empty() {
            message.nest(libc::RTA_METRICS, |nest| {
                self.metrics.iter().chain(&[(1, self.locked)]).for_each(|&(kind, value)| _ = nest.u32(kind, value))
            });
        }
        let mut paths = Vec::new();
        for hop in &self.hops {
            let link = hop.dev.as_deref().map_or(Ok(0), |name| index_of(name).ok_or(name))?;
            let gateway = hop.gateway(family);
            if self.hops.len() == 1 {
                message.u32(libc::RTA_OIF, link).body.extend(gateway);
            } else {
                paths.extend((8 + gateway.len() as u16).to_ne_bytes());
                paths.extend([if hop.onlink { ONLINK } else { 0 }, hop.extra_weight]);
                paths.extend(link.to_ne_bytes().into_iter().chain(gateway));
            }
        }
        if !paths.is_empty() {
            message.put(libc::RTA_MULTIPATH, &paths);
        }
        Ok(message)
    }

    fn default_scope(&self) -> u8 {
        let direct = self.hops.len() == 1 && self.hops[0].via.is_none();
        match self.kind {
            _ if self.to.family() == Family::V6 => libc::RT_SCOPE_UNIVERSE,
            libc::RTN_LOCAL => libc::RT_SCOPE_HOST,
            libc::RTN_UNICAST | libc::RTN_BROADCAST | libc::RTN_MULTICAST if direct => libc::RT_SCOPE_LINK,
            _ => libc::RT_SCOPE_UNIVERSE,
        }
    }
}

impl NextHop {
    fn gateway(&self, family: Family) -> Vec<u8> {
        let mut attributes = Message::default();
        match self.via {
            Some(via) if Family::of(via) == family => _ = attributes.ip(libc::RTA_GATEWAY, via),
            Some(via) => {
                let code = u16::from(Family::of(via).code()).to_ne_bytes();
                attributes.put(RTA_VIA, &[&code[..], &super::ip::octets(via)].concat());
            }
            None => {}
        }
        attributes.body
    }
}

/// `FRA_*` attribute numbers and `FR_ACT_*` actions, from linux/fib_rules.h.
pub mod fra {
    pub const IIFNAME: u16 = 3;
    pub const GOTO: u16 = 4;
    pub const FWMARK: u16 = 10;
    pub const SUPPRESS_PREFIXLEN: u16 = 14;
    pub const TABLE: u16 = 15;
    pub const FWMASK: u16 = 16;
    pub const OIFNAME: u16 = 17;
    pub const L3MDEV: u16 = 19;
    pub const UID_RANGE: u16 = 20;
    pub const IP_PROTO: u16 = 22;
    pub const SPORT_RANGE: u16 = 23;
    pub const DPORT_RANGE: u16 = 24;
    pub const ACTION_LOOKUP: u8 = 1;
    pub const ACTION_GOTO: u8 = 2;
    pub const ACTION_NOP: u8 = 3;
    pub const ACTION_BLACKHOLE: u8 = 6;
    pub const ACTION_UNREACHABLE: u8 = 7;
    pub const ACTION_PROHIBIT: u8 = 8;
}

/// A policy rule, with the options of ip-rule(8).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rule {
    pub family: Family,
    pub from: Option<Prefix>,
    pub to: Option<Prefix>,
    pub priority: Option<u32>,
    pub action: u8,
    pub tos: u8,
    pub invert: bool,
    pub protocol: u8,
    /// Further selectors, as [`fra`] attributes.
    pub attributes: Message,
}

impl Rule {
    pub fn add(&self) -> Message {
        let length = |prefix: Option<Prefix>| prefix.map_or(0, |prefix| prefix.length);
        let header = [
            [self.family.code(), length(self.to), length(self.from), self.tos],
            [0, 0, 0, self.action],
            (u32::from(self.invert) << 1).to_ne_bytes(),
        ];
        let mut message = Message::new(libc::RTM_NEWRULE, CREATE | EXCLUSIVE, header.as_flattened());
        for (kind, prefix) in [(1, self.to), (2, self.from)] {
            if let Some(prefix) = prefix.filter(|prefix| prefix.length > 0) {
                message.ip(kind, prefix.ip);
            }
        }
        message.u32(6, self.priority.unwrap_or(0)).put(21, &[self.protocol]).body.extend(&self.attributes.body);
        message
    }
}

/// The request that undoes the addition of a route or rule. Each `RTM_DEL*` follows its `RTM_NEW*`.
pub fn deletion(addition: &Message) -> Message {
    Message { kind: addition.kind + 1, flags: 0, body: addition.body.clone() }
}
