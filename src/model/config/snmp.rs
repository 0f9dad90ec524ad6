//! What the SNMP subagent serves, and where its master agent is.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Snmp {
    /// These two are the halves of KEEPALIVED-MIB.
    pub vrrp: bool,
    pub checker: bool,
    pub rfcv2: bool,
    pub rfcv3: bool,
    pub traps: bool,
    /// As it is written.
    pub socket: Option<String>,
    pub update_interval: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub enum AgentAddress<'a> {
    Unix(&'a str),
    Tcp(&'a str, u16),
    Udp(&'a str, u16),
}

impl Snmp {
    pub fn is_on(&self) -> bool {
        cfg!(feature = "snmp") && (self.vrrp || self.checker || self.rfcv2 || self.rfcv3)
    }

    #[cfg(feature = "snmp")]
    pub fn socket(&self) -> &str {
        self.socket.as_deref().unwrap_or("unix:/var/agentx/master")
    }
}

impl AgentAddress<'_> {
    /// The forms of snmpd(8).
    pub fn parse(text: &str) -> Option<AgentAddress<'_>> {
        const USUAL_PORT: u16 = 705;
        let (transport, rest) = match text.split_once(':') {
            _ if text.starts_with('/') => ("unix".into(), text),
            Some((first, rest))
                if ["unix", "tcp", "tcp6", "udp", "udp6"].iter().any(|name| name.eq_ignore_ascii_case(first)) =>
            {
                (first.to_ascii_lowercase(), rest)
            }
            _ => ("tcp".into(), text),
        };
        if transport == "unix" {
            return rest.starts_with('/').then_some(AgentAddress::Unix(rest));
        }
        let (host, port) = match (rest.parse(), rest.rsplit_once(':')) {
            (Ok(port), _) => ("localhost", port),
            (_, Some((host, port))) if !rest.ends_with(']') => (host, port.parse().ok()?),
            _ => (rest, USUAL_PORT),
        };
        let host = Some(host.trim_matches(['[', ']'])).filter(|host| !host.is_empty() && !host.contains('/'))?;
        Some(if transport.starts_with("tcp") { AgentAddress::Tcp(host, port) } else { AgentAddress::Udp(host, port) })
    }
}

#[cfg(test)]
mod tests {
    use super::AgentAddress::{self, *};

    #[test]
    fn sockets_are_written_as_for_snmpd() {
        let texts = ["/a", "unix:/a", "tcp:localhost:706", "TCP6:[::1]", "udp:192.0.2.1", "707", "host:1"];
        let expected = [
            Unix("/a"),
            Unix("/a"),
            Tcp("localhost", 706),
            Tcp("::1", 705),
            Udp("192.0.2.1", 705),
            Tcp("localhost", 707),
            Tcp("host", 1),
        ];
        assert_eq!(texts.map(AgentAddress::parse), expected.map(Some));
        assert_eq!(
            ["unix:a", "tcp:", "tcp:host:port", "run/agentx"].map(AgentAddress::parse),
            [None, None, None, None]
        );
    }
}
