//! Probes against servers on loopback, and the parsers beneath them.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::Duration;

use mio::{Events, Poll, Token};

use super::outcome::{Failure, Outcome, WeightChange};
use super::pattern::Search;
use super::{Attempt, Started, judge_exit, judge_file, tls};
use crate::config::diagnostic::Level;
use crate::model::config::{Check, Pattern, Regex, RegexSource};
use crate::model::script::{Ended, Exit, RunId};
use crate::sys::clock::Moment;
use crate::sys::files::NumberError;

/// The digest of "abc".
const ABC: &str = "900150983cd24fb0d6963f7d28e17f72";

fn configured(port: u16, check: &str) -> Check {
    let text = format!(
        "track_file F {{ file /f }}\nvirtual_server 192.0.2.1 80 {{\nprotocol TCP\nconnect_timeout 20\nreal_server 127.0.0.1 {port} {{\n{check}\n}}\n}}"
    );
    let mut loaded = crate::config::load_bytes("".as_ref(), text.as_bytes(), "");
    assert!(loaded.worst() <= Some(Level::Note), "{:?}", loaded.diagnostics);
    let service = std::sync::Arc::into_inner(loaded.config.servers.remove(0));
    service.unwrap().servers.remove(0).checks.remove(0)
}

fn probe(port: u16, check: &str) -> Outcome {
    let check = &configured(port, check);
    let mut poll = Poll::new().unwrap();
    let mut events = Events::with_capacity(1);
    let registry = poll.registry().try_clone().unwrap();
    let mut attempt = Attempt {
        check,
        tls: &tls::Context::default(),
        registry: &registry,
        token: Token(0),
        ready: Default::default(),
    };
    let Started::Probe(mut probe) = super::start(&attempt)? else { panic!("not a network check") };
    let deadline = Moment::now() + check.timeout;
    while Moment::now() < deadline {
        poll.poll(&mut events, Some(deadline - Moment::now())).unwrap();
        for event in &events {
            attempt.ready = event.into();
            if let Some(pass) = probe.advance(&attempt)? {
                return Ok(pass);
            }
        }
    }
    probe.at_deadline()
}

fn tcp_server(serve: impl Fn(TcpStream) + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            serve(stream);
        }
    });
    port
}

fn read_some(stream: &mut TcpStream) -> String {
    let mut buffer = [0; 2048];
    let count = stream.read(&mut buffer).unwrap_or(0);
    String::from_utf8_lossy(&buffer[..count]).into()
}

fn web_server(reply: impl Fn(&str) -> String + Send + 'static) -> u16 {
    tcp_server(move |mut stream| {
        _ = reply(&read_some(&mut stream)).as_bytes().chunks(7).try_for_each(|part| stream.write_all(part))
    })
}

fn udp_server(reply: impl Fn(&[u8]) -> Vec<u8> + Send + 'static) -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    thread::spawn(move || {
        let mut buffer = [0; 512];
        while let Ok((count, client)) = socket.recv_from(&mut buffer) {
            socket.send_to(&reply(&buffer[..count]), client).unwrap();
        }
    });
    port
}

fn failure(outcome: Outcome) -> String {
    outcome.map_or_else(|failure| failure.to_string(), |_| "passed".into())
}

#[test]
fn a_digest_covers_the_decoded_body_in_every_framing() {
    let cases = [
        ("Content-Length: 3\r\n\r\nabcEXTRA", "passed"),
        ("\r\nabc", "passed"),
        ("Transfer-Encoding: Chunked\r\n\r\n1;x=y\r\na\r\n2\r\nbc\r\n0\r\nTrailer: t\r\n\r\n", "passed"),
        ("\r\nabd", "wrong digest 4911e516e5aa21d327512e0c8b197616"),
        ("Content-Length: 4\r\n\r\nabc", "connection closed before the end of the body"),
        ("Content-Length: x\r\n\r\nabc", "malformed reply: Content-Length"),
        ("Transfer-Encoding: chunked\r\n\r\nzz\r\n", "malformed reply: the chunked"),
        ("Server: x\r\n", "connection closed before a whole reply header"),
    ];
    for (rest, expected) in cases {
        let port = web_server(move |_| format!("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n{rest}"));
        let got = failure(probe(port, &format!("HTTP_GET {{ url {{ path / digest {ABC} }} }}")));
        assert!(got.starts_with(expected), "{rest:?}: {got}");
    }
}

