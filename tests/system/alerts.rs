//! Mail and logs.

use std::os::unix::net::UnixDatagram;

use crate::lab::certificates::Identity;
use crate::lab::relay::{Relay, Security};
use crate::prelude::*;
use crate::problems;

fn mail(extra: &str) -> String {
    let addresses =
        "notification_email {\nnobody@example.org\nops@example.org\n}\nnotification_email_from lb@example.org";
    format!(
        "global_defs {{\nrouter_id lb1\n{addresses}\nsmtp_server 127.0.0.1\nsmtp_helo_name lb1.example.org\n{extra}\n}}\n"
    )
}

#[track_caller]
fn receives(relay: &Relay, words: &str) {
    eventually(&format!("mail with {words:?}"), || relay.transcript().contains(words));
}

#[test]
fn changes_are_mailed_once_the_relay_is_back_and_nothing_waits_for_it() {
    let (lab, a) = lone();
    a.sh("mount -t tmpfs none /etc/ssl");
    let service = "virtual_server 192.0.2.100 80 {\ndelay_loop 0.2\nsmtp_alert\nreal_server 127.0.0.1 80 { TCP_CHECK { retry 0 } }\n}";
    let daemon = a.start(&(mail("no_email_faults") + &quick(100, "smtp_alert") + service));
    daemon.logs("cannot send mail through 127.0.0.1, and will retry: Connection refused");
    a.gains(VIP);
    let _server = a.web(80);
    let relay = Relay::start(&a, 25, Security::Plain);
    receives(
        &relay,
        "EHLO lb1.example.org\nMAIL FROM:<lb@example.org>\nRCPT TO:<nobody@example.org>\nRCPT TO:<ops@example.org>\nDATA",
    );
    receives(&relay, "Subject: [lb1] VRRP Instance A - Entering MASTER state");
    receives(&relay, "Subject: [lb1] Realserver [127.0.0.1]:tcp:80 of virtual server [192.0.2.100]:tcp:80 - DOWN");
    receives(&relay, "Cause: TCP_CHECK: connection refused");
    receives(&relay, "Subject: [lb1] Virtualserver [192.0.2.100]:tcp:80 - UP");
    lab.cable(&a, 0, false);
    a.reaches("A", "FAULT");
    daemon.stop();
    assert!(relay.transcript().contains("Entering STOP state") && !relay.transcript().contains("FAULT"));
}

#[test]
fn a_silent_relay_or_a_dead_resolver_delays_neither_a_takeover_nor_a_stop() {
    for server in ["127.0.0.1", "relay.example.org"] {
        let (_lab, a) = lone();
        a.write("/run/resolv.conf", "nameserver 127.0.0.1\n");
        a.sh("mount --bind /run/resolv.conf /etc/resolv.conf");
        let _silent = (a.listen(25), a.within(|| std::net::UdpSocket::bind("127.0.0.1:53").unwrap()));
        let mut daemon =
            a.start(&(mail(&format!("smtp_server {server}\nsmtp_connect_timeout 300\nsmtp_alert")) + &quick(100, "")));
        a.gains(VIP);
        daemon.signal(SIGTERM);
        assert_eq!(daemon.exit_status(), Some(0));
    }
}

#[test]
fn mail_goes_over_verified_tls_with_a_password_from_a_file() {
    let identity = Identity::new("relay");
    for (mode, port, security) in [
        ("starttls", 25, Security::StartTls(identity.acceptor(None))),
        ("implicit", 465, Security::Implicit(identity.acceptor(None))),
    ] {
        let (_lab, a) = lone();
        a.write("/run/password", "hunter2\n");
        a.write("/run/ca.pem", Identity::new("stranger").certificate_pem());
        let relay = Relay::start(&a, port, security);
        let options = format!(
            "smtp_tls {mode}\nsmtp_ca_file /run/ca.pem\nsmtp_user me\nsmtp_password_file /run/password\nsmtp_alert_vrrp"
        );
        let daemon = a.start_with(&(mail(&options) + &quick(100, "")), "-dD");
        daemon.logs("invalid peer certificate");
        assert!(!relay.transcript().contains("AUTH"));
        a.write("/run/ca.pem", identity.certificate_pem());
        receives(&relay, "tls AUTH PLAIN AG1lAGh1bnRlcjI=");
        receives(&relay, "tls Subject: [lb1] VRRP Instance A - Entering MASTER state");
        assert!(!daemon.log().contains("hunter2"));
    }
}

