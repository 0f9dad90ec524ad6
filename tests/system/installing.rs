//! `make install`, the packages and the init script. `make test` builds the packages first.

use crate::prelude::*;

pub const TOP: &str = env!("CARGO_MANIFEST_DIR");

/// Gives a host writable copies of these folders, so that installing there touches nothing else.
pub fn overlay(host: &Host, folders: &str) {
    host.sh(&format!(
        "for d in {folders}; do mkdir -p /run/upper$d /run/work$d; mount -t overlay none -o lowerdir=$d,upperdir=/run/upper$d,workdir=/run/work$d $d; done"
    ));
}

/// `install` puts the programs in `folder` on each host, after which the checkout is hidden.
fn installed_copies_fail_over(install: &str, folder: &str) {
    let pair = Pair::new();
    let mut daemons = [(&pair.a, "lb1"), (&pair.b, "lb2")].map(|(host, id)| {
        let example = host.read(&format!("{TOP}/etc/examples/floating-address.conf"));
        host.sh(&format!("cd {TOP}; {install}; cd /; mount -t tmpfs none {TOP}"));
        Some(host.start_as(&format!("{folder}/keepalived"), &example, &format!("-i {id}")))
    });
    eventually("lb1 leads", || pair.a.has(VIP) && !pair.b.has(VIP));
    assert_has(&pair.a.sh(&format!("{folder}/keepalivedctl status")), "MASTER");
    daemons[0].take().unwrap().stop();
    pair.b.gains(VIP);
}

#[test]
fn the_crate_installs_and_fails_over() {
    installed_copies_fail_over("cp -r target/packages/crate/bin /run", "/run/bin");
}

#[test]
fn a_git_url_installs_and_fails_over() {
    installed_copies_fail_over("cp -r target/packages/git/bin /run", "/run/bin");
}

#[test]
fn make_install_fails_over() {
    installed_copies_fail_over("make install DESTDIR=/run/root PREFIX=/opt", "/run/root/opt/sbin");
}

#[test]
fn the_debian_package_installs_fails_over_upgrades_in_place_and_goes() {
    let pair = Pair::new();
    let install = format!("dpkg -i {TOP}/target/packages/keepalived-rs.deb");
    for (host, priority) in [(&pair.a, 150), (&pair.b, 100)] {
        overlay(host, "/etc /usr /var");
        host.sh(&format!("rm -rf /usr/sbin/policy-rc.d /etc/default/keepalived; dpkg --purge keepalived; {install}"));
        host.write(CONFIG, router(priority, ""));
        host.sh(&format!(
            "cp {CONFIG} /etc/keepalived; echo DAEMON_ARGS=-G >/etc/default/keepalived; /etc/init.d/keepalived start"
        ));
    }
    eventually("a leads", || pair.a.has(VIP) && !pair.b.has(VIP));
    assert_has(&pair.a.sh(&install), "restarted");
    assert_eq!(pair.b.instance("A")["takeovers"], 0);
    pair.a.sh("/etc/init.d/keepalived stop; dpkg --purge keepalived-rs; test ! -e /usr/sbin/keepalived; test -s /etc/keepalived/keepalived.conf");
    pair.b.gains(VIP);
}

#[test]
fn install_and_uninstall_honour_their_paths_and_keep_the_configuration() {
    let host = Host::new("a");
    let make = |target: &str| host.sh(&format!("make -C {TOP} {target} DESTDIR=/run/root PREFIX=/opt/ka"));
    host.sh("mkdir -p /run/root/etc/keepalived; echo mine >/run/root/etc/keepalived/keepalived.conf");
    make("install");
    let files = host.sh("cd /run/root; find . ! -type d");
    for file in "sbin/keepalived sbin/keepalivedctl bin/genhash man8/keepalived.8 man8/keepalivedctl.8 man5/keepalived.conf.5 man1/genhash.1".split(' ') {
        assert_has(&files, &format!("{file}\n"));
    }
    assert_has(&host.read("/run/root/etc/init.d/keepalived"), "DAEMON=/opt/ka/sbin/keepalived\n");
    assert_has(
        &host.read("/run/root/opt/ka/lib/systemd/system/keepalived.service"),
        "ExecReload=/opt/ka/sbin/keepalivedctl --pid $MAINPID reload",
    );
    let complete = "COMP_LINE='keepalivedctl re'; COMP_POINT=16; COMP_WORDS=(keepalivedctl re); COMP_CWORD=1; _keepalived_rs keepalivedctl; echo ${COMPREPLY[*]}";
    host.write(
        "/run/complete",
        format!(". /run/root/opt/ka/share/bash-completion/completions/keepalivedctl; {complete}"),
    );
    assert_eq!(host.sh("bash /run/complete"), "resume reload restart\n");
    make("uninstall");
    assert_eq!(host.sh("find /run/root ! -type d -exec cat {} +"), "mine\n");
}

