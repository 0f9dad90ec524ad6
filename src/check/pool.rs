//! Decides which servers a pool holds, and at what weight.

use crate::model::config::{RealServer, VirtualServer};
use crate::model::pool::{Admin, Health, Member};
use crate::sys::ip::Protocol;
use crate::sys::ipvs::{Destination, ServiceKey};

pub fn weight(server: &RealServer, health: Health) -> u32 {
    let serving = health.up && health.admin == Admin::Enabled;
    let adjusted =
        health.weight.map_or(i64::from(server.destination.weight).saturating_add(health.adjustment), i64::from);
    if serving { adjusted.clamp(0, i32::MAX.into()) as u32 } else { 0 }
}

/// Whether a pool has enough servers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quorum {
    Reached,
    /// The others lack it, and a backup server stands in.
    ByBackups,
    Lacking,
}

impl Quorum {
    pub fn of(spec: &VirtualServer, healths: &[Health], before: Quorum) -> Quorum {
        let total = |backup: bool| -> i64 {
            let chosen = spec.servers.iter().zip(healths).filter(|(server, _)| server.backup == backup);
            chosen.map(|(server, health)| i64::from(weight(server, *health))).sum()
        };
        let (quorum, hysteresis) = (i64::from(spec.quorum), i64::from(spec.hysteresis));
        let needed = if before == Quorum::Reached { quorum - hysteresis } else { quorum + hysteresis };
        if total(false) >= needed {
            Quorum::Reached
        } else if total(true) > 0 {
            Quorum::ByBackups
        } else {
            Quorum::Lacking
        }
    }

    pub fn is_enough(self) -> bool {
        self != Quorum::Lacking
    }
}

/// Who takes new connections.
#[derive(Clone, Copy, PartialEq)]
pub enum Serving {
    Primaries,
    /// The backup servers too.
    All,
    Sorry,
    /// The quorum lacks only because of an operator's orders, which must cut no other server's connections.
    SorryByOrder,
}

pub fn serving(spec: &VirtualServer, healths: &[Health], quorum: Quorum) -> Serving {
    if quorum == Quorum::Reached {
        return Serving::Primaries;
    }
    if quorum == Quorum::ByBackups || spec.sorry.is_none() {
        return Serving::All;
    }
    let unordered: Vec<Health> =
        healths.iter().map(|health| Health { admin: Admin::Enabled, weight: None, ..*health }).collect();
    let is_by_order = unordered != healths && Quorum::of(spec, &unordered, Quorum::Reached).is_enough();
    if is_by_order { Serving::SorryByOrder } else { Serving::Sorry }
}

/// A backup that stands by has weight 0, so that its connections can finish. But that would keep persistent
/// clients and UDP flows on it, and change where a hash sends the others.
fn lists_idle_backups(spec: &VirtualServer) -> bool {
    let is_tcp = |key: &ServiceKey| matches!(key, ServiceKey::Address(Protocol::Tcp, _));
    spec.policy.persistence == 0 && !spec.policy.hashes() && spec.keys.iter().all(is_tcp)
}

pub fn member(spec: &VirtualServer, server: &RealServer, health: Health, serving: Serving) -> Option<Member> {
    let stands_by = server.backup && serving == Serving::Primaries;
    let kept = match health.admin {
        Admin::Disabled => false,
        _ if stands_by && !lists_idle_backups(spec) => false,
        Admin::Drained => health.up || server.inhibit,
        Admin::Enabled => (health.up && (serving != Serving::Sorry || weight(server, health) == 0)) || server.inhibit,
    };
    let serves = matches!(serving, Serving::Primaries | Serving::All) && !stands_by;
    let destination = Destination { weight: if serves { weight(server, health) } else { 0 }, ..server.destination };
    let draining = health.is_draining() || serving == Serving::SorryByOrder;
    kept.then_some(Member { destination, alive: health.up, draining, growing: false })
}

pub fn members(spec: &VirtualServer, healths: &[Health], quorum: Quorum) -> Vec<Member> {
    let serving = serving(spec, healths, quorum);
    let mut members: Vec<Member> = spec
        .servers
        .iter()
        .zip(healths)
        .filter_map(|(server, health)| member(spec, server, *health, serving))
        .collect();
    let quorum = quorum.is_enough();
    if let Some(sorry) = spec.sorry.filter(|_| !quorum || spec.sorry_inhibit) {
        // The sorry server may also be one of the real ones.
        members.retain(|member| quorum || member.destination.address != sorry.address);
        if members.iter().all(|member| member.destination.address != sorry.address) {
            let weight = if quorum { 0 } else { 1 };
            members.push(Member {
                destination: Destination { weight, ..sorry },
                alive: !quorum,
                draining: false,
                growing: false,
            });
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
        let before = if had_quorum { Quorum::Reached } else { Quorum::Lacking };
        let members = members(&spec, &healths, Quorum::of(&spec, &healths, before));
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
    fn a_backup_joins_those_that_lack_their_quorum_and_comes_before_the_sorry_server() {
        let options = "sorry_server 192.0.2.99 80\nquorum 4\nreal_server 192.0.2.10 80 { backup }";
        assert_eq!(plan(options, "uuu", true), "10=0 11=3 12=2");
        assert_eq!(plan(options, "uuf", true), "10=1 11=3");
        assert_eq!(plan(options, "fuf", true), "99=1");
        assert_eq!(plan(&format!("{options}\nlb_algo sh"), "uuu", true), "11=3 12=2");
        assert_eq!(plan(&format!("{options}\npersistence_timeout 9"), "uuu", true), "11=3 12=2");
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
