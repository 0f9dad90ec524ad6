//! How threads talk: a crossbeam channel that also wakes its reader's poll.

use std::any::Any;
use std::io;
use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};

use super::watchdog::Pulse;
use crate::sys::clock::Moment;

/// How many messages a mailbox holds before it refuses offers. The channel is of the unbounded
/// kind only because the bounded kind allocates all its slots at once.
const CAPACITY: usize = 4096;
/// When a refused offer is made again.
pub const RETRY: Duration = Duration::from_millis(10);
pub const WAKER: Token = Token(usize::MAX);

/// Messages travel boxed, so that a channel's block of slots is small whatever the messages are.
type Boxed = Box<dyn Any + Send>;

/// Where a thread puts its messages. The thread does not know who reads them.
pub struct Sender<T>(Arc<dyn Deliver<T>>);

trait Deliver<T>: Send + Sync {
    fn deliver(&self, message: T);
    fn has_room(&self) -> bool;
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Sender(self.0.clone())
    }
}

impl<T: 'static> Sender<T> {
    /// A sender that calls `take` on the sending thread, and is never full.
    pub fn calling(take: impl Fn(T) + Send + Sync + 'static) -> Sender<T> {
        Sender(Arc::new(Call(take)))
    }

    /// A sender of another type, whose messages reach the same reader through `wrap`.
    pub fn wrapping<U: 'static>(&self, wrap: impl Fn(U) -> T + Send + Sync + 'static) -> Sender<U> {
        Sender(Arc::new(Wrapped { inner: self.clone(), wrap }))
    }

    /// For messages that are few by construction, such as commands and answers. It never waits.
    pub fn send(&self, message: T) {
        self.0.deliver(message);
    }

    pub fn has_room(&self) -> bool {
        self.0.has_room()
    }

    /// For messages that the outside world can cause in any number. Returns false if the mailbox is
    /// full; the sender then keeps its state marked as unsent, and offers the newest later.
    pub fn offer(&self, message: impl FnOnce() -> T) -> bool {
        let has_room = self.has_room();
        if has_room {
            self.send(message());
        }
        has_room
    }
}

struct Call<F>(F);

impl<T, F: Fn(T) + Send + Sync> Deliver<T> for Call<F> {
    fn deliver(&self, message: T) {
        self.0(message);
    }

    fn has_room(&self) -> bool {
        true
    }
}

struct Wrapped<T, F> {
    inner: Sender<T>,
    wrap: F,
}

impl<T: 'static, U, F: Fn(U) -> T + Send + Sync> Deliver<U> for Wrapped<T, F> {
    fn deliver(&self, message: U) {
        self.inner.send((self.wrap)(message));
    }

    fn has_room(&self) -> bool {
        self.inner.has_room()
    }
}

struct Mailbox {
    channel: crossbeam_channel::Sender<Boxed>,
    waker: Arc<Waker>,
    reader: Weak<Pulse>,
}

impl Mailbox {
    fn post(&self, message: Boxed) {
        // Sending fails only once the reader has finished, and then nothing is owed to it.
        if self.channel.send(message).is_err() {
            return;
        }
        // This comes before the wake-up, after which the reader sets its pulse afresh.
        if let Some(pulse) = self.reader.upgrade() {
            pulse.expect_now();
        }
        _ = self.waker.wake();
    }
}

impl<T: Send + 'static> Deliver<T> for Mailbox {
    fn deliver(&self, message: T) {
        self.post(Box::new(message));
    }

    fn has_room(&self) -> bool {
        self.channel.len() < CAPACITY
    }
}

/// The reading end of a mailbox, with the thread's poll.
pub struct Reactor<T> {
    channel: crossbeam_channel::Receiver<Boxed>,
    poll: Poll,
    /// Closing the waker would withdraw a wake-up, as when the last sender says goodbye and goes.
    _waker: Arc<Waker>,
    pub pulse: Arc<Pulse>,
    messages: PhantomData<fn() -> T>,
}

pub fn channel<T: Send + 'static>(pulse: Arc<Pulse>) -> io::Result<(Sender<T>, Reactor<T>)> {
    let (sender, receiver) = crossbeam_channel::unbounded();
    let poll = Poll::new()?;
    let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
    let mailbox = Mailbox { channel: sender, waker: waker.clone(), reader: Arc::downgrade(&pulse) };
    Ok((Sender(Arc::new(mailbox)), Reactor { channel: receiver, poll, _waker: waker, pulse, messages: PhantomData }))
}

impl<T: 'static> Reactor<T> {
    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    pub fn watch(&self, fd: RawFd, token: Token) -> io::Result<()> {
        self.registry().register(&mut SourceFd(&fd), token, Interest::READABLE)
    }

    pub fn take(&self) -> Option<T> {
        let message = self.channel.try_recv().ok()?;
        Some(*message.downcast().expect("`channel` gives both ends one type"))
    }

    /// Waits for a message alone.
    pub fn take_by(&mut self, deadline: Moment) -> Option<T> {
        let mut events = Events::with_capacity(1);
        loop {
            let now = self.wait(&mut events, deadline);
            let message = self.take();
            if message.is_some() || now >= deadline {
                return message;
            }
        }
    }

    /// Waits for a message, an event or the deadline, and returns the time.
    pub fn wait(&mut self, events: &mut Events, deadline: Moment) -> Moment {
        let timeout = (deadline != Moment::NEVER).then(|| deadline - Moment::now());
        self.wait_for(events, deadline, timeout)
    }

    /// Like `wait`, where a descriptor in the poll stands for the deadline.
    pub fn wait_for(&mut self, events: &mut Events, deadline: Moment, timeout: Option<Duration>) -> Moment {
        let timeout = if self.channel.is_empty() { timeout } else { Some(Duration::ZERO) };
        self.pulse.expect_by(deadline);
        match self.poll.poll(events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => panic!("epoll_wait failed: {error}"),
            _ => {}
        }
        let now = Moment::now();
        self.pulse.expect_by(now);
        now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_mailbox_refuses_offers_until_it_is_read() {
        let (mailbox, reactor) = channel(Pulse::new()).unwrap();
        let sender = mailbox.wrapping(|number: usize| number + 1);
        assert_eq!((0..2 * CAPACITY).filter(|&number| sender.offer(|| number)).count(), CAPACITY);
        assert_eq!(reactor.take(), Some(1));
        assert!(sender.offer(|| 0));
    }

    #[test]
    fn the_last_message_of_a_sender_that_has_gone_still_wakes_the_reader() {
        let (mailbox, mut reactor) = channel(Pulse::new()).unwrap();
        mailbox.send(());
        drop(mailbox);
        let mut events = Events::with_capacity(1);
        reactor.wait(&mut events, Moment::NEVER);
        assert_eq!(events.iter().next().map(|event| event.token()), Some(WAKER));
    }
}
