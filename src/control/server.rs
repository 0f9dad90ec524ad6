//! The control thread: the Unix socket, and the HTTP listener for metrics. No client can make it wait.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::{error, warn};
use mio::net::{TcpListener, UnixListener};
use mio::{Events, Interest, Token};
use nix::sys::socket::{getsockopt, sockopt};

use super::dump::{self, Dump};
use super::metrics;
use super::survey::{self, Part};
use crate::daemon::coordinator::Input;
use crate::daemon::options::Options;
use crate::model::protocol::{Event, MetricsPage, Refusal, Request, SOCKET, to_line};
use crate::runtime::mailbox::{Mailbox, Reactor, Receipt};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::{describe, process};

const UNIX: Token = Token(0);
const HTTP: Token = Token(1);
/// Of each kind. One more evicts the oldest, an idle one if there is any.
const MOST_CLIENTS: usize = 32;
const LONGEST_REQUEST: usize = 8192;
/// To send a request, and again to read the answer.
const CLIENT_TIME: Duration = Duration::from_secs(10);
/// A follower that falls this far behind is dropped.
const MOST_UNREAD: usize = 1 << 20;
const EVENTS_KEPT: usize = 256;
/// How soon a listener that failed is tried again.
const LISTEN_RETRY: Duration = Duration::from_secs(2);

const STOPPING: &str = "the daemon is stopping";

pub enum Notice {
    Event { time: u64, subject: String, text: String },
    Answered(usize, Vec<Part>),
    Metrics(Option<SocketAddr>),
    Dump(Dump, Vec<Part>),
    Close(Receipt),
}

trait Stream: Read + Write + mio::event::Source + Send {}

impl<T: Read + Write + mio::event::Source + Send> Stream for T {}

enum Stage {
    Reading(Vec<u8>),
    Waiting(Request),
    /// It is closed once all has been written.
    Writing,
    Following,
}

struct Client {
    stream: Box<dyn Stream>,
    http: bool,
    stage: Stage,
    unsent: VecDeque<u8>,
    deadline: Moment,
}

struct Server {
    reactor: Reactor<Notice>,
    own: Mailbox<Notice>,
    coordinator: Mailbox<Input>,
    /// With its path, and the lock that makes the path this daemon's.
    unix: Option<(UnixListener, PathBuf, File)>,
    http: Option<TcpListener>,
    metrics: Option<SocketAddr>,
    bind_failed: bool,
    retry_at: Moment,
    /// By token, which rises with each.
    clients: HashMap<usize, Client>,
    next_token: usize,
    /// The scrapes that the one survey under way will answer, however many ask meanwhile.
    scraping: bool,
    events: VecDeque<String>,
}

/// The token under which the answer for all waiting scrapes comes.
const SCRAPE: usize = HTTP.0;

pub fn spawn(watchdog: &mut Watchdog, options: &Options, coordinator: Mailbox<Input>) -> io::Result<Mailbox<Notice>> {
    watchdog.spawn("control", |own, reactor| {
        let mut unix = open_socket(options).inspect_err(|cause| error!("keepalivedctl will not work: {cause}")).ok();
        unix.iter_mut().try_for_each(|unix| reactor.registry().register(&mut unix.0, UNIX, Interest::READABLE))?;
        let (clients, events) = (HashMap::new(), VecDeque::new());
        let server = Server {
            reactor,
            own: own.clone(),
            coordinator,
            unix,
            http: None,
            metrics: None,
            bind_failed: false,
            retry_at: Moment::NEVER,
            clients,
            next_token: 2,
            scraping: false,
            events,
        };
        Ok(move || server.run())
    })
}

/// The first daemon on a machine gets the usual path; another gets one of its own.
fn open_socket(options: &Options) -> Result<(UnixListener, PathBuf, File), String> {
    let failed = |path: &Path, error: io::Error| format!("cannot listen on {}: {}", path.display(), describe(&error));
    let first = options.socket.clone().unwrap_or(SOCKET.into());
    match listen(&first) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse && options.socket.is_none() => {
            let own = options.run_file("other.sock");
            warn!("another daemon has {SOCKET}; reach this one with 'keepalivedctl --socket {}'", own.display());
            listen(&own).map_err(|error| failed(&own, error))
        }
        outcome => outcome.map_err(|error| failed(&first, error)),
    }
}

