//! The cost of adverts, and the promptness of a takeover.

use nix::sys::signal::Signal;

use crate::lab::daemon::{renamed, router};
use crate::lab::{Lab, VIP, eventually};
use crate::meter::*;

pub fn pair() -> (Lab, [crate::lab::Host; 2]) {
    let lab = Lab::new();
    let hosts = [("a", 1), ("b", 2)].map(|(name, n)| lab.host(name, &[&format!("192.0.2.{n}/24")]));
    (lab, hosts)
}

pub fn cost() {
    let (_lab, [a, b]) = pair();
    let instance = |priority, vrid: u8| {
        renamed(
            &router(priority, &format!("version 3\nadvert_int 0.03\nvirtual_ipaddress {{\n203.0.113.{vrid}\n}}")),
            &format!("I{vrid}"),
            vrid,
        )
    };
    let config = |priority| (1..=255).map(|vrid| instance(priority, vrid)).collect::<String>();
    let columns = ["% CPU in all", "% master", "% backup", "adverts/s received by the backup"];
    compare("255 VRRPv3 instances at 30 ms", &[OURS, "keepalived"], columns, |who| {
        let master = start(&a, who, &config(150));
        eventually("all are master", || a.addresses().len() > 255);
        let backup = start(&b, who, &config(100));
        // By then the second round of gratuitous ARP is over.
        sleep(6.0);
        let [first, second, adverts] = rates(6.0, || [cpu(&a), cpu(&b), counter(&b, "Ip:", "InReceives")]);
        [backup, master].into_iter().for_each(|daemon| daemon.stop());
        [(first + second) * 100.0, first * 100.0, second * 100.0, adverts]
    });
}

pub fn takeover() {
    let (_lab, [a, b]) = pair();
    let config = |priority| router(priority, "version 3\nadvert_int 0.1\ngarp_master_delay 0");
    let (_master, wire, mac) = (a.start(&config(150)), b.capture(), b.mac("eth0"));
    compare(
        "From the master-down deadline to the first gratuitous ARP",
        &[OURS, "keepalived"],
        ["ms", "ms at worst"],
        |who| {
            let backup = start(&b, who, &config(128));
            let delay = |_| {
                sleep(0.8);
                wire.clear();
                sleep(0.2);
                a.signal_all(Signal::SIGSTOP);
                sleep(0.6);
                let deadline = wire.adverts().iter().rfind(|advert| advert.priority == 150).unwrap().time + 0.35;
                let announced = wire.announcements(VIP).iter().find(|frame| frame.mac() == mac).unwrap().time;
                a.signal_all(Signal::SIGCONT);
                (announced - deadline) * 1000.0
            };
            let delays: Vec<f64> = (0..5).map(delay).collect();
            backup.stop();
            [median(delays.clone()), delays.into_iter().fold(0.0, f64::max)]
        },
    );
}
