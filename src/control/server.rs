//! The control thread, which serves the Unix socket and the metrics listener. No client can make it wait.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Interest, Token};

use super::client::{Client, ClientKind, Progress, Stream};
use super::dump::Dumper;
use super::http::{self, Failure, MetricsListener};
use super::socket::{ControlSockets, SocketPaths};
use super::{Command, Event, Reply, metrics};
use crate::model::job::Job;
use crate::model::protocol::{self, MetricsPage, Refusal, Request, RequestId, to_line};
use crate::model::status::Status;
use crate::runtime::mailbox::{Reactor, Sender, WAKER};
use crate::runtime::watchdog::{BEAT, Watchdog};
use crate::sys::clock::Moment;
use crate::sys::process;

const CONTROL_SOCKET: Token = Token(0);
const METRICS_LISTENER: Token = Token(1);
const PATHS: Token = Token(2);
const FIRST_CLIENT: Token = Token(3);
/// Whoever is wiping a folder has time to finish.
const RESTORE_DELAY: Duration = Duration::from_secs(1);
/// Of each kind. One more evicts the oldest, an idle one if there is any.
const MOST_CLIENTS: usize = 32;
/// Fewer than `MOST_CLIENTS`, so that a burst cannot evict a client before its request has been read.
const ACCEPTS_PER_TURN: usize = MOST_CLIENTS / 2;
/// The one request that is made for all the HTTP clients that are waiting.
const SCRAPE: RequestId = RequestId(METRICS_LISTENER.0);
const EVENTS_KEPT: usize = 256;
const BIND_RETRY: Duration = Duration::from_secs(2);
/// After a failure to accept, as for lack of descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

const BUSY: &str = "the daemon is busy";
const CLOSING: &str = "the daemon is stopping or restarting";
const NOT_UNDERSTOOD: &str = "the request is not understood; is the daemon older than keepalivedctl?";

struct Server {
    reactor: Reactor<Command>,
    coordinator: Sender<Event>,
    dumper: Dumper,
    sockets: ControlSockets,
    /// When their paths are next looked at.
    restore_at: Moment,
    metrics: Option<MetricsListener>,
    /// When the listeners are tried again, even if they have no event.
    retry_at: Moment,
    /// Tokens rise, so the oldest client has the lowest.
    clients: HashMap<Token, Client>,
    next_token: Token,
    /// A survey is under way. It will answer all scrapes, however many ask meanwhile.
    scraping: bool,
    /// The latest events, as lines of the protocol.
    history: VecDeque<String>,
}

pub fn spawn(watchdog: &Watchdog<Job>, paths: SocketPaths, coordinator: Sender<Event>) -> io::Result<Sender<Command>> {
    watchdog.spawn(Job::Control, |_, reactor| {
        let mut server = Server {
            reactor,
            coordinator,
            dumper: Dumper::new(watchdog.clone()),
            sockets: ControlSockets::default(),
            restore_at: Moment::now() + BEAT,
            metrics: None,
            retry_at: Moment::NEVER,
            clients: HashMap::new(),
            next_token: FIRST_CLIENT,
            scraping: false,
            history: VecDeque::new(),
        };
        Ok(move || {
            server.open_socket(&paths);
            server.run();
        })
    })
}

impl Server {
    fn open_socket(&mut self, paths: &SocketPaths) {
        self.sockets = ControlSockets::open(paths, self.reactor.registry(), CONTROL_SOCKET, PATHS);
        self.coordinator.send(Event::Opened);
    }

