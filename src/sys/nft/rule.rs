//! nftables rules, built one match or statement at a time.

use std::net::{IpAddr, SocketAddr};

use super::numbers::*;
use super::set::Part;
use crate::sys::conntrack::{IPS_CONFIRMED, IPS_DST_NAT};
use crate::sys::ip::{Family, octets};
use crate::sys::netlink::Message;

/// The bytes in one of the small registers, which overlay the large ones.
const SMALL_REGISTER: u32 = 4;
/// Fixed, so that two directors send a client to the same server.
const HASH_SEED: u32 = 1;
/// The first small register that an address of either family leaves free. `NFT_REG_2` starts there.
const AFTER_AN_ADDRESS: u32 = NFT_REG32_00 + 4;
/// The directions of a connection.
const ORIGINAL: Option<u8> = Some(0);
const REPLY: Option<u8> = Some(1);

/// How a rule picks its share of the packets.
#[derive(Clone, Copy)]
pub enum Pick {
    InTurn,
    AtRandom,
}

/// What a source hash covers.
#[derive(Clone, Copy)]
pub enum HashKey {
    Address,
    AddressAndPort,
}

/// Where a remembered server's port comes from.
#[derive(Clone, Copy)]
pub enum Port<'a> {
    /// 0 keeps the packet's.
    Fixed(u16),
    /// From this map.
    Remembered(&'a str),
}

/// Where a value is in a packet.
struct Field {
    header: u32,
    offset: u32,
    length: u32,
}

impl Field {
    const SOURCE_PORT: Field = Field { header: NFT_PAYLOAD_TRANSPORT_HEADER, offset: 0, length: 2 };
    const DESTINATION_PORT: Field = Field { header: NFT_PAYLOAD_TRANSPORT_HEADER, offset: 2, length: 2 };
    const ICMP_TYPE: Field = Field { header: NFT_PAYLOAD_TRANSPORT_HEADER, offset: 0, length: 1 };

    fn source(family: Family) -> Field {
        Field { header: NFT_PAYLOAD_NETWORK_HEADER, offset: family.pick(12, 8), length: family.bytes() as u32 }
    }

    fn destination(family: Family) -> Field {
        Field { header: NFT_PAYLOAD_NETWORK_HEADER, offset: family.pick(16, 24), length: family.bytes() as u32 }
    }
}

#[derive(Clone, Default, Hash)]
pub struct Rule {
    pub(super) expressions: Message,
}

/// Appends an attribute that holds a constant.
pub(super) fn put_value(expression: &mut Message, kind: u16, value: &[u8]) {
    expression.nest(kind, |data| {
        data.put(NFTA_DATA_VALUE, value);
    });
}

pub(super) fn put_verdict(message: &mut Message, kind: u16, code: i32, chain: Option<&str>) {
    message.nest(kind, |data| {
        data.nest(NFTA_DATA_VERDICT, |verdict| {
            verdict.be32(NFTA_VERDICT_CODE, code as u32);
            if let Some(name) = chain {
                verdict.text(NFTA_VERDICT_CHAIN, name);
            }
        });
    });
}

/// Single expressions. Those that name no register use `NFT_REG_1`.
impl Rule {
    fn expression(mut self, name: &str, fill: &dyn Fn(&mut Message)) -> Rule {
        self.expressions.nest(NFTA_LIST_ELEM, |element| {
            element.text(NFTA_EXPR_NAME, name);
            element.nest(NFTA_EXPR_DATA, fill);
        });
        self
    }

    fn compare(self, operator: u32, value: &[u8]) -> Rule {
        self.expression("cmp", &|cmp| {
            cmp.be32(NFTA_CMP_SREG, NFT_REG_1);
            cmp.be32(NFTA_CMP_OP, operator);
            put_value(cmp, NFTA_CMP_DATA, value);
        })
    }

    fn equals(self, value: &[u8]) -> Rule {
        self.compare(NFT_CMP_EQ, value)
    }

