//! Which weights an instance may have, given its priority and its group.
//!
//! An owner's priority cannot move, and a group's members must not drift apart. The rules are those that
//! keepalived is seen to follow.

use crate::config::diagnostic::{Problem, warning};
use crate::model::config::{Instance, Priority, Track, TrackKind};

/// A file's weight where none is given.
const PLAIN_FILE_WEIGHT: i32 = 1;

/// For an instance whose own priority must not move. A plain file becomes a fault, and other weighted files
/// and scripts are dropped and returned. Interfaces and processes keep their weights.
pub fn forbid_weights(instance: &mut Instance) -> Vec<Track> {
    for track in &mut instance.tracks {
        if track.kind == TrackKind::File && track.weight.value == PLAIN_FILE_WEIGHT {
            track.weight.value = 0;
        }
    }
    let is_dropped =
        |track: &mut Track| (track.kind.probes() || track.kind == TrackKind::File) && track.weight.value != 0;
    instance.tracks.extract_if(.., is_dropped).collect()
}

/// Where both track one thing, a fault stays a fault. Otherwise the group's weight holds.
pub fn add_from_group(instance: &mut Instance, shared: &[Track]) {
    for track in shared {
        match instance.tracks.iter_mut().find(|own| own.kind == track.kind && own.name == track.name) {
            Some(own) if own.weight.value == 0 => {}
            Some(own) => own.weight = track.weight,
            None => instance.tracks.push(track.clone()),
        }
    }
}

/// Applies what holds with or without a group. Returns the trap that the instance is in, if any.
pub fn settle(instance: &mut Instance) -> Option<Problem> {
    let is_primary =
        |track: &Track| track.kind == TrackKind::Interface && Some(&track.name) == instance.interface.as_ref();
    let primary = instance.tracks.iter().position(is_primary).filter(|_| instance.ignore_link);
    if let Some(place) = primary {
        instance.tracks.remove(place);
    }
    let dropped = if instance.priority == Priority::OWNER { forbid_weights(instance).len() } else { 0 };
    let weighted = dropped + instance.tracks.iter().filter(|track| track.weight.value != 0).count();
    let (trap, remedy) = if primary.is_some() {
        ("with dont_track_primary, track_interface cannot track its own interface", "remove one of the two")
    } else if weighted > 0 && instance.priority == Priority::OWNER {
        ("weights cannot change priority 255", "lower the priority, or use 'weight 0' so that a failure is a fault")
    } else if weighted > 0 && weighted == instance.tracks.len() && !instance.preempt && !instance.yield_on_failure {
        (
            "with nopreempt on both routers, a weighted tracker never causes a failover",
            "add yield_on_failure, or use 'weight 0' so that a failure is a fault",
        )
    } else {
        return None;
    };
    Some(warning(format!("instance {}: {trap}", instance.name), remedy))
}
