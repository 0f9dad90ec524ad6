//! The Debian package beside Debian's own, and under a real systemd. All of it happens on throw-away overlays.

use crate::installing::{TOP, overlay};
use crate::prelude::*;

const LINK: &str = "/etc/systemd/system/multi-user.target.wants/keepalived.service";
/// As apt does it: Debian's package does not say that it replaces this one, so this one is removed first.
const THEIRS: &str = "dpkg --remove keepalived-rs; dpkg --force-depends -i $PEERS/keepalived.deb";

fn ours() -> String {
    format!("dpkg --force-depends -i {TOP}/target/packages/keepalived-rs.deb")
}

/// A host with a configuration and neither package.
fn bare_host() -> (Lab, Host) {
    let (lab, host) = lone();
    overlay(&host, "/etc /usr /var");
    host.sh(
        "rm -f /usr/sbin/policy-rc.d /etc/default/keepalived; dpkg --force-depends --purge keepalived keepalived-rs
        echo $PEER_LIBRARIES | tr : '\\n' >/etc/ld.so.conf.d/zz-peers.conf; ldconfig; mkdir -p /etc/keepalived",
    );
    host.write(CONFIG, quick(100, ""));
    host.sh(&format!("cp {CONFIG} /etc/keepalived"));
    (lab, host)
}

/// Whether it would start at the next boot, under sysvinit and under systemd.
fn is_enabled(host: &Host) -> [bool; 2] {
    let has_link = host.try_sh("test -x /etc/rc2.d/S??keepalived").status.success();
    [has_link, host.exists(LINK)]
}

#[test]
fn the_packages_replace_each_other_and_a_purge_leaves_the_service_as_it_is() {
    for (first, second, purged, is_ours) in
        [(THEIRS, &*ours(), "keepalived", true), (&*ours(), THEIRS, "keepalived-rs", false)]
    {
        for enabled in [true, false] {
            let (_lab, a) = bare_host();
            // With no run level, invoke-rc.d starts nothing.
            let install = |command: &str| a.sh(&format!("export RUNLEVEL=2; {command}"));
            install(first);
            a.gains(VIP);
            install(second);
            eventually("the new daemon runs", || a.status().is_object() == is_ours);
            a.gains(VIP);
            assert_eq!(a.sh("/usr/sbin/keepalived -v 2>&1").contains("keepalived-rs"), is_ours);
            assert_eq!(is_enabled(&a), [true; 2]);
            if !enabled {
                a.sh("update-rc.d keepalived disable");
            }
            a.sh(&format!("dpkg --purge {purged}"));
            assert_eq!(is_enabled(&a), [enabled; 2], "after purging {purged}");
            a.sh("/etc/init.d/keepalived stop");
            a.loses(VIP);
        }
    }
}

#[test]
fn make_install_and_uninstall_leave_a_package_s_files_alone() {
    let (_lab, a) = bare_host();
    a.sh(THEIRS);
    let theirs = || {
        a.sh("md5sum /etc/init.d/keepalived /etc/keepalived/* /usr/sbin/keepalived /lib/systemd/system/keepalived.service")
    };
    let before = theirs();
    for target in ["install", "uninstall"] {
        assert_has(&a.fails(2, &format!("make -C {TOP} {target} PREFIX=/usr")), "choose another PREFIX");
        assert_has(&a.fails(0, &format!("make -C {TOP} {target}")), "/etc/init.d/keepalived belongs to a package");
        assert_eq!(a.exists("/usr/local/sbin/keepalived"), target == "install");
        assert_eq!(theirs(), before);
    }
}

/// systemd as process 1 of its own namespaces, with no units but empty targets.
struct Systemd {
    host: Host,
    pid: i32,
    cgroup: String,
}

impl Systemd {
    fn boot(host: &Host) -> Systemd {
        let cgroup = host.sh(
            "mkdir /run/cgroups; mount -t cgroup2 none /run/cgroups; mktemp -d /run/cgroups/keepalived-test-XXXXXX",
        );
        let cgroup = cgroup.trim().to_owned();
        host.sh("rm -rf /etc/systemd/system/* /lib/systemd/system/* /lib/systemd/system-generators /etc/systemd/system-generators
            for name in sysinit basic multi-user network-online shutdown; do echo '[Unit]' >/lib/systemd/system/$name.target; done");
        host.script(
            "/run/init",
            "set -e; mount --bind /proc/sys /proc/sys; mount -o remount,bind,ro /proc/sys
            mount -t sysfs -o ro none /sys; mount -t cgroup2 none /sys/fs/cgroup; mount -t tmpfs none /tmp
            [ ! -e /dev/console ] || mount --bind /dev/null /dev/console
            exec env container=test /lib/systemd/systemd --unit=multi-user.target --log-target=null",
        );
        let namespaces = "--pid --fork --mount-proc --cgroup --ipc --uts";
        host.launch(&format!("sh -c 'echo $$ >{cgroup}/cgroup.procs; exec unshare {namespaces} /run/init'"));
        let is_systemd =
            |pid: &i32| std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "systemd\n");
        eventually("systemd listens", || host.exists("/run/systemd/private"));
        Systemd { host: host.clone(), pid: host.processes().into_iter().find(is_systemd).unwrap(), cgroup }
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.host.write("/run/command", script);
        self.host.sh(&format!("nsenter --target {} --mount --pid --cgroup sh -e /run/command 2>&1", self.pid))
    }

    fn state(&self) -> String {
        self.sh("systemctl is-active keepalived || true")
    }
}

impl Drop for Systemd {
    fn drop(&mut self) {
        send_signal(self.pid, SIGKILL);
        let removal = format!("find {} -depth -type d -exec rmdir {{}} +", self.cgroup);
        eventually("its cgroup is removed", || self.host.try_sh(&removal).status.success());
    }
}

#[test]
fn under_systemd_the_unit_replaces_debian_s_reloads_and_sweeps() {
    let (_lab, a) = bare_host();
    a.sh(&format!("cp $PEERS/keepalived.deb {TOP}/target/packages/keepalived-rs.deb /run"));
    let systemd = Systemd::boot(&a);
    systemd.sh("dpkg --force-depends -i /run/keepalived.deb");
    a.gains(VIP);
    systemd.sh("echo 'DAEMON_ARGS=\"-G --socket /run/mine.sock\"' >/etc/default/keepalived; dpkg --force-depends -i /run/keepalived-rs.deb");
    a.gains(VIP);
    assert_has(
        &systemd.sh("systemctl reload keepalived; /usr/sbin/keepalivedctl --socket /run/mine.sock events"),
        "reloaded",
    );

    for (action, state) in [("stop", "inactive\n"), ("start", "active\n")] {
        systemd.sh(&format!("/etc/init.d/keepalived {action}"));
        assert_eq!(systemd.state(), state);
    }
    a.gains(VIP);
    // With no file the restart does not happen, so only the sweep can remove the address.
    systemd.sh("mv /etc/keepalived/keepalived.conf /run/aside; systemctl kill --signal STOP keepalived; systemctl kill --signal KILL keepalived || true");
    a.loses(VIP);
    systemd
        .sh("mv /run/aside /etc/keepalived/keepalived.conf; dpkg --purge keepalived; systemctl is-enabled keepalived");

    systemd
        .sh("dpkg --remove keepalived-rs; dpkg --force-depends -i /run/keepalived.deb; dpkg --purge keepalived-rs; systemctl is-enabled keepalived");
    a.gains(VIP);
    assert_eq!(systemd.state(), "active\n");
}
