//! Which scripts, FIFO lines and mails a piece of news calls for.

use log::Level;

use super::turn::Turn;
use crate::model::config::{Command, Global, Hooks, RealServer, VirtualServer};
use crate::model::notice::{Notice, Topic};
use crate::model::snmp::Trap;
use crate::model::vrrp::State;
use crate::sys::ipvs::{Forwarding, ServiceKey};

/// What has happened to an instance or a group.
#[derive(Clone, Copy, PartialEq)]
pub enum News {
    Entered(State),
    Stopped,
    Deleted,
    /// As master, it has heard a master of lower priority.
    Rival,
    /// Its priority has changed, in this state.
    Priority(State),
    /// It is still in this state after a reload.
    Unchanged(State),
}

#[derive(Clone, Copy)]
pub enum Kind {
    Instance { priority: u8 },
    Group,
}

/// A server's health, or a service's quorum.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Up,
    Down,
}

impl Direction {
    pub fn of(up: bool) -> Direction {
        if up { Direction::Up } else { Direction::Down }
    }

    pub fn level(self) -> Level {
        match self {
            Direction::Up => Level::Info,
            Direction::Down => Level::Warn,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Direction::Up => "UP",
            Direction::Down => "DOWN",
        }
    }
}

/// Adds notices to a turn, for those of the outlets that are configured.
pub struct NoticeWriter<'a> {
    pub global: &'a Global,
    pub turn: &'a mut Turn,
}

impl NoticeWriter<'_> {
    fn script(&mut self, queue: &str, command: Option<&Command>, arguments: &[&str]) {
        if let Some(command) = command {
            let arguments = arguments.iter().map(|&argument| argument.to_owned()).collect();
            self.turn.notices.push(Notice::Script { queue: queue.to_owned(), command: command.clone(), arguments });
        }
    }

    fn line(&mut self, topic: Topic, text: String) {
        if self.global.fifos.iter().any(|fifo| fifo.path.is_some()) {
            self.turn.notices.push(Notice::Line { topic, text });
        }
    }

    fn mail(&mut self, subject: &str, cause: &str) {
        if self.global.mail.server.is_some() && !self.global.mail.to.is_empty() {
            let subject = format!("[{}] {subject}", self.global.router_id);
            self.turn.notices.push(Notice::Mail { subject, cause: cause.to_owned(), time: self.turn.unix });
        }
    }

    pub fn trap(&mut self, trap: impl FnOnce() -> Trap) {
        if self.global.snmp.traps && self.global.snmp.is_on() {
            self.turn.traps.push(trap());
        }
    }

    pub fn vrrp(&mut self, kind: Kind, name: &str, hooks: &Hooks, news: News, cause: &str) {
        let (word, specific) = match news {
            News::Entered(State::Master) => ("MASTER", &hooks.master),
            News::Entered(State::Backup) => ("BACKUP", &hooks.backup),
            News::Deleted if hooks.reports_deletion => ("DELETED", &hooks.deleted),
            News::Entered(_) | News::Deleted => ("FAULT", &hooks.fault),
            News::Stopped => ("STOP", &hooks.stop),
            News::Rival => ("MASTER_RX_LOWER_PRI", &hooks.lower_priority),
            News::Priority(State::Master) => ("MASTER_PRIORITY", &None),
            News::Priority(_) => ("BACKUP_PRIORITY", &None),
            News::Unchanged(State::Init) => return,
            News::Unchanged(state) => (state.name(), &None),
        };
        let (kind, noun, priority) = match kind {
            Kind::Instance { priority } => ("INSTANCE", "Instance", priority),
            Kind::Group => ("GROUP", "Group", 0),
        };
        let queue = format!("{noun} {name}");
        self.line(Topic::Vrrp, format!("{kind} \"{name}\" {word} {priority}"));
        self.script(&queue, specific.as_ref(), &[]);
        if matches!(news, News::Entered(_) | News::Stopped | News::Deleted) {
            self.script(&queue, hooks.any.as_ref(), &[kind, name, word, &priority.to_string()]);
            let wants_mail = hooks.mail.or(self.global.mail_vrrp).unwrap_or(false);
            if wants_mail && !(word == "FAULT" && self.global.no_fault_mail) {
                self.mail(&format!("VRRP {queue} - Entering {word} state"), cause);
            }
        }
    }

    /// `cause` is `None` where no mail is due.
    pub fn server(&mut self, service: &VirtualServer, server: &RealServer, direction: Direction, cause: Option<&str>) {
        let address = server.destination.address;
        let protocol = service.keys.iter().find_map(|key| match key {
            ServiceKey::Address(protocol, _) => Some(protocol.to_string()),
            ServiceKey::Mark(..) => None,
        });
        let port = match (server.destination.forwarding, &service.keys[..]) {
            (Forwarding::Direct | Forwarding::Tunnel { .. }, [key]) if service.group().is_none() => key.port(),
            _ => address.port(),
        };
        let label = format!("[{}]:{}:{port}", address.ip(), protocol.as_deref().unwrap_or("none"));
        let word = direction.word();
        let command = match direction {
            Direction::Up => &server.notify_up,
            Direction::Down => &server.notify_down,
        };
        self.line(Topic::Balancing, format!("RS {label} {} {word}", service.label));
        self.script(&format!("{} server {address}", service.name), command.as_deref(), &[]);
        if let Some(cause) = cause.filter(|_| server.mail) {
            self.mail(&format!("Realserver {label} of virtual server {} - {word}", service.label), cause);
        }
    }

    pub fn quorum(&mut self, service: &VirtualServer, direction: Direction, cause: Option<&str>) {
        let word = direction.word();
        let command = match direction {
            Direction::Up => &service.quorum_up,
            Direction::Down => &service.quorum_down,
        };
        self.line(Topic::Balancing, format!("VS {} {word}", service.label));
        self.script(&service.name, command.as_ref(), &[]);
        if let Some(cause) = cause.filter(|_| service.mail) {
            self.mail(&format!("Virtualserver {} - {word}", service.label), cause);
        }
    }
}
