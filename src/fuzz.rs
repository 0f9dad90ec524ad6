//! Feeds arbitrary bytes to each parser. The fuzz targets and the property tests both call these.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use crate::check::response::Response;
use crate::config::Loaded;
use crate::config::machine::{Answer, Machine, Service, Unknown};
use crate::model::config::{Config, Instance, RunAs, Sources};
use crate::model::tree::from_json;
use crate::sys::files::Exposed;
use crate::sys::netlink::replies;
use crate::sys::raw::Datagram;
use crate::vrrp::packet::Envelope;

/// Cuts the input of [`config`] into files.
const FILE_SEPARATOR: &[u8] = b"\n%%\n";
/// The names of those files, in turn. The first is the main one.
const FILE_NAMES: [&str; 6] = [
    "/conf/main.conf",
    "/conf/a.conf",
    "/conf/d/b.conf",
    "/conf/d/c.conf",
    "/conf/d/.hidden.conf",
    "/etc/iproute2/rt_tables",
];

/// A machine that exists only in memory. Its answers depend on the name asked about, so that the
/// input can reach each of them.
struct MemoryMachine<'a> {
    files: Vec<(&'static Path, &'a [u8])>,
}

impl<'a> MemoryMachine<'a> {
    fn cut_from(mut bytes: &'a [u8]) -> MemoryMachine<'a> {
        let mut files = Vec::new();
        for name in FILE_NAMES.map(Path::new) {
            let Some(end) = bytes.windows(FILE_SEPARATOR.len()).position(|window| window == FILE_SEPARATOR) else {
                files.push((name, bytes));
                break;
            };
            files.push((name, &bytes[..end]));
            bytes = &bytes[end + FILE_SEPARATOR.len()..];
        }
        MemoryMachine { files }
    }

    fn load(&self) -> Loaded {
        crate::config::load_on(self, FILE_NAMES[0].as_ref(), "id")
    }

    fn content(&self, path: &Path) -> Option<&'a [u8]> {
        self.files.iter().find(|(name, _)| *name == path).map(|(_, content)| *content)
    }

    fn has(name: &str, service: Service) -> Answer<bool> {
        if name.contains("slow") { Err(Unknown::Silent(service)) } else { Ok(!name.contains("absent")) }
    }
}

impl Machine for MemoryMachine<'_> {
    fn variable(&self, name: &str) -> Option<OsString> {
        name.starts_with(char::is_uppercase).then(|| "a#$b\n}".into())
    }

    fn host_name(&self) -> String {
        "host".into()
    }

    fn has_interface(&self, name: &str) -> Answer<bool> {
        Self::has(name, Service::Links)
    }

    fn account_fault(&self, who: &RunAs) -> Answer<Option<String>> {
        let exists = Self::has(&who.user, Service::Names)?;
        Ok((!exists).then(|| format!("there is no user '{}'", who.user)))
    }

    fn has_file(&self, path: &Path) -> Answer<bool> {
        Ok(self.content(path).is_some())
    }

    fn has_program(&self, program: &str) -> Answer<bool> {
        Self::has(program, Service::FileSystem)
    }

    fn exposure(&self, program: &str, _: &[String]) -> Answer<Option<Exposed>> {
        Ok(program.starts_with("/tmp").then(|| Exposed { path: program.into() }))
    }

    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        match self.content(path).ok_or(io::ErrorKind::NotFound)? {
            b"unreadable" => Err(io::ErrorKind::PermissionDenied.into()),
            content => Ok(content[..content.len().min(limit as usize)].to_vec()),
        }
    }

    fn list(&self, folder: &Path) -> Vec<OsString> {
        let below = self.files.iter().filter_map(|(name, _)| name.strip_prefix(folder).ok()?.iter().next());
        let mut names: Vec<OsString> = below.map(Into::into).collect();
        names.dedup();
        names
    }

    fn is_includable(&self, path: &Path) -> bool {
        self.content(path).is_some()
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.components().collect()
    }

    fn folder_of(&self, file: &Path) -> PathBuf {
        file.parent().unwrap_or(file).to_owned()
    }
}