#[test]
fn every_url_is_judged_by_its_own_options() {
    let port = web_server(|request| format!("HTTP/1.0 {} x\r\n\r\nHello, World\n", &request[5..8]));
    let run = |urls: &str| failure(probe(port, &format!("HTTP_GET {{\n{urls}\n}}")));
    assert_eq!(run("url { path /204 }\nurl { path /404 status_code 200 400-499 }"), "passed");
    assert_eq!(run("url { path /200 }\nurl { path /503?token=x }"), "wrong status 503 for /503?..., expected 200-299");
    assert_eq!(run("url { path /200 regex \"^hello.*d$\" regex_options caseless }"), "passed");
    assert_eq!(run("url { path /200 regex \"{\\\"a|l{2}o\" }"), "passed");
    assert_eq!(run("url { path /200 regex l{3} }"), "regex does not match the body of /200");
    assert_eq!(run("url { path /200 regex World regex_no_match }"), "regex matches the body of /200");
    assert_eq!(run("url { path /200 regex Hello regex_min_offset 1 }"), "regex does not match the body of /200");
    assert_eq!(run("url { path /200 regex World regex_max_offset 6 }"), "regex does not match the body of /200");
}

#[test]
fn requests_are_http_1_0_unless_told_otherwise() {
    let (sender, requests) = crossbeam_channel::unbounded();
    let port =
        web_server(move |request| sender.send(request.to_owned()).map(|()| "HTTP/1.0 200 OK\r\n\r\n".into()).unwrap());
    let request = |options: &str| {
        probe(port, &format!("HTTP_GET {{\n{options}\nurl {{ path /a }}\n}}"))
            .map(|_| requests.recv().unwrap())
            .unwrap()
    };
    assert_eq!(
        request(""),
        format!("GET /a HTTP/1.0\r\nUser-Agent: KeepAliveClient\r\nHost: 127.0.0.1:{port}\r\n\r\n")
    );
    let options = "http_protocol 1.1\nvirtualhost www.example.org\nheader \"user-agent: mine\"";
    assert_eq!(
        request(options),
        "GET /a HTTP/1.1\r\nHost: www.example.org\r\nConnection: close\r\nuser-agent: mine\r\n\r\n"
    );
}

#[test]
fn a_server_that_never_stops_fails_at_the_deadline_or_a_limit() {
    let endless = |head: &'static str, filler: Vec<u8>, pause: u64, timeout: u8| {
        let port = tcp_server(move |mut stream| {
            _ = stream.write_all(head.as_bytes());
            while stream.write_all(&filler).is_ok() {
                thread::sleep(Duration::from_millis(pause));
            }
        });
        probe(port, &format!("HTTP_GET {{ connect_timeout {timeout} url {{ path / regex never }} }}"))
    };
    assert!(matches!(endless("HTTP/1.0 200 OK\r\n\r\n", vec![b'x'; 65536], 0, 1), Err(Failure::Timeout(_))));
    assert!(matches!(endless("HTTP/1.0 200 OK\r\nX: ", vec![b'x'], 20, 1), Err(Failure::Timeout(_))));
    assert!(matches!(endless("HTTP/1.0 200 OK\r\nX: ", vec![b'x'; 4096], 0, 20), Err(Failure::Malformed(_))));
}

#[test]
fn a_regex_is_found_across_windows_and_anchors_hold() {
    let found = |pattern: &str, offset: usize| {
        let regex = Regex::try_from(RegexSource { text: pattern.into(), options: Vec::new() }).unwrap();
        let mut search = Search::new(&Pattern { regex, must_not_match: false, min_offset: 0, max_offset: None });
        let body = [&vec![0xff; offset][..], b"needle", &[b'.'; 70_000]].concat();
        for chunk in body.chunks(4096) {
            search.feed(chunk);
        }
        search.finish().unwrap()
    };
    assert!(found("needle", 65_533) && found("^needle", 0));
    assert!(!found("^needle", 49_152) && !found("needle$", 65_530));
    if cfg!(feature = "pcre") {
        assert!(
            found("(?<=nee)dle", 49_149)
                && !found("(?<!nee)dle", 49_149)
                && !found("(?<!nee)dle", 48_126)
                && !found("nee(?!dle)", 65_532)
        );
    }
}

#[test]
fn tcp_tells_open_from_closed() {
    assert_eq!(probe(tcp_server(drop), "TCP_CHECK").map(|pass| pass.weight), Ok(WeightChange::By(0)));
    // The client end of a connection holds a port that nothing listens on.
    let holder = TcpStream::connect(("127.0.0.1", tcp_server(std::mem::forget))).unwrap();
    assert_eq!(probe(holder.local_addr().unwrap().port(), "TCP_CHECK"), Err(Failure::Refused));
}