    fn run(mut self) {
        let mut events = Events::with_capacity(8);
        loop {
            let deadline = self.clients.values().map(|client| client.deadline).fold(self.retry_at, Moment::min);
            let now = self.reactor.wait(&mut events, deadline.min(self.restore_at));
            if now >= self.restore_at {
                let is_watched = self.sockets.restore(self.reactor.registry(), CONTROL_SOCKET);
                self.restore_at = if is_watched { Moment::NEVER } else { now + BEAT };
            } else if events.iter().any(|event| event.token() == PATHS) {
                self.restore_at = self.restore_at.min(now + RESTORE_DELAY);
            }
            while let Some(command) = self.reactor.take() {
                self.obey(command, now);
            }
            let connecting = events.iter().any(|event| matches!(event.token(), CONTROL_SOCKET | METRICS_LISTENER));
            if connecting || now >= self.retry_at {
                self.tend_listeners(now);
            }
            for event in &events {
                self.serve(event.token(), now);
            }
            self.clients.retain(|_, client| client.deadline > now);
        }
    }

    fn obey(&mut self, command: Command, now: Moment) {
        match command {
            Command::Publish(event) => self.publish(&event, now),
            Command::Reply(id, reply) => {
                match reply {
                    Reply::Status(status) if id == SCRAPE => self.answer_scrapers(status),
                    Reply::Answer(_) if id == SCRAPE => self.scraping = false,
                    reply => self.answer_client(Token(id.0), reply),
                }
                process::trim_heap();
            }
            Command::Metrics(address) => {
                self.metrics = address.map(MetricsListener::new);
                self.retry_at = now;
            }
            Command::Dump(dump, facts) => self.dumper.write(dump, facts),
            Command::Close => self.close(),
        }
    }

    /// Whoever is still waiting is told that no answer will come.
    fn close(&mut self) {
        self.metrics = None;
        for token in self.clients_that(|client| client.pending_request().is_some()) {
            match self.clients[&token].kind {
                ClientKind::Control => self.refuse(token, CLOSING),
                ClientKind::Http => self.refuse_scrape(token, Failure::Unavailable),
            }
        }
        self.sockets.close();
        self.coordinator.send(Event::Closed);
    }

    fn publish(&mut self, event: &protocol::Event, now: Moment) {
        let line = to_line(event);
        for token in self.clients_that(Client::is_following) {
            self.send_events(token, &line, now);
        }
        if self.history.len() == EVENTS_KEPT {
            self.history.pop_front();
        }
        self.history.push_back(line);
    }

    fn answer_client(&mut self, token: Token, reply: Reply) {
        let Some(request) = self.clients.get(&token).and_then(Client::pending_request) else { return };
        let line = match (reply, request) {
            (Reply::Status(status), Request::Metrics) => to_line(&MetricsPage { text: metrics::render(&status) }),
            (Reply::Status(status), _) => to_line(&*status),
            (Reply::Answer(answer), _) => to_line(&answer),
        };
        self.reply(token, &line);
    }

    fn answer_scrapers(&mut self, status: Arc<Status>) {
        self.scraping = false;
        let page = metrics::render(&status);
        for token in self.clients_that(|client| client.kind == ClientKind::Http && client.pending_request().is_some()) {
            self.reply(token, &http::response(self.clients[&token].method, "200 OK", &page));
        }
    }

    fn clients_that(&self, wanted: impl Fn(&Client) -> bool) -> Vec<Token> {
        self.clients.iter().filter(|(_, client)| wanted(client)).map(|(token, _)| *token).collect()
    }

    fn tend_listeners(&mut self, now: Moment) {
        self.retry_at = Moment::NEVER;
        if let Some(metrics) = &mut self.metrics
            && !metrics.ensure_open(self.reactor.registry(), METRICS_LISTENER)
        {
            self.retry_at = now + BIND_RETRY;
        }
        for kind in [ClientKind::Control, ClientKind::Http] {
            let again_at = self.accept_some(kind, now);
            self.retry_at = self.retry_at.min(again_at);
        }
    }

