//! The netlink messages about one nftables table, its chains, rules and sets.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::numbers::*;
use super::rule::{put_value, put_verdict};
use super::set::{Content, Set, Value, type_and_length};
use super::{Chain, Rule};
use crate::sys::netlink::{APPEND, Attributes, CREATE, Message, NETFILTER_HEADER, netfilter_header, netfilter_kind};

/// The family of a table that sees both IPv4 and IPv6.
pub const NFPROTO_INET: u8 = 1;
/// The most elements that rules may add to one set.
const SET_SIZE: u32 = 1 << 18;

/// This means nothing to the kernel. It lets nft(8) print a rule's comment.
const USERDATA_COMMENT: u8 = 0;
/// A type and a length, a byte each, come before a value in a rule's user data.
const USERDATA_HEADER: usize = 2;
const TAG_DIGITS: usize = 8;

/// The hash of a rule, which the rule carries as its comment.
#[derive(Clone, Copy, PartialEq)]
pub struct Tag(u32);

impl Tag {
    /// For a rule that someone else has written or edited.
    pub const FOREIGN: Tag = Tag(0);

    pub fn of(rule: &Rule) -> Tag {
        Tag(hash(rule) as u32)
    }

    fn to_userdata(self) -> Vec<u8> {
        let Tag(number) = self;
        let comment = format!("{number:0TAG_DIGITS$x}\0");
        [&[USERDATA_COMMENT, comment.len() as u8], comment.as_bytes()].concat()
    }

    fn from_userdata(data: &[u8]) -> Option<Tag> {
        let digits = str::from_utf8(data.get(USERDATA_HEADER..USERDATA_HEADER + TAG_DIGITS)?).ok()?;
        u32::from_str_radix(digits, 16).ok().map(Tag)
    }
}

pub fn hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A rule as the kernel shows it.
pub struct DumpedRule {
    pub chain: String,
    pub tag: Tag,
    pub expressions_hash: u64,
}

pub fn parse_rule(body: &[u8]) -> Option<DumpedRule> {
    let rule = Attributes::after(body, NETFILTER_HEADER);
    let expressions = rule.nested(NFTA_RULE_EXPRESSIONS).into_iter().flatten().map(|(_, bytes)| bytes);
    // A counter reads back with its count, which is no edit.
    let is_counter =
        |bytes: &[u8]| Attributes::after(bytes, 0).text(NFTA_EXPR_NAME).is_some_and(|name| name == "counter");
    Some(DumpedRule {
        chain: rule.text(NFTA_RULE_CHAIN)?,
        tag: rule.get(NFTA_RULE_USERDATA).and_then(Tag::from_userdata).unwrap_or(Tag::FOREIGN),
        expressions_hash: expressions.filter(|item| !is_counter(item)).fold(0, |sum, item| hash(&(sum, item))),
    })
}

pub struct DumpedChain {
    pub name: String,
    /// The chain's policy is to drop.
    pub drops: bool,
}

/// `None` for a chain of another table. The kernel dumps those too.
pub fn parse_chain(body: &[u8], table: &str) -> Option<DumpedChain> {
    let chain = Attributes::after(body, NETFILTER_HEADER);
    if chain.text(NFTA_CHAIN_TABLE)? != table {
        return None;
    }
    let drops = chain.be32(NFTA_CHAIN_POLICY) == Some(libc::NF_DROP as u32);
    Some(DumpedChain { name: chain.text(NFTA_CHAIN_NAME)?, drops })
}

pub struct DumpedSet {
    pub name: String,
    pub has_jumps: bool,
}

/// `None` for a set of another table.
pub fn parse_set(body: &[u8], table: &str) -> Option<DumpedSet> {
    let set = Attributes::after(body, NETFILTER_HEADER);
    if set.text(NFTA_SET_TABLE)? != table {
        return None;
    }
    Some(DumpedSet {
        name: set.text(NFTA_SET_NAME)?,
        has_jumps: set.be32(NFTA_SET_DATA_TYPE) == Some(NFT_DATA_VERDICT),
    })
}

