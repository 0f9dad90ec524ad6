//! The keywords that concern the daemon's processes.

use super::args::{Args, Parsed};
use super::diagnostic::Problem;
use super::table::{Keywords, Table};
use crate::model::config::DaemonIdentity;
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

/// Without its name, a daemon would take another's place.
fn name(args: &mut Args<'_, '_>) -> Parsed<String> {
    args.value("a name with no slash", |text| is_plain_name(text).then(|| text.to_owned())).map_err(Problem::fatal)
}

/// Whether `text` may have one of this file's keywords. Most files have none, and need not be parsed for them.
pub fn is_mentioned(text: &str) -> bool {
    text.split(|c: char| c.is_ascii_whitespace() || c == '{' || c == '}').any(|word| IDENTITY.supports(word))
}
