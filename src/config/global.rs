//! The keywords of `global_defs`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::args::{Args, Parsed, parse_ip};
use super::command;
use super::diagnostic::{Problem, error, warning};
use super::process::PROCESS;
use super::snmp::SNMP;
use super::table::{Row, Table};
use super::vrrp::options::{
    DEFAULT_DOWN_ADVERTS, DEFAULT_GARP_DELAY, DEFAULT_GARP_REPEAT, GLOBAL_GARP, GLOBAL_OPTIONS, lease,
};
use crate::model::config::*;
use crate::sys::ip::Family;
use crate::sys::scheduling::Scheduling;

/// Indices into `Global::fifos`.
const ALL_FIFO: usize = 0;
const VRRP_FIFO: usize = 1;
const LVS_FIFO: usize = 2;

/// It leaves room in an interface's name for a number and a VRID.
const LONGEST_VMAC_PREFIX: usize = 8;
/// A `cpu_set_t` has room for no more.
const LAST_CPU: u16 = 1023;
const DEFAULT_NFTABLES_TABLE: &str = "keepalived";
const DEFAULT_MARKING_TABLE: &str = "keepalived_ipvs";

pub fn defaults(host: String) -> Global {
    let ten_seconds = Hook { command: None, timeout: Duration::from_secs(10) };
    let scheduling = Scheduling { auto_delay: Duration::from_secs(1), ..Scheduling::default() };
    let garp = Garp {
        repeat: DEFAULT_GARP_REPEAT,
        delay: DEFAULT_GARP_DELAY,
        refresh: Duration::from_secs(60),
        refresh_repeat: 1,
        ..Garp::default()
    };
    Global {
        mail: Mail {
            from: format!("keepalived@{host}"),
            helo: host.clone(),
            timeout: Duration::from_secs(30),
            ..Mail::default()
        },
        router_id: host,
        notify_timeout: Duration::from_secs(10),
        startup: ten_seconds.clone(),
        shutdown: ten_seconds,
        default_interface: "eth0".into(),
        vmac_prefix: "vrrp".into(),
        nftables: DEFAULT_NFTABLES_TABLE.into(),
        nftables_priority: -1,
        vrrp_scheduling: scheduling.clone(),
        checker_scheduling: scheduling.clone(),
        bfd_scheduling: scheduling,
        defaults: InstanceOptions {
            down_adverts: DEFAULT_DOWN_ADVERTS,
            higher_prio_send_advert: true,
            garp,
            ..InstanceOptions::default()
        },
        ..Global::default()
    }
}

pub fn read(args: &mut Args<'_, '_>) -> Parsed {
    let mut global = std::mem::take(&mut args.context.config.global);
    // Each table fills in a value of its own, and the parts are put together again below.
    let mut mail = global.mail.clone();
    let mut options = global.defaults.clone();
    let mut garp = options.garp.clone();
    let mut alert = None;
    let mut snmp = global.snmp.clone();
    let mut process = global.process.clone();
    args.block(&mut [
        &mut GLOBAL.on(&mut global),
        &mut ALERT.on(&mut alert),
        &mut MAIL.on(&mut mail),
        &mut SNMP.on(&mut snmp),
        &mut PROCESS.on(&mut process),
        &mut GLOBAL_OPTIONS.on(&mut options),
        &mut GLOBAL_GARP.on(&mut garp),
    ]);
    if let Err(problem) = check_mail(&mail) {
        args.report(problem);
    }
    global.mail = mail;
    global.snmp = snmp;
    global.process = process;
    global.mail_vrrp = global.mail_vrrp.or(alert);
    global.mail_checks = global.mail_checks.or(alert);
    // These defaults have rows in `GLOBAL`, and the others in the two VRRP tables.
    let own = global.defaults;
    global.defaults = InstanceOptions {
        strict: own.strict,
        lease: own.lease,
        plain_checksum: own.plain_checksum,
        priority_changes: own.priority_changes,
        log_unknown_vrids: own.log_unknown_vrids,
        owner_ignore_adverts: own.owner_ignore_adverts,
        garp: Garp { gaps: own.garp.gaps, ..garp },
        ..options
    };
    // The block's own commands may stand before its `enable_script_security`.
    let fifo_scripts = global.fifos.iter_mut().map(|fifo| &mut fifo.script);
    for command in fifo_scripts.chain([&mut global.startup.command, &mut global.shutdown.command]).flatten() {
        command.secure = global.script_security;
    }
    args.context.config.global = global;
    Ok(())
}

