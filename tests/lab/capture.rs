//! Sees and sends Ethernet frames on a test host's eth0.

use std::io::IoSliceMut;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Mutex;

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
            Capture { socket, frames: Mutex::default() }
        })
    }
}

impl Capture {
    /// Everything since the start, or since `clear`.
    pub fn frames(&self) -> Vec<Frame> {
        let (mut frames, mut buffer, mut control) =
            (self.frames.lock().unwrap(), [0; 2048], nix::cmsg_space!(TimeSpec));
        loop {
            let mut parts = [IoSliceMut::new(&mut buffer)];
            let Ok(message) =
                recvmsg::<()>(self.socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT)
            else {
                return frames.clone();
            };
            let Some(ControlMessageOwned::ScmTimestampns(stamp)) = message.cmsgs().unwrap().next() else {
                panic!("a frame has no time")
            };
            let length = message.bytes;
            frames
                .push(Frame { time: std::time::Duration::from(stamp).as_secs_f64(), bytes: buffer[..length].to_vec() });
        }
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
