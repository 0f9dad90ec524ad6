//! The coordinator's side of SNMP.

use std::net::IpAddr;
use std::sync::Arc;

use super::problems::Reported;
use super::survey::{Asker, Findings};
use super::turn::Turn;
use super::{Effect, World};
use crate::model::config::{Config, Instance};
use crate::model::problem::Kind;
use crate::model::snmp::{AgentStatus, Command, Event, Facts, Flaw, LinkFacts, Takeover, Trap};
use crate::model::status::Status;
use crate::vrrp::machine::Cause;
use crate::vrrp::packet::AUTH_AH;
use crate::vrrp::screen::Reject;

#[derive(Default)]
pub struct Agent {
    /// `None` while there is no thread.
    pub status: Option<AgentStatus>,
    pub problems: Reported,
    /// The thread has facts that it still believes.
    has_facts: bool,
    pub is_closing: bool,
}

impl Agent {
    pub fn configure(&mut self, config: &Arc<Config>, turn: &mut Turn) {
        if config.global.snmp.is_on() {
            self.status.get_or_insert_default();
            turn.push(Effect::Snmp(Command::Configure(config.clone())));
        } else {
            self.close(turn);
            self.problems.replace(Vec::new(), turn);
        }
    }

    pub fn close(&mut self, turn: &mut Turn) {
        self.is_closing = self.status.take().is_some();
        if self.is_closing {
            turn.push(Effect::Snmp(Command::Close));
        }
    }

    /// Passes on what this turn has changed.
    pub fn tell(&mut self, turn: &mut Turn) {
        let traps = std::mem::take(&mut turn.traps);
        if self.status.is_none() {
            return;
        }
        if turn.memory_changed && std::mem::take(&mut self.has_facts) {
            turn.push(Effect::Snmp(Command::Outdated));
        }
        for trap in traps {
            turn.push(Effect::Snmp(Command::Trap(trap)));
        }
    }
}

impl World {
    pub(super) fn take_from_snmp(&mut self, event: Event, turn: &mut Turn) {
        match event {
            Event::NeedsFacts => self.surveys.ask(Asker::Snmp),
            Event::Closed => self.snmp.is_closing = false,
            Event::Changed(_) if self.snmp.status.is_none() => {}
            Event::Changed(status) => {
                let (text, remedy) = status.error.as_deref().and_then(|error| error.rsplit_once("; ")).unzip();
                let problem = text.map(|text| Kind::SNMP.of("snmp", text.into(), remedy.unwrap_or_default()));
                self.snmp.problems.replace(problem.into_iter().collect(), turn);
                self.snmp.status = Some(status);
            }
        }
    }

    pub(super) fn give_snmp_facts(&mut self, findings: &Findings, status: Arc<Status>, turn: &mut Turn) {
        let config = &self.accepted.config;
        let vmacs = config.instances.iter().flat_map(|spec| spec.vmacs()).map(|(vmac, ..)| &vmac.name);
        let names = config.interfaces.iter().chain(vmacs).chain([&config.global.default_interface]);
        let links = names.filter_map(|name| self.links.link(name));
        let facts = Facts {
            dump: self.dump_facts(findings),
            status,
            takeovers: self.routers.entries().iter().map(|entry| entry.takeover).collect(),
            links: links
                .map(|link| (link.name.clone(), LinkFacts { index: link.index, mac: link.mac.unwrap_or_default() }))
                .collect(),
            master_started: 0,
        };
        self.snmp.has_facts = true;
        turn.push(Effect::Snmp(Command::Facts(Box::new(facts))));
    }
}

/// `None` if it does not explain a master.
pub fn takeover_of(cause: &Cause) -> Option<Takeover> {
    match cause {
        Cause::Owner | Cause::Resigned(_) | Cause::Assumed => Some(Takeover::Priority),
        Cause::Preempted(_) => Some(Takeover::Preempted),
        Cause::Silence => Some(Takeover::MasterSilent),
        _ => None,
    }
}

pub fn trap_of(spec: &Arc<Instance>, source: IpAddr, reject: Reject) -> Option<Trap> {
    let flaw = match reject {
        Reject::AuthType(number) if number > AUTH_AH => Flaw::UnknownAuthType,
        Reject::AuthType(_) | Reject::Unsigned => Flaw::OtherAuthType,
        Reject::Password | Reject::WrongKey(_) | Reject::UnknownKey(_) => Flaw::WrongSecret,
        Reject::Ttl(_) => Flaw::Ttl,
        Reject::Version(_) => Flaw::Version,
        Reject::Checksum => Flaw::Checksum,
        _ => return None,
    };
    Some(Trap::BadAdvert { spec: spec.clone(), source, flaw })
}
