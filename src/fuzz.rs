//! Feeds arbitrary bytes to each parser. The fuzz targets and the property tests both call these.

use std::sync::{Arc, LazyLock};

use crate::check::response::Response;
use crate::model::config::Instance;
use crate::sys::netlink::replies;
use crate::sys::raw::Datagram;
use crate::vrrp::packet::Envelope;

/// The expanded text must give the same model again, since recovery from a crash relies on that.
pub fn config(bytes: &[u8]) {
    // An include would read this machine's files.
    let mut letters = bytes.iter().filter(|byte| byte.is_ascii_lowercase());
    if b"includ".iter().all(|wanted| letters.any(|letter| letter == wanted)) && bytes.contains(&b'$')
        || crate::config::decoded(bytes).contains("include")
    {
        return;
    }
    let path = "/nonexistent/keepalived.conf".as_ref();
    let loaded = crate::config::load_bytes(path, bytes, "id");
    let json = crate::config::json::loaded(&loaded);
    assert!(loaded.diagnostics.iter().all(|diagnostic| !diagnostic.message.contains(char::is_control)), "{json}");
    if !loaded.has_errors() {
        assert_eq!(crate::config::load_expanded(path, &loaded.expanded).config, loaded.config);
    }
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
        }
    }
}

/// However the stream is cut into reads, the result must be the same.
pub fn http(bytes: &[u8]) {
    let Some((&step, stream)) = bytes.split_first() else { return };
    let read = |step: usize| {
        let (mut response, mut body) = (Response::default(), Vec::new());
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

pub fn netlink(bytes: &[u8]) {
    let (mut picture, mut changes) = (crate::daemon::network::Picture::default(), Default::default());
    for (kind, body) in replies(bytes)
        .map(|reply| (reply.kind, reply.body))
        .chain([(libc::RTM_NEWLINK, bytes), (libc::RTM_NEWADDR, bytes)])
    {
        picture.take_event(kind, 0, body, &mut changes);
        _ = (crate::sys::ipvs::parse_service(body), crate::sys::ipvs::parse_destination(body));
        _ = (crate::sys::conntrack::Flow::parse(body), crate::sys::nft::parse_rule(body));
    }
    assert!(picture.addresses().all(|entry| entry.0.prefix.length <= entry.0.prefix.family().bits()));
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

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_bytes_are_safe_in_every_parser(bytes in prop::collection::vec(prop_oneof![any::<u8>(), 0..24u8], 0..120)) {
            [super::config, super::vrrp, super::http, super::dns, super::netlink].iter().for_each(|parser| parser(&bytes));
        }

        #[test]
        fn any_run_of_keywords_loads_the_same_after_expansion(text in words()) {
            super::config(text.as_bytes());
        }

        #[test]
        fn a_response_reads_the_same_however_it_is_cut(step in 0..20u8, text in responses()) {
            super::http(&[&[step], text.as_bytes()].concat());
        }
    }
}
