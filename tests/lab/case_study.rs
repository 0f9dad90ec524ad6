//! The user guide's last case study: two active directors, each the other's backup, in front of a
//! pool of web servers behind NAT.

use std::time::{Duration, Instant};

use super::servers::endpoint;
use super::{Host, Lab, VIP, eventually};

/// The second director's outside address, and the servers' two gateways.
pub const SECOND_VIP: &str = "192.0.2.101";
const GATEWAYS: [&str; 2] = ["198.51.100.100", "198.51.100.101"];

pub struct Site {
    pub lab: Lab,
    pub client: Host,
    pub directors: [Host; 2],
    /// web1 and web2 serve the first VIP, and web3 the second.
    pub servers: [Host; 3],
    pub sorry: Host,
}

impl Site {
    pub fn new() -> Site {
        let lab = Lab::new();
        let client = lab.host("client", &["192.0.2.9/24"]);
        let directors = [1, 2]
            .map(|n| lab.host(&format!("director{n}"), &[&format!("192.0.2.{n}/24"), &format!("198.51.100.{n}/24")]));
        directors.iter().for_each(|director| _ = director.sh("sysctl -w net.ipv4.ip_forward=1"));
        let server = |name: &str, n: u8, gateway: usize| {
            let host = lab.host(name, &["", &format!("198.51.100.{n}/24")]);
            host.sh(&format!("ip route add default via {}", GATEWAYS[gateway]));
            host
        };
        let (servers, sorry) =
            ([server("web1", 11, 0), server("web2", 12, 0), server("web3", 13, 1)], server("sorry", 19, 0));
        Site { lab, client, directors, servers, sorry }
    }

    /// The two files differ only in which group has the higher priority.
    pub fn config(director: usize, dataplane: &str) -> String {
        let mut text = format!("global_defs {{\n lvs_id director{}\n lvs_dataplane {dataplane}\n}}\n", director + 1);
        for (group, outside) in [VIP, SECOND_VIP].into_iter().enumerate() {
            let (state, priority) = if group == director { ("MASTER", 150) } else { ("BACKUP", 100) };
            text += &format!(
                "vrrp_sync_group VG{} {{\n group {{\n VI_{}\n VI_{}\n }}\n}}\n",
                group + 1,
                2 * group + 1,
                2 * group + 2
            );
            for (lan, address) in [outside, GATEWAYS[group]].into_iter().enumerate() {
                let n = 2 * group + lan + 1;
                text += &format!(
                    "vrrp_instance VI_{n} {{\n state {state}\n interface eth{lan}\n virtual_router_id 5{n}\n priority {priority}\n"
                );
                text += &format!(
                    " authentication {{\n auth_type PASS\n auth_pass secret{n}\n }}\n virtual_ipaddress {{\n {address}\n }}\n}}\n"
                );
            }
        }
        let real = |n: u8, weight: u8| {
            let url = format!("url {{\n path /\n digest {:x}\n }}", md5::compute(format!("web{n}")));
            format!(
                "real_server 198.51.100.1{n} 80 {{\n weight {weight}\n HTTP_GET {{\n {url}\n connect_timeout 1\n nb_get_retry 1\n delay_before_retry 1\n }}\n}}\n"
            )
        };
        let service = |vip: &str, servers: String| {
            format!(
                "virtual_server {vip} 80 {{\n delay_loop 1\n lb_algo wrr\n lb_kind NAT\n protocol TCP\n{servers}}}\n"
            )
        };
        text + &service(VIP, format!("sorry_server 198.51.100.19 80\n{}{}", real(1, 2), real(2, 1)))
            + &service(SECOND_VIP, real(3, 1))
    }

    /// Returns the number of fetches, and of those that failed.
    pub fn fetch_during(&self, work: impl FnOnce() + Send) -> (u32, u32) {
        std::thread::scope(|scope| {
            let (worker, mut fetches, mut failures) = (scope.spawn(work), 0, 0);
            while !worker.is_finished() {
                fetches += 1;
                failures += u32::from(self.client.get(endpoint(VIP, 80), "/", Duration::from_secs(3)).is_err());
                std::thread::sleep(Duration::from_millis(50));
            }
            (fetches, failures)
        })
    }