    /// Comparisons go byte by byte, so the number is made big-endian first.
    fn below(self, bound: u32) -> Rule {
        let swapped = self.expression("byteorder", &|order| {
            order.be32(NFTA_BYTEORDER_SREG, NFT_REG_1);
            order.be32(NFTA_BYTEORDER_DREG, NFT_REG_1);
            order.be32(NFTA_BYTEORDER_OP, NFT_BYTEORDER_HTON);
            order.be32(NFTA_BYTEORDER_LEN, SMALL_REGISTER);
            order.be32(NFTA_BYTEORDER_SIZE, SMALL_REGISTER);
        });
        swapped.compare(NFT_CMP_LT, &bound.to_be_bytes())
    }

    fn load_meta(self, key: u32) -> Rule {
        self.load_meta_into(NFT_REG_1, key)
    }

    fn load_meta_into(self, register: u32, key: u32) -> Rule {
        self.expression("meta", &|meta| {
            meta.be32(NFTA_META_DREG, register);
            meta.be32(NFTA_META_KEY, key);
        })
    }

    fn load_tracked_into(self, register: u32, key: u32, direction: Option<u8>) -> Rule {
        self.expression("ct", &|ct| {
            ct.be32(NFTA_CT_DREG, register);
            ct.be32(NFTA_CT_KEY, key);
            if let Some(direction) = direction {
                ct.u8(NFTA_CT_DIRECTION, direction);
            }
        })
    }

    fn load(self, field: Field) -> Rule {
        self.load_into(NFT_REG_1, field)
    }

    fn load_into(self, register: u32, field: Field) -> Rule {
        self.expression("payload", &|payload| {
            payload.be32(NFTA_PAYLOAD_DREG, register);
            payload.be32(NFTA_PAYLOAD_BASE, field.header);
            payload.be32(NFTA_PAYLOAD_OFFSET, field.offset);
            payload.be32(NFTA_PAYLOAD_LEN, field.length);
        })
    }

    fn mask(self, register: u32, mask: &[u8]) -> Rule {
        self.expression("bitwise", &|bitwise| {
            bitwise.be32(NFTA_BITWISE_SREG, register);
            bitwise.be32(NFTA_BITWISE_DREG, register);
            bitwise.be32(NFTA_BITWISE_LEN, mask.len() as u32);
            put_value(bitwise, NFTA_BITWISE_MASK, mask);
            put_value(bitwise, NFTA_BITWISE_XOR, &vec![0; mask.len()]);
        })
    }

    /// Fills the small registers from `first` on.
    fn load_parts(mut self, first: u32, parts: &[Part]) -> Rule {
        let mut at = first;
        for &part in parts {
            self = match part {
                Part::Family => self.load_meta_into(at, NFT_META_NFPROTO),
                Part::Mark => self.load_meta_into(at, NFT_META_MARK),
                Part::Client(family, length) if length == family.bits() => self.load_into(at, Field::source(family)),
                Part::Client(family, length) => {
                    self.load_into(at, Field::source(family)).mask(at, &octets(family.netmask(length)))
                }
                Part::Destination(family) => self.load_into(at, Field::destination(family)),
                Part::DestinationPort => self.load_into(at, Field::DESTINATION_PORT),
                Part::Service(family) => {
                    self.load_tracked_into(at, family.pick(NFT_CT_DST_IP, NFT_CT_DST_IP6), ORIGINAL)
                }
                Part::ServicePort => self.load_tracked_into(at, NFT_CT_PROTO_DST, ORIGINAL),
                Part::Server(family) => self.load_tracked_into(at, family.pick(NFT_CT_SRC_IP, NFT_CT_SRC_IP6), REPLY),
                Part::ServerPort => self.load_tracked_into(at, NFT_CT_PROTO_SRC, REPLY),
                Part::Direction => self.load_tracked_into(at, NFT_CT_DIRECTION, None),
            };
            at += part.registers();
        }
        self
    }

    /// The rule ends here if the map lacks the key.
    fn look_up(self, key: &[Part], map: &str, register: u32) -> Rule {
        self.load_parts(NFT_REG32_00, key).expression("lookup", &|lookup| {
            lookup.text(NFTA_LOOKUP_SET, map);
            lookup.be32(NFTA_LOOKUP_SREG, NFT_REG_1);
            lookup.be32(NFTA_LOOKUP_DREG, register);
        })
    }