#[test]
fn syslog_may_start_late_restart_and_block() {
    let (_lab, a) = lone();
    a.sh("mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3");
    a.write(CONFIG, quick(100, ""));
    a.sh(&format!("keepalived -S 3 -g /run/file.log -f {CONFIG}"));
    a.gains(VIP);
    for _restart in 0..2 {
        let syslog = a.within(|| {
            std::fs::remove_file("/dev/log")
                .ok()
                .map_or_else(|| UnixDatagram::bind("/dev/log"), |()| UnixDatagram::bind("/dev/log"))
                .unwrap()
        });
        syslog.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
        a.ctl("reload");
        let mut buffer = [0; 1024];
        let mut lines = std::iter::repeat_with(|| {
            syslog.recv(&mut buffer).map(|count| String::from_utf8_lossy(&buffer[..count]).into_owned()).unwrap()
        });
        let line = lines.find(|line| line.ends_with("daemon: reloaded: no changes")).unwrap();
        assert!(line.starts_with("<158>") && line.contains(" Keepalived["), "{line}");
        a.write(CONFIG, quick(100, "~SEQ(N,900) typo${N}"));
        a.ctl("reload");
        a.write(CONFIG, quick(100, ""));
        eventually("the file gets what syslog will not take", || a.read("/run/file.log").contains("typo900"));
        assert_eq!(a.instance("A")["state"], "MASTER");
        a.sh("rm /run/file.log");
    }
}

#[test]
fn a_full_standard_error_stops_nothing() {
    let (_lab, a) = lone();
    a.write(CONFIG, quick(100, "~SEQ(N,900) a_misspelt_keyword_with_a_long_name_${N}"));
    a.sh("mkfifo /run/pipe");
    a.script("/run/launcher", &format!("exec keepalived -nlG -f {CONFIG} 2<>/run/pipe"));
    let daemon = a.launch("/run/launcher");
    a.gains(VIP);
    (0..3).for_each(|_| _ = a.ctl("reload"));
    daemon.stop();
}

/// Starts the daemon in the background, beside a syslog that the test reads.
fn start_with_syslog(host: &Host, config: &str) -> UnixDatagram {
    host.sh("mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3");
    let syslog = host.within(|| UnixDatagram::bind("/dev/log").unwrap());
    syslog.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    host.write(CONFIG, config);
    host.sh(&format!("keepalived -f {CONFIG}"));
    syslog
}

/// The lines up to the first that has `words`.
fn read_until(syslog: &UnixDatagram, words: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    while !lines.last().is_some_and(|line| line.contains(words)) {
        let mut buffer = [0; 2048];
        let count = syslog.recv(&mut buffer).unwrap_or_else(|_| panic!("no {words:?} after {:?}", lines.last()));
        lines.push(String::from_utf8_lossy(&buffer[..count]).into_owned());
    }
    lines
}

#[test]
fn a_syslog_that_stalls_for_seconds_loses_no_line() {
    let (_lab, a) = lone();
    let syslog = start_with_syslog(&a, &router(100, "~SEQ(N,1,900) typo${N}"));
    a.gains(VIP);
    let lines = read_until(&syslog, "BACKUP -> MASTER");
    assert_eq!(lines.iter().filter(|line| line.contains("typo")).count(), 900);
}