/// Whether a table has any flag, such as "dormant". A `Table` has none.
pub fn table_has_flags(body: &[u8]) -> bool {
    Attributes::after(body, NETFILTER_HEADER).be32(NFTA_TABLE_FLAGS) != Some(0)
}

pub fn parse_generation(body: &[u8]) -> Option<u32> {
    Attributes::after(body, NETFILTER_HEADER).be32(NFTA_GEN_ID)
}

pub fn get_generation() -> Message {
    Message::new(netfilter_kind(NFNL_SUBSYS_NFTABLES, NFT_MSG_GETGEN), 0, &netfilter_header(libc::AF_UNSPEC as u8, 0))
}

/// Frames `messages` so that the kernel applies all or none.
pub fn transaction(messages: Vec<Message>) -> Vec<Message> {
    let header = netfilter_header(libc::AF_UNSPEC as u8, NFNL_SUBSYS_NFTABLES);
    let mut batch = vec![Message::new(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &header)];
    batch.extend(messages);
    batch.push(Message::new(libc::NFNL_MSG_BATCH_END as u16, 0, &header));
    batch
}

/// Makes the requests about one table.
pub struct Requests {
    pub table: String,
}

impl Requests {
    /// Every kind of object names its table in an attribute of the same number.
    fn start(&self, command: u16, flags: u16) -> Message {
        let kind = netfilter_kind(NFNL_SUBSYS_NFTABLES, command);
        let mut message = Message::new(kind, flags, &netfilter_header(NFPROTO_INET, 0));
        message.text(NFTA_TABLE_NAME, &self.table);
        message
    }

    fn naming(&self, command: u16, flags: u16, attribute: u16, name: &str) -> Message {
        let mut message = self.start(command, flags);
        message.text(attribute, name);
        message
    }

    pub fn get_table(&self) -> Message {
        self.start(NFT_MSG_GETTABLE, 0)
    }

    /// Does nothing to a table that exists.
    pub fn new_table(&self) -> Message {
        self.start(NFT_MSG_NEWTABLE, CREATE)
    }

    /// The table belongs to the socket that sends this.
    pub fn new_owned_table(&self) -> Message {
        let mut message = self.new_table();
        message.be32(NFTA_TABLE_FLAGS, NFT_TABLE_F_OWNER);
        message
    }

    pub fn delete_table(&self) -> Message {
        self.start(NFT_MSG_DELTABLE, 0)
    }

    pub fn get_chains(&self) -> Message {
        self.start(NFT_MSG_GETCHAIN, 0)
    }

    pub fn new_chain(&self, chain: &Chain) -> Message {
        let mut message = self.naming(NFT_MSG_NEWCHAIN, CREATE, NFTA_CHAIN_NAME, &chain.name);
        if let Some(hook) = chain.hook {
            message.nest(NFTA_CHAIN_HOOK, |nest| {
                nest.be32(NFTA_HOOK_HOOKNUM, hook.number as u32);
                nest.be32(NFTA_HOOK_PRIORITY, hook.priority as u32);
            });
            message.text(NFTA_CHAIN_TYPE, hook.kind);
        }
        message
    }

    pub fn flush_chain(&self, chain: &str) -> Message {
        self.naming(NFT_MSG_DELRULE, 0, NFTA_RULE_CHAIN, chain)
    }

    pub fn delete_chain(&self, chain: &str) -> Message {
        self.naming(NFT_MSG_DELCHAIN, 0, NFTA_CHAIN_NAME, chain)
    }

    pub fn get_all_rules(&self) -> Message {
        self.start(NFT_MSG_GETRULE, 0)
    }

    pub fn get_rules(&self, chain: &str) -> Message {
        self.naming(NFT_MSG_GETRULE, 0, NFTA_RULE_CHAIN, chain)
    }

