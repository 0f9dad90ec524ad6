//! TLS for `SSL_GET` and `genhash`.

use std::io::{self, Read};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::OnceLock;

use native_tls::{Certificate, HandshakeError, Identity, MidHandshakeTlsStream, TlsConnector, TlsStream};
use openssl::pkey::PKey;

use super::exchange::Duplex;
use super::outcome::{Failure, unless_blocked};
use crate::model::config::TlsFiles;
use crate::sys::{describe, files};

/// The contents of the `SSL` block, shared by all checkers.
#[derive(Default)]
pub struct Context {
    identity: Option<Identity>,
    roots: Option<Vec<Certificate>>,
    /// Without and with verification. Each loads the system's CA store, so it is built on first use.
    connectors: [OnceLock<TlsConnector>; 2],
    /// Of the files' contents, by which a reload knows whether they have changed.
    pub fingerprint: Vec<[u8; 16]>,
}

impl Context {
    pub fn load(paths: &TlsFiles) -> Result<Context, String> {
        let mut context = Context::default();
        let mut read = |path: &Path| {
            let bytes = files::read_start(path, 16 << 20)
                .map_err(|error| format!("cannot read {}: {}", path.display(), describe(&error)))?;
            context.fingerprint.push(md5::compute(&bytes).0);
            Ok::<_, String>(bytes)
        };
        if let Some(path) = &paths.ca {
            let roots = Certificate::stack_from_pem(&read(path)?).ok().filter(|roots| !roots.is_empty());
            context.roots = Some(roots.ok_or_else(|| format!("{} holds no PEM certificate", path.display()))?);
        }
        if let Some(path) = paths.key.as_ref().or(paths.certificate.as_ref()) {
            let password = paths.password.clone().unwrap_or_default().0;
            let supply =
                |buffer: &mut [u8]| Ok(buffer.iter_mut().zip(&password).map(|(slot, byte)| *slot = *byte).count());
            // native-tls takes only a plain PKCS #8 key, so openssl decrypts and converts it.
            let key = PKey::private_key_from_pem_callback(&read(path)?, supply)
                .and_then(|key| key.private_key_to_pem_pkcs8());
            let key = key.map_err(|_| {
                format!(
                    "cannot load the key in {}: the password is wrong or missing, or it is not a PEM key",
                    path.display()
                )
            })?;
            let chain = paths.certificate.as_ref().unwrap_or(path);
            // A key with no certificate is never asked for, which is how the user guide runs genhash.
            match Identity::from_pkcs8(&read(chain)?, &key) {
                Err(error) if paths.certificate.is_some() => {
                    return Err(format!("cannot load the certificate in {}: {error}", chain.display()));
                }
                identity => context.identity = identity.ok(),
            }
        }
        Ok(context)
    }

    fn connector(&self, verify: bool) -> Result<&TlsConnector, Failure> {
        let slot = &self.connectors[usize::from(verify)];
        // One thread builds it while the others wait, or each would load the CA store at once.
        static BUILDING: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let _turn = slot.get().is_none().then(|| BUILDING.lock());
        if let Some(connector) = slot.get() {
            return Ok(connector);
        }
        let mut builder = TlsConnector::builder();
        builder.danger_accept_invalid_certs(!verify).danger_accept_invalid_hostnames(!verify);
        builder.disable_built_in_roots(!verify || self.roots.is_some());
        self.roots.iter().flatten().for_each(|root| _ = builder.add_root_certificate(root.clone()));
        self.identity.iter().for_each(|identity| _ = builder.identity(identity.clone()));
        let connector = builder.build().map_err(|error| Failure::Local(format!("cannot set up TLS: {error}")))?;
        crate::sys::process::trim_heap();
        Ok(slot.get_or_init(|| connector))
    }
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
                socket.take_error()?.map_or(Ok(()), Err)?;
                // The request follows the handshake's last message, and must not wait for its ACK.
                socket.set_nodelay(true)?;
                context.connector(peer.verify)?.connect(&peer.name, socket)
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
        !std::mem::replace(&mut self.closing, true) && stream.shutdown().is_err()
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