fn listen(path: &Path) -> io::Result<(UnixListener, PathBuf, File)> {
    let mut options = File::options();
    let lock = std::os::unix::fs::OpenOptionsExt::custom_flags(options.append(true).create(true), libc::O_NOFOLLOW)
        .open(path.with_extension("lock"))?;
    lock.try_lock().map_err(|_| io::Error::from_raw_os_error(libc::EADDRINUSE))?;
    if fs::symlink_metadata(path).is_ok_and(|about| about.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    Ok((listener, path.to_owned(), lock))
}

impl Server {
    fn run(mut self) {
        let mut events = Events::with_capacity(8);
        loop {
            let deadline = self.clients.values().map(|client| client.deadline).fold(self.retry_at, Moment::min);
            let now = self.reactor.wait(&mut events, deadline);
            while let Some(notice) = self.reactor.take() {
                self.take(notice, now);
            }
            if now >= self.retry_at || events.iter().any(|event| [UNIX, HTTP].contains(&event.token())) {
                self.accept(now);
            }
            events.iter().for_each(|event| self.serve(event.token().0, now));
            self.clients.retain(|_, client| client.deadline > now);
        }
    }

    fn take(&mut self, notice: Notice, now: Moment) {
        match notice {
            Notice::Event { time, subject, text } => {
                let line = to_line(&Event { time, subject, text });
                let followers: Vec<usize> = self
                    .clients
                    .iter()
                    .filter(|entry| matches!(entry.1.stage, Stage::Following))
                    .map(|entry| *entry.0)
                    .collect();
                followers.into_iter().for_each(|token| self.send(token, &line, Stage::Following, now));
                self.events.drain(..self.events.len().saturating_sub(EVENTS_KEPT - 1));
                self.events.push_back(line);
            }
            Notice::Answered(token, parts) => {
                self.answer(token, parts, now);
                process::trim_heap();
            }
            Notice::Metrics(address) => {
                (self.metrics, self.http, self.bind_failed, self.retry_at) = (address, None, false, now)
            }
            Notice::Dump(dump, parts) => match survey::status(&parts) {
                Some(status) => dump::write(dump, &status),
                None => warn!("no dump was written: {STOPPING}"),
            },
            Notice::Close(_done) => {
                (self.metrics, self.http) = (None, None);
                self.unix.take().into_iter().for_each(|unix| _ = fs::remove_file(unix.1));
            }
        }
    }

    fn answer(&mut self, token: usize, parts: Vec<Part>, now: Moment) {
        if token == SCRAPE {
            self.scraping = false;
            let reply = match survey::status(&parts) {
                Some(status) => http_reply("200 OK", &metrics::render(&status)),
                None => http_reply("503 Service Unavailable", "The daemon is stopping.\n"),
            };
            let waiting: Vec<usize> = self
                .clients
                .iter()
                .filter(|(_, client)| client.http && matches!(client.stage, Stage::Waiting(_)))
                .map(|entry| *entry.0)
                .collect();
            return waiting.into_iter().for_each(|token| self.send(token, &reply, Stage::Writing, now));
        }
        let reply = match self.clients.get(&token).map(|client| &client.stage) {
            Some(Stage::Waiting(request @ (Request::Status | Request::Metrics))) => match survey::status(&parts) {
                Some(status) if *request == Request::Status => to_line(&status),
                Some(status) => to_line(&MetricsPage { text: metrics::render(&status) }),
                None => to_line(&Refusal::new(STOPPING)),
            },
            _ => to_line(&survey::answer(parts)),
        };
        self.send(token, &reply, Stage::Writing, now);
    }

    fn accept(&mut self, now: Moment) {
        self.retry_at = Moment::NEVER;
        if let Some(address) = self.metrics.filter(|_| self.http.is_none()) {
            let listener = TcpListener::bind(address).and_then(|mut listener| {
                self.reactor.registry().register(&mut listener, HTTP, Interest::READABLE).map(|()| listener)
            });
            if let Some(error) = listener.as_ref().err().filter(|_| !self.bind_failed) {
                error!("cannot serve metrics on {address}, and will keep trying: {}", describe(error));
            }
            (self.bind_failed, self.http) = (listener.is_err(), listener.ok());
            self.retry_at = if self.bind_failed { now + LISTEN_RETRY } else { Moment::NEVER };
        }
        [false, true].into_iter().for_each(|http| self.accept_some(http, now));
    }

    fn accept_some(&mut self, http: bool, now: Moment) {
        for _ in 0..MOST_CLIENTS / 2 {
            let accepted: io::Result<Option<Box<dyn Stream>>> = match (&self.unix, &self.http) {
                (_, Some(listener)) if http => listener.accept().map(|(stream, _)| Some(Box::new(stream) as _)),
                (Some((listener, ..)), _) if !http => {
                    listener.accept().map(|(stream, _)| is_own_user(&stream).then(|| Box::new(stream) as _))
                }
                _ => return,
            };
            match accepted {
                Ok(stream) => stream.into_iter().for_each(|stream| self.admit(stream, http, now)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(_) => return self.retry_at = self.retry_at.min(now + LISTEN_RETRY / 10),
            }
        }
        self.retry_at = now;
    }

    fn admit(&mut self, mut stream: Box<dyn Stream>, http: bool, now: Moment) {
        let peers = self.clients.iter().filter(|(_, client)| client.http == http);
        let evicted = peers
            .clone()
            .min_by_key(|(token, client)| (!matches!(client.stage, Stage::Reading(_)), **token))
            .map(|entry| *entry.0);
        evicted.filter(|_| peers.count() >= MOST_CLIENTS).into_iter().for_each(|token| _ = self.clients.remove(&token));
        self.next_token = self.next_token.checked_add(1).filter(|token| *token < usize::MAX).unwrap_or(2);
        if self
            .reactor
            .registry()
            .register(&mut *stream, Token(self.next_token), Interest::READABLE | Interest::WRITABLE)
            .is_ok()
        {
            self.clients.insert(
                self.next_token,
                Client {
                    stream,
                    http,
                    stage: Stage::Reading(Vec::new()),
                    unsent: VecDeque::new(),
                    deadline: now + CLIENT_TIME,
                },
            );
        }
    }

    fn send(&mut self, token: usize, text: &str, stage: Stage, now: Moment) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        client.deadline = match stage {
            Stage::Following if client.unsent.len() > MOST_UNREAD => now,
            Stage::Following => Moment::NEVER,
            _ => Moment::now() + CLIENT_TIME,
        };
        client.unsent.extend(text.as_bytes());
        client.stage = stage;
        self.serve(token, now);
    }

    /// Reads and writes what it can without waiting.
    fn serve(&mut self, token: usize, now: Moment) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        match client.transfer() {
            Ok(Some(request)) if client.http => self.scrape(token, &request, now),
            Ok(Some(request)) => self.dispatch(token, &request, now),
            Ok(None) => {}
            Err(_) => _ = self.clients.remove(&token),
        }
    }

    fn dispatch(&mut self, token: usize, line: &[u8], now: Moment) {
        match Request::parse(line) {
            Some(Request::Events { follow }) => {
                let history: String = self.events.iter().map(String::as_str).collect();
                self.send(token, &history, if follow { Stage::Following } else { Stage::Writing }, now);
            }
            Some(request) if self.ask(token, request.clone()) => self.wait(token, request, Moment::NEVER),
            request => {
                let error = if request.is_some() {
                    "the daemon is busy"
                } else {
                    "the request is not understood; is the daemon older than keepalivedctl?"
                };
                self.send(token, &to_line(&Refusal::new(error)), Stage::Writing, now);
            }
        }
    }

    fn scrape(&mut self, token: usize, head: &[u8], now: Moment) {
        let mut words = head.split(|byte| b" ?".contains(byte));
        let refusal = match (words.next(), words.next()) {
            (Some(b"GET"), Some(b"/metrics")) => {
                self.scraping = self.scraping || self.ask(SCRAPE, Request::Metrics);
                return self.wait(token, Request::Metrics, now + CLIENT_TIME);
            }
            (Some(b"GET"), _) => "404 Not Found",
            _ => "405 Method Not Allowed",
        };
        self.send(token, &http_reply(refusal, "Only GET /metrics is served here.\n"), Stage::Writing, now);
    }

    fn ask(&self, token: usize, request: Request) -> bool {
        let own = self.own.clone();
        self.coordinator
            .offer(|| Input::Request(request, Receipt::new(move |parts| own.send(Notice::Answered(token, parts)))))
    }

    fn wait(&mut self, token: usize, request: Request, deadline: Moment) {
        self.clients
            .get_mut(&token)
            .into_iter()
            .for_each(|client| (client.stage, client.deadline) = (Stage::Waiting(request.clone()), deadline));
    }
}

