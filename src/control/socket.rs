//! The Unix socket that `keepalivedctl` connects to.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use log::warn;
use mio::net::{UnixListener, UnixStream};
use mio::{Interest, Registry, Token};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Uid, geteuid};

use crate::model::protocol::SOCKET;
use crate::sys::process::Pid;
use crate::sys::{describe, files, procfs};

const OWNER_ONLY: u32 = 0o600;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {}: {}", path.display(), describe(cause))]
pub struct ListenError {
    path: PathBuf,
    cause: io::Error,
}

pub struct SocketPaths {
    /// From `--socket`.
    pub chosen: Option<PathBuf>,
    /// Unless a path is chosen, the first daemon on a machine gets the usual one, and another gets this.
    pub fallback: PathBuf,
}

pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
    /// Holding the lock makes the path this daemon's.
    _lock: File,
}

impl ControlSocket {
    pub fn open(SocketPaths { chosen, fallback }: &SocketPaths) -> Result<ControlSocket, ListenError> {
        let open_at =
            |path: &Path| ControlSocket::listen(path).map_err(|cause| ListenError { path: path.into(), cause });
        if let Some(path) = chosen {
            return open_at(path);
        }
        match open_at(SOCKET.as_ref()) {
            Err(error) if error.cause.kind() == io::ErrorKind::AddrInUse => {
                warn!(
                    "another daemon has {SOCKET}; reach this one with 'keepalivedctl --socket {}'",
                    fallback.display()
                );
                open_at(fallback)
            }
            outcome => outcome,
        }
    }

    fn listen(path: &Path) -> io::Result<ControlSocket> {
        files::make_folder_for(path);
        let lock_path = path.with_extension("lock");
        if listener_of(path).is_some_and(procfs::is_zombie) {
            // It has ended, but cannot let go of the lock.
            _ = fs::remove_file(&lock_path);
        }
        let lock = File::options().append(true).create(true).custom_flags(libc::O_NOFOLLOW).open(lock_path)?;
        lock.try_lock().map_err(|_| io::Error::from_raw_os_error(libc::EADDRINUSE))?;
        // The lock was free, so a socket at the path was left by a daemon that has gone.
        if fs::symlink_metadata(path).is_ok_and(|about| about.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(OWNER_ONLY))?;
        Ok(ControlSocket { listener, path: path.into(), _lock: lock })
    }

    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(&mut self.listener, token, Interest::READABLE)
    }

    /// `None` for a client that was turned away.
    pub fn accept(&self) -> io::Result<Option<UnixStream>> {
        let (stream, _) = self.listener.accept()?;
        Ok(is_own_user(&stream).then_some(stream))
    }

    /// Removes the path, and only then gives up the lock.
    pub fn close(self) {
        _ = fs::remove_file(&self.path);
    }
}

fn listener_of(path: &Path) -> Option<Pid> {
    Some(getsockopt(&UnixStream::connect(path).ok()?, sockopt::PeerCredentials).ok()?.pid())
}

/// The socket's mode says the same, but only from the moment that it was set.
fn is_own_user(stream: &UnixStream) -> bool {
    let Ok(peer) = getsockopt(stream, sockopt::PeerCredentials) else { return false };
    let user = Uid::from_raw(peer.uid());
    user.is_root() || user == geteuid()
}
