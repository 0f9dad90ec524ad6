//! Sees and sends Ethernet frames on a test host's eth0.

use std::io::IoSliceMut;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, MsgFlags, SockFlag, SockProtocol, SockType, bind, recvmsg, send, setsockopt,
    socket, sockopt,
};
use nix::sys::time::TimeSpec;

use super::Host;

#[derive(Clone)]
pub struct Frame {
    /// In seconds, as the kernel stamped it.
    pub time: f64,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Advert {
    pub time: f64,
    pub mac: String,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub vrid: u8,
    pub priority: u8,
    pub count: u8,
}

impl Frame {
    pub fn mac(&self) -> String {
        self.bytes[6..12].iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":")
    }

    fn ip<const N: usize>(&self, offset: usize) -> Option<IpAddr>
    where
        IpAddr: From<[u8; N]>,
    {
        self.bytes.get(offset..)?.first_chunk().map(|&octets| octets.into())
    }

    pub fn advert(&self) -> Option<Advert> {
        let (source, destination, start) = match (&self.bytes[12..14], self.bytes.get(23)?, self.bytes[20]) {
            ([8, 0], protocol @ (112 | 51), _) => {
                (self.ip::<4>(26)?, self.ip::<4>(30)?, if *protocol == 51 { 58 } else { 34 })
            }
            ([0x86, 0xdd], _, 112) => (self.ip::<16>(22)?, self.ip::<16>(38)?, 54),
            _ => return None,
        };
        let &[_, vrid, priority, count] = self.bytes.get(start..)?.first_chunk()?;
        Some(Advert { time: self.time, mac: self.mac(), source, destination, vrid, priority, count })
    }

    /// The address of a gratuitous ARP or an unsolicited neighbour advertisement.
    pub fn announced(&self) -> Option<IpAddr> {
        match &self.bytes[12..14] {
            [8, 6] => self.ip::<4>(28).filter(|sender| Some(*sender) == self.ip::<4>(38)),
            [0x86, 0xdd] if self.bytes[0] == 0x33 && self.bytes.get(54) == Some(&136) => self.ip::<16>(62),
            _ => None,
        }
    }
}

/// Frames wait in a large socket buffer until they are asked for.
pub struct Capture {
    socket: OwnedFd,
    frames: Mutex<Vec<Frame>>,
}

impl Host {
    pub fn capture(&self) -> Capture {
        self.within(|| {
            let socket =
                socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll).unwrap();
            let link = nix::ifaddrs::getifaddrs()
                .unwrap()
                .filter(|entry| entry.interface_name == "eth0")
                .find_map(|entry| entry.address?.as_link_addr().copied());
            bind(socket.as_raw_fd(), &link.unwrap()).unwrap();
            setsockopt(&socket, sockopt::RcvBufForce, &(512 << 20)).unwrap();
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
            await_stamping();
            Capture { socket, frames: Mutex::default() }
        })
    }
}

/// The kernel starts to stamp packets some time after the first socket has asked for that. Until then,
/// a packet gets the time at which it is read.
fn await_stamping() {
    let probe = UdpSocket::bind("127.0.0.1:0").unwrap();
    setsockopt(&probe, sockopt::ReceiveTimestampns, &true).unwrap();
    super::eventually("packets are stamped on arrival", || {
        probe.send_to(&[0], probe.local_addr().unwrap()).unwrap();
        let sent = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        receive(probe.as_raw_fd()).is_some_and(|frame| frame.time <= sent.as_secs_f64())
    });
}

fn receive(socket: RawFd) -> Option<Frame> {
    let (mut buffer, mut control) = ([0; 4352], nix::cmsg_space!(TimeSpec));
    let mut parts = [IoSliceMut::new(&mut buffer)];
    let message = recvmsg::<()>(socket, &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT).ok()?;
    let Some(ControlMessageOwned::ScmTimestampns(stamp)) = message.cmsgs().unwrap().next() else {
        panic!("a frame has no time")
    };
    let length = message.bytes;
    Some(Frame { time: Duration::from(stamp).as_secs_f64(), bytes: buffer[..length].to_vec() })
}

impl Capture {
    /// Everything since the start, or since `clear`.
    pub fn frames(&self) -> Vec<Frame> {
        let mut frames = self.frames.lock().unwrap();
        frames.extend(std::iter::from_fn(|| receive(self.socket.as_raw_fd())));
        frames.clone()
    }

    pub fn clear(&self) {
        self.frames();
        self.frames.lock().unwrap().clear();
    }

    pub fn adverts(&self) -> Vec<Advert> {
        self.frames().iter().filter_map(Frame::advert).collect()
    }

    pub fn announcements(&self, address: &str) -> Vec<Frame> {
        self.frames().into_iter().filter(|frame| frame.announced() == address.parse().ok()).collect()
    }

    /// The longest time between two adverts of one router, or 1,000 s if it sent fewer.
    pub fn longest_gap(&self, source: &str, vrid: u8) -> f64 {
        let times: Vec<f64> = self
            .adverts()
            .iter()
            .filter(|advert| advert.vrid == vrid && advert.source.to_string() == source)
            .map(|advert| advert.time)
            .collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).reduce(f64::max).unwrap_or(1000.0)
    }

    pub fn inject(&self, frame: &[u8]) {
        _ = send(self.socket.as_raw_fd(), frame, MsgFlags::empty());
    }
}
