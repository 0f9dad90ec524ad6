//! A mail relay that keeps what it is told.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::{Arc, Mutex};

use openssl::ssl::SslAcceptor;

use super::Host;
use super::servers::Server;

pub enum Security {
    Plain,
    StartTls(SslAcceptor),
    Implicit(SslAcceptor),
}

pub struct Relay {
    _server: Server,
    transcript: Arc<Mutex<String>>,
}

impl Relay {
    /// Lines that came over TLS start with "tls ". The recipient `nobody` is refused, and `grey` is
    /// deferred three times.
    pub fn start(host: &Host, port: u16, security: Security) -> Relay {
        let transcript = Arc::<Mutex<String>>::default();
        let kept = transcript.clone();
        let serve = move |mut stream: std::net::TcpStream| match &security {
            Security::Plain => talk(&mut stream, "220 hello", "", &kept),
            Security::StartTls(acceptor) => {
                talk(&mut stream, "220 hello", "", &kept)?;
                talk(acceptor.accept(stream).map_err(io::Error::other)?, "", "tls ", &kept)
            }
            Security::Implicit(acceptor) => {
                talk(acceptor.accept(stream).map_err(io::Error::other)?, "220 hello", "tls ", &kept)
            }
        };
        Relay { _server: Server::tcp(host.listen(port), move |stream| _ = serve(stream)), transcript }
    }

    pub fn transcript(&self) -> String {
        self.transcript.lock().unwrap().clone()
    }
}

fn talk(stream: impl Read + Write, mut reply: &str, mark: &str, transcript: &Mutex<String>) -> io::Result<()> {
    let (mut stream, mut in_data) = (BufReader::new(stream), false);
    loop {
        if !reply.is_empty() {
            stream.get_mut().write_all(format!("{reply}\r\n").as_bytes())?;
        }
        let mut line = String::new();
        if reply == "220 go ahead" || reply == "221 bye" || stream.read_line(&mut line)? == 0 {
            return Ok(());
        }
        *transcript.lock().unwrap() += &format!("{mark}{}\n", line.trim_end());
        (reply, in_data) = match line.split_whitespace().next().unwrap_or_default() {
            "." => ("250 queued", false),
            _ if in_data => ("", true),
            "EHLO" => ("250-relay\r\n250-STARTTLS\r\n250 AUTH PLAIN", false),
            "STARTTLS" => ("220 go ahead", false),
            "AUTH" => ("235 welcome", false),
            "RCPT" if line.contains("nobody") => ("550 no such user", false),
            "RCPT" if line.contains("grey") && transcript.lock().unwrap().matches("<grey").count() <= 3 => {
                ("450 later", false)
            }
            "DATA" => ("354 go on", true),
            "QUIT" => ("221 bye", false),
            _ => ("250 fine", false),
        };
    }
}