/// Any files load, their diagnostics are fit to print, and the result comes back from JSON as it
/// was, since recovery from a crash relies on that.
pub fn config(bytes: &[u8]) {
    let machine = MemoryMachine::cut_from(bytes);
    let loaded = machine.load();
    for found in &loaded.diagnostics {
        assert!(!found.message.contains(char::is_control) && !found.source.contains(char::is_control), "{found:?}");
        let file = machine.content(found.file.as_ref()).expect("a diagnostic names a file that was read");
        let line_ends = file.iter().filter(|byte| b"\r\n".contains(byte)).count();
        assert!(found.line as usize <= line_ends + 1, "{found:?}");
    }
    assert!(crate::config::json::loaded(&loaded).is_object());
    let stored = (loaded.config, loaded.sources);
    let json = serde_json::to_string(&stored).expect("any configuration can be stored");
    assert_eq!(from_json::<(Config, Sources)>(json.as_bytes()).expect("what is stored can be read"), stored);
}

pub fn vrrp(bytes: &[u8]) {
    static INSTANCES: LazyLock<Vec<Arc<Instance>>> = LazyLock::new(|| {
        let variants = [
            "",
            "version 3",
            "authentication { auth_type PASS auth_pass x }",
            "authentication { auth_type AH auth_pass x }",
            "unicast_peer { 192.0.2.2 min_ttl 9 }",
            "native_ipv6",
            "native_ipv6\nauth_hmac {\nkey 1 0123456789abcdef0123456789abcdef\nanti_replay monotonic\n}",
        ];
        let block =
            |(vrid, extra)| format!("vrrp_instance I{vrid} {{\ninterface lo\nvirtual_router_id {vrid}\n{extra}\n}}\n");
        crate::config::load_bytes("".as_ref(), (1..).zip(variants).map(block).collect::<String>().as_bytes(), "")
            .config
            .instances
    });
    let v6 =
        Datagram::V6 { source: 1.into(), destination: (0xff02 << 112 | 0x12).into(), hop_limit: 255, payload: bytes };
    for envelope in [Datagram::V4(bytes), v6].iter().filter_map(Envelope::open) {
        for spec in INSTANCES.iter() {
            let heard =
                crate::vrrp::screen::screen(spec, &envelope, spec.family.unspecified(), None, &mut Default::default());
            assert!(heard.is_err() || heard.is_ok_and(|(heard, _)| !heard.interval.is_zero()));
            if let (Some(hmac), Ok(advert)) = (&spec.hmac, envelope.advert()) {
                let mut signatures = crate::vrrp::trailer::Signatures::default();
                assert!(
                    signatures
                        .verify(hmac, envelope.source, advert.message, advert.trailer, Default::default())
                        .is_err()
                );
            }
        }
    }
}

/// However the stream is cut into reads, the result must be the same.
pub fn http(bytes: &[u8]) {
    let Some((&step, stream)) = bytes.split_first() else { return };
    let read = |step: usize| {
        let mut response = Response::default();
        let mut body = Vec::new();
        let outcome =
            stream.chunks(step).try_for_each(|chunk| response.feed(chunk, &mut |part| body.extend_from_slice(part)));
        outcome.and_then(|()| response.end()).map(|()| (response.status, body)).ok()
    };
    assert_eq!(read(usize::from(step) + 1), read(stream.len() + 1));
}

pub fn dns(bytes: &[u8]) {
    let id = bytes.first_chunk().map_or(0, |&id| u16::from_be_bytes(id));
    assert!(crate::check::dns::judge_reply(id.wrapping_add(1), bytes).is_none());
    assert!(bytes.len() >= 12 || crate::check::dns::judge_reply(id, bytes).is_none());
    _ = crate::check::dns::judge_reply(id, bytes);
}