    /// Fetches until twelve pages in a row have come from `expected`. Returns the number of failed
    /// fetches, and the seconds from the call to the first page after the last of them.
    #[track_caller]
    pub fn watch_recovery(&self, expected: &[&str]) -> (u32, f64) {
        let (began, mut failures, mut outage, mut streak) = (Instant::now(), 0, 0.0, 0);
        eventually("the service recovers", || {
            let page = self.client.get(endpoint(VIP, 80), "/", Duration::from_millis(300));
            if page.is_err() || (streak == 0 && failures > 0) {
                outage = began.elapsed().as_secs_f64();
            }
            failures += u32::from(page.is_err());
            streak = if page.is_ok_and(|name| expected.contains(&&*name)) { streak + 1 } else { 0 };
            streak == 12
        });
        (failures, outage)
    }
}

/// Plays the faults, checks each outcome, and tells `say` about it.
pub fn play(dataplane: &str, say: &(dyn Fn(&str) + Sync)) {
    say("Making the hosts: a client, two directors, three web servers and a sorry server.");
    let site = Site::new();
    let ([first, second], client) = (&site.directors, &site.client);
    let ([web1, web2, _web3], _sorry) = (site.servers.each_ref().map(|host| host.web(80)), site.sorry.web(80));
    let shares = |expected: &str| {
        eventually(expected, || client.shares(VIP, 6) == expected);
        say(&format!("  6 pages from http://{VIP}/ were answered by: {expected}"));
    };
    let recovers = |expected: &[&str]| match site.watch_recovery(expected) {
        (0, _) => say("  No fetch failed."),
        (failures, outage) => say(&format!("  {failures} fetches failed; full service was back after {outage:.1} s.")),
    };
    let leads = |director: &Host, addresses: &[&str]| {
        addresses.iter().for_each(|address| director.gains(address));
        say(&format!("  {} holds {}.", director.name, addresses.join(", ")));
    };

    say("Starting keepalived on both directors. Each is master of one group, and backs up the other.");
    let (daemon, other) = (first.start(&Site::config(0, dataplane)), second.start(&Site::config(1, dataplane)));
    leads(first, &[VIP, GATEWAYS[0]]);
    leads(second, &[SECOND_VIP, GATEWAYS[1]]);
    eventually("the groups are apart", || !first.has(SECOND_VIP) && !second.has(VIP));
    shares("web1=4 web2=2");
    eventually("the second service answers", || client.fetch(SECOND_VIP) == "web3");

    say("MAINTENANCE: director1 hands its addresses over, while the client fetches a page every 50 ms.");
    let (fetches, failures) = site.fetch_during(|| {
        first.ctl("yield --all");
        leads(second, &[VIP, GATEWAYS[0]]);
    });
    say(&format!("  {failures} of {fetches} fetches failed."));
    // A fetch that is under way at the very moment ends with the address.
    assert!(failures <= 1 && !first.has(VIP));
    first.ctl("resume --all");
    second.loses(VIP);
    leads(first, &[VIP, GATEWAYS[0]]);
    shares("web1=4 web2=2");

    say("FAULT: web1 dies.");
    drop(web1);
    recovers(&["web2"]);
    shares("web2=6");
    say(&format!("\ndirector1# keepalivedctl status\n{}", first.ctl("status")));

    say("FAULT: director1 loses power.");
    [0, 1].into_iter().for_each(|lan| site.lab.cable(first, lan, false));
    daemon.kill_by_name();
    recovers(&["web2"]);
    leads(second, &[VIP, GATEWAYS[0], SECOND_VIP, GATEWAYS[1]]);
    assert_eq!(client.fetch(SECOND_VIP), "web3");

    say("FAULT: web2 dies too.");
    drop(web2);
    recovers(&["sorry"]);
    shares("sorry=6");

    say("REPAIR: both web servers and director1 come back.");
    let _back = [site.servers[0].web(80), site.servers[1].web(80)];
    [0, 1].into_iter().for_each(|lan| site.lab.cable(first, lan, true));
    let daemon = first.start(&Site::config(0, dataplane));
    second.loses(VIP);
    leads(first, &[VIP, GATEWAYS[0]]);
    shares("web1=4 web2=2");

    say("FAULT: director1's inside cable is pulled. Its outside address must move too.");
    site.lab.cable(first, 1, false);
    recovers(&["web1", "web2"]);
    assert!(!first.has(VIP) && second.has(VIP));
    shares("web1=4 web2=2");

    say("Stopping both daemons, and removing the hosts.");
    [daemon, other].into_iter().for_each(super::daemon::Daemon::stop);
    assert!(!second.has(VIP) && !second.has(SECOND_VIP));
}
