//! What an instance tracks, and with what weight.

use super::*;

const TRACKERS: &str =
    "vrrp_script s { script /bin/true }\ntrack_file f { file /f }\nvrrp_track_process p { process x }\n";

/// The instance's trackers and their weights. With a `group`, it is that group's only member.
fn tracks(own: &str, group: Option<&str>) -> String {
    let group = group.map_or(String::new(), |body| format!("vrrp_sync_group G {{\ngroup {{ A }}\n{body}\n}}"));
    let spec = load(&(instance(own) + TRACKERS + &group)).config.instances.remove(0);
    let mut tracks: Vec<String> =
        spec.tracks.iter().map(|track| format!("{}={}", track.name, track.weight.value)).collect();
    tracks.sort_unstable();
    tracks.join(" ")
}

#[test]
fn only_a_file_has_a_weight_unless_one_is_given() {
    let all = "track_script { s }\ntrack_file { f }\ntrack_process { p }\ntrack_interface { eth1 }";
    assert_eq!(tracks(all, None), "eth1=0 f=1 p=0 s=0");
}

#[test]
fn a_member_loses_only_its_weighted_scripts_and_files() {
    let weighted = "track_script { s weight -5 }\ntrack_file { f weight -6 }\ntrack_process { p weight -7 }\ntrack_interface { eth1 weight -8 }";
    assert_eq!(tracks(weighted, Some("")), "eth1=-8 p=-7");
    assert_eq!(tracks(weighted, Some("sync_group_tracking_weight")), "eth1=-8 f=-6 p=-7 s=-5");
}

#[test]
fn a_plain_file_is_a_fault_where_the_priority_cannot_move() {
    assert_eq!(tracks("track_file { f }", Some("")), "f=0");
    assert_eq!(tracks("track_file { f }\npriority 255", None), "f=0");
    assert_eq!(tracks("priority 255", Some("track_interface { eth1 weight -8 }")), "eth1=0");
}

#[test]
fn a_fault_stays_a_fault_when_the_group_weights_it() {
    assert_eq!(tracks("track_script { s }", Some("track_script { s weight -5 }")), "s=0");
    let group = "sync_group_tracking_weight\ntrack_script { s weight -5 }";
    assert_eq!(tracks("track_script { s weight -9 }", Some(group)), "s=-5");
}

#[test]
fn dont_track_primary_holds_against_track_interface() {
    assert_eq!(tracks("dont_track_primary\ntrack_interface { lo eth1 }", None), "eth1=0");
}
