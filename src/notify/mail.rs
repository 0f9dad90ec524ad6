//! The mail thread: a bounded queue of alerts, retried until the relay takes them. The coordinator keeps
//! each alert stored until it hears that the alert is done with.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use log::{error, warn};
use mio::Events;

use super::Event;
use super::letter::{Alert, compose};
use super::smtp::{self, Deferral, Refusal};
use crate::model::config::Mail;
use crate::model::job::Job;
use crate::model::problem::{Kind, Problem};
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::receipt::Receipt;
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;

/// Past this many waiting alerts, the oldest is dropped.
const LONGEST_QUEUE: usize = 4096;
/// Once this many wait, they go in digests of this many.
const DIGEST: usize = 500;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A delivery tries up to four addresses and then converses, which takes six timeouts at most.
const TIMEOUTS_PER_DELIVERY: u32 = 8;
const REMEDY: &str = "start or mend the relay, or correct the smtp_ settings and reload; waiting alerts then follow";

pub enum Post {
    /// These serve for every alert, those that wait included.
    Settings(Box<Mail>),
    Alert(Alert),
    /// Done when the queue is empty, or the relay has failed once more.
    Finish(Receipt),
}

pub fn spawn(watchdog: &Watchdog<Job>, settings: Mail, events: Sender<Event>) -> io::Result<Sender<Post>> {
    watchdog.spawn(Job::Mail, |_, reactor| {
        let mailer = Mailer {
            reactor,
            events,
            settings,
            fresh: VecDeque::new(),
            deferred: VecDeque::new(),
            relay: Backoff::default(),
            recipients: Backoff::default(),
            finishing: Vec::new(),
            failure: None,
            told: None,
        };
        Ok(move || mailer.run())
    })
}

#[derive(Default)]
struct Backoff {
    next_try: Moment,
    pause: Duration,
}

impl Backoff {
    fn fail(&mut self) {
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.next_try = Moment::now() + self.pause;
    }
}

/// Alerts that some recipients have yet to get.
struct Deferred {
    alerts: Vec<Alert>,
    deferral: Deferral,
}

struct Mailer {
    reactor: Reactor<Post>,
    events: Sender<Event>,
    settings: Mail,
    fresh: VecDeque<Alert>,
    /// These wait apart, so that one recipient holds up no other.
    deferred: VecDeque<Deferred>,
    relay: Backoff,
    recipients: Backoff,
    /// The receipts of `Post::Finish`. Dropping them lets the daemon go on.
    finishing: Vec<Receipt>,
    /// Why the last message did not get out.
    failure: Option<String>,
    told: Option<Problem>,
}

impl Mailer {
    fn run(mut self) {
        let mut events = Events::with_capacity(1);
        loop {
            // The watchdog would take a deadline in the past for a thread that is stuck.
            let deadline = self.deadline().max(Moment::now());
            let now = self.reactor.wait(&mut events, deadline);
            while let Some(post) = self.reactor.take() {
                self.handle(post);
            }
            self.trim();
            if now >= self.deadline() {
                self.deliver_next();
            }
            if self.deadline() > Moment::now() {
                self.finishing.clear();
            }
            self.tell_problem();
        }
    }

    fn deadline(&self) -> Moment {
        match (self.fresh.is_empty(), self.deferred.is_empty()) {
            (false, _) => self.relay.next_try,
            (true, false) => self.relay.next_try.max(self.recipients.next_try),
            (true, true) => Moment::NEVER,
        }
    }

    fn handle(&mut self, post: Post) {
        match post {
            Post::Alert(alert) => return self.fresh.push_back(alert),
            Post::Finish(receipt) => self.finishing.push(receipt),
            Post::Settings(settings) => {
                if *settings != self.settings {
                    self.failure = None;
                }
                self.settings = *settings;
                for letter in &mut self.deferred {
                    letter.deferral.recipients.retain(|recipient| self.settings.to.contains(recipient));
                }
            }
        }
        self.relay = Backoff::default();
        self.recipients = Backoff::default();
    }