/// Daemons in one network namespace must not share a table.
pub fn take_identity(global: &mut Global, identity: DaemonIdentity) {
    // Daemons of several namespaces may balance in one.
    let suffix = if identity.net_namespace_ipvs.is_some() { identity.label() } else { identity.instance.clone() };
    for table in global.balancer.marking.table.iter_mut().chain([&mut global.nftables]) {
        if let (Some(suffix), DEFAULT_NFTABLES_TABLE | DEFAULT_MARKING_TABLE) = (&suffix, &**table) {
            *table = format!("{table}_{suffix}");
        }
    }
    global.process.identity = identity;
}

fn check_mail(mail: &Mail) -> Parsed {
    if mail.user.is_some() != mail.password_file.is_some() {
        return Err(error("smtp_user and smtp_password_file work only together", "set both"));
    }
    if mail.user.is_some() && mail.tls == MailTls::None {
        return Err(error(
            "smtp_user would send the password in clear text",
            "set 'smtp_tls starttls' or 'smtp_tls implicit'",
        ));
    }
    Ok(())
}

/// It gives way to `smtp_alert_vrrp` and `smtp_alert_checker`, wherever they stand.
pub static ALERT: Table<Option<bool>> = Table::of(&[("smtp_alert", |on, a| a.flag().map(|v| *on = Some(v)))]);

pub static MAIL: Table<Mail> = Table::of(&[
    ("notification_email", |m, a| a.words(mailbox, &mut m.to)),
    ("notification_email_from", |m, a| mailbox(a).map(|v| m.from = v)),
    ("smtp_server", smtp_server),
    ("smtp_helo_name", |m, a| a.token().map(|v| m.helo = v)),
    ("smtp_connect_timeout", |m, a| a.period().map(|v| m.timeout = v)),
    ("smtp_tls", |m, a| {
        let modes = [("none", MailTls::None), ("starttls", MailTls::StartTls), ("implicit", MailTls::Implicit)];
        a.choice(&modes).map(|v| m.tls = v).map_err(Problem::fatal)
    }),
    ("smtp_ca_file", |m, a| a.path().map(|v| m.ca = Some(v))),
    ("smtp_user", |m, a| a.text().map(|v| m.user = Some(v))),
    ("smtp_password_file", |m, a| a.path().map(|v| m.password_file = Some(v))),
]);

/// Takes `user@host`, `<user@host>` or `"Name <user@host>"`, and keeps the address.
fn mailbox(args: &mut Args<'_, '_>) -> Parsed<String> {
    args.value("a mail address", |text| {
        let address = text.rsplit('<').next()?.trim_end_matches(['>', ',', ';']);
        (!address.is_empty() && address.chars().all(|c| c.is_ascii_graphic() && c != '>')).then(|| address.to_owned())
    })
}

fn smtp_server(mail: &mut Mail, args: &mut Args<'_, '_>) -> Parsed {
    if !cfg!(feature = "smtp") {
        return Err(warning("this build cannot send mail", "rebuild it with the feature 'smtp'"));
    }
    mail.server = Some(args.token()?);
    mail.port = args.optional(|args| args.number(1..=u16::MAX))?;
    Ok(())
}

