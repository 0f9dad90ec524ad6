//! The daemon as other software drives it.

use serde_json::Value;

use crate::prelude::*;

fn json_dump(host: &Host) -> Value {
    eventually("the JSON dump", || host.exists("/run/keepalived.json"));
    serde_json::from_str(&host.read("/run/keepalived.json")).unwrap()
}

#[test]
fn openwrt_wipes_the_shared_folder_and_sends_37_to_every_process() {
    let (_lab, a) = lone();
    a.script("/run/hook", "rm -rf /run/keepalived/*; mkdir -p /run/keepalived/A_INSTANCE; touch /run/hooked");
    let daemon = a.start(&(quick(100, "notify_master /run/hook") + "global_defs { startup_script /run/hook }\n"));
    a.gains(VIP);
    a.sh("/run/hook");
    assert_has(&a.ctl("status"), "MASTER");
    a.sh(&format!("kill -37 {} {}", daemon.pid(), daemon.worker()));
    assert_eq!(json_dump(&a)[0]["data"]["state"], 2);
    eventually("the usual socket is back", || {
        a.try_sh("keepalivedctl --socket /run/keepalived/control.sock status").status.success()
    });
    a.sh("/run/hook");
    daemon.kill_by_name();
    a.loses(VIP);
}

#[test]
fn vyos_disables_its_only_group_and_keeps_its_own_files() {
    let pair = Pair::new();
    let a = &pair.a;
    let globals = "global_defs {\nscript_user root\n}\n";
    a.sh("mkdir /run/keepalived; echo theirs | tee /run/keepalived/state /run/keepalived/config");
    a.write("/run/keepalived/keepalived.conf", globals.to_owned() + &quick(150, ""));
    let daemon = a.launch(
        "keepalived -nlG --snmp --use-file /run/keepalived/keepalived.conf --pid /run/keepalived/keepalived.pid",
    );
    a.gains(VIP);
    let _backup = pair.b.start(&quick(100, ""));
    a.write("/run/keepalived/keepalived.conf", globals);
    daemon.signal(SIGHUP);
    eventually("the peer takes over", || pair.b.has(VIP) && !a.has(VIP));
    a.sh(&format!("kill -36 {}", daemon.pid()));
    assert_eq!(json_dump(a), serde_json::json!([]));
    daemon.stop();
    assert_eq!(a.sh("cd /run/keepalived; ls; cat state config"), "config\nkeepalived.conf\nstate\ntheirs\ntheirs\n");
}

#[test]
fn neutron_s_routers_share_run_and_cause_no_address_events() {
    let host = Host::new("node");
    host.write(CONFIG, quick(100, "nopreempt\nvirtual_ipaddress_excluded { 2001:db8::100/64 no_track }").trim_end());
    let inside =
        |router: &str, command: &str| host.sh(&format!("nsenter --net=/run/netns/{router} sh -ec '{command}'"));
    for router in ["one", "two"] {
        host.sh(&format!("ip netns add {router}"));
        inside(
            router,
            "ip link add name eth0 type veth; ip link set veth0 up; ip link set eth0 up; ip address add 192.0.2.1/24 dev eth0",
        );
        inside(router, &format!("keepalived -G -P -f {CONFIG} -p /run/{router}.pid -r /run/{router}.pid-vrrp"));
        eventually("it is master", || inside(router, "ip address").contains(VIP6));
    }
    host.sh("setpriv --reuid nobody --regid nogroup --clear-groups cat /run/one.pid /run/one.pid-vrrp");
    let events = inside("one", "timeout 3 ip monitor address || true");
    assert!(!events.contains(VIP) && !events.contains(VIP6), "{events}");

    inside("two", "keepalivedctl yield --force A");
    assert_eq!(["one", "two"].map(|router| inside(router, "keepalivedctl status").contains("yielded")), [false, true]);
    assert_has(&host.fails(1, "keepalivedctl yield A"), "another network namespace");
    host.sh("keepalivedctl --pid $(cat /run/two.pid) resume A");

    host.sh("kill $(cat /run/one.pid /run/two.pid)");
    eventually("both stop", || !host.sh("ls /run").contains(".pid"));
    assert_eq!(host.sh("find /run/keepalived /run/keepalived-rs ! -type d"), "");
}

#[test]
fn octavia_finds_the_checkers_pid_file_newer_than_the_configuration() {
    let (_lab, a) = lone();
    let pool = |server: &str| format!("virtual_server {VIP} 53 {{\nprotocol UDP\n{server}\n}}\n");
    let daemon = a.start_with(&pool(""), "-p /run/lvs.pid -r /run/lvs.vrrp.pid -c /run/lvs.check.pid");
    a.sh("touch -d '-1 minute' /run/lvs.check.pid");
    a.write(CONFIG, pool("real_server 192.0.2.2 53"));
    daemon.signal(SIGHUP);
    eventually("it is renewed", || a.try_sh(&format!("test /run/lvs.check.pid -nt {CONFIG}")).status.success());
}

#[test]
fn k0s_drops_its_services_by_linking_an_include_to_dev_null() {
    let pair = Pair::new();
    let a = &pair.a;
    a.write("/run/services", format!("virtual_server {VIP} 6443 {{\nprotocol TCP\nreal_server 192.0.2.2 6443\n}}\n"));
    a.script("/run/switch", "ln -sfn $1 /run/current; kill -HUP $(cat /run/keepalived.pid)");
    let hooks = "notify_master \"/run/switch services\"\nnotify_backup \"/run/switch /dev/null\"";
    let _daemon = a.start(&(quick(100, hooks) + "include current\n"));
    let balances = || a.sh("nft list ruleset").contains("6443");
    eventually("the master balances", balances);
    let _rival = pair.b.start(&quick(200, ""));
    eventually("the backup does not", || !balances());
}

#[test]
fn openshift_mounts_over_the_shared_folder_and_probes_the_oldest_process() {
    let (_lab, a) = lone();
    let daemon = a.start(&quick(100, ""));
    a.sh("mount -t tmpfs volume /run/keepalived");
    daemon.restart();
    a.sh("mount -t tmpfs volume /run/keepalived");
    eventually("the usual socket is back", || a.exists("/run/keepalived/control.sock"));
    a.sh(&format!("pkill -USR1 --oldest --ns {} --nslist net keepalived", daemon.pid()));
    eventually("the probe passes", || a.read("/run/keepalived.data").contains(" VRRP Instance = A\n"));
}

#[test]
fn in_a_container_it_is_process_1_and_stops_by_pidof() {
    let (_lab, a) = lone();
    let mut daemon = a.start_as("unshare --pid --fork --mount-proc keepalived", &quick(100, ""), "");
    a.gains(VIP);
    assert_has(&a.sh("ip address"), "inet 192.0.2.100/32 scope global eth0\n");
    a.sh(&format!("nsenter --pid --mount --target {} sh -c 'kill $(pidof keepalived)' || true", daemon.guard()));
    assert_eq!(daemon.exit_status(), Some(0));
    assert!(!a.has(VIP));
}
