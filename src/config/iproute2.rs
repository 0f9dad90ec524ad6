//! The names that ip(8) has for routing tables, scopes and the like.

use std::path::PathBuf;

use super::args::{Args, Context, Parsed, look_up};
use super::decode::unescape;
use super::machine::Machine;
use super::wildcard;
use crate::sys::files::parse_integer;

const MOST_LIST_BYTES: u64 = 16 << 20;

/// Reads a number, a built-in name, or a name from iproute2's file called `list`.
pub fn named(args: &mut Args<'_, '_>, built_in: &[(&str, u32)], list: &'static str) -> Parsed<u32> {
    let expected = format!("a number or a name from /etc/iproute2/{list}");
    let written = args.word(&expected)?.text;
    let name = unescape(written);
    if let Some(number) = look_up(built_in, &name) {
        return Ok(number);
    }
    let number = parse_integer(&name).or_else(|| listed(args.context, list, &name));
    number.and_then(|number| u32::try_from(number).ok()).ok_or_else(|| args.invalid(written, &expected))
}

/// Each line of a list is a number and its name.
fn listed(context: &mut Context<'_>, list: &'static str, name: &str) -> Option<i64> {
    let text = context.iproute2_lists.entry(list).or_insert_with(|| read_list(context.machine, list));
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        let number = words.next()?;
        if words.next()? == name { parse_integer(number) } else { None }
    })
}

fn read_list(machine: &dyn Machine, list: &str) -> String {
    let mut paths: Vec<PathBuf> =
        vec![format!("/etc/iproute2/{list}").into(), format!("/usr/share/iproute2/{list}").into()];
    paths.extend(wildcard::files(machine, "/etc/iproute2".as_ref(), &format!("{list}.d/*.conf")));
    let mut text = String::new();
    for bytes in paths.iter().filter_map(|path| machine.read(path, MOST_LIST_BYTES).ok()) {
        text.push_str(&String::from_utf8_lossy(&bytes));
        text.push('\n');
    }
    text
}