const GLOBAL_ROWS: &[Row<Global>] = &[
    ("router_id", |g, a| a.text().map(|v| g.router_id = v)),
    ("lvs_id", |g, a| a.text().map(|v| g.router_id = v)),
    ("smtp_alert_vrrp", |g, a| a.flag().map(|v| g.mail_vrrp = Some(v))),
    ("smtp_alert_checker", |g, a| a.flag().map(|v| g.mail_checks = Some(v))),
    ("no_email_faults", |g, a| a.flag().map(|v| g.no_fault_mail = v)),
    ("script_user", |g, a| command::run_as(a).map(|v| g.script_user = Some(v))),
    ("enable_script_security", |g, a| a.flag().map(|v| g.script_security = v)),
    ("notify_timeout", |g, a| a.seconds().map(|v| g.notify_timeout = v)),
    ("startup_script", |g, a| command::with_user(a).map(|v| g.startup.command = Some(v))),
    ("startup_script_timeout", |g, a| a.period().map(|v| g.startup.timeout = v)),
    ("shutdown_script", |g, a| command::with_user(a).map(|v| g.shutdown.command = Some(v))),
    ("shutdown_script_timeout", |g, a| a.period().map(|v| g.shutdown.timeout = v)),
    ("notify_fifo", |g, a| fifo(&mut g.fifos[ALL_FIFO], a)),
    ("vrrp_notify_fifo", |g, a| fifo(&mut g.fifos[VRRP_FIFO], a)),
    ("lvs_notify_fifo", |g, a| fifo(&mut g.fifos[LVS_FIFO], a)),
    ("notify_fifo_script", |g, a| command::with_user(a).map(|v| g.fifos[ALL_FIFO].script = Some(v))),
    ("vrrp_notify_fifo_script", |g, a| command::with_user(a).map(|v| g.fifos[VRRP_FIFO].script = Some(v))),
    ("lvs_notify_fifo_script", |g, a| command::with_user(a).map(|v| g.fifos[LVS_FIFO].script = Some(v))),
    ("fifo_write_vrrp_states_on_reload", |g, a| a.flag().map(|v| g.fifo_states_on_reload = v)),
    ("default_interface", |g, a| a.interface().map(|v| g.default_interface = v)),
    ("vrrp_startup_delay", |g, a| a.seconds().map(|v| g.startup_delay = v)),
    ("vmac_prefix", |g, a| vmac_prefix(a).map(|v| g.vmac_prefix = v)),
    ("vmac_addr_prefix", |g, a| vmac_prefix(a).map(|v| g.vmac_addr_prefix = Some(v))),
    ("vrrp_mcast_group4", |g, a| group(a, Family::V4).map(|v| g.multicast.v4 = v)),
    ("vrrp_mcast_group6", |g, a| group(a, Family::V6).map(|v| g.multicast.v6 = v)),
    ("vrrp_priority", |g, a| a.number(-20..=19).map(|v| g.vrrp_scheduling.nice = Some(v))),
    ("vrrp_rt_priority", |g, a| a.number(1..=99).map(|v| g.vrrp_scheduling.real_time = Some(v))),
    ("checker_priority", |g, a| a.number(-20..=19).map(|v| g.checker_scheduling.nice = Some(v))),
    ("checker_rt_priority", |g, a| a.number(1..=99).map(|v| g.checker_scheduling.real_time = Some(v))),
    ("vrrp_cpu_affinity", |g, a| cpus(a).map(|v| g.vrrp_scheduling.cpus = v)),
    ("checker_cpu_affinity", |g, a| cpus(a).map(|v| g.checker_scheduling.cpus = v)),
    ("max_auto_priority", |g, a| {
        let most = a.optional(|a| a.number(-1..=99))?.map_or(99, |most: i8| most.max(0).cast_unsigned());
        for scheduling in schedulings(g) {
            scheduling.most_auto = most;
        }
        Ok(())
    }),
    ("min_auto_priority_delay", |g, a| {
        let delay = Duration::from_micros(a.number(1..=10_000_000u32)?.into());
        for scheduling in schedulings(g) {
            scheduling.auto_delay = delay;
        }
        Ok(())
    }),
    ("bfd_priority", |g, a| a.number(-20..=19).map(|v| g.bfd_scheduling.nice = Some(v))),
    ("bfd_rt_priority", |g, a| a.number(1..=99).map(|v| g.bfd_scheduling.real_time = Some(v))),
    ("bfd_cpu_affinity", |g, a| cpus(a).map(|v| g.bfd_scheduling.cpus = v)),
    ("bfd_no_swap", |g, a| a.flag().map(|v| g.no_swap |= v)),
    ("iproute_etc_dir", |g, a| a.text().map(|v| g.iproute_etc_dir = Some(v))),
    ("iproute_usr_dir", |g, a| a.text().map(|v| g.iproute_usr_dir = Some(v))),
    ("vrrp_no_swap", |g, a| a.flag().map(|v| g.no_swap |= v)),
    ("checker_no_swap", |g, a| a.flag().map(|v| g.no_swap |= v)),
    ("nftables", |g, a| a.optional(Args::token).map(|v| g.nftables = v.unwrap_or(DEFAULT_NFTABLES_TABLE.into()))),
    ("nftables_priority", |g, a| a.number(i32::MIN..=i32::MAX).map(|v| g.nftables_priority = v)),
    ("nftables_counters", |g, a| a.flag().map(|v| g.nftables_counters = v)),
    ("disable_local_igmp", |g, a| a.flag().map(|v| g.disable_local_igmp = v)),
    ("metrics_listen", |g, a| listen_address(a).map(|v| g.metrics = Some(v))),
    ("checker_log_all_failures", |g, a| a.flag().map(|v| g.log_all_failures = v)),
    ("rs_init_notifies", |g, a| a.flag().map(|v| g.notify_initial_up = v)),
    ("lvs_dataplane", |g, a| {
        a.choice(&[("auto", Dataplane::Auto), ("ipvs", Dataplane::Ipvs), ("nftables", Dataplane::Nftables)])
            .map(|v| g.balancer.dataplane = v)
    }),
    ("nftables_ipvs", |g, a| {
        a.optional(Args::token).map(|v| g.balancer.marking.table = Some(v.unwrap_or(DEFAULT_MARKING_TABLE.into())))
    }),
    ("nftables_ipvs_priority", |g, a| a.number(i32::MIN..=i32::MAX).map(|v| g.balancer.marking.priority = v)),
    ("nftables_ipvs_start_fwmark", |g, a| a.number(1..=i32::MAX as u32).map(|v| g.balancer.marking.first_mark = v)),
    ("lvs_timeouts", |g, a| timeouts(&mut g.balancer.timeouts, a)),
    ("lvs_flush", |g, a| a.flag().map(|v| g.balancer.flush_at_start = v)),
    ("lvs_flush_on_stop", flush_on_stop),
    ("lvs_sync_daemon", |g, a| sync_daemon(a).map(|v| g.sync_daemon = Some(v))),
    ("vrrp_notify_priority_changes", |g, a| a.flag().map(|v| g.defaults.priority_changes = v)),
    ("vrrp_strict", |g, a| a.flag().map(|v| g.defaults.strict = v)),
    ("log_unknown_vrids", |g, a| a.flag().map(|v| g.defaults.log_unknown_vrids = v)),
    ("vrrp_owner_ignore_adverts", |g, a| a.flag().map(|v| g.defaults.owner_ignore_adverts = v)),
    ("vrrp_delay_after_boot", |g, a| a.seconds().map(|v| g.delay_after_boot = v)),
    ("vip_lease", |g, a| lease(a).map(|v| g.defaults.lease = v)),
    ("v3_checksum_as_v2", |g, a| a.flag().map(|v| g.defaults.plain_checksum = v)),
    ("vrrp_garp_interval", |g, a| a.seconds().map(|v| g.defaults.garp.gaps.arp = v)),
    ("vrrp_gna_interval", |g, a| a.seconds().map(|v| g.defaults.garp.gaps.neighbour_advert = v)),
    ("state_file_location", |g, a| a.path().map(|v| g.files.state_file_location = Some(v))),
    ("stats_file_location", |g, a| a.path().map(|v| g.files.stats_file_location = Some(v))),
    ("json_file_location", |g, a| a.path().map(|v| g.files.json_file_location = Some(v))),
    ("data_use_instance", |g, a| a.flag().map(|v| g.files.data_use_instance = v)),
    ("json_version", |g, a| a.number(1..=2u8).map(|v| g.files.json_version_2 = v == 2)),
    ("reload_file", |g, a| a.optional(Args::path).map(|v| g.files.reload_file = Some(v.unwrap_or_default()))),
    ("config_save_dir", |g, a| a.path().map(|v| g.files.config_save_dir = Some(v))),
    ("reload_time_file", |g, a| a.path().map(|v| g.files.reload_time_file = Some(v))),
    ("reload_repeat", |g, a| a.flag().map(|v| g.files.reload_repeat = v)),
    // The preprocessor acts on these two.
    ("random_seed", |_, a| a.number(0..=u32::MAX).map(drop)),
    ("include_check", skip),
];

