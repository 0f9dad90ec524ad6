//! The subagent's thread. It answers from facts that it asks the coordinator for, so nothing ever waits for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mio::Events;
use nix::net::if_::if_nametoindex;

use super::connection::Connection;
use super::pdu::Oid;
use super::session::Session;
use super::view::View;
use super::{mib, traps};
use crate::model::config::Config;
use crate::model::job::Job;
use crate::model::snmp::{AgentStatus, Command, Event, Trap};
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{Moment, unix_time};
use crate::sys::describe;

const RECONNECT: Duration = Duration::from_secs(2);
const USUAL_UPDATE_INTERVAL: Duration = Duration::from_secs(5);
/// After this, a query is answered from older facts.
const FACTS_WAIT: Duration = Duration::from_millis(500);
/// With no facts at all, it fails after this.
const FIRST_FACTS_WAIT: Duration = Duration::from_secs(4);
/// A view can be large, so it goes once nobody asks.
const VIEW_KEPT: Duration = Duration::from_secs(60);
const CLOSE_WAIT: Duration = Duration::from_secs(1);
/// Of traps while the session opens.
const MOST_WAITING: usize = 4096;
const READS_PER_TURN: usize = 16;

struct Link {
    connection: Connection,
    session: Session,
    /// In Unix time.
    opened: u64,
    has_unread: bool,
}

struct Agent {
    reactor: Reactor<Command>,
    events: Sender<Event>,
    config: Arc<Config>,
    link: Option<Link>,
    connect_at: Moment,
    /// Why the last link ended, or could not be made.
    failure: Option<String>,
    traps: Vec<Trap>,
    view: Option<View>,
    fresh_until: Moment,
    view_expires: Moment,
    /// When facts were asked for, until they come.
    asked_at: Option<Moment>,
    close_by: Option<Moment>,
    told: AgentStatus,
    malformed: u64,
}

pub fn spawn(watchdog: &Watchdog<Job>, events: Sender<Event>) -> io::Result<Sender<Command>> {
    watchdog.spawn(Job::Snmp, |_, reactor| {
        let agent = Box::new(Agent {
            reactor,
            events,
            config: Arc::default(),
            link: None,
            connect_at: Moment::NEVER,
            failure: None,
            traps: Vec::new(),
            view: None,
            fresh_until: Moment(0),
            view_expires: Moment::NEVER,
            asked_at: None,
            close_by: None,
            told: AgentStatus::default(),
            malformed: 0,
        });
        Ok(move || agent.run())
    })
}

fn roots(config: &Config) -> Vec<Oid> {
    let mut roots: Vec<Oid> = mib::subtrees(&config.global.snmp).iter().map(|subtree| subtree.root.to_vec()).collect();
    roots.dedup();
    roots
}

impl Agent {
    fn run(mut self: Box<Self>) {
        let mut events = Events::with_capacity(2);
        loop {
            let deadline = self.deadline();
            let now = self.reactor.wait(&mut events, deadline);
            while let Some(command) = self.reactor.take() {
                self.obey(command, now);
            }
            if self.link.is_none() && now >= self.connect_at {
                self.connect();
            }
            if let Err(error) = self.converse(Moment::now()) {
                self.disconnect(&error);
            }
            if self.close_by.is_some_and(|deadline| self.link.is_none() || now >= deadline) {
                return self.events.send(Event::Closed);
            }
            if now >= self.view_expires {
                self.view = None;
                self.view_expires = Moment::NEVER;
            }
            self.report();
        }
    }

    fn deadline(&self) -> Moment {
        let of_link = match &self.link {
            None => self.connect_at,
            Some(link) if link.has_unread => Moment::now(),
            Some(link) if link.session.queries.is_empty() => link.session.deadline(),
            Some(link) => link.session.deadline().min(self.patience_ends()),
        };
        of_link.min(self.view_expires).min(self.close_by.unwrap_or(Moment::NEVER))
    }

    fn patience_ends(&self) -> Moment {
        self.asked_at
            .map_or(Moment::NEVER, |asked| asked + if self.view.is_some() { FACTS_WAIT } else { FIRST_FACTS_WAIT })
    }

