//! Different ways of writing one thing give one model.

use super::*;
use crate::config::words::split;
use crate::model::config::{Auth, Method, Secret};

const TIDY: &str = "vrrp_script ok {
    script /bin/true
}
vrrp_instance A {
    state BACKUP # 备用 é
    interface lo
    virtual_router_id 7
    authentication {
        auth_type PASS
        auth_pass \"a{b\"
    }
    virtual_ipaddress {
        192.0.2.100/24 dev lo
        192.0.2.101
    }
    track_script {
        ok weight -5
    }
}
virtual_server 192.0.2.100 80 {
    lb_kind DR
    protocol TCP
    real_server 192.0.2.2 80 {
        weight 2
        HTTP_GET {
            url {
                path /
            }
            connect_timeout 3
        }
    }
}
";

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let legacy = |comment: &[u8]| TIDY.split("备用 é").map(str::as_bytes).collect::<Vec<_>>().join(comment);
    let (script, rest) = TIDY.split_at(TIDY.find("vrrp_instance").unwrap());
    let one_line = TIDY.replace("# 备用 é", "").split_whitespace().collect::<Vec<_>>().join(" ");
    let variants = [
        format!("\u{feff}{TIDY}").into_bytes(),
        TIDY.replace('\n', "\r\n").into(),
        TIDY.replace('\n', "\r").into(),
        utf16(&format!("\u{feff}{TIDY}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{TIDY}"), u16::to_be_bytes),
        utf16(TIDY, u16::to_le_bytes),
        legacy(b"\xb1\xb8\xd3\xc3\x81\x7b\x81\x5c"),
        legacy(b"\xe9").iter().map(|&byte| if byte == b' ' { 0xa0 } else { byte }).collect(),
        TIDY.replace(' ', "\u{a0}").into(),
        TIDY.replace("    ", "\t").into(),
        TIDY.replace("BACKUP", "backup").replace("PASS", "pass").replace("DR", "dr").replace("TCP", "tcp").into(),
        TIDY.replace(" {\n", "\n\n{\n").into(),
        TIDY.replace(" {\n", "{\n").replace("}\nv", "}v").into(),
        one_line.clone().into(),
        one_line.replace(" { ", "{").replace(" }", "}").replace("}}connect", "}} connect").into(),
        [rest, script].concat().into(),
    ];
    for bytes in variants {
        let loaded = load_bytes(Path::new("/etc/test.conf"), &bytes, "");
        assert!(loaded.diagnostics.is_empty(), "{}: {:#?}", bytes.escape_ascii(), loaded.diagnostics);
        assert_eq!(loaded.config, clean(TIDY), "{}", bytes.escape_ascii());
    }
}

