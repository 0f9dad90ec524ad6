//! The top level of a file, read so that every definition comes before its uses.

use std::collections::HashMap;
use std::path::PathBuf;

use super::args::{Args, Context, Parsed};
use super::diagnostic::{error, note};
use super::expand::Expansion;
use super::machine::Machine;
use super::process::{IDENTITY, PROCESS};
use super::services::{self, Services};
use super::source::Position;
use super::table::{Keywords, Scope, Table, walk};
use super::tracking::{self, define};
use super::tree::{self, Node};
use super::vrrp::{self, Routers};
use super::{Loaded, checks, global, resources};
use crate::model::config::{Config, DaemonIdentity, Resources, Sources, TlsFiles, TrackKind};

#[derive(Default)]
struct Top {
    routers: Routers,
    services: Services,
}

static TOP: Table<Top> = Table {
    needless: &[
        ("linkbeat_use_polling linkbeat_interfaces", "the kernel reports link changes"),
        ("child_wait_time", "there are no VRRP or checker processes"),
    ],
    ..Table::of(&[
        ("global_defs", |_, a| global::read(a)),
        ("SSL", |_, a| tls(a)),
        ("vrrp_script", |_, a| define(TrackKind::Script, a)),
        ("vrrp_check", |_, a| define(TrackKind::Check, a)),
        ("track_file", |_, a| define(TrackKind::File, a)),
        ("vrrp_track_file", |_, a| define(TrackKind::File, a)),
        ("vrrp_track_process", |_, a| define(TrackKind::Process, a)),
        ("bfd_instance", |_, a| define(TrackKind::Bfd, a)),
        ("virtual_server_group", |t, a| t.services.read_group(a)),
        ("vrrp_instance", |t, a| t.routers.read_instance(a)),
        ("vrrp_sync_group", |t, a| t.routers.read_sync_group(a)),
        ("interface_up_down_delays", |_, a| vrrp::delays::read(a)),
        ("track_group", |t, a| t.routers.read_track_group(a)),
        ("garp_group", |t, a| t.routers.read_garp_group(a)),
        ("static_ipaddress", |_, a| with_statics(a, |statics, a| resources::addresses(&mut statics.addresses, a))),
        ("static_routes", |_, a| with_statics(a, resources::routes)),
        ("static_rules", |_, a| with_statics(a, resources::rules)),
        ("virtual_server", |t, a| t.services.read_server(a)),
        ("include_check", global::skip),
    ])
};

static TLS: Table<TlsFiles> = Table::of(&[
    ("password", |t, a| a.secret().map(|v| t.password = Some(v))),
    ("ca", |t, a| pem_file(&mut t.ca, a)),
    ("certificate", |t, a| pem_file(&mut t.certificate, a)),
    ("key", |t, a| pem_file(&mut t.key, a)),
]);

fn pem_file(slot: &mut Option<PathBuf>, args: &mut Args<'_, '_>) -> Parsed {
    let path = slot.insert(args.path()?);
    let name = path.display().to_string();
    if args.known(args.context.machine.has_file(path), "file", &name) == Some(false) {
        return Err(note(format!("this machine has no file {name}"), "SSL_GET cannot start without it"));
    }
    Ok(())
}

/// Every keyword table.
pub fn tables() -> Vec<&'static dyn Keywords> {
    let mut tables: Vec<&dyn Keywords> =
        vec![&TOP, &IDENTITY, &PROCESS, &super::snmp::SNMP, &TLS, &global::GLOBAL, &global::MAIL];
    tables.extend(tracking::tables());
    tables.extend(vrrp::tables());
    tables.extend(services::tables());
    tables.extend(checks::tables());
    tables
}

/// Blocks are read in this order, wherever they stand in the file.
#[derive(PartialEq)]
enum Phase {
    Globals,
    Definitions,
    /// These use definitions, and are tracked in turn.
    Checks,
    Uses,
}