/// Each packet goes to one session, after a pause that its last byte gives.
#[cfg(feature = "bfd")]
pub fn bfd(bytes: &[u8]) {
    use crate::bfd::machine::Machine;
    use crate::bfd::packet::{LENGTH, Packet};
    static CONFIG: LazyLock<Config> = LazyLock::new(|| {
        crate::config::load_bytes("".as_ref(), b"bfd_instance b { neighbor_ip 192.0.2.2 }", "").config
    });
    let crate::model::config::Subject::Bfd(spec) = &CONFIG.trackers[0].subject else { unreachable!() };
    let mut now = crate::sys::clock::Moment(0);
    let mut machine = Machine::new(spec.clone(), 1, now);
    for chunk in bytes.chunks(LENGTH) {
        let Ok(packet) = Packet::parse(chunk) else { continue };
        assert_eq!(Packet::parse(&packet.to_bytes()), Ok(packet));
        _ = machine.on_packet(packet, now);
        now = now + std::time::Duration::from_millis(chunk[LENGTH - 1].into());
        machine.on_timer(now);
        assert!(machine.deadline() > now);
    }
}

/// Each byte string is what a master agent sends, and its queries are answered from a small configuration.
#[cfg(feature = "snmp")]
pub fn agentx(bytes: &[u8]) {
    use crate::model::snmp::Facts;
    use crate::snmp::pdu;
    use crate::snmp::session::Session;
    use crate::snmp::view::View;
    static VIEW: LazyLock<View> = LazyLock::new(|| {
        let text = b"global_defs { enable_snmp_vrrp enable_snmp_checker enable_snmp_rfc notification_email a@b }\nstatic_ipaddress 192.0.2.1";
        let config = crate::config::load_bytes("".as_ref(), text, "").config.into();
        let dump = crate::model::dump::Facts { config, ..Default::default() };
        View::new(Facts {
            dump,
            status: Default::default(),
            takeovers: Vec::new(),
            links: Default::default(),
            master_started: 0,
        })
    });
    let now = crate::sys::clock::Moment(0);
    let mut session = Session::open(vec![vec![1], vec![2]], now);
    // Few random strings have a valid header, so the bytes also go behind one of each kind.
    let payload = &bytes[..bytes.len() / 4 * 4];
    for kind in 0..=pdu::RESPONSE {
        _ = session.receive(
            &pdu::Writer::default().bytes(payload).packet(kind, pdu::Ids { packet: 1, ..Default::default() }),
            now,
        );
    }
    _ = Session::open(Vec::new(), now).receive(bytes, now);
    while let Some((ids, query)) = session.queries.pop_front() {
        session.answer(ids, Some(VIEW.answer(query)));
    }
    for packet in &session.output {
        assert!(matches!(pdu::parse(packet), Ok(Some(_)) | Err(pdu::Malformed::Length)));
    }
}

pub fn netlink(bytes: &[u8]) {
    let mut links = crate::plan::LinkCache::default();
    let framed = replies(bytes).map(|reply| (reply.kind, reply.body));
    for (kind, body) in framed.chain([(libc::RTM_NEWLINK, bytes), (libc::RTM_NEWADDR, bytes)]) {
        if let Some(change) = crate::sys::monitor::Change::parse(kind, 0, body) {
            links.apply(change, &mut Default::default());
        }
        _ = (crate::sys::ipvs::parse_service(body), crate::sys::ipvs::parse_destination(body));
        _ = (
            crate::sys::conntrack::Flow::parse(body),
            crate::sys::nft::parse_rule(body),
            crate::sys::nft::parse_elements(body),
        );
    }
    assert!(links.addresses().all(|cached| cached.address.prefix.length <= cached.address.prefix.family().bits()));
}

#[cfg(test)]
mod properties {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    fn words() -> impl Strategy<Value = String> {
        let mut vocabulary = crate::config::keywords();
        let others = [
            "{",
            "}",
            "\n",
            "\"",
            "'",
            "#",
            "$X=",
            "$X",
            "~SEQ(X,2)",
            "@id",
            "0",
            "1",
            "255",
            "-1",
            "192.0.2.1",
            "2001:db8::1/64",
            "lo",
            "\\",
            "é",
        ];
        vocabulary.extend(others.iter().cycle().take(400).map(|word| word.to_string()));
        let opening = select(vec![
            "",
            "global_defs {",
            "vrrp_instance A { interface lo virtual_router_id 1 ",
            "virtual_server 192.0.2.1 80 { real_server 192.0.2.2 80 {",
        ]);
        (opening, prop::collection::vec(select(vocabulary), 0..30)).prop_map(|(opening, words)| {
            format!("{opening}{}\n{}", words.join(" "), "}".repeat(opening.matches('{').count()))
        })
    }

