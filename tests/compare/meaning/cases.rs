//! Makes configurations from `keywords.txt` and `combinations.txt`, which describe their own formats.

use std::collections::BTreeSet;
use std::fmt;

use super::run::Half;

const KEYWORDS: &str = include_str!("keywords.txt");
const COMBINATIONS: &str = include_str!("combinations.txt");
/// Stands for a number that no other case in the file has. It is part of every name.
pub const ID: &str = "<id>";
/// The first line of a file whose static entries are compared in the kernel.
pub const STATIC_MARK: &str = "# static entries\n";

const CHECKS: [(&str, &str); 9] = [
    ("TCP_CHECK", ""),
    ("HTTP_GET", "url {\npath /\n<url>\n}"),
    ("SSL_GET", "url {\npath /\n}"),
    ("SMTP_CHECK", ""),
    ("DNS_CHECK", ""),
    ("UDP_CHECK", ""),
    ("PING_CHECK", ""),
    ("MISC_CHECK", "misc_path /usr/bin/true"),
    ("FILE_CHECK", "track_file f<id>"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Each keyword once at each level, and the combinations that can share a file.
    Quick,
    Full,
}

/// Statements, each with the level at which it stands.
#[derive(Clone)]
pub struct Case {
    half: Half,
    statements: Vec<(&'static str, String)>,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.statements.len() > 3 {
            return f.write_str("global: every keyword at once");
        }
        let parts: Vec<String> = self.statements.iter().map(|(level, text)| format!("{level}: {text}")).collect();
        f.write_str(&parts.join(" + "))
    }
}

pub fn id(number: u8) -> String {
    (47_000 + u32::from(number)).to_string()
}

