//! Health checks, and the options of each kind.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stored::{self, is_default};
use super::{Command, HttpCheck, Regex, Secret, Weight};
use crate::runtime::logger::printable;
use crate::sys::socket::Origin;

/// One check of one server, with every option resolved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub method: Method,
    pub target: SocketAddr,
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Origin,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub virtualhost: Option<Arc<str>>,
    /// The server is out until this check first passes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub alpha: bool,
    pub timeout: Duration,
    #[serde(default, skip_serializing_if = "is_default")]
    pub retry: u32,
    pub retry_delay: Duration,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warmup: Option<Duration>,
    pub period: Duration,
    #[serde(rename = "log_all_failures", default, skip_serializing_if = "is_default")]
    pub log_all: bool,
    /// How many passes in a row bring a server back, if more than one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rise: Option<u32>,
}

impl Check {
    /// The keyword that introduces it, such as `TCP_CHECK`.
    pub fn kind(&self) -> &'static str {
        self.method.keyword()
    }
}

/// A kind of check, with its own options. The large ones are boxed, so that the others stay small.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Tcp,
    Http(HttpCheck),
    Smtp(SmtpCheck),
    Dns(DnsCheck),
    Udp(Box<UdpCheck>),
    Ping,
    Misc(Box<MiscCheck>),
    File(FileCheck),
    /// With the name of a `bfd_instance`.
    Bfd(String),
    /// A `TCP_CHECK` with at least one step.
    Dialogue(Arc<[Step]>),
}

impl Method {
    pub fn keyword(&self) -> &'static str {
        match self {
            Method::Tcp | Method::Dialogue(_) => "TCP_CHECK",
            Method::Http(http) if http.tls => "SSL_GET",
            Method::Http(_) => "HTTP_GET",
            Method::Smtp(_) => "SMTP_CHECK",
            Method::Dns(_) => "DNS_CHECK",
            Method::Udp(_) => "UDP_CHECK",
            Method::Ping => "PING_CHECK",
            Method::Misc(_) => "MISC_CHECK",
            Method::File(_) => "FILE_CHECK",
            Method::Bfd(_) => "BFD_CHECK",
        }
    }

    /// What a healthy server does, for people to read.
    pub fn expects(&self) -> String {
        match self {
            Method::Tcp => "a connection".into(),
            Method::Dialogue(steps) => steps.iter().map(Step::to_string).collect::<Vec<_>>().join(", then "),
            Method::Http(http) => http.expects(),
            Method::Smtp(_) => "a 2xx greeting, and a 2xx reply to HELO".into(),
            Method::Dns(dns) => format!("NOERROR for {}. {}", dns.name, dns.type_name()),
            Method::Udp(udp) if udp.reply.is_some() => "the configured reply".into(),
            Method::Udp(_) => "no ICMP error".into(),
            Method::Ping => "an echo reply".into(),
            Method::Bfd(name) => format!("the BFD session {name} to be up"),
            Method::Misc(misc) if misc.dynamic => format!("exit status other than 1 from {}", misc.command.program()),
            Method::Misc(misc) => format!("exit status 0 from {}", misc.command.program()),
            Method::File(file) if file.adjusts_weight() => format!("a number in {}", file.path.display()),
            Method::File(file) if file.weight.reverse => format!("a number other than 0 in {}", file.path.display()),
            Method::File(file) => format!("0 in {}", file.path.display()),
        }
    }

    pub fn adjusts_weight(&self) -> bool {
        match self {
            Method::Misc(misc) => misc.dynamic,
            Method::File(file) => file.adjusts_weight(),
            _ => false,
        }
    }

    /// Whether it passes unless an ICMP error comes.
    pub fn trusts_silence(&self) -> bool {
        matches!(self, Method::Udp(udp) if udp.reply.is_none())
    }

    pub fn needs_port(&self) -> bool {
        !matches!(self, Method::Ping | Method::Misc(_) | Method::File(_) | Method::Bfd(_))
    }

    pub fn uses_tls(&self) -> bool {
        matches!(self, Method::Http(http) if http.tls)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// It may hold a password.
    Send(Secret),
    Expect(Vec<u8>),
    ExpectRegex(Regex),
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::Send(Secret(bytes)) => write!(f, "to send {} bytes", bytes.len()),
            Step::Expect(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Step::ExpectRegex(regex) => write!(f, "/{}/", printable(regex.text())),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SmtpCheck {
    pub helo: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DnsCheck {
    /// A number from [`DnsCheck::TYPES`].
    pub record_type: u16,
    /// With no final dot; empty for the root.
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: String,
}

impl DnsCheck {
    pub const SOA: u16 = 6;
    pub const TYPES: &[(&str, u16)] = &[
        ("A", 1),
        ("NS", 2),
        ("CNAME", 5),
        ("SOA", Self::SOA),
        ("PTR", 12),
        ("MX", 15),
        ("TXT", 16),
        ("AAAA", 28),
        ("SRV", 33),
        ("RRSIG", 46),
        ("DNSKEY", 48),
    ];

    fn type_name(&self) -> &'static str {
        Self::TYPES.iter().find(|(_, number)| *number == self.record_type).map_or("", |(name, _)| name)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct UdpCheck {
    /// With none, random bytes are sent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Vec<u8>>,
    /// How the reply must start. With none, silence passes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reply: Option<Vec<MaskedByte>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub min_reply_length: u16,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_reply_length: Option<u16>,
}

/// A byte of which only the bits in `mask` matter.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct MaskedByte {
    pub value: u8,
    pub mask: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MiscCheck {
    pub command: Command,
    /// An exit status above 1 sets the server's weight.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dynamic: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileCheck {
    #[serde(with = "stored::path")]
    pub path: PathBuf,
    pub weight: Weight,
}

impl FileCheck {
    /// The file's number, times the weight, is added to the server's. With weight 0 it passes or fails instead.
    pub fn adjusts_weight(&self) -> bool {
        self.weight.value != 0
    }
}
