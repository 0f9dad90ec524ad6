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
