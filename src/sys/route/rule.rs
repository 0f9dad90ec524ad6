//! Policy routing rules. The numbers are from linux/fib_rules.h.

use serde::{Deserialize, Serialize};

use crate::sys::ip::{Family, Prefix};
use crate::sys::netlink::{CREATE, EXCLUSIVE, Message};

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_PRIORITY: u16 = 6;
const FRA_PROTOCOL: u16 = 21;
const FIB_RULE_INVERT: u32 = 2;

/// The `FRA_*` attributes and `FR_ACT_*` actions that a configuration can ask for.
pub mod fra {
    pub const IIFNAME: u16 = 3;
    pub const GOTO: u16 = 4;
    pub const FWMARK: u16 = 10;
    pub const FLOW: u16 = 11;
    pub const TUN_ID: u16 = 12;
    pub const SUPPRESS_IFGROUP: u16 = 13;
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
    pub fn description(&self) -> String {
        format!("rule {}", self.priority.unwrap_or(0))
    }

    pub fn add(&self) -> Message {
        let mut message = Message::new(libc::RTM_NEWRULE, CREATE | EXCLUSIVE, self.header().as_flattened());
        for (kind, prefix) in [(FRA_DST, self.to), (FRA_SRC, self.from)] {
            if let Some(prefix) = prefix
                && prefix.length > 0
            {
                message.ip(kind, prefix.ip);
            }
        }
        message.u32(FRA_PRIORITY, self.priority.unwrap_or(0));
        message.u8(FRA_PROTOCOL, self.protocol);
        message.body.extend(&self.attributes.body);
        message
    }

    /// A `struct fib_rule_hdr`. The table is left to an attribute, which has room for any number.
    fn header(&self) -> [[u8; 4]; 3] {
        let length = |prefix: Option<Prefix>| prefix.map_or(0, |prefix| prefix.length);
        let flags = if self.invert { FIB_RULE_INVERT } else { 0 };
        [
            [self.family.code(), length(self.to), length(self.from), self.tos],
            [libc::RT_TABLE_UNSPEC, 0, 0, self.action],
            flags.to_ne_bytes(),
        ]
    }
}
