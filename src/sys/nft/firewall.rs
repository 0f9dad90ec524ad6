//! What the host's own base chains do to traffic that has been translated.

use std::io;

use super::numbers::*;
use crate::sys::netlink::{Attributes, Message, NETFILTER_HEADER, Netlink, netfilter_header, netfilter_kind};

/// The families that see IP packets in the input and forward hooks, with nft(8)'s names.
const FAMILIES: [(u8, &str); 3] = [(1, "inet"), (2, "ip"), (10, "ip6")];

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Input,
    Forward,
}

pub struct BaseChain {
    pub stage: Stage,
    pub family: &'static str,
    pub table: String,
    pub name: String,
    /// By its policy or its last rule, it drops whatever no rule has accepted.
    pub is_closed: bool,
    /// A rule tests whether, or from what, a connection was translated.
    pub knows_translation: bool,
}

fn request(command: u16, family: u8) -> Message {
    Message::new(netfilter_kind(NFNL_SUBSYS_NFTABLES, command), 0, &netfilter_header(family, 0))
}

/// Legacy iptables is not seen, and nor are the chains that these jump to.
pub fn base_chains() -> io::Result<Vec<BaseChain>> {
    let mut netlink = Netlink::netfilter()?;
    let mut chains = Vec::new();
    for (family, mut chain) in netlink.dump(&request(NFT_MSG_GETCHAIN, libc::AF_UNSPEC as u8), parse_chain)? {
        let mut get_rules = request(NFT_MSG_GETRULE, family);
        get_rules.text(NFTA_TABLE_NAME, &chain.table).text(NFTA_RULE_CHAIN, &chain.name);
        let rules = netlink.dump(&get_rules, parse_rule)?;
        chain.is_closed |= rules.last().is_some_and(|rule| rule.drops_all);
        chain.knows_translation = rules.iter().any(|rule| rule.knows_translation);
        chains.push(chain);
    }
    Ok(chains)
}

fn parse_chain(body: &[u8]) -> Option<(u8, BaseChain)> {
    let (code, family) = FAMILIES.into_iter().find(|(code, _)| body.first() == Some(code))?;
    let chain = Attributes::after(body, NETFILTER_HEADER);
    let stage = match chain.nested(NFTA_CHAIN_HOOK)?.be32(NFTA_HOOK_HOOKNUM)? as i32 {
        libc::NF_INET_LOCAL_IN => Stage::Input,
        libc::NF_INET_FORWARD => Stage::Forward,
        _ => return None,
    };
    let (table, name) = (chain.text(NFTA_CHAIN_TABLE)?, chain.text(NFTA_CHAIN_NAME)?);
    let is_closed = chain.be32(NFTA_CHAIN_POLICY) == Some(libc::NF_DROP as u32);
    Some((code, BaseChain { stage, family, table, name, is_closed, knows_translation: false }))
}

struct Gist {
    drops_all: bool,
    knows_translation: bool,
}

fn parse_rule(body: &[u8]) -> Option<Gist> {
    let mut gist = Gist { drops_all: false, knows_translation: false };
    let mut has_match = false;
    for expression in Attributes::after(body, NETFILTER_HEADER).nested(NFTA_RULE_EXPRESSIONS)?.items() {
        let data = expression.nested(NFTA_EXPR_DATA);
        let verdict = || data?.nested(NFTA_IMMEDIATE_DATA)?.nested(NFTA_DATA_VERDICT)?.be32(NFTA_VERDICT_CODE);
        match &*expression.text(NFTA_EXPR_NAME)? {
            "counter" | "log" => {}
            "reject" => gist.drops_all = !has_match,
            "target" => gist.drops_all = !has_match && data?.text(NFTA_TARGET_NAME)? == "REJECT",
            "immediate" => gist.drops_all = !has_match && verdict() == Some(libc::NF_DROP as u32),
            "ct" => {
                has_match = true;
                let key = data?.be32(NFTA_CT_KEY)?;
                gist.knows_translation |=
                    matches!(key, NFT_CT_STATUS | NFT_CT_PROTO_DST | NFT_CT_DST_IP | NFT_CT_DST_IP6);
            }
            _ => has_match = true,
        }
    }
    Some(gist)
}
