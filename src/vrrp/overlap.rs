//! How long a master that resigns by plan goes on serving, so that some router always answers.

use std::time::Duration;

use super::Assignment;
use super::machine::{Cause, Machine};

/// A stop must end, however long the adverts' interval.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// Where the role comes back for lack of a successor, it does so within this much more.
const TO_TAKE_BACK: Duration = Duration::from_secs(1);
/// A successor advertises first, and then adds and announces its addresses.
const TO_ANNOUNCE: Duration = Duration::from_millis(25);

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

/// From the successor's first advert on. A frame from a VMAC would then turn the switch back to this host.
pub fn with_successor(job: &Assignment) -> Duration {
    if job.spec.vmacs().next().is_some() { Duration::ZERO } else { TO_ANNOUNCE }
}
