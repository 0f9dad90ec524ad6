//! The configuration that a platform keeps writing for both routers, and what it should put in a kernel.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use crate::vrrp::simulation::Random;

pub const INTERFACE: &str = "lan0";
pub const TRACKED_FILE: &str = "/nonexistent/healthy";
/// The last instance is router 0's as address owner.
pub const OWNER: usize = 3;
pub const SERVERS: usize = 3;
/// The addresses that edits move between instances and the static block.
pub const SPARES: u8 = 3;

pub fn host(last: u8) -> IpAddr {
    [192, 0, 2, last].into()
}

pub fn spare(number: u8) -> IpAddr {
    host(110 + number)
}

pub fn server(number: usize) -> SocketAddr {
    ([198, 51, 100, 10 + number as u8], 80).into()
}

#[derive(Clone, Debug, Default)]
pub struct Sketch {
    pub present: bool,
    pub renamed: bool,
    pub priorities: [u8; 2],
    pub vmac: bool,
    pub route: bool,
    pub rule: bool,
    pub no_accept: bool,
    pub leased: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Nowhere,
    Static,
    Instance(usize),
}

#[derive(Clone, Debug)]
pub struct Site {
    pub instances: [Sketch; 4],
    /// The first two instances are a sync group.
    pub grouped: bool,
    pub spares: [Place; SPARES as usize],
    pub static_route: bool,
    pub second_service: bool,
    weight: u64,
}

impl Site {
    pub fn new(random: &mut Random) -> Site {
        let sketch = Sketch { present: true, priorities: [150, 100], leased: true, ..Sketch::default() };
        let mut site = Site {
            instances: std::array::from_fn(|_| sketch.clone()),
            grouped: random.chance(30),
            spares: [Place::Nowhere; SPARES as usize],
            static_route: false,
            second_service: false,
            weight: 1,
        };
        site.instances[OWNER].priorities[0] = 255;
        for _ in 0..20 {
            site.edit(random);
        }
        site
    }

    pub fn edit(&mut self, random: &mut Random) {
        let slot = random.below(4) as usize;
        let is_member = self.grouped && slot < 2;
        let sketch = &mut self.instances[slot];
        match random.below(13) {
            // The first stays, since a file with nothing to run is refused.
            0 | 1 if slot > 0 && !is_member => sketch.present = !sketch.present,
            2 => sketch.renamed = !sketch.renamed,
            3 if slot != OWNER && !is_member => {
                sketch.priorities[random.below(2) as usize] = 50 + 50 * random.below(4) as u8
            }
            4 if slot != OWNER => sketch.vmac = !sketch.vmac,
            5 => sketch.route = !sketch.route,
            6 => sketch.rule = !sketch.rule,
            7 if slot != OWNER => sketch.no_accept = !sketch.no_accept,
            8 => sketch.leased = !sketch.leased,
            9 => self.static_route = !self.static_route,
            10 => self.second_service = !self.second_service,
            11 => self.weight = 1 + random.below(5),
            _ => {
                let places = [Place::Nowhere, Place::Static, Place::Instance(slot.min(OWNER - 1))];
                self.spares[random.below(SPARES.into()) as usize] = places[random.below(3) as usize];
            }
        }
    }

    pub fn present(&self) -> impl Iterator<Item = usize> {
        (0..self.instances.len()).filter(|&slot| self.instances[slot].present)
    }

    pub fn name(&self, slot: usize) -> String {
        format!("{}{slot}", if self.instances[slot].renamed { "WEB" } else { "VI" })
    }

    /// The instances that go with this one.
    pub fn group_of(&self, slot: usize) -> Vec<usize> {
        if self.grouped && slot < 2 { vec![0, 1] } else { vec![slot] }
    }

    pub fn vip(slot: usize) -> IpAddr {
        host(100 + slot as u8)
    }

    pub fn spares_at(&self, place: Place) -> impl Iterator<Item = IpAddr> {
        (0..SPARES).filter(move |&number| self.spares[usize::from(number)] == place).map(spare)
    }

    pub fn text(&self, node: usize) -> String {
        let mut text = format!("track_file healthy {{\nfile {TRACKED_FILE}\nweight 0\n}}\n");
        text += "vrrp_script extra {\nscript /bin/true\ninterval 5\nweight 1\n}\n";
        for slot in self.present() {
            text += &self.instance(slot, node);
        }
        if self.grouped {
            let (first, second) = (self.name(0), self.name(1));
            writeln!(text, "vrrp_sync_group G {{\ngroup {{ {first} {second} }}\nnotify \"/bin/true group\"\n}}")
                .unwrap();
        }
        for ip in self.spares_at(Place::Static) {
            writeln!(text, "static_ipaddress {{\n{ip} dev {INTERFACE}\n}}").unwrap();
        }
        if self.static_route {
            writeln!(text, "static_routes {{\n203.0.113.128/28 dev {INTERFACE}\n}}").unwrap();
        }
        text += "virtual_server 192.0.2.100 80 {\n";
        for (number, ip) in (0..SERVERS).map(|number| (number, server(number).ip())) {
            let scripts =
                format!("notify_up \"/bin/true server{number} UP\"\nnotify_down \"/bin/true server{number} DOWN\"");
            writeln!(text, "real_server {ip} 80 {{\nweight {}\n{scripts}\nTCP_CHECK {{ retry 0 }}\n}}", self.weight)
                .unwrap();
        }
        text += "}\n";
        if self.second_service {
            text += "virtual_server 192.0.2.100 443 {\nreal_server 198.51.100.20 443\n}\n";
        }
        text
    }

    fn instance(&self, slot: usize, node: usize) -> String {
        let sketch = &self.instances[slot];
        let mut lines = vec![
            format!("vrrp_instance {} {{", self.name(slot)),
            format!("interface {INTERFACE}"),
            format!("virtual_router_id {}", 51 + slot),
            format!("priority {}", sketch.priorities[node]),
            format!("notify \"/bin/true instance{slot}\""),
            format!("virtual_ipaddress {{\n{}/24\n}}", Site::vip(slot)),
        ];
        let options = [
            (slot == 0, "track_file { healthy }".to_owned()),
            (slot == 2, "track_script { extra }".to_owned()),
            (sketch.vmac, "use_vmac".to_owned()),
            (sketch.no_accept, "no_accept".to_owned()),
            (sketch.leased, "vip_lease 5".to_owned()),
            (sketch.route, format!("virtual_routes {{\n203.0.113.{}/28 via 192.0.2.254\n}}", 16 * slot)),
            (sketch.rule, format!("virtual_rules {{\nfrom {} table 7 priority {}\n}}", Site::vip(slot), 100 + slot)),
        ];
        lines.extend(options.into_iter().filter(|(is_on, _)| *is_on).map(|(_, line)| line));
        lines
            .extend(self.spares_at(Place::Instance(slot)).map(|ip| format!("virtual_ipaddress_excluded {{\n{ip}\n}}")));
        lines.join("\n") + "\n}\n"
    }
}