    /// Adds the key to `set`, or renews it there.
    fn update(self, key: &[Part], set: &str, seconds: u32, fill: &dyn Fn(&mut Message)) -> Rule {
        self.load_parts(NFT_REG32_00, key).expression("dynset", &|dynset| {
            dynset.text(NFTA_DYNSET_SET_NAME, set);
            dynset.be32(NFTA_DYNSET_OP, NFT_DYNSET_OP_UPDATE);
            dynset.be32(NFTA_DYNSET_SREG_KEY, NFT_REG_1);
            dynset.put(NFTA_DYNSET_TIMEOUT, &(u64::from(seconds) * 1000).to_be_bytes());
            fill(dynset);
        })
    }

    /// The address is in the first register.
    fn translate(self, family: Family, port_register: Option<u32>) -> Rule {
        self.expression("nat", &|nat| {
            nat.be32(NFTA_NAT_TYPE, NFT_NAT_DNAT);
            nat.be32(NFTA_NAT_FAMILY, family.code().into());
            nat.be32(NFTA_NAT_REG_ADDR_MIN, NFT_REG_1);
            if let Some(register) = port_register {
                nat.be32(NFTA_NAT_REG_PROTO_MIN, register);
            }
        })
    }

    fn load_constant(self, register: u32, value: &[u8]) -> Rule {
        self.expression("immediate", &|immediate| {
            immediate.be32(NFTA_IMMEDIATE_DREG, register);
            put_value(immediate, NFTA_IMMEDIATE_DATA, value);
        })
    }

    fn verdict(self, code: i32, chain: Option<&str>) -> Rule {
        self.expression("immediate", &|immediate| {
            immediate.be32(NFTA_IMMEDIATE_DREG, NFT_REG_VERDICT);
            put_verdict(immediate, NFTA_IMMEDIATE_DATA, code, chain);
        })
    }
}

/// Matches.
impl Rule {
    pub fn family(self, family: Family) -> Rule {
        self.load_meta(NFT_META_NFPROTO).equals(&[family.code()])
    }

    pub fn protocol(self, number: u8) -> Rule {
        self.load_meta(NFT_META_L4PROTO).equals(&[number])
    }

    /// Matches if the connection's destination has been translated.
    pub fn translated(self) -> Rule {
        self.load_tracked_into(NFT_REG_1, NFT_CT_STATUS, None)
            .mask(NFT_REG_1, &IPS_DST_NAT.to_ne_bytes())
            .compare(NFT_CMP_NEQ, &[0; 4])
    }

    /// Matches a connection's first packet.
    pub fn unconfirmed(self) -> Rule {
        self.load_tracked_into(NFT_REG_1, NFT_CT_STATUS, None)
            .mask(NFT_REG_1, &IPS_CONFIRMED.to_ne_bytes())
            .equals(&[0; 4])
    }

    pub fn destination(self, ip: IpAddr) -> Rule {
        let family = Family::of(ip);
        self.family(family).load(Field::destination(family)).equals(&octets(ip))
    }

    pub fn icmpv6_type(self, kind: u8) -> Rule {
        self.protocol(libc::IPPROTO_ICMPV6 as u8).load(Field::ICMP_TYPE).equals(&[kind])
    }

    /// Matches if the destination is not one of this host's addresses.
    pub fn passing_through(self) -> Rule {
        let address_type = self.expression("fib", &|fib| {
            fib.be32(NFTA_FIB_DREG, NFT_REG_1);
            fib.be32(NFTA_FIB_RESULT, NFT_FIB_RESULT_ADDRTYPE);
            fib.be32(NFTA_FIB_FLAGS, NFTA_FIB_F_DADDR);
        });
        address_type.compare(NFT_CMP_NEQ, &u32::from(libc::RTN_LOCAL).to_ne_bytes())
    }

    /// Matches `share` of every `total` packets that reach the rule.
    pub fn share(self, share: u32, total: u32, pick: Pick) -> Rule {
        let generator = match pick {
            Pick::InTurn => NFT_NG_INCREMENTAL,
            Pick::AtRandom => NFT_NG_RANDOM,
        };
        let number = self.expression("numgen", &|numgen| {
            numgen.be32(NFTA_NG_DREG, NFT_REG_1);
            numgen.be32(NFTA_NG_MODULUS, total);
            numgen.be32(NFTA_NG_TYPE, generator);
        });
        number.below(share)
    }