    /// Returns when to try again. The poll does not repeat an event for connections that are left waiting.
    fn accept_some(&mut self, kind: ClientKind, now: Moment) -> Moment {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.accept(kind) {
                Ok(Some(stream)) => self.admit(stream, kind, now),
                Ok(None) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Moment::NEVER,
                Err(_) => return now + ACCEPT_RETRY,
            }
        }
        now
    }

    /// `None` for a client that was turned away.
    fn accept(&self, kind: ClientKind) -> io::Result<Option<Box<dyn Stream>>> {
        match kind {
            ClientKind::Control => Ok(self.sockets.accept()?.map(|stream| Box::new(stream) as Box<dyn Stream>)),
            ClientKind::Http => {
                let listener = self.metrics.as_ref().ok_or(io::ErrorKind::WouldBlock)?;
                Ok(Some(Box::new(listener.accept()?)))
            }
        }
    }

    fn admit(&mut self, mut stream: Box<dyn Stream>, kind: ClientKind, now: Moment) {
        self.make_room(kind);
        let token = self.new_token();
        if self.reactor.registry().register(&mut *stream, token, Interest::READABLE | Interest::WRITABLE).is_ok() {
            self.clients.insert(token, Client::new(stream, kind, now));
        }
    }

    fn make_room(&mut self, kind: ClientKind) {
        let peers = self.clients_that(|client| client.kind == kind);
        if peers.len() < MOST_CLIENTS {
            return;
        }
        let oldest_idle = peers.iter().filter(|token| self.clients[token].is_idle()).min();
        if let Some(evicted) = oldest_idle.or(peers.iter().min()) {
            self.clients.remove(evicted);
        }
    }

    fn new_token(&mut self) -> Token {
        let token = self.next_token;
        let following = Token(usize::from(token) + 1);
        // The waker has the highest token of all, which a 32-bit machine can reach.
        self.next_token = if following == WAKER { FIRST_CLIENT } else { following };
        token
    }

    fn serve(&mut self, token: Token, now: Moment) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        match client.transfer() {
            Progress::Pending => {}
            Progress::Request(request) => match client.kind {
                ClientKind::Control => self.take_request(token, &request, now),
                ClientKind::Http => self.take_scrape(token, &request, now),
            },
            Progress::Finished => {
                self.clients.remove(&token);
            }
        }
    }

    fn take_request(&mut self, token: Token, line: &[u8], now: Moment) {
        match Request::parse(line) {
            None => self.refuse(token, NOT_UNDERSTOOD),
            Some(Request::Events { follow }) => {
                let history: String = self.history.iter().map(String::as_str).collect();
                if follow { self.send_events(token, &history, now) } else { self.reply(token, &history) }
            }
            Some(request) => {
                if self.ask(RequestId(token.into()), request.clone()) {
                    self.await_answer(token, request, now);
                } else {
                    self.refuse(token, BUSY);
                }
            }
        }
    }

    fn take_scrape(&mut self, token: Token, head: &[u8], now: Moment) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        let (method, failure) = http::judge(head);
        client.method = method;
        if let Some(failure) = failure {
            return self.refuse_scrape(token, failure);
        }
        self.scraping = self.scraping || self.ask(SCRAPE, Request::Metrics);
        if self.scraping {
            self.await_answer(token, Request::Metrics, now);
        } else {
            self.refuse_scrape(token, Failure::Unavailable);
        }
    }

    fn refuse_scrape(&mut self, token: Token, failure: Failure) {
        self.reply(token, &http::refusal(self.clients[&token].method, failure));
    }

    /// Returns false if the coordinator's mailbox is full.
    fn ask(&self, id: RequestId, request: Request) -> bool {
        self.coordinator.offer(|| Event::Request(id, request))
    }

    fn await_answer(&mut self, token: Token, request: Request, now: Moment) {
        if let Some(client) = self.clients.get_mut(&token) {
            client.await_answer(request, now);
        }
    }

    fn refuse(&mut self, token: Token, error: &str) {
        self.reply(token, &to_line(&Refusal::new(error)));
    }

    fn reply(&mut self, token: Token, text: &str) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        // The time that a large reply took to build is not taken from the client's.
        let now = Moment::now();
        client.queue_reply(text, now);
        self.serve(token, now);
    }

    fn send_events(&mut self, token: Token, lines: &str, now: Moment) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        client.queue_events(lines, now);
        self.serve(token, now);
    }
}