    fn trim(&mut self) {
        let (limit, cause) = if self.settings.server.is_some() && !self.settings.to.is_empty() {
            (LONGEST_QUEUE, "the mail queue is full")
        } else {
            (0, "there is no relay or recipient now")
        };
        let mut waiting = self.fresh.len() + self.deferred.iter().map(|letter| letter.alerts.len()).sum::<usize>();
        while waiting > limit {
            let oldest = match self.deferred.pop_front() {
                Some(letter) => letter.alerts,
                None => self.fresh.drain(..waiting - limit).collect(),
            };
            for alert in &oldest {
                warn!("an alert was dropped, because {cause}: {}", alert.subject);
            }
            waiting -= oldest.len();
            self.confirm(&oldest);
        }
    }

    fn confirm(&self, alerts: &[Alert]) {
        for alert in alerts {
            self.events.send(Event::Delivered(alert.id));
        }
    }

    fn deliver_next(&mut self) {
        if self.fresh.is_empty() {
            return self.retry_deferred();
        }
        let count = if self.fresh.len() >= DIGEST { DIGEST } else { 1 };
        let alerts: Vec<Alert> = self.fresh.drain(..count).collect();
        match self.send(&alerts, &self.settings.to.clone()) {
            Sent::Done => self.confirm(&alerts),
            Sent::Partly(deferral) => {
                if self.deferred.is_empty() {
                    self.recipients = Backoff::default();
                    self.recipients.fail();
                }
                self.deferred.push_back(Deferred { alerts, deferral });
            }
            Sent::Not => {
                for alert in alerts.into_iter().rev() {
                    self.fresh.push_front(alert);
                }
            }
        }
    }

    fn retry_deferred(&mut self) {
        let Some(Deferred { alerts, deferral }) = self.deferred.pop_front() else { return };
        if deferral.recipients.is_empty() {
            return self.confirm(&alerts);
        }
        match self.send(&alerts, &deferral.recipients) {
            Sent::Done => self.confirm(&alerts),
            Sent::Partly(deferral) => {
                self.recipients.fail();
                self.deferred.push_back(Deferred { alerts, deferral });
            }
            Sent::Not => self.deferred.push_front(Deferred { alerts, deferral }),
        }
    }

    fn send(&mut self, alerts: &[Alert], recipients: &[String]) -> Sent {
        let settings = &self.settings;
        let server = settings.server.as_deref().unwrap_or_default();
        // The resolver has no timeout that this program can set, so the pulse is left to show a silent one.
        let delivery = smtp::resolve(settings).and_then(|addresses| {
            self.reactor.pulse.expect_by(Moment::now() + settings.timeout * TIMEOUTS_PER_DELIVERY);
            smtp::deliver(settings, addresses, recipients, &compose(settings, alerts))
        });
        match delivery {
            Ok(deferral) => {
                self.failure = None;
                self.relay = Backoff::default();
                deferral.map_or(Sent::Done, Sent::Partly)
            }
            Err(Refusal::Final(cause)) => {
                for alert in alerts {
                    error!("mail relay {server} refused an alert for good ({cause}): {}", alert.subject);
                }
                self.failure = Some(format!("the relay {server} refused the last alert for good: {cause}"));
                Sent::Done
            }
            Err(Refusal::ForNow(cause)) => {
                self.failure = Some(format!("cannot send mail through {server}, and will retry: {cause}"));
                self.relay.fail();
                Sent::Not
            }
        }
    }

    fn tell_problem(&mut self) {
        let deferral = || {
            let Deferral { recipients, cause } = &self.deferred.front()?.deferral;
            Some(format!("the relay defers {}, which will be retried: {cause}", recipients.first()?))
        };
        let problem = self.failure.clone().or_else(deferral).map(|text| Kind::MAIL.of("mail", text, REMEDY));
        if problem != self.told {
            self.told.clone_from(&problem);
            self.events.send(Event::MailProblem(problem));
        }
    }
}

enum Sent {
    /// Nobody is left who could still get it.
    Done,
    Partly(Deferral),
    Not,
}
