//! TLS for `SSL_GET` and `genhash`.

use std::io::{self, Read};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use native_tls::{Certificate, HandshakeError, Identity, MidHandshakeTlsStream, TlsConnector, TlsStream};
use openssl::pkey::PKey;

use super::exchange::Duplex;
use super::outcome::{Failure, unless_blocked};
use crate::model::config::{Secret, TlsFiles};
use crate::sys::{describe, files};

const MOST_PEM_BYTES: u64 = 16 << 20;

/// The contents of the `SSL` block, shared by all checkers.
#[derive(Default)]
pub struct Context {
    identity: Option<Identity>,
    roots: Option<Vec<Certificate>>,
    /// Each connector loads the system's CA store, so it is built on first use.
    verifying: OnceLock<TlsConnector>,
    trusting: OnceLock<TlsConnector>,
    /// Of the files' contents, by which a reload knows whether they have changed.
    pub fingerprint: Vec<[u8; 16]>,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot read {}: {}", path.display(), describe(cause))]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} holds no PEM certificate", path.display())]
    NoAuthority { path: PathBuf },
    #[error("cannot load the key in {}: the password is wrong or missing, or it is not a PEM key", path.display())]
    Key { path: PathBuf },
    #[error("cannot load the certificate in {}: {cause}", path.display())]
    Certificate { path: PathBuf, cause: native_tls::Error },
    #[error("the key in {} and the certificate in {} cannot be used together: {cause}", key.display(), certificate.display())]
    Pair { key: PathBuf, certificate: PathBuf, cause: String },
}

#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Anyone,
    Verified,
}

impl Context {
    pub fn load(paths: &TlsFiles) -> Result<Context, LoadError> {
        let mut context = Context::default();
        if let Some(path) = &paths.ca {
            match Certificate::stack_from_pem(&context.read(path)?) {
                Ok(roots) if !roots.is_empty() => context.roots = Some(roots),
                _ => return Err(LoadError::NoAuthority { path: path.clone() }),
            }
        }
        if let Some(path) = paths.key.as_ref().or(paths.certificate.as_ref()) {
            let Secret(password) = paths.password.clone().unwrap_or_default();
            let key =
                plain_key(&context.read(path)?, &password).ok_or_else(|| LoadError::Key { path: path.clone() })?;
            let chain = paths.certificate.as_ref().unwrap_or(path);
            match Identity::from_pkcs8(&context.read(chain)?, &key) {
                Ok(identity) => context.identity = Some(identity),
                // A key with no certificate is never asked for, which is how the user guide runs genhash.
                Err(_) if paths.certificate.is_none() => {}
                Err(cause) => return Err(LoadError::Certificate { path: chain.clone(), cause }),
            }
            // Only a connector shows whether the key fits, and whether the library finds it strong enough.
            let connector = context.build(Trust::Anyone).map_err(|error| LoadError::Pair {
                key: path.clone(),
                certificate: chain.clone(),
                cause: plain_words(&error.to_string()),
            })?;
            context.trusting = OnceLock::from(connector);
        }
        Ok(context)
    }

    /// Reads a file, and adds it to the fingerprint.
    fn read(&mut self, path: &Path) -> Result<Vec<u8>, LoadError> {
        let bytes = files::read_start(path, MOST_PEM_BYTES)
            .map_err(|cause| LoadError::Unreadable { path: path.to_owned(), cause })?;
        self.fingerprint.push(md5::compute(&bytes).into());
        Ok(bytes)
    }

    fn connector(&self, peer: &Peer) -> Result<&TlsConnector, Failure> {
        let slot = if peer.verify { &self.verifying } else { &self.trusting };
        if let Some(connector) = slot.get() {
            return Ok(connector);
        }
        // One thread builds it while the others wait, or each would load the CA store at once.
        static BUILDING: Mutex<()> = Mutex::new(());
        let _turn = BUILDING.lock();
        if let Some(connector) = slot.get() {
            return Ok(connector);
        }
        let trust = if peer.verify { Trust::Verified } else { Trust::Anyone };
        let connector = self.build(trust).map_err(|error| Failure::Local(format!("cannot set up TLS: {error}")))?;
        crate::sys::process::trim_heap();
        Ok(slot.get_or_init(|| connector))
    }