    /// Matches if the hash of the source, modulo `total`, is below `bound`.
    pub fn source_hash(self, family: Family, key: HashKey, bound: u32, total: u32) -> Rule {
        let mut rule = self.load(Field::source(family));
        let mut length = family.bytes() as u32;
        if let HashKey::AddressAndPort = key {
            // The port goes in the small register that follows the address.
            rule = rule.load_into(NFT_REG32_00 + length / SMALL_REGISTER, Field::SOURCE_PORT);
            length += SMALL_REGISTER;
        }
        let hashed = rule.expression("hash", &|hash| {
            hash.be32(NFTA_HASH_SREG, NFT_REG_1);
            hash.be32(NFTA_HASH_DREG, NFT_REG_1);
            hash.be32(NFTA_HASH_LEN, length);
            hash.be32(NFTA_HASH_MODULUS, total);
            hash.be32(NFTA_HASH_SEED, HASH_SEED);
        });
        hashed.below(bound)
    }
}

/// Statements.
impl Rule {
    /// Goes to the chain that `map` has for the key, if it has one.
    pub fn dispatch(self, key: &[Part], map: &str) -> Rule {
        self.look_up(key, map, NFT_REG_VERDICT)
    }

    /// Counts the packet under its key.
    pub fn count(self, key: &[Part], set: &str, seconds: u32) -> Rule {
        self.update(key, set, seconds, &|dynset| {
            dynset.nest(NFTA_DYNSET_EXPR, |counter| {
                counter.text(NFTA_EXPR_NAME, "counter");
            });
        })
    }

    /// A client that `map` has already keeps its value.
    pub fn remember(self, client: Part, value: Part, map: &str, seconds: u32) -> Rule {
        self.load_parts(AFTER_AN_ADDRESS, &[value]).update(&[client], map, seconds, &|dynset| {
            dynset.be32(NFTA_DYNSET_SREG_DATA, NFT_REG_2);
        })
    }

    /// To the address that `map` has for the client.
    pub fn dnat_as_remembered(self, family: Family, client: Part, map: &str, port: Port<'_>) -> Rule {
        let (rule, port_register) = match port {
            Port::Fixed(0) => (self, None),
            Port::Fixed(number) => (self.load_constant(NFT_REG_2, &number.to_be_bytes()), Some(NFT_REG_2)),
            Port::Remembered(ports) => (self.look_up(&[client], ports, NFT_REG_2), Some(NFT_REG_2)),
        };
        rule.look_up(&[client], map, NFT_REG_1).translate(family, port_register)
    }

    /// Port 0 keeps the packet's port.
    pub fn dnat(self, to: SocketAddr) -> Rule {
        let rule = self.load_constant(NFT_REG_1, &octets(to.ip())).load_constant(NFT_REG_2, &to.port().to_be_bytes());
        rule.translate(Family::of(to.ip()), (to.port() != 0).then_some(NFT_REG_2))
    }

    /// Gives the packet the address of the interface by which it leaves.
    pub fn masquerade(self) -> Rule {
        self.expression("masq", &|_| {})
    }

    /// Answers with "port unreachable", as IPVS does for an empty service.
    pub fn reject(self) -> Rule {
        self.expression("reject", &|reject| {
            reject.be32(NFTA_REJECT_TYPE, NFT_REJECT_ICMPX_UNREACH);
            reject.u8(NFTA_REJECT_ICMP_CODE, NFT_REJECT_ICMPX_PORT_UNREACH);
        })
    }

    pub fn goto(self, chain: &str) -> Rule {
        self.verdict(libc::NFT_GOTO, Some(chain))
    }

    pub fn accept(self) -> Rule {
        self.verdict(libc::NF_ACCEPT, None)
    }

    pub fn set_mark(self, mark: u32) -> Rule {
        self.load_constant(NFT_REG_1, &mark.to_ne_bytes()).expression("meta", &|meta| {
            meta.be32(NFTA_META_KEY, NFT_META_MARK);
            meta.be32(NFTA_META_SREG, NFT_REG_1);
        })
    }

    pub fn counter(self) -> Rule {
        self.expression("counter", &|_| {})
    }

    pub fn discard(self) -> Rule {
        self.verdict(libc::NF_DROP, None)
    }
}
