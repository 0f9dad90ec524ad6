//! The keywords that an instance shares with `global_defs` or with a sync group.

use std::time::Duration;

use crate::config::args::{Args, Parsed};
use crate::config::command;
use crate::config::table::{Row, Table};
use crate::model::config::{Garp, Hooks, InstanceOptions, Lease, Version};

pub const DEFAULT_DOWN_ADVERTS: u8 = 3;
pub const DEFAULT_GARP_REPEAT: u32 = 5;
pub const DEFAULT_GARP_DELAY: Duration = Duration::from_secs(5);

/// `global_defs` takes these two sets with `vrrp_` in front.
const OPTIONS: &[Row<InstanceOptions>] = &[
    ("version", |o, a| a.choice(&[("2", Version::V2), ("3", Version::V3)]).map(|v| o.version = v)),
    ("down_timer_adverts", |o, a| a.number(1..=100).map(|v| o.down_adverts = v)),
    ("lower_prio_no_advert", |o, a| a.flag().map(|v| o.lower_prio_no_advert = v)),
    ("higher_prio_send_advert", |o, a| a.flag().map(|v| o.higher_prio_send_advert = v)),
    ("skip_check_adv_addr", |o, a| a.flag().map(|v| o.skip_address_check = v)),
    ("check_unicast_src", |o, a| a.flag().map(|v| o.check_source = v)),
];

const GARP: &[Row<Garp>] = &[
    ("garp_master_delay", |g, a| a.seconds().map(|v| g.delay = v)),
    ("garp_master_repeat", |g, a| a.number(0..=1000).map(|v| g.repeat = v.max(1))),
    ("garp_lower_prio_delay", |g, a| a.seconds().map(|v| g.lower_delay = Some(v))),
    ("garp_lower_prio_repeat", |g, a| a.number(0..=1000).map(|v| g.lower_repeat = Some(v))),
    ("garp_master_refresh", |g, a| a.seconds().map(|v| g.refresh = v)),
    ("garp_master_refresh_repeat", |g, a| a.number(0..=1000).map(|v| g.refresh_repeat = v.max(1))),
    ("garp_extra_if", |g, a| {
        a.has("all");
        a.seconds().map(|v| g.extra_refresh = v)
    }),
    ("min_garp", min_garp),
];

pub static OWN_OPTIONS: Table<InstanceOptions> = Table { once: "version", ..Table::of(OPTIONS) };
pub static OWN_GARP: Table<Garp> = Table::of(GARP);

pub static GLOBAL_OPTIONS: Table<InstanceOptions> = Table { prefix: "vrrp_", ..Table::of(OPTIONS) };
pub static GLOBAL_GARP: Table<Garp> = Table { prefix: "vrrp_", ..Table::of(GARP) };

pub static HOOKS: Table<Hooks> = Table {
    once: "notify_master notify_backup notify_fault notify_stop notify_deleted notify_master_rx_lower_pri notify",
    ..Table::of(&[
        ("notify_master", |h, a| command::with_user(a).map(|v| h.master = Some(v))),
        ("notify_backup", |h, a| command::with_user(a).map(|v| h.backup = Some(v))),
        ("notify_fault", |h, a| command::with_user(a).map(|v| h.fault = Some(v))),
        ("notify_stop", |h, a| command::with_user(a).map(|v| h.stop = Some(v))),
        ("notify_deleted", notify_deleted),
        ("notify_master_rx_lower_pri", |h, a| command::with_user(a).map(|v| h.lower_priority = Some(v))),
        ("notify", |h, a| command::with_user(a).map(|v| h.any = Some(v))),
        ("smtp_alert", |h, a| a.flag().map(|v| h.mail = Some(v))),
    ])
};

/// It leaves alone what has been given another value.
fn min_garp(garp: &mut Garp, args: &mut Args<'_, '_>) -> Parsed {
    if args.flag()? {
        if garp.repeat == DEFAULT_GARP_REPEAT {
            garp.repeat = 1;
        }
        if garp.delay == DEFAULT_GARP_DELAY {
            garp.delay = Duration::ZERO;
        }
    }
    Ok(())
}

fn notify_deleted(hooks: &mut Hooks, args: &mut Args<'_, '_>) -> Parsed {
    hooks.deleted = args.optional(command::with_user)?;
    hooks.reports_deletion = true;
    Ok(())
}

pub fn lease(args: &mut Args<'_, '_>) -> Parsed<Lease> {
    args.value("'off' or a number of seconds from 2 to 86400", |text| match text.parse() {
        Ok(seconds @ 2..=86400) => Some(Lease::Seconds(seconds)),
        _ => text.eq_ignore_ascii_case("off").then_some(Lease::Off),
    })
}