fn phase(node: &Node<'_>) -> Phase {
    match node.words.first().map_or("", |word| word.text) {
        "global_defs" => Phase::Globals,
        "vrrp_script"
        | "track_file"
        | "vrrp_track_file"
        | "vrrp_track_process"
        | "bfd_instance"
        | "virtual_server_group" => Phase::Definitions,
        "vrrp_check" | "virtual_server" => Phase::Checks,
        _ => Phase::Uses,
    }
}

/// Several `global_defs` blocks are read as one. They have been sorted to the front.
fn merge_globals(nodes: &mut Vec<Node<'_>>) {
    nodes.dedup_by(|later, first| {
        let are_globals = phase(later) == Phase::Globals && later.words.len() == 1;
        let (true, Some(more), Some(block)) = (are_globals, &mut later.block, &mut first.block) else { return false };
        block.append(more);
        true
    });
}

pub fn build(Expansion { source, mut findings }: Expansion, machine: &dyn Machine) -> Loaded {
    // After a failed expansion the text stops anywhere, so its braces would only add noise.
    let mut nodes = if source.abandoned { Vec::new() } else { tree::parse(&source, &mut findings) };
    // Every keyword of `TOP` that has an effect has a block.
    let lacks_block = |node: &Node<'_>| {
        let is_whole = |keyword| {
            TOP.why_ignored(keyword).or(IDENTITY.why_ignored(keyword)).is_some() || IDENTITY.supports(keyword)
        };
        node.block.is_none() && node.words.first().is_some_and(|word| !is_whole(word.text))
    };
    let cut_short = source.unterminated && nodes.last().is_some_and(lacks_block);
    nodes.sort_by_cached_key(|node| phase(node) as usize);
    merge_globals(&mut nodes);
    let config = Config { global: global::defaults(machine.host_name()), ..Config::default() };
    let mut context = Context {
        source: &source,
        machine,
        findings,
        config,
        trackers: HashMap::new(),
        iproute2_lists: HashMap::new(),
    };
    let mut top = Top::default();
    let mut identity = DaemonIdentity::default();
    let scopes: &mut [&mut dyn Scope] = &mut [&mut TOP.on(&mut top), &mut IDENTITY.on(&mut identity)];
    for node in nodes {
        let whole = if node.folded { tree::unfold(&source, &node) } else { node };
        walk(&mut context, None, &[whole], scopes);
    }
    global::take_identity(&mut context.config.global, identity);
    top.routers.finish(&mut context);
    top.services.finish(&mut context.config);
    let Context { mut findings, config, .. } = context;
    if config.is_empty() && !findings.has_errors() {
        findings.add(Position::WHOLE_FILE, note("there is nothing to run", "add a vrrp_instance or a virtual_server"));
    }
    if source.files.iter().any(|file| Some(&file.path) == config.global.files.reload_file.as_ref()) {
        let cause = "reload_file names a file of the configuration, which a reload would remove";
        findings.add(Position::WHOLE_FILE, error(cause, "name another"));
    }
    let diagnostics = findings.into_diagnostics(&source);
    let sources = Sources {
        cut_short,
        read: source.files.into_iter().map(|file| file.path).collect(),
        is_blank: source.is_blank,
    };
    Loaded {
        config,
        diagnostics,
        sources,
        #[cfg(test)]
        expanded: source.text,
    }
}

fn tls(args: &mut Args<'_, '_>) -> Parsed {
    let mut files = std::mem::take(&mut args.context.config.tls);
    args.secret_block(&mut TLS.on(&mut files));
    args.context.config.tls = files;
    Ok(())
}

fn with_statics(args: &mut Args<'_, '_>, read: fn(&mut Resources, &mut Args<'_, '_>) -> Parsed) -> Parsed {
    let mut statics = std::mem::take(&mut args.context.config.statics);
    let outcome = read(&mut statics, args);
    args.context.config.statics = statics;
    outcome
}