#[test]
fn smtp_needs_a_greeting_and_a_reply_to_helo() {
    let server = |greeting: &'static str| {
        tcp_server(move |mut stream| {
            _ = stream.write_all(greeting.as_bytes());
            let reply =
                if read_some(&mut stream) == "HELO me.example.org\r\n" { "250 hello\r\n" } else { "501 who?\r\n" };
            _ = stream.write_all(reply.as_bytes());
            read_some(&mut stream);
        })
    };
    assert_eq!(failure(probe(server("220-wait\r\n220 go\r\n"), "SMTP_CHECK { helo_name me.example.org }")), "passed");
    assert_eq!(failure(probe(server("220 go\r\n"), "SMTP_CHECK { helo_name other }")), "unexpected reply: 501 who?");
    assert_eq!(failure(probe(server("554 \x1bno\r\n"), "SMTP_CHECK")), "unexpected reply: 554 \\x1bno");
}

#[test]
fn dns_sends_the_question_and_judges_the_code() {
    let port = udp_server(|query| {
        [&query[..2], &[0x81, if query[12..] == *b"\x01a\x03org\0\0\x0f\0\x01" { 0 } else { 3 }], &query[4..]].concat()
    });
    assert_eq!(failure(probe(port, "DNS_CHECK { type mx name a.org. }")), "passed");
    assert_eq!(failure(probe(port, "DNS_CHECK")), "unexpected reply: DNS error 3 NXDOMAIN");
}

#[test]
fn udp_compares_the_reply_with_wildcards() {
    let port = udp_server(<[u8]>::to_vec);
    let run = |options: &str| failure(probe(port, &format!("UDP_CHECK {{\npayload Ab12f 3\n{options}\n}}")));
    assert_eq!(run("require_reply ab1x0f03"), "passed");
    assert_eq!(run("require_reply ab13"), "unexpected reply: byte 1 is 12, expected 13");
    assert_eq!(run("require_reply\nmin_reply_length 5"), "unexpected reply: 4 bytes, expected 5 to 255");
    assert_eq!(run("require_reply\nmax_reply_length 3"), "unexpected reply: 4 bytes, expected 0 to 3");
}

#[test]
fn a_file_s_number_fails_the_server_or_moves_its_weight() {
    let judge = |options: &str, number| {
        judge_file(&configured(80, &format!("FILE_CHECK {{ track_file F {options} }}")), number).map(|pass| pass.weight)
    };
    assert_eq!(judge("", Ok(0)), Ok(WeightChange::By(0)));
    assert_eq!(judge("", Ok(3)), Ok(WeightChange::By(3)));
    assert_eq!(judge("weight 0", Ok(3)), Err(Failure::File(3)));
    assert_eq!(judge("weight 0 reverse", Ok(0)), Err(Failure::File(0)));
    assert_eq!(judge("weight 0 reverse", Ok(3)), Ok(WeightChange::By(0)));
    assert_eq!(judge("weight 2", Ok(3)), Ok(WeightChange::By(6)));
    assert_eq!(judge("dynamic weight 2 reverse", Ok(3)), Ok(WeightChange::By(-6)));
    assert_eq!(judge("dynamic", Ok(i32::MIN.into())), Err(Failure::File(i32::MIN.into())));
    let unusable = NumberError::Unfinished { path: "/f".into() };
    assert_eq!(judge("", Err(unusable)), Err(Failure::Local("/f is still being written".into())));
}

#[test]
fn an_exit_status_sets_the_weight_only_with_misc_dynamic() {
    let judge = |options: &str, status| {
        let check = configured(80, &format!("MISC_CHECK {{ misc_path /bin/true {options} }}"));
        judge_exit(&check, Ended { id: RunId(0), exit: Exit::Status(status), last_line: String::new() })
            .map(|pass| pass.weight)
    };
    assert_eq!(judge("", 0), Ok(WeightChange::By(0)));
    assert_eq!(judge("", 7), Err(Failure::Script("exited with status 7".into())));
    assert_eq!(judge("misc_dynamic", 7), Ok(WeightChange::To(5)));
    assert_eq!(judge("misc_dynamic", 1), Err(Failure::Script("exited with status 1".into())));
}

