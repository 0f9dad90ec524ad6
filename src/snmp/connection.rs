//! The socket to the master agent. Only opening it may block.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use crate::model::config::AgentAddress;
use crate::sys::ip::Family;

const CONNECT_WAIT: Duration = Duration::from_secs(1);
const LARGEST_DATAGRAM: usize = 65_536;

pub struct Connection(File);

impl Connection {
    pub fn open(socket: &str, registry: &Registry) -> io::Result<Connection> {
        let fd: OwnedFd = match AgentAddress::parse(socket).ok_or(io::ErrorKind::InvalidInput)? {
            AgentAddress::Unix(path) => mio::net::UnixStream::connect(path)?.into(),
            AgentAddress::Tcp(host, port) => first_that_works(host, port, |address| {
                let stream = TcpStream::connect_timeout(&address, CONNECT_WAIT)?;
                stream.set_nodelay(true)?;
                stream.set_nonblocking(true)?;
                Ok(stream.into())
            })?,
            AgentAddress::Udp(host, port) => first_that_works(host, port, |address| {
                let socket = UdpSocket::bind((Family::of(address.ip()).unspecified(), 0))?;
                socket.connect(address)?;
                socket.set_nonblocking(true)?;
                Ok(socket.into())
            })?,
        };
        registry.register(&mut SourceFd(&fd.as_raw_fd()), Token(0), Interest::READABLE | Interest::WRITABLE)?;
        Ok(Connection(fd.into()))
    }

    /// `None` once all that has come is read.
    pub fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; LARGEST_DATAGRAM];
        match self.0.read(&mut bytes) {
            Ok(0) => Err(io::Error::other("it has closed the connection")),
            Ok(count) => {
                bytes.truncate(count);
                Ok(Some(bytes))
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Leaves what the socket will not take yet.
    pub fn write(&mut self, packets: &mut VecDeque<Vec<u8>>) -> io::Result<()> {
        while let Some(packet) = packets.front_mut() {
            match self.0.write(packet) {
                Ok(count) if count == packet.len() => _ = packets.pop_front(),
                Ok(count) => _ = packet.drain(..count),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn first_that_works(host: &str, port: u16, connect: fn(SocketAddr) -> io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| connect(address));
    }
    outcome
}