pub fn skip<T>(_: &mut T, args: &mut Args<'_, '_>) -> Parsed {
    args.skip();
    Ok(())
}

pub static GLOBAL: Table<Global> = Table {
    once: "notify_fifo vrrp_notify_fifo lvs_notify_fifo notify_fifo_script vrrp_notify_fifo_script
        lvs_notify_fifo_script startup_script shutdown_script nftables lvs_sync_daemon",
    unsupported: "enable_dbus dbus_service_name dbus_no_interface_name",
    needless: &[
        ("use_symlink_paths", "a script is always run by the path that is written"),
        ("tmp_config_directory", "no copy of the files is kept for other processes to read"),
        (
            "vrrp_rlimit_rttime checker_rlimit_rttime bfd_rlimit_rttime",
            "a thread that spins is found by the watchdog, and this limit would end all the others too",
        ),
        ("vrrp_iptables vrrp_ipsets nftables_ifindex", "no_accept is done with plain nftables rules"),
        ("dynamic_interfaces", "interfaces may always come and go"),
        ("set_supplementary_groups", "scripts always get their user's groups"),
        ("reload_check_config", "a reload is always checked first"),
        ("no_checker_emails", "mail is sent only when a server goes down or up"),
        ("linkbeat_use_polling", "the kernel reports link changes"),
        (
            "vrrp_netlink_cmd_rcv_bufs vrrp_netlink_cmd_rcv_bufs_force vrrp_netlink_monitor_rcv_bufs
            vrrp_netlink_monitor_rcv_bufs_force lvs_netlink_cmd_rcv_bufs lvs_netlink_cmd_rcv_bufs_force
            lvs_netlink_monitor_rcv_bufs lvs_netlink_monitor_rcv_bufs_force process_monitor_rcv_bufs
            process_monitor_rcv_bufs_force vrrp_rx_bufs_policy vrrp_rx_bufs_multiplier",
            "buffers are sized automatically",
        ),
    ],
    ..Table::of(GLOBAL_ROWS)
};

