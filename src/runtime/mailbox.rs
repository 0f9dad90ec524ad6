//! How threads talk: a crossbeam channel that also wakes its reader's poll, and receipts.

use std::io;
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};

use super::watchdog::Pulse;
use crate::control::survey::Part;
use crate::sys::clock::Moment;

/// How many messages a mailbox holds before it refuses offers. The channel is of the unbounded
/// kind only because the bounded kind allocates all its slots at once.
const CAPACITY: usize = 4096;
/// When a refused offer is made again.
pub const RETRY: Duration = Duration::from_millis(10);
pub const WAKER: Token = Token(usize::MAX);

pub struct Mailbox<T> {
    sender: Sender<T>,
    waker: Arc<Waker>,
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Mailbox { sender: self.sender.clone(), waker: self.waker.clone() }
    }
}

impl<T> Mailbox<T> {
    /// For messages that are few by construction, such as orders and answers. It never waits.
    pub fn send(&self, message: T) {
        // Either fails only once the reader has finished, and then nothing is owed to it.
        if self.sender.send(message).is_ok() {
            _ = self.waker.wake();
        }
    }

    pub fn has_room(&self) -> bool {
        self.sender.len() < CAPACITY
    }

    /// For messages that the outside world can cause in any number. Returns false if the mailbox is
    /// full; the sender then keeps its state marked as unsent, and offers the newest later.
    pub fn offer(&self, message: impl FnOnce() -> T) -> bool {
        self.has_room().then(|| self.send(message())).is_some()
    }
}

/// The reading end of a mailbox, with the thread's poll.
pub struct Reactor<T> {
    receiver: Receiver<T>,
    poll: Poll,
    /// Closing it would withdraw a wake-up, as when the last sender says goodbye and goes.
    _waker: Arc<Waker>,
    pub pulse: Arc<Pulse>,
}

pub fn channel<T>(name: &str) -> io::Result<(Mailbox<T>, Reactor<T>)> {
    let (sender, receiver) = crossbeam_channel::unbounded();
    let poll = Poll::new()?;
    let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
    Ok((Mailbox { sender, waker: waker.clone() }, Reactor { receiver, poll, _waker: waker, pulse: Pulse::new(name) }))
}

impl<T> Reactor<T> {
    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    pub fn watch(&self, fd: RawFd, token: Token) -> io::Result<()> {
        self.registry().register(&mut SourceFd(&fd), token, Interest::READABLE)
    }

    pub fn take(&self) -> Option<T> {
        self.receiver.try_recv().ok()
    }

    /// Waits for a message, an event or the deadline, and returns the time.
    pub fn wait(&mut self, events: &mut Events, deadline: Moment) -> Moment {
        let timeout = (deadline != Moment::NEVER).then(|| deadline - Moment::now());
        self.wait_for(events, deadline, timeout)
    }

    /// Like `wait`, where a descriptor in the poll stands for the deadline.
    pub fn wait_for(&mut self, events: &mut Events, deadline: Moment, timeout: Option<Duration>) -> Moment {
        let unread = !self.receiver.is_empty();
        self.pulse.expect_by(deadline);
        match self.poll.poll(events, if unread { Some(Duration::ZERO) } else { timeout }) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => panic!("epoll_wait failed: {error}"),
            _ => {}
        }
        let now = Moment::now();
        self.pulse.expect_by(now);
        now
    }
}

type Callback = Box<dyn FnOnce(Vec<Part>) + Send>;

/// Travels with a request through every thread that has a share in it. When the last copy is
/// dropped the work is done, and the callback gets whatever the threads have added.
#[derive(Clone, Default)]
pub struct Receipt(Option<Arc<Pending>>);

struct Pending(Mutex<(Vec<Part>, Option<Callback>)>);

impl Receipt {
    pub fn new(done: impl FnOnce(Vec<Part>) + Send + 'static) -> Receipt {
        Receipt(Some(Arc::new(Pending(Mutex::new((Vec::new(), Some(Box::new(done))))))))
    }

    pub fn is_awaited(&self) -> bool {
        self.0.is_some()
    }

    pub fn add(&self, part: Part) {
        if let Some(Ok(mut pending)) = self.0.as_ref().map(|pending| pending.0.lock()) {
            pending.0.push(part);
        }
    }

    /// Gives `start` a receipt, and waits until that is done. Returns false on a timeout.
    pub fn wait(limit: Duration, start: impl FnOnce(Receipt)) -> bool {
        let (sender, receiver) = crossbeam_channel::unbounded();
        start(Receipt::new(move |_| _ = sender.send(())));
        receiver.recv_timeout(limit).is_ok()
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        if let Ok((parts, done)) = self.0.get_mut() {
            done.take().into_iter().for_each(|done| done(std::mem::take(parts)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_mailbox_refuses_offers_until_it_is_read() {
        let (mailbox, reactor) = channel("test").unwrap();
        assert_eq!((0..2 * CAPACITY).filter(|&n| mailbox.offer(|| n)).count(), CAPACITY);
        assert_eq!(reactor.take(), Some(0));
        assert!(mailbox.offer(|| 0));
    }

    #[test]
    fn the_last_message_of_a_sender_that_has_gone_still_wakes_the_reader() {
        let (mailbox, mut reactor) = channel("test").unwrap();
        mailbox.send(());
        drop(mailbox);
        let mut events = Events::with_capacity(1);
        reactor.wait(&mut events, Moment::NEVER);
        assert_eq!(events.iter().next().map(|event| event.token()), Some(WAKER));
    }

    #[test]
    fn a_receipt_is_done_only_when_every_copy_is_gone() {
        let mut kept = None;
        assert!(!Receipt::wait(Duration::ZERO, |receipt| kept = Some(receipt.clone())));
        assert!(Receipt::wait(Duration::ZERO, |receipt| drop((receipt.clone(), receipt))));
    }
}
