//! The mail thread: a bounded queue of alerts, retried until the relay takes them.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use log::{error, warn};
use mio::Events;

use super::smtp::{self, Refusal};
use crate::model::config::Mail;
use crate::model::job::Job;
use crate::runtime::logger::{Throttle, printable};
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::receipt::Receipt;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{LocalTime, Moment, unix_time};

/// Past this many waiting alerts, the oldest is dropped.
const LONGEST_QUEUE: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A delivery tries up to four addresses and then converses, which takes six timeouts at most.
const TIMEOUTS_PER_DELIVERY: u32 = 8;

/// RFC 2045 allows 76 characters on a line of quoted-printable text.
const BODY_WIDTH: usize = 72;
/// RFC 2047 allows 75 characters in an encoded word, with its delimiters.
const ENCODED_WORD_WIDTH: usize = 48;
/// RFC 5322 allows 998 characters on a line.
const LONGEST_PLAIN_SUBJECT: usize = 899;

/// It is composed on the mail thread, since finding the time zone reads a file.
pub struct Letter {
    settings: Arc<Mail>,
    subject: String,
    cause: String,
    time: u64,
}

pub enum Post {
    Letter(Letter),
    /// Done when the queue is empty, or the relay has failed once more.
    Finish(Receipt),
}

pub struct Outbox {
    mailbox: Sender<Post>,
}

impl Outbox {
    pub fn post(&self, settings: &Mail, subject: &str, cause: &str) {
        let letter = || {
            Post::Letter(Letter {
                settings: Arc::new(settings.clone()),
                subject: subject.into(),
                cause: cause.into(),
                time: unix_time(),
            })
        };
        if !self.mailbox.offer(letter) {
            warn!("the mail queue is full, so an alert was dropped: {subject}");
        }
    }

    pub fn finish(&self, receipt: Receipt) {
        self.mailbox.send(Post::Finish(receipt));
    }
}

pub fn spawn(watchdog: &Watchdog<Job>) -> io::Result<Outbox> {
    let mailbox = watchdog.spawn(Job::Mail, |_, reactor| Ok(move || Mailer::new(reactor).run()))?;
    Ok(Outbox { mailbox })
}

struct Mailer {
    reactor: Reactor<Post>,
    /// The newest settings serve for every message, so that correcting the relay frees the queue.
    settings: Option<Arc<Mail>>,
    queue: VecDeque<Vec<u8>>,
    next_try: Moment,
    /// The wait after the next failure.
    pause: Duration,
    /// The receipts of `Post::Finish`. Dropping them lets the daemon go on.
    finishing: Vec<Receipt>,
    failure_log: Throttle,
    overflow_log: Throttle,
}

impl Mailer {
    fn new(reactor: Reactor<Post>) -> Mailer {
        Mailer {
            reactor,
            settings: None,
            queue: VecDeque::new(),
            next_try: Moment::default(),
            pause: FIRST_PAUSE,
            finishing: Vec::new(),
            failure_log: Throttle::default(),
            overflow_log: Throttle::default(),
        }
    }

    fn run(mut self) {
        let mut events = Events::with_capacity(1);
        loop {
            // The watchdog would take a deadline in the past for a thread that is stuck.
            let deadline = if self.queue.is_empty() { Moment::NEVER } else { self.next_try.max(Moment::now()) };
            let now = self.reactor.wait(&mut events, deadline);
            while let Some(post) = self.reactor.take() {
                self.handle(post, now);
            }
            if now >= self.next_try {
                self.deliver_oldest(now);
            }
            if self.queue.is_empty() {
                self.finishing.clear();
            }
        }
    }

    fn handle(&mut self, post: Post, now: Moment) {
        match post {
            Post::Letter(Letter { settings, subject, cause, time }) => {
                self.enqueue(compose(&settings, &subject, &cause, time), now);
                self.settings = Some(settings);
            }
            Post::Finish(receipt) => {
                self.next_try = now;
                self.finishing.push(receipt);
            }
        }
    }

    fn enqueue(&mut self, text: Vec<u8>, now: Moment) {
        self.queue.push_back(text);
        if self.queue.len() > LONGEST_QUEUE {
            self.queue.pop_front();
            if let Some(more) = self.overflow_log.admit(now) {
                warn!("the mail queue is full, so the oldest alert was dropped{more}");
            }
        }
    }