    fn obey(&mut self, command: Command, now: Moment) {
        match command {
            Command::Configure(config) => {
                if roots(&config) != roots(&self.config) || config.global.snmp.socket != self.config.global.snmp.socket
                {
                    self.link = None;
                }
                self.connect_at = now;
                self.config = config;
            }
            Command::Facts(mut facts) => {
                let started = |link: &Link| link.opened.saturating_sub((link.session.master_uptime / 100).into());
                facts.master_started = self.link.as_ref().map_or(0, started);
                self.view = Some(View::new(*facts));
                self.fresh_until =
                    Moment::now() + self.config.global.snmp.update_interval.unwrap_or(USUAL_UPDATE_INTERVAL);
                self.view_expires = now + VIEW_KEPT;
                self.asked_at = None;
                // Whatever has waited for these is answered, however soon they are outdated.
                self.answer_queries();
            }
            Command::Outdated => self.fresh_until = now,
            Command::Trap(trap) if self.traps.len() < MOST_WAITING => self.traps.push(trap),
            Command::Trap(_) => {}
            Command::Close => {
                self.send_traps();
                self.close_by = Some(now + CLOSE_WAIT);
                self.connect_at = Moment::NEVER;
                if let Some(link) = &mut self.link {
                    link.session.close(now);
                }
            }
        }
    }

    fn connect(&mut self) {
        match Connection::open(self.config.global.snmp.socket(), self.reactor.registry()) {
            Ok(connection) => {
                let session = Session::open(roots(&self.config), Moment::now());
                self.link = Some(Link { connection, session, opened: unix_time(), has_unread: false });
            }
            Err(error) => self.disconnect(&error),
        }
    }

    /// Traps are news, and are not kept for a master that is away.
    fn disconnect(&mut self, error: &io::Error) {
        self.link = None;
        self.traps = Vec::new();
        self.failure = Some(describe(error));
        self.connect_at = Moment::now() + RECONNECT;
    }

    fn converse(&mut self, now: Moment) -> io::Result<()> {
        let Some(link) = &mut self.link else { return Ok(()) };
        link.has_unread = true;
        for _ in 0..READS_PER_TURN {
            let Some(bytes) = link.connection.read()? else {
                link.has_unread = false;
                break;
            };
            let outcome = link.session.receive(&bytes, now);
            self.malformed += std::mem::take(&mut link.session.malformed);
            outcome.map_err(io::Error::other)?;
        }
        link.session.on_timer(now).map_err(io::Error::other)?;
        let is_fresh = self.view.is_some() && now < self.fresh_until;
        if !link.session.queries.is_empty() && !is_fresh && self.asked_at.is_none() {
            self.asked_at = Some(now);
            self.events.send(Event::NeedsFacts);
        }
        if is_fresh || now >= self.patience_ends() {
            self.answer_queries();
        }
        self.send_traps();
        self.link.as_mut().map_or(Ok(()), |link| link.connection.write(&mut link.session.output))
    }

    fn answer_queries(&mut self) {
        let Some(Link { session, .. }) = &mut self.link else { return };
        while let Some((ids, query)) = session.queries.pop_front() {
            self.reactor.pulse.beat();
            session.answer(ids, self.view.as_ref().map(|view| view.answer(query)));
        }
    }

    fn send_traps(&mut self) {
        let Some(Link { session, .. }) = self.link.as_mut().filter(|link| link.session.is_open()) else { return };
        for trap in std::mem::take(&mut self.traps) {
            for bindings in traps::messages(&trap, &self.config.global, &|name| if_nametoindex(name).ok()) {
                session.notify(&bindings);
            }
        }
    }

    fn report(&mut self) {
        let session = self.link.as_ref().map(|link| &link.session).filter(|session| session.is_open());
        if session.is_some() {
            self.failure = None;
        }
        // Two daemons may each serve one half of KEEPALIVED-MIB, and its global part is then the first one's.
        let taken = session.and_then(|session| session.refused.iter().find(|root| *root != mib::GLOBAL));
        let error = match (&self.failure, taken) {
            (Some(cause), _) => Some(format!(
                "no session with the master agent at {}: {cause}; run snmpd with 'master agentx', or correct snmp_socket",
                self.config.global.snmp.socket()
            )),
            (None, Some(root)) => {
                let name: String = root.iter().map(|part| format!(".{part}")).collect();
                Some(format!("another program already serves {name}; enable that MIB in one daemon only"))
            }
            (None, None) => None,
        };
        let status = AgentStatus { connected: session.is_some(), error, malformed: self.malformed };
        if status != self.told && self.events.offer(|| Event::Changed(status.clone())) {
            self.told = status;
        }
    }
}