    fn build(&self, trust: Trust) -> native_tls::Result<TlsConnector> {
        let trusts_anyone = trust == Trust::Anyone;
        let mut builder = TlsConnector::builder();
        builder.danger_accept_invalid_certs(trusts_anyone).danger_accept_invalid_hostnames(trusts_anyone);
        builder.disable_built_in_roots(trusts_anyone || self.roots.is_some());
        for root in self.roots.iter().flatten() {
            builder.add_root_certificate(root.clone());
        }
        if let Some(identity) = &self.identity {
            builder.identity(identity.clone());
        }
        builder.build()
    }
}

/// native-tls takes only a plain PKCS #8 key, so openssl decrypts and converts it.
fn plain_key(pem: &[u8], password: &[u8]) -> Option<Vec<u8>> {
    let supply_password = |buffer: &mut [u8]| {
        let length = password.len().min(buffer.len());
        buffer[..length].copy_from_slice(&password[..length]);
        Ok(length)
    };
    PKey::private_key_from_pem_callback(pem, supply_password).ok()?.private_key_to_pem_pkcs8().ok()
}

/// Whom a session expects. An IP address as the name sends no SNI.
pub struct Peer {
    pub name: String,
    pub verify: bool,
}

enum Stage {
    Connecting(TcpStream, Peer),
    Handshaking(MidHandshakeTlsStream<TcpStream>),
    Open(TlsStream<TcpStream>),
    Failed,
}

pub struct Session {
    stage: Stage,
    fd: RawFd,
    closing: bool,
}

impl Session {
    pub fn new(socket: TcpStream, peer: Peer) -> Session {
        Session { fd: socket.as_raw_fd(), stage: Stage::Connecting(socket, peer), closing: false }
    }

    pub fn fd(&self) -> RawFd {
        self.fd
    }

    /// Returns true once the session is open.
    pub fn handshake(&mut self, context: &Context) -> Result<bool, Failure> {
        let progress = match std::mem::replace(&mut self.stage, Stage::Failed) {
            Stage::Connecting(socket, peer) => {
                if let Some(error) = socket.take_error()? {
                    return Err(error.into());
                }
                // The request follows the handshake's last message, and must not wait for its ACK.
                socket.set_nodelay(true)?;
                context.connector(&peer)?.connect(&peer.name, socket)
            }
            Stage::Handshaking(stream) => stream.handshake(),
            Stage::Open(stream) => Ok(stream),
            Stage::Failed => return Err(Failure::Closed("during the TLS handshake")),
        };
        self.stage = match progress {
            Ok(stream) => Stage::Open(stream),
            Err(HandshakeError::WouldBlock(stream)) => Stage::Handshaking(stream),
            Err(HandshakeError::Failure(error)) => return Err(Failure::Tls(plain_words(&error.to_string()))),
        };
        Ok(matches!(self.stage, Stage::Open(_)))
    }

    pub fn transfer(
        &mut self,
        call: &mut dyn FnMut(&mut dyn Duplex) -> io::Result<usize>,
    ) -> Result<Option<usize>, Failure> {
        let Stage::Open(stream) = &mut self.stage else { return Ok(None) };
        match call(stream) {
            // Many servers end a body by closing, with no closing alert.
            Err(error) if error.kind() == io::ErrorKind::Other && error.to_string().contains("unexpected eof") => {
                Ok(Some(0))
            }
            Err(error) if error.kind() == io::ErrorKind::Other => Err(Failure::Tls(plain_words(&error.to_string()))),
            result => unless_blocked(result),
        }
    }

    /// Returns true once the server has nothing more to say.
    pub fn close(&mut self) -> bool {
        let Stage::Open(stream) = &mut self.stage else { return true };
        if !matches!(unless_blocked(stream.read(&mut [0])), Ok(None)) {
            return true;
        }
        if self.closing {
            return false;
        }
        self.closing = true;
        // If our own alert cannot be sent, none will come back.
        stream.shutdown().is_err()
    }
}

/// OpenSSL's errors read `error:code:library:function:reason:file:line: (detail)`.
fn plain_words(message: &str) -> String {
    let detail = message.rfind(" (").map_or("", |start| &message[start..]);
    message
        .strip_prefix("error:")
        .and_then(|fields| fields.split(':').nth(3))
        .map_or(message.to_owned(), |reason| [reason, detail].concat())
}
