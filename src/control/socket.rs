//! The Unix sockets that `keepalivedctl` connects to.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use log::{error, info};
use mio::net::{UnixListener, UnixStream};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::fcntl::AT_FDCWD;
use nix::sys::socket::{getsockopt, sockopt};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use nix::unistd::{Uid, geteuid};

use crate::model::protocol::{SHARED_DIRECTORY, SOCKET};
use crate::sys::folder_watch::FolderWatch;
use crate::sys::{describe, files, procfs};

pub struct SocketPaths {
    /// In the daemon's own folder, where nothing else interferes.
    pub own: PathBuf,
    /// From `--socket`.
    pub chosen: Option<PathBuf>,
    /// Unless a path is chosen, the first daemon on a machine gets the usual one, and another gets this.
    pub fallback: PathBuf,
}

struct Listener {
    socket: UnixListener,
    path: PathBuf,
    /// The device and inode that `path` had after the bind.
    file: Option<(u64, u64)>,
}

#[derive(Default)]
pub struct ControlSockets {
    listeners: Vec<Listener>,
    watch: Option<FolderWatch>,
}

impl ControlSockets {
    /// `token` stands for a client, and `disturbed` for a reason to call `restore`.
    pub fn open(paths: &SocketPaths, registry: &Registry, token: Token, disturbed: Token) -> ControlSockets {
        let mut sockets = ControlSockets { listeners: Vec::new(), watch: watch(registry, disturbed).ok() };
        let listen = |path: &Path| Listener::open(path, registry, token);
        sockets.add(&paths.own, listen(&paths.own));
        let public = paths.chosen.as_deref().unwrap_or(SOCKET.as_ref());
        match listen(public) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && paths.chosen.is_none() => {
                info!(
                    "another daemon has {SOCKET}; reach this one with 'keepalivedctl --socket {}'",
                    paths.fallback.display()
                );
                sockets.add(&paths.fallback, listen(&paths.fallback));
            }
            outcome => sockets.add(public, outcome),
        }
        sockets
    }

    fn add(&mut self, path: &Path, outcome: io::Result<Listener>) {
        match outcome {
            Ok(listener) => self.listeners.push(listener),
            Err(cause) => error!("keepalivedctl cannot use {}: {}", path.display(), describe(&cause)),
        }
    }

    /// Listens afresh at each path that has been removed, or mounted over. Returns false if this must be called again
    /// even with no event.
    pub fn restore(&mut self, registry: &Registry, token: Token) -> bool {
        for listener in self.listeners.iter_mut().filter(|listener| !listener.is_in_place()) {
            if let Ok(new) = Listener::open(&listener.path, registry, token) {
                *listener = new;
            }
        }
        let paths: Vec<&Path> = self.listeners.iter().map(|listener| listener.path.as_path()).collect();
        self.watch.as_mut().is_some_and(|watch| watch.watch(&paths).is_ok())
            && self.listeners.iter().all(Listener::is_in_place)
    }

    /// `None` for a client that was turned away.
    pub fn accept(&self) -> io::Result<Option<UnixStream>> {
        for listener in &self.listeners {
            match listener.socket.accept() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome.map(|(stream, _)| is_own_user(&stream).then_some(stream)),
            }
        }
        Err(io::ErrorKind::WouldBlock.into())
    }

    pub fn close(&mut self) {
        for listener in self.listeners.drain(..).filter(Listener::is_in_place) {
            _ = fs::remove_file(&listener.path);
        }
    }
}

fn watch(registry: &Registry, token: Token) -> io::Result<FolderWatch> {
    let watch = FolderWatch::new()?;
    registry.register(&mut SourceFd(&watch.removals()), token, Interest::READABLE)?;
    registry.register(&mut SourceFd(&watch.mounts()), token, Interest::PRIORITY)?;
    Ok(watch)
}

impl Listener {
    fn open(path: &Path, registry: &Registry, token: Token) -> io::Result<Listener> {
        files::make_folder_for(path);
        if !is_in_use(path) && fs::symlink_metadata(path).is_ok_and(|about| about.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let mut socket = UnixListener::bind(path)?;
        _ = fchmodat(AT_FDCWD, path, Mode::S_IRUSR | Mode::S_IWUSR, FchmodatFlags::NoFollowSymlink);
        registry.register(&mut socket, token, Interest::READABLE)?;
        if path.starts_with(SHARED_DIRECTORY) {
            // Release 0.1.0 leaves its lock file behind.
            _ = fs::remove_file(path.with_extension("lock"));
        }
        Ok(Listener { socket, path: path.into(), file: identity(path) })
    }

    fn is_in_place(&self) -> bool {
        identity(&self.path) == self.file
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::symlink_metadata(path).ok().map(|about| (about.dev(), about.ino()))
}

/// A zombie may still have its socket, but will never answer.
fn is_in_use(path: &Path) -> bool {
    match UnixStream::connect(path) {
        Ok(stream) => !getsockopt(&stream, sockopt::PeerCredentials).is_ok_and(|peer| procfs::is_zombie(peer.pid())),
        Err(error) => error.kind() == io::ErrorKind::WouldBlock,
    }
}

/// The socket's mode says the same, but only from the moment that it was set.
fn is_own_user(stream: &UnixStream) -> bool {
    let Ok(peer) = getsockopt(stream, sockopt::PeerCredentials) else { return false };
    let user = Uid::from_raw(peer.uid());
    user.is_root() || user == geteuid()
}