/// `VS` asks that only our own services go, which is what happens anyway.
fn flush_on_stop(global: &mut Global, args: &mut Args<'_, '_>) -> Parsed {
    global.balancer.flush_at_stop = if args.has("VS") { false } else { args.flag()? };
    Ok(())
}

fn schedulings(global: &mut Global) -> [&mut Scheduling; 3] {
    [&mut global.vrrp_scheduling, &mut global.checker_scheduling, &mut global.bfd_scheduling]
}

fn cpus(args: &mut Args<'_, '_>) -> Parsed<Vec<u16>> {
    let mut cpus = Vec::new();
    while cpus.is_empty() || args.peek().is_some() {
        cpus.push(args.number(0..=LAST_CPU)?);
    }
    Ok(cpus)
}

fn vmac_prefix(args: &mut Args<'_, '_>) -> Parsed<String> {
    Ok(args.new_interface()?.chars().take(LONGEST_VMAC_PREFIX).collect())
}

fn fifo(fifo: &mut Fifo, args: &mut Args<'_, '_>) -> Parsed {
    fifo.path = Some(args.path()?);
    fifo.owner = args.optional(command::run_as)?;
    Ok(())
}

fn group(args: &mut Args<'_, '_>, family: Family) -> Parsed<IpAddr> {
    let group = args.advert_group()?;
    if Family::of(group) == family {
        Ok(group)
    } else {
        Err(args.invalid(&group.to_string(), &format!("an {family} address")))
    }
}

/// `ADDRESS PORT`, `ADDRESS:PORT`, or a port alone for loopback.
fn listen_address(args: &mut Args<'_, '_>) -> Parsed<SocketAddr> {
    if let Some(address) = args.take_if(|word| word.parse().ok()) {
        Ok(address)
    } else if let Some(port) = args.take_if(|word| word.parse().ok()) {
        Ok(SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port))
    } else {
        Ok(SocketAddr::new(args.ip()?, args.port()?))
    }
}

fn timeouts(timeouts: &mut Timeouts, args: &mut Args<'_, '_>) -> Parsed {
    loop {
        let timeout = match args.one_of(&["tcp", "tcpfin", "udp"])? {
            "tcp" => &mut timeouts.tcp,
            "tcpfin" => &mut timeouts.tcp_fin,
            _ => &mut timeouts.udp,
        };
        *timeout = args.number(0..=2_000_000)?;
        if args.peek().is_none() {
            return Ok(());
        }
    }
}

fn sync_daemon(args: &mut Args<'_, '_>) -> Parsed<SyncDaemon> {
    let mut daemon = SyncDaemon::default();
    daemon.settings.interface = args.interface()?;
    while let Some(option) = args.take_if(Some) {
        if let Err(problem) = sync_option(option, &mut daemon, args) {
            args.report(problem);
        }
    }
    Ok(daemon)
}

fn sync_option(option: &str, daemon: &mut SyncDaemon, args: &mut Args<'_, '_>) -> Parsed {
    let settings = &mut daemon.settings;
    match option {
        "id" | "syncid" => {
            settings.id = args.number(0..=255)?;
            daemon.id_given = true;
        }
        "maxlen" => settings.max_length = args.number(1..=65507)?,
        "port" => settings.port = args.number(1..=65535)?,
        "ttl" => settings.ttl = args.number(1..=255)?,
        "group" => settings.group = Some(args.value("a multicast address", multicast_address)?),
        "inst" => daemon.instance = Some(args.text()?),
        name if daemon.instance.is_none() => daemon.instance = Some(name.to_owned()),
        // The older form gives the instance and the id without their keywords.
        other => {
            settings.id = other.parse().map_err(|_| args.invalid(other, "id, maxlen, port, ttl or group"))?;
            daemon.id_given = true;
        }
    }
    Ok(())
}

fn multicast_address(text: &str) -> Option<IpAddr> {
    parse_ip(text).filter(IpAddr::is_multicast)
}
