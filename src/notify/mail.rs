//! The mail thread: a bounded queue of alerts, retried until the relay takes them.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use log::{error, warn};
use mio::Events;

use super::smtp::{self, Refusal};
use crate::model::config::Mail;
use crate::runtime::logger::{Throttle, printable};
use crate::runtime::mailbox::{Mailbox, Reactor, Receipt};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{LocalTime, Moment, unix_time};

/// Past this many waiting alerts, the oldest is dropped.
const LONGEST_QUEUE: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The resolver has no timeout that this program can set; this is far above its own.
const RESOLVER_ALLOWANCE: Duration = Duration::from_secs(300);

pub enum Post {
    Letter(Arc<Mail>, Vec<u8>),
    /// Done when the queue is empty, or the relay has failed once more.
    Finish(Receipt),
}

pub struct Outbox(Mailbox<Post>);

impl Outbox {
    pub fn post(&self, settings: &Mail, subject: &str, cause: &str) {
        if !self.0.offer(|| Post::Letter(Arc::new(settings.clone()), compose(settings, subject, cause, unix_time()))) {
            warn!("the mail queue is full, so an alert was dropped: {subject}");
        }
    }

    pub fn finish(&self, receipt: Receipt) {
        self.0.send(Post::Finish(receipt));
    }
}

pub fn spawn(watchdog: &mut Watchdog) -> io::Result<Outbox> {
    watchdog.spawn("mail", |_, reactor| Ok(move || run(reactor))).map(Outbox)
}

fn run(mut reactor: Reactor<Post>) {
    let (mut events, mut queue, mut finishing) = (Events::with_capacity(1), VecDeque::new(), Vec::new());
    let (mut next_try, mut pause) = (Moment(0), FIRST_PAUSE);
    let (mut failures, mut overflows) = (Throttle::default(), Throttle::default());
    let mut relay: Option<Arc<Mail>> = None;
    loop {
        let now = reactor.wait(&mut events, if queue.is_empty() { Moment::NEVER } else { next_try.max(Moment::now()) });
        while let Some(post) = reactor.take() {
            match post {
                Post::Letter(settings, text) => {
                    // The newest settings serve for all, so correcting the relay frees the queue.
                    relay = Some(settings);
                    queue.push_back(text);
                }
                Post::Finish(receipt) => (next_try, _) = (now, finishing.push(receipt)),
            }
            if queue.len() > LONGEST_QUEUE {
                queue.pop_front();
                overflows
                    .admit(now)
                    .into_iter()
                    .for_each(|more| warn!("the mail queue is full, so the oldest alert was dropped{more}"));
            }
        }
        if let (Some(text), Some(settings), true) = (queue.front(), &relay, now >= next_try) {
            let server = settings.server.as_deref().unwrap_or_default();
            reactor.pulse.expect_by(now + settings.timeout * 8 + RESOLVER_ALLOWANCE);
            match smtp::deliver(settings, text) {
                Ok(()) => (pause, _) = (FIRST_PAUSE, queue.pop_front()),
                Err(Refusal::Final(cause)) => {
                    (_, _) = (queue.pop_front(), error!("mail relay {server} refused an alert for good: {cause}"))
                }
                Err(Refusal::ForNow(cause)) => {
                    failures
                        .admit(now)
                        .into_iter()
                        .for_each(|more| warn!("cannot send mail through {server}, and will retry: {cause}{more}"));
                    (next_try, pause) = (Moment::now() + pause, (pause * 2).min(LONGEST_PAUSE));
                    finishing.clear();
                }
            }
        }
        if queue.is_empty() {
            finishing.clear();
        }
    }
}

/// An RFC 5322 message in 7-bit text, whatever the names in it hold.
fn compose(settings: &Mail, subject: &str, cause: &str, time: u64) -> Vec<u8> {
    let (subject, date) = (printable(subject), LocalTime::at(time));
    let body = [&*subject, "", &format!("Time: {date}"), &format!("Cause: {}", printable(cause))]
        .map(|line| quoted(line, 72, "", "=\r\n"));
    let plain = subject.is_ascii() && subject.len() < 900 && !subject.contains("=?");
    let subject = if plain {
        subject.to_string()
    } else {
        format!("=?utf-8?Q?{}?=", quoted(&subject, 48, " ?_", "?=\r\n =?utf-8?Q?"))
    };
    let id = format!("{time}.{}@{}", Moment::now().0, quoted(&settings.helo, 250, "<>@[]", ""));
    let to = settings.to.join(",\r\n ");
    let head = format!(
        "Date: {}\r\nFrom: {}\r\nTo: {to}\r\nSubject: {subject}\r\nMessage-ID: <{id}>\r\n",
        date.for_mail(),
        settings.from
    );
    let mime = "MIME-Version: 1.0\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n";
    format!("{head}Auto-Submitted: auto-generated\r\n{mime}\r\n{}", body.join("\r\n")).into_bytes()
}

/// Quoted-printable text (RFC 2045 and 2047), with `fold` between characters to keep within `width`.
fn quoted(text: &str, width: usize, special: &str, fold: &str) -> String {
    let (mut out, mut column) = (String::new(), 0);
    for c in text.chars() {
        let literal = c.is_ascii() && c != '=' && !special.contains(c);
        let piece: String =
            if literal { c.into() } else { c.to_string().bytes().map(|byte| format!("={byte:02X}")).collect() };
        if column + piece.len() > width {
            (column, _) = (0, out.push_str(fold));
        }
        column += piece.len();
        out.push_str(&piece);
    }
    out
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
