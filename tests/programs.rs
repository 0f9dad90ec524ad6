//! The programs' command lines, and genhash against servers on loopback. These need no privileges.

#[cfg(feature = "tls")]
#[path = "lab/certificates.rs"]
mod certificates;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

const KEEPALIVED: &str = env!("CARGO_BIN_EXE_keepalived");
const GENHASH: &str = env!("CARGO_BIN_EXE_genhash");
const CTL: &str = env!("CARGO_BIN_EXE_keepalivedctl");

/// The status, standard output and standard error.
fn run(program: &str, arguments: &str) -> (i32, String, String) {
    let output = Command::new(program)
        .args(arguments.split_whitespace())
        .current_dir(env!("CARGO_TARGET_TMPDIR"))
        .output()
        .unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

fn file(name: &str, content: impl AsRef<[u8]>) {
    std::fs::write(PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name), content).unwrap();
}

fn server(serve: impl Fn(TcpStream) + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || listener.incoming().flatten().for_each(serve));
    port
}

/// The page is the request line and the Host header, and the path may ask for a 404.
fn echo(stream: impl Read + Write) {
    let mut stream = BufReader::new(stream);
    let head: Vec<String> = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let page = head
        .into_iter()
        .filter(|line| line.starts_with("GET") || line.starts_with("Host"))
        .collect::<Vec<_>>()
        .join("|");
    let status = if page.contains("/missing") { 404 } else { 200 };
    _ = write!(
        stream.get_mut(),
        "HTTP/1.1 {status} x\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n{page}\r\n0\r\n\r\n",
        page.len()
    );
}

fn digest_of(page: &str) -> (i32, String, String) {
    (0, format!("{:x}\n", md5::compute(page)), String::new())
}

#[test]
fn genhash_prints_the_digest_alone_or_the_cause() {
    let port = server(echo);
    assert_eq!(run(GENHASH, &format!("-s 127.0.0.1 -p {port} -u /a -V www")), digest_of("GET /a HTTP/1.0|Host: www"));
    assert_eq!(
        run(KEEPALIVED, &format!("--genhash --server=127.0.0.1 --port {port} --use-virtualhost www -P 1.1")),
        digest_of("GET / HTTP/1.1|Host: www")
    );
    let silent = server(std::mem::forget);
    for (arguments, cause) in
        [(format!("-p {port} -u /missing"), "status 404"), (format!("-p {silent} -t 0.5"), "timeout while waiting")]
    {
        let (status, out, errors) = run(GENHASH, &format!("-s 127.0.0.1 {arguments}"));
        assert!(status == 1 && out.is_empty() && errors.contains(cause), "{errors}");
    }
}

#[cfg(feature = "tls")]
#[test]
fn genhash_presents_an_encrypted_client_key() {
    let client = certificates::Identity::new("client");
    let acceptor = certificates::Identity::as_issuer("server", i32::MAX.into()).acceptor(Some(&client));
    let port = server(move |stream| acceptor.accept(stream).into_iter().for_each(echo));
    file("key.pem", client.encrypted_key_pem("hunter2"));
    file("cert.pem", client.certificate_pem());
    let genhash = |extra: &str| run(GENHASH, &format!("-S -s 127.0.0.1 -p {port} -V www {extra}"));
    assert_eq!(genhash("-K key.pem -P hunter2 -C cert.pem"), digest_of("GET / HTTP/1.0|Host: www"));
    let (status, _, errors) = genhash("-K key.pem -P hunter3 -C cert.pem");
    assert!(status == 1 && errors.contains("the password is wrong") && !errors.contains("hunter"), "{errors}");
    assert_eq!(genhash("").0, 1);
}

#[test]
fn the_config_test_has_a_status_for_each_level_and_json_even_with_errors() {
    let text = |vrid: u32, extra: &str| {
        format!(
            "vrrp_instance A {{\ninterface absent0\nvirtual_router_id {vrid}\nvirtual_ipaddress {{ 192.0.2.1/24 }}\n{extra}\n}}\n"
        )
    };
    for (text, status, level) in
        [(text(7, ""), 0, "note"), (text(7, "typo"), 5, "warning"), (text(999, ""), 2, "error")]
    {
        file("levels.conf", text + "virtual_server fwmark 1 { real_server 192.0.2.2 80 }");
        let plain = run(KEEPALIVED, "-t -f levels.conf");
        assert!(plain.0 == status && plain.1.is_empty() && plain.2.contains(&format!(": {level}: ")), "{plain:?}");
        let (json_status, out, _) = run(KEEPALIVED, "--config-test --json --use-file=levels.conf");
        let json: serde_json::Value = serde_json::from_str(&out).unwrap();
        let last = json["diagnostics"].as_array().unwrap().last().unwrap();
        assert_eq!((json_status, &last["level"], &last["file"]), (status, &level.into(), &"levels.conf".into()));
        assert_eq!(json["services"][0]["real_servers"][0]["address"], "192.0.2.2");
        assert_eq!(json["instances"][0]["addresses"][0] == "192.0.2.1/24", status != 2);
    }
}