    /// Several files of lines that use one another's parameters, and include one another.
    fn preprocessor_files() -> impl Strategy<Value = String> {
        let opening = select(vec![
            "",
            "",
            "",
            "@id ",
            "@^id ",
            "@$A ",
            "~SEQ(N,2) ",
            "~LST(A, $B ) ",
            "~LIST(N, $A) ",
            "~LST({A,N},{1,2}) ",
        ]);
        let statement = select(vec![
            "$A= \\\n 1, \\\n 2, \\\n 3",
            "$B= \\\n include a.conf \\\n router_id ${N} )",
            "$A=id",
            "$B=${A}, ${_PWD}",
            "$A",
            "${B} ${_RANDOM 1 2}",
            "include a.conf",
            "include d/*.conf",
            "includea {a,d/[bc]}.conf",
            "include c.conf",
            "include $A",
            "include_check",
            "global_defs {",
            "}",
            "static_routes { 192.0.2.${N} dev lo table \\\n mine }",
            "vrrp_instance I${N} { interface lo virtual_router_id 1 notify hook }",
        ]);
        let line = (opening, statement).prop_map(|(opening, statement)| format!("{opening}{statement}\n"));
        let file = prop::collection::vec(line, 0..6).prop_map(|lines| lines.concat());
        prop::collection::vec(file, 1..5).prop_map(|files| files.join("\n%%\n"))
    }

    #[test]
    fn the_seeds_are_sound_and_reach_the_files_in_memory() {
        let seeds = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fuzz/seeds/config")).unwrap();
        let mut most_files = 0;
        for seed in seeds {
            let bytes = std::fs::read(seed.unwrap().path()).unwrap();
            super::config(&bytes);
            let loaded = super::MemoryMachine::cut_from(&bytes).load();
            assert!(!loaded.has_errors() && !loaded.config.is_empty(), "{:#?}", loaded.diagnostics);
            most_files = most_files.max(loaded.sources.read.len());
        }
        assert_eq!(most_files, 4);
    }

    fn responses() -> impl Strategy<Value = String> {
        let pieces = vec![
            "HTTP/1.1 200 OK\r\n",
            "HTTP/1.0 100 x\r\n",
            "Content-Length: 3\r\n",
            "Transfer-Encoding: chunked\r\n",
            "\r\n",
            "\r\n",
            "3\r\nabc\r\n",
            "0\r\n",
            "ffffffffffffffff\r\n",
            "x",
        ];
        prop::collection::vec(select(pieces), 0..9).prop_map(|pieces| format!("HTTP/1.1 200 OK\r\n{}", pieces.concat()))
    }

    fn cases() -> u32 {
        std::env::var("PROPTEST_CASES").map_or(2000, |text| text.parse().unwrap())
    }

    proptest! {
            #![proptest_config(ProptestConfig { cases: cases(), rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

            #[test]
            fn any_bytes_are_safe_in_every_parser(bytes in prop::collection::vec(prop_oneof![any::<u8>(), 0..24u8], 0..120)) {
                for parser in [super::config, super::vrrp, super::http, super::dns, super::netlink] {
                    parser(&bytes);
                }
                #[cfg(feature = "bfd")]
                super::bfd(&bytes);
    #[cfg(feature = "snmp")]
    super::agentx(&bytes);
            }

            #[test]
            fn any_run_of_keywords_loads_and_can_be_stored(text in words()) {
                super::config(text.as_bytes());
            }

            #[test]
            fn any_mix_of_parameters_repetitions_and_includes_loads_and_can_be_stored(text in preprocessor_files()) {
                super::config(text.as_bytes());
            }

            #[test]
            fn a_response_reads_the_same_however_it_is_cut(step in 0..20u8, text in responses()) {
                super::http(&[&[step], text.as_bytes()].concat());
            }
        }
}
