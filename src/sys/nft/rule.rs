//! nftables rules, built one match or statement at a time.

use std::net::{IpAddr, SocketAddr};

use super::numbers::*;
use crate::sys::ip::{Family, octets};
use crate::sys::netlink::Message;

/// The bytes in one of the small registers, which overlay the large ones.
const SMALL_REGISTER: u32 = 4;
/// Fixed, so that two directors send a client to the same server.
const HASH_SEED: u32 = 1;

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
fn put_value(expression: &mut Message, kind: u16, value: &[u8]) {
    expression.nest(kind, |data| {
        data.put(NFTA_DATA_VALUE, value);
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
        self.expression("meta", &|meta| {
            meta.be32(NFTA_META_DREG, NFT_REG_1);
            meta.be32(NFTA_META_KEY, key);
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

    /// Loads the network that the source address is in.
    fn load_client(self, family: Family, prefix_length: u8) -> Rule {
        self.load(Field::source(family)).expression("bitwise", &|bitwise| {
            bitwise.be32(NFTA_BITWISE_SREG, NFT_REG_1);
            bitwise.be32(NFTA_BITWISE_DREG, NFT_REG_1);
            bitwise.be32(NFTA_BITWISE_LEN, family.bytes() as u32);
            put_value(bitwise, NFTA_BITWISE_MASK, &octets(family.netmask(prefix_length)));
            put_value(bitwise, NFTA_BITWISE_XOR, &octets(family.unspecified()));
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
            immediate.nest(NFTA_IMMEDIATE_DATA, |data| {
                data.nest(NFTA_DATA_VERDICT, |verdict| {
                    verdict.be32(NFTA_VERDICT_CODE, code as u32);
                    if let Some(name) = chain {
                        verdict.text(NFTA_VERDICT_CHAIN, name);
                    }
                });
            });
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

    pub fn mark(self, mark: u32) -> Rule {
        self.load_meta(NFT_META_MARK).equals(&mark.to_ne_bytes())
    }

    pub fn destination(self, ip: IpAddr) -> Rule {
        let family = Family::of(ip);
        self.family(family).load(Field::destination(family)).equals(&octets(ip))
    }

    pub fn destination_port(self, port: u16) -> Rule {
        self.load(Field::DESTINATION_PORT).equals(&port.to_be_bytes())
    }

    pub fn icmpv6_type(self, kind: u8) -> Rule {
        self.protocol(libc::IPPROTO_ICMPV6 as u8).load(Field::ICMP_TYPE).equals(&[kind])
    }

    /// Matches if the destination is one of this host's addresses.
    pub fn addressed_here(self) -> Rule {
        let address_type = self.expression("fib", &|fib| {
            fib.be32(NFTA_FIB_DREG, NFT_REG_1);
            fib.be32(NFTA_FIB_RESULT, NFT_FIB_RESULT_ADDRTYPE);
            fib.be32(NFTA_FIB_FLAGS, NFTA_FIB_F_DADDR);
        });
        address_type.equals(&u32::from(libc::RTN_LOCAL).to_ne_bytes())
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

    pub fn client_in(self, family: Family, prefix_length: u8, set: &str) -> Rule {
        self.load_client(family, prefix_length).expression("lookup", &|lookup| {
            lookup.text(NFTA_LOOKUP_SET, set);
            lookup.be32(NFTA_LOOKUP_SREG, NFT_REG_1);
        })
    }
}

/// Statements.
impl Rule {
    /// Adds the client to `set`, or renews it there.
    pub fn remember_client(self, family: Family, prefix_length: u8, set: &str, seconds: u32) -> Rule {
        let milliseconds = u64::from(seconds) * 1000;
        self.load_client(family, prefix_length).expression("dynset", &|dynset| {
            dynset.text(NFTA_DYNSET_SET_NAME, set);
            dynset.be32(NFTA_DYNSET_OP, NFT_DYNSET_OP_UPDATE);
            dynset.be32(NFTA_DYNSET_SREG_KEY, NFT_REG_1);
            dynset.put(NFTA_DYNSET_TIMEOUT, &milliseconds.to_be_bytes());
        })
    }

    /// Port 0 keeps the packet's port.
    pub fn dnat(self, to: SocketAddr) -> Rule {
        let rule = self.load_constant(NFT_REG_1, &octets(to.ip())).load_constant(NFT_REG_2, &to.port().to_be_bytes());
        rule.expression("nat", &|nat| {
            nat.be32(NFTA_NAT_TYPE, NFT_NAT_DNAT);
            nat.be32(NFTA_NAT_FAMILY, Family::of(to.ip()).code().into());
            nat.be32(NFTA_NAT_REG_ADDR_MIN, NFT_REG_1);
            if to.port() != 0 {
                nat.be32(NFTA_NAT_REG_PROTO_MIN, NFT_REG_2);
            }
        })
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

    pub fn discard(self) -> Rule {
        self.verdict(libc::NF_DROP, None)
    }
}
