//! A client that pings every 10 ms.

use std::net::UdpSocket;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

use super::Host;
use super::servers::endpoint;

const GAP: Duration = Duration::from_millis(10);
const ECHO_REQUEST: u8 = 8;
const ECHO_REQUEST_V6: u8 = 128;

impl Host {
    /// How many pings of an address go unanswered, from just before `work` to just after it.
    pub fn losses_during(&self, address: &str, work: impl FnOnce()) -> usize {
        self.sh("sysctl -w net.ipv4.ping_group_range='0 0'");
        let (family, protocol, kind) = if address.contains(':') {
            (AddressFamily::Inet6, SockProtocol::IcmpV6, ECHO_REQUEST_V6)
        } else {
            (AddressFamily::Inet, SockProtocol::Icmp, ECHO_REQUEST)
        };
        let open = || socket(family, SockType::Datagram, SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK, protocol);
        let socket = UdpSocket::from(self.within(open).unwrap());
        socket.connect(endpoint(address, 0)).unwrap();
        let (running, end) = mpsc::channel();
        let pinger = thread::spawn(move || ping(&socket, kind, &end));
        thread::sleep(GAP * 10);
        work();
        thread::sleep(GAP * 10);
        drop(running);
        pinger.join().unwrap()
    }
}

fn ping(socket: &UdpSocket, kind: u8, end: &Receiver<()>) -> usize {
    let answers = || std::iter::from_fn(|| socket.recv(&mut [0; 64]).ok()).count();
    let (mut sent, mut answered) = (0, 0);
    while end.recv_timeout(GAP) == Err(RecvTimeoutError::Timeout) {
        _ = socket.send(&[kind, 0, 0, 0, 0, 0, 0, 0]);
        sent += 1;
        answered += answers();
    }
    thread::sleep(GAP * 10);
    assert!(answered > 0, "no ping was ever answered");
    usize::saturating_sub(sent, answered + answers())
}