#[cfg(feature = "pcre")]
#[test]
fn a_regex_may_use_all_of_pcre_but_not_for_ever() {
    let port = web_server(|_| format!("HTTP/1.0 200 OK\r\n\r\nstatus=DOWN abab {}!\n", "x".repeat(60)));
    let run = |regex: &str| failure(probe(port, &format!("HTTP_GET {{ url {{\npath /\nregex {regex}\n}} }}")));
    assert_eq!(run(r#""status=(?!DOWN)""#), "regex does not match the body of /");
    assert_eq!(run(r#""(?<==)\QDOWN\E\h(ab)\1 x++!\Z""#), "passed");
    assert_eq!(
        run("\"(x+x+)+[yz]\"\nregex_no_match"),
        "the regex is too costly on the body of /: match limit exceeded"
    );
}

#[test]
fn keepalived_s_digest_of_a_chunked_page_fits_too() {
    const CHUNKS: &str = "1\r\na\r\n2\r\nbc\r\n0\r\n\r\n";
    let port = web_server(|_| format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{CHUNKS}"));
    let run =
        |body: &str| failure(probe(port, &format!("HTTP_GET {{ url {{ path / digest {:x} }} }}", md5::compute(body))));
    assert_eq!([run(CHUNKS), run("abc")], ["passed"; 2]);
    assert!(run("").starts_with(&format!("wrong digest {ABC}")));
}

#[test]
fn a_check_of_the_status_alone_forgives_how_the_body_ends() {
    for rest in
        ["Content-Length: 40\r\n\r\nshort", "Content-Length: x\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\nzz\r\n"]
    {
        let port = web_server(move |_| format!("HTTP/1.1 200 OK\r\n{rest}"));
        assert_eq!(failure(probe(port, "HTTP_GET { url { path / } }")), "passed", "{rest}");
    }
    let resetting = tcp_server(|mut stream| {
        // Closing with the request unread sends a reset.
        _ = stream.peek(&mut [0]);
        _ = stream.write_all(b"HTTP/1.0 200 OK\r\n\r\nok");
    });
    assert_eq!(failure(probe(resetting, "HTTP_GET { url { path / } }")), "passed");
    assert_eq!(probe(resetting, "HTTP_GET { url { path / regex no regex_no_match } }"), Err(Failure::Reset));
}

#[test]
fn a_dialogue_goes_step_by_step_and_shows_no_password() {
    let port = tcp_server(|mut stream| {
        _ = stream.write_all(b"hel");
        thread::sleep(Duration::from_millis(20));
        _ = stream.write_all(b"lo 42\xff\0");
        let request = read_some(&mut stream);
        _ = write!(stream, "unknown: {request}");
    });
    let run = |steps: &str| match probe(port, &format!("TCP_CHECK {{\n{steps}\n}}")) {
        Ok(_) => "passed".to_owned(),
        Err(failure) => failure.to_string(),
    };
    assert_eq!(
        run(r#"expect hello expect_regex "^ \\d+" expect "\xff\0""#.replace(" expect", "\nexpect").as_str()),
        "passed"
    );
    assert_eq!(run("expect \"\\0\"\nsend \"a\\tb\\r\\n\"\nexpect \"a\\tb\\r\\n\""), "passed");
    assert_eq!(
        run("expect \"\\0\"\nsend \"AUTH hunter2\"\nexpect hello"),
        "the connection closed with no \"hello\" in the reply \"unknown: AUTH *******\""
    );
    let flood = tcp_server(|mut stream| while stream.write_all(&[b'x'; 4096]).is_ok() {});
    assert!(probe(flood, "TCP_CHECK { expect y }").unwrap_err().to_string().starts_with("64 kB came"));
}

#[test]
fn the_method_is_the_url_s_or_else_the_check_s_and_head_awaits_no_body() {
    let (sender, requests) = crossbeam_channel::unbounded();
    let port = tcp_server(move |mut stream| {
        let request = read_some(&mut stream);
        let body = if request.starts_with("HEAD") { "" } else { "ok" };
        sender.send(request).unwrap();
        _ = write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{body}");
        read_some(&mut stream);
    });
    probe(port, "HTTP_GET {\nurl { path /a }\nurl { path /b method post }\nmethod HEAD\n}").unwrap();
    assert!(requests.recv().unwrap().starts_with("HEAD /a HTTP/1.0\r\n"));
    let second = requests.recv().unwrap();
    assert!(second.starts_with("POST /b ") && second.contains("\r\nContent-Length: 0\r\n"), "{second}");
}