impl Client {
    /// Returns a request once it is whole. An error means that the client is finished with.
    fn transfer(&mut self) -> io::Result<Option<Vec<u8>>> {
        let unless_blocked =
            |error: io::Error| if error.kind() == io::ErrorKind::WouldBlock { Ok(None) } else { Err(error) };
        while !self.unsent.is_empty() {
            match self.stream.write(self.unsent.as_slices().0) {
                Ok(count) => _ = self.unsent.drain(..count),
                Err(error) => return unless_blocked(error),
            }
        }
        let mut buffer = [0; 1024];
        loop {
            let received = match &mut self.stage {
                Stage::Reading(received) => received,
                Stage::Waiting(_) => return Ok(None),
                Stage::Writing => return Err(io::ErrorKind::NotConnected.into()),
                Stage::Following => {
                    return self
                        .stream
                        .read(&mut buffer)
                        .map_or_else(unless_blocked, |_| Err(io::ErrorKind::NotConnected.into()));
                }
            };
            match self.stream.read(&mut buffer) {
                Ok(count) if count > 0 && received.len() < LONGEST_REQUEST => received.extend(&buffer[..count]),
                Ok(_) => return Err(io::ErrorKind::InvalidData.into()),
                Err(error) => return unless_blocked(error),
            }
            if if self.http {
                received.ends_with(b"\r\n\r\n") || received.ends_with(b"\n\n")
            } else {
                received.contains(&b'\n')
            } {
                return Ok(Some(std::mem::take(received)));
            }
        }
    }
}

/// The socket's mode says the same, but only from the moment that it was set.
fn is_own_user(stream: &mio::net::UnixStream) -> bool {
    getsockopt(stream, sockopt::PeerCredentials)
        .is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()))
}

fn http_reply(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
}
