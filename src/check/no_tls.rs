//! Stands in for `tls.rs` in a build without the feature `tls`, which refuses `SSL_GET`.

use std::io;
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};

use super::exchange::Duplex;
use super::outcome::Failure;
use crate::model::config::TlsFiles;

#[derive(Default)]
pub struct Context {
    pub fingerprint: Vec<[u8; 16]>,
}

/// With nothing to load, nothing can fail.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {}

impl Context {
    pub fn load(_: &TlsFiles) -> Result<Context, LoadError> {
        Ok(Context::default())
    }
}

pub struct Peer {
    pub name: String,
    pub verify: bool,
}

pub struct Session {
    socket: TcpStream,
    peer: Peer,
}

impl Session {
    pub fn new(socket: TcpStream, peer: Peer) -> Session {
        Session { socket, peer }
    }

    pub fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub fn handshake(&mut self, _: &Context) -> Result<bool, Failure> {
        let Peer { name, verify } = &self.peer;
        Err(Failure::Local(format!(
            "this build has no TLS with which to {} {name}",
            if *verify { "verify" } else { "reach" }
        )))
    }

    pub fn transfer(
        &mut self,
        _: &mut dyn FnMut(&mut dyn Duplex) -> io::Result<usize>,
    ) -> Result<Option<usize>, Failure> {
        Err(Failure::Closed("during the TLS handshake"))
    }

    pub fn close(&mut self) -> bool {
        true
    }
}
