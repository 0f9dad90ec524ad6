//! Real servers that answer with their names, and a client for them.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};

use super::Host;

/// It stops listening when dropped. Open connections go on.
pub struct Server {
    socket: OwnedFd,
    thread: Option<thread::JoinHandle<()>>,
    /// Who has connected.
    pub clients: Arc<Mutex<Vec<SocketAddr>>>,
}

impl Server {
    pub fn tcp(listener: TcpListener, serve: impl Fn(TcpStream) + Send + Sync + 'static) -> Server {
        let (socket, clients, serve) =
            (listener.try_clone().unwrap().into(), Arc::<Mutex<Vec<_>>>::default(), Arc::new(serve));
        let seen = clients.clone();
        let thread = thread::spawn(move || {
            while let Ok((stream, client)) = listener.accept() {
                seen.lock().unwrap().push(client);
                let serve = serve.clone();
                thread::spawn(move || serve(stream));
            }
        });
        Server { socket, thread: Some(thread), clients }
    }

    pub fn visits(&self) -> usize {
        self.clients.lock().unwrap().len()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
        _ = self.thread.take().map(thread::JoinHandle::join);
    }
}

/// Answers an HTTP request with `name`, or each line that is `?` with `name` and a newline.
pub fn converse(stream: impl Read + Write, name: &str) -> io::Result<()> {
    let (mut stream, mut line) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut line)? > 0 {
        match std::mem::take(&mut line).trim_end() {
            "?" => stream.get_mut().write_all(format!("{name}\n").as_bytes())?,
            "" => {
                return stream
                    .get_mut()
                    .write_all(format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{name}", name.len()).as_bytes());
            }
            _ => {}
        }
    }
    Ok(())
}

pub fn endpoint(address: &str, port: u16) -> SocketAddr {
    SocketAddr::new(address.parse::<IpAddr>().unwrap(), port)
}

/// A connection that is kept open.
pub struct Line(BufReader<TcpStream>);

impl Line {
    pub fn ask(&mut self) -> String {
        let mut name = String::new();
        _ = self.0.get_mut().write_all(b"?\n").and_then(|()| self.0.read_line(&mut name));
        name.trim_end().to_owned()
    }
}

impl Host {
    /// On every address of both families.
    pub fn listen(&self, port: u16) -> TcpListener {
        self.within(|| TcpListener::bind(endpoint("::", port)).unwrap())
    }

    pub fn web(&self, port: u16) -> Server {
        let name = self.name.clone();
        Server::tcp(self.listen(port), move |stream| _ = converse(stream, &name))
    }

    pub fn udp(&self, port: u16) -> Server {
        let (socket, name) = (self.within(|| UdpSocket::bind(endpoint("::", port)).unwrap()), self.name.clone());
        let own = socket.try_clone().unwrap();
        let thread = thread::spawn(move || {
            // After a shutdown, a read returns nothing from nobody.
            while nix::sys::socket::recv(own.as_raw_fd(), &mut [0], nix::sys::socket::MsgFlags::MSG_PEEK) == Ok(1) {
                _ = own.recv_from(&mut [0; 64]).and_then(|(_, client)| own.send_to(name.as_bytes(), client));
            }
        });
        Server { socket: socket.into(), thread: Some(thread), clients: Arc::default() }
    }

    fn connect(&self, to: SocketAddr, patience: Duration) -> io::Result<TcpStream> {
        let stream = self.within(|| TcpStream::connect_timeout(&to, patience))?;
        stream.set_read_timeout(Some(patience)).map(|()| stream)
    }

    /// The body of the page at `path`.
    pub fn get(&self, to: SocketAddr, path: &str, patience: Duration) -> io::Result<String> {
        let (mut stream, mut reply) = (self.connect(to, patience)?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut reply)?;
        reply.split_once("\r\n\r\n").map(|parts| parts.1.to_owned()).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    /// The name of whoever answers on port 80, or the kind of failure.
    pub fn fetch(&self, address: &str) -> String {
        self.get(endpoint(address, 80), "/", Duration::from_secs(2))
            .unwrap_or_else(|error| format!("{:?}", error.kind()))
    }

    /// How `count` fetches were shared, as in "one=4 two=2".
    pub fn shares(&self, address: &str, count: usize) -> String {
        let mut names: Vec<String> = (0..count).map(|_| self.fetch(address)).collect();
        names.sort();
        names.chunk_by(|a, b| a == b).map(|run| format!("{}={}", run[0], run.len())).collect::<Vec<_>>().join(" ")
    }

    pub fn open_line(&self, address: &str) -> Line {
        Line(BufReader::new(self.connect(endpoint(address, 80), Duration::from_secs(5)).unwrap()))
    }
}
