//! A client that pings every 10 ms.

use std::net::UdpSocket;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

use super::Host;
use super::servers::endpoint;

const GAP: Duration = Duration::from_millis(10);
const ECHO_REQUEST: [u8; 8] = [8, 0, 0, 0, 0, 0, 0, 0];

impl Host {
    /// How many pings of an IPv4 address go unanswered, from just before `work` to just after it.
    pub fn losses_during(&self, address: &str, work: impl FnOnce()) -> usize {
        self.sh("sysctl -w net.ipv4.ping_group_range='0 0'");
        let open = || {
            socket(
                AddressFamily::Inet,
                SockType::Datagram,
                SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
                SockProtocol::Icmp,
            )
        };
        let socket = UdpSocket::from(self.within(open).unwrap());
        socket.connect(endpoint(address, 0)).unwrap();
        let (running, end) = mpsc::channel();
        let pinger = thread::spawn(move || ping(&socket, &end));
        thread::sleep(GAP * 10);
        work();
        thread::sleep(GAP * 10);
        drop(running);
        pinger.join().unwrap()
    }
}

fn ping(socket: &UdpSocket, end: &Receiver<()>) -> usize {
    let answers = || std::iter::from_fn(|| socket.recv(&mut [0; 64]).ok()).count();
    let (mut sent, mut answered) = (0, 0);
    while end.recv_timeout(GAP) == Err(RecvTimeoutError::Timeout) {
        _ = socket.send(&ECHO_REQUEST);
        sent += 1;
        answered += answers();
    }
    thread::sleep(GAP * 10);
    assert!(answered > 0, "no ping was ever answered");
    usize::saturating_sub(sent, answered + answers())
}