    fn deliver_oldest(&mut self, now: Moment) {
        let (Some(text), Some(settings)) = (self.queue.front(), &self.settings) else { return };
        let server = settings.server.as_deref().unwrap_or_default();
        // The resolver has no timeout that this program can set, so the pulse is left to show a silent one.
        let delivery = smtp::resolve(settings).and_then(|addresses| {
            self.reactor.pulse.expect_by(Moment::now() + settings.timeout * TIMEOUTS_PER_DELIVERY);
            smtp::deliver(settings, addresses, text)
        });
        match delivery {
            Ok(()) => {
                self.queue.pop_front();
                self.pause = FIRST_PAUSE;
            }
            Err(Refusal::Final(cause)) => {
                self.queue.pop_front();
                error!("mail relay {server} refused an alert for good: {cause}");
            }
            Err(Refusal::ForNow(cause)) => {
                if let Some(more) = self.failure_log.admit(now) {
                    warn!("cannot send mail through {server}, and will retry: {cause}{more}");
                }
                self.next_try = Moment::now() + self.pause;
                self.pause = (self.pause * 2).min(LONGEST_PAUSE);
                self.finishing.clear();
            }
        }
    }
}

/// An RFC 5322 message in 7-bit text, whatever the names in it hold.
fn compose(settings: &Mail, subject: &str, cause: &str, time: u64) -> Vec<u8> {
    let subject = printable(subject);
    let date = LocalTime::at(time);
    let Moment(nanoseconds) = Moment::now();
    let domain: String = settings.helo.chars().map(|c| quote(c, "<>@[]")).collect();
    let lines = [
        format!("Date: {}", date.for_mail()),
        format!("From: {}", settings.from),
        format!("To: {}", settings.to.join(",\r\n ")),
        format!("Subject: {}", subject_header(&subject)),
        format!("Message-ID: <{time}.{nanoseconds}@{domain}>"),
        "Auto-Submitted: auto-generated".into(),
        "MIME-Version: 1.0".into(),
        "Content-Type: text/plain; charset=utf-8".into(),
        "Content-Transfer-Encoding: quoted-printable".into(),
        String::new(),
        body_line(&subject),
        String::new(),
        body_line(&format!("Time: {date}")),
        body_line(&format!("Cause: {}", printable(cause))),
    ];
    lines.join("\r\n").into_bytes()
}

/// The subject as it is if that is safe, or else as encoded words (RFC 2047).
fn subject_header(subject: &str) -> String {
    if subject.is_ascii() && subject.len() <= LONGEST_PLAIN_SUBJECT && !subject.contains("=?") {
        return subject.into();
    }
    let words: Vec<String> =
        quote_in_pieces(subject, ENCODED_WORD_WIDTH, " ?_").iter().map(|word| format!("=?utf-8?Q?{word}?=")).collect();
    words.join("\r\n ")
}

/// Quoted-printable text with soft line breaks (RFC 2045).
fn body_line(text: &str) -> String {
    quote_in_pieces(text, BODY_WIDTH, "").join("=\r\n")
}

/// Quoted-printable text, cut between characters into pieces no longer than `width`.
fn quote_in_pieces(text: &str, width: usize, special: &str) -> Vec<String> {
    let mut pieces: Vec<String> = Vec::new();
    for quoted in text.chars().map(|c| quote(c, special)) {
        match pieces.last_mut() {
            Some(piece) if piece.len() + quoted.len() <= width => piece.push_str(&quoted),
            _ => pieces.push(quoted),
        }
    }
    pieces
}

/// One character as quoted-printable text. Those in `special` are escaped even though they are ASCII.
fn quote(c: char, special: &str) -> String {
    if c.is_ascii() && c != '=' && !special.contains(c) {
        return c.into();
    }
    c.to_string().bytes().map(|byte| format!("={byte:02X}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_add_headers_or_leave_seven_bits() {
        let settings = Mail { from: "a@example.org".into(), to: vec!["b@example.org".into()], ..Mail::default() };
        let text = String::from_utf8(compose(&settings, "Zürich\r\nBcc: c@example.org", "x\r\n.\r\n", 0)).unwrap();
        assert!(text.is_ascii());
        assert!(text.contains("Subject: =?utf-8?Q?Z=C3=BCrich"), "{text}");
        assert!(text.lines().all(|line| !line.starts_with("Bcc") && line != "."), "{text}");
    }
}