#[test]
fn passwords_have_the_bytes_that_keepalived_sends() {
    let cases: [(&[u8], &[u8; 8]); 10] = [
        (br"ab\", b"ab\\\0\0\0\0\0"),
        (br"ab \", b"ab\\\0\0\0\0\0"),
        (br#""ab\" # "c""#, b"ab\\\0\0\0\0\0"),
        (b"\"a#b c\"", b"a#b c\0\0\0"),
        (b"k@l!ve", b"k@l\0\0\0\0\0"),
        (b"'ab'", b"'ab'\0\0\0\0"),
        (b"123456789", b"12345678"),
        (b"a${_HASH}b}", b"a#b}\0\0\0\0"),
        (b"\xe9", b"\xe9\0\0\0\0\0\0\0"),
        (b"$x", b"$x\0\0\0\0\0\0"),
    ];
    for (written, sent) in cases {
        let text = instance("authentication {\nauth_type PASS\nauth_pass @@\n}")
            .split("@@")
            .map(str::as_bytes)
            .collect::<Vec<_>>()
            .join(written);
        assert_eq!(
            load_bytes("".as_ref(), &text, "").config.instances[0].auth,
            Auth::Pass(Secret(sent.to_vec())),
            "{}",
            written.escape_ascii()
        );
    }
}

#[test]
fn the_preprocessor_expands_as_the_manual_says() {
    let cases = [
        ("@left a\n@right b\n@^right c\n@^left d", "a c"),
        ("$A=1.${B}\n$B=2\n${A}.3\n$B=4\n$A x$A\n$C ${C}", "1.2.3 1.4 x1.4 $C ${C}"),
        ("@left $P=1 # one\n@right $P=2\n$IF=@left\n$IF p $P", "p 1"),
        ("$M= \\\n a ${N} \\\n @right b \\\n c\n$N=1\n$M\n$N=\n$M", "a 1 c a c"),
        ("~SEQ(I,3) ${I}\n~SEQ(I,2,0) ${I}\n~SEQx(I,0x90,0x10,0xb0) ${I}", "1 2 3 2 1 0 90 a0 b0"),
        ("$E=2\n~LST({A,B},{1,x},{2,y}) ~SEQ(C,1,${E}) ${A}${B}${C}\n~LST(A, p, q) $A", "1x1 1x2 2y1 2y2 p q"),
        ("$A=2\n$B=3\n~SEQ(I, $A, $B) ${I}\n$A,$B.", "2 3 2,$B."),
        ("${_INSTANCE} ${_PWD} ${_RANDOM 4 4}", "left /etc 4"),
    ];
    for (text, expected) in cases {
        assert_eq!(load(text).expanded.split_whitespace().collect::<Vec<_>>().join(" "), expected, "{text}");
    }
}

#[test]
fn includes_are_sorted_relative_and_located() {
    let files = [
        ("main", "include d/*.{b,a}\ninclude none/*\n"),
        ("d/2.b", "two\ninclude ../last\n"),
        ("d/1.b", "one"),
        ("d/0.a", "four\n"),
        ("last", "\nthree\n"),
    ];
    let loaded = Folder::with("includes", &files).load("main");
    let unknown = loaded.diagnostics.iter().filter(|diagnostic| diagnostic.message.starts_with("unknown"));
    let found: Vec<_> = unknown
        .map(|diagnostic| (&*diagnostic.source, diagnostic.file.rsplit('/').next().unwrap(), diagnostic.line))
        .collect();
    assert_eq!(found, [("one", "1.b", 1), ("two", "2.b", 1), ("three", "last", 2), ("four", "0.a", 1)]);
}

#[test]
fn every_limit_ends_in_an_error_that_names_it() {
    let folder = Folder::with("limits", &[("a", "include b\n"), ("b", "include a\n")]);
    let doubling: String = (0..40).map(|n| format!("$P{n}=${{P{}}}${{P{}}}\n", n + 1, n + 1)).collect();
    let cases = [
        (folder.load("a"), "include loop"),
        (folder.load("missing"), "No such file"),
        (crate::config::load("/dev/zero".as_ref(), ""), "limit of 32 MiB"),
        (load(&"{".repeat(100_000)), "limit of 32"),
        (load(&"a {\n".repeat(100_000)), "limit of 32"),
        (load("~SEQ(A,1000) ~SEQ(B,1000) ~SEQ(C,1000) x"), "limit of 4 million"),
        (load("$A=${A}\n$A"), "limit of 64"),
        (load("$A=x${A}${A}\n@${A} y"), "limit of 64"),
        (load(&format!("{doubling}$P40=x\n$P0")), "limit of"),
        (load("~SEQ(A,1,0,5) x"), "malformed"),
        (load("virtual_server_group g { 2001:db8::/32 80 }"), "65,536"),
    ];
    for (loaded, expected) in cases {
        let errors: Vec<_> = loaded.diagnostics.iter().filter(|diagnostic| diagnostic.level == Level::Error).collect();
        assert!(errors.len() == 1 && errors[0].message.contains(expected), "{expected}: {errors:#?}");
    }
}

#[test]
fn commands_are_split_and_shell_syntax_is_noticed() {
    let quoted = split(r#"/a b\ c 'd e'f "" \x41\101\n $HOME"#);
    assert_eq!(quoted.words, ["/a", "b c", "d ef", "", "AA\n", "$HOME"]);
    assert!(!quoted.needs_shell);
    for plain in ["/a 10.0.0.4:80->10.0.0.5:80", "/a http://h/?x=1&y=2", "/a 'x | y $(z)'"] {
        assert!(!split(plain).needs_shell, "{plain}");
    }
    for shell in
        ["</dev/tcp/127.0.0.1/80", "[ -e /x ] && exit 1", "kill -0 $(pidof x)", "a >/dev/null", "a; b", "ps|grep x"]
    {
        assert!(split(shell).needs_shell, "{shell}");
    }
}

#[test]
fn a_parameter_of_several_lines_keeps_later_positions_true_wherever_it_is_used() {
    let uses = [
        "~LIST(N, $NETS) x",
        "~$NETS ) x",
        "~SEQ(I,2) ~LIST(N, $NETS) x",
        "~LST(N, a $CLOSED ) x",
        "~LST(N, a $INCLUDE ) x",
        "@left ~LIST(N, $NETS) x",
    ];
    let parameters = "$NETS= \\\n 1, \\\n 2, \\\n 3\n$CLOSED=) y \\\n z \\\n w\n$INCLUDE=) include absent \\\n z\n";
    for line in uses {
        let found = load(&format!("{parameters}{line}\nlast\n")).diagnostics;
        let last = found.last().unwrap();
        assert!(last.message.contains("'last'") && last.source == "last" && last.line == 11, "{line}: {found:#?}");
        assert!(found.iter().all(|one| !one.source.contains("\\n") && !one.message.contains("\\n")), "{found:#?}");
    }
}

#[test]
fn a_list_may_come_from_a_parameter_of_several_lines() {
    let loaded = load("$NETS= \\\n 1, \\\n 2, \\\n 3\n~LST(N, $NETS) x${N}\n");
    assert_eq!(loaded.expanded.split_whitespace().collect::<Vec<_>>(), ["x1", "x2", "x3"]);
}

#[test]
fn include_patterns_mean_what_glob_7_says() {
    let names = ["d/1.c", "d/b.c", "d/B.c", "d/.c", "d/.h.c", "d/sub.c/x.c", "d-e/2.c", "d/a[b", "d/s*r"];
    let folder = Folder::with("patterns", &names.map(|name| (name, name)));
    let not_utf_8: &std::ffi::OsStr = std::os::unix::ffi::OsStrExt::from_bytes(b"d/\xff.d");
    std::fs::write(folder.path.join(not_utf_8), "latin").unwrap();
    let cases = [
        ("d/*.c", "d/1.c d/B.c d/b.c"),
        ("d/.*", "d/.c d/.h.c"),
        ("d/?c", ""),
        ("d*/[0-9].c", "d-e/2.c d/1.c"),
        ("d/[^b1].c", "d/B.c"),
        ("\"d/[!B].c\"", "d/1.c d/b.c"),
        ("d/[[:digit:][:upper:]].c", "d/1.c d/B.c"),
        ("d/[]b].c", "d/b.c"),
        ("**/x.c", ""),
        ("d/**/x***", "d/sub.c/x.c"),
        ("d/a[b", "d/a[b"),
        ("d/*[*", "d/a[b"),
        ("d/s\\*r", "d/s*r"),
        ("d/*.d", "latin"),
        ("d/1.c/", ""),
        ("d", ""),
    ];
    for (pattern, expected) in cases {
        std::fs::write(folder.path.join("main"), format!("include {pattern}\n")).unwrap();
        let text = folder.load("main").expanded;
        let included: Vec<&str> = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
        assert_eq!(included.join(" "), expected, "{pattern}");
    }
}

#[test]
fn the_limits_are_those_of_the_manual() {
    use crate::config::limits::*;
    assert_eq!([FILE_BYTES, FILES, STEPS, BYTES], [32 << 20, 50_000, 4_000_000, 128 << 20]);
    assert_eq!([ALL_GROUP_ADDRESSES, POOL_ENTRIES, ALTERNATIVES], [1_000_000, 4_000_000, 1000]);
    let fails = |text: String| load(&text).has_errors();
    let conditions = |count| fails("@left ".repeat(count) + "x");
    let blocks = |count| fails("a {".repeat(count) + &"}".repeat(count));
    let group = |last| fails(format!("virtual_server_group g {{ 10.0.0.0-{last} 80 }}"));
    assert_eq!([conditions(64), blocks(32), group("10.0.255.255")], [false; 3]);
    assert_eq!([conditions(65), blocks(33), group("10.1.0.0")], [true; 3]);
    assert_eq!(load(&(instance("") + "~SEQ(N,1100) x")).diagnostics.len(), 1000);
}

#[test]
fn a_command_is_read_twice_as_in_keepalived() {
    let command =
        |written: &str| load(&instance(&format!("notify {written}"))).config.instances[0].hooks.any.clone().unwrap();
    let cases: [(&str, &[&str]); 6] = [
        (r#""/a b\ c d\\ e \\\"f\\\" \'g h\'""#, &["/a", "b", "c", "d e", "\"f\"", "g h"]),
        (r#""/a ' s\\x20f\x69le ' \x4 \cA""#, &["/a", r" s\x20file ", "\x04", "\x01"]),
        (r#"/a"b c"d"#, &["/ab", "cd"]),
        (r"/a\ b", &["/a", "b"]),
        (r#""/bin/sh -c \"n=$(echo 1); [ $n -gt 0 ]\"""#, &["/bin/sh", "-c", "n=$(echo 1); [ $n -gt 0 ]"]),
        (r#""/bin/sh -ec \"echo $1\" >/dev/null""#, &["/bin/sh", "-ec", "echo $1", ">/dev/null"]),
    ];
    for (written, words) in cases {
        assert_eq!(command(written).words, words);
        assert_eq!(command(written).shell, None);
    }
    assert_eq!(command(r#""[ \"$(cat /a\ b)\" = 1 ]""#).shell.unwrap(), r#"[ "$(cat /a\ b)" = 1 ]"#);
}

#[test]
fn a_regex_loses_one_level_of_quoting() {
    let cases = [
        (r#""a\\d""#, r"a\d"),
        (r"a\d\.", r"a\d\."),
        (r#""\"a\" \x41\t""#, "\"a\" A\t"),
        ("'a b'", "a b"),
        ("it's", "it's"),
    ];
    for (written, meant) in cases {
        let config = clean(&service(&format!(
            "real_server 192.0.2.3 80 {{ HTTP_GET {{ url {{\npath /\nregex {written}\n}} }} }}"
        )));
        let Method::Http(http) = &config.servers[0].servers[1].checks[0].method else { panic!() };
        assert_eq!(http.urls[0].pattern.as_ref().unwrap().regex.text(), meant);
    }
}

#[test]
fn the_environment_is_text_and_an_unset_variable_is_a_warning() {
    let loaded = load(&(instance("") + "global_defs {\nrouter_id ${_ENV CARGO_PKG_NAME}${_ENV NO_SUCH_VARIABLE}\n}"));
    assert_eq!(loaded.config.global.router_id, "keepalived-rs");
    assert!(matches!(&loaded.diagnostics[..], [one] if one.line == 8 && one.message.contains("NO_SUCH_VARIABLE")));
}

#[test]
fn each_include_check_refuses_only_its_own_kind() {
    let folder = Folder::with("strictness", &[("there", "# here\n")]);
    std::os::unix::fs::symlink("nowhere", folder.path.join("broken")).unwrap();
    let refusals = |check: &str, keyword: &str| {
        let verdict = |pattern: &str| {
            std::fs::write(folder.path.join("main"), format!("{check}\n{keyword} {pattern}\n")).unwrap();
            if folder.load("main").has_errors() { 'X' } else { '.' }
        };
        String::from_iter(["there", "broken", "absent", "absent*", "{there,absent}"].map(verdict))
    };
    let checks = [
        ("", ".XXXX"),
        ("readable", ".X..."),
        ("match", ".XX.."),
        ("wildcard_match", ".X.X."),
        ("brace_match", ".X..X"),
        ("+match -match", "....."),
        ("\ninclude_check -match brace_match", ".X.X."),
    ];
    for (options, expected) in checks {
        assert_eq!(refusals(&format!("include_check {options}"), "include"), expected, "{options}");
    }
    for (keyword, expected) in [
        ("include", "....."),
        ("includer", ".X..."),
        ("includem", ".XX.."),
        ("includew", ".XXX."),
        ("includeb", ".X..X"),
    ] {
        assert_eq!(refusals("", keyword), expected, "{keyword}");
    }
}
