//! Decides which servers a pool holds, and at what weight.

use crate::model::config::{RealServer, VirtualServer};
use crate::model::pool::{Admin, Health, Member};
use crate::sys::ipvs::Destination;

pub fn weight(server: &RealServer, health: Health) -> u32 {
    let serving = health.up && health.admin == Admin::Enabled;
    let adjusted =
        health.weight.map_or(i64::from(server.destination.weight).saturating_add(health.adjustment), i64::from);
    if serving { adjusted.clamp(0, i32::MAX.into()) as u32 } else { 0 }
}

pub fn has_quorum(spec: &VirtualServer, healths: &[Health], had_it: bool) -> bool {
    let total: i64 = spec.servers.iter().zip(healths).map(|(server, health)| i64::from(weight(server, *health))).sum();
    let (quorum, hysteresis) = (i64::from(spec.quorum), i64::from(spec.hysteresis));
    if had_it { total >= quorum - hysteresis } else { total >= quorum + hysteresis }
}

/// Who takes new connections.
#[derive(Clone, Copy, PartialEq)]
pub enum Serving {
    Pool,
    Sorry,
    /// The quorum lacks only because of an operator's orders, which must cut no other server's connections.
    SorryByOrder,
}

pub fn serving(spec: &VirtualServer, healths: &[Health], quorum: bool) -> Serving {
    if quorum || spec.sorry.is_none() {
        return Serving::Pool;
    }
    let unordered: Vec<Health> =
        healths.iter().map(|health| Health { admin: Admin::Enabled, weight: None, ..*health }).collect();
    if unordered != healths && has_quorum(spec, &unordered, true) { Serving::SorryByOrder } else { Serving::Sorry }
}

pub fn member(server: &RealServer, health: Health, serving: Serving) -> Option<Member> {
    let kept = match health.admin {
        Admin::Disabled => false,
        Admin::Drained => health.up || server.inhibit,
        Admin::Enabled => (health.up && (serving != Serving::Sorry || weight(server, health) == 0)) || server.inhibit,
    };
    let weight = if serving == Serving::Pool { weight(server, health) } else { 0 };
    let draining = health.is_draining() || serving == Serving::SorryByOrder;
    kept.then_some(Member { destination: Destination { weight, ..server.destination }, alive: health.up, draining })
}

pub fn members(spec: &VirtualServer, healths: &[Health], quorum: bool) -> Vec<Member> {
    let serving = serving(spec, healths, quorum);
    let mut members: Vec<Member> =
        spec.servers.iter().zip(healths).filter_map(|(server, health)| member(server, *health, serving)).collect();
    if let Some(sorry) = spec.sorry.filter(|_| !quorum || spec.sorry_inhibit) {
        // The sorry server may also be one of the real ones.
        members.retain(|member| quorum || member.destination.address != sorry.address);
        if members.iter().all(|member| member.destination.address != sorry.address) {
            let weight = if quorum { 0 } else { 1 };
            members.push(Member { destination: Destination { weight, ..sorry }, alive: !quorum, draining: false });
        }
    }
    members
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::load_bytes;

    /// `states` has a letter for each server: up, failed, drained or out. The result lists each
    /// member's last octet and weight.
    fn plan(options: &str, states: &str, had_quorum: bool) -> String {
        let text = format!(
            "virtual_server 192.0.2.1 80 {{\n{options}\nreal_server 192.0.2.11 80 {{ weight 3 }}\nreal_server 192.0.2.12 80 {{ weight 2 }}\n}}"
        );
        let spec = load_bytes("test.conf".as_ref(), text.as_bytes(), "").config.servers.remove(0);
        let order = |letter| {
            ["uf", "d", "o"]
                .iter()
                .position(|letters| letters.contains(letter))
                .map(|index| Admin::NAMES[index].1)
                .unwrap()
        };
        let healths: Vec<_> = states
            .chars()
            .map(|letter| Health { up: letter != 'f', adjustment: 0, admin: order(letter), weight: None })
            .collect();
        let members = members(&spec, &healths, has_quorum(&spec, &healths, had_quorum));
        members
            .iter()
            .map(|m| format!("{}={}", &m.destination.address.ip().to_string()[8..], m.destination.weight))
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn the_sorry_server_is_in_exactly_while_nothing_else_serves() {
        let sorry = "sorry_server 192.0.2.99 80";
        assert_eq!(plan(sorry, "uu", true), "11=3 12=2");
        assert_eq!(plan(sorry, "fu", true), "12=2");
        assert_eq!(plan(sorry, "ff", true), "99=1");
        assert_eq!(plan(sorry, "do", true), "11=0 99=1");
        assert_eq!(plan(&format!("{sorry}\nsorry_server_inhibit\ninhibit_on_failure"), "fu", true), "11=0 12=2 99=0");
        assert_eq!(plan("sorry_server 192.0.2.11 80\ninhibit_on_failure", "ff", true), "12=0 11=1");
    }

    #[test]
    fn quorum_has_hysteresis_both_ways() {
        let options = "sorry_server 192.0.2.99 80\nquorum 4\nhysteresis 1";
        assert_eq!(plan(options, "uf", true), "11=3");
        assert_eq!(plan(options, "fu", true), "99=1");
        assert_eq!(plan(options, "uf", false), "99=1");
        assert_eq!(plan(options, "uu", false), "11=3 12=2");
        assert_eq!(plan("quorum 4", "fu", true), "12=2");
        assert_eq!(plan(options, "du", true), "11=0 12=0 99=1");
    }
}
