//! `keepalived.json`.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::words;
use crate::model::config::{Auth, Command, Config, Subject, TrackKind, Tracker};
use crate::model::dump::{Counters, Facts, RouterFacts};
use crate::model::json::to_json;
use crate::model::vrrp::State;

#[derive(Serialize)]
struct Entry<'a> {
    data: Data<'a>,
    stats: &'a Counters,
}

/// keepalived writes some switches as numbers, and readers hold it to that.
#[derive(Serialize)]
struct Data<'a> {
    iname: &'a str,
    dont_track_primary: u8,
    skip_check_adv_addr: u8,
    strict_mode: u8,
    vmac_ifname: &'a str,
    ifp_ifname: &'a str,
    master_priority: u8,
    last_transition: f64,
    garp_delay: u64,
    garp_refresh: u64,
    garp_rep: u32,
    garp_refresh_rep: u32,
    garp_lower_prio_delay: u64,
    garp_lower_prio_rep: u32,
    lower_prio_no_advert: u8,
    higher_prio_send_advert: u8,
    vrid: u8,
    base_priority: u8,
    effective_priority: u8,
    vipset: bool,
    promote_secondaries: bool,
    adver_int: Value,
    master_adver_int: Value,
    accept: u8,
    nopreempt: bool,
    preempt_delay: u64,
    state: u8,
    wantstate: u8,
    version: u8,
    smtp_alert: bool,
    notify_deleted: bool,
    auth_type: u8,
    /// Scripts and lists, which are left out where there are none.
    #[serde(flatten)]
    others: serde_json::Map<String, Value>,
}

pub fn render(facts: &Facts) -> String {
    let entries: Vec<Entry<'_>> = facts
        .routers
        .iter()
        .map(|router| Entry { data: data(router, &facts.config), stats: &router.counters })
        .collect();
    let routers = to_json(&entries).expect("it has only strings as keys");
    if !facts.config.global.files.json_version_2 {
        return routers + "\n";
    }
    let processes: Vec<Value> = facts.config.trackers.iter().filter_map(|tracker| process(tracker, facts)).collect();
    if processes.is_empty() {
        return format!("{{\"vrrp\":{routers}}}\n");
    }
    format!("{{\"vrrp\":{routers},\"track_process\":{}}}\n", Value::from(processes))
}

/// `None` for another kind of tracker, or one that nothing tracks.
fn process(tracker: &Tracker, facts: &Facts) -> Option<Value> {
    let Subject::Process(process) = &tracker.subject else { return None };
    let mut entry = serde_json::Map::new();
    for (key, value) in [
        ("name", Value::from(&*tracker.name)),
        ("process", process.words.first().cloned().into()),
        ("min_processes", process.least.unwrap_or(1).into()),
        ("max_processes", process.most.into()),
        ("current_processes", (*facts.processes.get(&tracker.name)?).into()),
        ("have_quorum", (facts.readings.get(&format!("process {}", tracker.name)) == Some(&1)).into()),
        ("fork_delay", seconds(process.up_delay)),
        ("terminate_delay", seconds(process.down_delay)),
    ] {
        entry.insert(key.into(), value);
    }
    Some(entry.into())
}

fn data<'a>(router: &'a RouterFacts, config: &Config) -> Data<'a> {
    let spec = &*router.spec;
    let garp = &spec.options.garp;
    let vmac = spec.vmac.as_ref().map(|vmac| &*vmac.name);
    let master_interval = router.master.as_ref().map(|master| Duration::from_secs_f64(master.advert_int));
    Data {
        iname: &spec.name,
        dont_track_primary: spec.ignore_link.into(),
        skip_check_adv_addr: spec.options.skip_address_check.into(),
        strict_mode: spec.options.strict.into(),
        vmac_ifname: vmac.unwrap_or_default(),
        ifp_ifname: vmac.or(spec.interface.as_deref()).unwrap_or_default(),
        master_priority: router.master.as_ref().map_or(0, |master| master.priority),
        last_transition: router.since as f64,
        garp_delay: garp.delay.as_secs(),
        garp_refresh: garp.refresh.as_secs(),
        garp_rep: garp.repeat,
        garp_refresh_rep: garp.refresh_repeat,
        garp_lower_prio_delay: garp.lower_delay.unwrap_or(garp.delay).as_secs(),
        garp_lower_prio_rep: garp.lower_repeat.unwrap_or(garp.repeat),
        lower_prio_no_advert: spec.options.lower_prio_no_advert.into(),
        higher_prio_send_advert: spec.options.higher_prio_send_advert.into(),
        vrid: spec.vrid.get(),
        base_priority: spec.priority.get(),
        effective_priority: router.priority,
        vipset: router.state == State::Master,
        promote_secondaries: spec.promote_secondaries,
        adver_int: seconds(spec.interval),
        master_adver_int: seconds(master_interval.unwrap_or(spec.interval)),
        accept: spec.accept.into(),
        nopreempt: !spec.preempt,
        preempt_delay: spec.preempt_delay.as_secs(),
        state: number(router.state),
        wantstate: number(words::wanted_state(router)),
        version: spec.options.version as u8,
        smtp_alert: spec.hooks.mail.or(config.global.mail_vrrp).unwrap_or(false),
        notify_deleted: spec.hooks.reports_deletion,
        auth_type: match spec.auth {
            Auth::None => 0,
            Auth::Pass(_) => 1,
            Auth::Ah(_) => 2,
        },
        others: others(router, config),
    }
}

fn others(router: &RouterFacts, config: &Config) -> serde_json::Map<String, Value> {
    let (spec, hooks) = (&*router.spec, &router.spec.hooks);
    let mut others = serde_json::Map::new();
    for (key, command) in [
        ("script_backup", &hooks.backup),
        ("script_master", &hooks.master),
        ("script_fault", &hooks.fault),
        ("script_stop", &hooks.stop),
        ("script_deleted", &hooks.deleted),
        ("script", &hooks.any),
        ("script_master_rx_lower_pri", &hooks.lower_priority),
    ] {
        others.extend(command.as_ref().map(|command| (key.to_owned(), words::program(command).into())));
    }
    let [vips, evips] = words::addresses(router);
    let interfaces = words::tracks(spec, TrackKind::Interface).map(|track| track.name.clone());
    let scripts = words::tracks(spec, TrackKind::Script).filter_map(|track| script(&track.name, config));
    for (key, list) in [
        ("vips", vips),
        ("evips", evips),
        ("vroutes", words::routes(spec)),
        ("vrules", words::rules(spec)),
        ("track_ifp", interfaces.collect()),
        ("track_script", scripts.map(words::program).collect()),
    ] {
        if !list.is_empty() {
            others.insert(key.to_owned(), list.into());
        }
    }
    others
}

fn script<'a>(name: &str, config: &'a Config) -> Option<&'a Command> {
    config.trackers.iter().find_map(|tracker| match &tracker.subject {
        Subject::Script(script) if tracker.name == name => Some(&script.command),
        _ => None,
    })
}

/// Whole seconds have no point, since some readers take only integers.
fn seconds(span: Duration) -> Value {
    if span.subsec_nanos() == 0 { span.as_secs().into() } else { span.as_secs_f64().into() }
}

fn number(state: State) -> u8 {
    match state {
        State::Init => 0,
        State::Backup => 1,
        State::Master => 2,
        State::Fault => 3,
    }
}
