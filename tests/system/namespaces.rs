//! Several daemons on one host.

use crate::prelude::*;

/// Moves the host's eth1 into a namespace with a name, where it is eth0. The name goes with the host's /run.
fn with_namespace() -> (Lab, Host, Host) {
    let lab = Lab::new();
    let a = lab.host("a", &["192.0.2.1/24", "198.51.100.1/24"]);
    let client = lab.host("client", &["", "198.51.100.9/24"]);
    a.sh("ip netns add blue; ip link set eth1 netns blue; ip -n blue link set eth1 name eth0 up
        ip -n blue link set lo up; ip -n blue address add 198.51.100.1/24 dev eth0");
    (lab, a, client)
}

fn pid_files(host: &Host) -> String {
    host.sh("find /run/ -name '*.pid' | sort")
}

fn start_named(host: &Host, name: &str, config: &str) -> Daemon {
    let path = format!("/run/{name}.conf");
    host.write(&path, format!("instance {name}\n{config}"));
    let daemon = host.launch(&format!("keepalived -nlG -f {path}"));
    let status = format!("keepalivedctl --instance {name} status");
    eventually(name, || String::from_utf8_lossy(&host.try_sh(&status).stdout).contains("this host"));
    daemon
}

#[test]
fn pid_files_are_where_keepalived_has_them() {
    let (_lab, a, _client) = with_namespace();
    for (keywords, main) in [
        ("instance one", "keepalived_one.pid"),
        ("use_pid_dir", "keepalived.pid"),
        ("net_namespace blue", "blue/keepalived.pid"),
        ("instance one\nnet_namespace blue", "blue/keepalived_one.pid"),
    ] {
        let config = format!("{keywords}\n{}", quick(255, ""));
        let ours = a.start(&config);
        let files = pid_files(&a);
        assert_eq!(a.read(&format!("/run/keepalived/{main}")), format!("{}\n", ours.pid()));
        ours.stop();
        assert_eq!(pid_files(&a), "");
        let theirs = a.start_peer(&config);
        eventually(&files, || pid_files(&a) == files);
        theirs.stop();
    }
}

#[test]
fn two_instances_are_named_steered_and_restarted_apart() {
    let (_lab, a) = lone();
    let second = renamed(&quick(100, "no_accept\nvirtual_ipaddress { 192.0.2.101 }"), "B", 52);
    let one = start_named(&a, "one", &quick(100, "no_accept"));
    let two = start_named(&a, "two", &second);
    assert_has(&a.sh("nft list tables"), "keepalived_two");
    let refusal = a.fails(1, "keepalivedctl yield --all");
    assert_has(&refusal, "--instance one");
    assert_has(&refusal, "--instance two");
    assert_has(&a.fails(1, "keepalivedctl --instance three status"), "no daemon answers as 'three'");
    a.ctl("--instance two restart");
    assert_has(&a.ctl("--instance two status"), ", instance two");
    a.write("/run/two.conf", format!("instance three\n{second}"));
    assert_has(&a.fails(1, "keepalivedctl --instance two reload"), "cannot change unless the daemon is stopped");
    a.gains("192.0.2.101");
    two.stop();
    assert!(a.has(VIP) && !a.has("192.0.2.101"));
    assert_has(&a.ctl("status"), ", instance one");
    one.kill();
    assert_has(&a.sh("rm /run/one.conf; keepalived --sweep -f /run/one.conf 2>&1"), "add -p");
    a.sh("keepalived --sweep -f /run/one.conf -p /run/keepalived/keepalived_one.pid");
    assert!(!a.has(VIP));
}

#[test]
fn a_daemon_in_a_namespace_serves_there_and_is_swept_there() {
    let (_lab, a, client) = with_namespace();
    let config = quick(255, "virtual_ipaddress { 198.51.100.100/24 }");
    let daemon = a.start_with(&format!("net_namespace red\n{config}"), "-s blue");
    let holds = || a.sh("ip -n blue address").contains("198.51.100.100");
    eventually("it is master", holds);
    assert_eq!(client.fetch("198.51.100.100"), "ConnectionRefused");
    assert!(!a.has("198.51.100.100"));
    a.ctl("--namespace blue restart");
    assert_has(&a.ctl("--namespace blue status"), ", namespace blue");
    daemon.kill_by_name();
    eventually("the guard sweeps", || !holds());
    assert_has(&a.fails(1, &format!("keepalived -f {CONFIG}")), "cannot enter the network namespace 'red'");
}

fn services_are_balanced_in_another_namespace(dataplane: &str) {
    let (_lab, a, _client) = with_namespace();
    let _checked = a.web(81);
    let daemon = a.start(&format!(
        "net_namespace_ipvs blue\nglobal_defs {{ lvs_dataplane {dataplane} }}\nvirtual_server {VIP} 80 {{\nprotocol TCP\nalpha\n\
         delay_loop 1\nreal_server 198.51.100.9 8080 {{ TCP_CHECK {{ connect_ip 127.0.0.1 connect_port 81 }} }}\n}}"
    ));
    let table = if dataplane == "ipvs" { "ipvsadm -Sn" } else { "nft list ruleset" };
    eventually("the server is in", || a.sh(&format!("ip netns exec blue {table}")).contains("198.51.100.9:8080"));
    assert_eq!(a.sh(table), "");
    daemon.kill_by_name();
    eventually("the guard sweeps", || a.sh(&format!("ip netns exec blue {table}")).is_empty());
}

#[test]
fn nftables_balances_in_another_namespace() {
    services_are_balanced_in_another_namespace("nftables");
}

#[test]
fn daemons_of_two_namespaces_balance_in_a_third() {
    let (_lab, a, _client) = with_namespace();
    let _daemons = [("red", 81), ("green", 82)].map(|(name, port)| {
        a.sh(&format!("ip netns add {name}"));
        let path = format!("/run/{name}.conf");
        a.write(
            &path,
            format!(
                "net_namespace {name}\nnet_namespace_ipvs blue\nglobal_defs {{ lvs_dataplane nftables }}\n\
            virtual_server {VIP} {port} {{ real_server 198.51.100.9 {port} }}\n"
            ),
        );
        a.launch(&format!("keepalived -nlG -f {path}"))
    });
    let has_both = || a.sh("ip netns exec blue nft list ruleset").matches("to 198.51.100.9:8").count() == 2;
    eventually("both are in", has_both);
    stays("neither removes the other's", 1.0, has_both);
}

#[test]
fn an_instance_is_looked_for_here_first_and_a_namespace_outlasts_its_name() {
    let (_lab, a, _client) = with_namespace();
    let _far = start_named(&a, "one", &format!("net_namespace blue\n{}", quick(255, "")));
    let _near = a.start(&format!("instance one\n{}", quick(255, "")));
    eventually("the near one", || !a.ctl("--instance one status").contains("namespace blue"));
    a.sh("ip netns delete blue");
    assert_has(&a.ctl("--namespace blue status"), "namespace blue");
}

mod ipvs {
    #[test]
    fn ipvs_balances_in_another_namespace() {
        super::services_are_balanced_in_another_namespace("ipvs");
    }
}