#[test]
fn the_init_script_gives_lsb_statuses_under_dash_and_busybox() {
    for shell in ["dash", "env PATH=/run/applets /run/applets/sh"] {
        let (_lab, a) = lone();
        overlay(&a, "/etc");
        if shell != "dash" {
            a.sh("[ ! -d /lib/lsb ] || mount -t tmpfs none /lib/lsb");
        }
        a.sh("mkdir /run/applets; for applet in sh cat grep sleep kill; do ln -s $(command -v busybox) /run/applets/$applet; done");
        a.sh(&format!(
            "printf '%s\\n' DAEMON={}/keepalived CONFIG={CONFIG} DAEMON_ARGS=-G >/etc/default/keepalived",
            programs().display()
        ));
        let expect = |steps: &[(&str, i32)]| {
            steps.iter().for_each(|(action, status)| {
                _ = a.fails(*status, &format!("{shell} {TOP}/etc/init/keepalived {action}"))
            })
        };
        expect(&[("status", 3), ("start", 6), ("stop", 0), ("reload", 7), ("try-restart", 0), ("dance", 2)]);
        a.write(CONFIG, quick(100, "typo"));
        expect(&[("start", 0), ("start", 0), ("status", 0), ("reload", 0), ("restart", 0), ("upgrade", 0)]);
        a.gains(VIP);
        a.write(CONFIG, "}");
        expect(&[("reload", 1), ("restart", 1), ("status", 0), ("stop", 0), ("status", 3), ("start", 1)]);
        assert!(!a.has(VIP));
        a.write(CONFIG, quick(100, ""));
        expect(&[("start", 0)]);
        a.gains(VIP);
        for signal in [SIGSTOP, SIGKILL] {
            a.signal_all(signal);
        }
        eventually("all are gone", || a.processes().is_empty());
        expect(&[("status", 1), ("stop", 0)]);
        assert!(!a.has(VIP));
        a.write("/run/keepalived.pid", "1\n");
        expect(&[("status", 1), ("stop", 0)]);
    }
}

#[test]
fn every_example_runs() {
    let examples = std::fs::read_dir(format!("{TOP}/etc/examples"))
        .unwrap()
        .map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap())
        // The others have a test of their own.
        .filter(|text| text.contains("vrrp_instance"))
        // This kernel may lack IPVS.
        .map(|text| text.replace("lb_kind DR", "lb_kind NAT"));
    let start = |text: String| {
        let (lab, a) = lone();
        lab.plug(&a, 1, "198.51.100.1/24");
        (a.web(80), a.start(&text), if text.contains(VIP6) { VIP6 } else { VIP }, a, lab)
    };
    examples.map(start).collect::<Vec<_>>().iter().for_each(|(_, _, vip, host, _)| host.gains(vip));
}

#[test]
fn the_examples_draw_no_diagnostic() {
    let (lab, a) = lone();
    lab.plug(&a, 1, "198.51.100.1/24");
    let said = a.sh(&format!(
        "for file in {TOP}/etc/examples/*.conf {TOP}/etc/*.sample; do keepalived -t -f $file 2>&1 || true; done"
    ));
    let is_unexpected = |line: &&str| line.contains(".conf") && !line.contains("DR needs IPVS");
    assert_eq!(said.lines().find(is_unexpected), None);
}