#[test]
fn fault_and_down_are_logged_as_warnings() {
    let (lab, a) = lone();
    let service = "virtual_server 192.0.2.100 80 { delay_loop 0.2 real_server 127.0.0.1 81 { TCP_CHECK } }";
    let syslog = start_with_syslog(&a, &(quick(100, "") + service));
    let priority_of = |words: &str| read_until(&syslog, words).pop().unwrap()[..4].to_owned();
    assert_eq!(priority_of("is DOWN"), "<28>");
    lab.cable(&a, 0, false);
    assert_eq!(priority_of("-> FAULT"), "<28>");
    lab.cable(&a, 0, true);
    assert_eq!(priority_of("FAULT -> BACKUP"), "<30>");
}

#[test]
fn mail_reports_every_server_of_a_mass_failure() {
    for count in [400, 2000] {
        let (_lab, a) = lone();
        let servers = format!("~SEQ(N,1,{count}) real_server 127.0.0.1 ${{N}} {{ TCP_CHECK {{ connect_port 81 }} }}");
        let _daemon = a.start(
            &(mail("smtp_server 127.0.0.1 2525") + &format!("virtual_server {VIP} 80 {{\nwarmup 0\n{servers}\n}}")),
        );
        eventually("all are down", || a.read("/run/log").matches("is DOWN").count() == count);
        let relay = Relay::start(&a, 2525, Security::Plain);
        a.ctl("reload");
        wait("every alert", 90.0, || relay.transcript().matches("\nCause: TCP_CHECK").count() == count);
    }
}

#[test]
fn mail_reaches_a_deferred_recipient_later_and_the_others_once() {
    let (_lab, a) = lone();
    let relay = Relay::start(&a, 25, Security::Plain);
    let _daemon = a.start(&(mail("").replace("nobody", "grey") + &quick(255, "smtp_alert")));
    assert_has(&problems::appears(&a, "mail")[0], "the relay defers grey@example.org");
    receives(&relay, "MAIL FROM:<lb@example.org>\nRCPT TO:<grey@example.org>\nDATA");
    problems::clears(&a);
    assert_eq!(relay.transcript().matches("RCPT TO:<ops@").count(), 1);
}

#[test]
fn mail_that_waits_outlasts_a_restart_and_a_crash_and_follows_a_corrected_relay() {
    let (_lab, a) = lone();
    let relay = Relay::start(&a, 25, Security::Plain);
    let daemon = a.start(&(mail("smtp_server 127.0.0.1 26") + &quick(255, "smtp_alert")));
    assert_has(&problems::appears(&a, "mail")[1], "correct the smtp_ settings and reload");
    daemon.restart();
    daemon.crash();
    daemon.reload(&(mail("") + &quick(255, "smtp_alert")));
    receives(&relay, "Entering MASTER state");
    problems::clears(&a);
    drop(relay);
    daemon.stop();
    assert_has(&a.read("/run/log"), "dropped, because the daemon stops: [lb1] VRRP Instance A - Entering STOP state");
}

#[test]
fn mail_trusts_a_relay_s_own_certificate_while_its_name_and_dates_fit() {
    for (server, expiry, outcome) in [
        ("127.0.0.1", 4_000_000_000, "Entering MASTER state"),
        ("127.0.0.2", 4_000_000_000, "not valid for name"),
        ("127.0.0.1", 1_700_000_000, "expired"),
    ] {
        let (_lab, a) = lone();
        let identity = Identity::as_issuer("relay", expiry);
        a.write("/run/ca.pem", identity.certificate_pem());
        let relay = Relay::start(&a, 25, Security::StartTls(identity.acceptor(None)));
        let options = format!("smtp_server {server}\nsmtp_tls starttls\nsmtp_ca_file /run/ca.pem");
        let daemon = a.start(&(mail(&options) + &quick(255, "smtp_alert")));
        eventually(outcome, || (relay.transcript() + &daemon.log()).contains(outcome));
    }
}
