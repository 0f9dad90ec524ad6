//! The keywords that concern the daemon's processes.

use super::args::{Args, Parsed, look_up};
use super::diagnostic::Problem;
use super::table::{Keywords, Table};
use crate::model::config::{DaemonIdentity, Process};
use crate::sys::namespace::{Namespace, is_plain_name};

/// These stand at the top level.
pub static IDENTITY: Table<DaemonIdentity> = Table {
    once: "net_namespace net_namespace_ipvs instance",
    needless: &[("namespace_with_ipsets", "no ipsets are used")],
    ..Table::of(&[
        ("net_namespace", |i, a| name(a).map(|v| i.net_namespace = Some(v))),
        ("net_namespace_ipvs", |i, a| {
            a.optional(name).map(|v| i.net_namespace_ipvs = Some(v.map_or(Namespace::Initial, Namespace::Named)))
        }),
        ("instance", |i, a| name(a).map(|v| i.instance = Some(v))),
        ("use_pid_dir", |i, a| a.flag().map(|v| i.use_pid_dir = v)),
    ])
};

/// These stand in `global_defs`.
pub static PROCESS: Table<Process> = Table::of(&[
    ("umask", |p, a| umask(a).map(|v| p.umask = Some(v))),
    ("process_names", |p, a| {
        if a.flag()? {
            p.vrrp_process_name = Some("keepalived_vrrp".into());
            p.checker_process_name = Some("keepalived_lvs".into());
            p.bfd_process_name = Some("keepalived_bfd".into());
        }
        Ok(())
    }),
    ("process_name", |p, a| process_name(a).map(|v| p.process_name = Some(v))),
    ("vrrp_process_name", |p, a| process_name(a).map(|v| p.vrrp_process_name = Some(v))),
    ("checker_process_name", |p, a| process_name(a).map(|v| p.checker_process_name = Some(v))),
    ("lvs_process_name", |p, a| process_name(a).map(|v| p.checker_process_name = Some(v))),
    ("bfd_process_name", |p, a| process_name(a).map(|v| p.bfd_process_name = Some(v))),
]);

/// The kernel keeps no more of a process's name.
const LONGEST_NAME: usize = 15;
const MODE_BITS: &[(&str, u32)] = &[
    ("IRWXU", 0o700),
    ("IRUSR", 0o400),
    ("IWUSR", 0o200),
    ("IXUSR", 0o100),
    ("IRWXG", 0o070),
    ("IRGRP", 0o040),
    ("IWGRP", 0o020),
    ("IXGRP", 0o010),
    ("IRWXO", 0o007),
    ("IROTH", 0o004),
    ("IWOTH", 0o002),
    ("IXOTH", 0o001),
];

fn process_name(args: &mut Args<'_, '_>) -> Parsed<String> {
    Ok(args.text()?.chars().take(LONGEST_NAME).collect())
}

/// A number as C writes it, or the names of bits with `|` between them.
fn umask(args: &mut Args<'_, '_>) -> Parsed<u32> {
    let part = |text: &str| match text.strip_prefix("0x") {
        _ if text.starts_with('I') => look_up(MODE_BITS, text),
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => u32::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    };
    let word =
        |text: &str| text.split('|').filter(|text| !text.is_empty()).try_fold(0, |mask, text| Some(mask | part(text)?));
    let mut mask = 0;
    loop {
        mask |= args.value("a number up to 0777, or bits such as IWGRP|IWOTH", |text| {
            word(text).filter(|mask| *mask <= 0o777)
        })?;
        if args.peek().is_none() {
            return Ok(mask);
        }
    }
}

/// Without its name, a daemon would take another's place.
fn name(args: &mut Args<'_, '_>) -> Parsed<String> {
    args.value("a name of up to 128 bytes with no slash", |text| is_plain_name(text).then(|| text.to_owned()))
        .map_err(Problem::fatal)
}

/// Whether `text` may have one of this file's keywords. Most files have none, and need not be parsed for them.
pub fn is_mentioned(text: &str) -> bool {
    text.split(|c: char| c.is_ascii_whitespace() || c == '{' || c == '}')
        .any(|word| IDENTITY.supports(word) || PROCESS.supports(word))
}
