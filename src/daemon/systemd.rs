//! Tells a service manager how the daemon is. See sd_notify(3).

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

pub use sd_notify::NotifyState;

/// The crate's own `notify` would wait for a manager that does not read, and lacks abstract addresses.
pub fn tell(state: NotifyState<'_>) {
    if let Ok(name) = env::var("NOTIFY_SOCKET") {
        _ = send(&name, &state.to_string());
    }
}

/// How often the manager wants to be told `Watchdog`.
pub fn watchdog_period() -> Option<Duration> {
    let limit: u64 = env::var("WATCHDOG_USEC").ok()?.parse().ok()?;
    (limit > 0).then(|| Duration::from_micros(limit / 2))
}

fn send(name: &str, text: &str) -> io::Result<usize> {
    let address = match name.strip_prefix('@') {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(text.as_bytes(), &address)
}
