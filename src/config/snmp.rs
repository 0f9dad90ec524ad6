//! The keywords of SNMP, which stand in `global_defs`.

use std::time::Duration;

use super::args::{Args, Parsed, parse_seconds};
use super::diagnostic::warning;
use super::table::Table;
use crate::model::config::{AgentAddress, Snmp};

pub static SNMP: Table<Snmp> = Table {
    once: "snmp_socket",
    ..Table::of(&[
        ("enable_snmp_vrrp", |s, a| enable(a).map(|v| s.vrrp = v)),
        ("enable_snmp_keepalived", |s, a| enable(a).map(|v| s.vrrp = v)),
        ("enable_snmp_checker", |s, a| enable(a).map(|v| s.checker = v)),
        ("enable_snmp_rfcv2", |s, a| enable(a).map(|v| s.rfcv2 = v)),
        ("enable_snmp_rfcv3", |s, a| enable(a).map(|v| s.rfcv3 = v)),
        ("enable_snmp_rfc", |s, a| {
            s.rfcv2 = enable(a)?;
            s.rfcv3 = s.rfcv2;
            Ok(())
        }),
        ("enable_traps", |s, a| enable(a).map(|v| s.traps = v)),
        ("snmp_socket", |s, a| {
            let socket = |text: &str| AgentAddress::parse(text).map(|_| text.to_owned());
            a.value("a path, or tcp:HOST:PORT", socket).map(|v| s.socket = Some(v))
        }),
        ("snmp_vs_stats_update_interval", update_interval),
        ("snmp_rs_stats_update_interval", update_interval),
    ])
};

fn enable(args: &mut Args<'_, '_>) -> Parsed<bool> {
    if !cfg!(feature = "snmp") {
        return Err(warning("this build has no SNMP", "rebuild it with the feature 'snmp'"));
    }
    args.flag()
}

/// Everything is read at once, so the shorter of the two counts.
fn update_interval(snmp: &mut Snmp, args: &mut Args<'_, '_>) -> Parsed {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(30);
    let interval =
        args.value("from 0.001 to 30 seconds", |text| parse_seconds(text).filter(|span| allowed.contains(span)))?;
    snmp.update_interval = Some(snmp.update_interval.map_or(interval, |other| other.min(interval)));
    Ok(())
}