/// The lines of `text` that stand under the heading of `half`.
fn lines(text: &'static str, half: Half) -> impl Iterator<Item = &'static str> {
    let section = text.split("\n== ").find_map(|section| section.strip_prefix(half.name())).unwrap();
    section.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

pub fn generate(half: Half, depth: Depth) -> Vec<Case> {
    let mut cases = vec![Case { half, statements: vec![("all", "nothing".into())] }];
    let mut globals = Case { half, statements: Vec::new() };
    for row in lines(KEYWORDS, half).map(Row::parse) {
        let mut variants = row.variants(depth);
        if depth == Depth::Quick {
            globals.statements.extend(variants.extract_if(.., |variant| variant[0].0 == "global").flatten());
        }
        cases.extend(variants.into_iter().map(|statements| Case { half, statements }));
    }
    for line in lines(COMBINATIONS, half) {
        let statement = |part: &'static str| part.split_once(": ").map(|(level, text)| (level, text.to_owned()));
        let statements = line.split(" + ").map(|part| statement(part).expect(line)).collect();
        cases.push(Case { half, statements });
    }
    if depth == Depth::Quick {
        cases.retain(|case| !case.needs_a_file());
        cases.extend(Some(globals).filter(|case| !case.statements.is_empty()));
    }
    cases
}

struct Row {
    /// Outermost first.
    levels: Vec<&'static str>,
    keyword: &'static str,
    values: Vec<&'static str>,
}

impl Row {
    fn parse(line: &'static str) -> Row {
        let (levels, rest) = line.split_once(": ").expect(line);
        let (keyword, values) = rest.split_once(' ').unwrap_or((rest, "bare"));
        let values = values.split(" | ").map(|value| if value == "bare" { "" } else { value }).collect();
        Row { levels: levels.split(' ').collect(), keyword, values }
    }

    fn statement(&self, level: &'static str, value: &str) -> (&'static str, String) {
        let (level, prefix) = if level == "vrrp_" { ("global", "vrrp_") } else { (level, "") };
        (level, format!("{prefix}{} {value}", self.keyword).trim_end().to_owned())
    }

    /// Every value at every level; a repeat; and two values at each pair of levels, in both orders.
    fn variants(&self, depth: Depth) -> Vec<Vec<(&'static str, String)>> {
        let mut variants = Vec::new();
        let values = if depth == Depth::Quick { &self.values[..1] } else { &self.values };
        for (place, &level) in self.levels.iter().enumerate() {
            variants.extend(values.iter().map(|value| vec![self.statement(level, value)]));
            let [first, second, ..] = *values else { continue };
            variants.push(vec![self.statement(level, first), self.statement(level, second)]);
            for &inner in &self.levels[place + 1..] {
                if !(is_check(level) && is_check(inner)) {
                    variants.push(vec![self.statement(level, first), self.statement(inner, second)]);
                    variants.push(vec![self.statement(inner, first), self.statement(level, second)]);
                }
            }
        }
        variants
    }
}

fn is_check(level: &str) -> bool {
    level == "checks" || CHECKS.iter().any(|(kind, _)| *kind == level)
}

impl Case {
    /// Whether it could disturb other cases in the same file.
    pub fn needs_a_file(&self) -> bool {
        self.statements.iter().any(|(level, text)| {
            ["global", "top"].contains(level) || level.starts_with("static_") || text.contains("virtual_router_id")
        })
    }

    fn has(&self, level: &str) -> bool {
        self.statements.iter().any(|statement| statement.0 == level)
    }

    fn mentions(&self, word: &str) -> bool {
        self.statements.iter().any(|(_, text)| text.contains(word))
    }

    /// A level's own statements, after those lines of `usual` whose keywords they neither give nor take away.
    fn body(&self, level: &str, usual: &[&str]) -> String {
        let own: Vec<&str> =
            self.statements.iter().filter(|own| own.0 == level).flat_map(|own| own.1.split(" ; ")).collect();
        let keyword = |line: &str| line.trim_start_matches("without ").split(' ').next().unwrap().to_owned();
        let usual = usual.iter().filter(|line| own.iter().all(|own| keyword(own) != keyword(line)));
        usual.chain(own.iter().filter(|line| !line.starts_with("without "))).map(|line| format!("{line}\n")).collect()
    }

    /// A block, if the case has statements for it or uses its name.
    fn optional(&self, level: &str, head: &str, usual: &[&str]) -> String {
        let name = head.split_once(' ').map(|(_, name)| format!(" {name}"));
        let is_needed = self.has(level) || name.is_some_and(|name| self.mentions(&name));
        if is_needed { format!("{head} {{\n{}}}\n", self.body(level, usual)) } else { String::new() }
    }

    /// An outer level's statements follow the inner block if the case gives them later.
    fn around(&self, level: &str, usual: &[&str], inner: &str) -> String {
        let is_late = self.statements.last().is_some_and(|last| last.0 == level) && self.statements[0].0 != level;
        if is_late {
            format!("{inner}{}", self.body(level, usual))
        } else {
            format!("{}{inner}", self.body(level, usual))
        }
    }

    pub fn text(&self, number: u8) -> String {
        let mut text = String::new();
        for level in ["static_ipaddress", "static_routes", "static_rules"].into_iter().filter(|level| self.has(level)) {
            text += STATIC_MARK;
            text += &self.optional(level, level, &[]);
        }
        text += &self.body("top", &[]);
        let blocks = match self.half {
            Half::Vrrp => self.routers(),
            Half::Checks => self.services(),
            Half::Bfd => format!("bfd_instance B<id> {{\n{}}}\n", self.body("session", &["neighbor_ip 203.0.113.<n>"])),
        };
        let globals = self.optional("global", "global_defs", &[]);
        let is_late = self.statements.last().is_some_and(|last| last.0 == "global") && self.statements[0].0 != "global";
        text += &if is_late { blocks + &globals } else { globals + &blocks };
        text.replace(ID, &id(number)).replace("<n>", &number.to_string())
    }

    fn routers(&self) -> String {
        let mut text = self.optional("script", "vrrp_script s<id>", &["script /usr/bin/true"]);
        text += &self.optional("file", "track_file f<id>", &["file /run/f<id>"]);
        text += &self.optional("process", "vrrp_track_process p<id>", &["process nothing"]);
        let mut usual = vec!["interface eth0", "virtual_router_id <n>", "virtual_ipaddress {\n203.0.113.<n>\n}"];
        for (level, tracking) in [
            ("script", "track_script {\ns<id>\n}"),
            ("file", "track_file {\nf<id>\n}"),
            ("process", "track_process {\np<id>\n}"),
        ] {
            if self.has(level) && !self.mentions(&format!("track_{level}")) {
                usual.push(tracking);
            }
        }
        text += &format!("vrrp_instance I<id> {{\n{}}}\n", self.body("instance", &usual));
        if self.has("group") {
            let usual = ["interface eth1", "virtual_router_id <n>", "virtual_ipaddress {\n203.0.113.<n>\n}"];
            text += &format!("vrrp_instance J<id> {{\n{}}}\n", self.body("partner", &usual));
            text += &self.optional("group", "vrrp_sync_group G<id>", &["group {\nI<id>\nJ<id>\n}"]);
        }
        text
    }

    /// A case that names no kind of check has one of each.
    fn services(&self) -> String {
        let named: Vec<&str> =
            self.statements.iter().map(|own| if own.0 == "url" { "HTTP_GET" } else { own.0 }).collect();
        let has_all = self.has("checks") || CHECKS.iter().all(|(kind, _)| !named.contains(kind));
        let mut checks = String::new();
        for (kind, usual) in CHECKS.into_iter().filter(|(kind, _)| has_all || named.contains(kind)) {
            let url = self.body("url", &["path /"]);
            let own = self.around(kind, &[&usual.replace("path /\n<url>\n", &url)], "");
            let shared = if kind == "FILE_CHECK" { String::new() } else { self.body("checks", &[]) };
            checks += &format!("{kind} {{\n{shared}{own}}}\n");
        }
        let heading = |level: &str, usual: &str| {
            let own = self.statements.iter().find(|own| own.0 == level);
            format!("{level} {} {{\n", own.map_or(usual, |own| &own.1))
        };
        let real = format!("{}{}}}\n", heading("real_server", "192.0.2.9 80"), self.around("real", &[], &checks));
        let mut text = format!("track_file f<id> {{\n{}}}\n", self.body("file", &["file /run/f<id>"]));
        text += &self.optional("addresses", "virtual_server_group V<id>", &[]);
        text += &heading("virtual_server", if self.has("addresses") { "group V<id>" } else { "192.0.2.100 <id>" });
        text + &self.around("service", &["protocol TCP"], &real) + "}\n"
    }
}

/// keepalived's dump does not show these, or they need more than a lone host. Scenarios and system tests run
/// them beside keepalived.
const NOT_DUMPED: &str = "include includer includea include_check random_seed startup_script startup_script_timeout shutdown_script \
    shutdown_script_timeout no_virtual_ipaddress lvs_sync_daemon_interface instance net_namespace net_namespace_ipvs \
    use_pid_dir track_bfd BFD_CHECK vrf use_ipvlan";
/// keepalived 2.2.7 lacks these.
const NOT_IN_THE_PEER: &str = "auth_hmac active_key anti_replay time_window mode multihop host sni_name snmp_name json_version \
    state_file_location stats_file_location json_file_location snmp_vs_stats_update_interval \
    snmp_rs_stats_update_interval iproute_etc_dir iproute_usr_dir vrrp_delay_after_boot owner_ignore_adverts \
    vrrp_owner_ignore_adverts timer_expired_backup thread_timer_expired";

#[test]
fn quick_every_keyword_in_the_manual_is_generated() {
    let page = include_str!("../../../man/keepalived.conf.5");
    let guide = include_str!("../../../docs/migrating.md");
    let section = |text: &'static str, heading| text.split("\n## ").find(|part| part.starts_with(heading)).unwrap();
    let new: BTreeSet<&str> = section(guide, "New keywords").split('`').collect();
    let cases = [Half::Vrrp, Half::Checks, Half::Bfd].into_iter().flat_map(|half| generate(half, Depth::Full));
    let texts: Vec<String> = cases.map(|case| case.text(1)).collect();
    let generated: BTreeSet<&str> = texts.iter().flat_map(|text| text.split_whitespace()).collect();
    let entries = page.lines().filter(|line| line.starts_with(".It Ic") || line.starts_with(".Ic"));
    let words: Vec<&str> = entries.flat_map(str::split_whitespace).collect();
    let keywords = words.windows(2).filter(|pair| pair[0].ends_with("Ic")).map(|pair| pair[1]);
    let is_exempt = |word: &str| {
        new.contains(word) || NOT_DUMPED.split(' ').chain(NOT_IN_THE_PEER.split(' ')).any(|exempt| exempt == word)
    };
    let missing: BTreeSet<&str> = keywords.filter(|word| !generated.contains(word) && !is_exempt(word)).collect();
    assert!(missing.is_empty(), "no case has {missing:?}");
}
