//! nftables rules, built one match or statement at a time.
//! The numbers are from linux/netfilter/nf_tables.h.

use std::net::{IpAddr, SocketAddr};

use crate::sys::ip::{Family, octets};
use crate::sys::netlink::Message;

const VERDICT: u32 = 0;
const FIRST: u32 = 1;
const SECOND: u32 = 2;
const EQUAL: u32 = 0;
const LESS: u32 = 2;
const NETWORK: u32 = 1;
const TRANSPORT: u32 = 2;
const META_MARK: u32 = 3;
const META_FAMILY: u32 = 15;
const META_PROTOCOL: u32 = 16;

/// A list of encoded expressions.
#[derive(Clone, Default, Hash)]
pub struct Rule(pub(super) Message);

impl Rule {
    fn expression(mut self, name: &str, fill: &dyn Fn(&mut Message) -> &mut Message) -> Rule {
        self.0.nest(1, |element| _ = element.text(1, name).nest(2, |data| _ = fill(data)));
        self
    }

    fn compare(self, operator: u32, value: &[u8]) -> Rule {
        self.expression("cmp", &|cmp| cmp.be32(1, FIRST).be32(2, operator).nest(3, |data| _ = data.put(1, value)))
    }

    fn meta_is(self, key: u32, value: &[u8]) -> Rule {
        self.expression("meta", &|meta| meta.be32(1, FIRST).be32(2, key)).compare(EQUAL, value)
    }

    fn load(self, register: u32, base: u32, offset: u32, length: usize) -> Rule {
        self.expression("payload", &|payload| {
            payload.be32(1, register).be32(2, base).be32(3, offset).be32(4, length as u32)
        })
    }

    fn load_source(self, family: Family) -> Rule {
        self.load(FIRST, NETWORK, family.pick(12, 8), family.bytes())
    }

    fn load_client(self, family: Family, prefix_length: u8) -> Rule {
        let mask = octets(family.netmask(prefix_length));
        self.load_source(family).expression("bitwise", &|bitwise| {
            bitwise.be32(1, FIRST).be32(2, FIRST).be32(3, mask.len() as u32);
            bitwise.nest(4, |data| _ = data.put(1, &mask)).nest(5, |data| _ = data.put(1, &[0; 16][..mask.len()]))
        })
    }

    fn constant(self, register: u32, value: &[u8]) -> Rule {
        self.expression("immediate", &|immediate| immediate.be32(1, register).nest(2, |data| _ = data.put(1, value)))
    }

    /// Comparisons go byte by byte, so the number is made big-endian first.
    fn below(self, bound: u32) -> Rule {
        let swap: &dyn Fn(&mut Message) -> &mut Message =
            &|order| order.be32(1, FIRST).be32(2, FIRST).be32(3, 1).be32(4, 4).be32(5, 4);
        self.expression("byteorder", swap).compare(LESS, &bound.to_be_bytes())
    }

    fn verdict(self, code: i32, chain: Option<&str>) -> Rule {
        self.expression("immediate", &|immediate| {
            immediate.be32(1, VERDICT).nest(2, |data| {
                data.nest(2, |verdict| {
                    verdict.be32(1, code as u32);
                    chain.inspect(|name| _ = verdict.text(2, name));
                });
            })
        })
    }

    pub fn family(self, family: Family) -> Rule {
        self.meta_is(META_FAMILY, &[family.code()])
    }

    pub fn protocol(self, number: u8) -> Rule {
        self.meta_is(META_PROTOCOL, &[number])
    }

    pub fn mark(self, mark: u32) -> Rule {
        self.meta_is(META_MARK, &mark.to_ne_bytes())
    }

    pub fn destination(self, ip: IpAddr) -> Rule {
        let family = Family::of(ip);
        self.family(family).load(FIRST, NETWORK, family.pick(16, 24), family.bytes()).compare(EQUAL, &octets(ip))
    }

    pub fn destination_port(self, port: u16) -> Rule {
        self.load(FIRST, TRANSPORT, 2, 2).compare(EQUAL, &port.to_be_bytes())
    }

    pub fn icmpv6_type(self, kind: u8) -> Rule {
        self.protocol(libc::IPPROTO_ICMPV6 as u8).load(FIRST, TRANSPORT, 0, 1).compare(EQUAL, &[kind])
    }

    /// Matches if the destination is one of this host's addresses.
    pub fn addressed_here(self) -> Rule {
        let local = u32::from(libc::RTN_LOCAL).to_ne_bytes();
        self.expression("fib", &|fib| fib.be32(1, FIRST).be32(2, 3).be32(3, 2)).compare(EQUAL, &local)
    }

    /// Matches `share` of every `total` packets that reach it: in turn, or at random.
    pub fn share(self, share: u32, total: u32, random: bool) -> Rule {
        self.expression("numgen", &|numgen| numgen.be32(1, FIRST).be32(2, total).be32(3, random.into())).below(share)
    }

    /// Matches if the hash of the source, modulo `total`, is below `bound`. The seed is fixed, so
    /// that two directors agree.
    pub fn source_hash(self, family: Family, with_port: bool, bound: u32, total: u32) -> Rule {
        let mut rule = self.load_source(family);
        if with_port {
            // 8 is the first 32-bit register, which overlays `FIRST`.
            rule = rule.load(8 + family.bytes() as u32 / 4, TRANSPORT, 0, 2);
        }
        let length = family.bytes() as u32 + if with_port { 4 } else { 0 };
        rule.expression("hash", &|hash| hash.be32(1, FIRST).be32(2, FIRST).be32(3, length).be32(4, total).be32(5, 1))
            .below(bound)
    }

    pub fn client_in(self, family: Family, prefix_length: u8, set: &str) -> Rule {
        self.load_client(family, prefix_length).expression("lookup", &|lookup| lookup.text(1, set).be32(2, FIRST))
    }

    /// Adds the client to `set`, or renews it there.
    pub fn remember_client(self, family: Family, prefix_length: u8, set: &str, seconds: u32) -> Rule {
        let timeout = (u64::from(seconds) * 1000).to_be_bytes();
        self.load_client(family, prefix_length)
            .expression("dynset", &|dynset| dynset.text(1, set).be32(3, 1).be32(4, FIRST).put(6, &timeout))
    }

    /// Port 0 keeps the packet's port.
    pub fn dnat(self, to: SocketAddr) -> Rule {
        let rule = self.constant(FIRST, &octets(to.ip())).constant(SECOND, &to.port().to_be_bytes());
        rule.expression("nat", &|nat| {
            nat.be32(1, 1).be32(2, Family::of(to.ip()).code().into()).be32(3, FIRST);
            if to.port() == 0 { nat } else { nat.be32(5, SECOND) }
        })
    }

    /// Answers with "port unreachable", as IPVS does for an empty service.
    pub fn reject(self) -> Rule {
        self.expression("reject", &|reject| reject.be32(1, 2).put(2, &[1]))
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