#[test]
fn help_version_and_mistakes_are_answered_properly() {
    for program in [KEEPALIVED, GENHASH, CTL] {
        assert!(run(program, "-h").1.starts_with("usage: ") && run(program, "--version").1.contains("keepalived-rs "));
        assert!(matches!(run(program, "--nonsense"), (2, _, errors) if errors.contains("--nonsense")));
    }
    assert_eq!(run(KEEPALIVED, "--signum=RELOAD").1, "1\n");
    for (arguments, words) in [
        ("stats", "choose from status, events"),
        ("yield", "or --all"),
        ("status --wait", "does not take --wait"),
        ("drain", "needs a server"),
    ] {
        assert!(matches!(run(CTL, arguments), (2, _, errors) if errors.contains(words)), "{arguments}");
    }
}

/// Runs keepalivedctl against a stand-in for the daemon, which sends `reply` and closes.
fn run_ctl(command: &str, reply: &'static str) -> (i32, String, String) {
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    let name = format!("ctl-{}-{}.sock", std::process::id(), RUNS.fetch_add(1, Ordering::Relaxed));
    // A socket's path must be short, and the build directory's need not be.
    let socket = std::env::temp_dir().join(name);
    let listener = UnixListener::bind(&socket).unwrap();
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).read_line(&mut String::new()).unwrap();
        stream.write_all(reply.as_bytes()).unwrap();
    });
    let outcome = run(CTL, &format!("--socket {} {command}", socket.display()));
    std::fs::remove_file(socket).unwrap();
    outcome
}

#[test]
fn keepalivedctl_succeeds_only_on_an_explicit_answer() {
    for command in ["status", "status --json", "metrics", "events", "drain 192.0.2.1", "check 192.0.2.1", "reload"] {
        for (reply, words) in [
            ("", "without an answer"),
            ("{\"lines\":[", "cut short"),
            ("{}\n", "not understood"),
            ("[\"a\"]\n", "not understood"),
            ("{\"checks\":[],\"error\":null,\"instances\":[],\"lines\":[],\"servers\":[]}\n", "the daemon"),
            ("{\"error\":\"the daemon is busy\"}\n", "keepalivedctl: the daemon is busy\n"),
        ] {
            let (status, output, errors) = run_ctl(command, reply);
            assert!(status == 1 && output.is_empty() && errors.contains(words), "{command}, {reply}: {errors}");
        }
    }
}

#[test]
fn keepalivedctl_prints_a_refusal_s_lines_and_a_newer_daemon_s_fields() {
    let refusal = "{\"checks\":[],\"error\":\"no\",\"instances\":[],\"lines\":[\"why\"],\"servers\":[]}\n";
    assert_eq!(run_ctl("reload", refusal), (1, "why\n".into(), "keepalivedctl: no\n".into()));
    let status = "{\"instances\":[],\"new\":7,\"pid\":1,\"services\":[],\"version\":\"9\"}\n";
    assert!(matches!(run_ctl("status --json", status), (0, output, _) if output.contains("\"new\": 7,\n")));
    let event = "{\"new\":7,\"subject\":\"daemon\",\"text\":\"running\",\"time\":1}\n";
    assert_eq!(run_ctl("events --json", event), (0, event.into(), String::new()));
}

#[test]
fn every_long_option_is_in_its_manual_page() {
    let pages = [
        (KEEPALIVED, include_str!("../man/keepalived.8")),
        (GENHASH, include_str!("../man/genhash.1")),
        (CTL, include_str!("../man/keepalivedctl.8")),
    ];
    for (program, page) in pages {
        let (_, usage, _) = run(program, "--help");
        let options: Vec<&str> =
            usage.split([' ', '[', ']', '\n']).filter_map(|word| word.strip_prefix("--")).collect();
        assert!(!options.is_empty(), "{usage}");
        for option in options {
            let marked = format!("Fl -{option}");
            let mut rests = page.split(&marked).skip(1);
            assert!(rests.any(|rest| rest.starts_with([' ', '\n'])), "--{option} is not documented");
        }
    }
}
