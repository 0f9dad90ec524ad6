//! The times of a planned hand-over, which overlap so that some router always answers.

use std::time::Duration;

use super::Assignment;
use super::machine::{Cause, Machine};

/// A stop must end, however long the adverts' interval.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Where the role comes back for lack of a successor, it does so within this much more.
const TO_TAKE_BACK: Duration = Duration::from_secs(1);
/// From a successor's first advert until it has added and announced its addresses.
pub const TO_ANNOUNCE: Duration = Duration::from_millis(25);
/// Other backups must hear of a successor soon, however many addresses it has to add.
const LONGEST_SILENCE: Duration = Duration::from_millis(100);

/// From the resignation on. `None` for a cause that lets go at once.
pub fn without_successor(machine: &Machine, job: &Assignment) -> Option<Duration> {
    let wait = machine.longest_skew().min(LONGEST_WAIT);
    match machine.cause() {
        Cause::Offered => Some(machine.longest_skew() + TO_TAKE_BACK),
        Cause::Yielded if job.is_on_trial => Some(wait + TO_TAKE_BACK),
        Cause::Yielded | Cause::Stopped => Some(wait + TO_ANNOUNCE),
        _ => None,
    }
}

/// How long a new master may keep its first advert back while it adds its addresses. With a VMAC, that advert
/// turns the switch away from a router that is still serving.
pub fn to_prepare(machine: &Machine, job: &Assignment) -> Option<Duration> {
    let follows_living_master = matches!(machine.cause(), Cause::Resigned(_) | Cause::Preempted(_));
    (follows_living_master && has_vmac(job)).then(|| LONGEST_SILENCE.min(job.spec.interval / 4))
}

/// Whether the old master still has the same VMAC up, and may not ask for this one's answer when it lets go.
pub fn preempts_vmac(machine: &Machine, job: &Assignment) -> bool {
    matches!(machine.cause(), Cause::Preempted(_)) && has_vmac(job)
}

fn has_vmac(job: &Assignment) -> bool {
    job.spec.vmacs().next().is_some()
}