    pub fn append_rule(&self, chain: &str, rule: &Rule, tag: Tag) -> Message {
        let mut message = self.naming(NFT_MSG_NEWRULE, CREATE | APPEND, NFTA_RULE_CHAIN, chain);
        message.nest(NFTA_RULE_EXPRESSIONS, |list| list.body.extend(&rule.expressions.body));
        message.put(NFTA_RULE_USERDATA, &tag.to_userdata());
        message
    }

    pub fn get_sets(&self) -> Message {
        self.start(NFT_MSG_GETSET, 0)
    }

    /// `id` must differ from that of every other set in the transaction.
    pub fn new_set(&self, set: &Set, id: u32) -> Message {
        let mut message = self.naming(NFT_MSG_NEWSET, CREATE, NFTA_SET_NAME, &set.name);
        let (key_type, key_length) = type_and_length(&set.key);
        message.be32(NFTA_SET_ID, id).be32(NFTA_SET_KEY_TYPE, key_type).be32(NFTA_SET_KEY_LEN, key_length);
        let Content::Learnt(value) = set.content else {
            message.be32(NFTA_SET_FLAGS, NFT_SET_MAP).be32(NFTA_SET_DATA_TYPE, NFT_DATA_VERDICT);
            return message;
        };
        if let Some(part) = value {
            let (value_type, value_length) = type_and_length(&[part]);
            message.be32(NFTA_SET_FLAGS, NFT_SET_TIMEOUT | NFT_SET_EVAL | NFT_SET_MAP);
            message.be32(NFTA_SET_DATA_TYPE, value_type).be32(NFTA_SET_DATA_LEN, value_length);
        } else {
            message.be32(NFTA_SET_FLAGS, NFT_SET_TIMEOUT | NFT_SET_EVAL);
        }
        message.nest(NFTA_SET_DESC, |limits| {
            limits.be32(NFTA_SET_DESC_SIZE, SET_SIZE);
        });
        message
    }

    pub fn get_elements(&self, set: &str) -> Message {
        self.naming(NFT_MSG_GETSETELEM, 0, NFTA_SET_ELEM_LIST_SET, set)
    }

    fn about_element(&self, command: u16, set: &str, key: &Value, fill: &dyn Fn(&mut Message)) -> Message {
        let flags = if command == NFT_MSG_NEWSETELEM { CREATE } else { 0 };
        let mut message = self.naming(command, flags, NFTA_SET_ELEM_LIST_SET, set);
        message.nest(NFTA_SET_ELEM_LIST_ELEMENTS, |list| {
            list.nest(NFTA_LIST_ELEM, |element| {
                put_value(element, NFTA_SET_ELEM_KEY, &key.0);
                fill(element);
            });
        });
        message
    }

    pub fn new_jump(&self, set: &str, key: &Value, chain: &str) -> Message {
        self.about_element(NFT_MSG_NEWSETELEM, set, key, &|element| {
            put_verdict(element, NFTA_SET_ELEM_DATA, libc::NFT_GOTO, Some(chain));
        })
    }

    /// It does nothing to an element that has this value, and fails for one that has another.
    pub fn new_element(&self, set: &str, key: &Value, value: &Value, seconds: u32) -> Message {
        self.about_element(NFT_MSG_NEWSETELEM, set, key, &|element| {
            put_value(element, NFTA_SET_ELEM_DATA, &value.0);
            element.put(NFTA_SET_ELEM_TIMEOUT, &(u64::from(seconds) * 1000).to_be_bytes());
        })
    }

    pub fn delete_element(&self, set: &str, key: &Value) -> Message {
        self.about_element(NFT_MSG_DELSETELEM, set, key, &|_| ())
    }

    pub fn flush_set(&self, set: &str) -> Message {
        self.naming(NFT_MSG_DELSETELEM, 0, NFTA_SET_ELEM_LIST_SET, set)
    }

    pub fn delete_set(&self, set: &str) -> Message {
        self.naming(NFT_MSG_DELSET, 0, NFTA_SET_NAME, set)
    }
}
